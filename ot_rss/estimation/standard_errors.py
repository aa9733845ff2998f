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
        """Return the standard error of each value of the statistic, and its degrees of freedom."""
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
    def _cells(self) -> Array:
        """The number of each point's stratum, among those of all the designs."""
        return self._of_all_designs([layout.cells(size) for layout, size in self.designs])

    @cached_property
    def _partners(self) -> Array:
        """The row of each point's partner, or its own row if it has none."""
        return self._of_all_designs([layout.partners(size) for layout, size in self.designs])

    def _of_all_designs(self, by_design: list[Array]) -> Array:
        """Return the numbers that each design gives to its points, in turns and so that no two designs share one."""
        count = len(by_design)
        numbers = np.empty(len(self.weights), dtype=int)
        for turn, own in enumerate(by_design):
            numbers[turn::count] = own * count + turn
        return numbers

    @cached_property
    def _counts(self) -> Array:
        """The number of points in each point's stratum."""
        return np.bincount(self._cells)[self._cells]

    @cached_property
    def _scales(self) -> Array:
        """The factor that makes each point's squared contrast a variance."""
        counts = self._counts
        return self.weights * np.sqrt(np.where(counts == 1, 0.5, counts / np.maximum(counts - 1, 1)))

    def error(self, statistic: Statistic, values: Array, weights: Array) -> tuple[Array, Array]:
        """Return the standard error of each value of the statistic, and its degrees of freedom."""
        has_no_partner = self._partners == np.arange(len(self.weights))
        if (has_no_partner & (self._counts == 1)).any():
            estimate = statistic.on_arrays(values, weights)
            return np.full_like(estimate, np.inf), np.ones_like(estimate)
        if isinstance(statistic, Moment):
            return self._linearised(statistic, values, weights)
        # Without a formula for the influence, take the fewest degrees of freedom of two that are known.
        freedom = min(self._linearised(known, values, weights)[1].min() for known in (Mean(), Variance()))
        error = self._perturbed(statistic, values, weights)
        return error, np.full_like(error, 1 / (1 / freedom + 1 / _PERTURBATIONS))

    def _linearised(self, statistic: Moment, values: Array, weights: Array) -> tuple[Array, Array]:
        """Return the error from the contrast of each point's influence with that of its stratum or its partner.

        The variance is the sum of the squared contrasts, each times its scale. The degrees of freedom are
        Satterthwaite's, in whose sum a stratum, or two points that are each other's partner, make one term.
        """
        cells = self._cells
        partners = self._partners
        is_alone = self._counts == 1
        is_mutual = is_alone & is_alone[partners] & (partners[partners] == np.arange(len(cells)))
        terms = np.where(is_mutual, np.minimum(cells, cells[partners]), cells)
        freedom_of_terms = np.maximum(self._counts - 1, 1)

        influences = statistic.influence(values, weights) * (weights / self.weights)[:, None]  # (points, outputs)
        errors = []
        freedoms = []
        for influence in influences.T:
            of_stratum = np.bincount(cells, influence)[cells] / self._counts
            contrasts = influence - np.where(is_alone, influence[partners], of_stratum)
            squares = np.square(self._scales * contrasts)
            variance = squares.sum()
            shares = squares / variance if variance > 0 else np.full(len(cells), 1 / len(cells))
            errors.append(np.sqrt(variance))
            freedoms.append(1 / (shares * np.bincount(terms, shares)[terms] / freedom_of_terms).sum())
        return np.array(errors), np.array(freedoms)

    def _perturbed(self, statistic: Statistic, values: Array, weights: Array) -> Array:
        """Move weight across every contrast at random, and return how far the statistic typically moves."""
        cells = self._cells
        is_alone = self._counts == 1
        estimate = statistic.on_arrays(values, weights)
        rng = np.random.default_rng(0)
        shifts = []
        for _ in range(_PERTURBATIONS):
            # What a point gains, its partner or the points of its stratum lose.
            gains = self._scales * rng.choice([-1, 1], len(cells))
            change = gains - np.bincount(self._partners, np.where(is_alone, gains, 0), len(cells))
            change -= np.bincount(cells, np.where(is_alone, 0, gains))[cells] / self._counts
            step = 1 / max(1, (-change / self.weights).max() / 0.99)  # keeps the weights positive
            moved = weights * (1 + step * change / self.weights)
            shifts.append((statistic.on_arrays(values, moved / moved.sum()) - estimate) / step)
        return np.sqrt(np.square(shifts).mean(axis=0))
