"""Both tails of a distribution of one input, on arrays, with its atoms made explicit.

OpenTURNS compares values with an absolute tolerance, and takes some upper tails from 1 - CDF. So mixtures,
truncations and discrete distributions are put together here from their parts.
"""

from abc import ABC, abstractmethod

import numpy as np
import openturns as ot

from ot_rss._support.convert import class_name, to_sample
from ot_rss._support.validate import Array
from ot_rss.adapters.scipy_laws import SciPyMarginal

_MOST_ATOMS = 200_000
_LARGEST = np.finfo(float).max


class Law(ABC):
    atoms: Array = np.empty(0)
    #: The rounding error of a tail probability that is found as a difference.
    noise: float = 1e-15
    #: Whether OpenTURNS' numerical quantile could go wrong between the levels at which it is checked.
    in_parts: bool = False

    @abstractmethod
    def tail(self, x: Array, upper: bool) -> Array:
        """P(X > x) if ``upper``, and else P(X <= x)."""

    @abstractmethod
    def landmarks(self) -> Array:
        """Values that span the support, on the scale of each of its parts."""


class Given(Law):
    """As OpenTURNS has it."""

    def __init__(self, distribution: ot.Distribution) -> None:
        self._distribution = distribution

    def tail(self, x: Array, upper: bool) -> Array:
        compute = self._distribution.computeComplementaryCDF if upper else self._distribution.computeCDF
        return np.ravel(compute(to_sample(x[:, None]))).clip(0, 1) if len(x) else x

    def landmarks(self) -> Array:
        span = self._distribution.getRange()
        low, high = np.clip([span.getLowerBound()[0], span.getUpperBound()[0]], -_LARGEST / 1e4, _LARGEST / 1e4)
        # On an unbounded side, the range stops at a tail probability of about 1e-14.
        beyond = (high - low) * np.array([0.02, 0.1, 1, 1000])
        below = [] if span.getFiniteLowerBound()[0] else low - beyond
        above = [] if span.getFiniteUpperBound()[0] else high + beyond
        return np.concatenate([below, np.linspace(low, high, 33), above])


class OfSciPy(Given):
    """On whole arrays. OpenTURNS would call SciPy point by point."""

    def __init__(self, distribution: ot.Distribution, source: SciPyMarginal) -> None:
        super().__init__(distribution)
        self.source = source

    def tail(self, x: Array, upper: bool) -> Array:
        return self.source.tails(x, upper)


class Counts(Given):
    """Whole numbers, too many to list."""

    in_parts = True

    def tail(self, x: Array, upper: bool) -> Array:
        return super().tail(np.floor(x), upper)


class Atoms(Law):
    in_parts = True

    def __init__(self, values: Array, masses: Array, beyond: float = 0.0) -> None:
        """``beyond`` is the probability above the last value."""
        self.atoms, position = np.unique(values[masses > 0], return_inverse=True)
        self.masses = masses = np.bincount(position, masses[masses > 0]) / masses.sum()
        self.below = np.concatenate([[0], np.cumsum(masses)])
        self.above = np.concatenate([np.cumsum(masses[::-1])[::-1], [0]]) + beyond

    def tail(self, x: Array, upper: bool) -> Array:
        return (self.above if upper else self.below)[np.searchsorted(self.atoms, x, side="right")]

    def landmarks(self) -> Array:
        return self.atoms


