import json
import os
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import openturns as ot
import pytest

import ot_rss
from ot_rss.storage import lock
from ot_rss.storage.study_file import StudyFile
from ot_rss.strata import refinement
from tests.helpers import (
    algorithm_of,
    assert_near,
    assert_same_result,
    is_latin,
    needs_posix,
    pointwise,
    result_of,
    uniform,
)

MODEL = ot.SymbolicFunction(["a", "b"], ["exp(a * b)", "a"])
STATISTICS = [ot_rss.Mean(), ot_rss.Quantile(0.9), ot_rss.Probability(ot.Greater(), 0.9)]
SQUARE = uniform(2)
SETTINGS = {
    "default": {},
    "random": {"Experiment": ot_rss.RefinedStratifiedExperiment(SQUARE, 20, "random"), "IntervalMethod": "pairs"},
    "hierarchical": {"Experiment": ot_rss.HierarchicalLHSExperiment(SQUARE, 5)},
    "replicated": {"Experiment": ot_rss.ReplicatedLHSExperiment(SQUARE, 5), "IntervalMethod": "bootstrap"},
    "monte carlo": {"Experiment": ot.MonteCarloExperiment()},
    "guided": {"kind": ot_rss.GuidedStratifiedAlgorithm},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.db"


@pytest.fixture
def stored(path):
    result_of(MODEL, SQUARE, StudyFile=path, MaximumCallsNumber=300)
    return path


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)


@pytest.mark.parametrize("name", SETTINGS)
def test_a_resumed_study_is_the_uninterrupted_one_and_reads_without_its_model(name, path):
    settings = {"Statistics": STATISTICS, **SETTINGS[name]}
    first, last = (36, 60) if name == "guided" else (100, 320)
    result_of(MODEL, SQUARE, seed=0, StudyFile=path, MaximumCallsNumber=first, **settings)
    resumed = result_of(MODEL, SQUARE, seed=99, StudyFile=path, MaximumCallsNumber=last, **settings)
    assert_same_result(resumed, result_of(MODEL, SQUARE, seed=0, MaximumCallsNumber=last, **settings))
    assert_same_result(resumed, ot_rss.loadResult(path))
    assert {each.name for each in path.parent.iterdir()} - {"study.db.lock"} == {"study.db"}


def test_each_run_is_committed_before_the_next_starts(path):
    seen = []
    model, _ = pointwise(lambda a, b: seen.append(ot_rss.loadResult(path).getCallsNumber()) or time.sleep(0.001) or a)
    result_of(model, SQUARE, StudyFile=path, MaximumCallsNumber=10)
    assert seen == list(range(10))


def test_failures_and_attempts_are_stored(path):
    model, points = pointwise(lambda a, b: a if a < 0.8 else 1 / 0)
    first, second = (
        result_of(model, SQUARE, StudyFile=path, MaximumCallsNumber=40, MaximumRetriesNumber=1) for _ in range(2)
    )
    assert first.getFailedRuns() == second.getFailedRuns() == ot_rss.loadResult(path).getFailedRuns() != {}
    assert len(points) == 40 + len(first.getFailedRuns())


def test_stored_points_stay_valid_if_scipy_draws_others(path, monkeypatch):
    settings = {"StudyFile": path, "IntervalMethod": "pairs"}
    before = result_of(MODEL, SQUARE, MaximumCallsNumber=100, **settings).getInputSample()
    original = refinement._sobol_digits
    monkeypatch.setattr(refinement, "_sobol_digits", lambda dimension, level: original(dimension + 2, level)[2:])
    after = result_of(MODEL, SQUARE, MaximumCallsNumber=1024, **settings).getInputSample()
    assert after[:100] == before
    assert is_latin(after)


