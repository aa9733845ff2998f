"""The units of inputs and outputs, as a result shows them. Nothing is ever converted."""

import re
from collections.abc import Mapping

from ot_rss.estimation.statistics import AtLevel, Mean, StandardDeviation, Statistic, Variance


def curve_of(name: str) -> str:
    """Return the name of the curve that an output such as ``force[3]`` belongs to, or else its own name."""
    return re.sub(r"(?<=.)\[[\d, ]+\]$", "", name)


def unit_of(name: str, units: Mapping[str, str]) -> str:
    """Return the unit of an input or an output, or an empty string."""
    return units.get(name) or units.get(curve_of(name), "")


def unit_of_statistic(statistic: Statistic, output: str, units: Mapping[str, str]) -> str:
    """Return the unit of a statistic of one output. A probability, an index or a shape has none."""
    unit = unit_of(output, units)
    if unit and isinstance(statistic, Variance):
        return f"{unit}²" if unit.isalpha() else f"({unit})²"
    return unit if isinstance(statistic, Mean | StandardDeviation | AtLevel) else ""


def labelled(words: str, unit: str) -> str:
    """Return a heading or the title of an axis, with its unit."""
    return f"{words} ({unit})" if unit else words


def followed(words: str, unit: str) -> str:
    """Return words that end in a number, with its unit."""
    return f"{words} {unit}" if unit else words
