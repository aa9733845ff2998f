"""Maps from the unit cube to distributions of several inputs that are not marginals under a copula."""

from collections.abc import Callable
from functools import partial

import numpy as np
import openturns as ot
from scipy import stats
from scipy.optimize import elementwise

from ot_rss._support.convert import class_name, to_point, to_sample
from ot_rss._support.validate import Array

Map = Callable[[Array], Array]

OPENTURNS_ERRORS = (TypeError, RuntimeError, ValueError)
_ON_A_SURFACE = (
    "Bingham", "Kent", "ManifoldMappedDistribution", "MatrixFisher", "RiemannianGaussian", "VonMisesFisher",
    "WrappedNormal",
)  # fmt: skip
_REFUSED = {
    **dict.fromkeys(_ON_A_SURFACE, "it lies on a curved surface, and has no conditional quantiles"),
    **dict.fromkeys(("Wishart", "InverseWishart"), "OpenTURNS needs minutes for each random matrix"),
    "MarshallOlkinCopula": "part of it lies on a curve, where OpenTURNS has no conditional quantile",
}


def of_joint(distribution: ot.Distribution, map_of: Callable[[ot.Distribution], Map]) -> Map:
    """``map_of`` maps each part of a distribution that has parts."""
    kind = class_name(distribution)
    if distribution.isCopula() and distribution.hasIndependentCopula():
        return lambda unit: unit
    if kind == "MinCopula":
        return lambda unit: unit[:, [0] * unit.shape[1]]
    if kind in _REFUSED:
        raise ValueError(f"distribution has a {kind}, which cannot be sampled from the unit cube: {_REFUSED[kind]}")
    if kind == "BlockIndependentCopula":
        return by_block(list(distribution.getImplementation().getCopulaCollection()), partial(of_joint, map_of=map_of))
    if kind == "BlockIndependentDistribution" or not distribution.isContinuous():
        return in_parts(distribution, map_of)
    if kind == "EmpiricalBernsteinCopula":
        return fitted_copula(distribution)
    try:
        return isoprobabilistic(distribution)
    except OPENTURNS_ERRORS as error:
        if kind == "Mixture":
            return in_parts(distribution, map_of)
        raise ValueError(
            f"distribution has no isoprobabilistic transform that fits its {kind}: {str(error)[:200]}. "
            "Give it in units in which it is of order 1, or as marginals under a copula."
        ) from None


def in_parts(distribution: ot.Distribution, map_of: Callable[[ot.Distribution], Map]) -> Map:
    """For blocks, mixtures and atoms, which OpenTURNS gets wrong. ``map_of`` maps each part."""
    kind, inner = class_name(distribution), distribution.getImplementation()
    if kind == "Multinomial":
        return _by_binomials(inner.getN(), np.array(inner.getP()))
    if kind == "BlockIndependentDistribution":
        return by_block(list(inner.getDistributionCollection()), map_of)
    if distribution.isDiscrete():
        return _by_atom(np.array(distribution.getSupport()), np.array(distribution.getProbabilities()))
    if kind == "Mixture":
        return _by_component([map_of(part) for part in inner.getDistributionCollection()], np.array(inner.getWeights()))
    raise ValueError(
        f"distribution is a multivariate {kind} that is neither continuous nor discrete, and has no reliable "
        "transform. Write it as a JointDistribution, a BlockIndependentDistribution or a Mixture."
    )


def by_openturns(distribution: ot.Distribution) -> Map:
    function = ot.DistributionTransformation(ot.IndependentCopula(distribution.getDimension()), distribution)
    chunk = 2**15  # OpenTURNS' intermediate samples stay small enough for the cache

    def transform(unit: Array) -> Array:
        points = np.empty_like(unit)
        for start in range(0, len(unit), chunk):
            points[start : start + chunk] = function(to_sample(unit[start : start + chunk]))
        return points

    return transform


