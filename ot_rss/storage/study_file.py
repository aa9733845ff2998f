"""A study in one SQLite file. It holds numbers and text, and nothing that can be executed."""

import json
import os
import sqlite3
import sys
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ot_rss._support import validate
from ot_rss._support.names import are_default, misplaced
from ot_rss._support.own_files import STUDY_MARK
from ot_rss._support.validate import Array
from ot_rss.compat import format_1, format_2
from ot_rss.compat.verification import is_of
from ot_rss.experiments.transform import Transform
from ot_rss.state.coarse_runs import CoarseRuns
from ot_rss.state.goal import Goal
from ot_rss.state.plan import Plan
from ot_rss.state.runs import Runs
from ot_rss.state.study_state import StudyState
from ot_rss.storage.lock import writer_lock

FORMAT_VERSION = 4
_APPLICATION_ID = int.from_bytes(STUDY_MARK, "big")
_DTYPES = ("<f8", "<f4", "<i8", "<i4", "|u1", "|b1")
_OF_PLAN = ("design/", "stages/", "earlier/", "opening/", "first/")
_TABLES_OF_RUNS = ("runs", "coarse_runs")
_COLUMNS_OF_RUNS = (
    "(id INTEGER PRIMARY KEY, inputs BLOB, outputs BLOB, failure TEXT, attempts INTEGER, checksum INTEGER)"
)
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    "CREATE TABLE study (revision INTEGER, header TEXT, checksum INTEGER)",
    "CREATE TABLE arrays (name TEXT PRIMARY KEY, dtype TEXT, shape TEXT, data BLOB, checksum INTEGER)",
    f"CREATE TABLE runs {_COLUMNS_OF_RUNS}",
    "INSERT INTO study VALUES (0, '', 0)",
)


class StudyFile:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).resolve()
        if not self.path.parent.is_dir() or (self.path.exists() and not self.path.is_file()):
            raise ValueError(f"path must name a file in a folder that exists, got {path}")
        self.forget()

    def forget(self) -> None:
        """Forget what the file held when it was last read or written here."""
        self._revision = 0
        self._sizes: dict[str, int] = {}
        self._arrays: dict[str, Array | None] = {}

    @contextmanager
    def locked(self) -> Iterator[None]:
        with self._translated("write"), writer_lock(self.path):
            yield

    def read_news(self) -> StudyState | None:
        """The stored study, if it has changed since it was last read or written here."""
        if not self.path.exists():
            return None
        with self._transaction("read") as database:
            revision = self._stored_revision(database)
            if revision in (0, self._revision):
                return None
            try:
                study, names = _read(database), [name for (name,) in database.execute("SELECT name FROM arrays")]
            except (ValueError, KeyError, TypeError, IndexError) as error:
                raise sqlite3.DatabaseError(error) from None
            current = database.execute("PRAGMA user_version").fetchone()[0] == FORMAT_VERSION
        self._remember(study, revision)
        self._arrays = {name: self._arrays.get(name) if current else None for name in names if "#" not in name}
        return study

    def write(self, study: StudyState) -> None:
        """Commit all that is new, or nothing."""
        arrays = _arrays(study)
        with self._transaction("write") as database:
            revision = self._stored_revision(database)
            if revision != self._revision:
                raise RuntimeError(
                    f"the study file {self.path} was changed or removed behind this writer. Its runs are still in "
                    "memory: call setStudyFile with a new path to keep them."
                )
            for statement in () if revision else _SCHEMA:
                database.execute(statement)
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            new = {name: rows for name, rows in arrays.items() if self._arrays.get(name) is not rows}
            stale = self._arrays.keys() - (arrays.keys() - new)
            database.executemany("DELETE FROM arrays WHERE name = ?1 OR name GLOB ?1 || '#*'", zip(stale))
            database.executemany(
                "INSERT INTO arrays VALUES (?, ?, ?, ?, ?)", _array_rows(new, _longest_piece(database))
            )
            for table, runs in zip(_TABLES_OF_RUNS, study.ledgers, strict=False):
                self._write_runs(database, table, runs)
            header = _signed(json.dumps(_header(study, len(arrays))))
            database.execute("UPDATE study SET revision = ?, header = ?, checksum = ?", (revision + 1, *header))
            try:
                database.execute("COMMIT")
            except KeyboardInterrupt:  # Python raises it once SQLite has returned, so the commit stands
                self._remember(study, revision + 1)
                raise
            self._remember(study, revision + 1)

    def _write_runs(self, database: sqlite3.Connection, table: str, runs: Runs) -> None:
        if table not in self._sizes:
            database.execute(f"CREATE TABLE IF NOT EXISTS {table} {_COLUMNS_OF_RUNS}")
        database.execute(f"DELETE FROM {table} WHERE id >= ?", (runs.size,))
        first_new = 0 if runs.reordered else self._sizes.get(table, 0)
        changed = sorted(runs.unsaved.union(range(first_new, runs.size)))
        database.executemany(f"REPLACE INTO {table} VALUES (?, ?, ?, ?, ?, ?)", _run_rows(runs, changed))

    def _remember(self, study: StudyState, revision: int) -> None:
        self._revision = revision
        self._arrays = dict(_arrays(study))  # they are replaced, never changed in place
        for table, runs in zip(_TABLES_OF_RUNS, study.ledgers, strict=False):
            self._sizes[table] = runs.size
            runs.unsaved.clear()
            runs.reordered = False

    def _stored_revision(self, database: sqlite3.Connection) -> int:
        """0 for an empty file, which is what a kill during its creation leaves."""
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            if self.path.stat().st_size:
                raise sqlite3.DatabaseError("it holds no tables")
            return 0
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise sqlite3.DatabaseError("it is another program's database")
        version = database.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT_VERSION:
            raise ValueError(
                f"the study file {self.path} has format version {version}, which is newer than the "
                f"version {FORMAT_VERSION} that this ot_rss reads: upgrade ot_rss"
            )
        revision = database.execute("SELECT max(revision) FROM study").fetchone()[0]
        if not revision:
            raise sqlite3.DatabaseError("its header is missing")
        return revision

    @contextmanager
    def _transaction(self, action: str) -> Iterator[sqlite3.Connection]:
        """Closing the connection undoes whatever was not committed."""
        with (
            self._translated(action),
            closing(sqlite3.connect(self.path, timeout=60, isolation_level=None)) as database,
        ):
            database.execute("PRAGMA trusted_schema = OFF")
            # Anything less can lose the last commit in a power cut.
            database.execute("PRAGMA synchronous = EXTRA")
            database.execute("PRAGMA fullfsync = ON")
            database.execute("BEGIN IMMEDIATE" if action == "write" else "BEGIN")
            yield database

    @contextmanager
    def _translated(self, action: str) -> Iterator[None]:
        try:
            yield
        except sqlite3.DataError as error:
            raise ValueError(f"could not {action} the study file {self.path}: one run is too large ({error})") from None
        except sqlite3.DatabaseError as error:
            if isinstance(error, sqlite3.OperationalError) and not str(error).startswith(("no such", "Could not dec")):
                raise OSError(
                    f"could not {action} the study file {self.path}: {error}. What was committed is safe, and later "
                    "runs are in memory: mend the cause and call again."
                ) from None
            raise ValueError(f"{self.path} is damaged or is not a study file: {error}") from None


