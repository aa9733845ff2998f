"""The map from the unit cube to an input distribution."""

from functools import cached_property
from itertools import compress

import numpy as np
import openturns as ot
from scipy import special

from ot_rss._support import validate
from ot_rss._support.convert import class_name, seeded
from ot_rss._support.validate import Array
from ot_rss.adapters.distributions import CONSTANT, WHOLE_CONSTANT
from ot_rss.experiments import joint_maps
from ot_rss.experiments.dependence import EDGE, Dependence, cholesky_of
from ot_rss.experiments.joint_maps import OPENTURNS_ERRORS, Map
from ot_rss.experiments.marginals import Marginal, marginal_of
from ot_rss.experiments.quick import QuickTransform

#: How the words for a constant begin.
A_CONSTANT = "the constant "


class Transform:
    """It is checked against the distribution when it is made, and refuses one that it cannot match.

    ``marginals`` is None unless the distribution is a set of marginals under a copula. ``axes`` lists the inputs
    that have an axis of the cube, which constants do not, and ``dimension`` counts them.
    """

    def __init__(self, distribution: ot.Distribution) -> None:
        self.distribution = ot.Distribution(distribution)
        self.names: list[str] = list(distribution.getDescription())
        self.axes = np.arange(len(self.names))
        self.marginals: list[Marginal] | None = None
        self.dependence = Dependence()
        self._joint: Map | None = None
        with seeded(0):  # some distributions sample to find their range or their CDF
            self._build()
        self.dimension = len(self.axes)

    def _build(self) -> None:
        distribution, kind = self.distribution, class_name(self.distribution)
        inner, copula = distribution.getImplementation(), None
        if len(self.names) == 1:
            parts = [distribution]
        elif kind == "JointDistribution":
            parts, copula = list(inner.getDistributionCollection()), inner.getCore()
        elif kind == "Normal":
            parts = [ot.Distribution(ot.Normal(*pair)) for pair in zip(inner.getMu(), inner.getSigma(), strict=True)]
            if not inner.hasIndependentCopula():
                cholesky_of(inner.getR())  # for its message
                copula = ot.NormalCopula(inner.getR())
        else:
            self._joint = joint_maps.of_joint(distribution, Transform)
            return
        self.parts: list[ot.Distribution] = parts
        self.marginals = [_marginal(part, name) for part, name in zip(parts, self.names, strict=True)]
        varying = [place for place, part in enumerate(parts) if part.getName() not in (CONSTANT, WHOLE_CONSTANT)]
        if copula is not None and 0 < len(varying) < len(parts):
            self.axes, copula = np.array(varying), copula.getMarginal(varying)
        self.dependence = Dependence(copula, Transform)

    def __reduce__(self) -> tuple[type, tuple[ot.Distribution]]:
        return Transform, (self.distribution,)

    def __deepcopy__(self, memo: dict) -> "Transform":
        return self  # it never changes

    @property
    def axis_names(self) -> list[str]:
        return [self.names[place] for place in self.axes]

    @cached_property
    def counts(self) -> frozenset[str]:
        """The names of the inputs that take whole values only, and of the constants that were given as an ``int``."""
        if self.marginals is None:
            if self.distribution.isContinuous():
                return frozenset()
            points = self.of_scores(np.random.default_rng(0).standard_normal((64, self.dimension)))
            return frozenset(compress(self.names, (points == np.rint(points)).all(axis=0)))
        return frozenset(compress(self.names, map(_is_count, self.parts, self.marginals)))

    def __call__(self, unit: Array) -> Array:
        if not len(unit):
            return np.empty((0, len(self.names)))
        if self._joint:
            return _finite(self._joint(unit))
        if self.dependence.cholesky is not None:
            return self.of_scores(special.ndtri(unit))
        levels = self.dependence.map(unit).clip(1e-300, 1 - EDGE) if self.dependence.map else unit
        return _finite(np.column_stack([each.of_unit(column) for each, column in self._by_input(levels, 0.5)]))

    def of_scores(self, scores: Array) -> Array:
        """From independent standard normal values."""
        if self._joint or self.dependence.map:
            return self(special.ndtr(scores).clip(EDGE, 1 - EDGE))
        pairs = self._by_input(self.dependence.correlated(scores), 0.0)
        return _finite(np.column_stack([each.of_scores(column) for each, column in pairs]))

    def _by_input(self, points: Array, centre: float) -> list[tuple[Marginal, Array]]:
        """Each marginal with its column. That of a constant holds the centre."""
        columns = np.full((len(self.names), len(points)), centre)
        columns[self.axes] = points.T
        return list(zip(self.marginals or (), columns, strict=True))

    @cached_property
    def quick(self) -> QuickTransform:
        if self.marginals is None:
            return QuickTransform([], self.axes, self.dependence, self.of_scores, self.distribution)
        return QuickTransform([each.table() for each in self.marginals], self.axes, self.dependence)

    def laws(self) -> list[str]:
        """Each marginal in words, and then the dependence, if there is any."""
        if self.marginals is None:
            return [f"part of a {class_name(self.distribution)}"] * len(self.names)
        parts = [*self.parts, *filter(None, [self.dependence.copula])]
        return list(map(_in_words, parts))


def _in_words(law: ot.Distribution) -> str:
    if law.getName() == WHOLE_CONSTANT:
        return f"{A_CONSTANT}{round(law.getMean()[0])}"
    if law.getName() == CONSTANT:
        return f"{A_CONSTANT}{law.getMean()[0]!r}"
    return " ".join(str(law).split())[:200]


def _is_count(law: ot.Distribution, marginal: Marginal) -> bool:
    if class_name(law) == "Dirac":
        return bool(law.getName() == WHOLE_CONSTANT)
    if law.isContinuous():
        return False
    values = marginal.of_scores(np.linspace(-4, 4, 65))
    return bool((values == np.rint(values)).all() and (marginal.atoms == np.rint(marginal.atoms)).all())


def _finite(points: Array) -> Array:
    if not np.isfinite(points).all():
        rows = np.flatnonzero(~np.isfinite(points).all(axis=1))
        raise ValueError(f"distribution gave NaN or infinite inputs in rows {validate.listed(rows)}")
    return points


def _marginal(distribution: ot.Distribution, name: str) -> Marginal:
    try:
        return marginal_of(distribution)
    except OPENTURNS_ERRORS as error:
        raise ValueError(
            f"input {name}, a {class_name(distribution)}, has no reliable quantile: {error}. "
            "Give it in units in which it is of order 1, or as another distribution."
        ) from None
