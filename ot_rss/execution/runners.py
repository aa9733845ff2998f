"""Getting pending runs done: here, or on an executor."""

import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import openturns as ot

from ot_rss._checks import Array
from ot_rss._convert import to_sample
from ot_rss.execution.model import describe_failure, run_block, run_one, runs_in_parallel, takes_blocks
from ot_rss.planning.runs import Runs

# Records the outputs of runs and the causes of their failures, and commits them.
Recorder = Callable[[Array, Array, dict[int, str]], None]

_MOST_SUBMITTED = 4096


class LocalRunner:
    """Calls the model in this thread, a block at a time."""

    runs_ahead = False

    def __init__(self, model: ot.Function, runs: Runs, record: Recorder, block: int | None, durable: bool) -> None:
        self._model, self._runs, self._record, self._block = model, runs, record, block
        self._durable = durable
        blocks = takes_blocks(model)
        self._whole_blocks = block is not None if blocks is None else blocks

    def step(self, stop: int, should_halt: Callable[[], bool]) -> None:
        """Settle the next block of the runs before ``stop``."""
        ids = self._runs.pending(stop)[: self._block]
        if self._whole_blocks and len(ids) > 1:
            outputs = run_block(self._model, to_sample(self._runs.inputs[ids], self._runs.input_names))
            if outputs is not None:
                self._record(ids, outputs, {})
                return
            # Finding the culprit repeats this block. Unless blocks were asked for, that is the last time.
            self._whole_blocks = self._block is not None or runs_in_parallel(self._model)
        self._one_by_one(ids, should_halt)

    def _one_by_one(self, ids: Array, should_halt: Callable[[], bool]) -> None:
        held: list[tuple[int, list[float], str | None]] = []
        try:
            for run, point in zip(ids.tolist(), self._runs.inputs[ids].tolist(), strict=True):
                held.append((run, *run_one(self._model, point)))
                if self._durable:
                    _flush(held, self._record)
                if should_halt():
                    break
        finally:
            _flush(held, self._record)

    def close(self, interrupted: bool) -> None:
        """Nothing is under way between steps."""


class ExecutorRunner:
    """Submits one task per run, and records each as it ends."""

    runs_ahead = True

    def __init__(self, model: ot.Function, runs: Runs, record: Recorder, executor: Executor) -> None:
        self._model, self._runs, self._record, self._executor = model, runs, record, executor
        self._futures: dict[int, Future] = {}
        self._news = threading.Event()

    def step(self, stop: int, should_halt: Callable[[], bool]) -> None:
        """Keep the executor fed with every pending run, and wait a moment for one to end."""
        for run in self._runs.pending()[:_MOST_SUBMITTED].tolist():
            if run not in self._futures:
                point = self._runs.inputs[run].tolist()
                self._futures[run] = self._executor.submit(run_one, self._model, point, uuid.uuid4().hex)
                self._futures[run].add_done_callback(lambda _: self._news.set())
        self._collect(keep_failures=True)

    def close(self, interrupted: bool) -> None:
        """Withdraw the runs that have not started, and wait for the others."""
        # Other executors may also cancel a run that is under way, and its work would be lost.
        if interrupted or isinstance(self._executor, ThreadPoolExecutor | ProcessPoolExecutor):
            self._futures = {run: future for run, future in self._futures.items() if not future.cancel()}
        while self._futures:
            # Ctrl-C also reaches the solvers that workers started. Their runs stay pending.
            self._collect(keep_failures=not interrupted)

    def _collect(self, keep_failures: bool) -> None:
        self._news.wait(timeout=0.2)
        self._news.clear()
        ended = {run: future for run, future in self._futures.items() if future.done()}
        held: list[tuple[int, list[float], str | None]] = []
        trouble = None
        for run, future in ended.items():
            error = CancelledError() if future.cancelled() else future.exception()
            if error is None:
                outputs, reason = future.result()
                held.append((run, outputs, reason))
            elif type(error).__name__ == "KilledWorker":  # Dask's word for a run that keeps killing workers
                held.append((run, [np.nan] * self._model.getOutputDimension(), describe_failure(error)))
            else:  # the executor's fault, not the model's, so the run stays pending
                trouble = error
        _flush([row for row in held if keep_failures or np.isfinite(row[1]).all()], self._record)
        for run in ended:
            del self._futures[run]
        if trouble is not None and keep_failures:
            raise trouble


def _flush(held: list[tuple[int, list[float], str | None]], record: Recorder) -> None:
    if held:
        ids, outputs, reasons = zip(*held, strict=True)
        held.clear()
        record(np.array(ids), np.array(outputs), {run: why for run, why in zip(ids, reasons, strict=True) if why})
