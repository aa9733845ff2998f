"""Getting pending runs done: here, on the study's own workers, or on a user's executor."""

import math
import os
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any, Protocol

from ot_rss._support.convert import to_sample
from ot_rss._support.validate import Array
from ot_rss._support.warn import warn
from ot_rss.decks.launch import end_solvers
from ot_rss.decks.solver import Solver
from ot_rss.execution.job import Job, Row
from ot_rss.execution.outcomes import Outcome, run_block
from ot_rss.execution.parcel import Parcel
from ot_rss.execution.tasks import Task, generators_of, perform, run_task
from ot_rss.execution.workers import Workers
from ot_rss.execution.wrappers import forget_failures, runs_in_parallel, takes_blocks

_MOST_SUBMITTED = 4096
# A commit takes milliseconds. So runs that take less than this share one, but wait no longer than that for it.
_INSTANT, _LONGEST_HOLD = 5e-4, 0.25
_MOST_RESTARTS = 3
# The workers of an executor are counted again after so many seconds. One that does not tell is taken to have so many.
_RECOUNT, _USUAL_WORKERS = 5.0, 8


class Runner(Protocol):
    """Makes the runs of a ``Job``, and gives it their outcomes. A study has one for each of its models."""

    #: Whether the loop should issue the runs of the next check early, to keep the workers busy.
    runs_ahead: bool

    @property
    def workers(self) -> int:
        """The number of runs that it can make at once."""

    def step(self, stop: int) -> None:
        """Make some progress on the runs before the id ``stop``, and return soon, since the loop calls it again."""

    def close(self, at_once: bool) -> None:
        """Wait for the runs under way, or end them ``at_once``."""


class LocalRunner:
    """Calls the model in this thread, a block at a time."""

    runs_ahead = False
    workers = 1

    def __init__(self, job: Job, block: int | None) -> None:
        self._job, self._block = job, block
        blocks = takes_blocks(job.model)
        self._whole_blocks = (block is not None if blocks is None else blocks) and not job.workplace.folders

    def step(self, stop: int) -> None:
        """Settle the next block of the runs before ``stop``."""
        job, runs = self._job, self._job.runs
        ids = runs.pending(stop)[: self._block]
        if runs.attempts.keys() & ids.tolist():
            forget_failures(job.model)
        if self._whole_blocks and len(ids) > 1:
            inputs = to_sample(runs.inputs[ids], runs.input_names)
            generators = generators_of(job.workplace.session, os.getpid()) if job.watches_draws() else None
            before = generators and generators.state()
            start = time.monotonic()
            with job.signals.interruptible():
                outputs = run_block(job.model, inputs)
            if generators and generators.state() != before:
                job.notice(Outcome(draws=True))
            if outputs is not None:
                job.note_time(time.monotonic() - start, len(ids))
                job.record(ids, outputs, {})
                return
            # Finding the culprit repeats this block. Unless blocks were asked for, that is the last time.
            self._whole_blocks = self._block is not None or runs_in_parallel(job.model)
        self._one_by_one(ids)

    def _one_by_one(self, ids: Array) -> None:
        job, held, since = self._job, list[Row](), time.monotonic()
        try:
            for run, point in zip(ids.tolist(), job.runs.inputs[ids].tolist(), strict=True):
                start = time.monotonic()
                with job.signals.interruptible():
                    outcome = perform(job.model, job.task(run, point))
                    if job.signals.received:  # the model caught the interrupt, and its outputs may be anything
                        raise KeyboardInterrupt
                    held.append((run, outcome))
                now = time.monotonic()
                if now - start > _INSTANT or now - since > _LONGEST_HOLD or not outcome.is_whole:
                    job.flush(held)
                    since = time.monotonic()
                if job.should_halt():
                    break
        finally:
            job.flush(held)

    def close(self, at_once: bool) -> None:
        """Nothing is under way between steps."""


class _TaskRunner:
    """Submits one task per run, and records each as it ends."""

    runs_ahead = True

    def __init__(self, job: Job) -> None:
        self._job, self._parcel = job, Parcel(job.model)
        self._futures: dict[int, Future] = {}
        self._news = threading.Event()

    def _feed(self, ids: list[int], submit: Callable[[Task], Future]) -> None:
        runs = self._job.runs
        for run in (run for run in ids if run not in self._futures):
            self._futures[run] = submit(self._job.task(run, runs.inputs[run].tolist()))
            self._futures[run].add_done_callback(lambda _: self._news.set())

    def _wait(self) -> None:
        self._news.wait(timeout=0.1)
        self._news.clear()

    def _collect(self, cause_of: Callable[[int, BaseException], str | None]) -> dict[int, BaseException]:
        """Record the runs that have ended. Return the errors that are no fault of their runs, which stay pending."""
        ended = {run: future for run, future in self._futures.items() if future.done()}
        held, troubles = list[Row](), {}
        for run, future in ended.items():
            error = CancelledError() if future.cancelled() else future.exception()
            if error is None:
                held.append((run, future.result()))
            elif cause := cause_of(run, error):
                held.append((run, self._job.cut_short(run, cause)))
            else:
                troubles[run] = error
            del self._futures[run]
        self._job.flush(held)
        return troubles


