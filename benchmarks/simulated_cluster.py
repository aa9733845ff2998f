"""An executor with a simulated clock, on which a study of slow runs takes only the time of its own computing."""

import heapq
from collections import Counter, deque
from concurrent.futures import Executor, Future

import numpy as np

# A study that has asked so often about one run, with no news in between, is waiting.
_PATIENCE = 3


class _Run(Future):
    """A future that tells its cluster when the study asks about it, and never lets the study sleep."""

    def __init__(self, cluster):
        super().__init__()
        self._cluster = cluster

    def add_done_callback(self, callback):
        self._wake = callback
        callback(self)

    def done(self):
        self._wake(self)
        self._cluster.note_question(self)
        return super().done()


class SimulatedCluster(Executor):
    """Its runs take lognormal times, of mean 1 and this scatter. ``slowness`` gives a factor for each outcome.

    Attributes
    ----------
    clock : float
    runs : list
        The worker, the start and the end of each run.
    """

    def __init__(self, workers, seed, slowness=lambda outcome: 1.0, scatter=0.5):
        self._max_workers = workers
        self._rng = np.random.default_rng([seed, 3])
        self._slowness, self._scatter = slowness, scatter
        self._free = list(range(workers))
        self._queue, self._under_way = deque(), []
        self._questions = Counter()
        self.clock, self.runs = 0.0, []

    @property
    def busy(self):
        """The share of the time that the workers were busy."""
        return sum(end - start for _, start, end in self.runs) / (self._max_workers * self.clock)

    def submit(self, function, *arguments):
        run = _Run(self)
        self._queue.append((run, function(*arguments)))
        self._start_runs()
        return run

    def note_question(self, run):
        """Move the clock to the end of the next run, if the study has nothing left to do."""
        self._questions[run] += 1
        if self._questions[run] >= _PATIENCE and self._under_way:
            self.clock, worker, ended, outcome = heapq.heappop(self._under_way)
            heapq.heappush(self._free, worker)
            self._start_runs()
            ended.set_result(outcome)

    def _start_runs(self):
        self._questions.clear()
        while self._free and self._queue:
            run, outcome = self._queue.popleft()
            run.set_running_or_notify_cancel()
            time = self._rng.lognormal(-(self._scatter**2) / 2, self._scatter) * self._slowness(outcome)
            worker = heapq.heappop(self._free)
            self.runs.append((worker, self.clock, self.clock + time))
            heapq.heappush(self._under_way, (self.clock + time, worker, run, outcome))
