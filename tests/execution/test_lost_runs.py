"""Trouble with disks, locks and workers loses no run, and says what it is."""

import _thread
import errno
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import filelock
import numpy as np
import psutil
import pytest
from scipy import stats

import ot_rss
from ot_rss.execution.parcel import Parcel
from ot_rss.storage.study_file import StudyFile
from tests.helpers import algorithm_of, assert_ends, python, result_of

ECHO, INPUTS = {"y": ("stdout", r"y = (\S+)")}, {"x": stats.norm(5, 1)}
on_windows = pytest.mark.skipif(os.name != "nt", reason="it is about Windows: see .ci/wine")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counted_solver():
    return ot_rss.CommandModel(python("open('../../calls', 'a').write('@run_id@ '); print('y = @x@')"), [], ECHO)


def counted_function(x):
    with open("../../calls", "a") as calls:
        calls.write(f"{ot_rss.getCurrentRun().id} ")
    time.sleep(0.001)
    return {"y": x[0]}


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize("model", [counted_solver, lambda: counted_function], ids=["solver", "function"])
def test_a_run_that_could_not_be_saved_is_taken_from_its_folder(model, workers, monkeypatch):
    def failing_write(file, study):
        if 6 in study.runs.unsaved:
            raise OSError("database is locked")
        write(file, study)

    write = StudyFile.write
    settings = {"StudyFile": "s.db", "RunFolder": "runs", "MaximumCallsNumber": 10, "WorkersNumber": workers}
    with monkeypatch.context() as patch, pytest.raises(OSError, match="locked"):
        patch.setattr(StudyFile, "write", failing_write)
        algorithm_of(model(), INPUTS, **settings).run()
    assert Path("runs/6").is_dir()

    result = result_of(model(), INPUTS, **settings)
    assert np.allclose(result.getOutputSample(), result.getInputSample(), rtol=1e-11)
    made = Path("calls").read_text().split()
    assert made.count("6") == 1
    assert len(made) <= (11 if workers else 10)  # one more may have been under way
    assert not os.listdir("runs")


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True, check=False).returncode:
        pytest.skip("it needs the right to mount a file system")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("filler", ["the solver", "someone else"])
def test_runs_stay_pending_while_their_disk_is_full(filler, small_disk):
    script = "os.path.exists('../hungry') and @run_id@ > 2 and open('big', 'wb').write(bytes(2**21)); print('y = @x@')"
    model = ot_rss.CommandModel(python(f"import os; {script}"), [], ECHO)
    algorithm = algorithm_of(model, INPUTS, RunFolder=small_disk, MaximumCallsNumber=8)
    subprocess.run(f"head -c {2**21 * (filler == 'someone else')} /dev/zero > disk/hungry", shell=True, check=False)
    with pytest.raises(OSError, match=r"a disk is full.*still pending.*disk of .*disk"):
        algorithm.run()
    assert not algorithm.getResult().getFailedRuns()

    (small_disk / "hungry").unlink()
    algorithm.run()
    assert np.allclose(algorithm.getResult().getOutputSample(), algorithm.getResult().getInputSample(), rtol=1e-11)


def test_a_solver_that_reports_a_full_disk_leaves_its_run_pending():
    model = ot_rss.CommandModel(python("raise SystemExit('@x@: No space left on device')"), [], ECHO)
    algorithm = algorithm_of(model, INPUTS, RunFolder="runs", MaximumCallsNumber=8)
    with pytest.raises(OSError, match=r"a disk is full \(.*stderr ends with.*No space left"):
        algorithm.run()
    assert algorithm.getPending()[0] == list(range(8))


@pytest.fixture
def interruptible():
    """A job that a shell has started in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
def test_a_stop_button_ends_the_solver_at_once_and_says_what_is_kept(capsys):
    def press():
        while not Path("runs/2/pid").exists() or not Path("runs/2/pid").read_text():
            time.sleep(0.02)
        solvers.append(psutil.Process(int(Path("runs/2/pid").read_text())))
        # A notebook sends a signal where there are signals.
        _thread.interrupt_main() if os.name == "nt" else psutil.Process().send_signal(signal.SIGINT)

    solvers = []
    script = (
        "import os, time; open('pid', 'w').write(str(os.getpid())); time.sleep(60 * (@run_id@ == 2)); print('y = @x@')"
    )
    algorithm = algorithm_of(ot_rss.CommandModel(python(script), [], ECHO), INPUTS, RunFolder="runs", StudyFile="s.db")
    threading.Thread(target=press, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        algorithm.run()
    assert_ends(solvers)
    assert f"interrupted. 2 runs are kept in {Path('s.db').resolve()}. To go on" in capsys.readouterr().err


def test_a_file_system_without_locks_is_named(monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.raises(OSError, match=r"s\.db is on a file system without locks.*local disk"):
        algorithm_of(lambda x: x[0], INPUTS, StudyFile="s.db").run()


SPAWNED = """
import functools, multiprocessing, sys
import ot_rss, openturns as ot, slow

