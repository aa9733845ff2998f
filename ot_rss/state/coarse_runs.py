"""The runs of a study's coarse model, and what they cost."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ot_rss._pickling import Plain
from ot_rss._support import validate
from ot_rss._support.names import are_default, positions
from ot_rss._support.validate import Array
from ot_rss.state.identity import ModelIdentity
from ot_rss.state.runs import Runs

#: Users know a coarse run by its row plus this number, which no main run reaches.
FIRST_ID = 1_000_000
# A coarse model is given up if so many of its runs fail, and none gives an output.
_MOST_FAILURES = 8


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
    measured_cost : float or None
        The time of a coarse run over that of a main one, if both were timed.
    """

    runs: Runs
    cost: float
    model: ModelIdentity = field(default_factory=ModelIdentity)
    first: int = 0
    earlier_cost: float = 0.0
    is_wanted: bool = True
    measured_cost: float | None = None

    @property
    def ended(self) -> int:
        """The number of runs that are no longer pending."""
        return self.runs.size - len(self.runs.pending())

    def cost_of(self, count: int) -> float:
        """Return the cost of the first so many runs, in main runs."""
        return self.earlier_cost + self.cost * max(count - self.first, 0)

    @property
    def own_failures(self) -> list[int]:
        """The failed runs of the present coarse model."""
        return [run for run in self.runs.failures if run >= self.first]

    @property
    def is_hopeless(self) -> bool:
        """Whether the present coarse model keeps failing, and has never given an output."""
        return len(self.own_failures) >= _MOST_FAILURES and bool(np.isnan(self.runs.outputs[self.first :]).all())

    @property
    def is_in_use(self) -> bool:
        return self.is_wanted and not self.is_hopeless

    @property
    def has_finished_run(self) -> bool:
        """Whether the present coarse model has given all its outputs in some run."""
        return bool(self.runs.model_names) and not np.isnan(self.runs.outputs[self.first :]).any(axis=1).all()

    def start_anew(self, model: ModelIdentity) -> None:
        """Go on with another coarse model. The runs so far still count in the cost, and teach no later stage."""
        runs = self.runs
        unmade = runs.pending()
        self.earlier_cost = self.cost_of(runs.size - len(unmade))
        self.first = runs.size
        self.model = model
        self.measured_cost = None
        runs.form = None
        runs.name_outputs(runs.model_names or ["y0"])
        self._settle(unmade)

    def expect_outputs(self, names: list[str]) -> None:
        """Take these names for the outputs, unless a run of the present coarse model has shown what they are."""
        runs = self.runs
        if names != runs.model_names and not self.has_finished_run:
            runs.rename_outputs(names)
            runs.reordered = True
            self._settle(np.setdiff1d(np.arange(runs.size), [*runs.pending(), *runs.failures]))

    def _settle(self, rows: Array) -> None:
        """Mark those of these runs as failed that lack an output."""
        reasons = dict.fromkeys(rows.tolist(), "its coarse model was replaced")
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
        """Return the outputs of some coarse runs in the columns of the main model's, or NaN if they have others."""
        outputs = self.runs.model_outputs[rows]
        if mismatch_of(self.runs.model_names, main.model_names):
            return np.full((len(outputs), len(main.model_names)), np.nan)
        return outputs[:, self.columns_for(main.model_names)]

    def snapshot(self) -> "CoarseRuns":
        """Return a copy with only the runs before the first pending one."""
        return replace(self, runs=self.runs.select(slice(self.runs.prefix)))

    def values(self) -> Plain:
        """Return what a file or a pickle holds beside the runs."""
        return {
            "cost": self.cost,
            "model": self.model.to_plain(),
            "first": self.first,
            "earlier_cost": float(self.earlier_cost),
            "wanted": self.is_wanted,
            "measured_cost": self.measured_cost,
        }

    @classmethod
    def of_parts(cls, runs: Runs, values: Plain) -> "CoarseRuns":
        model = ModelIdentity.from_plain(values["model"])
        runs.first_id = FIRST_ID
        rest = (values[key] for key in ("first", "earlier_cost", "wanted", "measured_cost"))
        return cls(runs, values["cost"], model, *rest)


def mismatch_of(coarse: list[str], main: list[str]) -> str | None:
    """Return how two lists of outputs differ, or None if they match by name or, where one has no names, by place."""
    if sorted(coarse) == sorted(main) or (len(coarse) == len(main) and (are_default(coarse) or are_default(main))):
        return None
    return (
        f"the coarse model gives ({validate.listed(coarse)}), but the main model gives ({validate.listed(main)}). "
        "Both must have the same outputs"
    )
