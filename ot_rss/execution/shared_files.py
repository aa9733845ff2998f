"""Noticing that two runs under way use one file, and so could get each other's outputs.

Python tells of each file that it opens. A run claims a file before it overwrites it, so a second run is stopped before
it does any harm. A file that a solver wrote shows once the model reads it, or else as a change in the working folder.

The times of files are only compared with each other, since a file server has a clock of its own.
"""

import hashlib
import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from ot_rss._support import audit
from ot_rss._support.own_files import is_of_a_study

_IGNORED = (".lock", ".pyc")
_INSTALLED = tuple(os.path.join(prefix, "lib") for prefix in {sys.prefix, sys.base_prefix})
_MOST_READS = 1024
# So many files of the working folder and of the folders in it are watched.
_MOST_FILES = 1000
REMEDY = "Call setRunFolder, so that each run has its own folder."

# The version of each file that an earlier run in this process has read, by the folder of the claims and its path.
_READ_BEFORE: dict[tuple[Path, str], "_Version"] = {}


class SharedFile(BaseException):
    """It is no failure of the run, so a model's ``except Exception`` must not catch it.

    ``tainted`` are the other runs that may have read what this one's solver wrote.
    """

    def __init__(self, message: str, tainted: tuple[int, ...] = ()) -> None:
        super().__init__(message, tainted)
        self.message = message
        self.tainted = tainted


class _Version(NamedTuple):
    changed_ns: int
    size: int

    @classmethod
    def of(cls, status: os.stat_result) -> "_Version":
        return cls(status.st_mtime_ns, status.st_size)


class _Read(NamedTuple):
    run: int
    time: float
    version: _Version


class Watch:
    """The files that one run uses. Runs tell each other of theirs in the folder ``claims``."""

    def __init__(self, run: int, claims: Path, on_thread: bool) -> None:
        self._run = run
        self._claims = claims
        self._on_thread = on_thread
        self._start = time.time()
        self._written: set[str] = set()
        #: The files of the working folder when the run started its first program, or None until it does.
        self._at_launch: dict[str, _Version] | None = None
        self._launch_time = 0.0
        self._folder = ""
        self.held = ExitStack()
        self.found: SharedFile | None = None

    def notice(self, event: str, arguments: tuple[Any, ...]) -> None:
        try:
            with suppress(OSError, ValueError):
                self._notice(event, arguments)
        except SharedFile as error:
            self.found = error
            raise

    def rewritten_files(self) -> list[str]:
        """Return the files of the working folder that some program has written anew during this run.

        One that has only grown may be a log.
        """
        if self._at_launch is None:
            return []
        rewritten = []
        for path, now in _versions(self._folder).items():
            before = self._at_launch.get(path)
            if before and before != now and now.size <= before.size and path not in self._written:
                rewritten.append(path)
        return [path for path in rewritten if not path.endswith(_IGNORED) and not is_of_a_study(Path(path))]

    def _notice(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event in audit.LAUNCHES:
            if self._at_launch is None:
                self._folder = os.getcwd()
                self._at_launch = _versions(self._folder)
                self._launch_time = time.time()
        elif event == "os.chdir":
            if self._on_thread:
                raise SharedFile(
                    "the model changes the working folder, which threads share, so runs would get each other's "
                    "files. Use setWorkersNumber in place of threads."
                )
        elif event == "os.rename":
            self._opened(arguments[1], os.O_TRUNC)
        else:
            self._opened(arguments[0], arguments[2])

    def _opened(self, name: Any, flags: int) -> None:
        if isinstance(name, int) or flags & os.O_EXCL:
            return
        path = os.path.abspath(os.fsdecode(name))
        there = os.path.isfile(path)
        if path in self._written or path.endswith(_IGNORED) or "__pycache__" in path:
            return
        if not there and os.path.exists(path):  # such as /dev/null
            return
        if flags & os.O_APPEND:
            self._written.add(path)
        elif flags & os.O_TRUNC:
            self._claim(path)
        elif there and not path.startswith(("/proc/", "/sys/", *_INSTALLED)):
            version = _Version.of(os.stat(path))
            if _READ_BEFORE.get((self._claims, path)) != version:  # or else it is a table that nobody writes
                self._read(path, version)
                if len(_READ_BEFORE) > 10 * _MOST_FILES:
                    _READ_BEFORE.clear()
                if not self._on_thread:
                    _READ_BEFORE[self._claims, path] = version

    def _record_of(self, path: str) -> Path:
        self._claims.mkdir(mode=0o700, parents=True, exist_ok=True)
        return self._claims / hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()

    def _claim(self, path: str) -> None:
        try:
            self.held.enter_context(filelock.FileLock(f"{self._record_of(path)}.lock").acquire(timeout=0))
        except filelock.Timeout:
            raise SharedFile(f"two runs under way both write {path}, and would mix their outputs. {REMEDY}") from None
        self._written.add(path)

    def _read(self, path: str, version: _Version) -> None:
        """Raise if another run has read the file meanwhile: in another version, or in one that a solver just wrote."""
        record = self._record_of(path)
        with filelock.FileLock(f"{record}-read.lock"):
            # Every read is kept: a slow run may overlap several, and the one that got its output need not be the last.
            stored = json.loads(record.read_text()) if record.exists() else []
            record.write_text(json.dumps([*stored[-_MOST_READS:], [self._run, time.time(), version]]))
        reads = [_Read(run, when, _Version(*seen)) for run, when, seen in stored]
        meanwhile = [read for read in reads if read.run != self._run and read.time > self._start]
        if not meanwhile:
            return
        if any(read.version != version for read in meanwhile) or self._is_from_solver(path, version, reads):
            # Two runs that read one version may have done so before anything showed.
            twice = [
                read
                for read in reads
                if any(read.version == other.version and read.run != other.run for other in reads)
            ]
            tainted = tuple({read.run for read in meanwhile + twice} - {self._run})
            raise SharedFile(f"two runs under way both read {path} while it is rewritten. {REMEDY}", tainted)

    def _is_from_solver(self, path: str, version: _Version, reads: list[_Read]) -> bool:
        """Return whether this version of a file came after the run had started a program."""
        if self._at_launch is None:
            return False
        is_watched = os.path.dirname(path) == self._folder and len(self._at_launch) < _MOST_FILES
        if is_watched or path in self._at_launch:
            return self._at_launch.get(path) != version
        before = {read.version for read in reads if read.time < self._launch_time}
        return bool(before) and version not in before


def _versions(folder: str) -> dict[str, _Version]:
    """Return the version of each file in a folder and in the folders just below it, up to a limit."""
    versions: dict[str, _Version] = {}
    folders = [folder]
    for each in folders:
        with suppress(OSError), os.scandir(each) as entries:
            for entry in islice(entries, _MOST_FILES):
                with suppress(OSError):  # another run may have removed it
                    if entry.is_file():
                        versions[entry.path] = _Version.of(os.stat(entry.path))
                    elif each == folder and not entry.name.startswith(".") and len(folders) < _MOST_FILES / 10:
                        folders.append(entry.path)
                if len(versions) == _MOST_FILES:
                    return versions
    return versions


@contextmanager
def watched(run: int, claims: Path, on_thread: bool) -> Iterator[Watch]:
    """Watch a run. It raises ``SharedFile``, even if the model swallowed that."""
    watch = Watch(run, claims, on_thread)
    try:
        with audit.listening(watch.notice):
            yield watch
    finally:
        watch.held.close()
        if watch.found:
            raise watch.found
