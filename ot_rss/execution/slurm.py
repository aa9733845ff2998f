"""Slurm's own commands: submitting a job, asking about all jobs, and cancelling some.

PSI/J, pysqa and submitit each wrap these too, but none can find a job again whose submitter was killed before it had
noted the id. Here, a job is known by a name that is chosen and stored first.
"""

import os
import re
import shlex
import shutil
import subprocess
import time
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from ot_rss._support import validate

_MOST_JOBS = 10_000
# Seconds after which a command counts as unanswered. A full controller makes sbatch try again for two minutes.
_PATIENCE = 180
_LONGEST_PAUSE = 10.0
# The options that a study sets itself, or that would make something else than one job that it can follow.
_RESERVED = (
    "--job-name", "-J", "--chdir", "-D", "--output", "-o", "--error", "-e", "--open-mode", "--requeue", "--wrap",
    "--array", "-a", "--wait", "-W", "--clusters", "-M", "--test-only", "--quiet", "-Q",
)  # fmt: skip
# These variables act as such options, or would hide jobs.
_MISLEADING = ("SBATCH_ARRAY_INX", "SBATCH_WAIT", "SBATCH_CLUSTERS", "SQUEUE_", "SCANCEL_")
_PASSING_TROUBLE = re.compile(
    r"(?i)unable to contact|timed out|temporarily|connection (refused|reset)|communication \w+ failure|zero bytes"
    r"|transport endpoint|standby mode|MaxSubmit|GrpSubmit"
)
# A quota gives this message, but so does any other limit, whose name then comes before it.
_UNNAMED_QUOTA = re.compile(r"\Asbatch: error: Batch job submission failed: Job violates accounting/QOS policy")
_LISTED = re.compile(r"^(\d+) (\w+) (ot_rss-\S+) (.*?)\|(.*)$", re.MULTILINE)
_ENDED = (
    "COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "PREEMPTED", "OUT_OF_MEMORY", "NODE_FAIL", "BOOT_FAIL", "DEADLINE",
)  # fmt: skip


class Unavailable(OSError):
    """Slurm does not answer, or takes no more jobs for now."""


class Listed(NamedTuple):
    """What ``squeue`` says of a job. ``reason`` is why it is pending, and ``folder`` is where it works."""

    id: str
    state: str
    reason: str
    folder: str = ""

    @property
    def has_ended(self) -> bool:
        return self.state in _ENDED


class Slurm:
    """Make each run of a :class:`CommandModel` as a job of Slurm. Give it to ``setExecutor``.

    The run folders must be on a file system that the nodes share. A node needs the solver, and no Python. The study
    file records each job, so the next ``run()`` collects the jobs of a study that was interrupted or killed.

    Parameters
    ----------
    options : sequence of str, optional
        The options of ``sbatch`` for each job, such as ``["--time=4:00:00", "--ntasks=8"]``.
    jobs : int, default 100
        The most jobs that are queued or running at once.

    Raises
    ------
    TypeError
        If an option is not a string.
    ValueError
        If an option is one that the study sets itself, such as ``--job-name``, or if ``jobs`` is not between 1 and
        10,000.

    Examples
    --------
    >>> Slurm(["--partition=short", "--time=30"], jobs=64)
    Slurm(['--partition=short', '--time=30'], jobs=64)
    """

    def __init__(self, options: Sequence[str] = (), jobs: int = 100) -> None:
        self._options = _checked_options(options)
        self._jobs = validate.integer(jobs, "jobs")
        if self._jobs > _MOST_JOBS:
            raise ValueError(f"jobs must be at most {_MOST_JOBS:,}, got {jobs}")

    def __repr__(self) -> str:
        return f"Slurm({self._options}, jobs={self._jobs})"

    def getOptions(self) -> list[str]:
        """Return the options of ``sbatch``.

        Returns
        -------
        list of str
            One word for each.
        """
        return list(self._options)

    def getJobs(self) -> int:
        """Return the most jobs that are queued or running at once.

        Returns
        -------
        int
            The limit.
        """
        return self._jobs


