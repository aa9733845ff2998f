"""Everything that an estimate and its interval are computed from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.estimation.standard_errors import Pairs, Replicates
from ot_rss.strata.layout import Layout

_Kind = TypeVar("_Kind", bound="Evidence")


@dataclass(frozen=True, eq=False)
class Control:
    """A surrogate's values, added on a large cheap pool and taken away at the runs. On average they cancel."""

    at_runs: Array
    run_weights: Array
    pool: Array
    pool_weights: Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """The outputs of runs, NaN where they failed, with their weights and optionally a control.

    ``values`` and ``weights`` join them all into one sample with signed weights, of which an estimate is
    the statistic. The labels of ``replicates`` follow its rows, and so do the normal ``scores`` of the inputs,
    which only a study has. ``uneven`` says that the weights are not those of the design. ``unseen`` is a probability
    that the runs have not reached, beyond what any design of their number leaves out.
    """

    outputs: Array
    run_weights: Array
    seed: int
    replicates: Replicates
    pairs: Pairs | None = None
    control: Control | None = None
    scores: Callable[[], Array] | None = None
    uneven: bool = False
    unseen: float = 0.0

    @classmethod
    def of_designs(cls, designs: list[tuple[Layout, int]], outputs: Array) -> "Evidence":
        """Independent designs of equal standing, whose points take turns in ``outputs``."""
        weights = np.empty(len(outputs))
        for turn, (layout, size) in enumerate(designs):
            weights[turn :: len(designs)] = layout.weights(size) / len(designs)
        replicates = Replicates(np.arange(len(outputs)) % len(designs))
        seed = int(designs[0][0].state["seed"][0] % 2**31)
        return cls(outputs, weights, seed, replicates, Pairs(designs, weights))

    @cached_property
    def values(self) -> Array:
        control = self.control
        return np.vstack([self.outputs, control.at_runs, control.pool]) if control else self.outputs

    @cached_property
    def weights(self) -> Array:
        control, own = self.control, self.run_weights
        return np.concatenate([own, -control.run_weights, control.pool_weights]) if control else own

    @property
    def population(self) -> tuple[Array, Array]:
        """The values and the weights that show the law of the outputs: those of the pool, or else of the runs."""
        if self.control:
            return self.control.pool, self.control.pool_weights
        return self.outputs, self.run_weights

    @cached_property
    def failed(self) -> Array:
        return np.flatnonzero(np.isnan(self.outputs).any(axis=1))

    @cached_property
    def counted(self) -> Array:
        """The runs that have a weight."""
        return np.flatnonzero(self.run_weights)

    def parts(self, values: Array) -> list[Array]:
        """What belongs to the runs, to their predictions and to the pool, of one row for each of ``values``."""
        return np.split(values, [len(self.outputs), 2 * len(self.outputs)])

    def with_control(self, predictions: Array, pool: Array, pool_weights: Array, labels: Array) -> "Evidence":
        """Add a control. ``labels`` gives the replicate of each row of ``pool``."""
        own = self.replicates.labels
        replicates = replace(self.replicates, labels=np.concatenate([own, own, labels]))
        control = Control(predictions, self.run_weights, pool, pool_weights)
        return replace(self, replicates=replicates, pairs=None, control=control, uneven=True)

    def with_values(self: "_Kind", values: Array) -> "_Kind":
        outputs, at_runs, pool = self.parts(values)
        control = replace(self.control, at_runs=at_runs, pool=pool) if self.control else None
        return replace(self, outputs=outputs, control=control)

    def mapped(self, function: Callable[[Array], Array]) -> "Evidence":
        return self.with_values(function(self.values))

    def select(self: "_Kind", columns: Array) -> "_Kind":
        return self.with_values(self.values[:, columns])

    def reweighted(self, ratios: Array, unseen: float) -> "Evidence":
        weights = self.run_weights * ratios
        return replace(self, run_weights=weights / weights.sum(), uneven=True, unseen=unseen)

    def given_success(self) -> "Evidence":
        return self.without(self.failed)

    def without(self, rows: Array) -> "Evidence":
        """These failed runs get no weight, and a stand-in value that then has no effect."""
        if not len(rows) or len(self.failed) == len(self.outputs):
            return self
        outputs, weights, control = self.outputs.copy(), self.run_weights.copy(), self.control
        total = self.weights.sum() - weights[rows].sum()
        outputs[rows], weights[rows] = np.delete(outputs, self.failed, axis=0)[0], 0
        if control:
            control = replace(
                control, run_weights=control.run_weights / total, pool_weights=control.pool_weights / total
            )
        return replace(self, outputs=outputs, run_weights=weights / total, control=control)
