"""What a runner is given: the runs to make, and where their outcomes go."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.adapters.models import Model, PlainModel
from ot_rss.adapters.returned import Form, OtherLength, names_in, ordered
from ot_rss.decks import logs
from ot_rss.decks.solver import Solver
from ot_rss.execution.outcomes import Outcome, as_cause
from ot_rss.execution.signals import Signals
from ot_rss.execution.tasks import Task, Workplace
from ot_rss.state.runs import Runs

Row = tuple[int, Outcome]


@dataclass
class Job:
    """The runs to make, and the functions that take what becomes of them.

    Attributes
    ----------
    record : callable
        It takes the outputs of runs and the causes of their failures, and commits them.
    name_outputs : callable
        It is told what a plain function returns.
    notice : callable
        It is told of each notable outcome.
    slurm_jobs : dict
        The record of each job that the study has in Slurm, by the id of its run. ``save`` commits these.
    study_file, version : str or None
        The path of the study file, and the version of the model.
    watched : int
        So many more calls are watched for random draws.
    met_other_length : bool
        Whether an array among the outputs has changed its length.
    seconds, timed_runs
        How long so many of its runs took in all.
    """

    model: Model
    runs: Runs
    workplace: Workplace
    record: Callable[[Array, Array, dict[int, str]], None]
    name_outputs: Callable[[list[str], Form | None], None]
    notice: Callable[[Outcome], None]
    should_halt: Callable[[], bool]
    signals: Signals
    slurm_jobs: dict[str, dict]
    save: Callable[[], None]
    study_file: str | None
    version: str | None
    watched: int = 0
    met_other_length: bool = False
    seconds: float = 0.0
    timed_runs: int = 0

    def note_time(self, seconds: float, runs: int = 1) -> None:
        self.seconds += seconds
        self.timed_runs += runs

    def watches_draws(self) -> bool:
        self.watched -= 1
        return self.watched >= 0

    def task(self, run: int, point: list[float]) -> Task:
        return Task(run, point, self.runs.attempts.get(run, 0), self.workplace, self.watches_draws())

    def cut_short(self, run: int, cause: str) -> Outcome:
        """Return the outcome of a run whose worker is gone, and could not look after its folder."""
        folders = self.workplace.folders
        if folders and (folder := folders.kept(run)):
            if isinstance(self.model, Solver):
                cause += f" in run {self.runs.first_id + run}. {logs.last_lines(folder)}"
            cause = folders.close_failed(run, cause)
        return Outcome(cause=as_cause(cause))

    def flush(self, held: list[Row]) -> None:
        """Record the outcomes that are held, and empty their list."""
        rows = [(run, outcome) for run, outcome in held if outcome.counts]
        notable = [outcome for _, outcome in held if outcome.is_notable]
        held.clear()
        for _, outcome in rows:
            if outcome.seconds is not None and outcome.cause is None:
                self.note_time(outcome.seconds)
        if rows:
            self._record(rows)
        for outcome in notable:
            self.notice(outcome)

    def _record(self, rows: list[Row]) -> None:
        if isinstance(self.model, PlainModel):
            self._name(rows)
        folders = self.workplace.folders
        names = self.runs.model_names
        reasons = {run: each.cause for run, each in rows if each.cause}
        width = len(names) if isinstance(self.model, PlainModel) else self.model.getOutputDimension()
        outputs = np.full((len(rows), width), np.nan)
        for place, (run, outcome) in enumerate(rows):
            try:
                outputs[place] = ordered(outcome.values, names + [""] * (width - len(names)))
            except ValueError as error:
                if outcome.has_any:
                    self.met_other_length |= isinstance(error, OtherLength)
                    cause = str(error)[:2000]
                    reasons[run] = folders.close_failed(run, cause) if folders else cause
        self.record(np.array([run for run, _ in rows]), outputs, reasons)

    def _name(self, rows: list[Row]) -> None:
        """Until the study has every output, a run may show what they are: a missing array was just one NaN."""
        if self.runs.form is not None and self.runs.has_every_output:
            return
        best = max((each for _, each in rows), key=lambda each: (each.is_whole, each.has_any))
        if best.has_any or not self.runs.model_names:
            self.name_outputs(names_in(best.values), best.form)
