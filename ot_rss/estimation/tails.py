"""Tails fitted to the outputs, which show what the skewness and the kurtosis owe to values that no run has met.

Against its normal score z, an output is taken to rise with the slope b exp(g z), as Tukey's g distribution does.
That is exact for a normal (g = 0) and a lognormal output, and a bounded one has g < 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array

_FEWEST_RUNS = 16
_GROWTHS = np.linspace(-2, 2, 81)
_STEP, _FARTHEST = 0.05, 7.0
# Longer tails are read in groups of runs.
_MOST_SPACINGS = 256


@dataclass(frozen=True)
class TailFit:
    """A tail is fitted to this ``share`` of the probability, and its growth raised by ``caution`` standard errors."""

    share: float
    caution: float

    @classmethod
    def far(cls, runs: int, caution: float) -> "TailFit":
        """Only the outermost runs show a tail that steepens late."""
        return cls(min(SETTINGS.far_tail_runs / np.sqrt(runs), SETTINGS.tail_share), caution)


def completions(values: Array, weights: Array, unseen: float, fit: TailFit) -> list[tuple[Array, Array]]:
    """Return three samples of one output, whose outermost probability ``unseen`` is from a fitted tail.

    That tail is below, above, and on both sides. The ``values`` must be in rising order, so that fits share one sort.
    """
    assert not (np.diff(values) < 0).any()
    if len(values) < _FEWEST_RUNS:
        return [(values, weights)] * 3
    mirrored, masses = _with_upper_tail(-values, weights, unseen, fit)
    lower = -mirrored, masses
    upper = _with_upper_tail(values[::-1], weights[::-1], unseen, fit)
    return [lower, upper, _with_upper_tail(-mirrored[::-1], masses[::-1], unseen, fit)]


def _with_upper_tail(values: Array, weights: Array, unseen: float, fit: TailFit) -> tuple[Array, Array]:
    """Return a sample with its upper tail replaced by a fitted one. Both samples are in falling order."""
    beyond = np.cumsum(weights)
    count = int(np.searchsorted(beyond, fit.share))
    ranks = np.unique(np.geomspace(1, max(count, 2), _MOST_SPACINGS).astype(int)) - 1
    scores = -special.ndtri(beyond[ranks] - weights[ranks] / 2)
    slopes = np.diff(values[ranks]) / np.diff(scores)
    if len(ranks) < 4 or not slopes.any():
        return values, weights
    slope_at_zero, growth = _fitted(slopes, (scores[1:] + scores[:-1]) / 2, np.diff(ranks), fit.caution)
    start = int(np.searchsorted(beyond, min(unseen, fit.share / 2)))
    edges = np.arange(-special.ndtri(beyond[start]), _FARTHEST, _STEP)
    steps = slope_at_zero * np.exp(growth * edges[:-1]) * _STEP
    tail = (values[start] + values[start + 1]) / 2 + np.cumsum(steps) - steps / 2
    masses = -np.diff(special.ndtr(-edges))
    return np.append(tail[::-1], values[start + 1 :]), np.append(masses[::-1], weights[start + 1 :])


def _fitted(slopes: Array, scores: Array, counts: Array, caution: float) -> tuple[float, float]:
    """The slope at zero and the growth, by the likelihood of exponential spacings, with the growth raised."""
    centre = np.average(scores, weights=counts)
    levels = np.exp(-np.outer(_GROWTHS, scores - centre)) @ (counts * slopes) / counts.sum()
    likeliest = np.argmin(levels)
    growth = _GROWTHS[likeliest] + caution / np.sqrt(counts @ np.square(scores - centre))
    return float(levels[likeliest] * np.exp(-growth * centre)), float(growth)
