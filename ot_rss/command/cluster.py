"""What the shell command does with the jobs that a study has in Slurm."""

import os
from collections import Counter
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

from ot_rss.execution import slurm
from ot_rss.execution.slurm_job import SlurmJob
from ot_rss.state.study_state import StudyState
from ot_rss.storage.study_file import StudyFile


def _jobs_of(study: StudyState) -> dict[str, SlurmJob]:
    return {run: SlurmJob(**record) for run, record in study.jobs.items()}


def job_counts(study: StudyState) -> dict[str, int]:
    """Return how many of its jobs are queued, how many are running, and how many have ended and are yet to be read."""
    slurm.require_commands()
    listing = slurm.listing()
    counts = Counter(queued=0, running=0, ended=0)
    for job in _jobs_of(study).values():
        listed = listing.get(job.name)
        if listed and not listed.has_ended:
            counts["queued" if listed.state == "PENDING" else "running"] += 1
        elif listed or job.id or job.has_started:
            counts["ended"] += 1
    return dict(counts)


def cancel_jobs(path: Path) -> tuple[int, int]:
    """Cancel the jobs of a study, whose runs stay pending. Return their number, and that of the ended jobs it keeps."""
    file = StudyFile(path)
    with ExitStack() as stack:
        try:
            stack.enter_context(file.locked())
        except RuntimeError:
            raise RuntimeError(
                "the study is running, and would submit its jobs again: stop it first, with Ctrl-C"
            ) from None
        study = file.read_news()
        if not study or not study.jobs:
            return 0, 0
        for job in _jobs_of(study).values():
            if not job.belongs_to(file.path) and os.path.exists(job.study_file or ""):
                raise ValueError(f"{path} is a copy, and its jobs are those of {job.study_file}")
        slurm.require_commands()
        listing = slurm.listing()
        cancelled = {}
        for run, job in _jobs_of(study).items():
            listed = listing.get(job.name)
            is_active = listed is not None and not listed.has_ended
            job.study_file = str(file.path)  # the study may have been moved
            if job.withdraw() or job.is_deleted or (is_active and not job.has_finished):
                del study.jobs[run]
                if is_active:
                    cancelled[run] = job
            else:  # it has started and ended, so its run was made, even if that failed
                study.jobs[run] = asdict(job)
        ids = [listing[job.name].id for job in cancelled.values()]
        slurm.cancel(ids)
        file.write(study)
        try:
            slurm.await_end(ids)
            listing = slurm.listing()
        finally:  # neither an outage nor Ctrl-C may drop a finished run
            finished = _finished_meanwhile(cancelled, listing)
            study.jobs.update({run: asdict(job) for run, job in finished.items()})
            file.write(study)
        return len(cancelled) - len(finished), len(study.jobs)


def _finished_meanwhile(cancelled: dict[str, SlurmJob], listing: dict[str, slurm.Listed]) -> dict[str, SlurmJob]:
    """Return those of these jobs that came to their end before ``scancel`` reached them."""
    return {
        run: job for run, job in cancelled.items() if job.has_finished and not job.why_cut_short(listing.get(job.name))
    }
