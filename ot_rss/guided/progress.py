"""The intervals of a guided study, from its stages or from its plain runs, and when it may stop."""

from bisect import bisect_left, bisect_right
from dataclasses import replace
from functools import lru_cache, partial
from itertools import compress

import numpy as np

import ot_rss.guided.intervals  # noqa: F401  (it registers the intervals of staged evidence)
from ot_rss._checks import Array
from ot_rss._settings import SETTINGS
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.influence import Posterior
from ot_rss.estimation.standard_errors import Replicates
from ot_rss.estimation.statistics import BuiltIn, Event, Statistic
from ot_rss.guided.error_budget import OddRuns
from ot_rss.guided.estimator import (
    Glitches,
    Source,
    StageEvidence,
    Sums,
    expected_influence,
    kept_scores,
    refuted,
    shares_of,
)
from ot_rss.guided.failure_model import FailureModel
from ot_rss.guided.plan import GuidedPlan
from ot_rss.guided.proposal import InputsNotKept
from ot_rss.guided.stage import Predictions, Span, Stage
from ot_rss.state.failure_policy import FailurePolicy, unknown_as_event
from ot_rss.state.goal import Goal
from ot_rss.state.plan import REPLICATES, Plan
from ot_rss.state.runs import Runs
from ot_rss.stopping.progress import Progress, View
from ot_rss.stopping.reach import Reach
from ot_rss.stopping.subject import Subject
from ot_rss.surrogates.composition import Formula

# Beside the heaviest, a wide run of a pilot with many inputs weighs nothing, and would give a probability of 1e-36.
_NO_WEIGHT = 1e-9


