"""The jobs that one ``run()`` leaves in Slurm, and that the next one finds there."""

import shlex
import sys

from ot_rss._support import display
from ot_rss.execution.slurm_job import SlurmJob
from ot_rss.study.keeper import StudyKeeper


def take_stock(keeper: StudyKeeper, on_slurm: bool) -> None:
    """Forget the jobs that no pending run needs. Raise an error if the runs of the others would be made twice."""
    jobs = keeper.study.jobs
    if not jobs:
        return
    pending = set(map(str, keeper.study.all_runs.pending().tolist()))
    for run in list(jobs):
        if run not in pending or (not on_slurm and SlurmJob(**jobs[run]).is_withdrawn):
            del jobs[run]
    if jobs and not on_slurm:
        raise ValueError(
            f"the study has {len(jobs)} jobs in Slurm, whose runs would be made twice. To collect them, call "
            f"setExecutor(Slurm()). To withdraw those that have not ended, type: {_cancel_command(keeper)}"
        )


def announce(keeper: StudyKeeper) -> None:
    """Say what to do about any jobs that go on."""
    if count := len(keeper.study.jobs):
        display.Bar.write(
            f"ot_rss: {count:,} jobs go on in Slurm, and the next run() collects them. "
            f"To withdraw them, type: {_cancel_command(keeper)}",
            sys.stderr,
        )


def _cancel_command(keeper: StudyKeeper) -> str:
    if keeper.file:
        return f"ot-rss cancel {shlex.quote(str(keeper.file.path))}"
    return " ".join(["scancel", *(job["id"] for job in keeper.study.jobs.values() if job["id"])])
