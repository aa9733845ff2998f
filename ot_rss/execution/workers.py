"""Worker processes that a study owns. Pebble replaces one that dies, and ends one that takes too long.

This file adds that a solver ends with its worker, and a worker with its study.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import pebble
import psutil
from loky.backend import get_context

from ot_rss.execution.model import Outcome
from ot_rss.execution.signals import Signals
from ot_rss.execution.tasks import Parcel, Task, run_task

_MOMENT = 0.1
# Pebble overlooks a worker that ends with status 0, as after Fortran's STOP. This stands for it.
_STATUS_ZERO = 256

_parcel: Parcel | None = None  # in a worker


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

    def submit(self, task: Task) -> Future:
        return self._pool.schedule(_run, (task,), timeout=self.duration)

    def cause_of(self, error: BaseException) -> str | None:
        """Why a run failed, if the error is the fault of that run."""
        if isinstance(error, pebble.ProcessExpired):
            code = error.exitcode
            how = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code % _STATUS_ZERO}"
            return f"its worker process died ({how})"
        if type(error).__name__ == "TimeoutError" and self.duration:
            return f"timed out: it was ended after the maximum run duration, {self.duration:g} s"
        return None

    def close(self) -> None:
        self._pool.stop()
        self._pool.join()


class _Context:
    """Forking is instant and takes any model. Elsewhere loky starts workers, since it does not run the script again."""

    def __init__(self, at_rest: threading.RLock) -> None:
        self.forks = sys.platform == "linux" and multiprocessing.get_start_method(allow_none=True) != "spawn"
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
        _kill_family(self._process.pid)

    @property
    def exitcode(self) -> int | None:
        return _STATUS_ZERO if self._process.exitcode == 0 else self._process.exitcode


def _start_worker(parcel: Parcel, study: int, prepare: Callable[[], object] | None) -> None:
    global _parcel
    _parcel, Signals.active = parcel, None
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if hasattr(os, "setsid"):  # Ctrl-C then reaches the study alone, and the worker's group holds all that it starts
        os.setsid()
        worker = os.getpid()
        if not os.fork():
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            _guard(worker, study)
    else:
        threading.Thread(target=_guard, args=(os.getpid(), study), daemon=True).start()
    if prepare:
        prepare()


def _guard(worker: int, study: int) -> None:
    """In a process of its own, which goes on when the worker is stuck or gone."""
    try:
        watched = [psutil.Process(pid) for pid in (worker, study)]
        while all(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in watched):
            time.sleep(_MOMENT)
    finally:
        _kill_family(worker)
        os._exit(1)


def _kill_family(worker: int) -> None:
    """A solver may have left the worker's group, and one whose parent is gone is no longer its descendant."""
    family: list[psutil.Process] = []
    with suppress(psutil.Error):
        family = [psutil.Process(worker), *psutil.Process(worker).children(recursive=True)]
    for process in (each for each in family if each.pid != os.getpid()):
        with suppress(psutil.Error):
            process.kill()
    with suppress(OSError, AttributeError):
        os.killpg(worker, signal.SIGKILL)


def _run(task: Task) -> Outcome:
    assert _parcel is not None
    return run_task(_parcel, task)
