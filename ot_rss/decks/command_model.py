"""The public model that runs a program on its input deck."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from numbers import Integral
from pathlib import Path
from typing import Any

import openturns as ot

from ot_rss._pickling import Pickled, Plain
from ot_rss._support import validate
from ot_rss._support.warn import warn
from ot_rss.adapters.current_run import Run, current_run
from ot_rss.decks.computed import checked_constants, checked_rules
from ot_rss.decks.deck_files import DeckFile, Listing
from ot_rss.decks.rehearsal import typed
from ot_rss.decks.results import Results
from ot_rss.decks.solver import Deck, Solver
from ot_rss.experiments.transform import Transform

# So many bytes of a deck's small files are held in memory. The others are copied from the disk for each run.
_MOST_HELD = 2**26


class CommandModel(Pickled):
    r"""A model that fills templates, runs a program in a fresh folder and reads its outputs.

    Parameters
    ----------
    command : sequence of str, or sequence of such sequences
        The program and its arguments, which may hold the same placeholders as a template. No shell reads it. Several
        commands are steps, which run in turn until one fails.
    templates : sequence of str or path-like
        Files in which ``@name@`` or ``@name:10.4e@`` stands for an input or a computed value, ``@run_id@`` for the id
        of the run and ``@run_seed@`` for its seed. In the folder of a run, a relative path keeps its folders, and any
        other file gets its bare name.
    outputs : dict
        For the name of each output: ``(file, pattern)``, ``(file, pattern, pick)``, a ``Column``, or a function of the
        run's folder that returns a number or an array. The pattern is a regular expression, whose first group is the
        number. ``pick`` chooses among its matches: ``"last"``, which is the default, ``"first"``, ``"max"``, ``"min"``
        or ``"all"``. The file may be ``"stdout"`` or ``"stderr"``, and its name may hold placeholders.
    files : sequence of str or path-like, optional
        Files or folders that each run needs as they are, up to 10,000 files in all. By default, there are none.
    success : str or tuple, optional
        A pattern that a finished run prints, or ``(file, pattern)``. A run without it fails.
    failure : str or tuple, optional
        A pattern that a failed run prints, or ``(file, pattern)``. A run with it fails.
    exitCodes : sequence of int, default (0,)
        The exit statuses with which a step may end.
    computed : dict, optional
        More placeholders, by name. Each is a formula of the inputs, as ``ot.SymbolicFunction`` reads it, or a function
        of the dict of inputs, which returns a number or text. Each may also use those before it.
    constants : dict, optional
        Numbers that take the place of the inputs of those names. So a coarse model can have another size of mesh.

    Raises
    ------
    TypeError
        If ``command`` is one string or is empty, or another argument does not have the form above.
    FileNotFoundError
        If a template or a file does not exist.
    ValueError
        If there are too many files, if two would have the same name in the folder of a run, if an output would be read
        from outside that folder, or if a pattern is not a regular expression.

    Examples
    --------
    >>> import sys
    >>> solver = [sys.executable, "-c", "print('area', @side@ ** 2); print('done')"]
    >>> outputs = {"area": ("stdout", r"area (\S+)")}
    >>> model = CommandModel(solver, [], outputs, success="done", computed={"side": "2 * half"})
    >>> model({"half": 0.75})
    {'area': 2.25}
    """

    def __init__(
        self,
        command: Sequence[Any],
        templates: Any,
        outputs: Mapping[str, Any],
        files: Any = (),
        success: Any = None,
        failure: Any = None,
        exitCodes: Sequence[int] = (0,),
        computed: Mapping[str, Any] | None = None,
        constants: Mapping[str, float] | None = None,
    ) -> None:
        self._steps = _steps_of(command)
        results = Results.of(outputs, success, failure, exitCodes)
        self._reading = [dict(outputs), success, failure, results.exit_codes]
        self._computed = checked_rules(computed)
        self._constants = checked_constants(constants)

        of_templates = Listing.of(templates, "templates")
        of_files = Listing.of(files, "files")
        self._templates = of_templates.sources
        sources = set(self._templates.values())
        self._files = {name: source for name, source in of_files.sources.items() if source not in sources}
        self._empty_folders = of_templates.empty_folders + of_files.empty_folders
        clashes = self._templates.keys() & self._files | {"stdout", "stderr"} & self._sources.keys()
        if clashes:
            raise ValueError(f"two files of a run's folder would be named {min(clashes)}: rename one")

        # A path from the user's folder would not hold in that of a run.
        self._programs = [
            os.path.join(os.getcwd(), step[0]) if os.path.dirname(step[0]) else step[0] for step in self._steps
        ]
        #: The files that came in a pickle, by name, for a machine that does not have them.
        self._carried: dict[str, tuple] = {}
        self._last: tuple[Any, Any, Solver] | None = None

    @property
    def _sources(self) -> dict[str, str]:
        return self._templates | self._files

    def _source(self, name: str) -> str:
        return self._templates.get(name) or self._files[name]

    def _to_plain(self) -> Plain:
        carried = dict(self._carried)
        for name, source in self._sources.items():
            if os.path.isfile(source):
                file = DeckFile.of(source)
                if name in self._templates or not file.is_large:
                    carried[name] = astuple(file.loaded())
        return vars(self) | {"_carried": carried, "_last": None}

    def _from_plain(self, state: Plain) -> None:
        if "_command" in state:  # it is from release 0.3.0
            state = {
                "_steps": [state["_command"]],
                "_programs": [state["_program"]],
                "_reading": [state["_readers"], None, None, (0,)],
                "_templates": {Path(name).as_posix(): str(path) for name, path in state["_templates"].items()},
                "_files": {Path(name).as_posix(): str(path) for name, path in state["_files"].items()},
            }
        super()._from_plain(
            {"_computed": {}, "_constants": {}, "_empty_folders": [], "_carried": {}, "_last": None} | state
        )

    def __repr__(self) -> str:
        command = self._steps if len(self._steps) > 1 else self._steps[0]
        return f"CommandModel({command}, outputs={list(self._reading[0])})"

    def __call__(self, x: Mapping[str, float]) -> dict[str, Any]:
        """Make one run, and return its outputs.

        If the run fails, the error gives the cause, and names the temporary folder of the run, which is kept.

        Parameters
        ----------
        x : dict
            The value of each input, by name. An ``int`` is written as a count, and a ``float`` with a decimal point.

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
            raise TypeError(f'x must be a dict of the inputs, such as {{"load": 2.0}}, got {x!r:.60}')
        point = [validate.number(x[name], name) for name in names]
        counts = {name for name in names if isinstance(x[name], Integral)}
        if run := current_run():  # a study gives its Python model every input as a float
            counts |= run.counts
        solver = self._solver(names, None)
        solver.check_programs()
        inputs = typed(names, point, counts)
        warn(*solver.rounding_doubts(inputs, run or Run(0, 1, None)))
        return solver.solve_alone(inputs)

    def _for_distribution(self, distribution: ot.Distribution) -> Solver:
        return self._solver(list(distribution.getDescription()), distribution)

    def _solver(self, inputs: list[str], distribution: ot.Distribution | None) -> Solver:
        """Return a solver with the deck as it is now. Its warnings come once, when it is made."""
        version = inputs, [self._stamp(name) for name in self._sources]
        if self._last:
            last_version, last_distribution, solver = self._last
            if last_version == version and last_distribution is distribution:
                return solver
        templates = {name: self._file(name) for name in self._templates}
        files = {}
        bytes_held = 0
        for name in self._files:
            files[name] = self._file(name, may_hold=bytes_held < _MOST_HELD)
            bytes_held += len(files[name].data or b"")
        results = Results.of(*self._reading)
        deck = Deck(
            self._steps, self._programs, templates, files, self._empty_folders, self._computed, results, self._constants
        )
        solver = Solver(deck, inputs)
        if distribution is not None:
            solver.rehearse(Transform(distribution))
        self._last = version, distribution, solver
        warn(*dict.fromkeys(solver.doubts))
        return solver

    def _is_carried(self, name: str) -> bool:
        return name in self._carried and not os.path.isfile(self._source(name))

    def _stamp(self, name: str) -> tuple[int, int] | None:
        if self._is_carried(name):
            return None
        status = os.stat(self._source(name))
        return status.st_size, status.st_mtime_ns

    def _file(self, name: str, may_hold: bool = True) -> DeckFile:
        if self._is_carried(name):
            return DeckFile(*self._carried[name])
        return DeckFile.of(self._source(name), may_hold)


def _steps_of(command: Any) -> list[list[str]]:
    refusal = TypeError(
        'command must be a list such as ["solver", "deck.in"], which no shell reads, or a list of such lists, '
        f"got {command!r}"
    )
    if isinstance(command, str | bytes | os.PathLike) or not len(command):
        raise refusal
    are_steps = [isinstance(word, list | tuple) for word in command]
    steps = command if any(are_steps) else [command]
    if any(are_steps) and not (all(are_steps) and all(steps)):
        raise refusal
    return [
        [os.fsdecode(word) if isinstance(word, bytes | os.PathLike) else str(word) for word in step] for step in steps
    ]
