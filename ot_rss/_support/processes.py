"""Ending a process with all that it started, and saying how one ended."""

import os
import signal
from contextlib import suppress

import psutil


def kill_family(leader: int) -> None:
    """A solver may have left the leader's group, and one whose parent is gone is no longer its descendant."""
    family: list[psutil.Process] = []
    with suppress(psutil.Error):
        family = [psutil.Process(leader), *psutil.Process(leader).children(recursive=True)]
    for process in (each for each in family if each.pid != os.getpid()):
        with suppress(psutil.Error):
            process.kill()
    with suppress(OSError, AttributeError):
        os.killpg(leader, signal.SIGKILL)


def describe_exit(code: int) -> str:
    if -signal.NSIG < code < 0:
        return f"signal {-code}, {signal.strsignal(-code)}"
    return f"exit status {code}" if 0 <= code < 2**16 else f"exit status 0x{code % 2**32:08X}"  # as Windows writes it
