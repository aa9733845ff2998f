"""Outputs that equal the threshold: flags, counts and clipped values."""

import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ot_rss
from ot_rss.estimation.ties import clear_of_ties, doubtful_move
from tests.helpers import assert_near, result_of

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
    cleared = clear_of_ties(condition, outputs)
    assert np.array_equal(cleared.indicator(outputs), condition.indicator(outputs))
    assert np.abs(outputs - cleared.getThreshold()).min() > 0.049


def test_the_threshold_hardly_moves_into_a_gap_that_a_continuous_output_could_fill():
    cleared = clear_of_ties(ot_rss.Probability(ot.Greater(), 2.0), np.array([2.0, 2.0, 2.0, np.nan, 3.0, 3.001]))
    assert 2 < cleared.getThreshold() < 2.005


@pytest.mark.parametrize("outputs, move", [([0, 0, 1, 2, 2], 0), ([0, 1, 1], 0.5), ([0, 2, 3], 0), ([1, 1], 0)])
def test_a_move_is_in_doubt_unless_the_outputs_go_in_steps(outputs, move):
    assert doubtful_move(ot_rss.Probability(ot.Greater(), 1.0), np.array(outputs, dtype=float)) == move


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


@pytest.mark.parametrize(
    "statistic", [ot_rss.Probability(ot.GreaterOrEqual(), 1.0), ot_rss.OutOfLimits({0: (None, 0.0)})], ids=repr
)
def test_a_flag_is_compared_with_one_of_its_own_values(statistic):
    assert_near(studied(lambda x: float(x[0] > 2), statistic), statistic, [stats.norm.sf(2)])


def test_a_gap_that_closes_is_found_whole():
    closed = ot_rss.Probability(ot.LessOrEqual(), 0.0)
    for seed in range(4):
        result = studied(lambda x: max(0.0, 3 - (x[0] + x[1]) / 2**0.5), closed, seed=seed)
        assert_near(result, closed, [stats.norm.sf(3)])


def test_a_count_gives_one_probability_for_any_threshold_between_two_of_its_values():
    result = studied(lambda x: np.ceil(2 * x[0]) + np.ceil(x[1]), ot_rss.Probability(ot.Greater(), 6.5), budget=64)
    above = [ot_rss.Probability(ot.Greater(), 5.5), ot_rss.Probability(ot.Greater(), 5.0)]
    between, *tied = map(result.getEstimate, [*above, ot_rss.Probability(ot.GreaterOrEqual(), 6.0)])
    assert tied == [between, between]


def test_an_event_that_only_the_guided_runs_have_met_is_not_said_to_be_unmet():
    """The output is so rough that the study falls back on plain runs, none of which reaches so far."""

    def model(x):
        return np.sin(1e5 * x[1]) + 3.0 * (x[0] > 3.6)

    result = result_of(model, ot.Normal(2), GUIDED, 0, MaximumCallsNumber=128)
    in_event = np.ravel(result.getOutputSample()) > 1.5
    plain_runs = result._analysis.plan.plain_rows(128)
    assert len(plain_runs) >= 64 and in_event.any() and not in_event[plain_runs].any()
    event = ot_rss.Probability(ot.Greater(), 1.5)
    assert result.getEstimate(event)[0] > 0
    assert result.getConfidenceInterval(event).contains([stats.norm.sf(3.6)])
