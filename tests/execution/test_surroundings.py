"""What surrounds a run on a worker: its generators, its messages, its clock and its start."""

import functools
import os
import signal
import subprocess
import sys
import time

import loky
import numpy as np
import openturns as ot
import psutil
import pytest

from ot_rss._support.processes import describe_exit
from tests.helpers import algorithm_of, result_of, uniform


def distinct(model):
    return len(np.unique(result_of(model, uniform(1), WorkersNumber=2, MaximumCallsNumber=32).getOutputSample()))


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.SeedSequence, np.random.PCG64])
def test_children_of_a_global_generator_differ_between_workers(make):
    parent = make(1)
    assert distinct(lambda x: time.sleep(0.005) or np.random.default_rng(parent.spawn(1)[0]).normal()) == 32


def test_a_generator_that_the_first_run_makes_is_seeded_from_then_on_with_a_warning():
    rng = functools.cache(lambda: np.random.default_rng(1))
    algorithm = algorithm_of(
        lambda x: time.sleep(0.01) or rng().normal(), uniform(1), WorkersNumber=2, MaximumCallsNumber=32
    )
    with pytest.warns(UserWarning, match="same noise"):
        algorithm.run()
    assert len(np.unique(algorithm.getResult().getOutputSample())) >= 31


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: ot.PythonFunction(1, 1, model)])
@pytest.mark.parametrize(
    ("message", "cause"), [("Interruption in the power supply",) * 2, ("\x1b[31mdiverged\x1b[0m", "diverged")]
)
def test_any_message_is_the_cause_of_a_failure_in_plain_text(message, cause, wrap, capsys):
    def model(x):
        if x[0] > 0.9:
            raise RuntimeError(message)
        return [x[0]]

    result = result_of(wrap(model), uniform(1), MaximumCallsNumber=64)
    assert result.getCallsNumber() == 64
    for text in (*result.getFailedRuns().values(), result.getStopReason(), str(result), capsys.readouterr().err):
        assert f"RuntimeError: {cause}" in text
        assert "[0m" not in text


def test_a_worker_of_loky_that_dies_fails_only_its_run():
    with loky.ProcessPoolExecutor(2) as pool:
        result = result_of(
            lambda x: os._exit(1) if x[0] > 0.75 else x[0], uniform(1), Executor=pool, MaximumCallsNumber=32
        )
    assert list(result.getFailedRuns()) == np.flatnonzero(np.ravel(result.getInputSample()) > 0.75).tolist() != []
    assert result.getCallsNumber() == 32


def test_a_status_of_windows_is_whole():
    assert describe_exit(0xC0000005) == describe_exit(0xC0000005 - 2**32) == "exit status 0xC0000005"


def started(tmp_path, body):
    head = "import multiprocessing, sys, time, ot_rss, openturns as ot\n"
    head += "def study(model, runs, workers, limit=None):\n"
    head += "    algorithm = ot_rss.RefinedStratifiedAlgorithm(model, ot.Uniform(0, 1))\n"
    head += "    algorithm.setMaximumCallsNumber(runs), algorithm.setWorkersNumber(workers)\n"
    head += "    algorithm.setMaximumRunDuration(limit), algorithm.run()\n"
    head += "    return algorithm.getResult()\n"
    (tmp_path / "script.py").write_text(head + body)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    return subprocess.Popen(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
    )


def test_suspended_time_does_not_count_toward_the_limit(tmp_path):
    body = "def model(x):\n    print('begun')\n    return sum(time.sleep(0.03) or 1 for _ in range(10))\n"
    with started(tmp_path, body + "sys.exit(len(study(model, 4, 2, 2).getFailedRuns()))") as study:
        assert study.stdout.readline() == "begun\n"
        family = [psutil.Process(study.pid), *psutil.Process(study.pid).children(recursive=True)]
        for number, pause in ((signal.SIGSTOP, 3), (signal.SIGCONT, 0)):
            for process in family:
                process.send_signal(number)
            time.sleep(pause)
        study.communicate(timeout=60)
    assert study.returncode == 0


def test_what_a_run_printed_survives_its_end(tmp_path):
    body = "def model(x):\n    print('begun')\n    return time.sleep(30 * (x[0] > 0.5)) or 1\nstudy(model, 6, 2, 0.5)"
    with started(tmp_path, body) as study:
        assert study.communicate(timeout=60)[0] == "begun\n" * 6


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_the_start_method_can_be_set_after_a_study_and_is_obeyed(method, tmp_path):
    body = f"""
def model(x):
    return 1 / hasattr(time, "mark")
time.mark = True
print(study(model, 1, None).getFailedRuns(), study(model, 1, 1).getFailedRuns())
multiprocessing.set_start_method({method!r})
print(study(model, 1, 1).getFailedRuns()[0])
"""
    with started(tmp_path, body) as study:
        forked, fresh = study.communicate(timeout=120)[0].splitlines()
    assert forked == "{} {}"
    assert "ZeroDivisionError" in fresh
    assert "script.py, line 9" in fresh
