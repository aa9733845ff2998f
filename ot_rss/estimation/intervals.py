"""Confidence intervals.

A Student interval only knows the runs that were made. Yet with n runs, a region of probability up to
about 3.7 / n goes unseen one time in forty. Each interval here allows for such a region.
"""

from collections.abc import Callable
from functools import singledispatch

import numpy as np
from scipy import special, stats

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation import bootstrap, formulas, tails
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.limits import OCCURS, Margin, OutOfLimits
from ot_rss.estimation.statistics import (
    Event,
    Kurtosis,
    Mean,
    Moment,
    Probability,
    Quantile,
    Skewness,
    Statistic,
    Superquantile,
)

METHODS = ("replicates", "pairs", "bootstrap")

# How many of the most extreme runs stand for a tail.
_TAIL_RUNS = 5


@singledispatch
def compute_bounds(evidence: Evidence, statistic: Statistic, level: float, method: str) -> Bounds:
    """A failed run is only allowed for a probability, whose bounds then count it both ways."""
    if isinstance(statistic, OutOfLimits):
        margin = Margin.of(statistic, np.arange(evidence.outputs.shape[1]), evidence.outputs, failure_counts=False)
        evidence, statistic = evidence.mapped(lambda values: margin(values)[:, None]), OCCURS
    if isinstance(statistic, Probability):
        return _probability_bounds(evidence, statistic, level, method)
    estimate = statistic.on_arrays(evidence.values, evidence.weights)
    if method == "bootstrap":
        lower, upper = _percentiles(evidence, statistic, level)
    elif isinstance(statistic, Quantile):
        lower, upper = _quantile_interval(evidence, statistic.getLevel(), estimate, level, method)
    else:
        below, above = _margins(evidence, statistic, level, method)
        lower, upper = estimate - below, estimate + above
    if isinstance(statistic, Superquantile) and method != "bootstrap":
        # With few runs beyond the quantile, their spread says little. The tail could then begin much further out.
        start = formulas.quantile(evidence.values, evidence.weights, statistic.getLevel())
        latest = _quantile_interval(evidence, statistic.getLevel(), start, level, method)[1]
        upper = np.maximum(upper, estimate + latest - start)
    if isinstance(statistic, Skewness | Kurtosis) and method != "bootstrap" and not evidence.control:
        caution = SETTINGS.tail_caution
        fits = {tails.TailFit(SETTINGS.tail_share, caution), tails.TailFit.far(len(evidence.weights), caution)}
        shifts = _with_fitted_tails(evidence, statistic, level, fits) - estimate
        lower, upper = lower + np.fmin.reduce(shifts, initial=0), upper + np.fmax.reduce(shifts, initial=0)
    if evidence.unseen:
        shifts = _with_unseen_outputs(evidence, statistic, level) - estimate
        lower, upper = lower + np.fmin.reduce(shifts, initial=0), upper + np.fmax.reduce(shifts, initial=0)
    constant = np.ptp(evidence.values[evidence.counted], axis=0) == 0
    blind = constant if isinstance(statistic, Moment | Quantile) else constant.all() | (lower == upper)
    return Bounds(estimate, lower, upper, blind).within(statistic.value_range)


def _unseen_mass(evidence: Evidence, level: float) -> float:
    """The probability that the runs have not reached, scaled from a level of 95% to this one."""
    return min(evidence.unseen * _unseen_runs(level) / _unseen_runs(0.95), 0.5)


def _with_unseen_outputs(evidence: Evidence, statistic: Statistic, level: float) -> Array:
    """The statistic if the probability that the runs have not reached lies far below the mean, or far above it."""
    values, weights, mass = evidence.values, evidence.weights, _unseen_mass(evidence, level)
    mean, reach = formulas.mean(values, weights), SETTINGS.unseen_deviations * formulas.variance(values, weights) ** 0.5
    lowest, highest = np.minimum(mean - reach, values.min(axis=0)), np.maximum(mean + reach, values.max(axis=0))
    moved = np.append((1 - mass) * weights, mass)
    return np.array([statistic.on_arrays(np.vstack([values, far]), moved) for far in (lowest, highest)])


