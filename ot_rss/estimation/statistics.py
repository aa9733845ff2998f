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
    """A quantity that is computed from weighted outputs.

    To add your own, subclass it and write ``compute``. Two statistics are equal when their classes and attributes are
    equal.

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
        """The statistic whose error decides where guided runs go, or None if this one needs plain runs."""
        return None

    @abstractmethod
    def compute(self, sample: WeightedSample) -> Any:
        """Return the statistic of a weighted sample.

        Parameters
        ----------
        sample : WeightedSample
            The outputs of the runs, with their weights.

        Returns
        -------
        float or sequence of float
            A number, or a sequence such as one number per output.
        """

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
        """Return the positions of the outputs that the statistic needs.

        Parameters
        ----------
        names : sequence of str
            The names of all the outputs.

        Returns
        -------
        numpy.ndarray of int
            The positions in ``names``. They are all of them, unless the statistic names its outputs.

        Raises
        ------
        ValueError
            If the statistic names an output that is not among them.
        """
        return np.arange(len(names))

    def on_arrays(self, values: Array, weights: Array) -> Array:
        """Return the statistic of a table of outputs.

        Estimates and intervals call this method. In your own subclass it calls ``compute``, so override it only for
        speed.

        Parameters
        ----------
        values : numpy.ndarray of shape (runs, outputs)
            The outputs that the statistic needs.
        weights : numpy.ndarray of shape (runs,)
            The weights, which sum to 1.

        Returns
        -------
        numpy.ndarray
            The values of the statistic, in one dimension.
        """
        kept = weights > 0
        result = self.compute(WeightedSample(values[kept], weights[kept]))
        return validate.floats(result, f"the value of {self!r}").ravel()

    def in_words(self, output: str) -> str:
        """Describe the statistic for a reader who does not know Python.

        Parameters
        ----------
        output : str
            The name of the output.

        Returns
        -------
        str
            A phrase such as ``"Mean of stress"``.
        """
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
        """Return the one output that the statistic is for.

        Returns
        -------
        str, int or None
            Its name or its index, or None if the statistic is for each output.
        """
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
        """Return the influence function, which says how much one run's outputs move the statistic.

        Parameters
        ----------
        values : numpy.ndarray of shape (runs, outputs)
            The outputs of the sample.
        weights : numpy.ndarray of shape (runs,)
            The weights of the sample, which sum to 1.

        Returns
        -------
        Influence
            The private object with which a guided study weighs the errors of its surrogate.
        """

    def width_scale(self, estimate: Array) -> Array:
        """Return the scale that a relative width is multiplied by.

        Parameters
        ----------
        estimate : numpy.ndarray
            The estimate of the statistic.

        Returns
        -------
        numpy.ndarray
            The scale, which is the estimate itself.
        """
        return estimate

    def tail(self, median: float) -> tuple[int, float, float] | None:
        """Return the tail of the output on which the statistic depends, if there is one.

        Parameters
        ----------
        median : float
            The median of the output.

        Returns
        -------
        tuple of (int, float, float), or None
            The side, the threshold and the probability of the tail. The side is 1 for the upper tail and -1 for the
            lower one. A tail is given either by the threshold where it begins, with a probability of 0, or by its
            probability, with a threshold of NaN.
        """
        level = self.tail_level
        return None if level is None else (1 if level > 0.5 else -1, np.nan, min(level, 1 - level))

    @property
    def tail_level(self) -> float | None:
        """The level of the quantile near which the statistic depends on the outputs, or None if there is none."""
        return None

    def compute(self, sample: WeightedSample) -> ot.Point:
        """Return the statistic of a weighted sample.

        Parameters
        ----------
        sample : WeightedSample
            The outputs of the runs, with their weights.

        Returns
        -------
        ot.Point
            One value per output, or a single value if the statistic names one output or joins several.

        Raises
        ------
        ValueError
            If the statistic names an output that the sample lacks, or is undefined, as the skewness of a constant is.
        """
        values = sample._values[:, self.output_columns(sample._names)]
        return to_point(require_defined(self, self.on_arrays(values, sample._weights)))


class Moment(BuiltIn):
    """A smooth statistic, whose error is nearly a weighted sum of the influence of each point."""

    #: The default suits any statistic. An order of 2 says that its influence depends on a sample only through the
    #: mean and the variance, and 1 that it is the mean itself. Both allow shortcuts in ``SmoothInfluence``.
    order: float = 3

    def influence_function(self, values: Array, weights: Array) -> Influence:
        return SmoothInfluence(self.on_arrays(values, weights), values, weights, self.influence_at, self.order)

    @abstractmethod
    def influence_at(self, points: Array, values: Array, weights: Array) -> Array:
        """Return the derivative of the statistic of a sample with respect to a weight on each of some points.

        Parameters
        ----------
        points : numpy.ndarray of shape (points, outputs)
            The outputs at which to take the derivative.
        values : numpy.ndarray of shape (runs, outputs)
            The outputs of the sample.
        weights : numpy.ndarray of shape (runs,)
            The weights of the sample, which sum to 1.

        Returns
        -------
        numpy.ndarray of shape (points, outputs)
            The influence of each point on the statistic of each output.
        """

    def influence(self, values: Array, weights: Array) -> Array:
        """Return the influence of each run of a sample on its statistic.

        Parameters
        ----------
        values : numpy.ndarray of shape (runs, outputs)
            The outputs of the sample.
        weights : numpy.ndarray of shape (runs,)
            The weights of the sample, which sum to 1.

        Returns
        -------
        numpy.ndarray of shape (runs, outputs)
            The value of ``influence_at`` at the sample's own points.
        """
        return self.influence_at(values, values, weights)

    def leave_out(self, values: Array, weights: Array, groups: Array, count: int) -> Array:
        """Return the statistic without each group of runs in turn.

        The mean and the superquantile get it from the influence of each run, which is exact for the mean and is a
        linear approximation for the superquantile.

        Parameters
        ----------
        values : numpy.ndarray of shape (runs, outputs)
            The outputs of the sample.
        weights : numpy.ndarray of shape (runs,)
            The weights of the sample, which sum to 1.
        groups : numpy.ndarray of int, of shape (runs,)
            The group of each run, from 0 to ``count - 1``.
        count : int
            The number of groups.

        Returns
        -------
        numpy.ndarray of shape (count, outputs)
            The statistic of the remaining runs, with one row for each group that is left out.
        """
        rests = (weights * (groups != group) for group in range(count))
        return np.array([self.on_arrays(values, rest / rest.sum()) for rest in rests])

    def _leave_out_linearly(self, values: Array, weights: Array, groups: Array, count: int) -> Array:
        sums = [np.bincount(groups, weights * column, count) for column in self.influence(values, weights).T]
        return self.on_arrays(values, weights) - (sums / (1 - np.bincount(groups, weights, count))).T


class Mean(Moment):
    """The mean.

    Parameters
    ----------
    output : str or int, optional
        The name or the index of the one output that the statistic is for. By default, it is for each output.

    Examples
    --------
    >>> sample = WeightedSample([[0.0, 1.0], [4.0, 5.0]], [0.75, 0.25])
    >>> print(Mean().compute(sample))
    [1,2]
    >>> print(Mean(output=1).compute(sample))
    [2]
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

    Parameters
    ----------
    output : str or int, optional
        The name or the index of the one output that the statistic is for. By default, it is for each output.

    Examples
    --------
    >>> print(Variance().compute(WeightedSample([0.0, 4.0], [0.75, 0.25])))
    [3]
    """

    _WORDS, order = "Variance", 2
    value_range = (0.0, np.inf)

    def on_arrays(self, values: Array, weights: Array) -> Array:
        return formulas.variance(values, weights)

    def influence_at(self, points: Array, values: Array, weights: Array) -> Array:
        return np.square(formulas.deviations(points, values, weights)) - self.on_arrays(values, weights)


class StandardDeviation(Moment):
    """The standard deviation.

    Parameters
    ----------
    output : str or int, optional
        The name or the index of the one output that the statistic is for. By default, it is for each output.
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

    Parameters
    ----------
    output : str or int, optional
        The name or the index of the one output that the statistic is for. By default, it is for each output.
    """

    _WORDS, order = "Skewness", 3

    def on_arrays(self, values: Array, weights: Array) -> Array:
        return formulas.skewness(values, weights)

    def influence_at(self, points: Array, values: Array, weights: Array) -> Array:
        z, skewness = formulas.scores(points, values, weights), self.on_arrays(values, weights)
        return z * (z * z - 3) - skewness * (3 * z * z - 1) / 2


class Kurtosis(Moment):
    """The kurtosis, which is 3 for a normal distribution, as in OpenTURNS.

    Parameters
    ----------
    output : str or int, optional
        The name or the index of the one output that the statistic is for. By default, it is for each output.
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
        """Return the level of the quantile.

        Returns
        -------
        float
            The level ``p``, strictly between 0 and 1.
        """
        return self._level

    @property
    def tail_level(self) -> float:
        return self._level


