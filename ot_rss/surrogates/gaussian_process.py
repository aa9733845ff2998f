"""A Gaussian process that is quick enough to refit at every stage of a study.

Its kernel is a stationary one with a length per input, plus linear and quadratic terms, plus noise.
OpenTURNS' fitter has no analytic gradient of the likelihood, and needs seconds where this needs hundredths.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import blas, lapack

from ot_rss._checks import Array

# The logarithms of the variances of the stationary, linear, square, product and noise terms.
_START = np.log([0.3, 0.3, 0.03, 0.03, 1e-4])
_LIMITS = np.log([(1e-9, 1e5), (1e-9, 1e2), (1e-12, 1e2), (1e-12, 1e2), (1e-11, 2)])
_LENGTH_LIMITS = np.log([0.05, 300])
_JITTER = 1e-12
# No region is taken to be better fitted than this share of the typical squared error.
_LEAST_CALIBRATION = 0.03
_VALUES_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class Kernel:
    """Squared exponential if ``smooth``, and else Matérn 5/2. ``logs`` holds five variances, then the lengths."""

    smooth: bool
    logs: Array

    @classmethod
    def first_guess(cls, smooth: bool, dimension: int) -> "Kernel":
        return cls(smooth, np.concatenate([_START, np.full(dimension, np.log(1.5 * np.sqrt(dimension)))]))

    @property
    def variances(self) -> Array:
        return np.exp(self.logs[:5])

    def scaled(self, points: Array) -> Array:
        return points * np.exp(-self.logs[5:])

    def correlations(self, squared_distances: Array) -> Array:
        if self.smooth:
            return np.exp(-0.5 * np.minimum(squared_distances, 200))
        distances = np.sqrt(5 * squared_distances)
        return (1 + distances * (1 + distances / 3)) * np.exp(-np.minimum(distances, 100))

    def slopes(self, squared_distances: Array, correlations: Array) -> Array:
        """Minus twice the derivative of a correlation with respect to the squared distance."""
        if self.smooth:
            return correlations
        distances = np.sqrt(5 * squared_distances)
        return 5 / 3 * correlations * (1 + distances) / (1 + distances * (1 + distances / 3))


def _squared_distances(first: Array, second: Array) -> Array:
    left = np.column_stack([first, np.square(first).sum(axis=1), np.ones(len(first))])
    right = np.column_stack([-2 * second, np.ones(len(second)), np.square(second).sum(axis=1)])
    return np.abs(left @ right.T)


def _trends(first: Array, second: Array) -> list[Array]:
    """The linear, square and product kernels, each of order 1."""
    linear = first @ second.T / first.shape[1]
    return [linear, (np.square(first) - 1) @ (np.square(second) - 1).T / first.shape[1], np.square(linear)]


def _factor(covariance: Array, noise: float) -> Array:
    """The lower Cholesky factor, with as much jitter as it takes."""
    diagonal, jitter = covariance.diagonal().copy(), _JITTER
    while jitter < 1:
        np.fill_diagonal(covariance, diagonal * (1 + jitter) + noise)
        factor, failed = lapack.dpotrf(covariance.T, lower=True)
        if not failed:
            return factor
        jitter *= 100
    raise np.linalg.LinAlgError("the covariance of the runs is not finite")


def tuned(kernel: Kernel, points: Array, values: Array, steps: int) -> tuple[Kernel, float]:
    """A likelier kernel for these standardised columns, and minus the logarithm of its likelihood."""
    trends, columns = np.array(_trends(points, points)), values.shape[1]

    def loss(logs: Array) -> tuple[float, Array]:
        trial = Kernel(kernel.smooth, logs)
        variances, scaled = trial.variances, trial.scaled(points)
        distances = _squared_distances(scaled, scaled)
        correlations = trial.correlations(distances)
        covariance = 1 + variances[0] * correlations + (variances[1:4] @ trends.reshape(3, -1)).reshape(distances.shape)
        factor = _factor(covariance, variances[4])
        solved = lapack.dpotrs(factor, values, lower=True)[0]
        half = lapack.dpotri(factor, lower=True)[0]
        pull = columns * (half + half.T - np.diag(half.diagonal())) - solved @ solved.T
        terms = [np.vdot(pull, correlations), *(trends.reshape(3, -1) @ pull.ravel()), pull.trace()]
        pull *= trial.slopes(distances, correlations)
        lengths = variances[0] * (pull.sum(axis=1) @ np.square(scaled) - (scaled * (pull @ scaled)).sum(axis=0))
        # With few runs, the likelihood alone would declare inputs idle on no evidence.
        spread = logs[5:] - logs[5:].mean()
        total = np.vdot(values, solved) / 2 + columns * np.log(factor.diagonal()).sum() + spread @ spread / 8
        return total, np.concatenate([variances * terms / 2, lengths + spread / 4])

    limits = [*_LIMITS, *[_LENGTH_LIMITS] * points.shape[1]]
    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-4}
    best = optimize.minimize(loss, kernel.logs, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return Kernel(kernel.smooth, best.x), float(best.fun)


class GaussianProcess:
    """Of standardised points, with one kernel for all columns of ``values``.

    A kink or a jump makes the error differ from place to place. So the spread that the kernel predicts is
    rescaled by how the nearest runs fare when each is left out.
    """

    def __init__(self, kernel: Kernel, points: Array, values: Array) -> None:
        self._kernel, self._points, self._scaled = kernel, points, kernel.scaled(points)
        factor = _factor(self._covariances(points)[0], kernel.variances[4])
        self._weights = lapack.dpotrs(factor, values, lower=True)[0]
        self._whitener = lapack.dtrtri(factor, lower=True)[0]
        precisions = np.square(self._whitener).sum(axis=0)[:, None]
        self.left_out_errors = self._weights / precisions
        self._surprises = np.square(self.left_out_errors) * precisions

    def mean(self, points: Array) -> Array:
        return np.vstack([self._covariances(part)[0] @ self._weights for part in self._parts(points, 1)])

    def mean_and_spread(self, points: Array) -> tuple[Array, Array]:
        means, spreads = zip(*map(self._mean_and_spread, self._parts(points, 4)), strict=True)
        return np.vstack(means), np.vstack(spreads)

    def _parts(self, points: Array, factor: int) -> list[Array]:
        """Small enough for the cache."""
        return np.array_split(points, -(-len(points) // max(factor * _VALUES_AT_ONCE // len(self._points), 1)))

    def _covariances(self, points: Array) -> tuple[Array, Array]:
        (stationary, *trends, _), own, dimension = self._kernel.variances, self._points, points.shape[1]
        distances = _squared_distances(self._kernel.scaled(points), self._scaled)
        linear = points @ (own.T / dimension)
        covariances = stationary * self._kernel.correlations(distances)
        covariances += linear * (trends[0] + trends[2] * linear)
        covariances += (np.square(points) - 1) @ ((np.square(own) - 1).T * (trends[1] / dimension))
        covariances += 1
        return covariances, distances

    def _mean_and_spread(self, points: Array) -> tuple[Array, Array]:
        covariances, distances = self._covariances(points)
        whitened = blas.dtrmm(1.0, self._whitener, covariances.T, lower=True)
        linear, squares = np.square(points).mean(axis=1), np.square(np.square(points) - 1).mean(axis=1)
        stationary, *trends, noise = self._kernel.variances
        prior = 1 + stationary + noise + trends[0] * linear + trends[1] * squares + trends[2] * np.square(linear)
        variances = np.maximum(prior - np.einsum("ij,ij->j", whitened, whitened), noise + _JITTER * prior)
        distances += distances.min(axis=1, keepdims=True) + 1e-12
        nearness = 1 / np.square(distances)
        local = nearness @ self._surprises / nearness.sum(axis=1, keepdims=True)
        calibration = local + _LEAST_CALIBRATION * np.maximum(self._surprises.mean(axis=0), 1)
        return covariances @ self._weights, np.sqrt(variances[:, None] * calibration)
