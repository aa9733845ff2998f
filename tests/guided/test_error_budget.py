"""Each term against a case worked by hand, and the budget as a user sees it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from ot_rss.estimation.influence import Posterior
from ot_rss.guided import error_budget as terms
from ot_rss.guided.failure_model import FailureChances
from ot_rss.guided.guided_evidence import Glitches
from ot_rss.guided.odd_runs import OddRuns, upsets
from ot_rss.guided.stage_estimate import StageEstimate
from ot_rss.guided.strays import Strays
from ot_rss.stopping.exploration import Exploration
from tests.helpers import result_of, width

GUIDED, MEAN, LEVEL, Z = ot_rss.GuidedStratifiedAlgorithm, ot_rss.Mean(), 0.975, stats.norm.ppf(0.975)


def column(*values):
    return np.array(values, dtype=float)[:, None]


# Of an output with mean 0 and standard deviation 2.
OF_MEAN = MEAN.influence_function(column(-2, 2), np.full(2, 0.5))
OF_EVENT = ot_rss.Probability(ot.Greater(), 0.0).influence_function(column(-2, 2), np.full(2, 0.5))


def stage(spread, runs):
    """Two equally likely candidates, at -2 and 2, which are run as they fall."""
    candidates = Posterior(column(-2, 2), column(spread, spread), column(spread, spread))
    return StageEstimate(np.empty(0), np.empty(0), candidates, np.full(2, 0.5), np.ones(2), leverage=1 / runs)


def odd_runs(runs, outputs, predicted):
    evidence = SimpleNamespace(odd_runs=runs, outputs=outputs, control=SimpleNamespace(at_runs=predicted))
    return terms.odd_runs(evidence, OF_MEAN, None, LEVEL)


def test_observed_errors_have_few_degrees_of_freedom_if_few_runs_carry_them():
    assert terms.observed_errors(column(1, -1, 1, -1), LEVEL) == pytest.approx(stats.t.ppf(LEVEL, 2 + 4) * 2)
    assert terms.observed_errors(column(1, -1, 0, 0), LEVEL) == pytest.approx(stats.t.ppf(LEVEL, 2 + 2) * 2**0.5)


@pytest.mark.parametrize(("error", "review", "margin"), [(1, None, 0.5), (3, None, 1.5), (1, stage(2, 4), 1.0)])
def test_expected_errors_follow_the_spread_the_surprise_and_the_newest_fit(error, review, margin):
    last = Posterior(np.zeros((4, 1)), np.ones((4, 1)), np.ones((4, 1)))
    outputs = np.full((4, 1), error)
    runs = SimpleNamespace(in_advance=(outputs, last))
    evidence = SimpleNamespace(
        stages=[stage(1, 4)], next_stage=review, last_predictions=last, last_outputs=outputs, odd_runs=runs
    )
    assert terms.expected_errors(evidence, OF_MEAN, LEVEL) == pytest.approx(Z * margin)


def test_a_wrong_side_that_no_run_would_find_counts_by_its_probability():
    errors, weights = column(1e-4, 1e-4), np.array([1e-4, 1.0])
    assert terms.expected_margin(errors, weights, False, 1.0) == pytest.approx(np.hypot(1e-4, 1e-4))


def test_a_cliff_fills_three_quarters_of_the_gap_behind_an_odd_run():
    none = np.empty((0, 1))
    runs = OddRuns(column(9, 3.2), column(1, 3), np.array([0.01, 0.1]), 1000, 8, (none, none), None)
    assert odd_runs(runs, none, none) == pytest.approx(0.75 * 0.01 * 8)
    assert odd_runs(replace(runs, count=50), none, none) == pytest.approx(0.75 * 2 / 50 * 8)
    assert Exploration(column(3, 2, 1, 0.5, -9, -9, -9, -9)).gaps()[:3] == pytest.approx(stats.norm.sf([2, 1, 0.5]))


@pytest.mark.parametrize(("inputs", "gap"), [(2, 0.5), (100, -np.log(0.025))])
def test_a_recent_jump_leaves_a_gap_that_grows_with_the_inputs(inputs, gap):
    none = np.empty((0, 1))
    runs = OddRuns(none, none, np.empty(0), 100, inputs, (none, none), None)
    assert odd_runs(runs, column(9, 30), column(1, 20)) == pytest.approx(0.75 * gap / 100 * 8)


@pytest.mark.parametrize(
    ("inputs", "outputs", "jump"), [(8, (9, 12, 30), 8), (8, (9, 1, 30), 0), (3, (9, 12, 30), 0), (4, (12, 7, 9), 6)]
)
def test_among_many_inputs_the_second_largest_unforeseen_jump_is_remembered(inputs, outputs, jump):
    none = np.empty((0, 1))
    runs = OddRuns(none, none, np.empty(0), 100, inputs, (column(*outputs), column(1, 1, 20)), None)
    assert odd_runs(runs, none, none) == pytest.approx(0.75 * inputs / 4 / 100 * jump)


def test_a_jump_that_is_both_remembered_and_recent_gets_the_bound_of_plain_runs():
    none = np.empty((0, 1))
    runs = OddRuns(none, none, np.empty(0), 100, 4, (column(9, 12), column(1, 1)), None)
    expected = 0.75 * -np.log(0.025) / 100 * 5
    assert odd_runs(runs, column(6), column(1)) == pytest.approx(expected)


def test_an_event_that_the_surrogate_did_not_foresee_gets_the_bound_of_plain_runs():
    met, foreseen = np.array([[1, 1], [1, 1], [1, 1], [0, 0]]) > 0, np.array([[1, 1], [0, 1], [0, 0], [1, 0]]) > 0
    assert terms.unplaced_event(met, foreseen, 100, LEVEL) == pytest.approx([3.689 / 100, 0], rel=1e-3)


def test_the_pools_of_two_stages_add_by_their_shares():
    means = np.array([np.arange(8), 2 * np.arange(8)])[:, :, None]
    expected = stats.t.ppf(LEVEL, 7) * np.sqrt((0.25 * 6 + 0.25 * 24) / 8)
    assert terms.pool(means, np.full(2, 0.5), LEVEL) == pytest.approx(expected)


def test_a_revision_counts_only_beyond_what_the_runs_had_corrected_and_the_pool_explains():
    sets = np.array([1.5, 2.5, 0.2]) + column(-0.1, 0.1)  # their mean has a standard error of 0.1
    assert terms.revision(sets, np.ones(3), np.full(3, 2), LEVEL) == pytest.approx([0, 0.4, 0.7])


def test_an_unseen_region_is_in_the_event_or_six_deviations_out():
    assert Exploration(column(2, -3)).unseen == pytest.approx(stats.norm.sf(2))
    assert terms.unseen_regions(0.01, OF_EVENT, LEVEL) == pytest.approx(0.01)
    assert terms.unseen_regions(0.01, OF_MEAN, LEVEL) == pytest.approx(0.01 * 6 * 2)


def test_one_glitch_in_a_hundred_runs_allows_for_the_upper_end_of_its_rate():
    evidence = SimpleNamespace(stages=[stage(1, 4)], glitches=Glitches(column(5), 100, np.array([True, False])))
    upper = stats.chi2.ppf(LEVEL, 4) / 2 / 100
    assert terms.glitches(evidence, column(0.01, 9), OF_MEAN, LEVEL) == pytest.approx(5 * upper - 0.01)


def test_failed_runs_and_the_candidates_that_may_fail_could_lie_on_either_side_of_a_threshold():
    scattered = SimpleNamespace(newest=stage(1, 4), failed_weights=np.array([3e-4, 4e-4]))
    assert terms.failed_runs(scattered, OF_EVENT, LEVEL) == pytest.approx(7e-4 + Z * 5e-4)

    # Only the candidate below the threshold may fail, so the probability could rise and not fall.
    chances = FailureChances(np.zeros(2), np.zeros(2), hidden=np.array([-1.9, -2.0]), as_event=True)
    in_region = SimpleNamespace(newest=replace(stage(1, 4), failures=chances), failed_weights=np.empty(0))
    assert terms.failed_runs(in_region, OF_EVENT, LEVEL).ravel() == pytest.approx([0, 0.5])


@pytest.mark.parametrize(
    ("late_runs", "repeats"),
    [
        ([(9, 6)], 0),
        ([(9, 6), (3, 6), (6, 10), (12, 9), (2, 5.5)], 4),
        ([(9, 6), (7, 8.9), (1, 5), (11, 30)], 0),
    ],
    ids=["one upset", "five upsets", "small, or far from the threshold"],
)
def test_upsets_put_a_share_of_a_tail_in_doubt(late_runs, repeats):
    event = ot_rss.Probability(ot.Greater(), 8.0).influence_function(column(-2, 2), np.full(2, 0.5))
    newest = replace(stage(1, 4), pool=column(0, 9), pool_weights=np.array([0.99, 0.01]))
    pairs = np.zeros((299, 2))
    pairs[:100] = 9, 5  # the first third is forgotten
    pairs[100 : 100 + len(late_runs)] = late_runs
    runs = OddRuns(None, None, None, 299, 3, tuple(np.hsplit(pairs, 2)), None)
    assert upsets(runs, newest, event) == pytest.approx(0.01 * 4 * 3 * np.sqrt(repeats) / 299)
    likely = replace(newest, pool_weights=np.array([0.02, 0.98]))
    assert upsets(replace(runs, inputs=20), likely, event) == pytest.approx(0.02 * 4 * 8 * np.sqrt(repeats) / 299)


def test_a_stray_gives_every_candidate_within_its_reach_a_chance_to_cross():
    event = ot_rss.Probability(ot.Greater(), 8.0).influence_function(column(-2, 2), np.full(2, 0.5))
    outputs, predicted = np.full((2, 29, 1), 8.0)
    # The first is forgotten, the fourth was expected, and the last lies far from the threshold.
    outputs[[9, 10, 11, 12, 13], 0] = 9.0, 8.5, 7.8, 8.07, 1.0
    predicted[13] = 2.0
    strays = Strays.of(outputs, Posterior(predicted, *np.full((2, 29, 1), 0.01)), event)
    assert strays.chances_to_cross(column(8.1, 7.7, 8.6), event) == pytest.approx(column(2, 1, 0) / (4 * 18))


def test_a_pool_cannot_resolve_less_than_a_few_points_of_the_rarer_side():
    resolution = terms.pool_resolution(np.array([0.001, 0.003, 0.996]), column(0.996, 0.996, -0.004), OF_EVENT, LEVEL)
    assert resolution == pytest.approx(3.689 * 0.0025, rel=1e-3)


def test_the_budget_makes_up_the_interval_grows_with_the_level_and_names_what_holds_a_study_back():
    result = result_of(
        lambda x: 10 + x[0] + abs(x[1]), ot.Normal(2), GUIDED, MaximumRelativeWidth=1e-5, MaximumCallsNumber=40
    )
    budget = {name: point[0] for name, point in result.getErrorBudget(MEAN).items()}
    observed, expected, odd, *others, failed = budget.values()
    half_width = np.linalg.norm([max(observed, expected, odd), *others]) + failed
    assert width(result.getConfidenceInterval(MEAN))[0] == pytest.approx(2 * half_width)
    assert terms.CAUSES[max(budget, key=budget.get)] in result.getStopReason()
    low, high = (result._analysis.bounds(MEAN, level, "replicates") for level in (0.5, 0.9999))
    assert all(low.terms[name][0] < term < high.terms[name][0] for name, term in budget.items() if term)
    assert low.width[0] < 0.35 * 2 * half_width < 0.35 * high.width[0] / 1.98


def test_at_95_percent_the_unseen_term_is_the_mass_beyond_the_runs_and_of_the_untried_categories():
    event = ot_rss.Probability(ot.Greater(), 1.0)
    inputs = [stats.norm(), stats.rv_discrete(values=([0, 1, 2], [0.5, 1e-7, 0.5 - 1e-7]))]
    goal = {"Statistics": [event], "MaximumRelativeWidth": 0.2}
    result = result_of(lambda x: x[0], inputs, GUIDED, **goal)
    assert 1 not in np.array(result.getInputSample())[:, 1]
    beyond = Exploration(result._analysis.plan.scores(result.getCallsNumber())).unseen
    assert result.getErrorBudget(event)["unseen regions"][0] == pytest.approx(beyond + 1e-7, rel=1e-9, abs=0)


def test_a_study_does_not_converge_within_a_stage_whose_start_was_too_wide():
    narrow_inside = 0
    for seed in range(4):
        result = result_of(lambda x: x[0] + abs(x[1]), ot.Normal(2), GUIDED, seed, MaximumAbsoluteWidth=0.02)
        progress, size = result._analysis.progress, result.getCallsNumber()
        inside = range(progress.check_before(size) + 1, size)
        narrow_inside += sum(map(progress._meets_goal, inside))
        assert not any(map(progress.converged, inside))
    assert narrow_inside
