"""Sobol' indices from the runs of a study: the earlier runs teach a surrogate, and the later ones check it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.indices import SobolIndices, TotalOrderIndices
from ot_rss.experiments.quick import QuickTransform
from ot_rss.guided.pick_freeze import HeldOutRuns, PickFreeze, conditional_means, index_bounds
from ot_rss.guided.proposal import POOLS
from ot_rss.guided.training import coordinates_of
from ot_rss.state.failure_policy import FailurePolicy, Failures
from ot_rss.state.plan import Plan
from ot_rss.state.runs import Runs
from ot_rss.stopping.exploration import Exploration
from ot_rss.surrogates.components import TrainingData
from ot_rss.surrogates.earlier_runs import best_fit

_MOST_TO_CHECK = 1024


def require_independent(transform: QuickTransform) -> None:
    if not transform.independent:
        raise ValueError(
            "Sobol' indices need independent inputs, and these are dependent: the variance of the output then "
            "does not split into parts that belong to each input"
        )


@dataclass
class Sensitivity:
    """Without a ``transform``, it has only the ``kept`` bounds: by statistic, their level, rows and size."""

    plan: Plan
    runs: Runs
    transform: QuickTransform | None
    kept: dict[str, list]
    policy: FailurePolicy

    def __post_init__(self) -> None:
        self._latest: _Split | None = None
        self._bounds: dict[tuple[int, SobolIndices, float], Bounds] = {}

    def bounds(self, size: int, statistic: SobolIndices, level: float) -> Bounds:
        columns, count = statistic.output_columns(self.runs.output_names), len(self.runs.input_names)
        if self.transform is None:
            kept_level, *rows, kept_size = self.kept.get(repr(statistic), [None, None])
            if (kept_level, kept_size) != (level, size):
                return _unknown(count * len(columns))
            estimate, lower, upper = np.array(rows)
            return Bounds(estimate, lower, upper, np.isnan(estimate))
        if (key := (size, statistic, level)) not in self._bounds:
            parts = [self._of_output(self.transform, size, statistic, column, level) for column in columns]
            self._bounds[key] = Bounds.joined(parts, [np.full(count, column) for column in columns])
        return self._bounds[key]

    def _of_output(
        self, transform: QuickTransform, size: int, statistic: SobolIndices, column: int, level: float
    ) -> Bounds:
        require_independent(transform)
        if self._latest is None or self._latest.size != size:
            self._latest = _Split(self.plan, self.runs, transform, size)
        count = len(self.runs.input_names)
        random = Failures.of(self.runs, size, self.policy).random
        if self.plan.lacking(np.where(random[:, None], 0.0, self.runs.outputs[:size, [column]]))[0]:
            return _unknown(count)
        own = self._latest.bounds(column, isinstance(statistic, TotalOrderIndices), level, random)
        rows = np.zeros((count, 3)) * own.rows[0]  # a constant has no share, where the others have one
        rows[transform.axes] = own.rows
        return Bounds(rows[:, 0], rows[:, 1], rows[:, 2], np.isnan(rows[:, 0]))

    def keep(self, size: int, statistic: SobolIndices, level: float) -> None:
        self.kept[repr(statistic)] = [level, *self.bounds(size, statistic, level).rows.T.tolist(), size]


def _unknown(count: int) -> Bounds:
    return Bounds(np.full(count, np.nan), np.zeros(count), np.ones(count), np.ones(count, dtype=bool))


class _Split:
    def __init__(self, plan: Plan, runs: Runs, transform: QuickTransform, size: int) -> None:
        self.size, self._plan, self._transform = size, plan, transform
        self._inputs, self._outputs = runs.inputs[:size], runs.outputs[:size]
        self._cut = plan.fresh_start(min(int(SETTINGS.teaching_share * size), size - SETTINGS.least_pilot))
        self._rows = np.arange(max(self._cut, 0), size)[-_MOST_TO_CHECK:]
        self._means: dict[bool, Array] = {}
        if self._cut >= SETTINGS.least_pilot:
            data = TrainingData(self._inputs[: self._cut], self._outputs[: self._cut])
            earlier = plan.earlier.apart_from(runs.inputs) if plan.earlier and not runs.derived_names else None
            self._surrogate = best_fit(coordinates_of(transform), data, earlier, np.empty(0), True)[0]

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self._plan.designs[0].state["seed"], 4, self.size, purpose])

    def _predict(self, scores: Array) -> Array:
        return self._surrogate.mean(self._transform.of_scores(scores)).astype(float)

    @cached_property
    def _pools(self) -> PickFreeze:
        dimension = self._transform.dimension
        affordable = SETTINGS.most_kernels / (POOLS * (dimension + 2) * min(self._cut, 1024))
        size = int(np.clip(2 ** np.floor(np.log2(affordable)), 512, 2048))
        return PickFreeze.of(self._predict, dimension, size, self._rng(0))

    @cached_property
    def _expected_squares(self) -> Array:
        """Of the errors in each output, as the surrogate sees them."""
        scores = self._rng(1).standard_normal((1024, self._transform.dimension))
        spreads = self._surrogate.basis.posterior(self._surrogate.posterior(self._transform.of_scores(scores)))[1:]
        return np.square(spreads).mean(axis=(0, 1))

    @cached_property
    def _at_runs(self) -> Array:
        return self._surrogate.mean(self._inputs[self._rows])

    def bounds(self, column: int, total: bool, level: float, random: Array) -> Bounds:
        """The runs that failed at ``random`` are left out. The interval allows for the others that failed."""
        outputs, ratios = self._outputs[self._rows, column], self._plan.ratios(self.size)[self._rows]
        known = ~np.isnan(outputs)
        if self._cut < SETTINGS.least_pilot or known.sum() < SETTINGS.least_pilot / 2:
            return _unknown(self._transform.dimension)
        if total not in self._means:
            scores = self._plan.scores(self.size)[self._rows]
            self._means[total] = conditional_means(self._predict, scores, total, self._rng(2))
        offset, vector = self._surrogate.basis.offset[column], self._surrogate.basis.vectors[:, column]
        predictions = self._at_runs @ vector
        missing = np.isnan(self._outputs[:, column])
        failed = self._plan.weights(self.size) @ (missing & ~random)
        unseen = Exploration(self._plan.scores(self.size), ~missing).unseen
        held_out = HeldOutRuns(
            ratios / max(np.count_nonzero(ratios * (known | ~random[self._rows])), 1),
            np.where(known, outputs - offset - predictions, 0),
            predictions,
            self._means[total] @ vector,
            float(self._expected_squares[column]),
            SETTINGS.unseen_deviations**2 * (unseen + failed),
        )
        return index_bounds(*self._pools.parts(vector, total), held_out, total, level)
