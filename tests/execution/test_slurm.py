"""Studies on a real Slurm. Each solver adds its run's id to one file, which so counts the runs that were made."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np
import openturns as ot
import pytest

import ot_rss
from ot_rss.command.main import main
from ot_rss.execution import slurm_runner
from ot_rss.execution.slurm import Listed
from ot_rss.execution.slurm_job import SlurmJob
from ot_rss.state.coarse_runs import CoarseRuns
from ot_rss.state.runs import Runs
from tests.execution.local_slurm import PROGRAMS, SLOTS, LocalSlurm, wait_until
from tests.helpers import algorithm_of, assert_same_result, needs_posix, require, result_of

pytestmark = [needs_posix, pytest.mark.filterwarnings("ignore::UserWarning")]

LAW = {"x": ot.Uniform(0.0, 1.0)}
# It goes on once the file "go" exists beside the file of the runs.
SOLVER = 'echo "$1" >>"$0/made"; until [ -e "$0/go" ]; do sleep 0.1; done; {}; echo "y = $2"'
SCRIPT = """
import sys
import openturns as ot, ot_rss
from tests.execution.test_slurm import study_in
study_in(sys.argv[1], int(sys.argv[2]), sys.argv[3], jobs=6).run()
"""


@pytest.fixture(scope="module")
def started():
    for program in PROGRAMS:
        require(program)
    # The path of a socket must be short.
    with tempfile.TemporaryDirectory() as folder, LocalSlurm(folder) as slurm:
        yield slurm


@pytest.fixture
def slurm(started, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", str(started.configuration))
    yield started
    started.clear()


def model_in(folder, work=":"):
    command = ["sh", "-c", SOLVER.format(work), str(folder), "@run_id@", "@x@"]
    return ot_rss.CommandModel(command, [], outputs={"y": ("stdout", r"y = (\S+)")})


def study_in(folder, runs=8, work=":", options=(), jobs=100, **settings):
    return algorithm_of(
        model_in(folder, work),
        LAW,
        seed=1,
        Executor=ot_rss.Slurm(options, jobs),
        MaximumCallsNumber=runs,
        StudyFile=Path(folder, "study.db"),
        **settings,
    )


def process_in(folder, runs=8, work=":"):
    command = [sys.executable, "-c", SCRIPT, str(folder), str(runs), work]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], stderr=subprocess.PIPE, text=True)


def made(folder):
    path = folder / "made"
    return Counter(map(int, path.read_text().split())) if path.exists() else Counter()


def leave_jobs(algorithm, condition):
    """Run a study until the condition holds, and end it with an error, which leaves its jobs as a kill does."""

    def crash():
        if condition():
            raise ZeroDivisionError

    algorithm.setStopCallback(crash)
    with pytest.raises(ZeroDivisionError):
        algorithm.run()


def assert_whole(folder, runs):
    result = ot_rss.loadResult(folder / "study.db")
    assert made(folder) == Counter(range(runs))
    assert result.getCallsNumber() == runs
    assert np.allclose(result.getOutputSample(), result.getInputSample(), rtol=0, atol=1e-11)


def causes_in(folder, capsys):
    capsys.readouterr()
    assert main(["show", str(folder / "study.db"), "--json"]) == 0
    return [each["cause"] for each in json.loads(capsys.readouterr().out)["failed_runs"]]


def wrap(command, before, after, folder, monkeypatch):
    """Put a script in place of one of Slurm's commands, which calls the real one."""
    path = folder / "bin" / command
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'#!/bin/sh\n{before}\n{shutil.which(command)} "$@" || exit\n{after}\n')
    path.chmod(0o755)
    monkeypatch.setenv("PATH", f"{path.parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.parametrize("name", ["a %j 'b' $HOME", "a\\%j"])
def test_a_deck_with_steps_and_odd_text_gives_the_result_of_a_local_study(slurm, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SQUEUE_PARTITION", "urgent")
    monkeypatch.setenv("SBATCH_ARRAY_INX", "0-3")
    odd = 'it\'s "$(touch hit)" `touch hit`; *\r\n#SBATCH --partition=none\n\\'
    Path("deck.txt").write_text("y = @x@\n")
    Path("mesh").write_bytes(bytes(2**20))
    Path("expected").write_bytes(odd.encode())
    steps = [
        ["sh", "-c", 'printf %s "$0" | cmp - expected && cp "$(command -v cat)" tool; exit 3', odd],
        ["./tool", "deck.txt"],
        ["sh", "-c", "[ @run_id@ != 2 ] && wc -c <mesh >size"],
        ["touch", "last"],
    ]
    outputs = {"y": ("stdout", r"y = (\S+)"), "size": ("size", r"(\d+)")}
    model = ot_rss.CommandModel(
        steps, templates=["deck.txt"], files=["mesh", "expected"], outputs=outputs, exitCodes=[0, 3]
    )
    results, folder = [], tmp_path / name
    for executor in (None, ot_rss.Slurm()):
        algorithm = algorithm_of(model, LAW, seed=1, Executor=executor, MaximumCallsNumber=8, FailedRunPolicy="random")
        algorithm.setRunFolder(folder, keep="all")
        shutil.rmtree(folder, ignore_errors=True)
        algorithm.run()
        results.append(algorithm.getResult())
    assert_same_result(*results)
    assert np.isnan(results[1].getOutputSample()).any(axis=1).tolist() == [run == 2 for run in range(8)]
    assert sorted(path.parent.name for path in folder.glob("*/last")) == list("0134567")
    assert not list(tmp_path.rglob("hit"))
    assert algorithm.rereadOutputs() == 8


def test_a_study_that_is_killed_at_ten_random_moments_makes_each_run_once(slurm, tmp_path, monkeypatch):
    (tmp_path / "go").touch()
    wrap("sbatch", f"touch {tmp_path}/submitting", "", tmp_path, monkeypatch)
    for moment in np.random.default_rng(0).exponential(0.3, 10):
        (tmp_path / "submitting").unlink(missing_ok=True)
        with process_in(tmp_path, 96, "sleep 0.2") as process:
            wait_until(lambda: (tmp_path / "submitting").exists() or process.poll() is not None)
            time.sleep(moment)
            assert process.poll() is None
            process.kill()
    study_in(tmp_path, 96, "sleep 0.2").run()
    assert_whole(tmp_path, 96)
    assert not list((tmp_path / "study-runs").iterdir())


@pytest.mark.parametrize(
    ("before", "after"),
    [("", "kill -9 $PPID"), ('kill -9 $PPID; until [ -e "$late" ]; do sleep 0.1; done; exec >/dev/null', 'rm "$late"')],
    ids=["just after sbatch", "while sbatch hangs, and submits once the study has gone on"],
)
def test_a_kill_around_sbatch_repeats_no_run(slurm, tmp_path, monkeypatch, before, after):
    (tmp_path / "go").touch()
    with monkeypatch.context() as patch:
        wrap("sbatch", f"late={tmp_path}/late; {before}", after, tmp_path, patch)
        with process_in(tmp_path) as process:
            assert process.wait(60) == -signal.SIGKILL
    algorithm = study_in(tmp_path)
    algorithm.setRunFolder(tmp_path / "study-runs", keep="all")
    algorithm.run()
    if before:
        (tmp_path / "late").touch()
        wait_until(lambda: not (tmp_path / "late").exists() and not slurm.jobs())
    assert_whole(tmp_path, 8)


def test_an_interrupt_leaves_the_jobs_which_the_command_shows_and_cancels(slurm, tmp_path, capsys):
    path = str(tmp_path / "study.db")
    others = slurm.call("sbatch", "--parsable", "--hold", "--job-name=ot_rss-0-another", "--wrap=true").split()
    with process_in(tmp_path) as process:
        wait_until(lambda: len(made(tmp_path)) == 6)
        process.send_signal(signal.SIGINT)
        said = process.stderr.read()
    assert "jobs that go on in Slurm: 6. To collect them, start the study again" in said
    assert f"ot-rss cancel {path}" in said
    assert main(["show", path]) == 0
    assert "Slurm jobs: 0 queued, 6 running, 0 ended" in capsys.readouterr().out

    local = study_in(tmp_path)
    local.setExecutor(None)
    with pytest.raises(ValueError, match="jobs in Slurm, whose runs would be made twice"):
        local.run()
    with pytest.raises(ValueError, match="the deck has changed since the study submitted"):
        study_in(tmp_path, work="true").run()

    assert main(["cancel", path]) == 0
    assert "Jobs cancelled: 6" in capsys.readouterr().out
    wait_until(lambda: slurm.jobs() == others)
    (tmp_path / "made").unlink()
    (tmp_path / "go").touch()
    local.run()
    assert_whole(tmp_path, 8)


def test_a_study_waits_for_the_controller_which_has_forgotten_its_jobs(slurm, tmp_path, capsys):
    leave_jobs(study_in(tmp_path), lambda: len(made(tmp_path)) == 8)
    slurm.call("scancel", slurm.jobs()[0])
    wait_until(lambda: len(slurm.jobs()) == 7)
    (tmp_path / "go").touch()
    wait_until(lambda: not slurm.jobs())
    assert main(["cancel", str(tmp_path / "study.db")]) == 0
    assert "Jobs cancelled: 0. Jobs that had ended, and are kept: 8" in capsys.readouterr().out

    def restart():
        if "the study waits for Slurm" in capsys.readouterr().err:
            slurm.start_controller(forgetting=True)

    slurm.stop_controller()
    study_in(tmp_path, StopCallback=restart).run()
    assert not slurm.jobs("all")
    assert made(tmp_path) == Counter(range(8))
    assert [cause.partition(" in run")[0] for cause in causes_in(tmp_path, capsys)] == [
        "its Slurm job was cancelled (CANCELLED)"
    ]


@pytest.mark.parametrize("cause", ["was cancelled", "was pre-empted", "was on a node that failed"])
def test_a_job_that_slurm_ends_fails_with_that_cause_although_its_solver_has_printed(slurm, tmp_path, capsys, cause):
    (tmp_path / "go").touch()
    commands = {
        "was cancelled": ["scancel", "--partition=main"],
        "was pre-empted": ["sbatch", "--partition=urgent", f"--ntasks={SLOTS}", "--output=/dev/null", "--wrap=true"],
        "was on a node that failed": ["scontrol", "update", "NodeName=node", "State=DOWN", "Reason=test"],
    }

    def strike():
        if len(made(tmp_path)) == 8 and cause in commands:
            slurm.call(*commands.pop(cause))

    try:
        study_in(tmp_path, work="trap 'exit 0' TERM; echo y = 1; sleep 60", StopCallback=strike).run()
    finally:
        slurm.call("scontrol", "update", "NodeName=node", "State=RESUME")
    causes = causes_in(tmp_path, capsys)
    assert len(causes) == 8
    assert "mistake" not in ot_rss.loadResult(tmp_path / "study.db").getStopReason()
    assert all(f"its Slurm job {cause}" in each for each in causes)


def test_limits_of_memory_and_time_are_named_and_the_queue_does_not_count(slurm, tmp_path, capsys):
    (tmp_path / "go").touch()
    hog = f"{sys.executable} -S -c 'import time; text = b\"x\" * 10**8; time.sleep(60)'"
    work = f"case $1 in 3) sleep 60 ;; 5) {hog} ;; esac"
    options = ["--begin=now+5", "--mem=50M"]
    algorithm = study_in(tmp_path, work=work, options=options, MaximumRunDuration=4, FailedRunPolicy="event")
    algorithm.setStatistics([ot_rss.Probability(ot.Greater(), 0.9)])
    algorithm.run()
    assert any("Their ids: 5." in warning for warning in algorithm.getResult().getWarnings())
    timed_out, out_of_memory = causes_in(tmp_path, capsys)
    assert timed_out.startswith("timed out: it was ended after the maximum run duration, 4 s in run 3")
    assert out_of_memory.startswith("its Slurm job ran out of memory")


def test_a_job_that_crashes_or_loses_its_script_fails_once_with_its_cause(slurm, tmp_path, capsys):
    (tmp_path / "go").touch()
    work = 'case $1 in 2) kill -11 $$ ;; 4) echo "y = 1"; kill -9 $PPID ;; 6) rm -r .ot_rss-job-* ;; esac'
    algorithm = study_in(tmp_path, work=work, FailedRunPolicy="event")
    algorithm.run()
    crashed, vanished, deleted = causes_in(tmp_path, capsys)
    assert crashed.startswith("sh ended with signal 11")
    assert vanished.startswith("its Slurm job vanished before its end")
    assert "was deleted" in deleted
    assert made(tmp_path) == Counter(range(8))
    with pytest.warns(UserWarning, match=r"Runs that Slurm ended for reasons of its own count as .* ids: 4\."):
        algorithm.getResult().getEstimate(ot_rss.Probability(ot.Greater(), 50))


def test_jobs_are_not_taken_for_those_of_another_version_folder_or_file(slurm, tmp_path, capsys):
    folder = tmp_path / "here"
    folder.mkdir()
    leave_jobs(study_in(folder, 4, ModelVersion="buggy"), lambda: len(made(folder)) == 4)
    with pytest.raises(ValueError, match="the version of the model has changed"):
        study_in(folder, 4, ModelVersion="repaired").run()
    with pytest.raises(ValueError, match="the run folder has changed"):
        study_in(folder, 4, ModelVersion="buggy", RunFolder=tmp_path / "other").run()
    copy = shutil.copytree(folder, tmp_path / "copy")
    with pytest.raises(ValueError, match="moved or copied"):
        study_in(copy, 4).run()
    assert main(["cancel", str(copy / "study.db")]) == 1
    assert len(slurm.jobs("RUNNING")) == 4

    algorithm = study_in(folder, 4, ModelVersion="buggy")
    algorithm.tell(*algorithm.getPending())
    algorithm.run()
    wait_until(lambda: not slurm.jobs())


@pytest.mark.parametrize("state", ["TIMEOUT", None])
def test_a_job_that_ran_out_of_time_is_known_by_its_state_or_its_log(tmp_path, state):
    """Slurm counts time limits in minutes, so the line of its log is given here as it writes it."""
    job = SlurmJob(SlurmJob.new_name(0), str(tmp_path), None, 0, None, None)
    job.marks.mkdir()
    line = "slurmstepd: error: *** JOB 7 ON node CANCELLED AT 2026-01-01T10:00:00 DUE TO TIME LIMIT ***"
    (tmp_path / job.log).write_text("" if state else line)
    assert job.why_cut_short(state and Listed("7", state, "None")) == "its Slurm job ran out of time (TIMEOUT)"


def test_a_full_quota_and_a_lost_answer_make_the_study_wait(slurm, tmp_path, monkeypatch, capsys):
    (tmp_path / "go").touch()
    quota = "sbatch: error: QOSMaxSubmitJobPerUserLimit\nsbatch: error: Batch job submission failed: Job violates"
    refusal = f'echo >>{tmp_path}/calls; n=$(wc -l <{tmp_path}/calls); [ $n != 3 ] || {{ echo "{quota}" >&2; exit 1; }}'
    silence = '[ $n != 6 ] || { echo "sbatch: error: Socket timed out on send/recv operation" >&2; exit 1; }'
    wrap("sbatch", refusal, silence, tmp_path, monkeypatch)
    study_in(tmp_path).run()
    assert "QOSMaxSubmitJobPerUserLimit" in capsys.readouterr().err
    assert_whole(tmp_path, 8)


def test_a_wrong_partition_stops_the_study_at_once_and_costs_no_run(slurm, tmp_path):
    (tmp_path / "go").touch()
    with pytest.raises(RuntimeError, match="invalid partition specified: nowhere"):
        study_in(tmp_path, options=["--partition=nowhere"]).run()
    assert not list((tmp_path / "study-runs").iterdir())
    study_in(tmp_path).run()
    assert_whole(tmp_path, 8)


def test_a_halt_withdraws_the_queued_jobs_and_waits_for_the_others(slurm, tmp_path):
    def halt():
        if len(made(tmp_path)) == SLOTS and len(slurm.jobs()) == 12:
            threading.Timer(0.5, (tmp_path / "go").touch).start()
            return True
        assert len(slurm.jobs()) <= 12

    algorithm = study_in(tmp_path, 32, jobs=12, StopCallback=halt)
    algorithm.run()
    assert not slurm.jobs()
    assert_whole(tmp_path, SLOTS)


def test_slurm_is_asked_less_often_as_the_wait_grows(slurm, tmp_path, monkeypatch):
    """Two hours pass on a clock of the test's own, with 32 jobs in the queue."""
    wrap("squeue", f"echo >>{tmp_path}/calls", "", tmp_path, monkeypatch)

    class Clock:
        skipped = 0.0
        monotonic = time.monotonic

        def time(self):
            return time.time() + self.skipped

        def sleep(self, _):
            self.skipped += 10

    monkeypatch.setattr(slurm_runner, "time", clock := Clock())
    leave_jobs(study_in(tmp_path, 32, options=["--hold"]), lambda: clock.skipped > 7200)
    assert 100 <= len((tmp_path / "calls").read_text()) <= 140


def test_an_asynchronous_study_with_a_coarse_model_keeps_to_its_jobs(slurm, tmp_path):
    (tmp_path / "go").touch()
    queued = []
    algorithm = algorithm_of(
        model_in(tmp_path),
        LAW,
        ot_rss.GuidedStratifiedAlgorithm,
        Executor=ot_rss.Slurm(jobs=20),
        Asynchronous=True,
        MaximumCallsNumber=32,
        StudyFile=tmp_path / "study.db",
        StopCallback=lambda: queued.append(len(slurm.jobs())),
    )
    algorithm.setCoarseModel(model_in(tmp_path, "true"), 0.25)
    algorithm.run()
    result = algorithm.getResult()
    assert 31 < result.getCost() <= 32
    assert 0 < max(queued) <= 20
    of_coarse_model = range(1_000_000, 1_000_000 + result.getCoarseCallsNumber())
    assert len(of_coarse_model) >= 16
    assert made(tmp_path) == Counter([*range(result.getCallsNumber()), *of_coarse_model])
    assert np.allclose(result.getOutputSample(), result.getInputSample(), rtol=0, atol=1e-11)


def test_a_python_model_is_pointed_to_dask():
    with pytest.raises(ValueError, match="dask-jobqueue"):
        result_of(lambda x: x[0], LAW, Executor=ot_rss.Slurm())


@pytest.mark.parametrize("option", ["--array=1-3", "--arr=1-3", "-a1-3", "--wait", "-J", "--output=x", "--requeue"])
def test_an_option_that_would_lose_track_of_a_job_is_refused(option):
    with pytest.raises(ValueError, match="options may not hold"):
        ot_rss.Slurm(["--time=5", option])


def test_other_arguments_are_checked():
    assert ot_rss.Slurm("-p short --wait-all-nodes=1").getOptions() == ["-p", "short", "--wait-all-nodes=1"]
    assert ot_rss.Slurm(["-p short", "--comment=a b"]).getOptions() == ["-p", "short", "--comment=a b"]
    with pytest.raises(TypeError, match="must be a string"):
        ot_rss.Slurm(["--ntasks", 8])
    with pytest.raises(TypeError, match="a list of strings"):
        ot_rss.Slurm({"time": 8})
    with pytest.raises(ValueError, match="at most 10,000"):
        ot_rss.Slurm(jobs=10**6)


def test_no_run_shares_its_folder_with_the_job_of_a_study_that_was_deleted(slurm, tmp_path, capsys):
    leave_jobs(study_in(tmp_path, runs=2), lambda: len(made(tmp_path)) == 2)
    shutil.rmtree(tmp_path / "study-runs")
    for path in [*tmp_path.glob("study.db*"), tmp_path / "made"]:
        path.unlink()
    algorithm, start = study_in(tmp_path, runs=2), time.monotonic()
    leave_jobs(algorithm, lambda: time.monotonic() > start + 1.5)
    assert len(slurm.jobs()) == 2 and "waits for jobs of an earlier one" in capsys.readouterr().err

    (tmp_path / "go").touch()
    algorithm.setStopCallback(None)
    algorithm.run()
    assert_whole(tmp_path, 2)


def test_a_job_judges_its_steps_as_a_local_run_does_and_keeps_the_users_variables(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("seconds", "10")
    steps = [
        ["sh", "-c", "rm stdout; if [ @run_id@ = 1 ]; then echo aborted; fi >log"],
        ["sh", "-c", 'echo fine >log; echo "y = $seconds @x@"'],
    ]
    model = ot_rss.CommandModel(steps, [], {"y": ("stdout", r"y = (\S+)")}, failure=("log", "aborted"))
    algorithm = algorithm_of(model, LAW, Executor=ot_rss.Slurm(), MaximumCallsNumber=2, MaximumRunDuration=60)
    algorithm.setRunFolder(tmp_path)
    algorithm.run()
    result = algorithm.getResult()
    assert result.getOutputSample()[0, 0] == 10
    assert list(result.getFailedRuns()) == [1] and "log has the line 'aborted'" in result.getFailedRuns()[1]


def test_cancel_keeps_a_job_that_finishes_just_before_it_is_reached(slurm, tmp_path, monkeypatch, capsys):
    leave_jobs(study_in(tmp_path, runs=2), lambda: len(made(tmp_path)) == 2)
    let_them_end = f'touch {tmp_path}/go; while [ -n "$(squeue --noheader)" ]; do sleep 0.1; done'
    wrap("scancel", let_them_end, "", tmp_path, monkeypatch)
    assert main(["cancel", str(tmp_path / "study.db")]) == 0
    assert "had ended, and are kept: 2" in capsys.readouterr().out
    study_in(tmp_path, runs=2).run()
    assert_whole(tmp_path, 2)


@pytest.mark.parametrize("trouble", ["echo Unable to contact slurm controller >&2; exit 1", "kill -INT $PPID"])
def test_a_cancel_that_is_cut_short_keeps_the_jobs_that_finished(slurm, tmp_path, monkeypatch, trouble):
    leave_jobs(study_in(tmp_path, runs=2), lambda: len(made(tmp_path)) == 2)
    with monkeypatch.context() as patch:
        let_them_end = f'touch {tmp_path}/go; while [ -n "$({shutil.which("squeue")} -h)" ]; do sleep 0.1; done'
        wrap("scancel", let_them_end, "", tmp_path, patch)
        wrap("squeue", f"if [ -e {tmp_path}/go ]; then {trouble}; fi", "", tmp_path, patch)
        cancel = [sys.executable, "-m", "ot_rss", "cancel", tmp_path / "study.db"]
        assert subprocess.run(cancel, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)).returncode
    shutil.rmtree(tmp_path / "bin")
    study_in(tmp_path, runs=2).run()
    assert_whole(tmp_path, 2)


def started_check(tmp_path, number, **options):
    """Return the process of a check on Slurm, which obeys the signal of this number."""
    command = ["sh", "-c", SOLVER.format(":"), str(tmp_path), "0", "@x@"]
    lines = [
        'inputs.x = { law = "normal", mean = 1, deviation = 1 }',
        f"solver.command = {json.dumps(command)}",
        "outputs.y = { pattern = 'y = (.+)' }",
        "question.most_runs = 8",
        "run.slurm = []",
    ]
    (tmp_path / "study.toml").write_text("\n".join(lines))
    check = [sys.executable, "-m", "ot_rss", "check", tmp_path / "study.toml"]
    # Tests that run in the background may have inherited that the signal is ignored.
    return subprocess.Popen(check, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL), **options)


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_check_that_is_stopped_leaves_no_job_and_no_folder(slurm, tmp_path, ending):
    number = getattr(signal, ending)
    with started_check(tmp_path, number) as process:
        wait_until(lambda: made(tmp_path))
        process.send_signal(number)
    assert not slurm.jobs()
    assert {path.name for path in tmp_path.iterdir()} == {"made", "study.toml"}


def test_a_check_that_is_stopped_again_while_it_cancels_names_its_job(slurm, tmp_path, monkeypatch):
    wrap("scancel", "kill -INT $PPID; exit", "", tmp_path, monkeypatch)
    with started_check(tmp_path, signal.SIGINT, stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: made(tmp_path))
        process.send_signal(signal.SIGINT)
        assert "To end it, type: scancel --name=ot_rss-0-" in process.stderr.read()
    shutil.rmtree(tmp_path / "bin")
    (tmp_path / "go").touch()


def test_cancel_keeps_the_ended_jobs_of_a_study_that_was_renamed(slurm, tmp_path, capsys):
    leave_jobs(study_in(tmp_path, runs=2), lambda: len(made(tmp_path)) == 2)
    (tmp_path / "go").touch()
    wait_until(lambda: not slurm.jobs())
    (tmp_path / "study.db").rename(tmp_path / "other.db")
    assert main(["cancel", str(tmp_path / "other.db")]) == 0
    assert "had ended, and are kept: 2" in capsys.readouterr().out


@pytest.mark.parametrize(("cause", "is_given_up"), [("its Slurm job was cancelled", False), ("no mesh", True)])
def test_accidents_of_the_cluster_do_not_count_against_a_coarse_model(cause, is_given_up):
    runs = Runs(["x"])
    runs.name_outputs(["y"])
    runs.issue(np.zeros((8, 1)))
    runs.record(np.arange(8), np.full((8, 1), np.nan), dict.fromkeys(range(8), cause))
    assert CoarseRuns(runs, cost=0.1).is_hopeless == is_given_up
