"""Designs that grow by independent copies of their first block."""

from abc import abstractmethod

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.strata.boxes import Boxes
from ot_rss.strata.layout import Layout, State


class Repeated(Layout):
    @property
    @abstractmethod
    def block(self) -> int:
        """The number of points in one copy."""

    @abstractmethod
    def _draw(self, copies: int, rng: np.random.Generator) -> Array: ...

    def _plan(self, rng: np.random.Generator) -> State:
        return {"points": self._draw(max(1, self.planned // self.block), rng)}

    def size_above(self, size: int) -> int:
        return max(1, -(-size // self.block)) * self.block

    def size_below(self, size: int) -> int:
        return size // self.block * self.block


class Stratification(Repeated):
    """Uniform points in fixed boxes. With one box this is plain Monte Carlo."""

    @classmethod
    def start(cls, boxes: Boxes, counts: Array, rng: np.random.Generator) -> "Stratification":
        state = {
            "lower": boxes.lower,
            "upper": boxes.upper,
            "cells": np.repeat(np.arange(len(boxes)), counts),
            "points": np.empty((0, boxes.dimension)),
        }
        return cls(state | cls._seed(rng))

    @property
    def block(self) -> int:
        return len(self.state["cells"])

    @property
    def endless(self) -> bool:
        return self.block == 1

    @property
    def independent(self) -> bool:
        return len(self.state["lower"]) == 1

    def _draw(self, copies: int, rng: np.random.Generator) -> Array:
        size = copies * self.block
        boxes = self.boxes(size)
        return boxes.place(self.cells(size), rng.random((size, boxes.dimension)))

    def boxes(self, size: int) -> Boxes:
        return Boxes(self.state["lower"], self.state["upper"])

    def cells(self, size: int) -> Array:
        return np.tile(self.state["cells"], size // self.block)


def proportional_points(boxes: Boxes, size: int, rng: np.random.Generator) -> Array:
    """Stratified points of equal weight, each of which is uniform on the cube on its own."""
    ends = np.cumsum(boxes.volumes)
    cells = np.searchsorted(ends, (rng.permutation(size) + rng.random()) / size * ends[-1])
    return boxes.place(cells, rng.random((size, boxes.dimension)))
