import json
import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import openturns as ot
import pandas as pd
import pytest

import ot_rss
from ot_rss.command.main import main
from tests.helpers import algorithm_of, result_of, uniform

MARKUP = '<img src=x onerror="document.title=1"></svg><script>document.title=2</script>'
FORMULA = "=1+1"


@pytest.fixture
def path(tmp_path):
    """64 runs, of which run 3 failed in one output, and 2 pending."""
    algorithm = algorithm_of(None, {MARKUP: ot.Normal(), "b": ot.Uniform()}, StudyFile=tmp_path / "study.db")
    algorithm.setOutputDescription([MARKUP + "y", FORMULA])
    algorithm.setMaximumAbsoluteWidth(0.01)
    algorithm.setModelVersion(MARKUP)
    ids, inputs = algorithm.ask(66)
    outputs = np.array(inputs)
    outputs[3, 1] = np.nan
    algorithm.tell(ids[:64], outputs[:64])
    return tmp_path / "study.db"


def test_show(path, capsys):
    assert main(["show", str(path)]) == 0
    assert re.search(r"Runs: 64.*Pending runs: 2.*Run 3 failed", capsys.readouterr().out, re.DOTALL)
    main(["show", str(path), "--json"])
    shown = json.loads(capsys.readouterr().out)
    assert (shown["runs"], shown["pending"], shown["converged"]) == (64, 2, False)
    assert shown["estimates"][0]["lower"] < 0 < shown["estimates"][0]["upper"]
    assert shown["estimates"][1]["estimate"] is None
    assert [run["id"] for run in shown["failed_runs"]] == [3]


@pytest.mark.parametrize(("name", "heading"), [("runs.csv", f"'{FORMULA}"), ("runs.xlsx", FORMULA)])
def test_export(path, name, heading):
    assert main(["export", str(path), str(path.with_name(name))]) == 0
    table = (pd.read_csv if name.endswith("csv") else pd.read_excel)(path.with_name(name))
    assert list(table) == ["id", MARKUP, "b", MARKUP + "y", heading, "status", "weight"]
    assert table["status"].value_counts().to_dict() == {"finished": 63, "pending": 2, "failed": 1}
    assert table["weight"].tolist() == [1 / 64] * 64 + [0, 0]
    assert np.allclose(table[MARKUP][:64], ot_rss.loadResult(path).getInputSample().getMarginal(0).asPoint())


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        assert not {"src", "href", "onerror"} & dict(attributes).keys()

    def handle_data(self, data):
        self.text += data


def test_names_with_markup_stay_text_in_a_real_browser(path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        (pytest.fail if os.environ.get("OT_RSS_REQUIRE_PROGRAMS") else pytest.skip)("Chromium is not installed")
    assert main(["report", str(path), str(path.with_suffix(".html"))]) == 0
    offline = ["quic", "background-networking", "component-update", "sync", "gpu"]
    flags = ["--headless", "--no-first-run", f"--user-data-dir={path.parent / 'profile'}"]
    flags += [f"--disable-{feature}" for feature in offline] + ["--no-sandbox"] * (os.geteuid() == 0)
    dump = subprocess.run(
        [browser, *flags, "--dump-dom", path.with_suffix(".html").as_uri()], capture_output=True, text=True, timeout=120
    )
    page = Page(dump.stdout)
    assert "<title>Study study.db</title>" in dump.stdout
    assert page.tags.count("svg") == 4
    assert not {"script", "img"} & set(page.tags)
    assert f"Distribution of {MARKUP}y" in page.text
    assert "Normal(mu = 0, sigma = 1)" in page.text


@pytest.mark.parametrize("study", sorted(Path(__file__).parents[1].glob("releases/*/*.db")), ids=lambda path: path.stem)
def test_every_command_reads_a_released_file(study, tmp_path):
    copy = str(shutil.copy(study, tmp_path))
    assert main(["show", copy]) == main(["export", copy, f"{copy}.csv"]) == main(["report", copy, f"{copy}.html"]) == 0
    assert "svg" in Page(Path(f"{copy}.html").read_text(encoding="utf-8")).tags


def test_the_report_asks_and_answers_in_words(tmp_path):
    inputs = ot_rss.buildDistribution(
        {"load": ot.Normal(300, 15), "area": ot.Uniform(0.9, 1.1)}, {("load", "area"): 0.3}
    )
    settings = {"Statistics": [ot_rss.Probability(ot.Greater(), 350)], "MaximumRelativeWidth": 0.2, "Name": MARKUP}
    kind, path = ot_rss.GuidedStratifiedAlgorithm, tmp_path / "study.db"
    result_of(
        lambda load, area: {"stress": load / area}, inputs, kind, StudyFile=path, ModelVersion="mesh 3", **settings
    )
    assert main(["report", str(path), f"{path}.html"]) == 0
    page = Page(Path(f"{path}.html").read_text(encoding="utf-8"))
    assert re.search(rf"{re.escape(MARKUP)}\s+The answer.*?intervalProbability that stress exceeds 350", page.text)
    for words in ("as narrow as was asked", "mesh 3", f"OpenTURNS {ot.__version__}", "30015", "load and area0.30"):
        assert words in page.text
    for words in ("Importance factor", "against its prediction", "Source of error", "scattered fault", "was guided"):
        assert words in page.text
    assert not re.search(r"Probability\(|\b[gs]et[A-Z]", page.text)
    assert "script" not in page.tags


def test_a_study_can_be_read_from_its_start_while_it_runs(tmp_path, capsys):
    def model(x):
        assert main(["report", file, f"{file}.html"]) == main(["export", file, f"{file}.csv"]) == 0
        main(["show", file, "--json"])
        return x[0]

    file = str(tmp_path / "study.db")
    assert not result_of(
        model, uniform(1), StudyFile=file, MaximumCallsNumber=4, MaximumRelativeWidth=0.1
    ).getFailedRuns()
    assert re.findall(r'^  "runs": (\d)', capsys.readouterr().out, re.MULTILINE) == list("0123")


def test_a_file_without_the_users_statistic_does_not_claim_convergence(tmp_path):
    class Top(ot_rss.Statistic):
        def compute(self, sample):
            return sample.computeQuantilePerComponent(0.99)

    settings = {"Statistics": [Top()], "MaximumRelativeWidth": 0.1, "MaximumCallsNumber": 64}
    assert not result_of(lambda x: 1 + x[0] ** 40, uniform(1), StudyFile=tmp_path / "s.db", **settings).hasConverged()
    assert "your own statistic" in ot_rss.loadResult(tmp_path / "s.db").getStopReason()


def test_a_bad_file_gives_one_line_and_a_status(path, capsys):
    path.with_name("text").write_text("no study\n" * 50)
    before = path.read_bytes()
    for arguments in (
        ["show", path.with_name("missing")],
        ["show", path.with_name("text")],
        ["show", path.parent],
        ["export", path, path],
        ["report", path, path.parent / "nowhere" / "report.html"],
    ):
        assert main(list(map(str, arguments))) == 1
        assert re.fullmatch(r"ot-rss: error: .+\n", capsys.readouterr().err)
    assert path.read_bytes() == before


def test_the_module_runs_as_a_command():
    shown = subprocess.run([sys.executable, "-m", "ot_rss", "--help"], capture_output=True, text=True, check=True)
    assert all(name in shown.stdout for name in ("show", "export", "report"))
