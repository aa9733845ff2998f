"""Term 3 of the error budget: runs that the others do not explain, behind which a cliff may lie.

A surrogate fits one odd run by a bump far out, where the truth may be a cliff that begins much further in.
"""

import math
from dataclasses import dataclass

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation import formulas
from ot_rss.estimation.formulas import unseen_runs
from ot_rss.estimation.influence import Influence, Posterior, ThresholdInfluence
from ot_rss.estimation.limits import Margin
from ot_rss.guided.stage import Span, Stage
from ot_rss.guided.stage_estimate import Source, StageEstimate
from ot_rss.guided.strays import is_near_threshold

# With n plain runs, a region of this probability times 1 / n is missed in one study of forty.
_PLAIN_GAP = unseen_runs(0.025)


@dataclass(frozen=True, eq=False)
class OddRuns:
    """The runs that may be odd, in a study of ``count`` runs and so many ``inputs``.

    Attributes
    ----------
    outputs, expected : arrays of shape (far runs, outputs)
        The outputs of the far runs, and what the other runs suggest there.
    gaps : array of shape (far runs,)
        The probability behind each far run.
    unforeseen : pair of arrays of shape (runs, outputs)
        The outputs that any stage got badly wrong, and its predictions of them. Both are 0 for the other runs.
    in_advance : tuple
        The outputs of all runs, and what their own stages predicted. The output of a glitch or a failure is NaN.
    """

    outputs: Array
    expected: Array
    gaps: Array
    count: int
    inputs: int
    unforeseen: tuple[Array, Array]
    in_advance: tuple[Array, Posterior]

    @classmethod
    def of(
        cls, table: Array, sound: Array, spans: list[Span], key: Array | Margin, newest: Source, gaps: Array
    ) -> "OddRuns":
        """Find them among the outputs in ``table``, which the stages know by the columns or the margin in ``key``.

        ``sound`` marks the runs that did not fail.
        """
        far_runs = newest.proposal.far_runs
        glitches = newest.span.stage.glitches[:, 0]

        left_out = np.full(table.shape, np.nan)
        left_out[far_runs] = newest.predictions.basis.outputs(newest.predictions.left_out)

        posterior = _predictions_in_advance(table.shape, spans, key)
        in_advance = posterior.values
        usable = np.where(sound[:, None], table, np.nan)
        usable[glitches[glitches < len(table)]] = np.nan

        # A run that was predicted well before it was made is not odd.
        left_out_errors = np.nan_to_num(np.abs(table - left_out), nan=np.inf)
        advance_errors = np.nan_to_num(np.abs(table - in_advance), nan=np.inf)
        expected = np.where(advance_errors < left_out_errors, in_advance, left_out)

        rows = np.setdiff1d(far_runs, glitches)
        rows = rows[~np.isnan(table[rows] + expected[rows]).any(axis=1)]
        inputs = newest.placement.scores.shape[1]
        return cls(
            table[rows],
            expected[rows],
            gaps[rows],
            len(table),
            inputs,
            _unforeseen(usable, posterior),
            (usable, posterior),
        )

    @classmethod
    def of_coarse_runs(cls, before: Posterior, after: Array, gaps: Array, inputs: int) -> "OddRuns":
        """Find them among coarse runs, by how far each has moved the prediction at its point."""
        far = gaps > 0
        return cls(
            after[far], before.values[far], gaps[far], len(after), inputs, _unforeseen(after, before), (after, before)
        )


def _predictions_in_advance(shape: tuple[int, ...], spans: list[Span], key: Array | Margin) -> Posterior:
    """Return what its own stage predicted of each run, or NaN."""
    in_advance = np.full((3, *shape), np.nan)
    for span in spans:
        if isinstance(key, Margin) and span.start == 0:
            continue  # the first runs set the scale of a margin, so a stage before them had another
        if predicted := _at_own_runs(span.stage, key):
            in_advance[:, span.ids] = np.array(predicted)[:, : span.runs]
    return Posterior(*in_advance)


def _at_own_runs(stage: Stage, key: Array | Margin) -> Posterior | None:
    """Return what a stage expected of its runs. A margin that it did not store is computed from its parts.

    Every stage is read here at every check, so the margin is predicted at its runs alone, and not on its large pool.
    """
    if not isinstance(key, Margin):
        return stage.at_runs(key)
    if stored := stage.at_runs(key.name):
        return stored
    parts = stage.at_runs(key.columns)
    return key.posterior(parts) if parts and key.conditions else None


def _unforeseen(outputs: Array, predicted: Posterior) -> tuple[Array, Array]:
    surprising = np.abs(outputs - predicted.values) > SETTINGS.twin_surprise * predicted.toward(outputs)
    return np.where(surprising, outputs, 0.0), np.where(surprising, predicted.values, 0.0)


