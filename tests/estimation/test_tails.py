"""The fitted tails behind the intervals of the skewness and the kurtosis."""

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from ot_rss.estimation import formulas, tails
from tests.helpers import assert_covers, result_of


@pytest.mark.parametrize("law", [stats.norm(), stats.lognorm(0.5)], ids=["normal", "lognormal"])
def test_a_fitted_tail_gives_the_kurtosis_that_evenly_spread_runs_lack(law):
    values, weights = law.ppf((np.arange(256) + 0.5) / 256), np.full(256, 1 / 256)
    filled, masses = tails.completions(values, weights, 3.7 / 256, tails.TailFit(0.5, caution=0))[-1]
    truth = law.stats("k") + 3
    kurtosis = ot_rss.WeightedSample(filled[:, None], masses).computeKurtosis()[0]
    assert abs(kurtosis - truth) < abs(stats.kurtosis(values, fisher=False) - truth) / 4
    assert masses.sum() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:The interval of")
@pytest.mark.parametrize("statistic", [ot_rss.Skewness(), ot_rss.Kurtosis()], ids=repr)
def test_the_interval_holds_on_a_long_tail(statistic):
    model = ot.SymbolicFunction(list("abcd"), ["exp((a + b + c + d) / 4)"])
    skewness, excess = stats.lognorm(0.5).stats("sk")
    results = [result_of(model, ot.Normal(4), seed=seed, MaximumCallsNumber=128) for seed in range(60)]
    truth = skewness if isinstance(statistic, ot_rss.Skewness) else excess + 3
    assert_covers([result.getConfidenceInterval(statistic) for result in results], float(truth), 0.88)


def test_only_a_heavy_tail_draws_a_warning():
    def warnings(formula):
        model = ot.SymbolicFunction("x", formula)
        return result_of(model, ot.Normal(), Statistics=[ot_rss.Kurtosis()], MaximumCallsNumber=256).getWarnings()

    assert not warnings("x")
    assert "Kurtosis() for y0 is unreliable" in warnings("exp(1.2 * x)")[0]


def test_a_heavy_run_far_below_a_quantile_does_not_move_it():
    """Its correction lifts the CDF over the level from its output, 3.0, to its prediction, 3.2."""
    pool = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000, scale=1.35)
    values = np.append(pool, [3.0, 3.2])[:, None]
    weights = np.append(np.full(len(pool), 1e-5), [0.025, -0.025])
    assert formulas.quantile(values, weights, 0.999) == pytest.approx([stats.norm.ppf(0.999, scale=1.35)], abs=0.005)
