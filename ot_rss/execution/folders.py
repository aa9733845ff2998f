"""A folder for each run. Only one that bears the study's label is ever deleted."""

import json
import os
import shutil
import stat
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from ot_rss._support.own_files import MARKER

ITS_FOLDER = "Its folder is"
KEEP = ("failed", "all", "none")
# Until the study has saved a run, this file in its folder holds its outputs.
_UNSAVED = f"{MARKER}-unsaved"
# This file marks a folder that is no longer wanted, but could not be deleted yet.
_SPENT = f"{MARKER}-spent"
# With fewer free bytes, a disk counts as full.
_LEAST_ROOM = 2**16
# The threads of a process share its working folder.
_WORKING_FOLDER = threading.RLock()


@dataclass(frozen=True)
class RunFolders:
    """Without a ``path``, they are in the temporary folder of the machine that makes the run.

    The path is text, which a worker on another system can unpickle. A run's folder is named by its row plus
    ``first_id``.
    """

    label: str
    path: str | None = None
    keep: str = "failed"
    first_id: int = 0

    @property
    def root(self) -> Path:
        return Path(self.path or os.path.join(tempfile.gettempdir(), f"ot_rss-{self.label}"))

    @property
    def shelf(self) -> Path:
        """The folder for copies of the deck. It lies beside those of the runs, so that they can link to it."""
        return self.root / f"{MARKER}-deck-{self.label}-{self.first_id}"

    def of_run(self, run: int) -> Path:
        """Return ``root/<id>``, or ``root/<id>-2`` and so on if something else has that name."""
        shown = self.first_id + run
        names = (f"{shown}-{turn}" if turn > 1 else str(shown) for turn in count(1))
        free = None
        for folder in (self.root / name for name in names):
            if self._is_own(folder) and not (folder / _SPENT).exists():
                return folder
            if not os.path.lexists(folder):
                if free:  # one gap may be a folder that was in the way, and has gone since
                    return free
                free = folder
        raise AssertionError

    def kept(self, run: int) -> Path | None:
        """Return the folder of a run, if there is one."""
        folder = self.of_run(run)
        return folder if folder.exists() else None

    def make_root(self) -> None:
        self.root.mkdir(mode=0o777 if self.path else 0o700, parents=True, exist_ok=True)

    def fresh(self, run: int) -> Path:
        """Return an empty folder for a run."""
        self.make_root()
        if earlier := self.kept(run):
            self.remove(earlier)
        folder = self.of_run(run)
        folder.mkdir()
        try:
            (folder / MARKER).write_text(self.label)
        except OSError:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        return folder

    def keeps(self, failed: bool) -> bool:
        """Return whether the folder of such a run stays."""
        return self.keep == "all" or (failed and self.keep == "failed")

    def close_failed(self, run: int, cause: str) -> str:
        """Keep or remove the folder of a run that has failed, and return its cause with the folder if that stays."""
        folder = self.kept(run)
        if folder is None:
            return cause
        if not self.keeps(failed=True):
            self.remove(folder)
            return cause
        self.forget_unsaved(run)
        return with_folder(cause, folder)

    def note_unsaved(self, folder: Path, outputs: dict[str, Any]) -> None:
        """Leave the outputs of a finished run in its folder, in case the study never gets to save them."""
        with suppress(OSError):
            (folder / _UNSAVED).write_text(json.dumps(outputs))

    def unsaved(self, run: int) -> dict[str, Any] | None:
        """Return what ``note_unsaved`` left for a run."""
        try:
            return dict(json.loads((self.of_run(run) / _UNSAVED).read_text()))
        except (OSError, ValueError):
            return None

    def unsaved_runs(self) -> list[int]:
        """Return the runs whose folders wait for ``release``."""
        ids = [int(file.parent.name.partition("-")[0]) for file in self._own_files(_UNSAVED)]
        return [run - self.first_id for run in ids if run >= self.first_id]

    def forget_unsaved(self, run: int) -> None:
        with suppress(OSError):
            (self.of_run(run) / _UNSAVED).unlink()

    def release(self, run: int) -> None:
        """Let go of the folder of a finished run, which the study has saved."""
        if self.keeps(failed=False):
            self.forget_unsaved(run)
        elif folder := self.kept(run):
            self.remove(folder)

    def is_full(self) -> bool:
        try:
            return shutil.disk_usage(self.root).free < _LEAST_ROOM
        except OSError:
            return False

    def tidy(self) -> None:
        """Remove the copies of the deck, and the folders that could not be deleted before."""
        shutil.rmtree(self.shelf, ignore_errors=True)
        for file in self._own_files(_SPENT):
            self.remove(file.parent)
        if self.path is None:
            with suppress(OSError):  # it holds failed runs
                self.root.rmdir()

    def remove(self, folder: Path) -> None:
        """Delete the folder of a run. If a file in it is still open on Windows, it stays marked for ``tidy``."""
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.is_dir() or folder.is_symlink():
            return
        for path in (folder, *folder.rglob("*")):  # a solver may have left something that is read-only
            if not path.is_symlink() and (path.is_dir() or os.name == "nt"):
                with suppress(OSError):
                    path.chmod(stat.S_IRWXU)
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            (folder / _SPENT).touch()
            (folder / MARKER).write_text(self.label)

    def _own_files(self, name: str) -> list[Path]:
        files = self.root.glob(f"[0-9]*/{name}")
        return [file for file in files if file.parent.name.partition("-")[0].isdigit() and self._is_own(file.parent)]

    def _is_own(self, folder: Path) -> bool:
        try:
            return not folder.is_symlink() and (folder / MARKER).read_bytes() == self.label.encode()
        except OSError:
            return False


def with_folder(cause: str, folder: Path) -> str:
    """Return the cause of a failure, with the folder that is kept."""
    return f"{cause.rstrip('.')}. {ITS_FOLDER} {folder}"


@contextmanager
def inside(folder: Path) -> Iterator[None]:
    """Make a folder the working folder. Threads take turns, as those of a Dask worker must."""
    with _WORKING_FOLDER:
        before = os.getcwd()
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(before)
