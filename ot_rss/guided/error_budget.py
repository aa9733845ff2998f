"""The terms of a guided interval. "How guidance works" in the manual gives the formula of each.

Each is a half-width of the mean effect, at the one-sided ``level``.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ot_rss._checks import Array
from ot_rss._settings import SETTINGS
from ot_rss.estimation.evidence import Control
from ot_rss.estimation.influence import Influence, Posterior
from ot_rss.guided.proposal import POOLS

if TYPE_CHECKING:
    from ot_rss.guided.estimator import StagedEvidence

#: What holds a study back, in plain words, by the name of each term.
CAUSES = {
    "observed errors": "the surrogate's errors at the latest runs",
    "expected errors": "the errors that the surrogate expects of itself",
    "odd runs": "a run that the others do not explain, behind which a cliff may lie",
    "pool": "the sampling error of the surrogate's own estimate",
    "revision": "the change that the newest runs made to the surrogate",
    "unseen regions": "the inputs that no run has reached yet",
    "glitches": "the solver's glitches, which any run may have",
    "failed runs": "the region where runs fail, whose outputs could be anything",
}


@dataclass(frozen=True, eq=False)
class OddRuns:
    """Far runs: their outputs, what the other runs suggest there, and the probability behind each.

    The study has ``count`` runs of so many ``inputs``. ``unforeseen`` has the outputs that any stage got badly wrong,
    whether it still counts or not, and its predictions of them.
    """

    outputs: Array
    expected: Array
    gaps: Array
    count: int
    inputs: int
    unforeseen: tuple[Array, Array]


def total(terms: dict[str, Array]) -> Array:
    """The first three are views of one error. A failed run is a bound, and the rest are independent."""
    observed, expected, odd, *others, failed = terms.values()
    return np.linalg.norm([np.max([observed, expected, odd], axis=0), *others], axis=0) + failed


def terms_of(evidence: "StagedEvidence", influence: Influence, level: float, with_odd_runs: bool) -> dict[str, Array]:
    assert evidence.control
    effects = influence.of(evidence.values)
    # Given success, a run and its prediction differ in weight, and the error is that of a ratio.
    centre = evidence.weights @ effects
    of_runs, of_predictions, of_pool = evidence.parts(effects - centre)
    corrections = evidence.run_weights[:, None] * of_runs - evidence.control.run_weights[:, None] * of_predictions
    stages, review = evidence.stages, evidence.review
    pools = np.split(of_pool, np.cumsum([len(stage.pool) for stage in stages])[:-1])
    means = np.array([stage.pool_means(pool) for stage, pool in zip(stages, pools, strict=True)])
    shares = np.array([stage.share for stage in stages])
    predicted = shares @ means.mean(axis=1)
    newest = review.pool_means(influence.of(review.pool) - centre) if review else means[-1]
    terms = [
        observed_errors(corrections, level),
        expected_errors(evidence, influence, level),
        odd_runs(evidence.odd_runs, evidence.outputs, evidence.control.at_runs, influence, level) * with_odd_runs,
        np.hypot(pool(means, shares, level), pool_resolution(evidence.control, of_pool, influence, level)),
        revision(newest, predicted, predicted + corrections.sum(axis=0), level),
        unseen_regions(evidence.unseen, influence, level),
        glitches(evidence, corrections, influence, level),
        failed_runs(evidence, influence, level).max(axis=0),
    ]
    return dict(zip(CAUSES, terms, strict=True))


def _scale(level: float) -> float:
    """For an allowance that was set at 95%."""
    return float(special.ndtri(level) / special.ndtri(0.975))


def observed_errors(corrections: Array, level: float) -> Array:
    """Student's margin. Its degrees of freedom are few if few runs carry the variance."""
    squares = np.square(corrections - corrections.mean(axis=0))
    variance = squares.sum(axis=0)
    shares = squares / np.where(variance > 0, variance, 1)
    freedom = 2 + 1 / np.maximum(np.square(shares).sum(axis=0), 1 / len(squares))
    return special.stdtrit(freedom, level) * np.sqrt(variance)


