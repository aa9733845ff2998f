"""Everything that a study file holds."""

import copy
import uuid
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Literal

import numpy as np

from ot_rss._pickling import Plain
from ot_rss._support import validate
from ot_rss._support.validate import Array
from ot_rss.experiments.fingerprint import Fingerprint
from ot_rss.experiments.quick import QuickTransform
from ot_rss.state.all_runs import AllRuns
from ot_rss.state.coarse_runs import FIRST_ID, CoarseRuns
from ot_rss.state.deck_history import DeckHistory, after_change
from ot_rss.state.goal import Goal
from ot_rss.state.identity import ModelIdentity
from ot_rss.state.plan import Plan
from ot_rss.state.runs import Runs
from ot_rss.strata.catalogue import LAYOUTS
from ot_rss.strata.layout import State

# The keys under which files and pickles hold the plain values of a study, and the attribute of each.
_STORED = {
    "halt": "halt",
    "doubt": "doubt",
    "unverified": "unverified",
    "asked": "asked",
    "indices": "indices",
    "pace": "pace",
    "laws": "laws",
    "label": "label",
    "title": "title",
    "stamp": "stamp",
    "draws": "draws",
    "deck_history": "deck_history",
    "cautions": "cautions",
    "busy": "busy",
    "was_asynchronous": "was_asynchronous",
    "jobs": "jobs",
    "units": "units",
    "model_facts": "model_facts",
    "coarse_facts": "coarse_facts",
    "axes": "axes",
    "seed": "seed",
    "origin": "origin",
}


#: What can cut a ``run()`` short. Study files hold these words.
Halt = Literal[
    "interrupt",  # a signal, or an error that ended run()
    "time",  # the maximum time duration
    "callback",  # the user's stop callback
    "failures",  # too many failed runs in a row
    "held back",  # failed runs that keep an interval too wide for good
    "unusable",  # a model that cannot work as it is written
    "mistake",  # a trial of a deck that points to a mistake
    "clash",  # two runs that used one file
    "no room",  # a full disk
]


