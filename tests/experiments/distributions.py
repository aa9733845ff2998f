"""Every distribution of OpenTURNS. One with a scale is a function of it, beside SciPy's at scale 1 where it has one."""

import numpy as np
import openturns as ot
import openturns.experimental as experimental
from scipy import stats

CORRELATION = ot.CorrelationMatrix([[1, 0.6], [0.6, 1]])
SAMPLE = ot.Sample([[0.3, 1.0], [1.0, 0.2], [1.4, 2.0], [3.0, 2.5], [3.2, 4.0]])
TRIANGLE = ot.Mesh([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]], [[0, 1, 2]])


def formula(text):
    return ot.SymbolicFunction("x", text)


def line(low, high):
    return ot.IntervalMesher([4]).build(ot.Interval(low, high))


SCALED = {
    "Arcsine": (lambda s: ot.Arcsine(0, s), stats.arcsine()),
    "Beta": (lambda s: ot.Beta(2, 6, 0, s), stats.beta(2, 6)),
    "CompositeDistribution": (
        lambda s: ot.CompositeDistribution(formula(f"{s} * exp(-x)"), ot.Normal()),
        stats.lognorm(1),
    ),
    "CompositeDistribution, folded": (
        lambda s: ot.CompositeDistribution(formula("abs(x)"), ot.Uniform(-s, s)),
        stats.uniform(),
    ),
    "CumulativeDistributionNetwork": (
        lambda s: ot.CumulativeDistributionNetwork([ot.Uniform(0, s)] * 2, ot.BipartiteGraph([[0], [0]])),
        stats.beta(2, 1),
    ),
    "Exponential": (lambda s: ot.Exponential(1 / s), stats.expon()),
    "Frechet": (lambda s: ot.Frechet(s, 3), stats.invweibull(3)),
    "Gamma": (lambda s: ot.Gamma(2.5, 1 / s), stats.gamma(2.5)),
    "GeneralizedExtremeValue": (lambda s: ot.GeneralizedExtremeValue(0, s, 0.2), stats.genextreme(-0.2)),
    "GeneralizedPareto": (lambda s: ot.GeneralizedPareto(s, 0.2), stats.genpareto(0.2)),
    "Gumbel": (lambda s: ot.Gumbel(s, 0), stats.gumbel_r()),
    "Histogram": (lambda s: ot.Histogram([0, s, 3 * s], [2 / s, 1 / s]), None),
    "InverseGamma": (lambda s: ot.InverseGamma(3, 1 / s), stats.invgamma(3)),
    "InverseNormal": (lambda s: ot.InverseNormal(s, s), stats.invgauss(1)),
    "InverseWishart": (lambda s: ot.InverseWishart(ot.CovarianceMatrix([[s]]), 6), stats.invgamma(3, scale=0.5)),
    "KernelMixture": (lambda s: ot.KernelMixture(ot.Normal(), [0.5 * s], SAMPLE[:, 0] * s), None),
    "KernelMixture, bounded": (lambda s: ot.KernelMixture(ot.Epanechnikov(), [0.3 * s], SAMPLE[:, 0] * s), None),
    "Laplace": (lambda s: ot.Laplace(0, 1 / s), stats.laplace()),
    "LinearCombinationDistribution": (
        lambda s: ot.LinearCombinationDistribution([ot.Uniform(0, s), ot.Exponential(1 / s)]),
        None,
    ),
    "LogNormal": (lambda s: ot.LogNormal(np.log(s), 0.5), stats.lognorm(0.5)),
    "LogUniform": (lambda s: ot.LogUniform(np.log(s), np.log(9 * s)), stats.loguniform(1, 9)),
    "Logistic": (lambda s: ot.Logistic(0, s), stats.logistic()),
    "MarginalDistribution": (lambda s: ot.MarginalDistribution(ot.Normal([0, 0], [s, s]), [1]), None),
    "MaximumDistribution": (
        lambda s: ot.MaximumDistribution([ot.Uniform(0, s), ot.Beta(2, 1, 0, s)]),
        stats.beta(3, 1),
    ),
    "MeixnerDistribution": (lambda s: ot.MeixnerDistribution(1.5 * s, 0.5, 2.5, 0), None),
    "Mixture": (lambda s: ot.Mixture([ot.Normal(0, s), ot.Gumbel(s, 4 * s)], [0.9, 0.1]), None),
    "Normal": (lambda s: ot.Normal(0, s), stats.norm()),
    "ParametrizedDistribution": (
        lambda s: ot.ParametrizedDistribution(ot.GammaMuSigma(4 * s, 2 * s, 0)),
        stats.gamma(4),
    ),
    "Pareto": (lambda s: ot.Pareto(s, 3, 0), stats.pareto(3)),
    "PiecewiseLinearDistribution": (
        lambda s: experimental.PiecewiseLinearDistribution([0, s, 2 * s], [0, 1 / s, 0]),
        stats.triang(0.5, scale=2),
    ),
    "ProductDistribution": (lambda s: ot.ProductDistribution(ot.Uniform(1, 2), ot.Uniform(s, 2 * s)), None),
    "RatioDistribution": (lambda s: experimental.RatioDistribution(ot.Uniform(s, 2 * s), ot.Uniform(1, 2)), None),
    "Rayleigh": (lambda s: ot.Rayleigh(s), stats.rayleigh()),
    "Rice": (lambda s: ot.Rice(s, 2 * s), stats.rice(2)),
    "SmoothedUniform": (lambda s: ot.SmoothedUniform(0, s, 0.2 * s), None),
    "SquaredNormal": (lambda s: ot.SquaredNormal(s**0.5, s**0.5), stats.ncx2(1, 1)),
    "Student": (lambda s: ot.Student(4, 0, s), stats.t(4)),
    "Trapezoidal": (lambda s: ot.Trapezoidal(0, 0.2 * s, 0.5 * s, s), stats.trapezoid(0.2, 0.5)),
    "Triangular": (lambda s: ot.Triangular(0, 0.3 * s, s), stats.triang(0.3)),
    "TruncatedDistribution": (lambda s: ot.TruncatedDistribution(ot.Exponential(1 / s), s), stats.expon(1)),
    "TruncatedDistribution, far out": (
        lambda s: ot.TruncatedDistribution(ot.Logistic(0, s), ot.Interval(25 * s, 27 * s)),
        stats.truncexpon(2, 25),
    ),
    "TruncatedNormal": (lambda s: ot.TruncatedNormal(0, s, -s, 9 * s), stats.truncnorm(-1, 9)),
    "Uniform": (lambda s: ot.Uniform(0, s), stats.uniform()),
    "UniformOverMesh": (lambda s: ot.UniformOverMesh(line(0, s)), stats.uniform()),
    "MultivariateUniform": (lambda s: experimental.MultivariateUniform([0], [s]), stats.uniform()),
    "WeibullMax": (lambda s: ot.WeibullMax(s, 2), stats.weibull_max(2)),
    "WeibullMin": (lambda s: ot.WeibullMin(s, 2), stats.weibull_min(2)),
    "Wishart": (lambda s: ot.Wishart(ot.CovarianceMatrix([[s]]), 3), stats.chi2(3)),
}

