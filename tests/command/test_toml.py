"""A study from a TOML file: the same runs as its script, errors that can be fixed, and the two commands."""

import codecs
import hashlib
import os
import re
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

import ot_rss
from ot_rss.command.main import main
from ot_rss.storage.study_file import read_study
from ot_rss.toml_study import keys, named_laws, parts
from ot_rss.toml_study.described_study import DescribedStudy
from tests.helpers import needs_posix, require

pytestmark = [needs_posix, pytest.mark.filterwarnings("ignore::UserWarning")]

ROOT = Path(__file__).parents[2]
SOLVER = """awk '{ v[$1] = $2 } END {
    if (v["load"] > ENVIRON["DIVERGES_AT"] + 0) { print "it diverged"; exit 1 }
    stress = v["load"] / v["area"] * (1 + v["size"] / 100)
    print "STRESS 1"; printf "STRESS %.10g\\n", stress; print "STRESS 2 so far"
    print "time force" > "curve.txt"; for (i = 0; i <= 4; i++) print i, v["load"] * i * (4 - i) > "curve.txt"
    printf "FINAL %.10g\\n", stress; print "Job finished"
}' bar.deck
"""
STUDY = r"""title = "Tie bar"
seed = 3

[inputs]
load = { law = "gumbel", mean = 200, deviation = 20, unit = "N" }
side = { law = "lognormal", mean = 1, variation = 0.02, unit = "mm" }
size = 1.0

[computed]
area = "side^2"

[solver]
command = ["sh", "solver.sh"]
templates = ["bar.deck"]
files = ["solver.sh"]
success = "Job finished"

[outputs]
stress = { pattern = '^FINAL (\S+)', unit = "MPa" }

[question]
limits = { stress = { upper = 300 } }
target_probability = 0.05
relative_width = 0.5
most_runs = 48
"""
LOAD = 'load = { law = "gumbel", mean = 200, deviation = 20, unit = "N" }'
CURVE = """
force = { file = "curve.txt", column = "force", along = "time", at = { from = 0.5, to = 4, count = 8 }, unit = "N", along_unit = "s" }
peak = { max = "force" }
usage = { formula = "stress / 355" }
[question]"""  # noqa: E501


