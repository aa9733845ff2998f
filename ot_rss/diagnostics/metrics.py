"""How well points fill the unit cube, and how far a weighted CDF is from a reference."""

from typing import Any

import numpy as np
import openturns as ot
from scipy import stats
from scipy.spatial import KDTree

from ot_rss._support import validate
from ot_rss._support.convert import random_generator, to_point, to_sample
from ot_rss._support.validate import Array
from ot_rss.adapters.distributions import to_distribution
from ot_rss.estimation.weighted_sample import WeightedSample
from ot_rss.experiments.design import Design
from ot_rss.strata.boxes import Boxes
from ot_rss.strata.refinement import SobolRefinement


def computeVoronoiMetric(design: Any, probeNumber: int | None = None) -> float:
    """Return the coefficient of variation of the volumes of the Voronoi cells.

    The Voronoi cell of a point is the part of the unit cube that is nearer to it than to any other point.

    Parameters
    ----------
    design : Design or 2-d sequence of float
        A design, or points in the unit cube with one row each.
    probeNumber : int, optional
        The number of points that measure the volumes. By default, there are 256 per cell, and at least 65,536.

    Returns
    -------
    float
        The standard deviation of the volumes over their mean. A perfect fill gives 0.

    Raises
    ------
    ValueError
        If a point is outside the unit cube, or the number of probes is less than 1 or too large.

    Examples
    --------
    >>> round(computeVoronoiMetric([[0.25], [0.75]]), 3)
    0.0
    """
    volumes = _voronoi_volumes(design, probeNumber)
    return float(volumes.std() / volumes.mean())


def computeVoronoiRatio(design: Any, probeNumber: int | None = None) -> float:
    """Return the volume of the largest Voronoi cell over that of the smallest.

    Parameters
    ----------
    design : Design or 2-d sequence of float
        A design, or points in the unit cube with one row each.
    probeNumber : int, optional
        The number of points that measure the volumes. By default, there are 256 per cell, and at least 65,536.

    Returns
    -------
    float
        The ratio, which is at least 1. It is infinite if no probe falls in the smallest cell.

    Raises
    ------
    ValueError
        If a point is outside the unit cube, or the number of probes is less than 1 or too large.
    """
    volumes = _voronoi_volumes(design, probeNumber)
    return float(volumes.max() / volumes.min()) if volumes.min() else np.inf


def computeWrapAroundDiscrepancy(design: Any) -> float:
    """Return the wrap-around L2 discrepancy of points in the unit cube.

    Parameters
    ----------
    design : Design or 2-d sequence of float
        A design, or points in the unit cube with one row each.

    Returns
    -------
    float
        The discrepancy, which is smaller for points that are spread more evenly. SciPy's figure is its square.

    Raises
    ------
    ValueError
        If a point is outside the unit cube.
    """
    return float(np.sqrt(max(stats.qmc.discrepancy(_unit_points(design), method="WD"), 0)))


def computeSpuriousCorrelation(design: Any) -> float:
    """Return the largest absolute correlation between two axes of points in the unit cube.

    Parameters
    ----------
    design : Design or 2-d sequence of float
        A design, or points in the unit cube with one row each.

    Returns
    -------
    float
        The largest absolute value of Pearson's correlation, with equal weights. It is 0 if there is only one axis.

    Raises
    ------
    ValueError
        If a point is outside the unit cube, or all points have the same value on an axis.
    """
    points = _unit_points(design)
    matrix = np.array(WeightedSample(points, np.ones(len(points))).computeLinearCorrelation())
    return float(np.abs(np.triu(matrix, 1)).max())


def computeConditionNumber(design: Any) -> float:
    """Return the condition number of XᵀX, where X holds points of the unit cube scaled to [-1, 1].

    Parameters
    ----------
    design : Design or 2-d sequence of float
        A design, or points in the unit cube with one row each.

    Returns
    -------
    float
        The condition number, which is 1 for an orthogonal design.

    Raises
    ------
    ValueError
        If a point is outside the unit cube.
    """
    scaled = 2 * _unit_points(design) - 1
    return float(np.linalg.cond(scaled.T @ scaled))


def computeAreaMetric(sample: WeightedSample, reference: Any) -> float:
    """Return the area between the CDF of a weighted sample and that of a reference.

    Parameters
    ----------
    sample : WeightedSample
        The sample, which has one component.
    reference : ot.Distribution, WeightedSample or sequence of float
        The reference, which has one component. The numbers of a sequence have equal weights.

    Returns
    -------
    float
        The area, in the units of the sample.

    Raises
    ------
    ValueError
        If the sample or the reference has more than one component.

    Examples
    --------
    >>> round(computeAreaMetric(WeightedSample([0.5], [1.0]), ot.Uniform(0.0, 1.0)), 6)
    0.25
    """
    values, weights = _atoms(sample, "sample")
    if isinstance(reference, ot.Distribution | ot.DistributionImplementation):
        if reference.getDimension() != 1:
            raise ValueError(f"reference must have dimension 1, got {reference.getDimension()}")
        if not reference.isDiscrete():
            return _area_to_distribution(values, weights, to_distribution(reference))
        reference = WeightedSample(reference.getSupport(), reference.getProbabilities())
    others, other_weights = _atoms(reference, "reference")
    return float(stats.wasserstein_distance(values, others, weights, other_weights))


def _atoms(sample: Any, name: str) -> tuple[Array, Array]:
    if not isinstance(sample, WeightedSample):
        values = validate.finite_table(sample, name)
        sample = WeightedSample(values, np.ones(len(values)))
    if sample.getDimension() != 1:
        raise ValueError(f"{name} must have dimension 1, got {sample.getDimension()}")
    return sample._values[:, 0], sample._weights


def _area_to_distribution(values: Array, weights: Array, reference: ot.Distribution) -> float:
    # Between these cuts the sample's CDF is flat, the two do not cross, and the reference is smooth.
    order = np.argsort(values)
    values, cdf = values[order], np.concatenate([[0], np.cumsum(weights[order])])
    levels = np.concatenate([cdf, stats.norm.cdf(np.linspace(-7.5, 7.5, 301))]).clip(1e-14, 1 - 1e-14)
    cuts = np.unique(np.concatenate([values, np.ravel(reference.computeQuantile(to_point(levels)))]))
    nodes, node_weights = np.polynomial.legendre.leggauss(5)
    middles, halves = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / 2
    points = middles[:, None] + halves[:, None] * nodes
    exact = np.reshape(reference.computeCDF(to_sample(points.reshape(-1, 1))), points.shape)
    return float(halves @ np.abs(exact - cdf[np.searchsorted(values, middles)][:, None]) @ node_weights)


def _unit_points(design: Any) -> Array:
    points = validate.finite_table(design.getUnitSample() if isinstance(design, Design) else design, "design")
    outside = np.flatnonzero(((points < 0) | (points > 1)).any(axis=1))
    if outside.size:
        raise ValueError(f"design must lie in the unit cube: see rows {validate.listed(outside)}")
    return points


def _voronoi_volumes(design: Any, probes: int | None) -> Array:
    points = _unit_points(design)
    size, dimension = points.shape
    probes = max(256 * size, 2**16) if probes is None else validate.integer(probes, "probeNumber")
    validate.fits_in_memory(probes, dimension, "probeNumber")
    cloud = SobolRefinement.start(Boxes.cube(dimension), random_generator()).points(0, probes)
    return np.bincount(KDTree(points).query(cloud)[1], minlength=size) / probes
