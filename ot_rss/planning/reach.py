"""How far out the runs have been, and what could hide beyond them."""

from functools import lru_cache

import numpy as np
from scipy import special

from ot_rss._checks import Array

_DIRECTIONS = 512
_FEW = 3


@lru_cache(maxsize=8)
def _directions(dimension: int) -> Array:
    """Unit vectors and their opposites, in one to four inputs each: a way to fail seldom involves more."""
    rng, count = np.random.default_rng(0), _DIRECTIONS // 2
    involved = rng.permuted(np.arange(dimension) < 1 + np.arange(count)[:, None] % 4, axis=1)
    vectors = rng.standard_normal((count, dimension)) * involved
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.vstack([vectors, -vectors]).T


class Reach:
    """In each direction, the normal score of the farthest run."""

    def __init__(self, scores: Array) -> None:
        self.scores, self._directions = scores, _directions(scores.shape[1])
        parts = np.array_split(scores, 1 + len(scores) // 4096)
        self._farthest = np.max([(part @ self._directions).max(axis=0, initial=0) for part in parts], axis=0)
        self._beyond = special.ndtr(-self._farthest)

    @property
    def unseen(self) -> float:
        """The probability beyond the farthest run, in all but the worst few directions, and at least on average."""
        return float(max(self._beyond.mean(), np.quantile(self._beyond, 0.97)))

    def gaps(self) -> Array:
        """For each run, the most probability that a half-space can have if it holds that run and few others.

        Whatever is odd about a far run may hold as far in as the next run.
        """
        projections, gaps = self.scores @ self._directions, np.zeros(len(self.scores))
        order = np.argsort(-projections, axis=0)[: _FEW + 1]
        np.maximum.at(gaps, order[:-1], special.ndtr(-np.take_along_axis(projections, order[1:], axis=0)))
        return gaps

    def cells(self, scores: Array, probes: Array, weights: Array) -> Array:
        """For new runs at these scores, the weight of the probes that are nearer to each than to any other run."""
        if len(scores) > 256:  # so many runs show their own error, and the search would be slow
            return np.zeros(len(scores))
        every = np.vstack([scores, self.scores[-2048:]])
        nearest = (probes @ every.T - np.square(every).sum(axis=1) / 2).argmax(axis=1)
        return np.bincount(nearest, weights, len(every))[: len(scores)]

    def gains(self, scores: Array, needed: float) -> Array:
        """How much a run at each point would do to bring every direction to the ``needed`` score."""
        short = np.argsort(self._farthest)[: _DIRECTIONS // 4]
        farthest = self._farthest[short]
        advances = (np.minimum(scores @ self._directions[:, short], needed + 0.5) - farthest).clip(0, None)
        return advances @ np.maximum(needed + 0.5 - farthest, 0)
