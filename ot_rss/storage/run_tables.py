"""A table of runs that were made elsewhere, with its columns found by name."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ot_rss._support import validate
from ot_rss._support.headings import key
from ot_rss._support.numbers import Exact, NumberReader, is_missing
from ot_rss._support.validate import Array
from ot_rss.storage import sheets
from ot_rss.storage.sheets import Sheet
from ot_rss.storage.tables import cells_of, column_named, output_columns, padded

# What Dakota, a scheduler or this package writes beside the runs.
_NO_OUTPUT = re.compile(r"%?(eval_?|run_?)?id|run|interface|status|weight")


def read_runs(
    source: Any, inputs: list[str], constants: dict[str, float], outputs: list[str], decimal_mark: str | None
) -> tuple[Array, Array, list[str]]:
    """From a path or a DataFrame: the inputs, the outputs, and the names of those. A constant may be left out."""
    first = next((name for name in inputs if name not in constants), inputs[0])
    sheet = _of_frame(source) if hasattr(source, "columns") else sheets.read(Path(source), key(first))
    if not sheet.rows:
        raise ValueError("the table has a header, and no runs below it")
    found = {name: column_named(sheet, name) for name in inputs}
    if missing := [name for name, column in found.items() if column is None and name not in constants]:
        raise ValueError(
            f"the header ({validate.listed(sheet.header)}) does not name the inputs {validate.listed(missing)}"
        )
    of_inputs = [column for column in found.values() if column is not None]
    others = {column for column, heading in enumerate(sheet.header) if _NO_OUTPUT.fullmatch(key(heading))}
    of_outputs = output_columns(sheet, outputs, {*of_inputs, *others})
    numbers = NumberReader(cells_of(sheet.rows, *of_inputs, *of_outputs), sheet.delimiter, decimal_mark)
    rows = []
    for number, cells in sheet.rows:
        try:
            cells = padded(cells, sheet, set())
            if empty := [name for name, j in found.items() if j is not None and is_missing(cells[j])]:
                raise ValueError(f"the input {empty[0]} has no value. Fill it in, or remove the row")
            point = [constants[name] if j is None else numbers.read(cells[j])[0] for name, j in found.items()]
            if not np.isfinite(point).all():
                raise ValueError("an input is NaN or infinite")
            rows.append(point + [np.nan if is_missing(cells[j]) else numbers.read(cells[j])[0] for j in of_outputs])
        except ValueError as error:
            raise ValueError(f"row {number}: {error}") from None
    table = validate.table(rows, "the table")
    return table[:, : len(inputs)], table[:, len(inputs) :], outputs or [sheet.header[j] for j in of_outputs]


def _of_frame(frame: Any) -> Sheet:
    rows = ([cell if isinstance(cell, str) else Exact(cell) for cell in row] for row in frame.itertuples(index=False))
    return Sheet(None, list(map(str, frame.columns)), list(enumerate(rows)))
