"""Short tables, for a terminal and for a notebook."""

import html
import re

import numpy as np
from scipy import special


def without_codes(text: str) -> str:
    """Solvers colour their messages."""
    return re.sub(r"(\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(\x07|\x1b\\)|\x1b[ -/]*[0-~]?", "", text)


def one_line(text: str) -> str:
    """Names and causes of failure may hold line breaks, and codes that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", without_codes(text))


def as_text(table: list[list[str]], notes: list[str]) -> str:
    table = [list(map(one_line, row)) for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    return "\n".join((rows if len(rows) > 1 else []) + list(map(one_line, notes)))


def as_html(table: list[list[str]], notes: list[str]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in table[1:])
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f"<table>{row(table[0], 'th')}{body}</table>{paragraphs}" if body else paragraphs


def interval_cells(estimate: float, lower: float, upper: float) -> list[str]:
    """An estimate and its interval, with enough digits to tell the bounds apart."""
    digits = 6
    if 0 < upper - lower < np.inf:
        digits = int(np.clip(np.log10(max(abs(lower), abs(upper)) / (upper - lower)) + 3, 3, 16))
    return [
        "unknown" if np.isnan(estimate) else f"{estimate:.{digits}g}",
        f"[{lower:.{digits}g}, {upper:.{digits}g}]",
    ]


def index_cells(probability: float, lower: float, upper: float) -> list[str]:
    """The reliability index of a probability, and its interval."""
    index, high, low = -special.ndtri([probability, lower, upper])
    digits = int(np.clip(np.ceil(-np.log10(high - low)) + 1, 2, 6)) if 0 < high - low < np.inf else 2
    return [f"{index:.{digits}f}", f"[{low:.{digits}f}, {high:.{digits}f}]"]


def abridged(rows: list[list[str]], most: int = 40) -> list[list[str]]:
    """The first and the last few of too many rows."""
    gap = [rows[0][0], f"({len(rows) - 10} more)", *[""] * (len(rows[0]) - 2)]
    return rows if len(rows) <= most else [*rows[:5], gap, *rows[-5:]]


def forecast(runs: tuple[int, int, int] | None, pace: float | None) -> str:
    """From a low, a likely and a high number of runs, and the seconds for each."""
    if runs is None:
        return "cannot tell yet"
    low, _, high = (float(f"{count:.2g}") for count in runs)
    time = f", or {_duration(low * pace)} to {_duration(high * pace)}" if pace else ""
    return f"{low:,.0f} to {high:,.0f} more runs{time}"


def _duration(seconds: float) -> str:
    units = {"days": 86400, "h": 3600, "min": 60}
    unit = next((name for name, length in units.items() if seconds >= 2 * length), "s")
    return f"{float(f'{seconds / units.get(unit, 1):.2g}'):g} {unit}"
