"""Sobol' indices from the runs of a study: the earlier runs teach a surrogate, and the later ones check it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.indices import SobolIndices, TotalOrderIndices
from ot_rss.experiments.quick import QuickTransform
from ot_rss.guided.pick_freeze import HeldOutRuns, PickFreeze, conditional_means, index_bounds, unknown_indices
from ot_rss.guided.proposal import POOLS
from ot_rss.guided.training import coordinates_of
from ot_rss.state.failure_policy import FailurePolicy, Failures
from ot_rss.state.plan import Plan
from ot_rss.state.runs import Runs
from ot_rss.stopping.exploration import Exploration
from ot_rss.surrogates.components import TrainingData
from ot_rss.surrogates.earlier_runs import best_fit

_MOST_TO_CHECK = 1024
# Each use of random numbers has its own stream, so that the order of the questions does not change an answer.
_STREAM_OF_INDICES = 4
_FOR_POOLS, _FOR_EXPECTED_ERRORS, _FOR_CONDITIONAL_MEANS = range(3)


def require_independent(transform: QuickTransform) -> None:
    """Raise a ``ValueError`` if the inputs are dependent."""
    if not transform.independent:
        raise ValueError(
            "Sobol' indices need independent inputs, and these are dependent: the variance of the output then "
            "does not split into parts that belong to each input"
        )


@dataclass
class Sensitivity:
    """The Sobol' indices of one study.

    A study that is read without its distribution has no ``transform``, and so only the bounds that were ``kept``.
    For each statistic, that holds the level, the estimates, the lower and upper bounds, and the number of runs.
    """

    plan: Plan
    runs: Runs
    transform: QuickTransform | None
    kept: dict[str, list]
    policy: FailurePolicy

    def __post_init__(self) -> None:
        self._latest: _Split | None = None
        self._bounds: dict[tuple[int, SobolIndices, float], Bounds] = {}

    def bounds(self, size: int, statistic: SobolIndices, level: float) -> Bounds:
        """Return the index of each input, output after output, from the first ``size`` runs."""
        columns = statistic.output_columns(self.runs.output_names)
        inputs = len(self.runs.input_names)
        if self.transform is None:
            return self._kept_bounds(size, statistic, level) or unknown_indices(inputs * len(columns))
        key = (size, statistic, level)
        if key not in self._bounds:
            parts = [self._of_output(self.transform, size, statistic, column, level) for column in columns]
            self._bounds[key] = Bounds.joined(parts, [np.full(inputs, column) for column in columns])
        return self._bounds[key]

    def keep(self, size: int, statistic: SobolIndices, level: float) -> None:
        """Store these bounds for a reader that has no distribution."""
        self.kept[repr(statistic)] = [level, *self.bounds(size, statistic, level).rows.T.tolist(), size]

    def _kept_bounds(self, size: int, statistic: SobolIndices, level: float) -> Bounds | None:
        if repr(statistic) not in self.kept:
            return None
        kept_level, *rows, kept_size = self.kept[repr(statistic)]
        if kept_level != level or kept_size != size:
            return None
        estimate, lower, upper = np.array(rows)
        return Bounds(estimate, lower, upper, np.isnan(estimate))

    def _of_output(
        self, transform: QuickTransform, size: int, statistic: SobolIndices, column: int, level: float
    ) -> Bounds:
        require_independent(transform)
        if self._latest is None or self._latest.size != size:
            self._latest = _Split(self.plan, self.runs, transform, size)

        inputs = len(self.runs.input_names)
        failed_at_random = Failures.of(self.runs, size, self.policy).random
        outputs = np.where(failed_at_random[:, None], 0.0, self.runs.outputs[:size, [column]])
        if self.plan.lacking(outputs)[0]:
            return unknown_indices(inputs)

        total = isinstance(statistic, TotalOrderIndices)
        of_varying = self._latest.bounds(column, total, level, failed_at_random)
        # A constant input has an index of 0, or NaN if the others have none.
        rows = np.zeros((inputs, 3)) * of_varying.rows[0]
        rows[transform.axes] = of_varying.rows
        estimate, lower, upper = rows.T
        return Bounds(estimate, lower, upper, np.isnan(estimate))


class _Split:
    """The first ``size`` runs, split into those that teach a surrogate and the later ones that check it."""

    def __init__(self, plan: Plan, runs: Runs, transform: QuickTransform, size: int) -> None:
        self.size = size
        self._plan = plan
        self._transform = transform
        self._inputs = runs.inputs[:size]
        self._outputs = runs.outputs[:size]
        self._teaching = plan.fresh_start(min(int(SETTINGS.teaching_share * size), size - SETTINGS.least_pilot))
        self._checking = np.arange(max(self._teaching, 0), size)[-_MOST_TO_CHECK:]
        self._conditional_means: dict[bool, Array] = {}
        if self._teaching < SETTINGS.least_pilot:
            return

        earlier = None
        if plan.earlier and not runs.derived_names:
            earlier = plan.earlier.apart_from(runs.inputs)
        data = TrainingData(self._inputs[: self._teaching], self._outputs[: self._teaching])
        self._surrogate, _ = best_fit(coordinates_of(transform), data, earlier, np.empty(0), True)

    def bounds(self, column: int, total: bool, level: float, failed_at_random: Array) -> Bounds:
        """Return the indices of one output. The interval allows for the runs that failed other than at random."""
        checks = np.count_nonzero(~np.isnan(self._outputs[self._checking, column]))
        if self._teaching < SETTINGS.least_pilot or checks < SETTINGS.least_pilot / 2:
            return unknown_indices(self._transform.dimension)
        decomposition = self._pools.decomposition(self._surrogate.basis.vectors[:, column], total)
        return index_bounds(decomposition, self._held_out(column, total, failed_at_random), total, level)

    def _held_out(self, column: int, total: bool, failed_at_random: Array) -> HeldOutRuns:
        rows = self._checking
        scores = self._plan.scores(self.size)
        if total not in self._conditional_means:
            rng = self._rng(_FOR_CONDITIONAL_MEANS)
            self._conditional_means[total] = conditional_means(self._predict, scores[rows], total, rng)

        missing = np.isnan(self._outputs[:, column])
        ratios = self._plan.ratios(self.size)[rows]
        counted = np.count_nonzero(ratios * ~(missing & failed_at_random)[rows])

        vector = self._surrogate.basis.vectors[:, column]
        predictions = self._at_checking_runs @ vector
        errors = self._outputs[rows, column] - self._surrogate.basis.offset[column] - predictions

        failed = self._plan.weights(self.size) @ (missing & ~failed_at_random)
        unseen = Exploration(scores, ~missing).unseen
        return HeldOutRuns(
            weights=ratios / max(counted, 1),
            errors=np.where(missing[rows], 0, errors),
            predictions=predictions,
            conditional_means=self._conditional_means[total] @ vector,
            expected_square=float(self._expected_squares[column]),
            unknown=SETTINGS.unseen_deviations**2 * (unseen + failed),
        )

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self._plan.designs[0].state["seed"], _STREAM_OF_INDICES, self.size, purpose])

    def _predict(self, scores: Array) -> Array:
        return self._surrogate.mean(self._transform.of_scores(scores)).astype(float)

    @cached_property
    def _pools(self) -> PickFreeze:
        dimension = self._transform.dimension
        kernels_per_point = POOLS * (dimension + 2) * min(self._teaching, 1024)
        affordable = 2 ** np.floor(np.log2(SETTINGS.most_kernels / kernels_per_point))
        return PickFreeze.of(self._predict, dimension, int(np.clip(affordable, 512, 2048)), self._rng(_FOR_POOLS))

    @cached_property
    def _expected_squares(self) -> Array:
        """The mean squared error of each output, as the surrogate expects it."""
        scores = self._rng(_FOR_EXPECTED_ERRORS).standard_normal((1024, self._transform.dimension))
        components = self._surrogate.posterior(self._transform.of_scores(scores))
        _, below, above = self._surrogate.basis.posterior(components)
        return np.square([below, above]).mean(axis=(0, 1))

    @cached_property
    def _at_checking_runs(self) -> Array:
        return self._surrogate.mean(self._inputs[self._checking])
