"""Quantiles of one input, right at atoms, at any scale and far into both tails.

OpenTURNS' own quantile serves where it agrees with the CDF. Elsewhere the CDF is inverted here.
"""

from abc import ABC, abstractmethod

import numpy as np
import openturns as ot
from scipy import special
from scipy.optimize import elementwise

from ot_rss._support.convert import class_name, seeded, to_point, to_sample
from ot_rss._support.validate import Array
from ot_rss.experiments.joint_maps import OPENTURNS_ERRORS
from ot_rss.experiments.laws import Atoms, Counts, Given, Law, OfSciPy, Truncated, law_of, unwrapped
from ot_rss.experiments.quick import Grid, Steps, Table

# The tail probabilities at which a quantile is checked, on each side.
_LEVELS = np.concatenate([np.geomspace(1e-12, 0.009, 15), np.linspace(0.023, 0.497, 12)])
_LEVELS = 1 - (1 - _LEVELS)  # exact on both sides of the unit interval
_DRAWS = 1000


class Marginal(ABC):
    atoms: Array = np.empty(0)

    @abstractmethod
    def quantile(self, tails: Array, upper: bool) -> Array:
        """The values that have these probabilities above them if ``upper``, and else below."""

    def of_unit(self, unit: Array) -> Array:
        return self.of_tails(np.minimum(unit, 1 - unit), unit > 0.5)

    def of_scores(self, scores: Array) -> Array:
        """From standard normal values, which keep the upper tail as precise as the lower."""
        return self.of_tails(special.ndtr(-np.abs(scores)), scores > 0)

    def of_tails(self, tails: Array, upper: Array) -> Array:
        values = np.empty(len(tails))
        for rows, side in ((upper, True), (~upper, False)):
            if rows.any():
                values[rows] = self.quantile(tails[rows], side)
        return values

    def table(self) -> Table:
        return Grid(self.of_scores)


class _BySciPy(Marginal):
    def __init__(self, law: OfSciPy) -> None:
        self._source = law.source

    def quantile(self, tails: Array, upper: bool) -> Array:
        return self._source.quantiles(tails, upper)


class _ByOpenTURNS(Marginal):
    def __init__(self, distribution: ot.Distribution) -> None:
        self._distribution = distribution
        self._function = ot.DistributionTransformation(ot.IndependentCopula(1), distribution)

    def quantile(self, tails: Array, upper: bool) -> Array:
        return np.ravel(self._distribution.computeQuantile(to_point(tails), upper))

    def of_unit(self, unit: Array) -> Array:
        return np.ravel(self._function(to_sample(unit[:, None])))


class _ByTable(Marginal):
    def __init__(self, law: Atoms) -> None:
        self._law, self.atoms = law, law.atoms

    def quantile(self, tails: Array, upper: bool) -> Array:
        law = self._law
        places = np.searchsorted(-law.above, -tails) if upper else np.searchsorted(law.below, tails)
        return law.atoms[np.clip(places - 1, 0, len(law.atoms) - 1)]

    def table(self) -> Table:
        return Steps(self.atoms, self._law.below[:-1], self._law.above[1:])


class _ByInversion(Marginal):
    """Solves between nodes, on the scale of normal scores. An atom lies between two adjacent floats."""

    def __init__(self, law: Law) -> None:
        self._law, self.atoms = law, law.atoms
        self._set_nodes(np.concatenate([law.landmarks(), law.atoms, np.nextafter(law.atoms, -np.inf)]))
        self.at_levels = [self.quantile(_LEVELS, upper) for upper in (False, True)]
        self._set_nodes(np.concatenate([self._nodes, *self.at_levels]))

    def _set_nodes(self, nodes: Array) -> None:
        self._nodes = np.unique(nodes)
        self._scores = [np.maximum.accumulate(self._score(self._nodes, upper)) for upper in (False, True)]

    def _score(self, x: Array, upper: bool) -> Array:
        scores = special.ndtri(self._law.tail(x, upper).clip(1e-100, 1 - 1e-16))
        return -scores if upper else scores

    def quantile(self, tails: Array, upper: bool) -> Array:
        targets = special.ndtri(tails) * (-1 if upper else 1)
        places = np.searchsorted(self._scores[upper], targets)
        low, high = (self._nodes[np.clip(each, 0, len(self._nodes) - 1)] for each in (places - 1, places))
        rows = np.nextafter(low, np.inf) < high
        if rows.any():
            found = elementwise.find_root(
                lambda x, target: self._score(x, upper) - target,
                (low[rows], high[rows]),
                args=(targets[rows],),
                tolerances={"fatol": 1e-13},
            )
            high[rows] = np.where(np.isnan(found.x), high[rows], found.x)
        return np.rint(high) if isinstance(self._law, Counts) else high


