"""A header and rows of text, from a CSV file or a workbook as people save them, and back."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import Any

from ot_rss._support import validate
from ot_rss._support.encodings import wide_encoding
from ot_rss._support.headings import key, without_unit
from ot_rss._support.numbers import is_error, is_missing, looks_numeric
from ot_rss.storage import workbooks

MAXIMUM_BYTES = 100_000_000
_TITLE_LINES = 200
_DELIMITERS = (";", "\t", ",", "|", " ")

# A row's number in the file, and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """``delimiter`` is None for a workbook."""

    delimiter: str | None
    header: list[str]
    rows: list[Row]


def write(path: Path, header: list[str], rows: list[list[Any]]) -> None:
    """As a workbook if the name ends in .xlsx, and else as CSV. None is an empty cell."""
    if path.suffix.lower() == ".xlsx":
        workbooks.write(path, header, rows)
        return
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        csv.writer(file).writerows(
            [_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in [header, *rows]
        )


def _as_text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{name}" if re.match(r"\s*[=+\-@]|[\t\r]", name) else name


def _keys(cells: list[str], anchor: str) -> list[str]:
    return [anchor if anchor in (key(cell), without_unit(cell)) else key(cell) for cell in cells]


def _no_header(anchor: str) -> ValueError:
    column = "an 'id' column" if anchor == "id" else f"a column {anchor!r}"
    return ValueError(f"no header with {column} and an output column in the first {_TITLE_LINES} rows")


def read(path: Path, anchor: str = "id") -> Sheet:
    """The table that has a column of this key, with numbers in it."""
    with path.open("rb") as file:
        data = b"" if path.stat().st_size > MAXIMUM_BYTES else file.read(MAXIMUM_BYTES + 1)
    if max(path.stat().st_size, len(data)) > MAXIMUM_BYTES:
        raise ValueError(f"the file passes the size limit of {MAXIMUM_BYTES // 10**6} MB: split it")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted workbook: save it as .xlsx or CSV")
    return _of_workbook(path, anchor) if data.startswith(b"PK\x03\x04") else _of_text(_decode(data), anchor)


def _of_workbook(path: Path, anchor: str) -> Sheet:
    found = {}
    for title, table in workbooks.read(path, MAXIMUM_BYTES).items():
        rows = [
            (number, cells) for number, cells in enumerate(table, 1) if any(cells) and not _is_comment(cells, anchor)
        ]
        tops = ([cells for _, cells in rows[start : start + 3]] for start in range(min(len(rows), _TITLE_LINES)))
        headers = [(has_data, start) for start, top in enumerate(tops) if (has_data := _heads(top, anchor)) is not None]
        if headers:
            found[title] = _sheet(None, rows[max(headers, key=_header_rank)[1] :], anchor)
    if len(found) > 1:
        raise ValueError(f"the sheets {validate.listed(list(found))} each have a column {anchor!r}: keep one of them")
    if not found:
        raise _no_header(anchor)
    return next(iter(found.values()))


def _decode(data: bytes) -> str:
    encoding = wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        text = data.removeprefix(b"\xef\xbb\xbf").decode(
            "cp1252", errors="replace"
        )  # digits are the same in every code page
    return text.replace("\ufeff", "").replace("\0", "\N{SYMBOL FOR NULL}").rstrip("\x1a")


def _rows(lines: list[str], delimiter: str, skipped: int, anchor: str, strict: bool = True) -> Iterator[Row]:
    """The rows that hold anything, each with the line at which it starts."""
    starts: list[int] = []
    padded_quote = re.compile(rf'" +(?={re.escape(delimiter)}|$)')

    def fed() -> Iterator[str]:
        for number, line in enumerate(lines, skipped + 1):
            line = _spaced(line, anchor) if delimiter == " " else padded_quote.sub('"', line)
            if starts or not _is_comment(line.strip().split(delimiter), anchor):  # a comment may hold any quote
                starts.append(number)
                yield line

    try:
        for row in csv.reader(fed(), delimiter=delimiter, skipinitialspace=True, strict=strict):
            cells, start = [cell.strip() for cell in row], starts[0]
            starts.clear()
            if any(cells) and not _is_comment(cells, anchor):
                yield start, cells
    except csv.Error as error:
        raise ValueError(f"row {starts[0]}: a quote is left open, or stands in a quoted cell ({error})") from None


def _spaced(line: str, anchor: str) -> str:
    """Words between single spaces. A '#' before a header, as numpy.savetxt writes it, is no column, nor is a unit."""
    words = line.split()
    if anchor not in _keys(words, anchor):
        return " ".join(words)
    return re.sub(r" (?=[\[(]\S*[\])]( |$))", "\N{NO-BREAK SPACE}", " ".join(words[1:] if words[0] == "#" else words))


def _of_text(text: str, anchor: str) -> Sheet:
    lines = io.StringIO(text, newline=None).readlines()
    lines = ["\n" if re.fullmatch(r"```\w*\s*", line) else line for line in lines]  # the fence of a chat or a README
    headers = []
    for start, delimiter in product(range(min(len(lines), _TITLE_LINES)), _DELIMITERS):
        if anchor in key(lines[start]):
            top = islice(_rows(lines[start : start + _TITLE_LINES], delimiter, start, anchor, strict=False), 3)
            has_data = _heads([cells for _, cells in top], anchor)
            headers += [] if has_data is None else [(has_data, start, delimiter)]
    if not headers:
        raise _no_header(anchor)
    _, start, delimiter = max(headers, key=_header_rank)
    return _sheet(delimiter, list(_rows(lines[start:], delimiter, start, anchor)), anchor)


def _heads(top: list[list[str]], anchor: str) -> bool | None:
    """None unless the first row has the anchor. Then whether numbers follow, which they do not below a title."""
    keys = _keys(top[0], anchor) if top else []
    if anchor not in keys or len(keys) < 2:
        return None
    below = top[2:] if len(top) > 2 and _holds_units(top[1], keys, anchor) else top[1:]
    return not below or any(map(looks_numeric, below[0][keys.index(anchor) :][:1]))


def _header_rank(found: tuple[Any, ...]) -> tuple[bool, int]:
    """The first header with ids below it, or else the last."""
    return found[0], 0 if found[0] else found[1]


def _holds_units(cells: list[str], keys: list[str], anchor: str) -> bool:
    """Text, no number but the 1 of a pure number, and none below the anchor."""
    words = [cell for cell in cells if not (is_missing(cell) or is_error(cell) or cell == "1")]
    anchored = any(looks_numeric(cell) or key(cell) == anchor for cell in cells[keys.index(anchor) :][:1])
    return bool(words) and not anchored and anchor not in map(key, words) and not any(map(looks_numeric, words))


def _sheet(delimiter: str | None, rows: list[Row], anchor: str) -> Sheet:
    (_, header), *body = rows
    units = [cells for _, cells in body[:1] if _holds_units(cells, _keys(header, anchor), anchor)]
    return Sheet(delimiter, header, [row for row in body if row[1] not in (header, *units)])  # joined files repeat both


def _is_comment(cells: list[str], anchor: str) -> bool:
    # A spreadsheet's error value, such as #N/A, is data.
    return bool(re.match(r"#(\s|$|[a-z-])", cells[0])) and anchor not in (key(cell.strip('" ')) for cell in cells)
