"""A threshold that outputs equal or step over, as those of a flag, a count, or a rounded or clipped quantity do.

A surrogate predicts such outputs a little too high or too low, and so puts about half of them on the wrong side. The
rules are under "Ties" in the manual's "How guidance works".
"""

from typing import NamedTuple

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.statistics import Probability

# A grid is sought among so many outputs, those nearest to the threshold.
_GRID_VALUES = 16
# Fewer values than this could lie on every second point of their grid by chance.
_LEAST_GRID_POINTS = 8
_MOST_STEPS_IN_A_GAP = 128
# With more significant digits than this, a step is too small to matter.
_MOST_DIGITS = 6
# An output is on the grid within this share of a step. The user's threshold is exact, so it must be nearer.
_OFF_GRID = 1e-3
_THRESHOLD_OFF_GRID = 1e-10
# Values that differ by so many units of the last place differ only by their arithmetic, as 0.1 * 7 and 0.7 do.
_ROUND_OFF = 4
# A gap of less than this share of the span of the values is round-off too, and no step of a grid.
_LEAST_GAP = 1e-6


class Cleared(NamedTuple):
    """A ``condition`` that is clear of ties. Outputs could lie in the ``doubtful_gap`` around its threshold."""

    condition: Probability
    doubtful_gap: float = 0.0


class _Grid(NamedTuple):
    """One point of a grid, and its step, which is 0 if there is no grid. A step that may be chance is also doubtful."""

    point: float
    step: float
    doubtful_step: float = 0.0


def clear_of_ties(condition: Probability, outputs: Array) -> Cleared:
    """Return a comparison that sorts these outputs, of shape (runs,), in the same way, and that none of them ties."""
    outputs = outputs[np.isfinite(outputs)]
    cleared = _cleared(condition, outputs)
    if cleared.condition is condition:  # the usual case, which is spared two more passes over the runs
        return cleared
    sorts_alike = np.array_equal(cleared.condition.indicator(outputs), condition.indicator(outputs))
    return cleared if sorts_alike else Cleared(condition)


def _cleared(condition: Probability, outputs: Array) -> Cleared:
    threshold = condition.getThreshold()
    values = np.unique(outputs)
    if len(values) < 2 or not np.isfinite(threshold):
        return Cleared(condition)

    neighbours = _nearest_values(values, threshold, _GRID_VALUES)
    nearest = neighbours[0]
    on_grid, step, doubtful_step = _grid_at_threshold(condition, values, neighbours)
    is_tied = abs(nearest - threshold) <= max(_OFF_GRID * step, _ROUND_OFF * np.spacing(abs(threshold)))
    if not is_tied:
        return Cleared(_between_steps(condition, on_grid, step) if step else condition, doubtful_step)

    direction = _away_from(condition, nearest)
    distances = direction * (values - nearest)
    to_next = distances[distances > 0].min(initial=np.inf)

    # No output of a flag or a count lies within one step. A clipped one may lie anywhere before the next run.
    least_step = step or np.diff(values).min()
    widest_gap = SETTINGS.widest_gap * np.std(outputs)
    gap = max(least_step, min(to_next, widest_gap))
    other_runs = np.count_nonzero(outputs != nearest)
    other_values = len(values) - 1
    goes_in_steps = step > 0 or other_runs > other_values
    has_large_steps = goes_in_steps and least_step >= widest_gap
    cleared = Probability(condition.getOperator(), nearest + direction * SETTINGS.tie_clearance * gap)
    return Cleared(cleared, doubtful_step if has_large_steps else float(gap))


def _grid_at_threshold(condition: Probability, values: Array, neighbours: Array) -> _Grid:
    """Return the grid of these sorted values. It is that of significant digits if this is coarser than an even one."""
    even_step = grid_step(neighbours)
    decade = _decade_of(condition)
    sizes = np.abs(values)
    is_in_decade = (sizes > decade * (1 + _THRESHOLD_OFF_GRID)) & (sizes < 10 * decade)
    in_decade = values[is_in_decade][:_GRID_VALUES]
    if len(in_decade):
        digits_step = step_of_digits(np.union1d(neighbours, in_decade), decade, even_step)
        if digits_step > even_step:
            is_doubtful = len(in_decade) == 1  # one output in ten ends in a zero by chance
            return _Grid(0.0, digits_step, digits_step if is_doubtful else 0.0)
    return _Grid(neighbours[0], even_step)


