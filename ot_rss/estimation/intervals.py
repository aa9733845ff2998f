"""The confidence intervals of plain runs, as under "What the intervals allow for" in the manual's "Error bars".

A Student interval only knows the runs that were made. Yet with n runs, a region of probability up to
about 3.7 / n goes unseen one time in forty. Each interval here allows for such a region.

A ``level`` is two-sided. Three functions are dispatched on the class of their evidence, and
``guided/guided_intervals.py`` has their versions for a guided study. Evidence that has a control and still comes here
is that of a guided study of release 0.1.0.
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


@singledispatch
def compute_bounds(evidence: Evidence, statistic: Statistic, level: float, method: str) -> Bounds:
    """Return the estimate and the interval. Only a probability may have failed runs, and counts them both ways."""
    if isinstance(statistic, OutOfLimits):
        margin = Margin.of(statistic, np.arange(evidence.outputs.shape[1]), evidence.outputs, failure_counts=False)
        return _probability_bounds(evidence.mapped(lambda values: margin(values)[:, None]), OCCURS, level, method)
    if isinstance(statistic, Probability):
        return _probability_bounds(evidence, statistic, level, method)

    estimate = statistic.on_arrays(evidence.values, evidence.weights)
    lower, upper = _interval(evidence, statistic, estimate, level, method)
    if evidence.unseen:
        lower, upper = _widened(lower, upper, _with_unseen_outputs(evidence, statistic, level) - estimate)

    # An interval is blind if the runs show no variation, from which it could learn its width.
    is_constant = np.ptp(evidence.values[evidence.counted], axis=0) == 0
    if isinstance(statistic, Moment | Quantile):
        blind = is_constant
    else:
        blind = is_constant.all() | (lower == upper)
    return Bounds(estimate, lower, upper, blind).within(statistic.value_range)


def _interval(
    evidence: Evidence, statistic: Statistic, estimate: Array, level: float, method: str
) -> tuple[Array, Array]:
    """Return the lower and the upper bounds of any statistic but a probability."""
    if method == "bootstrap":
        return _percentiles(evidence, statistic, level)
    if isinstance(statistic, Quantile):
        return _quantile_interval(evidence, statistic.getLevel(), estimate, level, method)

    below, above = _margins(evidence, statistic, level, method)
    lower = estimate - below
    upper = estimate + above
    if isinstance(statistic, Superquantile):
        # With few runs beyond the quantile, their spread says little. The tail could then begin much further out.
        start = formulas.quantile(evidence.values, evidence.weights, statistic.getLevel())
        _, latest_start = _quantile_interval(evidence, statistic.getLevel(), start, level, method)
        return lower, np.maximum(upper, estimate + latest_start - start)
    if isinstance(statistic, Skewness | Kurtosis) and not evidence.control:
        caution = SETTINGS.tail_caution
        fits = {tails.TailFit(SETTINGS.tail_share, caution), tails.TailFit.far(len(evidence.weights), caution)}
        return _widened(lower, upper, _with_fitted_tails(evidence, statistic, level, fits) - estimate)
    return lower, upper


def _widened(lower: Array, upper: Array, shifts: Array) -> tuple[Array, Array]:
    """Return bounds that also allow for the estimate to move by any row of ``shifts``."""
    return lower + np.fmin.reduce(shifts, initial=0), upper + np.fmax.reduce(shifts, initial=0)


def _moved_mass(evidence: Evidence, level: float) -> float:
    """Return the probability that another law has moved beyond the runs, scaled from a level of 95% to this one."""
    return min(evidence.unseen * _unseen_runs(level) / _unseen_runs(0.95), 0.5)


def _with_unseen_outputs(evidence: Evidence, statistic: Statistic, level: float) -> Array:
    """Return the statistic if the moved mass lies far below the mean, and in a second row if it lies far above."""
    values = evidence.values
    mean = formulas.mean(values, evidence.weights)
    reach = SETTINGS.unseen_deviations * formulas.variance(values, evidence.weights) ** 0.5
    lowest = np.minimum(mean - reach, values.min(axis=0))
    highest = np.maximum(mean + reach, values.max(axis=0))

    mass = _moved_mass(evidence, level)
    weights = np.append((1 - mass) * evidence.weights, mass)
    return np.array([statistic.on_arrays(np.vstack([values, far]), weights) for far in (lowest, highest)])


def _with_fitted_tails(evidence: Evidence, statistic: Moment, level: float, fits: set[tails.TailFit]) -> Array:
    """Return the statistic with a fitted lower tail, an upper one, and both: three rows for each fit."""
    weights = evidence.weights[evidence.counted]
    unseen_mass = _unseen_runs(level) * (weights @ weights)
    by_output = []
    for column in evidence.values[evidence.counted].T:
        order = np.argsort(column)
        samples = []
        for fit in fits:
            samples += tails.completions(column[order], weights[order], unseen_mass, fit)
        by_output.append([statistic.on_arrays(values[:, None], mass / mass.sum())[0] for values, mass in samples])
    return np.transpose(by_output)


@singledispatch
def dominated(evidence: Evidence, statistic: Statistic) -> Array:
    """Return for each output whether a few runs hold far more of the squared influence than a light tail gives.

    The influence of a probability or a quantile is bounded. A user's statistic is judged as a mean.
    """
    flags = np.zeros(evidence.values.shape[1], dtype=bool)
    if isinstance(statistic, Event | Quantile):
        return flags
    if isinstance(statistic, Skewness | Kurtosis) and not evidence.control:
        # A few runs always dominate these. What tells is how much lies beyond the runs.
        seen = Kurtosis().on_arrays(evidence.values, evidence.weights)
        far_fit = tails.TailFit.far(len(evidence.weights), caution=0)
        with_both_tails = _with_fitted_tails(evidence, Kurtosis(), 0.95, {far_fit})[-1]
        return np.asarray(seen < (1 - SETTINGS.unseen_kurtosis) * with_both_tails)

    groups = _influences(evidence, statistic if isinstance(statistic, Moment) else Mean())
    squares = [np.sort(np.square(influence * weights[:, None]), axis=0) for influence, weights in groups]
    total = sum(each.sum(axis=0) for each in squares)
    for of_group in squares:
        largest = of_group[-SETTINGS.dominating_runs :].sum(axis=0)
        flags |= largest > _usual_share(statistic, len(of_group)) * total
    return flags


def _usual_share(statistic: Statistic, runs: float) -> float:
    """Return the most of the squared influence that the largest few of so many runs hold, if the tail is light."""
    least, most, most_of_tail = SETTINGS.dominating_shares
    if isinstance(statistic, Superquantile):  # only the runs in its tail count
        runs = (1 - statistic.getLevel()) * runs
        most = most_of_tail
    return float(np.clip(SETTINGS.dominating_factor / np.sqrt(runs), least, most))


def _percentiles(evidence: Evidence, statistic: Statistic, level: float) -> tuple[Array, Array]:
    lower, upper = np.quantile(bootstrap.resampled(evidence, statistic), [(1 - level) / 2, (1 + level) / 2], axis=0)
    return lower, upper


def _student_margin(evidence: Evidence, statistic: Statistic, level: float, method: str) -> Array:
    source = evidence.pairs if method == "pairs" else evidence.replicates
    assert source is not None
    error, freedom = source.error(statistic, evidence.values, evidence.weights)
    return special.stdtrit(freedom, (1 + level) / 2) * error


def _unseen_runs(level: float) -> float:
    """Return how many runs a region holds on average, if it holds none with the probability (1 - level) / 2."""
    return formulas.unseen_runs((1 - level) / 2)


def _margins(evidence: Evidence, statistic: Statistic, level: float, method: str) -> Array:
    """Return how far the interval reaches below and above the estimate, with the shape (2, outputs)."""
    margin = _student_margin(evidence, statistic, level, method)
    beyond = np.zeros((2, len(margin)))
    for influence, weights in _influences(evidence, statistic):
        tail = min(SETTINGS.tail_runs, len(influence) - 1)
        if tail == 0:
            continue
        ordered = np.sort(influence, axis=0)  # of shape (runs, outputs)
        unseen_mass = _unseen_runs(level) * (weights @ weights) / weights.sum()
        if isinstance(statistic, Moment):
            # Across a jump in the outputs, all replicates can agree by chance and still be wrong.
            margin = np.hypot(margin, unseen_mass * np.diff(ordered, axis=0).max(axis=0))
        # The unseen part of a tail lies as far beyond the runs as the last runs lie beyond the others.
        beyond[0] += unseen_mass * (ordered[tail] - ordered[:tail]).mean(axis=0)
        beyond[1] += unseen_mass * (ordered[-tail:] - ordered[-tail - 1]).mean(axis=0)
    if method == "pairs":  # they already allow for a heavy tail, through their degrees of freedom
        return np.hypot(margin, beyond)
    return margin + beyond


def _influences(evidence: Evidence, statistic: Statistic) -> list[tuple[Array, Array]]:
    """Return the effect on the statistic of more weight on each run, and the weights of the runs.

    With a control, a run counts less its prediction, and the pool is a second group.
    For a user's statistic the effects are found by finite differences, at the extreme outputs only.
    """
    values = evidence.values
    weights = evidence.weights
    counted = evidence.counted
    if isinstance(statistic, Moment):
        influence = statistic.influence(values, weights)
        if not evidence.control:
            return [(influence[counted], weights[counted])]
        of_runs, of_predictions, of_pool = evidence.parts(influence)
        return [((of_runs - of_predictions)[counted], weights[counted]), (of_pool, evidence.control.pool_weights)]

    kept = SETTINGS.tail_runs + 1
    extremes = np.delete(np.sort(values[counted], axis=0), np.s_[kept:-kept], axis=0)
    step = 1 / (len(counted) + 1)
    with_one_more = np.append((1 - step) * weights, step)
    shifted = np.array([statistic.on_arrays(np.vstack([values, extreme]), with_one_more) for extreme in extremes])
    return [((shifted - statistic.on_arrays(values, weights)) / step, weights[counted])]


def _probability_bounds(evidence: Evidence, statistic: Probability, level: float, method: str) -> Bounds:
    indicator = statistic.indicator(evidence.values)
    threshold = statistic.getThreshold()
    if not evidence.failed.size:
        return _indicator_bounds(evidence, indicator, threshold, level, method)
    failed = np.isnan(evidence.values)
    never = _indicator_bounds(evidence, np.where(failed, 0.0, indicator), threshold, level, method)
    always = _indicator_bounds(evidence, np.where(failed, 1.0, indicator), threshold, level, method)
    return Bounds(np.full_like(never.lower, np.nan), never.lower, always.upper, never.blind | always.blind)


def _indicator_bounds(
    evidence: Evidence, indicator: Array, threshold: float | Array, level: float, method: str
) -> Bounds:
    events = evidence.with_values(indicator)
    estimate = np.clip(formulas.mean(indicator, evidence.weights), 0, 1)
    blind = np.ptp(indicator[evidence.counted], axis=0) == 0
    unseen_mass = _unseen_runs(level) * np.where(blind, evidence.weights.max(), _weight_near(evidence, threshold))
    if method == "bootstrap":
        lower, upper = _percentiles(events, Mean(), level)
        lower = np.where(blind, lower - unseen_mass, lower)
        upper = np.where(blind, upper + unseen_mass, upper)
    else:
        margin = np.hypot(_student_margin(events, Mean(), level, method), unseen_mass)
        lowest, highest = _binomial_interval(evidence, estimate, level)
        lower = np.maximum(estimate - margin, lowest)
        upper = np.minimum(estimate + margin, highest)
    mass = _moved_mass(evidence, level)
    return Bounds(estimate, (1 - mass) * lower, upper + mass * (1 - upper), blind).within((0.0, 1.0))


def _quantile_interval(evidence: Evidence, p: float, estimate: Array, level: float, method: str) -> tuple[Array, Array]:
    """Return Woodruff's interval, which is that of the probability below the quantile, read back through the CDF."""
    values = evidence.values
    # Both sides of a tie count, since an atom at the quantile can leave either with no variation.
    margins = [
        _student_margin(evidence.with_values(below.astype(float)), Mean(), level, method)
        for below in (values <= estimate, values < estimate)
    ]
    margin = np.hypot(np.maximum(*margins), _unseen_runs(level) * _weight_near(evidence, estimate))
    lowest, highest = _binomial_ranks(evidence, p, level)
    low = np.maximum(p - margin, lowest)
    high = np.minimum(p + margin, highest)

    lower = np.where(low > 0, formulas.quantile(values, evidence.weights, low), -np.inf)
    upper = np.where(high < 1, formulas.quantile(values, evidence.weights, high), np.inf)
    return lower, upper


