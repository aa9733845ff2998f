"""A surrogate of all the outputs of a model: a few on their own, and the rest through principal components."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.surrogates.basis import Basis, single
from ot_rss.surrogates.scales import Coordinates
from ot_rss.surrogates.selection import Fit, Hyperparameters

Predictor = Callable[[Array], Array]

_FEWEST_RUNS = 6
_RUNS_FOR_COMPONENTS = 512
# In standard deviations of each input: about what rounding to three digits moves a point.
_SAME_POINT = 0.02


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Outputs are NaN where a run is to be left out. ``coarse`` is the user's own surrogate.

    The ``leading`` columns each get their own fit. ``are_parts`` says that another output is computed from the rest.
    """

    inputs: Array
    outputs: Array
    coarse: Predictor | None = None
    leading: Sequence[int] = ()
    are_parts: bool = False

    def apart_from(self, inputs: Array) -> "TrainingData | None":
        """Return the runs that are at none of these inputs, even as a log would round them, or None if all are.

        A surrogate that knew a run from such a log would predict it without error, and hide its real errors.
        """
        if not len(inputs):
            return self
        spreads = np.where(inputs.std(axis=0) > 0, inputs.std(axis=0), np.inf)
        tree = spatial.KDTree(inputs / spreads)
        apart = np.isinf(tree.query(self.inputs / spreads, p=np.inf, distance_upper_bound=_SAME_POINT)[0])
        return replace(self, inputs=self.inputs[apart], outputs=self.outputs[apart]) if apart.any() else None