@dataclass
class StudyState:
    """A study, without its model and its distribution.

    Attributes
    ----------
    fingerprint : Fingerprint
        What identifies the distribution. ``model`` does the same for the model, and ``label`` for the study itself.
    halt : Halt or None
        What cut the last ``run()`` short.
    doubt : str or None
        Why the points of an earlier release cannot be trusted. ``unverified`` says that they are yet to be checked.
    asked : int
        So many runs may be in the user's hands, and must keep their points.
    draws : bool
        Whether the model was seen to draw random numbers.
    was_asynchronous : bool
        Whether it has ever been asynchronous, so that only whole stages count while runs are pending.
    deck_history : list
        The runs that had an earlier version of some part of the deck.
    cautions : list of str
        Warnings about how the runs were made, which stay with the study.
    jobs : dict
        The record of each job that it has in Slurm, by the id of its run.
    coarse : CoarseRuns or None
        The runs of its coarse model, if it has ever had one.

    The rest serves a reader that has no model.

    indices : dict
        The last Sobol' indices.
    mesh : array of shape (vertices, dimension)
        The mesh of a field.
    pace : float or None
        The seconds that a run takes.
    busy : float or None
        The share of the time that its workers were busy, if that was low because they waited for each other.
    laws : list of str
        The law of each input in words. ``tables`` has them in numbers, and ``categories`` their discrete values.
    stamp : dict
        The date of the last work, and the versions that did it.
    units : dict
        The unit of each input, output, curve or axis that has one.
    model_facts, coarse_facts : list
        Rows with a label and a text, which say what each model is.
    axes : dict
        For each curve that was read at given places, the name of its axis and those places.
    seed : int or None
        The seed that it began with, if a TOML file gave one.
    origin : dict
        The ``file`` and the ``text`` of the TOML file that last ran it, with any ``target`` of its ``event``, and the
        name and the checksum of any table of ``earlier_runs``.
    """

    plan: Plan
    runs: Runs
    fingerprint: Fingerprint
    goal: Goal
    model: ModelIdentity = field(default_factory=ModelIdentity)
    halt: Halt | None = None
    doubt: str | None = None
    unverified: bool = False
    asked: int = 0
    draws: bool = False
    was_asynchronous: bool = False
    deck_history: DeckHistory = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    jobs: dict[str, dict] = field(default_factory=dict)
    coarse: CoarseRuns | None = None
    indices: dict[str, list] = field(default_factory=dict)
    mesh: Array = field(default_factory=lambda: np.empty((0, 1)))
    pace: float | None = None
    busy: float | None = None
    laws: list[str] = field(default_factory=list)
    tables: QuickTransform | None = None
    categories: Array = field(default_factory=lambda: np.empty((0, 3)))
    label: str = field(default_factory=lambda: uuid.uuid4().hex[:16])
    title: str = ""
    stamp: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    model_facts: list[list[str]] = field(default_factory=list)
    coarse_facts: list[list[str]] = field(default_factory=list)
    axes: dict[str, list] = field(default_factory=dict)
    seed: int | None = None
    origin: dict[str, Any] = field(default_factory=dict)

    @property
    def all_runs(self) -> AllRuns:
        return AllRuns(self.runs, self.coarse)

    @property
    def ledgers(self) -> list[Runs]:
        """The main runs, and any coarse ones."""
        return [self.runs, self.coarse.runs] if self.coarse else [self.runs]

    @property
    def cost(self) -> float:
        """The cost of the runs that have ended, in main runs."""
        of_main_runs = self.runs.size - len(self.runs.pending())
        return of_main_runs + (self.coarse.cost_of(self.coarse.ended) if self.coarse else 0.0)

    def most_runs(self, budget: int) -> int:
        """Return the most main runs that a budget allows, beside the coarse runs that are made or planned."""
        if self.coarse:
            count = self.plan.coarse_end(self.coarse) if self.coarse.is_in_use else self.coarse.ended
            budget = int(np.clip(budget - self.coarse.cost_of(count) + 1e-9, 0, FIRST_ID))
        return self.plan.size_below(budget)

    def name_outputs(self, names: list[str]) -> None:
        """Take these names for the model's outputs, and make the plan follow if their order changes."""
        order = self.runs.name_outputs(names)
        if order != sorted(order):
            self.plan.reorder_outputs(order)

    def rename_outputs(self, names: list[str]) -> str | None:
        """Take the outputs that the model turns out to have. If earlier runs do not match, drop them and say why."""
        mismatch = None
        if self.plan.earlier:
            try:
                self.name_outputs(names)
            except ValueError:
                theirs = validate.listed(self.runs.model_names)
                ours = validate.listed(names)
                mismatch = f"their outputs are ({theirs}), but those of the model are ({ours})"
                self.plan.forget_outputs()
        if self.runs.has_outputs:
            self.plan.forget_predictions(0)
        self.runs.rename_outputs(names)
        return mismatch

    def take_deck(self, deck: dict[str, int]) -> None:
        """Go on with a deck that has these checksums, and remember the runs that had the one before."""
        if deck and deck != self.model.deck:
            if self.model.deck:
                ended = np.setdiff1d(np.arange(self.runs.size), self.runs.pending())
                self.deck_history = after_change(self.deck_history, self.model.deck, deck, ended.tolist())
            self.model = replace(self.model, deck=deck)

    def redo(self, ids: list[int]) -> None:
        """Make failed runs pending again. Stages that were planned without them, and gave nothing, are planned anew."""
        if ids:
            self.runs.redo(ids)
            last_to_keep = max(min(ids), self.asked - 1)
            self.runs.withdraw(self.plan.withdraw_after(last_to_keep, self.runs))

    def corrected(self, ids: list[int]) -> None:
        """Drop all that was computed from the former outputs of these runs, which may be of either model."""
        are_coarse = self.all_runs.are_coarse(np.array(ids, dtype=int))
        if main := list(compress(ids, ~are_coarse)):
            self.plan.forget_predictions(min(main))
            self.indices = {}
        if coarse := list(compress(ids, are_coarse)):
            self.plan.forget_coarse_run(min(coarse) - FIRST_ID)

    def forget_derived(self, column: int) -> None:
        """Drop all that was computed from the former values of a derived output."""
        self.plan.forget_predictions(-1, column)
        self.indices = {}

    def snapshot(self) -> "StudyState":
        """Return a copy with only the runs that count: whole designs, up to the first pending run."""
        size = self.runs.prefix
        if self.was_asynchronous and size < self.runs.size:
            size = min(size, self.plan.fresh_start(size))  # the start of a stage up to its first slow run is biased
        runs = self.runs.select(slice(self.plan.size_below(size)))
        copies = replace(self, plan=copy.copy(self.plan), goal=replace(self.goal), indices=dict(self.indices))
        return replace(copies, runs=runs, jobs={}, coarse=self.coarse and self.coarse.snapshot())

    def values(self) -> Plain:
        """Return the numbers and texts that a file or a pickle holds."""
        return {key: getattr(self, attribute) for key, attribute in _STORED.items()}

    def arrays(self) -> State:
        """Return the arrays that a file or a pickle holds, apart from those of the plan."""
        tables = self.tables.arrays if self.tables else {}
        return {f"inputs/{name}": rows for name, rows in tables.items()} | {
            "fingerprint": self.fingerprint.quantiles,
            "fingerprint/atoms": self.fingerprint.atoms,
            "fingerprint/masses": self.fingerprint.masses,
            "mesh": self.mesh,
            "categories": self.categories,
        }

    @classmethod
    def of_parts(cls, plan: Plan, runs: Runs, goal: Goal, values: Plain, arrays: State) -> "StudyState":
        """Rebuild a study from ``arrays()``, and from ``values()`` with the identity of the model.

        What an older file lacks takes its default.
        """
        fingerprint = Fingerprint(
            arrays["fingerprint"],
            arrays.get("fingerprint/atoms", np.empty((0, 4))),
            arrays.get("fingerprint/masses", np.empty(0)),
        )
        model = ModelIdentity.from_plain(values["model"])
        tables = {name.removeprefix("inputs/"): rows for name, rows in arrays.items() if name.startswith("inputs/")}
        rest = {attribute: values[key] for key, attribute in _STORED.items() if key in values}
        rest |= {name: arrays[name] for name in ("mesh", "categories") if name in arrays}
        return cls(plan, runs, fingerprint, goal, model, tables=QuickTransform.from_arrays(tables), **rest)

    def to_plain(self) -> Plain:
        """Return all that a pickle holds, in built-in types and arrays."""
        parts = {
            "plan": self.plan.stored_kind,
            "layout": self.plan.layout_name,
            "designs": [design.state for design in self.plan.designs],
            "records": self.plan.records,
            "runs": self.runs.to_plain(),
            "goal": self.goal.to_plain(),
            "model": self.model.to_plain(),
        }
        if self.coarse:
            parts["coarse"] = self.coarse.values() | {"runs": self.coarse.runs.to_plain()}
        return self.values() | self.arrays() | parts

    @classmethod
    def from_plain(cls, plain: Plain) -> "StudyState":
        designs = [LAYOUTS[plain["layout"]](state) for state in plain["designs"]]
        plan = Plan.KINDS[plain["plan"]](designs, plain["records"])
        study = cls.of_parts(plan, Runs.from_plain(plain["runs"]), Goal.from_plain(plain["goal"]), plain, plain)
        if coarse := plain.get("coarse"):
            study.coarse = CoarseRuns.of_parts(Runs.from_plain(coarse["runs"]), coarse)
        return study
