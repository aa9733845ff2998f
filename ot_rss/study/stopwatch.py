"""How long a call of ``run()`` waits for its runs, and how busy its workers are meanwhile."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from ot_rss.execution.job import Job

# Seconds per run, below which a forecast does not speak of time.
_NOTICEABLE = 0.003
# Seconds per main run, below which its time says nothing of what it costs.
_SLOW_RUN = 0.02
# Workers that are busy for less than this share of the time are worth a word.
_MOSTLY_IDLE = 0.5


class Stopwatch:
    """It starts when it is made."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._waited = 0.0
        self._busy = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @contextmanager
    def waiting(self, busy_share: float) -> Iterator[None]:
        """Time a wait for runs, during which this share of the workers is busy."""
        start = time.monotonic()
        yield
        seconds = time.monotonic() - start
        self._waited += seconds
        self._busy += busy_share * seconds

    def pace(self, runs: int) -> float | None:
        """Return the seconds that each of so many runs took, unless that is too short to notice."""
        pace = self._waited / runs
        return pace if pace > _NOTICEABLE else None

    def low_busy_share(self, job: Job) -> float | None:
        """Return the share of the time that the workers were busy, if it is low and the runs are slow."""
        share = self._busy / max(self._waited, 1e-9)
        return share if _has_slow_runs(job) and share < _MOSTLY_IDLE else None


def measured_cost(coarse: Job, main: Job) -> float | None:
    """Return the time of a coarse run over that of a main one, if those are slow enough to tell."""
    if not coarse.timed_runs or not _has_slow_runs(main):
        return None
    return (coarse.seconds / coarse.timed_runs) / (main.seconds / main.timed_runs)


def _has_slow_runs(job: Job) -> bool:
    return job.seconds > _SLOW_RUN * job.timed_runs
