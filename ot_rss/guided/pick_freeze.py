"""Sobol' indices of a surrogate, corrected by runs that it has not seen.

An index is |Pf|² / |f|², where the projection P keeps a part of the centred model f. With f = g + r for a surrogate
g, |Pf|² = |Pg|² + 2 E[r Pg] + |Pr|². The first term is cheap, and runs measure the second. The third is unknown, but
it lies between 0 and the variance of r, which runs measure too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.indices import SobolIndices
from ot_rss.guided.error_budget import observed_errors
from ot_rss.guided.proposal import POOLS

# From normal scores to the components of a surrogate.
Predictor = Callable[[Array], Array]

_INNER_POINTS = 32


@dataclass(frozen=True, eq=False)
class PickFreeze:
    """Predictions on independent pools, at two sets of points and with each input of the first taken from the second.

    The axes are the pool, the input for ``swapped``, the point, and the component.
    """

    first: Array
    second: Array
    swapped: Array

    @classmethod
    def of(cls, predict: Predictor, dimension: int, size: int, rng: np.random.Generator) -> "PickFreeze":
        def pool() -> tuple[Array, Array, Array]:
            first, second = np.hsplit(_normal_points(2 * dimension, size, rng), 2)
            swapped = [predict(np.where(one, second, first)) for one in np.eye(dimension, dtype=bool)]
            return predict(first), predict(second), np.array(swapped)

        return cls(*map(np.array, zip(*(pool() for _ in range(POOLS)), strict=True)))

    def parts(self, vector: Array, total: bool) -> tuple[float, Array, Array]:
        """For the output of these components: its mean and, by pool, its variance and each input's part of it."""
        first, second, swapped = (values @ vector for values in (self.first, self.second, self.swapped))
        mean, changes = (first.mean() + second.mean()) / 2, swapped - first[:, None]
        parts = np.square(changes) / 2 if total else changes * (second - mean)[:, None]
        return mean, np.square(np.hstack([first, second]) - mean).mean(axis=1), parts.mean(axis=2)


def _normal_points(dimension: int, size: int, rng: np.random.Generator) -> Array:
    return special.ndtri(qmc.Sobol(dimension, seed=rng).random(size) + 2.0**-31)


def conditional_means(predict: Predictor, scores: Array, total: bool, rng: np.random.Generator) -> Array:
    """By run and input, the mean prediction given that input or, for a total index, given all the others."""
    count, dimension = scores.shape
    inner = special.ndtr(_normal_points(dimension, _INNER_POINTS, rng))
    others = special.ndtri(((inner + rng.random((count, 1, dimension))) % 1).clip(1e-12, 1 - 1e-12))
    mixed = (np.where(one != total, scores[:, None], others) for one in np.eye(dimension, dtype=bool))
    means = [predict(each.reshape(-1, dimension)).reshape(count, _INNER_POINTS, -1).mean(axis=1) for each in mixed]
    return np.stack(means, axis=1)


@dataclass(frozen=True, eq=False)
class HeldOutRuns:
    """Of one output, at runs that the surrogate has not seen. ``unknown`` is a share of the variance they miss."""

    weights: Array
    errors: Array
    predictions: Array
    conditional_means: Array
    expected_square: float
    unknown: float


def index_bounds(
    mean: float, variances: Array, parts: Array, held_out: HeldOutRuns, total: bool, level: float
) -> Bounds:
    weights, centred = held_out.weights[:, None], held_out.predictions[:, None] - mean
    errors = held_out.errors[:, None]
    projected = centred - (held_out.conditional_means - mean) if total else held_out.conditional_means - mean
    square = float(held_out.weights @ np.square(held_out.errors))
    variance = variances.mean() + 2 * (weights * errors * centred).sum() + square
    variance = max(variance, square, variances.mean() / 4)
    if variance <= 0:
        nothing = np.zeros(parts.shape[1])
        return Bounds(nothing * np.nan, nothing, nothing + 1, nothing == 0)
    estimate = ((parts.mean(axis=0) + 2 * (weights * errors * projected).sum(axis=0)) / variance).clip(0, 1)
    unexplained, tail = max(SETTINGS.indices_caution * square, held_out.expected_square), (1 + level) / 2
    effects = 2 * errors * (projected - estimate * centred) - estimate * np.square(errors)
    expected = 2 * np.sqrt(unexplained * variance * estimate * (1 - estimate) / len(errors)) * special.ndtri(tail)
    of_runs = np.maximum(observed_errors(weights * effects, tail), expected)
    of_pools = (
        special.stdtrit(POOLS - 1, tail) * (parts - estimate * variances[:, None]).std(axis=0, ddof=1) / POOLS**0.5
    )
    margin = np.hypot(of_runs, of_pools) / variance
    hidden = (unexplained - square) / variance + held_out.unknown
    lower, upper = estimate * (1 - hidden) - margin, estimate + margin + square / variance + (1 - estimate) * hidden
    return Bounds(estimate, lower, upper, np.zeros(len(estimate), dtype=bool)).within(SobolIndices.value_range)
