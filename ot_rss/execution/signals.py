"""SIGINT and SIGTERM stop a study cleanly.

Around each of its calls, OpenTURNS puts in a SIGINT handler of its own, which throws a C++ exception. That crashes
Python if a model is then asleep or waiting for a solver. So Python's handler is put back as soon as a model starts,
and again every moment in case the model calls OpenTURNS itself.
"""

import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_STOPS = (signal.SIGINT, signal.SIGTERM)
_MOMENT = 0.02
# Python 3.11 raises an error if two threads set their profile functions at once.
_PROFILE = threading.RLock()

# Unlike the signal module, these see the handler that is really in place, and work in any thread.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))


class Signals:
    """While in use it notes a signal in ``received``. On leaving, it restores the user's handler and passes it on."""

    #: Of the study that this process runs.
    active: "Signals | None" = None

    def __init__(self) -> None:
        self.received: int | None = None
        self.time: float | None = None
        self._users: dict[int, Any] = {}
        self._interruptible = False
        self._handler: int | None = None
        self._done = threading.Event()
        self._watch = threading.Thread(target=self._keep_armed, daemon=True)

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            wanted = [number for number in _STOPS if signal.getsignal(number) not in (None, signal.SIG_IGN)]
            self._users = {number: signal.signal(number, self._note) for number in wanted}
        self._pid, self._outer, Signals.active = os.getpid(), Signals.active, self
        self._handler = self._outer._handler if self._outer and not self._users else _get_handler(signal.SIGINT)
        self._watch.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._done.set()
        self._watch.join()
        self._arm()
        Signals.active = self._outer if self._outer and not self._outer._done.is_set() else None
        for number, handler in self._users.items():
            signal.signal(number, handler)
        if self.received is None or kind is not None:
            return
        if callable(handler := self._users[self.received]):
            handler(self.received, None)
        else:  # an exception, so that the user's own clean-up runs
            raise SystemExit(128 + self.received)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Here a signal raises KeyboardInterrupt at once. Elsewhere, only a second one does."""
        self._interruptible = True
        try:
            if self.received:
                raise KeyboardInterrupt
            yield
        finally:
            self._interruptible = False

    def _note(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self._pid:  # a process that the model or an executor forked
            signal.signal(number, self._users[number])
            return signal.raise_signal(number)
        again, self.received, self.time = self.received, self.received or number, self.time or time.monotonic()
        if self._interruptible or again:
            raise KeyboardInterrupt

    def _arm(self) -> None:
        _set_handler(signal.SIGINT, self._handler)

    def _keep_armed(self) -> None:
        while not self._done.wait(_MOMENT):
            self._arm()


def shielded(model: Callable[[Any], Any], inputs: Any) -> Any:
    """Call an OpenTURNS function, with Python's handler in place while any Python code of it runs."""
    signals, caller = Signals.active, sys._getframe()
    if signals is None or signals._pid != os.getpid() or sys.getprofile() is not None:
        return model(inputs)

    def on_entry(frame: FrameType, event: str, _: Any) -> None:
        if event == "call" and frame.f_back is not caller:
            signals._arm()
            with _PROFILE:
                sys.setprofile(None)

    with _PROFILE:
        sys.setprofile(on_entry)
    try:
        return model(inputs)
    finally:
        with _PROFILE:
            sys.setprofile(None)
        signals._arm()
