"""Recognising what a study itself writes, which is no part of a deck even if it lies among its files."""

import re
from pathlib import Path

#: The application id in the header of a study file.
STUDY_MARK = b"oRSS"
#: The file that marks the folder of a run. The names of a study's other hidden files begin so too.
MARKER = ".ot_rss"


def is_of_a_study(path: Path) -> bool:
    """Return whether this is a study file, its lock or its journal, or the folder of a run."""
    if path.name.startswith(MARKER):
        return True
    if path.is_dir():
        return (path / MARKER).exists()
    try:
        with path.with_name(re.sub(r"(?<=.)(\.lock|-journal)$", "", path.name)).open("rb") as file:
            header = file.read(72)
    except OSError:
        return False
    return header.startswith(b"SQLite format 3") and header.endswith(STUDY_MARK)
