"""What every arrangement of points in the unit cube provides."""

from abc import ABC, abstractmethod

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.strata.boxes import Boxes

State = dict[str, Array]

_EDGE = 2.0**-53


class Layout(ABC):
    """An endless sequence of points whose first ``size`` form a stratified design.

    Points are planned ahead in whole rounds, so they do not depend on how many are asked for at a
    time. ``state`` holds all of it as plain arrays that only grow; study files store it under these
    names.
    """

    def __init__(self, state: State) -> None:
        self.state = state

    @staticmethod
    def _seed(rng: np.random.Generator) -> State:
        return {"seed": rng.integers(2**62, size=2)}

    def resembles(self, other: "Layout") -> bool:
        """Whether both come from the same settings."""
        settings = {"lower", "upper", "cells", "first", "growth"} & self.state.keys()
        return type(self) is type(other) and all(np.array_equal(self.state[k], other.state[k]) for k in settings)

    def reserve(self, size: int) -> None:
        while self.planned < size:
            added = self._plan(np.random.default_rng([*self.state["seed"], self.planned]))
            # One assignment, so that an interrupt cannot leave the arrays out of step.
            self.state = self.state | {name: np.concatenate([self.state[name], rows]) for name, rows in added.items()}

    def points(self, start: int, stop: int) -> Array:
        """Points strictly inside the cube: 0 and 1 would map to infinity."""
        self.reserve(stop)
        return np.clip(self._points(start, stop), _EDGE, 1 - _EDGE)

    def _points(self, start: int, stop: int) -> Array:
        return self.state["points"][start:stop]

    @property
    def planned(self) -> int:
        return len(self.state["points"])

    @property
    def endless(self) -> bool:
        """Whether it takes any size, and each point on its own is uniform on the cube."""
        return False

    @abstractmethod
    def _plan(self, rng: np.random.Generator) -> State:
        """The rows that the next round adds to the state."""

    @property
    def independent(self) -> bool:
        """Whether its points are plain Monte Carlo."""
        return False

    @abstractmethod
    def size_above(self, size: int) -> int:
        """The smallest size that the design can have, from ``size`` up."""

    @abstractmethod
    def size_below(self, size: int) -> int:
        """The largest size that the design can have, from ``size`` down, or 0."""

    @abstractmethod
    def boxes(self, size: int) -> Boxes: ...

    @abstractmethod
    def cells(self, size: int) -> Array:
        """The box of each point."""

    def weights(self, size: int) -> Array:
        cells = self.cells(size)
        return (self.boxes(size).volumes / np.bincount(cells))[cells]

    def partners(self, size: int) -> Array:
        """For each point, a point of a nearby box to compare it with."""
        cells = self.cells(size)
        first_points = np.unique(cells, return_index=True)[1]
        return first_points[self.boxes(size).neighbours()[cells]]
