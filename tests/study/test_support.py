"""Answers that the runs were not made for: each holds, grows, warns or is refused."""

import warnings

import numpy as np
import openturns as ot
import pytest
from scipy import integrate, stats

import ot_rss
from tests.helpers import algorithm_of, assert_covers, assert_near, result_of, width

GUIDED, PLAIN = ot_rss.GuidedStratifiedAlgorithm, ot_rss.RefinedStratifiedAlgorithm
BAR = {"load": stats.norm(250, 25), "area": stats.lognorm(0.05)}
MEAN = ot_rss.Mean()


def above(threshold):
    return ot_rss.Probability(ot.Greater(), threshold)


def stress(x):
    return x["load"] / x["area"]


def tail_study(model, inputs, event, seed, budget=300):
    return result_of(
        model, inputs, GUIDED, seed, Statistics=[event], MaximumRelativeWidth=0.2, MaximumCallsNumber=budget
    )


def test_a_study_of_a_mean_answers_a_far_tail():
    truth = BAR["load"].sf(335)
    for seed in range(8):
        result = result_of(lambda x: x["load"], {"load": BAR["load"]}, GUIDED, seed, MaximumRelativeWidth=0.005)
        assert result.getConfidenceInterval(above(335)).contains([truth])
        assert truth / 2 < result.getEstimate(above(335))[0] < 2 * truth
    curves = {each.getLegend(): np.array(each.getData()) for each in result.drawExceedance().getDrawables()}
    assert np.all(curves["95% interval"][:, 1] >= BAR["load"].sf(curves["95% interval"][:, 0]))
    assert np.all(curves[""][:, 1] <= BAR["load"].sf(curves[""][:, 0]))


@pytest.mark.parametrize(("kind", "threshold"), [(GUIDED, 420.0), (PLAIN, 325.0)])
def test_an_estimate_that_the_runs_do_not_decide_warns_and_going_on_as_it_says_settles_it(kind, threshold):
    algorithm, event = algorithm_of(stress, BAR, kind, MaximumRelativeWidth=0.05), above(threshold)
    algorithm.run()
    with pytest.warns(UserWarning, match=r"do not decide .* would settle it: add it with setStatistics"):
        algorithm.getResult().getEstimate(event)

    algorithm.setStatistics([MEAN, event])
    algorithm.setMaximumRelativeWidth(0.6)
    algorithm.run()
    truth = integrate.quad(lambda area: BAR["area"].pdf(area) * BAR["load"].sf(threshold * area), 0.6, 1.4)[0]
    assert algorithm.getResult().hasConverged()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert algorithm.getResult().getEstimate(event)[0] == pytest.approx(truth, rel=0.6)


def test_the_advice_names_an_absolute_width_that_would_keep_the_study_from_going_on():
    algorithm, event = algorithm_of(lambda a, b: a + b, ot.Normal(2), GUIDED, MaximumAbsoluteWidth=0.2), above(7.0)
    algorithm.run()
    with pytest.warns(UserWarning, match="set a relative width, remove the absolute width"):
        algorithm.getResult().getEstimate(event)

    algorithm.setStatistics([event])
    algorithm.setMaximumRelativeWidth(0.4)
    algorithm.setMaximumAbsoluteWidth(None)
    algorithm.run()
    assert_near(algorithm.getResult(), event, stats.norm.sf(7 / 2**0.5))


