"""Outputs that equal the threshold: flags, counts and clipped values."""

import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ot_rss
from ot_rss.estimation.influence import Posterior
from ot_rss.estimation.limits import Margin
from ot_rss.estimation.ties import clear_of_ties, grid_step
from tests.helpers import assert_covers, assert_near, result_of

GUIDED = ot_rss.GuidedStratifiedAlgorithm
OPERATORS = [ot.Less(), ot.LessOrEqual(), ot.Greater(), ot.GreaterOrEqual()]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def studied(model, statistic, budget=150, seed=0):
    settings = {"Statistics": [statistic], "MaximumRelativeWidth": 0.3, "MaximumCallsNumber": budget}
    return result_of(model, ot.Normal(2), GUIDED, seed, **settings)


@given(st.lists(st.integers(-3, 3), min_size=2).filter(lambda values: len(set(values)) > 1), st.sampled_from(OPERATORS))
def test_the_cleared_threshold_sorts_the_runs_alike_and_ties_with_none(values, operator):
    outputs = np.array(values) / 10
    condition = ot_rss.Probability(operator, outputs[0])
    cleared, _ = clear_of_ties(condition, outputs)
    assert np.array_equal(cleared.indicator(outputs), condition.indicator(outputs))
    assert np.abs(outputs - cleared.getThreshold()).min() > 0.049


def test_the_threshold_hardly_moves_into_a_gap_that_a_continuous_output_could_fill():
    cleared, _ = clear_of_ties(ot_rss.Probability(ot.Greater(), 2.0), np.array([2.0, 2.0, 2.0, np.nan, 3.0, 3.001]))
    assert 2 < cleared.getThreshold() < 2.005


@pytest.mark.parametrize("outputs, gap", [([0, 0, 1, 2, 2], 0), ([0, 1, 1], 1), ([0, 2, 3], 0), ([1, 1], 0)])
def test_a_gap_is_in_doubt_unless_the_outputs_go_in_large_steps(outputs, gap):
    assert clear_of_ties(ot_rss.Probability(ot.Greater(), 1.0), np.array(outputs, dtype=float)).doubtful_gap == gap


@given(st.integers(0, 10**6), st.integers(-300, 300), st.sampled_from([0, 0.3]), st.sampled_from(OPERATORS))
def test_a_threshold_moves_midway_between_the_rounded_outputs_that_it_separates(seed, steps, fraction, operator):
    outputs = np.random.default_rng(seed).standard_normal(40).round(2)
    outputs = outputs[outputs != steps / 100]
    condition = ot_rss.Probability(operator, (steps + fraction) / 100)
    cleared, _ = clear_of_ties(condition, outputs)
    grid = np.arange(-600, 600) / 100
    assert np.array_equal(cleared.indicator(grid), condition.indicator(grid))
    assert np.abs(grid - cleared.getThreshold()).min() == pytest.approx(0.005)


@given(
    st.integers(0, 10**6),
    st.sampled_from([99.0, 99.97, 100.0, 100.3, 101.0, 102.5]),
    st.sampled_from([1e-7, 0.01, 1.0, -1.0, 1e6]),
    st.sampled_from(OPERATORS),
)
def test_the_step_of_significant_digits_grows_at_a_power_of_ten(seed, limit, unit, operator):
    def printed(values):
        return np.array([float(f"{unit * value:.3g}") for value in values])

    outputs = printed([*np.random.default_rng(seed).uniform(97, 103, 40), 102, *np.arange(991, 1000) / 10])
    condition = ot_rss.Probability(operator, float(f"{unit * limit:.4g}"))
    cleared, _ = clear_of_ties(condition, outputs)
    unrounded = np.arange(98.005, 104, 0.01)
    assert np.array_equal(cleared.indicator(unit * unrounded), condition.indicator(printed(unrounded)))


@pytest.mark.parametrize(("step", "beyond"), [(0.1, [100.4]), (0.1, []), (0.5, [101.0])])
def test_an_even_grid_keeps_its_step_at_a_power_of_ten(step, beyond):
    outputs = np.append(100 - step * np.arange(12), beyond)
    cleared, _ = clear_of_ties(ot_rss.Probability(ot.Greater(), 100.0), outputs)
    assert cleared.getThreshold() == pytest.approx(100 + step / 2)


