"""The intervals of a guided study, from its stages or from its plain runs."""

from bisect import bisect_left, bisect_right
from dataclasses import replace

import numpy as np
import openturns as ot

from ot_rss._checks import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.effects import Effects, Probes
from ot_rss.estimation.evidence import Control, Evidence
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.intervals import compute_bounds
from ot_rss.estimation.staged import StagedEvidence, expected_margin
from ot_rss.estimation.standard_errors import Replicates
from ot_rss.estimation.statistics import BuiltIn, Statistic
from ot_rss.planning.guided_plan import GuidedPlan
from ot_rss.planning.plan import REPLICATES, Plan
from ot_rss.planning.progress import Progress
from ot_rss.planning.reach import Reach
from ot_rss.planning.sensitivity import Sensitivity
from ot_rss.planning.stage import Stage, probes_of
from ot_rss.planning.state import StudyState

_MOST_STAGES = 5
_FASTEST_SHRINKAGE = 0.6
_LEAST_SHARE = 0.03
_FEWEST_PLAIN_RUNS = 32


def progress_of(
    study: StudyState, outputs: Array, distribution: ot.Distribution | None, given_success: bool
) -> Progress:
    kind = GuidedProgress if isinstance(study.plan, GuidedPlan) else Progress
    progress = kind(study.plan, study.goal, outputs, study.runs.output_names, given_success)
    progress.sensitivity = Sensitivity(study.plan, study.runs, distribution, study.indices, given_success)
    return progress


