"""Conversions between NumPy arrays and OpenTURNS objects."""

import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support.validate import Array

_GENERATOR = threading.RLock()


def to_sample(values: Array, names: Sequence[str] | None = None) -> ot.Sample:
    sample = ot.Sample(np.ascontiguousarray(values)) if len(values) else ot.Sample(0, values.shape[1])
    if names is not None:
        sample.setDescription(list(names))
    return sample


def to_point(values: Array) -> ot.Point:
    return to_sample(np.asarray(values, dtype=float)[:, None]).asPoint()  # twice as fast as ot.Point


def to_interval(lower: Array, upper: Array) -> ot.Interval:
    return ot.Interval(to_point(lower), to_point(upper), np.isfinite(lower).tolist(), np.isfinite(upper).tolist())


def data_frame(rows: Any, columns: Sequence[str]) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("a DataFrame needs pandas: pip install pandas") from None
    return pandas.DataFrame(rows, columns=list(columns))


def class_name(interface: Any) -> str:
    """The class of the implementation. Where it has no Python class, the name is read from the text."""
    with suppress(AttributeError):
        return str(interface.getImplementation().getClassName())
    return re.findall(r"^(?:class=\w+ implementation=)?class=(\w+)|$", repr(interface))[0]


def random_generator() -> np.random.Generator:
    """A NumPy generator that ``ot.RandomGenerator.SetSeed`` controls."""
    return np.random.default_rng(list(ot.RandomGenerator.IntegerGenerate(4, 2**31)))


def as_typed(text: str) -> str:
    """Matplotlib reads what stands between dollar signs as TeX, and hides a legend that starts with '_'."""
    return re.sub("^_", " _", text.replace("$", r"\$"))


def new_graph(title: str, x_title: str, y_title: str, legend: str = "") -> ot.Graph:
    graph = ot.Graph(*map(as_typed, (title, x_title, y_title)))
    graph.setAxes(True)
    graph.setGrid(True)
    graph.setLegendPosition(legend)
    return graph


def new_curve(x: Array, y: Array, legend: str = "", color: int = 0, style: str = "solid") -> ot.Curve:
    curve = ot.Curve(to_sample(np.column_stack([x, y]).astype(float)))
    curve.setLegend(as_typed(legend))
    curve.setColor(ot.Drawable.BuildDefaultPalette(color + 1)[color])
    curve.setLineStyle(style)
    return curve


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed OpenTURNS' one generator for a while, a thread at a time, and leave the user's stream as it was."""
    with _GENERATOR:
        state = ot.RandomGenerator.GetState()
        ot.RandomGenerator.SetSeed(seed)
        try:
            yield
        finally:
            ot.RandomGenerator.SetState(state)
