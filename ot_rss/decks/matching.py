"""Reading numbers from a log by a pattern. What is read is a whole number and the solver's last word, or nothing."""

import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import regex

from ot_rss._support.numbers import NumberReader
from ot_rss.decks.logs import Log, quoted
from ot_rss.decks.patterns import Pattern, Window, line_at

PICKS = ("last", "first", "max", "min", "all")
_MOST_VALUES = 1_000_000
# So many earlier matches show which decimal mark a log has.
_WITNESSES = 20

_FORTRAN = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|(?<=[.\d])([+-]\d{2,3}))?", re.ASCII | re.IGNORECASE
)
_OVERFLOW = re.compile(r"[-+\u2212]?(?:\*{2,}|#{2,}|\?{2,}|(?:nan|inf|infinity)(?![a-z])|1\.#)", re.IGNORECASE)
_NUMBER_LIKE = re.compile(r"[-+\u2212]?[.,]?\d")
_BAD_NEWS = re.compile(
    r"(?i)\W*(?:no|not|none|null|n/a|fail\w*|undefined|error|invalid|unknown|diverg\w*|overflow|did|could|cannot)\W*"
)
# A longer row of stars is a banner.
_LONGEST_FIELD = 24
# Fortran lets a minus or an overflow touch the field before it.
_TOUCHING_FIELDS = re.compile(r"\d\.\d*(?:[eEdD][-+]?\d+)?-\d*\.\d|\d\*{3}|\*{3}-?\d")


class Doubt(ValueError):
    """A line of a log leaves the output in doubt."""

    def __init__(self, why: str, log: Log, line: str) -> None:
        super().__init__(f"{why}, in this line of {log.name}: {quoted(line)}")


def picked(pattern: Pattern, log: Log, pick: str) -> float | list[float]:
    """Return what ``pick`` chooses among the matches, or raise a ``ValueError`` that says why there is nothing."""
    if pick == "last":
        value = _last(pattern, log)
        values = [] if value is None else [value]
    elif pick == "first":
        values = list(islice(_each(pattern, log), 1))
    else:
        values = _all(pattern, log, only_extremes=pick != "all")
    if not values:
        raise ValueError(f"nothing in {log.name} matches {pattern.text}")
    if pick == "all":
        return values
    return min(values) if pick == "min" else max(values)


def line_of_pick(pattern: Pattern, log: Log, pick: str) -> str:
    """Return the line that holds the number which ``picked`` returns, or the first of all that it returns."""
    matches = (match for window in pattern.windows(log) for match in pattern.matches(window))
    if pick == "last":
        (match,) = deque(matches, maxlen=1)
    elif pick in ("first", "all"):
        match = next(matches)
    else:
        extreme = picked(pattern, log, pick)
        match = next(match for match, value in zip(matches, _each(pattern, log), strict=False) if value == extreme)
    return line_at(match.string, match.start(pattern.group))


def _all(pattern: Pattern, log: Log, only_extremes: bool) -> list[float]:
    values = []
    for value in _each(pattern, log):
        values.append(value)
        if len(values) > _MOST_VALUES:
            if not only_extremes:
                raise ValueError(f"{pattern.text} matches {log.name} more than {_MOST_VALUES:,} times")
            values = [min(values), max(values)]
    return values


def _last(pattern: Pattern, log: Log) -> float | None:
    """Return the number of the last match, unless what follows it shows that the solver had more to say."""
    end = log.tail(pattern.window_size)
    if end.start > log.start:  # which spares reading all of a large log
        window = Window(text := end.text(), text.find("\n") + 1, len(text), is_last=True)
        if not pattern.is_greedy and (found := pattern.matches(window)):
            _check_rest(pattern, log, window, found[-1])
            return _number(pattern, log, found)

    latest: list[regex.Match] = []
    doubt = None
    for window in pattern.windows(log):
        if found := pattern.matches(window):
            latest, doubt = found, None
        if latest and not doubt:
            try:
                _check_rest(pattern, log, window, latest[-1])
            except Doubt as error:
                doubt = error
    if doubt:
        raise doubt
    return _number(pattern, log, latest) if latest else None


def _each(pattern: Pattern, log: Log) -> Iterator[float]:
    """Yield the number of each match. A step whose number is missing between them is an error."""
    previous = None
    for window in pattern.windows(log):
        position = window.start
        found = pattern.matches(window)
        for place, match in enumerate(found):
            _check_gap(pattern, log, window.text, position, match.start(), follows_a_match=previous is not None)
            _check_tables(log, match, window.text, position, match.start())
            yield _number(pattern, log, [found[0], found[-1], *found[max(place - _WITNESSES, 0) : place + 1]])
            position, previous = match.end(), match
        if previous:
            _check_rest(pattern, log, window, previous)


