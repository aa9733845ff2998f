"""Excel workbooks, through openpyxl."""

import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from ot_rss._support.numbers import Exact

_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384
_MOST_CELLS = 20_000_000
_UNCALCULATED = "a formula with no saved value: open the workbook and save it"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def _openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("an .xlsx file needs openpyxl: install the xlsx extra of ot_rss, or use CSV") from None
    return openpyxl


def write(path: Path, header: list[str], rows: list[list[Any]]) -> None:
    if len(rows) >= _MOST_ROWS or len(header) > _MOST_COLUMNS:
        raise ValueError(f"a sheet holds at most {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns: use CSV")
    openpyxl = _openpyxl()
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet("runs")

    def cell(value: Any) -> Any:
        # The type is set by hand: openpyxl would round a number to 16 digits, and take '=A1' for a formula.
        text = isinstance(value, str)
        made = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub(" ", value) if text else repr(value))
        made.data_type = "s" if text else "n"
        return made

    for row in [header, *rows]:
        sheet.append([None if value is None else cell(value) for value in row])
    workbook.save(path)


def read(path: Path, most_bytes: int) -> dict[str, list[list[str]]]:
    """The cells of each sheet, as text."""
    load = _openpyxl().load_workbook
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > most_bytes:
                raise ValueError(f"unpacked, it passes the size limit of {most_bytes // 10**6} MB: split it")
            # A program that calculates nothing saves 0 for each formula, and asks for this.
            books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
            stale = any(re.search(rb"fullCalcOnLoad=.(1|true)", book) for book in books)
        with (
            path.open("rb") as file,
            closing(load(file, read_only=True, data_only=True)) as values,
            closing(load(file, read_only=True)) as formulas,
        ):
            return {sheet.title: list(_rows(sheet, formulas[sheet.title], stale)) for sheet in values.worksheets}
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError, TypeError) as error:
        raise ValueError(f"this is no readable .xlsx workbook ({error}): save it as .xlsx or CSV") from None


def _rows(values: Any, formulas: Any, stale: bool) -> Iterable[list[str]]:
    values.reset_dimensions()  # some programs store a wrong size
    formulas.reset_dimensions()
    count = 0
    for row, written in zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        count += len(row) + 1
        if count > _MOST_CELLS:
            raise ValueError(f"a sheet passes the limit of {_MOST_CELLS:,} cells: split it")
        yield list(_texts(row, written, stale))


def _texts(row: Any, written: Any, stale: bool) -> Iterator[str]:
    for cell, formula in zip(row, written, strict=True):
        value = cell.value
        if value is None:
            yield "" if formula is None or cell.data_type in ("s", "str") else _UNCALCULATED
        elif stale and value == 0 and formula != value:
            yield _UNCALCULATED
        elif isinstance(value, int | float) and not isinstance(value, bool):
            yield Exact(int(value) if abs(value) < 1e15 and value == int(value) else value)
        else:
            yield str(value).strip()
