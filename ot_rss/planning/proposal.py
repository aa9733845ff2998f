"""Cheap points in the space of normal scores, from a mixture whose density is known."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from ot_rss._checks import Array

# Beyond this score lies a probability of 1e-12, which is as far as the transform is checked.
FARTHEST = 7.0
_BITS = 52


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
    def centred(cls, dimension: int, scale: float, trust: float, effort: float) -> "Block":
        return cls(np.zeros((1, dimension)), np.full((1, dimension), scale), np.ones(1), trust, effort)

    def place(self, picks: Array, scores: Array) -> Array:
        if len(self.shares) == 1:
            return self.means + self.scales * scores
        rows = np.searchsorted(np.cumsum(self.shares)[:-1], picks)
        return self.means[rows] + self.scales[rows] * scores


@dataclass(frozen=True, eq=False)
class Draw:
    """Points whose ``weights`` sum to 1 on average, and the block of each."""

    scores: Array
    weights: Array
    blocks: Array


class Proposal:
    """The first block is the plain normal, and the second a wide one."""

    def __init__(self, blocks: list[Block], rng: np.random.Generator) -> None:
        self._blocks, self._rng = blocks, rng
        means, scales = np.vstack([each.means for each in blocks]), np.vstack([each.scales for each in blocks])
        self._sobol = qmc.Sobol(means.shape[1] + 1, seed=rng)
        self._digits = np.empty((0, means.shape[1] + 1), dtype=np.int64)
        # The logarithm of each density over the plain one is a quadratic.
        shares = np.concatenate([each.trust * each.shares for each in blocks])
        self._squares, self._slopes = ((1 - scales**-2) / 2).T, (means * scales**-2).T
        self._constants = np.log(shares) - (np.log(scales) + np.square(means / scales) / 2).sum(axis=1)

    def draw(self, size: int) -> Draw:
        """An independent set, with ``size`` points, a power of two, for a block of effort 1."""
        if len(self._digits) < size:
            more = np.ldexp(self._sobol.random(size - len(self._digits)), _BITS).astype(np.int64)
            self._digits = np.vstack([self._digits, more])
        counts = [max(int(size * block.effort), 1) for block in self._blocks]
        parts = []
        for block, count in zip(self._blocks, counts, strict=True):
            shift = self._rng.integers(2**_BITS, size=self._digits.shape[1])
            unit = ((self._digits[:count] ^ shift) + 0.5) * 2.0**-_BITS
            parts.append(block.place(unit[:, -1], special.ndtri(unit[:, :-1])))
        scores, blocks = np.vstack(parts), np.repeat(np.arange(len(counts)), counts)
        mixed = np.exp((np.square(scores) @ self._squares + scores @ self._slopes + self._constants).clip(-80, 80))
        weights = (np.array([block.trust for block in self._blocks]) / counts)[blocks] / mixed.sum(axis=1)
        return Draw(scores.clip(-FARTHEST, FARTHEST), weights, blocks)
