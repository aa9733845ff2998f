"""Watching the failures of one ``run()``."""

import re
import time

import numpy as np

from ot_rss._support.streams import notify
from ot_rss._support.validate import Array
from ot_rss.execution.signals import Signals
from ot_rss.state.runs import Runs

# Seconds by which a signal may reach a solver before it reaches this process.
_GRACE = 1.0
_BY_SIGNAL = re.compile(r"SIGTERM|SIGINT|signal (2|15)\b|status (130|143|-2|-15)\b")


class FailureWatch:
    """``streak`` counts the latest runs that gave no output at all."""

    def __init__(self, runs: Runs, signals: Signals) -> None:
        self._runs, self._signals = runs, signals
        self.streak = 0
        self._ended: dict[int, float] = {}
        self._await_until = 0.0

    def note(self, ids: Array, retried: list[int], causes: dict[int, str]) -> None:
        """Of runs that have just ended. ``causes`` are those of the ones that failed."""
        if causes and not self._ended and not self._signals.received:
            run, cause = next(iter(causes.items()))
            which = f"coarse run {self._runs.first_id + run}" if self._runs.first_id else f"run {run}"
            later = "counted" if self._runs.first_id else "listed"
            notify(f"{which} failed: {cause}\nLater failures are {later} in the result.")
        self._ended |= dict.fromkeys(causes, time.monotonic())
        if any(map(_BY_SIGNAL.search, causes.values())):
            self._await_until = time.monotonic() + _GRACE
        final = np.setdiff1d(ids, retried, assume_unique=True) if retried else ids
        gave = np.flatnonzero(~np.isnan(self._runs.outputs[final]).all(axis=1))
        self.streak = len(final) - 1 - gave[-1] if gave.size else self.streak + len(final)

    def await_signal(self) -> None:
        """A solver that died of a signal may be the first sign of the end of a job."""
        while time.monotonic() < self._await_until and not self._signals.received:
            time.sleep(0.02)

    def recent(self) -> list[int]:
        """The failed runs that a signal may have caused."""
        since = (self._signals.time or time.monotonic()) - _GRACE
        return [run for run, ended in self._ended.items() if ended > since and run in self._runs.failures]
