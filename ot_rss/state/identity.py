"""What can be seen of a model, so that a study never blends two."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import openturns as ot

from ot_rss._support import checksums, validate
from ot_rss._support.names import are_default
from ot_rss.state.deck_history import changed_parts

_SYMBOLIC = re.compile(r"inputVariablesNames=\[(.*?)\] outputVariablesNames=\[.*?\] formulas=\[", re.DOTALL)
_NUMBER_TABLE = re.compile(r"(?:values|data)=(\[[-+\w.,\[\]]+\])")
_OF_FILE = re.compile("the (template|file) ")
_TOKEN = re.compile(r"\w+|\S")
_WRAPPERS = re.compile(r"(MemoizeEvaluation\()*class=SymbolicEvaluation")
# The keys under which files and pickles hold an identity, and the attribute of each.
_STORED = {
    "version": "version",
    "outputs": "outputs",
    "formulas": "formulas",
    "formula_of_output": "formula_of_output",
    "parameters": "parameters",
    "constants": "constants",
    "deck": "deck",
}


@dataclass(frozen=True)
class ModelIdentity:
    """Checksums of what OpenTURNS shows. A wrapper may hide a part, so only what both sides show is compared.

    Python code and solvers show nothing: ``version`` is the user's word for those. ``deck`` has a checksum for each
    part of a ``CommandModel``, which counts unless the user gives that word.
    """

    version: str | None = None
    outputs: list[str] = field(default_factory=list)
    formulas: list[int] = field(default_factory=list)
    formula_of_output: list[int] = field(default_factory=list)
    parameters: list[float] = field(default_factory=list)
    constants: list[int] = field(default_factory=list)
    deck: dict[str, int] = field(default_factory=dict)

    @property
    def deck_files(self) -> list[str]:
        """The names of the templates and the other files of the deck."""
        return [part[found.end() :] for part in self.deck if (found := _OF_FILE.match(part))]

    def to_plain(self) -> dict[str, Any]:
        return {key: getattr(self, attribute) for key, attribute in _STORED.items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "ModelIdentity":
        identity = cls(**{_STORED[key]: value for key, value in plain.items()})
        # Release 0.3.0 named the files of a deck as Windows does, if it ran there.
        deck = {
            re.sub(r"\\", "/", part) if _OF_FILE.match(part) else part: each for part, each in identity.deck.items()
        }
        return replace(identity, deck=deck)

    @classmethod
    def of(cls, model: ot.Function | None, version: str | None, deck: dict[str, int]) -> "ModelIdentity":
        """Read the identity of a model from the text that OpenTURNS prints for it."""
        if model is None:
            return cls(version, deck=deck)
        with _all_digits():
            text = repr(model.getEvaluation())
        formulas = [zlib.crc32(formula.encode()) for formula in _formulas(text)]
        is_symbolic = _WRAPPERS.match(text) and len(formulas) == model.getOutputDimension()
        parameters = list(model.getParameter())
        tables = [] if parameters else _NUMBER_TABLE.findall(text)
        return cls(
            version=version,
            outputs=list(model.getOutputDescription()),
            formulas=sorted(set(formulas)),
            formula_of_output=formulas if is_symbolic else [],
            parameters=parameters,
            constants=sorted({zlib.crc32(table.encode()) for table in tables}),
        )

    def difference(self, now: "ModelIdentity") -> str | None:
        """Return how the model has changed, in words, or None if no change shows."""
        if None not in (self.version, now.version) and self.version != now.version:
            advice = " (to repair a deck, keep its version)" if now.deck else ""
            return f"its version was {self.version!r}, and is now {now.version!r}{advice}"
        if self.deck and now.deck and (redefined := self._redefined_outputs(now)):
            return (
                f"there is a change in {validate.listed(redefined)}, which gives another quantity (if every run has "
                "kept its folder, call rereadOutputs)"
            )
        if self.deck and now.deck and now.version is None and (changed := self._binding_changes(now)):
            return (
                f"there is a change in {validate.listed(changed)} (to repair a deck, call setModelVersion, and after a "
                "change in how outputs are read, call rereadOutputs)"
            )
        if self.parameters and now.parameters and repr(self.parameters) != repr(now.parameters):
            return f"its parameters were ({validate.listed(self.parameters)}), not ({validate.listed(now.parameters)})"
        same_names = sorted(self.outputs) == sorted(now.outputs)
        if _named_alike(self.outputs, now.outputs) and not same_names:
            return f"its outputs were ({validate.listed(self.outputs)}), and are now ({validate.listed(now.outputs)})"
        before, after = self._ordered_formulas(same_names), now._ordered_formulas(same_names)
        if not (before and after):
            before, after = self.formulas, now.formulas
        if before and after and before != after:
            return "a formula differs"
        if self.constants and now.constants and self.constants != now.constants:
            return "a coefficient differs"
        return None

    def _binding_changes(self, now: "ModelIdentity") -> list[str]:
        """Return the changed parts of the deck that are no functions. Their code may change and yet do the same."""
        parts = changed_parts(self.deck, now.deck)
        return [part for part in parts if not checksums.is_of_function(now.deck.get(part, self.deck.get(part)))]

    def _redefined_outputs(self, now: "ModelIdentity") -> list[str]:
        """Return the changed parts that make an output another quantity, which no version can pass off as a repair."""
        in_both = self.deck.keys() & now.deck.keys()
        return [
            part
            for part in changed_parts(self.deck, now.deck)
            if part.startswith("the pick of ") or (part.startswith("the column of ") and part in in_both)
        ]

    def completed(self, now: "ModelIdentity") -> "ModelIdentity":
        """Return this identity with the parts that only ``now`` shows."""
        deck = self.deck or now.deck
        if not self.outputs:
            return replace(now, version=self.version or now.version, deck=deck)
        known = {name: part for name, part in vars(self).items() if part}
        return replace(replace(now, **known), deck=deck)

    def _ordered_formulas(self, by_name: bool) -> list[int]:
        """Return the formula of each output, in the order of their names or else of their places."""
        pairs = list(zip(self.outputs, self.formula_of_output, strict=False))
        if by_name:
            pairs.sort()
        return [formula for _, formula in pairs]


def _named_alike(first: list[str], second: list[str]) -> bool:
    """Return whether a difference in names means anything. A wrapper calls its outputs y0, y1, and so on."""
    numbered = all(re.fullmatch(r"y\d+", name) for name in first + second)
    return bool(first and second) and (numbered or not (are_default(first) or are_default(second)))


def _formulas(text: str) -> Iterator[str]:
    """Yield each formula without its spaces, and with each input named by its place."""
    for match in _SYMBOLIC.finditer(text):
        places = {name: f"#{place}" for place, name in enumerate(match[1].split(","))}
        depth = 0  # a comma inside brackets belongs to its formula
        words: list[str] = []
        for token in _TOKEN.finditer(text, match.end()):
            word = token[0]
            if depth == 0 and word in (",", "]"):
                yield "".join(words)
                words = []
                if word == "]":
                    break
            else:
                depth += (word in "([{") - (word in ")]}")
                words.append(places.get(word, word))


@contextmanager
def _all_digits() -> Iterator[None]:
    digits = ot.PlatformInfo.GetNumericalPrecision()
    ot.PlatformInfo.SetNumericalPrecision(15)
    try:
        yield
    finally:
        ot.PlatformInfo.SetNumericalPrecision(digits)
