"""Hearing of the files that Python opens and the programs that it starts, in one thread."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

LAUNCHES = ("subprocess.Popen", "os.system", "os.posix_spawn")
_EVENTS = {"open", "os.chdir", "os.rename", *LAUNCHES}
_THIS_THREAD = threading.local()

#: It takes the name of one of Python's audit events, and the arguments of that.
Listener = Callable[[str, tuple[Any, ...]], None]


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Tell the listener of each event of this thread. An error that it raises stops what was about to happen."""
    _install()
    outer = getattr(_THIS_THREAD, "listener", None)
    _THIS_THREAD.listener = listener
    try:
        yield
    finally:
        _THIS_THREAD.listener = outer


@cache
def _install() -> None:
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or not (listener := getattr(_THIS_THREAD, "listener", None)):
        return
    _THIS_THREAD.listener = None  # a listener may open files too
    try:
        listener(event, arguments)
    finally:
        _THIS_THREAD.listener = listener
