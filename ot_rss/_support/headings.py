"""The headings of a table's columns, as people and programs spell them."""

import re
import unicodedata

# A unit in brackets, or after a slash. The index of ``curve[3]`` is none.
_UNIT = re.compile(r"\s*(\[(?!\d+\]|input\])[^][]*\]|\((?!\d+\)|input\))(?:[^()]|\([^()]*\))*\)| \[1\]| / \S+)$")


def key(name: str) -> str:
    """Return what is the same in all spellings of a heading."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip().lstrip("'#").split())


def without_unit(heading: str) -> str:
    """Return the key of ``stress [MPa]`` or ``stress (MPa)``."""
    return _UNIT.sub("", key(heading))