class GuidedProgress(Progress):
    """It is checked at the end of each stage. With ``needs_inputs``, only stages that kept their inputs count."""

    plan: GuidedPlan

    def __init__(self, plan: Plan, goal: Goal, runs: Runs, view: View) -> None:
        super().__init__(plan, goal, runs, view)
        self.needs_inputs = view.change is not None
        self._composed: dict[tuple[Stage, str], Predictions | None] = {}
        self._plain = lru_cache(maxsize=4)(self._plain_progress)
        self._run_scores = lru_cache(maxsize=4)(plan.scores)
        self._reach = lru_cache(maxsize=4)(self._reach_of)

    def checks(self, stop: int) -> list[int]:
        return [end for end in self.plan.ends if 0 < end < stop]

    def next_check(self, start: int) -> int:
        ends = self.plan.ends
        return ends[bisect_left(ends, max(start, 1))] if ends[-1] >= max(start, 1) else max(start, 1)

    def may_stop(self, size: int) -> bool:
        return True

    def converged(self, size: int) -> bool:
        last_end = self.plan.ends[bisect_right(self.plan.ends, size) - 1]
        enough = size >= max(self.goal.first_check, self.goal.minimum, SETTINGS.fewest_runs) and self._settled(size)
        if not enough or self.awaits_checks(size) or not self._meets_goal(size):
            return False
        # Looking after every run would stop on luck, so within a stage its start must pass too.
        return size in (last_end, self.goal.budget) or self.converged(last_end)

    def _settled(self, size: int) -> bool:
        spans = self.plan.begun(size)
        whole = sum(stage.checks < runs == stage.size for stage, _, runs in spans)
        return whole > SETTINGS.fewest_stages or not spans[-1].stage.placement

    def awaits_checks(self, size: int) -> bool:
        """Whether an odd run is yet to get its twin, a category its first run, or a lone failure its probes."""
        stage = self.plan.latest(size)
        if stage is None or size >= self.plan.ends[place := self.plan.stages.index(stage)] + stage.checks:
            return False
        # A rough model has an odd run in every stage. So once a twin has found nothing, the next is not waited for.
        before, twinned = self.plan.stages[:place], stage.twinned
        second = any(np.isin(twinned, each.twinned).any() for each in before)
        routine = len(twinned) == stage.checks and not second and any(len(each.twinned) for each in before[-1:])
        return bool(len(stage.glitches) or not routine)

    def is_guided(self, size: int, statistic: Statistic) -> Array:
        columns = statistic.output_columns(self.names)
        if isinstance(statistic, SobolIndices):
            return np.ones(len(columns), dtype=bool)
        stage, guided = self.plan.begun(size)[-1].stage, np.zeros(len(self.names), dtype=bool)
        for each in (each for each in stage.predictions if statistic.guiding and not each.name):
            guided[each.columns] = each.basis.vectors.any(axis=0)
        seeks_border = stage.clouds is not None and isinstance(statistic, Event) and self.failures(size).event.any()
        return guided[columns] | seeks_border

    def estimate(self, size: int, statistic: Statistic) -> Array:
        if isinstance(statistic, Event):  # its interval knows what to do where the sums give an impossible value
            return self.latest(size, statistic).estimate
        return super().estimate(size, statistic)

    def subjects(self, size: int, statistic: Statistic, columns: Array | None = None) -> list[Subject]:
        """An output with its own fit is on its own. Those that share one follow a few, whichever were asked for."""
        subjects, alone = super().subjects(size, statistic, columns), self._fitted_alone(size)
        if not isinstance(statistic, BuiltIn) or subjects[0].margin:
            return subjects
        rest = np.flatnonzero(~alone)
        leaders, split = rest[:: max(-(-len(rest) // SETTINGS.own_fits[0]), 1)], []
        for subject in subjects:
            own = subject.columns
            split += [replace(subject, columns=column) for column in own[alone[own], None]]
            split += [replace(subject, columns=own[~alone[own]], leaders=leaders)] * (not alone[own].all())
        return split

    def _fitted_alone(self, size: int) -> Array:
        alone = np.arange(len(self.names)) >= len(self.runs.model_names) * (len(self.names) > SETTINGS.own_fits[1])
        for stage in [span.stage for span in self.plan.begun(size) if span.stage.predictions][-1:]:
            for each in (each for each in stage.predictions if not each.name):
                used = each.basis.vectors != 0
                alone[each.columns] |= used[used.sum(axis=1) == 1].any(axis=0)
        return alone

    def _guarded(self, size: int, subject: Subject, level: float, method: str) -> Bounds:
        if plain := self._plain_source(size, subject):
            return plain._guarded(plain.runs.size, subject, level, method)
        return self._unguarded(size, subject, level, method)

    def _unguarded(self, size: int, subject: Subject, level: float, method: str) -> Bounds:
        """A probability whose failed runs hide too much has an interval, and no estimate."""
        bounds = super()._unguarded(size, subject, level, method)
        if isinstance(subject.statistic, Event) and (lacking := self._lacks(size, subject)).any():
            return replace(bounds, estimate=np.where(lacking, np.nan, bounds.estimate))
        return bounds

    def evidence(self, size: int, subject: Subject) -> Evidence:
        plain = self._plain_source(size, subject)
        return plain.evidence(plain.runs.size, subject) if plain else self._own_evidence(size, subject)

    def _plain_progress(self, count: int, size: int) -> Progress:
        return Progress(Plan(self.plan.designs), self.goal, self.runs.select(self.plan.plain_rows(size)), self.view)

    def _plain_source(self, size: int, subject: Subject) -> Progress | None:
        """That of the plain runs, where they serve better than the stages."""
        rows = self.plan.plain_rows(size)
        if len(rows) < min(SETTINGS.fewest_runs, size):
            return None
        plain = self._plain(len(rows), int(rows[-1]) + 1)
        if not self._window(size, subject):
            return plain
        if self.plan.begun(size)[-1].stage.placement:
            return None
        if 2 * len(rows) >= size:
            return plain
        leading, options = _leading(subject), (self.goal.level, self.goal.method)
        own, other = self._unguarded(size, leading, *options), plain._guarded(len(rows), leading, *options)
        return None if np.mean(own.width < other.width) > 0.5 else plain

    def _predictions(self, stage: Stage, subject: Subject) -> Predictions | None:
        margin = subject.margin
        if margin is None:
            return stage.of_columns(subject.columns)
        if (key := (stage, margin.name)) not in self._composed:
            own = stage.of_name(margin.name) or stage.of_name(replace(margin, failure_counts=False).name or margin.name)
            parts = None if own else stage.of_columns(margin.columns)
            self._composed[key] = own or (parts and parts.through(Formula(margin.columns, margin), margin.columns[:0]))
        return self._composed[key]

    def failure_model(self, size: int, subject: Subject) -> FailureModel:
        """Return what the failed runs among the first mean for the subject."""
        missing, view = np.asarray(np.isnan(subject.table(self.runs, size)).any(axis=1)), self.view
        return FailureModel.of(
            self._run_scores(size),
            missing,
            subject.failures(self.runs, size),
            view.transform,
            view.categories,
            subject.counts_failures,
            view.given_success,
        )

    def _source(self, span: Span, subject: Subject, failures: FailureModel) -> Source | None:
        predictions = self._predictions(span.stage, subject)
        if predictions is None:
            return None
        # The surrogates of release 0.3.0 predicted the failures of an event themselves, and its estimates stand.
        name = subject.margin.name if subject.margin and subject.counts_failures else None
        later = self.plan.stages[self.plan.ends.index(span.start) :]
        own_flags = name is not None and any(stage.of_name(name) for stage in later)
        usable = failures.has_region and span.stage.has_inputs and not own_flags
        return Source(span, predictions, failures if usable else None)

    def _window(self, size: int, subject: Subject) -> list[Source]:
        """The stages that may count. The very first knew no run of this model, so it only teaches."""
        if not isinstance(subject.statistic, BuiltIn):
            return []
        failures = self.failure_model(size, subject)
        unbounded = self._lacks(size, subject).any() and not isinstance(subject.statistic, Event)
        if unbounded or not (failures.sound | failures.counted).any():
            return []
        spans = [span for span in self.plan.begun(size) if span.start and span.stage.predictions]
        spans = [span for span in spans if not failures.left_out[span.ids[span.stage.checks :]].all()]
        spans = spans[-SETTINGS.most_stages :]
        if spans and self.needs_inputs and not (spans := [span for span in spans if span.stage.has_inputs]):
            raise InputsNotKept
        return [source for span in spans if (source := self._source(span, subject, failures))]

    def _lacks(self, size: int, subject: Subject) -> Array:
        """For each of its columns, whether hidden failures leave it without an estimate."""
        table = subject.table(self.runs, size)
        if not np.isnan(table).any():
            return np.zeros(table.shape[1], dtype=bool)
        excused = subject.failures(self.runs, size).left_out(self.view.given_success)
        return self.plan.lacking(np.where(excused[:, None], 0.0, table))

    def _own_evidence(self, size: int, subject: Subject) -> Evidence:
        window = self._window(size, subject)
        if window and (staged := self._staged(size, subject, window)):
            return staged
        outputs, weights = subject.table(self.runs, size), self.plan.weights(size)
        weights = np.where(weights > _NO_WEIGHT * weights.max(), weights, 0)
        replicates = Replicates(np.arange(size) // 2 % REPLICATES)
        evidence = Evidence(outputs, weights, 0, replicates, scores=lambda: self.plan.scores(size))
        evidence = self._as_viewed(evidence, size, subject)
        return evidence if self._lacks(size, subject).any() else evidence.given_success()

    def _staged(self, size: int, subject: Subject, window: list[Source]) -> Evidence | None:
        table, change, statistic = subject.table(self.runs, size), self.view.change, subject.statistic
        assert isinstance(statistic, BuiltIn)
        failures, leading = self.failure_model(size, subject), _leading(subject)
        influence = expected_influence(window[-1], statistic)
        if leading is subject:
            shares = shares_of(window, influence)
        else:
            leaders = [self._source(source.span, leading, failures) or source for source in window]
            shares = shares_of(leaders, expected_influence(leaders[-1], statistic))
        window = [source for source, share in zip(window, shares, strict=True) if share]
        tail = influence if statistic.tail(0.0) else None
        shares = shares[shares > 0]
        unseen, gaps = self._reach(size, failures.explored.tobytes())
        sums = Sums.of(window, shares, failures.left_out, change, tail)
        if leading is subject and not (standing := ~refuted(sums.stages, influence, unseen)).all():
            window, shares = list(compress(window, standing)), shares[standing] / shares[standing].sum()
            sums = Sums.of(window, shares, failures.left_out, change, tail)

        following, newest = self.plan.following(size), None
        if following and (following.has_inputs or not self.needs_inputs):
            newest = self._source(Span(following, size, 0), subject, failures)
        glitches = self.plan.latest(size).glitches  # type: ignore[union-attr]
        weights = self.plan.weights(size) * (change.ratios(failures.scores) if change else 1.0)
        known = ~np.isnan(table).any(axis=1)
        return sums.evidence(
            table,
            failures,
            review=StageEvidence.of(newest, change, tail) if newest else None,
            unseen=unseen + float(self.untried(size)[:, 2].sum()) + (change.uncovered if change else 0.0),
            scores=partial(self._scores, size, sums.ids, window),
            odd_runs=self._odd_runs(size, subject, newest or window[-1], gaps),
            glitches=Glitches(np.nan_to_num(np.subtract(*table[glitches.T])), size, np.isin(sums.ids, glitches[:, 0])),
            study=(table[known], weights[known] + 1e-300),
            failed_weights=weights[self._unplaced_failures(size, subject, newest or window[-1], failures)],
        )

    def may_regain_estimates(self, size: int) -> bool:
        """The weights of a few failed runs can pass the limit by chance, although their region is far below it."""
        hidden = self.failures(size).systematic
        if size >= SETTINGS.settled_runs or hidden[self.plan.plain_rows(size)].any():
            return False
        if self.plan.weights(size) @ hidden <= SETTINGS.negligible_failure:
            return False
        region = self.failing(size, unknown_as_event(self.goal.failure_policy)).estimate[0]
        return bool(region < SETTINGS.negligible_failure)

    def scattered_rate(self, size: int, policy: FailurePolicy) -> float:
        """Return the share of runs with a failure that counts as the event, although a run beside it succeeded."""
        return self.failure_model(size, Subject.of_failing(policy)).counted_region().scattered_rate

    def _unplaced_failures(self, size: int, subject: Subject, newest: Source, failures: FailureModel) -> Array:
        """The hidden failures that their region may miss: those that are alone, or all if they abound."""
        if newest.failures is None or self._lacks(size, subject).any():
            return failures.hidden
        return failures.hidden_region.lone

    def _scores(self, size: int, ids: Array, window: list[Source]) -> Array:
        pools = [(source.clouds.pool, len(source.predictions.at_pool)) for source in window]
        of_runs = self.plan.scores(size)[ids]
        return np.vstack([of_runs, of_runs, *(kept_scores(pool)[pool.rows(count)] for pool, count in pools)])

    def _reach_of(self, size: int, explored: bytes) -> tuple[float, Array]:
        """The probability beyond the runs that have explored, and the gap behind each run."""
        scores = self._run_scores(size)
        scores = self.view.change.new_scores(scores) if self.view.change else scores
        reach = Reach(scores, np.frombuffer(explored, dtype=bool))
        return reach.unseen, reach.gaps()

    def _odd_runs(self, size: int, subject: Subject, source: Source, gaps: Array) -> OddRuns:
        """Of the far runs before this stage. One that was predicted well before it was made is not odd."""
        stage, predictions = source.span.stage, source.predictions
        assert stage.clouds and stage.placement
        table, expected = subject.table(self.runs, size), np.full((2, size, len(predictions.basis.offset)), np.nan)
        expected[0, stage.clouds.far_runs] = predictions.basis.outputs(predictions.left_out)
        surprising = np.zeros(table.shape, dtype=bool)
        for span in self.plan.begun(size):
            if known := span.stage.at_runs(subject.margin.name if subject.margin else subject.columns):
                known, outputs = Posterior(*(part[: span.runs] for part in known)), table[span.ids]
                expected[1, span.ids] = known.values
                surprising[span.ids] = np.abs(outputs - known.values) > SETTINGS.twin_surprise * known.toward(outputs)
        surprising[stage.glitches[:, 0][stage.glitches[:, 0] < size]] = False
        unforeseen = np.where(surprising, table, 0.0), np.where(surprising, expected[1], 0.0)
        errors = np.nan_to_num(np.abs(table - expected), nan=np.inf)
        expected = np.where(errors[1] < errors[0], expected[1], expected[0])
        rows = np.setdiff1d(stage.clouds.far_runs, stage.glitches[:, 0])
        rows = rows[~np.isnan(table[rows] + expected[rows]).any(axis=1)]
        return OddRuns(table[rows], expected[rows], gaps[rows], size, stage.placement.scores.shape[1], unforeseen)


def _leading(subject: Subject) -> Subject:
    return subject if subject.leaders is None else replace(subject, columns=subject.leaders, leaders=None)
