"""Where best to split a stratum, when strata are intervals of the output."""

from itertools import pairwise
from typing import Any

import numpy as np
import openturns as ot
from scipy import integrate, optimize, special

from ot_rss._support import validate
from ot_rss.adapters.distributions import to_distribution


def computeSplitVariance(distribution: ot.Distribution, imbalance: float, stratum: Any = (0.5, 1.0)) -> float:
    """Return the variance of the estimated mean after one stratum is split, with one point per stratum.

    Parameters
    ----------
    distribution : ot.Distribution
        The distribution of the output, of dimension 1.
    imbalance : float
        The share of the stratum's probability that is in its lower part. A share of 0 or 1 leaves it whole.
    stratum : pair of float, default (0.5, 1.0)
        The probability levels between which the stratum lies. What lies below it is one stratum, and so is what lies
        above. The default is the paper's: the upper of two halves.

    Returns
    -------
    float
        The variance of the stratified estimate of the mean.

    Raises
    ------
    ValueError
        If the distribution does not have dimension 1, if ``imbalance`` is outside [0, 1], or if ``stratum`` is not two
        increasing levels in [0, 1].

    Examples
    --------
    >>> round(computeSplitVariance(ot.Uniform(0.0, 1.0), 0.5), 6)
    0.005859
    """
    distribution = to_distribution(distribution)
    if distribution.getDimension() != 1:
        raise ValueError(f"distribution must have dimension 1, got {distribution.getDimension()}")
    if not 0 <= validate.number(imbalance, "imbalance") <= 1:
        raise ValueError(f"imbalance must be in [0, 1], got {imbalance}")
    bounds = validate.floats(stratum, "stratum")
    if bounds.shape != (2,) or not 0 <= bounds[0] < bounds[1] <= 1:
        raise ValueError(f"stratum must be two increasing levels in [0, 1], got {stratum}")
    levels = np.unique([0, *bounds, bounds[0] + imbalance * (bounds[1] - bounds[0]), 1])
    return sum(_contribution(distribution, low, high) for low, high in pairwise(levels))


def computeOptimalSplit(distribution: ot.Distribution, stratum: Any = (0.5, 1.0)) -> float:
    """Return the imbalance for which :func:`computeSplitVariance` is least.

    Parameters
    ----------
    distribution : ot.Distribution
        The distribution of the output, of dimension 1.
    stratum : pair of float, default (0.5, 1.0)
        The probability levels between which the stratum lies. The default is the upper of two halves.

    Returns
    -------
    float
        The share of the stratum's probability that is in its lower part after the best split.

    Raises
    ------
    ValueError
        If the distribution does not have dimension 1, or ``stratum`` is not two increasing levels in [0, 1].

    Examples
    --------
    >>> round(computeOptimalSplit(ot.Normal()), 3)
    0.632
    """

    def variance(imbalance: float) -> float:
        return computeSplitVariance(distribution, imbalance, stratum)

    # A coarse scan first, since an output with several modes gives several minima.
    grid = np.linspace(0, 1, 21)
    best = 1 + np.argmin([variance(imbalance) for imbalance in grid[1:-1]])
    return float(optimize.minimize_scalar(variance, bounds=grid[[best - 1, best + 1]], method="bounded").x)


def _contribution(distribution: ot.Distribution, low: float, high: float) -> float:
    """The squared probability of a stratum times the variance within it."""
    centre = distribution.computeScalarQuantile((low + high) / 2)

    def moments(score: float) -> validate.Array:
        # On the normal scale, a tail is smooth enough for quadrature.
        deviation = distribution.computeScalarQuantile(special.ndtr(-abs(score)), bool(score > 0)) - centre
        return np.array([deviation, deviation**2]) * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)

    first, second = integrate.quad_vec(moments, *special.ndtri([low, high]).clip(-8, 8), epsrel=1e-9, limit=200)[0]
    return float((high - low) * second - first**2)
