"""From what a user calls a model to one that can be run."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import openturns as ot

from ot_rss import _checks
from ot_rss._convert import to_sample
from ot_rss._distributions import is_distribution
from ot_rss._names import default_names, names_of, warn_of_swapped_inputs

# The outputs of one run: by name, or in order.
Values = dict[str, float] | list[float]


class _NamedPoint(np.ndarray):
    """An array that can also be indexed by the name of an input."""

    names: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.names:
            raise KeyError(f"{key} is none of the inputs ({_checks.listed(self.names)})")
        return np.asarray(self)[self.names.index(key) if isinstance(key, str) else key]


class PlainModel:
    """A Python function of one point, or of one argument per input. Its outputs are unknown until it has run."""

    def __init__(self, function: Callable[..., Any], inputs: Sequence[str], name: str) -> None:
        self._function, self._inputs = function, list(inputs)
        needed = _required_arguments(function)
        if len(needed) not in (0, 1, len(inputs)):
            raise TypeError(
                f"{name} takes {len(needed)} arguments, but there are {len(inputs)} inputs. Write it as "
                "def model(x), of one point, and fix any other argument with functools.partial."
            )
        by_name = sorted(needed) == sorted(inputs)
        if (
            len(needed) > 1
            and not by_name
            and any(each in inputs and inputs.index(each) != j for j, each in enumerate(needed))
        ):
            raise ValueError(
                f"{name} takes ({_checks.listed(needed)}), which match the inputs ({_checks.listed(inputs)}) "
                "neither by name nor by place"
            )
        self._order = [inputs.index(each) for each in needed] if by_name else list(range(len(needed)))
        self._spreads = len(needed) > 1

    def __call__(self, point: Sequence[float]) -> Values:
        if self._spreads:
            return _values_of(self._function(*(point[place] for place in self._order)))
        named = np.array(point, dtype=float).view(_NamedPoint)
        named.names = self._inputs
        return _values_of(self._function(named))

    def on_sample(self, inputs: Any) -> ot.Sample:
        rows = [self(point) for point in np.array(inputs).tolist()]
        names = names_in(rows[0])
        return to_sample(np.array([ordered(row, names) for row in rows]), names)


Model: TypeAlias = ot.Function | PlainModel


def _required_arguments(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a built-in function may not say
        return []
    by_place = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return [each.name for each in parameters if each.kind in by_place and each.default is each.empty]


def _values_of(returned: Any) -> Values:
    if returned is None:
        raise TypeError("the model returned None: end it with return and a number, a sequence or a dict")
    if isinstance(returned, Mapping):
        return {str(name): _numbers(value).item() for name, value in returned.items()}
    values = _numbers(returned).ravel().tolist()
    names = getattr(returned, "_fields", None) or names_of(returned)
    return dict(zip(names, values, strict=True)) if len(names) == len(values) else values


def _numbers(value: Any) -> _checks.Array:
    if np.iscomplexobj(value):
        raise TypeError("the model returned a complex number: return its parts, or its modulus")
    return _checks.floats(value, "what the model returns")


def names_in(values: Values) -> list[str]:
    return list(values) if isinstance(values, dict) else default_names(len(values))


def ordered(values: Values, names: list[str]) -> list[float]:
    """Raises ``ValueError`` unless they are the outputs of these names."""
    if len(values) != len(names) or (isinstance(values, dict) and values.keys() != set(names)):
        raise ValueError(f"the model returned {values}, but the outputs are ({_checks.listed(names)})")
    return [values[name] for name in names] if isinstance(values, dict) else values


def on_sample(model: Model, inputs: ot.Sample) -> ot.Sample:
    return model.on_sample(inputs) if isinstance(model, PlainModel) else model(inputs)


def require_model_first(model: Any) -> None:
    if is_distribution(model):
        raise TypeError("the first argument is a distribution, but the model comes first: write (model, distribution)")


def to_model(model: Any, inputs: Sequence[str], name: str = "model") -> Model:
    """``inputs`` names the inputs of the distribution."""
    if isinstance(model, ot.OpenTURNSPythonFunction):
        model = ot.Function(model)
    if not isinstance(model, ot.Function | ot.FunctionImplementation):
        if not callable(model) or type(model).__module__.startswith("openturns"):
            raise TypeError(
                f"{name} must be an ot.Function or a Python function of one point, got {type(model).__name__}"
            )
        return PlainModel(model, inputs, name)
    if model.getInputDimension() != len(inputs):
        raise ValueError(
            f"{name} takes {model.getInputDimension()} inputs, but the distribution has dimension {len(inputs)}"
        )
    warn_of_swapped_inputs(model, inputs, name)
    return model
