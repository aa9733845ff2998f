import numpy as np
import openturns as ot
import pytest
from scipy import integrate, stats

import ot_rss
from ot_rss import diagnostics
from tests.helpers import recording, uniform


@pytest.mark.parametrize(
    ("distribution", "two_points", "balanced", "optimal", "imbalance"),
    [
        (ot.Uniform(0, 1), 0.010417, 0.005859, 0.005859, 0.5),
        (ot.Normal(), 0.181690, 0.108275, 0.104507, 0.6323),
        (ot.LogNormal(-1.49, 1.27), 0.431180, 0.177414, 0.048563, 0.8868),
    ],
)
def test_splits_match_quadrature(distribution, two_points, balanced, optimal, imbalance):
    best = diagnostics.computeOptimalSplit(distribution)
    assert best == pytest.approx(imbalance, abs=1e-4)
    variances = [diagnostics.computeSplitVariance(distribution, z) for z in (0, 1, 0.5, best)]
    assert variances == pytest.approx([two_points, two_points, balanced, optimal], abs=1e-6)


def test_voronoi_metrics_of_known_cells():
    points = [[0.1, 0.5], [0.4, 0.5]]  # cells of 1/4 and 3/4
    assert diagnostics.computeVoronoiMetric(points) == pytest.approx(0.5, abs=1e-4)
    assert diagnostics.computeVoronoiRatio(points) == pytest.approx(3, abs=1e-3)


def test_discrepancy_and_orthogonality_match_their_definitions():
    design = ot_rss.RefinedStratifiedExperiment(ot.Normal(3), 20, "random").generateDesign()
    points = np.array(design.getUnitSample())
    gaps = np.abs(points[:, None] - points)
    squared = (1.5 - gaps * (1 - gaps)).prod(axis=2).mean() - (4 / 3) ** 3
    assert diagnostics.computeWrapAroundDiscrepancy(design) == pytest.approx(np.sqrt(squared))
    assert diagnostics.computeSpuriousCorrelation(design) == pytest.approx(
        np.abs(np.corrcoef(points.T) - np.eye(3)).max()
    )
    assert diagnostics.computeConditionNumber([[0, 0.25], [1, 0.25], [0, 0.75], [1, 0.75]]) == pytest.approx(4)
    with pytest.raises(ValueError, match="unit cube"):
        diagnostics.computeConditionNumber(design.getSample())


def test_area_metric():
    sample = ot_rss.WeightedSample([-1.0, 0.5], [0.2, 0.8])
    exact = integrate.quad(
        lambda y: abs(stats.norm.cdf(y) - sample.computeEmpiricalCDF([y])), -9, 9, points=[-1, stats.norm.ppf(0.2), 0.5]
    )[0]
    assert diagnostics.computeAreaMetric(sample, ot.Normal()) == pytest.approx(exact)
    assert diagnostics.computeAreaMetric(sample, [0.5]) == pytest.approx(0.3)
    assert diagnostics.computeAreaMetric(sample, ot.Bernoulli(0.8)) == pytest.approx(0.6)


@pytest.mark.parametrize("reference", [None, 0.25])
def test_comparison(capsys, reference):
    announced = []
    model, blocks = recording(lambda x: announced.append(capsys.readouterr().out) or x.prod(axis=1), 2)
    extra = ot_rss.HierarchicalLHSExperiment(ot.Normal(2), 3)
    comparison = diagnostics.compareExperiments(
        model, uniform(2), ot_rss.Mean(), [64, 16], {"mine": extra}, 100, reference
    )
    assert f"{sum(map(len, blocks)):,} model calls" in announced[0]
    assert extra.getSize() == 3

    errors, spreads = comparison.getErrors(), comparison.getStandardErrors()
    # Var(XY) is 7/144, and LHS leaves only the interaction, 1/144.
    for name, variance in (("Monte Carlo", 7 / 144), ("LHS", 1 / 144), ("mine", 1 / 144)):
        measured, spread = errors.getMarginal([name])[1, 0], spreads.getMarginal([name])[1, 0]
        assert measured == pytest.approx(np.sqrt(variance / 64), abs=4 * spread)
    assert errors[1, 0] == min(errors[1])
    assert "mine" in str(comparison)
    assert len(comparison.draw().getDrawables()) == 6 * 3


def test_comparison_refuses_before_it_runs():
    model, blocks = recording(lambda x: x[:, 0], 2)
    with pytest.raises(ValueError, match="multiple of 9"):
        diagnostics.compareExperiments(
            model, uniform(2), ot_rss.Mean(), [9, 10], [ot_rss.StratifiedExperiment(uniform(2), 3)]
        )
    assert not blocks


@pytest.mark.parametrize("output", [1, "y1"])
def test_a_comparison_is_of_the_output_that_its_statistic_names(output):
    model = ot.SymbolicFunction(["a"], ["a", "100 + a"])
    comparison = ot_rss.diagnostics.compareExperiments(model, ot.Normal(), ot_rss.Mean(output), [64], repetitions=2)
    assert comparison.getReference() == pytest.approx(100, abs=4 / 8)


def test_a_comparison_takes_limits_on_every_output():
    model = ot.SymbolicFunction(["a"], ["a", "100 + a"])
    limits = ot_rss.OutOfLimits({"y0": (None, 1.0), "y1": (99.0, None)})
    comparison = ot_rss.diagnostics.compareExperiments(model, ot.Normal(), limits, [256], repetitions=2)
    assert comparison.getReference() == pytest.approx(2 * ot.Normal().computeCDF(-1.0), abs=4 * 0.5 / 16)
