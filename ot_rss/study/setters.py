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
from ot_rss.execution.slurm import Slurm
from ot_rss.state.failure_policy import FailurePolicy, checked_policy
from ot_rss.state.goal import Goal
from ot_rss.study.run_policy import RunPolicy

_MOST_WORKERS = 1024


class Setters:
    """The settings that may change at any time in a study."""

    _goal: Goal
    _policy: RunPolicy

    def getStatistics(self) -> list[Statistic]:
        """Return the statistics that must meet the width.

        Returns
        -------
        list of Statistic
            The statistics that were set, or else the mean alone.
        """
        return [each.original if isinstance(each, Overriding) else each for each in self._goal.statistics]

    def getMaximumRelativeWidth(self) -> Any:
        """Return the relative width at which the study stops.

        Returns
        -------
        float, list of float or None
            One width for all outputs, one for each, or None if none is set.
        """
        return self._goal.relative_width

    def setMaximumRelativeWidth(self, width: Any) -> None:
        """Stop once the confidence intervals are narrow enough, relative to their estimates.

        If an absolute width is set too, it is enough to meet either.

        Parameters
        ----------
        width : float, sequence of float or None
            The greatest value of ``(upper - lower) / abs(estimate)``. Give one number, or one per output. None, the
            initial setting, sets no relative width.

        Raises
        ------
        ValueError
            If a width is negative or not finite.
        """
        self._goal.relative_width = _width(width)

    def getMaximumAbsoluteWidth(self) -> Any:
        """Return the absolute width at which the study stops.

        Returns
        -------
        float, list of float or None
            One width for all outputs, one for each, or None if none is set.
        """
        return self._goal.absolute_width

    def setMaximumAbsoluteWidth(self, width: Any) -> None:
        """Stop once the confidence intervals are narrow enough, in the units of the statistics.

        If a relative width is set too, it is enough to meet either.

        Parameters
        ----------
        width : float, sequence of float or None
            The greatest value of ``upper - lower``. Give one number, or one per output. None, the initial setting, sets
            no absolute width.

        Raises
        ------
        ValueError
            If a width is negative or not finite.
        """
        self._goal.absolute_width = _width(width)

    def getMaximumCallsNumber(self) -> int:
        """Return the budget of runs for the whole study.

        Returns
        -------
        int
            The greatest number of runs, without their retries.
        """
        return self._goal.budget

    def setMaximumCallsNumber(self, maximumCallsNumber: int) -> None:
        """Set the budget of runs for the whole study.

        Parameters
        ----------
        maximumCallsNumber : int
            The greatest number of runs, which is initially 10,000. Retries are not counted in it.

        Raises
        ------
        ValueError
            If it is less than 1.
        """
        self._goal.budget = validate.integer(maximumCallsNumber, "maximumCallsNumber")

    def getMinimumCallsNumber(self) -> int:
        """Return the fewest runs with which the study may converge.

        Returns
        -------
        int
            The number of runs, which is 0 unless it was set.
        """
        return self._goal.minimum

    def setMinimumCallsNumber(self, n: int) -> None:
        """Set the fewest runs with which the study may converge.

        Parameters
        ----------
        n : int
            The number of runs, which is initially 0. A fault that strikes one run in ``n / 3`` is then seldom missed.

        Raises
        ------
        ValueError
            If ``n`` is negative.
        """
        self._goal.minimum = validate.integer(n, "n", minimum=0)

    def getFailedRunPolicy(self) -> FailurePolicy:
        """Return what a failed run means.

        Returns
        -------
        str or dict
            One meaning for all failures, or a meaning for each pattern, as in ``setFailedRunPolicy``.
        """
        return copy.copy(self._goal.failure_policy)

    def setFailedRunPolicy(self, policy: FailurePolicy) -> None:
        """Say what a failed run means.

        With ``"unknown"``, the initial setting, its outputs could be anything. With ``"event"``, it counts as the event
        of each probability. With ``"random"``, failures have nothing to do with the inputs, and are left out. The study
        tests that claim.

        Parameters
        ----------
        policy : {"unknown", "event", "random"} or dict
            One meaning for all failures, or a dict such as ``{"diverge": "event", "licen[cs]e": "random"}`` that gives
            a meaning to each cause. Each key is a regular expression, which is searched for in the cause that
            ``getFailedRuns`` shows. The first key that is found decides, and any other failure is ``"unknown"``.

        Raises
        ------
        TypeError
            If a key is not a string.
        ValueError
            If a meaning is not one of the three, or a key is not a regular expression.
        """
        self._goal.failure_policy = checked_policy(policy)

    def getRunFolder(self) -> str | None:
        """Return the folder in which each run gets a folder of its own.

        Returns
        -------
        str or None
            Its absolute path, or None if none is set.
        """
        return str(self._policy.folder) if self._policy.folder else None

    def setRunFolder(self, path: str | os.PathLike[str] | None, keep: str = "failed") -> None:
        """Make each run in a fresh folder, ``path/<id>``.

        That folder is the working folder of a Python model, so give the model's other files by absolute paths. If
        something that this study did not make has that name, it stays, and the run takes ``path/<id>-2``.

        Parameters
        ----------
        path : str, path-like or None
            The folder that holds the folders of the runs. None removes the setting.
        keep : {"failed", "all", "none"}, default "failed"
            The runs whose folders are kept afterwards.

        Raises
        ------
        ValueError
            If ``path`` is a file, or ``keep`` is not one of the three choices.
        """
        keep = validate.one_of(keep, "keep", KEEP)
        # Resolving it would turn a mapped drive of Windows into a network path, in which cmd.exe does not start.
        folder = None if path is None else Path(os.path.abspath(path))
        if folder and folder.exists() and not folder.is_dir():
            raise ValueError(f"path must name a folder, and {path} is a file")
        self._policy.folder, self._policy.keep = folder, keep

    def getMaximumTimeDuration(self) -> float:
        """Return the time limit of one call of ``run()``.

        Returns
        -------
        float
            The limit in seconds, which is infinite if there is none.
        """
        return self._policy.time_limit

    def setMaximumTimeDuration(self, seconds: float) -> None:
        """Start no more runs once a call of ``run()`` has lasted this long.

        Parameters
        ----------
        seconds : float
            The time limit. As in OpenTURNS, a negative value means no limit. Initially there is none.
        """
        self._policy.time_limit = _duration(seconds)

    def getBlockSize(self) -> int | None:
        """Return the number of points per call of the model.

        Returns
        -------
        int or None
            The block size, or None if none is set.
        """
        return self._goal.block

    def setBlockSize(self, blockSize: int | None) -> None:
        """Set the number of points per call of the model.

        With the interval method ``"pairs"`` or ``"bootstrap"``, the width is then checked after every block.

        Parameters
        ----------
        blockSize : int or None
            The number of points. With None, the initial setting, a block holds all the points up to the next check.

        Raises
        ------
        ValueError
            If it is less than 1.
        """
        self._goal.block = None if blockSize is None else validate.integer(blockSize, "blockSize")

    def getConfidenceLevel(self) -> float:
        """Return the confidence level of the intervals.

        Returns
        -------
        float
            The level, between 0 and 1.
        """
        return self._goal.level

    def setConfidenceLevel(self, level: float) -> None:
        """Set the confidence level of the intervals.

        Parameters
        ----------
        level : float
            The level, which is initially 0.95.

        Raises
        ------
        ValueError
            If it is not strictly between 0 and 1.
        """
        self._goal.level = validate.fraction(level, "level")

    def getMaximumRetriesNumber(self) -> int:
        """Return how often ``run()`` tries a failed point again.

        Returns
        -------
        int
            The greatest number of retries of one point.
        """
        return self._policy.retries

    def setMaximumRetriesNumber(self, retries: int) -> None:
        """Set how often ``run()`` tries a failed point again.

        Parameters
        ----------
        retries : int
            The greatest number of retries of one point, which is initially 0.

        Raises
        ------
        ValueError
            If it is negative.
        """
        self._policy.retries = validate.integer(retries, "retries", minimum=0)

    def getMaximumConsecutiveFailures(self) -> int:
        """Return the number of failures in a row that ends ``run()``.

        Returns
        -------
        int
            The number of runs.
        """
        return self._policy.failures_in_a_row

    def setMaximumConsecutiveFailures(self, count: int) -> None:
        """Make ``run()`` return once this many runs in a row have given no output.

        Parameters
        ----------
        count : int
            The number of runs, which is initially 32.

        Raises
        ------
        ValueError
            If it is less than 1.
        """
        self._policy.own_failures_in_a_row = validate.integer(count, "count")

    def getWorkersNumber(self) -> int | None:
        """Return the number of worker processes.

        Returns
        -------
        int or None
            The number, or None if none is set.
        """
        return self._policy.workers

    def setWorkersNumber(self, n: int | None) -> None:
        """Run the model in worker processes, which last for one call of ``run()``.

        A study can have workers or an executor, but not both.

        Parameters
        ----------
        n : int or None
            The number of processes. With None, the initial setting, the model runs in this process.

        Raises
        ------
        ValueError
            If ``n`` is not between 1 and 1,024.
        """
        if n is not None and validate.integer(n, "n") > _MOST_WORKERS:
            raise ValueError(f"n must be at most {_MOST_WORKERS:,}, got {n}: beyond one machine, use Dask")
        self._policy.workers = None if n is None else int(n)

    def getMaximumRunDuration(self) -> float:
        """Return the time limit of one run of the model.

        Returns
        -------
        float
            The limit in seconds, which is infinite if there is none.
        """
        return self._policy.run_limit

    def setMaximumRunDuration(self, seconds: float | None) -> None:
        """Set the time limit of one run of the model.

        A run that takes longer is ended, with any solver that it started, and is marked as failed. With a limit, the
        model runs in a worker process or on Slurm, and the study cannot use another executor. Time in Slurm's queue
        does not count.

        Parameters
        ----------
        seconds : float or None
            The time limit. None or a negative value means no limit. Initially there is none.

        Raises
        ------
        ValueError
            If ``seconds`` is zero.
        """
        if seconds == 0:
            raise ValueError("seconds must be above zero, or None for no limit")
        self._policy.run_limit = np.inf if seconds is None else _duration(seconds)

    def getStopCallback(self) -> Callable[[], bool] | None:
        """Return the function that can stop the study.

        Returns
        -------
        callable or None
            The function, or None if none is set.
        """
        return self._policy.stop_callback

    def setStopCallback(self, callback: Callable[[], bool] | None) -> None:
        """Set a function that is called after each block, and can stop the study.

        Parameters
        ----------
        callback : callable or None
            It takes no argument, and returns true to stop. None removes it.

        Raises
        ------
        TypeError
            If it is neither callable nor None.
        """
        self._policy.stop_callback = _callback(callback)

    def getProgressCallback(self) -> Callable[[float], object] | None:
        """Return the function that is told the progress of the study.

        Returns
        -------
        callable or None
            The function, or None if none is set.
        """
        return self._policy.progress_callback

    def setProgressCallback(self, callback: Callable[[float], object] | None) -> None:
        """Set a function that is told the progress of the study after each block.

        Parameters
        ----------
        callback : callable or None
            It takes the percentage of the budget that has been used. None removes it.

        Raises
        ------
        TypeError
            If it is neither callable nor None.
        """
        self._policy.progress_callback = _callback(callback)

    def getAsynchronous(self) -> bool:
        """Return whether a worker that comes free gets a run at once.

        Returns
        -------
        bool
            False, unless it was set.
        """
        return self._goal.asynchronous

    def setAsynchronous(self, flag: bool) -> None:
        """Set whether a worker that comes free gets a run at once, without waiting for the runs under way.

        A guided study then plans from the runs that have ended, and ``ask`` does not wait either. It ends sooner and
        takes more runs, and its points depend on the order in which runs end. Its estimates wait for the slow runs.

        Parameters
        ----------
        flag : bool
            True not to wait. Initially it is False.

        Raises
        ------
        TypeError
            If ``flag`` is neither True nor False.
        """
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"flag must be True or False, got {flag!r}")
        self._goal.asynchronous = bool(flag)

    def getExecutor(self) -> Executor | Slurm | None:
        """Return the executor that makes the runs.

        Returns
        -------
        concurrent.futures.Executor, Slurm or None
            The executor, or None if none is set.
        """
        return self._policy.executor

    def setExecutor(self, executor: Executor | Slurm | None) -> None:
        """Make the runs on an executor, as one task each, or as jobs of :class:`Slurm`.

        The result stays the same. Neither can be combined with a workers number, and only Slurm with a maximum run
        duration.

        Parameters
        ----------
        executor : concurrent.futures.Executor, Slurm or None
            The executor. For Dask, pass ``client.get_executor()``. None removes it.

        Raises
        ------
        TypeError
            If it is none of these.
        """
        if executor is not None and not isinstance(executor, Executor | Slurm):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or Slurm(), got {type(executor).__name__}. "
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
