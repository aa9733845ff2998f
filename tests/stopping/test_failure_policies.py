import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from tests.helpers import algorithm_of, assert_near, result_of

PLAIN, GUIDED, MEAN = ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm, ot_rss.Mean()
BELOW = ot_rss.Probability(ot.Less(), 0.0)


@pytest.mark.parametrize(("kind", "edge"), [(PLAIN, 1.5), (GUIDED, 3.0)])
def test_a_failed_run_may_count_as_the_event(kind, edge, tmp_path):
    settings = {
        "Statistics": [BELOW],
        "MaximumRelativeWidth": 0.3,
        "FailedRunPolicy": "event",
        "StudyFile": tmp_path / "s.db",
    }
    result = result_of(lambda x: np.nan if x[1] > edge else edge - x[0], ot.Normal(2), kind, **settings)
    assert result.hasConverged()
    assert result.getCallsNumber() < 1000
    assert_near(result, BELOW, 1 - stats.norm.cdf(edge) ** 2)
    assert result.getEstimate(BELOW)[0] > 1.5 * stats.norm.sf(edge)
    assert str(ot_rss.loadResult(tmp_path / "s.db")) == str(result)


@pytest.mark.parametrize("kind", [PLAIN, GUIDED])
@pytest.mark.parametrize("clustered", [False, True])
def test_random_failures_are_left_out_and_clustered_ones_are_noticed(kind, clustered):
    def model(x):
        return np.nan if (x[1] > 1 if clustered else ot_rss.getCurrentRun().seed % 10 == 0) else 5 + x[0] + x[1]

    result = result_of(
        model, ot.Normal(2), kind, FailedRunPolicy="random", MaximumAbsoluteWidth=0.2, MinimumCallsNumber=64
    )
    assert result.hasConverged()
    assert result.getFailedRuns()
    if clustered:
        assert "cluster" in result.getWarnings()[-1]
    else:
        assert not result.getWarnings()
        assert_near(result, MEAN, 5)


@pytest.mark.parametrize("kind", [PLAIN, GUIDED])
def test_by_default_a_study_that_failures_hold_back_stops_early_and_names_the_choices(kind):
    result = result_of(lambda x: np.nan if x[1] > 1.3 else 5 + x[0], ot.Normal(2), kind, MaximumRelativeWidth=1e-4)
    assert result.getCallsNumber() <= 128
    assert all(choice in result.getStopReason() for choice in ("failed runs", "redoFailedRuns", "'event'", "'random'"))


def test_an_unknown_policy_is_refused():
    with pytest.raises(ValueError, match="'unknown', 'event', 'random'"):
        algorithm_of(None, ot.Normal(), FailedRunPolicy="ignore")


@pytest.mark.parametrize("cause", ["residual too large (1.5e+03): diverged", "job (beam.inp) diverged"])
def test_brackets_in_a_cause_hide_none_of_its_words(cause):
    def model(x):
        if x[0] > 1:
            raise RuntimeError(cause)
        return x[0]

    result = result_of(model, ot.Normal(), MaximumCallsNumber=256, FailedRunPolicy={"diverged": "event"})
    assert_near(result, ot_rss.Probability(ot.Greater(), 0.0), 0.5)
