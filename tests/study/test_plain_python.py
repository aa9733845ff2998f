import pickle
import re
from collections import namedtuple

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from scipy import stats

import ot_rss
from ot_rss.adapters.distributions import to_distribution
from ot_rss.experiments.transform import Transform
from tests.helpers import algorithm_of, assert_same_result, result_of, uniform

MEAN = ot_rss.Mean()
KINDS = [ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm]
INPUTS = {"load": stats.norm(10, 2), "area": ot.Uniform(1.0, 3.0)}


@pytest.mark.parametrize(
    "frozen",
    [
        stats.norm(loc=3, scale=1e-9), stats.uniform(2, 5), stats.expon(1, 3), stats.lognorm(0.5, scale=7),
        stats.gamma(2.5, 1, scale=3), stats.beta(a=2, b=5, loc=1, scale=4), stats.triang(0.2, 1, 5),
        stats.weibull_min(1.5, scale=2), stats.gumbel_r(3, 2), stats.truncnorm(-1, 4, 2, 3), stats.t(3),
        stats.pareto(2.5), stats.poisson(0.02), stats.binom(10, 0.3, loc=2),
        stats.rv_discrete(values=([-0.5, 0.25, 7], [0.2, 0.7, 0.1])),
    ],
    ids=lambda frozen: getattr(frozen, "dist", frozen).name,
)  # fmt: skip
def test_a_scipy_distribution_keeps_its_quantiles_far_into_both_tails(frozen):
    tails = np.array([1e-11, 1e-4, 0.15, 0.45])
    distribution = pickle.loads(pickle.dumps(ot_rss.RefinedStratifiedExperiment(frozen, 4))).getDistribution()
    points = Transform(distribution).of_scores(stats.norm.ppf(tails)[:, None])
    upper = Transform(distribution).of_scores(stats.norm.isf(tails)[:, None])
    assert np.ravel(points) == pytest.approx(frozen.ppf(tails), rel=1e-6)
    assert np.ravel(upper) == pytest.approx(frozen.isf(tails), rel=1e-6)


def test_the_newer_interface_of_scipy_and_its_multivariate_normal():
    assert to_distribution(stats.Normal(mu=1, sigma=2)).computeCDF(3.0) == pytest.approx(stats.norm.cdf(1))
    covariance = [[1, 0.5], [0.5, 4]]
    assert np.array(to_distribution(stats.multivariate_normal([0, 1], covariance)).getCovariance()) == pytest.approx(
        np.array(covariance)
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("function", "names"),
    [
        (lambda x: x[0] / x[1], ["y0"]),
        (lambda x: (x["load"] / x["area"], 1), ["y0", "y1"]),
        (lambda area, load: {"stress": load / area, "force": load}, ["stress", "force"]),
        (lambda x: namedtuple("Beam", "stress force")(x[0] / x[1], x[0]), ["stress", "force"]),
    ],
)
def test_a_plain_function_costs_no_extra_run(kind, function, names):
    calls = []

    def counted(*arguments):
        calls.append(arguments)
        return function(*arguments)

    counted.__wrapped__ = function
    result = result_of(counted, INPUTS, kind, MaximumCallsNumber=3.2e1)
    assert len(calls) == result.getCallsNumber() == 32
    runs = result.asDataFrame()
    assert list(runs) == ["load", "area", *names, "status", "weight"]
    assert np.allclose(runs[names[0]], runs["load"] / runs["area"])
    assert runs["weight"].sum() == pytest.approx(1)
    assert result.asDataFrame("estimates").set_index("output")["estimate"][names[0]] == result.getEstimate(MEAN)[0]


@pytest.mark.parametrize("workers", [None, 2])
def test_first_runs_may_fail_and_a_dict_is_matched_by_name(workers, tmp_path):
    def model(x):
        return {"a": x[0], "b": x[1]} if x[0] < 0.5 else {"b": x[1], "a": x[0]}

    settings = {"seed": 0, "MaximumCallsNumber": 40, "WorkersNumber": workers, "Statistics": [ot_rss.Mean("b")]}
    broken = result_of(lambda x: None, uniform(2), StudyFile=tmp_path / "study.db", **settings)
    assert "returned None" in str(broken)
    algorithm = algorithm_of(model, uniform(2), StudyFile=tmp_path / "study.db", **settings)
    algorithm.redoFailedRuns()
    algorithm.run()
    runs = ot_rss.loadResult(tmp_path / "study.db").asDataFrame()
    assert np.array_equal(runs[["a", "b"]], runs[["X0", "X1"]])
    if not workers:
        assert_same_result(algorithm.getResult(), result_of(model, uniform(2), **settings))


def test_a_run_with_other_outputs_fails_and_says_so():
    result = result_of(
        lambda x: [1.0] * (2 + (x[0] > 31 / 32)), uniform(1), IntervalMethod="pairs", MaximumCallsNumber=32
    )
    assert [cause for cause in result.getFailedRuns().values() if "but the outputs are (y0, y1)" in cause]


def test_the_other_entry_points_take_plain_python():
    def model(x):
        return x[0] + 2 * x[1]

    marginals = [stats.norm(), ot.Normal()]
    assert list(ot_rss.computeSobolIndices(model, marginals, 1e3).getTotalOrderIndices()) == pytest.approx(
        [0.2, 0.8], abs=0.1
    )
    assert "y0" in str(ot_rss.diagnostics.compareExperiments(model, marginals, MEAN, [16.0], repetitions=2.0))
    assert result_of(model, marginals, KINDS[1], Surrogate=lambda x: x[0], MaximumCallsNumber=24).isGuided()
    assert ot_rss.StratifiedExperiment(INPUTS, 2.0, 3.0).generate().getDescription() == ["load", "area"]
    frame = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 5.0]})
    assert list(ot_rss.StratifiedEstimator(frame[["a"]], frame[["b"]]).asDataFrame()) == ["a", "b", "weight"]


@pytest.mark.parametrize(
    ("model", "distribution", "message"),
    [
        (INPUTS, abs, "write (model, distribution)"),
        (ot.Normal(), ot.IdentityFunction(1), "write (model, distribution)"),
        (abs, stats.norm, "scipy.stats.norm(0, 1)"),
        (abs, [stats.norm(), 3.0], "ot.Dirac(3.0)"),
        (abs, stats.norm([0, 1]), "pass a list"),
        (lambda a, b, c: a, INPUTS, "def model(x)"),
        (3.0, INPUTS, "a Python function of one point"),
    ],
)
def test_a_slip_gets_a_message_that_says_what_to_write(model, distribution, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        KINDS[0](model, distribution)
