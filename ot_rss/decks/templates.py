"""Text with placeholders such as ``@load@`` or ``@load:10.4e@``. Every other byte stays as it is."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from ot_rss._support.encodings import wide_encoding
from ot_rss.decks.formats import DoesNotFit, Format, Spread, Value

RUN_NAMES = ("run_id", "run_seed")
_LONGEST_REST = 1000
_SPEC = rb"(?::([^@\r\n]{1,20}))?"
# Text between two signs on one line, such as a formula. The brackets of ngspice's own @m1[id] rule it out.
_LOOKALIKE = re.compile(rb"@(?=([^@\r\n\[\]]{1,80}?)" + _SPEC + rb"@)")
_FORMULA = re.compile(r"[\w\s.,+\-*/^()]+")
# A minus, or a plus that follows no operand.
_SIGN = re.compile(rb"(?:-|(?:^|[,=(;:\n])\s*\+)\Z")
_ABOUT_COMPUTED = "A deck does no arithmetic: give such a value a name of its own, in the argument computed"


@dataclass(frozen=True, eq=False)
class Placeholder:
    """The value of this ``name`` in one ``format``. ``label`` says which one it is, in a message."""

    name: str
    format: Format
    label: str

    def written(self, value: Value, spread: Spread) -> str:
        try:
            return self.format.written(value, spread)
        except DoesNotFit as error:
            raise DoesNotFit(f"{self.label} cannot hold its value: {error}") from None

    def rounding(self, value: Value, spread: Spread) -> float:
        """Return the error with which it writes a value, as a share of the spread."""
        if isinstance(value, str):
            return 0.0
        return spread.rounding(value, self.format.read(self.written(value, spread)))


class Template:
    """The bytes of a file or of a word of a command, with the places of these ``names``.

    Attributes
    ----------
    placeholders : list of Placeholder
        Each once, however often it occurs.
    signed : set of Placeholder
        Those that follow a sign, where a negative value would get two.
    doubts : list of str
        A warning for each text that looks like a placeholder, and is none.
    """

    def __init__(self, data: bytes, names: Sequence[str], where: str) -> None:
        # Text of two or four bytes a character is searched as UTF-8. Any other is searched as it is.
        self._wide = wide_encoding(data)
        self._data = _recoded(data, self._wide, "utf-8") if self._wide else data
        self._where = where
        self._places: list[tuple[int, int, Placeholder]] = []
        self.signed: set[Placeholder] = set()
        self.placeholders = self._find_placeholders([*RUN_NAMES, *names])
        self.doubts = self._find_lookalikes(names)

    @property
    def used(self) -> set[str]:
        """The names that it has a place for."""
        return {placeholder.name for placeholder in self.placeholders}

    def pieces(self, values: Mapping[str, Value], spreads: Mapping[str, Spread]) -> Iterator[bytes | memoryview]:
        """Yield the filled text piece by piece, so that a large file is never copied in memory."""
        texts = {
            each: self._encoded(each.written(values[each.name], spreads.get(each.name, Spread())))
            for each in self.placeholders
        }
        data = memoryview(self._data)
        position = 0
        for start, end, placeholder in self._places:
            yield self._as_saved(data[position:start])
            yield self._as_saved(texts[placeholder])
            position = end
        yield self._as_saved(data[position:])

    def filled_lines(self, values: Mapping[str, Value], spreads: Mapping[str, Spread]) -> list[tuple[int, str]]:
        """Return the number and the filled text of each line that has a placeholder."""
        places_by_line: dict[int, list[tuple[int, int, Placeholder]]] = {}
        number, position = 1, 0
        for place in self._places:
            number += self._data.count(b"\n", position, place[0])
            position = place[0]
            places_by_line.setdefault(number, []).append(place)

        lines = []
        for number, places in places_by_line.items():
            position = self._data.rfind(b"\n", 0, places[0][0]) + 1
            text = ""
            for start, end, each in places:
                text += _as_text(self._data[position:start])
                text += each.written(values[each.name], spreads.get(each.name, Spread()))
                position = end
            rest = self._data[position : position + _LONGEST_REST].partition(b"\n")[0]
            lines.append((number, (text + _as_text(rest)).rstrip()))
        return lines

    def _as_saved(self, piece: bytes | memoryview) -> bytes | memoryview:
        return _recoded(piece, "utf-8", self._wide) if self._wide else piece

    def _encoded(self, text: str) -> bytes:
        try:
            return text.encode("ascii" if text.isascii() else self._narrow_encoding)
        except UnicodeError:
            raise DoesNotFit(f"{text!r} cannot be written in the encoding of {self._where}") from None

    @cached_property
    def _narrow_encoding(self) -> str:
        try:
            self._data.decode("utf-8", "surrogatepass")
        except UnicodeError:
            return "cp1252"
        return "utf-8"

    def _find_placeholders(self, names: list[str]) -> list[Placeholder]:
        by_spelling = {spelling: name for name in names for spelling in _spellings(name)}
        known = b"|".join(map(re.escape, sorted(by_spelling, key=len, reverse=True)))
        found: dict[tuple[str, str], Placeholder] = {}
        for match in re.finditer(b"@(" + known + b")" + _SPEC + b"@", self._data):
            key = by_spelling[match[1]], _as_text(match[2] or b"")
            if key not in found:
                found[key] = self._placeholder(*key)
            self._places.append((match.start(), match.end(), found[key]))
            if _SIGN.search(self._data, max(match.start() - 20, 0), match.start()):
                self.signed.add(found[key])
        return list(found.values())

    def _placeholder(self, name: str, spec: str) -> Placeholder:
        label = f"@{name}:{spec}@ in {self._where}" if spec else f"@{name}@ in {self._where}"
        try:
            return Placeholder(name, Format(spec), label)
        except ValueError as error:
            raise ValueError(f"{label} has no valid format: {error}. Write one such as 10.4e") from None

    def _find_lookalikes(self, names: Sequence[str]) -> list[str]:
        """Return the warnings for text that was probably meant to be filled in. A misspelt name raises an error."""
        starts = [0, *(end for _, end, _ in self._places)]
        ends = [*(start for start, _, _ in self._places), len(self._data)]
        texts: set[str] = set()
        for start, end in zip(starts, ends, strict=True):
            texts.update(_as_text(match[1]) for match in _LOOKALIKE.finditer(self._data, start, end))

        doubts = []
        for text in sorted(texts):
            if re.fullmatch(r"\w+", text):
                _refuse_misspelling(text, [*names, *RUN_NAMES], self._where)
            if _FORMULA.fullmatch(text) and any(_mentions(text, name) for name in names):
                doubts.append(
                    f"@{text}@ in {self._where} is no placeholder, and reaches the solver as it is. A placeholder "
                    f"holds one name and no spaces. {_ABOUT_COMPUTED}."
                )
        return doubts


def _recoded(data: bytes | memoryview, old: str, new: str) -> bytes:
    return str(data, old, "surrogatepass").encode(new, "surrogatepass")


def _as_text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeError:
        return data.decode("cp1252", "replace")


def _spellings(name: str) -> set[bytes]:
    """A deck may hold an accent as Windows writes it."""
    spellings = {name.encode(errors="replace")}
    with suppress(UnicodeError):
        spellings.add(name.encode("cp1252"))
    return spellings


def _mentions(text: str, name: str) -> bool:
    """Return whether a name is a word of the text, or begins the one word that it is."""
    is_word = re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", text)
    return bool(is_word or re.fullmatch(rf"{re.escape(name)}\w+", text))


def _refuse_misspelling(word: str, names: list[str], where: str) -> None:
    by_case = {name.casefold(): name for name in names}
    if close := difflib.get_close_matches(word.casefold(), by_case, 1, 0.75):
        raise ValueError(
            f"{where} has @{word}@, which is no input. Did you mean @{by_case[close[0]]}@? If it is to follow from "
            "the inputs, give it in the argument computed."
        )
