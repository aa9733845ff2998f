"""Programs that read a deck. The shell stands for the solver."""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from dask.distributed import Client
from scipy import stats

import ot_rss
from tests.helpers import algorithm_of, assert_ends, needs_posix, result_of

pytestmark = needs_posix

ECHO, INPUTS = {"y": ("stdout", r"y = (\S+)")}, {"load": stats.norm(5, 1)}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    folder = tmp_path / "étude 1"
    (folder / "temporary").mkdir(parents=True)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(tempfile, "tempdir", str(folder / "temporary"))
    Path("déck 1.in").write_text("y = @load@\n")
    return folder


def shell(script, outputs=ECHO, files=()):
    return ot_rss.CommandModel(["sh", "-c", script], ["déck 1.in"], outputs, files)


def assert_echoed(result):
    assert np.allclose(result.getOutputSample(), result.getInputSample(), rtol=1e-11)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-8-sig"])
def test_a_template_changes_only_at_its_placeholders(encoding):
    text = "é @m1[id] a@b.c @@ @other@\r\n{}|{}|{}|{}|{}\r\n\n"
    Path("deck").write_bytes(text.format("@durée@", "@durée:10.2e@", "@n@", "@n:03d@", "@run_id@").encode(encoding))
    filled = []
    model = ot_rss.CommandModel(
        ["true"], ["deck"], {"y": lambda folder: filled.append((folder / "deck").read_bytes()) or 1}
    )
    model({"durée": -1e-5 / 3, "n": 7})
    assert filled == [text.format("-3.33333333333e-06", " -3.33e-06", "7", "007", "0").encode(encoding)]


def test_no_shell_reads_the_command():
    model = ot_rss.CommandModel(
        ["echo", "y = @load@ ; $HOME", "y = 2`touch no`"], [], {"y": ("stdout", r"(\S+) ; \$HOME")}
    )
    assert model({"load": 1.5}) == {"y": 1.5}


@pytest.mark.parametrize(
    ("deck", "command", "message"),
    [
        ("y = 1", ["cat"], "uses load"),
        ("@load@ @laod@", ["cat"], "Did you mean @load@"),
        ("@load@ @Load@", ["cat"], "Did you mean @load@"),
        ("@load:10.4q@", ["cat"], "no valid format"),
        ("@load:99999f@", ["cat"], "below 1,000"),
        ("@load@", ["no-such-solver"], "not found"),
        ("@load@", "cat deck", "must be a list"),
        (None, ["cat"], "no such file"),
    ],
)
def test_a_slip_is_reported_before_any_run(deck, command, message):
    if deck:
        Path("deck").write_text(deck)
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        algorithm_of(ot_rss.CommandModel(command, ["deck"], ECHO), INPUTS, RunFolder="runs").run()
    assert not Path("runs").exists()


@pytest.mark.parametrize(("printed", "value"), [("1.5D+03", 1500), ("1.5-100", 1.5e-100), ("-.5e1", -5), ("3", 3)])
def test_the_last_match_is_read_as_fortran_writes_it(printed, value):
    assert shell(f"cat *.in; echo y = {printed}")({"load": 9}) == {"y": value}


@pytest.mark.parametrize("how", ["workers", "threads", "here"])
def test_runs_side_by_side_get_their_own_outputs_and_leave_nothing(how):
    with ThreadPoolExecutor(4) as threads:
        settings = {"workers": {"WorkersNumber": 2}, "threads": {"Executor": threads}, "here": {}}[how]
        assert_echoed(result_of(shell("sleep 0.01; cat *.in"), INPUTS, MaximumCallsNumber=24, **settings))
    assert not list(Path("temporary").iterdir())


def test_a_failure_names_its_run_status_last_lines_and_folder(capsys):
    script = "cat *.in; if [ @run_id@ = 2 ]; then echo diverged >&2; exit 3; fi; [ @run_id@ = 1 ] || echo z = 1"
    outputs = ECHO | {"z": ("stdout", r"z = (\S+)"), "curve": lambda folder: [1, 2]}
    result = result_of(shell(script, outputs), INPUTS, MaximumCallsNumber=4)
    missing, crashed = result.getFailedRuns().values()
    assert re.search("exit status 0 in run 1, but z could not be read", missing)
    assert np.isnan(result.getOutputSample()[1]).tolist() == [False, True, False, False]
    assert re.search("exit status 3 in run 2.*stderr ends with: diverged", crashed)
    assert Path(crashed.rpartition("Its folder is ")[2], "stderr").read_text() == "diverged\n"
    assert missing in capsys.readouterr().err


@pytest.mark.parametrize(("keep", "kept"), [("failed", ["1-2"]), ("all", ["0", "1-2", "2"]), ("none", [])])
def test_only_the_folders_that_the_study_made_are_deleted(keep, kept):
    Path("runs/1").mkdir(parents=True)
    Path("runs/1/thesis.tex").write_text("precious")
    algorithm = algorithm_of(
        shell("cat *.in; test @run_id@ != 1"), INPUTS, MaximumCallsNumber=3, MaximumRetriesNumber=1
    )
    algorithm.setRunFolder("runs", keep)
    with pytest.warns(UserWarning):
        algorithm.run()
    assert sorted(os.listdir("runs")) == sorted(["1", *kept])
    assert os.listdir("runs/1") == ["thesis.tex"]


