"""Runs side by side in one working folder must not get each other's outputs."""

import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from tests.helpers import algorithm_of, needs_posix, result_of

pytestmark = needs_posix

INPUTS = {"load": stats.norm(5, 1)}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))


def assert_echoed(result):
    assert np.allclose(result.getOutputSample(), result.getInputSample(), rtol=1e-11)


def reach(point):
    """Tell other runs that this one has come so far. The guard does not watch folders."""
    (Path(tempfile.gettempdir()) / f"{ot_rss.getCurrentRun().id} {point}").mkdir(exist_ok=True)


def wait_for(run, point, seconds=20):
    deadline = time.monotonic() + seconds
    while not (Path(tempfile.gettempdir()) / f"{run} {point}").exists() and time.monotonic() < deadline:
        time.sleep(0.005)


def through_a_deck(x):
    """The first run goes on only once the second has tried to write its deck."""
    try:
        wait_for(0, "wrote", seconds=20 * (ot_rss.getCurrentRun().id == 1))
        Path("deck.txt").write_text(repr(float(x[0])))
    finally:
        reach("wrote")
    wait_for(1, "wrote")
    return float(subprocess.check_output(["cat", "deck.txt"]))


def through_a_result(steps, skew):
    """A model whose solver writes one file. Before each step, a run waits for the step of another that is named."""

    def step(name):
        if awaited := steps.get((ot_rss.getCurrentRun().id, name)):
            wait_for(*awaited)

    def model(x):
        reach("began")
        step("write")
        subprocess.run(
            f"echo {float(x[0])!r} > $$; touch -d '{skew} seconds' $$; mv $$ result.txt", shell=True, check=True
        )
        reach("wrote")
        step("read")
        try:
            return float(Path("result.txt").read_text())
        finally:
            reach("read")

    return model


# In each, a run reads the output of run 1, which is slow. One worker makes runs 0 and 2.
INTERLEAVINGS = {
    "the last reader": {(1, "write"): (0, "wrote"), (0, "read"): (1, "wrote"), (1, "read"): (0, "read")},
    "an earlier reader": {(1, "write"): (0, "wrote"), (0, "read"): (1, "wrote"), (1, "read"): (2, "read")},
    "a reader after the alarm": {(0, "write"): (1, "began"), (1, "write"): (2, "wrote"), (2, "read"): (1, "read")},
}


@pytest.mark.parametrize("threads", [False, True])
def test_runs_that_overwrite_one_file_are_stopped_before_any_gets_a_wrong_output(threads):
    with ThreadPoolExecutor(2) as pool:
        settings = {"Executor": pool} if threads else {"WorkersNumber": 2}
        algorithm = algorithm_of(through_a_deck, INPUTS, MaximumCallsNumber=32, **settings)
        with pytest.raises(RuntimeError, match=r"deck\.txt.*setRunFolder"):
            algorithm.run()
        algorithm.setRunFolder("runs")
        if threads:
            with pytest.raises(ValueError, match="threads share one working folder"):
                algorithm.run()
            algorithm.setExecutor(None)
    algorithm.run()
    assert_echoed(algorithm.getResult())


@pytest.mark.parametrize("steps", INTERLEAVINGS.values(), ids=INTERLEAVINGS)
@pytest.mark.parametrize("skew", [0, -5], ids=["one clock", "a file server that is behind"])
def test_runs_that_read_one_file_which_their_solvers_rewrite_are_stopped(steps, skew):
    algorithm = algorithm_of(through_a_result(steps, skew), INPUTS, MaximumCallsNumber=32, WorkersNumber=2)
    with pytest.raises(RuntimeError, match=r"result\.txt.*setRunFolder"):
        algorithm.run()
    algorithm.setRunFolder("runs")
    algorithm.run()
    assert_echoed(algorithm.getResult())


def test_a_shared_log_and_a_shared_table_are_allowed_even_if_the_file_server_is_ahead():
    def model(x):
        subprocess.run(["sleep", "0.01"], check=True)
        with open("log", "a") as log, open(os.devnull, "w"):
            log.write(Path("table").read_text())
        return x[0]

    Path("table").write_text("1 2 3")
    os.utime("table", (time.time() + 120,) * 2)
    assert_echoed(result_of(model, ot.Normal(), MaximumCallsNumber=16, WorkersNumber=2))


def test_threads_may_not_change_the_working_folder():
    with ThreadPoolExecutor(2) as pool, pytest.raises(RuntimeError, match="changes the working folder"):
        result_of(lambda x: os.chdir("temporary"), INPUTS, Executor=pool)


def test_a_file_that_only_the_programs_share_draws_a_warning_that_stays_with_the_study():
    def model(x):
        script = f"printf '%.9f' {float(x[0])} > deck.txt; sleep 0.02; cat deck.txt"
        return float(subprocess.check_output(script, shell=True) or 0)

    result_of(model, INPUTS, MaximumCallsNumber=16, WorkersNumber=2, StudyFile="s.db")
    (warning,) = (each for each in ot_rss.loadResult("s.db").getWarnings() if "rewriting" in each)
    assert "deck.txt" in warning
    assert "setRunFolder" in warning


def test_programs_with_files_of_their_own_and_one_log_draw_no_warning():
    def model(x):
        own = f"deck{ot_rss.getCurrentRun().id}"
        script = f"echo {float(x[0])!r} > {own}; echo made >> log; sleep 0.02; cat {own}"
        return float(subprocess.check_output(script, shell=True))

    result = result_of(model, INPUTS, MaximumCallsNumber=16, WorkersNumber=2, StudyFile="s.db")
    assert_echoed(result)
    assert not [each for each in result.getWarnings() if "rewriting" in each]