class Quantile(AtLevel):
    """The value below which an output falls with a given probability.

    Parameters
    ----------
    p : float
        The level of the quantile.
    output : str or int, optional
        The name or the index of the one output that the statistic is for. By default, it is for each output.

    Raises
    ------
    ValueError
        If ``p`` is not strictly between 0 and 1.

    Examples
    --------
    >>> print(Quantile(0.5).compute(WeightedSample([1.0, 2.0, 9.0], [1, 1, 1])))
    [2]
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
        The level of the quantile.
    output : str or int, optional
        The name or the index of the one output that the statistic is for. By default, it is for each output.

    Raises
    ------
    ValueError
        If ``p`` is not strictly between 0 and 1.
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
        """Return 1 for each run in which the event occurs, and 0 for the others.

        Parameters
        ----------
        values : numpy.ndarray of shape (runs, outputs)
            The outputs that the event needs.

        Returns
        -------
        numpy.ndarray
            One row per run. It has one column per output, or a single column if the event joins its outputs.
        """

    @abstractmethod
    def conditions(self) -> list[tuple[int, "Probability"]]:
        """Return the conditions of the event, which occurs if any of them holds.

        Returns
        -------
        list of (int, Probability)
            For each condition, the position of its output among those that the event needs, and its comparison.
        """

    def on_arrays(self, values: Array, weights: Array) -> Array:
        return np.clip(formulas.mean(self.indicator(values), weights), 0, 1)

    def influence_function(self, values: Array, weights: Array) -> Influence:
        """Raise an error, because an event of several outputs has no influence function of its own.

        A guided study uses that of its margin, which is how far the worst output is beyond its limit.

        Parameters
        ----------
        values : numpy.ndarray of shape (runs, outputs)
            It is not used.
        weights : numpy.ndarray of shape (runs,)
            It is not used.

        Returns
        -------
        Influence
            Only a subclass for one output, such as :class:`Probability`, returns one.

        Raises
        ------
        NotImplementedError
            Always.
        """
        raise NotImplementedError("an event of several outputs has that of its margin")


class Probability(Event):
    """The probability that a comparison of an output with a threshold holds.

    Parameters
    ----------
    operator : ot.ComparisonOperator
        The comparison, such as ``ot.Greater()``.
    threshold : float
        The value that each output is compared with.
    output : str or int, optional
        The name or the index of the one output that the statistic is for. By default, it is for each output.

    Raises
    ------
    TypeError
        If ``operator`` is not a comparison of OpenTURNS, or ``threshold`` is not a number.
    ValueError
        If ``threshold`` is NaN.

    Examples
    --------
    >>> print(Probability(ot.Greater(), 3.0).compute(WeightedSample([0.0, 4.0], [0.75, 0.25])))
    [0.25]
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
        """Return the comparison.

        Returns
        -------
        ot.ComparisonOperator
            The operator, which has the output on its left and the threshold on its right.
        """
        return ot.ComparisonOperator(getattr(ot, self._comparison)())

    def getThreshold(self) -> float:
        """Return the threshold.

        Returns
        -------
        float
            The value that each output is compared with.
        """
        return self._threshold

    def indicator(self, values: Array) -> Array:
        """Return 1 where the comparison holds, and 0 elsewhere.

        Parameters
        ----------
        values : numpy.ndarray
            The outputs.

        Returns
        -------
        numpy.ndarray
            An array of the same shape as ``values``.
        """
        return COMPARISONS[self._comparison](values, self._threshold).astype(float)

    def signed_distance(self, values: Array) -> Array:
        """Return the distance of outputs from the threshold, with a sign.

        Parameters
        ----------
        values : numpy.ndarray
            The outputs.

        Returns
        -------
        numpy.ndarray
            The distances, which are above zero where the comparison holds and below zero elsewhere.
        """
        distance = np.maximum(np.abs(values - self._threshold), np.finfo(float).tiny)
        return np.where(self.indicator(values), distance, -distance)

    def conditions(self) -> list[tuple[int, "Probability"]]:
        return [(0, self)]

    def condition(self) -> str:
        """Return the comparison in words.

        Returns
        -------
        str
            A phrase such as ``"exceeds 3"``.
        """
        return f"{_VERBS[self._comparison]} {self._threshold:.15g}"

    def in_words(self, output: str) -> str:
        return f"Probability that {output} {self.condition()}"

    def influence_function(self, values: Array, weights: Array) -> Influence:
        """Return the influence function, which says how much one run's outputs move the probability.

        Parameters
        ----------
        values : numpy.ndarray of shape (runs, outputs)
            The outputs of the sample.
        weights : numpy.ndarray of shape (runs,)
            The weights of the sample, which sum to 1.

        Returns
        -------
        Influence
            The private object with which a guided study weighs the errors of its surrogate.
        """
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
