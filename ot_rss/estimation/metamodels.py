"""OpenTURNS' metamodels, fitted to weighted runs."""

from math import comb, prod

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.convert import to_point, to_sample
from ot_rss._support.validate import Array
from ot_rss.experiments.transform import Transform
from ot_rss.strata.boxes import Boxes
from ot_rss.strata.refinement import SobolRefinement

_MOST_TERMS = 20_000
_MOST_PROCESS_POINTS = 10_000


def fit_chaos(
    inputs: ot.Sample, outputs: ot.Sample, weights: Array, distribution: ot.Distribution, degree: int | None
) -> ot.FunctionalChaosResult:
    size, dimension = inputs.getSize(), inputs.getDimension()
    varying = np.flatnonzero(np.ptp(inputs, axis=0)).tolist()
    if not varying:
        raise ValueError("a polynomial chaos needs an input that varies, but all runs have the same inputs")
    if not distribution.hasIndependentCopula() and not distribution.isContinuous():
        raise ValueError(
            "a polynomial chaos cannot have inputs that are both dependent and discrete: OpenTURNS has no basis "
            "for them, so its moments would be wrong. Use buildGaussianProcess."
        )
    if degree is None:
        fitting = (n for n in range(2, 11) if 4 * comb(len(varying) + n, n) <= size)
        degree = max((n for n in fitting if comb(dimension + n, n) <= _MOST_TERMS), default=1)
    degree = validate.integer(degree, "degree")
    terms = comb(dimension + degree, dimension)
    if terms > _MOST_TERMS:
        raise ValueError(f"degree {degree} gives {terms:,} terms, past the limit of {_MOST_TERMS:,}")
    chosen = _choose_terms(inputs.getMarginal(varying), outputs, distribution.getMarginal(varying), degree)
    degrees = np.zeros((len(chosen), dimension), dtype=int)
    degrees[:, varying] = chosen
    if len(varying) < dimension:
        marginals = [distribution.getMarginal(i) if i in varying else _stand_in(x) for i, x in enumerate(inputs[0])]
        copula = ot.IndependentCopula(dimension) if distribution.hasIndependentCopula() else distribution.getCopula()
        distribution = ot.JointDistribution(marginals, copula)
    basis = _basis(distribution)
    ranks = sorted({0, *map(basis.getEnumerateFunction().inverse, degrees.tolist())})
    algorithm = ot.LeastSquaresExpansion(inputs, to_point(weights), outputs, distribution, basis, ranks[-1] + 1, "SVD")
    algorithm.setActiveFunctions(ranks)
    algorithm.run()
    return _checked(algorithm.getResult(), distribution)


def _checked(chaos: ot.FunctionalChaosResult, distribution: ot.Distribution) -> ot.FunctionalChaosResult:
    """The first coefficient is the mean only if OpenTURNS' basis is orthogonal for these inputs."""
    size, transform = 1024, Transform(distribution)
    points = transform(SobolRefinement.start(Boxes.cube(transform.dimension), np.random.default_rng(0)).points(0, size))
    values, coefficients = np.array(chaos.getMetaModel()(to_sample(points))), np.array(chaos.getCoefficients())
    spread = np.maximum(values.std(axis=0), np.linalg.norm(coefficients[1:], axis=0))
    if not np.allclose(values.mean(axis=0), coefficients[0], rtol=1e-9, atol=6 * spread / np.sqrt(size)):
        raise ValueError(
            "OpenTURNS' polynomials are not orthogonal for this distribution, so the moments of a chaos would be "
            "wrong. Use buildGaussianProcess."
        )
    return chaos


def _basis(distribution: ot.Distribution) -> ot.OrthogonalProductPolynomialFactory:
    marginals = [distribution.getMarginal(axis) for axis in range(distribution.getDimension())]
    return ot.OrthogonalProductPolynomialFactory(marginals)


def _choose_terms(inputs: ot.Sample, outputs: ot.Sample, distribution: ot.Distribution, degree: int) -> list[list[int]]:
    """The degree of each input in each term."""
    basis = _basis(distribution)
    order = basis.getEnumerateFunction()
    # Discrete inputs have few polynomials.
    terms = min(comb(inputs.getDimension() + degree, degree), prod(bound + 1 for bound in order.getUpperBound()))
    # A full fit needs runs to spare, which the rare values of a discrete input do not get.
    if 2 * terms <= inputs.getSize() and distribution.isContinuous():
        return [list(order(rank)) for rank in range(terms)]
    # Without the weights: OpenTURNS' selection refuses unequal ones or, in 1.27, misuses them.
    selection = ot.LeastSquaresStrategy(ot.LeastSquaresMetaModelSelectionFactory())
    algorithm = ot.FunctionalChaosAlgorithm(inputs, outputs, distribution, ot.FixedStrategy(basis, terms), selection)
    algorithm.run()
    return [list(order(rank)) for rank in algorithm.getResult().getIndices()]


def _stand_in(constant: float) -> ot.Distribution:
    """OpenTURNS builds no basis on a constant. No term uses this input, so any spread will do."""
    return ot.Uniform(constant - abs(constant) - 1, constant + abs(constant) + 1)


def fit_gaussian_process(inputs: ot.Sample, outputs: ot.Sample) -> ot.GaussianProcessRegressionResult:
    rows = np.sort(np.unique(inputs, axis=0, return_index=True)[1])  # a repeated point makes the fit singular
    if not 2 < len(rows) <= _MOST_PROCESS_POINTS:
        raise ValueError(f"a Gaussian process needs 3 to {_MOST_PROCESS_POINTS:,} distinct points, got {len(rows):,}")
    points = np.array(inputs)[rows]
    # OpenTURNS' default scales and bounds suit inputs of order 1, not pascals beside metres.
    scales = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    fitter = ot.GaussianProcessFitter(
        to_sample(points, inputs.getDescription()),
        outputs.select(rows.tolist()),
        ot.MaternModel(to_point(scales), 2.5),
        ot.ConstantBasisFactory(len(scales)).build(),
    )
    fitter.setOptimizationBounds(ot.Interval(to_point(scales / 100), to_point(scales * 20)))
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    result = regression.getResult()
    metamodel = ot.AggregatedFunction([result.getMetaModel()])  # the bare one keeps no output names
    metamodel.setInputDescription(inputs.getDescription())
    metamodel.setOutputDescription(outputs.getDescription())
    result.setMetaModel(metamodel)
    return result
