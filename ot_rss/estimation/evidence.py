"""Everything that an estimate and its interval are computed from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ot_rss._checks import Array
from ot_rss.estimation.errors import Pairs, Replicates
from ot_rss.strata.layout import Layout


@dataclass(frozen=True, eq=False)
class Evidence:
    """Model runs, and optionally a control: predicted values whose signed weights cancel on average.

    The rows of ``values`` are the ``runs`` outputs first, NaN where a run failed. With a control,
    their predictions follow in the same order, and then the predictions on a large cheap sample.
    """

    values: Array
    weights: Array
    runs: int
    seed: int
    replicates: Replicates
    pairs: Pairs | None = None

    @classmethod
    def of_designs(cls, designs: list[tuple[Layout, int]], outputs: Array) -> "Evidence":
        """Independent designs of equal standing, whose points take turns in ``outputs``."""
        weights = np.empty(len(outputs))
        for turn, (layout, size) in enumerate(designs):
            weights[turn :: len(designs)] = layout.weights(size) / len(designs)
        replicates = Replicates(np.arange(len(outputs)) % len(designs))
        seed = int(designs[0][0].state["seed"][0] % 2**31)
        return cls(outputs, weights, len(outputs), seed, replicates, Pairs(designs, weights))

    @property
    def controlled(self) -> bool:
        return len(self.values) > self.runs

    @cached_property
    def failed(self) -> Array:
        return np.flatnonzero(np.isnan(self.values[: self.runs, 0]))

    @cached_property
    def counted(self) -> Array:
        """The runs that have a weight."""
        return np.flatnonzero(self.weights[: self.runs])

    def with_control(self, predictions: Array, pool: Array, pool_weights: Array, labels: Array) -> "Evidence":
        """Add a control. ``labels`` gives the replicate of each row of ``pool``."""
        own = self.replicates.labels
        return replace(
            self,
            values=np.vstack([self.values, predictions, pool]),
            weights=np.concatenate([self.weights, -self.weights, pool_weights]),
            replicates=replace(self.replicates, labels=np.concatenate([own, own, labels])),
            pairs=None,
        )

    def mapped(self, function: Callable[[Array], Array]) -> "Evidence":
        return replace(self, values=function(self.values))

    def given_success(self) -> "Evidence":
        """Failed runs get no weight, and a stand-in value that then has no effect."""
        if len(self.failed) in (0, self.runs):
            return self
        values, weights = self.values.copy(), self.weights.copy()
        values[self.failed], weights[self.failed] = values[np.isnan(values[:, 0]).argmin()], 0
        return replace(self, values=values, weights=weights / weights.sum())
