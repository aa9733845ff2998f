"""Which coarse runs a guided study has planned, and which of them its main runs must wait for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.guided.planner import pilot
from ot_rss.guided.stage import CoarsePhase, Stage
from ot_rss.state.coarse_runs import CoarseRuns
from ot_rss.state.plan import Problem
from ot_rss.strata.layout import State

# In a study that is under way, an opening may cost this share of the runs so far.
_SHARE_OF_COST = 0.1


@dataclass(frozen=True, eq=False)
class Opening:
    """The first runs of a coarse model, which only teach, from the row ``start`` of their ledger on.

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


@dataclass(frozen=True)
class CoarseSchedule:
    """A coarse model that is in use, with its opening. Its other runs belong to the stages."""

    coarse: CoarseRuns
    opening: Opening

    @classmethod
    def of(cls, coarse: CoarseRuns | None, opening: Opening | None) -> "CoarseSchedule | None":
        """Return None if no coarse model is in use, or if the opening is that of an earlier one."""
        if coarse and coarse.is_in_use and opening and opening.start >= coarse.first:
            return cls(coarse, opening)
        return None

    @property
    def has_begun(self) -> bool:
        """Whether any run of this coarse model has been issued."""
        return self.coarse.runs.size > self.coarse.first

    @property
    def teaching_rows(self) -> range:
        """The coarse runs that teach a new stage. There are none until all of the opening has ended."""
        ended = self.coarse.runs.prefix
        return range(self.coarse.first, ended) if ended >= self.opening.end else range(0)

    def phase_of(self, stage: Stage) -> CoarsePhase | None:
        """Return the coarse phase of a stage, unless that was planned for an earlier coarse model."""
        return stage.coarse if stage.coarse and stage.coarse.start >= self.opening.end else None

    def has_issued_runs_of(self, stage: Stage) -> bool:
        phase = self.phase_of(stage)
        return phase is not None and phase.start < self.coarse.runs.size

    def ended_phase_of(self, stage: Stage) -> CoarsePhase | None:
        """Return the coarse phase of a stage if its runs have ended, and its main runs are yet to be drawn."""
        phase = self.phase_of(stage)
        return phase if phase and phase.is_awaited and self.coarse.runs.prefix >= phase.end else None

    def end(self, last: Stage) -> int:
        """Return the number of coarse runs once those of the opening and of the last stage have been issued."""
        phase = self.phase_of(last)
        return max(self.coarse.runs.size, self.opening.end, phase.end if phase else 0)

    def next_inputs(self, last: Stage, problem: Problem) -> Array:
        """Return the inputs of the runs that are planned, and not yet issued."""
        issued = self.coarse.runs.size
        phase = self.phase_of(last)
        if phase and issued < phase.end:
            return problem.transform.of_scores(phase.scores)[issued - phase.start :]
        return self.opening.inputs[issued - self.opening.start :]