@pytest.mark.filterwarnings("ignore:There is no estimate")
def test_the_advice_settles_a_tail_given_success():
    event = above(4.5)
    algorithm = algorithm_of(lambda a, b: a + b if a < 1.5 else np.nan, ot.Normal(2), GUIDED, MaximumRelativeWidth=0.2)
    algorithm.run()
    with pytest.warns(UserWarning, match="add it with setStatistics.., ask for more runs with setMinimumCallsNumber"):
        algorithm.getResult().getConditionalOnSuccess().getEstimate(event)

    algorithm.setStatistics([event])
    algorithm.setMinimumCallsNumber(200)
    algorithm.run()
    truth = integrate.quad(lambda a: stats.norm.pdf(a) * stats.norm.sf(4.5 - a), -8, 1.5)[0] / stats.norm.cdf(1.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimate = algorithm.getResult().getConditionalOnSuccess().getEstimate(event)[0]
    assert estimate == pytest.approx(truth, rel=0.5)


def test_a_quantile_beyond_the_runs_warns():
    with pytest.warns(UserWarning, match="anything from .* to inf"):
        result_of(stress, BAR, MaximumCallsNumber=64).getEstimate(ot_rss.Quantile(0.9999))


def test_a_rare_category_that_mostly_fails_is_covered():
    capacities, chances = np.array([3, 3.2, -1, 3.5, 3.1]), [0.4, 0.3, 0.005, 0.195, 0.1]
    inputs, event = [stats.rv_discrete(values=(range(5), chances)), stats.norm()], ot_rss.Probability(ot.Less(), 0.0)
    results = [tail_study(lambda k, x: capacities[int(k)] - x, inputs, event, seed) for seed in range(12)]
    assert all(result.hasConverged() for result in results)
    assert_covers(
        [result.getConfidenceInterval(event) for result in results], stats.norm.sf(capacities) @ chances, 0.95
    )


def test_runs_of_an_older_model_that_lacks_a_mode_do_not_mislead():
    inputs = {"load": stats.lognorm(0.1, scale=250), "area": stats.lognorm(0.05), "imp": stats.norm()}
    goal, intervals = {"Statistics": [above(370)], "MaximumRelativeWidth": 0.2, "MaximumCallsNumber": 300}, []
    for seed in range(12):
        algorithm = algorithm_of(lambda x: stress(x) * (1 + 0.25 * max(x["imp"] - 2, 0)), inputs, GUIDED, seed, **goal)
        scores = 2 * np.random.default_rng(seed).standard_normal((200, 3))
        older = np.column_stack([250 * np.exp(0.1 * scores[:, 0]), np.exp(0.05 * scores[:, 1]), scores[:, 2]])
        algorithm.addRuns(older, older[:, :1] / older[:, 1:2])
        algorithm.run()
        intervals.append(algorithm.getResult().getConfidenceInterval(above(370)))
    assert_covers(intervals, 5.89e-4, 0.95)


@pytest.mark.parametrize("corrects", [False, True])
def test_a_log_of_the_studys_own_runs_teaches_it_nothing(corrects):
    def ishigami(a, b, c):
        return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)

    intervals = []
    for adds_log in (False, True):
        algorithm = algorithm_of(ishigami, [ot.Uniform(-np.pi, np.pi)] * 3, GUIDED, 1, MaximumCallsNumber=60)
        algorithm.run()
        result = algorithm.getResult()
        if adds_log:
            algorithm.addRuns(np.round(result.getInputSample(), 3), result.getOutputSample())
        if corrects:
            algorithm.tell([2], [result.getOutputSample()[2, 0] + 1e-6], replace=True)
        else:
            algorithm.setMaximumCallsNumber(120)
            algorithm.run()
        intervals.append(algorithm.getResult().getConfidenceInterval(MEAN))
    assert intervals[1] == intervals[0]
    assert intervals[1].contains([3.5])


def test_the_factors_of_an_event_that_surrounds_the_centre_are_even():
    for seed in range(2):
        result = tail_study(lambda x, y: np.hypot(x, y), ot.Normal(2), above(3.7), seed)
        assert list(result.getImportanceFactors()) == pytest.approx([0.5, 0.5], abs=0.1)


@pytest.mark.parametrize("question", ["getImportanceFactors", "getMeanPointInEventDomain", "getFailureRegions"])
def test_a_few_runs_in_an_event_cannot_tell_where_it_occurs(question):
    result = result_of(lambda x, y: x + y, ot.Normal(2), Statistics=[above(3.3)], MaximumCallsNumber=256)
    with pytest.warns(UserWarning, match="cannot tell where"):
        getattr(result, question)()


PLATE = {"F": stats.gumbel_r(105e3, 8e3), "fy": stats.lognorm(0.06, scale=380)}


def plate(x):
    return x["F"] / 1e6 + max(0, x["F"] - 390 * x["fy"]) * 3e-5


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_probability_is_not_zero_once_a_run_is_in_the_event():
    # Few studies are corrected down to zero, and which ones are depends on the processor's rounding.
    for seed in range(300):
        result = tail_study(plate, PLATE, above(0.2), seed, 24)
        if np.max(result.getOutputSample()) <= 0.2:
            continue
        assert result.getEstimate(above(0.2))[0] > 0
        assert sum(result.getImportanceFactors()) == pytest.approx(1)
        evidence = result._analysis.evidence(above(0.2))
        if evidence.weights @ (evidence.values > 0.2) <= 0:
            return
    pytest.fail("the corrections took no probability to zero, so the case was not tried")