@pytest.fixture
def write(tmp_path, monkeypatch):
    """A function that writes the study with some text replaced, in a folder that is not the working one."""
    monkeypatch.setenv("DIVERGES_AT", "1e9")
    (tmp_path / "solver.sh").write_text(SOLVER)
    (tmp_path / "bar.deck").write_text("a bar\nload @load@\narea @area@\nsize @size@\n")

    def written(*replacements, more=""):
        text = STUDY
        for old, new in zip(replacements[::2], replacements[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "bar.toml").write_text(text + more, encoding="utf-8")
        return tmp_path / "bar.toml"

    return written


def command(capsys, *words):
    status = main(list(map(str, words)))
    printed = capsys.readouterr()
    return status, printed.out + printed.err


def error_of(path):
    with pytest.raises(ValueError, match=r"bar\.toml has") as caught:
        ot_rss.loadStudy(path)
    assert not path.with_suffix(".db").exists()
    return str(caught.value)


def test_a_file_gives_the_runs_of_its_script(write, monkeypatch):
    more = "[correlations]\nload.side = 0.4\n[coarse]\nconstants = { size = 4 }\ncost = 0.25\n[run]\nworkers = 2\n"
    path = write("\n[question]", CURVE, "most_runs = 48", 'most_runs = 24\nstatistics = ["mean of peak"]', more=more)
    from_file = ot_rss.loadStudy(path)
    ot.RandomGenerator.Generate(5)
    from_file.run()

    monkeypatch.chdir(path.parent)
    outputs = {"stress": ("stdout", r"^FINAL (\S+)"), "force": ot_rss.Column("curve.txt", "force", np.arange(1, 9) / 2)}
    outputs["peak"] = ot_rss.Column("curve.txt", "force", [0.5, 4], pick="max")
    deck = ["sh", "solver.sh"], ["bar.deck"], outputs, ["solver.sh"]
    laws = {"load": ot.GumbelMuSigma(200, 20), "side": ot.LogNormalMuSigma(1, 0.02), "size": 1.0}
    ot.RandomGenerator.SetSeed(3)
    script = ot_rss.GuidedStratifiedAlgorithm(
        ot_rss.CommandModel(*deck, computed={"area": "side^2"}), ot_rss.buildDistribution(laws, {("load", "side"): 0.4})
    )
    script.setCoarseModel(ot_rss.CommandModel(*deck, computed={"area": "side^2"}, constants={"size": 4.0}), 0.25)
    script.addDerivedOutput("usage", ot.SymbolicFunction("stress", "stress / 355"))
    script.setStatistics([ot_rss.OutOfLimits({"stress": (None, 300)}), ot_rss.Mean("peak")])
    script.setMaximumRelativeWidth(0.5)
    script.setMaximumCallsNumber(24)
    script.run()

    first, second = from_file.getResult(), script.getResult()
    assert first.getInputSample() == second.getInputSample()
    assert first.getOutputSample() == second.getOutputSample()
    coarse, main_model = np.array(first.drawCoarseModel().getDrawables()[-1].getData()).T
    assert coarse / main_model == pytest.approx(1.04 / 1.01)
    series = first.drawSeries(ot_rss.Mean())
    assert (series.getXTitle(), series.getYTitle()) == ("time (s)", "estimate (N)")
    assert np.array(series.getDrawable(0).getData())[:, 0].tolist() == list(np.arange(1, 9) / 2)


def test_the_report_is_written_although_nobody_reads_what_is_printed(write):
    path = write("most_runs = 48", "most_runs = 8")
    with subprocess.Popen([sys.executable, "-m", "ot_rss", "run", path], stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert "</html>" in path.with_suffix(".html").read_text(encoding="utf-8")


def test_the_export_gives_each_coarse_run_the_constants_that_it_had(write):
    for size, budget in [(4, 20), (3, 40)]:
        more = f"[coarse]\nconstants = {{ size = {size} }}\ncost = 0.25\n"
        path = write("= 0.5", "= 0.001", "most_runs = 48", f"most_runs = {budget}", more=more)
        main(["run", str(path)])
    assert main(["export", str(path), str(path.with_suffix(".csv"))]) == 0
    table = pd.read_csv(path.with_suffix(".csv")).query("model == 'coarse' and status == 'finished'")
    assert set(table["size"]) == {3, 4}
    assert np.allclose(table["stress"], table["load"] / table["side"] ** 2 * (1 + table["size"] / 100))


@pytest.mark.parametrize(
    ("keys_of_law", "exact"),
    [
        ('"normal", mean = -200, variation = 0.1', stats.norm(-200, 20)),
        ('"Lognormal", mean = 2, deviation = 2', stats.lognorm(np.log(2) ** 0.5, scale=2**0.5)),
        ('"gumbel", mean = 0.5772156649, deviation = 1.2825498302', stats.gumbel_r()),
        ('"weibull", mean = 0.8862269255, deviation = 0.4632513752', stats.weibull_min(2)),
        ('"gamma", mean = 8, deviation = 4', stats.gamma(4, scale=2)),
        ('"exponential", mean = 5', stats.expon(scale=5)),
        ('"uniform", lower = 9, upper = 11', stats.uniform(9, 2)),
        ('"uniform", mean = 10, deviation = 0.5773502692', stats.uniform(9, 2)),
        ('"triangular", lower = 1, mode = 2, upper = 5', stats.triang(0.25, 1, 4)),
        ('"beta", lower = 0, upper = 10, mean = 4, deviation = 2', stats.beta(2, 3, scale=10)),
        ('"normal", mean = 10, deviation = 2, lower = 8', stats.truncnorm(-1, np.inf, 10, 2)),
        ('"normal", mean = 10, deviation = 2, upper = 0.0e1', None),
        ('"normal", mean = 10, deviation = 2, upper = 11', stats.truncnorm(-np.inf, 0.5, 10, 2)),
        ('"normal", mean = 10, deviation = 2, lower = 8, upper = 14', stats.truncnorm(-1, 2, 10, 2)),
        (
            '"discrete", values = [3, 1, 8], chances = [0.2, 0.1, 0.7]',
            stats.rv_discrete(values=([1, 3, 8], [0.1, 0.2, 0.7])),
        ),
        ('"Frechet", parameters = [2, 5, 1]', stats.invweibull(5, 1, 2)),
        ('"LogNormal", parameters = { sigmaLog = 0.5, muLog = 0, gamma = 0 }', stats.lognorm(0.5)),
    ],
)
def test_a_law_is_that_which_its_numbers_mean(write, keys_of_law, exact):
    path = write(LOAD, f"load = {{ law = {keys_of_law} }}")
    if exact is None:
        assert "the bounds leave next to nothing" in error_of(path)
        return
    law, levels = DescribedStudy(path).inputs["load"], [0.01, 0.25, 0.9]
    assert [law.computeQuantile(level)[0] for level in levels] == pytest.approx(exact.ppf(levels), rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("deviation = 20", "std = 20", "line 5, inputs.load.std: unknown key. Did you mean deviation?"),
        ("[question]", "[questions]", "line 21, questions: unknown key. Did you mean question?"),
        ("most_runs = 48", "workers = 4", "line 25, question.workers: this key belongs under [run]"),
        ('"gumbel"', '"gumble"', 'line 5, inputs.load: "gumble" is no law. Did you mean "gumbel"?'),
        ('"gumbel"', '"Frechet"', "a Frechet law takes parameters, and no mean"),
        ('"gumbel"', "gumbel", 'text needs quotes. Type: load = { law = "gumbel", mean'),
        ('"Tie bar"', "“Tie bar”", 'must be plain ones. Type: title = "Tie bar"'),
        ("mean = 1,", "mean = -1,", "line 6, inputs.side: a lognormal law needs a mean above zero"),
        ("mean = 200", "mean = 200,5", "line 5: a number has a decimal point, and no comma. Type: load = { law"),
        ("size = 1.0", "size = 1,5", "Type: size = 1.5"),
        ("size = 1.0", "size = 210,000", "Type: size = 210.000 (or 210000, if the comma in 210,000 marks thousands)"),
        ("size = 1.0", "size = 1,210,000", "Type: size = 1210000"),
        ("size = 1.0", "size = .5", "Type: size = 0.5"),
        ("size = 1.0", 'size = "1,5"', "is text. Type 1.5"),
        ("size = 1.0", 'size = { law = "discrete", values = [1,5, 2,7] }', "decimal commas. Type [1.5, 2.7]"),
        ("size = 1.0", 'size = { law = "discrete", values = [1, 2], chances = [0.5, 0.4] }', "add up to 0.9"),
        ("size = 1.0", "size = 1.0 mm", "line 7: something follows the value"),
        ("size = 1.0", "size = 1.0\nsize = 2.0", "line 8: this key or table comes twice"),
        ("size = 1.0", "size = 1.0\nspare = 2.0", "no template and no word of the command uses spare"),
        ("= 0.5", "= 5%", "line 24: a share is a fraction, and has no per cent sign. Type: relative_width = 0.05"),
        ("= 0.5", '= "5%"', "Type 0.05"),
        ("= 0.02", "= 6", "inputs.side.variation: must be a fraction of at most 1. For 6%, type 0.06"),
        ('"sh", ', r'"C:\Users\solver.exe", ', r"needs single quotes. Type: command = ['C:\Users\solver.exe', "),
        ('"bar.deck"', r'"decks\new\bar.deck"', r"Put it in single quotes: 'decks\new\bar.deck'"),
        (r"'^FINAL (\S+)'", r'"^FINAL (\S+)"', r"Type: stress = { pattern = '^FINAL (\S+)'"),
        (r"(\S+)'", r"(\S+'", "line 19, outputs.stress: the pattern of the output stress is no regular expression"),
        ('"bar.deck"', '"bar.dek"', "Did you mean bar.deck?"),
        ('["sh", "solver.sh"]', '"sh solver.sh"', 'Type ["sh", "solver.sh"]'),
        ('"sh", "solver.sh"', '"sh solver.sh"', 'Type ["sh", "solver.sh"]'),
        ("[outputs]", "[outputs]\nload = { pattern = 'STRESS (\\S+)' }", "an input has this name too"),
        ("most_runs = 48", 'statistics = "mean"\nabsolute_width = 0.5', "which meets it at once"),
        ("most_runs = 48", 'statistics = "median"', '"quantile 0.5"'),
        ("side^2", "pi * side^2", "written pi_"),
        ("side^2", "side**2", 'a power is written with ^. Type "side^2"'),
        ("side^2", "side*5% + side", "for 5%, write 0.05"),
        ("side^2", "side = 2 * side", "give only its right side"),
        ("side^2", "side; 2", "a formula is one expression"),
        ("side^2", "side := 2", "a formula is one expression"),
        ("side^2", "3 \u2212 side", "it may hold only ASCII"),
        ("side^2", "sid^2", '"sid" is no name that this formula can use. Did you mean "side"?'),
        ("side^2", "side * 1,5", "a number has a decimal point"),
        ("side^2", "__import__('os').getpid()", "line 10, computed.area: "),
        ("{ stress = { upper", "{ stres = { upper", '"stres" is no output. Did you mean "stress"?'),
        ("{ upper = 300 }", "300", "as in stress = { upper = 300 }"),
        ("most_runs = 48", 'statistics = ["quantile 99%"]', 'Type "quantile 0.99"'),
        ("most_runs = 48", "[correlations]\nload.size = 0.5", "a constant has none"),
        ("most_runs = 48", "[coarse]\nconstants = { load = 4 }\ncost = 0.1", '"load" is no constant under [inputs]'),
        ("side^2", "side + 1e-6%", "for 1e-6%, write 1e-08"),
        ("[solver]", '[solver]\nfailure = ["ERROR", "aborted"]', "join several with |"),
        ("most_runs = 48", "[run]\nslurm = true", "Type [] for Slurm's defaults"),
        ("most_runs = 48", '[run]\nslurm = ["--time=5", "main"]', "'main' is no option of sbatch"),
        ("most_runs = 48", '[run]\nslurm = ["--array=1-3"]', "line 26, run.slurm: options may not hold"),
        ("relative_width = 0.5\nmost_runs = 48", "", "say when to stop"),
    ],
)
def test_an_error_names_its_place_and_what_to_type(write, old, new, message):
    error = error_of(write(old, new))
    assert message in error
    assert "has an error:" in error


def test_all_errors_come_together_with_no_traceback(write, capsys):
    changes = "mean = 200", "mean = 200,5", "= 0.5", "= 50%", "lognormal", "log", "templates", "template", "= 48", "= 0"
    status, printed = command(capsys, "run", write(*changes))
    assert status == 1
    assert re.findall(r"^  line (\d+)", printed, re.MULTILINE) == ["5", "6", "14", "24", "25"]


@pytest.mark.parametrize(
    ("mark", "encoding", "line_end"),
    [(codecs.BOM_UTF8, "utf-8", "\r\n"), (b"", "utf-16", "\r\n"), (b"", "cp1252", "\r\n"), (b"", "utf-8", "\r")],
)
def test_a_file_is_read_as_an_editor_saves_it(write, mark, encoding, line_end):
    path = write('"mm"', '"µm"')
    path.write_bytes(mark + path.read_text(encoding="utf-8").replace("\n", line_end).encode(encoding))
    assert ot_rss.loadStudy(path).getUnits() == {"load": "N", "side": "µm", "stress": "MPa"}


def test_a_file_past_the_limit_is_refused(write):
    with pytest.raises(ValueError, match="larger than 1 MB"):
        ot_rss.loadStudy(write(more="#" * 10**6))


PIECES = [
    "",
    *"\"'[]{}=,.#\\\n\0%é-",
    "0",
    "1e999",
    "nan",
    "true",
    "[]",
    "{}",
    '""',
    "1979-05-27",
    "9" * 400,
    "[" * 2000,
]
VALUES = [
    "0",
    "-1",
    "1e-300",
    "1e300",
    "inf",
    "true",
    "[]",
    "{}",
    '""',
    "[[]]",
    "[{}]",
    '"."',
    "{ a = {} }",
    "07:32:00",
]


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.floats(0, 0.999), st.integers(0, 12), st.sampled_from(PIECES + VALUES), st.booleans()),
        min_size=1,
        max_size=3,
    )
)
def test_any_damaged_file_gives_a_study_or_a_clear_error(write, damages):
    path = write("\n[question]", CURVE, more="[coarse]\nconstants = { size = 4 }\ncost = 0.25\n[run]\nworkers = 2\n")
    text = path.read_text()
    for share, length, piece, hits_a_value in damages:
        start = int(share * len(text))
        end = start + length
        if hits_a_value and (values := list(re.finditer(r"""(?<== )("[^"]*"|'[^']*'|[\d.]+|\[.*\]|\{.*\})""", text))):
            start, end = values[int(share * len(values))].span()
        text = text[:start] + piece + text[end:]
    path.write_text(text, encoding="utf-8")
    try:
        algorithm = DescribedStudy(path).algorithm
    except ValueError as error:
        first, *lines = str(error).split("\n")
        assert re.fullmatch(r"bar\.toml has (an error|\d+ errors):", first)
        assert lines and all(re.match(r"  (line \d+|the file lacks|and \d+ more)", line) for line in lines)
    else:
        assert algorithm._model is not None


