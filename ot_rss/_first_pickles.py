"""Reads the pickles of release 0.1.0, which hold the module paths and attributes of that release.

They also name classes of ``strata/``, ``experiments/`` and ``estimation/`` that are still in place.
If one of those moves, add its old path to ``_MOVED``.
"""

import sys
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from ot_rss._pickling import Pickled, Plain
from ot_rss.estimation.stratified_estimator import StratifiedEstimator
from ot_rss.experiments.design import Design
from ot_rss.experiments.experiment import Experiment
from ot_rss.experiments.tiling import Strata
from ot_rss.experiments.transform import Transform
from ot_rss.planning.goal import Goal
from ot_rss.planning.runs import Runs
from ot_rss.planning.state import StudyState
from ot_rss.storage import migrations
from ot_rss.strata.catalogue import layout_name
from ot_rss.study.result import StudyResult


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
    if migrations.doubt_about(transform, unit, migrations.first_points(transform, unit)):
        warnings.warn(
            "Release 0.1.0 took the points of this design from a faulty transform. getSample() now gives the right "
            "ones: run the model again wherever they differ from those that you ran.",
            stacklevel=3,
        )
    return {"layout": layout_name(layout), "arrays": layout.state, "distribution": transform.distribution, "size": size}


def _estimator(old: Plain) -> Plain:
    designs = old["_runs"].pairs.designs
    unit = np.stack([layout.points(0, size) for layout, size in designs], axis=1).reshape(old["_inputs"].shape)
    if doubt := migrations.doubt_about(Transform(old["_distribution"]), unit, old["_inputs"]):
        warnings.warn(doubt, stacklevel=3)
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
        "records": migrations.upgraded_arrays(plan.kind, plan.records, runs.size),
        "runs": runs.to_plain(),
        "fingerprint": np.empty((0, len(runs.input_names))),
        "goal": vars(Goal(**vars(old["_settings"]))),
        "halt": old["_halt"],
        "model": {},
    }
    if old["_distribution"] is not None:
        study = StudyState.from_plain(state)
        migrations.verify(study, Transform(old["_distribution"]))
        state = study.to_plain()
    kept = {name: old[f"_{name}"] for name in ("distribution", "waiting", "given_success")}
    return kept | {"state": state}


def _upgrading(upgrade: Callable[[Plain], Plain]) -> Callable[[Pickled, Plain], None]:
    return lambda self, old: self._from_plain(upgrade(old))


def install() -> None:
    """Only old pickles call ``__setstate__``. The attributes of the other public classes have not changed."""
    for path, classes in _MOVED.items():
        sys.modules[path] = ModuleType(path)
        vars(sys.modules[path]).update(classes)
    upgrades: dict[Any, Callable[[Plain], Plain]] = {
        Experiment: _experiment,
        Design: _design,
        StratifiedEstimator: _estimator,
        StudyResult: _result,
    }
    for kind, upgrade in upgrades.items():
        kind.__setstate__ = _upgrading(upgrade)
