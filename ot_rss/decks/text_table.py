"""A table of numbers in a solver's text file, with whatever titles, headings and rules surround it."""

import csv
import re
from collections import Counter
from functools import cached_property
from itertools import pairwise

import numpy as np

from ot_rss._support import validate
from ot_rss._support.display import without_codes
from ot_rss._support.headings import key, without_unit
from ot_rss._support.numbers import NumberReader, is_error, is_missing, looks_numeric
from ot_rss._support.validate import Array
from ot_rss.decks.logs import Log
from ot_rss.decks.matching import Doubt

MAXIMUM_BYTES = 100_000_000
_DELIMITERS = (";", "\t", "|", ",", " ")
# The delimiter is judged on so many lines that hold a digit, and the header is sought so many lines above the numbers.
_JUDGED_LINES = 400
_HEADER_LINES = 8

_PLAIN_NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", re.ASCII)
_NO_NUMBER = re.compile(r"[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?|\*+|#{2,}|1\.#\w+)", re.I)
_COMMENT = re.compile(r"\s*\"?(?:#(?!#+(?:[\s,;]|$)\d*|[A-Z/]{3})|%|!|//)")
_SUMMARY = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|mean|average|min(?:imum)?|max(?:imum)?)\W*")
_HAS_WORD = re.compile(r"[^\W\d_]")