@pytest.mark.parametrize("largest_count", [99, 100])
@pytest.mark.parametrize(("beyond", "gap"), [([110], 10), ([110, 130], 0), ([107], 0), ([110, 137], 0)])
def test_one_round_output_leaves_the_step_in_doubt(largest_count, beyond, gap):
    outputs = np.append(np.arange(85.0, largest_count + 1), beyond)
    assert clear_of_ties(ot_rss.Probability(ot.Greater(), 100.0), outputs).doubtful_gap == pytest.approx(gap)


@pytest.mark.parametrize("offset", [1e4, 1e9, -2e6])
def test_smooth_outputs_beside_a_round_number_are_not_taken_for_printed_ones(offset):
    condition = ot_rss.Probability(ot.Greater(), offset + 5)
    outputs = offset + np.random.default_rng(0).standard_normal(40)
    assert clear_of_ties(condition, outputs) == (condition, 0)


def test_an_output_of_three_digits_exceeds_100_only_from_100_and_a_half():
    above = ot_rss.Probability(ot.Greater(), 100.0)
    result = studied(lambda x: float(f"{90 + 4 * (0.6 * x[0] + 0.8 * x[1]):.3g}"), above)
    assert_near(result, above, [stats.norm.sf(10.5 / 4)])


@given(st.integers(0, 10**6))
def test_a_grid_is_found_in_single_precision_and_not_among_smooth_outputs(seed):
    values = np.random.default_rng(seed).standard_normal(16)
    assert grid_step(values) == 0
    assert grid_step(np.append(values, 1e9)) == 0
    assert grid_step(np.unique(values.round(2).astype(np.float32)).astype(float)) == pytest.approx(0.01, rel=1e-4)


@given(st.lists(st.floats(-1e100, 1e100) | st.just(np.inf), min_size=1), st.floats(-2, 2), st.sampled_from(OPERATORS))
def test_no_move_of_a_threshold_changes_the_side_of_a_run(values, threshold, operator):
    outputs = np.append(values, np.arange(-4, 5) / 2)
    condition = ot_rss.Probability(operator, threshold)
    cleared, _ = clear_of_ties(condition, outputs)
    assert np.array_equal(cleared.indicator(outputs), condition.indicator(outputs))


def test_a_large_offset_makes_no_tie():
    outputs = 1e13 + np.random.default_rng(0).standard_normal(32).clip(max=1.5)
    cleared, _ = clear_of_ties(ot_rss.Probability(ot.Greater(), 1e13 + 2), outputs)
    assert cleared.getThreshold() - 1e13 == pytest.approx(2, abs=0.01)


def test_a_threshold_just_above_a_count_that_no_run_has_stays_above_it():
    cleared, _ = clear_of_ties(ot_rss.Probability(ot.GreaterOrEqual(), 1e-9), np.arange(1.0, 12))
    assert cleared.getThreshold() == pytest.approx(0.5)


def test_a_margin_has_the_errors_of_its_parts_whichever_way_their_limits_face():
    limits = ot_rss.OutOfLimits({0: (None, 0.0), 1: (0.0, None)})
    margin = Margin.of(limits, np.arange(2), np.array([[-1.0, -1.0], [1.0, 1.0]]), failure_counts=False)
    parts = Posterior(np.zeros((1, 2)), np.ones((1, 2)), np.ones((1, 2)))
    assert np.ravel(margin.posterior(parts)) == pytest.approx([0, 1, 1])


def test_an_output_that_differs_from_the_threshold_by_round_off_is_a_tie():
    cleared, _ = clear_of_ties(ot_rss.Probability(ot.GreaterOrEqual(), 0.7), 0.1 * np.array([6, 6, 7, 7]))
    assert cleared.getThreshold() == pytest.approx(0.65)


def test_a_rounded_output_is_in_the_event_from_half_a_step_before_the_threshold():
    """No run need equal the threshold. Of 20 intervals that hold, 5 or more miss with a chance of 0.3%."""
    result = result_of(lambda x: round(x[0], 2), ot.Normal(1), GUIDED, 0, MaximumCallsNumber=32)
    misses = 0
    for threshold in np.arange(-10, 10) / 10:
        interval = result.getConfidenceInterval(ot_rss.Probability(ot.Greater(), threshold))
        misses += not interval.contains([stats.norm.sf(threshold + 0.005)])
    assert misses < 5


def test_the_ripples_of_the_surrogate_beside_a_plateau_are_not_taken_for_the_event():
    """Of 14 intervals that hold, 3 or more miss with a chance of 3%."""
    above = ot_rss.Probability(ot.Greater(), 0.0)
    misses = 0
    for seed in range(14):
        result = studied(lambda x: max(x[0] + x[1], 0) ** 3, above, budget=64, seed=seed)
        misses += not result.getConfidenceInterval(above).contains([0.5])
    assert misses < 3


