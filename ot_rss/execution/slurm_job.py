"""One job of Slurm, as its record in the study file and the marks in its folder show it."""

import os
import re
import time
import uuid
from dataclasses import dataclass, field
from pathlib import Path

from ot_rss._support.own_files import MARKER
from ot_rss.decks.job_script import CLAIM, END, OVERTIME
from ot_rss.execution.slurm import Listed

_SCRIPT, _LOG = "script", "log"
_CAUSES = {
    "TIMEOUT": "ran out of time",
    "DEADLINE": "ran out of time",
    "OUT_OF_MEMORY": "ran out of memory",
    "PREEMPTED": "was pre-empted",
    "NODE_FAIL": "was on a node that failed",
    "BOOT_FAIL": "was on a node that failed",
    "CANCELLED": "was cancelled",
}
# What Slurm writes in the log of a job that it ends. That still tells after the controller has forgotten the job.
_IN_LOG = {
    "OUT_OF_MEMORY": r"(?i)oom[-_]kill|exceeded (job )?memory limit",
    "TIMEOUT": "DUE TO TIME LIMIT",
    "PREEMPTED": "DUE TO PREEMPTION",
    "NODE_FAIL": "DUE TO NODE FAILURE",
    "CANCELLED": "CANCELLED AT",
}


@dataclass
class SlurmJob:
    """The job of one attempt at a run.

    Attributes
    ----------
    name : str
        Its name in Slurm, which no other job has.
    folder : str
        The folder of its run.
    study_file : str or None
        The study file that it belongs to. A copy of that file has its record too.
    deck, version
        A checksum of the deck that it was given, and the version of the model.
    limit : float or None
        The maximum run duration.
    since : float
        When it was submitted, in seconds since 1970.
    id : str or None
        It is None until Slurm is known to have taken the job.
    """

    name: str
    folder: str
    study_file: str | None
    deck: int
    version: str | None
    limit: float | None
    since: float = field(default_factory=time.time)
    id: str | None = None

    @staticmethod
    def new_name(run_id: int) -> str:
        return f"ot_rss-{run_id}-{uuid.uuid4().hex[:12]}"

    def belongs_to(self, study_file: Path | None) -> bool:
        """Return whether this is the file that submitted it, and not one that was copied or moved."""
        if self.study_file is None or study_file is None:
            return True
        return os.path.exists(self.study_file) and study_file.samefile(self.study_file)

    @property
    def marks_name(self) -> str:
        """The name of its own folder, within that of the run."""
        return f"{MARKER}-job-{self.name.rpartition('-')[2]}"

    @property
    def marks(self) -> Path:
        return Path(self.folder, self.marks_name)

    @property
    def script(self) -> str:
        return f"{self.marks_name}/{_SCRIPT}"

    @property
    def log(self) -> str:
        return f"{self.marks_name}/{_LOG}"

    @property
    def has_started(self) -> bool:
        return (self.marks / CLAIM).is_dir()

    @property
    def has_finished(self) -> bool:
        """Whether its script has come to its end."""
        return (self.marks / END).exists()

    @property
    def is_withdrawn(self) -> bool:
        """Whether it was barred from making its run."""
        return (self.marks / CLAIM).is_file()

    @property
    def is_deleted(self) -> bool:
        """Whether the folder of its run is gone, which is how a user does without it."""
        return not os.path.exists(self.folder)

    @property
    def seconds(self) -> float:
        """How long the run of a finished job took."""
        return (self.marks / END).stat().st_mtime - (self.marks / CLAIM).stat().st_mtime

    def withdraw(self) -> bool:
        """Bar it from making its run, and return whether that was in time. It takes the name that its script claims."""
        try:
            (self.marks / CLAIM).touch(exist_ok=False)
        except (FileExistsError, FileNotFoundError):
            return self.is_withdrawn
        return True

    def why_cut_short(self, listed: Listed | None) -> str | None:
        """Return why it was ended from outside, if it was. A solver may then exit with 0 and half of its work done."""
        if (self.marks / OVERTIME).exists():
            return f"timed out: it was ended after the maximum run duration, {self.limit:g} s"
        log = self.text_of_log()
        in_log = next((state for state, pattern in _IN_LOG.items() if re.search(pattern, log)), None)
        state = listed.state if listed else None
        # "Cancelled" is the vaguest word of both.
        states = sorted((each for each in (state, in_log) if each in _CAUSES), key=lambda each: each == "CANCELLED")
        return f"its Slurm job {_CAUSES[states[0]]} ({states[0]})" if states and states[0] else None

    def text_of_log(self) -> str:
        try:
            return Path(self.folder, self.log).read_text(errors="replace")[-4096:]
        except OSError:
            return ""
