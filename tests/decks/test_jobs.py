"""A job of several steps: what its runs are given, and how it is told that one has finished."""

import os
import pickle
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ot_rss
from ot_rss import CommandModel
from tests.helpers import algorithm_of, needs_posix, python, result_of

ECHO, INPUTS = {"y": ("stdout", r"y = (\S+)")}, {"x": stats.norm(5, 1)}


def assert_echoed(result):
    assert not result.getFailedRuns()
    assert np.allclose(result.getOutputSample(), result.getInputSample(), rtol=1e-11)


def test_steps_run_in_turn_and_a_failure_names_its_step():
    steps = [
        python("open('mesh', 'w').write('@x@')"),
        python("import sys; x = float(open('mesh').read()); print('y =', 2 * x); sys.exit(3 * (x < 0))"),
        python("open('last', 'w')"),
    ]
    model = CommandModel(steps, [], ECHO)
    assert model({"x": 1.5}) == {"y": 3}
    with pytest.raises(RuntimeError, match=r"\(step 2 of 3\) ended with exit status 3") as caught:
        model({"x": -1.5})
    assert not Path(str(caught.value).rpartition("Its folder is ")[2], "last").exists()


@needs_posix
def test_a_step_runs_the_program_that_an_earlier_one_made_and_not_one_left_from_a_trial():
    Path("made").write_text("#!/bin/sh\necho y = 0\n")
    Path("made").chmod(0o755)
    assert CommandModel([["sh", "-c", "printf '#!/bin/sh\\necho y = @x@' > made"], ["./made"]], [], ECHO)({"x": 2}) == {
        "y": 2
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"success": "^finished$"}, "nothing in what it printed shows success"),
        ({"success": ("log@run_id@", "finished")}, "nothing in log@run_id@ shows success"),
        ({"failure": "abort"}, "has the line 'simulation aborted'"),
        ({"failure": ("aborted", "ERROR")}, "to give two patterns"),
        ({"failure": ("log0", "abort")}, "log0 has the line"),
    ],
)
def test_a_run_that_did_not_finish_fails_as_a_whole(options, message):
    script = """import sys
end = 'finished' if @x@ > 0 else 'simulation aborted'
print('y = 1'); print(end, file=sys.stderr); open('log0', 'w').write(end)"""
    model = CommandModel(python(script), [], ECHO, **options)
    assert model({"x": 1.0}) == {"y": 1}
    with pytest.raises(RuntimeError, match=message) as caught:
        model({"x": -1.0})
    assert not caught.value.outputs


def test_other_exit_statuses_can_be_accepted():
    model = CommandModel(python("print('y = 2'); raise SystemExit(@x@)"), [], ECHO, exitCodes=(0, 1))
    assert model({"x": 1}) == {"y": 2}
    with pytest.raises(RuntimeError, match="exit status 2"):
        model({"x": 2})


@pytest.mark.parametrize(
    "reader",
    [("c.dat", r"(\S+)$"), ot_rss.Column("c.dat", 0), lambda folder: np.loadtxt(folder / "c.dat")],
    ids=["pattern", "column", "function"],
)
def test_a_result_left_over_from_a_trial_is_never_read(reader):
    Path("c.dat").write_text("7\n")
    model = CommandModel(python("@x@ > 0 and open('c.dat', 'w').write('@x@\\n')"), [], {"y": reader}, ["."])
    assert model({"x": 7})["y"] == 7
    with pytest.raises(RuntimeError, match="came with the files of the deck"):
        model({"x": -1})


def test_of_a_log_that_the_solver_adds_to_only_its_own_part_is_read():
    Path("log").write_text("y = 99\nfinished\n")
    outputs = {"y": ("log", r"y = (\S+)")}
    command = python("open('log', 'a').write('y = @x@\\n' + 'finished' * (@x@ > 0))")
    model = CommandModel(command, [], outputs, ["log"], success=("log", "finished"))
    assert model({"x": 1.0}) == {"y": 1}
    with pytest.raises(RuntimeError, match="shows success"):
        model({"x": -1.0})
    with pytest.raises(RuntimeError, match="still begins so"):
        CommandModel(command, [], {"y": (*outputs["y"], "max")}, ["log"])({"x": 1.0})


@pytest.mark.parametrize(
    "where", ["os.environ['PWD'] + '/p.in'", "sys.argv[1]", "sys.argv[2] + '.in'", "sys.argv[3][3:]"]
)
def test_the_solver_gets_the_copy_of_its_own_run(where, project, monkeypatch):
    monkeypatch.setenv("PWD", str(project))
    Path("p.in").write_text("y = @x@\n")
    paths = project / "p.in", project / "p", f"-i={project / 'p.in'}"
    assert CommandModel(python(f"import os, sys; print(open({where}).read())", *paths), ["p.in"], ECHO)({"x": 2}) == {
        "y": 2
    }


