"""Reading a TOML file as an editor saves it. Where a line is no TOML, the error says what to type."""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ot_rss.decks.logs import Log
from ot_rss.toml_study.kinds import other_reading
from ot_rss.toml_study.problems import Problems

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

LARGEST_FILE = 10**6
_LONGEST_LINE = 20_000
_MOST_REPAIRS = 20
_TEXT_OR_COMMENT = re.compile(r"""("{3}[\s\S]*?"{3}|'{3}[\s\S]*?'{3}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)""")
_VALUE = r"(?<=[=\[,])\s*"
_END = r"(?=\s*(?:[,\]}]|$))"
_DECIMAL_COMMA = "a number has a decimal point, and no comma"
_NUMBER = r"[-+]?\d+(?:\.\d+)?"


def _outside_of_text(pattern: str, replacement: Any) -> Callable[[str], str]:
    def repaired(line: str) -> str:
        pieces = _TEXT_OR_COMMENT.split(line)
        pieces[::2] = [re.sub(pattern, replacement, piece) for piece in pieces[::2]]
        return "".join(pieces)

    return repaired


# What is often typed, and how to type it. A repair only serves the message, and the search for further errors.
_REPAIRS: dict[str, Callable[[str], str]] = {
    "quotes and spaces must be plain ones": lambda line: line.translate(str.maketrans("“”„‘’\xa0−", '"""\'\' -')),  # noqa: RUF001
    "a path or a pattern with a backslash needs single quotes": lambda line: re.sub(
        r'"([^"\n]*)"', lambda found: f"'{found[1]}'" if "\\" in found[1] else found[0], line
    ),
    "a number has no commas between its thousands": _outside_of_text(
        r"=\s*[-+]?\d{1,3}(,\d{3}){2,}", lambda found: found[0].replace(",", "")
    ),
    _DECIMAL_COMMA: _outside_of_text(r"(=\s*[-+]?\d+),(\d)", r"\1.\2"),
    "a share is a fraction, and has no per cent sign": _outside_of_text(
        rf"({_NUMBER})\s*%", lambda found: f"{float(found[1]) / 100:.12g}"
    ),
    "a number needs a digit on both sides of its point": _outside_of_text(
        r"(?<![\w.])(\d*)\.(\d*)(?![\w.])|(?<![\w.])(\d+)\.(?=[eE])",
        lambda found: f"{found[1] or found[3] or 0}.{found[2] or 0}",
    ),
    "an exponent is written with e": _outside_of_text(r"(?<=\d)[dD](?=[-+]?\d)", "e"),
    "a value is a number, and no formula": _outside_of_text(
        rf"({_NUMBER})\s*/\s*([1-9]\d*){_END}", lambda found: f"{float(found[1]) / float(found[2]):.6g}"
    ),
    "true and false are in lower case": _outside_of_text(
        r"(?<==)\s*(True|TRUE|False|FALSE)\b", lambda found: found[0].lower()
    ),
    "text needs quotes": _outside_of_text(
        rf"({_VALUE})(?!(?:true|false|inf|nan)\b)([^\W\d][^=,\[\]{{}}]*?){_END}", r'\1"\2"'
    ),
}
_RULES = {
    "Cannot overwrite|Cannot declare|Duplicate": "this key or table comes twice",
    "Unclosed inline table|Invalid initial character": (
        "this is no key = value. A table in braces stays on one line, with a comma between its keys and none at its end"
    ),
    "Expected newline": "something follows the value. A unit goes in the key unit, and a comment after #",
    "Expected '='": "this is no key = value. A name with a space or an accent needs quotes",
    "Unclosed array": "a list needs a comma between its values, and ] at its end",
    "Illegal character|Unterminated|Expected [\"']": "a quote is not closed, or the text holds a control character",
}


def read_text(path: Path) -> str:
    """Return the text of a TOML file, in whatever encoding and with whatever line ends it was saved."""
    if not path.is_file():
        saved_as_text = path.with_name(f"{path.name}.txt")
        hint = f". There is {saved_as_text.name}: remove its ending .txt" if saved_as_text.is_file() else ""
        raise FileNotFoundError(f"there is no file {path}{hint}")
    if path.stat().st_size > LARGEST_FILE:
        raise ValueError(f"{path} is larger than 1 MB, the limit for the TOML file of a study")
    return Log(path, path.name).text()


def parsed(text: str, problems: Problems) -> dict[str, Any]:
    """Return the tables of a text. Note each line that can be repaired, and raise an error at one that cannot."""
    lines = text.split("\n")
    for _ in range(_MOST_REPAIRS):
        tables, number, cause = _attempt(lines)
        if tables is not None:
            _check_commas_in_lists("\n".join(lines), problems)
            return tables
        reasons, repaired = _repaired(lines, number)
        if not reasons:
            rule = next((words for pattern, words in _RULES.items() if re.search(pattern, cause)), cause)
            problems.add((), f"{rule}: {lines[number - 1].strip()[:200]}", number)
            break
        other = other_reading(lines[number - 1]) if _DECIMAL_COMMA in reasons else ""
        problems.add((), f"{', and '.join(reasons)}. Type: {repaired.strip()}{other}", number)
        lines[number - 1] = repaired
    problems.raise_any()
    raise AssertionError


def _attempt(lines: list[str]) -> tuple[dict[str, Any] | None, int, str]:
    """Return the tables, or else the number of the first line that is wrong and what the parser says of it."""
    try:
        return tomllib.loads("\n".join(lines)), 0, ""
    except (ValueError, RecursionError) as error:
        found = re.search(r" \(at line (\d+), column \d+\)", str(error))
        last = max((number for number, line in enumerate(lines, 1) if line.strip()), default=1)
        cause = str(error).partition(" (at ")[0] if isinstance(error, ValueError) else "its lists are nested too deeply"
        return None, int(found[1]) if found else last, cause


def _repaired(lines: list[str], number: int) -> tuple[list[str], str]:
    """Return a line with the repairs that make it TOML, and their reasons. If none do, there are no reasons."""
    line = lines[number - 1]
    reasons = []
    for reason, repair in _REPAIRS.items() if len(line) < _LONGEST_LINE else ():
        if (repaired := repair(line)) != line:
            line = repaired
            reasons.append(reason)
            tables, next_number, _ = _attempt([*lines[: number - 1], line, *lines[number:]])
            if tables is not None or next_number > number:
                return reasons, line
    return [], line


def _check_commas_in_lists(text: str, problems: Problems) -> None:
    """Refuse a list such as [0,5, 1,5], which is valid TOML, and holds other numbers than were meant."""
    without_text = _TEXT_OR_COMMENT.sub(lambda found: '""' + "\n" * found[0].count("\n"), text)
    for found in re.finditer(r"\[[^\[\]]*\]", without_text):
        if re.search(r"\d,\d", found[0]) and re.search(r"\d,\s+[-+\d]", found[0]) and "." not in found[0]:
            meant = re.sub(r"(?<=\d),(?=\d)", ".", " ".join(found[0].split()))
            message = f"this list seems to have decimal commas. Type {meant}, or else put a space after each comma"
            problems.add((), message, without_text.count("\n", 0, found.start()) + 1)
            return
