"""Which other laws of the inputs the runs of a study can answer for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.names import are_default, misplaced
from ot_rss.adapters.distributions import to_distribution
from ot_rss.experiments.quick import QuickTransform
from ot_rss.experiments.transform import Transform
from ot_rss.result.study_analysis import StudyAnalysis
from ot_rss.state.categories import categories_of, untried

# Under the new weights, the points must be worth so many of equal weight, and their ratios must average 1 so nearly.
_FEWEST_POINTS, _WORST_MEAN = 32, 0.2
# The runs that a part of the new law which no point covers may be expected to hold.
_MOST_UNCOVERED = 0.1
_SETTLE = "Make a study of it, or of a law that is wide enough to cover both"


def law_of(distribution: Any, names: list[str], own_law: QuickTransform) -> Transform:
    """Return the other law. A dict or a list gives only marginals, and keeps the dependence of the study's own law."""
    if isinstance(distribution, Mapping) and (not are_default(names) or set(distribution) == set(names)):
        if set(distribution) != set(names):
            given = validate.listed(list(distribution))
            raise ValueError(f"distribution must name the inputs ({validate.listed(names)}), got ({given})")
        distribution = {name: distribution[name] for name in names}
    law = to_distribution(distribution)
    own = list(law.getDescription())
    if len(own) != len(names) or (misplaced(own, names) and not are_default(own) and not are_default(names)):
        raise ValueError(f"distribution must have the inputs ({validate.listed(names)}), got ({validate.listed(own)})")
    if isinstance(distribution, Mapping | list | tuple) and not own_law.independent:
        joint = law.getImplementation()
        joint.setCopula(_copula_of(own_law, len(names)))
        joint.setDescription(own)
        law = ot.Distribution(joint)
    return Transform(law)


def _copula_of(law: QuickTransform, count: int) -> ot.Distribution:
    """Return its copula for all inputs, of which the constants are independent."""
    copula, cholesky = law.dependence.copula, law.dependence.cholesky
    if copula is None:
        raise ValueError(
            "the study's inputs are dependent, and not through a copula that marginals alone could keep: give the "
            "other law as one joint distribution"
        )
    if cholesky is not None:
        correlation = np.eye(count)
        correlation[np.ix_(law.axes, law.axes)] = copula.getShapeMatrix()
        return ot.NormalCopula(ot.CorrelationMatrix(correlation))
    if not len(constants := np.setdiff1d(np.arange(count), law.axes)):
        return copula
    blocks = ot.BlockIndependentCopula([copula, ot.IndependentCopula(len(constants))])
    return blocks.getMarginal(np.argsort(np.concatenate([law.axes, constants])).tolist())


def require_cover(analysis: StudyAnalysis) -> None:
    """Raise unless the runs reach the other law of this analysis, but for a part that its intervals can allow for."""
    change = analysis.change
    assert change and analysis.other_law
    study = analysis.state
    size = analysis.size
    if change.uncovered > _MOST_UNCOVERED / size:
        raise ValueError(
            f"{100 * change.uncovered:.2g}% of it lies where no run can go, since the study's own law has no "
            f"probability there, or less than 1e-15. {_SETTLE}"
        )
    own_masses = {(place, value): mass for place, value, mass in study.categories.tolist()}
    for place, value, mass in untried(categories_of(analysis.other_law.quick), study.runs.inputs).tolist():
        # Nothing is known of such a value, so it may only be as likely as it was, or as any region that the runs miss.
        if mass > max(1.01 * own_masses.get((place, value), 0), 1 / size):
            name = study.runs.input_names[int(place)]
            raise ValueError(f"no run has {name} = {value:g}, to which it gives the probability {mass:.2g}. {_SETTLE}")
    scores, weights = analysis.covering_points()
    weights = weights / weights.sum() * change.ratios(scores)
    worth = weights.sum() ** 2 / max(weights @ weights, 1e-300)
    if worth < min(_FEWEST_POINTS, size / 2) or abs(np.log(max(weights.sum(), 1e-300))) > _WORST_MEAN:
        raise ValueError(f"it lies too far from the study's own law, so that few points would carry it. {_SETTLE}")
