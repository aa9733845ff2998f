"""The next questions, against closed forms, from a file with no model."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from scipy import stats

import ot_rss
from ot_rss.command.main import main
from tests.helpers import algorithm_of, assert_covers, assert_near, result_of, width
from tests.releases import record

PLAIN, GUIDED = ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm
BELOW, SLOPES = ot_rss.Probability(ot.Less(), 0.0), np.array([3, 2, 1, 0]) / 14**0.5
INPUTS = dict.fromkeys("abcd", stats.norm())
TAIL = {"Statistics": [BELOW], "MaximumRelativeWidth": 0.2}


@pytest.fixture(scope="module", params=[(GUIDED, 3.1), (PLAIN, 1.5)], ids=["guided", "plain"])
def linear(request, tmp_path_factory):
    """A result, its reliability index and its file."""
    (kind, index), path = request.param, tmp_path_factory.mktemp("linear") / "study.db"
    result_of(
        lambda x: index - SLOPES @ x, INPUTS, kind, 0, StudyFile=path, MinimumCallsNumber=4096 * (kind is PLAIN), **TAIL
    )
    return ot_rss.loadResult(path), index, path


def test_the_index_the_mean_point_and_the_factors(linear):
    result, index, _ = linear
    assert result.getReliabilityIndex(BELOW) == pytest.approx(index, abs=0.03)
    assert f"Reliability index (y0 is below 0): {result.getReliabilityIndex():.2f}"[:-1] in str(result)
    mean = stats.norm.pdf(index) / stats.norm.sf(index) * SLOPES
    assert list(result.getMeanPointInEventDomain(BELOW)) == pytest.approx(mean, abs=0.15)
    assert list(result.getImportanceFactors(BELOW)) == pytest.approx(SLOPES**2, abs=0.05)
    assert list(result.getImportanceFactors().getDescription()) == list("abcd")


def test_the_factors_are_those_of_openturns_for_skewed_dependent_inputs():
    law = ot_rss.buildDistribution(
        {"a": stats.lognorm(0.5), "b": stats.gumbel_r(), "c": stats.expon()}, {("a", "b"): 0.5}
    )
    vector = ot.CompositeRandomVector(ot.SymbolicFunction(list("abc"), ["a + b"]), ot.RandomVector(law))
    result = result_of(ot.ThresholdEvent(vector, ot.Greater(), 6.0), None, GUIDED, MaximumRelativeWidth=0.1)
    inputs = law.getSample(200_000)
    peer = ot.SimulationSensitivityAnalysis(
        ot.ThresholdEvent(vector, ot.Greater(), 6.0), inputs, vector.getFunction()(inputs)
    )
    assert list(result.getImportanceFactors()) == pytest.approx(list(peer.computeImportanceFactors()), abs=0.05)


def test_correlations_the_sample_and_the_cdf_agree_with_the_estimates(linear):
    result, index, path = linear
    assert np.ravel(result.computeCorrelation()) == pytest.approx(-SLOPES, abs=0.05)
    assert np.ravel(result.computeCorrelation("spearman")) == pytest.approx(
        -6 / np.pi * np.arcsin(SLOPES / 2), abs=0.05
    )
    estimate, sample = result.getEstimate(BELOW)[0], result.getWeightedSample()
    assert sample.computeEmpiricalCDF([0.0]) == pytest.approx(estimate, rel=0.02)
    assert sample.buildHistogram().getMean()[0] == pytest.approx(index, abs=0.05)
    value, _, below, _ = result.getCDFBand()[10]
    assert below == pytest.approx(result.getEstimate(ot_rss.Probability(ot.LessOrEqual(), value))[0])
    assert main(["export", str(path), f"{path}.csv", "--sample"]) == 0
    table = pd.read_csv(f"{path}.csv")
    assert list(table) == [*"abcd", "y0", "weight"]
    assert table["weight"] @ (table["y0"] < 0) == pytest.approx(estimate, rel=0.02)


def test_the_runs_of_a_guided_study_say_that_their_weights_do_not_give_the_estimates(tmp_path, capsys):
    result = result_of(lambda x: x[0], INPUTS, GUIDED, MaximumCallsNumber=24, StudyFile=tmp_path / "s.db")
    with pytest.warns(UserWarning, match='do not give its estimates.*"sample"'):
        result.asDataFrame()
    main(["export", str(tmp_path / "s.db"), str(tmp_path / "runs.csv")])
    assert "--sample" in capsys.readouterr().err


@pytest.mark.parametrize("second", [lambda x: 3.2 + x[0], lambda x: 3.2 - x[1]], ids=["opposite", "across"])
def test_two_regions_each_get_a_share_and_a_point_that_fails(second):
    def model(x):
        return [3 - x[0], second(x)]

    event = ot_rss.OutOfLimits({0: (0, None), 1: (0, None)})
    result = result_of(model, ot.Normal(3), GUIDED, Statistics=[event], MaximumRelativeWidth=0.1)
    regions, masses = result.getFailureRegions(), stats.norm.sf([3, 3.2])
    assert [region["share"] for region in regions] == pytest.approx(masses / masses.sum(), abs=0.05)
    assert all(
        model(region["point"])[part] < 0 and max(region["factors"]) > 0.95 for part, region in enumerate(regions)
    )
    with pytest.warns(UserWarning, match="2 separate regions"):
        assert result.getMeanPointInEventDomain() == regions[0]["point"]


@pytest.mark.parametrize("model", [lambda x: 3 - x[0] - 0.15 * x[1] ** 2, lambda x: 12 - x @ x], ids=["curved", "ring"])
def test_a_region_that_curves_around_its_mean_still_gets_a_point_that_fails(model):
    regions = result_of(model, ot.Normal(2), GUIDED, **TAIL).getFailureRegions()
    assert all(model(np.array(region["point"])) < 0 for region in regions)


@pytest.mark.parametrize(("mean", "deviation"), [(0.5, 1), (-0.5, 1), (0, 1.2), (0, 0.8)])
def test_what_if_one_law_changes(linear, mean, deviation):
    result, index, _ = linear
    other = result.getReweighted(dict(reversed((INPUTS | {"a": stats.norm(mean, deviation)}).items())))
    exact = stats.norm(index - SLOPES[0] * mean, np.linalg.norm(SLOPES * [deviation, 1, 1, 1]))
    assert_near(other, BELOW, exact.cdf(0))
    assert_near(other, ot_rss.Quantile(0.1), exact.ppf(0.1), width_at_zero=0.2 * exact.std())
    assert width(other.getConfidenceInterval(BELOW))[0] < 0.5 * exact.cdf(0)
    assert str(pickle.loads(pickle.dumps(other))) == str(other) != str(result)


def test_what_if_the_inputs_were_correlated_or_a_category_more_likely():
    inputs = {"k": stats.bernoulli(0.1), "a": stats.norm(), "b": stats.norm()}
    result = result_of(lambda k, a, b: 4 - k - a - b, inputs, GUIDED, **TAIL)
    assert_near(
        result.getReweighted(inputs | {"k": stats.bernoulli(0.3)}),
        BELOW,
        stats.norm.sf([4, 3], scale=2**0.5) @ [0.7, 0.3],
    )
    spread = np.sqrt(2 + 4 * np.sin(np.pi / 6 * 0.3))
    assert_near(
        result.getReweighted(ot_rss.buildDistribution(inputs, {("a", "b"): 0.3})),
        BELOW,
        stats.norm.sf([4, 3], scale=spread) @ [0.9, 0.1],
    )


def test_the_interval_of_a_reweighted_plain_study_holds():
    results = [result_of(ot.SymbolicFunction("x", "1.5 - x"), ot.Normal(), MaximumCallsNumber=256) for _ in range(60)]
    others = [result.getReweighted(ot.Normal(0.5, 1)) for result in results]
    assert_covers([other.getConfidenceInterval(BELOW) for other in others], stats.norm.sf(1), 0.92)
    assert_covers([other.getConfidenceInterval(ot_rss.Mean()) for other in others], 1, 0.92)


@pytest.mark.parametrize("kind", [PLAIN, GUIDED])
@pytest.mark.parametrize(
    "change",
    [{"u": stats.uniform(0, 1.1)}, {"x": stats.norm(6)}, {"x": 0.0}, {"c": 2.0}, {"x": stats.poisson(1)}, {"y": 1}],
)
def test_a_law_that_the_runs_do_not_cover_is_refused(kind, change):
    inputs = {"u": stats.uniform(), "x": stats.norm(), "c": 1.0}
    with pytest.raises(ValueError, match=r"cannot be reweighted|must name the inputs"):
        result_of(sum, inputs, kind, MaximumCallsNumber=24).getReweighted(inputs | change)


def test_the_tail_is_drawn_on_a_logarithmic_scale_with_its_threshold(linear):
    result, index, _ = linear
    graph = result.drawExceedance("y0", "lower")
    curves = {each.getLegend(): np.array(each.getData()) for each in graph.getDrawables()}
    values, probabilities = curves["estimate"].T
    assert graph.getLogScale() == ot.GraphImplementation.LOGY
    assert set(curves["threshold"][:, 0]) == {0}
    assert probabilities[values >= 0] == pytest.approx(stats.norm.cdf(values[values >= 0], index), rel=0.2)
    assert values.min() >= result.getOutputSample().getMin()[0]


def test_a_file_of_an_earlier_release_says_how_to_get_the_rest_and_then_gives_it(tmp_path):
    path = shutil.copy(Path(record.__file__).parent / "0.2.0" / "guided_probability.db", tmp_path)
    old = ot_rss.loadResult(path, record.DISTRIBUTION)
    assert old.getReliabilityIndex() == pytest.approx(stats.norm.isf(old.getEstimate(record.TAIL)[0]))
    for question in (old.getImportanceFactors, lambda: old.getReweighted(record.DISTRIBUTION)):
        with pytest.raises(ValueError, match="setMinimumCallsNumber"):
            question()
    settings = {
        "Statistics": [record.TAIL],
        "MaximumRelativeWidth": 0.5,
        "MinimumCallsNumber": old.getCallsNumber() * 3 // 2,
    }
    algorithm_of(record.MODEL, record.DISTRIBUTION, GUIDED, StudyFile=path, **settings).run()
    assert sum(ot_rss.loadResult(path).getImportanceFactors()) == pytest.approx(1)
