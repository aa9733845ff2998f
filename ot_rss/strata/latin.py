"""Latin hypercubes that can grow. Their strata are reported as slabs across the first axis."""

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.strata.boxes import Boxes
from ot_rss.strata.layout import Layout, State
from ot_rss.strata.repeated import Repeated


def _slices(points: Array, count: int) -> Array:
    return np.minimum((points * count).astype(np.int64), count - 1)


class _Latin(Layout):
    @classmethod
    def start(cls, dimension: int, first: int, rng: np.random.Generator, growth: int = 1) -> "_Latin":
        state = {"points": np.empty((0, dimension)), "first": np.array(first), "growth": np.array(growth)}
        return cls(state | cls._seed(rng))

    @property
    def block(self) -> int:
        return int(self.state["first"])

    @property
    def _dimension(self) -> int:
        return self.state["points"].shape[1]

    def _slab_count(self, size: int) -> int:
        return self.block

    def boxes(self, size: int) -> Boxes:
        return Boxes.grid([self._slab_count(size)] + [1] * (self._dimension - 1))

    def cells(self, size: int) -> Array:
        return _slices(self.points(0, size)[:, 0], self._slab_count(size))

    def weights(self, size: int) -> Array:
        return np.full(size, 1 / size)

    @staticmethod
    def _jitter(slices: Array, count: int, rng: np.random.Generator) -> Array:
        # Clear of the edges by more than rounding, so that a point's slice can be read back from it.
        margin = count * 2.0**-50
        return (slices + rng.uniform(margin, 1 - margin, slices.shape)) / count


class ReplicatedLatin(_Latin, Repeated):
    def _draw(self, copies: int, rng: np.random.Generator) -> Array:
        slices = np.tile(np.arange(self.block)[:, None], (copies, 1, self._dimension))
        return self._jitter(rng.permuted(slices, axis=1).reshape(-1, self._dimension), self.block, rng)


class HierarchicalLatin(_Latin):
    """Each round cuts every slice into ``growth`` parts and fills the empty ones."""

    def _slab_count(self, size: int) -> int:
        return size

    def _plan(self, rng: np.random.Generator) -> State:
        count = self.size_above(self.planned + 1)
        empty = np.ones((self._dimension, count), dtype=bool)
        empty[np.arange(self._dimension), _slices(self.state["points"], count)] = False
        slices = np.nonzero(empty)[1].reshape(self._dimension, -1).T
        return {"points": self._jitter(rng.permuted(slices, axis=0), count, rng)}

    def size_above(self, size: int) -> int:
        fitting = self.block
        while fitting < size:
            fitting *= int(self.state["growth"])
        return fitting

    def size_below(self, size: int) -> int:
        return self.size_above(size + 1) // int(self.state["growth"]) if size >= self.block else 0
