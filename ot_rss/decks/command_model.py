"""The public model that runs a program on its input deck."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ot_rss._pickling import Pickled
from ot_rss._support import validate
from ot_rss.decks.solver import Reader, Solver

_MOST_FILES = 10_000


class CommandModel(Pickled):
    r"""A model that fills templates, runs a program in a fresh folder and reads its outputs.

    Parameters
    ----------
    command : sequence of str
        The program and its arguments, which may hold the same placeholders as a template. No shell reads it.
    templates : sequence of str or path-like
        Files in which ``@name@`` or ``@name:10.4e@`` stands for an input, ``@run_id@`` for the id of the run and
        ``@run_seed@`` for its seed. In the folder of a run, a relative path keeps its folders, and any other file gets
        its bare name.
    outputs : dict
        For the name of each output, either ``(file, pattern)`` or a function of the run's folder. The pattern is a
        regular expression, and the first group of its last match is read. The file may be ``"stdout"`` or ``"stderr"``.
        A function returns a number or an array.
    files : sequence of str or path-like, optional
        Files or folders that each run needs as they are, up to 10,000 files in all. By default, there are none.

    Raises
    ------
    TypeError
        If ``command`` is one string or is empty, or ``outputs`` does not have the form above.
    FileNotFoundError
        If a template or a file does not exist.
    ValueError
        If there are too many files, if two would have the same name in the folder of a run, if an output would be read
        from outside that folder, or if a pattern is not a regular expression.

    Examples
    --------
    >>> import sys
    >>> model = CommandModel([sys.executable, "-c", "print('area', @side@ ** 2)"], [], {"area": ("stdout", r"a (\S+)")})
    >>> model({"side": 1.5})
    {'area': 2.25}
    """

    def __init__(self, command: Sequence[Any], templates: Any, outputs: Mapping[str, Any], files: Any = ()) -> None:
        if isinstance(command, str | bytes | os.PathLike) or not len(command):
            raise TypeError(
                f'command must be a list such as ["solver", "deck.in"], which no shell reads, got {command!r}'
            )
        if not isinstance(outputs, Mapping) or not outputs or not all(isinstance(name, str) for name in outputs):
            raise TypeError('outputs must be a dict by name, such as {"gain": ("stdout", r"gain = (\\S+)")}')
        self._command = [os.fsdecode(word) if isinstance(word, bytes | os.PathLike) else str(word) for word in command]
        self._templates, self._files = _by_name(templates, "templates"), _by_name(files, "files")
        sources = set(self._templates.values())
        self._files = {name: path for name, path in self._files.items() if path not in sources}
        if clashes := sorted(
            (self._templates.keys() & self._files) | ({"stdout", "stderr"} & (self._templates | self._files).keys())
        ):
            raise ValueError(f"two files of a run's folder would be named {clashes[0]}: rename one")
        self._readers = {name: _reader(name, each) for name, each in outputs.items()}
        self._program = self._located(self._command[0])
        self._last: tuple[Any, Solver] | None = None

    def _to_plain(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def __repr__(self) -> str:
        return f"CommandModel({self._command}, outputs={list(self._readers)})"

    def __call__(self, x: Mapping[str, float]) -> dict[str, Any]:
        """Make one run, and return its outputs.

        If the run fails, the error gives the cause, and names the temporary folder of the run, which is kept.

        Parameters
        ----------
        x : dict
            The value of each input, by name.

        Returns
        -------
        dict
            The value of each output, by name.

        Raises
        ------
        TypeError
            If ``x`` does not name the inputs, or a value is not a number.
        FileNotFoundError
            If the program is not found, or may not be executed.
        """
        names = list(x.keys() if hasattr(x, "keys") else getattr(x, "names", ()))
        if not names:
            raise TypeError(f'x must be a dict of the inputs, such as {{"load": 2.0}}, got {type(x).__name__}')
        solver = self._solver(names)
        solver.check_program()
        return solver.solve_alone([validate.number(x[name], name) for name in names])

    def _for_inputs(self, inputs: Sequence[str]) -> Solver:
        solver = self._solver(inputs)
        if solver.unused:
            raise ValueError(
                f"no template and no word of the command uses {validate.listed(solver.unused)}: write "
                f"@{solver.unused[0]}@ where its value belongs, or leave it out of the inputs"
            )
        return solver

    def _solver(self, inputs: Sequence[str]) -> Solver:
        """With the deck as it is now."""
        statuses = [path.stat() for path in (self._templates | self._files).values()]
        version = list(inputs), [(each.st_size, each.st_mtime_ns) for each in statuses]
        if self._last is None or self._last[0] != version:
            command = [self._program, *self._command[1:]]
            self._last = version, Solver(command, self._templates, self._files, self._readers, inputs, self._command[0])
        return self._last[1]

    def _located(self, program: str) -> str:
        """A path from the user's folder would not hold in that of a run."""
        in_deck = os.path.normpath(program) in self._templates | self._files
        return os.path.abspath(program) if os.path.dirname(program) and not in_deck else program


def _by_name(paths: Any, argument: str) -> dict[str, Path]:
    """By their names in a run's folder."""
    found: dict[str, Path] = {}
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths or ()):
        if not path.is_file() and not path.is_dir():
            raise FileNotFoundError(f"{argument} names {path}, but there is no such file")
        name = Path(Path(os.path.abspath(path)).name) if path.anchor or ".." in path.parts else path
        for file in (each for each in (path.rglob("*") if path.is_dir() else [path]) if each.is_file()):
            target = os.path.normpath(name / file.relative_to(path))
            if found.setdefault(target, file.resolve()) != file.resolve():
                raise ValueError(f"two of {argument} would be named {target} in a run's folder: rename one")
            if len(found) > _MOST_FILES:
                raise ValueError(f"{argument} holds more than {_MOST_FILES:,} files")
    return found


def _reader(name: str, given: Any) -> Reader:
    if callable(given):
        return given
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"the output {name} must be (file, pattern) or a function of the folder, got {given!r}")
    file, pattern = os.fspath(given[0]), given[1]
    if Path(file).anchor or ".." in Path(file).parts:
        raise ValueError(f"the output {name} must be read from the run's own folder, and {file} is outside it")
    try:
        return file, pattern if isinstance(pattern, re.Pattern) else re.compile(pattern, re.MULTILINE)
    except re.error as error:
        raise ValueError(f"the pattern of the output {name} is no regular expression: {error}") from None