def test_check_makes_one_run_shows_its_lines_and_leaves_nothing(write, capsys):
    path = write("\n[question]", "largest = { pattern = 'STRESS (\\S+)', pick = 'max' }" + CURVE)
    (path.parent / "solver.sh").write_text(f"echo >>{path.parent}/made\n{SOLVER}")
    before = set(os.listdir(path.parent))
    status, printed = command(capsys, "check", path)
    assert status == 0
    assert re.search(r"load +200 +160\.86\d to 298\.71 +N", printed)
    assert re.search(r"bar.deck, line 2 +load 200.0\n", printed)
    assert re.search(r"stress +202 MPa +this line of stdout: 'FINAL 202'\n", printed)
    assert re.search(r"largest +202 +this line of stdout: 'STRESS 202', which is the largest match of 3", printed)
    assert re.search(r"peak +800", printed)
    assert set(os.listdir(path.parent)) == before | {"made"}
    assert (path.parent / "made").read_text() == "\n"


def test_a_check_that_fails_says_why_and_keeps_its_folder(write, capsys):
    status, printed = command(capsys, "check", write("^FINAL", "^LAST"))
    assert status == 1
    assert "load 200.0" in printed and "nothing in stdout matches ^LAST" in printed
    folder = Path(printed.rpartition("Its folder is ")[2].strip())
    assert "FINAL 202" in (folder / "stdout").read_text()
    shutil.rmtree(folder.parent)


