"""One call of ``run()``: ask, evaluate, tell and check, until there is a reason to stop."""

import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from ot_rss import _display
from ot_rss._checks import Array
from ot_rss._models import Model
from ot_rss._names import are_default
from ot_rss.estimation.indices import SobolIndices
from ot_rss.execution.runners import ExecutorRunner, Job, LocalRunner, WorkerRunner
from ot_rss.execution.signals import Signals
from ot_rss.execution.wrappers import forget_failures
from ot_rss.planning.forecast import further_runs
from ot_rss.planning.guided_progress import progress_of
from ot_rss.planning.progress import Progress
from ot_rss.study.failures import FailureWatch
from ot_rss.study.keeper import StudyKeeper

# Seconds per run, below which a forecast does not speak of time.
_NOTICEABLE = 0.003
# Without tqdm's own time to go, which would be that to the end of the budget.
_BAR = "{n_fmt}/{total_fmt} runs |{bar}| {elapsed}{postfix}"


@dataclass
class RunPolicy:
    """How runs are made in this process. None of this changes which points they get."""

    executor: Executor | None = None
    workers: int | None = None
    run_limit: float = np.inf
    retries: int = 0
    failures_in_a_row: int = 32
    time_limit: float = np.inf
    stop_callback: Callable[[], bool] | None = None
    progress_callback: Callable[[float], object] | None = None

    def check(self) -> None:
        if self.executor is not None and self.workers is not None:
            raise ValueError("both an executor and a workers number are set: set one of them to None")
        if self.executor is not None and self.run_limit < np.inf:
            raise ValueError(
                "an executor cannot end a run, so the maximum run duration would not hold: use setWorkersNumber, or "
                "give the solver a time limit inside the model and remove this one"
            )

    def runner(self, job: Job, block: int | None) -> LocalRunner | WorkerRunner | ExecutorRunner:
        if self.executor is not None:
            return ExecutorRunner(job, self.executor)
        if self.workers is None and self.run_limit == np.inf:
            return LocalRunner(job, block)
        return WorkerRunner(job, self.workers or 1, self.run_limit if self.run_limit < np.inf else None)


