"""All that the result of a guided study does otherwise than that of a plain one."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.settings import SETTINGS
from ot_rss._support.threads import one_thread
from ot_rss._support.validate import Array
from ot_rss._support.warn import warn
from ot_rss.estimation import formulas
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.statistics import BuiltIn, Event, Mean, Probability, Statistic
from ot_rss.guided.error_budget import CAUSES
from ot_rss.guided.guided_evidence import GuidedEvidence
from ot_rss.guided.guided_plan import GuidedPlan
from ot_rss.guided.guided_progress import GuidedProgress
from ot_rss.guided.proposal import InputsNotKept
from ot_rss.guided.stage import Span
from ot_rss.guided.stage_estimate import Source, StageEstimate, cached_scores
from ot_rss.result import support
from ot_rss.result.study_analysis import StudyAnalysis

_LARGEST_SAMPLE = 2**14
_RAREST_DRAWN = 1e-4


class GuidedAnalysis(StudyAnalysis):
    """The analysis of a guided study, whose estimates rest on the pools of its stages as well as on its runs."""

    plan: GuidedPlan
    progress: GuidedProgress

    settling_runs = "Runs in that tail"
    weights_give_estimates = False
    seeks_glitches = True
    explains_halt = True

    @property
    def term_names(self) -> list[str]:
        return [name for name in CAUSES if name != "coarse runs" or self.state.coarse]

    def cdf_bounds(self, evidence: Evidence, column: int, value: float, level: float, method: str) -> Bounds:
        if not evidence.control or self.failed.causes:
            return super().cdf_bounds(evidence, column, value, level, method)
        return self.bounds(Probability(ot.LessOrEqual(), value, column), level, method)  # as getEstimate has it

    def inputs_of(self, evidence: Evidence, rows: Array | slice = slice(None)) -> Array:
        if evidence.control and evidence.scores:
            scores = evidence.scores()[rows].astype(float)
            return self.require_transform("this answer of a guided study").of_scores(scores)
        return self.inputs[self._runs_of(evidence)][rows]

    def _runs_of(self, evidence: Evidence) -> Array:
        """Return the ids of the runs in evidence that has no pool: all of them, or the plain ones."""
        if len(evidence.outputs) < self.size:
            return self.plan.plain_rows(self.size)
        return np.arange(self.size)

    @one_thread()
    def sample(self) -> tuple[Array | None, Array, Array]:
        self.require_outputs()
        count = len(self.output_names)
        by_output = [self._evidence_of_output(column) for column in range(count)]
        spans = [span for span in self.plan.begun(self.size) if len(span.stage.predicted) == count]
        if spans and any(isinstance(evidence, GuidedEvidence) for evidence, _ in by_output):
            return self._sample_of_pool(spans[-1], by_output)

        evidence, _ = by_output[0]
        if evidence.control:
            return self.usable_runs()
        ids = self._runs_of(evidence)
        kept = ~np.isnan(self.outputs[ids]).any(axis=1)
        return self.inputs[ids][kept], self.outputs[ids][kept], evidence.weights[kept]

    def _sample_of_pool(self, span: Span, by_output: list[tuple[Evidence, int]]) -> tuple[Array | None, Array, Array]:
        """Return the pool of a stage, with each output moved so that its CDF is the estimated one."""
        proposal = span.stage.proposal
        predictions = span.stage.of_columns(np.arange(len(by_output)))
        assert proposal and predictions
        count = min(proposal.pool.affordable(_LARGEST_SAMPLE), len(predictions.at_pool))
        predictions = proposal.thinned(predictions, predictions.at_candidates.shape[1], count)

        failures = None
        if self.given_success and span.stage.has_inputs:
            failures = self.progress.window.failure_model(self.size, self.progress.estimands(self.size, Mean())[0])
        # All the runs say where the model fails, since none is needed here to correct that.
        stage = StageEstimate.of(Source(span, predictions, failures, known_runs=self.size), self.change)

        kept = stage.pool_weights > 0
        weights = stage.pool_weights[kept] / stage.pool_weights.sum()
        outputs = stage.pool[kept]
        for column, (evidence, place) in enumerate(by_output):
            target = evidence.values[:, place]
            outputs[:, column] = formulas.matched(outputs[:, column], weights, target, evidence.weights)

        if not span.stage.has_inputs or self.transform is None:
            return None, outputs, weights
        scores = cached_scores(proposal.pool)[proposal.pool.rows(count)][kept]
        return self.transform.of_scores(scores.astype(float)), outputs, weights

    def _evidence_of_output(self, column: int) -> tuple[Evidence, int]:
        """Return the evidence of the first statistic that was asked of an output, and the output's place in it."""
        asked = [each for each in self.goal.statistics if isinstance(each, BuiltIn) and not each.joins_outputs]
        statistic = next((each for each in asked if column in each.output_columns(self.output_names)), Mean())
        if self.failed.causes and isinstance(statistic, Event):
            statistic = Mean()
        if (statistic, column) not in self._evidences:
            for estimand in self.progress.estimands(self.size, statistic):
                evidence = self.progress.evidence(self.size, estimand)
                for place, own_column in enumerate(estimand.columns.tolist()):
                    self._evidences[statistic, own_column] = evidence, place
        return self._evidences[statistic, column]

    @cached_property
    def _evidences(self) -> dict[tuple[Statistic, int], tuple[Evidence, int]]:
        return {}

    @one_thread()
    def correlation(self, ranked: bool) -> Array:
        of_runs = super().correlation(ranked)  # it raises if an output is constant or lacking
        progress = self.progress_with_inputs
        correlation = np.zeros(of_runs.shape)
        try:
            for estimand in progress.estimands(self.size, Mean()):
                evidence = progress.evidence(self.size, estimand)
                inputs = self.inputs_of(evidence)
                correlation[estimand.columns] = formulas.correlation(inputs, evidence.values, evidence.weights, ranked)
        except InputsNotKept as error:
            warn(f"These correlations are of the runs alone, and may be far off: {error}.")
            return of_runs
        return correlation

    @one_thread()
    def undecided_correlations(self, ranked: bool) -> Array:
        progress = self.progress_with_inputs
        margins = np.zeros(len(self.output_names))
        with suppress(InputsNotKept):  # which has its own warning
            for estimand in progress.estimands(self.size, Mean()):
                evidence = progress.evidence(self.size, estimand)
                if evidence.control:
                    margins[estimand.columns] = self._margins_of_correlations(evidence, ranked).max(axis=1)
        return margins > SETTINGS.unsupported_correlation

    def _margins_of_correlations(self, evidence: Evidence, ranked: bool) -> Array:
        """Return two standard errors of the corrections to each correlation, with the shape (outputs, inputs)."""
        inputs, _, _ = evidence.parts(formulas.correlated_values(self.inputs_of(evidence), evidence.weights, ranked))
        outputs, predicted, _ = evidence.parts(formulas.correlated_values(evidence.values, evidence.weights, ranked))
        corrections = evidence.run_weights[:, None] * (outputs - predicted)
        return 2 * np.sqrt(np.square(corrections).T @ np.square(inputs))

    def support_warnings(self, statistic: Statistic) -> list[str]:
        return super().support_warnings(statistic) or self._stand_in_warnings(statistic)

    def _stand_in_warnings(self, statistic: Statistic) -> list[str]:
        """Return a warning if the surrogate stands in for much of the probability, on which the model fails."""
        if self.given_success or not self.failed.meanings.hiding(isinstance(statistic, Event)).any():
            return []
        if self.failed.region_probability <= SETTINGS.negligible_failure:
            return []
        if not support.is_held_by_failures(self.latest(statistic)):
            return []
        return [
            f"The model fails on about {100 * self.failed.region_probability:.2g}% of the probability, and there the "
            f"estimate of {statistic!r} is only the surrogate's guess. Its interval allows for that. {support.REMEDY}"
        ]

    def suspect_runs(self) -> list[int]:
        stage = self.plan.latest(self.size)
        return np.unique(stage.glitches[:, 0]).tolist() if stage else []

    def is_noisy(self) -> bool:
        stage = self.plan.latest(self.size)
        return stage is not None and stage.noisy

    def pilot_notes(self) -> list[str]:
        if not self.plan.stages:
            return []
        first = self.plan.stages[0]
        is_pilot = first.placement and not first.proposal
        if not is_pilot or self.size > first.size or self.is_guided():
            return []
        return [f"the pilot needs {first.size} runs, and guidance starts after it"]

    def guidance_notes(self) -> list[str]:
        notes = []
        if self.size >= SETTINGS.fewest_runs and not self.pilot_notes():
            for statistic in self.goal.statistics:
                columns = statistic.output_columns(self.output_names)
                is_served = self.progress.is_guided(self.size, statistic) | self.progress.constant(self.size)[columns]
                if not is_served.all():
                    names = validate.listed(np.array(self.output_names)[columns][~is_served])
                    notes.append(f"Guidance did not help {statistic!r} of {names}: it fell back to plain refinement.")
        left_out = (
            "A scattered fault, such as a glitch or a random shock, could strike up to "
            f"{float(f'{100 * min(self.unseen_rate, 1):.2g}'):g}% of runs and have gone unseen."
        )
        if self.is_guided():
            regions = (
                "The intervals do not allow for a narrow region that no run has met and that the surrogate does not "
                "predict."
            )
            if self.state.coarse:
                regions += " A region that only the main model has can be met by the main runs alone."
            left_out = f"{regions} {left_out}"
        return [*notes, left_out]

    def predicted_outputs(self, column: int) -> Array:
        predicted = np.full(self.size, np.nan)
        for span in self.plan.begun(self.size):
            if known := span.stage.at_runs(np.array([column])):
                predicted[span.ids] = known.values[: span.runs, 0]
        return predicted

    def covering_points(self) -> tuple[Array, Array]:
        proposal = self.plan.begun(self.size)[-1].stage.proposal
        if proposal is None:
            return super().covering_points()
        return cached_scores(proposal.pool).astype(float), proposal.pool.weights.ravel()

    def drawn_tail(self, farthest_run: float) -> tuple[float, list[float]]:
        return min(1 / self.size, _RAREST_DRAWN), []

    def drawn_checks(self, sizes: Array, widths: Array) -> Array:
        # The first intervals of a rare event would flatten all the others.
        shown = ~(widths > 100 * widths[-1])
        shown[-2:] = True
        return shown

    def method_in_words(self, of_plain_runs: str) -> str:
        if self.is_guided():
            of_coarse_runs = ""
            if any(span.stage.coarse for span in self.plan.begun(self.size)):
                of_coarse_runs = (
                    " Runs of a cheaper, coarse model corrected the surrogate first, and runs of the main model at "
                    "some of their points corrected those. The answers are for the main model."
                )
            return (
                "The study was guided. A surrogate, which is a cheap stand-in for the model learnt from the runs so "
                "far, chose where to run next, and sent runs far into the tails. Each run had a known chance of being "
                "chosen, and corrects the surrogate's estimate."
                f"{of_coarse_runs} The intervals come from the error budget."
            )
        if plain_runs := len(self.plan.plain_rows(self.size)):
            return (
                f"Guidance by a surrogate was tried and dropped, and {plain_runs:,} of the {self.size:,} runs are "
                f"plain. {of_plain_runs}"
            )
        return "The study is guided, and has made only its pilot runs so far."
