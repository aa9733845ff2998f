"""Studies of a solver that fails in a region, under each policy, against closed forms and quadrature."""

import pickle
import sys
import warnings
import zlib

import numpy as np
import openturns as ot
import pytest
from scipy import integrate, stats

import ot_rss
from ot_rss.command.main import main
from tests.helpers import algorithm_of, assert_covers, result_of, width

GUIDED, PLAIN = ot_rss.GuidedStratifiedAlgorithm, ot_rss.RefinedStratifiedAlgorithm
BAR = {"load": stats.norm(250, 25), "area": stats.lognorm(0.05)}
DIVERGES = BAR["load"].sf(325)
SEEDS = range(5)


def above(threshold, output=None):
    return ot_rss.Probability(ot.Greater(), threshold, output)


def diverging(x):
    if x["load"] > 325:
        raise RuntimeError("the solver diverged")
    return x["load"] / x["area"]


def sound_and_above(threshold):
    """The probability that the solver converges, and that the stress passes the threshold."""
    return integrate.quad(lambda load: BAR["load"].pdf(load) * BAR["area"].cdf(load / threshold), 100, 325)[0]


def bar_study(seed, **settings):
    goal = {"Statistics": [above(350)], "MaximumRelativeWidth": 0.2, "MaximumCallsNumber": 300}
    return result_of(diverging, BAR, GUIDED, seed, **goal | settings)


@pytest.fixture(scope="module")
def unknown():
    return [bar_study(seed) for seed in SEEDS]


@pytest.fixture(scope="module")
def as_event():
    return [bar_study(seed, FailedRunPolicy="event") for seed in SEEDS]


def test_by_default_the_interval_holds_both_readings_and_the_study_stops_to_name_the_choices(unknown):
    intervals = [result.getConfidenceInterval(above(350)) for result in unknown]
    assert (sound_and_above(350), sound_and_above(350) + DIVERGES) == pytest.approx((2.10e-4, 1.56e-3), rel=0.01)
    assert_covers(intervals, 2.10e-4, 0.95)
    assert_covers(intervals, 1.56e-3, 0.95)
    for result in unknown:
        assert not result.hasConverged()
        assert result.getCallsNumber() < 100
        assert "setFailedRunPolicy" in result.getStopReason()
        assert DIVERGES / 3 < result.getFailedProbability() < 3 * DIVERGES


def test_given_success_the_region_that_fails_is_left_out(unknown):
    truth = sound_and_above(350) / (1 - DIVERGES)
    assert_covers(
        [result.getConditionalOnSuccess().getConfidenceInterval(above(350)) for result in unknown], truth, 0.95
    )

    longer = bar_study(0, MinimumCallsNumber=140).getConditionalOnSuccess()
    interval = longer.getConfidenceInterval(above(350))
    assert interval.contains([truth])
    assert width(interval) < 0.5 * truth  # the surrogate alone would give twice the truth
    sample = longer.asDataFrame("sample")
    assert sample.weight[sample.load > 325].sum() < 0.05 * DIVERGES


def test_a_mean_given_success_is_that_of_the_truncated_law():
    model, mean = (lambda x: np.nan if x[0] > 1 else x[0] + x[1]), ot_rss.Mean()
    results = [result_of(model, ot.Normal(2), GUIDED, seed, MaximumCallsNumber=100) for seed in SEEDS]
    intervals = [result.getConditionalOnSuccess().getConfidenceInterval(mean) for result in results]
    assert_covers(intervals, stats.truncnorm(-np.inf, 1).mean(), 0.95)
    assert max(map(width, intervals)) < 0.1  # 100 plain runs of Monte Carlo would give 0.5


@pytest.mark.parametrize("threshold", [350, 360])
def test_as_the_event_failures_count_in_every_probability(as_event, threshold):
    truth = sound_and_above(threshold) + DIVERGES
    intervals = [result.getConfidenceInterval(above(threshold)) for result in as_event]
    assert_covers(intervals, truth, 0.95)
    assert max(map(width, intervals)) < 0.4 * truth


