"""From one law of the inputs to another, by the ratio of their densities at points of the first."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from ot_rss._support.convert import to_sample
from ot_rss._support.validate import Array
from ot_rss.experiments.quick import QuickTransform, Steps, Table

_FAR = 8.5


class Reweighting(ABC):
    """Points are independent normal scores of the first law. ``uncovered`` is the new probability that it lacks."""

    uncovered: float = 0.0

    @abstractmethod
    def ratios(self, scores: Array) -> Array: ...

    @abstractmethod
    def new_scores(self, scores: Array) -> Array:
        """Of the same inputs, under the new law."""

    @staticmethod
    def between(old: QuickTransform, new: QuickTransform, names: list[str]) -> "Reweighting":
        return _OfDensities(old, new) if old.exact or new.exact else _OfTables(old, new, names)


class _Change:
    """Of one input. The ratio is constant within each cell of the old table."""

    def __init__(self, old: Table, new: Table) -> None:
        lower, upper, self._masses = old.cells()
        (below, above_lower), (up_to, above) = new.tails(lower), new.tails(upper)
        self._new_masses = np.where(below < 0.5, up_to - below, above_lower - above).clip(0, None)
        self.covered = float(self._new_masses.sum())
        self._tails, self._new_tails = _tails_of(self._masses), np.array([below, above])
        self._edges = _to_scores(*(self._tails[:, 1:] + [0 * self._masses[1:], self._masses[1:]]))

    def ratios(self, scores: Array) -> Array:
        return (self._new_masses / self._masses)[np.searchsorted(self._edges, scores)]

    def new_scores(self, scores: Array) -> Array:
        cells = np.searchsorted(self._edges, scores)
        (below, above), masses, tails = self._tails[:, cells], self._masses[cells], special.ndtr(-np.abs(scores))
        shares = np.where(scores < 0, (tails - below) / masses, 1 - (tails - above) / masses).clip(0, 1)
        return _to_scores(*(self._new_tails[:, cells] + np.array([shares, 1 - shares]) * self._new_masses[cells]))


def _tails_of(masses: Array) -> Array:
    """The probability below each cell, and that above it."""
    return np.array([np.append(0, np.cumsum(masses[:-1])), np.append(np.cumsum(masses[:0:-1])[::-1], 0)])


def _to_scores(below: Array, above: Array) -> Array:
    return np.where(below < above, special.ndtri(below), -special.ndtri(above)).clip(-_FAR, _FAR)


class _OfTables(Reweighting):
    def __init__(self, old: QuickTransform, new: QuickTransform, names: list[str]) -> None:
        self._old, self._new, self._changes = old, new, {}
        for place, (before, after) in enumerate(zip(old.tables, new.tables, strict=True)):
            if _same(before, after):
                continue
            if isinstance(before, Steps) != isinstance(after, Steps) or place not in old.axes:
                raise ValueError(f"no run has the values that {names[place]} now takes")
            self._changes[int(np.searchsorted(old.axes, place))] = _Change(before, after)
        if not np.array_equal(old.axes, new.axes) and not (old.independent and new.independent):
            raise ValueError("among dependent inputs, the same ones must be plain numbers")
        self.uncovered = max(1 - float(np.prod([each.covered for each in self._changes.values()])), 0.0)

    def ratios(self, scores: Array) -> Array:
        own, ratios = self._old.dependence.correlated(scores), np.ones(len(scores))
        for axis, change in self._changes.items():
            ratios *= change.ratios(own[:, axis])
        if self._old.independent and self._new.independent:
            return ratios
        logs = self._new.dependence.log_density(self._moved(own)) - self._old.dependence.log_density(own)
        return ratios * np.exp(np.nan_to_num(logs, nan=-np.inf).clip(None, 200))

    def new_scores(self, scores: Array) -> Array:
        return self._new.dependence.decorrelated(self._moved(self._old.dependence.correlated(scores)))

    def _moved(self, own: Array) -> Array:
        moved = own.astype(float)
        for axis, change in self._changes.items():
            moved[:, axis] = change.new_scores(own[:, axis])
        return moved


def _same(first: Table, second: Table) -> bool:
    rows, others = first.to_array(), second.to_array()
    return rows.shape == others.shape and bool(np.allclose(rows, others, rtol=1e-12, atol=0))


class _OfDensities(Reweighting):
    """For a law that is not a set of marginals under a copula."""

    def __init__(self, old: QuickTransform, new: QuickTransform) -> None:
        if not (old.joint and new.joint and old.joint.isContinuous() and new.joint.isContinuous()):
            raise ValueError("both laws must be marginals under a copula, or both other continuous joint laws")
        self._old, self._new, self._laws = old, new, (old.joint, new.joint)
        drawn = to_sample(new.of_scores(2 * np.random.default_rng(0).standard_normal((2048, new.dimension))))
        self.uncovered = float(np.isneginf(old.joint.computeLogPDF(drawn)).mean())

    def ratios(self, scores: Array) -> Array:
        inputs = to_sample(self._old.of_scores(scores))
        before, after = (np.ravel(law.computeLogPDF(inputs)) for law in self._laws)
        return np.exp(np.where(np.isfinite(before), after - np.nan_to_num(before), -np.inf).clip(None, 200))

    def new_scores(self, scores: Array) -> Array:
        return np.nan_to_num(self._new.to_scores(self._old.of_scores(scores))).clip(-_FAR, _FAR)
