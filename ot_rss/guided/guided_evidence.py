"""Everything that the estimate and the interval of a guided study are computed from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.influence import Posterior
from ot_rss.guided.odd_runs import OddRuns
from ot_rss.guided.stage_estimate import StageEstimate


@dataclass(frozen=True, eq=False)
class Glitches:
    """The glitches that a study of so many ``runs`` has found.

    Attributes
    ----------
    sizes : array of shape (glitches, outputs)
        How far each glitch lies from its twin.
    rows : boolean array
        For each run of the stages that count, whether it is a glitch.
    """

    sizes: Array
    runs: int
    rows: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class GuidedEvidence(Evidence):
    """The runs of the stages that count, with the predictions of those stages as their control.

    A run that failed holds its prediction in place of its output.

    Attributes
    ----------
    stages : list of StageEstimate
        The stages that count, the oldest first.
    next_stage : StageEstimate or None
        The stage that has learnt from all these runs, and has none of its own yet.
    last_outputs, last_predictions
        The outputs that the last stage gave, and what it had expected of them.
    all_outputs, all_weights
        Every run of the study that gave its outputs, weighted by its own chance.
    failed_weights : array
        The weights of the hidden failures that count by their weights, and not by their region.
    doubtful_gap : float
        The gap around a threshold that was cleared of ties, if outputs could lie in it, and else 0.
    coarse : GuidedEvidence or None
        The same for the coarse runs of the stages that count, whose outputs are the predictions that follow from them.
    """

    stages: list[StageEstimate]
    next_stage: StageEstimate | None
    last_outputs: Array
    last_predictions: Posterior
    odd_runs: OddRuns
    glitches: Glitches
    all_outputs: Array
    all_weights: Array
    failed_weights: Array
    doubtful_gap: float = 0.0
    coarse: "GuidedEvidence | None" = None

    @cached_property
    def extremes(self) -> Array:
        """The least and the greatest output of the study, with the shape (2, outputs)."""
        return np.array([np.fmin.reduce(self.all_outputs), np.fmax.reduce(self.all_outputs)])

    @property
    def newest(self) -> StageEstimate:
        """The stage that has learnt from the most runs."""
        return self.next_stage or self.stages[-1]
