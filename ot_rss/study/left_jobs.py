"""The jobs that one ``run()`` leaves in Slurm, and that the next one finds there."""

import shlex
from contextlib import suppress

from ot_rss._support.streams import notify
from ot_rss.execution import slurm
from ot_rss.execution.slurm_job import SlurmJob
from ot_rss.study.keeper import StudyKeeper


def take_stock(keeper: StudyKeeper, on_slurm: bool) -> None:
    """Cancel the jobs that no pending run needs. Raise an error if the runs of the others would be made twice."""
    records = keeper.study.jobs
    if not records:
        return
    jobs = {run: SlurmJob(**record) for run, record in records.items()}
    for job in jobs.values():
        if not job.belongs_to(keeper.file.path if keeper.file else None):
            raise ValueError(
                f"the study was moved or copied from {job.study_file} while it had jobs in Slurm. Go on with it there "
                "until those are collected. If that cannot be done, ot-rss cancel withdraws those that have not ended"
            )

    pending = set(map(str, keeper.study.all_runs.pending().tolist()))
    if needless := [run for run in jobs if run not in pending]:
        with suppress(OSError, RuntimeError):  # they then stay on record
            slurm.cancel_named([jobs[run].name for run in needless])
            for run in needless:
                del records[run]
            notify("the jobs of runs that are no longer pending have been cancelled.")
    if on_slurm:
        return
    needed = [run for run in jobs if run in pending]
    if kept := [jobs[run] for run in needed if not jobs[run].is_withdrawn and not jobs[run].is_deleted]:
        raise ValueError(
            "the study has jobs in Slurm, whose runs would be made twice. To collect them, call setExecutor(Slurm()). "
            f"To do without them, use {_cancel_command(keeper)}, and delete the folders of those that have ended, such "
            f"as {kept[0].folder}"
        )
    for run in needed:
        del records[run]


def announce(keeper: StudyKeeper) -> None:
    """Say what to do about any jobs that go on."""
    count = len(keeper.study.jobs)
    if not count:
        return
    if keeper.file:
        advice = f"To collect them, start the study again. To withdraw them, type: {_cancel_command(keeper)}"
    else:
        advice = (
            "There is no study file, so only a call of run() in this process can collect them. If you cancel them, "
            f"their runs count as failed: {_cancel_command(keeper)}"
        )
    notify(f"jobs that go on in Slurm: {count:,}. {advice}")


def _cancel_command(keeper: StudyKeeper) -> str:
    if keeper.file:
        return f"ot-rss cancel {shlex.quote(str(keeper.file.path))}"
    return " ".join(["scancel", *(job["id"] for job in keeper.study.jobs.values() if job["id"])])
