"""Tables of inputs to run, and of outputs that came back."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ot_rss._support import validate
from ot_rss._support.headings import key, without_unit
from ot_rss._support.numbers import NumberReader, is_error, is_missing, looks_numeric, read_id
from ot_rss._support.validate import Array
from ot_rss.state.all_runs import MODEL_HEADINGS, AllRuns
from ot_rss.state.runs import Runs
from ot_rss.storage import sheets
from ot_rss.storage.sheets import Row, Sheet

# The names that pandas and R give to their row numbers.
_ROW_NUMBERS = re.compile(r"unnamed: \d+(\.\d+)*|\.\.\.\d+|index|level_\d+")


def write_inputs(path: Path, all_runs: AllRuns) -> int:
    runs = all_runs.main
    ids = all_runs.pending()
    taken = {"id", *map(key, _input_headings(runs))}
    outputs = [f"{name} (output)" if key(name) in taken else name for name in runs.model_names]
    rows = [
        [run, *point, *[None] * len(outputs)]
        for run, point in zip(ids.tolist(), all_runs.inputs_of(ids).tolist(), strict=True)
    ]
    sheets.write(path, *all_runs.labelled(["id", *_input_headings(runs), *outputs], rows))
    return len(ids)


def _input_headings(runs: Runs) -> list[str]:
    return [f"{name} (input)" if key(name) == "id" else name for name in runs.input_names]


@dataclass
class Outputs:
    """The rows that have outputs. ``reasons`` gives causes of failure by id, and ``unfinished`` the rows left out."""

    names: list[str]
    ids: list[int] = field(default_factory=list)
    rows: list[list[float]] = field(default_factory=list)
    places: list[str] = field(default_factory=list)
    reasons: dict[int, str] = field(default_factory=dict)
    unfinished: list[int] = field(default_factory=list)

    @property
    def values(self) -> Array:
        return np.array(self.rows).reshape(len(self.ids), len(self.names))


def read_outputs(path: Path, all_runs: AllRuns, decimal_mark: str | None) -> Outputs:
    """Any doubt about any row is an error."""
    runs = all_runs.main
    sheet = sheets.read(path)
    keys = [key(name) for name in sheet.header]
    id_column = column_named(sheet, "id")
    assert id_column is not None
    inputs = {
        keys.index(key(name)): axis for axis, name in enumerate(_input_headings(runs)) if keys.count(key(name)) == 1
    }
    outputs = output_columns(sheet, runs.model_names, {id_column, *inputs})
    inputs = {column: axis for column, axis in inputs.items() if column not in outputs}
    numbers = NumberReader(cells_of(sheet.rows, *outputs, *inputs), sheet.delimiter, decimal_mark)
    id_mark = decimal_mark or next(
        (cell[1] for cell in cells_of(sheet.rows, id_column) if cell[:2] in ("0.", "0,")), None
    )
    table = Outputs([sheet.header[column] for column in outputs])
    for number, cells in sheet.rows:
        try:
            cells = padded(cells, sheet, {id_column, *inputs})
            given = [cells[column] for column in outputs]
            values = [None if is_missing(cell) else numbers.read(cell)[0] for cell in given]
            if None in values and np.isfinite([value for value in values if value is not None]).all():
                table.unfinished += [number] * any(given)
                continue
            run = read_id(cells[id_column], all_runs, id_mark)
            if all_runs.has_two_models:
                _check_model(sheet, cells, run, all_runs)
            if run in all_runs and inputs:
                (point,) = all_runs.inputs_of(np.array([run]))
                for column, axis in inputs.items():
                    _check_input(numbers, cells[column], sheet.header[column], point[axis])
        except ValueError as error:
            raise ValueError(f"row {number}: {error}") from None
        table.ids.append(run)
        table.rows.append([np.nan if value is None else value for value in values])
        table.places.append(f"row {number}")
        if errors := list(filter(is_error, given)):
            table.reasons[run] = f"the spreadsheet has {errors[0]}"
    _keep_first_roundings(table, all_runs)
    return table


def cells_of(rows: list[Row], *columns: int) -> list[str]:
    return [cell for _, cells in rows for column in columns for cell in cells[column : column + 1]]


def column_named(sheet: Sheet, name: str, exact: bool = False) -> int | None:
    """In any letter case, and with any unit. Of several, an exported one that was left empty does not count."""
    for heading_of, wanted in (
        (key, key(f"{name} (output)")),
        (str if exact else key, name if exact else key(name)),
        (without_unit, key(name)),
    ):
        found = [column for column, heading in enumerate(sheet.header) if heading_of(heading) == wanted]
        filled = [column for column in found if any(cells_of(sheet.rows, column))]
        if len(filled) > 1:
            raise ValueError(f"the header has several columns named {name!r}")
        if found:
            return (filled or found)[0]
    return None


def output_columns(sheet: Sheet, names: list[str], others: set[int]) -> list[int]:
    header, keys = sheet.header, [key(name) for name in sheet.header]
    exact = len(set(map(key, names))) < len(names)
    named = [column for name in names if (column := column_named(sheet, name, exact)) is not None]
    # Beside an exported column y0 that was left empty, the user may have added one of their own.
    unused = names == ["y0"] and named and not any(cells_of(sheet.rows, *named))
    if names and len(named) == len(names) and not unused:
        return named
    others = others | set(named if unused else ())
    # An empty column may be an output that is not there yet, so it counts. Only text does not.
    spare = {column: cells_of(sheet.rows, column) for column, name in enumerate(keys) if name and column not in others}
    spare = {column: cells for column, cells in spare.items() if not _numbers_rows(keys[column], cells)}
    empty = [column for column, cells in spare.items() if all(map(is_missing, cells))]
    numeric = [column for column, cells in spare.items() if any(looks_numeric(c) or is_error(c) for c in cells)]
    if unused and len(numeric) != 1:
        return named
    columns = numeric if unused else sorted(numeric + empty) or list(spare)
    if columns and ((not names and not (empty and numeric)) or (names in ([], ["y0"]) and len(columns) == 1)):
        if len({keys[column] for column in columns}) < len(columns):
            raise ValueError(f"the header has several columns named alike, among {validate.listed(header)}")
        return columns
    wanted = f"does not name the outputs {validate.listed(names)}" if names else "does not show which are the outputs"
    raise ValueError(
        f"the header ({validate.listed(header)}) {wanted}. Rename the columns, or call setOutputDescription"
    )


def _numbers_rows(name: str, cells: list[str]) -> bool:
    counts_from_one = cells == [str(row + 1) for row in range(len(cells))]
    return bool(_ROW_NUMBERS.fullmatch(name)) or (name == "x" and len(cells) > 1 and counts_from_one)


def padded(cells: list[str], sheet: Sheet, leading: set[int]) -> list[str]:
    width = len(sheet.header)
    if any(cells[width:]) and sheet.delimiter:
        raise ValueError(
            f"it has {len(cells)} cells, but the header has {width}. Is a decimal comma also the separator?"
        )
    # Between spaces an empty cell leaves no trace, so the cells after it would slip into other columns.
    if sheet.delimiter == " " and len(cells) < width and not leading.issuperset(range(len(cells))):
        raise ValueError(
            f"it has {len(cells)} cells, but the header has {width}, and spaces do not show which is empty"
        )
    return cells + [""] * (width - len(cells))


def _check_model(sheet: Sheet, cells: list[str], run: int, all_runs: AllRuns) -> None:
    """A row that says which model made it must agree with its id."""
    other = "main" if all_runs.are_coarse(np.array(run)) else "coarse"
    for heading, cell in zip(sheet.header, cells, strict=False):
        if key(heading) in MODEL_HEADINGS and key(cell) == other:
            raise ValueError(f"its {heading} is {cell!r}, but the run {run} is not for that model")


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


def _keep_first_roundings(table: Outputs, runs: AllRuns) -> None:
    """A spreadsheet saves fewer digits than it was given. Such a value is the one that came first."""
    first: dict[int, list[float]] = {}
    for run, row in zip(table.ids, table.rows, strict=True):
        stored = runs.outputs_of(run) if run in runs else np.empty(0)
        is_finished = len(stored) == len(row) and np.isfinite(stored).all()
        before = first.setdefault(run, stored.tolist() if is_finished else row)
        if before != row and all(map(_same_when_rounded, before, row)):
            row[:] = before


def _same_when_rounded(first: float, second: float) -> bool:
    """To the digits of the shorter one, but at least nine."""
    if not (np.isfinite([first, second]).all() and first and second):
        return first == second
    digits = min(len(np.format_float_scientific(abs(each)).partition("e")[0]) - 1 for each in (first, second))
    last_digit = 10.0 ** (np.floor(np.log10(abs(first))) + 1 - np.clip(digits, 9, 15))
    return bool(abs(first - second) <= 0.6 * last_digit)
