import numpy as np
import openturns as ot
import pytest
import threadpoolctl
from scipy import special, stats

import ot_rss
from ot_rss.guided import training
from ot_rss.usecases import CubicModel
from tests.helpers import (
    algorithm_of,
    assert_covers,
    assert_near,
    assert_same_result,
    assert_unbiased,
    recording,
    result_of,
    uniform,
)

pytestmark = pytest.mark.filterwarnings("ignore:The interval of")

GUIDED, MEAN = ot_rss.GuidedStratifiedAlgorithm, ot_rss.Mean()
SUM = ot.SymbolicFunction(["a", "b"], ["a + b"])
TAIL = ot_rss.Probability(ot.Greater(), 3.0)
TAIL_PROBABILITY = stats.norm.sf(3 / np.sqrt(2))
WAVES = ot.SymbolicFunction(["a", "b"], ["sin(4000 * pi_ * a * (1 + b))"])


def test_moments_quantiles_and_probabilities_of_dependent_vector_outputs_beat_plain_refinement():
    distribution = ot.Normal([0, 0], [1, 1], ot.CorrelationMatrix([[1, 0.5], [0.5, 1]]))
    model = ot.SymbolicFunction(["a", "b"], ["a + b", "2 * b"])
    exact = stats.norm(scale=np.array([np.sqrt(3), 2]))
    truths = {MEAN: 0, ot_rss.Variance(): exact.var(), ot_rss.Quantile(0.99): exact.ppf(0.99), TAIL: exact.sf(3)}
    guided, plain = (
        [result_of(model, distribution, kind, Statistics=list(truths), MaximumCallsNumber=32) for _ in range(4)]
        for kind in (GUIDED, ot_rss.RefinedStratifiedAlgorithm)
    )
    for statistic, truth in truths.items():
        errors = [np.array([each.getEstimate(statistic) for each in group]) - truth for group in (guided, plain)]
        assert np.square(errors[0]).sum() < np.square(errors[1]).sum() / 100
    assert all(result.isGuided() for result in guided)
    assert sum(guided[0].getWeights()) == pytest.approx(1)


# The tail is so near that every few studies make a run where the surrogate is wrong. Only then is their mean normal.
@pytest.mark.parametrize(
    ("statistic", "truth"), [(MEAN, 0.0), (ot_rss.Probability(ot.Greater(), 0.0), 0.5)], ids=["mean", "tail"]
)
def test_a_surrogate_that_is_forced_to_be_wrong_adds_no_bias(statistic, truth, monkeypatch):
    data = training.TrainingData
    monkeypatch.setattr(
        training, "TrainingData", lambda inputs, outputs, *rest: data(inputs, 0.8 * outputs - 0.5, *rest)
    )
    settings = {"Statistics": [statistic], "MaximumCallsNumber": 32, "MaximumAbsoluteWidth": 0.01}
    results = [result_of(SUM, ot.Normal(2), GUIDED, **settings) for _ in range(30)]
    assert_unbiased([result.getEstimate(statistic)[0] for result in results], truth)
    # The same check fails for the surrogate alone, so it would catch an estimator that lost its correction.
    controls = [result._analysis.evidence(statistic).control for result in results]
    with pytest.raises(AssertionError):
        assert_unbiased([statistic.on_arrays(each.pool, each.pool_weights)[0] for each in controls], truth)


def test_a_users_surrogate_saves_runs_and_is_corrected():
    model = ot.SymbolicFunction(["a", "b"], ["sin(40 * a * b) + a"])
    coarse = ot.SymbolicFunction(["a", "b"], ["2 * sin(40 * a * b) + 5"])
    result = result_of(model, uniform(2), GUIDED, Surrogate=coarse, MaximumAbsoluteWidth=0.02)
    assert result.getCallsNumber() < 100
    truth = 0.5 + (np.euler_gamma + np.log(40) - special.sici(40)[1]) / 40
    assert_near(result, MEAN, [truth])


@pytest.mark.parametrize("probability", [1e-3, 1e-8])
def test_a_rare_event_with_two_opposite_regions(probability):
    event = ot_rss.Probability(ot.Greater(), 2 * stats.norm.isf(probability / 2) ** 2)
    model = ot.SymbolicFunction(["a", "b", "c"], ["(a + b)^2"])
    result = result_of(model, ot.Normal(3), GUIDED, Statistics=[event], MaximumRelativeWidth=0.2)
    assert result.hasConverged()
    assert result.getCallsNumber() < 200
    assert_near(result, event, [probability])