def _weight_near(evidence: Evidence, threshold: float | Array) -> Array:
    """Return the weight of a run at the threshold, which may differ much from that of the others."""
    weights = evidence.weights[evidence.counted]
    if not evidence.uneven:
        return np.array(weights @ weights)
    distances = np.abs(evidence.values[evidence.counted] - threshold)
    nearest = weights[np.argsort(distances, axis=0)]  # of shape (runs, outputs), the nearest first
    # Light runs say little of where heavier ones could fall. So take runs until they are worth a few equal ones.
    worth = np.square(np.cumsum(nearest, axis=0)) / np.maximum(np.cumsum(np.square(nearest), axis=0), 1e-300)
    too_few = np.logical_and.accumulate(worth < SETTINGS.worth_near_threshold, axis=0)
    last = np.minimum(too_few.sum(axis=0, keepdims=True), len(weights) - 1)
    return np.take_along_axis(np.maximum.accumulate(nearest, axis=0), last, axis=0)[0]


def _binomial_interval(evidence: Evidence, estimate: Array, level: float) -> tuple[Array, Array]:
    """Return Clopper and Pearson's interval for independent runs. Stratified ones never need a wider one."""
    if evidence.uneven:
        return np.zeros_like(estimate), np.ones_like(estimate)
    size = 1 / evidence.weights.max()
    hits = estimate * size
    misses = (1 - estimate) * size
    lowest = np.where(hits > 0, special.betaincinv(hits, misses + 1, (1 - level) / 2), 0)
    highest = np.where(misses > 0, special.betaincinv(hits + 1, misses, (1 + level) / 2), 1)
    return lowest, highest


