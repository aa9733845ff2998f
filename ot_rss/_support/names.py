"""Matching columns by name, wherever both sides have names."""

import inspect
import re
from collections.abc import Sequence
from typing import Any

import openturns as ot

from ot_rss._support import validate
from ot_rss._support.warn import warn


def default_names(count: int, prefix: str = "y") -> list[str]:
    return [f"{prefix}{j}" for j in range(count)]


def are_default(names: Sequence[str]) -> bool:
    """Whether OpenTURNS, or this package, made the names up."""
    return all(re.fullmatch(rf"[xXyYv]{j}|", name) for j, name in enumerate(names))


def names_of(table: Any) -> list[str]:
    """The column names of a sample, a DataFrame or one named row. Empty if it has none."""
    if isinstance(table, ot.Sample | ot.PointWithDescription):
        names = list(table.getDescription())
    elif inspect.getattr_static(table, "columns", None) is not None:  # a Series offers its labels as attributes
        names = list(table.columns)
    else:
        names = list(table.keys()) if hasattr(table, "keys") else []
    return names if all(isinstance(name, str) and name for name in names) else []


def column_names(table: Any, count: int, prefix: str = "y") -> list[str]:
    names = names_of(table)
    return names if len(names) == count else default_names(count, prefix)


def position_of(column: str | int, names: Sequence[str], what: str = "output") -> int:
    """From a name or an index."""
    if not isinstance(column, str):
        return validate.index(column, what, len(names))
    if names.count(column) != 1:
        raise ValueError(f"{what} {column!r} must name exactly one of the {what}s ({validate.listed(names)})")
    return names.index(column)


def misplaced(first: Sequence[str], second: Sequence[str]) -> list[str]:
    """The names that both have, at different places."""
    places = {name: place for place, name in enumerate(second)}
    return [name for place, name in enumerate(first) if name in places and name not in second[place : place + 1]]


def positions(given: Sequence[str], wanted: Sequence[str], what: str) -> list[int]:
    """Where each wanted column is among those given: by name if all are named there, and else by place."""
    places = {name: place for place, name in enumerate(given)}
    if len(places) == len(given) and len(set(wanted)) == len(wanted) and places.keys() >= set(wanted):
        return [places[name] for name in wanted]
    if len(given) != len(wanted):
        raise ValueError(f"the study has {len(wanted)} {what}, but got {len(given)}")
    if misplaced(given, wanted) and not are_default(given) and not are_default(wanted):
        raise ValueError(
            f"the {what} ({validate.listed(given)}) match the study's ({validate.listed(wanted)}) neither by name nor "
            "by place: rename or reorder them"
        )
    return list(range(len(wanted)))


def in_order(values: validate.Array, table: Any, wanted: Sequence[str], what: str) -> validate.Array:
    """The wanted columns of the values of a table: by name if it has names, and else as they are."""
    if names_of(table):
        return values[:, positions(column_names(table, values.shape[1]), wanted, what)]
    if values.shape[1] != len(wanted):
        raise ValueError(f"the study has {len(wanted)} {what}, but got {values.shape[1]}")
    return values


def warn_of_swapped_inputs(function: ot.Function, inputs: Sequence[str], name: str = "model") -> None:
    own = list(function.getInputDescription())
    if misplaced(own, inputs) and not are_default(own) and not are_default(inputs):
        warn(
            f"The {name.removeprefix('the ')} takes ({validate.listed(own)}), but the distribution gives "
            f"({validate.listed(inputs)}). Inputs are passed by place, as in OpenTURNS: reorder one of them if that is "
            "not meant.",
        )
