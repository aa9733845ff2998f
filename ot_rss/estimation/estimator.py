"""What can be asked of a set of finished runs."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import compress

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.convert import new_curve, new_graph, to_interval, to_point, to_sample
from ot_rss._support.names import position_of
from ot_rss._support.validate import Array
from ot_rss.estimation import metamodels
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.intervals import METHODS, cdf_band, compute_bounds, dominated, order_bounds
from ot_rss.estimation.statistics import Event, Probability, Quantile, Statistic, check_statistic, require_defined
from ot_rss.estimation.weighted_sample import WeightedSample


class Estimator(ABC):
    """Shared by ``StratifiedEstimator`` and the result of a study."""

    _inputs: Array
    _outputs: Array
    _input_names: list[str]
    _output_names: list[str]
    _distribution: ot.Distribution | None
    _level: float
    _method: str

    @abstractmethod
    def _weights(self) -> Array: ...

    @abstractmethod
    def _evidence(self, statistic: Statistic) -> Evidence: ...

    @abstractmethod
    def _bounds(self, statistic: Statistic, level: float, method: str) -> Bounds: ...

    @abstractmethod
    def _runs_are_independent(self) -> bool: ...

    @abstractmethod
    def _is_lattice(self) -> bool: ...

    def _estimate(self, statistic: Statistic) -> Array:
        evidence = self._evidence(statistic)
        return statistic.on_arrays(evidence.values, evidence.weights)

    @abstractmethod
    def _check_method(self, method: str) -> None:
        """Raise unless these runs allow the interval method."""

    @abstractmethod
    def _require_outputs(self, columns: list[int] | None = None) -> None:
        """Raise unless every run that counts has these outputs: by default, all of them."""

    def _unknown_outputs(self, statistic: Statistic) -> Array:
        """The outputs that a failed run leaves without an estimate. It warns of them, and raises if that is all."""
        self._require_outputs()
        return np.empty(0, dtype=int)

    def getInputSample(self) -> ot.Sample:
        """Return the inputs of the runs."""
        return to_sample(self._inputs, self._input_names)

    def getOutputSample(self) -> ot.Sample:
        """Return the outputs of the runs. Those that a failed run did not give are NaN."""
        return to_sample(self._outputs, self._output_names)

    def getWeights(self) -> ot.Point:
        """Return the weights of the runs, which sum to 1."""
        return to_point(self._weights())

    def getWeightedSample(self) -> WeightedSample:
        """Return the outputs with their weights, for a histogram, a density or a covariance."""
        _, outputs, weights = self._usable_runs()
        return WeightedSample(outputs, weights)

    def getEstimate(self, statistic: Statistic) -> ot.Point:
        """Return the estimate of a statistic, for each output."""
        statistic = check_statistic(statistic)
        unknown, estimate = self._unknown_outputs(statistic), self._estimate(statistic).copy()
        estimate[unknown] = 0
        require_defined(statistic, estimate)
        estimate[unknown] = np.nan
        for message in self._support_warnings(statistic):
            warnings.warn(message, stacklevel=2)
        self._warn_of_bias()
        return to_point(estimate)

    def getConfidenceInterval(
        self, statistic: Statistic, level: float | None = None, method: str | None = None, side: str = "both"
    ) -> ot.Interval:
        """Return a confidence interval of a statistic, for each output.

        A bound is infinite where the runs are too few to set one. A warning says when a few runs dominate.

        Parameters
        ----------
        statistic : Statistic
            What to estimate.
        level : float, optional
            The confidence level: by default 0.95, or that of the algorithm.
        method : {"replicates", "pairs", "bootstrap"}, optional
            By default ``"pairs"``, or that of the algorithm.
        side : {"both", "upper", "lower"}, optional
            For one bound alone, with the other infinite. For a quantile of independent runs, that is Wilks' bound.
        """
        statistic = check_statistic(statistic)
        if not isinstance(statistic, Event) or not len(self._outputs):
            self._unknown_outputs(statistic)
        level, method = self._interval_options(level, method)
        if validate.one_of(side, "side", ("both", "upper", "lower")) == "both":
            bounds = self._bounds(statistic, level, method)
        else:
            bounds = self._one_sided(statistic, level, method, side)
        for message in self._dominance_warnings(statistic) + self._aliasing_warnings(method):
            warnings.warn(message, stacklevel=2)
        self._warn_of_bias()
        return to_interval(bounds.lower, bounds.upper)

    def _one_sided(self, statistic: Statistic, level: float, method: str, side: str) -> Bounds:
        if level <= 0.5:
            raise ValueError(f"level must be above 0.5 for a one-sided bound, got {level}")
        bounds = self._bounds(statistic, 2 * level - 1, method)
        lower, upper = bounds.lower, bounds.upper
        outputs = self._outputs[:, statistic.output_columns(self._output_names)]
        if isinstance(statistic, Quantile) and self._runs_are_independent() and not np.isnan(outputs).any():
            lower, upper = order_bounds(outputs, statistic.getLevel(), level)
        unbounded = np.full(len(lower), np.inf)
        lower, upper = (-unbounded, upper) if side == "upper" else (lower, unbounded)
        return replace(bounds, lower=lower, upper=upper).within(statistic.value_range)

    def getCDFBand(self, marginal: int | str = 0, level: float | None = None, method: str | None = None) -> ot.Sample:
        """Return a confidence band for the CDF of one output, which holds at all its rows at once.

        The columns are an output value, and there the lower bound, the estimate and the upper bound.
        """
        self._require_outputs([])
        column = self._column(marginal)
        self._require_outputs([column])
        evidence, (level, method) = self._evidence(Quantile(0.5, output=column)), self._interval_options(level, method)
        for message in self._aliasing_warnings(method):
            warnings.warn(message, stacklevel=2)
        self._warn_of_bias()
        band = cdf_band(evidence, level, method, lambda y, each: self._cdf_bounds(evidence, column, y, each, method))
        return to_sample(band, [self._output_names[column], "lower", "estimate", "upper"])

    def _cdf_bounds(self, evidence: Evidence, column: int, value: float, level: float, method: str) -> Bounds:
        return compute_bounds(evidence, Probability(ot.LessOrEqual(), value), level, method)

    def _column(self, marginal: int | str) -> int:
        if isinstance(marginal, str):
            return position_of(marginal, self._output_names)
        return validate.index(marginal, "marginal", len(self._output_names))

    def drawCDF(self, marginal: int | str = 0, level: float | None = None, method: str | None = None) -> ot.Graph:
        """Draw the CDF of one output with its confidence band."""
        values, lower, estimate, upper = np.array(self.getCDFBand(marginal, level, method)).T
        name, level = self._output_names[self._column(marginal)], self._interval_options(level, method)[0]
        graph = new_graph(f"Distribution of {name}", name, "probability of a value up to this", "bottomright")
        graph.add(new_curve(values, estimate, "estimate"))
        # Between two values a CDF is bounded below by the one before and above by the one after.
        steps = np.repeat(values, 2)
        graph.add(new_curve(steps[1:], np.repeat(lower, 2)[:-1], f"{100 * level:g}% band", color=1))
        graph.add(new_curve(steps[:-1], np.repeat(upper, 2)[1:], color=1))
        return graph

    def computeCorrelation(self, kind: str = "linear") -> ot.Sample:
        """Return the weighted correlation of each input (column) with each output (row).

        ``kind`` is ``"linear"`` for Pearson's or ``"spearman"`` for ranks. A constant input gets 0.
        """
        validate.one_of(kind, "kind", ("linear", "spearman"))
        inputs, outputs, weights = self._usable_runs()
        varying = np.ptp(inputs, axis=0) > 0
        names, count = [*compress(self._input_names, varying), *self._output_names], varying.sum()
        both = WeightedSample(to_sample(np.hstack([np.array(inputs)[:, varying], outputs]), names), weights)
        matrix = both.computeLinearCorrelation() if kind == "linear" else both.computeSpearmanCorrelation()
        correlation = np.zeros((len(self._output_names), len(varying)))
        correlation[:, varying] = np.array(matrix)[count:, :count]
        return to_sample(correlation, self._input_names)

    def buildFunctionalChaos(self, degree: int | None = None) -> ot.FunctionalChaosResult:
        """Fit a polynomial chaos to the runs by weighted least squares.

        By default the total degree is the highest, up to 10, that leaves four runs per term.
        With fewer than two runs per term, or with a discrete input, the fit is sparse. No term uses a
        constant input, and the distribution of the chaos has a uniform one in its place.
        """
        if self._distribution is None:
            raise ValueError("a polynomial chaos needs the input distribution, from a design or passed to loadResult")
        inputs, outputs, weights = self._usable_runs()
        kept = np.flatnonzero(weights).tolist()  # a run that only checks another has no weight
        return metamodels.fit_chaos(
            inputs.select(kept), outputs.select(kept), weights[kept], self._distribution, degree
        )

    def buildGaussianProcess(self, marginal: int | str | None = None) -> ot.GaussianProcessRegressionResult:
        """Fit a Matérn 5/2 Gaussian process to one output. It interpolates, so weights play no part.

        Of several outputs it takes the first, with a warning, unless ``marginal`` gives a name or an index.
        """
        self._require_outputs([])
        column = self._column(marginal or 0)
        if marginal is None and len(names := self._output_names) > 1:
            warnings.warn(
                f"The Gaussian process is of {names[0]} alone. Which of the outputs ({validate.listed(names)}) do you "
                f"want? Pass its name, as in buildGaussianProcess({names[1]!r}).",
                stacklevel=2,
            )
        inputs, outputs, _ = self._usable_runs([column])
        return metamodels.fit_gaussian_process(inputs, outputs.getMarginal(column))

    def _usable_runs(self, columns: list[int] | None = None) -> tuple[ot.Sample, ot.Sample, Array]:
        self._require_outputs(columns)
        kept = ~np.isnan(self._outputs[:, slice(None) if columns is None else columns]).any(axis=1)
        inputs = to_sample(self._inputs[kept], self._input_names)
        return inputs, to_sample(self._outputs[kept], self._output_names), self._weights()[kept]

    def _interval_options(self, level: float | None, method: str | None) -> tuple[float, str]:
        method = self._method if method is None else validate.one_of(method, "method", METHODS)
        self._check_method(method)
        return self._level if level is None else validate.fraction(level, "level"), method

    def _names_for(self, statistic: Statistic) -> Array:
        names = np.array(self._output_names)[statistic.output_columns(self._output_names)]
        return np.array([" or ".join(names)]) if statistic.joins_outputs else names

    @property
    def _bias_warnings(self) -> list[str]:
        """Why every estimate and interval would mislead."""
        return []

    def _warn_of_bias(self, stacklevel: int = 3) -> None:
        for message in self._bias_warnings:
            warnings.warn(message, stacklevel=stacklevel)

    def _aliasing_warnings(self, method: str) -> list[str]:
        if method == "replicates" or not self._is_lattice():
            return []
        return [
            "This interval looks within a lattice, so it cannot see a period of the model that the lattice aliases. "
            "For one that can, run several independent lattices, such as eight, and use the method 'replicates'."
        ]

    def _support_warnings(self, statistic: Statistic) -> list[str]:
        """Why the estimate alone would mislead."""
        return []

    def _dominance_warnings(self, statistic: Statistic) -> list[str]:
        if isinstance(statistic, Event | Quantile | SobolIndices):
            return []
        names = self._names_for(statistic)[self._dominated(statistic)]
        if not names.size:
            return []
        return [
            f"The interval of {statistic!r} for {validate.listed(names)} is unreliable: a few runs dominate the "
            "estimate, so more extreme ones may be unseen."
        ]

    def _dominated(self, statistic: Statistic) -> Array:
        return dominated(self._evidence(statistic), statistic)
