"""Worker processes that a study owns. Pebble replaces one that dies.

This file adds the time limit, and that a solver ends with its worker, and a worker with its study.
"""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from pathlib import Path
from typing import Any

import pebble
import psutil
from loky.backend import get_context

from ot_rss._support.processes import WINDOWS, WindowsJob, describe_exit, kill_family
from ot_rss.execution.outcomes import Outcome
from ot_rss.execution.parcel import Parcel
from ot_rss.execution.signals import Signals
from ot_rss.execution.tasks import Task, run_task

_MOMENT = 0.1
_LONGEST_ENDING = 30.0  # seconds
# Pebble overlooks a worker that ends with status 0, as after Fortran's STOP. This stands for it.
_STATUS_ZERO = 2**32

# In a worker: its model and, on Windows, the job that ends all that it has started when it ends.
_parcel: Parcel | None = None
_job: WindowsJob | None = None


class Workers:
    """Take ``at_rest`` while computing: a fork in the middle of a threaded library call can hang."""

    def __init__(
        self, parcel: Parcel, count: int, duration: float | None, prepare: Callable[[], object] | None = None
    ) -> None:
        self.count, self.duration, self.at_rest = count, duration, threading.RLock()
        context = _Context(self.at_rest)
        if not context.forks:
            parcel.packed()  # so that a model that cannot be sent is refused here
        self._pool = pebble.ProcessPool(count, 0, _start_worker, (parcel, os.getpid(), prepare), context)
        #: For each run with a time limit, the file that shows that it has begun, and its age in seconds.
        self._clocks: dict[Future, tuple[Path, float]] = {}
        self._closed = threading.Event()
        if duration:
            threading.Thread(target=self._end_old_runs, args=(duration,), daemon=True).start()

    def submit(self, task: Task) -> Future:
        if not self.duration:
            return self._pool.schedule(_run, (task, None))
        task.workplace.scratch.mkdir(mode=0o700, exist_ok=True)
        begun = task.workplace.scratch / uuid.uuid4().hex
        future = self._pool.schedule(_run, (task, begun))
        self._clocks[future] = begun, 0.0
        return future

    def _end_old_runs(self, duration: float) -> None:
        """Pebble's own limit would count the start of a worker, and the time for which the whole job was suspended."""
        last = time.monotonic()
        while not self._closed.wait(_MOMENT / 2):
            now = time.monotonic()
            step = min(now - last, 3 * _MOMENT)
            last = now
            for future, (begun, age) in list(self._clocks.items()):
                if future.done():
                    del self._clocks[future]
                    with suppress(OSError):
                        begun.unlink()
                elif age > duration:
                    future.cancel()
                elif age or begun.exists():
                    self._clocks[future] = begun, age + step

    def cause_of(self, error: BaseException) -> str | None:
        """Why a run failed, if the error is the fault of that run."""
        if isinstance(error, pebble.ProcessExpired):
            return f"its worker process died ({describe_exit(0 if error.exitcode == _STATUS_ZERO else error.exitcode)})"
        if isinstance(error, CancelledError) and self.duration:
            return f"timed out: it was ended after the maximum run duration, {self.duration:g} s"
        return None

    def close(self) -> None:
        self._closed.set()
        self._pool.stop()
        # Pebble ends the workers, and then waits for its own threads. Under Wine, one of those can fail to end.
        ending = threading.Thread(target=self._pool.join, daemon=True)
        ending.start()
        ending.join(_LONGEST_ENDING)


class _Context:
    """Forking is instant and takes any model. Elsewhere loky starts workers, since it does not run the script again."""

    def __init__(self, at_rest: threading.RLock) -> None:
        self.forks = sys.platform == "linux" and multiprocessing.get_start_method(allow_none=True) in (None, "fork")
        self._context = multiprocessing.get_context("fork") if self.forks else get_context("loky")
        self._at_rest = at_rest

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def Process(self, **options: Any) -> "_Process":
        return _Process(self._context.Process(**options), self._at_rest)


class _Process:
    def __init__(self, process: Any, at_rest: threading.RLock) -> None:
        self._process, self._at_rest = process, at_rest

    def __getattr__(self, name: str) -> Any:
        return getattr(self._process, name)

    def start(self) -> None:
        with self._at_rest:
            self._process.start()

    def terminate(self) -> None:
        kill_family(self._process.pid)

    @property
    def exitcode(self) -> int | None:
        return _STATUS_ZERO if self._process.exitcode == 0 else self._process.exitcode


def _start_worker(parcel: Parcel, study: int, prepare: Callable[[], object] | None) -> None:
    global _parcel, _job
    _parcel = parcel
    Signals.active = None
    if WINDOWS:
        _job = WindowsJob(os.getpid())
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if hasattr(os, "setsid"):  # Ctrl-C then reaches the study alone, and the worker's group holds all that it starts
        os.setsid()
        worker = os.getpid()
        if not os.fork():
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            _guard(worker, study)
    else:
        threading.Thread(target=_guard, args=(os.getpid(), study), daemon=True).start()
    for stream in (sys.stdout, sys.stderr):  # a worker is killed, and its buffers with it
        with suppress(AttributeError, ValueError, OSError):
            stream.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    if prepare:
        prepare()


def _guard(worker: int, study: int) -> None:
    """In a process of its own, which goes on when the worker is stuck or gone."""
    try:
        watched = [psutil.Process(pid) for pid in (worker, study)]
        while all(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in watched):
            time.sleep(_MOMENT)
    finally:
        kill_family(worker)
        os._exit(1)


def _run(task: Task, begun: Path | None) -> Outcome:
    assert _parcel is not None
    if begun:
        _parcel.model()  # its imports may be slow
        begun.touch()
    try:
        return run_task(_parcel, task)
    finally:
        with suppress(AttributeError, ValueError, OSError, TypeError):
            sys.stdout.flush()
            ctypes.CDLL(None).fflush(None)
