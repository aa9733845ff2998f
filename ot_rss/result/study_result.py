"""The result of a study, as the user holds it."""

import os
import warnings
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._pickling import Pickled, Plain
from ot_rss._support import display, validate
from ot_rss._support.convert import data_frame
from ot_rss.adapters.distributions import to_distribution
from ot_rss.compat.pickles import of_release_2
from ot_rss.estimation.statistics import BuiltIn, Event
from ot_rss.experiments.transform import Transform
from ot_rss.result import what_if
from ot_rss.result.notes import Notes
from ot_rss.result.support import REMEDY
from ot_rss.state.study_state import StudyState
from ot_rss.stopping.forecast import further_runs
from ot_rss.storage.study_file import StudyFile, check_distribution, read_study

_COLUMNS = ["statistic", "output", "estimate", "lower", "upper"]
RUN_WEIGHTS = (
    "The weights of a guided study's runs do not give its estimates, which also rest on a surrogate. For a sample "
    "whose weights do, "
)


class StudyResult(Notes, Pickled):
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
            "distribution": self._own_law,
            "waiting": self._waiting,
            "given_success": self._given_success,
            "reweighted": self._other_law and self._other_law.distribution,
        }

    def _from_plain(self, state: Plain) -> None:
        study = StudyState.from_plain(state["state"] if "label" in state["state"] else of_release_2(state["state"]))
        other_law = None if state.get("reweighted") is None else Transform(state["reweighted"])
        self._hold(study, state["distribution"], state["waiting"], state["given_success"], other_law)

    def _viewed(self, given_success: bool, other_law: Transform | None) -> "StudyResult":
        result = type(self).__new__(type(self))
        result._hold(self._state, self._own_law, self._waiting, given_success, other_law)
        if "_transform" in vars(self):
            result._transform = self._transform
        return result

    def getName(self) -> str:
        """Return the title of the study."""
        return self._state.title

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
        unknown = self._incomplete or self._state.doubt or self._goal.partial or not self._size or self._other_law
        return None if unknown or self.hasConverged() else further_runs(self._progress, self._size)

    def asDataFrame(self, table: str = "runs") -> Any:
        """Return a pandas DataFrame: of the ``"runs"``, of the ``"estimates"``, or of a weighted ``"sample"``.

        The weights of the sample give the estimates. Those of the runs do so only in a plain study.
        """
        if validate.one_of(table, "table", ("runs", "estimates", "sample")) == "estimates":
            return data_frame(self.estimate_rows(), _COLUMNS)
        if table == "sample":
            return data_frame(*self._sample_table()[::-1])
        if self._plan.kind == "guided":
            warnings.warn(f'{RUN_WEIGHTS}call asDataFrame("sample").', stacklevel=2)
        header, rows = self._state.runs.table(self._weights())
        return data_frame(rows, header).set_index("id")

    def _sample_table(self) -> tuple[list[str], list[list[float]]]:
        inputs, outputs, weights = self._sample()
        header = self._state.runs.table(np.empty(0))[0]
        header = [*header[1 + len(self._input_names) * (inputs is None) : -2], "weight"]
        columns = [each for each in (inputs, outputs, weights / weights.sum()) if each is not None]
        return header, np.column_stack(columns).tolist()

    def getConditionalOnSuccess(self) -> "StudyResult":
        """Return the result for the inputs on which the model does not fail.

        That is another distribution than the one you gave, since runs tend to fail at its extremes.
        """
        if len(self._failures) == self._size:
            raise ValueError("no run has succeeded, so nothing can be estimated")
        return self._viewed(True, self._other_law)

    def getReweighted(self, distribution: Any) -> "StudyResult":
        """Return the result under other laws of the same inputs, from the same runs.

        Its intervals widen as the laws part. A law that the runs do not cover, such as one with a wider support, is
        refused. ``distribution`` is given as to an algorithm, and a dict may name its inputs in any order.
        A dict or a list keeps the dependence among the study's inputs. To change that too, use ``buildDistribution``.
        """
        self._require_outputs([])
        law = what_if.law_of(distribution, self._input_names, self._require_transform("reweighting"))
        result = self._viewed(self._given_success, law)
        try:
            assert result._change
            what_if.require_cover(self._state, result._change, law.quick)
        except ValueError as error:
            raise ValueError(f"the runs cannot be reweighted to this distribution: {error}") from None
        return result

    def __repr__(self) -> str:
        return display.as_text(*self.summary())

    def _repr_html_(self) -> str:
        return display.as_html(*self.summary())

    def estimate_rows(self) -> list[dict[str, Any]]:
        """For the command and the report: a row for each value of each requested statistic."""
        rows = []
        for statistic in self._shown_statistics():
            bounds = self._latest(statistic)
            for name, numbers in zip(self._component_names(statistic, bounds), bounds.rows.tolist(), strict=True):
                rows.append(dict(zip(_COLUMNS, [repr(statistic), name, *numbers], strict=True)))
        return rows

    def _shown_statistics(self) -> list[Any]:
        """Those that have an interval, if only a wide one."""
        if not self._state.runs.has_outputs or not self._goal.fits(self._output_names):
            return []
        kind = Event if self._lacking.all() else BuiltIn if self._lacking.any() else object
        return [each for each in self._goal.statistics if isinstance(each, kind)]

    def summary(self) -> tuple[list[list[str]], list[str]]:
        """For the command and the report: the table and the notes that it prints."""
        table = [["statistic", "output", "estimate", f"{100 * self._level:g}% interval"]]
        for _, rows in groupby((list(row.values()) for row in self.estimate_rows()), key=lambda row: row[0]):
            table += display.abridged([[*row[:2], *display.interval_cells(*row[2:])] for row in rows])
        sound = self._size > 0 and not self._incomplete
        notes = [*(self._reliability_notes() if sound else []), f"Runs: {self._size}"]
        notes.append(
            "Reweighted to other laws of the inputs." if self._other_law else f"Stop reason: {self.getStopReason()}"
        )
        if self._goal.has_target and not (
            self._incomplete or self._state.doubt or self._other_law or self.hasConverged()
        ):
            notes.append(f"Still needed: {display.forecast(self._further_runs, self._state.pace)}")
        if self._waiting:
            notes.append(f"{self._waiting} more runs are kept, and will count once those before them are done.")
        if sound:
            return (
                table,
                notes + self._policy_notes() + self._constant_notes() + self._guidance_notes() + self._doubts(),
            )
        return table, notes + [REMEDY] * (bool(self._failures) and REMEDY not in self.getStopReason())


def loadResult(path: str | os.PathLike[str], distribution: Any = None) -> StudyResult:
    """Read a study file without its model, also while the study is running.

    Parameters
    ----------
    path : str or path
        The study file.
    distribution : ot.Distribution, optional
        The distribution of the inputs. ``buildFunctionalChaos`` needs it. Other methods say if they do: that is for
        a file of an earlier release, more than 200 inputs, or a law that is not marginals under a common copula.
    """
    study, transform = read_study(path), None if distribution is None else Transform(to_distribution(distribution))
    if transform:
        check_distribution(study, transform, StudyFile(path))
        study.tables = transform.quick
    return StudyResult(study, transform and transform.distribution)
