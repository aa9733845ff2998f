"""The exceedance curve of one output: where it is computed, and how it is made to fall."""

from typing import NamedTuple

import numpy as np
import openturns as ot
from scipy import optimize

from ot_rss._support.validate import Array
from ot_rss.estimation import formulas
from ot_rss.estimation.statistics import Event, Probability, Quantile
from ot_rss.result.study_analysis import StudyAnalysis

_POINTS = 28
# A tail is drawn to probabilities so many times below that of each requested threshold.
_BEYOND_THRESHOLD = 30
# It shows at least the values that have this probability beyond them.
_NEAR_TAIL = 0.01
_NEARLY_CERTAIN = 0.9


class TailCurve(NamedTuple):
    """A tail from its median outward, or from a requested threshold that lies before the median.

    Attributes
    ----------
    values : array of shape (points,)
    rows : array of shape (points, 3)
        The estimate, the lower bound and the upper bound of the probability beyond each value.
    supported : boolean array of shape (points,)
        Whether the runs support the estimate. Those that they do come first.
    marks : list of float
        The requested thresholds in this tail.
    """

    values: Array
    rows: Array
    supported: Array
    marks: list[float]


def tail_curve(analysis: StudyAnalysis, column: int, upper: bool) -> TailCurve:
    """Return the upper or the lower tail. At each requested threshold, it has the study's own answer."""
    # Times this sign, either tail is an upper one.
    sign = 1 if upper else -1
    operator = ot.Greater() if upper else ot.Less()

    def row_at(value: float) -> Array:
        return analysis.latest(Probability(operator, sign * value, column)).rows[0]

    farthest_run = np.nanmax(sign * analysis.outputs[:, column])
    median, near = _tail_values(analysis, column, sign, [0.5, _NEAR_TAIL])
    marks = sorted(sign * mark for mark in thresholds(analysis, column, upper))

    rarest, extra_values = analysis.drawn_tail(farthest_run)
    for mark in marks:
        rarest = min(rarest, (np.nan_to_num(row_at(mark)[0]) or 1.0) / _BEYOND_THRESHOLD)
    probabilities = np.geomspace(0.5, max(rarest, 1e-12), _POINTS)
    grid = np.append(_tail_values(analysis, column, sign, probabilities.tolist()), extra_values)
    # A tail that shoots up would leave no room for the threshold. So that keeps at least half of the axis.
    if marks and grid.max() > (end := 2 * max(marks[-1], near) - median):
        grid = np.append(grid[grid < end], np.linspace(median, end, _POINTS // 2))
    if marks and marks[0] < median:  # the event is more likely than not
        grid = np.append(grid, np.linspace(marks[0], median, _POINTS // 4))
    if analysis.lacking[column]:  # the values above then come from the runs alone, which lie far apart in a tail
        grid = np.append(grid, np.linspace(median, max([grid.max(), *marks]), _POINTS // 2))
    grid = np.unique([*grid, *marks])

    rows = falling(np.array([row_at(value) for value in grid]), np.searchsorted(grid, marks))
    supported = (rows[:, 1] > 0) & (grid <= max([farthest_run, *marks]))
    return TailCurve(sign * grid, rows, supported, [sign * mark for mark in marks])


def falling(rows: Array, anchors: Array) -> Array:
    """Return an estimate and bounds that never rise, and that keep their values in the rows of the anchors.

    A probability nearer the median is at least that of an anchor, and a farther one is at most that. Beyond what this
    implies, the bounds are only ever widened.
    """
    rows = rows.copy()
    for anchor in anchors:
        rows[:anchor] = np.maximum(rows[:anchor], rows[anchor])
        rows[anchor:] = np.minimum(rows[anchor:], rows[anchor])
    estimate, lower, upper = rows.T
    lower = np.minimum.accumulate(lower)
    upper = np.maximum.accumulate(upper[::-1])[::-1]
    is_known = ~np.isnan(estimate)
    if is_known.any():
        estimate[is_known] = optimize.isotonic_regression(estimate[is_known], increasing=False).x
    return np.column_stack([estimate.clip(lower, upper), lower, upper])


def thresholds(analysis: StudyAnalysis, column: int, upper: bool) -> list[float]:
    """Return the finite thresholds that the requested events set in the upper or the lower tail of an output.

    A threshold belongs to the tail in which its event lies. That of an event which is nearly certain, such as that a
    part holds, belongs to the other.
    """
    found = []
    for event in (each for each in analysis.goal.statistics if isinstance(each, Event)):
        columns = event.output_columns(analysis.output_names)
        for place, condition in event.conditions():
            applies = column == columns[place] if event.joins_outputs else column in columns
            if applies and np.isfinite(condition.getThreshold()) and _is_upper(analysis, column, condition) == upper:
                found.append(condition.getThreshold())
    return found


def _is_upper(analysis: StudyAnalysis, column: int, condition: Probability) -> bool:
    is_above = condition.getOperator()(1.0, 0.0)
    sign = 1 if is_above else -1
    (nearly_always_passed,) = _tail_values(analysis, column, sign, [_NEARLY_CERTAIN])
    return is_above == (sign * condition.getThreshold() >= nearly_always_passed)


def _tail_values(analysis: StudyAnalysis, column: int, sign: int, probabilities: list[float]) -> Array:
    """Return roughly where the output, times the sign, has these probabilities above it."""
    values, weights = analysis.evidence(Quantile(0.5, column)).population
    known = ~np.isnan(values[:, 0])
    levels = [1 - probability for probability in probabilities]
    return np.ravel(formulas.quantiles(sign * values[known], weights[known] / weights[known].sum(), levels))