def test_the_refusal_of_a_lighter_load_gives_its_true_reason():
    result = tail_study(plate, PLATE, above(0.2), 0, 24)
    with pytest.raises(ValueError, match=r"0.47% of it lies where no run can go.* or less than 1e-15\. Make a study"):
        result.getReweighted(PLATE | {"F": stats.gumbel_r(90e3, 8e3)})


@pytest.mark.parametrize("constant", [{}, {"length": 2.0}])
def test_a_dict_keeps_the_correlation_of_the_study(constant, tmp_path):
    inputs = {"R": stats.norm(10, 1)} | constant | {"S": stats.norm(7, 1)}
    law, event = ot_rss.buildDistribution(inputs, {("R", "S"): 0.5}), ot_rss.Probability(ot.Less(), 0.0)
    goal = {"Statistics": [event], "MaximumRelativeWidth": 0.2, "StudyFile": tmp_path / "study.db"}
    result = result_of(lambda x: x["R"] - x["S"], law, GUIDED, **goal)
    tighter, pearson = inputs | {"R": stats.norm(10, 0.8)}, 2 * np.sin(np.pi / 12)
    truth = stats.norm.sf(3 / np.sqrt(1.64 - 1.6 * pearson))
    assert truth == pytest.approx(4.35e-4, rel=0.01)
    for each in (result, ot_rss.loadResult(tmp_path / "study.db")):
        assert each.getReweighted(tighter).getEstimate(event)[0] == pytest.approx(truth, rel=0.2)
    independent = result.getReweighted(ot_rss.buildDistribution(tighter))
    assert independent.getEstimate(event)[0] == pytest.approx(stats.norm.sf(3 / 1.64**0.5), rel=0.2)


def test_a_list_keeps_another_copula_and_a_law_that_has_none_is_refused():
    marginals = [ot.Normal(), ot.Normal()]
    result = result_of(lambda a, b: a * b, ot.JointDistribution(marginals, ot.ClaytonCopula(2)), MaximumCallsNumber=256)
    assert result.getReweighted(marginals).getEstimate(MEAN)[0] == pytest.approx(result.getEstimate(MEAN)[0])
    joint = ot.Student(5, [0, 0], [1, 1], ot.CorrelationMatrix([[1, 0.6], [0.6, 1]]))
    with pytest.raises(ValueError, match="as one joint distribution"):
        result_of(lambda a, b: a * b, joint, MaximumCallsNumber=64).getReweighted(marginals)


@pytest.mark.parametrize("copula", [ot.ClaytonCopula(1), ot.GumbelCopula(1.5)])
def test_a_guided_study_can_be_reweighted_under_any_copula(copula):
    law, event = ot.JointDistribution([ot.Normal(10, 1), ot.Normal(7, 1)], copula), ot_rss.Probability(ot.Less(), 0.0)
    result = tail_study(lambda r, s: r - s, law, event, 0, 24)
    same = result.getReweighted([ot.Normal(10, 1), ot.Normal(7, 1)])
    assert same.getEstimate(MEAN)[0] == pytest.approx(result.getEstimate(MEAN)[0])


def test_a_dict_names_its_inputs_even_by_their_default_names():
    result = result_of(lambda a, b: a, ot.Normal(2), MaximumCallsNumber=512)
    shifted = result.getReweighted({"X1": stats.norm(), "X0": stats.norm(0.3)})
    assert shifted.getEstimate(MEAN)[0] == pytest.approx(0.3, abs=0.05)


def test_the_upper_bound_for_a_tighter_tolerance_lies_above_the_truth():
    tighter = BAR | {"load": stats.norm(250, 7.5)}
    for seed in range(20):
        result = result_of(stress, BAR, seed=seed, MaximumCallsNumber=1024).getReweighted(tighter)
        assert result.getConfidenceInterval(above(320), side="upper").getUpperBound()[0] >= 9.6e-6


