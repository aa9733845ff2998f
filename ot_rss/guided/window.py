"""The last few stages of a guided study, which its estimates rest on, and the evidence that they give."""

from dataclasses import replace
from functools import lru_cache, partial
from itertools import compress

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Influence, Posterior
from ot_rss.estimation.limits import IN_EVENT
from ot_rss.estimation.standard_errors import Replicates
from ot_rss.estimation.statistics import BuiltIn, Event
from ot_rss.guided.difference_estimator import CoarseSums, Sums, expected_influence, shares_of
from ot_rss.guided.failure_model import FailureModel
from ot_rss.guided.guided_evidence import Glitches, GuidedEvidence
from ot_rss.guided.guided_plan import GuidedPlan
from ot_rss.guided.odd_runs import OddRuns
from ot_rss.guided.proposal import InputsNotKept
from ot_rss.guided.stage import Predictions, Span, Stage
from ot_rss.guided.stage_estimate import Source, StageEstimate, cached_scores
from ot_rss.state.runs import Runs
from ot_rss.stopping.estimand import Estimand
from ot_rss.stopping.exploration import Exploration
from ot_rss.stopping.progress import View
from ot_rss.surrogates.composition import Formula

# A smaller estimate of the probability of success is too rough to divide by.
_LEAST_SUCCESS = 0.1


