"""What a run has left in its folder: whether it finished, and its outputs."""

import os
import re
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from ot_rss._support import checksums, validate
from ot_rss._support.processes import describe_exit
from ot_rss.adapters.models import SolverFailure
from ot_rss.adapters.returned import Unusable, numbers_in, read
from ot_rss.decks import logs
from ot_rss.decks.job_script import MadeStep
from ot_rss.decks.logs import Log, quoted
from ot_rss.decks.patterns import Pattern
from ot_rss.decks.readers import PatternReader, Reader, checked_file, checked_pattern, to_reader
from ot_rss.decks.run_folder import PRINTED, RunFolder

#: The names, in the identity of a deck, of the parts that only say how its results are read.
READING_PARTS = ("the pattern of ", "the column of ", "the reader of ", "the pick of ", "the test of ")


@dataclass(frozen=True)
class Sign:
    """Text that shows how a run ended. Without a ``file``, it is sought in all that the solver printed."""

    pattern: Pattern
    file: str | None

    @property
    def _files(self) -> tuple[str, ...]:
        return PRINTED if self.file is None else (self.file,)

    def silent_step(self, folder: RunFolder) -> int | None:
        """Return a step that did not print it, although another step of the same program did, or else None."""
        programs = [program for program, _ in folder.record.starts]
        if len(set(programs)) == len(programs) or not set(self._files) <= set(PRINTED):
            return None
        from_each_step = [
            sum(self.pattern.count_in(Log(folder.path / name, name, sizes[name])) for name in self._files)
            for _, sizes in folder.record.starts
        ]
        has_printed = np.diff([*from_each_step, 0]) < 0
        for step, program in enumerate(programs):
            if not has_printed[step] and program in compress(programs, has_printed):
                return step
        return None

    def line_in(self, folder: RunFolder) -> str | None:
        """Return the first line that has it, or None."""
        for file in self._files:
            try:
                log = folder.log(file)
            except ValueError:
                continue
            if (line := self.pattern.first_line_in(log)) is not None:
                return line
        return None

    def is_two_patterns(self, folder: RunFolder) -> bool:
        """Return whether its file is missing, and is a word that the solver printed."""
        if self.file is None or re.search(r"[./@]", self.file) or (folder.path / self.file).exists():
            return False
        as_pattern = Pattern(re.compile(rf"\b{re.escape(self.file)}\b"))
        return Sign(as_pattern, None).line_in(folder) is not None

    @property
    def place(self) -> str:
        return self.file or "what it printed"


