"""Placeholders whose values follow from the inputs, by a formula or by a function."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss.decks.formats import Value
from ot_rss.decks.templates import RUN_NAMES

#: A formula, or a function of the dict of inputs.
Rule = str | Callable[[dict[str, Value]], Any]


class NotComputed(ValueError):
    """A rule gave no value that a deck can hold."""


def checked_rules(computed: Any) -> dict[str, Rule]:
    """Return the argument ``computed`` as a dict, or raise an error that says what is wrong with it."""
    if computed is None:
        return {}
    if not isinstance(computed, Mapping) or not all(isinstance(name, str) and name for name in computed):
        raise TypeError('computed must be a dict by name, such as {"diameter": "2 * radius"}')
    for name, rule in computed.items():
        if not isinstance(rule, str) and not callable(rule):
            raise TypeError(f"computed[{name!r}] must be a formula or a function of the dict of inputs, got {rule!r}")
    return dict(computed)


def checked_constants(constants: Any) -> dict[str, float]:
    """Return the argument ``constants`` as a dict, in which a whole number stays an ``int``."""
    if constants is None:
        return {}
    if not isinstance(constants, Mapping) or not all(
        isinstance(each, Real) and math.isfinite(each) for each in constants.values()
    ):
        raise TypeError(
            f'constants must be a dict of finite numbers by name, such as {{"size": 4.0}}, got {constants!r}'
        )
    return {name: int(value) if isinstance(value, Integral) else float(value) for name, value in constants.items()}


class Computed:
    """Rules, in their order. Each may use the inputs, and the values that are computed before it.

    The ``constants`` first take the place of the inputs of their names.

    Attributes
    ----------
    used : set of str
        The names that the formulas mention, and those that the functions have looked up so far.
    """

    def __init__(self, rules: dict[str, Rule], inputs: Sequence[str], constants: dict[str, float]) -> None:
        if strays := [name for name in constants if name not in inputs]:
            raise ValueError(f"constants names {strays[0]}, which is none of the inputs ({validate.listed(inputs)})")
        self._constants = constants
        self.used: set[str] = set()
        self.has_functions = not all(isinstance(rule, str) for rule in rules.values())
        self._functions: dict[str, Callable[[dict[str, Value]], Any]] = {}
        for name, rule in rules.items():
            if name in (*inputs, *RUN_NAMES):
                raise ValueError(f"computed has the name {name}, which is that of an input or of the run: rename it")
            if isinstance(rule, str):
                rule = _Formula(rule, [*inputs, *self._functions, *RUN_NAMES])
                self.used.update(rule.names)
            self._functions[name] = rule

    def completed(self, inputs: Mapping[str, Value]) -> dict[str, Value]:
        """Return the inputs and all computed values."""
        values = dict(inputs) | self._constants
        for name, function in self._functions.items():
            try:
                values[name] = _as_value(function(_Watched(values, self.used)))
            except Exception as error:
                at = validate.listed(
                    [f"{each} = {value:.6g}" for each, value in inputs.items() if each not in RUN_NAMES]
                )
                raise NotComputed(
                    f"the computed value {name} fails at {at}: {type(error).__name__}: {error}"
                ) from error
        return values


def symbolic_function(names: list[str], text: str) -> ot.Function:
    """Return a formula of some names, or raise an error if OpenTURNS would read it otherwise than it was meant."""
    if "//" in text:
        raise ValueError(
            f"the formula {text!r} has //, which starts a comment: for a whole division, write floor(a / b)"
        )
    if "%" in text:  # "10% F" would be the remainder of 10 over F
        share = re.search(r"(?<![\w.])((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) *%", text)
        advice = f"for {share[0]}, write {float(share[1]) / 100:.12g}" if share else "for a share, divide by 100"
        raise ValueError(f"the formula {text!r} has %: {advice}, and for a remainder, write mod(a, b)")
    if re.search(r"(?<![<>=!:+*/%-])=(?!=)", text):
        raise ValueError(f"the formula {text!r} has =: give only its right side, or write == to compare two values")
    if foreign := re.search(r"[^\x00-\x7f]", text):
        raise ValueError(f"the formula {text!r} has {foreign[0]!r}: it may hold only ASCII, such as + - * / ^")
    return ot.SymbolicFunction(names or ["unused"], [text])


class _Formula:
    def __init__(self, text: str, known: list[str]) -> None:
        words = set(re.findall(r"\w+", text))
        # OpenTURNS refuses a name with a space or an accent, even if the formula does not use it.
        self.names = [each for each in known if each in words]
        self._function = symbolic_function(self.names, text)

    def __call__(self, values: dict[str, Value]) -> float:
        return self._function([float(values[name]) for name in self.names] or [0.0])[0]


class _Watched(dict):
    """A copy of some values, which notes the names that are looked up."""

    def __init__(self, values: Mapping[str, Value], used: set[str]) -> None:
        super().__init__(values)
        self._used = used

    def __getitem__(self, name: str) -> Value:
        self._used.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self._used.add(name)
        return super().get(name, default)

    def __iter__(self) -> Iterator[str]:
        self._used.update(super().keys())
        return super().__iter__()

    def items(self) -> Any:
        self._used.update(super().keys())
        return super().items()

    def values(self) -> Any:
        self._used.update(super().keys())
        return super().values()


def _as_value(returned: Any) -> Value:
    if isinstance(returned, np.ndarray | ot.Point) and np.size(returned) == 1:
        returned = np.ravel(returned)[0]
    if isinstance(returned, str):
        return str(returned)
    if isinstance(returned, Integral | np.bool_):
        return int(returned)
    if isinstance(returned, Real) and math.isfinite(returned):
        return float(returned)
    raise ValueError(f"it gave {returned!r}, and not text or a finite number")
