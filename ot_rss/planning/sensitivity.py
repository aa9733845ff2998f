"""Sobol' indices from the runs of a study: the earlier runs teach a surrogate, and the later ones check it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import openturns as ot

from ot_rss._checks import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.indices import (
    Checks,
    PickFreeze,
    SobolIndices,
    TotalOrderIndices,
    conditional_means,
    index_bounds,
)
from ot_rss.estimation.staged import POOLS
from ot_rss.experiments.transform import Transform
from ot_rss.planning.guidance import coordinates_of
from ot_rss.planning.plan import Plan
from ot_rss.planning.runs import Runs
from ot_rss.surrogates.earlier_runs import taught
from ot_rss.surrogates.surrogate import Lessons

_FEWEST_TO_TEACH, _FEWEST_TO_CHECK, _MOST_TO_CHECK = 16, 16, 1024
_SHARE_TO_TEACH = 0.7
# The limit on the pools' points times the runs.
_MOST_KERNELS = 4e7
# Outputs of an unseen region are taken to lie six standard deviations from the mean.
_UNSEEN_SQUARES = 36


def require_independent(transform: Transform) -> None:
    if not transform.distribution.hasIndependentCopula():
        raise ValueError(
            "Sobol' indices need independent inputs, and these are dependent: the variance of the output then "
            "does not split into parts that belong to each input"
        )


@dataclass
class Sensitivity:
    """Without a ``distribution``, it has only the ``kept`` bounds: by statistic, their level and their three rows."""

    plan: Plan
    runs: Runs
    distribution: ot.Distribution | None
    kept: dict[str, list]
    given_success: bool

    def __post_init__(self) -> None:
        self._latest: _Split | None = None

    @cached_property
    def transform(self) -> Transform:
        return Transform(self.distribution)

    def bounds(self, size: int, statistic: SobolIndices, level: float) -> Bounds:
        if self.distribution is None:
            return self._kept_bounds(statistic, level)
        require_independent(self.transform)
        if self._latest is None or self._latest.size != size:
            self._latest = _Split(self.plan, self.runs, self.transform, size)
        lacking = self.plan.lacking(self.runs.outputs[:size]) & (not self.given_success)
        columns, total = statistic.output_columns(self.runs.output_names), isinstance(statistic, TotalOrderIndices)
        parts = [
            _unknown(self.transform.dimension)
            if lacking[j]
            else self._latest.bounds(j, total, level, self.given_success)
            for j in columns
        ]
        return Bounds.joined(parts, [np.full(self.transform.dimension, j) for j in columns])

    def keep(self, statistic: SobolIndices, level: float, bounds: Bounds) -> None:
        self.kept[repr(statistic)] = [level, bounds.estimate.tolist(), bounds.lower.tolist(), bounds.upper.tolist()]

    def _kept_bounds(self, statistic: SobolIndices, level: float) -> Bounds:
        kept_level, *rows = self.kept.get(repr(statistic), [None])
        if kept_level != level:
            return _unknown(len(self.runs.input_names) * len(statistic.output_columns(self.runs.output_names)))
        estimate, lower, upper = np.array(rows)
        return Bounds(estimate, lower, upper, np.isnan(estimate))


def _unknown(count: int) -> Bounds:
    return Bounds(np.full(count, np.nan), np.zeros(count), np.ones(count), np.ones(count, dtype=bool))


class _Split:
    def __init__(self, plan: Plan, runs: Runs, transform: Transform, size: int) -> None:
        self.size, self._plan, self._transform = size, plan, transform
        self._inputs, self._outputs = runs.inputs[:size], runs.outputs[:size]
        self._cut = plan.fresh_start(min(int(_SHARE_TO_TEACH * size), size - _FEWEST_TO_CHECK))
        self._rows = np.arange(max(self._cut, 0), size)[-_MOST_TO_CHECK:]
        self._means: dict[bool, Array] = {}
        if self._cut >= _FEWEST_TO_TEACH:
            lessons = Lessons(self._inputs[: self._cut], self._outputs[: self._cut])
            self._surrogate = taught(coordinates_of(transform), lessons, plan.earlier, [], np.empty(0), True)[0]

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self._plan.designs[0].state["seed"], 4, self.size, purpose])

    def _predict(self, scores: Array) -> Array:
        return self._surrogate.predict(self._transform.quick.of_scores(scores)).astype(float)

    @cached_property
    def _pools(self) -> PickFreeze:
        dimension = self._transform.dimension
        affordable = _MOST_KERNELS / (POOLS * (dimension + 2) * min(self._cut, 1024))
        size = int(np.clip(2 ** np.floor(np.log2(affordable)), 512, 2048))
        return PickFreeze.of(self._predict, dimension, size, self._rng(0))

    @cached_property
    def _expected_squares(self) -> Array:
        """Of the errors in each output, as the surrogate sees them."""
        scores = self._rng(1).standard_normal((1024, self._transform.dimension))
        _, below, above = self._surrogate.predict_with_spreads(self._transform.quick.of_scores(scores))
        spreads = self._surrogate.basis.spreads(below, above, np.arange(self._outputs.shape[1]))
        return np.square(spreads).mean(axis=(0, 1))

    @cached_property
    def _at_runs(self) -> Array:
        return self._surrogate.predict(self._inputs[self._rows])

    @cached_property
    def _unseen(self) -> float:
        return self._plan.unseen(self.size)

    def bounds(self, column: int, total: bool, level: float, given_success: bool) -> Bounds:
        outputs = self._outputs[self._rows, column]
        known = ~np.isnan(outputs)
        if self._cut < _FEWEST_TO_TEACH or known.sum() < _FEWEST_TO_CHECK / 2:
            return _unknown(self._transform.dimension)
        if total not in self._means:
            scores = self._plan.scores(self.size)[self._rows]
            self._means[total] = conditional_means(self._predict, scores, total, self._rng(2))
        offset, vector = self._surrogate.basis.offset[column], self._surrogate.basis.vectors[:, column]
        predictions = self._at_runs @ vector
        failed = 0.0 if given_success else self._plan.weights(self.size) @ np.isnan(self._outputs[:, column])
        checks = Checks(
            self._plan.ratios(self.size)[self._rows] / len(self._rows),
            np.where(known, outputs - offset - predictions, 0),
            predictions,
            self._means[total] @ vector,
            float(self._expected_squares[column]),
            _UNSEEN_SQUARES * (self._unseen + failed),
        )
        return index_bounds(*self._pools.parts(vector, total), checks, total, level)