class Loop:
    def __init__(self, keeper: StudyKeeper, model: Model, policy: RunPolicy, signals: Signals) -> None:
        self._keeper, self._policy, self._signals, self._start = keeper, policy, signals, time.monotonic()
        self._study = study = keeper.study
        self._runs, self._last = study.runs, max(keeper.most_runs(), study.runs.size)
        self._waited, self._made, self._named = 0.0, 0, False
        self._failures = FailureWatch(study.runs, signals)
        # While runs fail, the successful ones decide when to stop.
        self._progress = progress_of(study, study.runs.outputs, keeper.transform.distribution, given_success=True)
        forget_failures(model)
        seed = tuple(study.plan.designs[0].state["seed"].tolist())
        self._runner = policy.runner(
            Job(model, study.runs, seed, self._record, self._name_outputs, self._halted, signals), study.goal.block
        )
        self._bar = tqdm(
            total=self._last, initial=self._runs.prefix, unit="run", disable=None, delay=2, leave=False, bar_format=_BAR
        )

    def run(self) -> None:
        self._study.halt, interrupted = None, False
        try:
            self._runs.retry(list(self._runs.failures), self._policy.retries)
            self._keeper.learn()
            size = self._check_from(self._runs.size)
            while self._reach(size) and not self._finished(size):
                size = self._check_from(size + 1)
        except BaseException as error:
            self._study.halt, interrupted = "interrupt", isinstance(error, KeyboardInterrupt)
            if not (interrupted and self._signals.received):  # a signal is passed on once all is saved
                raise
        finally:
            self._bar.close()
            self._runner.close(at_once=self._study.halt in ("interrupt", "failures"))
            if interrupted or self._signals.received:
                self._study.halt = "interrupt"
                self._study.redo(self._failures.recent())
                self._keeper.save()

    def _check_from(self, size: int) -> int:
        return min(self._progress.next_check(size), self._last)

    def _reach(self, size: int) -> bool:
        """Settle the first ``size`` runs, unless told to halt first."""
        # Runs that are needed whatever this check shows keep workers busy during its slowest runs.
        before = self._progress.check_before(size)
        known = not before or (self._runs.prefix >= before and self._runs.has_outputs)
        ahead = self._runner.runs_ahead and known and not self._current().may_stop(size)
        horizon = self._check_from(size + 1) if ahead else size
        while self._runs.prefix < size:
            if self._study.halt:
                return False
            # Instant runs are saved with their outputs, a moment later.
            if self._keeper.issue(horizon) and (self._study.pace or not self._made):
                self._keeper.save()
            start = time.monotonic()
            self._runner.step(size)
            self._waited += time.monotonic() - start
            self._poll()
        self._failures.await_signal()
        return self._study.halt != "failures" and not self._signals.received

    def _finished(self, size: int) -> bool:
        if not self._runs.has_outputs:
            return size == self._last
        progress = self._current()
        self._keep_indices(size)
        if size == self._last:
            return True
        if not self._bar.disable:
            self._bar.set_postfix_str(self._status(size), refresh=False)
        return progress.may_stop(size) and progress.converged(size)

    def _keep_indices(self, size: int) -> None:
        """A reader of the study file may not have the distribution that they need."""
        goal, sensitivity = self._study.goal, self._progress.sensitivity
        for statistic in goal.statistics if self._keeper.file else ():
            if isinstance(statistic, SobolIndices) and sensitivity:
                strict = replace(sensitivity, given_success=False) if self._runs.failures else None
                bounds = (
                    strict.bounds(size, statistic, goal.level) if strict else self._progress.latest(size, statistic)
                )
                sensitivity.keep(statistic, goal.level, bounds)

    def _current(self) -> Progress:
        self._keeper.learn()
        self._progress.outputs, self._progress.names = self._runs.outputs, self._runs.output_names
        return self._progress

    def _record(self, ids: Array, outputs: Array, reasons: dict[int, str]) -> None:
        self._runs.record(ids, outputs, reasons)
        failures = self._runs.failures
        causes = {run: failures[run] for run in ids.tolist() if run in failures} if failures else {}
        again = self._runs.retry(list(causes), self._policy.retries)
        self._failures.note(ids, again, causes)
        self._made += len(ids) - len(again)
        self._keeper.save()
        self._bar.update(len(ids) - len(again))
        if self._named and self._runs.has_outputs:
            self._named = False
            self._study.goal.check_outputs(self._runs.output_names)

    def _name_outputs(self, names: list[str]) -> None:
        """The user's own names stand, unless the model gives its own."""
        given = self._keeper.output_names
        keeps = given and (sorted(given) == sorted(names) or (are_default(names) and len(names) in (0, 1, len(given))))
        if mismatch := self._study.rename_outputs(given if keeps else names or ["y0"]):
            # Not a warning, which could be set to raise before the run is saved.
            tqdm.write(f"ot_rss: the runs of addRuns are not used: {mismatch}. Add them again to match.", sys.stderr)
        self._named = True

    def _halted(self) -> bool:
        if self._signals.received:
            self._study.halt = "interrupt"
        elif self._failures.streak >= self._policy.failures_in_a_row:
            self._study.halt = "failures"
        elif time.monotonic() - self._start >= self._policy.time_limit:
            self._study.halt = "time"
        return self._study.halt is not None

    def _poll(self) -> None:
        policy, pace = self._policy, self._waited / max(self._made, 1)
        if self._made:
            self._study.pace = pace if pace > _NOTICEABLE else None
        if policy.progress_callback is not None:
            policy.progress_callback(100 * self._runs.prefix / self._last)
        if not self._halted() and policy.stop_callback is not None and policy.stop_callback():
            self._study.halt = "callback"

    def _status(self, size: int) -> str:
        goal, pace = self._study.goal, self._study.pace
        every = [self._progress.latest(size, statistic) for statistic in goal.statistics]
        widths, estimates = (np.concatenate([getattr(each, part) for each in every]) for part in ("width", "estimate"))
        relative = goal.absolute_width is None and estimates.all()
        width = f"relative width {np.max(widths / np.abs(estimates)):.3g}" if relative else f"width {widths.max():.3g}"
        return (
            f"{width}, to go: {_display.forecast(further_runs(self._progress, size), pace)}"
            if goal.has_target
            else width
        )