def expected_errors(evidence: "StagedEvidence", influence: Influence, level: float) -> Array:
    """By the surrogates of the stages, or by the newest: a run of little weight can still reveal a region."""
    inflation = surprise(evidence.last_outputs, evidence.last_runs, influence.smooth)
    margins = []
    for stages in filter(None, (evidence.stages, [evidence.review] if evidence.review else [])):
        errors = np.vstack([each.share * each.expected_squares(influence, inflation) for each in stages])
        weights = np.concatenate([each.leverage * each.ratios for each in stages])
        masses = np.concatenate([each.share * each.candidate_weights for each in stages])
        # For a threshold, the squared error of a candidate is also its error.
        sizes = np.sqrt(masses[:, None] * errors) if influence.smooth else errors
        margins.append(special.ndtri(level) * _split_error(errors, weights, sizes))
    return np.max(margins, axis=0)


def expected_margin(errors: Array, weights: Array, smooth: bool, score: float) -> Array:
    """From the expected squared error that each candidate stands for, and the weight that a run there would have."""
    return score * (np.sqrt(weights @ errors) if smooth else _split_error(errors, weights, errors))


def _split_error(errors: Array, weights: Array, sizes: Array) -> Array:
    """Where runs are too thin to correct a candidate, its error simply stays, at its size. Take the best such split."""
    order = np.argsort(weights)
    variances = np.cumsum(weights[order, None] * errors[order], axis=0)
    uncorrected = np.maximum(sizes.sum(axis=0) - np.cumsum(sizes[order], axis=0), 0)
    return np.sqrt((variances + np.square(uncorrected)).min(axis=0))


def surprise(outputs: Array, predicted: Posterior, smooth: bool) -> Array:
    """How much larger the errors of the last runs were than expected.

    Every error counts for a moment. For a threshold, a few large ones do not, since they may lie far from it.
    """
    if not len(outputs):
        return np.ones(outputs.shape[1])
    errors = np.abs(outputs - predicted.values)
    ratios = errors / np.maximum(predicted.toward(outputs), errors / SETTINGS.most_surprise + 1e-300)
    typical = np.sqrt(np.square(ratios).mean(axis=0)) if smooth else np.quantile(ratios, special.erf(0.5**0.5), axis=0)
    return 1 + np.maximum(np.nan_to_num(typical) - 1, 0) * min(SETTINGS.surprise_runs / len(errors), 1)


def odd_runs(runs: OddRuns, outputs: Array, predicted: Array, influence: Influence, level: float) -> Array:
    """A surrogate fits one odd run by a bump far out, where the truth may be a cliff further in.

    ``outputs`` are those of the stages that count, and ``predicted`` what was expected of them.
    """
    surprises = np.abs(influence.of(runs.outputs) - influence.of(runs.expected))
    if influence.smooth:  # near a pole, only the relative error is odd
        poles = np.abs(runs.expected - influence.mean) / np.maximum(SETTINGS.pole * influence.deviation, 1e-150)
        jumps = _jumps(np.vstack([runs.outputs, outputs]), np.vstack([runs.expected, predicted]), influence)
        recent, remembered = jumps.max(axis=0, initial=0), remembered_jump(runs, influence)
        # A cliff may face any direction, and each input is one more way to misplace it.
        least_gap = min(SETTINGS.jump_gap * runs.inputs, _unseen_runs(0.975)) / runs.count
        of_gaps = runs.gaps[:, None] * surprises / np.maximum(poles, 1)
        of_jumps = least_gap * np.maximum(recent, remembered)
        behind = np.vstack([of_gaps, of_jumps, unplaced_cliff(recent, remembered, runs.count)])
    else:
        odd = np.abs(runs.outputs - runs.expected) > SETTINGS.least_oddity * influence.deviation
        behind = runs.gaps[:, None] * surprises * odd
    return _scale(level) * SETTINGS.cliff_share * behind.max(axis=0, initial=0)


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
    return _unseen_runs(0.975) / count * np.minimum(recent, remembered)