class WorkerRunner(_TaskRunner):
    """Makes the runs on the study's own workers, which can end one that passes its ``duration``."""

    def __init__(
        self, job: Job, count: int, duration: float | None, prepare: Callable[[], object] | None = None
    ) -> None:
        super().__init__(job)
        self._start = partial(Workers, self._parcel, count, duration, prepare)
        self._restarts = 0
        self.workers = count
        self._open()

    def _open(self) -> None:
        self._workers = self._start()
        self._workers.at_rest.acquire()

    def step(self, stop: int) -> None:
        """Give each worker one run, so that a stop has no queue to withdraw."""
        waiting = [
            run for run in self._job.runs.pending()[: 2 * self._workers.count].tolist() if run not in self._futures
        ]
        try:
            self._feed(waiting[: self._workers.count - len(self._futures)], self._workers.submit)
        except RuntimeError as error:
            self._restart(error)
        if trouble := next(iter(self._harvest().values()), None):
            if not isinstance(trouble, BrokenExecutor):
                raise trouble
            self._restart(trouble)

    def _harvest(self) -> dict[int, BaseException]:
        self._workers.at_rest.release()
        try:
            self._wait()
        finally:
            self._workers.at_rest.acquire()
        if any(
            future.done() and not future.cancelled() and not future.exception() for future in self._futures.values()
        ):
            self._restarts = 0
        return self._collect(lambda _, error: self._workers.cause_of(error))

    def _restart(self, error: BaseException) -> None:
        """Pebble gives up if a worker dies while none is busy."""
        self._restarts += 1
        if self._restarts > _MOST_RESTARTS:
            raise RuntimeError(f"the workers keep dying before they make a run: {error}") from error
        self.close(at_once=True)
        self._open()

    def close(self, at_once: bool) -> None:
        """Wait for the runs under way, or end them."""
        try:
            while self._futures and not at_once and not self._job.signals.received:
                self._harvest()
        finally:
            self._workers.at_rest.release()
            self._workers.close()
            self._collect(lambda *_: None)
            self._futures.clear()


class ExecutorRunner(_TaskRunner):
    """Makes the runs on a user's executor, and on workers of its own if that breaks."""

    def __init__(self, job: Job, executor: Executor, block: int | None) -> None:
        super().__init__(job)
        self._executor = executor
        self._assumed_workers = block or _USUAL_WORKERS
        self._counted = -math.inf, 0
        self._suspects: list[int] = []
        self._heir: WorkerRunner | None = None
        self._sent: Any = self._parcel
        if isinstance(job.model, Solver) and (client := getattr(executor, "_client", None)):
            # As the result of a task, Dask sends the deck once to each worker, and again to one that replaces it.
            self._sent = client.submit(_itself, Parcel(job.model.portable()), key=f"deck-{uuid.uuid4().hex}")
        elif not isinstance(executor, ThreadPoolExecutor):
            self._parcel.packed()  # so that a model that cannot be sent is refused here

    @property
    def workers(self) -> int:
        """How many runs it can make at once. A cluster of Dask may grow, and some executors do not tell."""
        when, count = self._counted
        if time.monotonic() - when > _RECOUNT:
            client = getattr(self._executor, "_client", None)
            count = sum(client.nthreads().values()) if client else getattr(self._executor, "_max_workers", 0)
            self._counted = time.monotonic(), count
        return count or self._assumed_workers

    def step(self, stop: int) -> None:
        """Keep the executor fed with every pending run, and wait a moment for one to end."""
        if self._heir:
            return self._heir.step(stop)
        pending = self._job.runs.pending()[:_MOST_SUBMITTED].tolist()
        self._suspects = [run for run in self._suspects if run in pending]
        if self._suspects:  # each goes alone
            pending = [] if self._futures else self._suspects[:1]
        try:
            self._feed(pending, lambda task: self._executor.submit(run_task, self._sent, task, uuid.uuid4().hex))
        except BrokenExecutor:
            if not self._futures:
                raise
        self._wait()
        for run, error in self._collect(self._cause_of).items():
            if _killed_workers(error):
                self._suspects.append(run)
            elif isinstance(error, BrokenExecutor) and _is_process_pool(self._executor):
                self._heir = self._heir or self._own_workers(self._executor)
            elif not self._job.signals.received:
                raise error

    def _cause_of(self, run: int, error: BaseException) -> str | None:
        """Dask blames every run that was on a dying worker. Only one that kills workers alone has failed."""
        return "its worker process died each time" if _killed_workers(error) and run in self._suspects else None

    def _own_workers(self, broken: Executor) -> WorkerRunner:
        warn(
            "A worker died, which breaks a ProcessPoolExecutor for good. This run() goes on with workers of its own, "
            "as with setWorkersNumber.",
        )
        while self._futures:
            self._wait()
            self._collect(self._cause_of)
        settings = {name: getattr(broken, name, None) for name in ("_initializer", "_initargs", "_max_workers")}
        prepare = settings["_initializer"] and partial(settings["_initializer"], *settings["_initargs"] or ())
        return WorkerRunner(self._job, settings["_max_workers"] or 1, None, prepare)

    def close(self, at_once: bool) -> None:
        """Withdraw the runs that have not started. Unless told to stop at once, wait for the others."""
        if self._heir:
            return self._heir.close(at_once)
        # Other executors may also cancel a run that is under way, and its work would be lost.
        if isinstance(self._executor, ThreadPoolExecutor | ProcessPoolExecutor):
            self._withdraw()
        while self._futures and not at_once and not self._job.signals.received:
            self._wait()
            self._collect(self._cause_of)
        self._withdraw()
        if self._futures:
            end_solvers()
            self._wait()
        self._collect(self._cause_of)

    def _withdraw(self) -> None:
        self._futures = {run: future for run, future in self._futures.items() if not future.cancel()}


def _itself(parcel: Parcel) -> Parcel:
    return parcel


def _is_process_pool(executor: Executor) -> bool:
    """That of the standard library, or loky's."""
    return any(kind.__name__ == "ProcessPoolExecutor" for kind in type(executor).__mro__)


def _killed_workers(error: BaseException) -> bool:
    return type(error).__name__ == "KilledWorker"