def largest_cliff(runs: OddRuns, outputs: Array, predicted: Array, influence: Influence) -> Array:
    """Return the largest product of a gap and the error behind which it lies, for each output.

    ``outputs`` are those of the stages that count, and ``predicted`` is what those stages expected of them.
    """
    errors = np.abs(influence.of(runs.outputs) - influence.of(runs.expected))
    of_gaps = runs.gaps[:, None] * errors
    if not influence.smooth:
        is_odd = np.abs(runs.outputs - runs.expected) > SETTINGS.least_oddity * influence.deviation
        return (of_gaps * is_odd).max(axis=0, initial=0)

    # Near a pole, only the relative error is odd.
    pole_distance = np.maximum(SETTINGS.pole * influence.deviation, 1e-150)
    of_gaps = of_gaps / np.maximum(np.abs(runs.expected - influence.mean) / pole_distance, 1)

    jumps = _jumps(np.vstack([runs.outputs, outputs]), np.vstack([runs.expected, predicted]), influence)
    recent = jumps.max(axis=0, initial=0)
    remembered = remembered_jump(runs, influence)
    # A cliff may face any direction, and each input is one more way to misplace it.
    least_gap = min(SETTINGS.jump_gap * runs.inputs, _PLAIN_GAP) / runs.count
    of_jumps = least_gap * np.maximum(recent, remembered)
    return np.vstack([of_gaps, of_jumps, unplaced_cliff(recent, remembered, runs.count)]).max(axis=0)


def remembered_jump(runs: OddRuns, influence: Influence) -> Array:
    """Return the largest jump that took the study by surprise twice, if its cliff could face any of many inputs.

    Among many inputs, a surrogate can fit a few such runs by a ridge in the wrong direction. It then predicts each from
    the others, and sends no run to the real cliff. Among few inputs, the gaps between the runs show that cliff.
    """
    jumps = np.sort(_jumps(*runs.unforeseen, influence), axis=0)
    if len(jumps) < 2 or runs.inputs < SETTINGS.many_inputs:
        return np.zeros(jumps.shape[1])
    return jumps[-2]


def unplaced_cliff(recent: Array, remembered: Array, count: int) -> Array:
    """Return the bound of plain runs for a jump that came twice and still comes: no surrogate has placed its cliff."""
    return _PLAIN_GAP / count * np.minimum(recent, remembered)


def upsets(runs: OddRuns, newest: StageEstimate, influence: ThresholdInfluence) -> Array:
    """Return the probability that is in doubt because runs near the threshold keep defying the surrogate.

    Such runs show a cliff. A surrogate smooths its foot away, is sure of that, and so sends few runs to correct it.
    """
    values = newest.candidates.values
    weights = newest.candidate_weights / newest.candidate_weights.sum()
    deviation = np.sqrt(formulas.variance(values, weights))
    mean = formulas.mean(values, weights)
    distance = np.abs(influence.threshold - mean)

    first = math.ceil((1 - SETTINGS.upset_memory) * runs.count)
    outputs, predicted = (table[first:] for table in runs.unforeseen)
    least_size = np.maximum(SETTINGS.upset_size * distance, SETTINGS.least_oddity * deviation)
    is_large = np.abs(outputs - predicted) > least_size
    is_near = is_near_threshold(outputs, predicted, influence.threshold, mean, deviation)

    repeats = np.maximum((is_large & is_near).sum(axis=0) - 1, 0)  # one upset is also how a kink is found
    share = SETTINGS.upset_factor * min(runs.inputs, SETTINGS.upset_inputs) * np.sqrt(repeats) / runs.count
    probability = np.clip(newest.pool_weights @ influence.of(newest.pool), 0, 1)
    return share * np.minimum(probability, 1 - probability)


def unplaced_event(met: Array, foreseen: Array, count: int, level: float) -> Array:
    """Return the bound of plain runs for an event whose place the surrogate does not know, and else 0.

    ``met`` marks the runs in the event, and ``foreseen`` those that were predicted to be. Both have the shape
    (runs, outputs). The place is unknown if most of the runs in the event were not foreseen.
    """
    is_unplaced = 2 * (met & foreseen).sum(axis=0) < met.sum(axis=0)
    return np.where(is_unplaced, unseen_runs(1 - level) / count, 0.0)


def _jumps(outputs: Array, expected: Array, influence: Influence) -> Array:
    """Return the error of the effect at each run where that is a jump, and else 0.

    An error that is larger than the expected distance from the mean is no mere slope that was misjudged.
    """
    least = np.maximum(np.abs(expected - influence.mean), SETTINGS.least_oddity * influence.deviation)
    is_jump = np.abs(outputs - expected) > least
    sizes = np.minimum(np.abs(influence.of(outputs) - influence.of(expected)), influence.of_unseen())
    return np.where(is_jump, sizes, 0.0)
