"""Ending a process with all that it started, and saying how one ended."""

import ctypes
import os
import signal
from contextlib import suppress
from typing import Any

import psutil

WINDOWS = os.name == "nt"

# From Windows' own headers.
_SET_QUOTA_AND_TERMINATE = 0x0101
_EXTENDED_LIMITS = 9
_SIZE_OF_EXTENDED_LIMITS = 144
_PLACE_OF_FLAGS = 16
_KILL_ON_JOB_CLOSE = 0x2000
_BREAKAWAY_OK = 0x0800


class WindowsJob:
    """A Job Object of Windows, which holds a process and all that it starts. They end when this process does."""

    def __init__(self, pid: int) -> None:
        self._kernel: Any = ctypes.WinDLL("kernel32")  # type: ignore[attr-defined]
        self._kernel.CreateJobObjectW.restype = self._kernel.OpenProcess.restype = ctypes.c_void_p
        self._handle = ctypes.c_void_p(self._kernel.CreateJobObjectW(None, None))
        self._limit(_KILL_ON_JOB_CLOSE | _BREAKAWAY_OK)
        process = ctypes.c_void_p(self._kernel.OpenProcess(_SET_QUOTA_AND_TERMINATE, False, pid))
        self._kernel.AssignProcessToJobObject(self._handle, process)
        self._kernel.CloseHandle(process)

    @classmethod
    def of_suspended(cls, pid: int) -> "WindowsJob":
        """Take in a process that was started suspended, so that it has started nothing yet, and let it run."""
        job = cls(pid)
        psutil.Process(pid).resume()
        return job

    def end(self) -> None:
        self._kernel.TerminateJobObject(self._handle, 1)

    def release(self) -> None:
        """Let its processes live on, as those that a finished solver leaves do on other systems."""
        self._limit(_BREAKAWAY_OK)
        self._kernel.CloseHandle(self._handle)

    def _limit(self, flags: int) -> None:
        limits = ctypes.create_string_buffer(_SIZE_OF_EXTENDED_LIMITS)
        ctypes.c_uint32.from_buffer(limits, _PLACE_OF_FLAGS).value = flags
        self._kernel.SetInformationJobObject(self._handle, _EXTENDED_LIMITS, limits, _SIZE_OF_EXTENDED_LIMITS)


def kill_family(leader: int) -> None:
    """Kill a process with its descendants and its group.

    A solver may have left the group, and one whose parent is gone is no longer a descendant.
    """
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