UNSCALED = {
    "Burr": (lambda: ot.Burr(2, 3), stats.burr12(2, 3)),
    "Chi": (lambda: ot.Chi(3), stats.chi(3)),
    "ChiSquare": (lambda: ot.ChiSquare(3), stats.chi2(3)),
    "CompoundDistribution": (
        lambda: ot.CompoundDistribution(ot.Normal(), ot.JointDistribution([ot.Normal(), ot.Dirac(1)])),
        None,
    ),
    "Epanechnikov": (ot.Epanechnikov, stats.beta(2, 2, -1, 2)),
    "FisherSnedecor": (lambda: ot.FisherSnedecor(3, 9), stats.f(3, 9)),
    "InverseChiSquare": (lambda: ot.InverseChiSquare(6), stats.invgamma(3, scale=0.5)),
    "NonCentralChiSquare": (lambda: ot.NonCentralChiSquare(3, 2), stats.ncx2(3, 2)),
    "NonCentralStudent": (lambda: ot.NonCentralStudent(9, 1, 0), None),
    "PointConditionalDistribution": (
        lambda: ot.PointConditionalDistribution(ot.Normal([0, 0], [1, 1], CORRELATION), [0], [1.0]),
        stats.norm(0.6, 0.8),
    ),
    "PushForwardDistribution": (
        lambda: experimental.PushForwardDistribution(formula("2 * x"), ot.Uniform(0, 1)),
        stats.uniform(0, 2),
    ),
    "PosteriorDistribution": (
        lambda: ot.PosteriorDistribution(ot.CompoundDistribution(ot.Bernoulli(), ot.Uniform(0, 1)), [[1.0], [0.0]]),
        stats.beta(2, 2),
    ),
    "PushForwardOverMesh": (experimental.PushForwardOverMesh, None),
    "VonMises": (lambda: ot.VonMises(0, 2), stats.vonmises(2)),
}

