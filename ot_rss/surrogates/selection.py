"""Cheap stand-ins for one output of a model, chosen on held-out error."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import RBFInterpolator

from ot_rss._checks import Array
from ot_rss.surrogates.sparse_polynomials import NEGLIGIBLE, Chaos, Polynomials, long_tailed, select_terms

Predictor = Callable[[Array], Array]

_FEWEST_RUNS = 24
_MOST_RUNS = 4096
_MOST_CENTRES = 1024


@dataclass(frozen=True)
class Surrogate:
    predict: Predictor
    squared_error: float


class _Coordinates:
    """A change of the inputs, and the polynomials that are orthonormal after it."""

    def __init__(self, change: Predictor, cheap_inputs: Array) -> None:
        self.change, self.cheap = change, change(cheap_inputs)
        self.polynomials = Polynomials(self.cheap)


@dataclass(frozen=True)
class _Runs:
    """The first ``training`` rows are fitted, and the others are held out."""

    inputs: Array
    outputs: Array
    training: int

    def error(self, held_out_predictions: Array) -> float:
        """The mean squared error as a share of the variance."""
        predictions = held_out_predictions.clip(self.outputs.min(), self.outputs.max())
        return np.square(predictions - self.outputs[self.training :]).mean() / self.outputs.var()


class Fitter:
    """Fits surrogates for one input distribution, of which ``cheap_inputs`` is a sample."""

    def __init__(self, cheap_inputs: Array) -> None:
        self._spread = cheap_inputs.std(axis=0)
        self._varying = np.ptp(cheap_inputs, axis=0) > 0
        self._physical = _Coordinates(lambda inputs: inputs, cheap_inputs)
        self._logarithmic = _Coordinates(_logarithms(cheap_inputs), cheap_inputs)
        long = long_tailed(cheap_inputs)
        self._normal = _Coordinates(_normal_scores(cheap_inputs, long), cheap_inputs) if long.any() else None

    def fit(self, inputs: Array, outputs: Array, rng: np.random.Generator, given: Predictor | None) -> Surrogate | None:
        """The best surrogate, or the user's own rescaled. None if the runs are too few or too alike."""
        rows = rng.permutation(np.flatnonzero(~np.isnan(outputs))[-_MOST_RUNS:])
        inputs, outputs = inputs[rows], outputs[rows]
        if len(rows) < _FEWEST_RUNS or np.ptp(outputs) == 0:
            return None
        if given is not None:
            return _rescaled(given, inputs, outputs)
        best = self._best(_Runs(inputs, outputs, len(rows) * 4 // 5))
        # No held-out point can show a fit running wild far from the runs.
        # The better it fits, the further it may go beyond the outputs seen.
        reach = np.ptp(outputs) * 0.002 / np.clip(np.sqrt(best.squared_error), 1e-5, 0.02)
        low, high = outputs.min() - reach, outputs.max() + reach
        return Surrogate(lambda x: np.nan_to_num(best.predict(x)).clip(low, high), best.squared_error * outputs.var())

    def _best(self, runs: _Runs) -> Surrogate:
        """Its error is a share of the variance."""
        chaoses = []
        for chaos in self._chaoses(runs):
            if chaos.squared_error <= NEGLIGIBLE:
                return chaos
            chaoses.append(chaos)
        best = min(chaoses, key=lambda chaos: chaos.squared_error)
        inputs, outputs, training = runs.inputs, runs.outputs, runs.training
        try:
            error = runs.error(self._radial(inputs[:training], outputs[:training])(inputs[training:]))
            return Surrogate(self._radial(inputs, outputs), error) if error < best.squared_error else best
        except (np.linalg.LinAlgError, ValueError):  # too few distinct points, as with discrete inputs
            return best

    def _chaoses(self, runs: _Runs) -> Iterator[Surrogate]:
        centre, sign = np.median(runs.outputs), np.sign(runs.outputs[0])
        yield _chaos(runs, self._physical, runs.outputs - centre, lambda fitted: fitted + centre)
        if (sign * runs.outputs > 0).all():  # engineering models are often close to products of powers
            logs = np.log(sign * runs.outputs)
            yield _chaos(runs, self._logarithmic, logs, lambda fitted: sign * np.exp(np.minimum(fitted, 700)))
        if self._normal is not None:
            yield _chaos(runs, self._normal, runs.outputs - centre, lambda fitted: fitted + centre)

    def _radial(self, inputs: Array, outputs: Array) -> Predictor:
        def scaled(points: Array) -> Array:
            return points[:, self._varying] / self._spread[self._varying]

        # A little smoothing lets two runs share a point.
        interpolant = RBFInterpolator(
            scaled(inputs[:_MOST_CENTRES]), outputs[:_MOST_CENTRES], kernel="cubic", smoothing=1e-8
        )
        return lambda points: interpolant(scaled(points))


def _chaos(runs: _Runs, coordinates: _Coordinates, targets: Array, to_outputs: Predictor) -> Surrogate:
    inputs, polynomials = coordinates.change(runs.inputs), coordinates.polynomials
    terms, error = select_terms(polynomials, inputs, targets, runs.training, lambda held: runs.error(to_outputs(held)))
    chaos = Chaos.fit(polynomials, terms, inputs, targets)
    # The held-out runs lie where the others do. The leverage speaks for the gaps and the tails.
    error *= max(1, chaos.leverage(inputs, coordinates.cheap))
    return Surrogate(lambda points: to_outputs(chaos(coordinates.change(points))), error)


def _logarithms(cheap_inputs: Array) -> Predictor:
    positive, smallest = cheap_inputs.min(axis=0) > 0, cheap_inputs.min(axis=0) / 1000

    def change(inputs: Array) -> Array:
        changed = inputs.copy()
        changed[:, positive] = np.log(np.maximum(inputs, smallest)[:, positive])
        return changed

    return change


def _normal_scores(cheap_inputs: Array, chosen: Array) -> Predictor:
    ordered = np.sort(cheap_inputs, axis=0)
    scores = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))

    def change(inputs: Array) -> Array:
        changed = inputs.copy()
        for axis in np.flatnonzero(chosen):
            changed[:, axis] = np.interp(inputs[:, axis], ordered[:, axis], scores)
        return changed

    return change


def _rescaled(given: Predictor, inputs: Array, outputs: Array) -> Surrogate | None:
    """A coarse model is often off by a factor and a shift, which two coefficients put right."""
    predictions = given(inputs)
    if np.ptp(predictions) == 0:
        return None
    line = np.polynomial.Polynomial.fit(predictions, outputs, 1)
    return Surrogate(lambda points: line(given(points)), np.square(line(predictions) - outputs).mean())
