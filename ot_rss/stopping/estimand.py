"""What one interval is computed on: some outputs, or the margin of an event."""

from dataclasses import dataclass, replace

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.estimation.limits import OCCURS, Margin
from ot_rss.estimation.statistics import Event, Statistic
from ot_rss.state.failure_policy import FailurePolicy, Failures
from ot_rss.state.runs import Runs


@dataclass(frozen=True, eq=False)
class Estimand:
    """With a ``margin``, the statistic is of that. The ``leaders`` are outputs that decide for all these columns.

    The ``policy`` says what its failed runs mean. If the threshold of the statistic was moved to be clear of ties,
    outputs could lie in the ``doubtful_gap`` around it.
    """

    statistic: Statistic
    columns: Array
    policy: FailurePolicy
    margin: Margin | None = None
    leaders: Array | None = None
    doubtful_gap: float = 0.0

    @classmethod
    def of_failing(cls, policy: FailurePolicy) -> "Estimand":
        """Return the event that a run fails in a way that the policy counts as the event."""
        first = np.zeros(1, dtype=int)
        return cls(OCCURS, first, policy, Margin(first, [], np.ones(1), failure_counts=True))

    @property
    def key(self) -> tuple[Statistic, bytes, str, str]:
        return self.statistic, self.columns.tobytes(), self.margin.name if self.margin else "", repr(self.policy)

    @property
    def counts_failures(self) -> bool:
        """Whether some failed runs are part of its event."""
        return self.margin is not None and self.margin.failure_counts

    def of_leaders(self) -> "Estimand":
        """Return the estimand of the outputs that decide for these."""
        return self if self.leaders is None else replace(self, columns=self.leaders, leaders=None)

    def failures(self, runs: Runs, size: int) -> Failures:
        return Failures.of(runs, size, self.policy)

    def table(self, runs: Runs, size: int) -> Array:
        if self.margin:
            return self.margin.of_runs(runs.outputs[:size], self.failures(runs, size).event)
        every = len(self.columns) == len(runs.output_names) and (np.diff(self.columns) > 0).all()
        return runs.outputs[:size] if every else runs.outputs[:size, self.columns]


def margins_of(statistic: Statistic, columns: Array, outputs: Array, failure_counts: bool = False) -> list[Margin]:
    """None, unless the statistic is an event of several outputs, or one that failed runs belong to."""
    if not isinstance(statistic, Event):
        return []
    groups = [columns] if statistic.joins_outputs else list(columns[:, None]) if failure_counts else []
    return [Margin.of(statistic, group, outputs, failure_counts) for group in groups]