def test_a_kink_in_the_tail_is_covered():
    model = ot.SymbolicFunction(["a", "b"], ["1 + a + 5 * max(a + b - 3, 0)"])
    results = [result_of(model, ot.Normal(2), GUIDED, MaximumRelativeWidth=0.05) for _ in range(50)]
    truth = 1 + 5 * (np.sqrt(2) * stats.norm.pdf(3 / np.sqrt(2)) - 3 * TAIL_PROBABILITY)
    intervals = [result.getConfidenceInterval(MEAN) for result in results]
    assert_covers(intervals, truth, 0.95)


def test_an_easy_model_stops_by_48_runs():
    model = ot.SymbolicFunction(["a", "b", "c"], ["10 + a + 2 * b - c + 0.05 * a * b"])
    result = result_of(model, ot.Normal(3), GUIDED, MaximumAbsoluteWidth=0.05)
    assert result.hasConverged()
    assert result.getCallsNumber() <= 48


def test_runs_crowd_the_threshold_reach_everywhere_never_repeat_and_are_drawn():
    def rippled(a, b):  # an exact surrogate would have no reason to prefer the threshold
        return a + b + 0.1 * np.sin(40 * a)

    result = result_of(rippled, ot.Normal(2), GUIDED, Statistics=[TAIL], MaximumCallsNumber=128)
    guided = np.ravel(result.getOutputSample())[16:]
    assert (np.abs(guided - 3) < 0.5).mean() > 5 * np.diff(stats.norm.cdf([2.5, 3.5], scale=np.sqrt(2)))[0]
    assert (guided < 0).mean() >= 0.12 / 2  # half of the defensive share
    assert len(np.unique(result.getInputSample(), axis=0)) == 128
    assert "do not allow for a narrow region" in str(result)
    safe, failing = (np.array(cloud.getData()) for cloud in result.drawRuns("X1", 0).getDrawables())
    assert len(safe) + len(failing) == 128
    assert rippled(*safe.T[::-1]).max() <= 3 < rippled(*failing.T[::-1]).min()


def test_a_useless_surrogate_falls_back_and_says_so():
    result = result_of(WAVES, uniform(2), GUIDED, MaximumCallsNumber=600)
    assert not result.isGuided()
    assert "fell back to plain refinement" in str(result)
    # Four standard errors of Monte Carlo on each side, for a variance of 1/2.
    assert_near(result, MEAN, [0.0], width_at_zero=8 * np.sqrt(0.5 / 600))


def test_a_solver_that_fails_far_out_does_not_block_the_answer():
    model = recording(lambda x: np.where(np.abs(x).max(axis=1) > 3.8, np.nan, 5 + np.exp(x[:, 0] / 2) + x[:, 1]), 2)[0]
    result = result_of(model, ot.Normal(2), GUIDED, MaximumRelativeWidth=0.01)
    assert result.getFailedRuns()
    assert result.hasConverged()
    assert "The intervals allow for them" in result.getWarnings()[0]
    assert_near(result, MEAN, [5 + np.exp(1 / 8)])


def test_points_stay_in_the_support_and_each_stage_fills_a_block():
    distribution = ot.JointDistribution([ot.Beta(0.5, 2, 0, 1), ot.Exponential()])
    model, blocks = recording(lambda x: np.sqrt(x).sum(axis=1), 2)
    result_of(model, distribution, GUIDED, BlockSize=20, MaximumCallsNumber=80)
    assert [len(block) for block in blocks] == [20] * 4
    assert all(distribution.getRange().contains(np.vstack(blocks)))


def test_each_statistic_can_name_its_output():
    model = ot.SymbolicFunction(["a", "b"], ["5 + a", "a + b"])
    model.setOutputDescription(["height", "load"])
    mean, tail = ot_rss.Mean("height"), ot_rss.Probability(ot.Greater(), 3.0, output="load")
    result = result_of(model, ot.Normal(2), GUIDED, Statistics=[mean, tail], MaximumRelativeWidth=0.1)
    assert result.hasConverged()
    assert_near(result, mean, [5.0])
    assert_near(result, tail, [TAIL_PROBABILITY])
    with pytest.raises(ValueError, match="depth"):
        result_of(model, ot.Normal(2), GUIDED, Statistics=[ot_rss.Mean("depth")])


