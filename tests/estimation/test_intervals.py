import tracemalloc

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from ot_rss.estimation import bootstrap
from tests.helpers import assert_covers, assert_unbiased, uniform, width

pytestmark = pytest.mark.filterwarnings("ignore:The interval of")

METHODS = ("replicates", "pairs", "bootstrap")


class Median(ot_rss.Statistic):
    def compute(self, sample):
        return sample.computeQuantilePerComponent(0.5)


class OwnMean(ot_rss.Statistic):
    def compute(self, sample):
        return sample.computeMean()[0]


# For the sum of two standard normals.
TRUTHS = {
    ot_rss.Mean(): 0.0,
    ot_rss.Variance(): 2.0,
    ot_rss.StandardDeviation(): np.sqrt(2),
    ot_rss.Skewness(): 0.0,
    ot_rss.Quantile(0.9): np.sqrt(2) * stats.norm.ppf(0.9),
    ot_rss.Probability(ot.Greater(), 2.0): stats.norm.sf(np.sqrt(2)),
    Median(): 0.0,
}


def estimator_of(experiment, function=lambda x: x.sum(axis=1), copies=1):
    designs = [experiment.generateDesign() for _ in range(copies)]
    return ot_rss.StratifiedEstimator(designs, [function(np.array(design.getSample())) for design in designs])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("statistic", TRUTHS, ids=repr)