class Window:
    """Reads the stages of a plan. Each method takes the ``size`` of the study, and looks at no later run."""

    def __init__(self, plan: GuidedPlan, runs: Runs, view: View) -> None:
        self._plan = plan
        self._runs = runs
        self._view = view
        # A stage of release 0.2.0 did not keep the inputs of its predictions.
        self._needs_inputs = view.needs_inputs or view.change is not None
        self._margin_predictions: dict[tuple[Stage, str], Predictions | None] = {}
        self._run_scores = lru_cache(maxsize=4)(plan.scores)
        self._unseen_and_gaps = lru_cache(maxsize=4)(self._compute_unseen_and_gaps)
        self._gaps_of_coarse_runs = lru_cache(maxsize=4)(self._compute_gaps_of_coarse_runs)

    def failure_model(self, size: int, estimand: Estimand) -> FailureModel:
        """Return what the failed runs mean for the estimand."""
        missing = np.asarray(np.isnan(estimand.table(self._runs, size)).any(axis=1))
        return FailureModel.of(
            self._run_scores(size),
            missing,
            estimand.failures(self._runs, size),
            self._view.transform,
            self._view.categories,
            estimand.counts_failures,
            self._view.given_success,
        )

    def lacking(self, size: int, estimand: Estimand) -> Array:
        """Return whether hidden failures leave each column of the estimand without an estimate."""
        table = estimand.table(self._runs, size)
        if not np.isnan(table).any():
            return np.zeros(table.shape[1], dtype=bool)
        excused = estimand.failures(self._runs, size).left_out(self._view.given_success)
        return self._plan.lacking(np.where(excused[:, None], 0.0, table))

    def sources(self, size: int, estimand: Estimand, failures: FailureModel) -> list[Source]:
        """Return the stages that may count, the oldest first."""
        if not isinstance(estimand.statistic, BuiltIn):
            return []
        if self.lacking(size, estimand).any() and not isinstance(estimand.statistic, Event):
            return []  # only a probability is bounded, whatever the failed runs hide
        if not (failures.sound | failures.counted).any():
            return []

        spans = []
        for span in self._plan.begun(size):
            has_weighted_runs = not failures.left_out[span.ids[span.stage.probes :]].all()
            # The very first stage knew no run of this model, so it only teaches.
            if span.start > 0 and span.stage.predictions and has_weighted_runs:
                spans.append(span)
        spans = [span for place, span in enumerate(spans, 1) if span.stage.counts_beside(len(spans) - place)]
        if spans and self._needs_inputs:
            spans = [span for span in spans if span.stage.has_inputs]
            if not spans:
                raise InputsNotKept
        sources = [self._source(span, estimand, failures) for span in spans]
        return [source for source in sources if source]

    def evidence(self, size: int, estimand: Estimand, untried_mass: float) -> GuidedEvidence | None:
        """Return the evidence of the stages that count, or None if they cannot estimate the estimand.

        ``untried_mass`` is the probability of the categories that no run has.
        """
        failures = self.failure_model(size, estimand)
        sources = self.sources(size, estimand, failures)
        if not sources:
            return None
        statistic = estimand.statistic
        assert isinstance(statistic, BuiltIn)
        change = self._view.change
        influence = expected_influence(sources[-1], statistic)
        is_of_a_tail = statistic.tail(median=0.0) is not None  # the median only says which tail it is
        tail = influence if is_of_a_tail else None

        # The three sums of the estimator, and the stage that has been planned from all these runs.
        unseen, gaps = self._unseen_and_gaps(size, failures.explored.tobytes())
        sources, sums = self._sums(sources, estimand, failures, influence, tail)
        unseen = unseen + untried_mass + (change.uncovered if change else 0.0)
        following = self._following_source(size, estimand, failures)
        next_stage = None
        if following:
            coarse_runs = max(len(sums.coarse.weights) if sums.coarse else 0, following.coarse_runs)
            next_stage = StageEstimate.of(following, change, tail).counted(1.0, len(sums.ids), coarse_runs)

        # Counted failures are either part of the event, or left out of a result given success.
        predicted = sums.predicted.values
        if failures.as_event:
            predicted = np.where(sums.foreseen[:, None], IN_EVENT, predicted)
        elif failures.has_region:  # the result is given success
            sums = sums.without_failures(failures.counted)
            success = sums.total_weight
            if success < _LEAST_SUCCESS:
                return None
            sums = sums.given(success)
            unseen /= success
            next_stage = next_stage and next_stage.given(success)

        # The surrogate stands in for a hidden failure. The rest is what the terms of the error budget need.
        table = estimand.table(self._runs, size)
        outputs = np.where(np.isnan(table[sums.ids]), sums.predicted.values, table[sums.ids])
        last_rows = np.arange(len(sums.ids))[-sums.last_count :]
        last_rows = last_rows[failures.sound[sums.ids[last_rows]]]
        weights = self._plan.weights(size)
        if change:
            weights = weights * change.ratios(failures.scores)
        has_outputs = ~np.isnan(table).any(axis=1)
        newest = following or sources[-1]
        key = estimand.margin or estimand.columns
        evidence = GuidedEvidence(
            outputs,
            sums.run_weights,
            seed=0,
            replicates=Replicates(np.empty(0)),
            control=sums.control(predicted),
            scores=partial(self._scores, size, sums, sources),
            uneven=True,
            unseen=unseen,
            stages=sums.stages,
            next_stage=next_stage,
            last_outputs=outputs[last_rows],
            last_predictions=Posterior(*(part[last_rows] for part in sums.predicted)),
            odd_runs=OddRuns.of(table, failures.sound, self._plan.begun(size), key, newest, gaps),
            glitches=self._glitches(table, sums.ids),
            all_outputs=table[has_outputs],
            all_weights=weights[has_outputs] + 1e-300,
            failed_weights=weights[self._unplaced_failures(size, estimand, newest, failures)],
            doubtful_gap=(estimand.margin or estimand).doubtful_gap,
        )
        if sums.coarse:
            return replace(evidence, coarse=self._of_coarse_runs(sums.coarse, evidence))
        return evidence

    def _of_coarse_runs(self, sums: CoarseSums, evidence: GuidedEvidence) -> GuidedEvidence:
        """Return the evidence of the first phase, in which the coarse runs correct the pools."""
        assert evidence.control

        def first_phase(stage: StageEstimate | None) -> StageEstimate | None:
            return replace(stage, second_phase=None) if stage and stage.second_phase else None

        last_rows = slice(-sums.last_count, None)
        inputs = sums.scores.shape[1]
        gaps = self._gaps_of_coarse_runs(sums.scores.tobytes(), inputs)
        return replace(
            evidence,
            outputs=sums.after,
            run_weights=sums.weights,
            control=replace(evidence.control, at_runs=sums.before.values, run_weights=sums.weights),
            stages=list(filter(None, map(first_phase, evidence.stages))),
            next_stage=first_phase(evidence.next_stage),
            last_outputs=sums.after[last_rows],
            last_predictions=Posterior(*(part[last_rows] for part in sums.before)),
            odd_runs=OddRuns.of_coarse_runs(sums.before, sums.after, gaps, inputs),
        )

    def _compute_gaps_of_coarse_runs(self, scores: bytes, inputs: int) -> Array:
        points = np.frombuffer(scores).reshape(-1, inputs)
        return Exploration(self._view.change.new_scores(points) if self._view.change else points).gaps()

    def _sums(
        self,
        sources: list[Source],
        estimand: Estimand,
        failures: FailureModel,
        influence: Influence,
        tail: Influence | None,
    ) -> tuple[list[Source], Sums]:
        """Return the stages that have a share, and their sums."""
        if estimand.leaders is None:
            shares = shares_of(sources, influence)
        else:
            assert isinstance(estimand.statistic, BuiltIn)
            leaders = [self._source(source.span, estimand.of_leaders(), failures) or source for source in sources]
            shares = shares_of(leaders, expected_influence(leaders[-1], estimand.statistic))
        sources = list(compress(sources, shares > 0))
        return sources, Sums.of(sources, shares[shares > 0], failures.left_out, self._view.change, tail)

    def _following_source(self, size: int, estimand: Estimand, failures: FailureModel) -> Source | None:
        """Return the stage that was planned from just these runs, if there is one that can be used."""
        stage = self._plan.following(size)
        if stage is None or (self._needs_inputs and not stage.has_inputs):
            return None
        return self._source(Span(stage, size, 0), estimand, failures)

    def _source(self, span: Span, estimand: Estimand, failures: FailureModel) -> Source | None:
        predictions = self._predictions(span.stage, estimand)
        if predictions is None:
            return None
        uses_region = failures.has_region and span.stage.has_inputs and not self._predicts_failures(span, estimand)
        return Source(span, predictions, failures if uses_region else None, span.start)

    def _predicts_failures(self, span: Span, estimand: Estimand) -> bool:
        """Return whether the surrogate itself predicted the failures of an event, as in release 0.3.0."""
        if estimand.margin is None or not estimand.counts_failures:
            return False
        later_stages = self._plan.stages[self._plan.ends.index(span.start) :]
        return any(stage.of_name(estimand.margin.name) for stage in later_stages)

    def _predictions(self, stage: Stage, estimand: Estimand) -> Predictions | None:
        """Return what a stage predicts of the estimand. A margin that it did not store is computed from its parts."""
        margin = estimand.margin
        if margin is None:
            return stage.of_columns(estimand.columns)
        key = stage, margin.name
        if key not in self._margin_predictions:
            name_without_failures = replace(margin, failure_counts=False).name or margin.name
            predictions = stage.of_name(margin.name) or stage.of_name(name_without_failures)
            if predictions is None and (parts := stage.of_columns(margin.columns)):
                predictions = parts.through(Formula(margin.columns, margin), margin.columns[:0])
            self._margin_predictions[key] = predictions
        return self._margin_predictions[key]

    def _glitches(self, table: Array, ids: Array) -> Glitches:
        latest = self._plan.latest(len(table))
        assert latest
        runs, twins = latest.glitches.T
        return Glitches(np.nan_to_num(table[runs] - table[twins]), len(table), np.isin(ids, runs))

    def _unplaced_failures(self, size: int, estimand: Estimand, newest: Source, failures: FailureModel) -> Array:
        """Return the hidden failures that their region may miss: those that are alone, or all if they abound."""
        if newest.failures is None or self.lacking(size, estimand).any():
            return failures.hidden
        return failures.hidden_region.lone

    def _scores(self, size: int, sums: Sums, sources: list[Source]) -> Array:
        """Return the normal scores of each row of the evidence: the runs, their predictions, and the control."""
        of_runs = self._plan.scores(size)[sums.ids]
        of_pools = []
        for source in sources:
            pool = source.proposal.pool
            of_pools.append(cached_scores(pool)[pool.rows(len(source.predictions.at_pool))])
        of_coarse_runs = [sums.coarse.scores] * 2 if sums.coarse else []
        return np.vstack([of_runs, of_runs, *of_pools, *of_coarse_runs])

    def _compute_unseen_and_gaps(self, size: int, explored: bytes) -> tuple[float, Array]:
        """Return the probability beyond the runs that have explored, and the gap behind each run."""
        scores = self._run_scores(size)
        if self._view.change:
            scores = self._view.change.new_scores(scores)
        reach = Exploration(scores, np.frombuffer(explored, dtype=bool))
        return reach.unseen, reach.gaps()
