"""The public reader of a curve."""

import os
from typing import Any

import numpy as np

from ot_rss._pickling import Pickled
from ot_rss._support import validate
from ot_rss._support.validate import Array
from ot_rss.decks.logs import Log
from ot_rss.decks.text_table import TextTable

# A solver prints its last time with about seven digits.
_ROUNDING = 1e-6
# Between 0 and its first row, a curve may change by this share of its range.
_UNSEEN_CHANGE = 1e-3
_EXTREMES = {"max": "largest", "min": "smallest"}


class Column(Pickled):
    r"""A column of a table that the solver writes, as an output of a ``CommandModel``.

    The table may have titles, comments and a header, and its cells may be separated by spaces, tabs, commas,
    semicolons or bars. A row that is damaged or holds no number fails the run.

    Parameters
    ----------
    file : str or path-like
        The file in the folder of the run, or ``"stdout"``. It may be up to 100 MB.
    name : str or int
        The heading of the column, or its number from 0.
    at : float or sequence of float, optional
        The values of the column ``along`` at which to interpolate, linearly. Every run then gives the same number of
        values, whatever steps the solver takes. A table that does not reach them all fails the run. By default, the
        whole column is read.
    along : str or int, default 0
        The column of times, or of whatever else ``at`` refers to. It must rise or fall throughout.
    pick : {None, "max", "min"}, optional
        Gives one number, the largest or the smallest value of the curve. Every row counts that lies between the lowest
        and the highest value of ``at``, so a peak between two of those values is not missed.

    Raises
    ------
    TypeError
        If ``name`` or ``along`` is neither text nor a whole number.
    ValueError
        If ``at`` is empty, or holds anything but finite numbers, or if ``pick`` is none of its choices.

    Examples
    --------
    >>> import sys
    >>> from ot_rss import CommandModel
    >>> solver = [sys.executable, "-c", r"print('time speed\n0 0\n0.4 2\n1 @top@')"]
    >>> CommandModel(solver, [], {"speed": Column("stdout", "speed", at=[0.2, 1.0])})({"top": 8.0})
    {'speed': array([1., 8.])}
    """

    def __init__(
        self,
        file: str | os.PathLike[str],
        name: str | int,
        at: Any = None,
        along: str | int = 0,
        pick: str | None = None,
    ) -> None:
        self._file = os.fspath(file)
        self._name = _heading_or_number(name, "name")
        self._along = _heading_or_number(along, "along")
        self._pick = None if pick is None else validate.one_of(pick, "pick", tuple(_EXTREMES))
        self._at = None
        if at is not None:
            values = validate.finite_table(np.ravel(validate.floats(at, "at")), "at")[:, 0]
            self._at = values.tolist() if np.ndim(at) else float(values[0])

    def __repr__(self) -> str:
        pick = f", pick={self._pick!r}" if self._pick else ""
        return f"Column({self._file!r}, {self._name!r}, at={self._at}, along={self._along!r}{pick})"

    def _in_words(self) -> str:
        words = f"the column {self._name} of {self._file}"
        if self._pick:
            words = f"the {_EXTREMES[self._pick]} value in {words}"
        if self._at is None:
            return words
        places = np.ravel(self._at)
        if self._pick:
            return f"{words}, from {places.min():g} to {places.max():g} of the column {self._along}"
        at = f"{len(places)} values from {places[0]:g} to {places[-1]:g}" if len(places) > 1 else f"{places[0]:g}"
        return f"{words}, interpolated at {at} of the column {self._along}"

    def _axis(self) -> list | None:
        """Return the name of the axis of its curve and the places on that, if those are given."""
        name = self._along if isinstance(self._along, str) else f"column {self._along}"
        return [name, self._at] if isinstance(self._at, list) and not self._pick else None

    def _read(self, log: Log) -> Array | float:
        table = TextTable(log)
        values = table.column(self._name)
        if self._at is not None:
            if self._along == 0 and table.begins_with_index:
                raise ValueError(
                    f"the first column of {log.name} only counts its rows: name the column of times or frequencies, "
                    "with along"
                )
            values = self._interpolated(table.column(self._along), values, log)
        if self._pick:
            return float(np.max(values) if self._pick == "max" else np.min(values))
        return values

    def _interpolated(self, places: Array, values: Array, log: Log) -> Any:
        """Return the values at the wanted places. For an extreme, those of the rows between them are added."""
        assert self._at is not None
        if places[-1] < places[0]:
            places, values = places[::-1], values[::-1]
        if (turns := np.flatnonzero(np.diff(places) < 0)).size:
            raise ValueError(f"the column {self._along!r} of {log.name} turns back at {places[turns[0]]:g}")
        lowest, highest = np.min(self._at), np.max(self._at)
        if not _reaches(lowest, places, values) or not _reaches(-highest, -places[::-1], values[::-1]):
            raise ValueError(
                f"the column {self._along!r} of {log.name} goes from {places[0]:g} to {places[-1]:g}, but values are "
                f"wanted from {lowest:g} to {highest:g}"
            )
        wanted = np.interp(self._at, places, values)
        if self._pick:
            return np.append(wanted, values[(lowest <= places) & (places <= highest)])
        return wanted


def _reaches(wanted: float, places: Array, values: Array) -> bool:
    """Return whether a curve whose places rise begins at the wanted one or before it, but for rounding."""
    gap = places[0] - wanted
    span = np.ptp(places)
    if gap <= _ROUNDING * min(abs(places[0]), 100 * span):
        return True
    if wanted != 0 or gap > _ROUNDING * span:
        return False
    # A solver may begin with a tiny step in place of 0. A sweep over many decades looks alike, but for its slope.
    return bool(abs(values[1] - values[0]) * gap <= _UNSEEN_CHANGE * np.ptp(values) * (places[1] - places[0]))


def _heading_or_number(given: Any, argument: str) -> str | int:
    if isinstance(given, str):
        return given
    if isinstance(given, bool) or not isinstance(given, int | np.integer):
        raise TypeError(f"{argument} must be the heading of a column or its number, got {given!r}")
    return int(given)
