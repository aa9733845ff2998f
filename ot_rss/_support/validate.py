"""Argument checks shared by every layer. Each error names the argument and the cause."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MAXIMUM_COORDINATES = 100_000_000


def integer(value: Any, name: str, minimum: int = 1) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def index(value: Any, name: str, count: int) -> int:
    if integer(value, name, minimum=0) >= count:
        raise ValueError(f"{name} must be below {count}, got {value}")
    return int(value)


def number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if np.isnan(float(value)):
        raise ValueError(f"{name} must be a number, got NaN")
    return float(value)


def fraction(value: Any, name: str) -> float:
    if not 0 < number(value, name) < 1:
        raise ValueError(f"{name} must be strictly between 0 and 1, got {value}")
    return float(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def floats(values: Any, name: str) -> Array:
    """A private copy of the values, so that later edits by the caller change nothing. A missing one is NaN."""
    try:
        return np.array(_unmasked(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def _unmasked(values: Any) -> Any:
    """NumPy would take the number that lies under a mask, and refuses pandas' NA."""
    if isinstance(values, list | tuple):
        return [each if isinstance(each, float) else _unmasked(each) for each in values]
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    if type(values).__name__ == "NAType":
        return np.nan
    if hasattr(values, "isna") and (missing := np.asarray(values.isna())).any():
        return np.where(missing, np.nan, np.asarray(values, dtype=object))
    return values


def table(values: Any, name: str) -> Array:
    """One row per point. A flat sequence is one column."""
    array = floats(values, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must hold at least one row of numbers, got shape {array.shape}")
    return array.reshape(len(array), -1)


def finite_table(values: Any, name: str) -> Array:
    array = table(values, name)
    rows = np.flatnonzero(~np.isfinite(array).all(axis=1))
    if rows.size:
        raise ValueError(f"{name} has NaN or infinite values in rows {listed(rows)}")
    return array


def fits_in_memory(size: int, dimension: int, name: str) -> None:
    if size * dimension > MAXIMUM_COORDINATES:
        raise ValueError(
            f"{name} is too large: {size:,} points of {dimension} inputs pass the limit of "
            f"{MAXIMUM_COORDINATES:,} coordinates (points times inputs)"
        )


def listed(items: Any, most: int = 10) -> str:
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
