"""Glitches, noise and categories."""

import random

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from tests.helpers import algorithm_of, assert_covers, assert_near, result_of

GUIDED, MEAN, BELOW = ot_rss.GuidedStratifiedAlgorithm, ot_rss.Mean(), ot_rss.Probability(ot.Less(), 0.0)
TAIL = {"Statistics": [BELOW], "MaximumRelativeWidth": 0.2}


@pytest.mark.parametrize("run", [3, 20])
def test_a_glitch_is_named_kept_as_an_output_and_allowed_for(run, tmp_path):
    def model(x):
        return x[0] + 0.5 * x[1] * x[2] + 5 * (ot_rss.getCurrentRun().id == run)

    result = result_of(
        model, ot.Normal(3), GUIDED, MaximumAbsoluteWidth=0.05, MaximumCallsNumber=44, StudyFile=tmp_path / "s.db"
    )
    assert result.getSuspectRuns() == ot_rss.loadResult(tmp_path / "s.db").getSuspectRuns() == [run]
    assert f"Suspect runs: {run}." in " ".join(result.getWarnings())
    x, y = result.getInputSample()[run], result.getOutputSample()[run, 0]
    assert y == pytest.approx(x[0] + 0.5 * x[1] * x[2] + 5)
    assert result.getErrorBudget(MEAN)["glitches"][0] > 5 / 44
    stage = result._analysis.plan.stages[-1]
    a, b, c = stage.placement.scores.T
    assert np.ravel(stage.at_runs(np.array([0])).values) == pytest.approx(a + 0.5 * b * c, abs=0.01)  # it is not bent


def test_a_real_cliff_gets_a_twin_and_is_no_suspect():
    result = result_of(
        lambda x: x[0] + 8 * (x[1] > 2.4), ot.Normal(2), GUIDED, MaximumAbsoluteWidth=0.05, MaximumCallsNumber=64
    )
    assert 0 in list(result.getWeights())
    assert not result.getSuspectRuns()


def test_a_tail_that_owes_most_to_a_cliff_is_covered():
    def model(x):
        return x[0] + 3 * (x[1] + x[2] > 3.5)

    event, on_cliff = ot_rss.Probability(ot.Greater(), 3.3), stats.norm.sf(3.5 / 2**0.5)
    truth = on_cliff * stats.norm.sf(0.3) + (1 - on_cliff) * stats.norm.sf(3.3)
    goal = {"Statistics": [event], "MaximumRelativeWidth": 0.2, "MaximumCallsNumber": 96}
    results = [result_of(model, ot.Normal(6), GUIDED, seed, **goal) for seed in range(40)]
    assert_covers([result.getConfidenceInterval(event) for result in results], truth, 0.95)


def test_a_model_with_an_odd_run_in_every_stage_stops_once_its_interval_allows():
    def stairs(x):
        return 1.5 - np.floor(2 * x[0]) / 2 - 0.3 * x[1]

    result = result_of(stairs, ot.Normal(2), GUIDED, Statistics=[BELOW], MaximumRelativeWidth=0.1)
    progress, size = result._analysis.progress, result.getCallsNumber()
    narrow = [end for end in progress.checks(size) if end >= 32 and progress._meets_goal(end)]
    assert result.hasConverged()
    assert len(narrow) <= 1


def test_every_result_states_the_rate_that_it_cannot_see_and_more_runs_lower_it():
    algorithm = algorithm_of(lambda x: 3 - x[0], ot.Normal(), GUIDED, **TAIL)
    algorithm.run()
    assert f"up to {299.6 / algorithm.getResult().getCallsNumber():.2g}% of runs" in str(algorithm.getResult())
    assert not algorithm.getResult().getWarnings()
    algorithm.setMinimumCallsNumber(70)
    assert "minimum calls number is 70" in algorithm.getResult().getStopReason()
    algorithm.run()
    assert algorithm.getResult().hasConverged()
    assert 70 <= algorithm.getResult().getCallsNumber() < 90


OWN = np.random.default_rng(0)


@pytest.mark.usefixtures("imports_in_sight")
@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize("draw", [lambda: random.random(), lambda: OWN.random(), lambda: ot.RandomGenerator.Generate()])
def test_a_model_that_draws_random_numbers_gets_a_warning(draw, workers):
    result = result_of(
        lambda x: 5 - x[0] - 6 * (draw() < 0), ot.Normal(), GUIDED, WorkersNumber=workers, MaximumCallsNumber=24, **TAIL
    )
    assert "draws random numbers" in result.getWarnings()[-1]


def test_a_noisy_model_gets_a_warning():
    result = result_of(lambda x: 3 - x[0] + (1e7 * x[0]) % 1, ot.Normal(2), GUIDED, MaximumCallsNumber=64, **TAIL)
    assert "is noisy" in result.getWarnings()[-1]


SHARES = np.array([0.4, 0.3, 0.005, 0.195, 0.1])
CATEGORIES = [stats.rv_discrete(values=(range(5), SHARES)), stats.norm()]


@pytest.mark.parametrize("capacities", [[3, 3.2, -1, 3.5, 3.1], [3, 3.1, -1, 3.3, 3.4]])
def test_a_rare_category_is_run_and_counted(capacities):
    for _ in range(3):
        result = result_of(lambda k, x: capacities[int(k)] - x, CATEGORIES, GUIDED, **TAIL)
        assert result.hasConverged()
        assert result.getEstimate(BELOW)[0] == pytest.approx(SHARES @ stats.norm.sf(capacities), rel=4 * 0.2 / 3.92)


def test_a_plain_study_waits_for_a_category_too():
    result = result_of(lambda k, x: 10 + 0.1 * x, CATEGORIES, MaximumAbsoluteWidth=0.02)
    assert result.hasConverged()
    assert 2 in np.array(result.getInputSample())[:, 0]


def test_one_failure_does_not_burn_the_budget_and_is_not_called_far():
    algorithm = algorithm_of(
        lambda x: 3 - x[0] if ot_rss.getCurrentRun().id or mended else 1 / 0, ot.Normal(2), GUIDED, **TAIL
    )
    mended = False
    with pytest.warns(UserWarning, match="redoFailedRuns.*setFailedRunPolicy"):
        algorithm.run()
    assert algorithm.getResult().getCallsNumber() < 100
    assert "Far from" not in str(algorithm.getResult())
    mended = True
    algorithm.redoFailedRuns()
    algorithm.run()
    assert_near(algorithm.getResult(), BELOW, stats.norm.sf(3))
