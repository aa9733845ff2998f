"""The law of one input, from the name and the numbers that an engineer has."""

import math
import re
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import openturns as ot

from ot_rss._support import validate
from ot_rss.toml_study import kinds

Numbers = dict[str, Any]

# A truncation that leaves less of a law has bounds in another unit.
_LEAST_MASS = 1e-6
_SPREAD = ("mean", "deviation", "variation")
_BOUNDS = ("lower", "upper")


def _needed(numbers: Numbers, *keys: str) -> list[Any]:
    if missing := [key for key in keys if key not in numbers]:
        raise ValueError(f"a {numbers['law']} law needs {' and '.join(missing)}")
    return [numbers[key] for key in keys]


def _moments(numbers: Numbers) -> tuple[float, float]:
    """Return the mean and the standard deviation."""
    (mean,) = _needed(numbers, "mean")
    if ("deviation" in numbers) == ("variation" in numbers):
        raise ValueError(f"a {numbers['law']} law needs either deviation or variation, which is that over the mean")
    if "variation" in numbers and not mean:
        raise ValueError("a variation means nothing if the mean is zero: give deviation instead")
    return mean, numbers["deviation"] if "deviation" in numbers else numbers["variation"] * abs(mean)


def _positive_mean(numbers: Numbers) -> float:
    (mean,) = _needed(numbers, "mean")
    if mean <= 0:
        raise ValueError(f"a {numbers['law']} law needs a mean above zero, which is that of the quantity itself")
    return mean


def _by_positive_moments(parameters: Any) -> Callable[[Numbers], ot.Distribution]:
    return lambda numbers: parameters(_positive_mean(numbers), _moments(numbers)[1], 0.0).getDistribution()


def _uniform(numbers: Numbers) -> ot.Distribution:
    if not numbers.keys() & set(_SPREAD):
        return ot.Uniform(*_needed(numbers, *_BOUNDS))
    if numbers.keys() & set(_BOUNDS):
        raise ValueError("a uniform law needs either its bounds or its mean and spread, and not both")
    mean, deviation = _moments(numbers)
    return ot.Uniform(mean - math.sqrt(3) * deviation, mean + math.sqrt(3) * deviation)


def _triangular(numbers: Numbers) -> ot.Distribution:
    lower, mode, upper = _needed(numbers, "lower", "mode", "upper")
    if not lower <= mode <= upper:
        raise ValueError(f"mode must lie between lower and upper, got {mode:g}")
    return ot.Triangular(lower, mode, upper)


def _beta(numbers: Numbers) -> ot.Distribution:
    lower, upper = _needed(numbers, *_BOUNDS)
    mean, deviation = _moments(numbers)
    if not lower < mean < upper:
        raise ValueError(f"mean must lie between lower and upper, got {mean:g}")
    if deviation >= (most := math.sqrt((mean - lower) * (upper - mean))):
        raise ValueError(f"with this mean and these bounds, the deviation must be below {most:.4g}")
    return ot.BetaMuSigma(mean, deviation, lower, upper).getDistribution()


def _discrete(numbers: Numbers) -> ot.Distribution:
    (values,) = _needed(numbers, "values")
    if len(set(values)) < max(len(values), 2):
        raise ValueError("values must hold two numbers or more, each once")
    chances = numbers.get("chances", [1 / len(values)] * len(values))
    if len(chances) != len(values):
        raise ValueError(f"there are {len(values)} values, but {len(chances)} chances")
    if abs(sum(chances) - 1) > 1e-3 + 1e-12:
        raise ValueError(f"the chances add up to {sum(chances):.6g}, and must add up to 1")
    return ot.FiniteDiscreteDistribution([[float(value)] for value in values], chances)


class _Law(NamedTuple):
    """How a law is built, and from which keys. If those hold no bounds, bounds truncate it."""

    build: Callable[[Numbers], ot.Distribution]
    keys: tuple[str, ...]


