"""Statistics of each column of a weighted table. Weights sum to 1, and may be signed."""

from collections.abc import Sequence

import numpy as np

from ot_rss._support.validate import Array


def unseen_runs(chance: float) -> float:
    """Return the mean number of runs in a region that has this chance to hold none, by Poisson's law.

    Divided by the number of runs, it is the largest probability that a region can have and yet stay unseen.
    """
    return float(-np.log(chance))


def _pivot(values: Array, weights: Array) -> Array:
    # Sums run over differences from one of the values, which stay accurate for 1e9 + noise.
    return values[weights.argmax()]


def mean(values: Array, weights: Array) -> Array:
    pivot = _pivot(values, weights)
    return pivot + weights @ (values - pivot)


def centred(values: Array, weights: Array) -> Array:
    return deviations(values, values, weights)


def deviations(points: Array, values: Array, weights: Array) -> Array:
    """Of any points, from the mean of the sample."""
    pivot = _pivot(values, weights)
    return points - pivot - weights @ (values - pivot)


def scores(points: Array, values: Array, weights: Array) -> Array:
    spread = variance(values, weights)
    return deviations(points, values, weights) / np.sqrt(np.where(spread > 0, spread, np.nan))


def variance(values: Array, weights: Array) -> Array:
    return np.maximum(weights @ np.square(centred(values, weights)), 0)


def standardised(values: Array, weights: Array) -> Array:
    """NaN in a column that does not vary."""
    return scores(values, values, weights)


def skewness(values: Array, weights: Array) -> Array:
    z = standardised(values, weights)
    return weights @ (np.square(z) * z)


def kurtosis(values: Array, weights: Array) -> Array:
    return weights @ np.square(np.square(standardised(values, weights)))


def covariance(values: Array, weights: Array) -> Array:
    offsets = centred(values, weights)
    return offsets.T @ (offsets * weights[:, None])


def quantile(values: Array, weights: Array, level: float | Array) -> Array:
    return quantiles(values, weights, [level])[0]


def quantiles(values: Array, weights: Array, levels: Sequence[float | Array]) -> list[Array]:
    """The inverse CDF, averaged over a window of probability as wide as the smallest weight.

    With equal weights this is the interpolation of ``ot.Sample``, and a whole multiple of the smallest
    weight acts as that many copies of a point. With signed weights, the CDF may cross a level several times.
    """
    values, weights = values[weights != 0], weights[weights != 0]
    order = np.argsort(values, axis=0)
    ordered = np.take_along_axis(values, order, axis=0)
    cdf = np.cumsum(weights[order], axis=0)[:-1]
    if (weights < 0).any():
        return [_main_crossing(ordered, cdf < level) for level in levels]
    window = max(np.abs(weights).min(), 1e-30)
    return [_crossing(ordered, np.clip((level - cdf) / window + 0.5, 0, 1)) for level in levels]


def _main_crossing(ordered: Array, is_below: Array) -> Array:
    """Return the value that best parts the gaps where the CDF is below a level from those where it is not.

    A heavy run can lift the CDF over the level for a short span far from the quantile, and must not move that.
    """
    signed_gaps = np.diff(ordered, axis=0) * np.where(is_below, 1, -1)
    lengths = np.cumsum(signed_gaps, axis=0)
    best = np.vstack([np.zeros(ordered.shape[1]), lengths]).argmax(axis=0)
    return np.take_along_axis(ordered, best[None], axis=0)[0]


def _crossing(ordered: Array, crossed: Array) -> Array:
    # Counting the gaps from a value next to the answer keeps far outliers out of the rounding error.
    anchor = (crossed > 0.5).sum(axis=0, keepdims=True)
    crossed -= np.arange(len(crossed))[:, None] < anchor
    return np.take_along_axis(ordered, anchor, axis=0)[0] + (np.diff(ordered, axis=0) * crossed).sum(axis=0)


def ranks(values: Array, weights: Array) -> Array:
    """The weight below each value, plus half the weight at it."""
    columns = []
    for column in values.T:
        position = np.unique(column, return_inverse=True)[1]
        mass = np.bincount(position, weights)
        columns.append((np.cumsum(mass) - mass / 2)[position])
    return np.column_stack(columns)


def correlation(inputs: Array, outputs: Array, weights: Array, ranked: bool) -> Array:
    """A row for each output. A constant has none, which is 0."""
    of_inputs, of_outputs = (correlated_values(table, weights, ranked) for table in (inputs, outputs))
    return ((of_outputs * weights[:, None]).T @ of_inputs).clip(-1, 1)


def correlated_values(table: Array, weights: Array, ranked: bool) -> Array:
    """Return the standardised values or ranks, whose mean products are the correlations."""
    return np.nan_to_num(standardised(ranks(table, weights) if ranked else table, weights))


def matched(values: Array, weights: Array, others: Array, signed_weights: Array) -> Array:
    """One column, moved in its own order so that its CDF is the rearranged CDF of another sample."""
    order, own_order = np.argsort(others), np.argsort(values)
    cdf, gaps = np.cumsum(signed_weights[order])[:-1], np.diff(others[order])
    rising, moved = np.argsort(cdf, kind="stable"), np.empty(len(values))
    levels = np.cumsum(weights[own_order]) - weights[own_order] / 2
    moved[own_order] = others[order[0]] + np.append(0, np.cumsum(gaps[rising]))[np.searchsorted(cdf[rising], levels)]
    return moved
