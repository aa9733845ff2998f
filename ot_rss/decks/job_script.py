"""The steps of one run as a shell script, for a machine that has the solver and no Python."""

import math
import shlex
from pathlib import Path
from typing import NamedTuple

from ot_rss.decks.run_folder import PRINTED

# The marks that a script leaves in its own folder, within that of its run.
CLAIM, STEPS, END, OVERTIME = "claim", "steps", "end", "overtime"
# A shell adds 128 to the signal that ends a program. These are SIGILL, SIGABRT, SIGBUS, SIGFPE, SIGKILL and SIGSEGV.
_CRASHES = (4, 6, 7, 8, 9, 11)

# Only one process can make a folder, even on NFS. So a script that is started twice makes its run once.
_HEAD = f"""\
mkdir "$marks/{CLAIM}" 2>/dev/null || exit 0
: >stdout
: >stderr
finish() {{
    [ -z "$watchdog" ] || kill "$watchdog"
    : >"$marks/{END}"
    exit
}}
step() {{
    sizes="$(wc -c <stdout) $(wc -c <stderr)"
    (exec "$@") </dev/null >>stdout 2>>stderr
    status=$?
    echo "$status $sizes" >>"$marks/{STEPS}" || exit 1
    case " $accepted " in *" $status "*) ;; *) finish ;; esac
}}
"""
_WATCHDOG = f"""\
(
    trap 'kill $!; exit' TERM
    sleep "$seconds" &
    wait $! || exit
    : >"$marks/{OVERTIME}"
    kill -s KILL -- -$$ || kill -s KILL $$
) &
watchdog=$!
"""


class Command(NamedTuple):
    """One step. ``own`` is the path of a program that takes its place if an earlier step has made that."""

    words: list[str]
    own: str | None = None


class MadeStep(NamedTuple):
    """The exit status of a step, and the sizes of ``stdout`` and ``stderr`` when it began."""

    status: int
    sizes: dict[str, int]


def script_of(commands: list[Command], exit_codes: tuple[int, ...], marks: str, seconds: float) -> bytes:
    """Return a script that runs in the folder of its run, for at most so many seconds. Every word stays text."""
    lines = [f"marks={shlex.quote(marks)}", f"accepted='{' '.join(map(str, exit_codes))}'", "watchdog=", _HEAD]
    if math.isfinite(seconds):
        lines += [f"seconds={math.ceil(seconds)}", _WATCHDOG]
    for (program, *arguments), own in commands:
        lines.append(f"program={shlex.quote(program)}")
        if own:
            path = shlex.quote(f"./{own}")
            lines.append(f"if [ -f {path} ]; then chmod u+x {path}; program={path}; fi")
        lines.append(f'step "$program" {shlex.join(arguments)}')
    return "\n".join([*lines, "finish", ""]).encode("utf-8", "surrogateescape")


def made_steps(marks: Path, exit_codes: tuple[int, ...]) -> list[MadeStep]:
    """Return the steps of a script that has come to its end."""
    rows = [[int(word) for word in line.split()] for line in (marks / STEPS).read_text().splitlines()]
    steps = []
    for status, *sizes in rows:
        is_crash = status - 128 in _CRASHES and status not in exit_codes
        steps.append(MadeStep(128 - status if is_crash else status, dict(zip(PRINTED, sizes, strict=True))))
    return steps