def test_run_keeps_its_runs_for_another_question_and_overwrites_nothing_for_another_model(write, capsys):
    path = write('["solver.sh"]', '["."]', "most_runs = 48", "most_runs = 16")
    assert command(capsys, "run", path)[0] == 3
    first = np.array(ot_rss.loadResult(path.with_suffix(".db")).getInputSample())

    whole_folder = '["solver.sh"]', '["."]'
    status, printed = command(capsys, "run", write(*whole_folder, "upper = 300", "upper = 280"))
    assert status == 0
    assert "The target is met" in printed
    assert np.array_equal(np.array(ot_rss.loadResult(path.with_suffix(".db")).getInputSample())[:16], first)
    report = path.with_suffix(".html").read_text(encoding="utf-8")
    assert hashlib.sha256(SOLVER.encode()).hexdigest() in report
    assert "Probability that stress exceeds 280 MPa" in report

    stored = path.with_suffix(".db").read_bytes()
    changes = {
        ("deviation = 20", "deviation = 21"): "the law of load was Gumbel(beta = 15.59",
        ("size = 1.0", "size = 1"): "size was the constant 1.0, and is now the constant 1.",
        ("size = 1.0", "size = 2.0"): "was the constant 1.0, and is now the constant 2.0",
        ("seed = 3", "seed = 4"): "was begun with the seed 3, and not 4",
        ("most_runs = 48", "most_runs = 48\n[correlations]\nload.side = 0.2"): "the correlations differ",
        (
            "side^2",
            "side^3",
        ): "a change in the computed value area. Nothing was overwritten. You can restore it. Or, for",
    }
    for change, message in changes.items():
        status, printed = command(capsys, "run", write(*whole_folder, *change))
        assert (status, message in printed, "Nothing was overwritten" in printed) == (1, True, True)
    assert path.with_suffix(".db").read_bytes() == stored
    assert path.with_suffix(".html").read_text(encoding="utf-8") == report