def test_limits_that_are_asked_afterwards_allow_for_the_same_cliff_as_the_probability():
    above = ot_rss.Probability(ot.Greater(), 2.5)
    result = studied(lambda x: x[0] + 2 * (x[1] > 2), above, budget=96)
    as_limits = result.getErrorBudget(ot_rss.OutOfLimits({0: (None, 2.5)}))
    for term in ("expected errors", "odd runs"):
        assert as_limits[term] == pytest.approx(result.getErrorBudget(above)[term], rel=0.05)


@pytest.mark.parametrize("as_limits", [False, True])
def test_a_smooth_output_may_be_compared_with_the_output_of_one_of_its_runs(as_limits):
    """The surrogate of a line is exact, so the move of the threshold is nearly all of the error."""
    result = result_of(lambda x: x[0], ot.Normal(1), GUIDED, 0, MaximumCallsNumber=32)
    outputs = np.ravel(result.getOutputSample())
    for threshold in outputs[np.abs(outputs) < 1.5]:
        event = ot_rss.OutOfLimits({0: (None, threshold)}) if as_limits else ot_rss.Probability(ot.Greater(), threshold)
        interval = result.getConfidenceInterval(event)
        assert interval.contains([stats.norm.sf(threshold)])
        assert interval.getVolume() < 0.03


def assert_covered_and_often_narrow(model, statistic, truth, studies, widest, rate):
    """Rounding leads a seed to other runs on another processor, so the studies are judged by their count."""
    intervals = [studied(model, statistic, seed=seed).getConfidenceInterval(statistic) for seed in range(studies)]
    assert_covers(intervals, truth, 0.95)
    narrow = sum(interval.getVolume() <= widest for interval in intervals)
    assert narrow >= stats.binom.ppf(0.001, studies, rate)


@pytest.mark.parametrize(
    "statistic", [ot_rss.Probability(ot.GreaterOrEqual(), 1.0), ot_rss.OutOfLimits({0: (None, 0.0)})], ids=repr
)
def test_a_flag_is_compared_with_one_of_its_own_values(statistic):
    truth = stats.norm.sf(2)
    # A flag is a cliff, and the allowance for strays keeps two intervals in five wide.
    assert_covered_and_often_narrow(lambda x: float(x[0] > 2), statistic, truth, studies=12, widest=truth / 2, rate=0.6)


def test_a_gap_that_closes_is_found_whole():
    def gap(x):
        return max(0.0, 3 - (x[0] + x[1]) / 2**0.5)

    closed, truth = ot_rss.Probability(ot.LessOrEqual(), 0.0), stats.norm.sf(3)
    # The surrogate blurs the edge of the plateau, which keeps the interval wide.
    assert_covered_and_often_narrow(gap, closed, truth, studies=40, widest=truth, rate=0.9)


def test_a_count_gives_one_probability_for_any_threshold_between_two_of_its_values():
    result = studied(lambda x: np.ceil(2 * x[0]) + np.ceil(x[1]), ot_rss.Probability(ot.Greater(), 6.5), budget=64)
    above = [ot_rss.Probability(ot.Greater(), 5.5), ot_rss.Probability(ot.Greater(), 5.0)]
    between, *tied = map(result.getEstimate, [*above, ot_rss.Probability(ot.GreaterOrEqual(), 6.0)])
    assert tied == [between, between]


def test_an_event_that_only_the_guided_runs_have_met_is_not_said_to_be_unmet():
    """The output is so rough that the study falls back on plain runs, none of which reaches so far."""

    def model(x):
        return np.sin(1e5 * x[1]) + 3.0 * (x[0] > 3.6)

    def is_such_a_case(result):
        in_event = np.ravel(result.getOutputSample()) > 1.5
        plain_runs = result._analysis.plan.plain_rows(128)
        return len(plain_runs) >= 64 and in_event.any() and not in_event[plain_runs].any()

    results = (result_of(model, ot.Normal(2), GUIDED, seed, MaximumCallsNumber=128) for seed in range(20))
    result = next(filter(is_such_a_case, results))
    event = ot_rss.Probability(ot.Greater(), 1.5)
    assert result.getEstimate(event)[0] > 0
    assert result.getConfidenceInterval(event).contains([stats.norm.sf(3.6)])
