"""From the error budget to the interval of each statistic."""

import numpy as np
from scipy import special

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation import formulas
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.influence import Influence, QuantileInfluence
from ot_rss.estimation.intervals import cdf_grid, compute_bounds, dominated
from ot_rss.estimation.statistics import BuiltIn, Event
from ot_rss.guided.error_budget import ErrorBudget
from ot_rss.guided.guided_evidence import GuidedEvidence

# Predictions are stored in single precision.
_ROUNDING = 2e-7


@compute_bounds.register
def _guided_bounds(evidence: GuidedEvidence, statistic: BuiltIn, level: float, method: str) -> Bounds:
    influence = statistic.influence_function(evidence.values, evidence.weights)
    one_sided_level = (1 + level) / 2
    if isinstance(influence, QuantileInfluence):
        margins, terms = _quantile_margins(evidence, influence, statistic.tail_level or 0.5, one_sided_level)
    else:
        budget = ErrorBudget.of(evidence, influence, one_sided_level)
        margins, terms = budget.margins, budget.terms

    below, above = margins
    estimate = influence.estimate
    lower = estimate - below
    upper = estimate + above
    least, greatest = evidence.extremes
    if isinstance(statistic, Event):
        estimate = _possible_probability(evidence, influence)
        lower = np.minimum(lower, estimate - below)
        upper = np.maximum(upper, estimate + above)
        least, greatest = influence.of(evidence.extremes)
    return Bounds(estimate, lower, upper, least == greatest, terms).within(statistic.value_range)


def _possible_probability(evidence: GuidedEvidence, influence: Influence) -> Array:
    """Return the estimate, unless its corrections took it to 0 or 1 although runs fell on both sides.

    The newest surrogate then stands in, or else the runs alone.
    """
    in_event = influence.of(evidence.all_outputs)
    of_runs = evidence.all_weights @ in_event / evidence.all_weights.sum()
    of_surrogate = evidence.newest.pool_weights @ influence.of(evidence.newest.pool)
    stand_in = np.where(_is_certain(of_surrogate), of_runs, of_surrogate)
    is_impossible = _is_certain(influence.estimate) & (np.ptp(in_event, axis=0) > 0)
    return np.where(is_impossible, stand_in, influence.estimate)


def _is_certain(probabilities: Array) -> Array:
    return (probabilities <= 0) | (probabilities >= 1)


def _quantile_margins(
    evidence: GuidedEvidence, influence: QuantileInfluence, p: float, level: float
) -> tuple[Array, dict[str, Array]]:
    """Return the margins of the quantile of level ``p``, with the shape (2, outputs), and their terms.

    They are those of the probability below the quantile, read back through the CDF (Woodruff, 1952).
    """
    control = evidence.control
    assert control
    estimate = influence.estimate
    span = np.ptp(evidence.extremes, axis=0)

    # A heavy run can pull the estimate onto its own output, where its error does not show. So take the widest of three.
    thresholds = [estimate, estimate - 1e-9 * span, formulas.quantile(control.pool, control.pool_weights, p)]
    budgets = [ErrorBudget.of(evidence, influence.at(threshold), level) for threshold in thresholds]
    half_widths = [budget.half_width for budget in budgets]
    widest = np.argmax(half_widths, axis=0)
    half_width = np.choose(widest, half_widths)

    low, high = formulas.quantiles(evidence.values, evidence.weights, [p - half_width, p + half_width])
    below = np.where(p > half_width, estimate - low, np.inf)
    above = np.where(p + half_width < 1, high - estimate, np.inf)
    shift = _shift_near(evidence, estimate, level)
    if evidence.coarse:
        shift = np.hypot(shift, _shift_near(evidence.coarse, estimate, level))

    # The slope of the inverse CDF takes each term into the units of the output.
    slope = np.minimum((below + above) / 2, 1e150) / np.maximum(half_width, 1e-150)
    terms = {name: slope * np.choose(widest, [budget.terms[name] for budget in budgets]) for name in budgets[0].terms}
    terms["observed errors"] = np.hypot(terms["observed errors"], shift)
    return np.hypot([below, above], shift) + _ROUNDING * span, terms


def _shift_near(evidence: GuidedEvidence, quantile: Array, level: float) -> Array:
    """Return the margin of the mean error of the predictions that lie nearest to the quantile.

    Where outputs pile up, the CDF is steep, and only this error is left.
    """
    assert evidence.control
    predicted = evidence.control.at_runs
    count = max(len(predicted) // 4, min(len(predicted), 4))
    nearest = np.argsort(np.abs(predicted - quantile), axis=0)[:count]
    errors = np.take_along_axis(evidence.outputs - predicted, nearest, axis=0)
    return special.stdtrit(count, level) * np.sqrt(np.square(errors).mean(axis=0) / count)


@dominated.register
def _has_heavy_tail(evidence: GuidedEvidence, statistic: BuiltIn) -> Array:
    """Return whether a far tail of the pool carries much of the statistic, for each output."""
    stage = evidence.stages[-1]
    tail_mass, tail_share = SETTINGS.heavy_tail
    influence = statistic.influence_function(stage.pool, stage.pool_weights)
    sizes = np.abs(influence.of(stage.pool))

    largest_first = np.argsort(-sizes, axis=0)
    weights = stage.pool_weights[largest_first]
    sizes = np.take_along_axis(sizes, largest_first, axis=0)
    mass_beyond = np.cumsum(weights, axis=0) - weights
    in_tail = np.clip(tail_mass - mass_beyond, 0, weights)
    return (in_tail * sizes).sum(axis=0) > tail_share * (weights * sizes).sum(axis=0)


@cdf_grid.register
def _grid_of_pool(evidence: GuidedEvidence) -> Array:
    """Return quantiles of the pool, since the runs of a guided study shun the bulk."""
    stage = evidence.stages[-1]
    levels = np.sin(np.linspace(0.03, np.pi / 2 - 0.03, 32)) ** 2
    return np.unique(formulas.quantiles(stage.pool, stage.pool_weights, list(levels)))
