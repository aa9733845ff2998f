"""Cheap points in the space of normal scores, from a defensive mixture whose density is known (Hesterberg, 1995)."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.strata.layout import State

#: A pool is so many independent sets, whose spread shows its error.
POOLS = 8
# Beyond this score lies a probability of 1e-12, which is as far as the transform is checked.
FARTHEST = 7.0
_BITS = 52
# Among the blocks of the candidates, this is the wide one.
_WIDE_BLOCK = 1
# So many densities fit in the cache of a processor.
_VALUES_AT_ONCE = 2**17


class InputsNotKept(ValueError):
    """A question needs the inputs of a pool, and a study of format 1 or 2 has only its weights."""

    def __init__(self) -> None:
        super().__init__(
            "an earlier release made this study, and did not keep the inputs of its predictions. One more stage "
            "gives them: call setMinimumCallsNumber with 1.5 times the runs that the study has, and run() again"
        )


@dataclass(frozen=True, eq=False)
class Block:
    """Normals with independent axes, one per row, mixed in the proportions ``shares``.

    ``trust`` is its weight where blocks overlap, and ``effort`` its part of the points. They differ so that a block
    for the tails can have many points, and yet leave the bulk to the plain block, whose Sobol' points excel there.
    """

    means: Array
    scales: Array
    shares: Array
    trust: float
    effort: float

    @classmethod
    def centred(cls, dimension: int, scale: float = 1.0, trust: float = 1.0, effort: float = 1.0) -> "Block":
        """Return a block of one normal around the origin. With a ``scale`` of 1 it is the inputs' own law."""
        return cls(np.zeros((1, dimension)), np.full((1, dimension), scale), np.ones(1), trust, effort)

    def place(self, picks: Array, scores: Array) -> Array:
        """Move standard normal ``scores`` onto the normals. A uniform number of ``picks`` chooses one for each."""
        if len(self.shares) == 1:
            return self.means + self.scales * scores
        rows = np.searchsorted(np.cumsum(self.shares)[:-1], picks)
        return self.means[rows] + self.scales[rows] * scores


