"""Studies that do not wait for the runs under way."""

import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import ot_rss
from ot_rss.guided.acquisition import Acquisition, clear_of_runs
from tests.helpers import algorithm_of, assert_near, assert_same_result, assert_unbiased, result_of

GUIDED, PLAIN = ot_rss.GuidedStratifiedAlgorithm, ot_rss.RefinedStratifiedAlgorithm
MEAN = ot_rss.Mean()
KINKED_MEAN = 2 / np.sqrt(np.pi)


def kinked(x):
    return abs(x[0] + x[1]) + np.sin(2 * x[0])


def asked_study(seed=0, **more):
    return algorithm_of(None, ot.Normal(2), GUIDED, seed, Asynchronous=True, **more)


def tell(algorithm, ids, model=kinked):
    pending, inputs = algorithm.getPending()
    algorithm.tell(ids, [[model(inputs[pending.index(run)])] for run in ids])


def study_with_early_stages(**more):
    """Return a study of 96 runs, all of whose stages were planned from the first 8."""
    algorithm = asked_study(**more)
    algorithm.ask(16)
    tell(algorithm, list(range(8)))
    algorithm.ask(80)
    return algorithm


def errors_of_last_stage(algorithm):
    span = algorithm._keeper.study.plan.begun(96)[-1]
    predicted = span.stage.at_runs(np.array([0])).values[: span.runs, 0]
    return np.abs(predicted - list(map(kinked, algorithm._keeper.study.runs.inputs[span.ids])))


@pytest.mark.filterwarnings("error")
def test_ask_gives_as_many_runs_as_are_wanted_with_none_told():
    algorithm = asked_study()
    ids, inputs = algorithm.ask(200)
    assert ids == list(range(200))
    assert len(np.unique(inputs, axis=0)) == 200
    tell(algorithm, ids)
    tell(algorithm, algorithm.ask(48)[0])
    assert_near(algorithm.getResult(), MEAN, KINKED_MEAN)


def test_a_longer_pilot_does_not_count_as_guided_stages():
    algorithm = asked_study(MaximumAbsoluteWidth=100.0)
    tell(algorithm, algorithm.ask(48)[0])
    assert not algorithm.getResult().hasConverged()


@pytest.mark.parametrize("kind", [GUIDED, PLAIN])
def test_one_slow_run_holds_up_no_worker_and_then_counts(kind):
    ended, enough_have_ended = [], threading.Event()

    def model(x):
        if ot_rss.getCurrentRun().id == 3:
            assert enough_have_ended.wait(60)
        ended.append(x)
        if len(ended) == 90:
            enough_have_ended.set()
        return kinked(x)

    with ThreadPoolExecutor(4) as pool:
        result = result_of(model, ot.Normal(2), kind, Executor=pool, Asynchronous=True, MaximumCallsNumber=96)
    assert not result.getFailedRuns()
    assert result.getCallsNumber() == len(ended) == 96


@pytest.mark.parametrize("kind", [GUIDED, PLAIN])
def test_a_study_whose_goal_seems_met_starts_no_more_runs_and_counts_those_under_way(kind, capsys):
    started, said = [], []
    is_awaited = threading.Event()

    def model(x):
        started.append(x)
        if ot_rss.getCurrentRun().id == 20:
            assert is_awaited.wait(60)
        return kinked(x)

    def listen():
        said.append(capsys.readouterr().err)
        if "the goal seems to be met" in said[-1]:
            is_awaited.set()

    with ThreadPoolExecutor(4) as pool:
        more = {"Executor": pool, "Asynchronous": True, "StopCallback": listen}
        result = result_of(model, ot.Normal(2), kind, MaximumAbsoluteWidth=0.3, **more)
    assert "under way, which will count" in "".join(said)
    assert result.hasConverged()
    assert not result.getFailedRuns()
    assert result.getCallsNumber() == len(started) < 400


def test_a_stage_counts_only_once_all_its_runs_have_ended():
    algorithm = study_with_early_stages()
    algorithm.setAsynchronous(False)  # as in a script that only tells
    tell(algorithm, [run for run in range(8, 96) if run != 55])
    ends = algorithm._keeper.study.plan.ends
    assert 55 not in ends
    assert algorithm.getResult().getCallsNumber() == max(end for end in ends if end < 55)
    tell(algorithm, [55])
    assert algorithm.getResult().getCallsNumber() == 96


def test_an_early_stage_learns_from_the_runs_before_it_once_they_end_and_never_from_its_own():
    algorithm, with_log = study_with_early_stages(), study_with_early_stages()
    before = errors_of_last_stage(algorithm)
    _, inputs = with_log.getPending()
    rounded = np.round(inputs, 2)
    with_log.addRuns(rounded, [[kinked(x)] for x in rounded])
    for each in (algorithm, with_log):
        tell(each, list(range(8, 96)))
    assert errors_of_last_stage(algorithm).mean() < before.mean() / 2
    assert np.array_equal(errors_of_last_stage(with_log), errors_of_last_stage(algorithm))