def _checked_options(options: Sequence[str]) -> list[str]:
    words = shlex.split(options) if isinstance(options, str) else options
    if not isinstance(words, Iterable) or isinstance(words, dict):
        raise TypeError(f'options must be a list of strings, such as ["--time=4:00:00"], got {options!r}')
    words = [word for option in words for word in _words_of(option)]
    for word in words:
        name = word.partition("=")[0] if word.startswith("--") else word[:2]
        is_abbreviated = len(name) > 2 and any(each.startswith(name) for each in _RESERVED)
        if name in _RESERVED or is_abbreviated or word == ":":
            raise ValueError(
                f"options may not hold {word!r}: the study makes one job for each run, and sets its name, its folder "
                "and its output itself"
            )
    for before, word in pairwise(["", *words]):
        may_be_value = before.startswith("-") and "=" not in before
        if not word.startswith("-") and not may_be_value:
            raise ValueError(f'{word!r} is no option of sbatch: each begins with a dash, as "--partition=short" does')
    return words


def _words_of(option: str) -> list[str]:
    """Return an option such as "-p short" as its two words."""
    if not isinstance(option, str):
        raise TypeError(f"each of options must be a string, got {option!r}")
    return option.split(maxsplit=1) if re.match(r"-[\w-]+\s", option) else [option]


def require_commands() -> None:
    """Raise an error unless Slurm's commands are at hand."""
    for command in ("sbatch", "squeue", "scancel"):
        if not shutil.which(command):
            raise FileNotFoundError(f"{command} is not found: start the study where you submit jobs to Slurm")


def submit(name: str, folder: Path, script: str, log: str, options: list[str]) -> str:
    """Submit a script, whose path and log are given from the folder, and return the id of its job.

    After ``Unavailable``, the job may exist all the same.
    """
    output = _as_pattern(str(folder / log))
    own = [f"--job-name={name}", f"--chdir={folder}", f"--output={output}", f"--error={output}", "--open-mode=append"]
    printed = _call(["sbatch", "--parsable", "--no-requeue", *own, f"--wrap=exec /bin/sh {script}", *options])
    ids = re.findall(r"^(\d+)(?:;\S+)?$", printed, re.MULTILINE)
    if not ids:
        raise RuntimeError(f"sbatch gave no job id, but printed: {printed.strip()[:500]}")
    return ids[-1]


def _as_pattern(path: str) -> str:
    """Return the filename pattern that stands for a path. Slurm expands each % in it, unless it has a backslash."""
    return path.replace("\\", "\\\\") if "\\" in path else path.replace("%", "%%")


def listing() -> dict[str, Listed]:
    """Return each job of this user's studies that the controller remembers, by its name."""
    command = ["squeue", "--all", "--noheader", "--states=all", f"--user={os.getuid()}", "--format=%i %T %j %r|%Z"]
    try:
        printed = _call(command)
    except RuntimeError as error:  # the question holds nothing of the user's, so the trouble is Slurm's own
        raise Unavailable(str(error)) from None
    return {name: Listed(number, state, *rest) for number, state, name, *rest in _LISTED.findall(printed)}


def cancel(ids: list[str]) -> None:
    """Cancel these jobs. It is no error if one has ended meanwhile."""
    if ids:
        _call(["scancel", "--quiet", *ids])


def await_end(ids: list[str]) -> None:
    """Wait until these cancelled jobs have ended. A solver may write to its folder until then."""
    pause = 0.5
    while ids and any(each.id in ids and not each.has_ended for each in listing().values()):
        time.sleep(pause)
        pause = min(1.5 * pause, _LONGEST_PAUSE)


def cancel_named(names: list[str]) -> list[str]:
    """Cancel those of the jobs of these names that have not ended, and return their ids."""
    listed = listing()
    ids = [listed[name].id for name in names if name in listed and not listed[name].has_ended]
    cancel(ids)
    return ids


def _call(command: list[str]) -> str:
    try:
        # In a session of its own, Ctrl-C does not cut it short.
        ended = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=_environment(),
            timeout=_PATIENCE,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise Unavailable(f"{command[0]} gave no answer in {_PATIENCE} s") from None
    if not ended.returncode:
        return ended.stdout
    message = " ".join(ended.stderr.split())[:1000] or f"{command[0]} ended with status {ended.returncode}"
    if _PASSING_TROUBLE.search(message) or _UNNAMED_QUOTA.search(message):
        raise Unavailable(message)
    raise RuntimeError(f"Slurm refused: {message}")


def _environment() -> dict[str, str]:
    """Return the user's variables, without those that mislead. A study that is itself a job has that job's too."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith(_MISLEADING)}
    if "SLURM_JOB_ID" not in variables:
        return variables
    return {name: value for name, value in variables.items() if not re.match("SLURM_(?!CONF|CLUSTERS)", name)}
