"""The terms of a guided interval, numbered as under "The error budget" in the manual's "How guidance works".

Each term is a half-width of the mean effect, with one value for each output. Its ``level`` is one-sided.
To add a term, write its function, call it in ``ErrorBudget.of``, and describe it in ``CAUSES``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.formulas import unseen_runs
from ot_rss.estimation.influence import Influence, Posterior, QuantileInfluence, ThresholdInfluence
from ot_rss.guided.guided_evidence import GuidedEvidence
from ot_rss.guided.mean_effects import MeanEffects
from ot_rss.guided.odd_runs import largest_cliff, unplaced_event, upsets
from ot_rss.guided.proposal import POOLS
from ot_rss.guided.stage_estimate import StageEstimate
from ot_rss.guided.strays import Strays

#: What holds a study back, in plain words, by the name of each term. Users see the terms in this order.
CAUSES = {
    "observed errors": "the surrogate's errors at the latest runs",
    "expected errors": "the errors that the surrogate expects of itself",
    "odd runs": "a run that the others do not explain, behind which a cliff may lie",
    "pool": "the sampling error of the surrogate's own estimate",
    "revision": "the change that the newest runs made to the surrogate",
    "unseen regions": "the inputs that no run has reached yet",
    "glitches": "the solver's glitches, which any run may have",
    "failed runs": "the region where runs fail, whose outputs could be anything",
    "coarse runs": "the errors that are left after the runs of the coarse model, of which more would help",
}
# These terms are views of one error, so only the largest of them counts.
_VIEWS_OF_ONE_ERROR = ("observed errors", "expected errors", "odd runs")
# The probability that a normal variable lies within one standard deviation of its mean.
_WITHIN_ONE_DEVIATION = special.erf(0.5**0.5)


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """The terms of one interval.

    Attributes
    ----------
    errors : dict of arrays of shape (outputs,)
        All terms but that of the failed runs, by name.
    failed : array of shape (2, outputs)
        How far the failed runs could lower the mean effect, and how far they could raise it.
    """

    errors: dict[str, Array]
    failed: Array

    @classmethod
    def of(cls, evidence: GuidedEvidence, influence: Influence, level: float) -> "ErrorBudget":
        """Compute the terms for the statistic that has this influence."""
        effects = MeanEffects.of(evidence, influence)
        corrections = effects.corrections
        resolution = pool_resolution(effects.pool_weights, effects.pool_effects, influence, level)
        expected = np.maximum(expected_errors(evidence, influence, level), thin_border(evidence, influence, level))
        errors = {
            "observed errors": observed_errors(corrections, level),
            "expected errors": np.hypot(expected, blurred_ties(evidence, influence, level)),
            "pool": np.hypot(pool(effects.set_means, effects.shares, level), resolution),
            "revision": revision(effects.newest_means, effects.predicted, effects.corrected, level),
            "unseen regions": unseen_regions(evidence.unseen, influence, level),
            "glitches": glitches(evidence, corrections, influence, level),
        }
        if evidence.coarse:
            errors["coarse runs"] = coarse_runs(evidence.coarse, influence, level)
        failed = failed_runs(evidence, influence, level)
        half_width_so_far = _combined(errors) + failed.max(axis=0)
        errors["odd runs"] = odd_runs(evidence, influence, half_width_so_far, level)
        return cls(errors, failed)

    @property
    def terms(self) -> dict[str, Array]:
        """All terms by name, with the larger side of the failed runs."""
        terms = self.errors | {"failed runs": self.failed.max(axis=0)}
        return {name: terms[name] for name in sorted(terms, key=list(CAUSES).index)}

    @property
    def margins(self) -> Array:
        """How far the interval reaches below and above the estimate, with the shape (2, outputs)."""
        return _combined(self.errors) + self.failed  # the failed runs give a bound, which adds as it is

    @property
    def half_width(self) -> Array:
        """The larger of the two margins, which is h in the manual."""
        return self.margins.max(axis=0)


def _combined(errors: dict[str, Array]) -> Array:
    """Return the half-width of these terms together. They are independent, and add in squares."""
    largest_view = np.max([term for name, term in errors.items() if name in _VIEWS_OF_ONE_ERROR], axis=0)
    others = [term for name, term in errors.items() if name not in _VIEWS_OF_ONE_ERROR]
    return np.linalg.norm([largest_view, *others], axis=0)


def how_it_counts(name: str) -> str:
    """Return A for a term of which only the largest counts, B for one that adds in squares, and C for the bound."""
    if name == "failed runs":
        return "C"
    return "A" if name in _VIEWS_OF_ONE_ERROR else "B"


def total_of(terms: dict[str, float]) -> float:
    """Return the half-width that the terms of one output give together."""
    errors = {name: np.array([term]) for name, term in terms.items()}
    failed = errors.pop("failed runs")
    return float((_combined(errors) + failed)[0])


def _level_factor(level: float) -> float:
    """Return the factor that takes an allowance from a level of 95% to this one, which is lambda in the manual."""
    return float(special.ndtri(level) / special.ndtri(0.975))


def observed_errors(corrections: Array, level: float) -> Array:
    """Term 1: Student's margin of the corrections, which have the shape (runs, outputs).

    Its degrees of freedom are few if few runs carry the variance.
    """
    squares = np.square(corrections - corrections.mean(axis=0))
    variance = squares.sum(axis=0)
    shares = squares / np.where(variance > 0, variance, 1)
    concentration = np.maximum(np.square(shares).sum(axis=0), 1 / len(squares))
    freedom = 2 + 1 / concentration
    return special.stdtrit(freedom, level) * np.sqrt(variance)


def expected_errors(evidence: GuidedEvidence, influence: Influence, level: float) -> Array:
    """Term 2: the error that the stages expect of themselves, or that of the next stage if it expects more.

    The next stage may expect more, since even a run of little weight can reveal a region.
    """
    inflation = surprise(evidence.last_outputs, evidence.last_predictions, influence.smooth)
    strays = Strays.of(*evidence.odd_runs.in_advance, influence)
    error = _expected_error([stage.of_main_runs for stage in evidence.stages], influence, inflation, strays)
    if evidence.next_stage:
        error = np.maximum(error, _expected_error([evidence.next_stage.of_main_runs], influence, inflation, strays))
    return special.ndtri(level) * error


def _expected_error(stages: list[StageEstimate], influence: Influence, inflation: Array, strays: Strays) -> Array:
    squares = np.vstack([stage.share * stage.expected_squares(influence, inflation, strays) for stage in stages])
    run_weights = np.concatenate([stage.leverage * stage.ratios for stage in stages])
    if influence.smooth:
        masses = np.concatenate([stage.share * stage.candidate_weights for stage in stages])
        sizes = np.sqrt(masses[:, None] * squares)
    else:
        sizes = squares  # the error of an effect that is 0 or 1 equals its square
    return _split_error(squares, run_weights, sizes)


def thin_border(evidence: GuidedEvidence, influence: Influence, level: float) -> Array:
    """Term 2: the error from a failing border that is known so well that hardly any candidate is in doubt.

    Runs are drawn from the candidates, so they can neither show that error nor correct it.
    """
    error = np.zeros(evidence.outputs.shape[1])
    for stage in evidence.stages:
        if stage.thin_border:
            error += stage.share * stage.thin_border.error(influence)
    return special.ndtri(level) * error


def blurred_ties(evidence: GuidedEvidence, influence: Influence, level: float) -> Array:
    """Term 2: the probability of the outputs so near a tie that the surrogate cannot tell them from it.

    It is read from the pools on either side. The smaller counts, since the ties themselves may lie on the other.
    """
    passed = np.zeros((2, evidence.outputs.shape[1]))
    if not evidence.doubtful_gap or not isinstance(influence, ThresholdInfluence):
        return passed[0]
    assert evidence.control
    is_tied = np.abs(evidence.outputs - influence.threshold) < evidence.doubtful_gap
    errors = np.abs(evidence.outputs - evidence.control.at_runs)[is_tied]
    typical_error = float(np.median(errors)) if len(errors) else 0.0
    blur = max(typical_error, evidence.doubtful_gap)
    for stage in evidence.stages:
        effects = influence.of(stage.pool)
        for side, shift in enumerate((-blur, blur)):
            passed[side] += stage.share * stage.pool_weights @ np.abs(influence.of(stage.pool + shift) - effects)
    return special.ndtri(level) * passed.min(axis=0)


def expected_margin(squares: Array, run_weights: Array, smooth: bool, score: float) -> Array:
    """Return so many standard errors of a stage that has yet to be run.

    ``squares`` has the weight of each candidate times its expected squared error, with the shape (candidates, outputs).
    ``run_weights`` has the weight that a run at each candidate would have in the estimate.
    """
    if smooth:
        return score * np.sqrt(run_weights @ squares)
    return score * _split_error(squares, run_weights, squares)


def _split_error(squares: Array, run_weights: Array, sizes: Array) -> Array:
    """Return the standard error for the best split of the candidates into corrected and uncorrected ones.

    Where runs are too thin to correct a candidate, its error simply stays, at its size.
    """
    order = np.argsort(run_weights)
    variances = np.cumsum(run_weights[order, None] * squares[order], axis=0)
    uncorrected = np.maximum(sizes.sum(axis=0) - np.cumsum(sizes[order], axis=0), 0)
    return np.sqrt((variances + np.square(uncorrected)).min(axis=0))


def surprise(outputs: Array, predicted: Posterior, smooth: bool) -> Array:
    """Return the factor by which the errors of the last runs were larger than expected, for each output.

    Every error counts for a moment. For a threshold, a few large ones do not, since they may lie far from it.
    """
    if not len(outputs):
        return np.ones(outputs.shape[1])
    errors = np.abs(outputs - predicted.values)
    spreads = np.maximum(predicted.toward(outputs), errors / SETTINGS.most_surprise + 1e-300)
    ratios = errors / spreads
    if smooth:
        typical = np.sqrt(np.square(ratios).mean(axis=0))
    else:
        typical = np.quantile(ratios, _WITHIN_ONE_DEVIATION, axis=0)
    fading = min(SETTINGS.surprise_runs / len(errors), 1)
    return 1 + np.maximum(np.nan_to_num(typical) - 1, 0) * fading


def odd_runs(evidence: GuidedEvidence, influence: Influence, half_width: Array, level: float) -> Array:
    """Term 3: the cliff that may lie behind an odd run. ``half_width`` is that of all the other terms."""
    assert evidence.control
    predicted = evidence.control.at_runs
    if not isinstance(influence, ThresholdInfluence):
        cliff = largest_cliff(evidence.odd_runs, evidence.outputs, predicted, influence)
        return _level_factor(level) * SETTINGS.cliff_share * cliff

    of_upsets = _level_factor(level) * upsets(evidence.odd_runs, evidence.newest, influence)
    if isinstance(influence, QuantileInfluence):
        cliff = largest_cliff(evidence.odd_runs, evidence.outputs, predicted, influence)
        return np.maximum(of_upsets, _level_factor(level) * SETTINGS.cliff_share * cliff)

    # A probability gets the bound of plain runs if it may still be zero, although runs have met its event.
    is_likely = influence.estimate > 0.5
    met = (influence.of(evidence.outputs) > 0.5) != is_likely
    foreseen = (influence.of(predicted) > 0.5) != is_likely
    may_be_zero = half_width >= np.where(is_likely, 1 - influence.estimate, influence.estimate)
    of_event = np.where(may_be_zero, unplaced_event(met, foreseen, evidence.odd_runs.count, level), 0.0)
    return np.maximum(of_upsets, of_event)


def pool(set_means: Array, shares: Array, level: float) -> Array:
    """Term 4: the sampling error of the pools. ``set_means`` has the shape (stages, sets, outputs)."""
    variance = np.square(shares) @ set_means.var(axis=1, ddof=1) / POOLS
    return special.stdtrit(POOLS - 1, level) * np.sqrt(variance)


def pool_resolution(weights: Array, effects: Array, influence: Influence, level: float) -> Array:
    """Term 4: on the rarer side of a threshold, all sets of a pool can agree by chance, and yet be a few points off.

    ``effects`` are those of the pools, less their mean.
    """
    if influence.smooth:
        return np.zeros(effects.shape[1])
    is_rare = np.abs(effects) >= 0.5
    typical_weight = np.square(weights) @ is_rare / np.maximum(weights @ is_rare, 1e-300)
    return unseen_runs(1 - level) * typical_weight


def revision(newest_means: Array, predicted: Array, corrected: Array, level: float) -> Array:
    """Term 5: how far the newest surrogate lies outside the span from what the stages predicted to their estimate.

    ``newest_means`` has the mean effect in each set of its pool. What their own scatter explains is no revision.
    """
    mean = newest_means.mean(axis=0)
    error = newest_means.std(axis=0, ddof=1) / np.sqrt(len(newest_means))
    nearest = mean.clip(np.minimum(predicted, corrected), np.maximum(predicted, corrected))
    return _level_factor(level) * np.maximum(np.abs(mean - nearest) - error, 0)


def unseen_regions(mass: float, influence: Influence, level: float) -> Array:
    """Term 6: the effect of the probability that lies beyond the runs."""
    return _level_factor(level) * mass * influence.of_unseen()


def glitches(evidence: GuidedEvidence, corrections: Array, influence: Influence, level: float) -> Array:
    """Term 7: the glitches that any run may have.

    Every run counts toward their rate, wherever it lies. The estimate holds only what their own weights gave.
    """
    found = evidence.glitches
    count = len(found.sizes)
    if not count:
        return np.zeros(corrections.shape[1])
    stage = evidence.stages[-1]
    values = stage.candidates.values
    weights = stage.candidate_weights / stage.candidate_weights.sum()
    # Each row is the change of the mean effect if every run had that glitch.
    changes = np.array([weights @ (influence.of(values + size) - influence.of(values)) for size in found.sizes])

    in_estimate = corrections[found.rows].sum(axis=0)
    bias = np.abs(changes.sum(axis=0) / found.runs - in_estimate)
    most_glitches = special.gammaincinv(count + 1, level)
    typical_change = np.sqrt(np.square(changes).mean(axis=0))
    return bias + (most_glitches - count) / found.runs * typical_change


def failed_runs(evidence: GuidedEvidence, influence: Influence, level: float) -> Array:
    """Term 8: how far the failures that hide their outputs could lower the mean effect, and raise it.

    Their region is every candidate that may fail at this level. Failures that are alone count by their weights.
    The result has the shape (2, outputs).
    """
    stage = evidence.newest
    score = special.ndtri(level)
    of_runs = evidence.failed_weights.sum() + score * np.linalg.norm(evidence.failed_weights)

    may_fail = np.zeros(len(stage.candidate_weights), dtype=bool)
    if stage.failures is not None:
        may_fail = stage.failures.hidden > -score
    masses = stage.candidate_weights[may_fail]

    if influence.smooth:
        effect = np.maximum(np.ptp(influence.of(evidence.extremes), axis=0), influence.of_unseen())
        return max(masses.sum(), of_runs) * np.array([effect, effect])
    in_event = influence.of(stage.candidates.values[may_fail])
    return np.maximum([masses @ in_event, masses @ (1 - in_event)], of_runs)


def coarse_runs(evidence: GuidedEvidence, influence: Influence, level: float) -> Array:
    """Term 9: the largest of the first three terms, for the evidence of the coarse runs."""
    assert evidence.control
    changes = influence.of(evidence.outputs) - influence.of(evidence.control.at_runs)
    observed = observed_errors(evidence.run_weights[:, None] * changes, level)
    margin = np.maximum(observed, expected_errors(evidence, influence, level))
    return np.maximum(margin, odd_runs(evidence, influence, margin, level))
