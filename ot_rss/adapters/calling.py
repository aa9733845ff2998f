"""The one place that decides how a plain function gets its inputs: by name, by place, or as one point."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ot_rss._support import validate
from ot_rss.adapters.returned import Unusable

_Kind = inspect.Parameter
_ONE_POINT = (
    "The model gets one point at a time, as a flat array. Pass one that takes whole arrays as "
    "ot.PythonFunction(inputs, outputs, func_sample=model)."
)


class _BadIndex(Unusable, IndexError):
    pass


class _BadName(Unusable, KeyError):
    __str__ = Exception.__str__


class NamedPoint(np.ndarray):
    """An array that can also be indexed by the name of an input. It notes how it was used."""

    names: Sequence[str] = ()
    taken_apart = False
    #: Whether it comes from arithmetic on every element of a point.
    elementwise = False

    def __getitem__(self, key: Any) -> Any:
        self.taken_apart = True
        if isinstance(key, str) and key not in self.names:
            raise _BadName(f"{key} is none of the inputs ({validate.listed(self.names)})")
        try:
            return np.asarray(self)[self.names.index(key) if isinstance(key, str) else key]
        except IndexError as error:
            if not self.names or not isinstance(key, tuple):
                raise
            raise _BadIndex(f"{error}. {_ONE_POINT}") from None

    def __iter__(self) -> Iterator[Any]:
        self.taken_apart = True
        return iter(np.asarray(self))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if not np.ndim(array):
            return np.asarray(array)[()]
        wrapped = np.asarray(array).view(NamedPoint)
        wrapped.elementwise = bool(context) and context[0].signature is None and array.shape == self.shape
        return wrapped

    # The only input of a model is a number too.
    def __float__(self) -> float:
        return float(np.asarray(self).item())

    def __int__(self) -> int:
        return int(float(self))

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if self.size == 1 else super().__format__(spec)


class Call:
    """Raises at once if the signature cannot take these inputs."""

    def __init__(self, function: Callable[..., Any], inputs: Sequence[str], name: str) -> None:
        self._function, self._inputs = function, list(inputs)
        parameters = _parameters(function, name)
        self._by_place: list[int] = []
        self._by_name: dict[str, int] = {}
        self._doubtful = False
        if parameters is not None:
            self._choose(parameters, name)

    def _choose(self, parameters: list[inspect.Parameter], name: str) -> None:
        inputs, kinds = self._inputs, {each.kind for each in parameters}
        named = [each for each in parameters if each.kind not in (_Kind.VAR_POSITIONAL, _Kind.VAR_KEYWORD)]
        places = [each.name for each in named if each.kind != _Kind.KEYWORD_ONLY]
        needed = [each.name for each in named if each.default is each.empty]
        only_by_place = [each.name for each in named if each.kind == _Kind.POSITIONAL_ONLY]
        takes_point = (places or _Kind.VAR_POSITIONAL in kinds) and set(needed) <= set(places[:1])
        leading = next((count for count, each in enumerate(places) if each not in inputs), len(places))
        rest = [each for each in inputs if each not in places[:leading]]
        keywords = {each.name for each in named} - set(only_by_place)
        takes_rest = keywords >= set(rest) or (_Kind.VAR_KEYWORD in kinds and not takes_point)
        if takes_point and places[:1] == inputs:
            return
        if set(needed) <= set(inputs) and takes_rest and not set(only_by_place) & set(rest):
            self._by_place = [inputs.index(each) for each in places[:leading]]
            self._by_name = {each: inputs.index(each) for each in rest}
        elif takes_point:
            self._doubtful = any(each.name in inputs for each in named)
        elif len(needed) != len(inputs) or not set(needed) <= set(places):
            raise TypeError(
                f"{name} takes ({validate.listed([each.name for each in named])}), but there are {len(inputs)} inputs "
                f"({validate.listed(inputs)}). Give it one argument for each, or write it as def model(x), of one "
                "point, and fix any other argument with functools.partial."
            )
        elif any(each in inputs and inputs.index(each) != place for place, each in enumerate(needed)):
            raise ValueError(
                f"{name} takes ({validate.listed(needed)}), which match the inputs ({validate.listed(inputs)}) "
                "neither by name nor by place"
            )
        else:
            self._by_place = list(range(len(inputs)))

    def __call__(self, point: Sequence[float]) -> Any:
        if self._by_place or self._by_name:
            by_name = {name: point[place] for name, place in self._by_name.items()}
            return self._function(*(point[place] for place in self._by_place), **by_name)
        whole = np.array(point, dtype=float).view(NamedPoint)
        whole.names = self._inputs
        try:
            returned = self._function(whole)
        except np.exceptions.AxisError as error:
            raise Unusable(f"{error}. {_ONE_POINT}") from error
        except (TypeError, ValueError, KeyError) as error:
            if self._doubtful and not whole.taken_apart:
                raise Unusable(f"{self._mistaken()} ({type(error).__name__}: {error})") from error
            raise
        if self._doubtful and not whole.taken_apart and _is_like(returned, whole):
            raise Unusable(self._mistaken())
        return returned

    def _mistaken(self) -> str:
        return (
            "the model's first argument got the whole point, and was used as one input. Give the model one argument "
            f"for each of the inputs ({validate.listed(self._inputs)}), or take them from the point, as in x[0]."
        )


def _is_like(returned: Any, point: NamedPoint) -> bool:
    """Whether it holds arithmetic on the whole point."""
    if isinstance(returned, Mapping | list | tuple):
        return any(_is_like(each, point) for each in (returned.values() if isinstance(returned, Mapping) else returned))
    return returned is point or getattr(returned, "elementwise", False)


def _parameters(function: Callable[..., Any], name: str) -> list[inspect.Parameter] | None:
    deferred = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
    if any(test(function) for test in deferred):
        raise TypeError(f"{name} must return its outputs, so it cannot be async or use yield")
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a built-in function may not say
        return None
