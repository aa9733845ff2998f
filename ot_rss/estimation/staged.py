"""Intervals for the stages of a guided study.

A stage estimates a statistic on a cheap pool of predictions, and corrects it by the errors of the surrogate at
runs that had known chances. A few runs can hide a large error, so the interval takes the larger of what they show
and of what the surrogate expects of itself. It adds the pool's own error, and an allowance for unseen regions.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from ot_rss._checks import Array
from ot_rss.estimation import formulas
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.effects import Effects, Probes
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.statistics import BuiltIn, Probability, Quantile

POOLS = 8
_CELLS, _GAPS = 3, 0.5
# In standard deviations. A run near a quantile crosses it by any small error, which is no sign of a cliff.
_LEAST_ODDITY = 0.5
# Of a run that was expected beyond so many standard deviations, as near a pole, only the relative error is odd.
_EXTREME = 20

# An output is heavy-tailed if its most extreme values, of this probability, carry this share of the effects.
_FAR_TAIL, _HEAVY_SHARE = 1e-4, 0.05


@dataclass(frozen=True, eq=False)
class Forecast:
    """What the surrogate of one stage says. ``pool`` is made of independent parts of equal length.

    ``ratios`` is the weight of each probe over its chance of being run, and ``leverage`` is what a run of ratio 1
    weighs in the estimate.
    """

    pool: Array
    pool_weights: Array
    probes: Probes
    ratios: Array
    share: float = 0.0
    leverage: float = 0.0

    def select(self, columns: Array) -> "Forecast":
        return replace(self, pool=self.pool[:, columns], probes=self.probes.select(columns))


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedEvidence(Evidence):
    """The runs of the last few stages, with their ``forecasts``. A failed one holds its prediction.

    ``review`` is the forecast of the next stage, which has learnt from all these runs. ``seen`` holds the least and
    the greatest output of the study. ``unseen`` and ``failed_mass`` are probabilities.
    ``last_runs`` is what the last stage expected at its runs, each weighted by the inputs that are nearest to it.
    ``odd_runs`` holds the outputs of far runs, with how much less or more was to be expected, and the gap behind each.
    """

    forecasts: list[Forecast] = field(default_factory=list)
    review: Forecast | None
    last_runs: Probes
    odd_runs: Probes
    seen: Array
    unseen: float
    failed_mass: float

    def select(self, columns: Array) -> "StagedEvidence":
        return replace(
            super().select(columns),
            forecasts=[forecast.select(columns) for forecast in self.forecasts],
            review=self.review and self.review.select(columns),
            last_runs=self.last_runs.select(columns),
            odd_runs=self.odd_runs.select(columns),
            seen=self.seen[:, columns],
        )


def staged_bounds(evidence: StagedEvidence, statistic: BuiltIn, level: float) -> Bounds:
    effects = Effects(statistic, evidence.values, evidence.weights)
    estimate, tail = effects.estimate, (1 + level) / 2
    if isinstance(statistic, Quantile):
        below, above = _quantile_reach(evidence, effects, statistic.getLevel(), tail)
    else:
        below = above = _margin(evidence, effects, tail)
    seen = statistic.indicator(evidence.seen) if isinstance(statistic, Probability) else evidence.seen
    return Bounds(estimate, estimate - below, estimate + above, seen[0] == seen[1]).within(statistic.value_range)


def _quantile_reach(evidence: StagedEvidence, effects: Effects, p: float, level: float) -> Array:
    """The margin of the probability below the quantile, read back through the CDF."""
    assert evidence.control
    estimate, control = effects.estimate, evidence.control
    # A heavy run can pull the estimate onto its own output, where its error does not show.
    thresholds = [
        estimate,
        estimate - 1e-9 * np.ptp(evidence.seen, axis=0),
        formulas.quantile(control.pool, control.pool_weights, p),
    ]
    margin = np.max([_margin(evidence, effects.at(threshold), level) for threshold in thresholds], axis=0)
    low, high = formulas.quantiles(evidence.values, evidence.weights, [p - margin, p + margin])
    reach = np.array([np.where(p > margin, estimate - low, np.inf), np.where(p + margin < 1, high - estimate, np.inf)])
    # Where outputs pile up, that reach is tiny, and what counts is how far the predictions are off.
    count = max(len(control.at_runs) // 4, min(len(control.at_runs), 4))
    near = np.argsort(np.abs(control.at_runs - estimate), axis=0)[:count]
    errors = np.take_along_axis(evidence.outputs - control.at_runs, near, axis=0)
    shift = special.stdtrit(count, level) * np.sqrt(np.square(errors).mean(axis=0) / count)
    rounding = 2e-7 * np.ptp(evidence.seen, axis=0)  # predictions are stored in single precision
    return np.hypot(reach, shift) + rounding


def _margin(evidence: StagedEvidence, effects: Effects, level: float) -> Array:
    of_runs, of_predictions, of_pool = evidence.parts(effects.of(evidence.values))
    corrections = evidence.run_weights[:, None] * (of_runs - of_predictions)
    pools = np.split(of_pool, np.cumsum([len(forecast.pool) for forecast in evidence.forecasts])[:-1])
    means = [_pool_means(forecast, pool) for forecast, pool in zip(evidence.forecasts, pools, strict=True)]
    shares = np.array([forecast.share for forecast in evidence.forecasts])
    pool_error = np.sqrt(np.square(shares) @ [each.var(axis=0, ddof=1) for each in means] / POOLS)
    estimate = shares @ np.mean(means, axis=1) + corrections.sum(axis=0)
    last = evidence.last_runs
    doubt = _overconfidence(evidence.outputs[-len(last.weights) :], last, effects.smooth)
    expected, moved = _expected(evidence.forecasts, effects, doubt, level), np.zeros_like(estimate)
    if evidence.review:
        # A run of little weight can still reveal a region that matters. The next surrogate shows that.
        as_if = replace(evidence.review, share=1.0, leverage=1 / len(corrections))
        expected = np.maximum(expected, _expected([as_if], effects, doubt, level))
        after, before = _pool_means(as_if, effects.of(as_if.pool)).mean(axis=0), means[-1].mean(axis=0)
        moved = after - after.clip(np.minimum(before, estimate), np.maximum(before, estimate))
    if effects.smooth:
        expected = np.maximum(expected, _around((of_runs - of_predictions)[-len(last.weights) :], last))
    if not isinstance(effects.statistic, Probability):
        expected = np.maximum(expected, _behind(evidence.odd_runs, effects))
    of_surrogate = np.maximum(observed_margin(corrections, level), expected)
    parts = [of_surrogate, special.stdtrit(POOLS - 1, level) * pool_error, moved, evidence.unseen * effects.of_unseen()]
    extreme = np.maximum(np.ptp(effects.of(evidence.seen), axis=0), effects.of_unseen())
    return np.linalg.norm(parts, axis=0) + evidence.failed_mass * extreme


def _overconfidence(outputs: Array, runs: Probes, smooth: bool) -> Array:
    """How much larger the errors of the last runs were than expected. A large stage shows its own error.

    Every error counts for a moment. For a threshold, a few large ones do not, since they may lie far from it.
    """
    errors = np.abs(outputs - runs.values)
    ratios = errors / np.maximum(np.where(outputs > runs.values, runs.above, runs.below), errors / 10 + 1e-300)
    typical = np.sqrt(np.square(ratios).mean(axis=0)) if smooth else np.quantile(ratios, 0.68, axis=0)
    return 1 + np.maximum(np.nan_to_num(typical) - 1, 0) * min(16 / len(errors), 1)


def _around(errors: Array, runs: Probes) -> Array:
    """A run that had a high chance weighs little. Yet its error may hold for all the inputs around it."""
    return _CELLS * np.abs(runs.weights[:, None] * errors).max(axis=0)


def _behind(runs: Probes, effects: Effects) -> Array:
    """A tuned surrogate fits one odd run by a bump far out, where the truth may be a cliff further in."""
    (centre, deviation), expected = effects.centre_and_deviation, runs.values - runs.below + runs.above
    surprises = effects.of(runs.values) - effects.of(expected)
    if effects.smooth:
        surprises /= np.maximum(np.abs(expected - centre) / np.maximum(_EXTREME * deviation, 1e-150), 1)
    else:
        surprises *= runs.below + runs.above > _LEAST_ODDITY * deviation
    return _GAPS * np.abs(runs.weights[:, None] * surprises).max(axis=0, initial=0)


def _pool_means(forecast: Forecast, effects: Array) -> Array:
    weights = forecast.pool_weights.reshape(POOLS, 1, -1)
    return POOLS * (weights @ effects.reshape(POOLS, weights.shape[2], -1))[:, 0]


def observed_margin(corrections: Array, level: float) -> Array:
    """Student's margin. Its degrees of freedom are few if few runs carry the variance."""
    squares = np.square(corrections - corrections.mean(axis=0))
    variance = squares.sum(axis=0)
    shares = squares / np.where(variance > 0, variance, 1)
    freedom = 2 + 1 / np.maximum(np.square(shares).sum(axis=0), 1 / len(squares))
    return special.stdtrit(freedom, level) * np.sqrt(variance)


