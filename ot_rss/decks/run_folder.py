"""The folder of one run: which files the run wrote itself, and the record that lets it be read again."""

import json
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ot_rss._support import audit, checksums, validate
from ot_rss._support.own_files import MARKER
from ot_rss.adapters.returned import numbers_in, read
from ot_rss.decks.logs import Log

PRINTED = ("stdout", "stderr")
NO_FILE = "there is no file"
OVERWRITTEN = "a later run has written to it"
_RECORD = f"{MARKER}-run"


@dataclass
class Record:
    """What must be known of a run to read its folder, now or later.

    Attributes
    ----------
    point : list of float
    deck : int
        A checksum of all that the run was given but its inputs.
    steps : list
        For each step that was made, its name in a message and its exit status.
    starts : list
        For each of those steps: what it runs, and the sizes of ``stdout`` and ``stderr`` when it began.
    is_complete : bool
        Whether all steps were made.
    given : dict
        For each file that came with the deck unfilled: its size, its time and its checksum.
    unwritten : list of str
        Those of them that the run left as they were. A large one is a link, which a later run may write to.
    readings : list of int
        A checksum of the outputs, for each time that they were read. Other outputs of this run are the user's own.
    written : list of str or None
        The files that the run made, by which any that are cleared away later can be told. None if that is not known.
    """

    point: list[float]
    deck: int
    steps: list[tuple[str, int]] = field(default_factory=list)
    starts: list[tuple[str, dict[str, int]]] = field(default_factory=list)
    is_complete: bool = False
    given: dict[str, tuple[int, int, int]] = field(default_factory=dict)
    unwritten: list[str] = field(default_factory=list)
    readings: list[int] = field(default_factory=list)
    written: list[str] | None = None

    def note_reading(self, outputs: dict[str, Any] | None) -> None:
        values = numbers_in(read(outputs)[0]) if outputs else []
        self.readings.append(_checksum_of_numbers(values))

    def has_given(self, outputs: Iterable[float]) -> bool:
        """Return whether these outputs were read from the folder, as far as can be told."""
        return not self.readings or _checksum_of_numbers(outputs) in self.readings

    def save(self, folder: Path) -> None:
        """Write it into a folder. If that cannot be done, the run still counts, and only cannot be read again."""
        with suppress(OSError):
            (folder / _RECORD).write_text(json.dumps(asdict(self)))

    @staticmethod
    def was_begun_in(folder: Path) -> bool:
        """Return whether a folder has a record, if only an unfinished one."""
        return (folder / _RECORD).exists()

    @classmethod
    def load(cls, folder: Path) -> "Record | None":
        """Return the record in a folder, or None if its run did not get to the end."""
        try:
            record = cls.as_saved(folder)
        except (OSError, ValueError, TypeError):
            return None
        return record if record.readings else None

    @classmethod
    def as_saved(cls, folder: Path) -> "Record":
        """Return the record in a folder, finished or not."""
        return cls(**json.loads((folder / _RECORD).read_text()))


class RunFolder:
    """The files that one run wrote. ``filled`` puts its values into the name of a file."""

    def __init__(self, path: Path, record: Record, filled: Callable[[str], str]) -> None:
        self.path = path
        self.record = record
        self._filled = filled

    def log(self, file: str, needs_all: bool = False) -> Log:
        """Return what the run wrote to a file, or raise a ``ValueError`` if it wrote nothing.

        If the file begins as it did when it came with the deck, the run may have added to it or written it anew. Only
        its end is surely the run's own, which does not serve a reader that ``needs_all``.
        """
        name = self.name_of(file)
        path = self.path / name
        if not path.is_file():
            raise ValueError(f"{NO_FILE} {name}")
        if self.is_left_over(name):
            raise ValueError(f"{name} came with the files of the deck, and this run did not write it")
        size, _, checksum = self.record.given.get(name, (0, 0, 0))
        is_appended = 0 < size < path.stat().st_size and checksums.of_file(path, size) == checksum
        if is_appended and needs_all:
            raise ValueError(f"{name} came with the files of the deck, and still begins so: leave it out of them")
        return Log(path, name, size if is_appended else 0)

    def note_start(self, program: str) -> None:
        """Note where the printed output of the next step begins."""
        files = [self.path / name for name in PRINTED]
        sizes = {file.name: file.stat().st_size if file.exists() else 0 for file in files}
        self.record.starts.append((program, sizes))

    def note_files(self) -> None:
        """Note the files that the run has made, when it has just ended."""
        self.record.written = sorted(self._file_names() - self.record.given.keys())

    def cleared_files(self) -> set[str]:
        """Return the files that the run made, and that have been removed since."""
        return set(self.record.written or ()) - self._file_names()

    def _file_names(self) -> set[str]:
        names: set[str] = set()
        for folder, _, files in os.walk(self.path):
            inner = Path(folder).relative_to(self.path)
            names.update((inner / file).as_posix() for file in files if not file.startswith(MARKER))
        return names

    def name_of(self, file: str) -> str:
        """Return the name that a file of the deck has in this run."""
        return Path(os.path.normpath(self._filled(file))).as_posix()

    def is_left_over(self, name: str) -> bool:
        """Return whether a file is still as it came with the deck."""
        return name in self.record.unwritten or self._is_as_given(name)

    def _is_as_given(self, name: str) -> bool:
        if name not in self.record.given or not (self.path / name).is_file():
            return False
        status = (self.path / name).stat()
        return (status.st_size, status.st_mtime_ns) == tuple(self.record.given[name][:2])

    def read_by(self, function: Callable[[Path], Any]) -> Any:
        """Call a user's reader. It must open something that the run wrote, if it opens anything here."""
        if not self.record.given:
            return function(self.path)
        opened = set()

        def note(event: str, arguments: tuple[Any, ...]) -> None:
            if event == "open" and not isinstance(arguments[0], int):
                path = Path(os.path.abspath(os.fsdecode(arguments[0])))
                if path.is_relative_to(self.path):
                    opened.add(path.relative_to(self.path).as_posix())

        with audit.listening(note):
            value = function(self.path)
        if opened and all(map(self.is_left_over, opened)):
            names = validate.listed(sorted(opened))
            raise ValueError(f"it reads only {names}, which came with the files of the deck and this run did not write")
        for name in opened.intersection(self.record.unwritten):
            if not self._is_as_given(name):
                raise ValueError(f"{NO_FILE} {name} as this run had it, since {OVERWRITTEN}")
        return value


def _checksum_of_numbers(values: Iterable[float]) -> int:
    return checksums.of_text(sorted(float(value) for value in values if np.isfinite(value)))
