"""The sums of the estimator for one statistic, named as under "The estimator" in the manual's "How guidance works"."""

from typing import NamedTuple

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Influence
from ot_rss.guided.guided_evidence import GuidedEvidence


class MeanEffects(NamedTuple):
    """The parts of the estimate, from which the error budget is computed. Each effect is less the mean one.

    Attributes
    ----------
    corrections : array of shape (runs, outputs)
        The correction c_i of each run.
    shares : array of shape (stages,)
        The share a_k of each stage.
    pool_weights, pool_effects : arrays of shape (points,) and (points, outputs)
        They are those of the pools of all the stages.
    set_means : array of shape (stages, sets, outputs)
        The mean effect in each set of each pool. Their mean over the sets is P_k.
    newest_means : array of shape (sets, outputs)
        The same for the newest surrogate.
    predicted, corrected : arrays of shape (outputs,)
        The estimate from the pools alone, and the whole estimate.
    """

    corrections: Array
    shares: Array
    pool_weights: Array
    pool_effects: Array
    set_means: Array
    newest_means: Array
    predicted: Array
    corrected: Array

    @classmethod
    def of(cls, evidence: GuidedEvidence, influence: Influence) -> "MeanEffects":
        control = evidence.control
        assert control
        effects = influence.of(evidence.values)
        # Given success, a run and its prediction differ in weight, and the error is that of a ratio.
        centre = evidence.weights @ effects
        of_runs, of_predictions, of_control = evidence.parts(effects - centre)
        corrections = evidence.run_weights[:, None] * of_runs - control.run_weights[:, None] * of_predictions

        # The control has the pool of each stage in turn, and then the coarse runs.
        stages = evidence.stages
        ends = np.cumsum([len(stage.pool) for stage in stages])
        *of_pools, of_coarse_runs = np.split(of_control, ends)
        pool_weights, coarse_weights = np.split(control.pool_weights, ends[-1:])
        set_means = np.array([stage.pool_means(own) for stage, own in zip(stages, of_pools, strict=True)])

        shares = np.array([stage.share for stage in stages])
        predicted = shares @ set_means.mean(axis=1)
        corrected = predicted + coarse_weights @ of_coarse_runs + corrections.sum(axis=0)

        newest_means = set_means[-1]
        if evidence.next_stage:
            newest_means = evidence.next_stage.pool_means(influence.of(evidence.next_stage.pool) - centre)
        pool_effects = of_control[: ends[-1]]
        return cls(corrections, shares, pool_weights, pool_effects, set_means, newest_means, predicted, corrected)
