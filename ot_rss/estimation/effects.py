"""How much the value of one run moves a statistic, and how much a surrogate's error is expected to."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ot_rss._checks import Array
from ot_rss.estimation import formulas
from ot_rss.estimation.statistics import BuiltIn, Mean, Moment, Probability, StandardDeviation, Variance

# How far from the mean, in standard deviations, the outputs of an unseen region are taken to lie.
_UNSEEN_DEVIATIONS = 6


@dataclass(frozen=True, eq=False)
class Probes:
    """Cheap points at which a surrogate gave ``values``, with standard errors ``below`` and ``above``."""

    weights: Array
    values: Array
    below: Array
    above: Array

    def select(self, columns: Array) -> "Probes":
        return Probes(self.weights, self.values[:, columns], self.below[:, columns], self.above[:, columns])


class Effects:
    """For a weighted sample. The effects of a quantile are those of the probability below it."""

    def __init__(self, statistic: BuiltIn, values: Array, weights: Array) -> None:
        self.statistic, self._values, self._weights = statistic, values, weights
        self.estimate = statistic.on_arrays(values, weights)
        self.smooth = isinstance(statistic, Moment)
        self._sample = values, weights
        if isinstance(statistic, Mean | Variance | StandardDeviation):
            # Two points with the same mean and variance give the same effects, far more quickly.
            mean, deviation = self.centre_and_deviation
            self._sample = mean + np.outer([-1, 1], deviation), np.full(2, 0.5)

    @cached_property
    def centre_and_deviation(self) -> tuple[Array, Array]:
        return formulas.mean(self._values, self._weights), np.sqrt(formulas.variance(self._values, self._weights))

    def at(self, threshold: Array) -> "Effects":
        """As if a quantile were there."""
        moved = copy.copy(self)
        moved.estimate = threshold
        return moved

    def of(self, values: Array) -> Array:
        """Up to a constant."""
        statistic = self.statistic
        if isinstance(statistic, Moment):
            return np.nan_to_num(statistic.influence_at(values, *self._sample), copy=False)
        return statistic.indicator(values) if isinstance(statistic, Probability) else 1.0 * (values <= self.estimate)

    def expected_squares(self, probes: Probes, doubt: Array | float = 1.0) -> Array:
        """Of the difference between the effects of the true and the predicted output.

        ``doubt`` multiplies the standard errors.
        """
        if isinstance(self.statistic, Mean):
            return np.square(doubt) * (np.square(probes.below) + np.square(probes.above)) / 2
        if self.smooth:  # by Gauss' rule of three points
            ends = [probes.values, probes.values - 3**0.5 * probes.below, probes.values + 3**0.5 * probes.above]
            middle, low, high = np.split(self.of(np.vstack(ends)), 3)
            return np.square(doubt) * (np.square(low - middle) + np.square(high - middle)) / 6
        threshold = self.statistic.getThreshold() if isinstance(self.statistic, Probability) else self.estimate
        spreads = doubt * np.where(probes.values > threshold, probes.below, probes.above)
        distances = np.abs(probes.values - threshold)
        return special.ndtr(-distances / np.maximum(spreads, distances / 40 + 1e-300))

    def spread(self) -> Array:
        """The standard deviation of the effect of a random run."""
        return np.sqrt(formulas.variance(self.of(self._values), self._weights))

    def of_unseen(self) -> Array:
        """The effect that a region where no run has been is taken to have."""
        if not self.smooth:
            return np.ones(self._values.shape[1])
        mean, deviation = self.centre_and_deviation
        outputs = mean + np.outer([-1, 0, 1], _UNSEEN_DEVIATIONS * deviation)
        if self.statistic.tail_level is not None:
            outputs[2] = np.maximum(outputs[2], self.estimate + deviation)
        return np.ptp(self.of(outputs), axis=0) / 2
