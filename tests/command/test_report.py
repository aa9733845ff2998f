"""A report that can be signed, and the graphs that it shows."""

import re

import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import ot_rss
from ot_rss.command.main import main
from ot_rss.report import markup
from ot_rss.result.tail_curve import falling
from tests.helpers import algorithm_of, result_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GUIDED = ot_rss.GuidedStratifiedAlgorithm
YIELDS = ot_rss.Probability(ot.Greater(), 0.2)
PLATE = {"spare": stats.norm(), "fy": stats.lognorm(0.06, scale=380), "F": stats.gumbel_r(105e3, 8e3)}


def plate(spare, fy, F):
    return {"sag": F / 1e6 + max(0, F - 390 * fy) * 3e-5 + 1e-5 * spare}


def report_of(path):
    assert main(["report", str(path), f"{path}.html"]) == 0
    return path.with_name(f"{path.name}.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("plate") / "study.db"
    units = {"F": "N", "sag": "mm"}
    result_of(plate, PLATE, GUIDED, 7, Statistics=[YIELDS], MaximumRelativeWidth=0.3, StudyFile=path, Units=units)
    return path


@pytest.mark.parametrize("size", [2.1e-11, 2.1e11, -2.1e25])
def test_the_axes_of_a_report_suit_values_of_any_size(tmp_path, size):
    law = {"E": stats.uniform(size, abs(size) / 10)}
    result_of(lambda E: E, law, MaximumCallsNumber=16, StudyFile=tmp_path / "study.db")
    labels = re.findall(r">(-?[\d.]+e[-+]\d+)</text>", report_of(tmp_path / "study.db"))
    assert len({label for label in labels if abs(float(label) / size - 1) < 0.15}) >= 3


def test_the_tail_of_a_plate_that_yields_never_rises_and_agrees_with_the_headline(path):
    result = ot_rss.loadResult(path)
    assert result.hasConverged()
    assert result.getOutputSample().getMax()[0] > 2
    graph = result.drawExceedance()
    curves = {each.getLegend(): np.array(each.getData()) for each in graph.getDrawables()}
    interval = result.getConfidenceInterval(YIELDS)
    headline = {
        "estimate": result.getEstimate(YIELDS),
        "": interval.getLowerBound(),
        "95% interval": interval.getUpperBound(),
    }
    for legend, (value,) in headline.items():
        assert (np.diff(curves[legend][:, 1]) <= 0).all()
        assert dict(curves[legend].tolist())[0.2] == pytest.approx(value)
    assert curves["95% interval"][:, 0].max() < 0.4
    assert graph.getXTitle() == "sag (mm)"
    looks = [
        (each.getLineStyle(), each.getImplementation().getClassName())
        for each in graph.getDrawables()
        if each.getLegend()
    ]
    assert len(set(looks)) == len(looks)


@given(arrays(float, (9, 3), elements=st.floats(0, 1)), st.integers(0, 8))
def test_any_tail_is_made_to_fall_through_its_anchor(values, anchor):
    rows = np.sort(values, axis=1)[:, [1, 0, 2]]
    estimate, lower, upper = (fallen := falling(rows, [anchor])).T
    assert (np.diff(fallen, axis=0) <= 1e-12).all()
    assert fallen[anchor] == pytest.approx(rows[anchor])
    assert ((lower <= estimate) & (estimate <= upper)).all()
    assert (upper[:anchor] >= rows[:anchor, 2]).all() and (lower[anchor:] <= rows[anchor:, 1]).all()


def test_the_runs_are_drawn_on_the_inputs_that_matter_most(path):
    graph = ot_rss.loadResult(path).drawRuns()
    assert (graph.getXTitle(), graph.getYTitle()) == ("F (N)", "fy")


def test_the_report_has_the_seed_the_model_each_run_and_the_total_of_the_budget(path):
    result, page = ot_rss.loadResult(path), report_of(path)
    assert "<td>Seed</td><td>7</td>" in page
    assert "the Python function plate" in page
    assert page.partition("Appendix: the runs")[2].count("<tr>") == 1 + result.getCallsNumber()
    terms = {kind: [float(each) for each in re.findall(rf"<td>{kind}</td><td>(.*?)</td>", page)] for kind in "ABC"}
    total = float(re.search(r"<td>Total</td><td></td><td>(.*?)</td>", page)[1])
    assert total == pytest.approx(np.linalg.norm([max(terms["A"]), *terms["B"]]) + sum(terms["C"]), rel=0.1)
    assert total == pytest.approx(
        result.getConfidenceInterval(YIELDS).getUpperBound()[0] - result.getEstimate(YIELDS)[0], rel=0.1
    )


@pytest.mark.parametrize(
    ("factor", "words"), [(2, "The target is met"), (1, "Undecided"), (0.5, "The target is not met")]
)
def test_the_whole_interval_decides_the_verdict(path, factor, words):
    result = ot_rss.loadResult(path)
    result._analysis.state.origin = {"event": repr(YIELDS), "target": factor * result.getEstimate(YIELDS)[0]}
    assert words in str(result)


def test_every_warning_is_on_the_first_page(tmp_path):
    algorithm = algorithm_of(lambda x: x[0], ot.Normal(), StudyFile=tmp_path / "study.db", MaximumCallsNumber=64)
    algorithm.run()
    with algorithm._keeper.writing() as study:
        study.cautions = ["A first doubt.", "A second doubt."]
    first_page = report_of(tmp_path / "study.db").partition("<h2>The study")[0]
    assert "A first doubt" in first_page and "A second doubt" in first_page


@pytest.mark.parametrize(
    ("policy", "ending"),
    [("event", ", or the run fails"), ({"": "event"}, ", or the run fails for a cause that counts"), ("random", "")],
)
def test_the_headline_and_the_graphs_name_the_failures_that_are_part_of_a_probability(tmp_path, policy, ending):
    settings = {"Statistics": [YIELDS], "FailedRunPolicy": policy, "StudyFile": tmp_path / "study.db"}
    result = result_of(lambda x: x[0] if x[1] < 1 else np.nan, ot.Normal(2), MaximumCallsNumber=128, **settings)
    assert f"Probability that y0 exceeds 0.2{ending}<" in report_of(tmp_path / "study.db")
    assert f"Reliability index (y0 exceeds 0.2{ending})" in str(result)
    assert result.drawExceedance().getTitle() == f"Probability that y0 exceeds a value{ending}"
    assert result.drawConvergence(YIELDS).getTitle().endswith(f"0.2{ending}")
    assert result.getConditionalOnSuccess().drawExceedance().getTitle().endswith("a value")


def test_the_band_of_a_tail_holds_between_its_points_when_failures_count_as_the_event():
    settings = {"Statistics": [ot_rss.Probability(ot.Greater(), 2.0)], "FailedRunPolicy": "event"}
    result = result_of(
        lambda x: x[0] if x[1] < 2 else np.nan, ot.Normal(2), GUIDED, 0, MaximumRelativeWidth=0.3, **settings
    )
    curves = {each.getLegend(): np.array(each.getData()).T for each in result.drawExceedance().getDrawables()}
    values, estimates = curves["estimate"]
    between = np.linspace(2, values.max(), 50)
    truth = 1 - stats.norm.cdf(between) * stats.norm.cdf(2)
    drawn = np.exp(np.interp(between, values, np.log(estimates)))
    assert drawn == pytest.approx(truth, rel=0.3 / 3.92 * 3)  # three standard errors of the requested width


def test_a_warning_does_not_deny_the_probability_that_stands_above_it():
    settings = {"Statistics": [YIELDS, ot_rss.Mean()], "FailedRunPolicy": "event", "MaximumCallsNumber": 128}
    result = result_of(lambda x: x[0] if x[1] < 1 else np.nan, ot.Normal(2), **settings)
    assert result.getWarnings()[0].startswith("There is no estimate yet of anything but a probability")


def test_a_negative_correlation_has_its_bar_on_the_left():
    starts = re.findall(r"margin-left:([\d.]+)em;width:([\d.]+)em", markup.table([], [["a", 0.5], ["b", -0.5]]))
    assert starts == [("3.00", "1.50"), ("1.50", "1.50")]


def test_one_curve_is_drawn_at_a_time_and_units_are_printed():
    def model(x):
        return {"mass": 100 + x[0], "force": np.arange(5) * x[0], "speed": np.ones(3) + x[0]}

    statistics = [ot_rss.Mean(), ot_rss.Variance(), ot_rss.Skewness()]
    units = {"force": "N", "mass": "kg"}
    result = result_of(model, ot.Normal(1, 1), MaximumCallsNumber=64, Units=units, Statistics=statistics)
    assert [result.drawSeries(marginal=curve).getDrawable(0).getData().getSize() for curve in (0, "speed")] == [5, 3]
    rows = {tuple(line.split()[:2]): line.rpartition("]")[2].strip() for line in str(result).splitlines()}
    assert [rows[name, "mass"] for name in ("Mean()", "Variance()", "Skewness()")] == ["kg", "kg²", ""]
    assert rows["Mean()", "force[2]"] == "N"


def test_a_unit_of_no_input_or_output_draws_a_warning():
    with pytest.warns(UserWarning, match="setUnits names lod, which is no input"):
        algorithm_of(lambda load: load, {"load": ot.Normal()}, MaximumCallsNumber=64, Units={"lod": "N"}).run()


def test_correlations_that_a_poor_surrogate_leaves_in_doubt_are_warned_of_and_not_reported(tmp_path):
    def rough(x):
        return np.sin(40 * x[0] * x[1]) + max(x[0] - 2, 0) * 10

    event = ot_rss.Probability(ot.Greater(), 10)
    result = result_of(
        rough, ot.Normal(2), GUIDED, Statistics=[event], MaximumCallsNumber=40, StudyFile=tmp_path / "s.db"
    )
    with pytest.warns(UserWarning, match="do not decide the correlations"):
        result.computeCorrelation("spearman")
    assert "Rank correlation of each input" not in report_of(tmp_path / "s.db")


@pytest.mark.parametrize(("threshold", "side"), [(-1.0, "upper"), (-2.0, "lower")])
def test_the_tail_of_a_likely_event_is_its_own_unless_that_is_nearly_certain(threshold, side):
    event = ot_rss.Probability(ot.Greater(), threshold)
    result = result_of(lambda x: x[0], ot.Normal(1), Statistics=[event], MaximumCallsNumber=512)
    curves = {each.getLegend(): np.array(each.getData()) for each in result.drawExceedance(0, side).getDrawables()}
    estimate = result.getEstimate(event)[0]
    assert dict(curves["estimate"].tolist())[threshold] == pytest.approx(estimate if side == "upper" else 1 - estimate)
