"""Text with placeholders such as ``@load@`` or ``@load:10.4e@``. Every other byte stays as it is."""

import difflib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

RUN_NAMES = ("run_id", "run_seed")
_SPEC = r"(?::([^@\r\n]{1,20}))?"


class Template:
    """``where`` says which one it is, in a message."""

    def __init__(self, text: str, inputs: Sequence[str], where: str) -> None:
        self._names = {spelling: name for name in (*RUN_NAMES, *inputs) for spelling in _spellings(name)}
        known = "|".join(map(re.escape, sorted(self._names, key=len, reverse=True)))
        self._pieces = re.split(f"@({known}){_SPEC}@", text)
        self.used = {self._names[spelling] for spelling in self._pieces[1::3]}
        for spelling, spec in set(zip(self._pieces[1::3], self._pieces[2::3], strict=True)):
            _check_spec(spec, f"@{self._names[spelling]}:{spec}@ in {where}")
        others = {word for piece in self._pieces[::3] for word, _ in re.findall(rf"@(?=(\w{{1,80}}){_SPEC}@)", piece)}
        for word in sorted(others):
            _refuse_misspelling(word, [*inputs, *RUN_NAMES], where)

    def filled(self, values: Mapping[str, float]) -> str:
        pieces = list(self._pieces)
        pairs = zip(pieces[1::3], pieces[2::3], strict=True)
        pieces[1::3] = [formatted(values[self._names[spelling]], spec) for spelling, spec in pairs]
        del pieces[2::3]
        return "".join(pieces)


def formatted(value: float, spec: str | None) -> str:
    """Twelve digits fit the 20 characters at which some solvers cut a number."""
    whole = float(value).is_integer() and abs(value) < 1e16
    if not spec:
        return str(int(value)) if whole else f"{value:.12g}"
    return format(int(value) if whole and spec[-1] in "dxXob" else float(value), spec)


def _spellings(name: str) -> set[str]:
    """A deck may hold an accent as Windows writes it."""
    with suppress(UnicodeError):
        return {name, name.encode("cp1252").decode("utf-8", "surrogateescape")}
    return {name}


def _check_spec(spec: str | None, place: str) -> None:
    try:
        if re.search(r"[1-9]\d{3}", spec or ""):
            raise ValueError("a width or a precision must be below 1,000")
        formatted(1.0, spec)
    except ValueError as error:
        raise ValueError(f"{place} has no valid format: {error}. Write one such as 10.4e") from None


def _refuse_misspelling(word: str, names: list[str], where: str) -> None:
    by_case = {name.casefold(): name for name in names}
    if close := difflib.get_close_matches(word.casefold(), by_case, 1, 0.75):
        raise ValueError(f"{where} has @{word}@, which is no input. Did you mean @{by_case[close[0]]}@?")
