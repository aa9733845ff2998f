"""One call of ``run()``: ask, evaluate, tell and check, until there is a reason to stop."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import openturns as ot
from tqdm import tqdm

from ot_rss._checks import Array
from ot_rss.execution.runners import ExecutorRunner, LocalRunner
from ot_rss.planning.guided_progress import progress_of
from ot_rss.planning.progress import Progress
from ot_rss.study.keeper import StudyKeeper


@dataclass
class RunPolicy:
    """How runs are made in this process. None of this changes which points they get."""

    executor: Executor | None = None
    retries: int = 0
    time_limit: float = np.inf
    stop_callback: Callable[[], bool] | None = None
    progress_callback: Callable[[float], object] | None = None


class Loop:
    def __init__(self, keeper: StudyKeeper, model: ot.Function, policy: RunPolicy) -> None:
        self._keeper, self._policy, self._start = keeper, policy, time.monotonic()
        self._study = study = keeper.study
        self._runs, self._last = study.runs, max(keeper.most_runs(), study.runs.size)
        # While runs fail, the successful ones decide when to stop.
        self._progress = progress_of(
            study.plan, study.goal, study.runs.outputs, study.runs.output_names, given_success=True
        )
        self._runner: LocalRunner | ExecutorRunner
        if policy.executor is None:
            durable = keeper.file is not None
            self._runner = LocalRunner(model, self._runs, self._record, study.goal.block, durable)
        else:
            self._runner = ExecutorRunner(model, self._runs, self._record, policy.executor)
        self._bar = tqdm(total=self._last, initial=self._runs.prefix, unit="run", disable=None, delay=2, leave=False)

    def run(self) -> None:
        self._study.halt = None
        self._runs.retry(list(self._runs.failures), self._policy.retries)
        try:
            self._keeper.learn()
            size = self._check_from(self._runs.size)
            while self._reach(size) and not self._finished(size):
                size = self._check_from(size + 1)
            self._runner.close(interrupted=False)
        except BaseException:
            self._study.halt = "interrupt"
            self._runner.close(interrupted=True)
            raise
        finally:
            self._bar.close()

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
            self._runner.step(size, self._out_of_time)
            self._poll()
        return True

    def _finished(self, size: int) -> bool:
        progress = self._current()
        if size == self._last or np.isnan(self._runs.outputs[:size]).all():
            return True
        if not self._bar.disable:
            self._show_width(size)
        return progress.may_stop(size) and progress.converged(size)

    def _current(self) -> Progress:
        self._keeper.learn()
        self._progress.outputs = self._runs.outputs
        return self._progress

    def _record(self, ids: Array, outputs: Array, reasons: dict[int, str]) -> None:
        self._runs.record(ids, outputs, reasons)
        again = self._runs.retry(ids.tolist(), self._policy.retries) if self._runs.failures else []
        self._keeper.save()
        self._bar.update(len(ids) - len(again))

    def _out_of_time(self) -> bool:
        return time.monotonic() - self._start >= self._policy.time_limit

    def _poll(self) -> None:
        policy = self._policy
        if policy.progress_callback is not None:
            policy.progress_callback(100 * self._runs.prefix / self._last)
        if self._out_of_time():
            self._study.halt = "time"
        elif policy.stop_callback is not None and policy.stop_callback():
            self._study.halt = "callback"

    def _show_width(self, size: int) -> None:
        goal = self._study.goal
        every = [self._progress.latest(size, statistic) for statistic in goal.statistics]
        widths, estimates = (np.concatenate([getattr(each, part) for each in every]) for part in ("width", "estimate"))
        if goal.absolute_width is None and estimates.all():
            self._bar.set_postfix_str(f"relative width {np.max(widths / np.abs(estimates)):.3g}", refresh=False)
        else:
            self._bar.set_postfix_str(f"width {widths.max():.3g}", refresh=False)
