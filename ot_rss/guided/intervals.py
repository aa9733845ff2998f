"""From the error budget to the interval of each statistic."""

import numpy as np
from scipy import special

from ot_rss._checks import Array
from ot_rss._settings import SETTINGS
from ot_rss.estimation import formulas
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.influence import Influence, QuantileInfluence
from ot_rss.estimation.intervals import cdf_grid, compute_bounds, dominated
from ot_rss.estimation.statistics import BuiltIn, Event
from ot_rss.guided import error_budget
from ot_rss.guided.error_budget import terms_of, total
from ot_rss.guided.estimator import StagedEvidence

# Predictions are stored in single precision.
_ROUNDING = 2e-7


@compute_bounds.register
def _staged_bounds(evidence: StagedEvidence, statistic: BuiltIn, level: float, method: str) -> Bounds:
    influence, tail = statistic.influence_function(evidence.values, evidence.weights), (1 + level) / 2
    of_event, estimate = isinstance(statistic, Event), influence.estimate
    if isinstance(influence, QuantileInfluence):
        (below, above), terms = _of_quantile(evidence, influence, statistic.tail_level or 0.5, tail)
    else:
        # An error far from its threshold does not move a probability, and the expected errors see one that is near.
        terms = terms_of(evidence, influence, tail, with_odd_runs=not of_event)
        if of_event:
            terms["odd runs"] = _if_unplaced(evidence, influence, total(terms), tail)
        below, above = total(terms) - terms["failed runs"] + error_budget.failed_runs(evidence, influence, tail)
    lower, upper = estimate - below, estimate + above
    if of_event:
        estimate = _possible_probability(evidence, influence)
        lower, upper = np.minimum(lower, estimate - below), np.maximum(upper, estimate + above)
    seen = influence.of(evidence.seen) if of_event else evidence.seen
    return Bounds(estimate, lower, upper, seen[0] == seen[1], terms).within(statistic.value_range)


def _possible_probability(evidence: StagedEvidence, influence: Influence) -> Array:
    """Return the estimate, unless its corrections took it to 0 or 1 although runs fell on both sides.

    The newest surrogate then stands in, or else the runs alone.
    """
    outputs, weights = evidence.study
    sides = influence.of(outputs)
    of_runs = weights @ sides / weights.sum()
    of_surrogate = evidence.newest.pool_weights @ influence.of(evidence.newest.pool)
    other = np.where(_is_certain(of_surrogate), of_runs, of_surrogate)
    return np.where(_is_certain(influence.estimate) & (np.ptp(sides, axis=0) > 0), other, influence.estimate)


def _is_certain(probabilities: Array) -> Array:
    return (probabilities <= 0) | (probabilities >= 1)


def _if_unplaced(evidence: StagedEvidence, influence: Influence, margin: Array, level: float) -> Array:
    assert evidence.control
    likely = influence.estimate > 0.5
    met, foreseen = ((influence.of(values) > 0.5) != likely for values in (evidence.outputs, evidence.control.at_runs))
    may_be_zero = margin >= np.where(likely, 1 - influence.estimate, influence.estimate)
    return may_be_zero * error_budget.unplaced_event(met, foreseen, evidence.odd_runs.count, level)


def _of_quantile(
    evidence: StagedEvidence, influence: QuantileInfluence, p: float, level: float
) -> tuple[Array, dict[str, Array]]:
    """The margin of the probability below the quantile, read back through the CDF (Woodruff, 1952)."""
    assert evidence.control
    estimate, control, span = influence.estimate, evidence.control, np.ptp(evidence.seen, axis=0)
    # A heavy run can pull the estimate onto its own output, where its error does not show.
    thresholds = estimate, estimate - 1e-9 * span, formulas.quantile(control.pool, control.pool_weights, p)
    each = [terms_of(evidence, influence.at(threshold), level, with_odd_runs=True) for threshold in thresholds]
    widest = np.argmax([total(terms) for terms in each], axis=0)
    terms = {name: np.choose(widest, [terms[name] for terms in each]) for name in each[0]}
    margin = total(terms)
    low, high = formulas.quantiles(evidence.values, evidence.weights, [p - margin, p + margin])
    reach = np.array([np.where(p > margin, estimate - low, np.inf), np.where(p + margin < 1, high - estimate, np.inf)])
    slope = np.minimum(reach.mean(axis=0), 1e150) / np.maximum(margin, 1e-150)
    terms, shift = {name: slope * term for name, term in terms.items()}, _shift(evidence, estimate, level)
    terms["observed errors"] = np.hypot(terms["observed errors"], shift)
    return np.hypot(reach, shift) + _ROUNDING * span, terms


def _shift(evidence: StagedEvidence, quantile: Array, level: float) -> Array:
    """Where outputs pile up, the CDF is steep, and what counts is how far the nearest predictions are off."""
    assert evidence.control
    predicted = evidence.control.at_runs
    count = max(len(predicted) // 4, min(len(predicted), 4))
    near = np.argsort(np.abs(predicted - quantile), axis=0)[:count]
    errors = np.take_along_axis(evidence.outputs - predicted, near, axis=0)
    return special.stdtrit(count, level) * np.sqrt(np.square(errors).mean(axis=0) / count)


@dominated.register
def _heavy_tailed(evidence: StagedEvidence, statistic: BuiltIn) -> Array:
    """For each output, whether a far tail carries much of the statistic."""
    stage, (mass, share) = evidence.stages[-1], SETTINGS.heavy_tail
    sizes = np.abs(statistic.influence_function(stage.pool, stage.pool_weights).of(stage.pool))
    order = np.argsort(-sizes, axis=0)
    weights, sizes = stage.pool_weights[order], np.take_along_axis(sizes, order, axis=0)
    far = np.clip(mass - (np.cumsum(weights, axis=0) - weights), 0, weights)
    return (far * sizes).sum(axis=0) > share * (weights * sizes).sum(axis=0)


@cdf_grid.register
def _grid_of_pool(evidence: StagedEvidence) -> Array:
    """The runs shun the bulk, which the pool knows."""
    stage, levels = evidence.stages[-1], np.sin(np.linspace(0.03, np.pi / 2 - 0.03, 32)) ** 2
    return np.unique(formulas.quantiles(stage.pool, stage.pool_weights, list(levels)))