def test_a_large_file_is_not_copied_for_each_run_and_no_run_changes_it_for_another():
    Path("mesh").write_bytes(bytes(2**21))
    script = "cat *.in; echo size = $(wc -c < mesh) node = $(ls -Li mesh); [ @run_id@ != 3 ] || echo more >> mesh"
    model = shell(script, {name: ("stdout", rf"{name} = (\d+)") for name in ("size", "node")}, ["mesh"])
    sizes, nodes = np.array(result_of(model, INPUTS, MaximumCallsNumber=8).getOutputSample()).T
    assert set(sizes) == {Path("mesh").stat().st_size} == {2**21}
    assert len(set(nodes[:4])) == 1
    assert Path("mesh").stat().st_ino not in nodes


def test_a_changed_deck_is_refused_by_name_unless_the_version_decides():
    def resumed(script, **settings):
        algorithm = algorithm_of(shell(script), INPUTS, StudyFile="study.db", **settings)
        algorithm.setMaximumCallsNumber(ot_rss.loadResult("study.db").getCallsNumber() + 2)
        algorithm.run()

    result_of(shell("cat *.in"), INPUTS, StudyFile="study.db", MaximumCallsNumber=2)
    with pytest.raises(ValueError, match="change in the command"):
        resumed("cat  *.in")
    Path("déck 1.in").write_text("repaired\ny = @load@\n")
    with pytest.raises(ValueError, match=r"change in the template déck 1\.in"):
        resumed("cat *.in")
    resumed("cat *.in", ModelVersion="1")
    with pytest.raises(ValueError, match="version"):
        resumed("cat *.in", ModelVersion="2")
    assert ot_rss.loadResult("study.db").getCallsNumber() == 4


def test_a_hanging_solver_is_ended_with_its_children_and_its_folder_kept(project):
    script = f"cat *.in; if [ @run_id@ = 1 ]; then echo stuck; sleep 600 & echo $! > '{project}/child'; wait; fi"
    (cause,) = result_of(shell(script), INPUTS, MaximumCallsNumber=3, MaximumRunDuration=1).getFailedRuns().values()
    assert re.search("timed out.*run 1.*stuck.*Its folder is", cause)
    child = int(Path("child").read_text())
    assert_ends([psutil.Process(child)] if psutil.pid_exists(child) else [])


SCRIPT = """
import os, signal, sys, ot_rss, openturns as ot
signal.signal(signal.SIGINT, signal.default_int_handler)
script = "echo @run_id@ @run_seed@ >> ../../calls; cat *.in; "
script += "[ @run_id@ != 5 -o -e ../../go ] || { sleep 600 & echo $! > ../../child; wait; }"
model = ot_rss.CommandModel(["sh", "-c", script], ["déck 1.in"], {"y": ("stdout", "y = (.+)")})
algorithm = ot_rss.RefinedStratifiedAlgorithm(model, {"load": ot.Normal(5, 1)})
algorithm.setStudyFile("study.db")
algorithm.setRunFolder("runs")
algorithm.setMaximumCallsNumber(8)
algorithm.setWorkersNumber(int(sys.argv[1]) or None)
algorithm.run()
"""


@pytest.mark.parametrize(("stop", "workers"), [(signal.SIGKILL, "1"), (signal.SIGTERM, "0")])
def test_a_killed_study_ends_its_solver_and_resumes_with_the_same_seed(stop, workers):
    command = [sys.executable, "-c", SCRIPT, workers]
    with subprocess.Popen(command) as study:
        while not (Path("child").exists() and Path("child").read_text()):
            assert study.poll() is None
            time.sleep(0.02)
        child = psutil.Process(int(Path("child").read_text()))
        study.send_signal(stop)
    assert_ends([child])
    Path("go").touch()
    subprocess.run(command, check=True, timeout=120)
    runs, seeds = np.loadtxt("calls", dtype=int).T
    assert runs.tolist() == [0, 1, 2, 3, 4, 5, 5, 6, 7]
    assert len(set(seeds)) == 8
    assert_echoed(ot_rss.loadResult("study.db"))
    assert not os.listdir("runs")


def test_a_dask_worker_that_does_not_see_the_deck_runs_it_and_is_named(project):
    Path("mesh").write_bytes(bytes(2**21))
    algorithm = algorithm_of(
        shell("test -s mesh && cat *.in && test @run_id@ != 3", files=["mesh"]), INPUTS, MaximumCallsNumber=8
    )
    algorithm.setProgressCallback(lambda _: [Path(name).unlink(missing_ok=True) for name in ("mesh", "déck 1.in")])
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(**options) as client, pytest.warns(UserWarning, match="1 of 8 runs failed"):
        client.submit(time.sleep, 0).result()
        algorithm.setExecutor(client.get_executor())
        algorithm.run()
    assert f"on the host {socket.gethostname()}" in algorithm.getResult().getFailedRuns()[3]


@pytest.mark.parametrize("workers", [None, 2])
def test_a_python_model_runs_in_its_folder_and_keeps_its_seed_on_a_retry(workers, project):
    def model(x):
        run = ot_rss.getCurrentRun()
        assert Path.cwd() == run.folder == project / "runs" / str(run.id)
        assert not Path("left").exists()
        Path("left").touch()
        first = project / f"seed {run.id}"
        if not first.exists():
            first.write_text(str(run.seed))
            raise OSError("no licence")
        return run.id, run.seed - int(first.read_text())

    result = result_of(
        model, INPUTS, RunFolder="runs", WorkersNumber=workers, MaximumRetriesNumber=1, MaximumCallsNumber=6
    )
    assert np.array(result.getOutputSample()).tolist() == [[run, 0] for run in range(6)]
    assert Path.cwd() == project
    with pytest.raises(RuntimeError, match="no run is under way"):
        ot_rss.getCurrentRun()
