import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import openturns as ot
import pebble
import psutil
import pytest

from tests.helpers import algorithm_of, assert_ends, assert_same_result, needs_posix, pointwise, result_of, uniform

SQUARE = uniform(2)


def in_corner(result):
    return np.flatnonzero(np.array(result.getInputSample())[:, 0] > 15 / 16).tolist()


def test_workers_give_the_same_result_and_then_end():
    lock, before = threading.Lock(), set(psutil.Process().children(recursive=True))
    model = pointwise(lambda a, b: a * b + lock.locked())[0]
    settings = {"seed": 0, "MaximumRelativeWidth": 0.1}
    assert_same_result(result_of(model, SQUARE, WorkersNumber=3, **settings), result_of(model, SQUARE, **settings))
    assert set(psutil.Process().children(recursive=True)) <= before


def test_a_study_ends_although_a_thread_of_its_pool_does_not(monkeypatch):
    read_messages, released = pebble.pool.process.message_manager_loop, threading.Event()
    has_ended = []

    def read_and_hang(manager):
        read_messages(manager)
        released.wait(60)
        has_ended.append(True)

    monkeypatch.setattr(pebble.pool.process, "message_manager_loop", read_and_hang)
    monkeypatch.setattr("ot_rss.execution.workers._LONGEST_ENDING", 2.0)
    result = result_of(lambda x: x[0], SQUARE, WorkersNumber=2, MaximumCallsNumber=8)
    assert not has_ended
    released.set()
    assert np.ravel(result.getOutputSample()).tolist() == np.array(result.getInputSample())[:, 0].tolist()


def test_workers_that_are_not_forked_get_lambdas_closures_and_globals():
    script = """
import multiprocessing, numpy as np, openturns as ot, ot_rss
multiprocessing.set_start_method("spawn")
GAIN = 3.0
def scaled(x): return GAIN * np.cos(x)
shifted = lambda shift: lambda x: [shift + scaled(x[0])]
algorithm = ot_rss.RefinedStratifiedAlgorithm(ot.PythonFunction(1, 1, shifted(2.0)), ot.Normal())
algorithm.setWorkersNumber(2)
algorithm.setMaximumCallsNumber(16)
algorithm.run()
result = algorithm.getResult()
assert np.allclose(result.getOutputSample(), 2 + scaled(np.array(result.getInputSample())))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("death", "cause"),
    [
        pytest.param(lambda: os.kill(os.getpid(), signal.SIGKILL), "signal 9", marks=needs_posix),
        (lambda: os._exit(0), "exit status 0"),
    ],
)
def test_a_run_that_kills_its_worker_fails_alone(death, cause):
    model = pointwise(lambda a, b: death() if a > 15 / 16 else time.sleep(0.005) or a)[0]
    result = result_of(model, SQUARE, WorkersNumber=3, MaximumCallsNumber=64)
    assert list(result.getFailedRuns()) == in_corner(result) != []
    assert all(cause in text for text in result.getFailedRuns().values())


def crash_in_corner(point):
    return os._exit(1) if point[0] > 15 / 16 else [point[0]]


@needs_posix
def test_a_run_that_breaks_a_process_pool_fails_alone():
    with ProcessPoolExecutor(2, get_context("fork")) as executor:
        result = result_of(ot.PythonFunction(2, 1, crash_in_corner), SQUARE, Executor=executor, MaximumCallsNumber=64)
    assert result.getCallsNumber() == 64
    assert list(result.getFailedRuns()) == in_corner(result) != []


@needs_posix
def test_a_long_run_is_ended_with_its_solver_even_if_that_left_its_group(tmp_path):
    def solve(a, b):
        if a > 15 / 16:
            solver = subprocess.Popen(["sleep", "600"], start_new_session=True)
            (tmp_path / str(solver.pid)).touch()
            solver.wait()
        return a

    result = result_of(pointwise(solve)[0], SQUARE, MaximumRunDuration=0.5, MaximumCallsNumber=32)
    assert list(result.getFailedRuns()) == in_corner(result) != []
    assert all("maximum run duration" in text for text in result.getFailedRuns().values())
    assert_ends([psutil.Process(pid) for path in tmp_path.iterdir() if psutil.pid_exists(pid := int(path.name))])


def test_an_executor_that_cannot_end_a_run_is_refused_before_any_run():
    model, points = pointwise(max)
    with ThreadPoolExecutor(2) as executor, pytest.raises(ValueError, match="cannot end a run"):
        algorithm_of(model, SQUARE, Executor=executor, MaximumRunDuration=60).run()
    assert not points
    with pytest.raises(ValueError, match="at most 1,024"):
        algorithm_of(model, SQUARE, WorkersNumber=10**6)


@pytest.mark.parametrize("owned", [True, False])
@needs_posix
def test_workers_draw_independent_noise_that_the_seed_fixes(owned):
    rng = np.random.default_rng(0)
    model = ot.PythonFunction(
        2, 4, lambda x: [np.random.rand(), random.random(), ot.Normal().getRealization()[0], rng.random()]
    )
    with ProcessPoolExecutor(2, get_context("fork")) as executor:
        where = {"WorkersNumber": 2} if owned else {"Executor": executor}
        first, second = (result_of(model, SQUARE, seed=0, MaximumCallsNumber=64, **where) for _ in range(2))
    assert len(np.unique(first.getOutputSample())) == 4 * 64
    assert first.getOutputSample()[:, :3] == second.getOutputSample()[:, :3]