def test_failed_runs_are_made_again_after_a_repair_and_the_advice_needs_no_python(write, capsys, monkeypatch):
    path = write("^FINAL", "^LAST")
    status, printed = command(capsys, "run", path)
    assert status == 3
    monkeypatch.setenv("DIVERGES_AT", "230")
    status, more = command(capsys, "run", write())
    failed = ot_rss.loadResult(path.with_suffix(".db")).getFailedRuns()
    assert status == 3
    assert failed and all("it diverged" in cause for cause in failed.values())
    assert "--redo-failed" in printed and "--redo-failed" in more
    assert not re.search(r"\b(get|set|redo|reread)[A-Z]|run\(\)", printed + more)

    front, _, appendix = path.with_suffix(".html").read_text(encoding="utf-8").partition("Appendix: the failed runs")
    assert "it diverged" not in front
    assert re.search(r"load = 2[\d.]+, side = .*?it diverged", appendix)
    monkeypatch.setenv("DIVERGES_AT", "1e9")
    command(capsys, "run", "--redo-failed", path)
    assert not ot_rss.loadResult(path.with_suffix(".db")).getFailedRuns()


def test_an_exported_table_teaches_a_new_study(write, capsys):
    path = write("most_runs = 48", "most_runs = 24")
    command(capsys, "run", path)
    assert command(capsys, "export", path, path.with_name("old.csv"))[0] == 0
    other = write("seed = 3", 'earlier_runs = "old.csv"').rename(path.with_name("other.toml"))
    assert len(ot_rss.loadStudy(other)._keeper.study.plan.earlier.inputs) == 24


