"""From what a user calls a distribution to one of OpenTURNS."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import openturns as ot
from scipy import stats

from ot_rss._support import validate
from ot_rss._support.convert import to_point
from ot_rss._support.validate import Array
from ot_rss.adapters import scipy_laws

_OF_OPENTURNS = (ot.Distribution, ot.DistributionImplementation, ot.PythonDistribution)
_PARAMETERS = (ot.DistributionParameters, ot.DistributionParametersImplementation)

_LEAST_EIGENVALUE, _PROJECTIONS = 1e-10, 200

#: The names of an ``ot.Dirac`` that takes no axis of a design. A user's own keeps its axis, and so its seeded points.
CONSTANT = "ot_rss constant"
WHOLE_CONSTANT = "ot_rss whole constant"
SINGULAR = (
    "has a singular covariance: an input is fixed, or is a sum of others. Leave it out, and compute it in the model"
)


def is_distribution(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return any(map(is_distribution, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, _OF_OPENTURNS) or hasattr(value, "cdf")


def to_distribution(distribution: Any, name: str = "distribution") -> ot.Distribution:
    """Also from a frozen SciPy distribution, a list of independent marginals, or a dict of them by name."""
    if isinstance(distribution, Mapping):
        if not all(isinstance(key, str) and key for key in distribution):
            raise TypeError(f"the keys of {name} must be the names of the inputs, got {list(distribution)!r}")
        marginals = [_named_input(each, f"{name}[{key!r}]") for key, each in distribution.items()]
    elif isinstance(distribution, list | tuple):
        marginals = [_single(each, f"{name}[{place}]") for place, each in enumerate(distribution)]
    else:
        return _single(distribution, name)
    if not marginals or any(marginal.getDimension() != 1 for marginal in marginals):
        raise ValueError(f"{name} must hold one or more marginals, each of one input")
    joint = ot.JointDistribution(marginals)
    if isinstance(distribution, Mapping):
        joint.setDescription(list(distribution))
    return ot.Distribution(joint)


def _named_input(given: Any, name: str) -> ot.Distribution:
    if not isinstance(given, Real | np.bool_):
        return _single(given, name)
    if not np.isfinite(float(given)):
        raise ValueError(f"{name} must be a finite number or a distribution, got {given}")
    constant = ot.Dirac(float(given))
    constant.setName(WHOLE_CONSTANT if isinstance(given, Integral | np.bool_) else CONSTANT)
    return ot.Distribution(constant)


def _single(distribution: Any, name: str) -> ot.Distribution:
    if isinstance(distribution, _PARAMETERS):
        distribution = distribution.getDistribution()
    if isinstance(distribution, _OF_OPENTURNS):
        return ot.Distribution(distribution)
    if isinstance(distribution, type(stats.multivariate_normal())):
        if distribution.cov_object.rank < distribution.dim:
            raise ValueError(f"{name} {SINGULAR}")
        return ot.Distribution(ot.Normal(to_point(distribution.mean), ot.CovarianceMatrix(distribution.cov)))
    if isinstance(distribution, stats.rv_histogram) or hasattr(distribution, "xk"):
        distribution = distribution()  # these have no parameters to give
    if isinstance(distribution, type | stats.rv_continuous | stats.rv_discrete):
        raise TypeError(f"{name} needs its parameters: write ot.Normal(0, 1) or scipy.stats.norm(0, 1), for example")
    if not scipy_laws.is_marginal(distribution):
        raise TypeError(f"{name} {_advice(distribution)}")
    return ot.Distribution(scipy_laws.from_scipy(distribution, name))


def _advice(given: Any) -> str:
    """What to write in place of something that is no distribution."""
    if isinstance(given, Real):
        return f"must be a distribution, got {given}. A fixed input is ot.Dirac({given})."
    if isinstance(given, stats.gaussian_kde):
        return "is SciPy's kernel density, which has no quantiles. Write ot.KernelSmoothing().build(kde.dataset.T)."
    listed = isinstance(given, list | tuple | set | range | ot.Sample | ot.Point) or np.ndim(given) > 0
    if isinstance(given, str) or (listed and any(isinstance(each, str) for each in given)):
        count = 2 if isinstance(given, str) else len(set(given))
        return (
            "must be a distribution of numbers, and holds labels. Number the categories, as in scipy.stats.randint(0, "
            f"{count}) or scipy.stats.rv_discrete(values=(range({count}), probabilities)), and look each up in the "
            "model."
        )
    if listed and not is_distribution(list(given)):
        return (
            "holds data, not a distribution. To smooth them, write ot.KernelSmoothing().build(numpy.reshape(data, "
            "(-1, 1))). To draw just those values, write ot.FiniteDiscreteDistribution(numpy.reshape(data, (-1, 1)))."
        )
    return (
        "must be an OpenTURNS distribution, a frozen SciPy one, or a list or a dict of marginals, such "
        f'as {{"load": scipy.stats.norm(10, 2)}}. Got {type(given).__name__}.'
    )


def buildDistribution(inputs: Mapping[str, Any], correlation: Any = None) -> ot.Distribution:
    """Return the distribution of named inputs, which may be correlated.

    Parameters
    ----------
    inputs : dict
        For each name, a distribution from SciPy or OpenTURNS, or a number for a constant.
    correlation : dict or pandas.DataFrame, optional
        Spearman's rank correlations, as ``{("a", "b"): 0.6}`` or as a table with names. Other pairs have none, and by
        default the inputs are independent. The copula is normal. The ties of a discrete input make its own rank
        correlations weaker.

    Returns
    -------
    ot.Distribution
        The joint distribution, whose description holds the names of the inputs.

    Raises
    ------
    TypeError
        If ``inputs`` or ``correlation`` does not have the form above.
    ValueError
        If a correlation names an unknown input or a constant, is not strictly between -1 and 1, or is given with two
        values. Also if no normal copula has these correlations, and the message then gives the nearest that one has.

    Examples
    --------
    >>> inputs = {"a": ot.Normal(), "b": ot.Gumbel(), "c": 5.0}
    >>> round(buildDistribution(inputs, {("a", "b"): 0.6}).getSpearmanCorrelation()[0, 1], 6)
    0.6
    """
    if not isinstance(inputs, Mapping):
        raise TypeError(f"inputs must be a dict of distributions by name, got {type(inputs).__name__}")
    independent = to_distribution(inputs, "inputs")
    if correlation is None:
        return independent
    ranks = _rank_correlations(_pairs(correlation), inputs)
    normal = 2 * np.sin(np.pi / 6 * ranks)
    np.fill_diagonal(normal, 1.0)
    if np.linalg.eigvalsh(normal)[0] < _LEAST_EIGENVALUE:
        raise ValueError(_why_impossible(ranks, normal, list(inputs)))
    joint = independent.getImplementation()
    joint.setCopula(ot.NormalCopula(ot.CorrelationMatrix(normal)))
    joint.setDescription(list(inputs))
    return ot.Distribution(joint)


def _why_impossible(ranks: Array, normal: Array, names: list[str]) -> str:
    """Say why no normal copula has these rank correlations, and give the nearest that one has."""
    involved = validate.listed(np.array(names)[np.abs(np.linalg.eigh(normal)[1][:, 0]) > 1e-6])
    if np.linalg.eigvalsh(ranks)[0] < _LEAST_EIGENVALUE:
        reason = f"the correlations among {involved} contradict each other"
    else:
        reason = f"no normal copula has the rank correlations among {involved}, although another copula might"
    # With this much room, the matrix stays positive definite when it is rounded to three digits.
    nearest = 6 / np.pi * np.arcsin(_nearest_correlation(normal, least_eigenvalue=6e-4 * len(names)) / 2)
    pairs = zip(*np.nonzero(np.triu(np.abs(nearest - ranks) >= 5e-4, 1)), strict=True)
    changes = {(names[row], names[column]): round(float(nearest[row, column]), 3) for row, column in pairs}
    return f"{reason}. The nearest that a normal copula has differ in these: {changes}"


def _nearest_correlation(matrix: Array, least_eigenvalue: float) -> Array:
    """Alternate projections, as in Higham, "Computing the nearest correlation matrix", 2002."""
    nearest, correction = matrix, np.zeros_like(matrix)
    for _ in range(_PROJECTIONS):
        shifted = nearest - correction
        values, vectors = np.linalg.eigh(shifted)
        nearest = vectors * np.maximum(values, least_eigenvalue) @ vectors.T
        correction = nearest - shifted
        np.fill_diagonal(nearest, 1.0)
    return nearest


def _pairs(correlation: Any) -> list[tuple[Any, Any]]:
    if hasattr(correlation, "columns"):
        cells = validate.floats(correlation, "correlation")
        pairs = [(row, column) for row in correlation.index for column in correlation.columns]
        return [(pair, value) for pair, value in zip(pairs, cells.ravel(), strict=True) if not np.isnan(value)]
    if not isinstance(correlation, Mapping) or not all(isinstance(k, tuple) and len(k) == 2 for k in correlation):
        raise TypeError('correlation must be a dict such as {("a", "b"): 0.6}, or a DataFrame with the names')
    return list(correlation.items())


def _rank_correlations(pairs: list[tuple[Any, Any]], inputs: Mapping[str, Any]) -> Array:
    names = list(inputs)
    matrix = np.where(np.eye(len(names)), 1.0, np.nan)
    for pair, given in pairs:
        if unknown := [name for name in pair if name not in inputs]:
            raise ValueError(
                f"correlation names {unknown[0]!r}, which is none of the inputs ({validate.listed(names)})"
            )
        label = f"the correlation of {pair[0]} and {pair[1]}"
        value, (row, column) = validate.number(given, label), map(names.index, pair)
        if row != column and not -1 < value < 1:
            raise ValueError(f"{label} must lie strictly between -1 and 1, got {value}")
        if row != column and value and any(isinstance(inputs[name], Real) for name in pair):
            raise ValueError(f"{label} is {value}, but a constant has none")
        if abs(matrix[row, column] - value) > 1e-9:
            raise ValueError(f"{label} is both {matrix[row, column]} and {value}, which contradict each other")
        matrix[row, column] = matrix[column, row] = value
    return np.nan_to_num(matrix)
