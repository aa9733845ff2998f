"""Errors near a threshold that are far larger than the surrogate expected, as those beside a small cliff are.

A normal posterior gives such errors no chance. So any candidate is taken to have each of them, as often as the latest
runs near the threshold did. The equation is under "Cliffs" in the manual's "How guidance works".
"""

import math
from typing import NamedTuple

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Influence, Posterior, ThresholdInfluence


class Strays(NamedTuple):
    """The ``errors`` of the strays, with a row for each and 0 in an output where it is none.

    ``near_runs`` is the number of runs that they were found among, for each output.
    """

    errors: Array
    near_runs: Array

    @classmethod
    def of(cls, outputs: Array, predicted: Posterior, influence: Influence) -> "Strays":
        """Find them among the latest of these runs. What was ``predicted`` of a run in advance may be NaN."""
        if not isinstance(influence, ThresholdInfluence):
            return cls(outputs[:0], np.ones(outputs.shape[1]))
        latest = slice(math.ceil((1 - SETTINGS.upset_memory) * len(outputs)), None)
        outputs, predicted = outputs[latest], Posterior(*(part[latest] for part in predicted))
        errors = np.abs(outputs - predicted.values)
        is_near = is_near_threshold(outputs, predicted.values, influence.threshold, influence.mean, influence.deviation)
        is_stray = is_near & (errors > SETTINGS.stray_surprise * predicted.toward(outputs))
        near_runs = np.maximum(is_near.sum(axis=0), SETTINGS.least_stage)
        return cls(np.where(is_stray, errors, 0.0)[is_stray.any(axis=1)], near_runs)

    def chances_to_cross(self, values: Array, influence: Influence) -> Array | float:
        """Return the chance that such an error, in either direction, takes each predicted value over the threshold."""
        if not len(self.errors) or not isinstance(influence, ThresholdInfluence):
            return 0.0
        distances = np.abs(values - influence.threshold)
        return SETTINGS.stray_factor * sum(distances < errors for errors in self.errors) / (2 * self.near_runs)


def is_near_threshold(
    outputs: Array, predicted: Array, threshold: Array | float, mean: Array, deviation: Array
) -> Array:
    """Return whether the span from each prediction to its output comes near the threshold."""
    nearest = np.clip(threshold, np.minimum(outputs, predicted), np.maximum(outputs, predicted))
    return np.abs(nearest - threshold) < SETTINGS.upset_reach * np.maximum(np.abs(threshold - mean), deviation)
