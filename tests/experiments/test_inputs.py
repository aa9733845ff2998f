"""Inputs as people write them."""

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ot_rss
from tests.helpers import algorithm_of, result_of

NORMAL = stats.Normal(mu=0, sigma=1)


def points(distribution, size=4096):
    return np.array(ot_rss.RefinedStratifiedExperiment(distribution, size).generate())


# SciPy's new interface has discrete laws from version 1.16 on.
NEW_DISCRETE_LAWS = [(stats.make_distribution(stats.poisson)(mu=3.0), 3)] if hasattr(stats, "Binomial") else []


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (stats.poisson(3, loc=0.1), 3.1),
        (stats.rv_discrete(values=([1e-16, 3.3e-16], [0.5, 0.5])), 2.15e-16),
        (stats.truncate(NORMAL, -1, 2), 0.2296),
        (stats.exp(NORMAL), 1.6487),
        (stats.abs(NORMAL), 0.7979),
        *NEW_DISCRETE_LAWS,
        (ot.LogNormalMuSigma(10, 2), 10),
    ],
)
def test_the_mean_of_an_awkward_input(law, mean):
    values = points({"a": law})
    assert values.mean() == pytest.approx(mean, rel=0, abs=4 * values.std() / 64 / 10)  # a tenth of Monte Carlo's error


@given(st.floats(-1e3, 1e3), st.floats(-18, 12), st.lists(st.integers(1, 9), min_size=2, max_size=5))
def test_a_discrete_law_keeps_its_values_and_their_masses_at_any_shift_and_scale(shift, power, counts):
    masses = np.divide(counts, sum(counts))
    values = (shift + np.arange(len(counts))) * 10**power
    laws = {"listed": stats.rv_discrete(values=(values, masses)), "count": stats.binom(3, 0.5, loc=shift)}
    for column, atoms, shares in zip(
        points(laws, 256).T, (values, np.arange(4) + shift), (masses, [1 / 8, 3 / 8, 3 / 8, 1 / 8]), strict=True
    ):
        assert [np.mean(column == atom) for atom in atoms] == pytest.approx(shares, abs=2 / 256)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.zipf(2.5), "more than 1,000,000 values"),
        (stats.norm(3, 0), r"scale of 0.*ot.Dirac\(3\)"),
        (np.array([1.0, 2, 4]), "KernelSmoothing"),
        (stats.gaussian_kde([1.0, 2, 4]), "KernelSmoothing"),
        (["steel", "wood"], r"Number the categories.*randint\(0, 2\)"),
        (float("nan"), "finite"),
    ],
)
def test_what_is_no_distribution_gets_the_line_to_write(law, message):
    with pytest.raises((TypeError, ValueError), match=message):
        points({"a": law})


def test_a_singular_covariance_is_named():
    with pytest.raises(ValueError, match="singular covariance"):
        points(stats.multivariate_normal([0, 0], [[1, 1], [1, 1]], allow_singular=True))


def test_a_constant_costs_the_design_and_the_guidance_nothing():
    varying = {"a": stats.norm(), "b": stats.gumbel_r()}
    results = [
        result_of(lambda x: x["a"] * x["b"], inputs, ot_rss.GuidedStratifiedAlgorithm, seed=1, MaximumCallsNumber=48)
        for inputs in (varying, {"c": 5, **varying})
    ]
    assert np.array_equal(np.array(results[1].getInputSample()), np.insert(results[0].getInputSample(), 0, 5, axis=1))
    assert results[1].getEstimate(ot_rss.TotalOrderIndices())[0] == 0


@pytest.mark.parametrize("as_table", [False, True])
def test_correlated_inputs_have_their_rank_correlation_and_their_names(as_table):
    table = pd.DataFrame([[1, 0.6], [0.6, 1]], index=["b", "a"], columns=["b", "a"])
    inputs = {"a": stats.lognorm(1), "c": 2.0, "b": ot.Gumbel()}
    distribution = ot_rss.buildDistribution(inputs, table if as_table else {("a", "b"): 0.6})
    a, c, b = points(distribution).T
    assert list(distribution.getDescription()) == ["a", "c", "b"]
    assert stats.spearmanr(a, b).statistic == pytest.approx(0.6, abs=0.01)
    assert set(c) == {2}


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "d"): 0.5}, "'d', which is none"),
        ({("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}, "contradict"),
        ({("a", "b"): 0.2, ("b", "a"): 0.3}, "contradict"),
        ({("a", "b"): 1.5}, "between -1 and 1"),
    ],
)
def test_bad_correlations_are_named(correlation, message):
    with pytest.raises(ValueError, match=message):
        ot_rss.buildDistribution(dict.fromkeys("abc", stats.norm()), correlation)


@pytest.mark.parametrize(
    ("first", "second"), [(stats.bernoulli(0.011), stats.bernoulli(0.049)), (ot.Poisson(0.02), ot.Poisson(0.03))]
)
def test_a_study_file_refuses_other_probabilities_of_the_same_values(first, second, tmp_path):
    result_of(lambda x: x[0], first, StudyFile=tmp_path / "study.db", MaximumCallsNumber=32)
    assert algorithm_of(None, first, StudyFile=tmp_path / "study.db").getResult().getCallsNumber() == 32
    with pytest.raises(ValueError, match="another distribution"):
        algorithm_of(None, second, StudyFile=tmp_path / "study.db")


def test_too_many_inputs_are_refused_before_any_work():
    with pytest.raises(ValueError, match="at most 10,000 inputs"):
        ot_rss.GuidedStratifiedAlgorithm(sum, [ot.Normal()] * 30_000)
