"""What can be seen of a model, so that a study never blends two."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import openturns as ot

from ot_rss._support import validate
from ot_rss._support.names import are_default

_SYMBOLIC = re.compile(r"inputVariablesNames=\[(.*?)\] outputVariablesNames=\[.*?\] formulas=\[", re.DOTALL)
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

    def to_plain(self) -> dict[str, Any]:
        return {key: getattr(self, attribute) for key, attribute in _STORED.items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "ModelIdentity":
        return cls(**{_STORED[key]: value for key, value in plain.items()})

    @classmethod
    def of(cls, model: ot.Function | None, version: str | None, deck: dict[str, int]) -> "ModelIdentity":
        if model is None:
            return cls(version, deck=deck)
        with _all_digits():
            text = repr(model.getEvaluation())
        formulas = [zlib.crc32(formula.encode()) for formula in _formulas(text)]
        own = formulas if _WRAPPERS.match(text) and len(formulas) == model.getOutputDimension() else []
        parameters = list(model.getParameter())
        tables = re.findall(r"(?:values|data)=(\[[-+\w.,\[\]]+\])", text) if not parameters else []
        constants = sorted({zlib.crc32(table.encode()) for table in tables})
        return cls(version, list(model.getOutputDescription()), sorted(set(formulas)), own, parameters, constants)

    def difference(self, now: "ModelIdentity") -> str | None:
        """How the model has changed, in words."""
        if None not in (self.version, now.version) and self.version != now.version:
            return f"its version was {self.version!r}, and is now {now.version!r}"
        if self.deck and now.deck and now.version is None and self.deck != now.deck:
            changed = [part for part in self.deck | now.deck if self.deck.get(part) != now.deck.get(part)]
            return f"there is a change in {validate.listed(changed)} (to repair a deck, call setModelVersion)"
        if self.parameters and now.parameters and repr(self.parameters) != repr(now.parameters):
            return f"its parameters were ({validate.listed(self.parameters)}), not ({validate.listed(now.parameters)})"
        same_names = sorted(self.outputs) == sorted(now.outputs)
        if _named_alike(self.outputs, now.outputs) and not same_names:
            return f"its outputs were ({validate.listed(self.outputs)}), and are now ({validate.listed(now.outputs)})"
        ordered = [each._ordered_formulas(by_name=same_names) for each in (self, now)]
        for part, (before, after) in {
            "formula": ordered if all(ordered) else (self.formulas, now.formulas),
            "coefficient": (self.constants, now.constants),
        }.items():
            if before and after and before != after:
                return f"a {part} differs"
        return None

    def completed(self, now: "ModelIdentity") -> "ModelIdentity":
        """With the parts that only ``now`` shows."""
        known = {name: part for name, part in vars(self).items() if part}
        merged = replace(now, **known) if self.outputs else replace(now, version=self.version or now.version)
        return replace(merged, deck=now.deck or self.deck)

    def _ordered_formulas(self, by_name: bool) -> list[int]:
        pairs = list(zip(self.outputs, self.formula_of_output, strict=False))
        return [formula for _, formula in (sorted(pairs) if by_name else pairs)]


def _named_alike(first: list[str], second: list[str]) -> bool:
    """Whether a difference in names means anything. A wrapper calls its outputs y0, y1, and so on."""
    numbered = all(re.fullmatch(r"y\d+", name) for name in first + second)
    return bool(first and second) and (numbered or not (are_default(first) or are_default(second)))


def _formulas(text: str) -> Iterator[str]:
    """Each formula without its spaces, and with each input named by its place."""
    for match in _SYMBOLIC.finditer(text):
        places = {name: f"#{place}" for place, name in enumerate(match[1].split(","))}
        depth, words = 0, list[str]()
        for word in (token[0] for token in re.compile(r"\w+|\S").finditer(text, match.end())):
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
