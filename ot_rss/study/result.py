"""The result of a study."""

import copy
import warnings
from functools import cached_property

import numpy as np
import openturns as ot

from ot_rss import _checks, _display
from ot_rss._checks import Array
from ot_rss._names import position_of
from ot_rss._pickling import Pickled, Plain
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.estimator import Estimator
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.indices import FirstOrderIndices, SobolIndices, TotalOrderIndices
from ot_rss.estimation.statistics import BuiltIn, Probability, Statistic, check_statistic
from ot_rss.experiments.transform import Transform
from ot_rss.planning.guided_progress import progress_of
from ot_rss.planning.progress import Progress
from ot_rss.planning.state import StudyState
from ot_rss.study import graphs

_HALTS = {
    None: "not finished: more runs are needed",
    "time": "time: the maximum time duration has passed",
    "callback": "callback: the stop callback asked to stop",
    "interrupt": "interrupted",
    "failures": "not finished: more runs are needed",
}


class StudyResult(Estimator, Pickled):
    """The runs of a study so far, and what follows from them. Later runs do not change it.

    It comes from an algorithm's ``getResult`` or from :func:`loadResult`, and prints as a table.
    It counts the runs up to the first that is still pending, so that fast runs cannot bias it.
    """

    def __init__(self, study: StudyState, transform: Transform | None) -> None:
        counted = study.snapshot()
        waiting = study.runs.size - len(study.runs.pending()) - counted.runs.size
        self._hold(counted, transform and transform.distribution, waiting, given_success=False)
        self._transform = transform

    def _hold(self, state: StudyState, distribution: ot.Distribution | None, waiting: int, given_success: bool) -> None:
        self._state, self._plan, self._goal = state, state.plan, state.goal
        self._distribution, self._waiting, self._given_success = distribution, waiting, given_success
        self._dominance: dict[Statistic, Array] = {}
        self._level, self._method = state.goal.level, state.goal.method
        self._inputs, self._outputs, self._failures = state.runs.inputs, state.runs.outputs, state.runs.failures
        self._input_names, self._output_names = state.runs.input_names, state.runs.output_names

    def _to_plain(self) -> Plain:
        return {
            "state": self._state.to_plain(),
            "distribution": self._distribution,
            "waiting": self._waiting,
            "given_success": self._given_success,
        }

    def _from_plain(self, state: Plain) -> None:
        study = StudyState.from_plain(state["state"])
        self._hold(study, state["distribution"], state["waiting"], state["given_success"])

    @cached_property
    def _progress(self) -> Progress:
        outputs = self._outputs
        if self._given_success:  # of the whole run, so that all estimates are for one distribution
            outputs = np.where(np.isnan(outputs).any(axis=1, keepdims=True), np.nan, outputs)
        return progress_of(self._state, outputs, self._transform, self._given_success)

    @cached_property
    def _transform(self) -> Transform | None:
        return None if self._distribution is None else Transform(self._distribution)

    @property
    def _incomplete(self) -> bool:
        return bool(self._lacking.any())

    def getCallsNumber(self) -> int:
        """Return the number of runs in the result, failed ones included."""
        return len(self._outputs)

    def hasConverged(self) -> bool:
        """Return whether every statistic of every output meets its width, with no failed run in the way."""
        size = self.getCallsNumber()
        return size > 0 and not self._incomplete and not self._state.doubt and self._progress.converged(size)

    def getStopReason(self) -> str:
        """Return why the study stopped.

        It starts with ``converged``, ``budget``, ``failed runs``, ``time``, ``callback``, ``interrupted``,
        ``not finished`` or ``doubtful points``.
        """
        if self._state.doubt:
            return f"doubtful points: {self._state.doubt}"
        if self._state.halt == "failures" and self._failures:
            return (
                f"failed runs: too many in a row, as in an outage (see setMaximumConsecutiveFailures). "
                f"{self._describe_failures()}"
            )
        if self._incomplete:
            return f"failed runs: {self._describe_failures()}"
        if self.hasConverged():
            return "converged: every interval meets the requested width"
        if self._failures and not self._given_success and self.getConditionalOnSuccess().hasConverged():
            return f"failed runs: they keep an interval too wide. {self._describe_failures()}"
        if self.getCallsNumber() < max(self._plan.size_below(self._goal.budget), 1):
            return _HALTS[self._state.halt]
        reason = f"budget: the maximum calls number, {self._goal.budget}, allows no more runs"
        return "; ".join([reason, *self._obstacles()[:3]])

    def getWarnings(self) -> list[str]:
        """Return the reasons to doubt the result."""
        if self._state.doubt:
            return [self._state.doubt]
        if self._incomplete:
            return [self._no_estimate()]
        if not self.getCallsNumber():
            return []
        messages = [text for statistic in self._goal.statistics for text in self._dominance_warnings(statistic)]
        messages += self._far_failure_notes()
        if self._goal.has_target and not self.hasConverged():
            messages.insert(0, f"The requested width was not reached ({self.getStopReason()}).")
        return messages

    def getFailedRuns(self) -> dict[int, str]:
        """Return the cause of each failed run, by id. An id is a row of the input sample."""
        return dict(self._failures)

    def getFailedProbability(self) -> float:
        """Return the weight of the failed runs: the estimated probability that the model fails."""
        return float(self._plan.weights(self.getCallsNumber())[list(self._failures)].sum()) if self._failures else 0.0

    def getConditionalOnSuccess(self) -> "StudyResult":
        """Return the result for the inputs on which the model does not fail.

        That is another distribution than the one you gave, since runs tend to fail at its extremes.
        """
        if len(self._failures) == self.getCallsNumber():
            raise ValueError("no run has succeeded, so nothing can be estimated")
        conditional = copy.copy(self)
        conditional._given_success = True
        return conditional

    def isGuided(self) -> bool:
        """Return whether a surrogate serves any requested statistic. If not, refinement was plain."""
        size = self.getCallsNumber()
        return size > 0 and any(self._progress.is_guided(size, each).any() for each in self._goal.statistics)

    def drawConvergence(self, statistic: Statistic | None = None, marginal: int = 0) -> ot.Graph:
        """Draw an estimate and its interval against the runs: by default, the first requested statistic."""
        self._require_outputs([])
        statistic = self._goal.statistics[0] if statistic is None else check_statistic(statistic)
        size = self.getCallsNumber()
        sizes = np.array([*self._progress.checks(size), size])
        history = [self._progress.latest(int(check), statistic) for check in sizes]
        column = _checks.index(marginal, "marginal", len(history[-1].estimate))
        self._require_outputs(
            [statistic.output_columns(self._output_names)[column]] if isinstance(statistic, BuiltIn) else None
        )
        name = self._component_names(statistic, history[-1])[column]
        parts = np.array([bounds.rows[column] for bounds in history])
        graph = graphs.with_band(f"{statistic!r} of {name}", "model runs", sizes, parts, self._level)
        graph.setLogScale(ot.GraphImplementation.LOGX)
        return graph

    def drawRuns(self, firstInput: int | str = 0, secondInput: int | str = 1) -> ot.Graph:
        """Draw where the runs went, on two inputs given by index or by name.

        Runs in the event of the first requested probability are marked, and so are failed runs.
        """
        self._require_outputs([])
        axes = [position_of(each, self._input_names, "input") for each in (firstInput, secondInput)]
        events = [each for each in self._goal.statistics if isinstance(each, Probability)]
        in_event = np.zeros(self.getCallsNumber(), dtype=bool)
        for event in events[:1]:
            in_event |= event.indicator(self._outputs[:, event.output_columns(self._output_names)]).any(axis=1)
        failed = np.isin(np.arange(len(in_event)), list(self._failures)) & ~in_event
        return graphs.of_runs(self._inputs[:, axes], [self._input_names[axis] for axis in axes], in_event, failed)

    def drawSeries(self, statistic: Statistic | None = None, marginal: int = 0) -> ot.Graph:
        """Draw an estimate and its interval along a field's mesh, or along the outputs. Each holds on its own.

        By default it is the first requested statistic. ``marginal`` chooses a component of a field.
        """
        statistic = self._goal.statistics[0] if statistic is None else check_statistic(statistic)
        self._unknown_outputs(statistic)
        bounds, mesh = self._bounds(statistic, self._level, self._method), self._state.mesh
        if len(bounds.estimate) != len(self._output_names) or isinstance(statistic, SobolIndices):
            raise ValueError(f"statistic must give one value for each output, which {statistic!r} does not")
        length = len(mesh) or len(self._output_names)
        start = length * _checks.index(marginal, "marginal", len(self._output_names) // length)
        along_mesh = len(mesh) and mesh.shape[1] == 1
        x, label = (mesh[:, 0], "mesh") if along_mesh else (np.arange(length), "vertex" if len(mesh) else "output")
        name = f" of {self._output_names[start].rpartition('[')[0]}" if len(mesh) else ""
        order = np.argsort(x)
        return graphs.with_band(f"{statistic!r}{name}", label, x[order], bounds.rows[start + order], self._level)

    def drawSobolIndices(self, marginal: int | str = 0) -> ot.Graph:
        """Draw the first-order and total indices of one output, with their intervals."""
        self._require_outputs([])
        column, dimension, parts = position_of(marginal, self._output_names), len(self._input_names), {}
        for legend, kind in (("first order", FirstOrderIndices), ("total", TotalOrderIndices)):
            statistic = kind() if kind() in self._goal.statistics else kind(column)
            self.getEstimate(statistic)  # it says what is missing
            rows = self._bounds(statistic, self._level, self._method).rows
            parts[legend] = rows[column * dimension :][:dimension] if len(rows) > dimension else rows
        return graphs.of_indices(f"Sobol' indices of {self._output_names[column]}", self._input_names, parts)

    def __repr__(self) -> str:
        return _display.as_text(*self._report())

    def _repr_html_(self) -> str:
        return _display.as_html(*self._report())

    def _weights(self) -> Array:
        weights = self._plan.weights(self.getCallsNumber()) if self.getCallsNumber() else np.empty(0)
        if self._failures and not self._incomplete:
            weights[list(self._failures)] = 0
            weights /= weights.sum()
        return weights

    def _evidence(self, statistic: Statistic) -> Evidence:
        return self._progress.evidence(self.getCallsNumber(), statistic)

    def _bounds(self, statistic: Statistic, level: float, method: str) -> Bounds:
        return self._progress.bounds(self.getCallsNumber(), statistic, level, method)

    def _estimate(self, statistic: Statistic) -> Array:
        if not isinstance(statistic, SobolIndices):
            return super()._estimate(statistic)
        if self._given_success and self._failures:
            raise ValueError("Sobol' indices need independent inputs, which those that succeed are not")
        estimate = self._bounds(statistic, self._level, self._method).estimate.reshape(-1, len(self._input_names))
        if np.isnan(estimate).all():
            remedy = (
                "more runs, of an output that varies" if self._transform else "the distribution: pass it to loadResult"
            )
            raise ValueError(f"{statistic!r} needs {remedy}")
        return estimate.ravel()

    def _dominated(self, statistic: Statistic) -> Array:
        if statistic not in self._dominance:
            self._dominance[statistic] = super()._dominated(statistic)
        return self._dominance[statistic]

    def _runs_are_independent(self) -> bool:
        return self._plan.kind == "refined" and self._plan.designs[0].independent

    def _check_method(self, method: str) -> None:
        self._plan.check_method(method)

    def _require_outputs(self, columns: list[int] | None = None) -> None:
        if not self.getCallsNumber():
            raise ValueError("the study has no estimate yet: call run(), or tell() the outputs of the first runs")
        if self._lacking[slice(None) if columns is None else columns].any():
            raise ValueError(f"{self._describe_failures()}. {_REMEDY}")

    @property
    def _lacking(self) -> Array:
        """For each output, whether a failed run leaves it without an estimate."""
        return self._plan.lacking(self._outputs) & (not self._given_success)

    def _unknown_outputs(self, statistic: Statistic) -> Array:
        self._require_outputs([])
        columns = statistic.output_columns(self._output_names)
        if not isinstance(statistic, BuiltIn) or self._lacking[columns].all():
            self._require_outputs(columns.tolist())
        if self._lacking[columns].any():
            warnings.warn(self._no_estimate(), stacklevel=3)
        if self._state.doubt:
            warnings.warn(self._state.doubt, stacklevel=3)
        if isinstance(statistic, SobolIndices):  # those of a constant output are NaN
            return np.flatnonzero(
                np.repeat(self._progress.constant(self.getCallsNumber())[columns], len(self._input_names))
            )
        return np.flatnonzero(self._lacking[columns])

    def _no_estimate(self) -> str:
        names = "" if self._lacking.all() else f" for {_checks.listed(np.array(self._output_names)[self._lacking])}"
        return f"There is no estimate yet{names}: {self._describe_failures()}. {_REMEDY}"

    def _describe_failures(self) -> str:
        ids, percent = list(self._failures), 100 * self.getFailedProbability()
        return (
            f"{len(ids)} of {self.getCallsNumber()} runs failed, carrying {percent:.3g}% of the "
            f"probability (ids {_checks.listed(ids)}; run {ids[0]}: {self._failures[ids[0]]})"
        )

    def _component_names(self, statistic: Statistic, bounds: Bounds) -> list[str]:
        count, names = len(bounds.estimate), self._names_for(statistic).tolist()
        if isinstance(statistic, SobolIndices):
            return [f"{name}: {each}" for name in names for each in self._input_names]
        return names if count == len(names) else [f"value {j}" for j in range(count)]

    def _obstacles(self) -> list[str]:
        """Why each interval is not narrow enough."""
        if not self._goal.has_target:
            return ["no width was requested"]
        obstacles, size = [], self.getCallsNumber()
        for statistic in self._goal.statistics:
            bounds = self._bounds(statistic, self._level, self._method)
            for j in np.flatnonzero(self._progress.unmet(size, statistic)):
                if bounds.blind[j]:
                    cause = "was the same in every run, which proves nothing about rare inputs"
                elif bounds.lower[j] <= 0 <= bounds.upper[j] and self._goal.absolute_width is None:
                    cause = "may be zero, where a relative width means nothing: set an absolute width"
                else:
                    cause = f"has width {bounds.width[j]:.3g}, not {self._progress.target(size, statistic)[j]:.3g}"
                obstacles.append(f"{statistic!r} of {self._component_names(statistic, bounds)[j]} {cause}")
        return obstacles

    def _far_failure_notes(self) -> list[str]:
        if not self._failures or self._given_success:
            return []
        return [f"Far from the usual inputs, {self._describe_failures()}. The intervals allow for them."]

    def _constant_notes(self) -> list[str]:
        constant = self._progress.constant(self.getCallsNumber())
        if not constant.any() or constant.all():
            return []
        return [
            f"Constant in every run: {_checks.listed(np.array(self._output_names)[constant])}. "
            "That proves nothing about rare inputs, and only a probability waits for such an output."
        ]

    def _guidance_notes(self) -> list[str]:
        size, notes = self.getCallsNumber(), []
        for statistic in self._goal.statistics if size >= 32 else ():
            constant = self._progress.constant(size)[statistic.output_columns(self._output_names)]
            guided = self._progress.is_guided(size, statistic) | constant
            if not guided.all():
                names = _checks.listed(self._names_for(statistic)[~guided])
                notes.append(f"Guidance did not help {statistic!r} of {names}: it fell back to plain refinement.")
        if self.isGuided():
            notes.append(
                "The intervals allow for what may lie beyond the farthest runs. "
                "Each leaves out any region between the runs that both they and the surrogate missed."
            )
        return notes

    def _report(self) -> tuple[list[list[str]], list[str]]:
        table = [["statistic", "output", "estimate", f"{100 * self._level:g}% interval"]]
        for statistic in self._goal.statistics if self.getCallsNumber() else ():
            if isinstance(statistic, Probability if self._lacking.all() else BuiltIn) or not self._incomplete:
                bounds = self._bounds(statistic, self._level, self._method)
                values = zip(
                    self._component_names(statistic, bounds), bounds.estimate, bounds.lower, bounds.upper, strict=True
                )
                rows = [[repr(statistic), name, *_display.interval_cells(*numbers)] for name, *numbers in values]
                table += _display.abridged(rows)
        notes = [f"Runs: {self.getCallsNumber()}", f"Stop reason: {self.getStopReason()}"]
        if self._waiting:
            notes.append(f"{self._waiting} more runs are kept, and will count once those before them are done.")
        if self._given_success and self._failures:
            notes.append(f"Conditional on success: {self._describe_failures()}.")
        if self._incomplete:
            return table, [*notes, _REMEDY]
        if self.getCallsNumber():
            notes += self._far_failure_notes() + self._constant_notes()
            notes += self._guidance_notes() if self._plan.kind == "guided" else []
            notes += [text for each in self._goal.statistics for text in self._dominance_warnings(each)]
        return table, notes


_REMEDY = (
    "See getFailedRuns(). After a repair, call redoFailedRuns() and run(). Or give their outputs with tell(), "
    "or ask for getConditionalOnSuccess()."
)
