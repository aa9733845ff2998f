"""From an OpenTURNS random vector or event to a model, a distribution and a statistic."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._checks import Array
from ot_rss._convert import class_name, seeded, to_sample
from ot_rss.estimation.statistics import Mean, Probability, Statistic
from ot_rss.execution.model import run_block, run_one
from ot_rss.execution.wrappers import takes_blocks

_COMBINATIONS = {"UnionEvent": 1, "IntersectionEvent": -1}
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
    """One output that is positive where the event occurs, and NaN where a model fails and the others do not decide.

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
        points, reasons = np.array(inputs), list[str]()
        margins = self._margin({key: _outputs_of(each, points, reasons) for key, each in self.functions.items()})
        if len(points) == 1 and reasons and np.isnan(margins[0]):
            raise RuntimeError(reasons[0])
        return margins[:, None]

    def at_point(self, point: Any) -> Array:
        return self([list(point)])[0]

    def __deepcopy__(self, memo: dict) -> "_Margin":
        return self  # OpenTURNS copies a Python function at will, and the models must keep count of their calls

    def _parse(self, event: ot.RandomVector) -> Callable[[dict[int, Array]], Array]:
        kind = class_name(event)
        if kind in _COMBINATIONS:
            parts = [self._parse(part) for part in event.getImplementation().getEventCollection()]
            return lambda outputs: _combined(np.array([part(outputs) for part in parts]), _COMBINATIONS[kind])
        key = event.getFunction().getEvaluation().getId()
        self.functions[key] = event.getFunction()
        if kind == "DomainEvent":
            domain = event.getDomain()
            return lambda outputs: _inside(domain, outputs[key])
        statistic = Probability(event.getOperator(), event.getThreshold())
        return lambda outputs: _signed_distance(statistic, outputs[key][:, 0])


def _signed_distance(statistic: Probability, values: Array) -> Array:
    distance = np.maximum(np.abs(values - statistic.getThreshold()), np.finfo(float).tiny)
    return np.where(statistic.indicator(values), distance, -distance)


def _inside(domain: ot.Domain, values: Array) -> Array:
    known, margins = ~np.isnan(values).any(axis=1), np.full(len(values), np.nan)
    margins[known] = 2.0 * np.array(list(domain.contains(to_sample(values[known])))) - 1
    return margins


def _combined(margins: Array, sign: int) -> Array:
    """One event that occurs decides a union (sign 1), and one that does not an intersection, whatever the others do."""
    largest = np.fmax.reduce(sign * margins)
    return np.where((largest > 0) | ~np.isnan(margins).any(axis=0), sign * largest, np.nan)


def _outputs_of(function: ot.Function, inputs: Array, reasons: list[str]) -> Array:
    outputs = run_block(function, to_sample(inputs)) if len(inputs) > 1 else None
    if outputs is None:
        rows, causes = zip(*(run_one(function, point) for point in inputs.tolist()), strict=True)
        outputs = np.array([row or [np.nan] * function.getOutputDimension() for row in rows])
        reasons += filter(None, causes)
    return np.where(np.isfinite(outputs), outputs, np.nan)
