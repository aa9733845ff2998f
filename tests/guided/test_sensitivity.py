import pickle

import numpy as np
import openturns as ot
import pytest

import ot_rss
from tests.helpers import algorithm_of, assert_near, result_of, uniform, width

GUIDED, FIRST, TOTAL = ot_rss.GuidedStratifiedAlgorithm, ot_rss.FirstOrderIndices(), ot_rss.TotalOrderIndices()
MODEL = ot.SymbolicFunction(["a", "b", "idle"], ["a + 2 * a * b", "3 * a + 4 * b"])
EXACT = {FIRST: [0.2, 0, 0, 0.36, 0.64, 0], TOTAL: [1, 0.8, 0, 0.36, 0.64, 0]}


def test_indices_stop_a_study_and_read_without_the_distribution(tmp_path):
    path = tmp_path / "study.db"
    result = result_of(
        MODEL, ot.Normal(3), GUIDED, Statistics=[FIRST, TOTAL], MaximumAbsoluteWidth=0.05, StudyFile=path
    )
    assert result.hasConverged()
    assert result.getCallsNumber() < 200
    for statistic, exact in EXACT.items():
        assert width(result.getConfidenceInterval(statistic)).max() <= 0.05
        assert_near(result, statistic, exact, width_at_zero=0.05)
    assert "y1: X2" in str(result)
    assert str(ot_rss.loadResult(path)) == str(result) == str(pickle.loads(pickle.dumps(result)))
    first_order = result.drawSobolIndices("y1").getDrawable(0).getData()
    assert np.array(first_order)[:, 1] == pytest.approx(np.array(result.getEstimate(FIRST))[3:])


@pytest.mark.parametrize("kind", [GUIDED, ot_rss.RefinedStratifiedAlgorithm])
def test_indices_can_be_read_from_a_study_of_something_else(kind, tmp_path):
    path = tmp_path / "study.db"
    result_of(MODEL, ot.Normal(3), kind, MaximumCallsNumber=72, StudyFile=path)
    assert list(ot_rss.loadResult(path, ot.Normal(3)).getEstimate(TOTAL)) == pytest.approx(EXACT[TOTAL], abs=0.05)
    assert ot_rss.loadResult(path).getEstimate(TOTAL) == ot_rss.loadResult(path, ot.Normal(3)).getEstimate(TOTAL)


def test_indices_in_a_file_follow_the_runs_that_are_told(tmp_path):
    def model(x):
        return x[0] + 2 * x[1] + x[0] * x[1]

    algorithm = algorithm_of(
        model, ot.Normal(2), Statistics=[FIRST], MaximumCallsNumber=32, StudyFile=tmp_path / "study.db"
    )
    algorithm.run()
    algorithm.setMaximumCallsNumber(256)
    ids, inputs = algorithm.ask(224)
    algorithm.tell(ids, list(map(model, inputs)))
    loaded = ot_rss.loadResult(tmp_path / "study.db")
    assert list(loaded.getEstimate(FIRST)) == pytest.approx([1 / 6, 4 / 6], abs=0.02)
    assert width(loaded.getConfidenceInterval(FIRST)).max() < 0.5


def test_the_interval_holds_where_no_surrogate_fits():
    model = ot.SymbolicFunction(["a", "b"], ["sin(4000 * pi_ * a) + sqrt(6) * b"])
    goal = {"Statistics": [FIRST], "MaximumAbsoluteWidth": 0.05, "MaximumCallsNumber": 100}
    results = [result_of(model, uniform(2), GUIDED, seed, **goal) for seed in range(8)]
    assert not any(result.hasConverged() for result in results)
    intervals = [result.getConfidenceInterval(FIRST) for result in results]
    assert all(interval.contains([0.5, 0.5]) for interval in intervals)
    # The half of the variance that no surrogate explains could be either input's. The other half is b's, which two
    # studies in three can tell. The chance that none of eight does is below 1 in 1,000.
    assert any(interval.getLowerBound()[1] > 0 for interval in intervals)
    assert any(interval.getUpperBound()[0] < 1 for interval in intervals)


def test_dependent_inputs_and_bare_samples_are_refused():
    dependent = ot.JointDistribution([ot.Normal()] * 3, ot.NormalCopula(ot.CorrelationMatrix(0.5 + np.eye(3) / 2)))
    with pytest.raises(ValueError, match="need independent inputs"):
        GUIDED(MODEL, dependent).setStatistics([FIRST])
    with pytest.raises(ValueError, match="need independent inputs"):
        result_of(MODEL, dependent, MaximumCallsNumber=64).getEstimate(TOTAL)
    with pytest.raises(TypeError, match="needs a study"):
        ot_rss.StratifiedEstimator([[0], [1]], [[0], [1]]).getEstimate(FIRST)
