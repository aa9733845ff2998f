"""The superquantile, one-sided bounds and the confidence level."""

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from tests.helpers import assert_covers, assert_near, result_of, width

pytestmark = pytest.mark.filterwarnings("ignore:The interval of")

PLAIN, GUIDED, MEAN = ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm, ot_rss.Mean()
NORMAL = ot.SymbolicFunction(["a", "b"], ["0.6 * a + 0.8 * b"])


def independent(size, **settings):
    return result_of(NORMAL, ot.Normal(2), Experiment=ot.MonteCarloExperiment(), MaximumCallsNumber=size, **settings)


@pytest.mark.parametrize("p", [0.25, 0.5, 0.9])
def test_a_superquantile_is_the_mean_at_or_above_the_quantile_even_with_ties(p):
    model = ot.IdentityFunction(2)
    inputs = ot.JointDistribution([ot.LogNormal(), ot.Poisson(3.0)])
    settings = {"Experiment": ot.MonteCarloExperiment(), "IntervalMethod": "pairs", "MaximumCallsNumber": 101}
    result = result_of(model, inputs, **settings)
    assert np.allclose(result.getWeights(), 1 / 101)
    columns = np.array(result.getOutputSample()).T
    quantiles = result.getOutputSample().computeQuantilePerComponent(p)
    expected = [each[each >= quantile].mean() for each, quantile in zip(columns, quantiles, strict=True)]
    assert list(result.getEstimate(ot_rss.Superquantile(p))) == pytest.approx(expected)


@pytest.mark.parametrize(("kind", "size"), [(PLAIN, 1024), (GUIDED, 48)])
def test_the_superquantile_of_a_normal_output(kind, size):
    statistic = ot_rss.Superquantile(0.9)
    result = result_of(NORMAL, ot.Normal(2), kind, Statistics=[statistic], MaximumCallsNumber=size)
    assert_near(result, statistic, [stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1])


def test_the_interval_of_a_superquantile_holds_with_few_runs_in_the_tail():
    statistic = ot_rss.Superquantile(0.95)
    intervals = [
        result_of(NORMAL, ot.Normal(2), MaximumCallsNumber=128).getConfidenceInterval(statistic) for _ in range(100)
    ]
    assert_covers(intervals, stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05, 0.95)


def test_a_superquantile_has_no_upper_bound_where_its_quantile_has_none():
    result = independent(58)
    for statistic in (ot_rss.Quantile(0.95), ot_rss.Superquantile(0.95)):
        assert not result.getConfidenceInterval(statistic).getFiniteUpperBound()[0]


@pytest.mark.parametrize(("size", "from_the_end"), [(59, 1), (92, 1), (93, 2), (123, 2), (124, 3)])
def test_a_bound_on_a_quantile_of_independent_runs_is_that_of_wilks(size, from_the_end):
    result = independent(size)
    outputs = np.sort(np.ravel(result.getOutputSample()))
    upper = result.getConfidenceInterval(ot_rss.Quantile(0.95), side="upper")
    lower = result.getConfidenceInterval(ot_rss.Quantile(0.05), side="lower")
    wilks = ot.QuantileConfidence(0.95, 0.95).computeUnilateralConfidenceInterval(result.getOutputSample())
    assert upper.getUpperBound()[0] == outputs[-from_the_end] == wilks.getUpperBound()[0]
    assert lower.getLowerBound()[0] == outputs[from_the_end - 1]


def test_58_runs_are_too_few_for_wilks_and_64_refined_ones_are_enough():
    quantile = ot_rss.Quantile(0.95)
    assert not independent(58).getConfidenceInterval(quantile, side="upper").getFiniteUpperBound()[0]
    results = [result_of(NORMAL, ot.Normal(2), MaximumCallsNumber=64) for _ in range(100)]
    bounds = [result.getConfidenceInterval(quantile, side="upper") for result in results]
    assert all(bound.getFiniteUpperBound()[0] for bound in bounds)
    assert_covers(bounds, stats.norm.ppf(0.95), 0.95)


def test_a_one_sided_bound_leaves_all_the_risk_on_its_side():
    result = independent(4096)
    outputs = np.ravel(result.getOutputSample())
    upper, lower = (result.getConfidenceInterval(MEAN, 0.9, "pairs", side) for side in ("upper", "lower"))
    assert not upper.getFiniteLowerBound()[0]
    assert not lower.getFiniteUpperBound()[0]
    margins = [upper.getUpperBound()[0] - outputs.mean(), outputs.mean() - lower.getLowerBound()[0]]
    # Four standard errors of a deviation that has 2,048 degrees of freedom.
    assert margins == pytest.approx([stats.norm.ppf(0.9) / 64] * 2, rel=4 / np.sqrt(2 * 2048))
    with pytest.raises(ValueError, match="one-sided"):
        result.getConfidenceInterval(MEAN, 0.5, side="upper")


@pytest.mark.parametrize("level", [0.8, 0.99])
def test_the_confidence_level_sets_the_width(level):
    result = independent(4096, ConfidenceLevel=level, IntervalMethod="pairs")
    expected = 2 * stats.norm.ppf((1 + level) / 2) / 64
    assert width(result.getConfidenceInterval(MEAN))[0] == pytest.approx(expected, rel=4 / np.sqrt(2 * 2048))
    assert f"{100 * level:.0f}% interval" in str(result)


@pytest.mark.parametrize("level", [0.8, 0.99])
def test_the_confidence_level_sets_the_stop(level):
    result = independent(10_000, ConfidenceLevel=level, IntervalMethod="pairs", MaximumAbsoluteWidth=0.08)
    needed = (2 * stats.norm.ppf((1 + level) / 2) / 0.08) ** 2
    error = 4 * np.sqrt(2 / (needed / 2))  # four standard errors of the variance, from pairs
    assert result.hasConverged()
    assert 1 - error < result.getCallsNumber() / needed < 1.25 * (1 + error)  # checks are up to a quarter apart


def test_a_guided_study_follows_its_confidence_level():
    result = result_of(NORMAL, ot.Normal(2), GUIDED, ConfidenceLevel=0.8, MaximumCallsNumber=32)
    own, low, usual = (width(result.getConfidenceInterval(MEAN, level))[0] for level in (None, 0.8, 0.95))
    assert own == low < usual
