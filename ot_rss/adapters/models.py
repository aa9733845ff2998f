"""From what a user calls a model to one that can be run."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import openturns as ot

from ot_rss._support.convert import to_sample
from ot_rss._support.names import warn_of_swapped_inputs
from ot_rss.adapters.calling import Call
from ot_rss.adapters.distributions import is_distribution
from ot_rss.adapters.returned import Form, Values, names_in, ordered, read


class SolverFailure(RuntimeError):
    """A failure whose message is the whole cause. It holds the ``outputs`` that could be read."""

    def __init__(self, message: str, outputs: dict | None = None) -> None:
        super().__init__(message)
        self.outputs = outputs


class PlainModel:
    """Python code that takes one point. Its outputs are unknown until it has run."""

    #: Whether the outputs that a failing solver did give are this model's own.
    reads_in_part = False

    def __init__(self, call: Callable[[Sequence[float]], Any]) -> None:
        self.call = call

    def __call__(self, point: Sequence[float]) -> tuple[Values, Form]:
        return read(self.call(point))

    def on_sample(self, inputs: Any) -> ot.Sample:
        rows = [self(point)[0] for point in np.array(inputs).tolist()]
        names = names_in(rows[0])
        return to_sample(np.array([ordered(row, names) for row in rows]), names)


Model: TypeAlias = ot.Function | PlainModel


def on_sample(model: Model, inputs: ot.Sample) -> ot.Sample:
    return model.on_sample(inputs) if isinstance(model, PlainModel) else model(inputs)


def require_model_first(model: Any) -> None:
    if is_distribution(model):
        raise TypeError("the first argument is a distribution, but the model comes first: write (model, distribution)")


def to_model(model: Any, distribution: ot.Distribution, name: str = "model") -> Model:
    """Return a model that takes the points of this distribution, or raise an error that says why it cannot."""
    if hasattr(type(model), "_for_distribution"):  # a CommandModel
        return model._for_distribution(distribution)
    inputs = list(distribution.getDescription())
    if isinstance(model, ot.OpenTURNSPythonFunction):
        model = ot.Function(model)
    if not isinstance(model, ot.Function | ot.FunctionImplementation):
        if not callable(model) or type(model).__module__.startswith("openturns"):
            raise TypeError(
                f"{name} must be an ot.Function or a Python function of one point, got {type(model).__name__}"
            )
        return PlainModel(Call(model, inputs, name))
    if model.getInputDimension() != len(inputs):
        raise ValueError(
            f"{name} takes {model.getInputDimension()} inputs, but the distribution has dimension {len(inputs)}"
        )
    warn_of_swapped_inputs(model, inputs, name)
    return model
