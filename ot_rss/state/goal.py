"""What a study is asked for, and when it checks its progress."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support.names import position_of
from ot_rss._support.validate import Array
from ot_rss.estimation import statistics as built_in
from ot_rss.estimation.indices import FirstOrderIndices, SobolIndices, TotalOrderIndices
from ot_rss.estimation.limits import OutOfLimits
from ot_rss.estimation.statistics import Mean, Probability, Quantile, Statistic
from ot_rss.state.failure_policy import FailurePolicy

_KINDS: list[Any] = [Quantile, FirstOrderIndices, TotalOrderIndices, *built_in.Moment.__subclasses__()]
_STATISTICS = {kind.__name__: kind for kind in _KINDS}
# The keys under which files and pickles hold a goal, and the attribute of each.
_STORED = {
    "statistics": "statistics",
    "relative_width": "relative_width",
    "absolute_width": "absolute_width",
    "budget": "budget",
    "minimum": "minimum",
    "block": "block",
    "level": "level",
    "method": "method",
    "first_check": "first_check",
    "target_outputs": "target_outputs",
    "failure_policy": "failure_policy",
    "partial": "partial",
    "asynchronous": "asynchronous",
}


@dataclass
class Goal:
    """The statistics and widths that end a study. A study file keeps it."""

    statistics: list[Statistic] = field(default_factory=lambda: [Mean()])
    relative_width: Any = None
    absolute_width: Any = None
    budget: int = 10_000
    block: int | None = None
    level: float = 0.95
    method: str = "replicates"
    first_check: int = 32
    target_outputs: list[str | int] | None = None
    #: Whether it was read from a file, which lacks a statistic of the user's own.
    partial: bool = False
    minimum: int = 0
    failure_policy: FailurePolicy = "unknown"
    asynchronous: bool = False

    @property
    def has_target(self) -> bool:
        return self.relative_width is not None or self.absolute_width is not None

    @property
    def is_guiding(self) -> bool:
        """Whether any statistic can guide runs."""
        return any(statistic.guiding for statistic in self.statistics)

    @property
    def can_use_coarse_model(self) -> bool:
        """Whether the interval of any statistic rests on the stages of a guided study, and not on its runs alone."""
        return any(each.guiding and not isinstance(each, SobolIndices) for each in self.statistics)

    def wanted_columns(self, statistic: Statistic, names: list[str]) -> Array:
        """Return the outputs for which the statistic must meet the width. One that it names always must."""
        columns = statistic.output_columns(names)
        if self.target_outputs is None or len(columns) < len(names) or statistic.joins_outputs:
            return columns
        return np.unique([position_of(output, names) for output in self.target_outputs])

    def check_outputs(self, names: list[str]) -> None:
        """Raise a ``ValueError`` if the goal speaks of outputs that are not these."""
        self.check_widths(len(names))
        for statistic in self.statistics:
            self.wanted_columns(statistic, names)

    def fits(self, names: list[str]) -> bool:
        """Return whether the goal speaks only of these outputs."""
        try:
            self.check_outputs(names)
        except ValueError:
            return False
        return True

    def check_widths(self, outputs: int) -> None:
        """Raise a ``ValueError`` unless there is one width for all outputs, or one for each."""
        for widths in (self.relative_width, self.absolute_width):
            if np.size(widths) not in (1, outputs):
                raise ValueError(f"{np.size(widths)} maximum widths were set, for {outputs} outputs")

    def target(self, estimate: Array, columns: Array | None = None) -> Array:
        """Return the width that suffices for each estimate, which is the larger of the two that the user set.

        ``columns`` says which outputs the estimates are of. By default they are of all.
        """
        if columns is None:
            self.check_widths(len(estimate))
        relative = _widths_of(self.relative_width, columns)
        absolute = _widths_of(self.absolute_width, columns)
        return np.maximum(np.multiply(relative, np.abs(estimate)), absolute)

    def check_sizes(self) -> Iterator[int]:
        """Yield the numbers of runs at which a plain study checks its widths.

        There are four for each doubling, each rounded up to the end of a block. Without replicates, which must grow
        evenly, every block ends in a check.
        """
        has_replicates = self.method == "replicates"
        size = max(self.first_check, 32 if has_replicates else 16)
        block = self.block or 1
        while True:
            yield math.ceil(size / block) * block
            quarter = 2 ** (size.bit_length() - 3)  # of the last power of two
            step = quarter if has_replicates or not self.block else self.block
            size = (size // step + 1) * step

    def to_plain(self) -> dict[str, Any]:
        return {key: getattr(self, attribute) for key, attribute in _STORED.items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Goal":
        return cls(**{_STORED[key]: value for key, value in plain.items()})

    def to_json(self) -> dict[str, Any]:
        """Return what a study file holds. A user's own statistics are left out, since a file holds no code."""
        kinds = (*_KINDS, Probability, OutOfLimits)
        stored = [_statistic_to_json(each) for each in self.statistics if type(each) in kinds]
        return self.to_plain() | {"statistics": stored, "partial": self.partial or len(stored) < len(self.statistics)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Goal":
        goal = cls.from_plain(stored | {"statistics": [_statistic_from_json(*each) for each in stored["statistics"]]})
        return goal if goal.statistics else replace(goal, statistics=[Mean()], partial=True)


def _widths_of(widths: Any, columns: Array | None) -> Any:
    """Return the widths of some outputs. One that was not set is 0."""
    if widths is None:
        return 0.0
    if np.size(widths) > 1 and columns is not None:
        return np.take(widths, columns)
    return widths


def _statistic_to_json(statistic: Statistic) -> list[Any]:
    """Return the name of its class, and then its attributes, which it must set in the order of its arguments."""
    return [type(statistic).__name__, *vars(statistic).values()]


def _statistic_from_json(name: str, *arguments: Any) -> Statistic:
    if name == "Probability" and arguments[0] in built_in.COMPARISONS:
        return Probability(getattr(ot, arguments[0])(), *arguments[1:])
    if name == "OutOfLimits":
        return OutOfLimits({output: pair for output, *pair in arguments[0]})
    return _STATISTICS[name](*arguments)