class Mixed(Law):
    in_parts = True

    def __init__(self, parts: list[Law], weights: Array) -> None:
        self._parts, self._weights = parts, weights / weights.sum()
        self.atoms = np.unique(np.concatenate([part.atoms for part in parts]))
        self.noise = max(part.noise for part in parts)

    def tail(self, x: Array, upper: bool) -> Array:
        return self._weights @ np.array([part.tail(x, upper) for part in self._parts])

    def landmarks(self) -> Array:
        every = np.unique(np.concatenate([part.landmarks() for part in self._parts]))
        return np.append(every[:: 1 + len(every) // 500], every[-1])


class Truncated(Law):
    """``below`` and ``above`` are the tails of the whole law, at each of the two bounds."""

    def __init__(self, whole: Law, low: float, high: float) -> None:
        self._whole, self.low, self.high, self.in_parts = whole, low, high, whole.in_parts
        self.atoms = whole.atoms[(whole.atoms >= low) & (whole.atoms <= high)]
        self._ends = np.array([np.nextafter(low, -np.inf), high])
        self.below, self.above = whole.tail(self._ends, False), whole.tail(self._ends, True)
        self.mass = np.ptp(self.below if self.below[1] < self.above[0] else self.above)
        if not self.mass > 0:
            raise ValueError("its bounds leave no probability")
        self.noise = max(whole.noise * min(self.below[1], self.above[0]) / self.mass, whole.noise)

    def tail(self, x: Array, upper: bool) -> Array:
        # The probability between x and one end, from the tail that is the smaller at that end.
        from_above = self.above[int(upper)] < self.below[int(upper)]
        at_end = (self.above if from_above else self.below)[int(upper)]
        return np.minimum(np.abs(self._whole.tail(x.clip(*self._ends), from_above) - at_end) / self.mass, 1)

    def landmarks(self) -> Array:
        marks = np.unique(self._whole.landmarks().clip(self.low, self.high))
        return np.concatenate([marks, np.linspace(marks[0], marks[-1], 33)])


def unwrapped(distribution: ot.Distribution) -> ot.Distribution:
    """Return the one marginal of a joint distribution of one input, and any other distribution as it is."""
    inner = distribution.getImplementation()
    if class_name(distribution) == "JointDistribution" and inner.getCore().isCopula():
        return unwrapped(inner.getDistributionCollection()[0])
    return distribution


def law_of(distribution: ot.Distribution) -> Law:
    distribution = unwrapped(distribution)
    kind, inner = class_name(distribution), distribution.getImplementation()
    if kind == "Mixture":
        return _mixture([law_of(part) for part in inner.getDistributionCollection()], np.array(inner.getWeights()))
    if kind == "TruncatedDistribution":
        whole, bounds = law_of(inner.getDistribution()), inner.getBounds()
        marks = whole.landmarks()
        low = bounds.getLowerBound()[0] if bounds.getFiniteLowerBound()[0] else marks.min()
        high = bounds.getUpperBound()[0] if bounds.getFiniteUpperBound()[0] else marks.max()
        return Truncated(whole, low, high)
    if kind == "Dirac":
        return Atoms(np.array(inner.getPoint()), np.ones(1))
    if kind in ("FiniteDiscreteDistribution", "UserDefined"):
        return Atoms(np.ravel(inner.getX()), np.array(inner.getP()))
    if source := SciPyMarginal.inside(distribution):
        return OfSciPy(distribution, source)
    return _discrete(distribution) if distribution.isDiscrete() else Given(distribution)


def _mixture(parts: list[Law], weights: Array) -> Law:
    discrete = [part for part in parts if isinstance(part, Atoms)]
    if len(discrete) < len(parts):
        return Mixed(parts, weights)
    masses = [weight * part.masses for part, weight in zip(discrete, weights, strict=True)]
    return Atoms(np.concatenate([part.atoms for part in parts]), np.concatenate(masses))


def _discrete(distribution: ot.Distribution) -> Law:
    span = distribution.getRange()
    if distribution.isIntegral() and span.getUpperBound()[0] - span.getLowerBound()[0] > _MOST_ATOMS:
        return Counts(distribution)
    support = distribution.getSupport()
    masses = np.ravel(distribution.computePDF(support))
    if not abs(masses.sum() - 1) < 1e-5:
        raise ValueError(f"the probabilities of its values sum to {masses.sum():.9g}")
    beyond = distribution.computeComplementaryCDF(support.getMax()[0])
    return Atoms(np.ravel(support), masses, beyond if 0 < beyond < 1e-10 else 0.0)
