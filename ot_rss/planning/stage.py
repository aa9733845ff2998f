"""The record of one stage of a guided study. Estimates are read from it, without the surrogate."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from ot_rss._checks import Array
from ot_rss.estimation.effects import Probes
from ot_rss.estimation.staged import Forecast
from ot_rss.strata.layout import State
from ot_rss.surrogates.surrogate import Basis


@dataclass(frozen=True, eq=False)
class Placement:
    """The normal scores of the runs, and the weight of each over its chance. Those ``ratios`` average 1."""

    scores: Array
    ratios: Array


@dataclass(frozen=True, eq=False)
class Predictions:
    """A surrogate's components at the runs, on a pool, and on the probes from which the runs were drawn.

    ``at_runs`` and ``probes`` hold three tables: the components, and their standard errors downward and upward.
    ``cells`` holds, for each run, the probability of the inputs that are nearer to it than to any other so far.
    ``oddities`` says how far each earlier run is from what the others suggest, while they are few.
    """

    at_runs: Array
    pool: Array
    pool_weights: Array
    probes: Array
    probe_weights: Array
    probe_ratios: Array
    cells: Array
    oddities: Array


@dataclass(frozen=True, eq=False)
class Stage:
    """Plain runs have no ``placement``, and the pilot has no ``predictions``.

    ``header`` holds the number of runs and a checksum of all that the stage was planned from. ``forms`` starts
    the next fit.
    """

    header: Array
    forms: Array
    placement: Placement | None = None
    predictions: Predictions | None = None
    basis: Basis | None = None

    @property
    def size(self) -> int:
        return int(self.header[0])

    @property
    def checksum(self) -> int:
        return int(self.header[1])

    def probes(self, columns: Array) -> Probes:
        assert self.predictions and self.basis
        return probes_of(self.predictions.probes, self.predictions.probe_weights, self.basis, columns)

    def forecast(self, columns: Array) -> Forecast:
        assert self.predictions and self.basis
        stored = self.predictions
        weights = stored.pool_weights.astype(float)
        weights /= len(weights) * weights.sum(axis=1, keepdims=True)
        pool = self.basis.outputs(stored.pool, columns)
        return Forecast(pool, weights.ravel(), self.probes(columns), stored.probe_ratios.astype(float))

    def reordered(self, order: list[int]) -> "Stage":
        basis = self.basis and Basis(*(array[..., order] for array in vars(self.basis).values()))
        return replace(self, basis=basis, forms=np.empty(0))

    def to_arrays(self) -> State:
        arrays = {"header": self.header, "forms": self.forms}
        for name, part in vars(self).items():
            arrays |= {f"{name}/{field}": rows for field, rows in vars(part).items()} if is_dataclass(part) else {}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: State) -> "Stage":
        def part(name: str, kind: Any) -> Any:
            paths = [f"{name}/{field.name}" for field in fields(kind)]
            return kind(*(arrays[path] for path in paths)) if paths[0] in arrays else None

        parts = part("placement", Placement), part("predictions", Predictions), part("basis", Basis)
        return cls(arrays["header"], arrays["forms"], *parts)


def probes_of(tables: Array, weights: Array, basis: Basis, columns: Array) -> Probes:
    values, below, above = tables
    return Probes(weights.astype(float), basis.outputs(values, columns), *basis.spreads(below, above, columns))