class WeightedPoints:
    """Independent sets of points, of which only the ``weights`` are known: a row for each, that sums to about 1."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights

    @property
    def weights(self) -> Array:
        return self._weights

    def weights_in(self, tail: Array, rows: Array | slice) -> Array:
        """Return weights that resolve a tail, which has a column for each output and marks some of these ``rows``.

        They are the usual ones, unless those trust the plain block with a tail in which it has hardly a point.
        """
        return self.weights

    def weights_under(self, ratios: Array) -> Array:
        """Return weights that serve another law, whose density is so many times that of the study at each point.

        They are the usual ones, unless that law has a far heavier tail, which would rest on a rare plain point.
        """
        return self.weights

    def scores(self) -> Array:
        """Return the normal scores of the points, set after set, with the shape (points, inputs)."""
        raise InputsNotKept

    @property
    def may_explore(self) -> Array:
        """Whether a run at each point may serve to explore."""
        return np.ones(self.weights.size, dtype=bool)

    def rows(self, count: int) -> Array | slice:
        """Return the rows that an even thinning to ``count`` points in all would keep."""
        return slice(None)

    def affordable(self, most: float) -> int:
        """Return the most points that a thinning can have, which is at most ``most`` if that is possible."""
        return self.weights.size

    def to_arrays(self) -> State:
        return {"weights": self._weights}

    @staticmethod
    def from_arrays(arrays: State) -> "WeightedPoints":
        if "weights" in arrays:
            return WeightedPoints(arrays["weights"])
        # The normals of all blocks are stored in one table, and each block has a row: its normals, trust and effort.
        blocks = []
        start = 0
        for count, trust, effort in arrays["blocks"]:
            own = slice(start, start + int(count))
            blocks.append(Block(arrays["means"][own], arrays["scales"][own], arrays["shares"][own], trust, effort))
            start = own.stop
        return Points(blocks, arrays["generators"], arrays["shifts"])


class KnownPoints(WeightedPoints):
    """One set of points whose scores are given."""

    def __init__(self, scores: Array, weights: Array) -> None:
        super().__init__(weights[None])
        self._scores = scores

    def scores(self) -> Array:
        return self._scores


class _Weightings(NamedTuple):
    """Two unbiased weights for each point, and the share of the trust at each point that the plain block has.

    Those ``by_effort`` are the balance heuristic of Veach and Guibas, "Optimally combining sampling techniques for
    Monte Carlo rendering", 1995. The weights have a row for each set.
    """

    by_trust: Array
    by_effort: Array
    plain_shares: Array


class Points(WeightedPoints):
    """Independent sets of points from a mixture of blocks. The first block is the plain one.

    In each set, each block takes the same Sobol' sequence under its own digital shift. A file therefore holds only the
    ``generators`` of that sequence, of shape (log2 of its length, inputs + 1), and the ``shifts``, of shape
    (sets, blocks, inputs + 1). The last coordinate picks one of the normals of a block.
    """

    def __init__(self, blocks: list[Block], generators: Array, shifts: Array) -> None:
        self._blocks = blocks
        self._generators = generators
        self._shifts = shifts
        self._counts = np.array([max(int(2 ** len(generators) * block.effort), 1) for block in blocks])

    @classmethod
    def drawn(cls, blocks: list[Block], size: int, sets: int, rng: np.random.Generator) -> "Points":
        """Draw so many sets. In each, a block of effort 1 gets ``size`` points, which is a power of two."""
        width = blocks[0].means.shape[1] + 1
        digits = np.ldexp(qmc.Sobol(width, seed=rng).random(size), _BITS).astype(np.int64)
        generators = digits[2 ** np.arange(size.bit_length() - 1)] ^ digits[0]
        return cls(blocks, generators, rng.integers(2**_BITS, size=(sets, len(blocks), width)))

    @property
    def block_of_each(self) -> Array:
        """For each point, the number of the block that it comes from."""
        return np.tile(np.repeat(np.arange(len(self._counts)), self._counts), len(self._shifts))

    @property
    def may_explore(self) -> Array:
        return self.block_of_each == _WIDE_BLOCK

    def scores(self) -> Array:
        return _scores_of(self).clip(-FARTHEST, FARTHEST)

    @property
    def weights(self) -> Array:
        return self._weightings.by_trust

    def weights_under(self, ratios: Array) -> Array:
        by_trust, by_effort, _ = self._weightings
        masses = by_effort.ravel() * ratios
        of_heavier_tail = masses[ratios > SETTINGS.heavier_ratio].sum()
        return by_effort if of_heavier_tail > SETTINGS.heavier_mass * masses.sum() else by_trust

    def weights_in(self, tail: Array, rows: Array | slice) -> Array:
        by_trust, by_effort, plain_shares = self._weightings
        masses = by_effort.ravel()[rows]
        masses = masses / masses.sum()
        plain_shares = plain_shares[rows]

        # For each output: the probability of the tail that is trusted to the plain block, and the probability of the
        # part of the tail in which that block has most of that trust.
        trusted = (masses * plain_shares) @ tail
        extent = np.square(trusted) / np.maximum((masses * np.square(plain_shares)) @ tail, 1e-30)

        plain_points = len(masses) * self._counts[0] / self._counts.sum()
        has_few_points = extent * plain_points < POOLS
        is_much_trusted = trusted > SETTINGS.untended_share * (masses @ tail)
        return by_effort if (has_few_points & is_much_trusted).any() else by_trust

    @cached_property
    def _weightings(self) -> _Weightings:
        # Each of these tables has a column for the weights by trust, and one for those by effort.
        trusts = [block.trust for block in self._blocks]
        of_blocks = np.column_stack([trusts, self._counts / self._counts[0]])
        mixtures = self._mixture_densities(of_blocks)
        per_point = of_blocks / self._counts[:, None]
        weights = per_point[self.block_of_each] / mixtures

        sets = len(self._shifts)
        return _Weightings(
            by_trust=weights[:, 0].copy().reshape(sets, -1),
            by_effort=weights[:, 1].astype(np.float32).reshape(sets, -1),
            plain_shares=(trusts[0] / mixtures[:, 0]).astype(np.float32),
        )

    def _mixture_densities(self, of_blocks: Array) -> Array:
        """Return the density at each point over that of the inputs, for each column of weights ``of_blocks``."""
        means, scales, shares = (self._arrays[key] for key in ("means", "scales", "shares"))
        of_normals = np.repeat(of_blocks, [len(block.shares) for block in self._blocks], axis=0)

        # The logarithm of each normal density over the standard one is a quadratic in the scores.
        squares = ((1 - scales**-2) / 2).T
        slopes = (means * scales**-2).T
        constants = np.log(shares) - (np.log(scales) + np.square(means / scales) / 2).sum(axis=1)

        scores = _scores_of(self)
        densities = []
        for part in np.array_split(scores, 1 + len(scores) * len(constants) // _VALUES_AT_ONCE):
            logarithms = np.square(part) @ squares + part @ slopes + constants
            densities.append(np.exp(logarithms.clip(-80, 80)) @ of_normals)
        return np.vstack(densities)

    def _generate(self) -> Array:
        digits = np.zeros((1, self._shifts.shape[2]), dtype=np.int64)
        for generator in self._generators:
            digits = np.vstack([digits, digits ^ generator])
        parts = []
        for shifts in self._shifts:
            for block, count, shift in zip(self._blocks, self._counts, shifts, strict=True):
                unit = ((digits[:count] ^ shift) + 0.5) * 2.0**-_BITS
                parts.append(block.place(unit[:, -1], special.ndtri(unit[:, :-1])))
        return np.vstack(parts)

    def rows(self, count: int) -> Array | slice:
        thinning = self._counts.sum() * len(self._shifts) // count
        if thinning <= 1:
            return slice(None)
        # The first points of a Sobol' sequence are spread evenly too.
        is_kept = np.concatenate([np.arange(points) < points // thinning for points in self._counts])
        return np.flatnonzero(np.tile(is_kept, len(self._shifts)))

    def affordable(self, most: float) -> int:
        total = int(self._counts.sum()) * len(self._shifts)
        thinning = 2 ** np.ceil(np.log2(max(total / most, 1)))
        return total // int(min(thinning, self._counts.min()))  # every block keeps a point

    @cached_property
    def _arrays(self) -> State:
        blocks = self._blocks
        return {
            "means": np.vstack([each.means for each in blocks]),
            "scales": np.vstack([each.scales for each in blocks]),
            "shares": np.concatenate([each.shares for each in blocks]),
            "blocks": np.array([[len(each.shares), each.trust, each.effort] for each in blocks]),
            "generators": self._generators,
            "shifts": self._shifts,
        }

    def to_arrays(self) -> State:
        return self._arrays


@lru_cache(maxsize=3)
def _scores_of(points: Points) -> Array:
    """Keep the scores of the last few sets of points. Each stage would hold tens of megabytes if it kept its own."""
    return points._generate()


def normal_points(dimension: int, size: int, rng: np.random.Generator) -> Array:
    """Return standard normal points, of which the even rows and the odd rows are each spread evenly.

    They take two Sobol' sequences in turns, since every other point of one would fill only half of the cube.
    """
    halves = [qmc.Sobol(dimension, seed=rng).random_base2((size // 2).bit_length()) for _ in range(2)]
    unit = np.stack(halves, axis=1).reshape(-1, dimension)[:size]
    return special.ndtri(unit + 2.0**-31)  # the shift keeps a point off the edge of the cube