@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

multiprocessing.set_start_method("spawn")
algorithm = ot_rss.RefinedStratifiedAlgorithm(lambda x: slow.times(fibonacci(60), 1), ot.Normal())
algorithm.setWorkersNumber(1)
algorithm.setMaximumRunDuration(1)
algorithm.setMaximumCallsNumber(2)
algorithm.run()
print(algorithm.getResult().getFailedRuns(), algorithm.getResult().getOutputSample()[1, 0])
"""


def test_a_worker_that_is_not_forked_takes_a_cached_helper_and_its_time_to_import():
    Path("slow.py").write_text("import time\ntime.sleep(1.5)\ndef times(a, b):\n    return a * b\n")
    Path("study.py").write_text(SPAWNED)
    printed = subprocess.run([sys.executable, "study.py"], capture_output=True, text=True, check=False, timeout=300)
    assert printed.stdout.strip() == "{} 1548008755920.0", printed.stderr


def test_a_model_that_cannot_be_packed_gets_advice_that_fits_the_cause():
    class Unpackable:
        def __reduce__(self):
            raise AttributeError("'code' object has no attribute 'co_lnotab'")

    with pytest.raises(TypeError, match=r"co_lnotab.*upgrade dill"):
        Parcel(Unpackable()).packed()
    with open(os.devnull) as file, pytest.raises(TypeError, match="Open files and connections inside"):
        Parcel(lambda x, lock=threading.Lock(): file.read()).packed()  # noqa: B008


@pytest.mark.skipif(os.name == "nt", reason="a link needs a privilege there")
def test_the_run_folder_keeps_the_path_that_the_user_gave(tmp_path):
    Path("server").mkdir()
    Path("drive").symlink_to("server")
    folders = []
    result_of(
        lambda x: folders.append(ot_rss.getCurrentRun().folder) or 1, INPUTS, RunFolder="drive", MaximumCallsNumber=1
    )
    assert folders == [tmp_path / "drive" / "0"]


@on_windows
def test_a_batch_file_on_the_path_runs_and_its_words_stay_text(tmp_path, monkeypatch):
    Path("bin").mkdir()
    Path("bin/abaqus.bat").write_text("@echo off\necho y = %1\n")
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'};{os.environ['PATH']}")
    assert ot_rss.CommandModel(["abaqus", "@x@"], [], ECHO)({"x": 1.5}) == {"y": 1.5}
    for word in ("a&echo y = 2", "%OS%", "@x@&echo"):
        with pytest.raises(TypeError, match="is a batch file"):
            ot_rss.CommandModel(["abaqus", "@x@", word], [], ECHO)({"x": 1.5})


@on_windows
def test_a_time_limit_ends_a_solver_that_was_started_in_the_background(tmp_path):
    Path("solver.py").write_text("import os, time\nopen('../../pid', 'w').write(str(os.getpid()))\ntime.sleep(600)")
    Path("launch.bat").write_text(f"@echo off\nstart /b {sys.executable} -S solver.py %1\n")
    steps = [["launch.bat", "@x@"], python("import time; time.sleep(600)")]
    model = ot_rss.CommandModel(steps, [], ECHO, ["solver.py", "launch.bat"])
    result = result_of(model, INPUTS, RunFolder="runs", MaximumRunDuration=8, MaximumCallsNumber=1)
    assert "timed out" in result.getFailedRuns()[0]
    solver = int(Path("pid").read_text())
    assert_ends([psutil.Process(solver)] if psutil.pid_exists(solver) else [])


@on_windows
def test_a_folder_with_an_open_file_is_deleted_later():
    def model(x):
        files.append(open("result", "w"))  # noqa: SIM115
        return x[0]

    files = []
    algorithm = algorithm_of(model, INPUTS, RunFolder="runs", MaximumCallsNumber=1)
    algorithm.run()
    assert os.listdir("runs") == ["0"]
    files[0].close()
    algorithm.run()
    assert not os.listdir("runs")