def read_study(path: str | os.PathLike[str]) -> StudyState:
    if not Path(path).exists():
        raise FileNotFoundError(f"there is no study file at {path}")
    study = StudyFile(path).read_news()
    if study is None:
        raise ValueError(f"{path} holds no study yet")
    return study


def _arrays(study: StudyState) -> dict[str, Array]:
    return study.plan.arrays() | study.arrays()


def _header(study: StudyState, array_count: int) -> dict[str, Any]:
    header = {
        "plan": study.plan.stored_kind,
        "layout": study.plan.layout_name,
        "arrays": array_count,
        "settings": study.goal.to_json(),
        "model": study.model.to_plain(),
    }
    if study.coarse:
        header["coarse"] = _header_of_runs(study.coarse.runs) | study.coarse.values()
    return header | _header_of_runs(study.runs) | study.values()


def _header_of_runs(runs: Runs) -> dict[str, Any]:
    return {
        "runs": runs.size,
        "input_names": runs.input_names,
        "output_names": runs.model_names,
        "derived_names": runs.derived_names,
        "parts": runs.parts.shape[1],
        "form": runs.form,
        "corrections": runs.corrections,
    }


def _signed(*fields: Any) -> tuple[Any, ...]:
    """The fields and their checksum: SQLite does not notice a flipped bit within a value."""
    return *fields, zlib.crc32(b"|".join(each if isinstance(each, bytes) else str(each).encode() for each in fields))


def _longest_piece(database: sqlite3.Connection) -> int:
    """In bytes, well within SQLite's limit on a row."""
    limit = database.getlimit(sqlite3.SQLITE_LIMIT_LENGTH) if sys.version_info >= (3, 11) else 10**9
    return limit // 8


def _array_rows(arrays: dict[str, Array], longest: int) -> Iterator[tuple[Any, ...]]:
    """The later pieces of a long array add '#' and their number to its name."""
    for name, rows in arrays.items():
        rows = rows.astype(rows.dtype.newbyteorder("<"), copy=False)
        data = rows.tobytes()
        for piece, start in enumerate(range(0, max(len(data), 1), longest)):
            label = f"{name}#{piece:06}" if piece else name
            yield _signed(label, rows.dtype.str, json.dumps(rows.shape), data[start : start + longest])