def test_coverage(method, statistic):
    copies = 8 if method == "replicates" else 1
    experiment = ot_rss.RefinedStratifiedExperiment(ot.Normal(2), 200 // copies, "random")
    count = 20 if isinstance(statistic, Median) and method != "replicates" else 60 if method == "bootstrap" else 150
    estimators = (estimator_of(experiment, copies=copies) for _ in range(count))
    intervals = [each.getConfidenceInterval(statistic, method=method) for each in estimators]
    assert_covers(intervals, TRUTHS[statistic], 0.93)
    assert np.isfinite(np.median([width(interval) for interval in intervals]))


@pytest.mark.parametrize(
    "statistic",
    [ot_rss.Mean(), ot_rss.Variance(), ot_rss.StandardDeviation(), ot_rss.Skewness(), ot_rss.Kurtosis()],
    ids=repr,
)
def test_influence_is_the_derivative_by_weight(statistic):
    values, weights = np.random.default_rng(0).exponential(size=(20, 1)), np.full(20, 0.05)
    moved = [statistic.compute(ot_rss.WeightedSample(values, weights + 1e-7 * row)) for row in np.eye(20)]
    slopes = (np.array(moved) - statistic.compute(ot_rss.WeightedSample(values, weights))) / 1e-7
    assert np.allclose(statistic.influence(values, weights), slopes, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("dimension", [1, 2, 3, 6])
def test_pairs_overstates_the_variance_of_a_linear_model_by_the_known_factor(dimension):
    # In cubes of side h, each axis adds h² / 12 to the variance, and the step to the partner adds h² / 2.
    size = 64
    variance = dimension * size ** (-2 / dimension) / 12 / size
    experiment = ot_rss.RefinedStratifiedExperiment(uniform(dimension), size, "random")
    runs = [estimator_of(experiment)._analysis._runs for _ in range(200)]
    errors = [each.pairs.error(ot_rss.Mean(), each.values, each.weights)[0] for each in runs]
    assert_unbiased(np.square(errors) / variance, 1 + 6 / dimension)


def test_errors_match_the_textbook_formulas():
    halves = ot_rss.Strata([[0], [0.8]], [[0.8], [1]])
    runs = estimator_of(ot_rss.StratifiedExperiment(ot.Normal(), halves, [30, 10]))._analysis._runs
    parts = np.array([0.8**2 * runs.values[:30].var(ddof=1) / 30, 0.2**2 * runs.values[30:].var(ddof=1) / 10])
    error, freedom = runs.pairs.error(ot_rss.Mean(), runs.values, runs.weights)
    assert (error[0], freedom[0]) == pytest.approx(
        (np.sqrt(parts.sum()), parts.sum() ** 2 / (parts**2 / [29, 9]).sum())
    )
    # 128 random perturbations measure a standard error to 1 part in 16.
    assert runs.pairs.error(OwnMean(), runs.values, runs.weights)[0] == pytest.approx(error, rel=4 / 16)

    runs = estimator_of(ot_rss.RefinedStratifiedExperiment(ot.Normal(2), 16), copies=5)._analysis._runs
    for statistic in (ot_rss.Mean(), OwnMean()):
        error, freedom = runs.replicates.error(statistic, runs.values, runs.weights)
        assert (error[0], freedom[0]) == pytest.approx((stats.sem(runs.values.reshape(16, 5).mean(axis=0)), 4))


@pytest.mark.parametrize("weights", [[0.5, 0.25, 0.125, 0.125], [1 / np.pi, 1 / np.e, 1 - 1 / np.pi - 1 / np.e]])
def test_bootstrap_draws_rows_by_weight(weights):
    counts = np.bincount(bootstrap._row_sampler(np.array(weights))(50_000))
    assert stats.chisquare(counts, 50_000 * np.array(weights)).pvalue > 0.001


def test_bootstrap_is_as_wide_as_monte_carlo_in_little_memory_and_leaves_the_generator_alone():
    size = 6000
    estimator = estimator_of(ot_rss.RefinedStratifiedExperiment(ot.Normal(2), size))
    ot.RandomGenerator.SetSeed(7)
    tracemalloc.start()
    interval = estimator.getConfidenceInterval(ot_rss.Mean(), method="bootstrap")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    after = ot.RandomGenerator.Generate()
    ot.RandomGenerator.SetSeed(7)
    assert after == ot.RandomGenerator.Generate()
    assert peak < 8 * 1000 * size / 4
    # The width between two percentiles of 1,000 resamples has a standard error of 3%.
    assert width(interval)[0] == pytest.approx(2 * 1.96 * np.sqrt(2 / size), rel=4 * 0.03)


@pytest.mark.parametrize("method", METHODS)
def test_bounds_stay_possible(method):
    estimator = estimator_of(ot_rss.RefinedStratifiedExperiment(ot.Normal(), 8), copies=4)

    def bounds(statistic):
        interval = estimator.getConfidenceInterval(statistic, method=method)
        return interval.getLowerBound()[0], interval.getUpperBound()[0]

    lower, upper = bounds(ot_rss.Probability(ot.Greater(), 9.0))
    assert lower == 0
    assert upper == pytest.approx(stats.binomtest(0, 32).proportion_ci().high, rel=0.07)
    assert bounds(ot_rss.Probability(ot.Less(), 9.0)) == pytest.approx((1 - upper, 1))
    assert bounds(ot_rss.Variance())[0] >= 0
    if method != "bootstrap":
        assert bounds(ot_rss.Quantile(0.999))[1] == np.inf


@pytest.mark.parametrize("method", ["replicates", "pairs"])
def test_a_jump_that_every_design_sees_alike_is_still_covered(method):
    experiment = ot_rss.RefinedStratifiedExperiment(uniform(1), 16)
    estimators = (estimator_of(experiment, lambda x: x < 0.51, copies=8) for _ in range(150))
    assert_covers([each.getConfidenceInterval(ot_rss.Mean(), method=method) for each in estimators], 0.51, 0.95)


@pytest.mark.parametrize("method", METHODS)
def test_cdf_band_holds_everywhere_at_once(method):
    hits, count = 0, 40
    for _ in range(count):
        estimator = estimator_of(ot_rss.RefinedStratifiedExperiment(ot.Normal(2), 32), copies=8)
        values, lower, estimate, upper = np.array(estimator.getCDFBand(method=method)).T
        exact = stats.norm.cdf(values / np.sqrt(2))
        hits += ((lower <= exact) & (exact <= upper)).all()
        assert ((lower <= estimate) & (estimate <= upper) & (upper - lower < 0.3)).all()
    assert hits >= stats.binom.ppf(0.001, count, 0.95)
    assert len(estimator.drawCDF(method=method).getDrawables()) == 3


def test_blocks_of_a_replicated_design_are_replicates():
    experiment, intervals = ot_rss.ReplicatedLHSExperiment(ot.Normal(2), 16), []
    for _ in range(100):
        design = experiment.generateDesign()
        design.extend(7 * 16)
        estimator = ot_rss.StratifiedEstimator(design, np.array(design.getSample()).prod(axis=1))
        intervals.append(estimator.getConfidenceInterval(ot_rss.Mean(), method="replicates"))
    assert_covers(intervals, 0.0, 0.95)


def test_estimator_keeps_its_runs_and_refuses_bad_input():
    design = ot_rss.RefinedStratifiedExperiment(ot.Normal(), 5).generateDesign()
    outputs, weights = np.arange(5.0), np.array(design.getWeights())
    estimator = ot_rss.StratifiedEstimator(design, outputs)
    before = estimator.getConfidenceInterval(ot_rss.Mean())
    with pytest.raises(ValueError, match="same design twice"):
        ot_rss.StratifiedEstimator([design, design], [outputs, outputs])
    with pytest.raises(ValueError, match="outputSample has NaN or infinite values in rows 3"):
        ot_rss.StratifiedEstimator(design, [0, 0, 0, np.nan, 0])
    design.extend(20)
    assert estimator.getEstimate(ot_rss.Mean())[0] == weights @ outputs
    assert estimator.getConfidenceInterval(ot_rss.Mean()) == before
    with pytest.raises(ValueError, match="design has 25 points"):
        ot_rss.StratifiedEstimator(design, outputs)
    for options, message in (
        ({"method": "replicates"}, "several independent designs"),
        ({"method": "magic"}, "method must be one of"),
        ({"level": 95}, "level must be"),
    ):
        with pytest.raises(ValueError, match=message):
            estimator.getConfidenceInterval(ot_rss.Mean(), **options)


@pytest.mark.parametrize("statistic", [*TRUTHS, ot_rss.Kurtosis()], ids=repr)
def test_one_point_gives_no_certainty(statistic):
    estimator = estimator_of(ot_rss.RefinedStratifiedExperiment(ot.Normal(), 1))
    assert width(estimator.getConfidenceInterval(statistic))[0] > 0.9


def test_an_event_that_no_run_has_met_gets_the_bound_of_clopper_and_pearson():
    design = ot_rss.RefinedStratifiedExperiment(ot.Uniform(0.0, 1.0), 64).generateDesign()
    estimator = ot_rss.StratifiedEstimator(design, design.getSample())
    interval = estimator.getConfidenceInterval(ot_rss.Probability(ot.Greater(), 2.0))
    assert interval.getUpperBound()[0] == pytest.approx(1 - 0.025 ** (1 / 64))
