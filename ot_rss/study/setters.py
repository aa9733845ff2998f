"""The settings of an algorithm, as get and set pairs."""

import copy
import os
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from ot_rss._support import validate
from ot_rss.estimation.statistics import Overriding, Statistic
from ot_rss.execution.folders import KEEP
from ot_rss.state.failure_policy import FailurePolicy, checked_policy
from ot_rss.state.goal import Goal
from ot_rss.study.run_policy import RunPolicy

_MOST_WORKERS = 1024


class Setters:
    """Those that may change at any time in a study."""

    _goal: Goal
    _policy: RunPolicy

    def getStatistics(self) -> list[Statistic]:
        """Return the statistics."""
        return [each.original if isinstance(each, Overriding) else each for each in self._goal.statistics]

    def getMaximumRelativeWidth(self) -> Any:
        """Return the relative width, or None."""
        return self._goal.relative_width

    def setMaximumRelativeWidth(self, width: Any) -> None:
        """Stop once (upper - lower) / abs(estimate) is at most this: one number, one per output, or None."""
        self._goal.relative_width = _width(width)

    def getMaximumAbsoluteWidth(self) -> Any:
        """Return the absolute width, or None."""
        return self._goal.absolute_width

    def setMaximumAbsoluteWidth(self, width: Any) -> None:
        """Stop once upper - lower is at most this. If both widths are set, either suffices."""
        self._goal.absolute_width = _width(width)

    def getMaximumCallsNumber(self) -> int:
        """Return the budget."""
        return self._goal.budget

    def setMaximumCallsNumber(self, maximumCallsNumber: int) -> None:
        """Set the budget of runs for the whole study: by default, 10,000. Retries come on top."""
        self._goal.budget = validate.integer(maximumCallsNumber, "maximumCallsNumber")

    def getMinimumCallsNumber(self) -> int:
        """Return the fewest runs with which the study may converge."""
        return self._goal.minimum

    def setMinimumCallsNumber(self, n: int) -> None:
        """Do not converge with fewer runs. A fault that strikes one run in n / 3 is then seldom missed."""
        self._goal.minimum = validate.integer(n, "n", minimum=0)

    def getFailedRunPolicy(self) -> FailurePolicy:
        """Return what a failed run means."""
        return copy.copy(self._goal.failure_policy)

    def setFailedRunPolicy(self, policy: FailurePolicy) -> None:
        """Say what a failed run means.

        With ``"unknown"``, the default, its outputs could be anything. With ``"event"``, it counts as the event of
        each probability. With ``"random"``, failures have nothing to do with the inputs, and are left out. The
        study tests that claim.

        A dict such as ``{"diverge": "event", "licen[cs]e": "random"}`` gives a meaning to each cause. Each key is a
        regular expression, which is searched in the cause that ``getFailedRuns`` shows. The first that is found
        decides, and any other failure is ``"unknown"``.
        """
        self._goal.failure_policy = checked_policy(policy)

    def getRunFolder(self) -> str | None:
        """Return the folder that holds those of the runs, or None."""
        return str(self._policy.folder) if self._policy.folder else None

    def setRunFolder(self, path: str | os.PathLike[str] | None, keep: str = "failed") -> None:
        """Make each run in a fresh folder, ``path/<id>``, and keep the ``"failed"`` ones, ``"all"`` or ``"none"``.

        It is the working folder of a Python model, so give the model's other files by absolute paths. If something
        that this study did not make has that name, it stays, and the run takes ``path/<id>-2``.
        """
        keep, folder = validate.one_of(keep, "keep", KEEP), None if path is None else Path(path).resolve()
        if folder and folder.exists() and not folder.is_dir():
            raise ValueError(f"path must name a folder, and {path} is a file")
        self._policy.folder, self._policy.keep = folder, keep

    def getMaximumTimeDuration(self) -> float:
        """Return the time limit in seconds."""
        return self._policy.time_limit

    def setMaximumTimeDuration(self, seconds: float) -> None:
        """Start no more runs after this long in one ``run()``. As in OpenTURNS, a negative value is no limit."""
        self._policy.time_limit = _duration(seconds)

    def getBlockSize(self) -> int | None:
        """Return the block size, or None."""
        return self._goal.block

    def setBlockSize(self, blockSize: int | None) -> None:
        """Set the number of points per model call: by default, all up to the next check.

        With ``"pairs"`` or ``"bootstrap"``, the width is then checked after every block.
        """
        self._goal.block = None if blockSize is None else validate.integer(blockSize, "blockSize")

    def getConfidenceLevel(self) -> float:
        """Return the confidence level."""
        return self._goal.level

    def setConfidenceLevel(self, level: float) -> None:
        """Set the confidence level of the intervals: by default, 0.95."""
        self._goal.level = validate.fraction(level, "level")

    def getMaximumRetriesNumber(self) -> int:
        """Return the number of retries."""
        return self._policy.retries

    def setMaximumRetriesNumber(self, retries: int) -> None:
        """Set how often ``run()`` tries a failed point again: by default, never."""
        self._policy.retries = validate.integer(retries, "retries", minimum=0)

    def getMaximumConsecutiveFailures(self) -> int:
        """Return the number of failures in a row that ends ``run()``."""
        return self._policy.failures_in_a_row

    def setMaximumConsecutiveFailures(self, count: int) -> None:
        """Return from ``run()`` once so many runs in a row have given no output: by default, 32."""
        self._policy.failures_in_a_row = validate.integer(count, "count")

    def getWorkersNumber(self) -> int | None:
        """Return the number of worker processes, or None."""
        return self._policy.workers

    def setWorkersNumber(self, n: int | None) -> None:
        """Run the model in so many processes, up to 1,024, which last for one ``run()``. With None, in this one."""
        if n is not None and validate.integer(n, "n") > _MOST_WORKERS:
            raise ValueError(f"n must be at most {_MOST_WORKERS:,}, got {n}: beyond one machine, use Dask")
        self._policy.workers = None if n is None else int(n)

    def getMaximumRunDuration(self) -> float:
        """Return the time limit of one model run, in seconds."""
        return self._policy.run_limit

    def setMaximumRunDuration(self, seconds: float | None) -> None:
        """End a longer model run, with any solver that it started, and mark it as failed.

        The model then runs in a worker process. None or a negative value is no limit.
        """
        if seconds == 0:
            raise ValueError("seconds must be above zero, or None for no limit")
        self._policy.run_limit = np.inf if seconds is None else _duration(seconds)

    def getStopCallback(self) -> Callable[[], bool] | None:
        """Return the stop callback, or None."""
        return self._policy.stop_callback

    def setStopCallback(self, callback: Callable[[], bool] | None) -> None:
        """Set a function that is called after each block, and returns true to stop."""
        self._policy.stop_callback = _callback(callback)

    def getProgressCallback(self) -> Callable[[float], object] | None:
        """Return the progress callback, or None."""
        return self._policy.progress_callback

    def setProgressCallback(self, callback: Callable[[float], object] | None) -> None:
        """Set a function that is called after each block, with the percentage of the budget used."""
        self._policy.progress_callback = _callback(callback)

    def getExecutor(self) -> Executor | None:
        """Return the executor, or None."""
        return self._policy.executor

    def setExecutor(self, executor: Executor | None) -> None:
        """Make the runs on a ``concurrent.futures`` executor, one task each. The result stays the same."""
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}. "
                "For Dask, pass client.get_executor()."
            )
        self._policy.executor = executor


def _width(width: Any) -> Any:
    if width is None:
        return None
    widths = validate.floats(width, "width")
    if widths.ndim > 1 or not widths.size or not ((widths >= 0) & np.isfinite(widths)).all():
        raise ValueError(f"width must be a finite number that is not negative, or one per output, got {width}")
    return widths.tolist()


def _duration(seconds: float) -> float:
    return np.inf if validate.number(seconds, "seconds") < 0 else float(seconds)


def _callback(callback: Any) -> Any:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}")
    return callback