def _binomial_ranks(evidence: Evidence, p: float, level: float) -> tuple[float, float]:
    """Return the levels of the order statistics that bound a quantile when the runs are independent."""
    if evidence.uneven:
        return 0.0, 1.0
    size = round(1 / evidence.weights.max())
    low, high = stats.binom.ppf([(1 - level) / 2, (1 + level) / 2], size, p)
    return (low - 0.5) / size, (high + 0.5) / size


def order_bounds(outputs: Array, p: float, level: float) -> tuple[Array, Array]:
    """Return Wilks' lower and upper bound on a quantile, each of this level on its own, from independent runs."""
    size = len(outputs)
    infinite = np.full((1, outputs.shape[1]), np.inf)
    ordered = np.vstack([-infinite, np.sort(outputs, axis=0), infinite])
    above, below = stats.binom.ppf(level, size, [1 - p, p]).astype(int)
    return ordered[size - above], ordered[below + 1]


@singledispatch
def cdf_grid(evidence: Evidence) -> Array:
    """Return the extremes of the one output, and runs that are closer together in the tails, where a band is narrow."""
    count = int(np.clip(2 * np.sqrt(len(evidence.outputs)), 8, 64))
    runs = np.sort(evidence.values[evidence.counted, 0])
    positions = np.sin(np.linspace(0, np.pi / 2, count)) ** 2 * (len(runs) - 1)
    return np.unique(runs[np.rint(positions).astype(int)])


def cdf_band(evidence: Evidence, level: float, method: str, bounds_of: Callable[[float, float], Bounds]) -> Array:
    """Return rows of value, lower bound, estimate and upper bound, for the one output of the evidence."""
    grid = cdf_grid(evidence)
    if method == "bootstrap":
        below = evidence.mapped(lambda values: (values <= grid).astype(float))
        estimate = formulas.mean(below.values, below.weights)
        reach = np.quantile(np.abs(bootstrap.resampled(below, Mean()) - estimate).max(axis=1), level)
        reach = max(reach, _unseen_runs(level) * evidence.weights.max())
        lower = estimate - reach
        upper = estimate + reach
    else:
        level_of_each = 1 - (1 - level) / len(grid)  # Bonferroni
        estimate, lower, upper = np.transpose([bounds_of(value, level_of_each).rows[0] for value in grid])
    # A CDF never falls, so each bound also holds for the values on one side of its own.
    lower = np.maximum.accumulate(lower)
    upper = np.minimum.accumulate(upper[::-1])[::-1]
    return np.column_stack([grid, *np.clip([lower, estimate, upper], 0, 1)])
