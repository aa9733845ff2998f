"""The arguments of the public classes, from the sections of a TOML file. What is wrong is noted, and left out."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import openturns as ot

from ot_rss.decks.column import Column
from ot_rss.decks.computed import symbolic_function
from ot_rss.decks.readers import checked_pattern, to_reader
from ot_rss.decks.templates import RUN_NAMES
from ot_rss.estimation import statistics
from ot_rss.estimation.indices import FirstOrderIndices, TotalOrderIndices
from ot_rss.estimation.limits import OutOfLimits
from ot_rss.experiments.transform import Transform
from ot_rss.toml_study import keys, kinds
from ot_rss.toml_study.named_laws import law_of, plain_error
from ot_rss.toml_study.problems import Place, Problems

STATISTICS: dict[str, Callable[..., statistics.Statistic]] = {
    "mean": statistics.Mean,
    "deviation": statistics.StandardDeviation,
    "variance": statistics.Variance,
    "skewness": statistics.Skewness,
    "kurtosis": statistics.Kurtosis,
    "quantile": statistics.Quantile,
    "superquantile": statistics.Superquantile,
    "first-order indices": FirstOrderIndices,
    "total indices": TotalOrderIndices,
}
_STATISTIC = re.compile(r"(?P<name>\D+?)(?: (?P<level>[\d.,]+(?:[eE][-+]?\d+)? ?%?))?(?: of (?P<output>.+))?")
_MOST_PLACES = 100_000
# The keys of each kind of output, by the one that marks it.
_WAYS = {
    "pattern": ("file", "pick"),
    "column": ("file", "along", "at", "along_unit", "pick"),
    "formula": (),
    "max": (),
    "min": (),
}


def inputs_of(section: dict[str, Any], units: dict[str, str], problems: Problems) -> dict[str, Any]:
    """Return the law or the constant of each input, and add their units."""
    laws = {}
    for name, given in section.items():
        place = "inputs", name
        with problems.at(*place):
            if not isinstance(given, dict):
                laws[name] = kinds.number(given)
                continue
            numbers = keys.checked(given, keys.INPUT, place, problems)
            if not problems.lie_in(*place):
                law = law_of(numbers)
                if not isinstance(law, int | float):
                    Transform(ot.Distribution(law))  # it raises an error if no points can be drawn from it
                laws[name] = law
                units.update({name: numbers["unit"]} if "unit" in numbers else {})
    return laws


def correlations_of(section: dict[str, Any], inputs: list[str], problems: Problems) -> dict[tuple[str, str], float]:
    """Return the rank correlations by their pairs."""
    pairs = {}
    for first, others in section.items():
        if not isinstance(others, dict):
            problems.add(("correlations", first), "join the two inputs with a dot, as in load.strength = 0.6")
            continue
        for second, value in others.items():
            with problems.at("correlations", first, second):
                if strays := [name for name in (first, second) if name not in inputs]:
                    raise kinds.none_of(strays[0], inputs, "input")
                if not -1 < kinds.number(value) < 1:
                    raise ValueError(f"must lie strictly between -1 and 1, got {value}")
                pairs[first, second] = value
    return pairs


def formula_of(text: str, known: list[str]) -> ot.Function:
    """Return a formula as a function of those of the known names that it uses. OpenTURNS reads it, and not Python."""
    if "**" in text:
        raise ValueError(f"a power is written with ^. Type {kinds.shown(text.replace('**', '^'))}")
    if comma := re.fullmatch(r"[^()]*\d,\d.*", text):
        raise ValueError(f"a number has a decimal point, and no comma: {comma[0]}")
    if loop := re.search(r"(?i)\b(while|for|repeat)\b", text):
        raise ValueError(f"a formula has no loops, and so no {loop[0]}")
    if statement := re.search(r";|[:+*/%-]=", text):
        raise ValueError(f"a formula is one expression, and so has no {statement[0]}. A choice is if(a > 1, 2, 3)")
    words = re.findall(r"(?<![\w.])[^\W\d]\w*(?!\w|\s*\()", text)
    used = [name for name in known if name in words]
    try:
        function = symbolic_function(used, text)
        function.getEvaluation().setCheckOutput(False)
        function([1.0] * function.getInputDimension())
    except (TypeError, RuntimeError) as error:
        strays = [word for word in words if word not in known and word in str(error).partition("ERR")[2]]
        if "pi" in strays:
            raise ValueError("the number pi is written pi_") from None
        if strays:
            raise kinds.none_of(strays[0], known, "name that this formula can use") from None
        if "Cannot evaluate" not in str(error):  # the trial point may lie outside its domain
            raise ValueError(f"this is no formula: {plain_error(error)}") from None
    return symbolic_function(used, text)


def computed_of(section: dict[str, Any], inputs: list[str], problems: Problems) -> dict[str, str]:
    """Return the formula of each computed value."""
    known = [*inputs, *RUN_NAMES]
    for name, given in section.items():
        with problems.at("computed", name):
            formula_of(kinds.text(given), known)
        known.append(name)
    return section


def sign_of(given: Any, place: Place, problems: Problems) -> Any:
    """Return the argument ``success`` or ``failure``."""
    if isinstance(given, dict):
        values = keys.checked(given, keys.SIGN, place, problems, required=("file", "pattern"))
        given = None if problems.lie_in(*place) else (values["file"], values["pattern"])
    if given is not None:
        with problems.at(*place):
            checked_pattern(given if isinstance(given, str) else given[1], place[-1])
    return given


@dataclass
class Outputs:
    """The outputs that are ``read`` and those that are ``derived``, and the names of all ``numbers`` and ``curves``."""

    read: dict[str, Any] = field(default_factory=dict)
    derived: dict[str, Any] = field(default_factory=dict)
    numbers: list[str] = field(default_factory=list)
    curves: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, section: dict[str, Any], units: dict[str, str], problems: Problems) -> "Outputs":
        """Check the outputs, and add their units."""
        outputs = cls()
        tables = {
            name: keys.checked(given, keys.OUTPUT, ("outputs", name), problems) for name, given in section.items()
        }
        are_derived = {name: bool(values.keys() & {"formula", "max", "min"}) for name, values in tables.items()}
        for name in sorted(tables, key=are_derived.__getitem__):
            values = tables[name]
            at = values.get("at")
            is_column_of_many = "column" in values and "pick" not in values and not isinstance(at, int | float)
            is_curve = is_column_of_many or values.get("pick") == "all"
            (outputs.curves if is_curve else outputs.numbers).append(name)
            units.update({name: values["unit"]} if "unit" in values else {})
            if not problems.lie_in("outputs", name):
                with problems.at("outputs", name):
                    outputs._add(name, values, units, problems)
        if not outputs.read and not problems.lie_in("outputs"):
            problems.add(("outputs",), "no output is read from the solver: give one a pattern or a column")
        return outputs

    def _add(self, name: str, values: dict[str, Any], units: dict[str, str], problems: Problems) -> None:
        ways = [way for way in _WAYS if way in values]
        if len(ways) != 1:
            raise ValueError(f"it needs just one of {', '.join(_WAYS)}")
        (way,) = ways
        if others := [key for key in values if key not in (way, "unit", *_WAYS[way])]:
            raise ValueError(f"an output with {way} has no {others[0]}")
        file = values.get("file", "stdout")
        if way == "formula":
            self.derived[name] = self._formula(values[way])
        elif way in ("max", "min"):
            self._add_extreme(name, way, values[way])
        elif way == "pattern":
            self.read[name] = file, values[way], values.get("pick", "last")
            to_reader(name, self.read[name])
        else:
            at = _places(values.get("at"), ("outputs", name, "at"), problems)
            column = self.read[name] = Column(file, values[way], at, values.get("along", 0), values.get("pick"))
            to_reader(name, column)
            if "along_unit" in values and (axis := column._axis()):
                units[axis[0]] = values["along_unit"]

    def _add_extreme(self, name: str, pick: str, curve: str) -> None:
        if curve not in self.curves:
            raise kinds.none_of(curve, self.curves, "curve among the outputs")
        column = self.read.get(curve)
        if isinstance(column, Column) and column._at is not None:  # the peak may lie between the places of the curve
            self.read[name] = Column(column._file, column._name, column._at, column._along, pick)
        else:
            self.derived[name] = partial(_extreme, np.max if pick == "max" else np.min, curve)

    def _formula(self, text: str) -> ot.Function:
        function = formula_of(text, [name for name in self.numbers if name in self.read])
        if list(function.getInputDescription()) == ["unused"]:
            raise ValueError("the formula must use an output that is read from the solver")
        return function

    def require_number(self, name: str) -> str:
        """Return the name of an output that is one number, or raise an error."""
        if name in self.curves:
            raise ValueError(f'{name} is a curve. Ask for its peak, as an output such as peak = {{ max = "{name}" }}')
        if name not in self.numbers:
            raise kinds.none_of(name, self.numbers, "output")
        return name


def _extreme(function: Callable[[Any], float], curve: str, outputs: dict[str, Any]) -> float:
    return float(function(outputs[curve]))


def _places(given: Any, place: Place, problems: Problems) -> Any:
    if not isinstance(given, dict):
        return given
    values = keys.checked(given, keys.PLACES, place, problems, required=tuple(keys.PLACES))
    if problems.lie_in(*place):
        return None
    if not 2 <= values["count"] <= _MOST_PLACES:
        raise ValueError(f"count must lie between 2 and {_MOST_PLACES:,}, got {values['count']}")
    return np.linspace(values["from"], values["to"], values["count"])


def event_of(limits: dict[str, Any], outputs: Outputs, problems: Problems) -> OutOfLimits | None:
    """Return the event that any output is out of its limits."""
    pairs: dict[str | int, Any] = {}
    for name, given in limits.items():
        place = "question", "limits", name
        with problems.at(*place):
            outputs.require_number(name)
            if not isinstance(given, dict):
                raise TypeError(f"say which limit this is, as in {name} = {{ upper = {kinds.shown(given)} }}")
            values = keys.checked(given, keys.LIMIT, place, problems)
            if not problems.lie_in(*place):
                if not values or values.get("lower", -np.inf) > values.get("upper", np.inf):
                    raise ValueError("it needs a lower limit, an upper one, or both in that order")
                pairs[name] = values.get("lower"), values.get("upper")
    return OutOfLimits(pairs) if pairs else None


def statistic_of(words: str, outputs: Outputs) -> statistics.Statistic:
    """Return the statistic of words such as "quantile 0.99 of stress"."""
    found = _STATISTIC.fullmatch(" ".join(words[:1000].split()))
    name = found["name"].casefold() if found else words
    if name in ("std", "standard deviation"):
        name = "deviation"
    if name == "median":
        raise ValueError('the median is written "quantile 0.5"')
    if "probab" in name:
        raise ValueError("for a probability, give limits, as in limits = { stress = { upper = 350 } }")
    if not found or name not in STATISTICS:
        raise kinds.none_of(name, STATISTICS, "statistic")
    output = found["output"] and outputs.require_number(found["output"])
    if name.endswith("quantile") != bool(found["level"]):
        raise ValueError(f'{kinds.shown(words)}: a quantile has a level, as in "quantile 0.99", and nothing else has')
    if not found["level"]:
        return STATISTICS[name](output)
    level = float(found["level"].rstrip(" %").replace(",", "."))
    if "," in found["level"] or "%" in found["level"] or level >= 1:
        meant = level / 100 if "%" in found["level"] or level >= 1 else level
        raise ValueError(f'a level lies between 0 and 1, and has a decimal point. Type "{name} {meant:.12g}"')
    return STATISTICS[name](level, output)
