"""Which point each run gets, and how finished runs become evidence."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import openturns as ot
from scipy import special

from ot_rss._support.validate import Array
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.intervals import METHODS
from ot_rss.estimation.statistics import Statistic
from ot_rss.experiments.transform import Transform
from ot_rss.state.coarse_runs import CoarseRuns
from ot_rss.state.derived import DerivedOutput
from ot_rss.state.goal import Goal
from ot_rss.state.runs import Runs
from ot_rss.strata.catalogue import LAYOUTS, layout_name
from ot_rss.strata.layout import Layout, State
from ot_rss.surrogates.components import TrainingData

REPLICATES = 8


@dataclass(frozen=True)
class Problem:
    """What planning needs, most of which a study file cannot hold. ``margin_of`` takes the parts of an event."""

    transform: Transform
    goal: Goal
    categories: Array
    surrogate: ot.Function | None = None
    derived: dict[str, DerivedOutput] = field(default_factory=dict)
    margin_of: Callable[[Array], Array] | None = None
    coarse: CoarseRuns | None = None


class Plan:
    """Independent designs that grow side by side: run i is a point of design i modulo their number."""

    kind = stored_kind = "refined"
    #: Each class, by its ``stored_kind``.
    KINDS: ClassVar[dict[str, type["Plan"]]] = {}
    #: Runs from elsewhere, which only teach surrogates.
    earlier: TrainingData | None = None
    #: So many calls of the model are watched for random draws, which would mislead a surrogate.
    watched_calls = 0

    def __init_subclass__(cls) -> None:
        Plan.KINDS.setdefault(cls.stored_kind, cls)

    def __init__(self, designs: list[Layout], records: State | None = None) -> None:
        self.designs = designs
        self._records = records or {}

    @property
    def records(self) -> State:
        """What it holds beside its designs."""
        return self._records

    @property
    def layout_name(self) -> str:
        return layout_name(self.designs[0])

    @property
    def methods(self) -> tuple[str, ...]:
        return METHODS if len(self.designs) > 1 else ("pairs", "bootstrap")

    def check_method(self, method: str) -> None:
        """Raise a ``ValueError`` if these designs cannot give an interval by that method."""
        if method not in self.methods:
            raise ValueError(
                f"method {method!r} does not suit this study, which allows {' and '.join(map(repr, self.methods))}. "
                "'replicates' must be chosen before the first run, and is the only method of a guided study."
            )

    def arrays(self) -> State:
        """Return all that a study file must keep for the plan to go on."""
        arrays = dict(self.records)
        for turn, design in enumerate(self.designs):
            for name, rows in design.state.items():
                arrays[f"design/{turn}/{name}"] = rows
        return arrays

    @classmethod
    def from_arrays(cls, layout_name: str, arrays: State) -> "Plan":
        """Rebuild a plan from ``arrays()``."""
        states: dict[int, State] = {}
        for path, rows in arrays.items():
            if path.startswith("design/"):
                _, turn, name = path.split("/")
                states.setdefault(int(turn), {})[name] = rows
        records = {path: rows for path, rows in arrays.items() if not path.startswith("design/")}
        return cls([LAYOUTS[layout_name](states[turn]) for turn in range(len(states))], records)

    def reorder_outputs(self, order: list[int]) -> None:
        """Follow a change in the order of the outputs. Plain refinement holds nothing about them."""

    def forget_outputs(self) -> None:
        """Follow a change to other outputs, before any run has given one."""

    def forget_predictions(self, run: int, column: int | None = None) -> None:
        """Follow a change in the outputs from this run on: in all of them, or in one derived output."""

    def forget_coarse_run(self, row: int) -> None:
        """Follow a change in the outputs of this run of a coarse model."""

    def size_below(self, size: int) -> int:
        """Return the most runs, up to ``size``, that make whole designs."""
        each = size // len(self.designs)
        whole = self.designs[0].size_below
        if whole(each) == each and whole(each + 1) == each + 1:  # the designs may differ by one run
            return size
        return whole(each) * len(self.designs)

    def size_above(self, size: int) -> int:
        """Return the fewest runs, from ``size`` on, that make whole designs."""
        if self.size_below(size) == size:
            return size
        each = math.ceil(size / len(self.designs))
        return self.designs[0].size_above(each) * len(self.designs)

    def next_inputs(self, runs: Runs, stop: int, problem: Problem) -> Array:
        """Return the inputs of the next runs, up to ``stop`` or as far as the outputs so far allow."""
        return problem.transform(self.unit_points(runs.size, stop))

    def coarse_end(self, coarse: CoarseRuns) -> int:
        """Return the number of coarse runs once all that are planned have been issued."""
        return coarse.runs.size

    def next_coarse_inputs(self, problem: Problem) -> Array:
        """Return the inputs of the coarse runs that are planned, and not yet issued."""
        return np.empty((0, len(problem.transform.names)))

    def learn(self, runs: Runs, problem: Problem, excess: Callable[[], float]) -> bool:
        """Make use of new outputs, and return whether that changed the plan. Plain refinement has no use for them.

        ``excess`` computes how many times too wide the worst interval is.
        """
        return False

    def withdraw_after(self, run: int, runs: Runs) -> int:
        """Drop what was planned from this run and has given no output, and return how many runs are left."""
        return runs.size

    def lacking(self, outputs: Array) -> Array:
        """Return for each output whether failed runs leave it without an estimate."""
        return np.asarray(np.isnan(outputs).any(axis=0))

    def evidence(self, outputs: Array, statistic: Statistic, columns: Array) -> Evidence:
        """Return the evidence for a statistic, from the ``outputs`` of the first runs in these columns."""
        return Evidence.of_designs(self._design_sizes(len(outputs)), outputs)

    def weights(self, size: int) -> Array:
        """Return the weights of the first runs, which sum to 1."""
        return Evidence.of_designs(self._design_sizes(size), np.empty((size, 0))).weights

    def ratios(self, size: int) -> Array:
        """Return the weight of each of the first runs over its chance. They average 1."""
        return self.weights(size) * size

    def scores(self, size: int) -> Array:
        """Return the normal scores of the first runs."""
        return special.ndtri(self.unit_points(0, size))

    def fresh_start(self, size: int) -> int:
        """Return the latest run, up to this one, from which on the runs can check what the earlier ones taught."""
        return size

    def _design_sizes(self, size: int) -> list[tuple[Layout, int]]:
        count = len(self.designs)
        return [(design, len(range(turn, size, count))) for turn, design in enumerate(self.designs[:size])]

    def unit_points(self, start: int, stop: int) -> Array:
        """Return the points of these runs in the unit cube."""
        count = len(self.designs)
        first_round = start // count
        end_round = math.ceil(stop / count)
        rounds = np.stack([design.points(first_round, end_round) for design in self.designs], axis=1)
        points = rounds.reshape(-1, rounds.shape[2])
        skipped = first_round * count
        return points[start - skipped : stop - skipped]


Plan.KINDS[Plan.stored_kind] = Plan
