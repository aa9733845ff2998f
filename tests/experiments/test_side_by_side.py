"""Lattices used as LHS users use a design, and laws that were wrongly refused."""

import ast

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from scipy import stats

import ot_rss
from tests.helpers import assert_covers, assert_unbiased, result_of


def lattice(distribution, size):
    return np.array(ot_rss.LatticeLHSExperiment(distribution, size).generate())


def test_two_lattices_side_by_side_are_independent():
    truth = stats.norm.cdf(-(2**0.5))
    estimates = [np.mean(lattice(ot.Normal(5, 1), 1000) < lattice(ot.Normal(3, 1), 1000)) for _ in range(20)]
    assert np.abs(np.array(estimates) - truth).max() < 4 * np.sqrt(truth * (1 - truth) / 1000)


def test_any_rows_of_a_lattice_and_of_its_doubling_are_centred():
    designs = [ot_rss.LatticeLHSExperiment(ot.Normal(2), 200).generateDesign() for _ in range(30)]
    for samples in ([each.getSample() for each in designs], [each.extend(200) for each in designs]):
        means = np.array(samples)[:, 160:].mean(axis=1)
        assert_unbiased(means, 0)
        assert np.abs(means).max() < 4 / np.sqrt(40)


@pytest.mark.parametrize(
    ("size", "model", "truth"),
    [(48, lambda a, b: 10 + np.cos(24 * a) + 0.1 * b, 10 + 0.1 * np.pi), (50, lambda a, b: np.cos(5 * (a - b)), 0)],
)
def test_an_interval_within_a_lattice_warns_of_aliasing_and_its_cure_holds(size, model, truth):
    experiment, mean = ot_rss.LatticeLHSExperiment([ot.Uniform(0, 2 * np.pi)] * 2, size), ot_rss.Mean()

    def estimator(count):
        designs = [experiment.generateDesign() for _ in range(count)]
        return ot_rss.StratifiedEstimator(designs, [model(*np.array(each.getSample()).T)[:, None] for each in designs])

    with pytest.warns(UserWarning, match="aliases.*'replicates'"):
        estimator(1).getConfidenceInterval(mean)
    assert_covers([estimator(8).getConfidenceInterval(mean, method="replicates") for _ in range(60)], truth, 0.95)


def test_a_study_of_one_lattice_warns_too():
    experiment = ot_rss.LatticeLHSExperiment(ot.Normal(2), 16)
    for method, warns in (("pairs", True), ("replicates", False)):
        result = result_of(sum, ot.Normal(2), Experiment=experiment, IntervalMethod=method, MaximumCallsNumber=128)
        assert any("aliases" in text for text in result.getWarnings()) == warns


def test_a_dirichlet_law_has_its_means():
    assert lattice(ot.Dirichlet([1, 2, 3]), 1000).mean(axis=0) == pytest.approx([1 / 6, 1 / 3], abs=2e-3)


@pytest.mark.parametrize("wrap", [lambda law: {"x": law}, lambda law: [law], lambda law: [ot.JointDistribution([law])]])
def test_a_truncated_law_can_be_the_only_input(wrap):
    points = lattice(wrap(ot.TruncatedDistribution(ot.Normal(1, 1), 0.0)), 2000)
    assert points.mean() == pytest.approx(stats.truncnorm(-1, np.inf, 1).mean(), abs=2e-3)


def test_rank_correlations_that_no_normal_copula_has_get_the_nearest_that_one_has():
    values = [0.844, 0.716, -0.972, 0.494, 0.528, 0.189, 0.86, -0.725, -0.548]
    ranks = dict(zip(map(tuple, ["ac", "ad", "ae", "bc", "bd", "be", "cd", "ce", "de"]), values, strict=True))
    inputs = dict.fromkeys("abcde", stats.norm())
    with pytest.raises(ValueError, match="no normal copula has") as refusal:
        ot_rss.buildDistribution(inputs, ranks)
    nearest = ast.literal_eval(str(refusal.value).split("these: ")[1])
    assert max(abs(value - ranks.get(pair, 0)) for pair, value in nearest.items()) < 0.03
    assert ot_rss.buildDistribution(inputs, ranks | nearest).getDimension() == 5


@pytest.mark.parametrize("name", ["magnitude", "unit", "units", "columns", "_asdict"])
def test_the_output_in_a_series_may_have_any_name(name):
    result = result_of(lambda x: pd.Series({name: x[0], "other": 1.0}), ot.Normal(), MaximumCallsNumber=8)
    assert list(result.getOutputSample().getDescription()) == [name, "other"]
