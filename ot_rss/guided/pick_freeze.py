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
class Decomposition:
    """The mean of a surrogate, its variance in each pool, and each input's part of that, of shape (pools, inputs)."""

    mean: float
    variances: Array
    parts: Array


@dataclass(frozen=True, eq=False)
class PickFreeze:
    """Predictions on independent pools, at two sets of points and with each input of the first taken from the second.

    This is the pick-freeze design of Saltelli and others, "Variance based sensitivity analysis of model output", 2010.
    ``first`` and ``second`` have the shape (pools, points, components), and ``swapped`` has the shape
    (pools, inputs, points, components).
    """

    first: Array
    second: Array
    swapped: Array

    @classmethod
    def of(cls, predict: Predictor, dimension: int, size: int, rng: np.random.Generator) -> "PickFreeze":
        """Predict on new pools of ``size`` points each."""
        at_first, at_second, at_swapped = [], [], []
        for _ in range(POOLS):
            first, second = np.hsplit(_normal_points(2 * dimension, size, rng), 2)
            at_first.append(predict(first))
            at_second.append(predict(second))
            at_swapped.append([predict(np.where(one, second, first)) for one in np.eye(dimension, dtype=bool)])
        return cls(np.array(at_first), np.array(at_second), np.array(at_swapped))

    def decomposition(self, vector: Array, total: bool) -> Decomposition:
        """Split the variance of the output that is this ``vector`` of the components, by total or first-order parts."""
        first = self.first @ vector
        second = self.second @ vector
        changes = self.swapped @ vector - first[:, None]
        mean = (first.mean() + second.mean()) / 2
        variances = np.square(np.hstack([first, second]) - mean).mean(axis=1)
        # These are the estimators of Jansen and of Saltelli.
        products = np.square(changes) / 2 if total else changes * (second - mean)[:, None]
        return Decomposition(mean, variances, products.mean(axis=2))


def _normal_points(dimension: int, size: int, rng: np.random.Generator) -> Array:
    return special.ndtri(qmc.Sobol(dimension, seed=rng).random(size) + 2.0**-31)


def conditional_means(predict: Predictor, scores: Array, total: bool, rng: np.random.Generator) -> Array:
    """Return the mean prediction given each input of each run or, for a total index, given all its other inputs.

    The result has the shape (runs, inputs, components).
    """
    runs, dimension = scores.shape
    # Each run averages over the same few Sobol' points, under its own random shift.
    inner = special.ndtr(_normal_points(dimension, _INNER_POINTS, rng))
    shifted = (inner + rng.random((runs, 1, dimension))) % 1
    others = special.ndtri(shifted.clip(1e-12, 1 - 1e-12))

    means = []
    for one in np.eye(dimension, dtype=bool):
        is_given = ~one if total else one
        points = np.where(is_given, scores[:, None], others)
        predictions = predict(points.reshape(-1, dimension))
        means.append(predictions.reshape(runs, _INNER_POINTS, -1).mean(axis=1))
    return np.stack(means, axis=1)


@dataclass(frozen=True, eq=False)
class HeldOutRuns:
    """One output at the runs that the surrogate has not seen.

    Attributes
    ----------
    weights, errors, predictions : arrays of shape (runs,)
    conditional_means : array of shape (runs, inputs)
    expected_square : float
        The mean squared error that the surrogate itself expects.
    unknown : float
        The share of the variance that could lie where runs failed, or where none was made.
    """

    weights: Array
    errors: Array
    predictions: Array
    conditional_means: Array
    expected_square: float
    unknown: float


def unknown_indices(count: int) -> Bounds:
    """Return so many indices that have no estimate, and may lie anywhere from 0 to 1."""
    return Bounds(np.full(count, np.nan), np.zeros(count), np.ones(count), np.ones(count, dtype=bool))


def index_bounds(surrogate: Decomposition, held_out: HeldOutRuns, total: bool, level: float) -> Bounds:
    """Return the index of each input with its interval, by the equation at the top of this module."""
    # These tables have a row for each run, and either one column or one for each input.
    weights = held_out.weights[:, None]
    errors = held_out.errors[:, None]  # r
    centred = held_out.predictions[:, None] - surrogate.mean  # g
    projected = held_out.conditional_means - surrogate.mean  # Pg
    if total:
        projected = centred - projected

    mean_square = float(held_out.weights @ np.square(held_out.errors))
    variance = surrogate.variances.mean() + 2 * (weights * errors * centred).sum() + mean_square
    variance = max(variance, mean_square, surrogate.variances.mean() / 4)  # a few heavy runs can take it near zero
    if variance <= 0:
        return unknown_indices(surrogate.parts.shape[1])
    parts = surrogate.parts.mean(axis=0) + 2 * (weights * errors * projected).sum(axis=0)
    estimate = (parts / variance).clip(0, 1)

    # The sampling error of the runs is the larger of what they show and what the surrogate expects.
    one_sided = (1 + level) / 2
    unexplained = max(SETTINGS.indices_caution * mean_square, held_out.expected_square)
    effects = 2 * errors * (projected - estimate * centred) - estimate * np.square(errors)
    expected_error = 2 * np.sqrt(unexplained * variance * estimate * (1 - estimate) / len(errors))
    of_runs = np.maximum(observed_errors(weights * effects, one_sided), special.ndtri(one_sided) * expected_error)
    pool_spread = (surrogate.parts - estimate * surrogate.variances[:, None]).std(axis=0, ddof=1)
    of_pools = special.stdtrit(POOLS - 1, one_sided) * pool_spread / POOLS**0.5
    margin = np.hypot(of_runs, of_pools) / variance

    # Any input could own none or all of the variance of r, and of the variance that the runs do not show.
    hidden = (unexplained - mean_square) / variance + held_out.unknown
    lower = estimate * (1 - hidden) - margin
    upper = estimate + margin + mean_square / variance + (1 - estimate) * hidden
    return Bounds(estimate, lower, upper, np.zeros(len(estimate), dtype=bool)).within(SobolIndices.value_range)
