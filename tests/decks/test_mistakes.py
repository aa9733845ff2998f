"""A mistake costs few runs and loses none, and a study knows what it ran."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from ot_rss import Column, CommandModel
from ot_rss._support import checksums
from ot_rss.command.main import main
from tests.helpers import algorithm_of, assert_near, python

INPUTS = {"x": stats.norm(5, 1)}
PRINTING = "print('y = @x@'); print('z =', 2 * @x@)"


def study(script, outputs, keep="failed", inputs=INPUTS, options=None, **settings):
    """An algorithm on the study file. Its solver adds a line to the file ``calls`` at each run."""
    counted = python(f"open('../../calls', 'a').write('.'); {script}")
    model = CommandModel(counted, [], outputs, **options or {})
    algorithm = algorithm_of(model, inputs, **{"StudyFile": "s.db", "MaximumCallsNumber": 12} | settings)
    algorithm.setRunFolder("runs", keep)
    return algorithm


def ran(algorithm):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        algorithm.run()
    return algorithm.getResult()


def calls():
    return len(Path("calls").read_text())


def of(name):
    return "stdout", rf"{name} = (\S+)"


def table(result):
    return np.array(result.getInputSample()), np.array(result.getOutputSample())


@pytest.mark.parametrize("outputs", [{"y": of("Y")}, {"y": of("y"), "z": of("Z")}], ids=["all", "one of two"])
def test_a_pattern_that_never_matches_stops_the_study_and_its_repair_repeats_no_run(outputs):
    with pytest.warns(UserWarning, match="point to a mistake.*nothing in stdout matches.*rereadOutputs"):
        study(PRINTING, outputs).run()
    assert calls() == 2

    repaired = study(PRINTING, {name: of(name) for name in outputs})
    assert repaired.rereadOutputs() == 2
    result = ran(repaired)
    x, values = table(result)
    assert values == pytest.approx(x * [1, 2][: len(outputs)])
    assert calls() == 12
    assert not [warning for warning in result.getWarnings() if "deck" in warning]


@pytest.mark.parametrize("settings", [{"FailedRunPolicy": "random"}, {"MaximumConsecutiveFailures": 10}])
def test_a_user_who_expects_failures_is_not_stopped_by_the_first_few(settings):
    assert ran(study("@run_id@ > 3 and print('y = @x@')", {"y": of("y")}, **settings)).getCallsNumber() == 12


CURVE = "n = 5 + 2 * @run_id@; open('c', 'w').write(''.join(f'{i / (n - 1)} {@x@ * i / (n - 1)}\\n' for i in range(n)))"


@pytest.mark.parametrize("repair", ["rereadOutputs", "redoFailedRuns"])
@pytest.mark.filterwarnings("ignore:Reading the folders again")
def test_a_curve_of_changing_length_stops_at_once_and_a_column_recovers_every_run(repair):
    result = ran(study(CURVE, {"p": lambda folder: np.loadtxt(folder / "c")[:, 1]}))
    assert "p had 5 values, then 7" in result.getStopReason()
    assert "Column" in result.getStopReason()
    assert (calls(), sorted(os.listdir("runs"))) == (2, ["0", "1"])

    repaired = study(CURVE, {"p": Column("c", 1, at=[0.5, 1])})
    getattr(repaired, repair)()
    x, values = table(ran(repaired))
    assert values == pytest.approx(x * [0.5, 1])
    assert calls() == 12


def test_constant_outputs_draw_a_warning_within_a_dozen_runs_and_keep_their_folders(capsys):
    algorithm = study("print('y = 1' or @x@)", {"y": of("y")}, MaximumCallsNumber=100)
    algorithm.setStopCallback(lambda: "has given the same y" in capsys.readouterr().err)
    algorithm.setBlockSize(1)
    with pytest.warns(UserWarning, match="has given the same y"):
        algorithm.run()
    assert "has given the same y" in ot_rss.loadResult("s.db").getWarnings()[0]
    assert calls() == len(os.listdir("runs")) == 8


def test_one_constant_output_draws_a_warning_if_it_may_have_come_with_the_deck():
    Path("c.dat").write_text("z = 7\n")
    script = "print('y = @x@'); print(open('c.dat').read())"
    result = ran(study(script, {"y": of("y"), "z": of("z")}, options={"files": ["c.dat"]}))
    assert "has given the same z." in result.getWarnings()[0]


def test_a_curve_that_changes_its_length_after_the_trial_stops_the_study_too():
    ran(study("print('p = @x@\\n' * (2 + (@run_id@ > 5)))", {"p": (*of("p"), "all")}))
    assert calls() == 7


def test_reading_again_leaves_the_users_own_value_and_takes_nothing_from_a_later_run():
    Path("out").write_bytes(bytes(2**21))
    script = "@run_id@ in (5, 7) or open('out', 'w').write('y = @x@')"
    algorithm = study(script, {"y": ("out", r"y = (\S+)")}, options={"files": ["out"]})
    ran(algorithm)
    algorithm.tell([7], [[42.0]])
    assert algorithm.rereadOutputs() == 1
    assert list(algorithm.getResult().getFailedRuns()) == [5]
    assert algorithm.getResult().getOutputSample()[7, 0] == 42


def test_a_change_of_the_exit_codes_judges_the_kept_runs_again():
    script = "print('y = @x@'); raise SystemExit(@run_id@ == 7)"
    ran(study(script, {"y": of("y")}, "all", options={"exitCodes": (0, 1)}))
    assert list(ran(study(script, {"y": of("y")}, "all")).getFailedRuns()) == [7]
    assert calls() == 12


def test_a_new_output_is_read_from_the_kept_folders():
    ran(study(PRINTING, {"y": of("y")}, "all"))
    algorithm = study(PRINTING, {"z": of("z"), "y": of("y")}, "all")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert algorithm.rereadOutputs() == 12
    x, values = table(ot_rss.loadResult("s.db"))
    assert algorithm.getOutputDescription() == ["z", "y"]
    assert values == pytest.approx(x * [2, 1])
    assert calls() == 12


BOTH = {"y": of("y"), "z": of("z")}


def test_a_derived_output_keeps_its_values_when_an_output_is_added():
    first = study(PRINTING, {"y": of("y")}, "all")
    first.addDerivedOutput("thrice", lambda outputs: 3 * outputs["y"])
    ran(first)
    study(PRINTING, BOTH, "all").rereadOutputs()
    x, values = table(ot_rss.loadResult("s.db"))
    assert values == pytest.approx(x * [1, 2, 3])


def test_a_derived_output_may_use_an_output_that_is_yet_to_be_read():
    ran(study(PRINTING, {"y": of("y")}, "all"))
    algorithm = study(PRINTING, BOTH, "all")
    algorithm.addDerivedOutput("sum", lambda outputs: outputs["y"] + outputs["z"])
    x, values = table(ran(algorithm))
    assert values == pytest.approx(x * [1, 2, 3])
    assert calls() == 12


def test_a_run_that_the_user_struck_out_stays_out():
    algorithm = study(PRINTING, {"y": of("y")}, "all")
    ran(algorithm)
    algorithm.tell([5], [[np.nan]], replace=True)
    assert list(ran(study(PRINTING, BOTH, "all")).getFailedRuns()) == [5]


def test_the_folder_of_a_run_that_was_cut_short_is_never_read():
    script = "import time; print('y = @x@', flush=True); time.sleep(60 * (@run_id@ == 5))"
    algorithm = study(script, {"y": of("y")}, "all", MaximumRunDuration=3.0)
    assert list(ran(algorithm).getFailedRuns()) == [5]
    algorithm.tell([5], [[10.5]])
    assert algorithm.rereadOutputs() == 11
    assert algorithm.getResult().getOutputSample()[5, 0] == 10.5


def test_a_repair_of_both_deck_and_pattern_adopts_no_output_of_the_broken_deck():
    ran(study("print('y =', 1000 * @x@)", {"y": of("Y")}))
    algorithm = study(PRINTING, {"y": of("y")})
    algorithm.redoFailedRuns()
    x, values = table(ran(algorithm))
    assert values == pytest.approx(x)


def test_a_typo_in_a_new_output_changes_nothing():
    before = table(ran(study(PRINTING, {"y": of("y")}, "all")))
    with pytest.raises(ValueError, match=r"nothing was changed, since every run would fail.*Z = "):
        study(PRINTING, {"y": of("y"), "z": of("Z")}, "all").run()
    assert np.array_equal(table(ot_rss.loadResult("s.db")), before)


def test_a_run_whose_files_were_cleared_away_keeps_its_values():
    script = "open('out', 'w').write('y = @x@ ')"
    before = table(ran(study(script, {"y": ("out", r"y = (\S+)")}, "all")))
    Path("runs/3/out").unlink()
    assert study(script, {"y": ("out", r"^y = (\S+)")}, "all").rereadOutputs() == 11
    assert np.array_equal(table(ot_rss.loadResult("s.db")), before)


def test_a_large_file_that_a_later_run_rewrote_is_not_read_for_an_earlier_one():
    Path("restart").write_text("1".ljust(2**20))
    script = "print('y = @x@'); @run_id@ == 9 and open('restart', 'w').write('1000')"

    def reader(folder):
        return float((folder / "stdout").read_text().split()[2]) * float((folder / "restart").read_text())

    algorithm = study(script, {"y": reader}, "all", options={"files": ["restart"]})
    before = table(ran(algorithm))
    algorithm.rereadOutputs()
    assert np.array_equal(table(algorithm.getResult()), before)


def test_success_in_an_earlier_step_of_the_same_solver_does_not_count_for_a_later_one():
    Path("solver.py").write_text("import sys; print(*sys.argv[1:])")
    Path("other.py").write_text("print('tidy')")
    solver = [sys.executable, "solver.py"]

    def job(*last):
        steps = [[*solver, "y = @x@ done"], [*last]]
        return CommandModel(steps, [], {"y": of("y")}, files=["solver.py", "other.py"], success="done")

    with pytest.raises(RuntimeError, match="step 2 did not print done"):
        job(*solver, "no convergence")({"x": 1.0})
    assert job(*solver, "y = 7 done")({"x": 1.0}) == {"y": 7}
    assert job(sys.executable, "other.py")({"x": 1.0}) == {"y": 1}


def test_a_limit_on_failures_holds_although_it_equals_the_default():
    ran(study("raise SystemExit('@x@')", {"y": of("y")}, MaximumConsecutiveFailures=32))
    assert calls() == 12


def test_a_new_output_is_refused_if_a_run_has_no_folder_and_nothing_is_lost():
    script = "print('y = @x@'); print('z = 1'); raise SystemExit(@run_id@ == 7)"
    before = table(ran(study(script, {"y": of("y")})))
    with pytest.raises(ValueError, match=r"nothing was changed.*runs 0, 1, 2"):
        study(script, {"y": of("y"), "z": of("z")}, options={"exitCodes": (0, 1)}).rereadOutputs()
    assert np.array_equal(table(ot_rss.loadResult("s.db")), before, equal_nan=True)

    assert study(script, {"y": of("y")}, options={"exitCodes": (0, 1)}).rereadOutputs() == 1
    assert not ot_rss.loadResult("s.db").getFailedRuns()


def test_stored_values_are_named_before_they_change():
    _, before = table(ran(study(PRINTING, {"y": of("z")}, "all")))
    algorithm = study(PRINTING, {"y": of("y")}, "all")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=r"changes the stored y of 12 runs \(ids 0, 1, .* In run 0, y was"):
            algorithm.rereadOutputs()
    assert np.array_equal(table(ot_rss.loadResult("s.db"))[1], before)

    with pytest.warns(UserWarning, match="changes the stored y"):
        algorithm.rereadOutputs()
    assert table(ot_rss.loadResult("s.db"))[1] == pytest.approx(before / 2)


def test_a_new_test_of_failure_fails_the_stored_runs_that_it_finds():
    script = "print('y = @x@'); @run_id@ == 5 and print('aborted')"
    ran(study(script, {"y": of("y")}, "all"))
    with pytest.warns(UserWarning, match=r"ids 5\).*becomes nan"):
        study(script, {"y": of("y")}, "all", options={"failure": "abort"}).rereadOutputs()
    assert list(ot_rss.loadResult("s.db").getFailedRuns()) == [5]


@pytest.mark.filterwarnings("ignore:Reading the folders again")
def test_a_guided_interval_holds_after_its_outputs_are_read_again():
    script, inputs = (
        "print('y =', (@x@) + (@w@)); print('z =', (@x@) - 3 * (@w@))",
        {"x": stats.norm(), "w": stats.norm()},
    )
    event = ot_rss.Probability(ot.Greater(), 3.0)
    settings = {"kind": ot_rss.GuidedStratifiedAlgorithm, "Statistics": [event], "MaximumRelativeWidth": 0.3}
    ran(study(script, {"y": of("z")}, "all", inputs, MaximumCallsNumber=32, **settings))
    algorithm = study(script, {"y": of("y")}, "all", inputs, MaximumCallsNumber=64, **settings)
    algorithm.rereadOutputs()
    assert algorithm.getResult().getConfidenceInterval(event).contains([stats.norm.sf(3 / 2**0.5)])
    assert_near(ran(algorithm), event, stats.norm.sf(3 / 2**0.5))


def of_deck(runs, reader=None, **settings):
    model = CommandModel(python("print(open('deck').read())"), ["deck"], {"y": reader or of("y")})
    return algorithm_of(model, INPUTS, StudyFile="s.db", MaximumCallsNumber=runs, **settings)


def changes(result):
    return [warning for warning in result.getWarnings() if "deck has changed" in warning]


def test_a_change_under_a_version_is_named_with_its_run_in_the_result_and_the_report():
    Path("deck").write_text("y = @x@ 1\n")
    assert not changes(ran(of_deck(4, ModelVersion="ccx 2.20")))
    Path("deck").write_text("y = @x@ 1.02\n")
    with pytest.warns(UserWarning, match="at run 4: runs 0 to 3 had another version of the template deck"):
        of_deck(8, ModelVersion="ccx 2.20").run()
    main(["report", "s.db", "report.html"])
    assert "runs 0 to 3 had another version" in Path("report.html").read_text("utf-8")

    Path("deck").write_text("y = @x@ 1\n")
    (change,) = changes(ran(of_deck(12, ModelVersion="ccx 2.20")))
    assert "runs 4 to 7 had" in change


def test_runs_that_are_made_again_with_the_repaired_deck_leave_no_warning():
    Path("deck").write_text("Y = @x@\n")
    ran(of_deck(4))
    Path("deck").write_text("y = @x@\n")
    algorithm = of_deck(4)
    algorithm.redoFailedRuns()
    result = ran(algorithm)
    assert (result.getCallsNumber(), result.getFailedRuns(), changes(result)) == (4, {}, [])


@pytest.mark.parametrize(("before", "after"), [(1.0, 1.02), (1, 2), ([1], [2])])
def test_an_edited_reader_is_named_and_the_same_one_is_not(before, after):
    def reader(factor):
        return lambda folder: np.sum(factor) * float((folder / "stdout").read_text())

    Path("deck").write_text("@x@")
    ran(of_deck(4, reader(before)))
    assert not changes(ran(of_deck(6, reader(before))))
    (change,) = changes(ran(of_deck(8, reader(after))))
    assert "runs 0 to 5 had another version of the reader of y" in change


def test_an_edited_derived_output_is_computed_again():
    Path("deck").write_text("y = @x@\n")
    for runs, factor in ((4, 1.0), (8, 1.02)):
        algorithm = of_deck(runs, ModelVersion="1")
        algorithm.addDerivedOutput("more", lambda outputs, factor=factor: factor * outputs["y"])
        x, values = table(ran(algorithm))
    assert values == pytest.approx(x * [1, 1.02])


@pytest.mark.parametrize(
    "source",
    [
        "def helper(line): return %d * float(line)\ndef read(lines): return max(helper(each) for each in lines)",
        "K = %d\ndef read(lines): return max(K * float(each) for each in lines)",
        "K = %d\ndef read(lines):\n values = []\n values.append(K)\n return values",
        "def read(lines, *, k=%d): return k",
        "K = np.array([%d])\ndef read(lines): return K[0]",
        "class Reader:\n def __call__(self, lines): return self.k\nread = Reader()\nread.k = %d",
    ],
)
def test_an_edit_in_anything_that_a_reader_uses_changes_its_checksum(source):
    def checksum(factor):
        module = {"__name__": "script", "np": np}
        exec(source % factor, module)
        return checksums.of_function(module["read"])

    assert checksum(1) == checksum(1) != checksum(2)


def test_what_a_reader_changes_by_itself_is_no_edit():
    count, seen = 0, []

    def read(folder):
        nonlocal count
        count += 1
        seen.append(count)

    before = checksums.of_function(read)
    read(None)
    assert checksums.of_function(read) == before


def read_result(folder):
    return float((folder / "result").read_text())


@pytest.mark.parametrize("reader", [of("y"), read_result], ids=["pattern", "function"])
def test_a_run_whose_files_were_cleared_away_stays_as_it_was(reader):
    script = f"{PRINTING}; open('result', 'w').write('@x@'); @x@ > 5 and open('err', 'w').write('diverged')"
    options = {"failure": ("err", "diverged")}
    before = ran(study(script, {"y": reader}, "all", options=options, FailedRunPolicy="event"))
    assert 0 < len(before.getFailedRuns()) < 12
    finished = next(run for run in range(12) if run not in before.getFailedRuns())
    for path in [*Path("runs").glob("*/err"), Path(f"runs/{finished}/result")]:
        path.unlink()

    algorithm = study(script, {"y": reader}, "all", options=options, FailedRunPolicy="event")
    algorithm.rereadOutputs()
    assert algorithm.getResult().getFailedRuns() == before.getFailedRuns()
    assert np.array_equal(table(algorithm.getResult())[1], table(before)[1], equal_nan=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_that_never_wrote_the_file_of_a_corrected_output_fails():
    script = f"{PRINTING}; @x@ < 5 and open('final', 'w').write('y = 1\\n')"
    ran(study(script, {"y": of("y")}, "all"))
    algorithm = study(script, {"y": ("final", r"y = (\S+)")}, "all")
    algorithm.rereadOutputs()
    x, y = table(algorithm.getResult())
    assert np.array_equal(y, np.where(x < 5, 1.0, np.nan), equal_nan=True)
