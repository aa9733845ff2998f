"""All that is wrong with a TOML file, each with its place, so that one reading shows every error."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from ot_rss._support import display
from ot_rss.toml_study.wording import in_words_of_the_file

#: The keys that lead to a value.
Place = tuple[str, ...]

_MOST_SHOWN = 50
_KEY = r"""(?:[\w-]+|"[^"\n]*"|'[^'\n]*')"""
_DOTTED = rf"{_KEY}(?:[ \t]*\.[ \t]*{_KEY})*"
_BEGINNING = re.compile(rf"[ \t]*(?:\[+[ \t]*(?P<table>{_DOTTED})[ \t]*\]|(?P<key>{_DOTTED})[ \t]*=)")


class Problems:
    """The errors in the file of this ``name``, which has this ``text``."""

    def __init__(self, name: str, text: str) -> None:
        self._name = name
        self._text = text
        self._found: list[tuple[int, Place, str]] = []

    def add(self, place: Place, message: str, line: int | None = None) -> None:
        """Note an error at a key, or else on a line."""
        self._found.append((line or self._line_of(place), place, message))

    @contextmanager
    def at(self, *place: str) -> Iterator[None]:
        """Note an error that is raised about this place, and go on after the block."""
        try:
            yield
        except (ValueError, TypeError, OSError, RuntimeError, ArithmeticError, ImportError) as error:
            self.add(place, in_words_of_the_file(str(error)))

    def lie_in(self, *place: str) -> bool:
        """Return whether there is an error at this place or within it, so that later checks would only echo that."""
        return any(own[: len(place)] == place for _, own, _ in self._found)

    def raise_any(self) -> None:
        """Raise one ``ValueError`` with a line for each error, in the order of the file."""
        if not self._found:
            return
        lines = []
        for line, place, message in sorted(dict.fromkeys(self._found), key=lambda each: each[0]):
            where = ", ".join(filter(None, [f"line {line}" if line else "", ".".join(place)]))
            lines.append(f"  {display.one_line(f'{where}: {message}' if where else message)[:1000]}")
        more = [f"  and {len(lines) - _MOST_SHOWN:,} more"] if len(lines) > _MOST_SHOWN else []
        count = f"{len(lines):,} errors" if len(lines) > 1 else "an error"
        raise ValueError("\n".join([f"{self._name} has {count}:", *lines[:_MOST_SHOWN], *more]))

    def _line_of(self, place: Place) -> int:
        """Return the line of a key or of the nearest table that holds it, or else 0."""
        holders = (place[:length] for length in range(len(place), 0, -1))
        return next((self._lines[each] for each in holders if each in self._lines), 0)

    @cached_property
    def _lines(self) -> dict[Place, int]:
        """The first line of each table and key that begins a line. The parser of TOML does not tell."""
        lines: dict[Place, int] = {}
        table: Place = ()
        for number, line in enumerate(self._text.split("\n"), 1):
            if not (found := _BEGINNING.match(line)):
                continue
            keys = tuple(key.strip("\"'") for key in re.findall(_KEY, found["table"] or found["key"]))
            if found["table"] and line[found.end() :].partition("#")[0].strip(" \t]"):
                continue  # it is a row of an array
            table = keys if found["table"] else table
            place = table if found["table"] else table + keys
            for length in range(1, min(len(place), 4) + 1):
                lines.setdefault(place[:length], number)
        return lines
