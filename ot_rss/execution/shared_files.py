"""Noticing that two runs under way use one file, and so could get each other's outputs.

Python tells an audit hook of each file that it opens. A run claims a file before it overwrites it, so a second run
is stopped before it does any harm. A file that a solver wrote shows only once the model reads it.
"""

import hashlib
import json
import math
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock

_IGNORED = (".lock", ".pyc")
_LAUNCHES = ("subprocess.Popen", "os.system", "os.posix_spawn")
_EVENTS = {"open", "os.chdir", "os.rename", *_LAUNCHES}
# Seconds by which the time of a file may lag the clock.
_LAG = 0.01
_MOST_READS = 1024
_REMEDY = "Call setRunFolder, so that each run has its own folder."


class SharedFile(BaseException):
    """It is no failure of the run, so a model's ``except Exception`` must not catch it.

    ``tainted`` are the other runs that may have read what this one's solver wrote.
    """

    def __init__(self, message: str, tainted: tuple[int, ...] = ()) -> None:
        super().__init__(message, tainted)
        self.message, self.tainted = message, tainted


class _Watch:
    def __init__(self, run: int, claims: Path, on_thread: bool) -> None:
        self._run, self._claims, self._on_thread, self._start = run, claims, on_thread, time.time()
        self._written: set[str] = set()
        self._launched = math.inf
        self.held = ExitStack()
        self.found: SharedFile | None = None

    def notice(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event in _LAUNCHES:
            self._launched = min(self._launched, time.time())
        elif event == "os.chdir":
            if self._on_thread:
                raise SharedFile(
                    "the model changes the working folder, which threads share, so runs would get each other's "
                    "files. Use setWorkersNumber in place of threads."
                )
        elif event == "os.rename":
            self._opened(arguments[1], os.O_TRUNC)
        else:
            self._opened(arguments[0], arguments[2])

    def _opened(self, name: Any, flags: int) -> None:
        if isinstance(name, int) or flags & os.O_EXCL:
            return
        path = os.path.abspath(os.fsdecode(name))
        there = os.path.isfile(path)
        if path in self._written or path.endswith(_IGNORED) or "__pycache__" in path:
            return
        if not there and os.path.exists(path):  # such as /dev/null
            return
        if flags & os.O_APPEND:
            self._written.add(path)
        elif flags & os.O_TRUNC:
            self._claim(path)
        elif there and (changed := os.path.getmtime(path)) > self._start - _LAG:
            self._read_fresh(path, changed)

    def _record_of(self, path: str) -> Path:
        self._claims.mkdir(mode=0o700, parents=True, exist_ok=True)
        return self._claims / hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()

    def _claim(self, path: str) -> None:
        try:
            self.held.enter_context(filelock.FileLock(f"{self._record_of(path)}.lock").acquire(timeout=0))
        except filelock.Timeout:
            raise SharedFile(f"two runs under way both write {path}, and would mix their outputs. {_REMEDY}") from None
        self._written.add(path)

    def _read_fresh(self, path: str, changed: float) -> None:
        """It was written during this run. Has another read it meanwhile, in another version or as its solver's?"""
        record = self._record_of(path)
        with filelock.FileLock(f"{record}-read.lock"):
            # Every read is kept: a slow run may overlap several, and the one that got its output need not be the last.
            reads = json.loads(record.read_text()) if record.exists() else []
            record.write_text(json.dumps([*reads[-_MOST_READS:], [self._run, time.time(), changed]]))
        meanwhile = [(run, version) for run, read_at, version in reads if run != self._run and read_at > self._start]
        from_solver = changed > self._launched - _LAG
        if any(from_solver or version != changed for _, version in meanwhile):
            tainted = tuple(run for run, _ in meanwhile)
            raise SharedFile(f"two runs under way both read {path} while it is rewritten. {_REMEDY}", tainted)


_THIS_THREAD = threading.local()


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or not (watch := getattr(_THIS_THREAD, "watch", None)):
        return
    _THIS_THREAD.watch = None  # the watch opens files too
    try:
        with suppress(OSError, ValueError):
            watch.notice(event, arguments)
    except SharedFile as error:
        watch.found = error
        raise
    finally:
        _THIS_THREAD.watch = watch


@cache
def _install() -> None:
    sys.addaudithook(_hook)


@contextmanager
def watched(run: int, claims: Path, on_thread: bool) -> Iterator[None]:
    """Raises ``SharedFile``, even if the model swallowed it."""
    _install()
    _THIS_THREAD.watch = watch = _Watch(run, claims, on_thread)
    try:
        yield
    finally:
        _THIS_THREAD.watch = None
        watch.held.close()
        if watch.found:
            raise watch.found
