"""Cheap stand-ins for one output of a model, chosen on held-out error."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import RBFInterpolator

from ot_rss._checks import Array
from ot_rss.estimation.chaos import NEGLIGIBLE, Chaos, Polynomials, select_terms

Predictor = Callable[[Array], Array]
# A held-out mean squared error over the variance, and how to fit the candidate to all runs should it win.
_Candidate = tuple[float, Callable[[], Predictor]]

_FEWEST_RUNS = 24
_MOST_RUNS = 4096
_MOST_CENTRES = 1024


@dataclass(frozen=True)
class Surrogate:
    predict: Predictor
    squared_error: float


class Fitter:
    """Fits surrogates for one input distribution, of which ``cheap_inputs`` is a sample."""

    def __init__(self, cheap_inputs: Array) -> None:
        self._positive = cheap_inputs.min(axis=0) > 0
        self._smallest = cheap_inputs.min(axis=0) / 100
        self._spread = cheap_inputs.std(axis=0)
        self._varying = np.ptp(cheap_inputs, axis=0) > 0
        self._polynomials = Polynomials(cheap_inputs)
        self._log_polynomials = Polynomials(self._logarithm(cheap_inputs))

    def fit(self, inputs: Array, outputs: Array, rng: np.random.Generator, given: Predictor | None) -> Surrogate | None:
        """The best surrogate, or the user's own rescaled. None if the runs are too few or too alike."""
        rows = rng.permutation(np.flatnonzero(~np.isnan(outputs))[-_MOST_RUNS:])
        inputs, outputs = inputs[rows], outputs[rows]
        if len(rows) < _FEWEST_RUNS or np.ptp(outputs) == 0:
            return None
        if given is not None:
            return _rescaled(given, inputs, outputs)
        training, low, high = len(rows) * 4 // 5, outputs.min(), outputs.max()
        variance = outputs.var()

        def score(predictions: Array) -> float:
            return np.square(np.clip(predictions, low, high) - outputs[training:]).mean() / variance

        candidates = []
        for candidate in self._candidates(inputs, outputs, training, score):
            candidates.append(candidate)
            if candidate[0] <= NEGLIGIBLE:
                break
        error, refit = min(candidates, key=lambda pair: pair[0])
        # A polynomial can run wild far from the runs, where no held-out point would show it.
        # The better it fits, the further it may go beyond the outputs seen.
        reach = (high - low) * 0.03 / np.clip(np.sqrt(error), 3e-4, 0.1)
        predict = refit()
        return Surrogate(
            lambda points: np.clip(np.nan_to_num(predict(points)), low - reach, high + reach), error * variance
        )

    def _candidates(
        self, inputs: Array, outputs: Array, training: int, score: Callable[[Array], float]
    ) -> Iterator[_Candidate]:
        centre = np.median(outputs)
        yield _chaos(self._polynomials, lambda x: x, lambda y: y + centre, inputs, outputs - centre, training, score)
        sign = np.sign(outputs[0])
        if (sign * outputs > 0).all():  # engineering models are often close to products of powers

            def exponential(logs: Array) -> Array:
                return sign * np.exp(np.minimum(logs, 700))

            logs = np.log(sign * outputs)
            yield _chaos(self._log_polynomials, self._logarithm, exponential, inputs, logs, training, score)
        try:
            radial = self._radial(inputs[:training], outputs[:training])
        except (np.linalg.LinAlgError, ValueError):  # too few distinct points, as with discrete inputs
            return
        yield score(radial(inputs[training:])), partial(self._radial, inputs, outputs)

    def _logarithm(self, inputs: Array) -> Array:
        logs = inputs.copy()
        logs[:, self._positive] = np.log(np.maximum(inputs, self._smallest)[:, self._positive])
        return logs

    def _radial(self, inputs: Array, outputs: Array) -> Predictor:
        def scaled(points: Array) -> Array:
            return points[:, self._varying] / self._spread[self._varying]

        # A little smoothing lets two runs share a point.
        interpolant = RBFInterpolator(
            scaled(inputs[:_MOST_CENTRES]), outputs[:_MOST_CENTRES], kernel="cubic", smoothing=1e-8
        )
        return lambda points: interpolant(scaled(points))


def _chaos(
    polynomials: Polynomials,
    before: Predictor,
    after: Predictor,
    inputs: Array,
    targets: Array,
    training: int,
    score: Callable[[Array], float],
) -> _Candidate:
    terms, error = select_terms(polynomials, before(inputs), targets, training, lambda held: score(after(held)))

    def refit() -> Predictor:
        chaos = Chaos.fit(polynomials, terms, before(inputs), targets)
        return lambda points: after(chaos(before(points)))

    return error, refit


def _rescaled(given: Predictor, inputs: Array, outputs: Array) -> Surrogate | None:
    """A coarse model is often off by a factor and a shift, which two coefficients put right."""
    predictions = given(inputs)
    if np.ptp(predictions) == 0:
        return None
    line = np.polynomial.Polynomial.fit(predictions, outputs, 1)
    return Surrogate(lambda points: line(given(points)), np.square(line(predictions) - outputs).mean())