def test_a_file_that_names_the_path_of_a_template_draws_a_warning(project):
    Path("p.in").write_text("y = @x@\n")
    Path("main.in").write_bytes(b"include " + os.fsencode((project / "p.in").resolve()))
    with pytest.warns(UserWarning, match="main.in names .*p.in, which is never filled in"):
        algorithm_of(CommandModel(python("pass"), ["p.in"], ECHO, ["main.in"]), INPUTS)


def test_the_name_of_a_result_is_filled_in():
    outputs = {"y": ("job@run_id@.out", r"(\S+)")}
    model = CommandModel(python("open('job@run_id@.out', 'w').write('@x@')"), [], outputs)
    assert_echoed(result_of(model, INPUTS, MaximumCallsNumber=3))


@needs_posix
def test_empty_and_linked_folders_are_there():
    Path("case/out").mkdir(parents=True)
    Path("meshes").mkdir()
    Path("meshes/points").write_text("y = 4")
    Path("case/mesh").symlink_to("../meshes")
    command = python("open('case/out/@x@', 'w'); print(open('case/mesh/points').read())")
    assert CommandModel(command, [], ECHO, ["case"])({"x": 1}) == {"y": 4}
    Path("meshes/back").symlink_to("../case")
    with pytest.raises(ValueError, match="links back"):
        CommandModel(command, [], ECHO, ["case"])


def test_a_study_resumes_from_the_folder_that_is_its_deck():
    for runs in (2, 4):
        model = CommandModel(python("print('y = @x@')"), [], ECHO, ["."])
        algorithm = algorithm_of(model, INPUTS, StudyFile="s.db", MaximumCallsNumber=runs)
        algorithm.setRunFolder("runs", "all")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            algorithm.run()
    assert_echoed(ot_rss.loadResult("s.db"))
    assert not [path for path in Path("runs/3").rglob("*") if path.name.startswith(("s.db", "0"))]


def test_every_run_gets_the_large_file_that_the_study_checked(project):
    Path("mesh").write_bytes(bytes(2**21))
    # Each run spoils its own copy, and edits the original.
    script = f"""import os
print('y =', os.path.getsize('mesh') + 0 * @x@)
for path in ('mesh', {str(project / "mesh")!a}): open(path, 'ab').write(b'more')"""
    result = result_of(CommandModel(python(script), [], ECHO, ["mesh"]), INPUTS, MaximumCallsNumber=4, WorkersNumber=2)
    assert np.ravel(result.getOutputSample()).tolist() == [2**21] * 4


@pytest.mark.skipif(not os.path.isdir("/dev/shm"), reason="it needs a second file system")
def test_a_kept_folder_on_another_file_system_holds_its_large_files(tmp_path):
    Path("mesh").write_bytes(bytes(2**21))
    root = Path("/dev/shm", f"ot_rss-test-{os.getpid()}")
    try:
        model = CommandModel(python("raise SystemExit(1 + 0 * int(@x@))"), [], ECHO, ["mesh"])
        result_of(model, INPUTS, MaximumCallsNumber=1, RunFolder=root)
        assert os.listdir(root) == ["0"]
        assert not (root / "0/mesh").is_symlink()
        assert (root / "0/mesh").stat().st_size == 2**21
    finally:
        shutil.rmtree(root, ignore_errors=True)


def test_a_pickle_holds_no_path_of_its_system_and_runs_where_its_deck_is_not():
    Path("sub").mkdir()
    Path("sub/deck.py").write_text("print('y = @x@')")
    packed = pickle.dumps(CommandModel([sys.executable, "sub/deck.py"], [Path("sub", "deck.py")], ECHO))
    shutil.rmtree("sub")
    assert b"pathlib" not in packed
    assert pickle.loads(packed)({"x": 2}) == {"y": 2}


def test_a_study_that_was_made_on_windows_goes_on_elsewhere():
    Path("sub").mkdir()
    Path("sub/deck.py").write_text("print('y = @x@')")
    model = CommandModel([sys.executable, "sub/deck.py"], ["sub/deck.py"], ECHO)
    algorithm = algorithm_of(model, INPUTS, StudyFile="s.db", MaximumCallsNumber=2)
    algorithm._keeper.deck = {part.replace("/", "\\"): each for part, each in algorithm._keeper.deck.items()}
    algorithm.ask(2)
    algorithm.tell([0], [{"y": algorithm.getPending()[1][0, 0]}])
    assert b"sub\\\\deck.py" in Path("s.db").read_bytes()

    result = result_of(model, INPUTS, StudyFile="s.db", MaximumCallsNumber=4)
    assert_echoed(result)
    assert not [warning for warning in result.getWarnings() if "deck" in warning]


