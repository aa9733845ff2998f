"""The three ways to read an output from the folder of a run: a pattern, a column and a user's function."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from ot_rss._support import checksums, validate
from ot_rss.adapters.returned import Unusable
from ot_rss.decks.column import Column
from ot_rss.decks.logs import quoted
from ot_rss.decks.matching import PICKS, line_of_pick, picked
from ot_rss.decks.patterns import Pattern
from ot_rss.decks.run_folder import RunFolder

_PICKED = {
    "last": "the last match",
    "first": "the first match",
    "max": "the largest match",
    "min": "the smallest match",
    "all": "all matches",
}


class Reader(Protocol):
    """Reads one output. ``kind`` names it in a message."""

    kind: str

    @property
    def file(self) -> str | None:
        """The name of the file that it reads, if that is known."""

    def checksum(self) -> int:
        """Return a number that changes if it reads in another way."""

    def read(self, folder: RunFolder) -> Any:
        """Return the output, or raise a ``ValueError`` that says why there is none."""

    def in_words(self) -> str:
        """Return how it reads, for a report."""

    def source(self, folder: RunFolder) -> str:
        """Return where an output that can be read comes from."""


@dataclass
class PatternReader:
    file: str
    pattern: Pattern
    pick: str
    kind = "pattern"

    def checksum(self) -> int:
        return checksums.of_text(self.file, self.pattern.text)

    def read(self, folder: RunFolder) -> Any:
        return picked(self.pattern, folder.log(self.file, needs_all=self.pick != "last"), self.pick)

    def in_words(self) -> str:
        return f"{_PICKED[self.pick]} of {self.pattern.text} in {self.file}"

    def source(self, folder: RunFolder) -> str:
        log = folder.log(self.file)
        line = f"this line of {log.name}: {quoted(line_of_pick(self.pattern, log, self.pick))}"
        if self.pick == "all":
            return f"first {line}"
        matches = self.pattern.count_in(log)
        return line if matches == 1 else f"{line}, which is {_PICKED[self.pick]} of {matches:,}"


@dataclass
class ColumnReader:
    file: str
    column: Column
    kind = "column"

    def checksum(self) -> int:
        return checksums.of_text(self.column)

    def read(self, folder: RunFolder) -> Any:
        return self.column._read(folder.log(self.file, needs_all=True))

    def in_words(self) -> str:
        return self.column._in_words()

    def source(self, folder: RunFolder) -> str:
        return self.in_words()


@dataclass
class FunctionReader:
    function: Callable[[Path], Any]
    file = None
    kind = "reader"

    def checksum(self) -> int:
        return checksums.of_function(self.function)

    def read(self, folder: RunFolder) -> Any:
        try:
            return folder.read_by(self.function)
        except Unusable:
            raise
        except Exception as error:
            raise ValueError(f"{type(error).__name__}: {error}") from error

    def in_words(self) -> str:
        return "a function of Python"

    def source(self, folder: RunFolder) -> str:
        return self.in_words()


def to_reader(name: str, given: Any) -> Reader:
    """Check what a ``CommandModel`` was given for the output of this name."""
    what = f"the output {name}"
    if isinstance(given, Column):
        return ColumnReader(checked_file(given._file, what), given)
    if callable(given):
        return FunctionReader(given)
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise TypeError(
            f"{what} must be (file, pattern), (file, pattern, pick), a Column or a function of the folder, "
            f"got {given!r}"
        )
    file, pattern, pick = (*given, "last")[:3]
    pick = validate.one_of(pick, f"the pick of {what}", PICKS)
    return PatternReader(checked_file(file, what), checked_pattern(pattern, what), pick)


def checked_file(file: Any, what: str) -> str:
    name = os.fspath(file)
    if Path(name).anchor or ".." in Path(name).parts:
        raise ValueError(f"{what} must be read from the run's own folder, and {name} is outside it")
    return name


def checked_pattern(given: Any, what: str) -> Pattern:
    text = given.pattern if isinstance(given, re.Pattern) else given
    if not isinstance(text, str) or not text:
        raise TypeError(f"the pattern of {what} must be a regular expression as text, got {given!r}")
    try:
        return Pattern(re.compile(given))
    except re.error as error:
        advice = r"To seek a star, a plus or a bracket itself, put a backslash before it, as in \*ERROR"
        raise ValueError(f"the pattern of {what} is no regular expression: {error}. {advice}") from None
