"""Independent checks that several test files share."""

import os
import re
import shutil
import sys
import time
import warnings
from contextlib import suppress

import numpy as np
import openturns as ot
import psutil
import pytest
from scipy import stats

import ot_rss

needs_posix = pytest.mark.skipif(os.name == "nt", reason="it needs a shell, a fork or the signals of POSIX")


def require(program):
    """Skip the test if a program is missing, or fail it where every test must run."""
    if not shutil.which(program):
        (pytest.fail if os.environ.get("OT_RSS_REQUIRE_PROGRAMS") else pytest.skip)(f"{program} is not installed")


def python(script, *arguments):
    """The command of a solver that is written in Python, and so runs on any system."""
    return [sys.executable, "-S", "-c", script, *arguments]


def assert_unbiased(estimates, truth):
    """The mean of independent estimates is within four standard errors of the truth."""
    estimates = np.asarray(estimates, dtype=float)
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    assert np.all(np.abs(estimates.mean(axis=0) - truth) <= 4 * error + 1e-12)


def assert_near(result, statistic, truth, width_at_zero=0.0):
    """Within four standard errors, each taken as a 95% half-width over 1.96, of an interval that is narrow.

    Narrow is half the size of the truth. Where a truth is zero or nearly so, it is ``width_at_zero``.
    """
    interval = result.getConfidenceInterval(statistic)
    error = np.abs(np.array(result.getEstimate(statistic)) - truth)
    assert np.all(error <= 4 / 1.96 * width(interval) / 2)
    assert np.all(width(interval) <= np.maximum(0.5 * np.abs(truth), width_at_zero))


def assert_covers(intervals, truth, rate):
    """Fails with a chance of about 1 in 1,000, if the true coverage is at least the rate.

    The count of a few intervals says little. So none of them may miss by its own width, which is six standard errors.
    """
    hits = sum(interval.contains([truth]) for interval in intervals)
    assert hits >= stats.binom.ppf(0.001, len(intervals), rate)
    if len(intervals) < 20:
        for interval in intervals:
            lower, upper = interval.getLowerBound()[0], interval.getUpperBound()[0]
            assert max(lower - truth, truth - upper) <= upper - lower


def assert_ends(processes):
    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + 20
    while any(map(alive, processes)):
        assert time.monotonic() < deadline
        time.sleep(0.02)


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


def algorithm_of(model, distribution=None, kind=ot_rss.RefinedStratifiedAlgorithm, seed=None, **settings):
    """An algorithm whose keywords are the names of its setters."""
    if seed is not None:
        ot.RandomGenerator.SetSeed(seed)
    algorithm = kind(model, distribution)
    for name, value in settings.items():
        getattr(algorithm, f"set{name}")(value)
    return algorithm


def result_of(*arguments, **settings):
    algorithm = algorithm_of(*arguments, **settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        algorithm.run()
    return algorithm.getResult()


def assert_same_result(first, second):
    assert first.getInputSample() == second.getInputSample()
    assert np.array_equal(first.getOutputSample(), second.getOutputSample(), equal_nan=True)
    assert first.getWeights() == second.getWeights()
    # The time that is still needed follows the pace of the machine.
    assert re.sub(r"(?<=more runs), or .*", "", str(first)) == re.sub(r"(?<=more runs), or .*", "", str(second))


def pointwise(function, inputs=2):
    """A model of one point, and the list of the points that it has been given."""
    points = []

    def evaluate(point):
        points.append(tuple(point))
        return [function(*point)]

    return ot.PythonFunction(inputs, 1, evaluate), points