def test_a_peak_between_the_places_of_its_curve_is_not_missed(write, capsys):
    curve = CURVE.replace("{ from = 0.5, to = 4, count = 8 }", "[1, 3]").replace("\n[question]", "")
    more = '\nlowest = { min = "force" }\nraw = { file = "curve.txt", column = "force", pick = "max" }\n[question]'
    _, printed = command(capsys, "check", write("\n[question]", curve + more))
    assert re.findall(r"^(?:peak|lowest|raw) +(\d+)", printed, re.MULTILINE) == ["800", "800", "600"]


def test_the_figures_of_a_report_are_of_the_outputs_that_have_limits(write, capsys):
    path = write("\n[question]", CURVE, "most_runs = 48", 'most_runs = 24\nstatistics = "mean"')
    command(capsys, "run", path)
    report = path.with_suffix(".html").read_text(encoding="utf-8")
    assert "Probability that stress exceeds a value" in report
    assert "computed from the other outputs, as stress / 355" in report


def test_a_study_whose_every_run_exits_badly_has_a_report(write, capsys, monkeypatch):
    monkeypatch.setenv("DIVERGES_AT", "0")
    path = write()
    assert command(capsys, "run", path)[0] == 3
    assert "Undecided" in path.with_suffix(".html").read_text(encoding="utf-8")