class _Cut(Marginal):
    """A truncated input takes its quantiles from the whole one, in whichever of its tails they lie."""

    def __init__(self, whole: Marginal, law: Truncated) -> None:
        self._whole, self._law = whole, law

    def quantile(self, tails: Array, upper: bool) -> Array:
        law, end = self._law, int(upper)
        inward = tails * law.mass * (-1 if upper else 1)
        below, above = law.below[end] + inward, law.above[end] - inward
        return self._whole.of_tails(np.minimum(below, above), above < below).clip(law.low, law.high)


class _Arcsine(Marginal):
    """OpenTURNS measures from the middle, which rounds away the tail next to a bound of zero."""

    def __init__(self, low: float, high: float) -> None:
        self._low, self._high = low, high

    def quantile(self, tails: Array, upper: bool) -> Array:
        depth = (self._high - self._low) * np.sin(np.pi / 2 * tails) ** 2
        return self._high - depth if upper else self._low + depth


class _Composed(Marginal):
    """A monotone function of another input. A flat stretch of it makes an atom, which OpenTURNS does not know."""

    def __init__(self, function: ot.Function, antecedent: Marginal) -> None:
        self._function, self._antecedent, self._falls = function, antecedent, False
        values = self.of_scores(np.linspace(-7.5, 7.5, 2001))
        steps = np.diff(values)
        self.atoms = np.unique(values[1:][steps == 0])
        self.monotone = bool((steps >= 0).all() or (steps <= 0).all())
        self._falls = bool(values[-1] < values[0])

    def quantile(self, tails: Array, upper: bool) -> Array:
        return np.ravel(self._function(to_sample(self._antecedent.quantile(tails, upper != self._falls)[:, None])))


def marginal_of(distribution: ot.Distribution) -> Marginal:
    """Raises ``ValueError``, with the cause, unless a quantile that fits the distribution is found."""
    inner = distribution.getImplementation()
    if class_name(distribution) in ("CompositeDistribution", "PushForwardDistribution"):
        composed = _Composed(inner.getFunction(), marginal_of(inner.getAntecedent()))
        if composed.monotone:
            return composed
    if class_name(distribution) == "Arcsine":
        return _Arcsine(inner.getA(), inner.getB())
    law = law_of(distribution)
    if isinstance(law, Atoms):
        return _ByTable(law)
    marginal = None if law.in_parts else _if_sound(distribution, law)
    if marginal is None:
        marginal = _ByInversion(law)
        if not _fits(marginal.at_levels, law):
            raise ValueError("its CDF does not rise steadily from 0 to 1")
    if isinstance(marginal, _ByInversion) or not isinstance(law, Given):
        _check_against_draws(marginal, distribution)
    return marginal


def _if_sound(distribution: ot.Distribution, law: Law) -> Marginal | None:
    try:
        marginal: Marginal = _BySciPy(law) if isinstance(law, OfSciPy) else _ByOpenTURNS(distribution)
        if _inverts(marginal, law):
            return marginal
        if isinstance(law, Truncated):
            marginal = _Cut(marginal_of(unwrapped(distribution).getImplementation().getDistribution()), law)
            return marginal if _inverts(marginal, law) else None
    except OPENTURNS_ERRORS:
        pass
    return None


def _inverts(marginal: Marginal, law: Law) -> bool:
    of_tails = [marginal.quantile(_LEVELS, upper) for upper in (False, True)]
    if not _fits(of_tails, law):
        return False
    return isinstance(law, OfSciPy) or _fits([marginal.of_unit(_LEVELS), marginal.of_unit(1 - _LEVELS)], law)


def _fits(quantiles: list[Array], law: Law) -> bool:
    """Whether each level lies between the tail probabilities just before and just after its quantile."""
    slack = np.minimum(1e-3 * _LEVELS, 1e-8) + law.noise
    for x, upper in zip(quantiles, (False, True), strict=True):
        if not np.isfinite(x).all():
            return False
        step = 1.0 if isinstance(law, Counts) else np.maximum(8 * np.spacing(np.abs(x)), 1e-300)
        around = law.tail(np.concatenate([x - step, x + step]), upper).reshape(2, -1)
        if not ((around.min(axis=0) <= _LEVELS + slack) & (around.max(axis=0) >= _LEVELS - slack)).all():
            return False
    return True


def _check_against_draws(marginal: Marginal, distribution: ot.Distribution) -> None:
    """The CDF itself may be at fault. A right one fails this once in a billion distributions."""
    with seeded(0):
        draws = np.sort(np.ravel(distribution.getSample(_DRAWS)))
    levels = np.linspace(0.02, 0.98, 49)
    values = marginal.of_unit(levels)
    below, at_most = (np.searchsorted(draws, values, side=side) / _DRAWS for side in ("left", "right"))
    gap = max((below - levels).max(), (levels - at_most).max())
    if gap > np.sqrt(np.log(2e9) / (2 * _DRAWS)):
        raise ValueError(f"its CDF and its own random values differ by {gap:.0%}")
