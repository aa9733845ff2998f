"""What a formula of outputs needs of the surrogate of its parts."""

from typing import Protocol

from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior


class Surrogate(Protocol):
    """Each method gives a row for each point, and a column for each thing that it predicts."""

    def mean(self, inputs: Array) -> Array: ...

    def posterior(self, inputs: Array) -> Posterior: ...

    def left_out(self) -> Posterior:
        """At each run, as predicted without that run. NaN for one that it did not learn from."""
