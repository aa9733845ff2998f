"""The files that each run needs as they are."""

import os
import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

_LARGE = 2**20


@dataclass(frozen=True)
class DeckFile:
    """``data`` is None for a large one, until it has to travel."""

    source: Path
    mode: int
    checksum: int
    data: bytes | None

    @classmethod
    def of(cls, source: Path) -> "DeckFile":
        status = source.stat()
        if status.st_size >= _LARGE:
            return cls(source, status.st_mode, _checksum(source, status.st_size, status.st_mtime_ns), None)
        data = source.read_bytes()
        return cls(source, status.st_mode, zlib.crc32(data), data)

    @property
    def is_large(self) -> bool:
        return self.data is None or len(self.data) >= _LARGE

    def loaded(self) -> "DeckFile":
        return self if self.data is not None else replace(self, data=self.source.read_bytes())

    def write(self, path: Path, data: bytes | None = None) -> None:
        data = self.data if data is None else data
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(self.source, path) if data is None else path.write_bytes(data)
        path.chmod(self.mode & 0o777 | 0o600)


@lru_cache(maxsize=256)
def _checksum(path: Path, size: int, changed: int) -> int:
    checksum = 0
    with path.open("rb") as file:
        while piece := file.read(2**22):
            checksum = zlib.crc32(piece, checksum)
    return checksum


class Copies:
    """Copies of large files, each lent to one run at a time. One that a run has changed is made again.

    A read-only link to the original would not do: a solver that runs as root could still write through it.
    """

    def __init__(self) -> None:
        self._free: list[Path] = []
        self._lock, self._process = threading.Lock(), os.getpid()
        #: Where they go. The study removes it, since its workers are killed.
        self.parent: Path | None = None

    def __reduce__(self) -> tuple[type, tuple, dict]:
        return Copies, (), {"parent": self.parent}

    @contextmanager
    def lent(self, files: dict[str, DeckFile], folder: Path) -> Iterator[None]:
        shelf = self._take() if files else Path()
        try:
            for name, file in files.items():
                copy, target = shelf / name, folder / name
                if not copy.exists() or copy.stat().st_mtime != _UNTOUCHED:
                    copy.unlink(missing_ok=True)
                    file.write(copy)
                    os.utime(copy, (_UNTOUCHED, _UNTOUCHED))
                target.parent.mkdir(parents=True, exist_ok=True)
                _link(copy, target)
            yield
        finally:
            if files:
                self._free.append(shelf)

    def _take(self) -> Path:
        with self._lock:
            if self._process != os.getpid():  # a fork must not use its parent's
                self._free, self._process = [], os.getpid()
            if self._free:
                return self._free.pop()
        if self.parent:
            self.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        shelf = tempfile.mkdtemp(prefix="ot_rss-", dir=self.parent)
        weakref.finalize(self, shutil.rmtree, shelf, ignore_errors=True)
        return Path(shelf)


# The time that a copy bears until a run writes to it.
_UNTOUCHED = 1_000_000_000


def _link(copy: Path, target: Path) -> None:
    for make in (os.link, os.symlink, shutil.copy):
        try:
            make(copy, target)
            return
        except OSError:  # another file system, or one without links
            if make is shutil.copy:
                raise