COUNTS = {
    "Bernoulli": (lambda: ot.Bernoulli(1e-9), stats.bernoulli(1e-9)),
    "Binomial": (lambda: ot.Binomial(4, 0.005), stats.binom(4, 0.005)),
    "Binomial, large": (lambda: ot.Binomial(5000, 0.3), stats.binom(5000, 0.3)),
    "Geometric": (lambda: ot.Geometric(0.3), stats.geom(0.3)),
    "Geometric, rare": (lambda: ot.Geometric(1e-7), stats.geom(1e-7)),
    "Hypergeometric": (lambda: ot.Hypergeometric(90, 30, 25), stats.hypergeom(90, 30, 25)),
    "Poisson": (lambda: ot.Poisson(0.02), stats.poisson(0.02)),
    "Poisson, large": (lambda: ot.Poisson(1e4), stats.poisson(1e4)),
    "Polya": (lambda: ot.Polya(3, 0.4), stats.nbinom(3, 0.6)),
    "Skellam": (lambda: ot.Skellam(2, 3), stats.skellam(2, 3)),
    "ZipfMandelbrot": (lambda: ot.ZipfMandelbrot(50, 0, 2), stats.zipfian(2, 50)),
}

COPULAS = {
    "AliMikhailHaqCopula": lambda: ot.AliMikhailHaqCopula(0.8),
    "BlockIndependentCopula": lambda: ot.BlockIndependentCopula([ot.IndependentCopula(1), ot.FrankCopula(4)]),
    "ClaytonCopula": lambda: ot.ClaytonCopula(2),
    "EmpiricalBernsteinCopula": lambda: ot.EmpiricalBernsteinCopula(SAMPLE, 5),
    "ExtremeValueCopula": lambda: ot.ExtremeValueCopula(formula("x^2 - x + 1")),
    "FarlieGumbelMorgensternCopula": lambda: ot.FarlieGumbelMorgensternCopula(0.9),
    "FrankCopula": lambda: ot.FrankCopula(-5),
    "GalambosCopula": lambda: ot.GalambosCopula(1.5),
    "GumbelCopula": lambda: ot.GumbelCopula(2),
    "IndependentCopula": lambda: ot.IndependentCopula(2),
    "JoeCopula": lambda: ot.JoeCopula(2, 0.8, 0.9),
    "MarshallOlkinCopula": lambda: ot.MarshallOlkinCopula(0.5, 0.3),
    "MinCopula": lambda: ot.MinCopula(2),
    "NormalCopula": lambda: ot.NormalCopula(CORRELATION),
    "OrdinalSumCopula": lambda: ot.OrdinalSumCopula([ot.ClaytonCopula(2), ot.FrankCopula(-3)], [0.4]),
    "PlackettCopula": lambda: ot.PlackettCopula(6),
    "SklarCopula": lambda: ot.SklarCopula(ot.Dirichlet([1, 2, 3])),
    "StudentCopula": lambda: ot.StudentCopula(4, CORRELATION),
}

