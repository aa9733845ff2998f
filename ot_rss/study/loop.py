"""One call of ``run()``: ask, evaluate, tell and check, until there is a reason to stop."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import openturns as ot
from tqdm import tqdm

from ot_rss._checks import Array
from ot_rss.estimation.indices import SobolIndices
from ot_rss.execution.runners import ExecutorRunner, Job, LocalRunner, WorkerRunner
from ot_rss.execution.signals import Signals
from ot_rss.execution.wrappers import forget_failures
from ot_rss.planning.guided_progress import progress_of
from ot_rss.planning.progress import Progress
from ot_rss.study.failures import FailureWatch
from ot_rss.study.keeper import StudyKeeper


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
    def __init__(self, keeper: StudyKeeper, model: ot.Function, policy: RunPolicy, signals: Signals) -> None:
        self._keeper, self._policy, self._signals, self._start = keeper, policy, signals, time.monotonic()
        self._study = study = keeper.study
        self._runs, self._last = study.runs, max(keeper.most_runs(), study.runs.size)
        self._failures = FailureWatch(study.runs, signals)
        # While runs fail, the successful ones decide when to stop.
        self._progress = progress_of(study, study.runs.outputs, keeper.transform, given_success=True)
        forget_failures(model)
        seed = tuple(study.plan.designs[0].state["seed"].tolist())
        self._runner = policy.runner(
            Job(model, study.runs, seed, self._record, self._halted, signals), study.goal.block
        )
        self._bar = tqdm(total=self._last, initial=self._runs.prefix, unit="run", disable=None, delay=2, leave=False)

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
        known = self._runs.prefix >= self._progress.check_before(size)
        ahead = self._runner.runs_ahead and known and not self._current().may_stop(size)
        horizon = self._check_from(size + 1) if ahead else size
        while self._runs.prefix < size:
            if self._study.halt:
                return False
            self._keeper.issue(horizon)
            self._runner.step(size)
            self._poll()
        self._failures.await_signal()
        return self._study.halt != "failures" and not self._signals.received

    def _finished(self, size: int) -> bool:
        progress = self._current()
        self._keep_indices(size)
        if size == self._last:
            return True
        if not self._bar.disable:
            self._show_width(size)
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
        self._progress.outputs = self._runs.outputs
        return self._progress

    def _record(self, ids: Array, outputs: Array, reasons: dict[int, str]) -> None:
        self._runs.record(ids, outputs, reasons)
        failures = self._runs.failures
        causes = {run: failures[run] for run in ids.tolist() if run in failures} if failures else {}
        again = self._runs.retry(list(causes), self._policy.retries)
        self._failures.note(ids, again, causes)
        self._keeper.save()
        self._bar.update(len(ids) - len(again))

    def _halted(self) -> bool:
        if self._signals.received:
            self._study.halt = "interrupt"
        elif self._failures.streak >= self._policy.failures_in_a_row:
            self._study.halt = "failures"
        elif time.monotonic() - self._start >= self._policy.time_limit:
            self._study.halt = "time"
        return self._study.halt is not None

    def _poll(self) -> None:
        policy = self._policy
        if policy.progress_callback is not None:
            policy.progress_callback(100 * self._runs.prefix / self._last)
        if not self._halted() and policy.stop_callback is not None and policy.stop_callback():
            self._study.halt = "callback"

    def _show_width(self, size: int) -> None:
        goal = self._study.goal
        every = [self._progress.latest(size, statistic) for statistic in goal.statistics]
        widths, estimates = (np.concatenate([getattr(each, part) for each in every]) for part in ("width", "estimate"))
        if goal.absolute_width is None and estimates.all():
            self._bar.set_postfix_str(f"relative width {np.max(widths / np.abs(estimates)):.3g}", refresh=False)
        else:
            self._bar.set_postfix_str(f"width {widths.max():.3g}", refresh=False)