def test_failures_have_their_own_share_of_the_limits():
    limits = ot_rss.OutOfLimits({0: (50.0, 350.0)})
    shares = bar_study(0, Statistics=[limits], FailedRunPolicy="event").getLimitShares()
    assert list(shares.getDescription()) == ["y0 is below 50", "y0 exceeds 350", "the model fails"]
    assert list(shares) == pytest.approx([0, 2.10e-4 / 1.56e-3, DIVERGES / 1.56e-3], abs=0.05)


def test_a_flat_border_is_found_in_few_runs():
    def model(x):
        return np.nan if x[1] + x[2] > 4.4 else np.exp(0.2 * x[0])

    goal = {"Statistics": [above(1.9)], "MaximumRelativeWidth": 0.3, "MaximumCallsNumber": 190}
    results = [result_of(model, ot.Normal(3), GUIDED, seed, FailedRunPolicy="event", **goal) for seed in SEEDS]
    assert all(result.hasConverged() for result in results)
    truth = 1 - stats.norm.cdf(np.log(1.9) / 0.2) * stats.norm.cdf(4.4 / 2**0.5)
    assert_covers([result.getConfidenceInterval(above(1.9)) for result in results], truth, 0.95)


def test_a_solver_that_only_passes_or_fails_is_guided_by_its_border():
    goal = {"Statistics": [above(1.0)], "MaximumRelativeWidth": 0.3, "MaximumCallsNumber": 200}
    result = result_of(lambda x: np.nan if x[0] > 3 else 0.0, ot.Normal(2), GUIDED, FailedRunPolicy="event", **goal)
    assert result.hasConverged()
    assert result.isGuided()
    assert result.getEstimate(above(1.0))[0] == pytest.approx(stats.norm.sf(3), rel=0.3)


def test_a_category_in_which_the_solver_always_fails_is_its_region():
    inputs = [stats.rv_discrete(values=(range(3), [0.6, 0.004, 0.396])), stats.norm()]
    goal = {"Statistics": [above(3.0)], "MaximumRelativeWidth": 0.3, "MaximumCallsNumber": 110}
    result = result_of(lambda kind, x: np.nan if kind == 1 else x, inputs, GUIDED, FailedRunPolicy="event", **goal)
    truth = 0.004 + 0.996 * stats.norm.sf(3)
    assert result.getConfidenceInterval(above(3.0)).contains([truth])
    assert result.getFailedProbability() == pytest.approx(0.004, rel=0.1)


@pytest.mark.parametrize("policy", ["unknown", "event"])
@pytest.mark.parametrize(
    ("fails", "mass"),
    [(lambda a, b: 1 < b < 1.2, 0.0436), (lambda a, b: zlib.crc32(repr(a).encode()) % 14 == 0, 1 / 14)],
    ids=["in a band", "anywhere"],
)
def test_a_lone_failure_far_out_is_not_taken_for_a_far_region(fails, mass, policy):
    goal = {
        "Statistics": [above(3.0)],
        "MaximumRelativeWidth": 0.2,
        "MaximumCallsNumber": 64,
        "FailedRunPolicy": policy,
    }
    results = [
        result_of(lambda a, b: np.nan if fails(a, b) else a, ot.Normal(2), GUIDED, seed, **goal) for seed in range(6)
    ]
    met = [result for result in results if result.getFailedRuns()]
    assert len(met) > 2
    assert not any(result.hasConverged() and result.getFailedProbability() < mass / 10 for result in met)
    if policy == "event":
        assert_covers([result.getConfidenceInterval(above(3.0)) for result in met], mass + DIVERGES, 0.95)


def test_failures_that_are_wrongly_called_random_are_warned_of_by_every_answer():
    goal = {"Statistics": [above(3.0)], "MaximumCallsNumber": 64, "FailedRunPolicy": "random"}
    result = result_of(lambda a, b: np.nan if a > 3.2 else a, ot.Normal(2), GUIDED, **goal)
    given_success = result.getConditionalOnSuccess()
    answers = [result.getImportanceFactors, result.getWeightedSample, result.drawExceedance, result.getCDFBand]
    for answer in [*answers, lambda: given_success.getConfidenceInterval(above(3.0))]:
        with pytest.warns(UserWarning) as caught:
            answer()
        assert any("cluster" in str(each.message) for each in caught)
    assert result.getFailedProbability() < 0.02 < len(result.getFailedRuns()) / 64


