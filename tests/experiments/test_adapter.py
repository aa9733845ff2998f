"""The facts about OpenTURNS that the adapter relies on, and its corner cases."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openturns as ot
import pytest

import ot_rss
from tests.helpers import is_latin, recording, uniform


def simulation(model, distribution, experiment):
    vector = ot.CompositeRandomVector(model, ot.RandomVector(distribution))
    return ot.ProbabilitySimulationAlgorithm(ot.ThresholdEvent(vector, ot.Greater(), 0.5), experiment)


def test_cpp_ignores_python_overrides():
    class Overridden(ot.LHSExperiment):
        def generateWithWeights(self):
            raise AssertionError

    assert ot.WeightedExperiment(Overridden(ot.Normal(), 3)).generateWithWeights()[0].getSize() == 3


@pytest.mark.parametrize(("size", "block"), [(512, 1), (1, 1), (10, 64), (512, 512)])
def test_simulation_refines_one_design_across_blocks_and_starts_anew_on_each_run(size, block):
    model, blocks = recording(lambda x: x[:, 0], 3)
    algorithm = simulation(model, uniform(3), ot_rss.RefinedStratifiedExperiment(uniform(3), size))
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(512 // block)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.setMaximumStandardDeviation(-1.0)
    for _ in range(2):
        ot.RandomGenerator.SetSeed(0)
        algorithm.run()
        assert algorithm.getResult().getProbabilityEstimate() == pytest.approx(0.5, abs=1e-12)
    first, second = np.split(np.vstack(blocks), 2)
    assert is_latin(first)
    assert np.array_equal(first, second)


@pytest.mark.parametrize("level", [1, 3])
def test_smolyak_raises(level):
    parts = [ot_rss.RefinedStratifiedExperiment(ot.Normal(), 4)] * 2
    with pytest.raises(Exception, match="is random"):
        ot.SmolyakExperiment(parts, level).generateWithWeights()


def test_a_density_that_underflows_spoils_no_weight():
    distribution = ot.JointDistribution([ot.Normal(0, 1e10)] * 40)
    experiment = ot_rss.RefinedStratifiedExperiment(distribution, 8)
    assert list(ot.WeightedExperiment(experiment).generateWithWeights()[1]) == [1 / 8] * 8
    with pytest.raises(Exception, match="density is 0"):
        simulation(recording(lambda x: x[:, 0], 40)[0], distribution, experiment).run()


def test_repeated_discrete_points_keep_their_own_weights():
    experiment = ot_rss.RefinedStratifiedExperiment(ot.Bernoulli(0.25), 6)
    sample, weights = ot.WeightedExperiment(experiment).generateWithWeights()
    assert sample.asPoint().dot(weights) == 0.25


def test_karhunen_loeve_quadrature_sees_the_true_density():
    domain, kernel = ot.Interval(-1.0, 1.0), ot.AbsoluteExponential([1.0])
    basis = [ot.SymbolicFunction("x", f"x^{power}") for power in range(4)]
    eigenvalues = []
    for experiment in (
        ot_rss.RefinedStratifiedExperiment(ot.Uniform(), 256),
        ot.GaussProductExperiment(ot.Uniform(), [256]),
    ):
        algorithm = ot.KarhunenLoeveQuadratureAlgorithm(domain, domain, kernel, experiment, basis, False, 0.0)
        algorithm.run()
        eigenvalues.append(algorithm.getResult().getEigenvalues()[0])
    assert eigenvalues[0] == pytest.approx(eigenvalues[1], rel=1 / 256)


def test_threads_that_share_an_experiment_each_get_a_whole_design():
    experiment, one = ot_rss.RefinedStratifiedExperiment(ot.Normal(2), 700), ot.SymbolicFunction(["a", "b"], ["1"])
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as pool:
            totals = list(pool.map(lambda _: ot.ExperimentIntegration(experiment).integrate(one)[0], range(12)))
    finally:
        sys.setswitchinterval(interval)
    assert totals == pytest.approx([1] * 12)


def test_a_resized_copy_is_refused_where_the_text_of_its_holder_omits_it():
    resized, domain = (
        ot.WeightedExperiment(ot_rss.RefinedStratifiedExperiment(ot.Uniform(), 64)),
        ot.Interval(-1.0, 1.0),
    )
    resized.setSize(16)
    basis = [ot.SymbolicFunction("x", "1"), ot.SymbolicFunction("x", "x")]
    with pytest.raises(Exception, match="resized its copy"):
        ot.KarhunenLoeveQuadratureAlgorithm(domain, domain, ot.AbsoluteExponential(1), resized, basis, False, 0.0).run()


def test_a_wrapped_simulation_is_refused_with_the_cause():
    experiment = ot_rss.RefinedStratifiedExperiment(ot.Normal(), 8)
    with pytest.raises(Exception, match="EventSimulation hides the ot_rss experiment"):
        ot.EventSimulation(simulation(ot.SymbolicFunction("x", "x"), ot.Normal(), experiment)).run()
