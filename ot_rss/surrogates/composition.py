"""Fit the parts, not their maximum: outputs that are computed from the predictions of others."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.surrogates.basis import Basis
from ot_rss.surrogates.protocol import Surrogate


@dataclass(frozen=True, eq=False)
class Formula:
    """A function of the columns ``sources``, which gives one value for each row.

    Where a row lies outside the domain of the function, the ``usual`` value stands in. A row with a NaN gives NaN.
    """

    sources: Array
    function: Callable[[Array], Array]
    usual: float = 0.0

    def __call__(self, values: Array) -> Array:
        known = ~np.isnan(values).any(axis=1)
        found = self.function(values[known])
        results = np.full(len(values), np.nan)
        results[known] = np.where(np.isfinite(found), found, self.usual)
        return results


@dataclass(frozen=True, eq=False)
class OutputMap:
    """Turns predicted components into one column: by its formula if it has one, and else by the basis."""

    basis: Basis
    formulas: dict[int, Formula] = field(default_factory=dict)

    def fitted_columns(self, column: int) -> Array:
        """Return the fitted columns that this one is computed from, or itself if it is fitted."""
        if column not in self.formulas:
            return np.array([column])
        return np.unique(np.concatenate([self.fitted_columns(each) for each in self.formulas[column].sources]))

    def with_basis(self, basis: Basis) -> "OutputMap":
        return replace(self, basis=basis)

    def values(self, components: Array, column: int, signs: Array | None = None) -> Array:
        """Return one column, with the shape (points, 1).

        ``signs`` moves each fitted output by so many times the part of it that the components leave unexplained.
        """
        formula = self.formulas.get(column)
        if formula is None:
            return self._fitted(components, np.array([column]), signs)
        # A source may itself have a formula, as when a limit is set on a derived output.
        nested = np.isin(formula.sources, list(self.formulas))
        table = self._fitted(components, np.where(nested, 0, formula.sources), signs)
        for place in np.flatnonzero(nested):
            table[:, place] = self.values(components, formula.sources[place], signs)[:, 0]
        return formula(table)[:, None]

    def _fitted(self, components: Array, columns: Array, signs: Array | None) -> Array:
        basis = self.basis.select(columns)
        outputs = basis.outputs(components)
        return outputs if signs is None else outputs + signs * basis.remainder

    def posterior(self, components: Posterior, column: int) -> Posterior:
        """Return one column with its standard errors.

        Those of a formula are read from pairs of opposite draws, far enough out to show a part that could take over.
        """
        if column not in self.formulas:
            return self.basis.select(np.array([column])).posterior(components)
        rng = np.random.default_rng(0)
        reach = SETTINGS.draw_reach
        middle = self.values(components.values, column)
        falls, rises = [], []
        for _ in range(SETTINGS.draw_pairs):
            signs = rng.choice([-reach, reach], (len(middle), components.values.shape[1] + 1))
            changes = [self._drawn(components, column, side * signs) - middle for side in (-1, 1)]
            falls.append(np.minimum(np.minimum(*changes), 0))
            rises.append(np.maximum(np.maximum(*changes), 0))
        below = np.sqrt(np.square(falls).mean(axis=0)) / reach
        above = np.sqrt(np.square(rises).mean(axis=0)) / reach
        # A few draws can all fall on one side.
        return Posterior(middle, np.maximum(below, above / 4), np.maximum(above, below / 4))

    def _drawn(self, components: Posterior, column: int, signs: Array) -> Array:
        """Return the column if the remainder and then each component are off by so many standard errors."""
        of_remainder, of_components = signs[:, :1], signs[:, 1:]
        steps = of_components * np.where(of_components > 0, components.above, components.below)
        return self.values(components.values + steps, column, of_remainder)


@dataclass(frozen=True, eq=False)
class Composed:
    """A surrogate of one column."""

    components: Surrogate
    output_map: OutputMap
    column: int

    def mean(self, inputs: Array) -> Array:
        return self.output_map.values(self.components.mean(inputs), self.column)

    def posterior(self, inputs: Array) -> Posterior:
        return self.output_map.posterior(self.components.posterior(inputs), self.column)

    def left_out(self) -> Posterior:
        return self.output_map.posterior(self.components.left_out(), self.column)
