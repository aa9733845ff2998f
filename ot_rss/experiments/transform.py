"""The map from the unit cube to an input distribution."""

from functools import cached_property

import numpy as np
import openturns as ot
from scipy import special

from ot_rss import _checks
from ot_rss._checks import Array
from ot_rss._convert import class_name, seeded
from ot_rss.experiments import joint_maps
from ot_rss.experiments.joint_maps import Map
from ot_rss.experiments.marginals import OPENTURNS_ERRORS, Marginal, Tabulated, marginal_of

_EDGE = 2.0**-53
_ON_A_SURFACE = (
    "Bingham", "Kent", "ManifoldMappedDistribution", "MatrixFisher", "RiemannianGaussian", "VonMisesFisher",
    "WrappedNormal",
)  # fmt: skip
_REFUSED = {
    **dict.fromkeys(_ON_A_SURFACE, "it lies on a curved surface, and has no conditional quantiles"),
    **dict.fromkeys(("Wishart", "InverseWishart"), "OpenTURNS needs minutes for each random matrix"),
    "MarshallOlkinCopula": "part of it lies on a curve, where OpenTURNS has no conditional quantile",
}


class Transform:
    """It is checked against the distribution when it is made, and refuses one that it cannot match.

    ``marginals`` is None unless the distribution is a set of marginals under a copula.
    """

    def __init__(self, distribution: ot.Distribution) -> None:
        self.distribution = ot.Distribution(distribution)
        self.dimension: int = distribution.getDimension()
        self.names: list[str] = list(distribution.getDescription())
        self.marginals: list[Marginal] | None = None
        self._cholesky: Array | None = None
        self._map: Map | None = None
        with seeded(0):  # some distributions sample to find their range or their CDF
            self._build()

    def _build(self) -> None:
        distribution, kind = self.distribution, class_name(self.distribution)
        inner = distribution.getImplementation()
        if self.dimension == 1:
            parts, copula = [distribution], ot.IndependentCopula(1)
        elif kind == "JointDistribution":
            parts, copula = list(inner.getDistributionCollection()), inner.getCore()
        elif kind == "Normal":
            parts = [ot.Distribution(ot.Normal(*pair)) for pair in zip(inner.getMu(), inner.getSigma(), strict=True)]
            copula = ot.IndependentCopula(1) if inner.hasIndependentCopula() else ot.NormalCopula(inner.getR())
        else:
            self._map = _joint_map(distribution)
            return
        self.marginals = [_marginal(part, name) for part, name in zip(parts, self.names, strict=True)]
        copula = ot.Distribution(copula)
        if copula.isCopula() and copula.hasIndependentCopula():
            return
        if class_name(copula) == "NormalCopula":
            self._cholesky = np.linalg.cholesky(np.array(copula.getShapeMatrix()))
        else:
            self._map = _joint_map(copula)

    def __reduce__(self) -> tuple[type, tuple[ot.Distribution]]:
        return Transform, (self.distribution,)

    def __deepcopy__(self, memo: dict) -> "Transform":
        return self  # it never changes

    def __call__(self, unit: Array) -> Array:
        if not len(unit):
            return np.empty((0, self.dimension))
        if self._cholesky is not None:
            return self.of_scores(special.ndtri(unit))
        points = unit if self._map is None else self._map(unit)
        if self.marginals is not None:
            columns = np.ascontiguousarray((points if self._map is None else points.clip(1e-300, 1 - _EDGE)).T)
            points = np.column_stack([each.of_unit(x) for each, x in zip(self.marginals, columns, strict=True)])
        return _finite(points)

    def of_scores(self, scores: Array) -> Array:
        """From independent standard normal values."""
        if self._map is not None or self.marginals is None:
            return self(special.ndtr(scores).clip(_EDGE, 1 - _EDGE))
        columns = scores.T if self._cholesky is None else self._cholesky @ scores.T
        return _finite(np.column_stack([each.of_scores(z) for each, z in zip(self.marginals, columns, strict=True)]))

    @cached_property
    def quick(self) -> "Transform":
        """Nearly the same transform, from tables."""
        quick = Transform.__new__(Transform)
        vars(quick).update(vars(self), marginals=self.marginals and [Tabulated(each) for each in self.marginals])
        return quick

    def laws(self) -> list[str]:
        """Each marginal in words, and then the dependence, if there is any."""
        if self.marginals is None:
            return [f"part of a {class_name(self.distribution)}"] * self.dimension
        dependence = [] if self._cholesky is None and self._map is None else [self.distribution.getCopula()]
        parts = [*map(self.distribution.getMarginal, range(self.dimension)), *dependence]
        return [" ".join(str(part).split())[:200] for part in parts]

    def fingerprint(self) -> Array:
        """The images of fixed points, tails included, by which a distribution is recognised."""
        return self(fingerprint_points(self.dimension))

    def matches(self, fingerprint: Array) -> bool:
        return same_fingerprint(self.fingerprint(), fingerprint)


def fingerprint_points(dimension: int) -> Array:
    levels = np.concatenate([[1e-6, 1e-4, 1e-2], np.linspace(0.05, 0.95, 25), [0.99, 0.9999, 0.999999]])
    steps = 1 + np.arange(dimension) % (len(levels) - 1)
    return levels[(np.arange(len(levels))[:, None] * steps + steps) % len(levels)]


def same_fingerprint(first: Array, second: Array) -> bool:
    """Up to the precision of numerical quantiles."""
    if first.shape != second.shape:
        return False
    spread = np.subtract(*np.quantile(first, [0.9, 0.1], axis=0))
    return bool((np.abs(first - second) <= 1e-6 * spread + 1e-9 * np.abs(first)).all())


def _finite(points: Array) -> Array:
    if not np.isfinite(points).all():
        rows = np.flatnonzero(~np.isfinite(points).all(axis=1))
        raise ValueError(f"distribution gave NaN or infinite inputs in rows {_checks.listed(rows)}")
    return points


def _marginal(distribution: ot.Distribution, name: str) -> Marginal:
    try:
        return marginal_of(distribution)
    except OPENTURNS_ERRORS as error:
        raise ValueError(
            f"input {name}, a {class_name(distribution)}, has no reliable quantile: {error}. "
            "Give it in units in which it is of order 1, or as another distribution."
        ) from None


def _joint_map(distribution: ot.Distribution) -> Map:
    kind = class_name(distribution)
    if kind == "MinCopula":
        return lambda unit: unit[:, [0] * unit.shape[1]]
    if kind in _REFUSED:
        raise ValueError(f"distribution has a {kind}, which cannot be sampled from the unit cube: {_REFUSED[kind]}")
    if kind == "BlockIndependentCopula":
        return joint_maps.by_block(list(distribution.getImplementation().getCopulaCollection()), _block_of_copula)
    if kind == "BlockIndependentDistribution" or not distribution.isContinuous():
        return joint_maps.in_parts(distribution, Transform)
    if kind == "EmpiricalBernsteinCopula":
        return joint_maps.fitted_copula(distribution)
    try:
        return joint_maps.isoprobabilistic(distribution)
    except OPENTURNS_ERRORS as error:
        if kind == "Mixture":
            return joint_maps.in_parts(distribution, Transform)
        raise ValueError(
            f"distribution has no isoprobabilistic transform that fits its {kind}: {str(error)[:200]}. "
            "Give it in units in which it is of order 1, or as marginals under a copula."
        ) from None


def _block_of_copula(copula: ot.Distribution) -> Map:
    return (lambda unit: unit) if copula.hasIndependentCopula() else _joint_map(copula)
