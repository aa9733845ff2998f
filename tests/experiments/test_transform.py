import numpy as np
import openturns as ot
import pytest

import ot_rss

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
    with pytest.raises(ValueError, match="no isoprobabilistic transform"):
        ot_rss.RefinedStratifiedExperiment(ot.JointDistribution([ot.Normal()] * 2, ot.MinCopula(2)), 4)
