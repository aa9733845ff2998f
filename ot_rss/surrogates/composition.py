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
    """From rows of the ``sources`` to a value for each. It gives NaN outside its domain, where ``usual`` stands in."""

    sources: Array
    function: Callable[[Array], Array]
    usual: float = 0.0

    def __call__(self, values: Array) -> Array:
        known, results = ~np.isnan(values).any(axis=1), np.full(len(values), np.nan)
        found = self.function(values[known])
        results[known] = np.where(np.isfinite(found), found, self.usual)
        return results


@dataclass(frozen=True, eq=False)
class OutputMap:
    """From components to one column: by its formula if it has one, and else by the basis."""

    basis: Basis
    formulas: dict[int, Formula] = field(default_factory=dict)

    def fitted_columns(self, column: int) -> Array:
        """Those of the basis that it rests on."""
        if column not in self.formulas:
            return np.array([column])
        return np.unique(np.concatenate([self.fitted_columns(each) for each in self.formulas[column].sources]))

    def with_basis(self, basis: Basis) -> "OutputMap":
        return replace(self, basis=basis)

    def values(self, components: Array, column: int, signs: Array | None = None) -> Array:
        """``signs`` moves each output by so many times what the components leave of it."""
        formula = self.formulas.get(column)
        if formula is None:
            return self._fitted(components, np.array([column]), signs)
        nested = np.isin(formula.sources, list(self.formulas))
        table = self._fitted(components, np.where(nested, 0, formula.sources), signs)
        for place in np.flatnonzero(nested):
            table[:, place] = self.values(components, formula.sources[place], signs)[:, 0]
        return formula(table)[:, None]

    def _fitted(self, components: Array, columns: Array, signs: Array | None) -> Array:
        basis = self.basis.select(columns)
        return basis.outputs(components) if signs is None else basis.outputs(components) + signs * basis.remainder

    def posterior(self, components: Posterior, column: int) -> Posterior:
        """That of a formula is read from opposite draws, far enough out to show a part that could take over."""
        if column not in self.formulas:
            return self.basis.select(np.array([column])).posterior(components)
        rng, middle, reach = np.random.default_rng(0), self.values(components.values, column), SETTINGS.draw_reach
        changes = []
        for _ in range(SETTINGS.draw_pairs):
            signs = rng.choice([-reach, reach], (len(middle), components.values.shape[1] + 1))
            pair = [self._drawn(components, column, side * signs) - middle for side in (-1, 1)]
            changes.append([np.minimum(np.minimum(*pair), 0), np.maximum(np.maximum(*pair), 0)])
        below, above = np.sqrt(np.square(changes).mean(axis=0)) / reach
        # A few draws can all fall on one side.
        return Posterior(middle, np.maximum(below, above / 4), np.maximum(above, below / 4))

    def _drawn(self, components: Posterior, column: int, signs: Array) -> Array:
        steps = signs[:, 1:] * np.where(signs[:, 1:] > 0, components.above, components.below)
        return self.values(components.values + steps, column, signs[:, :1])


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
