"""A Gaussian process that is quick enough to refit at every stage of a study.

Its kernel is a stationary one with a length per input, plus linear and quadratic terms, plus noise.
It follows Rasmussen and Williams, "Gaussian Processes for Machine Learning", 2006: algorithm 2.1 for predictions,
equation 5.9 for the gradient of the likelihood, and equation 5.12 for leave-one-out errors.
OpenTURNS' fitter has no analytic gradient of the likelihood, and needs seconds where this needs hundredths.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import blas, lapack

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array

# The logarithms of the variances of the stationary, linear, square, product and noise terms.
_START = np.log(SETTINGS.first_variances)
_VARIANCES = len(_START)
_LIMITS = np.log([(1e-9, 1e5), (1e-9, 1e2), (1e-12, 1e2), (1e-12, 1e2), (1e-11, 2)])
_LENGTH_LIMITS = np.log([0.05, 300])
_SIMPLE_LIMITS, _SIMPLE_LENGTH_LIMITS = (-7.0, 5.0), (-1.0, 4.0)
_FIRST_SIMPLE_NOISE = np.log(0.1)
_RIDGES = 2
_JITTER = 1e-12
_VALUES_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class Kernel:
    """Squared exponential if ``smooth``, and else Matérn 5/2.

    ``parameters`` holds the logarithms of the variances and of the lengths, then the ridges. A ridge is an oblique
    direction in which the model varies quickly, as at a resonance or a kink. One of zeros is not in use.
    """

    smooth: bool
    parameters: Array

    @classmethod
    def first_guess(cls, smooth: bool, dimension: int) -> "Kernel":
        lengths = np.full(dimension, np.log(SETTINGS.first_length * np.sqrt(dimension)))
        return cls(smooth, np.concatenate([_START, lengths, np.zeros(_RIDGES * dimension)]))

    def restarted(self, smooth: bool) -> "Kernel":
        """A start for a new search. A smooth kernel reaches as far as a rough one with shorter lengths."""
        variances = np.clip(self.parameters[:_VARIANCES], _START - 4, _START + 5)
        lengths = np.clip(self.log_lengths + 0.7 * (self.smooth - smooth), -0.7, 2.5)
        return Kernel(smooth, np.concatenate([variances, lengths, self.ridges.ravel()]))

    def with_ridge(self, ridge: Array) -> "Kernel":
        """In place of the weakest one."""
        kernel = self.restarted(self.smooth)
        kernel.ridges[np.argmin(np.square(self.ridges).sum(axis=1))] = ridge
        return kernel

    @property
    def variances(self) -> Array:
        return np.exp(self.parameters[:_VARIANCES])

    @property
    def log_lengths(self) -> Array:
        return self.parameters[_VARIANCES:].reshape(1 + _RIDGES, -1)[0]

    @property
    def ridges(self) -> Array:
        return self.parameters[_VARIANCES:].reshape(1 + _RIDGES, -1)[1:]

    @property
    def noise(self) -> float:
        return float(self.variances[4])

    def scaled(self, points: Array) -> Array:
        return np.hstack([points * np.exp(-self.log_lengths), points @ self.ridges.T])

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


class Likelihood:
    """Of kernels, for standardised columns of values."""

    def __init__(self, points: Array, values: Array) -> None:
        self._points, self._values = points, values
        self._trends = np.reshape(_trends(points, points), (3, -1))

    def tuned(self, kernel: Kernel, steps: int) -> tuple[Kernel, float]:
        """A likelier kernel, and its loss."""
        limits = [*_LIMITS, *[_LENGTH_LIMITS] * len(kernel.log_lengths), *[(-20, 20)] * kernel.ridges.size]
        tuned, loss = self._tuned_within(kernel, limits, steps)
        price = SETTINGS.ridge_price * len(kernel.log_lengths) * kernel.ridges.any(axis=1).sum()
        return tuned, float(loss + price)

    def tuned_simply(self) -> tuple[Kernel, float]:
        """Return the likeliest rough kernel in which only the last input has a length of its own, and its loss.

        With so few parameters, it cannot fit a few runs by chance. Each of its terms keeps some variance.
        """
        kernel = Kernel.first_guess(False, self._points.shape[1])
        kernel.parameters[_VARIANCES - 1] = _FIRST_SIMPLE_NOISE
        held = [(value, value) for value in kernel.parameters[_VARIANCES:]]
        held[len(kernel.log_lengths) - 1] = _SIMPLE_LENGTH_LIMITS
        return self._tuned_within(kernel, [_SIMPLE_LIMITS] * _VARIANCES + held, SETTINGS.fitting_steps)

    def _tuned_within(self, kernel: Kernel, limits: list, steps: int) -> tuple[Kernel, float]:
        best = optimize.minimize(
            lambda parameters: self._loss(Kernel(kernel.smooth, parameters))[:2],
            kernel.parameters,
            jac=True,
            method="L-BFGS-B",
            bounds=limits,
            options={"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-5},
        )
        return Kernel(kernel.smooth, best.x), float(best.fun)

    def best_ridge(self, kernel: Kernel) -> Array:
        """The direction in which a new ridge lowers the loss fastest."""
        direction = np.linalg.eigh(self._loss(kernel)[2])[1][:, 0]
        return direction * min(np.exp(-kernel.log_lengths.min()), 1.0)

    def _loss(self, kernel: Kernel) -> tuple[float, Array, Array]:
        """Minus the logarithm of the posterior, its gradient, and its Hessian for a ridge of zeros."""
        points = self._points  # of shape (runs, inputs)
        values = self._values  # of shape (runs, columns)
        variances = kernel.variances
        scaled = kernel.scaled(points)
        distances = _squared_distances(scaled, scaled)
        correlations = kernel.correlations(distances)
        covariance = 1 + variances[0] * correlations + (variances[1:4] @ self._trends).reshape(distances.shape)

        # Algorithm 2.1, lines 2, 3 and 7.
        factor = _factor(covariance, kernel.noise)
        alpha = lapack.dpotrs(factor, values, lower=True)[0]
        misfit = np.vdot(values, alpha) / 2 + values.shape[1] * np.log(factor.diagonal()).sum()

        # Equation 5.9: each derivative is half the sum of this matrix times the derivative of the covariance.
        triangle = lapack.dpotri(factor, lower=True)[0]
        inverse = triangle + triangle.T
        np.fill_diagonal(inverse, triangle.diagonal())
        sensitivity = values.shape[1] * inverse - np.dot(alpha, alpha.T)  # the operator @ is slow for one column
        by_variance = [np.vdot(sensitivity, correlations), *(self._trends @ sensitivity.ravel()), sensitivity.trace()]
        sensitivity *= kernel.slopes(distances, correlations)
        hessian = variances[0] * points.T @ (sensitivity @ points - sensitivity.sum(axis=1)[:, None] * points)

        # With few runs, the likelihood alone would declare inputs idle on no evidence.
        # Or it would shrink the lengths until every run stands alone.
        lengths = kernel.log_lengths
        ridges = kernel.ridges
        spread = lengths - lengths.mean()
        short = np.minimum(lengths + 0.5, 0)
        of_spread, of_short, of_ridges = SETTINGS.priors
        prior = (spread @ spread / of_spread + short @ short / of_short + np.vdot(ridges, ridges) / of_ridges) / 2

        by_length = spread / of_spread + short / of_short - hessian.diagonal() * np.exp(-2 * lengths)
        by_ridge = ridges @ hessian + ridges / of_ridges
        gradient = np.concatenate([variances * by_variance / 2, by_length, by_ridge.ravel()])
        return misfit + prior, gradient, hessian


class GaussianProcess:
    """Of standardised points, with one kernel for all columns of ``values``.

    A kink or a jump makes the error differ from place to place. So the spread that the kernel predicts is
    rescaled by how the nearest runs fare when each is left out.
    """

    def __init__(self, kernel: Kernel, points: Array, values: Array) -> None:
        self._kernel, self._points, self._scaled = kernel, points, kernel.scaled(points)
        factor = _factor(self._covariances(points)[0], kernel.noise)
        self._weights = lapack.dpotrs(factor, values, lower=True)[0]
        self._whitener = lapack.dtrtri(factor, lower=True)[0]
        precisions = np.square(self._whitener).sum(axis=0)[:, None]
        self.left_out_errors = self._weights / precisions
        self.left_out_spreads = precisions**-0.5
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
        (stationary, *trends), own, dimension = self._kernel.variances[:4], self._points, points.shape[1]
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
        stationary, *trends, noise = self._kernel.variances[:5]
        prior = 1 + stationary + noise + trends[0] * linear + trends[1] * squares + trends[2] * np.square(linear)
        variances = np.maximum(prior - np.einsum("ij,ij->j", whitened, whitened), noise + _JITTER * prior)
        if not SETTINGS.local_calibration:
            return covariances @ self._weights, np.sqrt(variances[:, None] * self._surprises.mean(axis=0))
        distances += distances.min(axis=1, keepdims=True) + 1e-12
        nearness = 1 / np.square(distances)
        local = nearness @ self._surprises / nearness.sum(axis=1, keepdims=True)
        calibration = local + SETTINGS.least_calibration * np.maximum(self._surprises.mean(axis=0), 1)
        return covariances @ self._weights, np.sqrt(variances[:, None] * calibration)
