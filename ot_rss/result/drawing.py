"""The graphs of a result, with labels in plain words."""

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.names import position_of
from ot_rss._support.validate import Array
from ot_rss.estimation import formulas
from ot_rss.estimation.indices import FirstOrderIndices, SobolIndices, TotalOrderIndices
from ot_rss.estimation.statistics import BuiltIn, Event, Probability, Quantile, Statistic, check_statistic
from ot_rss.result import graphs
from ot_rss.result.answers import Answers

_THRESHOLDS = 28


class Drawing(Answers):
    def _or_first(self, statistic: Statistic | None) -> Statistic:
        return self._goal.statistics[0] if statistic is None else check_statistic(statistic)

    def drawConvergence(self, statistic: Statistic | None = None, marginal: int | str = 0) -> ot.Graph:
        """Draw an estimate and its interval against the runs: by default, the first requested statistic."""
        self._require_outputs([])
        statistic, sizes = self._or_first(statistic), np.array([*self._progress.checks(self._size), self._size])
        history = [self._progress.latest(int(check), statistic) for check in sizes]
        names = self._component_names(statistic, history[-1])
        place = (
            position_of(marginal, names)
            if isinstance(marginal, str)
            else validate.index(marginal, "marginal", len(names))
        )
        columns = statistic.output_columns(self._output_names)
        own = isinstance(statistic, BuiltIn) and not statistic.joins_outputs
        if self._lacking_for(statistic)[columns[place] if own else columns].any():
            raise ValueError(self._why_lacking())
        parts = np.array([bounds.rows[place] for bounds in history])
        # The first intervals of a rare event would flatten all the others.
        widths = parts[:, 2] - parts[:, 1]
        shown = ~(widths > 100 * widths[-1]) | (sizes >= sizes[-2:][0]) | (self._plan.kind != "guided")
        graph = graphs.with_band(
            statistic.in_words(names[place]), "model runs", sizes[shown], parts[shown], self._level
        )
        graph.setLogScale(ot.GraphImplementation.LOGX)
        return graph

    def drawRuns(self, firstInput: int | str = 0, secondInput: int | str | None = None) -> ot.Graph:
        """Draw where the runs went, on two inputs given by index or by name.

        By default the second is the first other input that varies, or else the first output.
        Runs in the event of the first requested probability are marked, and so are failed runs.
        """
        self._require_outputs([])
        axes = [position_of(each, self._input_names, "input") for each in (firstInput, secondInput) if each is not None]
        others = [place for place in np.flatnonzero(np.ptp(self._inputs, axis=0)).tolist() if place != axes[0]]
        axes, names = [*axes, *others, len(self._input_names)][:2], [*self._input_names, self._output_names[0]]
        points = np.hstack([self._inputs, self._outputs[:, :1]])[:, axes]
        in_event = np.zeros(self._size, dtype=bool)
        for event in [each for each in self._goal.statistics if isinstance(each, Event)][:1]:
            in_event |= event.indicator(self._outputs[:, event.output_columns(self._output_names)]).any(axis=1)
        failed = np.isin(np.arange(len(in_event)), list(self._failures)) & ~in_event
        return graphs.of_runs(points, [names[axis] for axis in axes], in_event, failed)

    def drawSeries(self, statistic: Statistic | None = None, marginal: int = 0) -> ot.Graph:
        """Draw an estimate and its interval along a field's mesh, or along the model's outputs. Each holds on its own.

        By default it is the first requested statistic. ``marginal`` chooses a component of a field.
        """
        statistic, count = self._or_first(statistic), len(self._state.runs.model_names)
        self._unknown_outputs(statistic)
        bounds, mesh = self._latest(statistic), self._state.mesh
        if len(bounds.estimate) != len(self._output_names) or isinstance(statistic, SobolIndices):
            raise ValueError(f"statistic must give one value for each output, which {statistic!r} does not")
        length = len(mesh) or count
        start = length * validate.index(marginal, "marginal", count // length)
        along_mesh = len(mesh) and mesh.shape[1] == 1
        x, label = (mesh[:, 0], "mesh") if along_mesh else (np.arange(length), "vertex" if len(mesh) else "output")
        title = statistic.in_words(self._output_names[start].rpartition("[")[0] if len(mesh) else "each output")
        order = np.argsort(x)
        return graphs.with_band(title, label, x[order], bounds.rows[start + order], self._level)

    def drawSobolIndices(self, marginal: int | str = 0) -> ot.Graph:
        """Draw the first-order and total indices of one output, with their intervals."""
        self._require_outputs([])
        column, dimension, parts = position_of(marginal, self._output_names), len(self._input_names), {}
        for legend, kind in (("first order", FirstOrderIndices), ("total", TotalOrderIndices)):
            statistic = kind() if kind() in self._goal.statistics else kind(column)
            self.getEstimate(statistic)  # it says what is missing
            rows = self._latest(statistic).rows
            parts[legend] = rows[column * dimension :][:dimension] if len(rows) > dimension else rows
        return graphs.of_indices(f"Sobol' indices of {self._output_names[column]}", self._input_names, parts)

    def drawExceedance(self, marginal: int | str = 0, side: str = "upper") -> ot.Graph:
        """Draw the probability beyond each value of one output, on a logarithmic scale, with its interval.

        ``side`` is ``"upper"`` or ``"lower"``. The thresholds that were requested are marked. The curve is dotted
        where the runs no longer support it: beyond the last of them, or once the interval reaches down to zero.
        """
        self._require_outputs([])
        column, upper = self._column(marginal), validate.one_of(side, "side", ("upper", "lower")) == "upper"
        operator, name, sign = ot.Greater() if upper else ot.Less(), self._output_names[column], 1 if upper else -1
        if self._lacking_for(Probability(operator, 0.0))[column]:
            raise ValueError(self._why_lacking())
        self._warn_of_bias()
        known = sign * self._outputs[~np.isnan(self._outputs[:, column]), column]
        marks = [each for each in self._thresholds(column) if sign * each >= self._tail_values(column, sign, [0.5])[0]]
        rarest = min(
            1 / self._size,
            *(self._tail_probability(operator, each, column) / 30 for each in marks),
            1e-4 if self._plan.kind == "guided" else 1,
        )
        grid = self._tail_values(column, sign, np.geomspace(0.5, max(rarest, 1e-12), _THRESHOLDS).tolist())
        grid = sign * np.unique(
            [*grid, *(sign * each for each in marks), *[known.max()] * (self._plan.kind != "guided")]
        )
        rows = np.array([self._latest(Probability(operator, value, column)).rows[0] for value in grid])
        supported = np.logical_and.accumulate((rows[:, 1] > 0) & (sign * grid <= known.max()))
        title = f"Probability that {name} {'exceeds' if upper else 'is below'} a value"
        return graphs.of_tail(title, name, grid, rows, supported, marks, self._level)

    def _thresholds(self, column: int) -> list[float]:
        """Those that the requested events set on an output."""
        found = []
        for event in (each for each in self._goal.statistics if isinstance(each, Event)):
            columns = event.output_columns(self._output_names)
            own = (
                each
                for place, each in event.conditions()
                if column in (columns[[place]] if event.joins_outputs else columns)
            )
            found += [each.getThreshold() for each in own if np.isfinite(each.getThreshold())]
        return found

    def _tail_probability(self, operator: ot.ComparisonOperator, value: float, column: int) -> float:
        return float(self._latest(Probability(operator, value, column)).estimate[0]) or 1.0

    def _tail_values(self, column: int, sign: int, probabilities: list[float]) -> Array:
        """Roughly where the output, times the sign, has these probabilities above it."""
        evidence = self._evidence(Quantile(0.5, column))
        values, weights = (
            (evidence.control.pool, evidence.control.pool_weights)
            if evidence.control
            else (evidence.values, evidence.weights)
        )
        if np.isnan(values).any():
            values, weights = values[~np.isnan(values[:, 0])], weights[~np.isnan(values[:, 0])]
        return np.ravel(
            formulas.quantiles(sign * values, weights / weights.sum(), [1 - each for each in probabilities])
        )