def test_no_target_is_met_by_leaving_out_failures_that_cluster(write, capsys, monkeypatch):
    monkeypatch.setenv("DIVERGES_AT", "215")
    path = write("most_runs = 48", 'most_runs = 256\nfailed_runs = "random"', "seed = 3", 'method = "plain"')
    _, printed = command(capsys, "run", path)
    assert ot_rss.loadResult(path.with_suffix(".db")).estimate_rows()[0]["upper"] < 0.05
    assert "so they are not random" in printed
    assert re.search("Undecided.* Read the warnings", printed)


@pytest.mark.parametrize("action", ["report", "export"])
def test_no_command_overwrites_the_deck_or_its_description(write, capsys, action):
    path = write("most_runs = 48", "most_runs = 8")
    command(capsys, "run", path)
    for name in ("bar.toml", "bar.deck", "solver.sh"):
        before = path.with_name(name).read_bytes()
        assert command(capsys, action, path.with_suffix(".db"), path.with_name(name))[0] == 1
        assert path.with_name(name).read_bytes() == before


def test_a_page_that_is_no_report_is_not_overwritten(write, capsys):
    write().with_suffix(".html").write_text("my notes")
    assert command(capsys, "run", write())[0] == 1
    assert write().with_suffix(".html").read_text() == "my notes"


def test_the_command_tells_its_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"ot-rss {ot_rss.__version__}\n"


def test_the_manual_lists_every_key_law_and_statistic_under_its_heading():
    _, *pieces = re.split(r"^### (.*)$", (ROOT / "docs/toml.md").read_text(encoding="utf-8"), flags=re.MULTILINE)
    sections = dict(zip(pieces[::2], pieces[1::2], strict=True))
    wanted = {f"`[{name}]`": [*own] for name, own in keys.SECTIONS.items()}
    wanted["At the top"] = [key for key in keys.TOP if f"`[{key}]`" not in " ".join(sections)]
    wanted["`[inputs]`"] = [*keys.INPUT, *named_laws.LAWS]
    wanted["`[outputs]`"] = [*keys.OUTPUT, *keys.PLACES]
    wanted["`[question]`"] += [*keys.LIMIT, *parts.STATISTICS]
    for heading, names in wanted.items():
        assert [name for name in names if not re.search(rf'`"?{name}( 0\.99)?"?`', sections[heading])] == []


def lognormal(factor, *terms):
    """The law of a product of powers of lognormal inputs, each with its mean, its variation and its power."""
    means, variations, powers = np.transpose(terms)
    variances = np.log1p(variations**2)
    return stats.lognorm(
        np.sqrt(powers**2 @ variances), scale=factor * np.exp(powers @ (np.log(means) - variances / 2))
    )


def rejects_of_the_filter():
    corner = lognormal(1 / (2 * np.pi), (1e3, 0.01, -1), (1e-7, 0.03, -1))
    return corner.cdf(1450) + corner.sf(1750)  # the limit on the gain lies beyond the first


