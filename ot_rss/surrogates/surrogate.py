"""A stand-in for all the outputs of a model: a few on their own, and the rest through principal components."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import compress, pairwise

import numpy as np

from ot_rss._checks import Array
from ot_rss.surrogates.scales import Coordinates
from ot_rss.surrogates.selection import Fit, Form

Predictor = Callable[[Array], Array]

MOST_LEADING = 4
_MOST_COMPONENTS = 8
_FEWEST_RUNS = 6
# The share of a prediction's reach beyond every output seen that counts as its standard error.
_DISTRUST = 0.3


@dataclass(frozen=True, eq=False)
class Basis:
    """Outputs are ``offset + components @ vectors``, but for a ``remainder`` of this standard deviation."""

    offset: Array
    vectors: Array
    remainder: Array

    def outputs(self, components: Array, columns: Array) -> Array:
        return self.offset[columns] + components @ self.vectors[:, columns]

    def spreads(self, below: Array, above: Array, columns: Array) -> tuple[Array, Array]:
        """Standard errors of the outputs, from those of the components."""
        vectors, remainder = self.vectors[:, columns], np.square(self.remainder[columns])
        same, opposite = np.square(np.maximum(vectors, 0)), np.square(np.minimum(vectors, 0))
        below, above = np.square(below, dtype=float), np.square(above, dtype=float)
        return np.sqrt(below @ same + above @ opposite + remainder), np.sqrt(
            above @ same + below @ opposite + remainder
        )


@dataclass(frozen=True, eq=False)
class Lessons:
    """Runs to learn from. Outputs are NaN where a run failed. ``given`` is the user's own surrogate.

    ``thresholds`` holds, by column, those of the outputs of which only probabilities are wanted.
    """

    inputs: Array
    outputs: Array
    given: Predictor | None = None
    thresholds: dict[int, Array] = field(default_factory=dict)


class _Part:
    """One fit, of some components, to the runs that gave them."""

    def __init__(self, coordinates: Coordinates, lessons: Lessons, earlier: Form | None, reconsider: bool) -> None:
        known = ~np.isnan(lessons.outputs).any(axis=1)
        inputs, values, self._given = lessons.inputs[known], lessons.outputs[known], lessons.given
        self._range = values.min(axis=0), values.max(axis=0)
        if self._given is not None:
            # A coarse model is often off by a factor and a shift. The process fits what is then left.
            coarse = self._given(inputs)
            self._centre, deviations = coarse.mean(axis=0), coarse - coarse.mean(axis=0)
            trend = np.column_stack([np.ones(len(inputs)), coordinates(inputs, 0)])[:, : len(inputs) // 2]
            detail = deviations - trend @ np.linalg.lstsq(trend, deviations, rcond=None)[0]
            detail += 1e-3 * deviations  # for a coarse model that is itself linear
            self._slope = (detail * values).sum(axis=0) / np.maximum((detail * deviations).sum(axis=0), 1e-300)
            values = values - self._slope * deviations
        thresholds = np.empty(0) if self._given else lessons.thresholds.get(0, np.empty(0))
        self.fit = Fit(coordinates, inputs, values, thresholds, earlier, reconsider)
        self.left_out_errors = np.full(lessons.outputs.shape, np.nan)
        self.left_out_errors[known] = self.fit.left_out_errors
        self.oddities = np.zeros(lessons.outputs.shape)
        self.oddities[known] = self.fit.oddities()

    def _trend(self, inputs: Array) -> Array | float:
        return 0.0 if self._given is None else self._slope * (self._given(inputs) - self._centre)

    def predict(self, inputs: Array) -> Array:
        return self.fit.predict(inputs) + self._trend(inputs)

    def predict_with_spreads(self, inputs: Array) -> Array:
        values, below, above = self.fit.predict_with_spreads(inputs)
        values = values + self._trend(inputs)
        beyond = _DISTRUST * (values - values.clip(*self._range))
        return np.array([values, np.hypot(below, beyond), np.hypot(above, beyond)])


class Surrogate:
    """Predicts components, which ``basis`` turns into outputs. The ``leading`` outputs each get their own fit.

    ``forms`` are those of an earlier surrogate, one per row.
    """

    def __init__(
        self, coordinates: Coordinates, lessons: Lessons, leading: list[int], forms: Array, reconsider: bool
    ) -> None:
        outputs = np.ma.masked_invalid(lessons.outputs)
        centre, spread = np.ma.filled(np.ma.median(outputs, axis=0), 0.0), np.ma.filled(outputs.std(axis=0), 0.0)
        varying = (np.ma.filled(outputs.ptp(axis=0), 0.0) > 0) & (outputs.count(axis=0) >= _FEWEST_RUNS)
        own = np.flatnonzero(varying).tolist() if varying.sum() <= MOST_LEADING else [j for j in leading if varying[j]]
        # Predictions are stored in single precision, so a large constant is taken out, and no other.
        offset = np.where(~varying | (np.abs(centre) > 10 * spread), centre, 0.0)
        blocks = [np.eye(1, len(centre), column) for column in own]
        shared = np.setdiff1d(np.flatnonzero(varying), own)
        offset[shared], units = centre[shared], np.where(varying, spread, 1)
        standardised = (lessons.outputs - offset) / units
        remainder = np.zeros(len(centre))
        complete = ~np.isnan(standardised[:, shared]).any(axis=1)
        if shared.size and complete.sum() >= _FEWEST_RUNS:
            blocks.append(np.zeros((min(_MOST_COMPONENTS, shared.size, complete.sum() // 2), len(centre))))
            blocks[-1][:, shared], remainder[shared] = _principal(standardised[complete][:, shared], len(blocks[-1]))
        elif shared.size:
            remainder[shared] = 1
        self.basis = Basis(offset, np.vstack([np.empty((0, len(centre))), *blocks]) * units, remainder * units)
        self._parts = []
        for place, block in enumerate(blocks):
            used = np.flatnonzero(block.any(axis=0))
            given = _projected(lessons.given, offset, units, block)
            known = lessons.thresholds.get(own[place], np.empty(0)) if place < len(own) else np.empty(0)
            thresholds = (known - offset[used[0]]) / units[used[0]]
            taught = Lessons(lessons.inputs, standardised[:, used] @ block[:, used].T, given, {0: thresholds})
            earlier = Form.from_array(forms[place]) if len(forms) == len(blocks) else None
            self._parts.append(_Part(coordinates, taught, earlier, reconsider))
        self._runs = len(lessons.inputs)

    @property
    def forms(self) -> Array:
        return np.array([part.fit.form.to_array() for part in self._parts])

    @property
    def left_out_errors(self) -> Array:
        """Of the components, at each run. NaN for a run that was not used."""
        return np.hstack([np.empty((self._runs, 0)), *(part.left_out_errors for part in self._parts)])

    @property
    def oddities(self) -> Array:
        """How far the components of each run are from what the other runs suggest."""
        return np.hstack([np.empty((self._runs, 0)), *(part.oddities for part in self._parts)])

    def doubts(self, inputs: Array) -> Array:
        """A second opinion on the standard errors of the components."""
        return np.hstack([np.empty((len(inputs), 0)), *(part.fit.doubts(inputs) for part in self._parts)])

    def only_for(self, columns: Array) -> "Surrogate":
        """A quicker one, which is right for these outputs alone."""
        ends = np.cumsum([0, *(np.size(part.left_out_errors, axis=1) for part in self._parts)])
        blocks = [self.basis.vectors[start:stop] for start, stop in pairwise(ends)]
        used = [block[:, columns].any() for block in blocks]
        quicker = copy.copy(self)
        quicker._parts = list(compress(self._parts, used))
        quicker.basis = replace(self.basis, vectors=np.vstack([self.basis.vectors[:0], *compress(blocks, used)]))
        return quicker

    def predict(self, inputs: Array) -> Array:
        return _single(np.hstack([np.empty((len(inputs), 0)), *(part.predict(inputs) for part in self._parts)]))

    def predict_with_spreads(self, inputs: Array) -> Array:
        """Three tables: the components, and their standard errors downward and upward."""
        parts = [part.predict_with_spreads(inputs) for part in self._parts]
        return _single(np.concatenate([np.empty((3, len(inputs), 0)), *parts], axis=2))


def _single(values: Array) -> Array:
    return values.clip(-1e18, 1e18).astype(np.float32)


def _principal(values: Array, count: int) -> tuple[Array, Array]:
    """The first directions, and what they leave of each column."""
    values = values[-512:]
    squares, left = np.linalg.eigh(values @ values.T)
    kept = slice(-1, -count - 1, -1)
    directions = (left[:, kept] / np.sqrt(np.maximum(squares[kept], 1e-12 * squares[-1]))).T @ values
    return directions, np.sqrt(np.square(values - values @ directions.T @ directions).mean(axis=0))


def _projected(given: Predictor | None, offset: Array, units: Array, block: Array) -> Predictor | None:
    return None if given is None else lambda inputs: (given(inputs) - offset) / units @ block.T
