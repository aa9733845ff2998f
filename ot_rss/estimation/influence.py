"""Influence functions: how much one output moves a statistic, and how much a surrogate's error is expected to."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation import formulas


class Posterior(NamedTuple):
    """Predictions, with their standard errors downward and upward."""

    values: Array
    below: Array
    above: Array

    def toward(self, outputs: Array) -> Array:
        """Return the standard error on the side of these outputs."""
        return np.where(outputs > self.values, self.above, self.below)


class Influence(ABC):
    """The influence function of a statistic, at a weighted sample. Its values are called effects.

    To first order, the statistic moves as the mean effect does. Outputs have the shape (points, outputs), and so do
    their effects. The ``estimate`` and the other figures of the sample have one value for each output.
    """

    #: Whether every error of a prediction counts, and not only one that crosses a threshold.
    smooth: bool

    def __init__(self, estimate: Array, values: Array, weights: Array) -> None:
        self.estimate = estimate
        self._values = values
        self._weights = weights

    @cached_property
    def mean(self) -> Array:
        return formulas.mean(self._values, self._weights)

    @cached_property
    def deviation(self) -> Array:
        return np.sqrt(formulas.variance(self._values, self._weights))

    @abstractmethod
    def of(self, values: Array) -> Array:
        """Return the effect of each output, up to a constant."""

    @abstractmethod
    def expected_squares(self, posterior: Posterior, inflation: Array | float = 1.0) -> Array:
        """Return the expected squared error of the effect of each prediction. ``inflation`` multiplies the spreads."""

    @abstractmethod
    def of_unseen(self) -> Array:
        """Return the effect that a region where no run has been is taken to have."""

    def departs(self, values: Array) -> Array:
        """Return whether the effect of each value differs from that of the median, as on a threshold's rarer side."""
        return self.of(values) != self._usual_effect

    @cached_property
    def _usual_effect(self) -> Array:
        return self.of(formulas.quantile(self._values, self._weights, 0.5)[None])

    def of_half_width(self, half_width: Array) -> Array:
        """Return the mean effect that moves the statistic so far."""
        return half_width

    def affordable_mass(self, half_width: Array) -> Array:
        """Return the probability of an unseen region that would move the statistic so far."""
        return self.of_half_width(half_width) / np.maximum(self.of_unseen(), 1e-300)

    def spread(self) -> Array:
        """Return the standard deviation of the effect of a random run."""
        return np.sqrt(formulas.variance(self.of(self._values), self._weights))


class SmoothInfluence(Influence):
    """The influence of a moment, which is a polynomial of this ``order``, or that of a superquantile.

    ``derivative`` gives the effects, from outputs and from the values and weights of a sample.
    """

    smooth = True

    def __init__(
        self, estimate: Array, values: Array, weights: Array, derivative: Callable[..., Array], order: float
    ) -> None:
        super().__init__(estimate, values, weights)
        self._derivative = derivative
        self._order = order
        self._sample = values, weights
        if order <= 2:  # two points with the same mean and variance give the same effects, far more quickly
            self._sample = self.mean + np.outer([-1, 1], self.deviation), np.full(2, 0.5)

    def of(self, values: Array) -> Array:
        return np.nan_to_num(self._derivative(values, *self._sample), copy=False)

    def expected_squares(self, posterior: Posterior, inflation: Array | float = 1.0) -> Array:
        values, below, above = posterior
        if self._order == 1:
            return np.square(inflation) * (np.square(below) + np.square(above)) / 2
        # Gauss' rule of three points.
        middle, low, high = np.split(self.of(np.vstack([values, values - 3**0.5 * below, values + 3**0.5 * above])), 3)
        return np.square(inflation) * (np.square(low - middle) + np.square(high - middle)) / 6

    def of_unseen(self) -> Array:
        outputs = self.mean + np.outer([-1, 0, 1], SETTINGS.unseen_deviations * self.deviation)
        if self._order == np.inf:  # a superquantile may lie farther out
            outputs[2] = np.maximum(outputs[2], self.estimate + self.deviation)
        return np.ptp(self.of(outputs), axis=0) / 2


class VarianceShareInfluence(SmoothInfluence):
    """The influence of the variance, for a statistic whose width is a share of that, as that of a Sobol' index is."""

    def of_half_width(self, half_width: Array) -> Array:
        return half_width * self.estimate


class ThresholdInfluence(Influence):
    """The influence of a probability, whose effect is 1 in the event and 0 outside it."""

    smooth = False

    def __init__(
        self, estimate: Array, values: Array, weights: Array, compare: Callable[..., Array], threshold: Array | float
    ) -> None:
        super().__init__(estimate, values, weights)
        self._compare = compare
        self.threshold = threshold

    def at(self, threshold: Array) -> "ThresholdInfluence":
        moved = copy.copy(self)
        moved.threshold = threshold
        return moved

    def of(self, values: Array) -> Array:
        return self._compare(values, self.threshold).astype(float)

    def expected_squares(self, posterior: Posterior, inflation: Array | float = 1.0) -> Array:
        """Return the chance that the output is on the other side."""
        spreads = inflation * np.where(posterior.values > self.threshold, posterior.below, posterior.above)
        distances = np.abs(posterior.values - self.threshold)
        return special.ndtr(-distances / np.maximum(spreads, distances / 40 + 1e-300))

    def of_unseen(self) -> Array:
        return np.ones(self._values.shape[1])


class QuantileInfluence(ThresholdInfluence):
    """The influence of a quantile, which is taken as that of the probability below it."""

    def of_half_width(self, half_width: Array) -> Array:
        near = np.abs(self._values - self.estimate) <= half_width
        return np.where(half_width > 0, formulas.mean(near.astype(float), self._weights) / 2, 0.0)