class _Corrected:
    """A fit of what a coarse model leaves, which distrusts itself beyond the outputs that it has seen."""

    def __init__(
        self, coordinates: Coordinates, data: TrainingData, start: Hyperparameters | None, reconsider: bool
    ) -> None:
        known, self._coarse = ~np.isnan(data.outputs).any(axis=1), data.coarse
        inputs, values = data.inputs[known], data.outputs[known]
        self._range = values.min(axis=0), values.max(axis=0)
        self._at_runs = np.zeros(data.outputs.shape)
        if self._coarse is not None:
            # A coarse model is often off by a factor and a shift.
            coarse = self._coarse(inputs)
            self._centre, deviations = coarse.mean(axis=0), coarse - coarse.mean(axis=0)
            trend = np.column_stack([np.ones(len(inputs)), coordinates(inputs, 0)])[:, : len(inputs) // 2]
            detail = deviations - trend @ np.linalg.lstsq(trend, deviations, rcond=None)[0]
            detail += 1e-3 * deviations  # for a coarse model that is itself linear
            self._slope = (detail * values).sum(axis=0) / np.maximum((detail * deviations).sum(axis=0), 1e-300)
            self._at_runs[known] = self._slope * deviations
        self.fit = Fit(coordinates, data.inputs, data.outputs - self._at_runs, start, reconsider)

    def _trend(self, inputs: Array) -> Array | float:
        return 0.0 if self._coarse is None else self._slope * (self._coarse(inputs) - self._centre)

    def mean(self, inputs: Array) -> Array:
        return self.fit.mean(inputs) + self._trend(inputs)

    def posterior(self, inputs: Array) -> Posterior:
        values, below, above = self.fit.posterior(inputs)
        values = values + self._trend(inputs)
        beyond = SETTINGS.distrust * (values - values.clip(*self._range))
        return Posterior(values, np.hypot(below, beyond), np.hypot(above, beyond))

    def left_out(self) -> Posterior:
        values, below, above = self.fit.left_out()
        return Posterior(values + self._at_runs, below, above)


class Components:
    """Predicts components, which ``basis`` turns into outputs. ``starts`` are earlier ``hyperparameters``."""

    def __init__(self, coordinates: Coordinates, data: TrainingData, starts: Array, reconsider: bool) -> None:
        outputs = np.ma.masked_invalid(data.outputs)
        centre, spread = np.ma.filled(np.ma.median(outputs, axis=0), 0.0), np.ma.filled(outputs.std(axis=0), 0.0)
        varying = (np.ma.filled(outputs.ptp(axis=0), 0.0) > 0) & (outputs.count(axis=0) >= _FEWEST_RUNS)
        shared = np.setdiff1d(np.flatnonzero(varying), np.array(data.leading, dtype=int))
        if varying.sum() <= SETTINGS.own_fits or (data.are_parts and len(shared) <= SETTINGS.own_fits_of_parts):
            shared = shared[:0]
        # Predictions are stored in single precision, so a large constant is taken out, and no other.
        offset = np.where(~varying | (np.abs(centre) > 10 * spread), centre, 0.0)
        offset[shared], units = centre[shared], np.where(varying, spread, 1)
        standardised = (data.outputs - offset) / units
        blocks = [np.eye(1, len(centre), column) for column in np.setdiff1d(np.flatnonzero(varying), shared)]
        most_components = SETTINGS.components_of_parts if data.are_parts else SETTINGS.components
        principal, remainder = _principal(standardised, shared, most_components)
        blocks += [principal] if len(principal) else []
        self.basis = Basis(offset, np.vstack([principal[:0], *blocks]) * units, remainder * units)
        self._runs, self._sizes, self._parts = len(data.inputs), [len(block) for block in blocks], []
        # The parts that get their own fit come and go, and the fit of a like part is a better start than none.
        places = np.linspace(0, len(starts) - 1, len(blocks)).round().astype(int)
        reusable = len(starts) == len(blocks) or (data.are_parts and len(starts) > 1)
        for place, block in zip(places, blocks, strict=True):
            used = np.flatnonzero(block.any(axis=0))
            coarse = _projected(data.coarse, offset, units, block)
            own = TrainingData(data.inputs, standardised[:, used] @ block[:, used].T, coarse)
            start = Hyperparameters.from_array(starts[place]) if reusable else None
            self._parts.append(_Corrected(coordinates, own, start, reconsider))

    @property
    def hyperparameters(self) -> Array:
        return np.array([part.fit.hyperparameters.to_array() for part in self._parts])

    def only_for(self, columns: Array) -> "Components":
        """A quicker one, which is right for these outputs alone."""
        owners = np.repeat(np.arange(len(self._parts)), self._sizes)
        kept = np.unique(owners[self.basis.vectors[:, columns].any(axis=1)])
        quicker = copy.copy(self)
        quicker._parts, quicker._sizes = [self._parts[each] for each in kept], [self._sizes[each] for each in kept]
        quicker.basis = replace(self.basis, vectors=self.basis.vectors[np.isin(owners, kept)])
        return quicker

    def mean(self, inputs: Array) -> Array:
        return single(np.hstack([np.empty((len(inputs), 0)), *(part.mean(inputs) for part in self._parts)]))

    def posterior(self, inputs: Array) -> Posterior:
        return Posterior(*single(_side_by_side(len(inputs), [part.posterior(inputs) for part in self._parts])))

    def left_out(self) -> Posterior:
        return Posterior(*_side_by_side(self._runs, [part.left_out() for part in self._parts]))


def _side_by_side(rows: int, posteriors: list[Posterior]) -> Array:
    return np.concatenate([np.empty((3, rows, 0)), *posteriors], axis=2)


def _principal(values: Array, columns: Array, most: int) -> tuple[Array, Array]:
    """The first directions among these columns, and what they leave of each."""
    complete = values[:, columns][~np.isnan(values[:, columns]).any(axis=1)][-_RUNS_FOR_COMPONENTS:]
    count = min(most, len(columns), len(complete) // 2) if len(complete) >= _FEWEST_RUNS else 0
    directions, remainder = np.zeros((count, values.shape[1])), np.zeros(values.shape[1])
    remainder[columns] = 1
    if count:
        squares, left = np.linalg.eigh(complete @ complete.T)
        kept = slice(-1, -count - 1, -1)
        found = (left[:, kept] / np.sqrt(np.maximum(squares[kept], 1e-12 * squares[-1]))).T @ complete
        directions[:, columns] = found
        remainder[columns] = np.sqrt(np.square(complete - complete @ found.T @ found).mean(axis=0))
    return directions, remainder


def _projected(coarse: Predictor | None, offset: Array, units: Array, block: Array) -> Predictor | None:
    return None if coarse is None else lambda inputs: (coarse(inputs) - offset) / units @ block.T