class GuidedProgress(Progress):
    """It is checked at the end of each stage. A stage is short and can be lucky, so the one before guards it."""

    plan: GuidedPlan

    def checks(self, stop: int) -> list[int]:
        inherited = self._inherited().checks(min(stop, self.plan.first.size))
        return inherited + [end for end in self.plan.ends if 0 < end < stop]

    def next_check(self, start: int) -> int:
        ends = self.plan.ends
        return ends[bisect_left(ends, max(start, 1))] if ends[-1] >= max(start, 1) else max(start, 1)

    def converged(self, size: int) -> bool:
        if size <= self.plan.first.size:
            return self._inherited().converged(size)
        ends = self.plan.ends
        last_end = ends[bisect_right(ends, size) - 1]
        # Two stages at least. Looking after every run would stop on luck, so within a stage its start must pass too.
        settled = sum(runs == stage.size for stage, _, runs in self.plan.begun(size)) > 2 or not self._is_staged(size)
        enough = size >= max(self.goal.first_check, _FEWEST_PLAIN_RUNS) and (settled or self.plan.first.size > 0)
        return enough and self._meets_goal(size) and (size in (last_end, self.goal.budget) or self.converged(last_end))

    def may_stop(self, size: int) -> bool:
        """Not while more runs could still make room for the failed ones."""
        if size > len(self.outputs) or not np.isnan(self.outputs[:size]).any() or not self.converged(size):
            return True
        strict = GuidedProgress(self.plan, self.goal, self.outputs, self.names, given_success=False)
        strict.sensitivity = self.sensitivity and replace(self.sensitivity, given_success=False)
        for statistic in self.goal.statistics:
            hopeless = self.latest(size, statistic).width + 0.8 * self.target(size, statistic)
            if (strict.latest(size, statistic).width > hopeless).any():
                return True
        return strict.converged(size) or bool(self.plan.lacking(self.outputs[:size]).any())

    def is_guided(self, size: int, statistic: Statistic) -> Array:
        columns = statistic.output_columns(self.names)
        if isinstance(statistic, SobolIndices):
            return np.ones(len(columns), dtype=bool)
        if size <= self.plan.first.size:
            return self.plan.first.guidance(self.outputs[:size], statistic)[columns]
        stage = list(self.plan.begun(size))[-1][0]
        if not stage.basis or not isinstance(statistic, BuiltIn):
            return np.zeros(len(columns), dtype=bool)
        return np.asarray(stage.basis.vectors[:, columns].any(axis=0))

    def bounds(self, size: int, statistic: Statistic, level: float, method: str) -> Bounds:
        if isinstance(statistic, SobolIndices):
            return self._unguarded(size, statistic, level, method)
        if source := self._other_source(size, statistic):
            return source[0].bounds(source[1], statistic, level, method)
        own, before = self._unguarded(size, statistic, level, method), self._stage_start(size)
        if not self._window(before, statistic, statistic.output_columns(self.names)):
            return own
        earlier = self._unguarded(before, statistic, level, method)
        return own.reaching(_FASTEST_SHRINKAGE * earlier.reach).within(statistic.value_range)

    def _screened(self, size: int, statistic: Statistic, columns: Array) -> Bounds:
        own, before = super()._screened(size, statistic, columns), self._stage_start(size)
        if not self._window(before, statistic, columns) or self._other_source(size, statistic):
            return own
        earlier = compute_bounds(
            self._evidence(before, statistic, columns), statistic, self.goal.level, self.goal.method
        )
        return own.reaching(_FASTEST_SHRINKAGE * earlier.reach).within(statistic.value_range)

    def evidence(self, size: int, statistic: Statistic, columns: Array | None = None) -> Evidence:
        source = self._other_source(size, statistic)
        return source[0].evidence(source[1], statistic, columns) if source else self._evidence(size, statistic, columns)

    def _inherited(self) -> Progress:
        return Progress(self.plan.first, self.goal, self.outputs, self.names, self._given_success)

    def _stage_start(self, size: int) -> int:
        ends = self.plan.ends
        return ends[bisect_left(ends, size) - 1]

    def _is_staged(self, size: int) -> bool:
        return any(stage.placement for stage, _, _ in list(self.plan.begun(size))[-1:])

    def _other_source(self, size: int, statistic: Statistic) -> tuple[Progress, int] | None:
        """The plain runs, where they serve better than the stages, with their number."""
        if size <= self.plan.first.size:
            return self._inherited(), size
        rows = self.plan.plain_rows(size)
        staged = self._window(size, statistic, statistic.output_columns(self.names))
        if len(rows) < min(_FEWEST_PLAIN_RUNS, size) or (staged and self._is_staged(size)):
            return None
        plain = Progress(Plan(self.plan.designs), self.goal, self.outputs[rows], self.names, self._given_success)
        if staged and 2 * len(rows) < size:
            own = self._unguarded(size, statistic, self.goal.level, self.goal.method)
            if np.mean(own.width < plain.latest(len(rows), statistic).width) > 0.5:
                return None
        return plain, len(rows)

    def _window(self, size: int, statistic: Statistic, columns: Array) -> list[tuple[Stage, int, int]]:
        """The stages that may count. The very first knew no run of this model, so it only teaches."""
        if not isinstance(statistic, BuiltIn) or self.plan.lacking(self.outputs[:size, columns]).all():
            return []
        guided = [(stage, start, runs) for stage, start, runs in self.plan.begun(size) if stage.predictions and start]
        return guided[-_MOST_STAGES:]

    def _evidence(self, size: int, statistic: Statistic, columns: Array | None) -> Evidence:
        columns = statistic.output_columns(self.names) if columns is None else columns
        if window := self._window(size, statistic, columns):
            assert isinstance(statistic, BuiltIn)
            return self._staged(size, window, statistic, columns)
        outputs = self.outputs[:size, columns]
        evidence = Evidence(outputs, self.plan.weights(size), 0, Replicates(np.arange(size) // 2 % REPLICATES))
        return evidence.given_success() if self._given_success or not self.plan.lacking(outputs).any() else evidence

    def _staged(self, size: int, window: list[tuple[Stage, int, int]], statistic: BuiltIn, columns: Array) -> Evidence:
        every, forecasts, outputs, predictions, weights = self.outputs[:size, columns], [], [], [], []
        shares = _shares(window, statistic, self.goal.wanted_columns(statistic, self.names))
        for (stage, start, runs), share in zip(window, shares, strict=True):
            if share:
                assert stage.placement and stage.predictions and stage.basis
                forecasts.append(replace(stage.forecast(columns), share=share, leverage=share / runs))
                last = probes_of(
                    stage.predictions.at_runs[:, :runs], stage.predictions.cells[:runs], stage.basis, columns
                )
                predictions.append(last.values)
                outputs.append(every[start : start + runs])
                weights.append(stage.placement.ratios[:runs] * share / runs)
        at_runs, run_weights = np.vstack(predictions), np.concatenate(weights)
        pool_weights = np.concatenate([each.share * each.pool_weights for each in forecasts])
        failed = np.isnan(every).any(axis=1)
        lacking = self.plan.lacking(every)
        known = np.where(np.isnan(np.vstack(outputs)) & ~lacking, at_runs, np.vstack(outputs))
        following = self.plan.stages[self.plan.ends.index(size) :][:1] if size in self.plan.ends else ()
        return StagedEvidence(
            known,
            run_weights,
            0,
            Replicates(np.empty(0)),
            control=Control(at_runs, run_weights, np.vstack([each.pool for each in forecasts]), pool_weights),
            forecasts=forecasts,
            review=following[0].forecast(columns) if following and following[0].predictions else None,
            last_runs=last,
            odd_runs=self._odd_runs(following[0] if following and following[0].predictions else window[-1][0], columns),
            seen=np.array([np.fmin.reduce(every), np.fmax.reduce(every)]),
            unseen=self.plan.reach(size).unseen,
            failed_mass=0.0 if self._given_success else float(self.plan.weights(size) @ failed),
        )

    def _odd_runs(self, stage: Stage, columns: Array) -> Probes:
        """Of the runs before this stage. One that was predicted well before it was made is not odd."""
        assert stage.predictions and stage.basis
        size = len(stage.predictions.oddities)
        outputs, oddities = self.outputs[:size, columns], stage.predictions.oddities @ stage.basis.vectors[:, columns]
        for earlier, start, runs in self.plan.begun(size):
            if earlier.predictions and earlier.basis:
                rows = slice(start, start + runs)
                errors = outputs[rows] - earlier.basis.outputs(earlier.predictions.at_runs[0], columns)
                oddities[rows] = np.where(np.abs(errors) < np.abs(oddities[rows]), errors, oddities[rows])
        gaps = Reach(self.plan.scores(size)).gaps() if size else np.empty(0)
        kept = (gaps > 0) & ~np.isnan(outputs).any(axis=1)
        return Probes(gaps[kept], outputs[kept], np.maximum(oddities[kept], 0), np.maximum(-oddities[kept], 0))


def _shares(window: list[tuple[Stage, int, int]], statistic: BuiltIn, columns: Array) -> Array:
    """By the precision that each stage expected before its runs. A later stage never counts less per run."""
    columns = columns[:: -(-len(columns) // 4)]
    last = window[-1][0].probes(columns)
    effects = Effects(statistic, last.values, last.weights / last.weights.sum())
    logs = []
    for stage, _, _ in window:
        assert stage.predictions
        probes, ratios = stage.probes(columns), stage.predictions.probe_ratios
        errors = probes.weights[:, None] * effects.expected_squares(probes)
        margins = expected_margin(errors, ratios / stage.size, effects.smooth, 1.0)
        logs.append(-2 * np.log(np.maximum(margins, 1e-150)).mean() - np.log(stage.size))
    per_run = np.minimum.accumulate(logs[::-1])[::-1]
    shares = np.exp(per_run - per_run[-1]) * [runs for _, _, runs in window]
    shares[shares < _LEAST_SHARE * shares.max()] = 0
    return shares / shares.sum()