def _check_rest(pattern: Pattern, log: Log, window: Window, last: regex.Match) -> None:
    """Raise a ``Doubt`` if a window shows another step after the last match, which may be in an earlier window."""
    text = window.text
    start = last.end() if last.string is text else window.start
    _check_gap(pattern, log, text, start, window.stop, follows_a_match=True)
    _check_tables(log, last, text, start, window.stop)

    cut_line = text[text.rfind("\n") + 1 :]
    if window.is_last and len(text) - len(cut_line) >= start and re.search(r"\w", cut_line):
        heading = _first_line_of(last)
        label = heading.partition(last[pattern.group] or "\n")[0]
        of_cut, of_label, of_whole = (re.sub(r"[-+\d.,\s]+", "", line) for line in (cut_line, label, heading))
        if of_whole.startswith(of_cut) or (of_label and of_cut.startswith(of_label)):
            raise Doubt("the file is cut short", log, cut_line)


def _first_line_of(match: regex.Match) -> str:
    return line_at(match.string, match.start() + len(match[0]) - len(match[0].lstrip("\n")))


def _check_tables(log: Log, match: regex.Match, text: str, start: int, end: int) -> None:
    """Raise a ``Doubt`` if the heading of a match comes again, with any numbers in it, where nothing matches."""
    if "\n" not in match[0].strip():
        return
    heading = _first_line_of(match)
    if not re.search(r"[^\W\d]{2}", heading):
        return
    words = (re.escape(word) for word in re.split(r"[-+]?[\d.]+(?:[eEdD][-+]?\d+)?|\s+", heading) if word)
    line = r"[-+\d.eEdD \t]*".join(["^", *words, "$"])
    # The gap may end inside the heading of the next match, which is no other table.
    if text is match.string and end == match.start():
        end = text.rfind("\n", 0, end + 1)
    if again := re.compile(line, re.MULTILINE).search(text, start, max(end, 0)):
        raise Doubt("another table has no match, or is over 32 MB", log, line_at(text, again.start()))


def _check_gap(pattern: Pattern, log: Log, text: str, start: int, end: int, follows_a_match: bool) -> None:
    """Raise a ``Doubt`` if, between matches, the label of the number comes with something that the pattern skips."""
    if pattern.loose is None or end - start < 2:
        return
    # A match must not end at the edge of the gap as if that were the end of a line.
    for match in pattern.search(pattern.loose, text, start, min(end + 1, len(text))):
        is_in_gap = match.start() < end and match.end("_word") <= end
        if is_in_gap and _is_a_value(pattern, match, follows_a_match):
            why = f"the pattern {pattern.text} skips a {'later ' if follows_a_match else ''}value"
            raise Doubt(why, log, line_at(text, match.start("_word")))


def _is_a_value(pattern: Pattern, match: regex.Match, follows_a_match: bool) -> bool:
    """Return whether the word of a loose match stands where a value belongs. If not, its line is of something else."""
    word = match["_word"]
    if _starts_inside_a_word(match):
        return False
    if _OVERFLOW.match(word):
        return pattern.has_label or len(word) <= _LONGEST_FIELD
    if not pattern.has_label:
        return bool(_FORTRAN.fullmatch(word)) and not word.isdigit()

    label = match.string[match.start() : match.start("_gap")]
    rest_of_line = match.string[match.end("_word") : match.end("_word") + 200].partition("\n")[0]
    continues_the_label = not match["_gap"] and label[-1:].isalnum() and bool(re.match(r"\w", word))
    if not match["_gap"] and re.fullmatch(r"\d[\d.]", label[-1:] + word[:1]):  # another number, such as 95 for 9
        return False
    if _NUMBER_LIKE.match(word):
        return not continues_the_label or "." in word or not rest_of_line.strip()
    if continues_the_label or not follows_a_match or not label.strip():
        return False
    if label.endswith(("=", ":")) or _BAD_NEWS.fullmatch(word):
        return True
    if word in ("=", ":") and _OVERFLOW.match(rest_of_line.lstrip()):
        return True
    is_alone = not rest_of_line.strip() and not word.startswith(("(", "["))  # a unit goes with a heading
    return is_alone and bool(match["_gap"] or not word)


def _starts_inside_a_word(match: regex.Match) -> bool:
    return bool(re.fullmatch(r"\w[^\W\d]", match.string[max(match.start() - 1, 0) : match.start() + 1]))


def _takes_the_end_of_a_name(pattern: Pattern, match: regex.Match) -> bool:
    """Return whether the group holds the digits of a label such as STRESS22, whose own number follows."""
    start, end = match.span(pattern.group)
    is_joined = bool(re.fullmatch(r"[^\W\d]\d+", match.string[max(start - 1, 0) : end]))
    has_own_number = bool(re.match(r"[ \t=:]+[-+]?\.?\d", match.string[end : end + 80]))
    return pattern.expects_blanks and is_joined and has_own_number


