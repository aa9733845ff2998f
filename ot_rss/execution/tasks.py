"""One run as a task, for a thread or for another process."""

import errno
import os
import re
import socket
import tempfile
import time
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from ot_rss.adapters.current_run import Run, running
from ot_rss.adapters.models import Model
from ot_rss.decks.solver import Solver
from ot_rss.execution import shared_files
from ot_rss.execution.folders import RunFolders, inside
from ot_rss.execution.generators import Generators
from ot_rss.execution.outcomes import Outcome, run_one
from ot_rss.execution.parcel import Parcel, this_process
from ot_rss.execution.wrappers import forget_failures
from ot_rss.state.runs import NOT_FINITE

_LATE_GENERATOR = (
    "The model makes a random generator at its first run, so the first run of each worker may draw the same noise. "
    "Seed it from getCurrentRun().seed instead."
)
_NO_ROOM = re.compile(r"(?i)no space left on device|disk quota exceeded|not enough space on the disk")
_RUNS_MADE: Counter[tuple[str, int]] = Counter()


@dataclass(frozen=True)
class Workplace:
    """What the runs of one ``run()`` share.

    Attributes
    ----------
    folders : RunFolders or None
        None if the runs get no folders.
    side_by_side, on_threads : bool
        Whether several runs may be under way at once, and whether they are in one process.
    model : int
        A checksum of what can be seen of the model.
    counts : frozenset of str
        The inputs that are whole numbers.
    first_id : int
        What is added to the row of a run to give its id.
    """

    seed: tuple[int, ...]
    session: str
    folders: RunFolders | None = None
    side_by_side: bool = False
    on_threads: bool = False
    model: int = 0
    counts: frozenset[str] = frozenset()
    first_id: int = 0
    host: str = field(default_factory=socket.gethostname)

    @property
    def scratch(self) -> Path:
        return Path(tempfile.gettempdir(), f"ot_rss-{self.session}")

    def run_of(self, run: int, folder: Path | None) -> Run:
        """Return a run as its model sees it. Each has another seed, which a Fortran integer can hold."""
        run += self.first_id
        seed = (self.seed[0] + 1_000_003 * run) % (2**31 - 2) + 1
        return Run(run, seed, folder, self.counts)


@dataclass(frozen=True)
class Task:
    run: int
    point: list[float]
    attempt: int
    workplace: Workplace
    watch_draws: bool = False

    @property
    def identity(self) -> dict[str, object]:
        """What decides its outputs."""
        return {"point": self.point, "model": self.workplace.model}


def run_task(parcel: Parcel, task: Task, ticket: str = "") -> Outcome:
    """``ticket`` tells calls apart for an executor that caches results by their arguments, as Dask does."""
    model = parcel.model()
    if task.attempt:
        forget_failures(model)
    if parcel.origin == this_process():
        return perform(model, task)
    here = task.workplace.session, os.getpid()
    generators = generators_of(*here)
    generators.seed((*task.workplace.seed, task.workplace.first_id + task.run, task.attempt))
    outcome = perform(model, task)
    _RUNS_MADE[here] += 1
    if _RUNS_MADE[here] == 1 and not isinstance(model, Solver) and generators.look_again():
        outcome.draws = True
        outcome.warning = _LATE_GENERATOR
    if outcome.cause and parcel.travelled and isinstance(model, Solver):
        outcome.cause += f" (on the host {socket.gethostname()})"
    return outcome


@lru_cache(maxsize=2)
def generators_of(session: str, process: int) -> Generators:
    return Generators()


def perform(model: Model, task: Task) -> Outcome:
    """Make the run in this thread, in its folder if it has one."""
    folders = task.workplace.folders
    if folders is None:
        return _called(model, task, None)

    if outcome := left_unsaved(task):
        return outcome
    try:
        folder = folders.fresh(task.run)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return Outcome(no_room=str(error))
        raise
    return closed(_called(model, task, folder), task, folder)


def left_unsaved(task: Task) -> Outcome | None:
    """Return the outcome in the folder of a run that has finished, and that its study then could not save."""
    assert task.workplace.folders
    left = task.workplace.folders.unsaved(task.run)
    return Outcome(left["values"], left["form"]) if left and left["of"] == task.identity else None


def closed(outcome: Outcome, task: Task, folder: Path) -> Outcome:
    """Keep or remove the folder of a run that has ended, and return its outcome."""
    folders = task.workplace.folders
    assert folders
    if not outcome.is_whole:
        if _NO_ROOM.search(outcome.cause or "") or folders.is_full():
            folders.remove(folder)
            return Outcome(no_room=outcome.cause or NOT_FINITE)
        outcome.cause = folders.close_failed(task.run, outcome.cause or NOT_FINITE)
        return outcome
    if task.workplace.host == socket.gethostname():
        folders.note_unsaved(folder, {"of": task.identity, "values": outcome.values, "form": outcome.form})
    else:  # the study may not see this folder
        folders.release(task.run)
    return outcome


def _called(model: Model, task: Task, folder: Path | None) -> Outcome:
    place = task.workplace
    generators = generators_of(place.session, os.getpid()) if task.watch_draws else None
    before = generators and generators.state()
    start = time.monotonic()
    with running(place.run_of(task.run, folder)):
        if folder:
            with nullcontext() if isinstance(model, Solver) else inside(folder):
                outcome = run_one(model, task.point)
        elif place.side_by_side:
            outcome = _in_shared_folder(model, task)
        else:
            outcome = run_one(model, task.point)
    outcome.seconds = time.monotonic() - start
    outcome.draws = generators is not None and generators.state() != before
    return outcome


def _in_shared_folder(model: Model, task: Task) -> Outcome:
    try:
        with shared_files.watched(task.run, task.workplace.scratch, task.workplace.on_threads) as watch:
            outcome = run_one(model, task.point)
    except shared_files.SharedFile as error:
        return Outcome(clash=(error.message, error.tainted))
    outcome.rewritten = watch.rewritten_files()
    return outcome
