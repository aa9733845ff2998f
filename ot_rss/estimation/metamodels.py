"""OpenTURNS' metamodels, fitted to weighted runs."""

from math import comb

import numpy as np
import openturns as ot

from ot_rss import _checks
from ot_rss._checks import Array
from ot_rss._convert import to_point, to_sample

_MOST_TERMS = 20_000
_MOST_PROCESS_POINTS = 10_000


def fit_chaos(
    inputs: ot.Sample, outputs: ot.Sample, weights: Array, distribution: ot.Distribution, degree: int | None
) -> ot.FunctionalChaosResult:
    size, dimension = inputs.getSize(), inputs.getDimension()
    if degree is None:
        degree = max(n for n in range(1, 11) if n == 1 or 4 * comb(dimension + n, n) <= size)
    terms = comb(dimension + _checks.integer(degree, "degree"), dimension)
    if terms > _MOST_TERMS:
        raise ValueError(f"degree {degree} gives {terms:,} terms, past the limit of {_MOST_TERMS:,}")
    basis = ot.OrthogonalProductPolynomialFactory([distribution.getMarginal(axis) for axis in range(dimension)])
    # The default selection, by corrected leave-one-out, refuses unequal weights.
    sparse = [ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.KFold())] if 2 * terms > size else []
    algorithm = ot.FunctionalChaosAlgorithm(
        inputs,
        to_point(weights),
        outputs,
        distribution,
        ot.FixedStrategy(basis, terms),
        ot.LeastSquaresStrategy(*sparse),
    )
    algorithm.run()
    return algorithm.getResult()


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
    return regression.getResult()