def test_ask_and_tell_across_processes(path):
    first = algorithm_of(None, SQUARE, StudyFile=path)
    ids, inputs = first.ask(6)
    script = (
        "import sys, openturns as ot, ot_rss;"
        "a = ot_rss.RefinedStratifiedAlgorithm(None, ot.JointDistribution([ot.Uniform(0.0, 1.0)] * 2));"
        "a.setStudyFile(sys.argv[1]); run = int(sys.argv[2]); a.tell([run], [[run]]); print(a.ask(1)[0][0])"
    )
    jobs = [
        subprocess.Popen([sys.executable, "-c", script, path, str(run)], stdout=subprocess.PIPE) for run in (4, 1, 2)
    ]
    assert sorted(int(job.communicate()[0]) for job in jobs) == [6, 7, 8]
    first.tell([5, 0, 3], [5, 0, 3])
    assert np.ravel(first.getResult().getOutputSample()).tolist() == ids
    assert first.getResult().getInputSample() == inputs


def flip_an_output(path):
    value = np.array(ot_rss.loadResult(path).getOutputSample())[7].tobytes()
    path.write_bytes(path.read_bytes().replace(value, bytes([value[0] ^ 1]) + value[1:]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: execute(path, "PRAGMA user_version = 99"), "version 99, which is newer"),
        (lambda path: execute(path, "PRAGMA application_id = 1"), "another program"),
        (lambda path: execute(path, "DELETE FROM runs WHERE id = 5"), "damaged"),
        (lambda path: execute(path, "DELETE FROM arrays WHERE name = 'design/3/digits'"), "damaged"),
        (lambda path: execute(path, "DROP TABLE runs"), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "damaged"),
        (lambda path: path.write_text("id,y\n" * 100), "not a study file"),
        (lambda path: path.write_text("x"), "not a study file"),
        (flip_an_output, "checksum"),
    ],
)
def test_a_bad_file_is_refused_and_untouched(stored, spoil, message):
    spoil(stored)
    content = stored.read_bytes()
    for use in (lambda: result_of(MODEL, SQUARE, StudyFile=stored), lambda: ot_rss.loadResult(stored)):
        with pytest.raises(ValueError, match=message):
            use()
    assert stored.read_bytes() == content


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"distribution": ot.JointDistribution([ot.Uniform(0, 1), ot.Uniform(0, 1.001)])}, "another distribution"),
        ({"distribution": ot.JointDistribution([ot.Uniform(0, 1)] * 2, ot.FrankCopula(0.1))}, "another distribution"),
        ({"model": MODEL.getMarginal(0)}, "2 outputs"),
        (SETTINGS["guided"], "refined study"),
        (SETTINGS["hierarchical"], "began with"),
    ],
)
def test_another_study_is_refused(stored, arguments, message):
    content = stored.read_bytes()
    with pytest.raises(ValueError, match=message):
        result_of(**{"model": MODEL, "distribution": SQUARE, "StudyFile": stored, **arguments})
    assert stored.read_bytes() == content


def test_a_second_writer_is_refused_but_can_read(path, monkeypatch):
    monkeypatch.setattr(lock, "_PATIENCE", 0.3)
    counts = []

    def intrude():
        second = algorithm_of(MODEL, SQUARE, StudyFile=path)
        with pytest.raises(RuntimeError, match="another writer"):
            second.run()
        counts.append(second.getResult().getCallsNumber())

    result_of(MODEL, SQUARE, StudyFile=path, MaximumCallsNumber=40, StopCallback=intrude)
    assert counts == [32, 40]


@needs_posix
def test_the_lock_survives_a_copy_of_its_folder_and_ends_with_its_process(path, monkeypatch):
    monkeypatch.setattr(lock, "_PATIENCE", 0.3)
    script = """
import os, shutil, sys, time, openturns as ot, ot_rss
def linger():
    shutil.copytree(".", sys.argv[1])
    print(os.fork() or time.sleep(60), flush=True)
    time.sleep(60)
algorithm = ot_rss.RefinedStratifiedAlgorithm(ot.IdentityFunction(1), ot.Normal())
algorithm.setStudyFile("study.db")
algorithm.setStopCallback(linger)
algorithm.run()
"""
    command = [sys.executable, "-c", script, f"{path.parent}-copy"]
    with subprocess.Popen(command, cwd=path.parent, stdout=subprocess.PIPE) as study:
        forked, second = int(study.stdout.readline()), algorithm_of(None, ot.Normal(), StudyFile=path)
        try:
            with pytest.raises(RuntimeError, match="another writer"):
                second.ask(1)
            study.kill()
            study.wait()
            assert second.ask(1)[0] == [32]
        finally:
            study.kill()
            os.kill(forked, signal.SIGKILL)