def _joined(rows: list[tuple[Any, ...]]) -> dict[str, Array]:
    arrays = {}
    for name, group in groupby(rows, key=lambda row: row[0].partition("#")[0]):
        _, dtypes, shapes, pieces = zip(*group, strict=True)
        arrays[name] = np.frombuffer(b"".join(pieces), _DTYPES[_DTYPES.index(dtypes[0])]).reshape(json.loads(shapes[0]))
    return arrays


def _run_rows(runs: Runs, ids: list[int]) -> Iterator[tuple[Any, ...]]:
    finished = np.isfinite(runs.outputs[ids]).sum(axis=1) > 0
    for run, inputs, outputs, done in zip(
        ids,
        runs.inputs[ids].astype("<f8"),
        np.hstack([runs.outputs[ids], runs.parts[ids]]).astype("<f8"),
        finished,
        strict=True,
    ):
        stored = outputs.tobytes() if done else None
        yield _signed(run, inputs.tobytes(), stored, runs.failures.get(run), runs.attempts.get(run, 0))


def _verified(database: sqlite3.Connection, query: str) -> list[tuple[Any, ...]]:
    rows = database.execute(query).fetchall()
    if any(_signed(*row[:-1]) != row for row in rows):
        raise ValueError("a checksum is wrong")
    return [row[:-1] for row in rows]


def _read(database: sqlite3.Connection) -> StudyState:
    verdict = database.execute("PRAGMA quick_check(1)").fetchone()[0]
    if verdict != "ok":
        raise ValueError(verdict)
    header = json.loads(_verified(database, "SELECT header, checksum FROM study")[0][0])
    arrays = _joined(_verified(database, "SELECT * FROM arrays ORDER BY name"))
    if len(arrays) != header["arrays"]:
        raise ValueError("rows are missing")

    runs = _read_runs(database, "runs", header)
    version = database.execute("PRAGMA user_version").fetchone()[0]
    of_study = {name: arrays.pop(name) for name in list(arrays) if not name.startswith(_OF_PLAN)}
    if version == 1:
        fingerprint = of_study.pop("fingerprint")
        header = format_1.upgraded_header(header, fingerprint)
        arrays, of_study = (
            format_1.upgraded_arrays(header["plan"], arrays | of_study, runs.size),
            {"fingerprint": fingerprint},
        )
    if version <= 2:
        header, arrays = format_2.upgraded(header, arrays, runs.outputs)
    plan = Plan.KINDS[header["plan"]].from_arrays(header["layout"], arrays)
    study = StudyState.of_parts(plan, runs, Goal.from_json(header["settings"]), header, of_study)
    if coarse := header.get("coarse"):
        study.coarse = CoarseRuns.of_parts(_read_runs(database, "coarse_runs", coarse), coarse)
    return study


def _read_runs(database: sqlite3.Connection, table_name: str, header: dict[str, Any]) -> Runs:
    rows = _verified(database, f"SELECT * FROM {table_name} ORDER BY id")
    if len(rows) != header["runs"]:
        raise ValueError("rows are missing")
    runs = Runs(header["input_names"])
    runs.name_outputs(header["output_names"])
    derived = [runs.derived_column(name) for name in header.get("derived_names", ())]
    runs.issue(np.frombuffer(b"".join(row[1] for row in rows), "<f8").reshape(len(rows), len(runs.input_names)))
    width = len(runs.output_names) + header.get("parts", 0)
    failed = np.full(width, np.nan, "<f8").tobytes()
    settled = [(run, outputs or failed, failure) for run, _, outputs, failure, _ in rows if outputs or failure]
    if settled:
        ids, outputs, failures = zip(*settled, strict=True)
        table = np.frombuffer(b"".join(outputs), "<f8").reshape(len(ids), width)
        causes = {run: why for run, why in zip(ids, failures, strict=True) if why}
        runs.record(np.array(ids), np.delete(table, derived, axis=1), causes)
        for column in derived:
            runs.set_derived(column, np.array(ids), table[:, column])
        runs.redo([run for run in runs.failures if rows[run][3] is None])  # pending again, with some outputs
    runs.attempts = {row[0]: row[4] for row in rows if row[4]}
    runs.form, runs.corrections = header.get("form"), [(run, old) for run, old in header.get("corrections", ())]
    return runs


def check_distribution(stored: StudyState, transform: Transform, file: StudyFile) -> None:
    """Raise unless the study in this file is of this distribution, with its inputs in this order."""
    names = stored.runs.input_names
    swapped = misplaced(names, transform.names) and not are_default(names) and not are_default(transform.names)
    if swapped or not is_of(stored, transform):
        raise ValueError(f"{file.path} holds a study of another distribution, with inputs {validate.listed(names)}")
