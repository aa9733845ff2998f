"""Everything that a study file holds."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from ot_rss import _checks
from ot_rss._checks import Array
from ot_rss._pickling import Plain
from ot_rss.planning.goal import Goal
from ot_rss.planning.guided_plan import GuidedPlan
from ot_rss.planning.identity import ModelIdentity
from ot_rss.planning.plan import Plan
from ot_rss.planning.runs import Runs
from ot_rss.strata.catalogue import LAYOUTS

PLANS = {plan.kind: plan for plan in (Plan, GuidedPlan)}


@dataclass
class StudyState:
    """``fingerprint`` identifies the distribution. ``halt`` says what cut the last ``run()`` short.

    ``doubt`` says why the points cannot be trusted, and ``unverified`` that they are yet to be checked.
    Both concern studies from release 0.1.0. The first ``asked`` runs may be in the user's hands, and keep their points.

    The rest serves a reader that has no model: the last Sobol' ``indices``, the vertices of a field's ``mesh``,
    the ``pace`` in seconds per run, and the ``laws`` of the inputs in words.
    """

    plan: Plan
    runs: Runs
    fingerprint: Array
    goal: Goal
    halt: str | None = None
    model: ModelIdentity = field(default_factory=ModelIdentity)
    doubt: str | None = None
    unverified: bool = False
    asked: int = 0
    indices: dict[str, list] = field(default_factory=dict)
    mesh: Array = field(default_factory=lambda: np.empty((0, 1)))
    pace: float | None = None
    laws: list[str] = field(default_factory=list)

    def name_outputs(self, names: list[str]) -> None:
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
                theirs, ours = _checks.listed(self.runs.output_names), _checks.listed(names)
                mismatch = f"their outputs are ({theirs}), but those of the model are ({ours})"
                self.plan.forget_outputs()
        self.runs.rename_outputs(names)
        return mismatch

    def redo(self, ids: list[int]) -> None:
        """Make failed runs pending again. Stages that were planned without them, and gave nothing, are planned anew."""
        if ids:
            self.runs.redo(ids)
            self.runs.withdraw(self.plan.withdraw_after(max(min(ids), self.asked - 1), self.runs))

    def snapshot(self) -> "StudyState":
        """A copy with only the runs that count: whole designs, up to the first pending run."""
        runs = self.runs.first(self.plan.size_below(self.runs.prefix))
        return replace(self, plan=copy.copy(self.plan), runs=runs, goal=replace(self.goal), indices=dict(self.indices))

    def to_plain(self) -> Plain:
        return vars(self) | {
            "plan": self.plan.kind,
            "layout": self.plan.layout_name,
            "designs": [design.state for design in self.plan.designs],
            "records": self.plan.records,
            "runs": self.runs.to_plain(),
            "goal": vars(self.goal),
            "model": vars(self.model),
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> "StudyState":
        rest = dict(plain)
        layout = LAYOUTS[rest.pop("layout")]
        plan = PLANS[rest.pop("plan")]([layout(state) for state in rest.pop("designs")], rest.pop("records"))
        runs, goal, model = (
            Runs.from_plain(rest.pop("runs")),
            Goal(**rest.pop("goal")),
            ModelIdentity(**rest.pop("model")),
        )
        return cls(plan=plan, runs=runs, goal=goal, model=model, **rest)
