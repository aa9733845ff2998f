"""One call of ``run()``: ask, evaluate, tell and check, until there is a reason to stop."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import openturns as ot
from tqdm import tqdm

from ot_rss._checks import Array
from ot_rss.study.analysis import Analysis
from ot_rss.study.runners import ExecutorRunner, LocalRunner
from ot_rss.study.workspace import Workspace


@dataclass
class Controls:
    """How runs are made. None of this changes which points they get."""

    executor: Executor | None = None
    retries: int = 0
    time_limit: float = np.inf
    stop_callback: Callable[[], bool] | None = None
    progress_callback: Callable[[float], object] | None = None


class Loop:
    def __init__(self, workspace: Workspace, model: ot.Function, controls: Controls) -> None:
        self._workspace, self._controls, self._start = workspace, controls, time.monotonic()
        self._study = study = workspace.study
        self._runs, self._last = study.runs, max(workspace.most_runs(), study.runs.size)
        # While runs fail, the successful ones decide when to stop.
        self._analysis = Analysis(study.plan, study.settings, study.runs.outputs, given_success=True)
        self._runner: LocalRunner | ExecutorRunner
        if controls.executor is None:
            durable = workspace.file is not None
            self._runner = LocalRunner(model, self._runs, self._record, study.settings.block, durable)
        else:
            self._runner = ExecutorRunner(model, self._runs, self._record, controls.executor)
        self._bar = tqdm(total=self._last, initial=self._runs.prefix, unit="run", disable=None, delay=2, leave=False)

    def run(self) -> None:
        self._study.halt = None
        self._runs.retry(list(self._runs.failures), self._controls.retries)
        try:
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
        return min(self._analysis.next_check(size), self._last)

    def _reach(self, size: int) -> bool:
        """Settle the first ``size`` runs, unless told to halt first."""
        # Runs that are needed whatever this check shows keep workers busy during its slowest runs.
        known = self._runs.prefix >= self._analysis.check_before(size)
        ahead = self._runner.runs_ahead and known and not self._current().may_stop(size)
        horizon = self._check_from(size + 1) if ahead else size
        while self._runs.prefix < size:
            if self._study.halt:
                return False
            self._workspace.issue(horizon)
            self._runner.step(size, self._out_of_time)
            self._poll()
        return True

    def _finished(self, size: int) -> bool:
        analysis = self._current()
        if size == self._last or np.isnan(self._runs.outputs[:size, 0]).all():
            return True
        if not self._bar.disable:
            self._show_width(size)
        return analysis.may_stop(size) and analysis.converged(size)

    def _current(self) -> Analysis:
        self._workspace.learn()
        self._analysis.outputs = self._runs.outputs
        return self._analysis

    def _record(self, ids: Array, outputs: Array, reasons: dict[int, str]) -> None:
        self._runs.record(ids, outputs, reasons)
        again = self._runs.retry(ids.tolist(), self._controls.retries) if self._runs.failures else []
        self._workspace.save()
        self._bar.update(len(ids) - len(again))

    def _out_of_time(self) -> bool:
        return time.monotonic() - self._start >= self._controls.time_limit

    def _poll(self) -> None:
        controls = self._controls
        if controls.progress_callback is not None:
            controls.progress_callback(100 * self._runs.prefix / self._last)
        if self._out_of_time():
            self._study.halt = "time"
        elif controls.stop_callback is not None and controls.stop_callback():
            self._study.halt = "callback"

    def _show_width(self, size: int) -> None:
        settings = self._study.settings
        every = [self._analysis.latest(size, statistic) for statistic in settings.statistics]
        widths, estimates = (np.concatenate([getattr(each, part) for each in every]) for part in ("width", "estimate"))
        if settings.absolute_width is None and estimates.all():
            self._bar.set_postfix_str(f"relative width {np.max(widths / np.abs(estimates)):.3g}", refresh=False)
        else:
            self._bar.set_postfix_str(f"width {widths.max():.3g}", refresh=False)
