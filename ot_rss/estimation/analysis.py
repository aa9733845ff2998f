"""The computing behind an estimator or a result: from finished runs to estimates, bounds and warnings."""

from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import compress

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.convert import to_sample
from ot_rss._support.names import position_of
from ot_rss._support.validate import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.intervals import METHODS, compute_bounds, dominated, order_bounds
from ot_rss.estimation.statistics import Event, Probability, Quantile, Statistic
from ot_rss.estimation.weighted_sample import WeightedSample


class Analysis(ABC):
    """Finished runs, and the arrays that can be computed from them. A subclass says how the runs were made.

    Attributes
    ----------
    inputs : array of shape (runs, inputs)
    outputs : array of shape (runs, outputs)
        It is NaN where a run failed.
    level, method
        The defaults of an interval.
    """

    inputs: Array
    outputs: Array
    input_names: list[str]
    output_names: list[str]
    distribution: ot.Distribution | None
    level: float
    method: str

    @abstractmethod
    def weights(self) -> Array:
        """Return the weights of the runs, which sum to 1."""

    @abstractmethod
    def evidence(self, statistic: Statistic) -> Evidence:
        """Return what the estimate and the interval of a statistic are computed from."""

    @abstractmethod
    def bounds(self, statistic: Statistic, level: float, method: str) -> Bounds:
        """Return the estimate of a statistic with its two-sided interval."""

    @abstractmethod
    def runs_are_independent(self) -> bool:
        """Return whether the runs may be taken as a Monte Carlo sample."""

    @abstractmethod
    def is_lattice(self) -> bool:
        """Return whether the runs lie on lattices."""

    @abstractmethod
    def check_method(self, method: str) -> None:
        """Raise unless these runs allow the interval method."""

    @abstractmethod
    def require_outputs(self, columns: list[int] | None = None) -> None:
        """Raise unless there are runs, and all that count have these outputs: by default, every output."""

    def unknown_values(self, statistic: Statistic) -> Array:
        """Return the places of the values that have no estimate. Warn of them, and raise if no other is left."""
        self.require_outputs()
        return np.empty(0, dtype=int)

    def estimate(self, statistic: Statistic) -> Array:
        evidence = self.evidence(statistic)
        return statistic.on_arrays(evidence.values, evidence.weights)

    def one_sided_bounds(self, statistic: Statistic, level: float, method: str, side: str) -> Bounds:
        """Return the ``"upper"`` or the ``"lower"`` bound at this level, with the other one infinite."""
        if level <= 0.5:
            raise ValueError(f"level must be above 0.5 for a one-sided bound, got {level}")
        bounds = self.bounds(statistic, 2 * level - 1, method)
        outputs = self.outputs[:, statistic.output_columns(self.output_names)]
        if isinstance(statistic, Quantile) and self.runs_are_independent() and not np.isnan(outputs).any():
            lower, upper = order_bounds(outputs, statistic.getLevel(), level)
            bounds = replace(bounds, lower=lower, upper=upper)
        infinite = np.full(len(bounds.lower), np.inf)
        if side == "upper":
            bounds = replace(bounds, lower=-infinite)
        else:
            bounds = replace(bounds, upper=infinite)
        return bounds.within(statistic.value_range)

    def cdf_bounds(self, evidence: Evidence, column: int, value: float, level: float, method: str) -> Bounds:
        """Return the bounds of the CDF at a value, from the evidence of that one output."""
        return compute_bounds(evidence, Probability(ot.LessOrEqual(), value), level, method)

    def sample(self) -> tuple[Array | None, Array, Array]:
        """Return inputs, if they are known, with outputs and weights that give the estimates."""
        return self.usable_runs()

    def correlation(self, ranked: bool) -> Array:
        """Return the correlations, with the shape (outputs, inputs). A constant input gets 0."""
        inputs, outputs, weights = self.usable_runs()
        varying = np.ptp(inputs, axis=0) > 0
        names = [*compress(self.input_names, varying), *self.output_names]
        both = WeightedSample(to_sample(np.hstack([inputs[:, varying], outputs]), names), weights)
        matrix = both.computeSpearmanCorrelation() if ranked else both.computeLinearCorrelation()
        count = varying.sum()
        correlation = np.zeros((len(self.output_names), len(varying)))
        correlation[:, varying] = np.array(matrix)[count:, :count]
        return correlation

    def undecided_correlations(self, ranked: bool) -> Array:
        """Return for each output whether a surrogate's errors leave its correlations in doubt."""
        return np.zeros(len(self.output_names), dtype=bool)

    def usable_runs(self, columns: list[int] | None = None) -> tuple[Array, Array, Array]:
        """Return the inputs, outputs and weights of the runs that have these outputs: by default, every output."""
        self.require_outputs(columns)
        needed = self.outputs if columns is None else self.outputs[:, columns]
        kept = ~np.isnan(needed).any(axis=1)
        return self.inputs[kept], self.outputs[kept], self.weights()[kept]

    def label_of(self, name: str) -> str:
        """Return the name of an input or an output as the title of an axis."""
        return name

    def column_of(self, marginal: int | str) -> int:
        """Return the column of the output that the user gave by its name or its index."""
        if isinstance(marginal, str):
            return position_of(marginal, self.output_names)
        return validate.index(marginal, "marginal", len(self.output_names))

    def interval_options(self, level: float | None, method: str | None) -> tuple[float, str]:
        """Return the level and the method that the user gave, or else the defaults."""
        method = self.method if method is None else validate.one_of(method, "method", METHODS)
        self.check_method(method)
        level = self.level if level is None else validate.fraction(level, "level")
        return level, method

    def names_for(self, statistic: Statistic) -> Array:
        """Return the names of the outputs of a statistic. One that joins its outputs has one name for all."""
        names = np.array(self.output_names)[statistic.output_columns(self.output_names)]
        return np.array([" or ".join(names)]) if statistic.joins_outputs else names

    def is_dominated(self, statistic: Statistic) -> Array:
        """Return whether a few runs dominate the statistic, for each of its outputs."""
        return dominated(self.evidence(statistic), statistic)

    def bias_warnings(self) -> list[str]:
        """Return the reasons why every estimate and interval would mislead."""
        return []

    def event_policy_warnings(self, statistics: list[Statistic]) -> list[str]:
        """Return the reasons to doubt those of the statistics in which failed runs count as the event."""
        return []

    def support_warnings(self, statistic: Statistic) -> list[str]:
        """Return the reasons why the estimate would mislead without its interval."""
        return []

    def aliasing_warnings(self, method: str) -> list[str]:
        if method == "replicates" or not self.is_lattice():
            return []
        return [
            "This interval looks within a lattice, so it cannot see a period of the model that the lattice aliases. "
            "For one that can, run several independent lattices, such as eight, and use the method 'replicates'."
        ]

    def dominance_warnings(self, statistic: Statistic) -> list[str]:
        if isinstance(statistic, Event | Quantile | SobolIndices):
            return []
        names = self.names_for(statistic)[self.is_dominated(statistic)]
        if not names.size:
            return []
        return [
            f"The interval of {statistic!r} for {validate.listed(names)} is unreliable: a few runs dominate the "
            "estimate, so more extreme ones may be unseen."
        ]
