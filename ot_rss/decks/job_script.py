"""The steps of one run as a shell script, for a machine that has the solver and no Python."""

import math
import shlex
from pathlib import Path
from typing import NamedTuple

from ot_rss.decks.run_folder import PRINTED

# The marks that a script leaves in its own folder, within that of its run.
CLAIM, STEPS, END, OVERTIME = "claim", "steps", "end", "overtime"
_COPY = "after-step-"
# A shell adds 128 to the signal that ends a program. These are SIGILL, SIGABRT, SIGBUS, SIGFPE, SIGKILL and SIGSEGV.
_CRASHES = (4, 6, 7, 8, 9, 11)

# Only one process can make a folder, even on NFS. So a script that is started twice makes its run once.
# Each variable has a prefix, since it would else replace one that the solver is to get from the user.
_HEAD = f"""\
mkdir "$ot_rss_marks/{CLAIM}" 2>/dev/null || exit 0
: >stdout
: >stderr
finish() {{
    [ -z "$ot_rss_watchdog" ] || kill "$ot_rss_watchdog"
    : >"$ot_rss_marks/{END}"
    exit
}}
step() {{
    : >>stdout
    : >>stderr
    ot_rss_sizes="$(wc -c <stdout) $(wc -c <stderr)"
    (exec "$@") </dev/null >>stdout 2>>stderr
    ot_rss_status=$?
    echo "$ot_rss_status $ot_rss_sizes" >>"$ot_rss_marks/{STEPS}" || exit 1
    case " $ot_rss_accepted " in *" $ot_rss_status "*) ;; *) finish ;; esac
}}
"""
# It sleeps in many naps, so that the time for which Slurm suspends a job ends only one of them.
_MOST_NAPS = 1000
_WATCHDOG = f"""\
(
    trap 'kill $!; exit' TERM
    while [ "$ot_rss_naps" -gt 0 ]; do
        sleep "$ot_rss_nap" &
        wait $! || exit
        ot_rss_naps=$((ot_rss_naps - 1))
    done
    : >"$ot_rss_marks/{OVERTIME}"
    kill -s KILL -- -$$ || kill -s KILL $$
) &
ot_rss_watchdog=$!
"""


class Command(NamedTuple):
    """One step. ``own`` is the path of a program that takes its place if an earlier step has made that."""

    words: list[str]
    own: str | None = None


class MadeStep(NamedTuple):
    """The exit status of a step, and the sizes of ``stdout`` and ``stderr`` when it began.

    ``copy`` is the watched file as the step left it, if there was one and a later step may have rewritten it.
    """

    status: int
    sizes: dict[str, int]
    copy: Path | None = None


def script_of(
    commands: list[Command], exit_codes: tuple[int, ...], marks: str, seconds: float, watched: str | None
) -> bytes:
    """Return a script that runs in the folder of its run, for at most so many seconds. Every word stays text.

    It keeps a copy of the ``watched`` file from before each step but the first.
    """
    accepted = " ".join(map(str, exit_codes))
    lines = [f"ot_rss_marks={shlex.quote(marks)}", f"ot_rss_accepted='{accepted}'", "ot_rss_watchdog=", _HEAD]
    if math.isfinite(seconds):
        nap = math.ceil(seconds / _MOST_NAPS)
        lines += [f"ot_rss_nap={nap}", f"ot_rss_naps={math.ceil(seconds / nap)}", _WATCHDOG]
    for number, ((program, *arguments), own) in enumerate(commands):
        if watched and number:
            path = shlex.quote(f"./{watched}")
            lines.append(f'if [ -f {path} ]; then cp -p {path} "$ot_rss_marks/{_COPY}{number - 1}" || exit 1; fi')
        lines.append(f"ot_rss_program={shlex.quote(program)}")
        if own:
            path = shlex.quote(f"./{own}")
            lines.append(f"if [ -f {path} ]; then chmod u+x {path}; ot_rss_program={path}; fi")
        lines.append(f'step "$ot_rss_program" {shlex.join(arguments)}')
    return "\n".join([*lines, "finish", ""]).encode("utf-8", "surrogateescape")


def made_steps(marks: Path, exit_codes: tuple[int, ...]) -> list[MadeStep]:
    """Return the steps of a script that has come to its end."""
    rows = [[int(word) for word in line.split()] for line in (marks / STEPS).read_text().splitlines()]
    steps = []
    for number, (status, *sizes) in enumerate(rows):
        if status - 128 in _CRASHES and status not in exit_codes:
            status = 128 - status
        copy = marks / f"{_COPY}{number}"
        steps.append(MadeStep(status, dict(zip(PRINTED, sizes, strict=True)), copy if copy.exists() else None))
    return steps