def _nearest_values(values: Array, threshold: float, count: int) -> Array:
    """Return so many of these sorted values, the one that is nearest to the threshold first."""
    place = int(np.searchsorted(values, threshold))
    around = values[max(place - count, 0) : place + count]
    return around[np.argsort(np.abs(around - threshold), kind="stable")][:count]


def grid_step(values: Array) -> float:
    """Return the step of the coarsest even grid that holds all these distinct values, or 0 if none is found."""
    if len(values) < _LEAST_GRID_POINTS:
        return 0.0
    shares = (np.sort(values) - values.min()) / np.ptp(values)
    gaps = np.diff(shares)
    least_gap = gaps[gaps > _LEAST_GAP].min()

    # Each trial cuts the least gap into so many steps, and the whole span into a whole number of them.
    steps_in_span = np.round(np.arange(1, _MOST_STEPS_IN_A_GAP + 1) / least_gap)
    positions = np.outer(steps_in_span, shares)
    points = np.round(positions)
    fits = (np.abs(positions - points) < _OFF_GRID).all(axis=1)
    # Beside one far value, such as a solver's code for an overflow, all others would pass for one point.
    fits &= 1 + np.count_nonzero(np.diff(points), axis=1) >= _LEAST_GRID_POINTS
    return float(np.ptp(values) / steps_in_span[fits][0]) if fits.any() else 0.0


def step_of_digits(values: Array, decade: float, even_step: float) -> float:
    """Return the step from ``decade`` on, if these values were printed with a few significant digits, and else 0.

    That step grows tenfold at each power of ten: 99.8 and 99.9 are followed by 100 and 101. An even grid holds all of
    these too, but its ``even_step`` is then that of the smallest values.
    """
    sizes = np.abs(values[values != 0])
    is_decimal = even_step == 0 or _are_whole(np.log10(even_step))
    if len(sizes) < _LEAST_GRID_POINTS or not is_decimal:
        return 0.0

    decades = 10 ** np.floor(np.log10(sizes))
    for decimals in range(_MOST_DIGITS):
        steps = decades / 10**decimals
        # Beside a large offset, all values would pass for one round number.
        points = np.unique(np.round(sizes / steps) * steps)
        if _are_whole(sizes / steps) and len(points) >= _LEAST_GRID_POINTS:
            return float(decade / 10**decimals)
    return 0.0


def _decade_of(condition: Probability) -> float:
    """Return the power of ten at which the decade of the threshold begins, on the side to which that can move."""
    threshold = condition.getThreshold()
    if threshold == 0:
        return 0.0
    beside = threshold + _away_from(condition, threshold) * _THRESHOLD_OFF_GRID * abs(threshold)
    return float(10 ** np.floor(np.log10(abs(beside))))


def _are_whole(numbers: Array | float) -> bool:
    return bool(np.all(np.abs(numbers - np.round(numbers)) < _OFF_GRID))


def _away_from(condition: Probability, value: float) -> int:
    """Return the direction, 1 or -1, in which a threshold can leave this value and keep it on the same side."""
    of_value, of_larger = condition.indicator(np.array([value, np.inf]))
    return -1 if of_value == of_larger else 1


def _between_steps(condition: Probability, on_grid: float, step: float) -> Probability:
    """Return the comparison with its threshold midway between the two points of the grid that it separates."""
    threshold = condition.getThreshold()
    position = (threshold - on_grid) / step + _away_from(condition, threshold) * _THRESHOLD_OFF_GRID
    return Probability(condition.getOperator(), on_grid + step * (np.floor(position) + 0.5))