def _expected(forecasts: list[Forecast], effects: Effects, doubt: Array, level: float) -> Array:
    """The margin that the surrogates expect, with their standard errors multiplied by ``doubt``."""
    errors = [
        each.share * each.probes.weights[:, None] * effects.expected_squares(each.probes, doubt) for each in forecasts
    ]
    weights = np.concatenate([each.leverage * each.ratios for each in forecasts])
    return expected_margin(np.vstack(errors), weights, effects.smooth, special.ndtri(level))


def expected_margin(errors: Array, weights: Array, smooth: bool, score: float) -> Array:
    """From the expected squared error that each probe stands for, and the weight that a run there would have."""
    if smooth:
        return score * np.sqrt(weights @ errors)
    # Where runs are too thin to find a wrong side, the error is simply its probability. Take the best such split.
    order = np.argsort(weights)
    variances = np.cumsum(weights[order, None] * errors[order], axis=0)
    masses = np.maximum(errors.sum(axis=0) - np.cumsum(errors[order], axis=0), 0)
    return score * np.sqrt((variances + np.square(masses)).min(axis=0))


def heavy_tailed(evidence: StagedEvidence, statistic: BuiltIn) -> Array:
    """For each output, whether a far tail carries much of the statistic."""
    forecast = evidence.forecasts[-1]
    sizes = np.abs(Effects(statistic, forecast.pool, forecast.pool_weights).of(forecast.pool))
    order = np.argsort(-sizes, axis=0)
    weights, sizes = forecast.pool_weights[order], np.take_along_axis(sizes, order, axis=0)
    far = np.clip(_FAR_TAIL - (np.cumsum(weights, axis=0) - weights), 0, weights)
    return (far * sizes).sum(axis=0) > _HEAVY_SHARE * (weights * sizes).sum(axis=0)
