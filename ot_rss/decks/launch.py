"""Starting one step of a solver, waiting for it, and ending it with all that it started."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from ot_rss._support.processes import WINDOWS, WindowsJob, kill_family
from ot_rss.adapters.returned import Unusable

# What cmd.exe reads as syntax, even within quotes or once a batch file passes it on.
_INTERPRETER = re.compile(
    r"(?i)python[\dw]*|(ba|da|z|c)?sh|perl|cmd|powershell|pwsh|Rscript|julia|octave|mpirun|mpiexec|srun"
)
_OF_CMD = re.compile(r'[&|<>^%!"\r\n]')
_CREATE_SUSPENDED = 0x4
_MOMENT = 0.1

_UNDER_WAY: dict[subprocess.Popen, WindowsJob | None] = {}


def found_program(program: str) -> str | None:
    """Return the path of a program, or None. On Windows, ``abaqus`` may be ``abaqus.bat``."""
    endings = os.environ.get("PATHEXT", ".EXE;.BAT;.CMD").split(";") if WINDOWS and not Path(program).suffix else []
    for ending in [*endings, ""]:
        if path := shutil.which(program + ending.lower()):
            return os.path.abspath(path)
    return None


def check_words(program: str, arguments: list[str]) -> None:
    """Raise an error if the program is a batch file of Windows, and cmd.exe would not take its words as text."""
    if not WINDOWS or Path(program).suffix.lower() not in (".bat", ".cmd"):
        return
    for word in (program, *arguments):
        if syntax := _OF_CMD.search(word):
            raise Unusable(
                f"{Path(program).name} is a batch file, so cmd.exe would act on the {syntax[0]!r} in {word!r}. "
                "Put that text into a template, or start the solver's own program."
            )


def program_of(command: list[str]) -> str:
    """Return what a command runs: its program, with the script if that is an interpreter."""
    if not _INTERPRETER.fullmatch(Path(command[0]).stem):
        return command[0]
    operands = [word for word in command[1:] if not re.fullmatch(r"-.*|/\w|\d+", word)]
    return " ".join([command[0], *operands[:1]])


def execute(command: list[str], folder: Path) -> int:
    """Run a command in a folder, with what it prints added to the files there, and return its exit status."""
    program = (found_program(command[0]) if WINDOWS else None) or command[0]
    check_words(program, command[1:])
    # In a session of its own, all that it starts can be ended with it. A study's worker is such a session already.
    in_worker = not WINDOWS and os.getsid(0) == os.getpid() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with (folder / "stdout").open("ab") as stdout, (folder / "stderr").open("ab") as stderr:
        try:
            process = subprocess.Popen(
                [program, *command[1:]],
                cwd=folder,
                env=os.environ | {"PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=not in_worker,
                creationflags=_CREATE_SUSPENDED if WINDOWS else 0,
            )
        except OSError as error:
            raise Unusable(f"the program {command[0]} could not be started: {error.strerror}") from None

    job = _UNDER_WAY[process] = WindowsJob.of_suspended(process.pid) if WINDOWS else None
    try:
        return _wait(process)
    except BaseException:
        _end(process)
        with suppress(OSError):
            process.wait()
        raise
    finally:
        del _UNDER_WAY[process]
        if job:
            job.release()


def _wait(process: subprocess.Popen) -> int:
    while WINDOWS and process.returncode is None:  # there, no interrupt ends a wait
        with suppress(subprocess.TimeoutExpired):
            process.wait(_MOMENT)
    return process.wait()


def _end(process: subprocess.Popen) -> None:
    kill_family(process.pid)
    if job := _UNDER_WAY.get(process):
        job.end()


def end_solvers() -> None:
    """End the solvers that threads of this process wait for, which no signal interrupts."""
    for process in list(_UNDER_WAY):
        _end(process)
