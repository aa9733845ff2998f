"""The result of a study: why it stopped, its warnings, its table and its graphs."""

import copy
import os
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import openturns as ot

from ot_rss import _checks, _display
from ot_rss._convert import data_frame
from ot_rss._distributions import to_distribution
from ot_rss._names import position_of
from ot_rss._pickling import Pickled, Plain
from ot_rss.estimation.indices import FirstOrderIndices, SobolIndices, TotalOrderIndices
from ot_rss.estimation.statistics import BuiltIn, Probability, Statistic, check_statistic
from ot_rss.experiments.transform import Transform
from ot_rss.planning.forecast import further_runs
from ot_rss.planning.state import StudyState
from ot_rss.storage.study_file import StudyFile, read_study
from ot_rss.study import graphs
from ot_rss.study.keeper import check_distribution
from ot_rss.study.reading import REMEDY, Reading

_COLUMNS = ["statistic", "output", "estimate", "lower", "upper"]
_HALTS = {
    None: "not finished: more runs are needed",
    "time": "time: the maximum time duration has passed",
    "callback": "callback: the stop callback asked to stop",
    "interrupt": "interrupted",
    "failures": "not finished: more runs are needed",
}


class StudyResult(Reading, Pickled):
    """The runs of a study so far, and what follows from them. Later runs do not change it.

    It comes from an algorithm's ``getResult`` or from :func:`loadResult`, and prints as a table.
    It counts the runs up to the first that is still pending, so that fast runs cannot bias it.
    """

    def __init__(self, study: StudyState, distribution: ot.Distribution | None) -> None:
        counted = study.snapshot()
        waiting = study.runs.size - len(study.runs.pending()) - counted.runs.size
        self._hold(counted, distribution, waiting, given_success=False)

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
        if self._goal.partial:
            return "not finished, as far as a file can tell: it does not hold your own statistic, which also decides"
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

    def getForecast(self) -> dict[str, Any] | None:
        """Return what the study expects still to need, or None if it has converged or cannot tell.

        ``"runs"`` and ``"seconds"`` each hold a low, the likeliest and a high number. The seconds are at the pace of
        the last ``run()``, and None if there was none or its runs were instant.
        """
        runs, pace = self._further_runs, self._state.pace
        return (
            None if runs is None else {"runs": runs, "seconds": tuple(pace * count for count in runs) if pace else None}
        )

    @cached_property
    def _further_runs(self) -> tuple[int, int, int] | None:
        unknown = self._incomplete or self._state.doubt or self._goal.partial or not self.getCallsNumber()
        return None if unknown or self.hasConverged() else further_runs(self._progress, self.getCallsNumber())

    def asDataFrame(self, table: str = "runs") -> Any:
        """Return a pandas DataFrame: of the ``"runs"``, with their status and weight, or of the ``"estimates"``."""
        if _checks.one_of(table, "table", ("runs", "estimates")) == "estimates":
            return data_frame(self.estimate_rows(), _COLUMNS)
        header, rows = self._state.runs.table(self._weights())
        return data_frame(rows, header).set_index("id")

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
        # The first intervals of a rare event would flatten all the others.
        widths = parts[:, 2] - parts[:, 1]
        shown = ~(widths > 100 * widths[-1]) | (sizes >= sizes[-2:][0]) | (self._plan.kind != "guided")
        graph = graphs.with_band(f"{statistic!r} of {name}", "model runs", sizes[shown], parts[shown], self._level)
        graph.setLogScale(ot.GraphImplementation.LOGX)
        return graph

    def drawRuns(self, firstInput: int | str = 0, secondInput: int | str | None = None) -> ot.Graph:
        """Draw where the runs went, on two inputs given by index or by name.

        By default they are the first two, or the only input and the first output.
        Runs in the event of the first requested probability are marked, and so are failed runs.
        """
        self._require_outputs([])
        axes = [position_of(each, self._input_names, "input") for each in (firstInput, secondInput) if each is not None]
        axes, names = [*axes, 1][:2], [*self._input_names, self._output_names[0]]
        points = np.hstack([self._inputs, self._outputs[:, :1]])[:, axes]
        events = [each for each in self._goal.statistics if isinstance(each, Probability)]
        in_event = np.zeros(self.getCallsNumber(), dtype=bool)
        for event in events[:1]:
            in_event |= event.indicator(self._outputs[:, event.output_columns(self._output_names)]).any(axis=1)
        failed = np.isin(np.arange(len(in_event)), list(self._failures)) & ~in_event
        return graphs.of_runs(points, [names[axis] for axis in axes], in_event, failed)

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
        return _display.as_text(*self.summary())

    def _repr_html_(self) -> str:
        return _display.as_html(*self.summary())

    def _obstacles(self) -> list[str]:
        """Why each interval is not narrow enough."""
        if not self._goal.has_target:
            return ["no width was requested"]
        obstacles, size = [], self.getCallsNumber()
        for statistic in self._goal.statistics:
            bounds = self._bounds(statistic, self._level, self._method)
            for j in np.flatnonzero(self._progress.unmet(size, statistic))[:3]:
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

    def estimate_rows(self) -> list[dict[str, Any]]:
        """For the command and the report: a row for each value of each requested statistic."""
        rows = []
        for statistic in self._goal.statistics if self._state.runs.has_outputs else ():
            if isinstance(statistic, Probability if self._lacking.all() else BuiltIn) or not self._incomplete:
                bounds = self._bounds(statistic, self._level, self._method)
                for name, numbers in zip(self._component_names(statistic, bounds), bounds.rows.tolist(), strict=True):
                    rows.append(dict(zip(_COLUMNS, [repr(statistic), name, *numbers], strict=True)))
        return rows

    def summary(self) -> tuple[list[list[str]], list[str]]:
        """For the command and the report: the table and the notes that it prints."""
        table = [["statistic", "output", "estimate", f"{100 * self._level:g}% interval"]]
        for _, rows in groupby((list(row.values()) for row in self.estimate_rows()), key=lambda row: row[0]):
            table += _display.abridged([[*row[:2], *_display.interval_cells(*row[2:])] for row in rows])
        notes = [f"Runs: {self.getCallsNumber()}", f"Stop reason: {self.getStopReason()}"]
        if self._goal.has_target and not self._incomplete and not self._state.doubt and not self.hasConverged():
            notes.append(f"Still needed: {_display.forecast(self._further_runs, self._state.pace)}")
        if self._waiting:
            notes.append(f"{self._waiting} more runs are kept, and will count once those before them are done.")
        if self._given_success and self._failures:
            notes.append(f"Conditional on success: {self._describe_failures()}.")
        if self._incomplete:
            return table, [*notes, REMEDY]
        if self.getCallsNumber():
            notes += self._far_failure_notes() + self._constant_notes()
            notes += self._guidance_notes() if self._plan.kind == "guided" else []
            notes += [text for each in self._goal.statistics for text in self._dominance_warnings(each)]
        return table, notes


def loadResult(path: str | os.PathLike[str], distribution: Any = None) -> StudyResult:
    """Read a study file without its model, also while the study is running.

    Parameters
    ----------
    path : str or path
        The study file.
    distribution : ot.Distribution, optional
        The distribution of the inputs. Only ``buildFunctionalChaos`` needs it, and Sobol' indices that the study
        was not asked for.
    """
    study, transform = read_study(path), None if distribution is None else Transform(to_distribution(distribution))
    if transform:
        check_distribution(study, transform, StudyFile(path))
    return StudyResult(study, transform and transform.distribution)