def isoprobabilistic(distribution: ot.Distribution) -> Map:
    """OpenTURNS' transform, if its conditional CDFs lead back to the unit cube."""
    dimension, there = distribution.getDimension(), by_openturns(distribution)
    back = ot.DistributionTransformation(distribution, ot.IndependentCopula(dimension))
    unit = np.random.default_rng(0).uniform(0.002, 0.998, (8, dimension))
    gap = np.abs(np.array(back(to_sample(there(unit)))) - unit).max()
    if not gap < 1e-4:
        raise ValueError(f"its quantiles and its CDF differ by {gap:.2g}")
    return there


def fitted_copula(copula: ot.Distribution) -> Map:
    """OpenTURNS takes the first marginal to be uniform, which that of a Bernstein copula is only roughly."""

    def first_cdf(values: Array) -> Array:
        corners = np.ones((values.size, copula.getDimension()))
        corners[:, 0] = values.ravel()
        return np.reshape(copula.computeCDF(to_sample(corners)), values.shape)

    def transform(unit: Array) -> Array:
        points = unit.copy()
        points[:, 0] = elementwise.find_root(lambda x, level: first_cdf(x) - level, (0.0, 1.0), args=(unit[:, 0],)).x
        for axis in range(1, unit.shape[1]):
            points[:, axis] = copula.computeConditionalQuantile(to_point(unit[:, axis]), to_sample(points[:, :axis]))
        return points

    return transform


def by_block(blocks: list[ot.Distribution], map_of: Callable[[ot.Distribution], Map]) -> Map:
    maps = [map_of(block) for block in blocks]
    cuts = np.cumsum([block.getDimension() for block in blocks])[:-1]
    return lambda unit: np.hstack([map_(part) for map_, part in zip(maps, np.hsplit(unit, cuts), strict=True)])


def _by_binomials(trials: int, probabilities: Array) -> Map:
    """Each count is binomial in the trials that are left. OpenTURNS 1.27 gets this wrong."""
    left = 1 - np.cumsum(probabilities) + probabilities
    chances = probabilities / np.maximum(left, np.maximum(probabilities, np.finfo(float).tiny))

    def transform(unit: Array) -> Array:
        counts = np.zeros_like(unit)
        for axis, chance in enumerate(chances):
            counts[:, axis] = stats.binom.ppf(unit[:, axis], trials - counts.sum(axis=1), chance)
        return counts

    return transform


def _by_atom(support: Array, probabilities: Array) -> Map:
    """The Rosenblatt transform: each axis picks among the atoms that agree with the earlier axes."""
    order = np.lexsort(support.T[::-1])
    order = order[probabilities[order] > 0]
    support, ends = support[order], np.concatenate([[0], np.cumsum(probabilities[order])])
    differs = np.logical_or.accumulate(np.diff(support, axis=0, prepend=support[:1]) != 0, axis=1)
    groups = np.cumsum(differs, axis=0)

    def transform(unit: Array) -> Array:
        first, stop = np.zeros(len(unit), dtype=int), np.full(len(unit), len(support))
        for fraction, group in zip(unit.T, groups.T, strict=True):
            level = ends[first] + fraction * (ends[stop] - ends[first])
            chosen = group[np.clip(np.searchsorted(ends, level, side="right") - 1, first, stop - 1)]
            first, stop = np.searchsorted(group, chosen), np.searchsorted(group, chosen, side="right")
        return support[first]

    return transform


def _by_component(maps: list[Map], weights: Array) -> Map:
    """The first axis picks the component, and is then stretched to serve it too."""
    weights = weights / weights.sum()
    starts = np.cumsum(weights) - weights

    def transform(unit: Array) -> Array:
        chosen = np.searchsorted(starts, unit[:, 0], side="right") - 1
        points = unit.copy()
        points[:, 0] = np.clip((unit[:, 0] - starts[chosen]) / weights[chosen], 2.0**-53, 1 - 2.0**-53)
        for component in np.unique(chosen):
            points[chosen == component] = maps[component](points[chosen == component])
        return points

    return transform