def _breaks_the_line(pattern: Pattern, match: regex.Match) -> bool:
    return "\n" in match.string[match.start() : match.start(pattern.group)].lstrip()


def _number(pattern: Pattern, log: Log, matches: list[regex.Match]) -> float:
    """Return the number of the last of these matches. The others show what is usual in this log."""
    match = matches[-1]
    start, end = match.span(pattern.group)
    text = match.string
    word = match[pattern.group] or ""

    def doubt(why: str) -> Doubt:
        return Doubt(why, log, line_at(text, start if start >= 0 else match.start()))

    if _starts_inside_a_word(match) and not all(map(_starts_inside_a_word, matches)):
        raise doubt(f"the pattern {pattern.text} also matches the end of a longer name")
    if _takes_the_end_of_a_name(pattern, match):
        raise doubt(f"the pattern {pattern.text} also matches a longer name: let it ask for a space after the label")
    if _breaks_the_line(pattern, match) and not all(_breaks_the_line(pattern, each) for each in matches):
        raise doubt("the value is missing from its own line, and the pattern runs on")
    if pattern.skips_fields and _TOUCHING_FIELDS.search(
        text, text.rfind("\n", match.start(), start) + 1 or match.start(), end
    ):
        raise doubt("two fields touch, so the pattern cannot count them")
    if (
        word
        and not pattern.has_fixed_width
        and _is_cut(pattern, text[max(start - 8, 0) : start], word, text[end : end + 8])
    ):
        raise doubt(f"the pattern {pattern.text} takes only {word!r} of a longer number")
    # A full disk cuts a file after a whole block, so a file of one line was not cut.
    if end == len(text) and not word[-1:].isspace() and "\n" in text and not pattern.expects_the_end:
        raise doubt(
            r"the file ends in the number, which may be cut short (if it always ends so, add \Z to the pattern)"
        )
    try:
        return to_number(word, [each[pattern.group] or "" for each in matches[-_WITNESSES:]])
    except ValueError as error:
        raise doubt(str(error)) from None


def _is_cut(pattern: Pattern, before: str, word: str, after: str) -> bool:
    """Return whether the characters before or after a word belong to the same number."""
    has_point = "." in word
    if not word[0].isspace() and not pattern.names_before(before[-1:]):
        if word[0] in "+-":
            starts = r"[\d.][eEdDqQ]" + (r"|\.\d+" if not has_point else "")
        else:
            starts = r"\d|(?<!\.)\.|[-\u2212]|[\d.][eEdDqQ]\+?|\d['\u2019\u00a0\u2009\u202f]"
            if not has_point:
                starts += r"|\.\d+\+"
            if (not has_point or re.match(r"\d{3}\.", word)) and not pattern.names_commas:
                starts += r"|(?<![.\d])\d+," if has_point else r"|\d,"
        if re.search(rf"(?:{starts})\Z", before):
            return True
    if word[-1].isspace() or pattern.names_after(after[:1]):
        return False
    ends = r"\d|[eEdDqQ][-+]?\d|[eEdDqQ][-+]?\Z|\.?#|['\u2019\u00a0\u2009\u202f]\d{3}"
    if not has_point:
        ends += r"|\.\d|\.\Z|\.[eEdDqQ][-+]?\d" + ("" if pattern.names_commas else r"|,\d|,\Z")
    elif not re.search("[eEdDqQ]", word):
        ends += r"|[-+]\d{2,3}(?![\d.])|[-+]\d?\Z"
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", word):
        ends += r"|,\d+(?![\d.])|\.\d{3}"
    return bool(re.match(ends, after))


def to_number(word: str, others: list[str]) -> float:
    """Return a number as Fortran or a table writes it, such as 1.5D+03, 1.5-100 or 1,75.

    ``others`` are more numbers of the same file. They settle whether the comma of 1,234 is a decimal mark.
    """
    word = word.strip().replace("\u2212", "-")
    fortran = _FORTRAN.fullmatch(word)
    if fortran and ("." in word or not fortran[3]):
        return float(f"{fortran[1]}e{fortran[2] or fortran[3] or 0}")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", word):
        with suppress(ValueError):
            return NumberReader(others, None, None).read(word)[0]
        raise ValueError(f"the comma of {word!r} may be a decimal mark or separate thousands")
    if re.fullmatch(r"[-+]?[\d,][\d.,\s'\u2019]*(?<=\d)(?:[eEdDqQ][-+]?\d+)?", word):
        with suppress(ValueError):
            return NumberReader([], None, None).read(word)[0]
    raise ValueError(f"{word[:60]!r} is not a number")