def _with_fitted_tails(evidence: Evidence, statistic: Moment, level: float, fits: set[tails.TailFit]) -> Array:
    """Return the statistic with a fitted lower tail, an upper one, and both: three rows for each fit."""
    weights = evidence.weights[evidence.counted]
    unseen = _unseen_runs(level) * (weights @ weights)
    by_output = []
    for column in evidence.values[evidence.counted].T:
        order = np.argsort(column)
        samples = [sample for fit in fits for sample in tails.completions(column[order], weights[order], unseen, fit)]
        by_output.append([statistic.on_arrays(values[:, None], mass / mass.sum())[0] for values, mass in samples])
    return np.transpose(by_output)


@singledispatch
def dominated(evidence: Evidence, statistic: Statistic) -> Array:
    """For each output, whether three points hold far more of the squared influence than a light tail gives.

    The influence of a probability or a quantile is bounded. A user's statistic is judged as a mean.
    """
    if isinstance(statistic, Event | Quantile):
        return np.zeros(evidence.values.shape[1], dtype=bool)
    if isinstance(statistic, Skewness | Kurtosis) and not evidence.control:
        # A few runs always dominate these. What tells is how much lies beyond the runs.
        seen = Kurtosis().on_arrays(evidence.values, evidence.weights)
        whole = _with_fitted_tails(evidence, Kurtosis(), 0.95, {tails.TailFit.far(len(evidence.weights), caution=0)})
        return np.asarray(seen < (1 - SETTINGS.unseen_kurtosis) * whole[-1])
    groups = _influences(evidence, statistic if isinstance(statistic, Moment) else Mean())
    squares = [np.sort(np.square(influence * weights[:, None]), axis=0) for influence, weights in groups]
    total = sum(each.sum(axis=0) for each in squares)
    counted = 1 - statistic.getLevel() if isinstance(statistic, Superquantile) else 1
    usual = [np.clip(7 / np.sqrt(counted * len(each)), 0.1, 0.6 if counted == 1 else 0.9) for each in squares]
    return np.any([each[-3:].sum(axis=0) > share * total for each, share in zip(squares, usual, strict=True)], axis=0)


def _percentiles(evidence: Evidence, statistic: Statistic, level: float) -> Array:
    return np.quantile(bootstrap.resampled(evidence, statistic), [(1 - level) / 2, (1 + level) / 2], axis=0)


def _student_margin(evidence: Evidence, statistic: Statistic, level: float, method: str) -> Array:
    source = evidence.pairs if method == "pairs" else evidence.replicates
    assert source is not None
    error, freedom = source.error(statistic, evidence.values, evidence.weights)
    return special.stdtrit(freedom, (1 + level) / 2) * error


def _unseen_runs(level: float) -> float:
    """A region that holds this many runs on average holds none with probability (1 - level) / 2."""
    return formulas.unseen_runs((1 - level) / 2)


def _margins(evidence: Evidence, statistic: Statistic, level: float, method: str) -> Array:
    """How far the interval reaches below and above the estimate."""
    margin = _student_margin(evidence, statistic, level, method)
    beyond = np.zeros((2, len(margin)))
    for influence, weights in _influences(evidence, statistic):
        ordered, tail = np.sort(influence, axis=0), min(_TAIL_RUNS, len(influence) - 1)
        if tail == 0:
            continue
        unseen = _unseen_runs(level) * (weights @ weights) / weights.sum()
        if isinstance(statistic, Moment):
            # Across a jump in the outputs, all replicates can agree by chance and still be wrong.
            margin = np.hypot(margin, unseen * np.diff(ordered, axis=0).max(axis=0))
        # The unseen part of a tail lies as far beyond the runs as the last runs lie beyond the others.
        beyond[0] += unseen * (ordered[tail] - ordered[:tail]).mean(axis=0)
        beyond[1] += unseen * (ordered[-tail:] - ordered[-tail - 1]).mean(axis=0)
    # Pairs already allow for a heavy tail, through their degrees of freedom.
    return np.hypot(margin, beyond) if method == "pairs" else margin + beyond