def test_a_question_that_failures_hide_blames_them(unknown):
    with pytest.warns(UserWarning, match="would settle it have failed"):
        unknown[1].getEstimate(above(450))


def test_the_place_of_a_failure_is_no_part_of_its_cause(tmp_path):
    def unlicensed(x):
        raise RuntimeError("no licence") if x[0] > 1 else ValueError("the mesh is bad (see the log)")

    policy = {"test_failure_model|line|runs": "event", r"log\)$": "random"}
    result = result_of(
        unlicensed, ot.Normal(), FailedRunPolicy=policy, MaximumCallsNumber=16, RunFolder=tmp_path / "runs"
    )
    assert "test_failure_model" in result.getFailedRuns()[0]
    assert not result._analysis.failed.meanings.event.any()
    assert np.array_equal(result._analysis.failed.meanings.random, np.ravel(result.getInputSample()) <= 1)


def test_a_failed_run_has_explored_nothing(unknown):
    for result in unknown:
        assert result.getErrorBudget(above(350))["unseen regions"][0] > DIVERGES


# Exit status 3 is a collapse, and 9 a licence server that is down, for one run in ten.
SOLVER = "import sys; sys.exit(9 if @run_seed@ % 10 == 0 else 3 if @x@ > 1.5 else print('y', @x@))"
BY_CAUSE = {"status 3": "event", "status 9": "random"}


def test_each_exit_status_of_a_real_command_has_its_own_meaning(tmp_path):
    (tmp_path / "solver.py").write_text(SOLVER)
    model = ot_rss.CommandModel(
        [sys.executable, "-SE", "solver.py"], [tmp_path / "solver.py"], {"y": ("stdout", "y (.+)")}
    )
    settings = {"Statistics": [above(5.0)], "MaximumCallsNumber": 256, "StudyFile": tmp_path / "study.db"}
    result = result_of(model, {"x": stats.norm()}, FailedRunPolicy=BY_CAUSE, RunFolder=tmp_path / "runs", **settings)
    for each in (result, ot_rss.loadResult(tmp_path / "study.db"), pickle.loads(pickle.dumps(result))):
        interval = each.getConfidenceInterval(above(5.0))
        assert interval.contains([stats.norm.sf(1.5)])
        assert not interval.contains([0.1 + 0.9 * stats.norm.sf(1.5)])
        assert "are left out as random, and 0 could have had any output" in str(each)
    main(["report", str(tmp_path / "study.db"), str(tmp_path / "report.html")])
    assert "status 9" in (tmp_path / "report.html").read_text(encoding="utf-8").split("cause matches")[2]


def by_cause(x):
    if ot_rss.getCurrentRun().seed % 10 == 0:
        raise RuntimeError("no license")
    if x[0] > 1.5:
        raise RuntimeError("diverged")
    if x[0] < -2:
        raise RuntimeError("bad mesh")
    return x[1]


@pytest.mark.parametrize("kind", [PLAIN, GUIDED])
def test_a_cause_that_no_key_matches_is_unknown(kind):
    policy, event = {"diverge": "event", "licen[cs]e": "random"}, above(9.0)
    result = result_of(by_cause, ot.Normal(2), kind, Statistics=[event], FailedRunPolicy=policy, MaximumCallsNumber=256)
    interval = result.getConfidenceInterval(event)
    assert interval.contains([stats.norm.sf(1.5)])
    assert interval.contains([stats.norm.sf(1.5) + stats.norm.sf(2)])
    assert width(interval) < 0.09  # the random failures would add 0.1
    with pytest.raises(ValueError, match="runs failed"):
        result.getEstimate(event)


