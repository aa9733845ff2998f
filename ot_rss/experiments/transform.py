"""The map from the unit cube to an input distribution."""

from collections.abc import Callable

import numpy as np
import openturns as ot
from scipy import stats

from ot_rss import _checks
from ot_rss._checks import Array
from ot_rss._convert import class_name, to_sample

_Map = Callable[[Array], Array]


class Transform:
    """OpenTURNS' isoprobabilistic transform, mended for multivariate distributions with atoms."""

    def __init__(self, distribution: ot.Distribution) -> None:
        self.distribution = distribution
        self.dimension: int = distribution.getDimension()
        self.names: list[str] = list(distribution.getDescription())
        self._map = _build_map(distribution)

    def __reduce__(self) -> tuple[type, tuple[ot.Distribution]]:
        return Transform, (self.distribution,)

    def __deepcopy__(self, memo: dict) -> "Transform":
        return self  # it never changes

    def __call__(self, unit: Array) -> Array:
        if not len(unit):
            return np.empty((0, self.dimension))
        points = self._map(unit)
        if not np.isfinite(points).all():
            rows = np.flatnonzero(~np.isfinite(points).all(axis=1))
            raise ValueError(f"distribution gave NaN or infinite inputs in rows {_checks.listed(rows)}")
        return points

    def fingerprint(self) -> Array:
        """The images of fixed points, tails included, by which a distribution is recognised."""
        levels = np.concatenate([[1e-6, 1e-4, 1e-2], np.linspace(0.05, 0.95, 25), [0.99, 0.9999, 0.999999]])
        steps = 1 + np.arange(self.dimension) % (len(levels) - 1)
        return self(levels[(np.arange(len(levels))[:, None] * steps + steps) % len(levels)])

    def matches(self, fingerprint: Array) -> bool:
        """Whether the fingerprint is this distribution's, up to the precision of numerical quantiles."""
        own = self.fingerprint()
        if own.shape != fingerprint.shape:
            return False
        spread = np.subtract(*np.quantile(own, [0.9, 0.1], axis=0))
        return bool((np.abs(own - fingerprint) <= 1e-6 * spread + 1e-9 * np.abs(own)).all())


def _build_map(distribution: ot.Distribution) -> _Map:
    kind, inner = class_name(distribution), distribution.getImplementation()
    if distribution.getDimension() == 1 or kind == "JointDistribution" or distribution.isContinuous():
        return _isoprobabilistic(distribution)
    if kind == "Multinomial":
        return _by_binomials(inner.getN(), np.array(inner.getP()))
    if kind == "BlockIndependentDistribution":
        return _by_block(list(inner.getDistributionCollection()))
    if distribution.isDiscrete():
        return _by_atom(np.array(distribution.getSupport()), np.array(distribution.getProbabilities()))
    if kind == "Mixture":
        return _by_component(list(inner.getDistributionCollection()), np.array(inner.getWeights()))
    raise ValueError(
        f"distribution is a multivariate {kind} that is neither continuous nor discrete, and has no reliable "
        "transform. Write it as a JointDistribution, a BlockIndependentDistribution or a Mixture."
    )


def _isoprobabilistic(distribution: ot.Distribution) -> _Map:
    try:
        function = ot.DistributionTransformation(ot.IndependentCopula(distribution.getDimension()), distribution)
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"distribution has no isoprobabilistic transform: {error}") from None
    chunk = 2**15  # OpenTURNS' intermediate samples stay small enough for the cache

    def transform(unit: Array) -> Array:
        points = np.empty_like(unit)
        for start in range(0, len(unit), chunk):
            points[start : start + chunk] = function(to_sample(unit[start : start + chunk]))
        return points

    return transform


def _by_block(blocks: list[ot.Distribution]) -> _Map:
    maps = [_build_map(block) for block in blocks]
    cuts = np.cumsum([block.getDimension() for block in blocks])[:-1]
    return lambda unit: np.hstack([map_(part) for map_, part in zip(maps, np.hsplit(unit, cuts), strict=True)])


def _by_binomials(trials: int, probabilities: Array) -> _Map:
    """Each count is binomial in the trials that are left. OpenTURNS 1.27 gets this wrong."""
    left = 1 - np.cumsum(probabilities) + probabilities
    chances = probabilities / np.maximum(left, np.maximum(probabilities, np.finfo(float).tiny))

    def transform(unit: Array) -> Array:
        counts = np.zeros_like(unit)
        for axis, chance in enumerate(chances):
            counts[:, axis] = stats.binom.ppf(unit[:, axis], trials - counts.sum(axis=1), chance)
        return counts

    return transform


def _by_atom(support: Array, probabilities: Array) -> _Map:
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


def _by_component(components: list[ot.Distribution], weights: Array) -> _Map:
    """The first axis picks the component, and is then stretched to serve it too."""
    maps = [_build_map(component) for component in components]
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
