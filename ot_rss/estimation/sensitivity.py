"""Sobol' indices from a stratified pick-freeze design."""

from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.convert import random_generator, to_sample
from ot_rss.adapters.distributions import to_distribution
from ot_rss.adapters.models import on_sample, require_model_first, to_model
from ot_rss.experiments.transform import Transform
from ot_rss.strata.boxes import Boxes
from ot_rss.strata.refinement import SobolRefinement


def computeSobolIndices(model: Any, distribution: ot.Distribution, size: int) -> ot.SaltelliSensitivityAlgorithm:
    """Estimate first-order and total Sobol' indices from ``size * (inputs + 2)`` model runs.

    The two base samples are the halves of one refined design in twice the dimension.

    Parameters
    ----------
    model : ot.Function or callable
        The model. An ``ot.Function`` is called once, on all points. A plain function takes one point.
    distribution : ot.Distribution, frozen SciPy distribution, list or dict
        The distribution of the inputs, which must be independent.
    size : int
        The size of each base sample, which is at least 2. Powers of two are the most efficient.

    Returns
    -------
    ot.SaltelliSensitivityAlgorithm
        The object that gives the indices. Its confidence intervals assume independent points, so they are too wide.

    Raises
    ------
    ValueError
        If the inputs are dependent, or ``size`` is less than 2 or too large. Also if the model gives NaN or infinity.
        The error then names the rows, and its ``inputSample`` and ``outputSample`` attributes keep the runs.

    Examples
    --------
    >>> model = ot.SymbolicFunction(["a", "b"], ["a + 2 * b"])
    >>> indices = computeSobolIndices(model, ot.Normal(2), 1024).getFirstOrderIndices()
    >>> [round(index, 1) for index in indices]
    [0.2, 0.8]
    """
    require_model_first(model)
    distribution = to_distribution(distribution)
    dimension, size = distribution.getDimension(), validate.integer(size, "size", minimum=2)
    function = to_model(model, distribution)
    if not distribution.hasIndependentCopula():
        raise ValueError(
            "distribution has dependent inputs. Sobol' indices need independent ones: a pick-freeze design "
            "swaps single inputs between points, which would break their dependence."
        )
    validate.fits_in_memory(size * (dimension + 2), dimension, "size")
    transform = Transform(distribution)
    unit = SobolRefinement.start(Boxes.cube(2 * transform.dimension), random_generator()).points(0, size)
    first, second = map(transform, np.hsplit(unit, 2))
    swapped = np.where(np.eye(dimension, dtype=bool)[:, None], second, first).reshape(-1, dimension)
    inputs = to_sample(np.vstack([first, second, swapped]), transform.names)
    outputs = on_sample(function, inputs)
    try:
        validate.finite_table(outputs, "the output of model")
    except ValueError as error:
        vars(error).update(inputSample=inputs, outputSample=outputs)
        raise
    return ot.SaltelliSensitivityAlgorithm(inputs, outputs, size)
