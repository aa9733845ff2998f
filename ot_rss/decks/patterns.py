"""A user's regular expression: its parts, and its matches in a log of any size."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import regex

from ot_rss.decks.logs import Log

# In characters: how much of a log is read at a time, and how long a match may be if its pattern can cross lines or not.
_CHUNK = 2**22
_LONG_MATCH = 2**25
_SHORT_MATCH = 2**18
# The seconds that a search may take, and those that it gains with each character.
_PATIENCE = 3.0
_PATIENCE_PER_CHARACTER = 1e-6

# One item of a regular expression: the start of a group, or an escape, a set or a character with its repetition.
_ITEM = re.compile(
    r"\(\?[a-zA-Z]+\)|\((?:\?(?:P<\w+>|<?[=!]|[a-zA-Z-]*:|>))?"
    r"|(?P<atom>\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|.)(?P<times>(?:[*+?]|\{\d*,?\d*\})[?+]?)?",
    re.DOTALL,
)
_BLANK = re.compile(r" |\t|\\[ st]|\[(?: |\t|\\[st])+\]")
_PLAIN = re.compile(r"[^\\^$]")
_LISTED_WORDS = re.compile(r"[\w!]+(?:[,;] *[\w!]+)+")
_ANY_CHARACTER = re.compile(r"\[\\[sSdDwW]\\[sSdDwW]\]")
_ANY_FIELD = r"[-+]?(?:[\d.]+(?:[eEdD][-+]?\d+)?|(?i:nan|inf\w*))|\*+"
# A form feed, padding or the code of a colour may stand before the first character that a line shows.
_UNSEEN_CHARACTERS = r"(?:[\f\x00]++|\x1b\[[\d;]*[A-Za-z])*+"
_FLAGS = {re.ASCII: regex.ASCII, re.IGNORECASE: regex.IGNORECASE, re.DOTALL: regex.DOTALL, re.VERBOSE: regex.VERBOSE}


@dataclass(frozen=True)
class Window:
    """A part of a log, with the matches that begin from ``start`` up to ``stop``. Later ones wait for the next."""

    text: str
    start: int
    stop: int
    is_last: bool


class Pattern:
    """A regular expression, in which ``^`` and ``$`` stand for the ends of any line.

    It is searched with the ``regex`` package, which can end a search that takes too long.
    """

    def __init__(self, given: re.Pattern[str]) -> None:
        self._given = given
        self.text = given.pattern
        self._flags = regex.MULTILINE | sum(int(flag) for own, flag in _FLAGS.items() if given.flags & own)
        self._compiled = regex.compile(self.text, self._flags)
        self.group = min(given.groups, 1)
        self._before, self._inside, self._after = _split(self.text if self.group else _with_group(self.text))

    def __reduce__(self) -> tuple[type, tuple]:
        return Pattern, (self._given,)

    @property
    def has_label(self) -> bool:
        """Whether it names its number by some literal text."""
        return any(len(atom := item["atom"] or "") == 1 and atom.isalnum() for item in self._before + self._after)

    @property
    def has_fixed_width(self) -> bool:
        """Whether its group takes an exact number of characters, as from a field that may touch the next."""
        return (
            bool(self.group)
            and len(self._inside) == 1
            and bool(re.fullmatch(r"\{\d+\}", self._inside[0]["times"] or ""))
        )

    @property
    def skips_fields(self) -> bool:
        """Whether it counts the words before its group."""
        return any(item["atom"] == r"\S" for item in self._before)

    @property
    def expects_blanks(self) -> bool:
        """Whether it allows for spaces just before its group."""
        return any(_BLANK.fullmatch(item["atom"] or "") for item in self._before[-2:-1])

    @property
    def expects_the_end(self) -> bool:
        return r"\Z" in self.text

    @property
    def names_commas(self) -> bool:
        """Whether it takes a comma for a separator."""
        return any(item["atom"] in (",", "[^,]") for item in self._before + self._after)

    @property
    def is_joined_wrongly(self) -> bool:
        """Whether it seems to list several patterns in the manner of grep, or of prose with its spaces and commas."""
        items = [item[0] for item in _ITEM.finditer(self.text)]
        has_space = any("|" in pair and any(map(str.isspace, pair)) for pair in pairwise(items)) or "\n" in items
        lists_phrases = ("," in items or ";" in items) and "|" not in items
        lists_words = any(map(_LISTED_WORDS.fullmatch, self.text.split("|")))
        return r"\|" in items or lists_phrases or lists_words or (has_space and not self._flags & regex.VERBOSE)

    @property
    def has_pasted_brackets(self) -> bool:
        """Whether it has a group of plain words amid other text, whose brackets the log probably has too."""
        items = [item[0] for item in _ITEM.finditer(self.text)]
        kinds = "".join(item if item in ("(", ")", "|") else "a" if _PLAIN.fullmatch(item) else "?" for item in items)
        return bool(re.search(r"a\(a+\)|\(a+\)a", kinds))

    @property
    def matches_any_text(self) -> bool:
        """Whether it needs no character to match, as when it ends with a bar."""
        return bool(self._compiled.match("")) and bool(self._compiled.search("x"))

    def names_before(self, character: str) -> bool:
        """Return whether it expects just this character before its group."""
        return _is_literal(self._before[-2:-1], character)

    def names_after(self, character: str) -> bool:
        """Return whether it expects just this character after its group."""
        return _is_literal(self._after[1:2], character)

    @cached_property
    def loose(self) -> regex.Pattern | None:
        """The same pattern for a line that Fortran has spoilt, or that has any word or none in place of the number.

        Fields may touch, digits may be stars, and the line may end after the word.
        """
        if not self._before or self._flags & regex.VERBOSE or self._crosses_lines:
            return None
        before = "".join(map(_loosened, _without_blanks_at_end(self._before[:-1])))
        after = "".join(item[0] for item in _without_blanks_at_end(self._after[:0:-1])[::-1])
        rest = (
            rf"(?P<_word>\S*?)[ \t]*(?:{after}|{'$' if before.strip('^') else '(?!)'})" if after else r"(?P<_word>\S*)"
        )
        try:
            return regex.compile(rf"{before}(?P<_gap>[ \t]*+){rest}", self._flags)
        except regex.error:  # it refers back to its group
            return None

    def matches(self, window: Window) -> list[regex.Match]:
        """Return its matches in a window."""
        found = self.search(self._compiled, window.text, window.start, len(window.text))
        return [match for match in found if window.is_last or match.start() < window.stop]

    def search(self, compiled: regex.Pattern, text: str, start: int, end: int) -> list[regex.Match]:
        """Return the matches of this pattern or of its loose form, or raise a ``ValueError`` if that takes too long."""
        try:
            return list(
                compiled.finditer(text, start, end, timeout=_PATIENCE + _PATIENCE_PER_CHARACTER * (end - start))
            )
        except TimeoutError:
            raise ValueError(
                f"the pattern {self.text} takes too long to search: begin it with the text that marks the number, and "
                "keep .* to one line"
            ) from None

    def windows(self, log: Log) -> Iterator[Window]:
        """Yield windows on a log. They overlap by the longest match, so a match is whole where it begins."""
        if log.size > self.window_size and self.is_greedy:
            raise ValueError(f"{log.name} is too large for the pattern {self.text}, whose .* has no end: write .*?")
        overlap = self._longest_match
        chunks = log.chunks(self.window_size - overlap)
        text, start = next(chunks, "") + next(chunks, ""), 0
        for chunk in chunks:
            # A window ends with a line if it can, and the next keeps the character before it, which ^ looks at.
            limit = len(text) - overlap
            stop = text.rfind("\n", max(limit - overlap // 8, start), limit) + 1 or limit
            yield Window(text, start, stop, is_last=False)
            text, start = text[stop - 1 :] + chunk, 1
        yield Window(text, start, len(text), is_last=True)

    def first_line_in(self, log: Log) -> str | None:
        """Return the first line that it matches, or None."""
        for window in self.windows(log):
            if found := self.matches(window):
                return line_at(window.text, found[0].start())
        return None

    def count_in(self, log: Log) -> int:
        """Return the number of its matches."""
        return sum(len(self.matches(window)) for window in self.windows(log))

    @property
    def window_size(self) -> int:
        return self._longest_match + max(_CHUNK, self._longest_match)

    @property
    def _longest_match(self) -> int:
        return _LONG_MATCH if self._crosses_lines else _SHORT_MATCH

    @cached_property
    def _crosses_lines(self) -> bool:
        """Whether it is written to span lines, beyond what a run of spaces does."""
        items = self._before + self._inside + self._after
        has_line_end = any(item["atom"] in ("\n", r"\n") for item in self._before)
        return has_line_end or any(self._takes_anything(item) for item in items)

    @property
    def is_greedy(self) -> bool:
        """Whether a match may run on to the end of a log. A .* at its start only repeats that the last match counts."""
        items = [item for item in self._before + self._inside + self._after if item["atom"]]
        return any(self._takes_anything(item) and item["times"] in ("*", "+") for item in items[1:])

    def _takes_anything(self, item: re.Match) -> bool:
        atom = item["atom"] or ""
        return bool(item["times"] and ((atom == "." and self._flags & regex.DOTALL) or _ANY_CHARACTER.fullmatch(atom)))


def line_at(text: str, position: int) -> str:
    """Return the line of a text that holds this position."""
    start = text.rfind("\n", max(position - 1000, 0), position) + 1 or max(position - 1000, 0)
    return text[start : position + 1000].partition("\n")[0]


def _with_group(text: str) -> str:
    """Return a pattern that looks behind for its label as one that has a group for its number."""
    parts = re.fullmatch(r"\(\?<=((?:\\.|[^()\\])*)\)([^()]*)", text)
    return f"{parts[1]}({parts[2]})" if parts else text


def _split(text: str) -> tuple[list[re.Match], list[re.Match], list[re.Match]]:
    """Return the items before the first group with its opening bracket, those inside it, and the rest."""
    items = list(_ITEM.finditer(text))
    first = next((place for place, item in enumerate(items) if re.fullmatch(r"\((\?P<\w+>)?", item[0])), None)
    depth = 0
    for place, item in enumerate(items[first:] if first is not None else [], first or 0):
        if item["atom"] is None and not item[0].endswith(")"):
            depth += 1
        elif item["atom"] == ")":
            depth -= 1
        if depth == 0:
            assert first is not None
            return items[: first + 1], items[first + 1 : place], items[place:]
    return [], items, []


def _without_blanks_at_end(items: list[re.Match]) -> list[re.Match]:
    while items and _BLANK.fullmatch(items[-1]["atom"] or ""):
        items = items[:-1]
    return items


def _loosened(item: re.Match) -> str:
    """Return an item that also matches what a later line may have in its place."""
    atom = item["atom"] or ""
    times = item["times"] or ""
    if _BLANK.fullmatch(atom):  # a wider number takes up the blank
        return rf"(?:{item[0]}|(?=[-*])|(?<=[^\W\d]|[=: ])(?=\d))"
    if atom == r"\d":
        return rf"[\d*]{times}"
    if times in ("+", "*") and re.fullmatch(r"\[[^^].*\]", atom) and re.search(r"\\d|0-9", atom):
        return f"(?:{item[0]}|{_ANY_FIELD})"
    if item[0] == "^":
        return f"^{_UNSEEN_CHARACTERS}"
    return item[0]


def _is_literal(items: list[re.Match], character: str) -> bool:
    spellings = {f"\\{character}", f"[{character}]"} | ({character} - {"."})
    return any(item["atom"] in spellings for item in items)
