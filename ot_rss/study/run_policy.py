"""How runs are made in this process."""

import json
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ot_rss._support import checksums
from ot_rss.adapters.models import Model
from ot_rss.decks.solver import Solver
from ot_rss.execution.folders import RunFolders
from ot_rss.execution.job import Job
from ot_rss.execution.runners import ExecutorRunner, LocalRunner, Runner, WorkerRunner
from ot_rss.execution.slurm import Slurm, require_commands
from ot_rss.execution.slurm_runner import SlurmRunner
from ot_rss.execution.tasks import Workplace
from ot_rss.study.keeper import StudyKeeper

_FAILURES_IN_A_ROW = 32


@dataclass
class RunPolicy:
    """The settings that say where and how runs are made. Only in an asynchronous study do they change the points."""

    executor: Executor | Slurm | None = None
    workers: int | None = None
    run_limit: float = np.inf
    retries: int = 0
    own_failures_in_a_row: int | None = None
    time_limit: float = np.inf
    stop_callback: Callable[[], bool] | None = None
    progress_callback: Callable[[float], object] | None = None
    folder: Path | None = None
    keep: str = "failed"

    @property
    def failures_in_a_row(self) -> int:
        """So many runs that fail in a row stop a study."""
        return self.own_failures_in_a_row or _FAILURES_IN_A_ROW

    @property
    def _on_threads(self) -> bool:
        return isinstance(self.executor, ThreadPoolExecutor) and self.executor._max_workers > 1

    @property
    def on_slurm(self) -> bool:
        return isinstance(self.executor, Slurm)

    def check(self, model: Model) -> None:
        if self.on_slurm:
            if not isinstance(model, Solver):
                raise ValueError(
                    "Slurm makes only the runs of a CommandModel, and that holds for a coarse model too. For a Python "
                    "model, start a SLURMCluster of dask-jobqueue, and give client.get_executor() to setExecutor"
                )
            require_commands()
        elif isinstance(model, Solver):
            if self.executor is None or isinstance(self.executor, ThreadPoolExecutor | ProcessPoolExecutor):
                model.check_programs()  # a cluster's workers may have one that is not here
        elif self.folder and self._on_threads:
            raise ValueError(
                "threads share one working folder, so a Python model cannot run in a folder of its own on them: "
                "use setWorkersNumber in place of the executor"
            )
        if self.executor is not None and self.workers is not None:
            raise ValueError("both an executor and a workers number are set: set one of them to None")
        if isinstance(self.executor, Executor) and self.run_limit < np.inf:
            raise ValueError(
                "an executor cannot end a run, so the maximum run duration would not hold: use setWorkersNumber, or "
                "give the solver a time limit inside the model and remove this one"
            )

    def _root(self, keeper: StudyKeeper) -> str | None:
        """Return the folder of the run folders. The nodes of a cluster would not see a temporary one."""
        if self.folder or not self.on_slurm:
            return str(self.folder) if self.folder else None
        if keeper.file:
            return str(keeper.file.path.with_name(f"{keeper.file.path.stem}-runs"))
        return str(Path.cwd() / "ot_rss-runs")

    def workplace(self, keeper: StudyKeeper, model: Model, is_coarse: bool = False) -> Workplace:
        """Return what the runs of one model share."""
        study, counts = keeper.study, keeper.transform.counts
        owner = study.coarse if is_coarse and study.coarse else study
        first_id = owner.runs.first_id
        folders = None
        if self.folder or isinstance(model, Solver):
            folders = RunFolders(study.label, self._root(keeper), self.keep, first_id)
        alone = isinstance(self.executor, ThreadPoolExecutor) and not self._on_threads
        side_by_side = (self.workers or 1) > 1 or (self.executor is not None and not alone)
        seed = tuple(study.plan.designs[0].state["seed"].tolist())
        checksum = checksums.of_text(json.dumps(owner.model.to_plain(), sort_keys=True))
        session = uuid.uuid4().hex[:16]
        return Workplace(seed, session, folders, side_by_side, self._on_threads, checksum, counts, first_id)

    def runner(self, job: Job, block: int | None) -> Runner:
        if isinstance(self.executor, Slurm):
            return SlurmRunner(job, self.executor, self.run_limit)
        if self.executor is not None:
            return ExecutorRunner(job, self.executor, block)
        if self.workers is None and self.run_limit == np.inf:
            return LocalRunner(job, block)
        return WorkerRunner(job, self.workers or 1, self.run_limit if self.run_limit < np.inf else None)
