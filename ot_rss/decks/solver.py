"""A program with its deck, ready for inputs of known names: filling the deck, running it, reading the outputs."""

import copy
import os
import re
import shutil
import signal
import subprocess
import tempfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ot_rss._support import validate
from ot_rss._support.encodings import wide_encoding
from ot_rss._support.processes import describe_exit, kill_family
from ot_rss.adapters.current_run import Run, current_run
from ot_rss.adapters.models import PlainModel, SolverFailure
from ot_rss.adapters.returned import Unusable, read
from ot_rss.decks import logs
from ot_rss.decks.deck_files import Copies, DeckFile
from ot_rss.decks.templates import Template

# A file of the run's folder with a pattern, or a function of that folder.
Reader = tuple[str, re.Pattern[str]] | Callable[[Path], Any]

_UNDER_WAY: set[subprocess.Popen] = set()


class Solver(PlainModel):
    """``templates`` and ``files`` are by their names in a run's folder."""

    reads_in_part = True

    def __init__(
        self,
        command: list[str],
        templates: dict[str, Path],
        files: dict[str, Path],
        readers: dict[str, Reader],
        inputs: Sequence[str],
        typed_program: str,
    ) -> None:
        self._inputs, self._readers, self._program = list(inputs), readers, command[0]
        self._command = [Template(word, inputs, "the command") for word in command]
        self._templates = {name: _DeckTemplate(path, inputs) for name, path in templates.items()}
        self._files = {name: DeckFile.of(path) for name, path in files.items()}
        self.copies = Copies()
        used = set().union(*(each.used for each in [*self._command, *self._templates.values()]))
        self.unused = [name for name in inputs if name not in used]
        self.identity = self._identity([typed_program, *command[1:]])

    def _identity(self, command: list[str]) -> dict[str, int]:
        """A checksum of each part that can be seen, by its name in a message."""
        patterns = {name: each for name, each in self._readers.items() if isinstance(each, tuple)}
        return (
            {"the command": zlib.crc32(repr(command).encode(errors="replace"))}
            | {f"the template {name}": each.file.checksum for name, each in self._templates.items()}
            | {f"the file {name}": each.checksum for name, each in self._files.items()}
            | {f"the pattern of {name}": zlib.crc32(repr((f, p.pattern)).encode()) for name, (f, p) in patterns.items()}
        )

    def portable(self) -> "Solver":
        """For a worker that does not see the user's files."""
        loaded = copy.copy(self)
        loaded._files, loaded.copies = {name: file.loaded() for name, file in self._files.items()}, Copies()
        return loaded

    def check_program(self) -> None:
        in_deck = os.path.normpath(self._program) in self._files | self._templates
        if not in_deck and not self._command[0].used and shutil.which(self._program) is None:
            raise FileNotFoundError(f"the program {self._program} is not found, or may not be executed")

    def __call__(self, point: Sequence[float]) -> Any:
        run = current_run()
        return read(self.solve(point, run) if run and run.folder else self.solve_alone(point))

    def solve_alone(self, point: Sequence[float]) -> dict[str, Any]:
        """In a temporary folder, which is kept if the run fails."""
        outer, folder = current_run() or Run(0, 1, None), Path(tempfile.mkdtemp(prefix="ot_rss-"))
        try:
            outputs = self.solve(point, Run(outer.id, outer.seed, folder))
        except SolverFailure as error:
            raise SolverFailure(f"{error}. Its folder is {folder}", error.outputs) from None
        shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def solve(self, point: Sequence[float], run: Run) -> dict[str, Any]:
        assert run.folder
        values = {"run_id": run.id, "run_seed": run.seed} | dict(zip(self._inputs, point, strict=True))
        try:
            command = [word.filled(values) for word in self._command]
            for name, template in self._templates.items():
                template.write(run.folder / name, values)
        except ValueError as error:
            raise Unusable(f"a format of the deck does not suit its input: {error}") from None
        for name, file in self._files.items():
            if not file.is_large:
                file.write(run.folder / name)
        with self.copies.lent({name: file for name, file in self._files.items() if file.is_large}, run.folder):
            if os.path.normpath(command[0]) in self._files | self._templates:
                command[0] = str(run.folder / command[0])
            status = _execute(command, run.folder)
            outputs, problems = ({}, []) if status else self._read(run.folder)
        if status or problems:
            ending = f"{Path(command[0]).name} ended with {describe_exit(status)} in run {run.id}"
            but = f", but {validate.listed(problems, 4)}" if problems else ""
            raise SolverFailure(f"{ending}{but}. {logs.last_lines(run.folder)}", outputs)
        return outputs

    def _read(self, folder: Path) -> tuple[dict[str, Any], list[str]]:
        """The outputs, with NaN for each that is missing, and why it is."""
        outputs, problems = {}, []
        for name, reader in self._readers.items():
            try:
                outputs[name] = _matched(folder, *reader) if isinstance(reader, tuple) else reader(folder)
                if not np.isfinite(list(read({name: outputs[name]})[0].values())).all():  # type: ignore[union-attr]
                    problems.append(f"{name} is NaN or infinite")
            except Unusable:
                raise
            except Exception as error:
                kind = "" if isinstance(reader, tuple) else f"{type(error).__name__}: "
                outputs[name] = np.nan
                problems.append(f"{name} could not be read ({kind}{str(error)[:300]})")
        return outputs, problems


class _DeckTemplate(Template):
    def __init__(self, path: Path, inputs: Sequence[str]) -> None:
        self.file = DeckFile.of(path).loaded()
        data = self.file.data or b""
        # A codec and its handler of errors, which together give any bytes back.
        self._encoding = (wide, "surrogatepass") if (wide := wide_encoding(data)) else ("utf-8", "surrogateescape")
        super().__init__(data.decode(*self._encoding), inputs, f"the template {path.name}")

    def write(self, path: Path, values: dict[str, Any]) -> None:
        self.file.write(path, self.filled(values).encode(*self._encoding))


def _matched(folder: Path, name: str, pattern: re.Pattern[str]) -> float:
    if not (folder / name).is_file():
        raise ValueError(f"there is no file {name}")
    text = logs.last_match(folder / name, pattern)
    if text is None:
        raise ValueError(f"nothing in {name} matches {pattern.pattern}")
    return logs.to_number(text)


def _execute(command: list[str], folder: Path) -> int:
    # In a session of its own, all that it starts can be ended with it. A study's worker is such a session already.
    in_worker = hasattr(os, "getsid") and os.getsid(0) == os.getpid() and signal.getsignal(signal.SIGTERM) == 0
    with (folder / "stdout").open("wb") as stdout, (folder / "stderr").open("wb") as stderr:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=not in_worker,
            )
        except OSError as error:
            raise Unusable(f"the program {command[0]} could not be started: {error.strerror}") from None
    _UNDER_WAY.add(process)
    try:
        return process.wait()
    except BaseException:
        kill_family(process.pid)
        with suppress(OSError):
            process.wait()
        raise
    finally:
        _UNDER_WAY.discard(process)


def end_solvers() -> None:
    """Those that threads of this process wait for, which no signal interrupts."""
    for process in list(_UNDER_WAY):
        kill_family(process.pid)
