"""The first runs of a coarse model, which show how it compares with the main one. They only teach."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.guided.planner import pilot
from ot_rss.state.plan import Problem
from ot_rss.strata.layout import State

# In a study that is under way, an opening may cost this share of the runs so far.
_SHARE_OF_COST = 0.1


@dataclass(frozen=True, eq=False)
class Opening:
    """The ``inputs`` of some coarse runs, from the row ``start`` of their ledger on.

    They are first compared with the main runs once there are ``first_check`` of those.
    """

    start: int
    first_check: int
    inputs: Array

    @classmethod
    def of(cls, main_inputs: Array, first_check: int, problem: Problem, rng: np.random.Generator) -> "Opening":
        """Return an opening that repeats the latest of these main runs, and adds a pilot if it can afford one."""
        coarse = problem.coarse
        assert coarse
        affordable = max(SETTINGS.opening_cost, _SHARE_OF_COST * len(main_inputs)) / coarse.cost
        size = np.clip(affordable, SETTINGS.least_pilot, SETTINGS.longest_opening)
        size = max(int(min(size, problem.goal.budget / 2 / coarse.cost)), 1)
        inputs = main_inputs[-size:]
        if size > len(inputs):
            further = pilot(problem.transform.dimension, size - len(inputs), rng)
            inputs = np.vstack([inputs, problem.transform.of_scores(further.scores)])
        return cls(coarse.runs.size, first_check, inputs.copy())

    @property
    def end(self) -> int:
        return self.start + len(self.inputs)

    @cached_property
    def arrays(self) -> State:
        return {"header": np.array([self.start, self.first_check]), "inputs": self.inputs}

    @classmethod
    def from_arrays(cls, arrays: State) -> "Opening | None":
        if not arrays:
            return None
        start, first_check = arrays["header"].tolist()
        return cls(start, first_check, arrays["inputs"])
