"""The quantities that can be estimated."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._pickling import Pickled
from ot_rss._support import validate
from ot_rss._support.convert import to_point
from ot_rss._support.names import position_of
from ot_rss._support.validate import Array
from ot_rss.estimation import formulas
from ot_rss.estimation.influence import Influence, QuantileInfluence, SmoothInfluence, ThresholdInfluence
from ot_rss.estimation.weighted_sample import WeightedSample


class Statistic(ABC):
    """A quantity computed from weighted outputs. Subclass it and write ``compute`` to add your own.

    Two statistics are equal when their classes and attributes are.

    Examples
    --------
    >>> class InterquartileRange(Statistic):
    ...     def compute(self, sample):
    ...         return sample.computeQuantilePerComponent(0.75) - sample.computeQuantilePerComponent(0.25)
    >>> print(InterquartileRange().compute(WeightedSample([1, 2, 3, 4], [1, 1, 1, 1])))
    [2]
    """

    #: The least and the greatest value that it can take. Intervals are cut to these.
    value_range = (-np.inf, np.inf)
    #: Whether it gives one value for all its outputs together.
    joins_outputs = False

    @property
    def guiding(self) -> "BuiltIn | None":
        """The statistic whose error decides where guided runs go. None for one that needs plain runs."""
        return None

    @abstractmethod
    def compute(self, sample: WeightedSample) -> Any:
        """Return the statistic of a weighted sample: a number, or a sequence such as one number per output."""

    def __eq__(self, other: object) -> bool:
        return (
            type(self) is type(other)
            and vars(self).keys() == vars(other).keys()
            and all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())
        )

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, vars(self).values()))})"

    def output_columns(self, names: Sequence[str]) -> Array:
        """Which of the outputs of these names it needs."""
        return np.arange(len(names))

    def on_arrays(self, values: Array, weights: Array) -> Array:
        """The statistic of a table of outputs, with weights that sum to 1. Estimates and intervals call this.

        By default it calls ``compute``. Override it only for speed.
        """
        kept = weights > 0
        result = self.compute(WeightedSample(values[kept], weights[kept]))
        return validate.floats(result, f"the value of {self!r}").ravel()

    def in_words(self, output: str) -> str:
        """What it is, for a reader who has no Python."""
        return f"{self!r} of {output}"


class OfOutputs(Statistic, Pickled):
    """A statistic of each output on its own, or of one that it names."""

    _output: str | int | None = None

    def __init__(self, output: str | int | None = None) -> None:
        if output is not None:
            self._output = output if isinstance(output, str) else validate.integer(output, "output", minimum=0)

    def __repr__(self) -> str:
        named = [] if self._output is None else [f"output={self._output!r}"]
        return f"{type(self).__name__}({', '.join([*self._arguments(), *named])})"

    def _arguments(self) -> list[str]:
        return [repr(value) for name, value in vars(self).items() if name != "_output"]

    def getOutput(self) -> str | int | None:
        """Return the name or the index of the one output that it is for, or None if it is for each."""
        return self._output

    def output_columns(self, names: Sequence[str]) -> Array:
        return np.arange(len(names)) if self._output is None else np.array([position_of(self._output, names)])


class BuiltIn(OfOutputs):
    """One number per output, from the outputs alone. It also takes signed weights."""

    _WORDS: str

    @property
    def guiding(self) -> "BuiltIn":
        return self

    def in_words(self, output: str) -> str:
        return f"{self._WORDS} of {output}"

    @abstractmethod
    def influence_function(self, values: Array, weights: Array) -> Influence:
        """About this sample."""

    def width_scale(self, estimate: Array) -> Array:
        """What a relative width multiplies."""
        return estimate

    def tail(self, median: float) -> tuple[int, float, float] | None:
        """The tail that it depends on, if any: its side, and where it begins or else its probability."""
        level = self.tail_level
        return None if level is None else (1 if level > 0.5 else -1, np.nan, min(level, 1 - level))

    @property
    def tail_level(self) -> float | None:
        """The level of the quantile near which it depends on the outputs, if there is one."""
        return None

    def compute(self, sample: WeightedSample) -> ot.Point:
        """Return the statistic of each component."""
        values = sample._values[:, self.output_columns(sample._names)]
        return to_point(require_defined(self, self.on_arrays(values, sample._weights)))


class Moment(BuiltIn):
    """A smooth statistic, whose error is nearly a weighted sum of the influence of each point."""

    #: The highest power of the outputs that it takes.
    order: float

    def influence_function(self, values: Array, weights: Array) -> Influence:
        return SmoothInfluence(self.on_arrays(values, weights), values, weights, self.influence_at, self.order)

    @abstractmethod
    def influence_at(self, points: Array, values: Array, weights: Array) -> Array:
        """The derivative of the statistic of a sample with respect to a weight on each of the points."""

    def influence(self, values: Array, weights: Array) -> Array:
        return self.influence_at(values, values, weights)

    def leave_out(self, values: Array, weights: Array, groups: Array, count: int) -> Array:
        """The statistic without each group in turn."""
        rests = (weights * (groups != group) for group in range(count))
        return np.array([self.on_arrays(values, rest / rest.sum()) for rest in rests])

    def _leave_out_linearly(self, values: Array, weights: Array, groups: Array, count: int) -> Array:
        sums = [np.bincount(groups, weights * column, count) for column in self.influence(values, weights).T]
        return self.on_arrays(values, weights) - (sums / (1 - np.bincount(groups, weights, count))).T


class Mean(Moment):
    """The mean.

    It is for each output, unless ``output`` gives the name or the index of one.
    """

    _WORDS, order = "Mean", 1

    def on_arrays(self, values: Array, weights: Array) -> Array:
        return formulas.mean(values, weights)

    def influence_at(self, points: Array, values: Array, weights: Array) -> Array:
        return formulas.deviations(points, values, weights)

    def leave_out(self, values: Array, weights: Array, groups: Array, count: int) -> Array:
        return self._leave_out_linearly(values, weights, groups, count)


class Variance(Moment):
    """The variance.

    It is for each output, unless ``output`` gives the name or the index of one.
    """

    _WORDS, order = "Variance", 2
    value_range = (0.0, np.inf)

    def on_arrays(self, values: Array, weights: Array) -> Array:
        return formulas.variance(values, weights)

    def influence_at(self, points: Array, values: Array, weights: Array) -> Array:
        return np.square(formulas.deviations(points, values, weights)) - self.on_arrays(values, weights)


class StandardDeviation(Moment):
    """The standard deviation.

    It is for each output, unless ``output`` gives the name or the index of one.
    """

    _WORDS, order = "Standard deviation", 2
    value_range = (0.0, np.inf)

    def on_arrays(self, values: Array, weights: Array) -> Array:
        return np.sqrt(formulas.variance(values, weights))

    def influence_at(self, points: Array, values: Array, weights: Array) -> Array:
        deviation = self.on_arrays(values, weights)
        return Variance().influence_at(points, values, weights) / np.where(deviation > 0, 2 * deviation, 1)


class Skewness(Moment):
    """The skewness.

    It is for each output, unless ``output`` gives the name or the index of one.
    """

    _WORDS, order = "Skewness", 3

    def on_arrays(self, values: Array, weights: Array) -> Array:
        return formulas.skewness(values, weights)

    def influence_at(self, points: Array, values: Array, weights: Array) -> Array:
        z, skewness = formulas.scores(points, values, weights), self.on_arrays(values, weights)
        return z * (z * z - 3) - skewness * (3 * z * z - 1) / 2


class Kurtosis(Moment):
    """The kurtosis, which is 3 for a normal distribution, as in OpenTURNS.

    It is for each output, unless ``output`` gives the name or the index of one.
    """

    _WORDS, order = "Kurtosis", 4
    value_range = (1.0, np.inf)

    def on_arrays(self, values: Array, weights: Array) -> Array:
        return formulas.kurtosis(values, weights)

    def influence_at(self, points: Array, values: Array, weights: Array) -> Array:
        z, kurtosis = formulas.scores(points, values, weights), self.on_arrays(values, weights)
        return z * z * (z * z - 2 * kurtosis) - 4 * formulas.skewness(values, weights) * z + kurtosis


class AtLevel(BuiltIn):
    """It depends on the outputs near one of their quantiles."""

    def __init__(self, p: float, output: str | int | None = None) -> None:
        self._level = validate.fraction(p, "p")
        super().__init__(output)

    def getLevel(self) -> float:
        """Return the level."""
        return self._level

    @property
    def tail_level(self) -> float:
        return self._level


class Quantile(AtLevel):
    """A quantile.

    Parameters
    ----------
    p : float
        Its level, strictly between 0 and 1.
    output : str or int, optional
        The one output that it is for. By default, each.
    """

    def on_arrays(self, values: Array, weights: Array) -> Array:
        return formulas.quantile(values, weights, self._level)

    def influence_function(self, values: Array, weights: Array) -> Influence:
        quantile = self.on_arrays(values, weights)
        return QuantileInfluence(quantile, values, weights, np.less_equal, quantile)

    def in_words(self, output: str) -> str:
        return f"{100 * self._level:.10g}% quantile of {output}"


class Superquantile(AtLevel, Moment):
    """The mean of the outputs at or above a quantile, as in ``ot.Sample.computeSuperQuantile``.

    Parameters
    ----------
    p : float
        The level of the quantile, strictly between 0 and 1.
    output : str or int, optional
        The one output that it is for. By default, each.
    """

    order = np.inf

    def in_words(self, output: str) -> str:
        return f"Mean of {output} beyond its {100 * self._level:.10g}% quantile"

    def _tail(self, values: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
        """The quantile, the weight at it, the weight at or above it, and the mean excess there."""
        quantile = formulas.quantile(values, weights, self._level)
        excess, rounding = values - quantile, 1e-12 * (np.abs(quantile) + np.ptp(values, axis=0))
        tied = np.abs(excess) <= rounding
        atom = weights @ tied * (tied.sum(axis=0) > 1)
        mass = weights @ (excess >= -rounding)
        if weights.min() < 0:  # their sum is rough, and is known but for an atom
            mass = np.maximum(np.where(atom > 0.1 * (1 - self._level), mass, 0), 1 - self._level)
        return quantile, atom, mass, weights @ np.maximum(excess, 0) / mass

    def on_arrays(self, values: Array, weights: Array) -> Array:
        quantile, _, _, excess = self._tail(values, weights)
        return quantile + excess

    def influence_at(self, points: Array, values: Array, weights: Array) -> Array:
        quantile, atom, mass, excess = self._tail(values, weights)
        # More weight in the tail moves the quantile, unless that sits on an atom.
        in_tail = np.where(atom > 0.1 * (1 - self._level), (points >= quantile) / mass, 1)
        return np.maximum(points - quantile, 0) / mass - excess * in_tail

    def leave_out(self, values: Array, weights: Array, groups: Array, count: int) -> Array:
        return self._leave_out_linearly(values, weights, groups, count)


COMPARISONS = {
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
    "Equal": np.equal,
}
_VERBS = {
    "Less": "is below",
    "LessOrEqual": "is at most",
    "Greater": "exceeds",
    "GreaterOrEqual": "is at least",
    "Equal": "equals",
}


class Event(BuiltIn):
    """A probability."""

    value_range = (0.0, 1.0)

    @abstractmethod
    def indicator(self, values: Array) -> Array:
        """1 where the event occurs, and 0 elsewhere."""

    @abstractmethod
    def conditions(self) -> list[tuple[int, "Probability"]]:
        """It occurs if any of these does. Each has the place of its output."""

    def on_arrays(self, values: Array, weights: Array) -> Array:
        return np.clip(formulas.mean(self.indicator(values), weights), 0, 1)

    def influence_function(self, values: Array, weights: Array) -> Influence:
        raise NotImplementedError("an event of several outputs has that of its margin")


class Probability(Event):
    """The probability that an output compares so with a threshold.

    Parameters
    ----------
    operator : ot.ComparisonOperator
        For example ``ot.Greater()``.
    threshold : float
        The value that each output is compared with.
    output : str or int, optional
        The one output that it is for. By default, each.
    """

    def __init__(self, operator: ot.ComparisonOperator, threshold: float, output: str | int | None = None) -> None:
        if not isinstance(operator, ot.ComparisonOperator | ot.ComparisonOperatorImplementation):
            raise TypeError(f"operator must be a comparison such as ot.Greater(), got {operator!r}")
        self._comparison: str = ot.ComparisonOperator(operator).getImplementation().getClassName()
        self._threshold = validate.number(threshold, "threshold")
        super().__init__(output)

    def _arguments(self) -> list[str]:
        return [self._comparison, repr(self._threshold)]

    def getOperator(self) -> ot.ComparisonOperator:
        """Return the comparison."""
        return ot.ComparisonOperator(getattr(ot, self._comparison)())

    def getThreshold(self) -> float:
        """Return the threshold."""
        return self._threshold

    def indicator(self, values: Array) -> Array:
        """1 where the comparison holds, and 0 elsewhere."""
        return COMPARISONS[self._comparison](values, self._threshold).astype(float)

    def signed_distance(self, values: Array) -> Array:
        """From the threshold: above zero where the comparison holds, and below elsewhere."""
        distance = np.maximum(np.abs(values - self._threshold), np.finfo(float).tiny)
        return np.where(self.indicator(values), distance, -distance)

    def conditions(self) -> list[tuple[int, "Probability"]]:
        return [(0, self)]

    def condition(self) -> str:
        return f"{_VERBS[self._comparison]} {self._threshold:.15g}"

    def in_words(self, output: str) -> str:
        return f"Probability that {output} {self.condition()}"

    def influence_function(self, values: Array, weights: Array) -> Influence:
        compare = COMPARISONS[self._comparison]
        return ThresholdInfluence(self.on_arrays(values, weights), values, weights, compare, self._threshold)

    def tail(self, median: float) -> tuple[int, float, float]:
        return 1 if median <= self._threshold else -1, self._threshold, 0.0


class Overriding(Statistic):
    """A user's subclass that changes what a built-in statistic computes, so that none of its formulas holds."""

    def __init__(self, original: OfOutputs) -> None:
        self.original = original

    def __repr__(self) -> str:
        return repr(self.original)

    def output_columns(self, names: Sequence[str]) -> Array:
        return self.original.output_columns(names)

    def compute(self, sample: WeightedSample) -> Any:
        of_each = copy.copy(self.original)  # the sample holds only its outputs
        of_each._output = None
        return of_each.compute(sample)


def check_statistic(statistic: Any, name: str = "statistic") -> Statistic:
    """Return the one to compute with."""
    if not isinstance(statistic, Statistic):
        raise TypeError(f"{name} must be an ot_rss.Statistic such as ot_rss.Mean(), got {statistic!r}")
    users = [kind for kind in type(statistic).__mro__ if not kind.__module__.startswith("ot_rss.")]
    changed = any(method in vars(kind) for kind in users for method in ("compute", "on_arrays"))
    return Overriding(statistic) if changed and isinstance(statistic, OfOutputs) else statistic


def require_defined(statistic: Statistic, estimate: Array) -> Array:
    undefined = np.flatnonzero(~np.isfinite(estimate))
    if undefined.size:
        raise ValueError(
            f"{statistic!r} is undefined for output {validate.listed(undefined)}: is that output constant, "
            "or too large for floating point?"
        )
    return estimate
