"""How far out the runs have been, and what could hide beyond them."""

from functools import lru_cache

import numpy as np
from scipy import special

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array

_DIRECTIONS = 512


@lru_cache(maxsize=8)
def _directions(dimension: int, sparse: int) -> Array:
    """Unit vectors and their opposites, in a few inputs each: a way to fail seldom involves more."""
    rng, count = np.random.default_rng(0), _DIRECTIONS // 2
    inputs = 1 + np.arange(count) % sparse
    involved = rng.permuted(np.arange(dimension) < inputs[:, None], axis=1)
    vectors = rng.standard_normal((count, dimension)) * involved
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.vstack([vectors, -vectors]).T


class Exploration:
    """In each direction, the normal score of the farthest run, and the probability ``beyond`` it.

    Only the runs marked ``explored`` count. A run whose failure hides its output has explored nothing.
    """

    def __init__(self, scores: Array, explored: Array | None = None) -> None:
        scores = scores if explored is None else np.where(explored[:, None], scores, 0.0)
        self.scores, self._directions = scores, _directions(scores.shape[1], SETTINGS.sparse_inputs)
        parts = np.array_split(scores, 1 + len(scores) // 4096)
        self._farthest = np.max([(part @ self._directions).max(axis=0, initial=0) for part in parts], axis=0)
        self.beyond = special.ndtr(-self._farthest)

    @property
    def unseen(self) -> float:
        """The probability beyond the farthest run, in all but the worst few directions, and at least on average."""
        return float(max(self.beyond.mean(), np.quantile(self.beyond, 1 - SETTINGS.worst_directions)))

    def gaps(self) -> Array:
        """For each run, the most probability that a half-space can have if it holds that run and few others.

        Whatever is odd about a far run may hold as far in as the next run.
        """
        projections, gaps = self.scores @ self._directions, np.zeros(len(self.scores))
        count = min(SETTINGS.cliff_runs + 1, len(projections))
        if count < 2:
            return gaps
        top = np.argpartition(-projections, count - 1, axis=0)[:count]
        order = np.take_along_axis(top, np.argsort(-np.take_along_axis(projections, top, axis=0), axis=0), axis=0)
        np.maximum.at(gaps, order[:-1], special.ndtr(-np.take_along_axis(projections, order[1:], axis=0)))
        return gaps

    def gains(self, scores: Array, needed: float) -> Array:
        """How much a run at each point would do to bring every direction to the ``needed`` score."""
        short = np.argsort(self._farthest)[: _DIRECTIONS // 4]
        farthest = self._farthest[short]
        advances = (np.minimum(scores @ self._directions[:, short], needed + 0.5) - farthest).clip(0, None)
        return advances @ np.maximum(needed + 0.5 - farthest, 0)
