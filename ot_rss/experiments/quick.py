"""The map from normal scores to the inputs, as tables. It is quick enough for a surrogate, and a file can hold it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import openturns as ot
from scipy import special

from ot_rss._support.validate import Array
from ot_rss.experiments.dependence import Dependence
from ot_rss.experiments.joint_maps import OPENTURNS_ERRORS
from ot_rss.strata.layout import State

# The normal scores at which a marginal is tabulated.
_REACH, _STEPS_PER_UNIT = 8, 256
SCORES = np.linspace(-_REACH, _REACH, 2 * _REACH * _STEPS_PER_UNIT + 1)
# Each takes 32 kB of a study file.
_MOST_STORED = 200


class Table(ABC):
    """The quantiles of one input."""

    @abstractmethod
    def of_scores(self, scores: Array) -> Array: ...

    @abstractmethod
    def to_array(self) -> Array: ...

    @abstractmethod
    def cells(self) -> tuple[Array, Array, Array]:
        """Rising intervals, open below, that hold its values: their lower ends, upper ends and probabilities."""

    @abstractmethod
    def to_scores(self, values: Array) -> Array: ...

    @abstractmethod
    def tails(self, values: Array) -> tuple[Array, Array]:
        """The probability up to each value, and that above it."""

    def mean_and_deviation(self) -> tuple[float, float]:
        lower, upper, masses = self.cells()
        middles = (lower + upper) / 2
        mean = np.average(middles, weights=masses)
        return float(mean), float(np.sqrt(np.average(np.square(middles - mean), weights=masses)))

    @staticmethod
    def from_array(rows: Array) -> "Table":
        return Grid(lambda _: rows) if rows.ndim == 1 else Steps(*rows)


class Grid(Table):
    """Linear between the quantiles at ``SCORES``, which it computes once they are needed."""

    def __init__(self, exact: Callable[[Array], Array]) -> None:
        self._exact = exact

    @cached_property
    def _values(self) -> Array:
        return self._exact(SCORES)

    @cached_property
    def _slopes(self) -> Array:
        return np.diff(self._values)

    def of_scores(self, scores: Array) -> Array:
        places = (scores.clip(-_REACH, _REACH - 1e-9) + _REACH) * _STEPS_PER_UNIT
        nodes = places.astype(np.intp)
        return self._values[nodes] + (places - nodes) * self._slopes[nodes]

    def to_array(self) -> Array:
        return self._values

    def cells(self) -> tuple[Array, Array, Array]:
        # A flat stretch is an atom, which ends one cell.
        upper, first = np.unique(np.maximum.accumulate(self._values), return_index=True)
        edges = np.concatenate([[-np.inf], SCORES[first[1:] - 1], SCORES[-1:]])
        masses = np.where(edges[1:] < 0, np.diff(special.ndtr(edges)), -np.diff(special.ndtr(-edges)))
        return np.append(np.nextafter(upper[0], -np.inf), upper[:-1]), upper, masses

    def to_scores(self, values: Array) -> Array:
        return np.interp(values, self._values, SCORES)

    def tails(self, values: Array) -> tuple[Array, Array]:
        scores = np.interp(values, self._values, SCORES, left=-np.inf, right=np.inf)
        return special.ndtr(scores), special.ndtr(-scores)


@dataclass(frozen=True, eq=False)
class Steps(Table):
    """A discrete input: its values, and the probability below and above each."""

    atoms: Array
    below: Array
    above: Array

    @property
    def masses(self) -> Array:
        return np.where(
            self.below < 0.5, np.diff(self.below, append=1 - self.above[-1]), -np.diff(self.above, prepend=1)
        )

    def of_scores(self, scores: Array) -> Array:
        tails = special.ndtr(-np.abs(scores))
        places = np.where(scores > 0, np.searchsorted(-self.above, -tails), np.searchsorted(self.below, tails) - 1)
        return self.atoms[places.clip(0, len(self.atoms) - 1)]

    def to_array(self) -> Array:
        return self._rows

    @cached_property
    def _rows(self) -> Array:
        return np.array([self.atoms, self.below, self.above])

    def cells(self) -> tuple[Array, Array, Array]:
        return np.nextafter(self.atoms, -np.inf), self.atoms, self.masses

    def tails(self, values: Array) -> tuple[Array, Array]:
        places = np.searchsorted(self.atoms, values, side="right")
        return np.append(self.below, 1.0)[places], np.append(1.0, self.above)[places]

    def to_scores(self, values: Array) -> Array:
        """At the middle of each step, and linear between them."""
        below, above = self.below + self.masses / 2, self.above + self.masses / 2
        return np.interp(values, self.atoms, np.where(below < above, special.ndtri(below), -special.ndtri(above)))


@dataclass(frozen=True, eq=False)
class QuickTransform:
    """``axes`` lists the inputs that are not constants. Without ``tables``, the ``exact`` map serves."""

    tables: list[Table]
    axes: Array
    dependence: Dependence
    exact: Callable[[Array], Array] | None = None
    joint: ot.Distribution | None = None

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @property
    def independent(self) -> bool:
        return bool(self.joint.hasIndependentCopula()) if self.joint else self.dependence.copula is None

    def of_scores(self, scores: Array) -> Array:
        """From independent standard normal values."""
        if self.exact:
            return self.exact(scores)
        columns = np.zeros((len(self.tables), len(scores)))
        columns[self.axes] = self.dependence.correlated(scores).T
        return np.column_stack([table.of_scores(z) for table, z in zip(self.tables, columns, strict=True)])

    def to_scores(self, inputs: Array) -> Array:
        """The way back, to OpenTURNS' standard space."""
        if self.joint:
            return np.array(self.joint.getIsoProbabilisticTransformation()(inputs))
        return self.dependence.decorrelated(
            np.column_stack([self.tables[j].to_scores(inputs[:, j]) for j in self.axes])
        )

    @cached_property
    def arrays(self) -> State:
        """Nothing, if tables cannot hold it or would be too large."""
        if self.exact or self.dependence.stored is None or len(self.tables) > _MOST_STORED:
            return {}
        try:
            tables = {f"marginal/{place}": table.to_array() for place, table in enumerate(self.tables)}
        except OPENTURNS_ERRORS:  # so far out, where a plain study never goes
            return {}
        finite = all(np.isfinite(rows).all() for rows in tables.values())
        return tables | {"axes": self.axes, "copula": self.dependence.stored} if finite else {}

    @classmethod
    def from_arrays(cls, arrays: State) -> "QuickTransform | None":
        if not arrays:
            return None
        tables = [Table.from_array(arrays[f"marginal/{place}"]) for place in range(len(arrays) - 2)]
        return cls(tables, arrays["axes"], Dependence.from_stored(arrays["copula"]))
