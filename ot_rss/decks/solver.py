"""A program with its deck, for inputs of known names: filling the deck, running its steps, reading its results."""

import copy
import os
import re
import shlex
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ot_rss._support import checksums, validate
from ot_rss._support.encodings import wide_encoding
from ot_rss.adapters.current_run import Run, current_run
from ot_rss.adapters.models import PlainModel, SolverFailure
from ot_rss.adapters.returned import read
from ot_rss.decks import launch
from ot_rss.decks.computed import Computed, NotComputed, Rule
from ot_rss.decks.deck_files import Copies, DeckFile
from ot_rss.decks.formats import INTOLERABLE, DoesNotFit, Spread, Value
from ot_rss.decks.job_script import Command, MadeStep
from ot_rss.decks.rehearsal import Rehearsal, typed
from ot_rss.decks.results import Results
from ot_rss.decks.run_folder import PRINTED, Record, RunFolder
from ot_rss.decks.templates import Template
from ot_rss.experiments.transform import Transform

_LARGEST_TEMPLATE = 10**9


@dataclass(frozen=True)
class Deck:
    """All that a ``CommandModel`` was given, with its files as they are now.

    ``steps`` has the words of each command, and ``programs`` the path of each program from the user's folder.
    ``templates`` and ``files`` are by their names in a run's folder. ``constants`` take the place of some inputs.
    """

    steps: list[list[str]]
    programs: list[str]
    templates: dict[str, DeckFile]
    files: dict[str, DeckFile]
    empty_folders: list[str]
    computed: dict[str, Rule]
    results: Results
    constants: dict[str, float]

    def identity(self) -> dict[str, int]:
        """Return a checksum of each part that a run is given, by its name in a message."""
        parts = {"the command": checksums.of_text(self.steps if len(self.steps) > 1 else self.steps[0])}
        parts |= {f"the template {name}": file.checksum for name, file in self.templates.items()}
        parts |= {f"the file {name}": file.checksum for name, file in self.files.items()}
        parts |= {f"the constant {name}": checksums.of_text(value) for name, value in self.constants.items()}
        for name, rule in self.computed.items():
            checksum = checksums.of_text if isinstance(rule, str) else checksums.of_function
            parts[f"the computed value {name}"] = checksum(rule)
        return parts


