"""What a runner is given: the runs to make, and where their outcomes go."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.adapters.models import Model, PlainModel
from ot_rss.adapters.returned import Form, names_in, ordered
from ot_rss.decks import logs
from ot_rss.decks.solver import Solver
from ot_rss.execution.outcomes import Outcome, as_cause
from ot_rss.execution.signals import Signals
from ot_rss.execution.tasks import Task, Workplace
from ot_rss.state.runs import Runs

Row = tuple[int, Outcome]


@dataclass
class Job:
    """``record`` takes the outputs of runs and the causes of their failures, and commits them.

    ``name_outputs`` is told what a plain function returns, and ``notice`` of each outcome that says more than that.
    The first ``watched`` calls are watched for random draws.
    """

    model: Model
    runs: Runs
    workplace: Workplace
    record: Callable[[Array, Array, dict[int, str]], None]
    name_outputs: Callable[[list[str], Form | None], None]
    notice: Callable[[Outcome], None]
    should_halt: Callable[[], bool]
    signals: Signals
    watched: int = 0

    def watches_draws(self) -> bool:
        self.watched -= 1
        return self.watched >= 0

    def task(self, run: int, point: list[float]) -> Task:
        return Task(run, point, self.runs.attempts.get(run, 0), self.workplace, self.watches_draws())

    def cut_short(self, run: int, cause: str) -> Outcome:
        """Of a run whose worker is gone, and could not look after its folder."""
        folders = self.workplace.folders
        if folders and (folder := folders.of_run(run)).is_dir():
            cause += f" in run {run}. {logs.last_lines(folder)}" if isinstance(self.model, Solver) else ""
            cause += f". Its folder is {folder}" if folders.close(folder, failed=True) else ""
        return Outcome(cause=as_cause(cause))

    def flush(self, held: list[Row]) -> None:
        rows = [(run, outcome) for run, outcome in held if not outcome.clash]
        notable = [each for _, each in held if each.hopeless or each.draws or each.warning or each.clash]
        held.clear()
        if rows:
            self._record(rows)
        for outcome in notable:
            self.notice(outcome)

    def _record(self, rows: list[Row]) -> None:
        if isinstance(self.model, PlainModel):
            self._name(rows)
        names, reasons = self.runs.model_names, {run: each.cause for run, each in rows if each.cause}
        width = len(names) if isinstance(self.model, PlainModel) else self.model.getOutputDimension()
        outputs = np.full((len(rows), width), np.nan)
        for place, (run, outcome) in enumerate(rows):
            try:
                outputs[place] = ordered(outcome.values, names + [""] * (width - len(names)))
            except ValueError as error:
                if outcome.has_any:
                    reasons[run] = str(error)[:2000]
        self.record(np.array([run for run, _ in rows]), outputs, reasons)

    def _name(self, rows: list[Row]) -> None:
        """Until the study has every output, a run may show what they are: a missing array was just one NaN."""
        if self.runs.form is not None and self.runs.has_every_output:
            return
        best = max((each for _, each in rows), key=lambda each: (each.is_whole, each.has_any))
        if best.has_any or not self.runs.model_names:
            self.name_outputs(names_in(best.values), best.form)
