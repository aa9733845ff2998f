"""A surrogate of all the outputs of a model: a few on their own, and the rest through principal components."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import spatial

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.surrogates.basis import Basis, single
from ot_rss.surrogates.scales import Coordinates
from ot_rss.surrogates.selection import Fit, Hyperparameters
from ot_rss.surrogates.two_level import Line, TwoLevelFit

Predictor = Callable[[Array], Array]

_FEWEST_RUNS = 6
_RUNS_FOR_COMPONENTS = 512
# In standard deviations of each input: about what rounding to three digits moves a point.
_SAME_POINT = 0.02
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Outputs are NaN where a run is to be left out. ``surrogate`` is the user's own.

    The ``leading`` columns each get their own fit. ``are_parts`` says that another output is computed from the rest.
    ``coarse`` has the runs of a coarse model, in the same columns.
    """

    inputs: Array
    outputs: Array
    surrogate: Predictor | None = None
    leading: Sequence[int] = ()
    are_parts: bool = False
    coarse: "TrainingData | None" = None

    def outputs_at(self, inputs: Array) -> Array:
        """Return the outputs of the runs that have just these inputs, and NaN where there is none."""
        spreads = np.where(self.inputs.std(axis=0) > 0, self.inputs.std(axis=0), np.inf)
        tree = spatial.KDTree(self.inputs / spreads)
        _, rows = tree.query(inputs / spreads, p=np.inf, distance_upper_bound=_ROUNDING)
        return np.pad(self.outputs, [(0, 1), (0, 0)], constant_values=np.nan)[rows]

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
    """A fit of some columns. If the user gave a surrogate, it is a fit of what that leaves."""

    def __init__(
        self, coordinates: Coordinates, data: TrainingData, start: Hyperparameters | None, reconsider: bool
    ) -> None:
        self._given = data.surrogate
        self._at_runs = np.zeros(data.outputs.shape)
        if self._given is not None:
            known = ~np.isnan(data.outputs).any(axis=1)
            inputs = data.inputs[known]
            predicted = self._given(inputs)
            self._centre = predicted.mean(axis=0)
            deviations = predicted - self._centre
            self._factor = _factor(coordinates(inputs, 0), deviations, data.outputs[known])
            self._at_runs[known] = self._factor * deviations
        self.fit = Fit(coordinates, data.inputs, data.outputs - self._at_runs, start, reconsider)

    def _trend(self, inputs: Array) -> Array | float:
        return 0.0 if self._given is None else self._factor * (self._given(inputs) - self._centre)

    def mean(self, inputs: Array) -> Array:
        return self.fit.mean(inputs) + self._trend(inputs)

    def posterior(self, inputs: Array) -> Posterior:
        values, below, above = self.fit.posterior(inputs)
        return Posterior(values + self._trend(inputs), below, above)

    def posteriors(self, inputs: Array, coarse: Array | None) -> tuple[Posterior, Posterior]:
        """Return the predictions before and after some coarse runs, from which this fit learns nothing."""
        posterior = self.posterior(inputs)
        return posterior, posterior

    def left_out(self) -> Posterior:
        values, below, above = self.fit.left_out()
        return Posterior(values + self._at_runs, below, above)


