"""From an OpenTURNS random vector or event to a model, a distribution and a statistic."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support.convert import class_name, seeded, to_sample
from ot_rss._support.validate import Array
from ot_rss.estimation.limits import OCCURS, any_of
from ot_rss.estimation.statistics import Mean, Probability, Statistic
from ot_rss.execution.outcomes import run_block, run_one
from ot_rss.execution.wrappers import takes_blocks

_COMBINATIONS = {"UnionEvent": 1, "IntersectionEvent": -1}


@dataclass(frozen=True)
class Source:
    """``with_parts`` gives the margin of an event and then its parts, from which ``margin_of`` computes it."""

    model: ot.Function
    distribution: ot.Distribution
    statistic: Statistic
    with_parts: ot.Function | None = None
    margin_of: Callable[[Array], Array] | None = None


def unpack(source: Any) -> Source:
    vector = ot.RandomVector(source)
    root = vector.getAntecedent() if vector.isComposite() else vector
    if class_name(root) not in ("UsualRandomVector", "ConstantRandomVector"):
        return Source(_sampled(vector), ot.Uniform(0.0, 1.0), OCCURS if vector.isEvent() else Mean())
    distribution = root.getDistribution()
    if not vector.isComposite():
        return Source(ot.IdentityFunction(vector.getDimension()), distribution, Mean())
    if not vector.isEvent():
        return Source(vector.getFunction(), distribution, Mean())
    if class_name(vector).startswith("ThresholdEvent"):
        return Source(vector.getFunction(), distribution, Probability(vector.getOperator(), vector.getThreshold()))
    event = _Event(vector)
    with_parts = event.as_function(distribution.getDimension())
    return Source(with_parts.getMarginal(0), distribution, OCCURS, with_parts, event.margin_of)


def _sampled(vector: ot.RandomVector) -> ot.Function:
    """What has no input distribution, such as a process event, is sampled with the input as its seed."""

    def realization(point: Any) -> ot.Point:
        with seeded(int(point[0] * 2**32)):
            return vector.getRealization()

    return ot.PythonFunction(1, vector.getDimension(), realization)


class _Event:
    """Its margin is positive where it occurs, and NaN where a model fails and the others do not decide.

    Its parts are the outputs of its models. OpenTURNS' own indicator would count a NaN as no failure, and gives a
    surrogate nothing to fit.
    """

    def __init__(self, event: ot.RandomVector) -> None:
        # By identity, so that a model that several events share is run once. Each has its columns among the parts.
        self._functions: dict[int, tuple[ot.Function, slice]] = {}
        self._count = 0
        self.margin_of = self._parse(event)

    def as_function(self, dimension: int) -> ot.Function:
        if all(takes_blocks(function) for function, _ in self._functions.values()):
            function = ot.PythonFunction(dimension, 1 + self._count, func_sample=self)
        else:
            function = ot.PythonFunction(dimension, 1 + self._count, self.at_point)
        function.setOutputDescription(["margin", *(f"part {place}" for place in range(self._count))])
        return function

    def __call__(self, inputs: Any) -> Array:
        points, reasons = np.array(inputs), list[str]()
        parts = np.hstack([_outputs_of(function, points, reasons) for function, _ in self._functions.values()])
        margins = self.margin_of(parts)
        if len(points) == 1 and reasons and np.isnan(margins[0]):
            raise RuntimeError(reasons[0])
        return np.column_stack([margins, parts])

    def at_point(self, point: Any) -> Array:
        return self([list(point)])[0]

    def __deepcopy__(self, memo: dict) -> "_Event":
        return self  # OpenTURNS copies a Python function at will, and the models must keep count of their calls

    def _parse(self, event: ot.RandomVector) -> Callable[[Array], Array]:
        kind = class_name(event)
        if sign := _COMBINATIONS.get(kind):
            margins = [self._parse(part) for part in event.getImplementation().getEventCollection()]
            return lambda parts: sign * any_of(sign * np.array([margin(parts) for margin in margins]))
        function = event.getFunction()
        if (key := function.getEvaluation().getId()) not in self._functions:
            self._functions[key] = function, slice(self._count, self._count + function.getOutputDimension())
            self._count += function.getOutputDimension()
        columns = self._functions[key][1]
        if kind == "DomainEvent":
            depth = _depth_in(event.getDomain())
            return lambda parts: depth(parts[:, columns])
        statistic = Probability(event.getOperator(), event.getThreshold())
        return lambda parts: statistic.signed_distance(parts[:, columns.start])


def _depth_in(domain: ot.Domain) -> Callable[[Array], Array]:
    """An interval is an intersection of thresholds. Of another domain, only the side is known."""
    if class_name(domain) != "Interval":
        return partial(_side_of, domain)
    box = domain.getImplementation()
    ends = (
        (ot.GreaterOrEqual, box.getLowerBound(), box.getFiniteLowerBound()),
        (ot.LessOrEqual, box.getUpperBound(), box.getFiniteUpperBound()),
    )
    limits = [(j, Probability(compare(), at[j])) for compare, at, finite in ends for j in range(len(at)) if finite[j]]
    if not limits:
        return partial(_side_of, domain)
    return lambda values: -any_of(-np.array([each.signed_distance(values[:, j]) for j, each in limits]))


def _side_of(domain: ot.Domain, values: Array) -> Array:
    known, margins = ~np.isnan(values).any(axis=1), np.full(len(values), np.nan)
    margins[known] = 2.0 * np.array(list(domain.contains(to_sample(values[known])))) - 1
    return margins


def _outputs_of(function: ot.Function, inputs: Array, reasons: list[str]) -> Array:
    outputs = run_block(function, to_sample(inputs)) if len(inputs) > 1 else None
    if outputs is None:
        outcomes = [run_one(function, point) for point in inputs.tolist()]
        outputs = np.array([each.values or [np.nan] * function.getOutputDimension() for each in outcomes])
        reasons += filter(None, (each.cause for each in outcomes))
    return np.where(np.isfinite(outputs), outputs, np.nan)