def test_a_heavy_tail_does_not_make_the_surrogate_run_wild():
    case, variance = CubicModel("J"), ot_rss.Variance()
    results = [
        result_of(case.model, case.distribution, GUIDED, Statistics=[variance], MaximumCallsNumber=128)
        for _ in range(3)
    ]
    errors = np.array([result.getEstimate(variance)[0] for result in results]) / case.variance - 1
    assert np.abs(errors).max() < np.sqrt((case.kurtosis - 1) / 128)  # one standard error of Monte Carlo


def test_discrete_and_constant_inputs():
    distribution = ot.JointDistribution([ot.Bernoulli(0.3), ot.Dirac(2.0), ot.Poisson(3.0)])
    model, above = ot.SymbolicFunction(["a", "b", "c"], ["a * b + abs(c - 2)"]), ot_rss.Probability(ot.Greater(), 5.5)
    result = result_of(model, distribution, GUIDED, Statistics=[MEAN, above], MaximumCallsNumber=128)
    assert_near(result, MEAN, [0.6 + 1 + 10 * np.exp(-3)])
    assert_near(result, above, [0.3 * stats.poisson.sf(5, 3) + 0.7 * stats.poisson.sf(7, 3)])


def test_ask_waits_for_the_runs_that_it_depends_on():
    settings = {"seed": 0, "Statistics": [TAIL], "MaximumCallsNumber": 37}
    algorithm = algorithm_of(None, ot.Normal(2), GUIDED, **settings)
    for expected in (16, 8, 8, 5):
        with pytest.warns(UserWarning, match=f"only {expected} runs"):
            ids, inputs = algorithm.ask(100)
        algorithm.tell(ids[::-1], np.array(SUM(inputs))[::-1])
    assert_same_result(algorithm.getResult(), result_of(SUM, ot.Normal(2), GUIDED, **settings))


def test_a_users_statistic_gets_plain_runs():
    class Top(ot_rss.Statistic):
        def compute(self, sample):
            return sample.computeQuantilePerComponent(0.75)

    result = result_of(SUM, ot.Normal(2), GUIDED, Statistics=[Top(), TAIL], MaximumCallsNumber=256)
    law = stats.norm(scale=np.sqrt(2))
    error = np.sqrt(0.75 * 0.25 / 100) / law.pdf(law.ppf(0.75))  # of 100 independent runs
    assert result.getEstimate(Top())[0] == pytest.approx(law.ppf(0.75), abs=4 * error)
    assert "Guidance did not help Top()" in str(result)


def test_bad_settings():
    algorithm = GUIDED(SUM, ot.Normal(2))
    with pytest.raises(ValueError, match="guided study"):
        algorithm.setIntervalMethod("pairs")
    with pytest.raises(ValueError, match="guided study"):
        algorithm.setExperiment(ot.MonteCarloExperiment())
    with pytest.raises(ValueError, match="surrogate has 2 outputs"):
        algorithm.setSurrogate(ot.IdentityFunction(2))
    algorithm.setSurrogate(recording(lambda x: np.full(len(x), np.nan), 2)[0])
    with pytest.raises(ValueError, match="surrogate has NaN"):
        algorithm.run()
    algorithm.setSurrogate(None)
    assert algorithm.getResult().getCallsNumber() == 16


def test_a_model_that_is_no_polynomial_in_a_long_tailed_input_is_not_made_worse():
    distribution = ot.JointDistribution([ot.LogNormal(), ot.Normal(), ot.Exponential()])
    model = ot.SymbolicFunction(["a", "b", "c"], ["log(1 + a) * b - 1 / (1 + c)"])
    settings = {"Statistics": [ot_rss.Variance()], "MaximumCallsNumber": 64}
    inverse = np.e * special.exp1(1)  # the mean of 1 / (1 + c), whose square has the mean 1 - inverse
    truth = stats.norm.expect(lambda z: np.logaddexp(0, z) ** 2) + 1 - inverse - inverse**2

    def squared_error(kind, count):
        results = [result_of(model, distribution, kind, **settings) for _ in range(count)]
        return np.mean([(result.getEstimate(ot_rss.Variance())[0] - truth) ** 2 for result in results])

    # Guidance must be shown to be better: an equal error would pass once in 1,000 times.
    assert squared_error(GUIDED, 8) / squared_error(ot_rss.RefinedStratifiedAlgorithm, 30) < stats.f.ppf(0.001, 8, 30)


