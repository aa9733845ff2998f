"""Cheap points in the space of normal scores, from a defensive mixture whose density is known (Hesterberg, 1995)."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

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


class InputsNotKept(ValueError):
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
        return cls(np.zeros((1, dimension)), np.full((1, dimension), scale), np.ones(1), trust, effort)

    def place(self, picks: Array, scores: Array) -> Array:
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

    def scores(self) -> Array:
        raise InputsNotKept

    def rows(self, count: int) -> Array | slice:
        """Those of an even thinning to ``count`` points in all."""
        return slice(None)

    def affordable(self, most: float) -> int:
        """The most points, up to ``most`` if possible, that a thinning can have."""
        return self.weights.size

    def to_arrays(self) -> State:
        return {"weights": self._weights}

    @staticmethod
    def from_arrays(arrays: State) -> "WeightedPoints":
        if "weights" in arrays:
            return WeightedPoints(arrays["weights"])
        cuts = np.cumsum(arrays["blocks"][:-1, 0]).astype(int)
        normals = zip(*(np.split(arrays[key], cuts) for key in ("means", "scales", "shares")), strict=True)
        blocks = [Block(*own, *row[1:]) for own, row in zip(normals, arrays["blocks"], strict=True)]
        return Points(blocks, arrays["generators"], arrays["shifts"])


class Points(WeightedPoints):
    """In each set, each block takes one Sobol' sequence under its own digital shift, which is all a file holds."""

    def __init__(self, blocks: list[Block], generators: Array, shifts: Array) -> None:
        self._blocks, self._generators, self._shifts = blocks, generators, shifts
        self._counts = np.array([max(int(2 ** len(generators) * block.effort), 1) for block in blocks])

    @classmethod
    def drawn(cls, blocks: list[Block], size: int, sets: int, rng: np.random.Generator) -> "Points":
        """``size``, a power of two, is for a block of effort 1."""
        width = blocks[0].means.shape[1] + 1
        digits = np.ldexp(qmc.Sobol(width, seed=rng).random(size), _BITS).astype(np.int64)
        generators = digits[2 ** np.arange(size.bit_length() - 1)] ^ digits[0]
        return cls(blocks, generators, rng.integers(2**_BITS, size=(sets, len(blocks), width)))

    @property
    def block_of_each(self) -> Array:
        return np.tile(np.repeat(np.arange(len(self._counts)), self._counts), len(self._shifts))

    def scores(self) -> Array:
        return _scores_of(self).clip(-FARTHEST, FARTHEST)

    @property
    def weights(self) -> Array:
        return self._weightings[0]

    def weights_in(self, tail: Array, rows: Array | slice) -> Array:
        by_trust, by_effort, plain_shares = self._weightings
        masses = by_effort.ravel()[rows]
        masses = masses / masses.sum()
        trusted = (masses * plain_shares[rows]) @ tail
        # The probability of the part of the tail in which the plain block has most of that trust.
        extent = np.square(trusted) / np.maximum((masses * np.square(plain_shares[rows])) @ tail, 1e-30)
        plain_points = len(masses) * self._counts[0] / self._counts.sum()
        missed = (extent * plain_points < POOLS) & (trusted > SETTINGS.untended_share * (masses @ tail))
        return by_effort if missed.any() else by_trust

    @cached_property
    def _weightings(self) -> tuple[Array, Array, Array]:
        """The weights by trust, those by effort, and the share of the trust at each point that the plain block has.

        The second are the balance heuristic of Veach and Guibas, "Optimally combining sampling techniques for Monte
        Carlo rendering", 1995. Both are unbiased.
        """
        arrays, scores = self._arrays, _scores_of(self)
        means, scales = arrays["means"], arrays["scales"]
        of_blocks = np.column_stack([arrays["blocks"][:, 1], self._counts / self._counts[0]])
        of_normals = np.repeat(of_blocks, [len(each.shares) for each in self._blocks], axis=0)
        # The logarithm of each density over the plain one is a quadratic.
        constants = np.log(arrays["shares"]) - (np.log(scales) + np.square(means / scales) / 2).sum(axis=1)
        squares, slopes = ((1 - scales**-2) / 2).T, (means * scales**-2).T
        parts = np.array_split(scores, 1 + len(scores) * len(constants) // 2**17)
        logs = (np.square(part) @ squares + part @ slopes + constants for part in parts)
        mixtures = np.vstack([np.exp(each.clip(-80, 80)) @ of_normals for each in logs])
        weights = (of_blocks / self._counts[:, None])[self.block_of_each] / mixtures
        by_trust, by_effort = (np.reshape(each.copy(), (len(self._shifts), -1)) for each in weights.T)
        return by_trust, by_effort.astype(np.float32), (of_blocks[0, 0] / mixtures[:, 0]).astype(np.float32)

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
        step = self._counts.sum() * len(self._shifts) // count
        first = np.concatenate([np.arange(each) < each // step for each in self._counts])
        return np.flatnonzero(np.tile(first, len(self._shifts))) if step > 1 else slice(None)

    def affordable(self, most: float) -> int:
        total = int(self._counts.sum()) * len(self._shifts)
        return total // int(min(2 ** np.ceil(np.log2(max(total / most, 1))), self._counts.min()))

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
    """A stage would hold tens of megabytes if it kept them."""
    return points._generate()


def normal_points(dimension: int, size: int, rng: np.random.Generator) -> Array:
    """Two Sobol' sequences in turns, since every other point of one would fill only half of the cube."""
    halves = [qmc.Sobol(dimension, seed=rng).random_base2((size // 2).bit_length()) for _ in range(2)]
    return special.ndtri(np.stack(halves, axis=1).reshape(-1, dimension)[:size] + 2.0**-31)
