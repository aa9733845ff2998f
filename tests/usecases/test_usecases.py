import numpy as np
import openturns as ot
import pytest
from scipy import integrate

from ot_rss.usecases import CubicModel, FloatingStructureModel


@pytest.mark.parametrize("case", "ABCDEFGHIJ")
def test_cubic_moments_match_quadrature_of_the_model(case):
    cubic = CubicModel(case)
    rule = ot.JointDistribution([ot.Normal(), cubic.X2, cubic.a])
    nodes, weights = map(np.array, ot.GaussProductExperiment(rule, [50, 5, 3]).generateWithWeights())
    nodes[:, 0] = np.exp(cubic.X1.getSigmaLog() * nodes[:, 0])
    y = np.ravel(cubic.model(nodes))
    second, third, fourth = (weights @ (y - weights @ y) ** order for order in (2, 3, 4))
    expected = weights @ y, second, third / second**1.5, fourth / second**2
    assert (cubic.expectation, cubic.variance, cubic.skewness, cubic.kurtosis) == pytest.approx(expected, rel=1e-6)


def test_cubic_cases_are_those_of_the_paper():
    """Its table truncates the variances."""
    published = [12012.0, 621.18, 121.97, 58.46, 23.65, 25.03, 26.80, 28.85, 30.56, 33.05]
    assert [CubicModel(case).variance for case in "ABCDEFGHIJ"] == pytest.approx(published, rel=3e-4)
    with pytest.raises(ValueError, match="case must be one of"):
        CubicModel("K")


def peak_by_scipy(damping, charge):
    hull = 998 * 5.08 / 6
    equipment, pulsation = 5 * hull, 10 * np.pi
    pressure, decay = 16.12e6 * (charge / 117) ** (1.13 / 3), 0.423e-3 * (charge / 117) ** (0.77 / 3)

    def rates(t, state):
        x1, v1, x2, v2 = state
        force = equipment * (pulsation**2 * (x1 - x2) + 2 * damping * pulsation * (v1 - v2))
        return v1, (2 * pressure * np.exp(-t / decay) - 998 * 1450 * v1 - force) / hull, v2, force / equipment

    motion = integrate.solve_ivp(rates, (0, 0.4), [0.0] * 4, "LSODA", rtol=1e-10, atol=1e-14, dense_output=True)
    return motion.sol(np.linspace(0, 0.4, 80_001))[3].max()


def test_floating_structure_matches_an_independent_solver():
    inputs = [[0.0, 110.0], [0.025, 117.0], [0.09, 125.0]]
    expected = [peak_by_scipy(*point) for point in inputs]
    assert np.ravel(FloatingStructureModel().model(inputs)) == pytest.approx(expected, rel=1e-5)
