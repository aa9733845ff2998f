import pickle

import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ot_rss
from tests.helpers import assert_covers, result_of, width

IDENTITY = ot.SymbolicFunction(["a", "b"], ["(a + b) / sqrt(2)"])


@given(st.lists(st.integers(-20, 20), min_size=1, max_size=40), st.sampled_from([0.11, 0.52, 0.93]))
def test_the_superquantile_of_equal_weights_is_that_of_openturns(values, p):
    sample = ot.Sample([[value] for value in values])
    ours = ot_rss.Superquantile(p).compute(ot_rss.WeightedSample(sample, np.ones(len(values))))
    quantile = sample.computeQuantilePerComponent(p)[0]
    assert ours[0] == pytest.approx(np.mean([value for value in values if value >= quantile - 1e-9]))
    if len(set(values)) == len(values) and hasattr(sample, "computeSuperQuantile"):
        assert ours[0] == pytest.approx(sample.computeSuperQuantile(p)[0])


@pytest.mark.parametrize(
    ("kind", "count"), [(ot_rss.RefinedStratifiedAlgorithm, 40), (ot_rss.GuidedStratifiedAlgorithm, 4)]
)
def test_a_superquantile_is_covered_at_the_stop(kind, count):
    statistic = ot_rss.Superquantile(0.95)
    results = [
        result_of(IDENTITY, ot.Normal(2), kind, Statistics=[statistic], MaximumRelativeWidth=0.2) for _ in range(count)
    ]
    assert all(result.hasConverged() for result in results)
    truth = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    assert_covers([result.getConfidenceInterval(statistic) for result in results], truth, 0.92)


@pytest.mark.parametrize(("size", "p"), [(59, 0.95), (100, 0.95), (200, 0.05), (30, 0.5)])
def test_one_sided_bounds_of_independent_runs_are_those_of_openturns(size, p):
    sample = ot.Normal().getSample(size)
    estimator, wilks = ot_rss.StratifiedEstimator(sample, sample), ot.QuantileConfidence(p, 0.95)
    upper, lower = (estimator.getConfidenceInterval(ot_rss.Quantile(p), side=side) for side in ("upper", "lower"))
    assert upper.getUpperBound() == wilks.computeUnilateralConfidenceInterval(sample).getUpperBound()
    assert lower.getLowerBound() == wilks.computeUnilateralConfidenceInterval(sample, True).getLowerBound()
    assert not upper.getFiniteLowerBound()[0]


def test_too_few_runs_set_no_bound_and_a_refined_study_sets_one_from_64():
    quantile, sample = ot_rss.Quantile(0.95), ot.Normal().getSample(58)
    assert (
        not ot_rss.StratifiedEstimator(sample, sample)
        .getConfidenceInterval(quantile, side="upper")
        .getFiniteUpperBound()[0]
    )
    results = [result_of(IDENTITY, ot.Normal(2), MaximumCallsNumber=64) for _ in range(60)]
    bounds = [result.getConfidenceInterval(quantile, side="upper") for result in results]
    assert all(bound.getFiniteUpperBound()[0] for bound in bounds)
    assert_covers(bounds, stats.norm.ppf(0.95), 0.95)


def test_an_existing_sample_gets_students_interval_or_a_little_more():
    inputs = ot.Normal(2).getSample(2000)
    outputs = np.ravel(IDENTITY(inputs))
    estimator = pickle.loads(pickle.dumps(ot_rss.StratifiedEstimator(inputs, outputs)))
    assert estimator.getEstimate(ot_rss.Mean())[0] == pytest.approx(outputs.mean())
    assert 1 <= width(estimator.getConfidenceInterval(ot_rss.Mean()))[0] / (2 * 1.96 * stats.sem(outputs)) < 1.05
    assert estimator.getInputSample() == inputs
    with pytest.raises(ValueError, match="2000"):
        ot_rss.StratifiedEstimator(inputs, outputs[:5])
