"""From format 1, of release 0.1.0, to format 2.

That release took its points from OpenTURNS' own transform, which is wrong for counts, atoms and tiny scales.
"""

from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.convert import class_name
from ot_rss._support.validate import Array
from ot_rss.experiments import joint_maps
from ot_rss.experiments.fingerprint import Fingerprint, fixed_points, same_quantiles
from ot_rss.experiments.transform import Transform
from ot_rss.state.study_state import StudyState


def upgraded_arrays(plan: str, arrays: dict[str, Array], runs: int) -> dict[str, Array]:
    """The guided runs of that release become the first part of today's plan."""
    if plan != "guided":
        return arrays
    moved = {path if path.startswith("design/") else f"first/{path}": rows for path, rows in arrays.items()}
    return moved | {"first/size": np.array([runs])}


def upgraded_header(header: dict[str, Any], fingerprint: Array) -> dict[str, Any]:
    suspects = [name for name, column in zip(header["input_names"], fingerprint.T, strict=True) if _suspect(column)]
    doubt = (
        f"The points of {validate.listed(suspects)} may be wrong: release 0.1.0 could misplace counts, atoms and tiny "
        "values. Pass the distribution to loadResult, or resume the study, to have them checked."
    )
    return header | {"model": {}, "asked": header["runs"], "unverified": True, "doubt": doubt if suspects else None}


def _suspect(values: Array) -> bool:
    """Whether the quantiles of an input look like those of a kind that could go wrong."""
    distinct, counts = np.unique(values, return_counts=True)
    if 0 < np.abs(values).max() < 1e-9:
        return True
    if len(distinct) == 1 or (len(distinct) == 2 and counts.min() > 2):  # constants and switches were right
        return False
    tied = np.diff(np.sort(values)) < 1e-11
    return bool(tied.sum() > 1 or (values == np.rint(values)).all())


def _first_map(distribution: ot.Distribution) -> joint_maps.Map:
    whole = distribution.getDimension() == 1 or class_name(distribution) == "JointDistribution"
    if whole or distribution.isContinuous():
        return joint_maps.by_openturns(distribution)
    return joint_maps.in_parts(distribution, _first_map)


def first_points(transform: Transform, unit: Array) -> Array:
    """Where release 0.1.0 put these points."""
    return _first_map(transform.distribution)(unit)


def doubt_about(transform: Transform, unit: Array, points: Array) -> str | None:
    """What to tell the user if the points are not the images of ``unit``."""
    if not len(unit):
        return None
    right, quantiles = transform(unit), transform(fixed_points(transform.dimension))
    spread = np.subtract(*np.quantile(quantiles, [0.9, 0.1], axis=0))
    wrong = np.abs(points - right) > 1e-4 * spread + 1e-7 * np.abs(right)
    for axis, marginal in enumerate(transform.marginals or ()):
        wrong[:, axis] |= np.isin(right[:, axis], marginal.atoms) & (points[:, axis] != right[:, axis])
    names = np.array(transform.names)[wrong.any(axis=0)]
    if not names.size:
        return None
    return (
        f"The points of {validate.listed(names)} do not follow their distribution: release 0.1.0 took them from a "
        "faulty transform, so the estimates may be biased. The runs are kept. Start a new study in a new file: "
        "a guided one can learn from these runs, through addRuns."
    )


def verify(study: StudyState, transform: Transform) -> bool:
    """Check the points of a study from release 0.1.0. False if it is of another distribution."""
    dimension = transform.dimension
    quantiles = study.fingerprint.quantiles
    if dimension != len(transform.names) or (
        len(quantiles) and not same_quantiles(first_points(transform, fixed_points(dimension)), quantiles)
    ):
        return False
    if study.plan.kind == "guided":  # its cheap samples, which are not stored, took the same transform
        unit = np.random.default_rng(0).random((4096, dimension))
        study.doubt = doubt_about(transform, unit, first_points(transform, unit))
    elif study.runs.size:
        study.doubt = doubt_about(transform, study.plan.unit_points(0, study.runs.size), study.runs.inputs)
    else:
        study.doubt = None
    study.fingerprint, study.unverified = Fingerprint.of(transform), False
    return True
