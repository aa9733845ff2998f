"""The questions of the calibration. To add one, list a function of a case and its result in ``QUESTIONS``.

It returns an ``Answer``, or None if the question does not apply to the case.
"""

from typing import NamedTuple

import numpy as np
import openturns as ot
from calibration_studies import Truth
from random_models import Continuous, weighted_scores

import ot_rss

# An importance factor or a share has no interval, and counts as missed if it is off by more.
TOLERANCE = 0.15


class Answer(NamedTuple):
    """An interval, the values that it must hold, and the unit of its width."""

    lower: float
    upper: float
    truths: tuple[float, float]
    unit: float


def asked(result, statistic, truth, side="both"):
    """Ask for an interval as a user does, and for the estimate, unless the interval is one that needs none."""
    interval, truths = result.getConfidenceInterval(statistic, side=side), truth.of(statistic)
    is_event = isinstance(statistic, ot_rss.Probability | ot_rss.OutOfLimits)
    if side == "both" and truths[0] == truths[1]:
        result.getEstimate(statistic)
    shapeless = isinstance(statistic, ot_rss.Skewness | ot_rss.Kurtosis)
    unit = truths[1] if is_event else 1.0 if shapeless else truth.output.deviation
    return Answer(interval.getLowerBound()[0], interval.getUpperBound()[0], truths, unit if side == "both" else np.nan)


def of_output(kind, *arguments, side="both"):
    return lambda case, result: asked(result, kind(*arguments, case.output), case.truth, side)


def of_event(event_of, side="both"):
    return lambda case, result: asked(result, event_of(case), case.truth, side)


def low_tail(case):
    return ot_rss.Probability(ot.LessOrEqual(), case.truth.output.quantile(0.01), case.output)


def far_tail(case):
    return case.above(2e-4 if case.algorithm == "guided" else 3e-3)


def given_success(statistic_of):
    def question(case, result):
        if not case.failing_mass:
            return None
        return asked(result.getConditionalOnSuccess(), statistic_of(case), Truth(case, case.inputs, given_success=True))

    return question


def what_if(statistic_of, side="both", **changes):
    """Change the law of the input that matters most, and pass a dict, as the manual does."""

    def question(case, result):
        places = [place for place, law in enumerate(case.inputs.laws) if getattr(law, "family", "uniform") != "uniform"]
        if not places:
            return None
        place = max(places, key=lambda place: abs(case.first.directions[0, place]))
        if "family" in changes and case.inputs.laws[place] != Continuous("normal"):
            return None
        inputs = case.inputs.with_law(place, **changes)
        return asked(result.getReweighted(inputs.as_dict()), statistic_of(case), Truth(case, inputs), side)

    return question


def likelier_category(case, result):
    if case.shifts is None:
        return None
    inputs = case.inputs.with_law(-1, chances=(0.25,) * 4)
    return asked(result.getReweighted(inputs.as_dict()), the_mean(case), Truth(case, inputs))


def the_mean(case):
    return ot_rss.Mean(case.output)


def the_tail(case):
    return case.tail


def within_tolerance(found, truths):
    worst = np.argmax(np.abs(np.array(found) - truths))
    return Answer(found[int(worst)] - TOLERANCE, found[int(worst)] + TOLERANCE, (truths[worst],) * 2, np.nan)


def importance_factors(case, result):
    """Of the mean point of the event, in the standard space."""
    if case.given != "tail" or case.shifts is not None:
        return None
    truth = case.truth
    weights = truth.weights * (truth.occurs(case.tail) | (truth.diverges & case.counts_divergence))
    point = weights @ case.inputs.of_scores(truth.scores) / weights.sum()
    scores = np.array(case.inputs.for_study().getIsoProbabilisticTransformation()(point))
    return within_tolerance(result.getImportanceFactors(case.tail), np.square(scores) / (scores @ scores))


def limit_shares(case, result):
    if not case.has_limits or case.given != "tail":
        return None
    truth, events = case.truth, [ot_rss.OutOfLimits(dict([each])) for each in case.tail.getLimits().items()]
    masses = [truth.weights @ (truth.occurs(event) & ~truth.diverges) for event in events]
    return within_tolerance(result.getLimitShares(case.tail)[:2], np.array(masses) / truth.of(case.tail)[0])