@pytest.mark.parametrize(
    ("policy", "message"),
    [({"(": "event"}, "no regular expression"), ({3: "event"}, "as text"), ({"a": "crash"}, "policy\\['a'\\]"),
     ({"event": "diverge"}, "write {'diverge': 'event'}"), (["event"], "policy must be")],
)  # fmt: skip
def test_a_wrong_policy_is_refused_and_the_old_one_stays(policy, message):
    algorithm = algorithm_of(diverging, BAR, FailedRunPolicy=BY_CAUSE)
    with pytest.raises((TypeError, ValueError), match=message):
        algorithm.setFailedRunPolicy(policy)
    algorithm.getFailedRunPolicy().clear()
    assert algorithm.getFailedRunPolicy() == BY_CAUSE


def test_a_study_is_not_given_up_while_its_failing_region_seems_to_be_below_the_limit():
    def model(x):
        return np.nan if x[1] < -3 else x[0]

    goal = {"Statistics": [above(2)], "MaximumRelativeWidth": 0.2, "MaximumCallsNumber": 200}
    results = [result_of(model, ot.Normal(2), GUIDED, seed, **goal) for seed in range(10)]
    assert all(result.hasConverged() or result.getFailedProbability() > 0.005 for result in results)


def test_a_failed_probability_that_the_runs_do_not_decide_comes_with_its_upper_bound():
    def model(x):
        return np.nan if x[0] > 3.2 else x[0]

    goal = {"Statistics": [ot_rss.Quantile(0.9)], "MaximumRelativeWidth": 0.2}
    results = [result_of(model, ot.Normal(3), GUIDED, seed, **goal) for seed in range(8)]
    for result in [each for each in results if each.getFailedRuns()]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimate = result.getFailedProbability()
        assert caught or estimate > stats.norm.sf(3.2) / 10
        assert bool(caught) == (", or up to" in result.getWarnings()[0])


def test_a_rare_event_that_counts_failures_warns_if_none_has_occurred():
    goal = {"Statistics": [above(3)], "MaximumRelativeWidth": 0.2}
    sound = ot.SymbolicFunction(["a", "b"], ["a"])
    (warning,) = result_of(sound, ot.Normal(2), GUIDED, 0, FailedRunPolicy="event", **goal).getWarnings()
    assert "no run has failed in that way" in warning
    assert not result_of(sound, ot.Normal(2), GUIDED, 0, **goal).getWarnings()


def test_so_does_a_rare_event_that_is_asked_for_afterwards():
    sound = ot.SymbolicFunction(["a", "b"], ["a"])
    result = result_of(sound, ot.Normal(2), GUIDED, 0, FailedRunPolicy="event", MaximumAbsoluteWidth=0.1)
    assert not result.getWarnings()
    for ask in (result.getEstimate, result.getConfidenceInterval):
        with pytest.warns(UserWarning, match="no run has failed in that way"):
            ask(above(2.5))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            ask(above(0.5))


def test_a_refusal_quotes_a_cause_that_the_policy_does_not_explain():
    def model(x):
        if abs(x[0]) > 1:
            raise RuntimeError("diverged" if x[0] > 0 else "bad mesh")
        return x[0]

    goal = {"Statistics": [above(0)], "MaximumCallsNumber": 32, "FailedRunPolicy": {"diverge": "event"}}
    for seed in SEEDS:
        assert "bad mesh" in result_of(model, ot.Normal(), PLAIN, seed, **goal).getStopReason()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_border_that_is_too_thin_for_the_candidates_still_widens_the_interval():
    """With this seed, no candidate lies in the band of doubt, and the border is wrong for 0.07% of the probability."""

    def model(x):
        return np.nan if x[0] > x[1] else x[0]

    square = ot.JointDistribution([ot.Uniform(0, 1)] * 2)
    result = result_of(model, square, GUIDED, 1, Statistics=[ot_rss.Mean(), above(0.5)], MaximumCallsNumber=256)
    given_success = result.getConditionalOnSuccess()
    assert given_success.getConfidenceInterval(ot_rss.Mean()).contains([1 / 3])
    assert given_success.getConfidenceInterval(above(0.5)).contains([1 / 4])
