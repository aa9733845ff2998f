"""One writer at a time for a study file."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from time import monotonic

# Seconds: long enough for the tell() of other jobs to take their turns.
_PATIENCE = 5.0


@contextmanager
def writer_lock(study_path: Path) -> Iterator[None]:
    """Lock an empty database beside the study, which leaves the study itself open to readers.

    SQLite's lock is portable, is not inherited by forked workers, and ends with its process.
    """
    path, deadline = study_path.with_name(study_path.name + ".lock"), monotonic() + _PATIENCE
    while monotonic() < deadline:
        before = _identity(path)
        with closing(sqlite3.connect(path, timeout=0.1, isolation_level=None)) as connection:
            # The last writer removes the file, and a lock on a removed file excludes nobody.
            if _acquire(connection) and before is not None and _identity(path) == before:
                try:
                    yield
                finally:
                    with suppress(OSError):
                        path.unlink()
                return
    raise RuntimeError(
        f"the study file {study_path} is locked: another writer is using it. Wait for its run() to end, "
        "or read it meanwhile with getResult() or loadResult()."
    )


def _acquire(connection: sqlite3.Connection) -> bool:
    try:
        connection.execute("PRAGMA journal_mode = OFF")
        connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError:
        return False
    return True


def _identity(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return None
