"""Reads the pickles of earlier releases. Those of 0.1.0 hold its module paths and attributes.

They also name classes of ``strata/``, ``experiments/`` and ``estimation/`` that are still in place.
If one of those moves, add its old path to ``_MOVED``.
"""

import sys
import uuid
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from ot_rss._pickling import Pickled, Plain
from ot_rss._support.warn import warn
from ot_rss.compat import format_1, format_2
from ot_rss.estimation.stratified_estimator import StratifiedEstimator
from ot_rss.experiments.design import Design
from ot_rss.experiments.experiment import Experiment
from ot_rss.experiments.tiling import Strata
from ot_rss.experiments.transform import Transform
from ot_rss.state.goal import Goal
from ot_rss.state.runs import Runs
from ot_rss.state.study_state import StudyState
from ot_rss.strata.catalogue import layout_name


class _Attributes:
    """Stands for a class that is gone, and holds what its object held."""


class _RefinedPlan(_Attributes):
    kind = "refined"


class _GuidedPlan(_Attributes):
    kind = "guided"


_MOVED: dict[str, dict[str, type]] = {
    "ot_rss.estimation.errors": {"Pairs": _Attributes, "Replicates": _Attributes},
    "ot_rss.experiments.strata": {"Strata": Strata},
    "ot_rss.study.guided_plan": {"GuidedPlan": _GuidedPlan},
    "ot_rss.study.plan": {"Plan": _RefinedPlan},
    "ot_rss.study.settings": {"Settings": _Attributes},
}


def _experiment(old: Plain) -> Plain:
    return {"recipe": old["recipe"].to_plain(), "name": old["name"]}


def _design(old: Plain) -> Plain:
    layout, transform, size = old["_layout"], old["_transform"], old["_size"]
    unit = layout.points(0, size)
    if format_1.doubt_about(transform, unit, format_1.first_points(transform, unit)):
        warn(
            "Release 0.1.0 took the points of this design from a faulty transform. getSample() now gives the right "
            "ones: run the model again wherever they differ from those that you ran.",
        )
    return {"layout": layout_name(layout), "arrays": layout.state, "distribution": transform.distribution, "size": size}


def _estimator(old: Plain) -> Plain:
    designs = old["_runs"].pairs.designs
    unit = np.stack([layout.points(0, size) for layout, size in designs], axis=1).reshape(old["_inputs"].shape)
    if doubt := format_1.doubt_about(Transform(old["_distribution"]), unit, old["_inputs"]):
        warn(doubt)
    return {
        "layouts": [(layout_name(layout), layout.state) for layout, _ in designs],
        "distribution": old["_distribution"],
        "inputs": old["_inputs"],
        "outputs": old["_outputs"],
        "output_names": old["_output_names"],
    }


def _result(old: Plain) -> Plain:
    runs, plan = Runs(old["_input_names"]), old["_plan"]
    runs.name_outputs(old["_output_names"])
    runs.issue(old["_inputs"])
    runs.record(np.arange(runs.size), old["_outputs"], old["_failures"])
    state = {
        "plan": plan.kind,
        "layout": layout_name(plan.designs[0]),
        "designs": [design.state for design in plan.designs],
        "records": format_1.upgraded_arrays(plan.kind, plan.records, runs.size),
        "runs": runs.to_plain(),
        "fingerprint": np.empty((0, len(runs.input_names))),
        "goal": Goal.from_plain(dict(vars(old["_settings"]))).to_plain(),
        "halt": old["_halt"],
        "model": {},
    }
    state = of_release_2(state)
    if old["_distribution"] is not None:
        study = StudyState.from_plain(state)
        format_1.verify(study, Transform(old["_distribution"]))
        state = study.to_plain()
    kept = {name: old[f"_{name}"] for name in ("distribution", "waiting", "given_success")}
    return kept | {"state": state}


def of_release_2(state: Plain) -> Plain:
    """The state of a study, as a pickled result of release 0.2.0 holds it."""
    header, records = format_2.upgraded(state, state["records"], state["runs"]["outputs"])
    return header | {"records": records, "label": uuid.uuid4().hex[:16]}


def _upgrading(upgrade: Callable[[Plain], Plain]) -> Callable[[Pickled, Plain], None]:
    return lambda self, old: self._from_plain(upgrade(old))


def install(result_class: type) -> None:
    """Only old pickles call ``__setstate__``. The attributes of the other public classes have not changed."""
    moved = _MOVED | {"ot_rss.study.result": {"StudyResult": result_class}}
    for path, classes in moved.items():
        sys.modules[path] = ModuleType(path)
        vars(sys.modules[path]).update(classes)
    upgrades: dict[Any, Callable[[Plain], Plain]] = {
        Experiment: _experiment,
        Design: _design,
        StratifiedEstimator: _estimator,
        result_class: _result,
    }
    for kind, upgrade in upgrades.items():
        kind.__setstate__ = _upgrading(upgrade)