def test_a_what_if_that_makes_an_untried_category_likely_is_refused():
    inputs = {"load": stats.norm(250, 25), "damaged": stats.bernoulli(0.002)}
    result = result_of(lambda x: x["load"] * (1 + 0.8 * x["damaged"]), inputs, MaximumCallsNumber=128)
    assert not np.array(result.getInputSample())[:, 1].any()
    with pytest.raises(
        ValueError, match=r"no run has damaged = 1, to which it gives the probability 0\.1\. Make a study"
    ):
        result.getReweighted(inputs | {"damaged": stats.bernoulli(0.1)})
    assert result.getReweighted(inputs | {"load": stats.norm(245, 25)}).getConfidenceInterval(MEAN).contains([245.4])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_what_if_allows_for_the_tail_that_it_moves_beyond_the_runs():
    scale = 25 * 6**0.5 / np.pi
    skewed = {"load": stats.gumbel_r(250 - np.euler_gamma * scale, scale)}
    results = [
        result_of(lambda x: x["load"], {"load": BAR["load"]}, seed=seed, MaximumCallsNumber=128) for seed in range(40)
    ]
    intervals = [result.getReweighted(skewed).getConfidenceInterval(MEAN) for result in results]
    assert_covers(intervals, 250, 0.95)
    assert np.median([width(interval) for interval in intervals]) < 25


def test_a_warning_points_at_the_line_of_the_user():
    result = result_of(lambda x: x[0], ot.Normal(), MaximumCallsNumber=64)
    with pytest.warns(UserWarning, match="do not decide") as caught:
        result.getReliabilityIndex(ot_rss.Probability(ot.Greater(), 5.0))
    assert [each.filename for each in caught] == [__file__]


def test_a_mean_under_a_heavier_tail_does_not_rest_on_a_rare_point_of_the_pool():
    model = ot.SymbolicFunction(["a", "b"], ["a + 0.3 * a^2 + 0.3 * b"])
    laws = [ot.GumbelMuSigma(0, 1).getDistribution(), ot.Normal()]
    intervals = []
    for seed in range(20):
        result = result_of(model, ot.Normal(2), GUIDED, seed, MaximumAbsoluteWidth=0.05)
        intervals.append(result.getReweighted(laws).getConfidenceInterval(MEAN))
    assert_covers(intervals, 0.3, 0.95)


def test_a_probability_whose_interval_says_nothing_comes_with_a_warning():
    result = result_of(lambda x: x[0], ot.Normal(), seed=0, MaximumCallsNumber=8)
    with pytest.warns(UserWarning, match="do not decide"):
        assert 0.1 < result.getEstimate(above(0.0))[0] < 0.9  # so no bound can be ten times as far out


def test_a_what_if_of_a_what_if_keeps_its_dependence():
    inputs = {"a": ot.Normal(), "b": ot.Normal()}
    tail = ot_rss.Probability(ot.Greater(), 3.5)
    result = result_of(lambda a, b: a + b, inputs, GUIDED, 0, Statistics=[tail], MaximumRelativeWidth=0.1)
    dependent = result.getReweighted(ot.Normal([0, 0], ot.CovarianceMatrix([[1, 0.5], [0.5, 1]])))
    narrower = dependent.getReweighted(inputs | {"b": ot.Normal(0, 0.9)})
    assert_near(narrower, tail, [stats.norm.sf(3.5 / np.sqrt(1 + 0.81 + 0.9))])


def test_a_what_if_that_lies_where_the_model_fails_says_that_its_estimate_is_a_guess():
    def model(kind, x):
        return np.nan if kind == 2 else kind + x

    def inputs(chance):
        return {"kind": stats.rv_discrete(values=([0, 1, 2], [0.91 - chance, 0.09, chance])), "x": stats.norm()}

    tail = ot_rss.Probability(ot.Greater(), 3.0)
    result = result_of(model, inputs(0.001), GUIDED, 0, Statistics=[tail], MaximumCallsNumber=64)
    assert result.getFailedRuns()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result.getEstimate(MEAN)
    with pytest.warns(UserWarning, match="fails on about 30% of the probability"):
        result.getReweighted(inputs(0.3)).getEstimate(MEAN)


def test_a_probability_of_success_that_counts_the_failed_runs_comes_with_a_warning():
    holds, fails = ot_rss.Probability(ot.Greater(), 0.0), ot_rss.Probability(ot.Less(), 0.0)
    settings = {"Statistics": [fails], "FailedRunPolicy": "event", "MaximumCallsNumber": 128}
    result = result_of(lambda x: np.nan if x[1] > 1.5 else 2.5 - x[0], ot.Normal(2), seed=0, **settings)
    assert not result.getWarnings()
    with pytest.warns(UserWarning, match="ask for the opposite event"):
        result.getEstimate(holds)
