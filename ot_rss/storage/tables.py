"""CSV files of inputs to run and of outputs that came back."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path

import numpy as np

from ot_rss import _checks
from ot_rss._checks import Array
from ot_rss.planning.runs import Runs
from ot_rss.storage.numbers import NumberReader, looks_numeric

MAXIMUM_BYTES = 100_000_000
_TITLE_LINES = 200
_DELIMITERS = (";", "\t", ",", "|", " ")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

# A row's number in the file, and its cells.
_Row = tuple[int, list[str]]


def write_inputs(path: Path, runs: Runs) -> int:
    ids = runs.pending()
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["id", *map(_as_text, _input_headings(runs))])
        writer.writerows([run, *point] for run, point in zip(ids.tolist(), runs.inputs[ids].tolist(), strict=True))
    return len(ids)


def _input_headings(runs: Runs) -> list[str]:
    return [f"{name} (input)" if _key(name) == "id" else name for name in runs.input_names]


def _as_text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{name}" if re.match(r"\s*[=+\-@]|[\t\r]", name) else name


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip().lstrip("'#").split())


@dataclass(frozen=True)
class Outputs:
    ids: Array
    values: Array
    names: list[str]
    places: list[str]


def read_outputs(path: Path, runs: Runs, decimal_mark: str | None) -> Outputs:
    """The rows that have outputs. Any doubt about any row is an error."""
    delimiter, header, rows = _split(_decode(path))
    keys = [_key(name) for name in header]
    id_column = _column(keys, "id")
    input_columns = {
        keys.index(_key(name)): axis for axis, name in enumerate(_input_headings(runs)) if keys.count(_key(name)) == 1
    }
    output_columns = _output_columns(header, rows, runs.output_names, {id_column, *input_columns})
    input_columns = {column: axis for column, axis in input_columns.items() if column not in output_columns}
    numbers = NumberReader(
        (
            cell
            for _, cells in rows
            for column in (*output_columns, *input_columns)
            for cell in cells[column : column + 1]
        ),
        delimiter,
        decimal_mark,
    )
    ids, values, places = [], [], []
    for number, cells in rows:
        try:
            cells = _padded(cells, len(header), delimiter, {id_column, *input_columns})
            if output_columns and all(cells[column] for column in output_columns):
                values.append([numbers.read(cells[column])[0] for column in output_columns])
                ids.append(_read_id(cells[id_column]))
                places.append(f"row {number}")
                for column, axis in input_columns.items() if ids[-1] < runs.size else ():
                    _check_input(numbers, cells[column], header[column], runs.inputs[ids[-1], axis])
        except ValueError as error:
            raise ValueError(f"row {number}: {error}") from None
    table = np.array(values).reshape(len(ids), len(output_columns))
    return Outputs(np.array(ids, dtype=int), table, [header[column] for column in output_columns], places)


def _decode(path: Path) -> str:
    with path.open("rb") as file:
        data = b"" if path.stat().st_size > MAXIMUM_BYTES else file.read(MAXIMUM_BYTES + 1)
    if max(path.stat().st_size, len(data)) > MAXIMUM_BYTES:
        raise ValueError(f"the file passes the size limit of {MAXIMUM_BYTES // 10**6} MB: split it")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or an archive: save the sheet as CSV")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        text = data.decode("cp1252", errors="replace")  # digits are the same in every code page
    return text.replace("\ufeff", "").rstrip("\x1a")


def _rows(lines: list[str], delimiter: str, skipped: int = 0) -> Iterator[_Row]:
    """The rows that hold anything."""
    reader = csv.reader(map(_spaced, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not _is_comment(cells):
                yield skipped + reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"row {skipped + reader.line_num}: {error}") from None


def _spaced(line: str) -> str:
    """Words between single spaces. A '#' before a header, as numpy.savetxt writes it, is no column."""
    words = line.split()
    return " ".join(words[1:] if words[:1] == ["#"] and "id" in map(_key, words) else words)


def _split(text: str) -> tuple[str, list[str], list[_Row]]:
    """The delimiter, the header and the rows below it."""
    lines = io.StringIO(text, newline=None).readlines()
    headers = []
    for start, delimiter in product(range(min(len(lines), _TITLE_LINES)), _DELIMITERS):
        if "id" not in lines[start].lower():
            continue
        rows = [cells for _, cells in islice(_rows(lines[start : start + _TITLE_LINES], delimiter, start), 2)]
        keys = [_key(cell) for cell in rows[0]] if rows else []
        if "id" in keys and len(keys) > 1:
            # A title may hold the word 'id' too, but has no id below it.
            has_data = len(rows) == 1 or any(map(looks_numeric, rows[1][keys.index("id") :][:1]))
            headers.append((has_data, start, delimiter))
    if not headers:
        raise ValueError(f"no header with an 'id' column and an output column in the first {_TITLE_LINES} rows")
    _, start, delimiter = max(headers, key=lambda found: (found[0], 0 if found[0] else found[1]))
    (_, header), *body = _rows(lines[start:], delimiter, start)
    return delimiter, header, [row for row in body if row[1] != header]  # joined files repeat their header


def _is_comment(cells: list[str]) -> bool:
    # A spreadsheet's error value, such as #N/A, is data.
    return bool(re.match(r"#(\s|$|[a-z-])", cells[0])) and "id" not in map(_key, cells)


def _column(keys: list[str], name: str) -> int:
    if keys.count(_key(name)) > 1:
        raise ValueError(f"the header has several columns named {name!r}")
    return keys.index(_key(name))


def _output_columns(header: list[str], rows: list[_Row], names: list[str], others: set[int]) -> list[int]:
    keys = [_key(name) for name in header]
    if names and all(_key(name) in keys for name in names):
        exact = len(set(map(_key, names))) < len(names) and all(header.count(name) == 1 for name in names)
        return [header.index(name) if exact else _column(keys, name) for name in names]
    spare = [column for column, key in enumerate(keys) if key and column not in others]
    numeric = [
        column
        for column in spare
        if any(looks_numeric(cell) for _, cells in rows for cell in cells[column : column + 1])
    ]
    columns = numeric or spare
    if columns and (not names or (names == ["y0"] and len(columns) == 1)):
        return [_column(keys, header[column]) for column in columns]
    wanted = f"the outputs {_checks.listed(names)}" if names else "any output"
    raise ValueError(
        f"the header ({_checks.listed(header)}) does not name {wanted}. "
        "Rename the columns, or call setOutputDescription"
    )


def _padded(cells: list[str], width: int, delimiter: str, leading: set[int]) -> list[str]:
    if any(cells[width:]):
        raise ValueError(
            f"it has {len(cells)} cells, but the header has {width}. Is a decimal comma also the separator?"
        )
    # Between spaces an empty cell leaves no trace, so the cells after it would slip into other columns.
    if delimiter == " " and len(cells) < width and not leading.issuperset(range(len(cells))):
        raise ValueError(
            f"it has {len(cells)} cells, but the header has {width}, and spaces do not show which is empty"
        )
    return cells + [""] * (width - len(cells))


def _read_id(cell: str) -> int:
    match = re.fullmatch(r"'?\+?(\d{1,15})(?:[.,]0*)?", cell, re.ASCII)
    if match and not re.fullmatch(r"[1-9]\d{0,2}[.,]000", cell):
        return int(match[1])
    scientific = re.fullmatch(r"\d\.\d+[ed][+-]?\d{1,2}", cell.lower(), re.ASCII)  # as numpy.savetxt writes it
    value = float(cell.lower().replace("d", "e")) if scientific else 0.5
    if not value.is_integer() or value > 1e15:
        raise ValueError(f"the id {cell[:40]!r} is not a plain whole number")
    return int(value)


def _check_input(numbers: NumberReader, cell: str, name: str, expected: float) -> None:
    """An input that came back with its output shows whether the row belongs to this run."""
    try:
        value, last_digit = numbers.read(cell)
    except ValueError:
        return
    if abs(value - expected) > last_digit + 1e-6 * abs(expected):
        raise ValueError(
            f"{name} is {cell}, but that run has {expected}. Is the file from another study, or sorted in part?"
        )
