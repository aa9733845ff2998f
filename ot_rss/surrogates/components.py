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
    """A fit of some columns. If the user gave a coarse model, it is a fit of what that leaves."""

    def __init__(
        self, coordinates: Coordinates, data: TrainingData, start: Hyperparameters | None, reconsider: bool
    ) -> None:
        self._coarse = data.coarse
        self._at_runs = np.zeros(data.outputs.shape)
        if self._coarse is not None:
            known = ~np.isnan(data.outputs).any(axis=1)
            inputs = data.inputs[known]
            coarse = self._coarse(inputs)
            self._centre = coarse.mean(axis=0)
            deviations = coarse - self._centre
            self._factor = _factor(coordinates(inputs, 0), deviations, data.outputs[known])
            self._at_runs[known] = self._factor * deviations
        self.fit = Fit(coordinates, data.inputs, data.outputs - self._at_runs, start, reconsider)

    def _trend(self, inputs: Array) -> Array | float:
        return 0.0 if self._coarse is None else self._factor * (self._coarse(inputs) - self._centre)

    def mean(self, inputs: Array) -> Array:
        return self.fit.mean(inputs) + self._trend(inputs)

    def posterior(self, inputs: Array) -> Posterior:
        values, below, above = self.fit.posterior(inputs)
        return Posterior(values + self._trend(inputs), below, above)

    def left_out(self) -> Posterior:
        values, below, above = self.fit.left_out()
        return Posterior(values + self._at_runs, below, above)


def _factor(points: Array, coarse: Array, outputs: Array) -> Array:
    """Return the factor by which each centred column of a coarse model is off.

    It is judged by the detail that a linear trend leaves, since the fit can supply such a trend by itself.
    """
    linear = np.column_stack([np.ones(len(points)), points])[:, : len(points) // 2]
    detail = coarse - linear @ np.linalg.lstsq(linear, coarse, rcond=None)[0]
    detail += 1e-3 * coarse  # for a coarse model that is itself linear
    return (detail * outputs).sum(axis=0) / np.maximum((detail * coarse).sum(axis=0), 1e-300)


class Components:
    """Predicts components, which ``basis`` turns into outputs. ``starts`` are earlier ``hyperparameters``."""

    def __init__(self, coordinates: Coordinates, data: TrainingData, starts: Array, reconsider: bool) -> None:
        outputs = np.ma.masked_invalid(data.outputs)
        centre = np.ma.filled(np.ma.median(outputs, axis=0), 0.0)
        spread = np.ma.filled(outputs.std(axis=0), 0.0)
        varying = (np.ma.filled(outputs.ptp(axis=0), 0.0) > 0) & (outputs.count(axis=0) >= _FEWEST_RUNS)
        shared = _shared_columns(varying, data)

        # Predictions are stored in single precision, so a large constant is taken out, and no other.
        offset = np.where(~varying | (np.abs(centre) > 10 * spread), centre, 0.0)
        offset[shared] = centre[shared]
        units = np.where(varying, spread, 1)
        standardised = (data.outputs - offset) / units

        # A block has the directions of one fit, with the shape (components, outputs).
        blocks = [np.eye(1, len(centre), column) for column in np.setdiff1d(np.flatnonzero(varying), shared)]
        most_components = SETTINGS.components_of_parts if data.are_parts else SETTINGS.components
        principal, remainder = _principal(standardised, shared, most_components)
        if len(principal):
            blocks.append(principal)
        directions = np.vstack([np.empty((0, len(centre))), *blocks])
        self.basis = Basis(offset, directions * units, remainder * units)

        self._runs = len(data.inputs)
        self._sizes = [len(block) for block in blocks]
        self._parts = []
        for block, start in zip(blocks, _starts(starts, len(blocks), data.are_parts), strict=True):
            used = np.flatnonzero(block.any(axis=0))
            coarse = _projected(data.coarse, offset, units, block)
            own = TrainingData(data.inputs, standardised[:, used] @ block[:, used].T, coarse)
            self._parts.append(_Corrected(coordinates, own, start, reconsider))

    @property
    def hyperparameters(self) -> Array:
        return np.array([part.fit.hyperparameters.to_array() for part in self._parts])

    def only_for(self, columns: Array) -> "Components":
        """Return a quicker surrogate, which is right for these outputs alone."""
        owners = np.repeat(np.arange(len(self._parts)), self._sizes)
        kept = np.unique(owners[self.basis.vectors[:, columns].any(axis=1)])
        quicker = copy.copy(self)
        quicker._parts = [self._parts[each] for each in kept]
        quicker._sizes = [self._sizes[each] for each in kept]
        quicker.basis = replace(self.basis, vectors=self.basis.vectors[np.isin(owners, kept)])
        return quicker

    def mean(self, inputs: Array) -> Array:
        return single(np.hstack([np.empty((len(inputs), 0)), *(part.mean(inputs) for part in self._parts)]))

    def posterior(self, inputs: Array) -> Posterior:
        return Posterior(*single(_side_by_side(len(inputs), [part.posterior(inputs) for part in self._parts])))

    def left_out(self) -> Posterior:
        return Posterior(*_side_by_side(self._runs, [part.left_out() for part in self._parts]))


def _shared_columns(varying: Array, data: TrainingData) -> Array:
    """Return the columns that share principal components. There are none if each can get a fit of its own."""
    others = np.setdiff1d(np.flatnonzero(varying), np.array(data.leading, dtype=int))
    are_few = varying.sum() <= SETTINGS.own_fits or (data.are_parts and len(others) <= SETTINGS.own_fits_of_parts)
    return others[:0] if are_few else others


def _starts(earlier: Array, fits: int, are_parts: bool) -> Sequence[Hyperparameters | None]:
    """Return where each fit starts, from the hyperparameters of the earlier ones."""
    # The parts that get their own fit come and go, and the fit of a like part is a better start than none.
    if len(earlier) != fits and not (are_parts and len(earlier) > 1):
        return [None] * fits
    places = np.linspace(0, len(earlier) - 1, fits).round().astype(int)
    return [Hyperparameters.from_array(earlier[place]) for place in places]


def _side_by_side(rows: int, posteriors: list[Posterior]) -> Array:
    return np.concatenate([np.empty((3, rows, 0)), *posteriors], axis=2)


def _principal(values: Array, columns: Array, most: int) -> tuple[Array, Array]:
    """Return the first principal directions among these columns, and the standard error that they leave in each."""
    complete = values[:, columns]
    complete = complete[~np.isnan(complete).any(axis=1)][-_RUNS_FOR_COMPONENTS:]
    count = min(most, len(columns), len(complete) // 2) if len(complete) >= _FEWEST_RUNS else 0
    directions = np.zeros((count, values.shape[1]))
    remainder = np.zeros(values.shape[1])
    remainder[columns] = 1
    if count:
        # There may be far more columns than runs, so the eigenvectors are those of the runs.
        squares, of_runs = np.linalg.eigh(complete @ complete.T)
        largest = slice(-1, -count - 1, -1)
        lengths = np.sqrt(np.maximum(squares[largest], 1e-12 * squares[-1]))
        found = (of_runs[:, largest] / lengths).T @ complete
        directions[:, columns] = found
        remainder[columns] = np.sqrt(np.square(complete - complete @ found.T @ found).mean(axis=0))
    return directions, remainder


def _projected(coarse: Predictor | None, offset: Array, units: Array, block: Array) -> Predictor | None:
    """Return the coarse model as a predictor of the components of one block."""
    return None if coarse is None else lambda inputs: (coarse(inputs) - offset) / units @ block.T
