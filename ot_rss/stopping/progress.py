"""Intervals along the course of a study, and whether they are narrow enough."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.threads import one_thread
from ot_rss._support.validate import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.intervals import compute_bounds
from ot_rss.estimation.limits import OCCURS
from ot_rss.estimation.statistics import BuiltIn, Event, Mean, OfOutputs, Probability, Statistic
from ot_rss.experiments.quick import QuickTransform
from ot_rss.experiments.reweighting import Reweighting
from ot_rss.state.categories import untried
from ot_rss.state.failure_policy import FailurePolicy, Failures
from ot_rss.state.goal import Goal
from ot_rss.state.plan import Plan
from ot_rss.state.runs import Runs
from ot_rss.stopping.estimand import Estimand, margins_of
from ot_rss.stopping.exploration import Exploration

_SCREENED = 24
_Kind = TypeVar("_Kind", bound="Progress")


@dataclass(frozen=True, eq=False)
class View:
    """How the runs are read. With ``given_success``, each output is estimated from the runs that gave it.

    ``change`` leads to other laws of the inputs. ``indices`` gives Sobol' indices for a size, a statistic and a level.
    ``transform`` is of the law that the runs were made for, if that is known. With ``needs_inputs``, the evidence
    must know the inputs of each of its rows.
    """

    given_success: bool = False
    categories: Array = field(default_factory=lambda: np.empty((0, 3)))
    change: Reweighting | None = None
    indices: Callable[[int, SobolIndices, float], Bounds] | None = None
    transform: QuickTransform | None = None
    needs_inputs: bool = False


class Progress:
    """The state of a study after any number of its runs. It depends on those runs and nothing else.

    A rule that looks often tends to stop when an interval is narrow by luck. As a guard, an interval
    may not shrink from one check to the next faster than refinement can make it.
    """

    def __init__(self, plan: Plan, goal: Goal, runs: Runs, view: View) -> None:
        self.plan, self.goal, self.runs, self.view = plan, goal, runs, view
        self._bounds: dict[tuple, Bounds] = {}
        self._moved: dict[int, float] = {}
        self._sizes = goal.check_sizes()
        self._checks = [plan.size_above(next(self._sizes))]

    @property
    def names(self) -> list[str]:
        return self.runs.output_names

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

    def check_before(self, size: int) -> int:
        return next(reversed(self.checks(size)), 0)

    def estimands(self, size: int, statistic: Statistic, columns: Array | None = None) -> list[Estimand]:
        """Return an estimand for each group of outputs that failed in the same runs.

        A user's statistic may need all its outputs at once, so it gets only one.
        """
        if columns is None:
            columns = statistic.output_columns(self.names)
        policy = self.goal.failure_policy
        counts_failures = isinstance(statistic, Event) and not self.view.given_success
        counts_failures = counts_failures and bool(self.failures(size).event.any())
        if margins := margins_of(statistic, columns, self.runs.outputs[:size], counts_failures):
            return [Estimand(OCCURS, margin.columns[:1], policy, margin) for margin in margins]

        whole = Estimand(statistic, columns, policy)
        if not isinstance(statistic, BuiltIn):
            return [whole]
        failed = np.isnan(whole.table(self.runs, size))  # of shape (runs, columns)
        if not failed.any():
            return [whole]
        _, groups = np.unique(failed[failed.any(axis=1)], axis=1, return_inverse=True)
        return [replace(whole, columns=columns[groups.ravel() == group]) for group in range(groups.max() + 1)]

    def failures(self, size: int) -> Failures:
        return Failures.of(self.runs, size, self.goal.failure_policy)

    def failing(self, size: int, policy: FailurePolicy) -> Bounds:
        """Return the probability of the failures that a policy counts as the event, whatever the outputs are."""
        whole = self.viewed(given_success=False)
        return whole._guarded(size, Estimand.of_failing(policy), self.goal.level, self.goal.method)

    def failing_region(self, size: int) -> tuple[float, float] | None:
        """Return the estimate and the upper bound of the probability of the failures that are not random.

        Return None if the study learns no such region, so that only the weights of its failed runs tell.
        """
        return None

    def may_regain_estimates(self, size: int) -> bool:
        """Return whether more runs would bring back the estimates that failed runs have taken away."""
        return False

    def viewed(self: _Kind, given_success: bool) -> _Kind:
        if given_success == self.view.given_success:
            return self
        return type(self)(self.plan, self.goal, self.runs, replace(self.view, given_success=given_success))

    def evidence(self, size: int, estimand: Estimand) -> Evidence:
        return self._own_evidence(size, estimand)

    def _own_evidence(self, size: int, estimand: Estimand) -> Evidence:
        evidence = self.plan.evidence(estimand.table(self.runs, size), estimand.statistic, estimand.columns)
        return self._as_viewed(replace(evidence, scores=lambda: self.plan.scores(size)), size, estimand)

    def _as_viewed(self, evidence: Evidence, size: int, estimand: Estimand) -> Evidence:
        """Reweight the runs if the law has changed, and leave out the failed ones that do not count."""
        if self.view.change and evidence.scores:
            scores = evidence.scores()
            evidence = evidence.reweighted(self.view.change.ratios(scores), self._newly_unseen(size, scores))
        if not evidence.failed.size:
            return evidence
        missing = np.isnan(estimand.table(self.runs, size)).any(axis=1)
        random = missing & estimand.failures(self.runs, size).random
        are_all_random = (random == missing).all()
        if self.view.given_success or are_all_random:
            return evidence.given_success()
        has_every_run = len(evidence.outputs) == size  # a guided study's fallback has only its plain runs
        return evidence.without(np.flatnonzero(random)) if has_every_run else evidence

    def _newly_unseen(self, size: int, scores: Array) -> float:
        """Return the probability that a change of law moves beyond the runs. An interval allows for what was there."""
        change = self.view.change
        assert change
        if size not in self._moved:  # every statistic and threshold asks for it
            moved = (Exploration(change.new_scores(scores)).beyond - Exploration(scores).beyond).max(initial=0)
            self._moved[size] = float(moved + change.uncovered + self.untried(size)[:, 2].sum())
        return self._moved[size]

    def is_guided(self, size: int, statistic: Statistic) -> Array:
        """Return for each output of the statistic whether a surrogate serves it."""
        return np.zeros(len(statistic.output_columns(self.names)), dtype=bool)

    def lacking(self, size: int, statistic: Statistic | None = None) -> Array:
        """Return for each output whether failed runs leave it without an estimate, of this statistic or of any."""
        outputs = self.runs.outputs[:size]
        failures = self.failures(size)
        # No output is needed of a run that is left out, or that counts as the event.
        excused = failures.left_out(self.view.given_success)
        counts_as_event = isinstance(statistic, Event) and not self.view.given_success and failures.event.any()
        if counts_as_event:
            excused = excused | failures.event
        if not excused.any():
            return self.plan.lacking(outputs)
        lacking = self.plan.lacking(np.where(excused[:, None], 0.0, outputs))
        if counts_as_event:
            return lacking
        return lacking | np.isnan(outputs).all(axis=0)

    @one_thread()
    def estimate(self, size: int, statistic: Statistic) -> Array:
        """Return the values of a statistic, without the cost of their intervals."""
        estimands = self.estimands(size, statistic)
        parts = []
        for estimand in estimands:
            evidence = self.evidence(size, estimand)
            parts.append(estimand.statistic.on_arrays(evidence.values, evidence.weights))
        if len(parts) == 1:
            return parts[0]
        columns = np.concatenate([estimand.columns for estimand in estimands])
        return np.concatenate(parts)[np.argsort(columns, kind="stable")]

    @one_thread()
    def bounds(
        self, size: int, statistic: Statistic, level: float, method: str, columns: Array | None = None
    ) -> Bounds:
        if isinstance(statistic, SobolIndices):
            assert self.view.indices
            return self.view.indices(size, statistic, level)
        estimands = self.estimands(size, statistic, columns)
        parts = [self._guarded(size, estimand, level, method) for estimand in estimands]
        return Bounds.joined(parts, [estimand.columns for estimand in estimands])

    def latest(self, size: int, statistic: Statistic) -> Bounds:
        return self.bounds(size, statistic, self.goal.level, self.goal.method)

    def _guarded(self, size: int, estimand: Estimand, level: float, method: str) -> Bounds:
        """Return the bounds with the stopping guard, which is under "When a study stops" in the manual."""
        bounds = self._unguarded(size, estimand, level, method)
        before = self.check_before(size)
        if method == "bootstrap" or not before:  # the paper's procedure has no guard
            return bounds
        least_reach = _shrinkage(before, size) * self._unguarded(before, estimand, level, method).reach
        return bounds.reaching(least_reach).within(estimand.statistic.value_range)

    def _unguarded(self, size: int, estimand: Estimand, level: float, method: str) -> Bounds:
        key = size, estimand.key, level, method
        if key not in self._bounds:
            statistic = estimand.statistic
            evidence = self._own_evidence(size, estimand)
            if evidence.failed.size and not isinstance(statistic, Probability):
                unknown = np.full(evidence.outputs.shape[1], np.nan)
                self._bounds[key] = Bounds(unknown, unknown, unknown, np.isnan(unknown)).within(statistic.value_range)
            else:
                self._bounds[key] = compute_bounds(evidence, statistic, level, method)
        return self._bounds[key]

    def target(self, size: int, statistic: Statistic) -> Array:
        return self._target(self.latest(size, statistic).estimate, statistic)

    def _target(self, estimate: Array, statistic: Statistic) -> Array:
        if not isinstance(statistic, OfOutputs):
            return self.goal.target(estimate)
        self.goal.check_widths(len(self.names))
        return self.goal.target(estimate, self.column_of_each(statistic, len(estimate)))

    def column_of_each(self, statistic: Statistic, count: int) -> Array:
        """Return the output to which each of the ``count`` values of a statistic belongs."""
        columns = statistic.output_columns(self.names)
        if statistic.joins_outputs:
            columns = columns[:1]
        return np.repeat(columns, count // len(columns))

    def unmet(self, size: int, statistic: Statistic) -> Array:
        """Return whether each value of a statistic must meet its width, and does not."""
        bounds = self.latest(size, statistic)
        return _too_wide(bounds, self.target(size, statistic)) & self.required(size, statistic, len(bounds.estimate))

    def required(self, size: int, statistic: Statistic, count: int) -> Array:
        """Return whether each of the ``count`` values of a statistic must meet its width."""
        is_by_output = isinstance(statistic, OfOutputs) or count == len(statistic.output_columns(self.names))
        if statistic.joins_outputs or not is_by_output:
            return np.ones(count, dtype=bool)
        wanted = np.isin(np.arange(len(self.names)), self.goal.wanted_columns(statistic, self.names))
        # More runs would not mend an output that no run has given, nor narrow one that is constant.
        given = wanted & ~np.isnan(self.runs.outputs[:size]).all(axis=0)
        if given.any():
            wanted = given
        varying = wanted & ~self.constant(size)
        if varying.any() and not isinstance(statistic, Event):
            wanted = varying
        return wanted[self.column_of_each(statistic, count)]

    def constant(self, size: int) -> Array:
        """For each output, whether it was the same in every run that gave it."""
        return np.fmin.reduce(self.runs.outputs[:size]) == np.fmax.reduce(self.runs.outputs[:size])

    def excess(self, size: int) -> float:
        """Return how many times too wide the worst interval is, or infinity if that says nothing of the runs needed."""
        if not self.goal.has_target:
            return np.inf
        worst = 0.0
        for statistic in self.goal.statistics:
            bounds = self.latest(size, statistic)
            target = self.target(size, statistic)
            required = self.required(size, statistic, len(target))
            is_relative = target > np.max(self.goal.absolute_width or 0)
            may_be_zero = (bounds.lower <= 0) & (bounds.upper >= 0)
            says_nothing = bounds.blind | (is_relative & may_be_zero) | ~(target > 0)
            if (required & says_nothing).any():
                return np.inf
            worst = max(worst, (bounds.width[required] / target[required]).max(initial=0))
        return worst

    def converged(self, size: int) -> bool:
        return size >= max(self._checks[0], self.goal.minimum) and self._meets_goal(size)

    def _meets_goal(self, size: int) -> bool:
        statistics = self.goal.statistics
        if not self.goal.has_target or self.goal.partial or self.is_far_off(size, 1):
            return False
        return not any(self.unmet(size, each).any() for each in statistics) and not len(self.awaited(size))

    def is_far_off(self, size: int, factor: float) -> bool:
        """Return whether a few of many outputs already show, at little cost, that a width is so many times too wide."""
        for statistic in self.goal.statistics:
            if not isinstance(statistic, BuiltIn) or statistic.joins_outputs:
                continue
            columns = statistic.output_columns(self.names)
            if len(columns) <= 2 * _SCREENED or np.isnan(self.runs.outputs[:size]).any():
                continue
            columns = columns[self.required(size, statistic, len(columns))]
            step = math.ceil(len(columns) / _SCREENED)
            screened = columns[::step]
            bounds = self.bounds(size, statistic, self.goal.level, self.goal.method, screened)
            if _too_wide(bounds, factor * self.goal.target(bounds.estimate, screened)).any():
                return True
        return False

    def untried(self, size: int) -> Array:
        """Return the values of discrete inputs that no run has given an output for, the likeliest first."""
        failures = self.failures(size)
        ran = ~failures.lost & (~failures.unknown | self.view.given_success)
        return untried(self.view.categories, self.runs.inputs[:size][ran])

    def awaited(self, size: int) -> Array:
        """Return the untried values that are likely enough to move a statistic out of its width."""
        rows = self.untried(size) if len(self.view.categories) else self.view.categories
        if not len(rows):
            return rows
        affordable = min(self.affordable_mass(size, statistic) for statistic in self.goal.statistics)
        return rows[rows[:, 2] > SETTINGS.awaited_category * affordable]

    def affordable_mass(self, size: int, statistic: Statistic) -> float:
        """Return the probability of an unseen region that would take up the half-width that was asked for."""
        if isinstance(statistic, Event):
            return float(np.nanmin(self.target(size, statistic), initial=2)) / 2
        guiding = statistic.guiding or Mean()
        masses = [1.0]
        for estimand in self.estimands(size, guiding, self.goal.wanted_columns(statistic, self.names)):
            evidence = self.evidence(size, estimand)
            if evidence.failed.size:
                continue
            influence = guiding.influence_function(evidence.values, evidence.weights)
            half_width = self.goal.target(guiding.width_scale(influence.estimate), estimand.columns) / 2
            affordable = influence.affordable_mass(half_width)
            masses += affordable[affordable > 0].tolist()
        return min(masses)

    def may_stop(self, size: int) -> bool:
        """Return False if the check before already rules out a stop at this one, so that later runs can start."""
        goal = self.goal
        if not goal.has_target or size < goal.minimum:
            return False
        if goal.method == "bootstrap":
            return True
        before = self.check_before(size)
        if not before:
            return False
        for statistic in goal.statistics:
            if isinstance(statistic, SobolIndices):
                continue
            estimands = self.estimands(before, statistic)
            parts = [self._unguarded(before, estimand, goal.level, goal.method) for estimand in estimands]
            earlier = Bounds.joined(parts, [estimand.columns for estimand in estimands])
            least_width = _shrinkage(before, size) * earlier.reach.sum(axis=0)
            too_wide = least_width > self._target(earlier.estimate, statistic)
            if too_wide[self.required(before, statistic, len(too_wide))].any():
                return False
        return True


def _shrinkage(before: int, size: int) -> float:
    """Return the least factor by which an interval can honestly shrink between two sizes."""
    return float(np.sqrt(_best_variance(size) / _best_variance(before)))


def _too_wide(bounds: Bounds, target: Array) -> Array:
    return bounds.blind | ~((bounds.width <= target) & (target > 0))


def _best_variance(size: int) -> float:
    """Return, up to a factor, the variance of a refined design if it fell as size ** -2.5 from level to level.

    Between two levels, some strata are still whole and the others are halved, and each adds its own variance.
    """
    level = 2 ** (size.bit_length() - 1)
    whole = 2 * level - size
    halves = 2 * (size - level)
    return whole * level**-3.5 + halves * (2 * level) ** -3.5
