"""What a run has left in its folder: whether it finished, and its outputs."""

import json
import os
import re
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ot_rss._support import audit, checksums, validate
from ot_rss._support.own_files import MARKER
from ot_rss._support.processes import describe_exit
from ot_rss.adapters.models import SolverFailure
from ot_rss.adapters.returned import Unusable, numbers_in, read
from ot_rss.decks import logs
from ot_rss.decks.column import Column
from ot_rss.decks.logs import Log, quoted
from ot_rss.decks.matching import PICKS, Match
from ot_rss.decks.patterns import Pattern

Reader = Match | Column | Callable[[Path], Any]
#: The names, in the identity of a deck, of the parts that only say how its results are read.
READING_PARTS = ("the pattern of ", "the column of ", "the reader of ", "the test of ")

_RECORD = f"{MARKER}-run"
_PRINTED = ("stdout", "stderr")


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
    is_complete : bool
        Whether all steps were made.
    given : dict
        For each file that came with the deck unfilled: its size, its time and its checksum.
    unwritten : list of str
        Those of them that the run left as they were. A large one is a link, which a later run may write to.
    readings : list of int
        A checksum of the outputs, for each time that they were read. Other outputs of this run are the user's own.
    """

    point: list[float]
    deck: int
    steps: list[tuple[str, int]] = field(default_factory=list)
    is_complete: bool = False
    given: dict[str, tuple[int, int, int]] = field(default_factory=dict)

    unwritten: list[str] = field(default_factory=list)
    readings: list[int] = field(default_factory=list)

    def note_reading(self, outputs: dict[str, Any] | None) -> None:
        values = numbers_in(read(outputs)[0]) if outputs else []
        self.readings.append(_checksum_of_numbers(values))

    def has_given(self, outputs: Iterable[float]) -> bool:
        """Return whether these outputs were read from the folder, as far as can be told."""
        return not self.readings or _checksum_of_numbers(outputs) in self.readings

    def save(self, folder: Path) -> None:
        (folder / _RECORD).write_text(json.dumps(asdict(self)))

    @classmethod
    def load(cls, folder: Path) -> "Record | None":
        """Return the record in a folder, or None if its run did not get to the end."""
        try:
            return cls(**json.loads((folder / _RECORD).read_text()))
        except (OSError, ValueError, TypeError):
            return None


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
        name = Path(os.path.normpath(self._filled(file))).as_posix()
        path = self.path / name
        if not path.is_file():
            raise ValueError(f"there is no file {name}")
        if self.is_left_over(name):
            raise ValueError(f"{name} came with the files of the deck, and this run did not write it")
        size, _, checksum = self.record.given.get(name, (0, 0, 0))
        is_appended = 0 < size < path.stat().st_size and _checksum_of_start(path, size) == checksum
        if is_appended and needs_all:
            raise ValueError(f"{name} came with the files of the deck, and still begins so: leave it out of them")
        return Log(path, name, size if is_appended else 0)

    def is_left_over(self, name: str) -> bool:
        """Return whether a file is still as it came with the deck."""
        if name in self.record.unwritten:
            return True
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
        return value


@dataclass(frozen=True)
class Sign:
    """Text that shows how a run ended. Without a ``file``, it is sought in all that the solver printed."""

    pattern: Pattern
    file: str | None

    def line_in(self, folder: RunFolder) -> str | None:
        """Return the first line that has it, or None."""
        for file in _PRINTED if self.file is None else [self.file]:
            try:
                log = folder.log(file)
            except ValueError:
                continue
            if (line := self.pattern.first_line_in(log)) is not None:
                return line
        return None

    def is_two_patterns(self, folder: RunFolder) -> bool:
        """Return whether its file is missing, and is a word that the solver printed."""
        if self.file is None or re.search(r"[./@]", self.file) or (folder.path / self.file).exists():
            return False
        as_pattern = Pattern(re.compile(rf"\b{re.escape(self.file)}\b"))
        return Sign(as_pattern, None).line_in(folder) is not None

    @property
    def place(self) -> str:
        return self.file or "what it printed"


@dataclass(frozen=True)
class Results:
    """How the results of a solver are judged and read."""

    readers: dict[str, Reader]
    success: Sign | None
    failure: Sign | None
    exit_codes: tuple[int, ...]

    @classmethod
    def of(cls, outputs: Any, success: Any, failure: Any, exit_codes: Any) -> "Results":
        """Check the arguments of a ``CommandModel``."""
        if not isinstance(outputs, Mapping) or not outputs or not all(isinstance(name, str) for name in outputs):
            raise TypeError('outputs must be a dict by name, such as {"gain": ("stdout", r"gain = (\\S+)")}')
        given_codes = exit_codes if isinstance(exit_codes, Iterable) else [exit_codes]
        codes = [validate.integer(code, "each of exitCodes", -(2**31)) for code in given_codes]
        if not codes:
            raise ValueError("exitCodes must hold at least one exit status")
        readers = {name: _reader(name, given) for name, given in outputs.items()}
        return cls(readers, _sign(success, "success"), _sign(failure, "failure"), tuple(codes))

    @property
    def files(self) -> set[str]:
        """The names of the files that it reads, as the user wrote them."""
        names = {reader.file for reader in self.readers.values() if isinstance(reader, Match)}
        names |= {reader._file for reader in self.readers.values() if isinstance(reader, Column)}
        return names | {sign.file for sign in (self.success, self.failure) if sign and sign.file}

    def identity(self) -> dict[str, int]:
        """Return a checksum of each part, by its name in a message."""
        parts = {}
        for name, reader in self.readers.items():
            if isinstance(reader, Match):
                pick = [] if reader.pick == "last" else [reader.pick]
                parts[f"the pattern of {name}"] = checksums.of_text(reader.file, reader.pattern.text, *pick)
            elif isinstance(reader, Column):
                parts[f"the column of {name}"] = checksums.of_text(reader)
            else:
                parts[f"the reader of {name}"] = checksums.of_function(reader)
        for name, sign in (("success", self.success), ("failure", self.failure)):
            if sign:
                parts[f"the test of {name}"] = checksums.of_text(sign.file, sign.pattern.text)
        if self.exit_codes != (0,):
            parts["the test of the exit status"] = checksums.of_text(sorted(self.exit_codes))
        return parts

    def may_go_on(self, folder: RunFolder) -> bool:
        """Return whether the steps so far went well, so that the next is worth making."""
        _, status = folder.record.steps[-1]
        return status in self.exit_codes and not (self.failure and self.failure.line_in(folder) is not None)

    def read(self, folder: RunFolder, run: int) -> dict[str, Any]:
        """Return the outputs, or raise a ``SolverFailure`` that holds those which could be read."""
        steps = folder.record.steps
        step, status = next(((step, status) for step, status in steps if status not in self.exit_codes), steps[-1])
        outputs: dict[str, Any] = {}
        problems = []
        if status in self.exit_codes:
            problems = self._bad_signs(folder)
            if not problems:
                outputs, problems = self._outputs(folder)
            if not problems:
                return outputs
        but = f", but {validate.listed(problems, 4)}" if problems else ""
        ending = f"{step} ended with {describe_exit(status)} in run {run}{but}"
        raise SolverFailure(f"{ending}. {logs.last_lines(folder.path)}", outputs)

    def _bad_signs(self, folder: RunFolder) -> list[str]:
        if self.failure and (line := self.failure.line_in(folder)) is not None:
            return [f"{self.failure.place} has the line {quoted(line)}"]
        if self.failure and self.failure.is_two_patterns(folder):
            return [f"it printed {self.failure.file!r}, which is no file: to give two patterns, join them with |"]
        if not folder.record.is_complete:
            return ["the later steps were not made"]
        if self.success and self.success.line_in(folder) is None:
            return [f"nothing in {self.success.place} shows success, as {self.success.pattern.text} would"]
        return []

    def _outputs(self, folder: RunFolder) -> tuple[dict[str, Any], list[str]]:
        """Return the outputs, with NaN for each that is missing, and the reasons why they are."""
        outputs = {}
        problems = []
        for name, reader in self.readers.items():
            try:
                outputs[name] = _value(reader, folder)
                values, _ = read({name: outputs[name]})
                if not np.isfinite(numbers_in(values)).all():
                    problems.append(f"{name} is NaN or infinite")
            except Unusable:
                raise
            except Exception as error:
                kind = "" if isinstance(reader, Match | Column) else f"{type(error).__name__}: "
                outputs[name] = np.nan
                problems.append(f"{name} could not be read ({kind}{str(error)[:500]})")
        return outputs, problems


def _value(reader: Reader, folder: RunFolder) -> Any:
    if isinstance(reader, Match):
        return reader.read(folder.log(reader.file, needs_all=reader.pick != "last"))
    if isinstance(reader, Column):
        return reader._read(folder.log(reader._file, needs_all=True))
    return folder.read_by(reader)


def _checksum_of_numbers(values: Iterable[float]) -> int:
    return checksums.of_text(sorted(float(value) for value in values if np.isfinite(value)))


def _checksum_of_start(path: Path, size: int) -> int:
    checksum = 0
    with path.open("rb") as file:
        while piece := file.read(min(size - file.tell(), 2**22)):
            checksum = zlib.crc32(piece, checksum)
    return checksum


def _reader(name: str, given: Any) -> Reader:
    what = f"the output {name}"
    if isinstance(given, Column):
        _inside(given._file, what)
        return given
    if callable(given):
        return given
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise TypeError(
            f"{what} must be (file, pattern), (file, pattern, pick), a Column or a function of the folder, "
            f"got {given!r}"
        )
    file, pattern, pick = (*given, "last")[:3]
    return Match(_inside(file, what), _pattern(pattern, what), validate.one_of(pick, f"the pick of {what}", PICKS))


def _sign(given: Any, argument: str) -> Sign | None:
    if given is None:
        return None
    if isinstance(given, str | re.Pattern):
        return Sign(_pattern(given, argument), None)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{argument} must be a pattern or (file, pattern), got {given!r}")
    if isinstance(given, list) and not re.fullmatch(r"stdout|stderr|\S*[./]\S*", os.fspath(given[0])):
        raise TypeError(f"{argument} must be one pattern or (file, pattern): join {given!r} with |")
    return Sign(_pattern(given[1], argument), _inside(given[0], argument))


def _inside(file: Any, what: str) -> str:
    name = os.fspath(file)
    if Path(name).anchor or ".." in Path(name).parts:
        raise ValueError(f"{what} must be read from the run's own folder, and {name} is outside it")
    return name


def _pattern(given: Any, what: str) -> Pattern:
    text = given.pattern if isinstance(given, re.Pattern) else given
    if not isinstance(text, str) or not text:
        raise TypeError(f"the pattern of {what} must be a regular expression as text, got {given!r}")
    try:
        return Pattern(re.compile(given))
    except re.error as error:
        raise ValueError(f"the pattern of {what} is no regular expression: {error}") from None
