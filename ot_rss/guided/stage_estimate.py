"""What the surrogate of one stage says of some outputs, on its pool and on its candidates."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Influence, Posterior
from ot_rss.estimation.limits import IN_EVENT
from ot_rss.experiments.reweighting import Reweighting
from ot_rss.guided.failure_model import FailureChances, FailureModel
from ot_rss.guided.proposal import POOLS, WeightedPoints
from ot_rss.guided.stage import Placement, Predictions, Proposal, Span
from ot_rss.guided.strays import Strays

# Each stage that counts has candidates, coarse runs and a pool, and so have the stages just before and after them.
_CACHED = 3 * (SETTINGS.most_two_phase_stages + 2)


@dataclass(frozen=True, eq=False)
class Source:
    """A guided stage, with its predictions of what is being estimated.

    Attributes
    ----------
    failures : FailureModel or None
        It is None if no run has failed, or if the stage cannot use the region where runs fail.
    known_runs : int
        The number of runs from which the stage learns that region. To keep the estimator unbiased, those are the runs
        before it.
    """

    span: Span
    predictions: Predictions
    failures: FailureModel | None
    known_runs: int

    @property
    def proposal(self) -> Proposal:
        assert self.span.stage.proposal
        return self.span.stage.proposal

    @property
    def coarse_runs(self) -> int:
        """The number of its coarse runs that have a weight."""
        return self.predictions.at_coarse_runs.shape[2]

    @property
    def placement(self) -> Placement:
        assert self.span.stage.placement
        return self.span.stage.placement


@dataclass(frozen=True, eq=False)
class ThinBorder:
    """The pool of a stage, where it must stand in for the candidates, too few of which lie at a failing border.

    Attributes
    ----------
    values : array of shape (pool points, outputs)
        The outputs that are predicted if the runs do not fail.
    weights : array of shape (pool points,)
    """

    source: Source
    values: Array
    weights: Array

    @classmethod
    def of(
        cls, source: Source, at_candidates: FailureChances | None, values: Array, weights: Array
    ) -> "ThinBorder | None":
        """Return None if no failure is counted, or if enough of the candidates are in doubt."""
        if source.failures is None or at_candidates is None or source.failures.counted_region().is_empty:
            return None
        is_thin = at_candidates.doubts.sum() < SETTINGS.least_border_candidates
        return cls(source, values, weights) if is_thin else None

    @cached_property
    def _chances(self) -> FailureChances:
        """What is known of failed runs at the pool. It is slow to compute, and only the stages that count need it."""
        assert self.source.failures
        pool = self.source.proposal.pool
        return self.source.failures.chances(pool, pool.rows(len(self.values)), self.source.known_runs)

    def error(self, influence: Influence) -> Array:
        """Return the error of the mean effect that is expected if no run corrects the border."""
        changes = np.sqrt(self._chances.stakes(influence, self.values, self.weights))
        return (self.weights * self._chances.doubts) @ changes


@dataclass(frozen=True, eq=False)
class StageEstimate:
    """The predictions of one stage, with the weights that turn them into an estimate and an expected error.

    Attributes
    ----------
    pool : array of shape (pool points, outputs)
        The predicted outputs. The points of each independent set follow one another.
    pool_weights : array of shape (pool points,)
    candidates : Posterior of shape (candidates, outputs)
    candidate_weights : array of shape (candidates,)
    ratios : array of shape (candidates,)
        The weight of each candidate over its chance to be run.
    failures : FailureChances or None
        What is known of failed runs at the candidates.
    share : float
        The weight of the stage among those that count.
    leverage : float
        The weight in the estimate of a run whose ratio is 1.
    second_phase : StageEstimate or None
        If the stage has coarse runs, all the above is about those. This is then about its main runs, whose candidates
        are the coarse runs.
    thin_border : ThinBorder or None
        It is None unless the doubt about counted failures lies in a band that is too thin for the candidates.
    """

    pool: Array
    pool_weights: Array
    candidates: Posterior
    candidate_weights: Array
    ratios: Array
    failures: FailureChances | None = None
    share: float = 1.0
    leverage: float = 0.0
    second_phase: "StageEstimate | None" = None
    thin_border: ThinBorder | None = None

    @property
    def of_main_runs(self) -> "StageEstimate":
        return self.second_phase or self

    def counted(self, share: float, runs: int, coarse_runs: int) -> "StageEstimate":
        """Return the estimate with this share, for a stage of so many main runs and coarse runs."""
        if self.second_phase is None:
            return replace(self, share=share, leverage=share / runs)
        second_phase = self.second_phase.counted(share, runs, 0)
        return replace(self, share=share, leverage=share / coarse_runs, second_phase=second_phase)

    @classmethod
    def without_pool(cls, source: Source, change: Reweighting | None = None) -> "StageEstimate":
        """Return the estimate with an empty pool, which is much quicker. ``change`` leads to other input laws."""
        points = source.proposal.candidates
        predictions = source.predictions
        rows = points.rows(predictions.at_candidates.shape[1])
        weights = _weights_of_rows(points, points.weights, rows, change)

        ratios = source.proposal.ratios[rows].astype(float)
        if change:
            ratios = ratios * _density_ratios(points, change)[rows]

        failures = None
        if source.failures:
            failures = source.failures.chances(points, rows, source.known_runs)

        candidates = predictions.basis.posterior(Posterior(*predictions.at_candidates))
        second_phase = cls._of_second_phase(source, change)
        return cls(np.empty(0), np.empty(0), candidates, weights, ratios, failures, second_phase=second_phase)

    @classmethod
    def _of_second_phase(cls, source: Source, change: Reweighting | None) -> "StageEstimate | None":
        phase = source.span.stage.coarse
        if phase is None:
            return None
        points = phase.points
        ratios = phase.main_ratios * (_density_ratios(points, change) if change else 1)
        failures = None
        if source.failures:
            failures = source.failures.chances(points, slice(None), source.known_runs)
        _, after = source.predictions.at_coarse_runs
        candidates = source.predictions.basis.posterior(Posterior(*after))
        weights = _weights_of_rows(points, points.weights, slice(None), change)
        return cls(np.empty(0), np.empty(0), candidates, weights, ratios, failures)

    @classmethod
    def of(cls, source: Source, change: Reweighting | None, tail: Influence | None = None) -> "StageEstimate":
        """Return the whole estimate. ``tail`` is the influence of the statistic, if one tail decides that."""
        points = source.proposal.pool
        failures = source.failures
        rows = points.rows(len(source.predictions.at_pool))
        predicted = source.predictions.basis.outputs(source.predictions.at_pool)

        fails = np.zeros(len(predicted), dtype=bool)
        if failures:
            fails = failures.foreseen(points, source.known_runs)[rows]
        values = predicted
        if failures and failures.as_event:
            values = np.where(fails[:, None], IN_EVENT, predicted)

        if tail:
            weights = points.weights_in(tail.departs(values), rows)
        elif change:
            weights = points.weights_under(_density_ratios(points, change))
        else:
            weights = points.weights
        # Each independent set is normalised on its own.
        sets = _weights_of_rows(points, weights, rows, change).reshape(POOLS, -1)
        totals = np.maximum(sets.sum(axis=1, keepdims=True), 1e-300)
        weights = np.ravel(sets / (POOLS * totals))

        stage = cls.without_pool(source, change)
        # The border runs through points that are foreseen to fail, so it takes the weights before those lose theirs.
        thin_border = ThinBorder.of(source, stage.failures, predicted, weights)
        if failures and not failures.as_event:
            weights = np.where(fails, 0.0, weights)
        return replace(stage, pool=values, pool_weights=weights, thin_border=thin_border)

    def given(self, success: float) -> "StageEstimate":
        """Return the estimate for the runs that succeed, which have this probability."""
        return replace(
            self,
            pool_weights=self.pool_weights / success,
            candidate_weights=self.candidate_weights / success,
            ratios=self.ratios / success,
            second_phase=self.second_phase and self.second_phase.given(success),
            thin_border=self.thin_border and replace(self.thin_border, weights=self.thin_border.weights / success),
        )

    def pool_means(self, effects: Array) -> Array:
        """Return the mean of the effects in each independent set of the pool, with the shape (sets, outputs)."""
        weights = self.pool_weights.reshape(POOLS, 1, -1)
        by_set = effects.reshape(POOLS, weights.shape[2], -1)
        return POOLS * (weights @ by_set)[:, 0]

    def expected_squares(
        self, influence: Influence, inflation: Array | float = 1.0, strays: Strays | None = None
    ) -> Array:
        """Return the weight of each candidate times the squared error of the effect that is expected there."""
        squares = influence.expected_squares(self.candidates, inflation)
        if strays:
            squares = np.maximum(squares, strays.chances_to_cross(self.candidates.values, influence))
        if self.failures:
            of_border = self.failures.border_squares(influence, self.candidates.values, self.candidate_weights)
            squares = self.failures.sound[:, None] * squares + of_border
        return self.candidate_weights[:, None] * squares


@lru_cache(maxsize=_CACHED)
def cached_scores(points: WeightedPoints) -> Array:
    """Return the normal scores of the points, and keep them, since the questions after a study come in loops."""
    return points.scores().astype(np.float32)


@lru_cache(maxsize=_CACHED)
def _density_ratios(points: WeightedPoints, change: Reweighting) -> Array:
    return change.ratios(cached_scores(points).astype(float))


def _weights_of_rows(points: WeightedPoints, weights: Array, rows: Array | slice, change: Reweighting | None) -> Array:
    """Return the weights of the rows that a thinning has kept, raised so that they stand for all the points."""
    weights = weights.ravel().astype(float)
    if change:
        weights = weights * _density_ratios(points, change)
    kept = weights[rows]
    return kept * (len(weights) / len(kept))
