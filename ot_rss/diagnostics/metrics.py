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
    """Return the coefficient of variation of the volumes of the Voronoi cells. 0 is a perfect fill.

    Parameters
    ----------
    design : Design or 2-d sequence of float
        Points in the unit cube.
    probeNumber : int, optional
        How many points measure the volumes: by default 256 per cell, and at least 65,536.
    """
    volumes = _voronoi_volumes(design, probeNumber)
    return float(volumes.std() / volumes.mean())


def computeVoronoiRatio(design: Any, probeNumber: int | None = None) -> float:
    """Return the volume of the largest Voronoi cell over that of the smallest.

    It is infinite if no probe falls in the smallest. The arguments are those of :func:`computeVoronoiMetric`.
    """
    volumes = _voronoi_volumes(design, probeNumber)
    return float(volumes.max() / volumes.min()) if volumes.min() else np.inf


def computeWrapAroundDiscrepancy(design: Any) -> float:
    """Return the wrap-around L2 discrepancy of points in the unit cube. SciPy's figure is its square."""
    return float(np.sqrt(max(stats.qmc.discrepancy(_unit_points(design), method="WD"), 0)))


def computeSpuriousCorrelation(design: Any) -> float:
    """Return the largest absolute correlation between two axes of points in the unit cube."""
    points = _unit_points(design)
    matrix = np.array(WeightedSample(points, np.ones(len(points))).computeLinearCorrelation())
    return float(np.abs(np.triu(matrix, 1)).max())


def computeConditionNumber(design: Any) -> float:
    """Return the condition number of XᵀX, for points of the unit cube scaled to [-1, 1]. 1 is orthogonal."""
    scaled = 2 * _unit_points(design) - 1
    return float(np.linalg.cond(scaled.T @ scaled))


def computeAreaMetric(sample: WeightedSample, reference: Any) -> float:
    """Return the area between the CDF of a weighted sample and that of a reference.

    Parameters
    ----------
    sample : WeightedSample
        One component.
    reference : ot.Distribution, WeightedSample or sequence of float
        One component.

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