@pytest.mark.skipif(sys.version_info < (3, 11), reason="SQLite's limits cannot be set")
def test_an_array_beyond_sqlites_limit_is_stored(path, monkeypatch):
    def limited(*arguments, connect=sqlite3.connect, **options):
        database = connect(*arguments, **options)
        database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 4000)
        return database

    monkeypatch.setattr(sqlite3, "connect", limited)
    result_of(MODEL, SQUARE, StudyFile=path, IntervalMethod="pairs", MaximumCallsNumber=600)
    assert_same_result(result_of(MODEL, SQUARE, StudyFile=path, MaximumCallsNumber=2000), ot_rss.loadResult(path))


def test_commits_reach_the_disk(path):
    with StudyFile(path)._transaction("read") as database:
        assert [database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("synchronous", "fullfsync")] == [3, 1]


def test_a_full_disk_loses_nothing(path):
    resource = pytest.importorskip("resource")
    model, points = pointwise(lambda a, b: time.sleep(0.001) or a)
    algorithm = algorithm_of(model, SQUARE, StudyFile=path, MaximumCallsNumber=40)
    algorithm.run()
    algorithm.setMaximumCallsNumber(400)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 8192, limits[1]))
    try:
        with pytest.raises(OSError, match="What was committed is safe"):
            algorithm.run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(points) - 1 <= ot_rss.loadResult(path).getCallsNumber() < 400
    algorithm.run()
    assert ot_rss.loadResult(path).getCallsNumber() == len(points) == 400


def test_a_file_can_be_attached_late_but_not_merged(stored, tmp_path):
    algorithm = algorithm_of(MODEL, SQUARE, MaximumCallsNumber=40)
    algorithm.run()
    with pytest.raises(ValueError, match="already holds a study"):
        algorithm.setStudyFile(stored)
    algorithm.setStudyFile(tmp_path / "late.db")
    assert_same_result(ot_rss.loadResult(tmp_path / "late.db"), algorithm.getResult())


@pytest.mark.parametrize("kind", [ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm])
def test_format_version_1_opens_whole_and_goes_on(kind, path):
    """Each file has 80 runs of MODEL, of which run 5 failed, and 4 pending runs."""
    shutil.copy(Path(__file__).parent / "formats" / f"version_1_{kind._PLAN.kind}.db", path)
    loaded = ot_rss.loadResult(path, SQUARE)
    inputs = loaded.getInputSample()
    assert (loaded.getCallsNumber(), list(loaded.getFailedRuns())) == (80, [5])
    assert np.allclose(np.delete(loaded.getOutputSample(), 5, 0), np.delete(MODEL(inputs), 5, 0))
    algorithm = algorithm_of(MODEL, SQUARE, kind, StudyFile=path, MaximumCallsNumber=160, Statistics=STATISTICS)
    assert algorithm.getPending()[0] == [80, 81, 82, 83]
    algorithm.tell([5], MODEL(inputs[5]))
    algorithm.run()
    result = algorithm.getResult()
    assert result.getInputSample()[:80] == inputs
    assert_near(result, ot_rss.Mean(), [1.3179021514544038, 0.5])


def test_format_version_2_opens_whole_and_goes_on(path):
    """The file has 10 earlier runs of MODEL, 24 of its own, and 3 pending."""
    shutil.copy(Path(__file__).parent / "formats" / "version_2_guided.db", path)
    loaded = ot_rss.loadResult(path)
    assert list(loaded.getEstimate(ot_rss.Mean())) == pytest.approx([1.3178741504168006, 0.49999922534051155], rel=1e-9)
    algorithm = algorithm_of(MODEL, SQUARE, ot_rss.GuidedStratifiedAlgorithm, StudyFile=path, MaximumAbsoluteWidth=0.05)
    assert algorithm.getPending()[0] == [24, 25, 26]
    algorithm.run()
    assert algorithm.getResult().getInputSample()[:24] == loaded.getInputSample()
    assert_near(algorithm.getResult(), ot_rss.Mean(), [1.3179021514544038, 0.5])


