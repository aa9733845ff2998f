"""Conversions between NumPy arrays and OpenTURNS objects."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._checks import Array


def to_sample(values: Array, names: Sequence[str] | None = None) -> ot.Sample:
    sample = ot.Sample(np.ascontiguousarray(values)) if len(values) else ot.Sample(0, values.shape[1])
    if names is not None:
        sample.setDescription(list(names))
    return sample


def to_point(values: Array) -> ot.Point:
    return to_sample(np.asarray(values, dtype=float)[:, None]).asPoint()  # twice as fast as ot.Point


def to_interval(lower: Array, upper: Array) -> ot.Interval:
    return ot.Interval(to_point(lower), to_point(upper), np.isfinite(lower).tolist(), np.isfinite(upper).tolist())


def to_distribution(distribution: Any, name: str = "distribution") -> ot.Distribution:
    if not isinstance(distribution, ot.Distribution | ot.DistributionImplementation | ot.PythonDistribution):
        raise TypeError(f"{name} must be an OpenTURNS distribution, got {type(distribution).__name__}")
    return ot.Distribution(distribution)


def to_function(function: Any, dimension: int, name: str = "model") -> ot.Function:
    if isinstance(function, ot.OpenTURNSPythonFunction):
        function = ot.Function(function)
    if not isinstance(function, ot.Function | ot.FunctionImplementation):
        raise TypeError(
            f"{name} must be an OpenTURNS function, got {type(function).__name__}: wrap it in ot.PythonFunction"
        )
    if function.getInputDimension() != dimension:
        raise ValueError(
            f"{name} takes {function.getInputDimension()} inputs, but the distribution has dimension {dimension}"
        )
    return function


def class_name(interface: Any) -> str:
    """The class of the implementation. It is read from the text, as not every one has a Python class."""
    return re.findall(r"^(?:class=\w+ implementation=)?class=(\w+)|$", repr(interface))[0]


def column_names(sample: Any, count: int, prefix: str = "y") -> list[str]:
    names = list(sample.getDescription()) if isinstance(sample, ot.Sample) else []
    return names if len(names) == count and all(names) else [f"{prefix}{j}" for j in range(count)]


def random_generator() -> np.random.Generator:
    """A NumPy generator that ``ot.RandomGenerator.SetSeed`` controls."""
    return np.random.default_rng(list(ot.RandomGenerator.IntegerGenerate(4, 2**31)))


def new_graph(title: str, x_title: str, y_title: str, legend: str = "") -> ot.Graph:
    graph = ot.Graph(title, x_title, y_title)
    graph.setAxes(True)
    graph.setGrid(True)
    graph.setLegendPosition(legend)
    return graph


def new_curve(x: Array, y: Array, legend: str = "", color: int = 0, style: str = "solid") -> ot.Curve:
    curve = ot.Curve(to_sample(np.column_stack([x, y]).astype(float)))
    curve.setLegend(legend)
    curve.setColor(ot.Drawable.BuildDefaultPalette(color + 1)[color])
    curve.setLineStyle(style)
    return curve


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed OpenTURNS' generator for a while, and leave the user's random numbers as they were."""
    state = ot.RandomGenerator.GetState()
    ot.RandomGenerator.SetSeed(seed)
    try:
        yield
    finally:
        ot.RandomGenerator.SetState(state)
