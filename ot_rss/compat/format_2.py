"""From format 2, of release 0.2.0, to today's."""

from typing import Any

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.compat.first_plan import ContinuedPlan
from ot_rss.experiments.transform import Transform
from ot_rss.guided.stage import numbered, under
from ot_rss.state.study_state import StudyState
from ot_rss.strata.layout import State

_RENAMED = {
    "placement/scores": "runs/scores",
    "placement/ratios": "runs/ratios",
    "predictions/at_runs": "predictions/0/at_runs",
    "predictions/probes": "predictions/0/at_candidates",
    "predictions/pool": "predictions/0/at_pool",
    "predictions/pool_weights": "pool/weights",
    "predictions/probe_ratios": "candidates/ratios",
    "basis/offset": "predictions/0/offset",
    "basis/vectors": "predictions/0/vectors",
    "basis/remainder": "predictions/0/remainder",
}


def upgraded(header: dict[str, Any], arrays: State, outputs: Array) -> tuple[dict[str, Any], State]:
    """The header of a file or the state of a pickle, and the arrays of its plan."""
    # Its indices were those of the last run(), which runs that were told later left out of date.
    current = header.get("indices", {}).items() if not header.get("asked") else ()
    header = header | {"indices": {name: [*rows, len(outputs)] for name, rows in current}}
    kept = {path: rows for path, rows in arrays.items() if not path.startswith("stages/")}
    for number, stage in enumerate(numbered("stages/", arrays)):
        kept |= under(f"stages/{number}/", _stage(stage, outputs))
    if "first/size" in arrays and arrays["first/size"][0]:
        header["plan"] = ContinuedPlan.stored_kind
    return header, kept


def _stage(old: State, outputs: Array) -> State:
    """Its kernels had other parameters, so the next fit starts afresh."""
    no_ids = np.empty(0, dtype=np.int64)
    new = {"header": np.append(old["header"], 0), "hyperparameters": np.empty(0), "glitches": no_ids.reshape(0, 2)}
    new |= {now: old[then] for then, now in _RENAMED.items() if then in old}
    if "placement/scores" in old:
        new["runs/twin_of"] = no_ids
    if "predictions/pool" in old:
        errors, offset = old["predictions/oddities"], old["basis/offset"]
        components = (outputs[: len(errors)] - offset) @ np.linalg.pinv(old["basis/vectors"])
        new |= {
            "candidates/weights": old["predictions/probe_weights"][None],
            "far_runs": np.arange(len(errors)),
            "predictions/0/columns": np.arange(len(offset)),
            "predictions/0/name": np.empty(0, dtype=np.uint8),
            "predictions/0/left_out": components - errors,
        }
    return new


def has_these_points(study: StudyState, transform: Transform) -> bool:
    """Its fingerprint had no probabilities of discrete values. Another law would have given some run another value."""
    discrete = [place for place, each in enumerate(transform.marginals or ()) if len(each.atoms)]
    if not study.runs.size or not discrete or isinstance(study.plan, ContinuedPlan):
        return True
    plain = study.plan.kind == "refined"
    size = study.runs.size
    points = transform(study.plan.unit_points(0, size)) if plain else transform.of_scores(study.plan.scores(size))
    return bool(np.allclose(points[:, discrete], study.runs.inputs[:, discrete], rtol=1e-6, atol=0))