def test_a_slow_odd_run_gets_its_twin_before_the_study_converges():
    def converges(glitch):
        algorithm = asked_study(MaximumAbsoluteWidth=1e3)
        for count in (16, 8, 8, 8):
            tell(algorithm, algorithm.ask(count)[0], sum)
        ids, inputs = algorithm.ask(16)
        algorithm.tell(ids[:8], [[sum(x) + glitch * (run == 43)] for run, x in zip(ids[:8], inputs, strict=False)])
        assert algorithm.getResult().getCallsNumber() == 48
        return algorithm.getResult().hasConverged()

    assert converges(glitch=0)
    assert not converges(glitch=5)


def test_a_probability_is_unbiased_although_the_runs_in_its_event_end_last():
    event = ot_rss.Probability(ot.Greater(), 2.0)

    def height(x):
        return x[0] + np.floor(3 * x[1]) % 2 - 0.5

    def estimate(seed):
        algorithm = asked_study(seed, Statistics=[event])
        for _ in range(4):
            ids, inputs = algorithm.ask(16)
            tell(algorithm, [run for run, x in zip(ids, inputs, strict=True) if height(x) <= 2], height)
        tell(algorithm, algorithm.getPending()[0], height)
        return algorithm.getResult().getEstimate(event)[0]

    assert_unbiased([estimate(seed) for seed in range(10)], special.ndtr([-1.5, -2.5]).mean())


def test_early_stages_survive_the_file_and_a_pickle(tmp_path):
    in_memory = study_with_early_stages()
    study_with_early_stages(StudyFile=tmp_path / "study.db")
    resumed = asked_study(StudyFile=tmp_path / "study.db")
    for algorithm in (in_memory, resumed):
        tell(algorithm, list(range(8, 70)))
    assert_same_result(ot_rss.loadResult(tmp_path / "study.db"), in_memory.getResult())
    assert_same_result(pickle.loads(pickle.dumps(resumed.getResult())), in_memory.getResult())


@settings(max_examples=6)
@given(st.lists(st.tuples(st.integers(0, 24), st.floats(0, 1)), min_size=2, max_size=4), st.randoms())
def test_any_order_of_asking_and_telling_keeps_every_run(rounds, random):
    algorithm = asked_study()
    tell(algorithm, algorithm.ask(1)[0])
    for count, share in rounds:
        assert len(algorithm.ask(count)[0]) == count
        tell(algorithm, [run for run in algorithm.getPending()[0] if random.random() < share])
    tell(algorithm, algorithm.getPending()[0])
    result = algorithm.getResult()
    assert result.getCallsNumber() == 1 + sum(count for count, _ in rounds)
    assert np.ravel(result.getOutputSample()).tolist() == list(map(kinked, result.getInputSample()))


def test_new_runs_keep_clear_of_those_under_way():
    runs, candidates = np.array([[0.0], [4.0]]), np.array([[-1.0], [2.0], [3.0], [4.0]])
    even = Acquisition(None, 0, np.ones(4), np.full(4, 0.25), 1.0, 1.0)
    (cleared,) = clear_of_runs([even], candidates, runs, np.array([False, True]))
    assert cleared.density == pytest.approx(np.array([3, 3, 1, 0]) / 7, abs=1e-8)


def test_the_runs_of_two_models_share_the_workers():
    pending = []

    def counted(factor):
        def model(x):
            pending.append(sum(runs.statuses().count("pending") for runs in algorithm._keeper.study.ledgers))
            return factor * (abs(x[0] * x[1]) + x[2])

        return model

    with ThreadPoolExecutor(6) as pool:
        algorithm = algorithm_of(counted(1), ot.Normal(3), GUIDED, Executor=pool, Asynchronous=True)
        algorithm.setCoarseModel(counted(0.9), 0.1)
        algorithm.setMaximumCallsNumber(56)
        algorithm.run()
    result = algorithm.getResult()
    assert max(pending) == 6
    assert result.getCoarseCallsNumber() > 40
    assert result.getCallsNumber() + result.getCoarseCallsNumber() == len(pending)
    assert_near(result, MEAN, 2 / np.pi, width_at_zero=1.0)


@pytest.mark.parametrize(
    ("workers", "is_asynchronous", "is_said"), [(64, False, True), (64, True, False), (2, False, False)]
)
def test_a_study_says_when_its_workers_were_mostly_idle(workers, is_asynchronous, is_said):
    def slow(x):
        time.sleep(0.03)
        return kinked(x)

    with ThreadPoolExecutor(workers) as pool:
        result = result_of(
            slow, ot.Normal(2), GUIDED, Executor=pool, Asynchronous=is_asynchronous, MaximumCallsNumber=48
        )
    assert ("setAsynchronous(True)" in str(result)) == is_said


def test_the_flag_must_be_a_boolean():
    assert not algorithm_of(None, ot.Normal()).getAsynchronous()
    with pytest.raises(TypeError, match="True or False"):
        algorithm_of(None, ot.Normal(), Asynchronous="no")


def test_workers_that_the_budget_leaves_idle_are_not_blamed_on_waiting():
    with ThreadPoolExecutor(64) as pool:
        result = result_of(lambda x: time.sleep(0.2) or x[0], ot.Normal(), Executor=pool, MaximumCallsNumber=16)
    assert "setAsynchronous" not in str(result)
