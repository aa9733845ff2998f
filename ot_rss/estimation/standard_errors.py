"""Standard errors and their degrees of freedom, from replicates or from neighbouring points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ot_rss._support.validate import Array
from ot_rss.estimation.statistics import Mean, Moment, Statistic, Variance
from ot_rss.strata.layout import Layout

_PERTURBATIONS = 128


@dataclass(frozen=True, eq=False)
class Replicates:
    """The jackknife over independent designs.

    ``labels`` gives the design of each value. ``inflation`` widens the error of designs that share a
    surrogate.
    """

    labels: Array
    inflation: float = 1.0

    def error(self, statistic: Statistic, values: Array, weights: Array) -> tuple[Array, Array]:
        estimate = statistic.on_arrays(values, weights)
        shares = np.bincount(self.labels, weights)
        if np.count_nonzero(shares > 1e-12) < 2:
            return np.full_like(estimate, np.inf), np.ones_like(estimate)
        if isinstance(statistic, Moment):
            shifts = statistic.leave_out(values, weights, self.labels, len(shares)) - estimate
            variance = (1 - shares) @ np.square(shifts)
        else:
            variance = self._by_halves(statistic, values, weights, shares)
        return self.inflation * np.sqrt(variance), np.full_like(estimate, max(1 / (shares @ shares) - 1, 1))

    def _by_halves(self, statistic: Statistic, values: Array, weights: Array, shares: Array) -> Array:
        """Leave out half of the designs at a time. One is too small a step for a statistic with jumps."""
        signs = linalg.hadamard(1 << (len(shares) - 1).bit_length())[1:, : len(shares)]
        changes = signs - (signs @ shares)[:, None]
        squares = []
        for change in changes:
            step = 1 / np.abs(change).max()
            ends = [statistic.on_arrays(values, weights * (1 + side * step * change)[self.labels]) for side in (1, -1)]
            squares.append(np.square(np.subtract(*ends) / (2 * step)))
        return np.sum(squares, axis=0) / (len(signs) + 1) / (1 - shares @ shares)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each point against the others of its stratum or, if it is alone there, against its partner.

    ``designs`` lists independent layouts with their sizes. Their points take turns in the rows.
    """

    designs: list[tuple[Layout, int]]
    weights: Array

    @cached_property
    def _structure(self) -> tuple[Array, Array]:
        count, size = len(self.designs), len(self.weights)
        cells, partners = np.empty((2, size), dtype=int)
        for turn, (layout, points) in enumerate(self.designs):
            cells[turn::count] = layout.cells(points) * count + turn
            partners[turn::count] = layout.partners(points) * count + turn
        return cells, partners

    def error(self, statistic: Statistic, values: Array, weights: Array) -> tuple[Array, Array]:
        cells, partners = self._structure
        if ((partners == np.arange(len(cells))) & (np.bincount(cells)[cells] == 1)).any():
            estimate = statistic.on_arrays(values, weights)
            return np.full_like(estimate, np.inf), np.ones_like(estimate)
        if isinstance(statistic, Moment):
            return self._linearised(statistic, values, weights)
        # Without a formula for the influence, take the fewest degrees of freedom of two that are known.
        freedom = min(self._linearised(known, values, weights)[1].min() for known in (Mean(), Variance()))
        error = self._perturbed(statistic, values, weights)
        return error, np.full_like(error, 1 / (1 / freedom + 1 / _PERTURBATIONS))

    def _scales(self) -> tuple[Array, Array]:
        """The size of each point's stratum, and the factor that makes its squared contrast a variance."""
        counts = np.bincount(self._structure[0])[self._structure[0]]
        return counts, self.weights * np.sqrt(np.where(counts == 1, 0.5, counts / np.maximum(counts - 1, 1)))

    def _linearised(self, statistic: Moment, values: Array, weights: Array) -> tuple[Array, Array]:
        cells, partners = self._structure
        counts, scales = self._scales()
        rows = np.arange(len(cells))
        # A stratum, or two points that are each other's partner, make one term of Satterthwaite's sum.
        mutual = (counts == 1) & (partners[partners] == rows) & (counts[partners] == 1)
        terms = np.where(mutual, np.minimum(cells, cells[partners]), cells)
        freedoms = np.maximum(counts - 1, 1)
        errors, totals = [], []
        for influence in (statistic.influence(values, weights) * (weights / self.weights)[:, None]).T:
            others = np.where(counts == 1, influence[partners], np.bincount(cells, influence)[cells] / counts)
            squares = np.square(scales * (influence - others))
            variance = squares.sum()
            shares = squares / variance if variance > 0 else np.full(len(rows), 1 / len(rows))
            errors.append(np.sqrt(variance))
            totals.append(1 / (shares * np.bincount(terms, shares)[terms] / freedoms).sum())
        return np.array(errors), np.array(totals)

    def _perturbed(self, statistic: Statistic, values: Array, weights: Array) -> Array:
        """Move weight across every contrast at random, and see how far the statistic moves."""
        cells, partners = self._structure
        counts, scales = self._scales()
        estimate, rng, shifts = statistic.on_arrays(values, weights), np.random.default_rng(0), []
        for _ in range(_PERTURBATIONS):
            gains = scales * rng.choice([-1, 1], len(cells))
            change = gains - np.bincount(partners, gains * (counts == 1), len(cells))
            change -= np.bincount(cells, gains * (counts > 1))[cells] / counts
            step = 1 / max(1, (-change / self.weights).max() / 0.99)  # keeps the weights positive
            moved = weights * (1 + step * change / self.weights)
            shifts.append((statistic.on_arrays(values, moved / moved.sum()) - estimate) / step)
        return np.sqrt(np.square(shifts).mean(axis=0))
