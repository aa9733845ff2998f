import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from ot_rss.usecases import CubicModel
from tests.helpers import (
    algorithm_of,
    assert_covers,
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
        [result_of(model, distribution, kind, Statistics=list(truths), MaximumCallsNumber=256) for _ in range(12)]
        for kind in (GUIDED, ot_rss.RefinedStratifiedAlgorithm)
    )
    for statistic, truth in truths.items():
        errors = [np.array([each.getEstimate(statistic) for each in group]) - truth for group in (guided, plain)]
        assert_unbiased(errors[0], 0)
        assert np.square(errors[0]).sum() < np.square(errors[1]).sum() / 10
    assert all(result.isGuided() for result in guided)
    assert sum(guided[0].getWeights()) == pytest.approx(1)


@pytest.mark.parametrize(("statistic", "truth"), [(MEAN, 0.0), (TAIL, TAIL_PROBABILITY)], ids=["mean", "tail"])
def test_a_biased_surrogate_adds_no_bias(statistic, truth):
    # Good enough to be used, and wrong by half in the tail.
    surrogate = ot.SymbolicFunction(["a", "b"], ["a + b - 0.3 * max(a + b - 1.5, 0) + 0.02 * b^2"])
    settings = {
        "Statistics": [statistic],
        "MaximumCallsNumber": 100 if statistic == MEAN else 200,
        "Surrogate": surrogate,
    }
    results = [result_of(SUM, ot.Normal(2), GUIDED, **settings) for _ in range(100)]
    assert sum(result.isGuided() for result in results) > 50
    assert_unbiased([result.getEstimate(statistic)[0] for result in results], truth)
    assert_covers([result.getConfidenceInterval(statistic) for result in results], truth, 0.92)


def test_targeted_runs_crowd_the_threshold_reach_everywhere_and_never_repeat():
    result = result_of(SUM, ot.Normal(2), GUIDED, Statistics=[TAIL], MaximumCallsNumber=512)
    targeted = np.ravel(result.getOutputSample())[64:]
    assert (np.abs(targeted - 3) < 0.5).mean() > 10 * np.diff(stats.norm.cdf([2.5, 3.5], scale=np.sqrt(2)))[0]
    assert (targeted < 0).mean() >= 0.1
    assert len(np.unique(result.getInputSample(), axis=0)) == 512
    assert "leaves out any region" in str(result)


def test_a_useless_surrogate_falls_back_and_says_so():
    guided, plain = (
        result_of(WAVES, uniform(2), kind, seed=0, MaximumCallsNumber=256)
        for kind in (GUIDED, ot_rss.RefinedStratifiedAlgorithm)
    )
    assert not guided.isGuided()
    assert "fell back to plain refinement" in str(guided)
    assert guided.getConfidenceInterval(MEAN) == plain.getConfidenceInterval(MEAN)

    half = ot_rss.Probability(ot.Greater(), 0.5)
    results = [result_of(WAVES, uniform(2), GUIDED, Statistics=[half], MaximumCallsNumber=128) for _ in range(60)]
    assert not any(result.isGuided() for result in results)
    assert_unbiased([result.getEstimate(half)[0] for result in results], 1 / 3)
    assert_covers([result.getConfidenceInterval(half) for result in results], 1 / 3, 0.92)


def test_a_heavy_tail_does_not_make_the_surrogate_run_wild():
    case, variance = CubicModel("J"), ot_rss.Variance()
    results = [
        result_of(case.model, case.distribution, GUIDED, Statistics=[variance], MaximumCallsNumber=128)
        for _ in range(20)
    ]
    errors = np.array([result.getEstimate(variance)[0] for result in results]) / case.variance - 1
    assert np.abs(errors).max() < np.sqrt((case.kurtosis - 1) / 128)  # one standard error of Monte Carlo


def test_discrete_and_constant_inputs():
    distribution = ot.JointDistribution([ot.Bernoulli(0.3), ot.Dirac(2.0), ot.Poisson(3.0)])
    model, above = ot.SymbolicFunction(["a", "b", "c"], ["a * b + abs(c - 2)"]), ot_rss.Probability(ot.Greater(), 5.5)
    result = result_of(model, distribution, GUIDED, Statistics=[MEAN, above], MaximumCallsNumber=256)
    assert result.getConfidenceInterval(MEAN, 0.9999).contains([0.6 + 1 + 10 * np.exp(-3)])
    assert result.getConfidenceInterval(above, 0.9999).contains(
        [0.3 * stats.poisson.sf(5, 3) + 0.7 * stats.poisson.sf(7, 3)]
    )


def test_ask_waits_for_the_runs_that_it_depends_on():
    settings = {"seed": 0, "Statistics": [TAIL], "MaximumCallsNumber": 150}
    algorithm = algorithm_of(None, ot.Normal(2), GUIDED, **settings)
    for expected in (64, 64, 22):
        with pytest.warns(UserWarning, match=f"only {expected} runs"):
            ids, inputs = algorithm.ask(100)
        algorithm.tell(ids[::-1], np.array(SUM(inputs))[::-1])
    assert_same_result(algorithm.getResult(), result_of(SUM, ot.Normal(2), GUIDED, **settings))


def test_a_users_statistic_gets_plain_runs():
    class Top(ot_rss.Statistic):
        def compute(self, sample):
            return sample.computeQuantilePerComponent(0.75)

    result = result_of(SUM, ot.Normal(2), GUIDED, Statistics=[Top(), TAIL], MaximumCallsNumber=256)
    assert result.getConfidenceInterval(Top(), 0.9999).contains([np.sqrt(2) * stats.norm.ppf(0.75)])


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
    assert algorithm.getResult().getCallsNumber() == 64


def test_a_model_that_is_no_polynomial_in_a_long_tailed_input_is_not_made_worse():
    distribution = ot.JointDistribution([ot.LogNormal(), ot.Normal(), ot.Exponential()])
    model = ot.SymbolicFunction(["a", "b", "c"], ["log(1 + a) * b - 1 / (1 + c)"])
    settings = {"Statistics": [ot_rss.Variance()], "MaximumCallsNumber": 256}
    guided, plain = (
        np.var([result_of(model, distribution, kind, **settings).getEstimate(ot_rss.Variance())[0] for _ in range(15)])
        for kind in (GUIDED, ot_rss.RefinedStratifiedAlgorithm)
    )
    assert guided / plain < stats.f.ppf(0.999, 14, 14)
