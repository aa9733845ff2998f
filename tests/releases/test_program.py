"""A program of release 0.3.0, and what it stored, against today's code."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ot_rss
from tests.releases import program

RELEASE = Path(__file__).parent / "0.3.0"
EXPECTED = json.loads((RELEASE / "program.json").read_text())
FAILED_RUNS = {"event_policy": True, "random_policy": True, "deck": False, "derived": False, "lattice": False}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pickled(name):
    return pickle.loads((RELEASE / "program.pickle").read_bytes())[name]


def in_any_order(points):
    points = np.array(points)
    return points[np.argsort(points[:, 0])]


@pytest.mark.parametrize("name", program.STUDIES)
def test_a_stored_study_opens_whole(name, tmp_path):
    loaded = ot_rss.loadResult(shutil.copy(RELEASE / f"{name}.db", tmp_path))
    statistics = program.STUDIES[name](tmp_path).getStatistics()
    for result in (loaded, pickled(name), pickle.loads(pickle.dumps(pickled(name)))):
        assert result.getCallsNumber() == 40
        assert bool(result.getFailedRuns()) == FAILED_RUNS[name]
        assert result.getInputSample() == loaded.getInputSample()
        for statistic, estimate in zip(statistics, EXPECTED[name], strict=True):
            assert list(result.getEstimate(statistic)) == pytest.approx(estimate, rel=1e-6)


@pytest.mark.parametrize("name", program.STUDIES)
def test_a_stored_study_goes_on_with_its_runs(name, tmp_path):
    shutil.copy(RELEASE / f"{name}.db", tmp_path)
    before, after = pickled(name), program.finished(name, tmp_path, 80).getResult()
    assert after.getCallsNumber() == 80
    assert after.getInputSample()[:40] == before.getInputSample()
    assert np.array_equal(after.getOutputSample()[:40], before.getOutputSample(), equal_nan=True)
    assert after.getName() == before.getName()


@pytest.mark.parametrize("name", program.STUDIES)
def test_the_program_runs_anew_and_agrees_with_the_release(name, tmp_path):
    algorithm = program.finished(name, tmp_path, 40)
    for statistic in algorithm.getStatistics():
        now, then = (result.getConfidenceInterval(statistic) for result in (algorithm.getResult(), pickled(name)))
        assert not now.intersect(then).isEmpty()


def test_a_stored_study_answers_the_next_questions():
    now, then = program.next_questions(pickled("derived")), dict(EXPECTED["next questions"])
    assert set(then.pop("terms")) <= set(now.pop("terms"))
    assert now.pop("suspects") == then.pop("suspects")
    # An interval is that of today's error budget.
    assert now.pop("upper bound") == pytest.approx(then.pop("upper bound"), rel=0.2)
    assert now == pytest.approx(then, rel=1e-3)


def test_a_pickled_what_if_keeps_its_laws():
    assert list(pickled("what if").getEstimate(ot_rss.Mean())) == pytest.approx(EXPECTED["what if"], rel=1e-6)
    assert EXPECTED["what if"][0] == pytest.approx(245 * stats.lognorm(0.05).mean(), rel=1e-3)


def test_a_stored_lattice_keeps_its_order_and_a_seed_its_points(tmp_path):
    assert np.allclose(program.doubled(pickled("lattice design")), EXPECTED["doubled lattice"])
    anew = program.doubled(program.lattice_design())
    for rows in (slice(10), slice(10, 20)):
        assert np.allclose(in_any_order(anew[rows]), in_any_order(EXPECTED["doubled lattice"][rows]))

    shutil.copy(RELEASE / "lattice.db", tmp_path)
    continued = program.finished("lattice", tmp_path, 80).getResult().getInputSample()
    assert np.allclose(continued, EXPECTED["continued lattice"])
    assert np.allclose(in_any_order(program.lattice_inputs(80)), in_any_order(continued))
