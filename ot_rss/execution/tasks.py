"""One run as a task, for a thread or for another process."""

import os
import pickle
import socket
import tempfile
import threading
import uuid
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import cloudpickle
import dill

from ot_rss.adapters.current_run import Run, running
from ot_rss.adapters.models import Model
from ot_rss.decks.solver import Solver
from ot_rss.execution import shared_files
from ot_rss.execution.folders import RunFolders, inside
from ot_rss.execution.generators import Generators
from ot_rss.execution.outcomes import Outcome, run_one
from ot_rss.execution.wrappers import forget_failures
from ot_rss.state.runs import NOT_FINITE

_LATE_GENERATOR = (
    "The model makes a random generator at its first run, so the first run of each worker may draw the same noise. "
    "Seed it from getCurrentRun().seed instead."
)
_RUNS_MADE: Counter[tuple[str, int]] = Counter()
_LOCK = threading.Lock()
_UNPACKED: dict[str, "Parcel"] = {}


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


class Parcel:
    """A model that is pickled at most once, with the globals that it uses, and unpickled once in each process."""

    def __init__(self, model: Model | None) -> None:
        self._model, self._packed = model, b""
        self.label, self.origin = uuid.uuid4().hex, _this_process()
        self.travelled = model is None

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self.label, self.origin, self.packed())

    def packed(self) -> bytes:
        with _LOCK:
            self._packed = self._packed or _pack(self._model)
        return self._packed

    def model(self) -> Model:
        with _LOCK:
            if self._model is None:
                try:
                    self._model = pickle.loads(self._packed)
                except Exception as error:
                    raise RuntimeError(
                        f"a worker could not load the model: {error}. Workers need the modules that it imports."
                    ) from None
        return self._model


def _pack(model: Model | None) -> bytes:
    # OpenTURNS pickles Python code with dill, which by default leaves a script's globals behind.
    recurse, dill.settings["recurse"] = dill.settings["recurse"], True
    try:
        return bytes(cloudpickle.dumps(model))
    except Exception as error:
        raise TypeError(
            f"the model cannot be sent to another process: {error}. Open files and connections inside the model."
        ) from None
    finally:
        dill.settings["recurse"] = recurse


def _arrived(label: str, origin: tuple[str, int], packed: bytes) -> Parcel:
    parcel = Parcel(None)
    parcel.label, parcel.origin, parcel._packed = label, origin, packed
    for old in list(_UNPACKED)[:-4]:  # a cluster's worker serves many studies
        _UNPACKED.pop(old, None)
    return _UNPACKED.setdefault(label, parcel)


@dataclass(frozen=True)
class Workplace:
    """What the runs of one ``run()`` share. ``folders`` is None if they get none.

    ``side_by_side`` says that several may be under way at once, and ``on_threads`` that they are in one process.
    """

    seed: tuple[int, ...]
    session: str
    folders: RunFolders | None = None
    side_by_side: bool = False
    on_threads: bool = False

    @property
    def scratch(self) -> Path:
        return Path(tempfile.gettempdir(), f"ot_rss-{self.session}")

    def seed_of(self, run: int) -> int:
        """Each run has another, which a Fortran integer can hold."""
        return (self.seed[0] + 1_000_003 * run) % (2**31 - 2) + 1


@dataclass(frozen=True)
class Task:
    run: int
    point: list[float]
    attempt: int
    workplace: Workplace
    watch_draws: bool = False


def run_task(parcel: Parcel, task: Task, ticket: str = "") -> Outcome:
    """``ticket`` tells calls apart for an executor that caches results by their arguments, as Dask does."""
    model = parcel.model()
    if task.attempt:
        forget_failures(model)
    if parcel.origin == _this_process():
        return perform(model, task)
    here = task.workplace.session, os.getpid()
    generators = generators_of(*here)
    generators.seed((*task.workplace.seed, task.run, task.attempt))
    outcome = perform(model, task)
    _RUNS_MADE[here] += 1
    if _RUNS_MADE[here] == 1 and not isinstance(model, Solver) and generators.look_again():
        outcome.draws, outcome.warning = True, _LATE_GENERATOR
    if outcome.cause and parcel.travelled and isinstance(model, Solver):
        outcome.cause += f" (on the host {socket.gethostname()})"
    return outcome


@lru_cache(maxsize=2)
def generators_of(session: str, process: int) -> Generators:
    return Generators()


def perform(model: Model, task: Task) -> Outcome:
    """Make the run in this thread, in its folder if it has one."""
    place, folders = task.workplace, task.workplace.folders
    folder = folders.fresh(task.run) if folders else None
    generators = generators_of(place.session, os.getpid()) if task.watch_draws else None
    before = generators and generators.state()
    with running(Run(task.run, place.seed_of(task.run), folder)):
        outcome = _in_place(model, task, folder) if folder or place.side_by_side else run_one(model, task.point)
    outcome.draws = generators is not None and generators.state() != before
    if folders and folder and folders.close(folder, failed=not outcome.is_whole) and not outcome.is_whole:
        outcome.cause = f"{(outcome.cause or NOT_FINITE).rstrip('.')}. Its folder is {folder}"
    return outcome


def _in_place(model: Model, task: Task, folder: Path | None) -> Outcome:
    if folder:
        with nullcontext() if isinstance(model, Solver) else inside(folder):
            return run_one(model, task.point)
    try:
        with shared_files.watched(task.run, task.workplace.scratch, task.workplace.on_threads):
            return run_one(model, task.point)
    except shared_files.SharedFile as error:
        return Outcome(clash=(error.message, error.tainted))