def test_the_band_of_the_cdf_holds_in_the_bulk_that_the_runs_of_a_rare_event_shun():
    rare = ot_rss.Probability(ot.Greater(), 7.0)
    result = result_of(SUM, ot.Normal(2), GUIDED, Statistics=[rare], MaximumRelativeWidth=0.2)
    values, lower, _, upper = np.array(result.getCDFBand()).T
    exact = stats.norm.cdf(values, scale=np.sqrt(2))
    assert ((lower <= exact) & (exact <= upper)).all()
    assert np.diff(exact).max() < 0.1


def test_an_output_has_one_estimate_however_it_is_asked_for():
    algorithm = algorithm_of(
        lambda x: [abs(x[0]) + (x[1] > 1), np.exp(x[1])], ot.Normal(2), GUIDED, MaximumCallsNumber=64
    )
    algorithm.run()
    both = algorithm.getResult()._analysis.latest(MEAN).rows
    assert np.array_equal(algorithm.getResult()._analysis.latest(ot_rss.Mean(0)).rows, both[:1])
    algorithm.setTargetOutputs([0])
    assert np.array_equal(algorithm.getResult()._analysis.latest(MEAN).rows, both)


def test_a_pilot_that_is_cut_short_says_so_and_gives_no_absurd_estimate():
    event = ot_rss.Probability(ot.Less(), 0.0)
    settings = {"Statistics": [event], "MaximumRelativeWidth": 0.2, "MaximumCallsNumber": 100}
    result = result_of(lambda x: 3 - x.sum() / 200**0.5, ot.Normal(200), GUIDED, **settings)
    assert result.getEstimate(event)[0] == 0 < 0.00135 < result.getConfidenceInterval(event).getUpperBound()[0]
    assert "the pilot needs 400 runs" in result.getStopReason()
    assert "fell back" not in str(result)


def test_the_order_of_many_tails_does_not_matter():
    rare = ot_rss.Probability(ot.Greater(), 5.0)
    events = [*(ot_rss.Probability(ot.Less(), t) for t in (-1, -1.2, -1.4, -1.6, -1.8, -2)), rare]
    settings = {"seed": 0, "MaximumRelativeWidth": 0.2, "MaximumCallsNumber": 200}
    last, first = (
        result_of(lambda x: np.sum(x) / 2, ot.Normal(4), GUIDED, Statistics=s, **settings)
        for s in (events, events[::-1])
    )
    assert last.hasConverged()
    assert last.getInputSample() == first.getInputSample()
    assert_near(last, rare, stats.norm.sf(5))


def test_our_own_algebra_has_one_thread_and_the_model_keeps_its_own():
    seen = {}

    def noting(who):
        return lambda x: seen.setdefault(who, []).append(threads()) or np.array(x)[:, :1]

    def threads():
        return {each["num_threads"] for each in blas.info()}

    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    model, surrogate = (ot.PythonFunction(2, 1, func_sample=noting(who)) for who in ("model", "surrogate"))
    with blas.limit(limits=2):
        own = threads()
        result_of(model, ot.Normal(2), GUIDED, Surrogate=surrogate, MaximumCallsNumber=24)
    assert set().union(*seen["model"]) == own != {1} == set().union(*seen["surrogate"])


def test_runs_are_drawn_against_another_input():
    graph = result_of(lambda x: x[0], ot.Normal(3), GUIDED, MaximumCallsNumber=16).drawRuns(1)
    assert (graph.getXTitle(), graph.getYTitle()) == ("X1", "X0")


@pytest.mark.parametrize(
    ("correlation", "empty"), [(0.95, ("topleft", "bottomright")), (-0.95, ("topright", "bottomleft"))]
)
def test_the_legend_of_the_runs_goes_where_there_are_none(correlation, empty):
    inputs = ot.Normal([0.0, 0.0], ot.CovarianceMatrix([[1, correlation], [correlation, 1]]))
    assert result_of(SUM, inputs, MaximumCallsNumber=256).drawRuns().getLegendPosition() in empty
