"""Refined stratified sampling: halve a heaviest box, and put a point in its empty half."""

from abc import abstractmethod
from functools import lru_cache

import numpy as np
from scipy.stats import qmc

from ot_rss._support.validate import Array
from ot_rss.strata.boxes import Boxes
from ot_rss.strata.layout import Layout, State

_BITS = 52
_SOBOL_BITS = 30
# Sizes are compared as whole numbers on a log scale, so that rounding cannot break a tie.
_HALVING = 2**30


def _log_size(sizes: Array) -> Array:
    return np.rint(np.log2(sizes) * _HALVING).astype(np.int64)


def _digit(depths: Array) -> Array:
    """The binary digit that tells apart the halves of a side already halved ``depths`` times."""
    return np.int64(1) << (_BITS - 1 - depths.astype(np.int64))


class Refinement(Layout):
    """One point per box, kept as binary digits within the initial box, its root.

    A new point is its parent with some digits flipped: none that locate their common box, and the
    one that tells its halves apart. ``depths`` counts the halvings of each side at a point's birth,
    and ``levels`` is their sum.
    """

    @classmethod
    def start(cls, roots: Boxes, rng: np.random.Generator) -> "Refinement":
        shape = roots.lower.shape
        state = {
            "lower": roots.lower,
            "upper": roots.upper,
            "digits": rng.integers(2**_BITS, size=shape),
            "depths": np.zeros(shape, dtype=np.uint8),
            "levels": np.zeros(len(roots), dtype=np.uint8),
            "roots": np.arange(len(roots), dtype=np.int32),
            "parents": np.arange(len(roots), dtype=np.int32),
        }
        return cls(state | cls._seed(rng))

    @abstractmethod
    def _shuffle(self, parents: Array, rng: np.random.Generator) -> Array:
        """The order in which boxes of equal weight are split."""

    @abstractmethod
    def _split(self, parents: Array, depths: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The axis along which each box is halved, and the digits to flip for its new point."""

    @property
    def _roots(self) -> Boxes:
        return Boxes(self.state["lower"], self.state["upper"])

    @property
    def planned(self) -> int:
        return len(self.state["parents"])

    @property
    def endless(self) -> bool:
        return len(self._roots) == 1

    def size_above(self, size: int) -> int:
        return max(size, len(self._roots))

    def size_below(self, size: int) -> int:
        return size if size >= len(self._roots) else 0

    def _plan(self, rng: np.random.Generator) -> State:
        state, last = self.state, self._last_splits(self.planned)
        levels = state["levels"][last]
        lightness = levels.astype(np.int64) * _HALVING - _log_size(self._roots.volumes)[state["roots"]]
        # These boxes all outweigh the halves of the heaviest, so they are all split before any half.
        parents = self._shuffle(np.flatnonzero(lightness < lightness.min() + _HALVING), rng)
        parents = parents[np.argsort(lightness[parents], kind="stable")]
        depths = state["depths"].take(last[parents], axis=0)
        axes, flips = self._split(parents, depths, rng)
        depths[np.arange(len(parents)), axes] += 1
        return {
            "digits": state["digits"].take(parents, axis=0) ^ flips,
            "depths": depths,
            "levels": levels[parents] + 1,
            "roots": state["roots"][parents],
            "parents": parents.astype(np.int32),
        }

    def _last_splits(self, size: int) -> Array:
        """For each point, the newest point whose birth changed its box: a child, or itself."""
        self.reserve(size)
        last = np.arange(size)
        last[self.state["parents"][:size]] = np.arange(size)
        return last

    def _points(self, start: int, stop: int) -> Array:
        fractions = (self.state["digits"][start:stop] + 0.5) * 2.0**-_BITS
        return fractions if self.endless else self._roots.place(self.state["roots"][start:stop], fractions)

    def cells(self, size: int) -> Array:
        return np.arange(size)

    def weights(self, size: int) -> Array:
        last = self._last_splits(size)
        volumes = self._roots.volumes[self.state["roots"][:size]]
        return np.ldexp(volumes, -self.state["levels"][last].astype(np.int32))

    def boxes(self, size: int) -> Boxes:
        last = self._last_splits(size)
        sides = 2 * _digit(self.state["depths"][last])
        corners = self.state["digits"][:size] & -sides
        roots = self.state["roots"][:size]
        return Boxes(*(self._roots.place(roots, bound * 2.0**-_BITS) for bound in (corners, corners + sides)))

    def partners(self, size: int) -> Array:
        """The point across the last split, or in the next initial box where there was no split."""
        last, own = self._last_splits(size), np.arange(size)
        partners = np.where(last == own, self.state["parents"][:size], last)
        unsplit = np.flatnonzero(partners == own)
        if unsplit.size:
            partners[unsplit] = self._roots.neighbours()[unsplit]
        return partners


class RandomRefinement(Refinement):
    """The published method: ties at random, and a new point uniform in the empty half."""

    def _shuffle(self, parents: Array, rng: np.random.Generator) -> Array:
        return rng.permutation(parents)

    def _split(self, parents: Array, depths: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        sides = rng.random(depths.shape)  # breaks the ties between whole numbers
        sides += _log_size(self.state["upper"] - self.state["lower"]).take(self.state["roots"][parents], axis=0)
        sides -= depths * float(_HALVING)
        axes = sides.argmax(axis=1)
        flips = rng.integers(2**_BITS, size=depths.shape) >> depths
        split = np.arange(len(parents)), axes
        flips[split] |= _digit(depths[split])
        return axes, flips


class SobolRefinement(Refinement):
    """Each complete level is a Sobol' net under a random linear scramble and a digital shift.

    In such a net, the two points that share a box of the level before always differ by the same
    digits, so one axis and one flip serve a whole level.
    """

    @classmethod
    def start(cls, roots: Boxes, rng: np.random.Generator) -> Refinement:
        layout = super().start(roots, rng)
        diagonal = _digit(np.arange(_SOBOL_BITS))
        layout.state |= {
            "scramble": diagonal | rng.integers(diagonal, size=(roots.dimension, _SOBOL_BITS)),
            "flips": np.empty((0, roots.dimension), dtype=np.int64),
            "axes": np.empty(0, dtype=np.int64),
        }
        return layout

    def _shuffle(self, parents: Array, rng: np.random.Generator) -> Array:
        return parents  # in order of birth, a part of a level is itself evenly spread

    def _split(self, parents: Array, depths: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        levels = depths.sum(axis=1, dtype=np.intp)
        while len(self.state["axes"]) <= levels.max():
            self._add_level()
        return self.state["axes"][levels], self.state["flips"].take(levels, axis=0)

    def _add_level(self) -> None:
        scramble, flips, axes = (self.state[name] for name in ("scramble", "flips", "axes"))
        flip = np.bitwise_xor.reduce(scramble * _sobol_digits(len(scramble), len(axes)), axis=1)
        depths = np.zeros(len(scramble), dtype=np.int64)
        for axis, earlier in zip(axes.tolist(), flips, strict=True):
            if flip[axis] >> (_BITS - 1 - depths[axis]) & 1:
                flip ^= earlier
            depths[axis] += 1
        separates = flip & _digit(depths) != 0
        axis = np.lexsort((depths, ~separates))[0]
        flip[axis] |= _digit(depths)[axis]  # keeps the design stratified should no side separate
        self.state = self.state | {"flips": np.vstack([flips, flip]), "axes": np.append(axes, axis)}


@lru_cache(maxsize=256)
def _sobol_digits(dimension: int, level: int) -> Array:
    """The binary digits of the first unscrambled Sobol' point of a level, one row per axis."""
    point = qmc.Sobol(dimension, scramble=False, bits=_SOBOL_BITS).fast_forward(2**level).random(1)[0]
    return np.ldexp(point[:, None], np.arange(1, _SOBOL_BITS + 1)).astype(np.int64) & 1
