"""Boxes that tile the unit cube."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ot_rss._support import validate
from ot_rss._support.validate import Array

# Bounds this close are one bound: 0.1 + 0.2 must meet 0.3.
_TOLERANCE = 1e-12
_PRIME = 2**31 - 1


@dataclass(frozen=True, eq=False)
class Boxes:
    lower: Array
    upper: Array

    @classmethod
    def grid(cls, counts: Sequence[int]) -> "Boxes":
        validate.fits_in_memory(math.prod(counts), len(counts), "strata")
        strides = np.cumprod([1, *counts[:0:-1]])[::-1]
        cells = np.arange(math.prod(counts))[:, None] // strides % counts
        return cls(cells / counts, (cells + 1) / counts)

    @classmethod
    def cube(cls, dimension: int) -> "Boxes":
        return cls(np.zeros((1, dimension)), np.ones((1, dimension)))

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def dimension(self) -> int:
        return self.lower.shape[1]

    @property
    def volumes(self) -> Array:
        return (self.upper - self.lower).prod(axis=1)

    def place(self, cells: Array, fractions: Array) -> Array:
        """The points that lie the given fractions of the way across the given boxes."""
        return self.lower[cells] * (1 - fractions) + self.upper[cells] * fractions

    def neighbours(self) -> Array:
        """For each box, the other box with the nearest centre. A lone box is its own neighbour."""
        if len(self) == 1:
            return np.zeros(1, dtype=int)
        centres = (self.lower + self.upper) / 2
        return KDTree(centres).query(centres, k=2)[1][:, 1]

    def locate(self, points: Array) -> Array:
        """The box of each point. A point on a shared face goes to the upper box."""
        points = np.minimum(points, 1 - 2 * _TOLERANCE) + _TOLERANCE
        cells = np.empty(len(points), dtype=int)
        groups = [(np.arange(len(self)), np.arange(len(points)))]
        while groups:
            boxes, rows = groups.pop()
            lower, upper, inside = self.lower[boxes], self.upper[boxes], points[rows]
            if len(boxes) == 1 or len(boxes) * len(rows) <= 2**16:
                margin = np.minimum(inside[:, None] - lower, upper - inside[:, None]).min(axis=2)
                cells[rows] = boxes[margin.argmax(axis=1)]
                continue
            # Cut on a face that has a whole box on each side, so that both groups shrink.
            axis = np.argmax(lower.max(axis=0) - upper.min(axis=0))
            faces = lower[:, axis][lower[:, axis] >= upper[:, axis].min() - _TOLERANCE]
            cut = np.sort(faces)[len(faces) // 2]
            below = inside[:, axis] < cut
            groups.append((boxes[lower[:, axis] < cut - _TOLERANCE], rows[below]))
            groups.append((boxes[upper[:, axis] > cut + _TOLERANCE], rows[~below]))
        return cells

    def check_tiling(self) -> None:
        outside = np.flatnonzero(((self.lower < -_TOLERANCE) | (self.upper > 1 + _TOLERANCE)).any(axis=1))
        if outside.size:
            raise ValueError(f"lowerBounds and upperBounds must lie in [0, 1]: see boxes {validate.listed(outside)}")
        empty = np.flatnonzero((self.upper - self.lower <= _TOLERANCE).any(axis=1))
        if empty.size:
            raise ValueError(f"lowerBounds must be below upperBounds: see boxes {validate.listed(empty)}")
        if not self._tiles():
            total = self.volumes.sum()
            fault = "overlap" if total > 1 else "leave gaps"
            fault = "overlap and leave gaps" if abs(total - 1) < _TOLERANCE else fault
            raise ValueError(
                f"lowerBounds and upperBounds must tile the unit cube, but the boxes {fault} "
                f"(their volumes sum to {total:.12g})"
            )

    def _tiles(self) -> bool:
        # Boxes tile the cube if and only if their volumes sum to 1 under every relabelling of the
        # coordinates that keeps 0 and 1. One arbitrary relabelling, in exact modular arithmetic,
        # settles it without comparing the boxes two by two.
        rng = np.random.default_rng(0)
        volumes = np.ones(len(self), dtype=np.int64)
        for lower, upper in zip(self.lower.T, self.upper.T, strict=True):
            bounds, position = np.unique(np.concatenate([lower, upper, [0, 1]]), return_inverse=True)
            face = np.cumsum(np.diff(bounds, prepend=bounds[0]) > _TOLERANCE)[position]
            labels = rng.integers(_PRIME, size=face.max() + 1)
            labels[face[-2:]] = 0, 1
            low, high = labels[face[:-2]].reshape(2, -1)
            volumes = volumes * ((high - low) % _PRIME) % _PRIME
        return bool(volumes.sum() % _PRIME == 1)