def _factor(points: Array, predicted: Array, outputs: Array) -> Array:
    """Return the factor by which each centred column of the user's surrogate is off.

    It is judged by the detail that a linear trend leaves, since the fit can supply such a trend by itself.
    """
    linear = np.column_stack([np.ones(len(points)), points])[:, : len(points) // 2]
    detail = predicted - linear @ np.linalg.lstsq(linear, predicted, rcond=None)[0]
    detail += 1e-3 * predicted  # for a surrogate that is itself linear
    return (detail * outputs).sum(axis=0) / np.maximum((detail * predicted).sum(axis=0), 1e-300)


class Components:
    """Predicts components, which ``basis`` turns into outputs. ``starts`` are earlier ``hyperparameters``.

    If the data have coarse runs, each row of those holds two fits side by side: of the coarse model, and of the rest.
    """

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
        self._parts: list[_Corrected | TwoLevelFit] = []
        self._projections = [partial(_projected, offset=offset, units=units, block=block) for block in blocks]
        rows = []
        for project, start in zip(self._projections, _starts(starts, len(blocks), data.are_parts), strict=True):
            part, row = _fitted(coordinates, _of_block(data, project), start, reconsider)
            self._parts.append(part)
            rows.append(row)
        self.hyperparameters = np.array(rows) if len(set(map(len, rows))) == 1 else np.empty(0)

    def only_for(self, columns: Array) -> "Components":
        """Return a quicker surrogate, which is right for these outputs alone."""
        owners = np.repeat(np.arange(len(self._parts)), self._sizes)
        kept = np.unique(owners[self.basis.vectors[:, columns].any(axis=1)])
        quicker = copy.copy(self)
        quicker._parts = [self._parts[each] for each in kept]
        quicker._projections = [self._projections[each] for each in kept]
        quicker._sizes = [self._sizes[each] for each in kept]
        quicker.basis = replace(self.basis, vectors=self.basis.vectors[np.isin(owners, kept)])
        return quicker

    def mean(self, inputs: Array) -> Array:
        return single(np.hstack([np.empty((len(inputs), 0)), *(part.mean(inputs) for part in self._parts)]))

    def posterior(self, inputs: Array) -> Posterior:
        return Posterior(*single(_side_by_side(len(inputs), [part.posterior(inputs) for part in self._parts])))

    def posteriors(self, inputs: Array, coarse: Array | None) -> tuple[Posterior, Posterior]:
        """Return the predictions before the coarse runs at these inputs, and after they have given these outputs.

        With None, each coarse run is taken to give just what is expected.
        """
        pairs = [
            part.posteriors(inputs, None if coarse is None else project(coarse))
            for part, project in zip(self._parts, self._projections, strict=True)
        ]
        before = single(_side_by_side(len(inputs), [each for each, _ in pairs]))
        after = single(_side_by_side(len(inputs), [each for _, each in pairs]))
        return Posterior(*before), Posterior(*after)

    def left_out(self) -> Posterior:
        return Posterior(*_side_by_side(self._runs, [part.left_out() for part in self._parts]))


def _of_block(data: TrainingData, project: Predictor) -> TrainingData:
    """Return the data of one fit, whose columns are the components that ``project`` makes of the outputs."""
    given = data.surrogate
    surrogate = None if given is None else lambda inputs: project(given(inputs))
    coarse = data.coarse and TrainingData(data.coarse.inputs, project(data.coarse.outputs), surrogate)
    return TrainingData(data.inputs, project(data.outputs), surrogate, coarse=coarse)


def _fitted(
    coordinates: Coordinates, data: TrainingData, start: Array, reconsider: bool
) -> tuple[_Corrected | TwoLevelFit, Array]:
    """Return one fit, which uses the coarse runs if enough of them lie at main runs, and its hyperparameters."""
    dimension = coordinates(data.inputs[:1], 0).shape[1]
    own_start, start_of_rest = Hyperparameters.from_row(start, dimension)
    if data.coarse:
        paired = data.coarse.outputs_at(data.inputs)
        known = paired[~np.isnan(paired + data.outputs).any(axis=1)]
        if len(known) >= _FEWEST_RUNS and np.ptp(known[:, 0]) > 0:
            line = Line(paired, data.outputs)
            stand_ins = np.where(np.isnan(paired).any(axis=1, keepdims=True), line.back(data.outputs), np.nan)
            inputs, outputs = np.vstack([data.coarse.inputs, data.inputs]), np.vstack([data.coarse.outputs, stand_ins])
            of_coarse = _Corrected(coordinates, TrainingData(inputs, outputs, data.surrogate), own_start, reconsider)
            part = TwoLevelFit(
                coordinates, data.inputs, data.outputs, paired, line, of_coarse, start_of_rest, reconsider
            )
            return part, np.append(of_coarse.fit.hyperparameters.to_array(), part.fit.hyperparameters.to_array())
    alone = _Corrected(coordinates, data, own_start, reconsider)
    return alone, alone.fit.hyperparameters.to_array()


def _shared_columns(varying: Array, data: TrainingData) -> Array:
    """Return the columns that share principal components. There are none if each can get a fit of its own."""
    others = np.setdiff1d(np.flatnonzero(varying), np.array(data.leading, dtype=int))
    are_few = varying.sum() <= SETTINGS.own_fits or (data.are_parts and len(others) <= SETTINGS.own_fits_of_parts)
    return others[:0] if are_few else others


def _starts(earlier: Array, fits: int, are_parts: bool) -> list[Array]:
    """Return where each fit starts, from the hyperparameters of the earlier ones."""
    # The parts that get their own fit come and go, and the fit of a like part is a better start than none.
    if len(earlier) != fits and not (are_parts and len(earlier) > 1):
        return [np.empty(0)] * fits
    places = np.linspace(0, len(earlier) - 1, fits).round().astype(int)
    return [earlier[place] for place in places]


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


def _projected(outputs: Array, offset: Array, units: Array, block: Array) -> Array:
    """Return the components of one block. A NaN in an output that the block does not use does no harm."""
    used = np.flatnonzero(block.any(axis=0))
    return ((outputs - offset) / units)[:, used] @ block[:, used].T
