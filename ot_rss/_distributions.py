"""From what a user calls a distribution to one of OpenTURNS."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import openturns as ot
from scipy import stats

from ot_rss._convert import to_point, to_sample
from ot_rss._pickling import Pickled

_OF_OPENTURNS = (ot.Distribution, ot.DistributionImplementation, ot.PythonDistribution)
_MOST_ATOMS = 1_000_000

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


def is_distribution(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return bool(value) and all(map(is_distribution, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, _OF_OPENTURNS) or hasattr(value, "cdf")


def to_distribution(distribution: Any, name: str = "distribution") -> ot.Distribution:
    """Also from a frozen SciPy distribution, a list of independent marginals, or a dict of them by name."""
    if not isinstance(distribution, Mapping | list | tuple):
        return _single(distribution, name)
    named = dict(distribution) if isinstance(distribution, Mapping) else dict(enumerate(distribution))
    marginals = [_single(marginal, f"{name}[{key!r}]") for key, marginal in named.items()]
    if not marginals or any(marginal.getDimension() != 1 for marginal in marginals):
        raise ValueError(f"{name} must hold one or more marginals, each of one input")
    joint = ot.JointDistribution(marginals)
    if isinstance(distribution, Mapping):
        if not all(isinstance(key, str) and key for key in named):
            raise TypeError(f"the keys of {name} must be the names of the inputs, got {list(named)!r}")
        joint.setDescription(list(named))
    return ot.Distribution(joint)


def _single(distribution: Any, name: str) -> ot.Distribution:
    if isinstance(distribution, _OF_OPENTURNS):
        return ot.Distribution(distribution)
    if isinstance(distribution, type(stats.multivariate_normal())):
        return ot.Distribution(ot.Normal(to_point(distribution.mean), ot.CovarianceMatrix(distribution.cov)))
    if isinstance(distribution, stats.rv_histogram) or hasattr(distribution, "xk"):
        distribution = distribution()  # these have no parameters to give
    if isinstance(distribution, type | stats.rv_continuous | stats.rv_discrete):
        raise TypeError(f"{name} needs its parameters: write ot.Normal(0, 1) or scipy.stats.norm(0, 1), for example")
    if isinstance(distribution, int | float):
        raise TypeError(
            f"{name} must be a distribution, got {distribution}. It comes before a size, "
            f"and a fixed input is ot.Dirac({distribution})."
        )
    if not hasattr(distribution, "support") or not (hasattr(distribution, "ppf") or hasattr(distribution, "icdf")):
        raise TypeError(
            f"{name} must be an OpenTURNS distribution, a frozen SciPy one, or a list or a dict of marginals, such "
            f'as {{"load": scipy.stats.norm(10, 2)}}. Got {type(distribution).__name__}.'
        )
    median = distribution.median()
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(f"{name} must have valid parameters, one number each. For several inputs, pass a list.")
    return ot.Distribution(_from_scipy(distribution, name))


def _from_scipy(frozen: Any, name: str) -> Any:
    family = getattr(frozen, "dist", None)
    if (
        hasattr(frozen, "pmf")
        and not isinstance(family, stats.rv_continuous)
        and frozen.pmf(_tails(frozen)[0](0.5)) > 0
    ):
        return _discrete(frozen, name)
    if family is None or family.name not in _FAMILIES or type(family) is not type(getattr(stats, family.name)):
        return SciPyMarginal(frozen)
    order = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    parameters = {"loc": 0, "scale": 1} | dict(zip(order, frozen.args, strict=False)) | frozen.kwds
    return _FAMILIES[family.name](*(float(parameters[key]) for key in order))


def _tails(frozen: Any) -> tuple[Callable, Callable]:
    """The inverses of the CDF and of its complement, which SciPy's two interfaces name differently."""
    return (frozen.ppf, frozen.isf) if hasattr(frozen, "ppf") else (frozen.icdf, frozen.iccdf)


def _discrete(frozen: Any, name: str) -> Any:
    if listed := hasattr(family := getattr(frozen, "dist", None), "xk"):
        values = frozen.dist.xk + (frozen.support()[0] - frozen.dist.xk[0])
    else:
        low, high = (inverse(1e-15) for inverse in _tails(frozen))
        if not high - low < _MOST_ATOMS:
            raise ValueError(f"{name} takes more than {_MOST_ATOMS:,} values: use a continuous distribution")
        values = np.arange(low, high + 1.0)
    masses = family.pk if listed and family else frozen.pmf(values)
    return ot.FiniteDiscreteDistribution(to_sample(values[:, None].astype(float)), to_point(masses))


class SciPyMarginal(Pickled, ot.PythonDistribution):
    """Unlike ``ot.SciPyDistribution``, it keeps the upper tail precise and draws from OpenTURNS' generator."""

    def __init__(self, frozen: Any) -> None:
        ot.PythonDistribution.__init__(self, 1)
        self._frozen = frozen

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
        low, high = np.where(np.isfinite(ends), ends, [inverse(1e-14) for inverse in _tails(self._frozen)])
        return ot.Interval([low], [high], *([finite] for finite in np.isfinite(ends).tolist()))

    def computePDF(self, point: Any) -> float:
        return float(self._frozen.pdf(point[0]))

    def computeCDF(self, point: Any) -> float:
        return float(self._frozen.cdf(point[0]))

    def computeComplementaryCDF(self, point: Any) -> float:
        return float((self._frozen.sf if hasattr(self._frozen, "sf") else self._frozen.ccdf)(point[0]))

    def computeScalarQuantile(self, probability: float, tail: bool = False) -> float:
        return float(_tails(self._frozen)[bool(tail)](probability))

    def computeQuantile(self, probability: float, tail: bool = False) -> list[float]:
        return [self.computeScalarQuantile(probability, tail)]

    def getRealization(self) -> list[float]:
        return self.computeQuantile(ot.RandomGenerator.Generate())

    def getSample(self, size: int) -> Any:
        return _tails(self._frozen)[0](np.array(ot.RandomGenerator.Generate(size)))[:, None]