class TextTable:
    """The one table of a file. Each of its rows has numbers in the same columns as the first."""

    def __init__(self, log: Log) -> None:
        if log.size > MAXIMUM_BYTES:
            raise ValueError(f"{log.name} passes the limit of {MAXIMUM_BYTES // 10**6} MB for a table")
        self._log = log
        text = without_codes(log.text()).replace("\0", "").rstrip("\x1a")
        # A quoted cell may hold line ends.
        text = re.sub(r'(?<![^,;\t\n])"[^"]*"(?![^,;\t\n])', lambda cell: cell[0].replace("\n", " "), text)
        self._is_ended = text[-1:].isspace()
        self._lines = [line for line in text.split("\n") if re.search(r"[^\s;,|\"]", line)]
        self._delimiter = max(_DELIMITERS, key=self._fitness)
        self._first = self._first_row()

    def column(self, name: str | int) -> Array:
        """Return the numbers of a column, or raise a ``ValueError`` that quotes the line which is in doubt."""
        place = self._place_of(name)
        cells = [cells[place] for _, cells in self._rows]
        _, last_row = self._rows[-1]
        if not any(last_row[place + 1 :]):
            self._check_ending(cells)
        # A solver writes a decimal point, unless this column has a comma.
        numbers = NumberReader(cells, self._delimiter, None if any("," in cell for cell in cells) else ".")
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                if not _is_number(cell):
                    raise ValueError(f"{cell[:40]!r} is not a number")
                values[row] = numbers.read(cell)[0]
            except ValueError as error:
                raise Doubt(str(error).partition(". Pass")[0], self._log, self._rows[row][0]) from None
        return values

    @property
    def begins_with_index(self) -> bool:
        """Whether its first column is the number of the row, as ngspice prints it."""
        return any(key(names[0]) == "index" for names in self._headers)

    def _split(self, line: str, delimiter: str) -> list[str]:
        line = " ".join(line.split()) if delimiter == " " else line.strip(" ")
        if '"' in line:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            cells = line.split(delimiter)
        cells = [cell.strip() for cell in cells]
        if delimiter == " ":  # the brackets of a vector, as OpenFOAM writes it
            cells = [cell.strip("()") if _is_number(cell.strip("()")) else cell for cell in cells]
        return cells

    def _fitness(self, delimiter: str) -> tuple[float, int]:
        """Return how much of the first lines a delimiter turns into numbers, and into how many columns."""
        lines = [
            line for line in self._lines[: 10 * _JUDGED_LINES] if re.search(r"\d", line) and not _COMMENT.match(line)
        ]
        rows = [self._split(line, delimiter) for line in lines[:_JUDGED_LINES]]
        rows = [cells for cells in rows if _is_numeric(cells)]
        if not rows:
            return 0.0, 0
        width, count = Counter(len(_trimmed(cells)) for cells in rows).most_common(1)[0]
        rows = [cells for cells in rows if len(_trimmed(cells)) == width]
        # A space in a number shows that the wrong delimiter left two numbers together, unless it groups thousands.
        is_clean = [not re.search(r"\d[ \t]+(?!\d{3}\b)[-+\d]|[;|\t]|,$", cell) for cells in rows for cell in cells]
        return count * float(np.mean(is_clean)) ** 4, width

    @cached_property
    def _shape(self) -> tuple[bool, ...]:
        """Which cells of a usual row hold numbers."""
        lines = [line for line in self._lines[: 10 * _JUDGED_LINES] if not _COMMENT.match(line)]
        rows = (self._split(line, self._delimiter) for line in lines)
        shapes = Counter(tuple(map(_is_value, _trimmed(cells))) for cells in rows if _is_numeric(cells))
        if not shapes:
            raise ValueError(f"{self._log.name} holds no table of numbers")
        return max(shapes, key=lambda shape: (shapes[shape], sum(shape)))

    @property
    def _width(self) -> int:
        return len(self._shape)

    def _first_row(self) -> int:
        """Return the first line of numbers. A row whose cells are empty or touch still counts, to be refused later."""
        shape = self._shape
        first = next(number for number, line in enumerate(self._lines) if self._shape_of(line) == shape)
        while first and self._is_damaged_row(self._lines[first - 1]):
            first -= 1
        return first

    def _is_damaged_row(self, line: str) -> bool:
        """Return whether a line just above the usual rows is one too, and no heading or count of the rows."""
        start = self._split(line, self._delimiter)[self._shape.index(True) :][:1] or [""]
        is_heading = bool(_HAS_WORD.search(start[0])) and not re.search(r"\d\.\d|^\D+ \d+$", start[0])
        is_heading = is_heading and not _is_value(start[0]) and not is_missing(start[0])
        return self._is_row(line) and not is_heading and not line.strip().isdigit()

    def _shape_of(self, line: str) -> tuple[bool, ...]:
        return () if _COMMENT.match(line) else tuple(map(_is_value, _trimmed(self._split(line, self._delimiter))))

    def _is_row(self, line: str) -> bool:
        """Return whether a line is meant as a row of the table, even if it is damaged."""
        cells = self._split(line, self._delimiter)
        is_overflow = "***" in line and len(cells) == self._width
        if (
            _COMMENT.match(line)
            or _SUMMARY.fullmatch(cells[0])
            or not (is_overflow or re.search(r"(?i)\d|nan|inf", line))
        ):
            return False
        own = [cell for cell, is_number in zip(cells, self._shape, strict=False) if is_number]
        numbers = [bool(_is_value(cell) or re.match(r"[-+*]*\.?\d[-+*.\deEdD]*$", cell)) for cell in own]
        if own and own[0].isalpha() and not numbers[0] and not is_missing(own[0]):  # a footer, such as RMS 2.1
            return False
        return bool(own) and (numbers[0] or 2 * sum(numbers) >= len(own))

    @cached_property
    def _rows(self) -> list[tuple[str, list[str]]]:
        """Each row, as its line and its cells."""
        above = {" ".join(line.split()) for line in self._lines[: self._first]}
        rows: list[tuple[str, list[str]]] = []
        stranger = None
        for line in self._lines[self._first :]:
            cells = self._split(line, self._delimiter)
            if not all(map(_is_number, cells)):
                if " ".join(line.split()) in above:  # each page of a long table repeats its title
                    continue
                if not self._is_row(line):
                    if re.fullmatch(r"\s*\*{3}[*\s]*", line):  # every field overflows, unless it is a closing rule
                        if rows and len(line.rstrip()) == len(rows[-1][0].rstrip()):
                            raise Doubt("a row has overflowed", self._log, line)
                        stranger = stranger or line
                    if _HAS_WORD.search(line) and (not _COMMENT.match(line) or self._heads_another_table(line)):
                        stranger = stranger or line
                    continue
            if stranger:
                raise Doubt("the table is interrupted, or another one follows", self._log, stranger)
            if len(_trimmed(cells)) > self._width or (len(cells) < self._width and self._lacks_a_number(cells)):
                raise Doubt(f"the other rows have {self._width} cells", self._log, line)
            rows.append((line, cells + [""] * (self._width - len(cells))))
        return rows

    def _lacks_a_number(self, cells: list[str]) -> bool:
        return self._delimiter == " " or any(self._shape[len(cells) :])

    def _heads_another_table(self, comment: str) -> bool:
        """Return whether a comment has a name for each column, and begins or is marked as this table's header is."""
        is_header_a_comment = self._first > 0 and bool(_COMMENT.match(self._lines[self._first - 1]))
        return any(
            is_header_a_comment or names[:1] == own[:1] for names in self._names_in(comment) for own in self._headers
        )

    def _refuse_earlier_table(self) -> None:
        """Raise a ``Doubt`` if two rows of numbers lie above the table. The number of a column could mean theirs."""
        for lines in pairwise(self._lines[: self._first]):
            upper, lower = map(self._shape_of, lines)
            if upper == lower and len(upper) > 1 and all(upper):
                raise Doubt("another table comes first, so name the column by its heading", self._log, lines[0])

    def _check_ending(self, cells: list[str]) -> None:
        """Without an end to its line, the last number is whole only if all have the same digits after their point."""
        line = self._rows[-1][0]
        if self._is_ended or line is not self._lines[-1] or not line.endswith(cells[-1]):
            return
        shapes = {re.sub(r"[-+\d]", "0", re.sub(r"^[^.,]*", "", cell)) for cell in cells}
        if len(cells) < 3 or len(shapes) > 1 or shapes == {""}:
            raise Doubt("the file ends in a number, which may be cut short", self._log, line)

    @cached_property
    def _headers(self) -> list[list[str]]:
        """The lines above the numbers that have a name for each column, the nearest first."""
        lines = self._lines[max(self._first - _HEADER_LINES, 0) : self._first]
        return [names for line in reversed(lines) for names in self._names_in(line)]

    def _names_in(self, line: str) -> list[list[str]]:
        line = re.sub(r"^\s*(?:#|%|!|//)\s*", "", line)
        ways = [self._split(line, self._delimiter)]
        if self._delimiter in " \t":  # a name may hold single spaces, or be followed by its unit
            ways.append(re.split(r"\s{2,}|\t", line.strip()))
            ways.append(re.findall(r"\S+(?: [\[(][^\])]*[\])])?", line))
        for names in ways:
            if len(_trimmed(names)) == self._width or (len(names) >= self._width and self._has_empty_columns(names)):
                return [names[: self._width]]
        return []

    def _has_empty_columns(self, names: list[str]) -> bool:
        """Return whether the rows have as many cells as a header has names, although their last ones are empty."""
        return self._delimiter != " " and len(self._split(self._lines[self._first], self._delimiter)) == len(names)

    def _place_of(self, name: str | int) -> int:
        if not isinstance(name, str):
            self._refuse_earlier_table()
            if not -self._width <= name < self._width:
                raise ValueError(
                    f"{self._log.name} has {self._width} columns, numbered from 0, and so no column {name}"
                )
            return name % self._width
        for spelling, wanted in ((str, name), (key, key(name)), (without_unit, key(name))):
            for names in self._headers:
                places = [place for place, heading in enumerate(names) if spelling(heading) == wanted]
                if len({tuple(cells[place] for _, cells in self._rows) for place in places}) > 1:
                    raise ValueError(f"{self._log.name} has several columns {name!r}: give the number of one")
                if places:
                    return places[0]
        if not self._headers:
            raise ValueError(
                f"{self._log.name} has no header for its {self._width} columns: give a number for {name!r}"
            )
        raise ValueError(f"{self._log.name} has no column {name!r}, among ({validate.listed(self._headers[0])})")


def _trimmed(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones at the end."""
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _is_number(cell: str) -> bool:
    return bool(
        _PLAIN_NUMBER.fullmatch(cell) or (looks_numeric(cell) and not _NO_NUMBER.fullmatch(cell) and cell[-1] != ",")
    )


def _is_value(cell: str) -> bool:
    return bool(_is_number(cell) or _NO_NUMBER.fullmatch(cell) or is_error(cell))


def _is_numeric(cells: list[str]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return any(map(_is_number, filled)) and 3 * sum(map(_is_value, filled)) >= len(filled)