LAWS = {
    "normal": _Law(lambda numbers: ot.Normal(*map(float, _moments(numbers))), _SPREAD),
    "lognormal": _Law(_by_positive_moments(ot.LogNormalMuSigma), _SPREAD),
    "gumbel": _Law(lambda numbers: ot.GumbelMuSigma(*_moments(numbers)).getDistribution(), _SPREAD),
    "weibull": _Law(_by_positive_moments(ot.WeibullMinMuSigma), _SPREAD),
    "gamma": _Law(_by_positive_moments(ot.GammaMuSigma), _SPREAD),
    "exponential": _Law(lambda numbers: ot.Exponential(1 / _positive_mean(numbers)), ("mean",)),
    "uniform": _Law(_uniform, (*_BOUNDS, *_SPREAD)),
    "triangular": _Law(_triangular, (*_BOUNDS, "mode")),
    "beta": _Law(_beta, (*_BOUNDS, *_SPREAD)),
    "discrete": _Law(_discrete, ("values", "chances")),
}


@cache
def _of_openturns() -> dict[str, type]:
    """Return the classes of OpenTURNS' laws by name. Nothing else in its module can be named."""
    classes = {name: each for name, each in vars(ot).items() if isinstance(each, type)}
    return {name: each for name, each in classes.items() if issubclass(each, ot.DistributionImplementation)}


def _by_parameters(numbers: Numbers) -> ot.Distribution:
    name = numbers["law"]
    law = _of_openturns()[name]()
    names = list(law.getParameterDescription()) if law.getDimension() == 1 else []
    if not names:
        raise ValueError(f"{name} is no law of one input with parameters")
    given = numbers.get("parameters", [])
    if isinstance(given, dict) and given.keys() == set(names):
        given = [kinds.number(given[each]) for each in names]
    if not isinstance(given, list) or len(given) != len(names):
        example = ", ".join(f"{each} = {value:g}" for each, value in zip(names, law.getParameter(), strict=True))
        raise ValueError(f"{name} needs all its parameters, as in parameters = {{ {example} }}")
    law.setParameter(given)
    return law


def _law_named(numbers: Numbers) -> _Law:
    name = numbers["law"]
    if name.casefold() in LAWS and not ("parameters" in numbers and name in _of_openturns()):
        return LAWS[name.casefold()]
    if name in _of_openturns():
        return _Law(_by_parameters, ("parameters",))
    if name.casefold() in ("gaussian", "gauss"):
        raise ValueError(f'{kinds.shown(name)} is no law. Did you mean "normal"?')
    is_of_openturns = not kinds.likely(name, LAWS) and kinds.likely(name, _of_openturns())
    raise kinds.none_of(name, _of_openturns() if is_of_openturns else LAWS, "law")


def law_of(numbers: Numbers) -> ot.Distribution | float:
    """Return the law or the constant that the checked table of an input describes."""
    if "law" not in numbers:
        if numbers.keys() - {"unit"} != {"value"}:
            raise ValueError('it lacks law, such as law = "normal". A constant has only value and unit')
        return numbers["value"]
    build, keys = _law_named(numbers)
    if others := [key for key in numbers if key not in (*keys, *_BOUNDS, "law", "unit")]:
        raise ValueError(f"a {numbers['law']} law takes {validate.listed(keys)}, and no {others[0]}")
    if numbers.get("lower", -math.inf) >= numbers.get("upper", math.inf):
        raise ValueError(f"lower, {numbers['lower']:g}, must be below upper, {numbers['upper']:g}")
    try:
        law = build(numbers)
    except (TypeError, RuntimeError) as error:  # OpenTURNS refuses these numbers
        raise ValueError(f"these numbers give no {numbers['law']} law: {plain_error(error)}") from None
    return law if "lower" in keys else _truncated(law, numbers.get("lower"), numbers.get("upper"))


def _truncated(law: ot.Distribution, lower: float | None, upper: float | None) -> ot.Distribution:
    if lower is None and upper is None:
        return law
    if not law.isContinuous():
        raise ValueError("only a continuous law can be truncated: leave out lower and upper")
    mass = (1.0 if upper is None else law.computeCDF(upper)) - (0.0 if lower is None else law.computeCDF(lower))
    if mass < _LEAST_MASS:
        raise ValueError("the bounds leave next to nothing of the law. Are they in the same unit?")
    if lower is not None and upper is not None:
        return ot.TruncatedDistribution(law, ot.Interval(float(lower), float(upper)))
    if lower is not None:
        return ot.TruncatedDistribution(law, float(lower), ot.TruncatedDistribution.LOWER)
    return ot.TruncatedDistribution(law, upper, ot.TruncatedDistribution.UPPER)


def plain_error(error: Exception) -> str:
    """Return what OpenTURNS says, without the name of its exception."""
    return re.sub(r"^\w+Exception ?: ?(Error: )?", "", " ".join(str(error).split()))
