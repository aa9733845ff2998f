"""Intervals along the course of a study, and whether they are narrow enough."""

from bisect import bisect_left

import numpy as np

from ot_rss._checks import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.intervals import compute_bounds
from ot_rss.estimation.statistics import BuiltIn, OfOutputs, Probability, Statistic
from ot_rss.planning.goal import Goal
from ot_rss.planning.plan import Plan
from ot_rss.planning.sensitivity import Sensitivity

_SCREENED = 24


class Progress:
    """The state of a study after any number of its runs. It depends on those runs and nothing else.

    A rule that looks often tends to stop when an interval is narrow by luck. As a guard, an interval
    may not shrink from one check to the next faster than refinement can make it.

    With ``given_success``, each output is estimated from the runs that gave it.
    """

    def __init__(self, plan: Plan, goal: Goal, outputs: Array, names: list[str], given_success: bool) -> None:
        self.plan, self.goal, self.outputs, self.names = plan, goal, outputs, names
        self._given_success = given_success
        self.sensitivity: Sensitivity | None = None
        self._bounds: dict[tuple[int, Statistic, float, str], Bounds] = {}
        self._sizes = goal.check_sizes()
        self._checks = [plan.size_above(next(self._sizes))]

    def checks(self, stop: int) -> list[int]:
        """The sizes below ``stop`` at which the study is checked."""
        self.next_check(stop)
        return self._checks[: bisect_left(self._checks, stop)]

    def next_check(self, start: int) -> int:
        while self._checks[-1] < start:
            size = self.plan.size_above(next(self._sizes))
            if size > self._checks[-1]:
                self._checks.append(size)
        return self._checks[bisect_left(self._checks, start)]

    def evidence(self, size: int, statistic: Statistic, columns: Array | None = None) -> Evidence:
        """Of these outputs: by default, those of the statistic."""
        return self._evidence(size, statistic, columns)

    def _evidence(self, size: int, statistic: Statistic, columns: Array | None) -> Evidence:
        columns = statistic.output_columns(self.names) if columns is None else columns
        evidence = self.plan.evidence(self.outputs[:size], statistic)
        evidence = evidence.select(columns) if len(columns) < len(self.names) else evidence
        return evidence.given_success() if self._given_success else evidence

    def is_guided(self, size: int, statistic: Statistic) -> Array:
        """For each output of the statistic, whether a surrogate serves it."""
        return np.zeros(len(statistic.output_columns(self.names)), dtype=bool)

    def bounds(self, size: int, statistic: Statistic, level: float, method: str) -> Bounds:
        own = self._unguarded(size, statistic, level, method)
        reach = self._least_reach(size, statistic, level, method)
        return own if reach is None else own.reaching(reach).within(statistic.value_range)

    def latest(self, size: int, statistic: Statistic) -> Bounds:
        return self.bounds(size, statistic, self.goal.level, self.goal.method)

    def target(self, size: int, statistic: Statistic) -> Array:
        return self._target(self.latest(size, statistic).estimate, statistic)

    def _target(self, estimate: Array, statistic: Statistic) -> Array:
        if not isinstance(statistic, OfOutputs):
            return self.goal.target(estimate)
        self.goal.check_widths(len(self.names))
        return self.goal.target(estimate, self.column_of_each(statistic, len(estimate)))

    def column_of_each(self, statistic: Statistic, count: int) -> Array:
        """The output of each of the values of a statistic."""
        columns = statistic.output_columns(self.names)
        return np.repeat(columns, count // len(columns))

    def unmet(self, size: int, statistic: Statistic) -> Array:
        bounds = self.latest(size, statistic)
        return _too_wide(bounds, self.target(size, statistic)) & self.required(size, statistic, len(bounds.estimate))

    def required(self, size: int, statistic: Statistic, count: int) -> Array:
        """Which values of the statistic must meet the width."""
        if not isinstance(statistic, OfOutputs) and count != len(self.names):
            return np.ones(count, dtype=bool)
        wanted = np.isin(np.arange(len(self.names)), self.goal.wanted_columns(statistic, self.names))
        # More runs would not mend an output that no run has given.
        hopeless = np.asarray(np.isnan(self.outputs[:size]).all(axis=0))
        wanted &= ~hopeless | hopeless.all()
        if not isinstance(statistic, Probability) and (varying := wanted & ~self.constant(size)).any():
            wanted = varying
        return wanted[self.column_of_each(statistic, count)]

    def constant(self, size: int) -> Array:
        """For each output, whether it was the same in every run that gave it."""
        return np.fmin.reduce(self.outputs[:size]) == np.fmax.reduce(self.outputs[:size])

    def converged(self, size: int) -> bool:
        return size >= self._checks[0] and self._meets_goal(size)

    def _meets_goal(self, size: int) -> bool:
        statistics = self.goal.statistics
        if not self.goal.has_target or self.goal.partial or any(self._plainly_unmet(size, each) for each in statistics):
            return False
        return not any(self.unmet(size, each).any() for each in statistics)

    def _plainly_unmet(self, size: int, statistic: Statistic) -> bool:
        """Among many outputs, a few often show that the others need not be looked at."""
        columns = statistic.output_columns(self.names)
        if len(columns) <= 2 * _SCREENED or not isinstance(statistic, BuiltIn) or np.isnan(self.outputs[:size]).any():
            return False
        columns = columns[self.required(size, statistic, len(columns))]
        few = columns[:: -(-len(columns) // _SCREENED)]
        own = self._screened(size, statistic, few)
        return bool(_too_wide(own, self.goal.target(own.estimate, few)).any())

    def _screened(self, size: int, statistic: Statistic, columns: Array) -> Bounds:
        return compute_bounds(self.evidence(size, statistic, columns), statistic, self.goal.level, self.goal.method)

    def may_stop(self, size: int) -> bool:
        """False if the check before already rules out a stop at this one, so that later runs can start."""
        goal = self.goal
        if not goal.has_target or goal.method == "bootstrap":
            return goal.has_target
        before = self.check_before(size)
        for statistic in goal.statistics if before else ():
            if isinstance(statistic, SobolIndices):
                continue
            reach = self._least_reach(size, statistic, goal.level, goal.method)
            estimate = self._unguarded(before, statistic, goal.level, goal.method).estimate
            required = self.required(before, statistic, len(estimate))
            if reach is None or (reach.sum(axis=0) > self._target(estimate, statistic))[required].any():
                return False
        return before > 0

    def check_before(self, size: int) -> int:
        self.next_check(size)
        position = bisect_left(self._checks, size)
        return self._checks[position - 1] if position else 0

    def _unguarded(self, size: int, statistic: Statistic, level: float, method: str) -> Bounds:
        key = size, statistic, level, method
        if key not in self._bounds and isinstance(statistic, SobolIndices):
            assert self.sensitivity
            self._bounds[key] = self.sensitivity.bounds(size, statistic, level)
        if key not in self._bounds:
            groups = self._groups(size, statistic)
            parts = [
                self._of_group(self._evidence(size, statistic, group), statistic, level, method) for group in groups
            ]
            self._bounds[key] = Bounds.joined(parts, groups)
        return self._bounds[key]

    def _groups(self, size: int, statistic: Statistic) -> list[Array]:
        """The outputs that failed in the same runs. A user's statistic may need them all at once."""
        columns = statistic.output_columns(self.names)
        failed = np.isnan(self.outputs[:size, columns])
        if not failed.any() or not isinstance(statistic, BuiltIn):
            return [columns]
        patterns = np.unique(failed[failed.any(axis=1)], axis=1, return_inverse=True)[1].ravel()
        return [columns[patterns == pattern] for pattern in range(patterns.max() + 1)]

    @staticmethod
    def _of_group(evidence: Evidence, statistic: Statistic, level: float, method: str) -> Bounds:
        if evidence.failed.size and not isinstance(statistic, Probability):
            unknown = np.full(evidence.outputs.shape[1], np.nan)
            return Bounds(unknown, unknown, unknown, np.isnan(unknown)).within(statistic.value_range)
        return compute_bounds(evidence, statistic, level, method)

    def _least_reach(self, size: int, statistic: Statistic, level: float, method: str) -> Array | None:
        """How far the interval must still reach below and above the estimate, given the check before."""
        before = self.check_before(size)
        # The paper's procedure has no guard, and indices are held up by their allowance for the surrogate.
        if method == "bootstrap" or not before or isinstance(statistic, SobolIndices):
            return None
        earlier = self._unguarded(before, statistic, level, method)
        shrinkage = np.sqrt(_best_variance(size) / _best_variance(before))
        return shrinkage * earlier.reach


def _too_wide(bounds: Bounds, target: Array) -> Array:
    return bounds.blind | ~((bounds.width <= target) & (target > 0))


def _best_variance(size: int) -> float:
    """Up to a factor, the variance of a refined design if it fell as size ** -2.5 from level to level."""
    level = 1 << (size.bit_length() - 1)
    return (2 * level - size) * level**-3.5 + 2 * (size - level) * (2 * level) ** -3.5