@dataclass(frozen=True)
class Results:
    """How the results of a solver are judged and read."""

    readers: dict[str, Reader]
    success: Sign | None
    failure: Sign | None
    exit_codes: tuple[int, ...]

    @classmethod
    def of(cls, outputs: Any, success: Any, failure: Any, exit_codes: Any) -> "Results":
        """Check the arguments of a ``CommandModel``."""
        if not isinstance(outputs, Mapping) or not outputs or not all(isinstance(name, str) for name in outputs):
            raise TypeError('outputs must be a dict by name, such as {"gain": ("stdout", r"gain = (\\S+)")}')
        given_codes = exit_codes if isinstance(exit_codes, Iterable) else [exit_codes]
        codes = [validate.integer(code, "each of exitCodes", -(2**31)) for code in given_codes]
        if not codes:
            raise ValueError("exitCodes must hold at least one exit status")
        readers = {name: to_reader(name, given) for name, given in outputs.items()}
        return cls(readers, _sign(success, "success"), _failure_sign(failure), tuple(codes))

    @property
    def files(self) -> set[str]:
        """The names of the files that it reads, as the user wrote them."""
        parts = [*self.readers.values(), self.success, self.failure]
        return {part.file for part in parts if part and part.file}

    def identity(self) -> dict[str, int]:
        """Return a checksum of each part, by its name in a message."""
        parts = {f"the {reader.kind} of {name}": reader.checksum() for name, reader in self.readers.items()}
        for name, reader in self.readers.items():
            if isinstance(reader, PatternReader) and reader.pick != "last":
                parts[f"the pick of {name}"] = checksums.of_text(reader.pick)
        for name, sign in (("success", self.success), ("failure", self.failure)):
            if sign:
                parts[f"the test of {name}"] = checksums.of_text(sign.file, sign.pattern.text)
        if self.exit_codes != (0,):
            parts["the test of the exit status"] = checksums.of_text(sorted(self.exit_codes))
        return parts

    def lacks_files(self, folder: RunFolder) -> bool:
        """Return whether a file that it needs has been cleared away since the run."""
        cleared = folder.cleared_files()
        if not cleared:
            return False
        named = set(map(folder.name_of, self.files))
        if any(sign and sign.file is None for sign in (self.success, self.failure)):
            named.update(PRINTED)
        if named & cleared:
            return True
        # A function does not say what it reads, so its failure is laid to the files that are gone.
        has_functions = any(reader.file is None for reader in self.readers.values())
        return has_functions and bool(self._outputs(folder)[1])

    def may_go_on(self, folder: RunFolder) -> bool:
        """Return whether the steps so far went well, so that the next is worth making."""
        _, status = folder.record.steps[-1]
        return status in self.exit_codes and not (self.failure and self.failure.line_in(folder) is not None)

    def up_to_failure(self, folder: RunFolder, steps: list[MadeStep]) -> list[MadeStep]:
        """Return those steps of a script that a local run would have made, and put back a failure that the rest hid."""
        if self.failure is None or self.failure.file is None:
            return steps
        name = folder.name_of(self.failure.file)
        size, _, checksum = folder.record.given.get(name, (0, 0, 0))
        for count, step in enumerate(steps, 1):
            if step.copy is None:
                continue
            # What came with the deck is not this run's word.
            start = size if checksums.of_file(step.copy, size) == checksum else 0
            if self.failure.pattern.first_line_in(Log(step.copy, name, start)) is not None:
                shutil.copyfile(step.copy, folder.path / name)
                return steps[:count]
        return steps

    def read(self, folder: RunFolder, run: int) -> dict[str, Any]:
        """Return the outputs, or raise a ``SolverFailure`` that holds those which could be read."""
        steps = folder.record.steps
        step, status = next(((step, status) for step, status in steps if status not in self.exit_codes), steps[-1])
        outputs: dict[str, Any] = {}
        problems = []
        if status in self.exit_codes:
            problems = self._bad_signs(folder)
            if not problems:
                outputs, problems = self._outputs(folder)
            if not problems:
                return outputs
        but = f", but {validate.listed(problems, 4)}" if problems else ""
        ending = f"{step} ended with {describe_exit(status)} in run {run}{but}"
        raise SolverFailure(f"{ending}. {logs.last_lines(folder.path)}", outputs)

    def _bad_signs(self, folder: RunFolder) -> list[str]:
        if self.failure and (line := self.failure.line_in(folder)) is not None:
            return [f"{self.failure.place} has the line {quoted(line)}"]
        if self.failure and self.failure.is_two_patterns(folder):
            return [f"it printed {self.failure.file!r}, which is no file: to give two patterns, join them with |"]
        if not folder.record.is_complete:
            return ["the later steps were not made"]
        if self.success and self.success.line_in(folder) is None:
            return [f"nothing in {self.success.place} shows success, as {self.success.pattern.text} would"]
        if self.success and (step := self.success.silent_step(folder)) is not None:
            return [f"step {step + 1} did not print {self.success.pattern.text}, as another step of its program did"]
        return []

    def _outputs(self, folder: RunFolder) -> tuple[dict[str, Any], list[str]]:
        """Return the outputs, with NaN for each that is missing, and the reasons why they are."""
        outputs = {}
        problems = []
        for name, reader in self.readers.items():
            try:
                outputs[name] = reader.read(folder)
                values, _ = read({name: outputs[name]})
                if not np.isfinite(numbers_in(values)).all():
                    problems.append(f"{name} is NaN or infinite")
            except Unusable:
                raise
            except Exception as error:
                outputs[name] = np.nan
                problems.append(f"{name} could not be read ({str(error)[:500] or type(error).__name__})")
        return outputs, problems


def _failure_sign(given: Any) -> Sign | None:
    """Refuse a pattern that is probably mistyped, since no run would show that it lets failed ones pass."""
    sign = _sign(given, "failure")
    if sign is None:
        return None
    if sign.pattern.is_joined_wrongly:
        raise ValueError(
            "the pattern of failure has a backslash, a space, a comma, a semicolon or a line break between its "
            "words, which would be sought too: join several with | alone. If you mean that character, write it as "
            "[|], [ ], [,], [;] or \\n"
        )
    if sign.pattern.has_pasted_brackets:
        raise ValueError(
            "the round brackets in the pattern of failure would not be sought: write [(] and [)] if the solver prints "
            "them, and else leave them out"
        )
    if sign.pattern.matches_any_text:
        raise ValueError("the pattern of failure matches any text, so every run would fail: look for a stray | or *")
    return sign


def _sign(given: Any, argument: str) -> Sign | None:
    if given is None:
        return None
    if isinstance(given, str | re.Pattern):
        return Sign(checked_pattern(given, argument), None)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{argument} must be a pattern or (file, pattern), got {given!r}")
    if isinstance(given, list) and not re.fullmatch(r"stdout|stderr|\S*[./]\S*", os.fspath(given[0])):
        raise TypeError(f"{argument} must be one pattern or (file, pattern): join {given!r} with |")
    return Sign(checked_pattern(given[1], argument), checked_file(given[0], argument))
