"""From an OpenTURNS random vector or event to a model, a distribution and a statistic."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._checks import Array
from ot_rss._convert import class_name, seeded, to_sample
from ot_rss.estimation.statistics import Mean, Probability, Statistic
from ot_rss.execution.model import takes_blocks

_COMBINATIONS = {"UnionEvent": np.max, "IntersectionEvent": np.min}
_OCCURS = Probability(ot.Greater(), 0.0)


def unpack(source: Any) -> tuple[ot.Function, ot.Distribution, Statistic]:
    vector = ot.RandomVector(source)
    root = vector.getAntecedent() if vector.isComposite() else vector
    if class_name(root) not in ("UsualRandomVector", "ConstantRandomVector"):
        return _sampled(vector), ot.Uniform(0.0, 1.0), _OCCURS if vector.isEvent() else Mean()
    distribution = root.getDistribution()
    if not vector.isComposite():
        return ot.IdentityFunction(vector.getDimension()), distribution, Mean()
    if not vector.isEvent():
        return vector.getFunction(), distribution, Mean()
    if class_name(vector).startswith("ThresholdEvent"):
        return vector.getFunction(), distribution, Probability(vector.getOperator(), vector.getThreshold())
    return _margin_function(vector, distribution.getDimension()), distribution, _OCCURS


def _sampled(vector: ot.RandomVector) -> ot.Function:
    """What has no input distribution, such as a process event, is sampled with the input as its seed."""

    def realization(point: Any) -> ot.Point:
        with seeded(int(point[0] * 2**32)):
            return vector.getRealization()

    return ot.PythonFunction(1, vector.getDimension(), realization)


def _margin_function(event: ot.RandomVector, dimension: int) -> ot.Function:
    """One output that is positive where the event occurs, and NaN where any of its models fails.

    OpenTURNS' own indicator would count a NaN as no failure, and gives a surrogate nothing to fit.
    """
    margin = _Margin(event)
    if all(takes_blocks(function) for function in margin.functions.values()):
        function = ot.PythonFunction(dimension, 1, func_sample=margin)
    else:
        function = ot.PythonFunction(dimension, 1, margin.at_point)
    function.setOutputDescription(["margin"])
    return function


class _Margin:
    def __init__(self, event: ot.RandomVector) -> None:
        # By identity, so that a model that several events share is run once.
        self.functions: dict[int, ot.Function] = {}
        self._margin = self._parse(event)

    def __call__(self, inputs: Any) -> Array:
        sample = to_sample(np.array(inputs))
        outputs = {key: np.array(function(sample)) for key, function in self.functions.items()}
        finite = np.isfinite(np.hstack(list(outputs.values()))).all(axis=1)
        return np.where(finite, self._margin(outputs), np.nan)[:, None]

    def at_point(self, point: Any) -> Array:
        return self([list(point)])[0]

    def __deepcopy__(self, memo: dict) -> "_Margin":
        return self  # OpenTURNS copies a Python function at will, and the models must keep count of their calls

    def _parse(self, event: ot.RandomVector) -> Callable[[dict[int, Array]], Array]:
        kind = class_name(event)
        if kind in _COMBINATIONS:
            parts = [self._parse(part) for part in event.getImplementation().getEventCollection()]
            return lambda outputs: _COMBINATIONS[kind]([part(outputs) for part in parts], axis=0)
        key = event.getFunction().getEvaluation().getId()
        self.functions[key] = event.getFunction()
        if kind == "DomainEvent":
            domain = event.getDomain()
            return lambda outputs: 2.0 * np.array(list(domain.contains(to_sample(outputs[key])))) - 1
        statistic = Probability(event.getOperator(), event.getThreshold())
        return lambda outputs: _signed_distance(statistic, outputs[key][:, 0])


def _signed_distance(statistic: Probability, values: Array) -> Array:
    distance = np.maximum(np.abs(values - statistic.getThreshold()), np.finfo(float).tiny)
    return np.where(statistic.indicator(values), distance, -distance)