def _influences(evidence: Evidence, statistic: Statistic) -> list[tuple[Array, Array]]:
    """The effect on the statistic of more weight on each run, and the weights of the runs.

    With a control, a run counts less its prediction, and the cheap sample is a second group.
    For a user's statistic the effects are found by finite differences, at the extreme outputs only.
    """
    values, weights, counted = evidence.values, evidence.weights, evidence.counted
    if isinstance(statistic, Moment):
        influence = statistic.influence(values, weights)
        if not evidence.control:
            return [(influence[counted], weights[counted])]
        of_runs, of_predictions, of_pool = evidence.parts(influence)
        return [((of_runs - of_predictions)[counted], weights[counted]), (of_pool, evidence.control.pool_weights)]
    ordered, step = np.sort(values[counted], axis=0), 1 / (len(counted) + 1)
    extremes = np.delete(ordered, np.s_[_TAIL_RUNS + 1 : -_TAIL_RUNS - 1], axis=0)
    moved = np.append((1 - step) * weights, step)
    shifted = np.array([statistic.on_arrays(np.vstack([values, extreme]), moved) for extreme in extremes])
    return [((shifted - statistic.on_arrays(values, weights)) / step, weights[counted])]


def _probability_bounds(evidence: Evidence, statistic: Probability, level: float, method: str) -> Bounds:
    if not evidence.failed.size:
        return _indicator_bounds(
            evidence, statistic.indicator(evidence.values), statistic.getThreshold(), level, method
        )
    known, failed = statistic.indicator(evidence.values), np.isnan(evidence.values)
    never, always = (
        _indicator_bounds(evidence, np.where(failed, outcome, known), statistic.getThreshold(), level, method)
        for outcome in (0.0, 1.0)
    )
    return Bounds(np.full_like(never.lower, np.nan), never.lower, always.upper, never.blind | always.blind)


def _indicator_bounds(
    evidence: Evidence, indicator: Array, threshold: float | Array, level: float, method: str
) -> Bounds:
    events = evidence.with_values(indicator)
    estimate = np.clip(formulas.mean(indicator, evidence.weights), 0, 1)
    blind = np.ptp(indicator[evidence.counted], axis=0) == 0
    unseen = _unseen_runs(level) * np.where(blind, evidence.weights.max(), _weight_near(evidence, threshold))
    if method == "bootstrap":
        lower, upper = _percentiles(events, Mean(), level)
        lower, upper = lower - blind * unseen, upper + blind * unseen
    else:
        margin = np.hypot(_student_margin(events, Mean(), level, method), unseen)
        lowest, highest = _binomial_interval(evidence, estimate, level)
        lower, upper = np.maximum(estimate - margin, lowest), np.minimum(estimate + margin, highest)
    mass = _unseen_mass(evidence, level)
    return Bounds(estimate, (1 - mass) * lower, upper + mass * (1 - upper), blind).within((0.0, 1.0))


def _quantile_interval(evidence: Evidence, p: float, estimate: Array, level: float, method: str) -> Array:
    """Woodruff's interval: that of the probability below the quantile, read back through the CDF."""
    values, weights = evidence.values, evidence.weights
    # Both sides of a tie, since an atom at the quantile can leave either with no variation.
    margins = [
        _student_margin(evidence.with_values(below.astype(float)), Mean(), level, method)
        for below in (values <= estimate, values < estimate)
    ]
    margin = np.hypot(np.maximum(*margins), _unseen_runs(level) * _weight_near(evidence, estimate))
    lowest, highest = _binomial_ranks(evidence, p, level)
    low, high = np.maximum(p - margin, lowest), np.minimum(p + margin, highest)
    return np.array(
        [
            np.where(low > 0, formulas.quantile(values, weights, low), -np.inf),
            np.where(high < 1, formulas.quantile(values, weights, high), np.inf),
        ]
    )


