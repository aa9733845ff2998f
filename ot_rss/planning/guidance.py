"""The two ways in which a surrogate guides a study. Both are unbiased whatever it predicts.

Each gives a record of plain arrays, so estimates can be read from a study file without the surrogate.
"""

from itertools import product

import numpy as np

from ot_rss import _checks
from ot_rss._checks import Array
from ot_rss._convert import to_sample
from ot_rss.estimation.statistics import Probability, Quantile
from ot_rss.planning.plan import REPLICATES, Problem
from ot_rss.strata.boxes import Boxes
from ot_rss.strata.layout import State
from ot_rss.strata.refinement import SobolRefinement
from ot_rss.surrogates.selection import Fitter, Predictor, Surrogate

_FOLDS = 4
_POOL_PER_RUN = 128
_LARGEST_POOL = 2**14
# The share of targeted runs that is spread evenly, whatever the surrogate says.
_FLOOR = 0.25


class Guide:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        self._fitter = Fitter(self._cheap_inputs(2048))

    def control(self, inputs: Array, outputs: Array) -> State:
        """Control variates for the replicates, each fitted without the replicate that it serves.

        ``inputs`` go on beyond ``outputs``, to the runs that will use this control before the next.
        """
        size, count = outputs.shape
        labels = np.arange(len(inputs)) % REPLICATES
        pool_size = _pool_size(size // REPLICATES)
        predictions, pools = np.empty((len(inputs), count)), np.empty((REPLICATES, pool_size, count))
        used = np.zeros((REPLICATES, count), dtype=bool)
        for fold in range(_FOLDS):
            own = labels % _FOLDS == fold
            others = ~own[:size]
            surrogates = self._fit(inputs[:size][others], outputs[others])
            plain = _plain_squared_error(outputs[others], REPLICATES - REPLICATES // _FOLDS)
            useful = [
                fit if fit and 3 * fit.squared_error < bar else None for fit, bar in zip(surrogates, plain, strict=True)
            ]
            predictions[own] = _predict(useful, inputs[own], outputs)
            for replicate in range(fold, REPLICATES, _FOLDS):
                used[replicate] = [fit is not None for fit in useful]
                pool = self._cheap_inputs(pool_size) if any(useful) else inputs[:1]
                pools[replicate] = _predict(useful, pool, outputs)
        return {"used": used} | ({"predictions": predictions, "pools": pools} if used.any() else {})

    def stage(self, inputs: Array, outputs: Array, size: int, spread: Array) -> State:
        """Fresh runs in batches, placed by a surrogate of all earlier runs.

        ``spread`` is the variance of each output, by which the surrogate's error is judged.
        """
        surrogates = self._fit(inputs, outputs)
        useful = [
            fit if fit and 4 * fit.squared_error < bar else None for fit, bar in zip(surrogates, spread, strict=True)
        ]
        if any(useful):
            batches = [self._batch(useful, inputs, outputs, size // REPLICATES) for _ in range(REPLICATES)]
            record = {name: np.stack([batch[name] for batch in batches]) for name in batches[0]}
        else:
            # The batches are the parts of one refined design. They offset each other, so their spread errs wide.
            points = self._cheap_inputs(size)
            constant = _predict(useful, points, outputs).reshape(REPLICATES, -1, outputs.shape[1])
            record = {
                "inputs": points.reshape(REPLICATES, -1, points.shape[1]),
                "ratios": np.ones(constant.shape[:2]),
                "predictions": constant,
                "pools": constant[:, :1],
            }
        return record | {"used": np.array([fit is not None for fit in useful])}

    def _batch(self, surrogates: list[Surrogate | None], known: Array, outputs: Array, size: int) -> State:
        inputs = self._cheap_inputs(_pool_size(2 * size))
        pool = _predict(surrogates, inputs, outputs)
        chances = self._chances(surrogates, pool, _isolation(inputs, known), size)
        # One run in each of equally likely strata of the predicted output, in the order of a refinement.
        order = np.argsort(pool[:, next(j for j, fit in enumerate(surrogates) if fit)], kind="stable")
        ends = np.cumsum(chances[order])
        chosen = order[np.searchsorted(ends, (_refinement_order(size) + self._rng.random()) % 1 * ends[-1])]
        ratios = 1 / (len(pool) * chances[chosen])
        return {"inputs": inputs[chosen], "ratios": ratios, "predictions": pool[chosen], "pools": pool}

    def _chances(self, surrogates: list[Surrogate | None], pool: Array, isolation: Array, size: int) -> Array:
        """Highest where the surrogate may put a point on the wrong side of a threshold."""
        tails = [each for each in self._problem.statistics if isinstance(each, Probability | Quantile)]
        densities = []
        for statistic, (fit, column) in product(tails, zip(surrogates, pool.T, strict=True)):
            if fit is None:
                densities += 2 * [np.full(len(pool), 1 / len(pool))]
                continue
            distances = np.abs(column - _threshold(statistic, column))
            # The band is never so narrow that a point could be chosen twice.
            band = max(int((distances <= np.sqrt(fit.squared_error)).sum()), size)
            # Far from every run the surrogate is least to be believed, and a region may hide.
            densities += [_by_rank(distances, band), _by_rank(distances / isolation, band)]
        return _FLOOR / len(pool) + (1 - _FLOOR) * np.mean(densities, axis=0)

    def _cheap_inputs(self, size: int) -> Array:
        transform = self._problem.transform
        return transform(SobolRefinement.start(Boxes.cube(transform.dimension), self._rng).points(0, size))

    def _fit(self, inputs: Array, outputs: Array) -> list[Surrogate | None]:
        return [self._fitter.fit(inputs, column, self._rng, self._given(j)) for j, column in enumerate(outputs.T)]

    def _given(self, output: int) -> Predictor | None:
        function = self._problem.surrogate
        if function is None:
            return None
        return lambda inputs: _checks.finite_table(function(to_sample(inputs)), "the output of surrogate")[:, output]


def _threshold(statistic: Probability | Quantile, predictions: Array) -> float:
    if isinstance(statistic, Probability):
        return statistic.getThreshold()
    return float(np.quantile(predictions, statistic.getLevel()))


def _by_rank(distances: Array, band: int) -> Array:
    """A density that is about level on the ``band`` nearest points, and falls off slowly beyond."""
    density = np.empty(len(distances))
    density[np.argsort(distances)] = (np.arange(len(distances)) + band) ** -1.5
    return density / density.sum()


def _isolation(points: Array, runs: Array) -> Array:
    """The squared distance to the nearest run. Matrix products beat a k-d tree from a few inputs on."""
    centre, scale = points.mean(axis=0), points.std(axis=0)
    points, runs = (((x - centre) / np.where(scale > 0, scale, 1)).astype(np.float32) for x in (points, runs[-2048:]))
    half_norms = np.square(runs).sum(axis=1) / 2
    nearest = [(half_norms - part @ runs.T).min(axis=1) for part in np.array_split(points, len(points) // 256)]
    return np.maximum(np.square(points).sum(axis=1) + 2 * np.concatenate(nearest), 1e-6)


def _pool_size(runs: int) -> int:
    return max(min(_POOL_PER_RUN * runs, _LARGEST_POOL), 8 * runs)


def _plain_squared_error(outputs: Array, replicates: int) -> Array:
    """The squared error per run with which independent runs would match plain refinement on the mean."""
    rounds = np.ma.masked_invalid(outputs.reshape(-1, replicates, outputs.shape[1]))
    return len(rounds) * np.ma.filled(rounds.mean(axis=0).var(axis=0, ddof=1), 0.0)


def _predict(surrogates: list[Surrogate | None], inputs: Array, outputs: Array) -> Array:
    """Where there is no surrogate, a constant: it cancels from every estimate."""
    constants = np.nan_to_num(outputs[np.isnan(outputs[:, 0]).argmin()])
    columns = [
        fit.predict(inputs) if fit else np.full(len(inputs), constant)
        for fit, constant in zip(surrogates, constants, strict=True)
    ]
    return np.column_stack(columns)


def _refinement_order(size: int) -> Array:
    """0, 1/2, 1/4, 3/4, ...: every start of this list is spread evenly. ``size`` is a power of two."""
    positions = np.zeros(1)
    while len(positions) < size:
        positions = np.concatenate([positions, positions + 0.5 / len(positions)])
    return positions
