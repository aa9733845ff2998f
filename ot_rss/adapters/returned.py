"""The one place that reads what a model returns, and that builds the same form again for a derived output."""

import inspect
import re
import reprlib
from collections import Counter, namedtuple
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ot_rss._support import validate
from ot_rss._support.names import default_names, names_of
from ot_rss._support.validate import Array

# The outputs of one run: by name, or in order.
Values = dict[str, float] | list[float]
# How they were nested, in lists that JSON can hold. The first item is the kind.
Form = list[Any]

_NUMBER: Form = ["number"]
_ALLOWED = "A model returns a number, a sequence or an array of numbers, or a dict of those."


class Unusable(TypeError):
    """A mistake in how the model is written, which every run would repeat."""


class OtherLength(ValueError):
    """An array among the outputs has another length than in the earlier runs."""


def read(returned: Any) -> tuple[Values, Form]:
    if isinstance(returned, float):
        return [float(returned)], _NUMBER
    if returned is None:
        raise Unusable(f"the model returned None: end it with return. {_ALLOWED}")
    numbers: list[float] = []
    form = _read_into(numbers, returned, "")
    if not numbers:
        raise Unusable(f"the model returned {reprlib.repr(returned)}, which holds no number. {_ALLOWED}")
    names = names_of_form(form)
    if len(set(names)) < len(names):
        raise Unusable(f"the model returned two outputs of one name, among {validate.listed(names)}")
    return dict(zip(names, numbers, strict=True)) if names else numbers, form


def _read_into(numbers: list[float], value: Any, key: str) -> Form:
    if isinstance(value, float):
        numbers.append(float(value))
        return _NUMBER
    if isinstance(value, Mapping) or hasattr(type(value), "_asdict"):
        items = value.items() if isinstance(value, Mapping) else value._asdict().items()
        parts = [[_storable(name), _read_into(numbers, part, str(name))] for name, part in items]
        return ["dict" if isinstance(value, Mapping) else "namedtuple", parts]
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", [_read_into(numbers, part, key) for part in value]]
    array = _array(value, key)
    numbers += array.ravel().tolist()
    if len(names := names_of(value)) == array.size > 0:
        return ["point", names]
    return ["array", list(array.shape)] if array.ndim else _NUMBER


def _storable(name: Any) -> str | int:
    return int(name) if isinstance(name, int | np.integer) and not isinstance(name, bool) else str(name)


def _array(value: Any, key: str) -> Array:
    def refusal(advice: str) -> Unusable:
        return Unusable(f"the model returned {reprlib.repr(value)}{f' for {key}' if key else ''}. {advice}")

    # Looked up statically, since a pandas Series also offers its labels as attributes.
    if any(inspect.getattr_static(value, name, None) is not None for name in ("magnitude", "unit", "units")):
        raise refusal("It has a unit: return its magnitude, in a unit of your choice.")
    try:
        real = not np.iscomplexobj(value)
        array = validate.floats(value, "it") if real else None
    except (TypeError, ValueError):
        raise refusal(_ALLOWED) from None
    if array is None:
        raise refusal("It is a complex number: return its parts, or its modulus.")
    return array


def names_of_form(form: Form) -> list[str]:
    """Empty unless the outputs have names. Those of an array are like ``curve[3]``."""
    return list(_names(form, "")) if form[0] in ("dict", "namedtuple", "point") else []


def _names(form: Form, prefix: str) -> Iterator[str]:
    dotted = f"{prefix}." if prefix else ""
    if form[0] in ("dict", "namedtuple"):
        yield from (name for key, part in form[1] for name in _names(part, f"{dotted}{key}"))
    elif form[0] == "point" and (len(form[1]) > 1 or not prefix):
        yield from (dotted + name for name in form[1])
    else:
        count = _builder(form, 0)[1]
        yield from [prefix] if count == 1 else (f"{prefix}[{place}]" for place in range(count))


def names_in(values: Values) -> list[str]:
    return list(values) if isinstance(values, dict) else default_names(len(values))


def numbers_in(values: Values) -> list[float]:
    return list(values.values()) if isinstance(values, dict) else values


def ordered(values: Values, names: list[str]) -> list[float]:
    """Raises ``ValueError`` unless they are the outputs of these names. One NaN may stand for a whole array."""
    if isinstance(values, dict) and values.keys() != set(names):
        wholes = [name if name in values else name.rpartition("[")[0] for name in names]
        if values.keys() == set(wholes) and all(np.isnan(values[whole]) for whole in set(wholes) - set(names)):
            return [values[whole] for whole in wholes]
    elif len(values) == len(names):
        return [values[name] for name in names] if isinstance(values, dict) else values
    if isinstance(values, dict):
        _refuse_other_length(list(values), names)
    raise ValueError(f"the model returned {reprlib.repr(values)}, but the outputs are ({validate.listed(names)})")


def _refuse_other_length(given: list[str], names: list[str]) -> None:
    lengths = Counter(map(array_of, given))
    for array, length in Counter(map(array_of, names)).items():
        if lengths[array] not in (0, length):
            raise OtherLength(
                f"the output {array} had {length} values, then {lengths[array]}. A curve needs the same points in "
                "every run: interpolate it, as Column(file, name, at=...) does"
            )


def array_of(name: str) -> str:
    """Return ``curve`` for the output ``curve[3]``, and any other name as it is."""
    return re.sub(r"\[\d+\]$", "", name)


class _NamedOutputs(np.ndarray):
    """An array that also reads as a dict."""

    names: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[self.names.index(key) if isinstance(key, str) else key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def values(self) -> list[float]:
        return list(self.tolist())


def builder(form: Form) -> Callable[[Array], Any]:
    """From the numbers of one run to what the model returned."""
    return _builder(form, 0)[0]


def _builder(form: Form, start: int) -> tuple[Callable[[Array], Any], int]:
    """Of the numbers from ``start`` on, and where they end."""
    kind = form[0]
    if kind == "number":
        return lambda row: row[start], start + 1
    if kind in ("array", "field"):
        shape, order = tuple(form[1]), "C" if kind == "array" else "F"
        stop = start + int(np.prod(shape))
        return lambda row: row[start:stop].reshape(shape, order=order), stop
    if kind == "point":
        return lambda row: _named(row[start : start + len(form[1])], form[1]), start + len(form[1])
    keys, forms = zip(*form[1], strict=True) if kind in ("dict", "namedtuple") and form[1] else ((), form[1])
    parts, stop = [], start
    for each in forms:
        part, stop = _builder(each, stop)
        parts.append(part)
    if kind == "dict":
        return lambda row: {key: part(row) for key, part in zip(keys, parts, strict=True)}, stop
    whole: Any = namedtuple("Outputs", keys)._make if kind == "namedtuple" else list if kind == "list" else tuple  # type: ignore[attr-defined]
    if all(each == _NUMBER for each in forms):
        return lambda row: whole(row[start:stop].tolist()), stop
    return lambda row: whole(part(row) for part in parts), stop


def _named(row: Array, names: Sequence[str]) -> _NamedOutputs:
    point = row.view(_NamedOutputs)
    point.names = names
    return point
