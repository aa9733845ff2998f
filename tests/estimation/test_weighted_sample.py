import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ot_rss


@given(st.lists(st.integers(1, 5), min_size=3, max_size=20), st.floats(0, 1))
def test_whole_weights_act_as_copies(copies, level):
    copies = [1, *copies]
    values = np.random.default_rng(0).normal(size=(len(copies), 2))
    weighted, repeated = ot_rss.WeightedSample(values, copies), np.repeat(values, copies, axis=0)
    sample = ot.Sample(repeated)
    assert np.allclose(weighted.computeMean(), repeated.mean(axis=0))
    assert np.allclose(weighted.computeVariance(), repeated.var(axis=0))
    assert np.allclose(weighted.computeStandardDeviation(), repeated.std(axis=0))
    assert np.allclose(weighted.computeSkewness(), stats.skew(repeated))
    assert np.allclose(weighted.computeKurtosis(), stats.kurtosis(repeated, fisher=False))
    assert np.allclose(weighted.computeCovariance(), np.cov(repeated.T, ddof=0))
    assert np.allclose(weighted.computeLinearCorrelation(), sample.computeLinearCorrelation())
    assert np.allclose(weighted.computeSpearmanCorrelation()[0, 1], stats.spearmanr(repeated).statistic)
    assert np.allclose(weighted.computeQuantilePerComponent(level), sample.computeQuantilePerComponent(level))
    assert np.allclose(weighted.asDistribution().getMean(), repeated.mean(axis=0))
    for tail in (False, True):
        assert weighted.computeEmpiricalCDF(values[0], tail) == pytest.approx(
            sample.computeEmpiricalCDF(values[0], tail)
        )


def test_a_large_offset_costs_no_accuracy():
    rng = np.random.default_rng(0)
    shifted, weights = 1e9 + rng.exponential(size=5000), rng.random(5000)
    far, near = ot_rss.WeightedSample(shifted, weights), ot_rss.WeightedSample(shifted - 1e9, weights)
    assert far.computeMean()[0] == pytest.approx(1e9 + np.average(shifted - 1e9, weights=weights), abs=2e-7)
    for statistic in (ot_rss.Variance(), ot_rss.Skewness(), ot_rss.Kurtosis()):
        assert statistic.compute(far)[0] == pytest.approx(statistic.compute(near)[0], rel=1e-12)


def test_quantiles_ignore_points_without_weight_and_far_outliers():
    sample = ot_rss.WeightedSample([-1e300, 1.0, 2.0, 7.0], [1, 1, 8, 0])
    assert np.ravel(sample.computeQuantilePerComponent([0.5, 1.0])).tolist() == [2.0, 2.0]


@pytest.mark.parametrize(
    ("values", "weights", "message"),
    [
        ([1, 2], [1], "weights has shape"),
        ([1, 2], [1, -1], "non-negative: see rows 1"),
        ([1, 2], [np.inf, 1], "finite and non-negative: see rows 0"),
        ([1, 2], [0, 0], "all zero"),
        ([1, np.nan, np.inf], [1, 1, 1], "sample has NaN or infinite values in rows 1, 2"),
        ([[1], [1, 2]], [1, 1], "sample must be a rectangular"),
        ([], [], "at least one row"),
    ],
)
def test_bad_input(values, weights, message):
    with pytest.raises(ValueError, match=message):
        ot_rss.WeightedSample(values, weights)


def test_a_constant_has_no_shape():
    sample = ot_rss.WeightedSample([0.1] * 3, [1, 2, 4])
    assert (sample.computeMean()[0], sample.computeVariance()[0]) == (0.1, 0.0)
    for undefined in (sample.computeSkewness, sample.computeKurtosis, sample.buildHistogram, sample.buildKernelDensity):
        with pytest.raises(ValueError, match="constant"):
            undefined()


def test_histogram_and_kernel_density_use_the_weights():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=300), rng.exponential(size=300)
    sample = ot_rss.WeightedSample(values, weights)
    heights, edges = np.histogram(values, 7, weights=weights, density=True)
    assert np.allclose(
        np.ravel(sample.buildHistogram(0, 7).computePDF((edges[1:, None] + edges[:-1, None]) / 2)), heights
    )
    reference, grid = stats.gaussian_kde(values, weights=weights), np.linspace(-2, 2, 9)
    density = sample.buildKernelDensity(0, np.sqrt(reference.covariance[0, 0]))
    assert np.allclose(np.ravel(density.computePDF(grid[:, None])), reference(grid))


def test_default_densities_find_the_distribution_behind_unequal_weights():
    halves = ot_rss.Strata([[0], [0.5]], [[0.5], [1]])
    sample, weights = ot_rss.StratifiedExperiment(ot.Normal(), halves, [400, 3600]).generateWithWeights()
    weighted = ot_rss.WeightedSample(sample, weights)
    for density in (weighted.buildHistogram(), weighted.buildKernelDensity()):
        # Four standard errors of the CDF in the sparse half; without weights the error is 0.13.
        assert density.computeCDF(-1.0) == pytest.approx(stats.norm.cdf(-1), abs=4 * 0.25 / np.sqrt(400))


def test_statistics_are_values():
    assert ot_rss.Quantile(0.9) == ot_rss.Quantile(0.9) != ot_rss.Quantile(0.8)
    assert (
        ot_rss.Probability(ot.Greater(), 1) == ot_rss.Probability(ot.Greater(), 1.0) != ot_rss.Probability(ot.Less(), 1)
    )
    assert len({ot_rss.Mean(), ot_rss.Mean(), ot_rss.Variance()}) == 2
    with pytest.raises(ValueError, match="p must be strictly between"):
        ot_rss.Quantile(95)
    with pytest.raises(TypeError, match="operator"):
        ot_rss.Probability(">", 1.0)


@pytest.mark.parametrize("operator", [ot.Less(), ot.LessOrEqual(), ot.Greater(), ot.GreaterOrEqual(), ot.Equal()])
def test_probability_compares_as_openturns_does(operator):
    values, weights = [0.0, 1.0, 2.0], [1, 2, 4]
    expected = np.average([operator(value, 1.0) for value in values], weights=weights)
    assert ot_rss.Probability(operator, 1.0).compute(ot_rss.WeightedSample(values, weights))[0] == pytest.approx(
        expected
    )
