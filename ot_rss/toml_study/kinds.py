"""The kinds of value that a key may have. Each is a function that returns the value, or says what to type."""

import json
import math
import re
import shutil
from collections.abc import Callable
from difflib import get_close_matches
from typing import Any

from ot_rss._support import validate

Kind = Callable[[Any], Any]

_LONGEST_LIST = 100_000
_BACKSLASH = "has a backslash in double quotes, where it stands for a control character. Put it in single quotes"


def shown(value: Any) -> str:
    """Return a value roughly as it was typed."""
    return "a table" if isinstance(value, dict) else json.dumps(value, default=str, ensure_ascii=False)[:80]


def likely(word: str, choices: Any) -> str | None:
    """Return the choice that a word is probably a slip for."""
    by_case = {each.casefold(): each for each in choices}
    close = get_close_matches(word[:100].casefold(), by_case, 1, 0.7)
    return by_case[close[0]] if close else None


def none_of(word: str, choices: Any, what: str) -> ValueError:
    """Return the error for a word that is none of some choices, which names the likely one or else all."""
    meant = likely(word, choices)
    advice = f"Did you mean {shown(meant)}?" if meant else f"The choices are {validate.listed(list(choices), 20)}"
    return ValueError(f"{shown(word)} is no {what}. {advice}")


def other_reading(typed: str) -> str:
    """Return more advice for a number such as 210,000, whose comma may be no decimal one."""
    if found := re.search(r"(?<![\d.])[1-9]\d{0,2}(,\d{3})+(?!\d)", typed):
        return f" (or {found[0].replace(',', '')}, if the comma in {found[0]} marks thousands)"
    return ""


def number(value: Any) -> float:
    if isinstance(value, str) and (
        found := re.fullmatch(r"\s*([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)\s*(%?)\s*", value)
    ):
        meant = float(found[1].replace(",", ".")) / (100 if found[2] else 1)
        raise TypeError(f"must be a number, and {shown(value)} is text. Type {meant:.12g}{other_reading(value)}")
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e300 or math.isnan(value):
        raise TypeError(f"must be a finite number, got {shown(value)}")
    return value


def positive(value: Any) -> float:
    if number(value) <= 0:
        raise ValueError(f"must be above zero, got {value}")
    return value


def share(value: Any) -> float:
    """A number above 0 and at most 1."""
    if positive(value) > 1:
        raise ValueError(f"must be a fraction of at most 1. For {value:g}%, type {value / 100:.12g}")
    return value


def whole(value: Any) -> int:
    if number(value) != int(value) or not 0 <= value < 2**31:
        raise ValueError(f"must be a whole number from 0 to 2,147,483,647, got {shown(value)}")
    return int(value)


def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"must be true or false, without quotes, got {shown(value)}")
    return value


def text(value: Any) -> str:
    if not isinstance(value, str):
        advice = f'Type "{shown(value)}"' if isinstance(value, int | float) else f"Got {shown(value)}"
        raise TypeError(f"must be text in quotes. {advice}")
    return value


def _text_without(characters: str) -> Kind:
    def checked(value: Any) -> str:
        if re.search(characters, text(value)):
            typed = json.dumps(value, ensure_ascii=False)[1:-1].replace("\\\\", "\\")
            raise ValueError(f"{_BACKSLASH}: '{typed[:200]}'")
        return value

    return checked


path = _text_without(r"[\x00-\x1f]")
#: A tab or a line end means the same in a pattern, however it is written.
pattern = _text_without(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
#: A word of a command may be a script of several lines.
word = _text_without(r"[\x00-\x09\x0b-\x1f]|(?<!\w)[A-Za-z]:\n")


def one_of(*choices: str) -> Kind:
    def checked(value: Any) -> str:
        if text(value) not in choices:
            raise none_of(value, choices, "choice here")
        return value

    return checked


def list_of(kind: Kind) -> Kind:
    """A list of some kind. One value stands for a list of just that."""

    def checked(value: Any) -> list:
        values = value if isinstance(value, list) else [value]
        if len(values) > _LONGEST_LIST:
            raise ValueError(f"may hold at most {_LONGEST_LIST:,} values")
        return [kind(each) for each in values]

    return checked


def table(value: Any) -> dict[str, Any]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        raise TypeError("must be one table: write its heading in single brackets")
    if not isinstance(value, dict):
        raise TypeError(f"must be a table, such as {{ name = value }}, got {shown(value)}")
    return value


def table_or(kind: Kind) -> Kind:
    """A value of some kind, or else a table, which is checked by whoever uses it."""
    return lambda value: value if isinstance(value, dict) else kind(value)


def heading_or_number(value: Any) -> str | int:
    return value if isinstance(value, str) else whole(value)


def sign(value: Any) -> Any:
    """A pattern that shows how a run ended, or a table that also names its file."""
    if isinstance(value, list):
        raise TypeError("must be one pattern in quotes: join several with |, as in 'ERROR|aborted'")
    return table_or(pattern)(value)


def options_of_sbatch(value: Any) -> list[str]:
    if isinstance(value, bool):
        advice = "Type [] for Slurm's defaults" if value else "To do without Slurm, leave the key out"
        raise TypeError(f'must be a list of options, such as ["--time=4:00:00"]. {advice}')
    return list_of(word)(value)


def command(value: Any) -> list[list[str]]:
    """One command or several steps, as a list of steps."""
    if isinstance(value, str):
        raise TypeError(f"must be a list of words, since no shell reads it. Type {json.dumps(value.split())[:200]}")
    is_steps = isinstance(value, list) and all(isinstance(each, list) for each in value)
    steps = [list_of(word)(step) for step in (value if is_steps else [value])]
    if not steps or not all(steps):
        raise ValueError('must name a program, as in ["ccx", "beam"]')
    for program, *arguments in steps:
        if not arguments and re.match(r"[\w.+-]+ +\S", program) and not shutil.which(program):
            raise ValueError(f"each word needs its own quotes. Type {json.dumps(program.split())[:200]}")
    return steps
