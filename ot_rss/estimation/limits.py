"""Events of several outputs, as one output that is positive where they occur."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.names import position_of
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.estimation.statistics import Event, Probability
from ot_rss.estimation.ties import clear_of_ties

#: The event, of its margin.
OCCURS = Probability(ot.Greater(), 0.0)
#: The margin of a run that is in the event because it failed.
IN_EVENT = 1.0
# The first runs set the scales, so that all stages of a study share them.
_SCALING_RUNS = 16


class OutOfLimits(Event):
    """The probability that any of several outputs is out of its limits.

    Parameters
    ----------
    limits : dict
        For the name or the index of each output, the pair ``(lower, upper)``. None means no limit on that side. A value
        that equals a limit is within the limits.

    Raises
    ------
    TypeError
        If ``limits`` is not a non-empty dict of pairs.
    ValueError
        If an output has neither limit, or its lower limit is above its upper one.

    Examples
    --------
    >>> from ot_rss import WeightedSample
    >>> print(OutOfLimits({0: (None, 2), 1: (0, 5)}).compute(WeightedSample([[1, 1], [3, 1], [1, 9], [2, 0]], [1] * 4)))
    [0.5]
    """

    joins_outputs = True

    def __init__(self, limits: Mapping[str | int, Sequence[float | None]]) -> None:
        if not isinstance(limits, Mapping) or not limits:
            raise TypeError(f'limits must be a dict such as {{"gain": (0.9, None)}}, got {limits!r}')
        self._limits = tuple(_checked(output, pair) for output, pair in limits.items())

    def getLimits(self) -> dict[str | int, tuple[float | None, float | None]]:
        """Return the limits of each output.

        Returns
        -------
        dict
            For the name or the index of each output, the pair ``(lower, upper)``, with None where there is no limit.
        """
        return {output: (lower, upper) for output, lower, upper in self._limits}

    def _arguments(self) -> list[str]:
        return [repr(self.getLimits())]

    def output_columns(self, names: Sequence[str]) -> Array:
        return np.array([position_of(output, names) for output, _, _ in self._limits])

    def conditions(self) -> list[tuple[int, Probability]]:
        return [
            (place, Probability(operator(), limit))
            for place, (_, *pair) in enumerate(self._limits)
            for operator, limit in zip((ot.Less, ot.Greater), pair, strict=True)
            if limit is not None
        ]

    def indicator(self, values: Array) -> Array:
        return np.max([each.indicator(values[:, [place]]) for place, each in self.conditions()], axis=0)

    def in_words(self, output: str) -> str:
        return f"Probability that {output} is out of its limits"


def _checked(output: Any, pair: Any) -> tuple[str | int, float | None, float | None]:
    output = output if isinstance(output, str) else validate.integer(output, "each output of limits", minimum=0)
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise TypeError(f"the limits of {output} must be (lower, upper), with None for no limit, got {pair!r}")
    lower, upper = (
        None if limit is None or limit == endless else validate.number(limit, f"a limit of {output}")
        for limit, endless in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if (lower is None and upper is None) or (lower is not None and upper is not None and lower > upper):
        raise ValueError(f"the limits of {output} must be a lower and an upper one, in that order, got {pair!r}")
    return output, lower, upper


@dataclass(frozen=True, eq=False)
class Margin:
    """How far the worst output is beyond its limit, in its own standard deviations.

    Each condition is on one of the ``columns`` of the outputs, by its place among them, and is clear of ties.
    ``limits`` has them in words, as the user gave them. ``doubtful_gap`` is the widest that clearing them left.
    """

    columns: Array
    conditions: list[tuple[int, Probability]]
    scales: Array
    failure_counts: bool
    limits: tuple[str, ...] = ()
    doubtful_gap: float = 0.0

    @classmethod
    def of(cls, event: Event, columns: Array, outputs: Array, failure_counts: bool) -> "Margin":
        scales = np.ma.filled(np.ma.masked_invalid(outputs[:_SCALING_RUNS, columns]).std(axis=0), 0.0)
        scales = np.where(scales > 0, scales, 1.0)
        given = event.conditions()
        cleared = [(place, clear_of_ties(each, outputs[:, columns[place]])) for place, each in given]
        conditions = [(place, each.condition) for place, each in cleared]
        doubtful_gap = max((each.doubtful_gap / scales[place] for place, each in cleared), default=0.0)
        limits = tuple(f"{columns[place]} {each.condition()}" for place, each in given)
        return cls(columns, conditions, scales, failure_counts, limits, doubtful_gap)

    @property
    def name(self) -> str:
        """The name under which a stage stores its predictions."""
        return " or ".join([*self.limits, "fails"] if self.failure_counts else self.limits)

    def __call__(self, values: Array) -> Array:
        """From the values of its columns. NaN where one is missing and the others do not decide."""
        if not self.conditions:  # the event is that the model fails
            return np.where(np.isnan(values[:, 0]), np.nan, -1.0)
        return any_of(self._distances(values))

    def _distances(self, values: Array) -> Array:
        """Return how far each row is beyond each limit, with the shape (conditions, rows)."""
        distances = [each.signed_distance(values[:, place]) / self.scales[place] for place, each in self.conditions]
        return np.array(distances)

    def posterior(self, parts: Posterior) -> Posterior:
        """Return its predictions from those of its columns, with the errors that one standard error of them gives."""
        values = self(parts.values)
        lowered, raised = self._distances(parts.values - parts.below), self._distances(parts.values + parts.above)
        below = values - any_of(np.minimum(lowered, raised))
        above = any_of(np.maximum(lowered, raised)) - values
        return Posterior(values[:, None], below[:, None], above[:, None])

    def of_runs(self, outputs: Array, failed: Array | bool = False) -> Array:
        """The runs that have ``failed`` are in the event, if failure counts."""
        margins = self(outputs[:, self.columns])
        return np.where(failed & self.failure_counts, np.fmax(margins, IN_EVENT), margins)[:, None]


def any_of(margins: Array) -> Array:
    """The margin of a union, from a row for each event. One that occurs decides it, whatever the others do."""
    largest = np.fmax.reduce(margins)
    return np.where((largest > 0) | ~np.isnan(margins).any(axis=0), largest, np.nan)