def _weight_near(evidence: Evidence, threshold: float | Array) -> Array:
    """The weight of a run at the threshold, which may differ much from that of the others."""
    weights = evidence.weights[evidence.counted]
    if not evidence.uneven:
        return np.array(weights @ weights)
    distances = np.abs(evidence.values[evidence.counted] - threshold)
    nearest = weights[np.argsort(distances, axis=0)]
    # Light runs say little of where heavier ones could fall. So take runs until they are worth a few equal ones.
    worth = np.square(np.cumsum(nearest, axis=0)) / np.maximum(np.cumsum(np.square(nearest), axis=0), 1e-300)
    too_few = np.logical_and.accumulate(worth < _TAIL_RUNS - 0.5, axis=0)
    last = np.minimum(too_few.sum(axis=0, keepdims=True), len(weights) - 1)
    return np.take_along_axis(np.maximum.accumulate(nearest, axis=0), last, axis=0)[0]


def _binomial_interval(evidence: Evidence, estimate: Array, level: float) -> tuple[Array, Array]:
    """Clopper and Pearson's interval for independent runs. Stratified ones never need a wider one."""
    if evidence.uneven:
        return np.zeros_like(estimate), np.ones_like(estimate)
    size = 1 / evidence.weights.max()
    hits, misses = estimate * size, (1 - estimate) * size
    lowest = np.where(hits > 0, special.betaincinv(hits, misses + 1, (1 - level) / 2), 0)
    return lowest, np.where(misses > 0, special.betaincinv(hits + 1, misses, (1 + level) / 2), 1)


def _binomial_ranks(evidence: Evidence, p: float, level: float) -> tuple[float, float]:
    """The levels of the order statistics that bound a quantile when the runs are independent."""
    if evidence.uneven:
        return 0.0, 1.0
    size = round(1 / evidence.weights.max())
    low, high = stats.binom.ppf([(1 - level) / 2, (1 + level) / 2], size, p)
    return (low - 0.5) / size, (high + 0.5) / size


def order_bounds(outputs: Array, p: float, level: float) -> tuple[Array, Array]:
    """Wilks' lower and upper bound on a quantile, each of this level on its own, from independent runs."""
    size, infinite = len(outputs), np.full((1, outputs.shape[1]), np.inf)
    ordered = np.vstack([-infinite, np.sort(outputs, axis=0), infinite])
    above, below = stats.binom.ppf(level, size, [1 - p, p]).astype(int)
    return ordered[size - above], ordered[below + 1]


@singledispatch
def cdf_grid(evidence: Evidence) -> Array:
    """The extremes of the one output, and runs that are closer together in the tails, where a band is narrow."""
    count = int(np.clip(2 * np.sqrt(len(evidence.outputs)), 8, 64))
    runs = np.sort(evidence.values[evidence.counted, 0])
    positions = np.sin(np.linspace(0, np.pi / 2, count)) ** 2 * (len(runs) - 1)
    return np.unique(runs[np.rint(positions).astype(int)])


def cdf_band(evidence: Evidence, level: float, method: str, bounds_of: Callable[[float, float], Bounds]) -> Array:
    """Rows of value, lower bound, estimate and upper bound, for the one output of the evidence."""
    grid = cdf_grid(evidence)
    if method == "bootstrap":
        below = evidence.mapped(lambda values: (values <= grid).astype(float))
        estimate = formulas.mean(below.values, below.weights)
        reach = np.quantile(np.abs(bootstrap.resampled(below, Mean()) - estimate).max(axis=1), level)
        reach = max(reach, _unseen_runs(level) * evidence.weights.max())
        lower, upper = estimate - reach, estimate + reach
    else:
        each = 1 - (1 - level) / len(grid)  # Bonferroni
        rows = [bounds_of(y, each) for y in grid]
        lower, estimate, upper = np.array([[row.lower[0], row.estimate[0], row.upper[0]] for row in rows]).T
    lower, upper = np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]
    return np.column_stack([grid, *np.clip([lower, estimate, upper], 0, 1)])