@pytest.mark.parametrize(
    ("program", "name", "deck", "exact"),
    [
        (
            "ccx",
            "cantilever",
            "cantilever.inp",
            lambda: lognormal(4 / 0.02, (250, 0.15, 1), (2.1e11, 0.03, -1), (0.03, 0.02, -3)).sf(0.016),
        ),
        ("ngspice", "filter", "filter.cir", rejects_of_the_filter),
    ],
)
def test_an_example_agrees_with_its_closed_form(program, name, deck, exact, tmp_path):
    require(program)
    shutil.copy(ROOT / "examples" / deck, tmp_path)
    algorithm = ot_rss.loadStudy(shutil.copy(ROOT / "examples" / f"{name}.toml", tmp_path))
    algorithm.run()
    # The width of 20% is 3.92 standard errors at most.
    assert algorithm.getResult().getEstimate(algorithm.getStatistics()[0])[0] == pytest.approx(
        exact(), rel=4 * 0.2 / 3.92
    )


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("pattern = '^FINAL (\\S+)'", "pattern = '^FINAL (\\S+)', pick = \"max\""),
        ('file = "curve.txt", column = "force", at = 1', 'file = "curve.txt", column = "force", at = 2'),
    ],
    ids=["pick", "place"],
)
def test_no_version_passes_off_another_quantity_as_a_repair(write, capsys, before, after):
    def with_output(reading):
        changes = ["seed = 3", 'version = "a"', "pattern = '^FINAL (\\S+)'", reading, "most_runs = 48", "most_runs = 8"]
        return write(*changes)

    command(capsys, "run", with_output(before))
    status, printed = command(capsys, "run", with_output(after))
    assert status == 1 and "gives another quantity" in printed and "rereadOutputs" not in printed


def test_show_says_that_the_file_has_changed_since_its_last_run(write, capsys):
    path = write("most_runs = 48", "most_runs = 8")
    command(capsys, "run", path)
    assert "has changed" not in command(capsys, "show", path)[1]
    assert "bar.toml has changed since its last run" in command(capsys, "show", write("upper = 300", "upper = 250"))[1]


def test_a_table_of_earlier_runs_is_never_overwritten_and_takes_the_place_of_the_last(write, capsys):
    path = write("seed = 3", 'earlier_runs = "old.csv"', "most_runs = 48", "most_runs = 8")
    table = path.with_name("old.csv")
    for stress in (2e8, 200):
        table.write_text(f"load,side,stress\n200,1,{stress}\n220,1,{1.1 * stress}\n")
        command(capsys, "run", path)
    assert read_study(path.with_suffix(".db")).plan.earlier.outputs[:, 0] == pytest.approx([200, 220])
    assert f"from old.csv with the CRC-32 {zlib.crc32(table.read_bytes()):08x}" in path.with_suffix(".html").read_text(
        "utf-8"
    )
    status, printed = command(capsys, "export", path, table)
    assert status == 1 and "the table of earlier runs" in printed

    command(capsys, "run", write("seed = 3", "", "most_runs = 48", "most_runs = 8"))
    assert read_study(path.with_suffix(".db")).plan.earlier is None


def test_a_formula_that_fails_is_not_taken_for_another_study(write, capsys):
    command(capsys, "run", write("most_runs = 48", "most_runs = 8"))
    status, printed = command(capsys, "run", write("[question]", 'root = { formula = "sqrt(2 - stress)" }\n[question]'))
    assert status == 1 and "'root' fails for run" in printed and "the study has changed" not in printed


def test_the_report_has_the_values_of_a_curve(write, capsys):
    path = write("[question]", CURVE, "most_runs = 48", 'most_runs = 20\nstatistics = ["mean"]')
    command(capsys, "run", path)
    appendix = path.with_suffix(".html").read_text("utf-8").partition("Appendix: the curves")[2]
    assert float(re.search(r"<td>time = 2</td><td>([^<]+)", appendix)[1]) == pytest.approx(4 * 200, rel=0.05)
