"""Reading a number, or the last lines, from a solver's file of any size."""

import re
from pathlib import Path

from ot_rss._support.encodings import HEAD, wide_encoding

# A match may span up to the overlap.
_WINDOW, _OVERLAP = 2**22, 2**18
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{2,3}))?", re.ASCII | re.IGNORECASE)
_LAST_LINES, _LONGEST_LINE = 5, 200


def _text(path: Path, start: int, length: int) -> str:
    with path.open("rb") as file:
        encoding = wide_encoding(file.read(HEAD)) or "utf-8"
        file.seek(start)
        data = file.read(length)
    return data.decode(encoding, "replace").replace("\r\n", "\n").removeprefix("\ufeff")


def last_match(path: Path, pattern: re.Pattern[str]) -> str | None:
    """Its first group, or all of it. The file is read from its end, a window at a time."""
    size = path.stat().st_size
    for start in reversed(range(0, max(size - _OVERLAP, 1), _WINDOW)):
        text = _text(path, start, _WINDOW + _OVERLAP)
        # A line that a window cuts is whole in the next one.
        first = text.find("\n", 0, _OVERLAP // 8) + 1 if start else 0
        last = text.rfind("\n", len(text) - _OVERLAP // 8) + 1 if start + _WINDOW + _OVERLAP < size else 0
        found = None
        for match in pattern.finditer(text, first, last or len(text)):
            found = match if match.start() or not start else found
        if found:
            return found[min(pattern.groups, 1)] or ""
    return None


def to_number(text: str) -> float:
    """Also as Fortran writes it: 1.5D+03, or 1.5-100."""
    match = _FORTRAN.fullmatch(text.strip())
    if match is None:
        raise ValueError(f"{text[:60]!r} is not a number")
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def last_lines(folder: Path) -> str:
    """What the solver printed last, as a sentence."""
    sentences = []
    for path in (path for path in (folder / "stdout", folder / "stderr") if path.is_file()):
        start = max(path.stat().st_size - 4096, 0) // 4 * 4
        lines = [" ".join(line.split())[-_LONGEST_LINE:] for line in _text(path, start, 8192).splitlines()]
        if lines := list(filter(None, lines))[-_LAST_LINES:]:
            sentences.append(f"Its {path.name} ends with: {' | '.join(lines)}")
    return ". ".join(sentences) or "It printed nothing"
