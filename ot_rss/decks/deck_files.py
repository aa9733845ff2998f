"""The files of a deck: finding them, and putting them into the folder of a run."""

import os
import shutil
import tempfile
import threading
import time
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from ot_rss._support import checksums
from ot_rss._support.own_files import MARKER, is_of_a_study

_MOST_FILES = 10_000
_LARGE = 2**20
# The time in seconds that a large file bears until a run writes to it.
_UNTOUCHED = 1_000_000_000
# A small file is made to look this old at least, so that a write shows even where a file system counts whole seconds.
_LEAST_AGE_NS = 10**10


@dataclass
class Listing:
    """The sources of some files, by their names in a run's folder, and the folders that hold nothing.

    Names have forward slashes, and sources are text, so that both are the same on every system.
    """

    sources: dict[str, str] = field(default_factory=dict)
    empty_folders: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, paths: Any, argument: str) -> "Listing":
        """List the files and folders that an argument of a ``CommandModel`` names."""
        listing = cls()
        for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths or ()):
            if not path.is_file() and not path.is_dir():
                raise FileNotFoundError(f"{argument} names {path}, but there is no such file")
            name = Path(Path(os.path.abspath(path)).name) if path.anchor or ".." in path.parts else path
            listing._add(path, name, argument, ())
        return listing

    def _add(self, path: Path, name: Path, argument: str, parents: tuple[str, ...]) -> None:
        source = os.path.realpath(path)
        if path.is_file():
            if self.sources.setdefault(name.as_posix(), source) != source:
                raise ValueError(f"two of {argument} would be named {name} in a run's folder: rename one")
        elif path.is_dir():
            if source in parents:
                raise ValueError(f"{argument} holds {path}, which links back to a folder that holds it")
            entries = sorted(path.iterdir())
            if not entries:
                self.empty_folders.append(name.as_posix())
            for entry in entries:
                if not is_of_a_study(entry):
                    self._add(entry, name / entry.name, argument, (*parents, source))
        if len(self.sources) + len(self.empty_folders) > _MOST_FILES:
            raise ValueError(f"{argument} holds more than {_MOST_FILES:,} files")


@dataclass(frozen=True)
class DeckFile:
    """A file as it was when the study looked. ``data`` is None if it is not held in memory."""

    source: str
    mode: int
    size: int
    changed_ns: int
    checksum: int
    data: bytes | None

    @classmethod
    def of(cls, source: str, may_hold: bool = True) -> "DeckFile":
        status = os.stat(source)
        if status.st_size >= _LARGE or not may_hold:
            checksum = _checksum(source, status.st_size, status.st_mtime_ns)
            return cls(source, status.st_mode, status.st_size, status.st_mtime_ns, checksum, None)
        data = Path(source).read_bytes()
        return cls(source, status.st_mode, len(data), status.st_mtime_ns, zlib.crc32(data), data)

    @property
    def is_large(self) -> bool:
        return self.size >= _LARGE

    def loaded(self) -> "DeckFile":
        """Return it with its data."""
        if self.data is not None:
            return self
        data = Path(self.source).read_bytes()
        self._require_unchanged()
        return replace(self, data=data)

    def set_aside(self, path: Path) -> "DeckFile":
        """Return it with a copy at this path as its source, which the user's edits no longer reach."""
        self.write(path)
        return replace(self, source=str(path), changed_ns=path.stat().st_mtime_ns)

    def write(self, path: Path, pieces: Iterable[bytes | memoryview] | None = None) -> None:
        """Write a copy, or else these pieces with the permissions of this file."""
        path.parent.mkdir(parents=True, exist_ok=True)
        if pieces is None and self.data is None:
            shutil.copyfile(self.source, path)
            self._require_unchanged()
        else:
            with path.open("wb") as file:
                file.writelines([self.data or b""] if pieces is None else pieces)
        path.chmod(self.mode & 0o777 | 0o600)
        if pieces is None:
            changed_ns = _UNTOUCHED * 10**9 if self.is_large else min(self.changed_ns, time.time_ns() - _LEAST_AGE_NS)
            os.utime(path, ns=(changed_ns, changed_ns))

    def _require_unchanged(self) -> None:
        status = os.stat(self.source)
        if (status.st_size, status.st_mtime_ns) != (self.size, self.changed_ns):
            raise RuntimeError(f"{self.source} has changed since the deck was checked")


@lru_cache(maxsize=256)
def _checksum(path: str, size: int, changed: int) -> int:
    """Return the checksum of a large file, which is read again only if its size or its time changes."""
    return checksums.of_file(path, size)


class Copies:
    """Copies of large files, each lent to one run at a time. One that a run has changed is made again.

    A read-only link to the original would not do: a solver that runs as root could still write through it.
    The copies go in the folder ``parent``, which the study removes, or else beside the folder of the first run.
    """

    def __init__(self, parent: str | None = None) -> None:
        self._parent = parent
        self._free: list[Path] = []
        self._lock = threading.Lock()
        self._process = os.getpid()

    def __reduce__(self) -> tuple[type, tuple]:
        return Copies, (self._parent,)

    @contextmanager
    def lent(self, files: dict[str, DeckFile], folder: Path) -> Iterator[None]:
        """Link the files into the folder of a run, for as long as it lasts."""
        if not files:
            yield
            return
        shelf = self._take(folder)
        try:
            for name, file in files.items():
                copy = shelf / name
                if not copy.exists() or copy.stat().st_mtime != _UNTOUCHED:
                    copy.unlink(missing_ok=True)
                    file.write(copy)
                _link(copy, folder / name)
            yield
        finally:
            self._free.append(shelf)

    def _take(self, folder: Path) -> Path:
        with self._lock:
            if self._process != os.getpid():  # a fork must not use its parent's
                self._free = []
                self._process = os.getpid()
            if self._free:
                return self._free.pop()
        shelf = tempfile.mkdtemp(prefix=f"{MARKER}-", dir=self._parent or folder.parent)
        weakref.finalize(self, shutil.rmtree, shelf, ignore_errors=True)
        return Path(shelf)


def _link(copy: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(copy, target)
    except OSError:  # the file system has no links
        shutil.copy2(copy, target)
