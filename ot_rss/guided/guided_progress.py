"""The progress of a guided study: whether its stages or its plain runs give an interval, and when it may stop."""

from bisect import bisect_left, bisect_right
from dataclasses import replace
from functools import lru_cache

import numpy as np

import ot_rss.guided.guided_intervals  # noqa: F401  (it registers the intervals of guided evidence)
from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.standard_errors import Replicates
from ot_rss.estimation.statistics import BuiltIn, Event, Probability, Statistic
from ot_rss.estimation.ties import clear_of_ties
from ot_rss.guided.guided_plan import GuidedPlan
from ot_rss.guided.window import Window
from ot_rss.state.failure_policy import unknown_as_event
from ot_rss.state.goal import Goal
from ot_rss.state.plan import REPLICATES, Plan
from ot_rss.state.runs import Runs
from ot_rss.stopping.estimand import Estimand
from ot_rss.stopping.progress import Progress, View

# Beside the heaviest, a wide run of a pilot with many inputs weighs nothing, and would give a probability of 1e-36.
_NO_WEIGHT = 1e-9


class GuidedProgress(Progress):
    """The progress of a guided study, which is checked at the end of each stage."""

    plan: GuidedPlan

    def __init__(self, plan: Plan, goal: Goal, runs: Runs, view: View) -> None:
        super().__init__(plan, goal, runs, view)
        self.window = Window(self.plan, runs, view)
        self._progress_of_plain_runs = lru_cache(maxsize=4)(self._new_plain_progress)

    def checks(self, stop: int) -> list[int]:
        return [end for end in self.plan.ends if 0 < end < stop]

    def next_check(self, start: int) -> int:
        start = max(start, 1)
        ends = self.plan.ends
        if start > ends[-1]:
            return start
        return ends[bisect_left(ends, start)]

    def may_stop(self, size: int) -> bool:
        return True

    def converged(self, size: int) -> bool:
        if size < max(self.goal.first_check, self.goal.minimum, SETTINGS.fewest_runs):
            return False
        if not self._has_enough_stages(size) or self._awaits_probes(size) or not self._meets_goal(size):
            return False
        # Looking after every run would stop on luck, so within a stage its start must pass too.
        last_end = self.plan.ends[bisect_right(self.plan.ends, size) - 1]
        return size in (last_end, self.goal.budget) or self.converged(last_end)

    def _has_enough_stages(self, size: int) -> bool:
        spans = self.plan.begun(size)
        if not spans[-1].stage.placement:
            return True
        finished = [span for span in spans if span.stage.probes < span.runs == span.stage.size]
        of_longer_pilot = [span for span in finished if span.start and span.stage.placement and not span.stage.proposal]
        return len(finished) - len(of_longer_pilot) > SETTINGS.fewest_stages

    def _awaits_probes(self, size: int) -> bool:
        """Return whether an odd run is yet to get its twin, a category its first run, or a lone failure its probes."""
        stage = self.plan.latest(size)
        if stage is None:
            return False
        if stage.is_early and not len(self.runs.under_way):
            return True  # it has yet to look at the runs that were under way
        place = self.plan.stages.index(stage)
        twin_of = stage.missed_probes
        if stage.placement and size < self.plan.ends[place] + stage.probes:
            twin_of = np.append(twin_of, stage.placement.twin_of)
        if not len(twin_of):
            return False
        if len(stage.glitches) or (twin_of < 0).any():
            return True
        earlier = self.plan.stages[:place]
        if any(np.isin(twin_of, each.twinned).any() for each in earlier):
            return True  # a second twin settles whether a run is the first glitch
        # A rough model has an odd run in every stage. So once a twin has found nothing, the next is not waited for.
        return not (earlier and len(earlier[-1].twinned))

    def is_guided(self, size: int, statistic: Statistic) -> Array:
        columns = statistic.output_columns(self.names)
        if isinstance(statistic, SobolIndices):
            return np.ones(len(columns), dtype=bool)
        stage = self.plan.begun(size)[-1].stage
        if stage.proposal is not None and isinstance(statistic, Event) and self.failures(size).event.any():
            return np.ones(len(columns), dtype=bool)  # it seeks the border of the failing region
        guided = np.zeros(len(self.names), dtype=bool)
        if statistic.guiding:
            for predictions in stage.of_outputs:
                guided[predictions.columns] = predictions.basis.vectors.any(axis=0)
        return guided[columns]

    def may_regain_estimates(self, size: int) -> bool:
        # The weights of a few failed runs can pass the limit by chance, although their region is below it.
        failed = self.failures(size).systematic
        if size >= SETTINGS.settled_runs or failed[self.plan.plain_rows(size)].any():
            return False
        if self.plan.weights(size) @ failed <= SETTINGS.negligible_failure:
            return False
        region = self.failing(size, unknown_as_event(self.goal.failure_policy)).estimate[0]
        return bool(region < SETTINGS.negligible_failure)

    def failing_region(self, size: int) -> tuple[float, float] | None:
        if not self.runs.has_outputs:
            return None
        if not self.failures(size).systematic.any():
            return 0.0, 0.0
        policy = unknown_as_event(self.goal.failure_policy)
        bounds = self.failing(size, policy)
        failures = self.viewed(given_success=False).window.failure_model(size, Estimand.of_failing(policy))
        return max(bounds.estimate[0], failures.counted_region().scattered_rate), float(bounds.upper[0])

    def estimate(self, size: int, statistic: Statistic) -> Array:
        if isinstance(statistic, Event):  # its interval knows what to do where the sums give an impossible value
            return self.latest(size, statistic).estimate
        return super().estimate(size, statistic)

    def estimands(self, size: int, statistic: Statistic, columns: Array | None = None) -> list[Estimand]:
        """Return an estimand for each output with its own fit, and one for the outputs that share a fit.

        A few of those that share it lead the others, so that the result does not depend on which were asked for.
        """
        estimands = super().estimands(size, statistic, columns)
        if not isinstance(statistic, BuiltIn) or estimands[0].margin:
            return estimands
        has_own_fit = self._has_own_fit(size)
        sharing = np.flatnonzero(~has_own_fit)
        step = max(-(-len(sharing) // SETTINGS.own_fits), 1)
        leaders = sharing[::step]

        split = []
        for estimand in estimands:
            is_alone = has_own_fit[estimand.columns]
            if isinstance(statistic, Probability):  # an output that ties with the threshold gets one of its own
                is_alone |= (self.runs.outputs[:size, estimand.columns] == statistic.getThreshold()).any(axis=0)
            split += [self._of_one_output(size, estimand, column) for column in estimand.columns[is_alone]]
            if not is_alone.all():
                split.append(replace(estimand, columns=estimand.columns[~is_alone], leaders=leaders))
        return split

    def _of_one_output(self, size: int, estimand: Estimand, column: int) -> Estimand:
        estimand = replace(estimand, columns=np.array([column]))
        statistic = estimand.statistic
        if not isinstance(statistic, Probability):
            return estimand
        cleared = clear_of_ties(statistic, self.runs.outputs[:size, column])
        return replace(estimand, statistic=cleared.condition, doubtful_gap=cleared.doubtful_gap)

    def _has_own_fit(self, size: int) -> Array:
        """Return whether each output has a fit of its own."""
        # A few outputs each get their own fit. Of many, only the derived ones do, and those that the stage chose.
        has_own_fit = np.ones(len(self.names), dtype=bool)
        if len(self.names) > SETTINGS.own_fits_of_parts:
            has_own_fit[: len(self.runs.model_names)] = False
        stages = [span.stage for span in self.plan.begun(size) if span.stage.predictions]
        if stages:
            for predictions in stages[-1].of_outputs:
                uses = predictions.basis.vectors != 0  # of shape (components, outputs)
                of_one_output = uses.sum(axis=1) == 1
                has_own_fit[predictions.columns] |= uses[of_one_output].any(axis=0)
        return has_own_fit

    def evidence(self, size: int, estimand: Estimand) -> Evidence:
        if plain := self._better_plain_runs(size, estimand):
            return plain.evidence(plain.runs.size, estimand)
        return self._own_evidence(size, estimand)

    def _guarded(self, size: int, estimand: Estimand, level: float, method: str) -> Bounds:
        if plain := self._better_plain_runs(size, estimand):
            return plain._guarded(plain.runs.size, estimand, level, method)
        return self._unguarded(size, estimand, level, method)

    def _unguarded(self, size: int, estimand: Estimand, level: float, method: str) -> Bounds:
        bounds = super()._unguarded(size, estimand, level, method)
        if not isinstance(estimand.statistic, Event):
            return bounds
        # A probability whose failed runs hide too much has an interval, and no estimate.
        lacking = self.window.lacking(size, estimand)
        return replace(bounds, estimate=np.where(lacking, np.nan, bounds.estimate))

    def _better_plain_runs(self, size: int, estimand: Estimand) -> Progress | None:
        """Return the progress of the study's plain runs alone, if they serve the estimand better than its stages."""
        rows = self.plan.plain_rows(size)
        if len(rows) < min(SETTINGS.fewest_runs, size):
            return None
        if self._only_guided_runs_meet(size, estimand, rows):
            return None
        plain = self._progress_of_plain_runs(len(rows), int(rows[-1]) + 1)
        if not self.window.sources(size, estimand, self.window.failure_model(size, estimand)):
            return plain
        if self.plan.begun(size)[-1].stage.placement:
            return None
        if 2 * len(rows) >= size:
            return plain
        leaders = estimand.of_leaders()
        of_stages = self._unguarded(size, leaders, self.goal.level, self.goal.method)
        of_plain_runs = plain._guarded(len(rows), leaders, self.goal.level, self.goal.method)
        return None if np.mean(of_stages.width < of_plain_runs.width) > 0.5 else plain

    def _only_guided_runs_meet(self, size: int, estimand: Estimand, plain_rows: Array) -> bool:
        """Return whether the runs lie on both sides of a threshold, and the plain ones all lie on one."""
        if not isinstance(estimand.statistic, Probability):
            return False
        table = estimand.table(self.runs, size)
        sides = np.ma.array(estimand.statistic.indicator(table), mask=np.isnan(table))
        return bool(np.ma.filled(sides.ptp(axis=0) > sides[plain_rows].ptp(axis=0), False).all())

    def _new_plain_progress(self, count: int, size: int) -> Progress:
        """Return the progress of the plain runs among the first ``size``. Their ``count`` is a key of the cache."""
        return Progress(Plan(self.plan.designs), self.goal, self.runs.select(self.plan.plain_rows(size)), self.view)

    def _own_evidence(self, size: int, estimand: Estimand) -> Evidence:
        untried_mass = float(self.untried(size)[:, 2].sum())
        return self.window.evidence(size, estimand, untried_mass) or self._evidence_of_runs(size, estimand)

    def _evidence_of_runs(self, size: int, estimand: Estimand) -> Evidence:
        """Return the evidence of the runs alone, each weighted by its own chance, as during the pilot."""
        weights = self.plan.weights(size)
        weights = np.where(weights > _NO_WEIGHT * weights.max(), weights, 0)
        # The pilot has a plain and a wide run in turn, and each replicate needs both.
        replicates = Replicates(np.arange(size) // 2 % REPLICATES)
        outputs = estimand.table(self.runs, size)
        evidence = Evidence(outputs, weights, 0, replicates, scores=lambda: self.plan.scores(size))
        evidence = self._as_viewed(evidence, size, estimand)
        if self.window.lacking(size, estimand).any():
            return evidence
        return evidence.given_success()
