import subprocess
import sys

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from tests.helpers import result_of

CORRELATION = ot.CorrelationMatrix([[1, 0.6], [0.6, 1]])
ATOMS = ot.FiniteDiscreteDistribution([[0, 1], [1, 0], [2, 2], [2, 5]], [0.1, 0.2, 0.3, 0.4])
DISTRIBUTIONS = {
    "normal copula": ot.JointDistribution([ot.Exponential(), ot.Uniform()], ot.NormalCopula(CORRELATION)),
    "clayton": ot.JointDistribution([ot.Poisson(2), ot.Normal()], ot.ClaytonCopula(2)),
    "student": ot.Student(12, [0, 0], [1, 1], CORRELATION),
    "truncated": ot.JointDistribution([ot.TruncatedDistribution(ot.Normal(), ot.Interval(1.0, 2.0)), ot.Beta()]),
    "constant": ot.JointDistribution([ot.Dirac(3.0), ot.Bernoulli(0.3)]),
    "all constant": ot.Dirac([1.0, 2.0]),
    "atoms": ATOMS,
    "multinomial": ot.Multinomial(5, [0.2, 0.3]),
    "multinomial that uses every trial": ot.Multinomial(3, [0.7, 0.2, 0.1]),
    "block of atoms": ot.BlockIndependentDistribution([ot.Normal(), ATOMS]),
    "mixture with an atom": ot.Mixture([ot.Normal(2), ot.Dirac([3.0, 3.0])], [0.7, 0.3]),
}


def features(sample):
    x = np.array(sample)
    return np.hstack([x, (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)])


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_moments_match_direct_sampling(name):
    distribution, size = DISTRIBUTIONS[name], 4096
    sample = ot_rss.RefinedStratifiedExperiment(distribution, size).generate()
    reference = features(distribution.getSample(16 * size))
    error = reference.std(axis=0) * np.sqrt(1 / size + 1 / len(reference))
    assert (np.abs(features(sample).mean(axis=0) - reference.mean(axis=0)) <= 4 * error + 1e-12).all()
    assert all(distribution.getRange().contains(sample))


def test_multivariate_atoms_stay_in_the_support():
    sample = ot_rss.RefinedStratifiedExperiment(ATOMS, 1000).generate()
    assert np.array_equal(np.unique(sample, axis=0), np.unique(ATOMS.getSupport(), axis=0))


def test_bad_distributions_are_refused():
    with pytest.raises(TypeError, match="distribution must be"):
        ot_rss.RefinedStratifiedExperiment("normal", 4)
    with pytest.raises(ValueError, match="MarshallOlkinCopula, which cannot be sampled"):
        ot_rss.RefinedStratifiedExperiment(ot.JointDistribution([ot.Normal()] * 2, ot.MarshallOlkinCopula(0.5, 0.3)), 4)


TINY = ot.Mixture([ot.LogNormal(np.log(1e-15), 0.3), ot.LogNormal(np.log(1e-14), 0.3)])
POSITIVE = ot_rss.Probability(ot.Greater(), 0.0)


@pytest.mark.parametrize(
    ("distribution", "statistic", "truth"),
    [
        (ot.Poisson(0.02), POSITIVE, 1 - np.exp(-0.02)),
        (ot.Binomial(4, 0.005), POSITIVE, 1 - 0.995**4),
        (ot.Mixture([ot.Dirac(0.0), ot.Exponential(1.0)], [0.6, 0.4]), POSITIVE, 0.4),
        (TINY, ot_rss.Mean(), 5.5e-15 * np.exp(0.045)),
    ],
    ids=["Poisson", "binomial", "atom", "tiny"],
)
def test_counts_atoms_and_tiny_scales_converge_to_the_right_value(distribution, statistic, truth):
    result = result_of(ot.IdentityFunction(1), distribution, Statistics=[statistic], MaximumRelativeWidth=0.1)
    assert result.hasConverged()
    assert result.getConfidenceInterval(statistic, 0.999).contains([truth])


def test_a_thousand_normal_inputs_fit_in_three_gigabytes():
    script = (
        "import resource, openturns as ot, ot_rss; resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30));"
        "assert ot_rss.RefinedStratifiedExperiment(ot.Normal(1000), 64).generate().getDimension() == 1000"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_upper_bound_copula_makes_inputs_move_together():
    distribution = ot.JointDistribution([ot.Normal(), ot.Exponential()], ot.MinCopula(2))
    a, b = np.array(ot_rss.RefinedStratifiedExperiment(distribution, 64).generate()).T
    assert np.allclose(stats.norm.cdf(a), stats.expon.cdf(b))


def test_the_check_leaves_the_random_stream_untouched():
    expected = ot.RandomGenerator.Generate(3)
    ot.RandomGenerator.SetSeed(0)
    ot_rss.RefinedStratifiedExperiment(ot.JointDistribution([TINY, ot.Rice(1, 2)], ot.GumbelCopula(2)), 4)
    assert ot.RandomGenerator.Generate(3) == expected


def test_a_distribution_that_contradicts_itself_is_refused_by_name():
    class Shifted(ot.PythonDistribution):
        def getRange(self):
            return ot.Interval(0.0, 1.0)

        def computeCDF(self, x):
            return min(max(x[0], 0), 1) ** 3

        def computeScalarQuantile(self, p, tail=False):
            return p

        def getRealization(self):
            return [ot.RandomGenerator.Generate()]

    distribution = ot.JointDistribution([ot.Normal(), ot.Distribution(Shifted(1))])
    distribution.setDescription(["load", "wear"])
    with pytest.raises(ValueError, match=r"input wear.*own random values differ"):
        ot_rss.RefinedStratifiedAlgorithm(None, distribution)


def test_a_chaos_of_dependent_discrete_inputs_is_refused():
    copula = ot.NormalCopula(ot.CorrelationMatrix([[1, 0.7], [0.7, 1]]))
    distribution = ot.JointDistribution([ot.Bernoulli(0.3), ot.Normal(1, 1)], copula)
    result = result_of(ot.SymbolicFunction(["a", "b"], ["a + b"]), distribution, MaximumCallsNumber=128)
    assert result.getConfidenceInterval(ot_rss.Mean(), 0.999).contains([1.3])
    with pytest.raises(ValueError, match="both dependent and discrete"):
        result.buildFunctionalChaos(3)
