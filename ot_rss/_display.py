"""Short tables, for a terminal and for a notebook."""

import html

import numpy as np


def as_text(table: list[list[str]], notes: list[str]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    return "\n".join((rows if len(rows) > 1 else []) + notes)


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


def abridged(rows: list[list[str]], most: int = 40) -> list[list[str]]:
    """The first and the last few of too many rows."""
    gap = [rows[0][0], f"({len(rows) - 10} more)", *[""] * (len(rows[0]) - 2)]
    return rows if len(rows) <= most else [*rows[:5], gap, *rows[-5:]]
