"""The difference estimator (Cassel, Särndal and Wretman, 1976), over the last few stages.

A stage estimates a statistic on its pool of predictions, and corrects that by the errors at its runs, each over its
chance (Horvitz and Thompson, 1952; Dubourg, Sudret and Deheeger, 2013).
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ot_rss._checks import Array
from ot_rss._settings import SETTINGS
from ot_rss.estimation.evidence import Control, Evidence
from ot_rss.estimation.influence import Influence, Posterior
from ot_rss.estimation.limits import IN_EVENT
from ot_rss.estimation.standard_errors import Replicates
from ot_rss.estimation.statistics import BuiltIn
from ot_rss.experiments.reweighting import Reweighting
from ot_rss.guided.error_budget import OddRuns, expected_margin
from ot_rss.guided.failure_model import FailureChances, FailureModel
from ot_rss.guided.proposal import POOLS, WeightedPoints
from ot_rss.guided.stage import Clouds, Placement, Predictions, Span

# A smaller estimate of the probability of success is too rough to divide by.
_LEAST_SUCCESS = 0.1


@dataclass(frozen=True, eq=False)
class Source:
    """A stage with its predictions of what is estimated.

    ``failures`` is None if no run has failed, or if the stage cannot use the region where runs fail.
    """

    span: Span
    predictions: Predictions
    failures: FailureModel | None = None

    @property
    def clouds(self) -> Clouds:
        assert self.span.stage.clouds
        return self.span.stage.clouds

    @property
    def placement(self) -> Placement:
        assert self.span.stage.placement
        return self.span.stage.placement


@dataclass(frozen=True, eq=False)
class StageEvidence:
    """What one surrogate says of the outputs. ``ratios`` is the weight of each candidate over its chance.

    ``share`` is its weight among the stages, and ``leverage`` what a run of ratio 1 weighs in the estimate.
    """

    pool: Array
    pool_weights: Array
    candidates: Posterior
    candidate_weights: Array
    ratios: Array
    failures: FailureChances | None = None
    share: float = 1.0
    leverage: float = 0.0

    @classmethod
    def of_candidates(cls, source: Source, change: Reweighting | None = None) -> "StageEvidence":
        """Return it without its pool, which takes longer."""
        points, predictions = source.clouds.candidates, source.predictions
        rows = points.rows(predictions.at_candidates.shape[1])
        weights = _thinned(points, points.weights, rows, change)
        ratios = source.clouds.ratios[rows].astype(float) * (_ratios(points, change)[rows] if change else 1.0)
        candidates = predictions.basis.posterior(Posterior(*predictions.at_candidates))
        failures = source.failures.chances(points, rows, source.span.start) if source.failures else None
        return cls(np.empty(0), np.empty(0), candidates, weights, ratios, failures)

    @classmethod
    def of(cls, source: Source, change: Reweighting | None, tail: Influence | None = None) -> "StageEvidence":
        """Return it with its pool. ``tail`` is the influence of a statistic that one tail of the outputs decides."""
        points, failures = source.clouds.pool, source.failures
        rows = points.rows(len(source.predictions.at_pool))
        values = source.predictions.basis.outputs(source.predictions.at_pool)
        fails = failures.foreseen(points, source.span.start)[rows] if failures else np.zeros(len(values), dtype=bool)
        if failures and failures.as_event:
            values[fails] = IN_EVENT

        weights = points.weights_in(tail.departs(values), rows) if tail else points.weights
        sets = _thinned(points, weights, rows, change).reshape(POOLS, -1)
        weights = np.ravel(sets / (POOLS * np.maximum(sets.sum(axis=1, keepdims=True), 1e-300)))
        if failures and not failures.as_event:
            weights[fails] = 0
        return replace(cls.of_candidates(source, change), pool=values, pool_weights=weights)

    def given(self, success: float) -> "StageEvidence":
        """Return it for the runs that succeed, which have this probability."""
        return replace(
            self,
            pool_weights=self.pool_weights / success,
            candidate_weights=self.candidate_weights / success,
            ratios=self.ratios / success,
        )

    def pool_means(self, effects: Array) -> Array:
        """Of each independent set."""
        weights = self.pool_weights.reshape(POOLS, 1, -1)
        return POOLS * (weights @ effects.reshape(POOLS, weights.shape[2], -1))[:, 0]

    def expected_squares(self, influence: Influence, inflation: Array | float = 1.0) -> Array:
        """That each candidate stands for."""
        squares, weights = influence.expected_squares(self.candidates, inflation), self.candidate_weights
        if self.failures:
            of_border = self.failures.border_squares(influence, self.candidates.values, weights)
            squares = self.failures.sound[:, None] * squares + of_border
        return weights[:, None] * squares


@lru_cache(maxsize=2 * SETTINGS.most_stages + 4)
def _ratios(points: WeightedPoints, change: Reweighting) -> Array:
    return change.ratios(kept_scores(points).astype(float))


@lru_cache(maxsize=2 * SETTINGS.most_stages + 4)
def kept_scores(points: WeightedPoints) -> Array:
    """For the questions that follow a study, which come in loops."""
    return points.scores().astype(np.float32)


def _thinned(points: WeightedPoints, weights: Array, rows: Array | slice, change: Reweighting | None) -> Array:
    """The weights of these rows, which stand for all the points."""
    weights = weights.ravel().astype(float)
    kept = (weights * _ratios(points, change) if change else weights)[rows]
    return kept * (len(weights) / len(kept))


@dataclass(frozen=True, eq=False)
class Glitches:
    """Their ``sizes`` in each output, among so many ``runs``, and the ``rows`` of those that the estimate holds."""

    sizes: Array
    runs: int
    rows: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedEvidence(Evidence):
    """The runs of the ``stages`` that count, whose ``ids`` these are. One that failed holds its prediction.

    ``review`` is of the next stage, which has learnt from all these runs. ``last_outputs`` are those that the last
    stage gave, and ``last_runs`` what it expected of them. ``study`` has every run that gave its outputs, each weighted
    by its own chance. ``failed_weights`` are of hidden failures that count by their weights, and not by their region.
    """

    ids: Array
    stages: list[StageEvidence]
    review: StageEvidence | None
    last_outputs: Array
    last_runs: Posterior
    odd_runs: OddRuns
    glitches: Glitches
    study: tuple[Array, Array]
    failed_weights: Array

    @cached_property
    def seen(self) -> Array:
        """The least and the greatest output of the study."""
        return np.array([np.fmin.reduce(self.study[0]), np.fmax.reduce(self.study[0])])

    @property
    def newest(self) -> StageEvidence:
        """The stage that has learnt from the most runs."""
        return self.review or self.stages[-1]


def expected_influence(source: Source, statistic: BuiltIn) -> Influence:
    """Return the influence of a statistic as one stage expected it, before its runs."""
    stage = StageEvidence.of_candidates(replace(source, failures=None))
    weights = stage.candidate_weights
    return statistic.influence_function(stage.candidates.values, weights / weights.sum())


def shares_of(window: list[Source], influence: Influence) -> Array:
    """By the precision that each stage expected before its runs. A later stage never counts less per run.

    A stage that did not know where the solver fails is judged by what is known of that now.
    """
    logs = []
    for source in window:
        stage, size = StageEvidence.of_candidates(source), len(source.placement.scores) - source.span.stage.checks
        margins = expected_margin(stage.expected_squares(influence), stage.ratios / size, influence.smooth, 1.0)
        logs.append(-2 * np.log(np.maximum(margins, 1e-150)).mean() - np.log(size))
    per_run = np.minimum.accumulate(logs[::-1])[::-1]
    shares = np.exp(per_run - per_run[-1]) * [source.span.runs - source.span.stage.checks for source in window]
    shares[shares < SETTINGS.least_share * shares.max()] = 0
    return shares / shares.sum()


def refuted(stages: list[StageEvidence], influence: Influence, unseen: float) -> Array:
    """Return whether each stage is farther from the last one than its own errors and the ``unseen`` mass allow.

    It was then sure of a region that it had wrong. It sent no run there, so its runs are unlikely to have corrected it.
    """
    predicted, of_pools, of_surrogates = [], [], []
    for stage in stages:
        means = stage.pool_means(influence.of(stage.pool) - influence.of(influence.mean[None]))
        predicted.append(means.mean(axis=0))
        of_pools.append(means.std(axis=0, ddof=1) / np.sqrt(POOLS))
        squares = stage.expected_squares(influence)
        errors = np.sqrt(stage.candidate_weights[:, None] * squares) if influence.smooth else squares
        of_surrogates.append(errors.sum(axis=0))
    allowed = SETTINGS.refutation * (np.add(of_surrogates, of_pools) + of_pools[-1] + unseen * influence.of_unseen())
    return np.asarray((np.abs(np.subtract(predicted, predicted[-1])) > allowed).any(axis=1))


@dataclass(frozen=True, eq=False)
class Sums:
    """The three sums of the estimator: the runs, their predictions and the pools.

    ``foreseen`` marks the runs at which their stage predicted a counted failure. The last ``last_count`` runs are
    those of the last stage.
    """

    ids: Array
    weights: Array
    predicted: Posterior
    foreseen: Array
    last_count: int
    stages: list[StageEvidence]

    @classmethod
    def of(
        cls, window: list[Source], shares: Array, left_out: Array, change: Reweighting | None, tail: Influence | None
    ) -> "Sums":
        """The other runs of its stage stand in for one that is ``left_out``."""
        ids, weights, predicted, foreseen, stages = [], [], [], [], []
        for source, share in zip(window, shares, strict=True):
            span, predictions = source.span, source.predictions
            rows = np.arange(span.stage.checks, span.runs)[~left_out[span.ids[span.stage.checks :]]]
            scores = source.placement.scores[rows]
            ratios = source.placement.ratios[rows] * (change.ratios(scores) if change else 1.0)
            ids.append(span.start + rows)
            weights.append(ratios * share / len(rows))
            predicted.append(predictions.basis.posterior(Posterior(*predictions.at_runs[:, rows])))
            region = source.failures.counted_region(span.start) if source.failures else None
            foreseen.append(region.holds(scores) if region is not None else np.zeros(len(rows), dtype=bool))
            stages.append(replace(StageEvidence.of(source, change, tail), share=share, leverage=share / len(rows)))
        posterior = Posterior(*np.hstack(predicted))
        return cls(
            np.concatenate(ids), np.concatenate(weights), posterior, np.concatenate(foreseen), len(ids[-1]), stages
        )

    def evidence(
        self, table: Array, failures: FailureModel, review: StageEvidence | None, unseen: float, **rest: Any
    ) -> StagedEvidence | None:
        """Join the sums, for the outputs of all runs in ``table``. Return None if hardly any run succeeds."""
        outputs = np.where(np.isnan(table[self.ids]), self.predicted.values, table[self.ids])
        predictions, stages = self.predicted.values, self.stages
        run_weights = prediction_weights = self.weights
        if failures.as_event:
            predictions = np.where(self.foreseen[:, None], IN_EVENT, predictions)
        elif failures.has_region:  # given success
            run_weights = self.weights * ~failures.counted[self.ids]
            prediction_weights = self.weights * ~self.foreseen
            in_pools = sum(stage.share * stage.pool_weights.sum() for stage in stages)
            success = in_pools + run_weights.sum() - prediction_weights.sum()
            if success < _LEAST_SUCCESS:
                return None
            run_weights, prediction_weights = run_weights / success, prediction_weights / success
            unseen /= success
            stages, review = [stage.given(success) for stage in stages], review and review.given(success)

        pool = np.vstack([stage.pool for stage in stages])
        pool_weights = np.concatenate([stage.share * stage.pool_weights for stage in stages])
        last = np.arange(len(self.ids))[-self.last_count :]
        last = last[failures.sound[self.ids[last]]]
        return StagedEvidence(
            outputs,
            run_weights,
            seed=0,
            replicates=Replicates(np.empty(0)),
            control=Control(predictions, prediction_weights, pool, pool_weights),
            uneven=True,
            unseen=unseen,
            ids=self.ids,
            stages=stages,
            review=review and replace(review, leverage=1 / len(self.ids)),
            last_outputs=outputs[last],
            last_runs=Posterior(*(part[last] for part in self.predicted)),
            **rest,
        )