def rank_correlations(case, result):
    """Of a guided study, where they rest on the surrogate. Those of plain runs are the sample's own."""
    if case.algorithm == "plain" or case.shifts is not None:
        return None
    truth = case.truth
    table = np.column_stack([truth.outputs[case.output], case.inputs.of_scores(truth.scores)])
    order = np.argsort(table, axis=0)
    ranks = np.take_along_axis(np.cumsum(truth.weights[order], axis=0), np.argsort(order, axis=0), axis=0)
    covariance = np.cov(ranks.T, aweights=truth.weights)
    truths = covariance[0, 1:] / np.sqrt(covariance[0, 0] * np.diag(covariance)[1:])
    row = list(result.getOutputSample().getDescription()).index(case.output)
    return within_tolerance(np.array(result.computeCorrelation("spearman"))[row], truths)


def exceedance_band(case, result):
    """At one of the values where both of its sides are drawn. Each holds on its own."""
    curves = {each.getLegend(): np.array(each.getData()) for each in result.drawExceedance(case.output).getDrawables()}
    uppers, lowers = curves["95% interval"], dict(curves.get("", np.empty((0, 2))).tolist())
    value, upper = uppers[case.rng.integers(len(uppers))]
    truths = case.truth.of(ot_rss.Probability(ot.Greater(), value, case.output))
    return Answer(lowers.get(value, 0.0), upper, truths, truths[1]) if truths[1] > 1e-6 else None


def cdf_band(case, result):
    """At all its values at once, so the answer is the row that is missed by most."""
    values, lowers, _, uppers = np.array(result.getCDFBand(case.output)).T
    truths = np.array([case.truth.of(ot_rss.Probability(ot.LessOrEqual(), value, case.output)) for value in values])
    truths = truths.clip(0, 1).round(7)
    worst = np.argmax(np.maximum(lowers - truths[:, 0], truths[:, 1] - uppers))
    return Answer(lowers[worst] - 1e-7, uppers[worst] + 1e-7, tuple(truths[worst]), np.nan)


def first_order_index(case, result):
    """Of the first input, against Saltelli's pick-freeze estimator on the plain half of the points."""
    if case.inputs.correlation:
        return None
    dimension = len(case.inputs.laws)
    own, other = (case.inputs.of_scores(half) for half in np.hsplit(weighted_scores(2 * dimension)[0][: 2**16], 2))
    mixed = np.column_stack([own[:, 0], other[:, 1:]])
    of_own, of_other, of_mixed = (case.outputs(inputs)[case.output] for inputs in (own, other, mixed))
    truth = np.mean((of_own - of_own.mean()) * (of_mixed - of_other)) / of_own.var()
    interval = result.getConfidenceInterval(ot_rss.FirstOrderIndices(case.output))
    error = 5e-4  # of the truth
    return Answer(interval.getLowerBound()[0] - error, interval.getUpperBound()[0] + error, (truth, truth), 1.0)


def in_turn(question, turn):
    """Ask a slow question of every third study."""
    return lambda case, result: question(case, result) if case.seed % 3 == turn else None


GIVEN_STATISTIC = "the statistic that it was given"
QUESTIONS = {
    GIVEN_STATISTIC: lambda case, result: asked(result, case.statistic, case.truth),
    "mean": of_output(ot_rss.Mean),
    "standard deviation": of_output(ot_rss.StandardDeviation),
    "skewness": of_output(ot_rss.Skewness),
    "kurtosis": of_output(ot_rss.Kurtosis),
    "median": of_output(ot_rss.Quantile, 0.5),
    "far quantile": of_output(ot_rss.Quantile, 0.998),
    "upper bound of a quantile": of_output(ot_rss.Quantile, 0.95, side="upper"),
    "superquantile": of_output(ot_rss.Superquantile, 0.9),
    "near tail": of_event(lambda case: case.above(0.1)),
    "far tail": of_event(far_tail),
    "low tail": of_event(low_tail),
    "upper bound of a tail": of_event(the_tail, "upper"),
    "lower bound of a tail": of_event(the_tail, "lower"),
    "mean, given success": given_success(the_mean),
    "tail, given success": given_success(the_tail),
    "mean, if an input shifts": what_if(the_mean, mean=0.4),
    "tail, if an input shifts": what_if(the_tail, mean=0.3),
    "tail, if an input widens": what_if(the_tail, deviation=1.15),
    "upper bound, if an input narrows": what_if(the_tail, "upper", deviation=1 / 3),
    "mean, if an input is skewed": what_if(the_mean, family="gumbel"),
    "mean, if a category is likelier": likelier_category,
    "importance factors": importance_factors,
    "shares of limits": limit_shares,
    "band of the exceedance curve": in_turn(exceedance_band, 0),
    "band of the CDF": in_turn(cdf_band, 1),
    "first-order index": in_turn(first_order_index, 2),
    "rank correlations": in_turn(rank_correlations, 1),
}
