"""The paper's weighted bootstrap, on OpenTURNS' bootstrap selection."""

from collections.abc import Callable, Iterator

import numpy as np
import openturns as ot

from ot_rss._support.convert import seeded, to_sample
from ot_rss._support.validate import Array
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.statistics import BuiltIn, Statistic

_RESAMPLES = 1000
_VALUES_AT_ONCE = 2**17
_BASE = 2**16


def resampled(evidence: Evidence, statistic: Statistic) -> Array:
    """The statistic of each resample, one row each."""
    values = evidence.values[evidence.counted]
    equal, results = np.full(len(values), 1 / len(values)), []
    with seeded(evidence.seed):
        for rows in _resamples(evidence.weights[evidence.counted], values.shape[1]):
            if isinstance(statistic, BuiltIn):  # it works by column, so resamples can sit side by side
                columns = values[rows].reshape(len(values), -1)
                results.append(statistic.on_arrays(columns, equal).reshape(rows.shape[1], -1))
            else:
                results.append(np.array([statistic.on_arrays(values[row], equal) for row in rows.T]))
    return np.vstack(results)


def _resamples(weights: Array, outputs: int) -> Iterator[Array]:
    """Row numbers, one column per resample, a few resamples at a time."""
    size, draw = len(weights), _row_sampler(weights)
    at_once = max(1, _VALUES_AT_ONCE // (size * outputs))
    for start in range(0, _RESAMPLES, at_once):
        yield draw(size * min(at_once, _RESAMPLES - start)).reshape(size, -1)


def _row_sampler(weights: Array) -> Callable[[int], Array]:
    copies = weights / weights.min()
    if copies.sum() <= 8 * len(weights) and np.allclose(copies, np.rint(copies), rtol=1e-12, atol=0):
        return _selector(np.repeat(np.arange(len(weights)), np.rint(copies).astype(int)))
    # With no small common denominator, two selections make a 32-bit position among the weights.
    digits, ends = _selector(np.arange(_BASE)), np.cumsum(weights)
    return lambda count: np.searchsorted(ends, (digits(count) + (digits(count) + 0.5) / _BASE) / _BASE * ends[-1])


def _selector(items: Array) -> Callable[[int], Array]:
    # Selecting from a sample is fifty times faster than converting ot.Indices to an array.
    sample = to_sample(items[:, None].astype(float))
    return lambda count: np.ravel(sample.select(ot.BootstrapExperiment.GenerateSelection(count, len(items)))).astype(
        int
    )
