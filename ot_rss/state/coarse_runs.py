"""The runs of a study's coarse model, and what they cost."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ot_rss._pickling import Plain
from ot_rss._support import validate
from ot_rss._support.names import are_default, positions
from ot_rss._support.validate import Array
from ot_rss.state.failure_policy import is_accident
from ot_rss.state.identity import ModelIdentity
from ot_rss.state.runs import Runs

#: Users know a coarse run by its row plus this number, which no main run reaches.
FIRST_ID = 1_000_000
# A coarse model is given up if so many of its first runs fail, or so many later ones in a row.
_MOST_FIRST_FAILURES, _MOST_FAILURES_IN_A_ROW = 8, 32
_UNMADE = "it was never made, since its coarse model was replaced"
# The keys under which files and pickles hold the plain values, and the attribute of each.
_STORED = {
    "cost": "cost",
    "first": "first",
    "earlier_cost": "earlier_cost",
    "wanted": "is_wanted",
    "serves_goal": "serves_goal",
    "later_runs": "later_runs",
    "measured_cost": "measured_cost",
    "constants": "constants",
    "earlier_constants": "earlier_constants",
}


@dataclass
class CoarseRuns:
    """The ledger of the coarse runs.

    Attributes
    ----------
    cost : float
        That of one coarse run, over that of a main one.
    first : int
        The first run of the present coarse model. Those before it were of another, and had the ``earlier_cost`` in all.
    is_wanted : bool
        False once the user has removed the coarse model.
    serves_goal : bool
        Whether coarse runs can help any statistic of the study.
    later_runs : int
        In a snapshot, the runs that it leaves out although they have ended.
    measured_cost : float or None
        The time of a coarse run over that of a main one, if both were timed.
    constants : dict
        The values that the present coarse model takes in place of some inputs, such as the size of its elements.
    earlier_constants : list
        For each earlier coarse model, its first run, the run after its last one, and its constants.
    """

    runs: Runs
    cost: float
    model: ModelIdentity = field(default_factory=ModelIdentity)
    first: int = 0
    earlier_cost: float = 0.0
    is_wanted: bool = True
    serves_goal: bool = True
    later_runs: int = 0
    measured_cost: float | None = None
    constants: dict[str, float] = field(default_factory=dict)
    earlier_constants: list[list] = field(default_factory=list)

    @property
    def ended(self) -> int:
        """The number of runs that are no longer pending."""
        return self.runs.size - len(self.runs.pending()) + self.later_runs

    @property
    def made(self) -> int:
        """The number of those that were made, and not dropped with their model."""
        return self.ended - sum(cause == _UNMADE for cause in self.runs.failures.values())

    def inputs_as_run(self) -> Array:
        """Return the inputs of the runs, with the constants that the coarse model of each had in place of some."""
        inputs = self.runs.inputs.copy()
        for first, end, constants in [*self.earlier_constants, [self.first, None, self.constants]]:
            for name, value in constants.items():
                inputs[first:end, self.runs.input_names.index(name)] = value
        return inputs

    def cost_of(self, count: int) -> float:
        """Return the cost of the first so many runs, in main runs."""
        return self.earlier_cost + self.cost * max(count - self.first, 0)

    @property
    def own_failures(self) -> list[int]:
        """The failed runs of the present coarse model."""
        return [run for run in self.runs.failures if run >= self.first]

    @property
    def is_hopeless(self) -> bool:
        """Whether the present coarse model has failed from its start, or keeps failing as in an outage."""
        failed = np.sort([run for run in self.own_failures if not is_accident(self.runs.failures[run])])
        if len(failed) < _MOST_FIRST_FAILURES:
            return False
        span = _MOST_FAILURES_IN_A_ROW - 1
        has_outage = (failed[span:] - failed[: max(len(failed) - span, 0)] == span).any()
        return bool(has_outage or np.isnan(self.runs.outputs[self.first :]).all())

    @property
    def is_in_use(self) -> bool:
        return self.is_wanted and self.serves_goal and not self.is_hopeless

    @property
    def has_finished_run(self) -> bool:
        """Whether the present coarse model has given all its outputs in some run."""
        return bool(self.runs.model_names) and not np.isnan(self.runs.outputs[self.first :]).any(axis=1).all()

    def start_anew(self) -> None:
        """Go on with another coarse model. The runs so far still count in the cost, and teach no later stage."""
        runs = self.runs
        unmade = runs.pending()
        self.earlier_cost = self.cost_of(runs.size - len(unmade))
        self.earlier_constants = [*self.earlier_constants, [self.first, runs.size, self.constants]]
        self.first = runs.size
        self.measured_cost = None
        runs.form = None
        runs.name_outputs(runs.model_names or ["y0"])
        self._settle(unmade, _UNMADE)

    def expect_outputs(self, names: list[str]) -> None:
        """Take these names for the outputs, unless a run of the present coarse model has shown what they are."""
        if names != self.runs.model_names and not self.has_finished_run:
            self.rename_outputs(names)

    def rename_outputs(self, names: list[str]) -> None:
        """Take other outputs. A run that has ended without one of them has failed."""
        runs = self.runs
        runs.rename_outputs(names)
        runs.reordered = True
        ended = np.setdiff1d(np.arange(runs.size), [*runs.pending(), *runs.failures])
        self._settle(ended, "its coarse model was replaced")

    def _settle(self, rows: Array, cause: str) -> None:
        """Mark those of these runs as failed that lack an output."""
        reasons = dict.fromkeys(rows.tolist(), cause)
        self.runs.record(rows, self.runs.model_outputs[rows], reasons)

    def mismatch(self, main: Runs) -> str | None:
        """Return how the outputs of the two models differ, once runs of both have shown them."""
        if not self.has_finished_run or not main.has_every_output:
            return None
        return mismatch_of(self.runs.model_names, main.model_names)

    def columns_for(self, names: list[str]) -> list[int]:
        """Return where each output of the main model is among the coarse ones, or raise an error if they differ."""
        own = self.runs.model_names
        if mismatch := mismatch_of(own, names):
            raise ValueError(mismatch)
        return positions(own, names, "outputs")

    def outputs_like(self, main: Runs, rows: Any = slice(None)) -> Array:
        """Return the outputs of some coarse runs in the columns of the main model's, with NaN where they lack one."""
        own = self.runs.model_names
        outputs = np.pad(self.runs.model_outputs[rows], [(0, 0), (0, 1)], constant_values=np.nan)
        if mismatch_of(own, main.model_names):
            return outputs[:, [own.index(name) if name in own else -1 for name in main.model_names]]
        return outputs[:, self.columns_for(main.model_names)]

    def snapshot(self) -> "CoarseRuns":
        """Return a copy with only the runs before the first pending one."""
        return replace(self, runs=self.runs.select(slice(self.runs.prefix)), later_runs=self.ended - self.runs.prefix)

    def values(self) -> Plain:
        """Return what a file or a pickle holds beside the runs."""
        return {key: getattr(self, attribute) for key, attribute in _STORED.items()} | {"model": self.model.to_plain()}

    @classmethod
    def of_parts(cls, runs: Runs, values: Plain) -> "CoarseRuns":
        runs.first_id = FIRST_ID
        rest = {attribute: values[key] for key, attribute in _STORED.items() if key in values}
        return cls(runs, model=ModelIdentity.from_plain(values["model"]), **rest)


def mismatch_of(coarse: list[str], main: list[str]) -> str | None:
    """Return how two lists of outputs differ, or None if they match by name or, where one has no names, by place."""
    if sorted(coarse) == sorted(main) or (len(coarse) == len(main) and (are_default(coarse) or are_default(main))):
        return None
    return (
        f"the coarse model gives ({validate.listed(coarse)}), but the main model gives ({validate.listed(main)}). "
        "Both must have the same outputs"
    )