@pytest.mark.parametrize("silent", [0, 1])
def test_each_step_of_the_solver_must_show_success(silent):
    Path("solve.py").write_text("import sys; print('y = 1'); print(sys.argv[1])")
    steps = [[sys.executable, "-S", "solve.py", "finished"] for _ in range(2)]
    steps[silent][-1] = "gave-up"
    with pytest.raises(Exception, match=f"step {silent + 1} did not print finished"):
        CommandModel(steps, [], ECHO, files=["solve.py"], success="finished")({"x": 1.0})


def test_an_old_result_in_a_folder_of_templates_is_not_read():
    Path("case").mkdir()
    Path("case/deck").write_text("@x@\n")
    Path("case/result").write_text("y = 77.0\n")
    with pytest.raises(Exception, match="this run did not write it"):
        CommandModel(python("pass"), ["case"], {"y": ("case/result", r"y = (\S+)")})({"x": 1.0})


def test_a_direct_call_warns_of_a_format_that_rounds_much():
    model = CommandModel(python("print('y = @x:.4f@')"), [], ECHO)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model({"x": 3.14159}) == {"y": 3.1416}
    with pytest.warns(UserWarning, match="rounds its value"):
        model({"x": 3.14e-4})


def test_a_formula_may_take_a_remainder_and_compare():
    model = CommandModel(python("print('y = @z@')"), [], ECHO, computed={"z": "mod(x^2, 5) + (x == 3)"})
    assert model({"x": 3.0}) == {"y": 4 + 1}


@pytest.mark.parametrize("formula", ["x + 10% x", "x + 10 % x", "x + 10%(x)", "x + x% * x", "x * (1 + 10%)"])
def test_a_share_in_a_formula_is_not_read_as_a_remainder(formula):
    with pytest.raises(ValueError, match="has %: for"):
        CommandModel(python("print('y = @z@')"), [], ECHO, computed={"z": formula})({"x": 1000.0})


@pytest.mark.parametrize(
    "failure",
    [
        r"aborted\|error",
        ("stdout", r"aborted\|error"),
        "aborted | error",
        "(x| aborted)",
        "x|\taborted",
        "x|\xa0aborted",
        "x|\naborted",
        "x\naborted",
        "aborted, failed!,error",
        r"\*ERROR, step too small",
        "aborted; interrupted",
        "aborted;failed!",
        r"\*ERROR; step too small",
        "interrupted|aborted, failed!",
        "aborted; failed!|interrupted",
    ],
)
def test_patterns_of_failure_that_are_joined_wrongly_are_refused(failure):
    with pytest.raises(ValueError, match=r"join several with \| alone"):
        CommandModel(python("print('y = 1 aborted')"), [], ECHO, failure=failure)


@pytest.mark.parametrize(
    ("failure", "advice"),
    [
        ("simulation(s) aborted|failed!", "round brackets"),
        ("ERROR (code 5)", "round brackets"),
        ("aborted|", "any text"),
        ("***ERROR", "put a backslash before it"),
    ],
)
def test_other_slips_in_a_pattern_of_failure_are_refused(failure, advice):
    with pytest.raises(ValueError, match=advice):
        CommandModel(python("print('y = 1')"), [], ECHO, failure=failure)


@pytest.mark.parametrize(
    "failure",
    [
        "[|] aborted",
        r"C:\\|aborted",
        "x|[ ]aborted",
        "x| *aborted",
        "(?x) x | aborted",
        "(x)|(aborted)",
        "abort(ed|s)",
        "abort(ed)?",
        r"y = (\d+) ",
        "x[,] y|aborted",
        "no step, so|aborted",
        "small[;] time|aborted",
    ],
)
def test_a_pattern_of_failure_may_hold_bars_brackets_and_commas(failure):
    with pytest.raises(Exception, match="has the line"):
        CommandModel(python("print('y = 1 | aborted')"), [], ECHO, failure=failure)({"x": 1.0})


def test_a_formula_does_not_lose_a_whole_division_as_a_comment():
    with pytest.raises(ValueError, match="floor"):
        CommandModel(python("print('y = @half@')"), [], ECHO, computed={"half": "x // 2"})({"x": 3.0})
