"""Numbers as solvers and spreadsheets write them."""

import re
from collections.abc import Container, Iterable
from contextlib import suppress

_NUMBER = re.compile(r"(?P<digits>[+-]?(?=[.,]?\d)[\d.,]+)(?:[edq](?P<power>[+-]?\d+)|(?P<bare>[+-]\d{3}))?", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan(\(\w*\))?|inf(inity)?|1\.#(inf|ind|qnan)0*)")
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[\s'\u2019]\d{3})+(?:[.,]\d*)?")
# In any language: #N/A, #DIV/0!, #WERT!, #¡VALOR!, and LibreOffice's Err:502.
_ERROR = re.compile(r"#[¡¿]?[^\W\d_a-z][\w /.]{0,25}[!?]?|[^\W\d_]{3,10} ?: ?5\d\d")
_MISSING = ("", "na", "<na>", "n/a", "null", "none", "missing")
# A typeset minus, and the full-width forms of East Asian keyboards.
_AS_ASCII = {0x2212: "-"} | {ord(each) + 0xFEE0: each for each in "0123456789+-.,eE"}
# A negative number as accounts have it: (1.5) or 1.5-.
_ACCOUNTED = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
_OTHER_MARK = {".": ",", ",": "."}


class Exact(str):
    """A number that a workbook holds as one. No decimal mark of the user's applies to it."""


def _normalised(cell: str) -> str:
    text = cell.strip().lstrip("'").translate(_AS_ASCII).lower()
    if negative := _ACCOUNTED.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    return re.sub(r"[\s'\u2019]", "", text) if _SPACED.fullmatch(text) else text


def _grouped(digits: str, mark: str) -> bool:
    """Whether the mark could separate thousands here."""
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{_OTHER_MARK[mark]}\d*)?", digits))


def looks_numeric(cell: str) -> bool:
    text = _normalised(cell)
    return bool(_NUMBER.fullmatch(text) or _NOT_FINITE.fullmatch(text))


def is_error(cell: str) -> bool:
    return bool(_ERROR.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def read_id(cell: str, known: Container[int], decimal_mark: str | None) -> int:
    """An id, which is one of those ``known`` if it can be, however a spreadsheet has formatted it."""
    text = _normalised(cell)
    if re.fullmatch(r"\+?\d{1,15}", text, re.ASCII):
        return int(text)
    readings = set()
    for mark in ".,":
        with suppress(ValueError):
            value = NumberReader([], None, mark).read(text)[0]
            readings |= {(int(value), mark)} if value.is_integer() and 0 <= value < 1e15 else set()
    ids = {run for run, _ in readings if run in known} or set(sorted(run for run, _ in readings)[:1])
    if len(ids) > 1 and decimal_mark:
        ids = {run for run, mark in readings if mark == decimal_mark}
    if len(ids) > 1:
        raise ValueError(f"the id {cell!r} is ambiguous. Pass decimalMark='.' or decimalMark=','")
    if not ids:
        raise ValueError(f"the id {cell[:40]!r} is not a plain whole number")
    return ids.pop()


def _own_mark(text: str) -> str | None:
    """The decimal mark, if this number alone settles it."""
    match = _NUMBER.fullmatch(text)
    marks = re.findall("[.,]", match["digits"]) if match else []
    if not match or not marks:
        return None
    if len(marks) > 1:
        return marks[-1] if marks[0] != marks[-1] else _OTHER_MARK[marks[0]]
    return None if _grouped(text, marks[0]) else marks[0]


class NumberReader:
    """Reads the cells of one file. Only ``1,234`` and ``1.234`` need the other cells to be understood."""

    def __init__(self, cells: Iterable[str], delimiter: str | None, decimal_mark: str | None) -> None:
        self._given = decimal_mark
        texts = [_normalised(cell) for cell in cells if not isinstance(cell, Exact)]
        self._seen = {_own_mark(text) for text in texts} - {None}
        self._has_groups = any("." in text and "," in text and _NUMBER.fullmatch(text) for text in texts)
        # Whole numbers beside 1.234 are how a column with separators of thousands looks.
        whole = any(re.fullmatch(r"[+-]?[1-9]\d{0,2}", text) for text in texts)
        self._usual = {"."} if delimiter == "," else set() if whole else {"," if delimiter == ";" else "."}

    def read(self, cell: str) -> tuple[float, float]:
        """The value, and the size of its last written digit."""
        text = _normalised(cell)
        if _NOT_FINITE.fullmatch(text) or is_error(cell):
            return float("nan"), 0.0
        match = _NUMBER.fullmatch(text)
        if not match:
            raise ValueError(f"{cell[:70]!r} is not a number. Write NaN for a failed run, or nothing if it is not done")
        mark = "." if isinstance(cell, Exact) else self._given or _own_mark(text) or self._mark_of_file(text)
        digits = match["digits"]
        if _grouped(digits, _OTHER_MARK[mark]):
            digits = digits.replace(_OTHER_MARK[mark], "")
        if _OTHER_MARK[mark] in digits or digits.count(mark) > 1:
            raise ValueError(f"{cell[:40]!r} is not a number with the decimal mark {mark!r}")
        power, decimals = int(match["power"] or match["bare"] or 0), len(digits.partition(mark)[2])
        return float(f"{digits.replace(mark, '.')}e{power}"), float(f"1e{power - decimals}")

    def _mark_of_file(self, text: str) -> str:
        mark = "," if "," in text else "."
        if self._has_groups and self._seen == {_OTHER_MARK[mark]}:  # another number shows both marks at work
            return _OTHER_MARK[mark]
        if mark in text and (_OTHER_MARK[mark] in self._seen or mark not in self._seen | self._usual):
            raise ValueError(
                f"{text!r} is ambiguous, as {mark!r} may be a decimal mark or separate thousands. "
                "Pass decimalMark='.' or decimalMark=','"
            )
        return mark