# Of several inputs, or with atoms: these are compared with direct sampling.
SAMPLED_WITH_SCALE = {
    "BlockIndependentDistribution": lambda s: ot.BlockIndependentDistribution(
        [ot.Poisson(0.02), ot.Normal([0, 0], [s, s], CORRELATION)]
    ),
    "CompositeDistribution, with an atom": lambda s: ot.CompositeDistribution(formula("max(x, 0)"), ot.Normal(0, s)),
    "Dirac": lambda s: ot.Dirac(s),
    "FiniteDiscreteDistribution": lambda s: ot.FiniteDiscreteDistribution(SAMPLE[:, 0] * s, [1, 2, 3, 4, 0.05]),
    "FiniteDiscreteDistribution, of two": lambda s: ot.FiniteDiscreteDistribution(SAMPLE * s, [1, 2, 3, 4, 5]),
    "JointDistribution": lambda s: ot.JointDistribution(
        [ot.Normal(0, s), ot.Exponential(1 / s)], ot.Dirichlet([1, 2, 3])
    ),
    "KernelMixture, of two": lambda s: ot.KernelMixture(ot.Normal(), [s, s], SAMPLE * s),
    "MaximumEntropyOrderStatisticsDistribution": lambda s: ot.MaximumEntropyOrderStatisticsDistribution(
        [ot.Uniform(0, 2 * s), ot.Uniform(s, 3 * s)]
    ),
    "MixedHistogramFiniteDiscreteDistribution": lambda s: ot.MixedHistogramFiniteDiscreteDistribution(
        [[0, s], [0, s, 3 * s]], [0, 1], [0.1, 0.2, 0.3, 0.4]
    ),
    "Mixture, of two": lambda s: ot.Mixture([ot.Normal([0, 0], [s, s]), ot.Normal([3 * s, 3 * s], [s, s])]),
    "Mixture, with atoms": lambda s: ot.Mixture([ot.Dirac(0.0), ot.Exponential(1 / s), ot.Dirac(0.7 * s)], [5, 4, 1]),
    "Normal, of two": lambda s: ot.Normal([0, s], [s, s], CORRELATION),
    "Student, of two": lambda s: ot.Student(4, [0, s], [s, s], CORRELATION),
    "TruncatedDistribution, of two": lambda s: ot.TruncatedDistribution(
        ot.Normal([0, 0], [s, s]), ot.Interval([0, 0], [s, 2 * s])
    ),
}

SAMPLED = {
    "Bingham": experimental.Bingham,
    "ChristoffelDistribution": lambda: experimental.ChristoffelDistribution(
        ot.OrthogonalProductPolynomialFactory([ot.Uniform()]), 3
    ),
    "CombinationsDistribution": lambda: ot.CombinationsDistribution(2, 5),
    "CompositeDistribution, folded with an atom": lambda: ot.CompositeDistribution(
        formula("max(abs(x) - 1, 0)"), ot.Normal()
    ),
    "DiscreteCompoundDistribution": lambda: ot.DiscreteCompoundDistribution(ot.Bernoulli(0.5), ot.Poisson(4)),
    "Dirichlet": lambda: ot.Dirichlet([1, 2, 3]),
    "JointByConditioningDistribution": lambda: ot.JointByConditioningDistribution(
        ot.Normal(), ot.JointDistribution([ot.Normal(), ot.Uniform(1, 2)])
    ),
    "KPermutationsDistribution": lambda: ot.KPermutationsDistribution(2, 4),
    "Kent": experimental.Kent,
    "LinearCombinationDistribution, of counts": lambda: ot.LinearCombinationDistribution(
        [ot.Poisson(0.3), ot.Bernoulli(0.4)], [0.1, 2]
    ),
    "ManifoldMappedDistribution": experimental.ManifoldMappedDistribution,
    "MarginalUniformOrderStatistics": lambda: experimental.MarginalUniformOrderStatistics(5, [1, 3]),
    "MatrixFisher": experimental.MatrixFisher,
    "MaximumDistribution, with an atom": lambda: ot.MaximumDistribution([ot.Dirac(0.5), ot.Normal()]),
    "Multinomial": lambda: ot.Multinomial(5, [0.2, 0.3]),
    "MultivariateHypergeometric": lambda: experimental.MultivariateHypergeometric(3, [2, 3, 4]),
    "MultivariatePolya": experimental.MultivariatePolya,
    "NormalGamma": lambda: ot.NormalGamma(0, 1, 3, 2),
    "RiemannianGaussian": experimental.RiemannianGaussian,
    "TruncatedDistribution, of counts": lambda: ot.TruncatedDistribution(ot.Poisson(2), ot.Interval(1, 6)),
    "TruncatedOverMesh": lambda: ot.TruncatedOverMesh(ot.Normal(2), TRIANGLE),
    "UniformOrderStatistics": lambda: ot.UniformOrderStatistics(3),
    "UniformOverMesh, of two": lambda: ot.UniformOverMesh(TRIANGLE),
    "VonMisesFisher": experimental.VonMisesFisher,
    "Wishart, of two": lambda: ot.Wishart(ot.CovarianceMatrix(2), 4),
    "WrappedNormal": experimental.WrappedNormal,
}