def _jumps(outputs: Array, expected: Array, influence: Influence) -> Array:
    """An error that is larger than the expected distance from the mean is no mere slope that was misjudged."""
    least = np.maximum(np.abs(expected - influence.mean), SETTINGS.least_oddity * influence.deviation)
    sizes = np.minimum(np.abs(influence.of(outputs) - influence.of(expected)), influence.of_unseen())
    return sizes * (np.abs(outputs - expected) > least)


def _unseen_runs(level: float) -> float:
    """A region that would hold so many plain runs on average may still hold none."""
    return float(-np.log(1 - level))


def unplaced_event(met: Array, foreseen: Array, count: int, level: float) -> Array:
    """The term of the odd runs for a probability that may still be zero, although the runs that are ``met`` had it.

    If the surrogate had not ``foreseen`` most of them, it does not know where the event begins.
    """
    return (2 * (met & foreseen).sum(axis=0) < met.sum(axis=0)) * _unseen_runs(level) / count


def pool(means: Array, shares: Array, level: float) -> Array:
    """``means`` has the mean effect of each set of each stage's pool."""
    return special.stdtrit(POOLS - 1, level) * np.sqrt(np.square(shares) @ means.var(axis=1, ddof=1) / POOLS)


def pool_resolution(control: Control, effects: Array, influence: Influence, level: float) -> Array:
    """On the rarer side of a threshold, all sets of a pool can agree by chance, and yet be a few points off.

    ``effects`` are those of the pools, less their mean.
    """
    if influence.smooth:
        return np.zeros(effects.shape[1])
    weights, rare = control.pool_weights, np.abs(effects) >= 0.5
    typical_weight = np.square(weights) @ rare / np.maximum(weights @ rare, 1e-300)
    return _unseen_runs(level) * typical_weight


def revision(newest: Array, predicted: Array, estimate: Array, level: float) -> Array:
    """How far the newest surrogate lies outside the span from what the stages predicted to their estimate.

    ``newest`` has the mean effect of each set of its pool. What their own scatter explains is no revision.
    """
    mean, error = newest.mean(axis=0), newest.std(axis=0, ddof=1) / np.sqrt(len(newest))
    outside = np.abs(mean - mean.clip(np.minimum(predicted, estimate), np.maximum(predicted, estimate)))
    return _scale(level) * np.maximum(outside - error, 0)


def unseen_regions(mass: float, influence: Influence, level: float) -> Array:
    return _scale(level) * mass * influence.of_unseen()


def glitches(evidence: "StagedEvidence", corrections: Array, influence: Influence, level: float) -> Array:
    """Every run counts toward their rate, wherever it lies. The estimate holds only what their own weights gave."""
    found, stage = evidence.glitches, evidence.stages[-1]
    if not len(found.sizes):
        return np.zeros(corrections.shape[1])
    values, weights = stage.candidates.values, stage.candidate_weights / stage.candidate_weights.sum()
    effects = np.array([weights @ (influence.of(values + size) - influence.of(values)) for size in found.sizes])
    counted, most = corrections[found.rows].sum(axis=0), special.gammaincinv(len(effects) + 1, level)
    bias = np.abs(effects.sum(axis=0) / found.runs - counted)
    return bias + (most - len(effects)) / found.runs * np.sqrt(np.square(effects).mean(axis=0))


def failed_runs(evidence: "StagedEvidence", influence: Influence, level: float) -> Array:
    """Return how far the failures that hide their outputs could lower the mean effect, and how far they could raise it.

    Their region is every candidate that may fail at this level. Failures that are alone count by their weights.
    """
    stage, weights, score = evidence.newest, evidence.failed_weights, special.ndtri(level)
    of_runs = weights.sum() + score * np.linalg.norm(weights)
    may_fail = (
        stage.failures.hidden > -score
        if stage.failures is not None
        else np.zeros(len(stage.candidate_weights), dtype=bool)
    )
    masses = stage.candidate_weights[may_fail]
    if influence.smooth:
        effect = np.maximum(np.ptp(influence.of(evidence.seen), axis=0), influence.of_unseen())
        return max(masses.sum(), of_runs) * np.array([effect, effect])
    effects = influence.of(stage.candidates.values[may_fail])
    return np.maximum([masses @ effects, masses @ (1 - effects)], of_runs)