def stored_keys(path):
    with closing(sqlite3.connect(path)) as database:
        header = json.loads(database.execute("SELECT header FROM study").fetchone()[0])
        arrays = {re.sub(r"/\d+/", "/k/", name) for (name,) in database.execute("SELECT name FROM arrays")}
    return set(header), set(header["settings"]), arrays


@pytest.mark.parametrize("version", [3, 4])
def test_a_later_format_opens_whole(version, path):
    """The file has 24 runs of MODEL, and a derived output."""
    shutil.copy(Path(__file__).parent / "formats" / f"version_{version}_guided.db", path)
    loaded = ot_rss.loadResult(path)
    assert_near(loaded, ot_rss.Mean(), [1.3179021514544038, 0.5, 1.8179021514544038])
    assert_near(loaded.getReweighted([ot.Triangular(0, 0.5, 1), ot.Uniform(0, 1)]), ot_rss.Mean(1), [0.5])


def test_format_version_4_is_what_is_written(path, tmp_path):
    shutil.copy(Path(__file__).parent / "formats" / "version_4_guided.db", path)
    settings = {"StudyFile": tmp_path / "today.db", "MaximumCallsNumber": 24, "MaximumRelativeWidth": 0.1}
    algorithm = algorithm_of(MODEL, SQUARE, ot_rss.GuidedStratifiedAlgorithm, **settings)
    algorithm.addDerivedOutput("total", sum)
    with pytest.warns(UserWarning, match="not reached"):
        algorithm.run()
    assert stored_keys(tmp_path / "today.db") == stored_keys(path)


def with_coarse_model(path, budget):
    def kinked(x):
        return abs(x[0] - x[1]) + abs(x[0] + x[1] - 1)

    algorithm = algorithm_of(
        kinked, SQUARE, ot_rss.GuidedStratifiedAlgorithm, StudyFile=path, MaximumCallsNumber=budget
    )
    algorithm.setCoarseModel(ot.SymbolicFunction(["a", "b"], ["0.9 * abs(a - b) + 0.91 * abs(a + b - 1)"]), 0.1)
    algorithm.run()
    return algorithm.getResult()


def test_format_version_4_holds_a_coarse_model(path, tmp_path):
    shutil.copy(Path(__file__).parent / "formats" / "version_4_coarse.db", path)
    with_coarse_model(tmp_path / "today.db", 32)
    assert stored_keys(tmp_path / "today.db") == stored_keys(path)

    loaded = ot_rss.loadResult(path)
    assert loaded.getErrorBudget(ot_rss.Mean())["coarse runs"][0] > 0
    assert_near(loaded, ot_rss.Mean(), [2 / 3])
    later = with_coarse_model(path, 46)
    assert later.getInputSample()[: loaded.getCallsNumber()] == loaded.getInputSample()
    assert later.getCoarseCallsNumber() > loaded.getCoarseCallsNumber() > 30
    assert_near(later, ot_rss.Mean(), [2 / 3])


def test_each_statistic_comes_back_from_a_file(tmp_path):
    moments = [ot_rss.Mean, ot_rss.Variance, ot_rss.StandardDeviation, ot_rss.Skewness, ot_rss.Kurtosis]
    statistics = [
        *(kind(output=1) for kind in [*moments, ot_rss.FirstOrderIndices, ot_rss.TotalOrderIndices]),
        ot_rss.Quantile(0.7, output=1),
        ot_rss.Superquantile(0.7, output=1),
        ot_rss.Probability(ot.Less(), 0.0, output=1),
        ot_rss.OutOfLimits({1: (0.0, None)}),
    ]
    exported = [getattr(ot_rss, name) for name in ot_rss.__all__]
    kinds = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, ot_rss.Statistic)}
    assert set(map(type, statistics)) == kinds - {ot_rss.Statistic}

    model, path = ot.SymbolicFunction(["a", "b"], ["a", "a * b"]), tmp_path / "study.db"
    result_of(model, ot.Normal(2), Statistics=statistics, StudyFile=path, MaximumCallsNumber=8)
    assert list(map(repr, ot_rss.loadResult(path)._analysis.goal.statistics)) == list(map(repr, statistics))
