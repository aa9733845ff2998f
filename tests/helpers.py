"""Independent checks that several test files share."""

import numpy as np
import openturns as ot
from scipy import stats


def assert_unbiased(estimates, truth):
    """The mean of independent estimates is within four standard errors of the truth."""
    estimates = np.asarray(estimates, dtype=float)
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    assert np.all(np.abs(estimates.mean(axis=0) - truth) <= 4 * error + 1e-12)


def assert_covers(intervals, truth, rate):
    """Fails with a chance of 1 in 1,000 at most, if the true coverage is at least the rate."""
    hits = sum(interval.contains([truth]) for interval in intervals)
    assert hits >= stats.binom.ppf(0.001, len(intervals), rate)


def membership(design):
    """Which point is in which box, by brute force."""
    strata, points = design.getStrata(), np.array(design.getUnitSample())[:, None]
    return ((points >= np.array(strata.getLowerBounds())) & (points < np.array(strata.getUpperBounds()))).all(2)


def is_latin(points):
    slices = np.sort(np.floor(np.array(points) * len(points)), axis=0)
    return bool((slices == np.arange(len(points))[:, None]).all())


def uniform(dimension):
    return ot.JointDistribution([ot.Uniform(0.0, 1.0)] * dimension)


def width(interval):
    return np.array(interval.getUpperBound() - interval.getLowerBound())


def recording(function, inputs, outputs=1):
    """A model on whole arrays, and the list of the blocks that it has been given."""
    blocks = []

    def evaluate(sample):
        blocks.append(np.array(sample))
        return np.reshape(function(blocks[-1]), (len(sample), outputs))

    return ot.PythonFunction(inputs, outputs, func_sample=evaluate), blocks
