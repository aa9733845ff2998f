"""Making runs as jobs of Slurm, each of them once, wherever the study is killed.

A job is stored before it is submitted, and is forgotten in the commit that stores its outputs.
"""

import math
import os
import time
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path

from ot_rss._support import display
from ot_rss._support.streams import notify
from ot_rss.decks.job_script import made_steps, script_of
from ot_rss.decks.solver import Solver
from ot_rss.execution import slurm
from ot_rss.execution.job import Job, Row
from ot_rss.execution.outcomes import Outcome, outcome_of
from ot_rss.execution.slurm import Listed, Slurm, Unavailable
from ot_rss.execution.slurm_job import SlurmJob
from ot_rss.execution.tasks import Task, closed, left_unsaved

# Slurm is asked again after a fifth of the time that the study has waited, but within these seconds.
_SHARE_OF_WAIT, _LEAST_PAUSE, _LONGEST_PAUSE = 0.2, 1.0, 60.0
# NFS may hide a node's new files for a minute. So many seconds pass before a job without a trace counts as lost.
_GRACE = 90.0
_MOMENT = 0.1
_USUAL_REASONS = ("None", "Priority", "Resources")


class SlurmRunner:
    """Submits the pending runs, and reads the folder of each job that has ended."""

    runs_ahead = True

    def __init__(self, work: Job, cluster: Slurm, run_limit: float) -> None:
        assert isinstance(work.model, Solver) and work.workplace.folders
        self.workers = cluster.getJobs()
        self._work = work
        self._solver = work.model
        self._folders = work.workplace.folders
        self._options = cluster.getOptions()
        self._run_limit = run_limit

        first_id = work.runs.first_id
        ids = {run: str(first_id + run) for run in work.runs.pending().tolist()}
        self._jobs = {run: SlurmJob(**work.slurm_jobs[key]) for run, key in ids.items() if key in work.slurm_jobs}
        self._last_look = -math.inf
        self._troubled_since: float | None = None
        self._may_submit = False  # until Slurm has said which folders are in use
        self._busy_folders: set[str] = set()
        self._missing_since: dict[str, float] = {}
        self._said: set[str] = set()
        self._from_earlier = {each.name for each in self._jobs.values()}
        self._require_same_model()

    def _require_same_model(self) -> None:
        """Raise an error if jobs of an earlier ``run()`` were given another model, or are in other folders."""
        for job in self._jobs.values():
            if job.is_withdrawn or job.is_deleted:
                continue
            if job.deck != self._solver.checksum:
                change = "the deck"
            elif None not in (job.version, self._work.version) and job.version != self._work.version:
                change = "the version of the model"
            elif os.path.realpath(Path(job.folder).parent) != os.path.realpath(self._folders.root):
                change = "the run folder"
            else:
                continue
            raise ValueError(
                f"{change} has changed since the study submitted its jobs. To collect them, restore it. To do without "
                f"them, use ot-rss cancel, and delete the folders of those that have ended, such as {job.folder}"
            )

    def step(self, stop: int) -> None:
        """Submit runs while there is room for a moment, and collect the ended ones if it is time to ask Slurm."""
        deadline = time.monotonic() + 1
        waiting = [run for run in self._work.runs.pending()[: 2 * self.workers].tolist() if run not in self._jobs]
        for run in waiting[: max(self.workers - len(self._jobs), 0)]:
            if not self._may_submit or self._work.should_halt() or time.monotonic() > deadline:
                break
            if self._is_folder_free(run):
                self._submit(self._work.task(run, self._work.runs.inputs[run].tolist()))
        self._wait()

    def _is_folder_free(self, run: int) -> bool:
        """Return False while a job that this study does not know may still write to the folder of a run."""
        if os.path.realpath(self._folders.of_run(run)) not in self._busy_folders:
            return True
        self._troubled_since = self._troubled_since or time.time()
        self._say_once("the study waits for jobs of an earlier one that still run in its folders: see squeue.")
        return False

    def _submit(self, task: Task) -> None:
        if outcome := left_unsaved(task):
            return self._work.flush([(task.run, outcome)])
        folder = self._folders.fresh(task.run)
        limit = self._run_limit if math.isfinite(self._run_limit) else None
        name = SlurmJob.new_name(task.workplace.first_id + task.run)
        job = SlurmJob(name, str(folder), self._work.study_file, self._solver.checksum, self._work.version, limit)
        unwritten = outcome_of(partial(self._write_deck, task, job), reads_in_part=False)
        if unwritten.cause:
            return self._work.flush([(task.run, closed(unwritten, task, folder))])

        self._keep(task.run, job)
        self._work.save()
        try:
            with self._work.signals.interruptible():
                job.id = slurm.submit(job.name, folder, job.script, job.log, self._options)
        except Unavailable as error:
            return self._note_trouble(error)
        except RuntimeError:
            if job.withdraw():
                self._forget(task.run)
                self._folders.remove(folder)
                self._work.save()
            raise
        self._keep(task.run, job)
        self._troubled_since = None

    def _write_deck(self, task: Task, job: SlurmJob) -> tuple[list[float], None]:
        """Fill the folder of a run. Like a model, it may fail, and it returns outputs, of which there are none yet."""
        run = task.workplace.run_of(task.run, Path(job.folder))
        commands = self._solver.prepare(task.point, run)
        job.marks.mkdir()
        watched = self._solver.failure_file(task.point, run)
        script = script_of(commands, self._solver.exit_codes, job.marks_name, self._run_limit, watched)
        Path(job.folder, job.script).write_bytes(script)
        return [], None

    def _keep(self, run: int, job: SlurmJob) -> None:
        self._jobs[run] = job
        self._work.slurm_jobs[str(self._work.runs.first_id + run)] = asdict(job)

    def _forget(self, run: int) -> None:
        del self._jobs[run]
        del self._work.slurm_jobs[str(self._work.runs.first_id + run)]

    def _note_trouble(self, error: Unavailable) -> None:
        self._may_submit = False
        self._last_look = time.time()
        self._troubled_since = self._troubled_since or self._last_look
        self._say_once(f"the study waits for Slurm, and will try again: {error}")

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            notify(display.one_line(message))

    def _wait(self) -> None:
        """Ask Slurm about all jobs at once if that is due, and else wait a moment."""
        now = time.time()
        since = min([self._troubled_since or now, *(each.since for each in self._jobs.values())])
        pause = min(max(_SHARE_OF_WAIT * (now - since), _LEAST_PAUSE), _LONGEST_PAUSE)
        if 0 <= now - self._last_look < pause:
            return time.sleep(_MOMENT)
        try:
            with self._work.signals.interruptible():
                listing = slurm.listing()
        except Unavailable as error:
            return self._note_trouble(error)
        self._last_look = time.time()
        self._may_submit = True
        own = {job.name for job in self._jobs.values()}
        self._busy_folders = {
            os.path.realpath(listed.folder)
            for name, listed in listing.items()
            if name not in own and listed.state != "PENDING" and not listed.has_ended
        }
        self._collect(listing)

    def _collect(self, listing: dict[str, Listed]) -> None:
        held = list[Row]()
        try:
            for run, job in list(self._jobs.items()):
                listed = listing.get(job.name)
                if listed and not listed.has_ended:
                    self._follow(run, job, listed)
                elif job.is_withdrawn or (not listed and job.id is None and job.withdraw()):
                    self._forget(run)  # it has made no run, and now never will
                elif job.is_deleted and job.name in self._from_earlier:
                    self._say_once("the folders of some jobs have been deleted, so their runs are made again.")
                    self._forget(run)
                elif outcome := self._outcome(run, job, listed):
                    held.append((run, outcome))
                    self._forget(run)
        finally:
            self._work.flush(held)

    def _follow(self, run: int, job: SlurmJob, listed: Listed) -> None:
        job.id = listed.id
        self._keep(run, job)
        if listed.state == "PENDING" and listed.reason not in _USUAL_REASONS:
            self._say_once(f"Slurm keeps jobs in the queue for this reason: {listed.reason}")

    def _outcome(self, run: int, job: SlurmJob, listed: Listed | None) -> Outcome | None:
        """Return what became of a job that has left the queue, or None if its files may yet appear."""
        if cause := job.why_cut_short(listed):
            return self._work.cut_short(run, cause)
        if job.has_finished:
            return self._read(run, job)
        has_failed = listed is not None and listed.state == "FAILED"
        if not has_failed and time.time() - self._missing_since.setdefault(job.name, time.time()) < _GRACE:
            return None

        if not job.marks.is_dir():
            cause = (
                f"its folder {job.marks_name} was deleted, so the run cannot be read. A solver must leave that alone"
            )
            return self._work.cut_short(run, cause)
        if job.has_started:
            log = " ".join(job.text_of_log().split())[-300:]
            said = f", and Slurm's log says {log!r}" if log else ", as on a node that failed"
            return self._work.cut_short(run, f"its Slurm job vanished before its end{said}")
        if not has_failed:
            return self._work.cut_short(run, "its Slurm job left the queue without starting, as if it was cancelled")
        cause = "its Slurm job could not start, as when the nodes do not see the run folder (see setRunFolder)"
        outcome = self._work.cut_short(run, cause)
        outcome.hopeless = True
        return outcome

    def _read(self, run: int, job: SlurmJob) -> Outcome:
        task = self._work.task(run, self._work.runs.inputs[run].tolist())
        folder = Path(job.folder)
        seconds = job.seconds

        def read() -> tuple:
            steps = made_steps(job.marks, self._solver.exit_codes)
            return self._solver.collect(task.point, task.workplace.run_of(run, folder), steps)

        outcome = outcome_of(read, reads_in_part=True)
        outcome.seconds = seconds
        return closed(outcome, task, folder)

    def close(self, at_once: bool) -> None:
        """Unless told to stop at once, withdraw the jobs that have not started and wait for the others."""
        if at_once or self._work.signals.received:
            return
        withdrawn = {run: job for run, job in self._jobs.items() if job.withdraw()}
        with suppress(Unavailable):  # they end as soon as they start
            slurm.cancel([job.id for job in withdrawn.values() if job.id])
        for run, job in withdrawn.items():
            self._forget(run)
            self._folders.remove(Path(job.folder))
        if self._jobs:
            self._say_once(
                "the study starts no more runs, and waits for the jobs that are running. Ctrl-C leaves them."
            )
        with suppress(KeyboardInterrupt):  # the signal has been noted
            while self._jobs and not self._work.signals.received:
                self._wait()
