import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import ot_rss
from tests.execution.faults import FAULTS, disturbed
from tests.helpers import assert_ends, pointwise, result_of, uniform

SCRIPT = """
import os, signal, subprocess, sys, time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
import openturns as ot, ot_rss

signal.signal(signal.SIGINT, signal.default_int_handler)
calls = []

def nap(x):
    time.sleep(60)

def solver(x):
    child = subprocess.Popen(["sleep", "60"])
    print(child.pid, flush=True)
    if child.wait():
        raise subprocess.CalledProcessError(child.returncode, "solver")

def compute(x):
    while True:
        sum(range(1000))

def swallow(x):
    try:
        time.sleep(60)
    except BaseException:
        pass

def nested(x):
    ot.PythonFunction(2, 1, nap)(x)

def model(x):
    calls.append(x)
    if len(calls) == 6:
        if sys.argv[1] != "solver":
            print(os.getpid(), flush=True)
        globals()[sys.argv[1]](x)
    return [x[0]]

algorithm = ot_rss.RefinedStratifiedAlgorithm(ot.MemoizeFunction(ot.PythonFunction(2, 1, model)), ot.Normal(2))
algorithm.setStudyFile("study.db")
algorithm.setMaximumCallsNumber(6)
if sys.argv[2] == "workers":
    algorithm.setWorkersNumber(1)
if sys.argv[2] == "threads":
    algorithm.setExecutor(ThreadPoolExecutor(1))
try:
    algorithm.run()
except (KeyboardInterrupt, SystemExit) as stop:
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        print(repr(stop), signal.getsignal(signal.SIGTERM) == signal.SIG_DFL, flush=True)
os._exit(0)
"""


def started(folder, activity, place):
    """The study, once its sixth run is under way, and the process that makes that run."""
    command = [sys.executable, "-c", SCRIPT, activity, place]
    study = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True, start_new_session=True)
    busy = psutil.Process(int(study.stdout.readline()))
    time.sleep(0.3)
    return study, busy


def assert_stopped_cleanly(study, folder, exception):
    with study:
        assert study.stdout.readline().split() == [exception, "True"]
    assert study.returncode == 0
    result = ot_rss.loadResult(folder / "study.db")
    assert (result.getCallsNumber(), result.getFailedRuns(), result.getStopReason()) == (5, {}, "interrupted")


@pytest.mark.parametrize(
    ("activity", "place"),
    [*((each, "here") for each in ("nap", "compute", "swallow", "nested")), ("nap", "threads"), ("compute", "workers")],
)
def test_ctrl_c_stops_whatever_the_model_is_doing(activity, place, tmp_path):
    study, _ = started(tmp_path, activity, place)
    os.killpg(study.pid, signal.SIGINT)
    assert_stopped_cleanly(study, tmp_path, "KeyboardInterrupt()")


@pytest.mark.parametrize("place", ["here", "workers"])
def test_a_solver_that_gets_sigterm_first_leaves_its_run_pending(place, tmp_path):
    study, solver = started(tmp_path, "solver", place)
    solver.terminate()
    time.sleep(0.05)
    study.terminate()
    assert_stopped_cleanly(study, tmp_path, "SystemExit(143)")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_or_solver_outlives_the_study(number, tmp_path):
    study, solver = started(tmp_path, "solver", "workers")
    family = psutil.Process(study.pid).children(recursive=True)
    assert solver in family
    with study:
        study.send_signal(number)
        assert_ends(family)


def test_the_users_handler_is_called_once_all_is_saved_and_is_restored(tmp_path):
    def handler(*_):
        seen.append(ot_rss.loadResult(tmp_path / "study.db").getCallsNumber())

    model, points = pointwise(lambda a, b: (len(points) == 9 and signal.raise_signal(signal.SIGTERM)) or a)
    seen, before = [], signal.signal(signal.SIGTERM, handler)
    try:
        assert result_of(model, uniform(2), StudyFile=tmp_path / "study.db").getStopReason() == "interrupted"
    finally:
        assert signal.signal(signal.SIGTERM, before) is handler
    assert seen == [8]


@pytest.mark.parametrize("kind", [ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm])
def test_every_fault_in_one_study_leaves_the_result_of_an_undisturbed_one(kind, tmp_path):
    tally = disturbed(kind, tmp_path, FAULTS[::-1], seed=0)
    assert {fault: tally[fault] for fault in FAULTS} == dict.fromkeys(FAULTS, 1)
    assert (tally["lost"], tally["repeated"], tally["different"]) == (0, 0, 0)