class Solver(PlainModel):
    """A deck as a model of these ``inputs``.

    Attributes
    ----------
    deck : Deck
    identity : dict
        A checksum of each part, by its name in a message.
    checksum : int
        That of all the parts that a run is given.
    doubts : list of str
        The warnings about the deck.
    """

    reads_in_part = True

    def __init__(self, deck: Deck, inputs: Sequence[str]) -> None:
        self.deck = deck
        self._inputs = list(inputs)
        self._computed = Computed(deck.computed, inputs, deck.constants)
        self._counts: Collection[str] = ()
        self._spreads: Mapping[str, Spread] = {}
        self._copies = Copies()
        given_parts = deck.identity()
        self.identity = given_parts | deck.results.identity()
        self.checksum = checksums.of_text(given_parts)

        names = [*inputs, *deck.computed]
        self._templates = {name: _template(name, file, names) for name, file in deck.templates.items()}
        self._steps = [[_text(self._in_folder(word), names, "the command") for word in step] for step in deck.steps]
        self._file_names = {name: _text(name, names, f"the name {name}") for name in deck.results.files}
        self.doubts = [doubt for template in self._given_texts for doubt in template.doubts] + self._stray_paths()

    @property
    def has_files(self) -> bool:
        """Whether its runs are given any file that is not filled in."""
        return bool(self.deck.files)

    @property
    def exit_codes(self) -> tuple[int, ...]:
        return self.deck.results.exit_codes

    @property
    def _given_texts(self) -> list[Template]:
        return [*self._templates.values(), *(word for step in self._steps for word in step)]

    def _in_folder(self, word: str) -> str:
        """Return a word of the command with the run's own copy in place of the path of a template."""
        for name, file in self.deck.templates.items():
            whole, stem = file.source, os.path.splitext(file.source)[0]
            path = word.rpartition("=")[2]
            if os.path.isabs(path) and os.path.realpath(path) in (whole, stem) and not os.path.isdir(path):
                own = name if os.path.realpath(path) == whole else os.path.splitext(name)[0]
                return word.removesuffix(path) + os.path.normpath(own)
            word = re.sub(rf"{re.escape(whole)}(?![\w.-])", name.replace("\\", r"\\"), word)
        return word

    def _stray_paths(self) -> list[str]:
        """Return a warning for each file that names a template by its path, and so may read it unfilled."""
        doubts = []
        for name, template in self.deck.templates.items():
            for other, file in (self.deck.templates | self.deck.files).items():
                data = file.data or b""
                if other != name and not wide_encoding(data) and os.fsencode(template.source) in data:
                    doubts.append(f"{other} names {template.source}, which is never filled in: write {name} instead.")
        return doubts

    def rehearse(self, transform: Transform) -> None:
        """Check the deck against the laws of its inputs. Raise a ``ValueError`` if it cannot hold their values."""
        rehearsal = Rehearsal(transform, self._computed)
        self._counts = transform.counts
        self._spreads = rehearsal.spreads
        for template in self._given_texts:
            self.doubts += rehearsal.check(template)

        used = self._computed.used.union(*(template.used for template in self._given_texts))
        unused = [name for name in (*self.deck.computed, *self._inputs) if name not in used]
        if not unused:
            return
        message = (
            f"no template and no word of the command uses {validate.listed(unused)}: write @{unused[0]}@ where its "
            "value belongs, or leave it out"
        )
        if not self._computed.has_functions:
            raise ValueError(message)
        self.doubts.append(f"As far as trials of the computed values show, {message}.")  # a rare branch may use it

    def check_programs(self) -> None:
        """Raise an error if a step could not be started. An earlier step may make a program in the run's folder."""
        for number, (words, templates) in enumerate(zip(self.deck.steps, self._steps, strict=True)):
            may_be_made = number > 0 and os.path.dirname(words[0]) and not os.path.isabs(words[0])
            if self._is_in_deck(words[0]) or templates[0].used or may_be_made:
                continue
            program = launch.found_program(self.deck.programs[number])
            if program is None:
                raise FileNotFoundError(
                    f"the program {self.deck.programs[number]} is not found, or may not be executed"
                )
            launch.check_words(
                program, [word for word, each in zip(words[1:], templates[1:], strict=True) if not each.used]
            )

    def _is_in_deck(self, program: str) -> bool:
        return Path(os.path.normpath(program)).as_posix() in self.deck.files | self.deck.templates

    def set_aside(self, folder: Path) -> "Solver":
        """Return a solver that has its own copies of the large files in this folder, which it makes if it needs it."""
        files = dict(self.deck.files)
        for name, file in files.items():
            if file.data is None:
                files[name] = file.set_aside(folder / "deck" / name)
        return self._with(files, Copies(str(folder) if folder.exists() else None))

    def portable(self) -> "Solver":
        """Return a solver for a worker that does not see the user's files."""
        return self._with({name: file.loaded() for name, file in self.deck.files.items()}, Copies())

    def _with(self, files: dict[str, DeckFile], copies: Copies) -> "Solver":
        other = copy.copy(self)
        other.deck = replace(self.deck, files=files)
        other._copies = copies
        return other

    def __call__(self, point: Sequence[float]) -> Any:
        inputs = typed(self._inputs, point, self._counts)
        run = current_run()
        return read(self._solve(inputs, run) if run and run.folder else self.solve_alone(inputs))

    def solve_alone(self, inputs: dict[str, Value]) -> dict[str, Any]:
        """Make a run in a temporary folder, which is kept if the run fails."""
        folder = Path(tempfile.mkdtemp(prefix="ot_rss-"))
        try:
            outputs = self._solve(inputs, replace(current_run() or Run(0, 1, None), folder=folder))
        except SolverFailure as error:
            raise SolverFailure(f"{error}. Its folder is {folder}", error.outputs) from None
        shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def reread(self, point: Sequence[float], run: Run, record: Record) -> dict[str, Any]:
        """Return the outputs in the kept folder of a run."""
        assert run.folder
        values = self._values(typed(self._inputs, point, self._counts), run)
        return self._read(self._run_folder(run.folder, record, values), run)

    def lacks_files(self, point: Sequence[float], run: Run, record: Record) -> bool:
        """Return whether a file that it needs has been cleared from the kept folder of a run."""
        assert run.folder
        values = self._values(typed(self._inputs, point, self._counts), run)
        return self.deck.results.lacks_files(self._run_folder(run.folder, record, values))

    def rounding_doubts(self, inputs: dict[str, Value], run: Run) -> list[str]:
        """Return a warning for each format that rounds its value too much, as far as can be told without its law."""
        with _starting(run):
            values = self._values(inputs, run)
            placeholders = [each for template in self._given_texts for each in template.placeholders]
            rounded = [each for each in placeholders if each.rounding(values[each.name], Spread()) > INTOLERABLE]
        return [
            f"{each.label} rounds its value by over 0.5%. Give it more digits, as in @{each.name}@." for each in rounded
        ]

    def filled_lines(self, point: Sequence[float], run: Run) -> list[tuple[str, str]]:
        """Return the place and the text of each step, and of each line of a template that a run fills in."""
        values = self._values(typed(self._inputs, point, self._counts), run)
        lines = [("command", shlex.join(command)) for command in self._commands(values)]
        for name, template in self._templates.items():
            lines += [(f"{name}, line {number}", line) for number, line in template.filled_lines(values, self._spreads)]
        return lines

    def sources(self, point: Sequence[float], run: Run) -> dict[str, tuple[Any, str]]:
        """Return each output of a run whose folder is kept, with where it was read. It is None if it cannot be."""
        assert run.folder
        values = self._values(typed(self._inputs, point, self._counts), run)
        folder = self._run_folder(run.folder, Record.as_saved(run.folder), values)
        found: dict[str, tuple[Any, str]] = {}
        for name, reader in self.deck.results.readers.items():
            try:
                found[name] = reader.read(folder), reader.source(folder)
            except ValueError as error:
                found[name] = None, str(error)
        return found

    def has_made(self, record: Record) -> bool:
        """Return whether a run was given this very deck."""
        return record.deck == self.checksum

    def prepare(self, point: Sequence[float], run: Run) -> list[Command]:
        """Fill the folder of a run that another machine will make, and return its steps.

        It gets its own copy of each large file, since it may outlive this process.
        """
        assert run.folder
        with _starting(run):
            values = self._values(typed(self._inputs, point, self._counts), run)
            self._write_deck(run.folder, values)
            for name, file in self._large_files.items():
                file.write(run.folder / name)
            self._begun(run.folder, point, values)
            commands = []
            for number, (program, *arguments) in enumerate(self._commands(values)):
                own = program if self._may_be_own(program) else None
                commands.append(Command([self._users_program(number, program), *arguments], own))
            return commands

    def failure_file(self, point: Sequence[float], run: Run) -> str | None:
        """Return the file in which a run may show its failure, unless it prints that."""
        failure = self.deck.results.failure
        if failure is None or failure.file is None or failure.file in PRINTED:
            return None
        return self._filled(self._file_names[failure.file], self._values(typed(self._inputs, point, self._counts), run))

    def collect(self, point: Sequence[float], run: Run, steps: list[MadeStep]) -> Any:
        """Return what a call would, for a prepared run of which these steps have been made."""
        assert run.folder
        values = self._values(typed(self._inputs, point, self._counts), run)
        commands = self._commands(values)
        record = Record.as_saved(run.folder)
        folder = self._run_folder(run.folder, record, values)
        steps = self.deck.results.up_to_failure(folder, steps)
        made = list(zip(commands, steps, strict=False))
        record.starts = [(launch.program_of(command), step.sizes) for command, step in made]
        record.steps = [(self._step_name(number, command), step.status) for number, (command, step) in enumerate(made)]
        record.is_complete = len(steps) == len(commands)
        return read(self._read(folder, run))

    @property
    def _large_files(self) -> dict[str, DeckFile]:
        return {name: file for name, file in self.deck.files.items() if file.is_large}

    def _solve(self, inputs: dict[str, Value], run: Run) -> dict[str, Any]:
        assert run.folder
        large = self._large_files
        with _starting(run):
            values = self._values(inputs, run)
            commands = self._commands(values)
            self._write_deck(run.folder, values)
            with self._copies.lent(large, run.folder):
                folder = self._begun(run.folder, inputs.values(), values)
                self._make_steps(commands, folder)
                folder.record.unwritten = [name for name in large if folder.is_left_over(name)]
                return self._read(folder, run)

    def _commands(self, values: dict[str, Value]) -> list[list[str]]:
        return [[self._filled(word, values) for word in step] for step in self._steps]

    def _begun(self, path: Path, point: Iterable[Value], values: dict[str, Value]) -> RunFolder:
        """Return a folder that holds its deck. Its record shows that a run which is killed did not get to its end."""
        record = Record([float(value) for value in point], self.checksum)
        # A folder of templates may also hold files that are not filled in, such as the results of a trial.
        unfilled = {name: self.deck.templates[name] for name, each in self._templates.items() if not each.used}
        record.given = {name: _state(path / name, file) for name, file in (self.deck.files | unfilled).items()}
        record.save(path)
        return self._run_folder(path, record, values)

    def _read(self, folder: RunFolder, run: Run) -> dict[str, Any]:
        """Return the outputs in a folder, and leave its record there, whatever becomes of them."""
        if not folder.record.readings:
            folder.note_files()
        try:
            outputs = self.deck.results.read(folder, run.id)
            folder.record.note_reading(outputs)
        except SolverFailure as failure:
            folder.record.note_reading(failure.outputs)
            raise
        finally:
            folder.record.save(folder.path)
        return outputs

    def _values(self, inputs: dict[str, Value], run: Run) -> dict[str, Value]:
        return self._computed.completed({"run_id": run.id, "run_seed": run.seed} | inputs)

    def _filled(self, text: Template, values: dict[str, Value]) -> str:
        return b"".join(text.pieces(values, self._spreads)).decode("utf-8", "surrogateescape")

    def _run_folder(self, path: Path, record: Record, values: dict[str, Value]) -> RunFolder:
        def filled(name: str) -> str:
            return self._filled(self._file_names[name], values) if name in self._file_names else name

        return RunFolder(path, record, filled)

    def _write_deck(self, folder: Path, values: dict[str, Value]) -> None:
        for name in self.deck.empty_folders:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for name, template in self._templates.items():
            self.deck.templates[name].write(folder / name, template.pieces(values, self._spreads))
        for name, file in self.deck.files.items():
            if not file.is_large:
                file.write(folder / name)

    def _make_steps(self, commands: list[list[str]], folder: RunFolder) -> None:
        """Run the commands in turn, until one fails, and note each in the record."""
        for number, (program, *arguments) in enumerate(commands):
            if number and not self.deck.results.may_go_on(folder):
                return
            folder.note_start(launch.program_of([program, *arguments]))
            status = launch.execute([self._located(number, program, folder.path), *arguments], folder.path)
            folder.record.steps.append((self._step_name(number, commands[number]), status))
        folder.record.is_complete = True

    def _step_name(self, number: int, command: list[str]) -> str:
        name = Path(command[0]).name
        return f"{name} (step {number + 1} of {len(self._steps)})" if len(self._steps) > 1 else name

    def _may_be_own(self, program: str) -> bool:
        """Return whether a program is that in the run's folder, if there is one."""
        return not os.path.isabs(program) and bool(os.path.dirname(program) or self._is_in_deck(program))

    def _located(self, step: int, program: str, folder: Path) -> str:
        """Return the program of a step: that in the run's folder if there is one, and else the user's."""
        own = folder / program
        if self._may_be_own(program) and own.is_file():
            own.chmod(own.stat().st_mode | 0o100)  # Windows does not mark what may be executed
            return str(own)
        return self._users_program(step, program)

    def _users_program(self, step: int, program: str) -> str:
        if self._steps[step][0].used:
            return os.path.join(self.deck.programs[step].removesuffix(self.deck.steps[step][0]), program)
        return self.deck.programs[step]


@contextmanager
def _starting(run: Run) -> Iterator[None]:
    """Make a value that cannot be computed or written a failure of its run."""
    try:
        yield
    except (DoesNotFit, NotComputed) as error:
        raise SolverFailure(f"run {run.id} was not started: {error}") from None


def _template(name: str, file: DeckFile, names: list[str]) -> Template:
    if file.size > _LARGEST_TEMPLATE:
        raise ValueError(f"the template {name} passes the limit of 1 GB: put its mesh in a file of its own")
    return Template(file.loaded().data or b"", names, f"the template {name}")


def _text(text: str, names: list[str], where: str) -> Template:
    return Template(text.encode("utf-8", "surrogateescape"), names, where)


def _state(path: Path, file: DeckFile) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, file.checksum
