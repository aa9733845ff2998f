"""SciPy's distributions, of both its interfaces, as those of OpenTURNS."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot
from scipy import stats

from ot_rss._pickling import Pickled
from ot_rss._support.convert import class_name, to_point, to_sample
from ot_rss._support.validate import Array

_MOST_ATOMS = 1_000_000
_NEGLIGIBLE = 1e-15
_ASKED = threading.local()

# From SciPy's shapes, location and scale. OpenTURNS computes these far faster than through Python.
_FAMILIES: dict[str, Callable[..., Any]] = {
    "norm": ot.Normal,
    "uniform": lambda loc, scale: ot.Uniform(loc, loc + scale),
    "expon": lambda loc, scale: ot.Exponential(1 / scale, loc),
    "lognorm": lambda s, loc, scale: ot.LogNormal(np.log(scale), s, loc),
    "gamma": lambda a, loc, scale: ot.Gamma(a, 1 / scale, loc),
    "beta": lambda a, b, loc, scale: ot.Beta(a, b, loc, loc + scale),
    "triang": lambda c, loc, scale: ot.Triangular(loc, loc + c * scale, loc + scale),
    "weibull_min": lambda c, loc, scale: ot.WeibullMin(scale, c, loc),
    "gumbel_r": lambda loc, scale: ot.Gumbel(scale, loc),
}


def is_marginal(value: Any) -> bool:
    return hasattr(value, "support") and (hasattr(value, "ppf") or hasattr(value, "icdf"))


def from_scipy(frozen: Any, name: str) -> Any:
    family, parameters = getattr(frozen, "dist", None), _parameters(frozen)
    if np.array_equal(parameters.get("scale", 1), 0):
        raise ValueError(f"{name} has a scale of 0. A fixed input is ot.Dirac({parameters['loc']}).")
    lowest = frozen.support()[0]
    if np.ndim(lowest) or np.isnan(lowest):
        raise ValueError(f"{name} must have valid parameters, one number each. For several inputs, pass a list.")
    if isinstance(family, stats.rv_discrete):
        # Without its shift: SciPy gives no mass to 4.1 under a shift of 0.1, since their difference is not 4.
        shift = parameters.pop("loc")
        values, masses = (family.xk, family.pk) if hasattr(family, "xk") else _counts(family(**parameters), name)
        return _discrete(values + shift, masses)
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(frozen).__mro__):
        return _discrete(*_counts(frozen, name))
    if family is None or family.name not in _FAMILIES or type(family) is not type(getattr(stats, family.name)):
        return SciPyMarginal(frozen)
    return _FAMILIES[family.name](*map(float, parameters.values()))


def _parameters(frozen: Any) -> dict[str, Any]:
    """Of a frozen distribution of the older interface: its shapes, its location and any scale, in that order."""
    if not hasattr(frozen, "dist"):
        return {}
    defaults = {"loc": 0} if isinstance(frozen.dist, stats.rv_discrete) else {"loc": 0, "scale": 1}
    order = [*(frozen.dist.shapes or "").replace(",", " ").split(), *defaults]
    given = defaults | dict(zip(order, frozen.args, strict=False)) | frozen.kwds
    return {key: given[key] for key in order}


def _counts(frozen: Any, name: str) -> tuple[Array, Array]:
    """The values that have any mass, and their masses. SciPy's own far quantiles can fail or fill the memory."""
    low, high = frozen.support()
    centre = np.rint(mean) if np.isfinite(mean := frozen.mean()) else max(low, min(high, 0))
    for reach in (2**power for power in range(6, _MOST_ATOMS.bit_length() + 1)):
        values = np.arange(max(low, centre - reach), min(high, centre + reach) + 1.0)
        masses = frozen.pmf(values)
        outer = masses[np.abs(values - centre) > 0.75 * reach].sum()
        if masses.sum() > 1 - 1e-6 and outer < _NEGLIGIBLE:
            kept = (np.cumsum(masses) >= _NEGLIGIBLE) & (np.cumsum(masses[::-1])[::-1] >= _NEGLIGIBLE)
            return values[kept], masses[kept]
    raise ValueError(f"{name} takes more than {_MOST_ATOMS:,} values: use a continuous distribution")


def _discrete(values: Array, masses: Array) -> Any:
    values, masses = values[masses > 0].astype(float), masses[masses > 0]
    listed = ot.FiniteDiscreteDistribution(to_sample(values[:, None]), to_point(masses))
    if listed.getX().getSize() == len(values):
        return listed
    return ot.Mixture([ot.Dirac(value) for value in values.tolist()], to_point(masses))  # it merges no close values


class SciPyMarginal(Pickled, ot.PythonDistribution):
    """Unlike ``ot.SciPyDistribution``, it keeps the upper tail precise and draws from OpenTURNS' generator."""

    def __init__(self, frozen: Any) -> None:
        ot.PythonDistribution.__init__(self, 1)
        self._frozen = frozen

    @staticmethod
    def inside(distribution: ot.Distribution) -> "SciPyMarginal | None":
        """The one that a distribution wraps, if any. OpenTURNS has no getter, so see which one answers a call."""
        _ASKED.marginal = None
        if class_name(distribution) == "PythonDistribution" and "SciPyMarginal" in repr(distribution):
            distribution.getParameter()
        return _ASKED.marginal

    def getParameter(self) -> list[float]:
        _ASKED.marginal = self
        return []

    def quantiles(self, tails: Any, upper: bool) -> Any:
        return self._method(("isf", "iccdf") if upper else ("ppf", "icdf"))(tails)

    def tails(self, values: Any, upper: bool) -> Any:
        return self._method(("sf", "ccdf") if upper else ("cdf", "cdf"))(values)

    def _method(self, names: tuple[str, str]) -> Callable[[Any], Any]:
        """SciPy's two interfaces name it differently."""
        return getattr(self._frozen, names[0] if hasattr(self._frozen, "ppf") else names[1])

    def __deepcopy__(self, memo: dict) -> "SciPyMarginal":
        return self  # it never changes

    def __str__(self) -> str:
        frozen = self._frozen
        if not hasattr(frozen, "dist"):
            return str(frozen)
        parameters = [*map(str, frozen.args), *(f"{key}={value}" for key, value in frozen.kwds.items())]
        return f"{frozen.dist.name}({', '.join(parameters)})"

    def getRange(self) -> ot.Interval:
        ends = np.array(self._frozen.support(), dtype=float)
        finite = np.isfinite(ends).tolist()
        low, high = (end if finite[upper] else self.quantiles(1e-14, bool(upper)) for upper, end in enumerate(ends))
        return ot.Interval([float(low)], [float(high)], finite[:1], finite[1:])

    def computePDF(self, point: Any) -> float:
        return float(self._frozen.pdf(point[0]))

    def computeCDF(self, point: Any) -> float:
        return float(self.tails(point[0], False))

    def computeComplementaryCDF(self, point: Any) -> float:
        return float(self.tails(point[0], True))

    def computeScalarQuantile(self, probability: float, tail: bool = False) -> float:
        return float(self.quantiles(probability, tail))

    def computeQuantile(self, probability: float, tail: bool = False) -> list[float]:
        return [self.computeScalarQuantile(probability, tail)]

    def getRealization(self) -> list[float]:
        return self.computeQuantile(ot.RandomGenerator.Generate())

    def getSample(self, size: int) -> Any:
        return self.quantiles(np.array(ot.RandomGenerator.Generate(size)), False)[:, None]
