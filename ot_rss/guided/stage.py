"""The record of one stage. Estimates are read from it, without the surrogate."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.guided.proposal import KnownPoints, Points, WeightedPoints
from ot_rss.strata.layout import State
from ot_rss.surrogates.basis import Basis, single
from ot_rss.surrogates.composition import Formula, OutputMap


def _no_ids() -> Array:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Placement:
    """The normal scores of the runs, and the weight of each over its chance.

    The first runs are probes, which have no weight. ``twin_of`` has the run that each repeats, or -1.
    """

    scores: Array
    ratios: Array
    twin_of: Array = field(default_factory=_no_ids)


@dataclass(frozen=True, eq=False)
class CoarsePhase:
    """The coarse runs of a stage, from the row ``start`` of their ledger on. The first are at its ``probes``.

    Attributes
    ----------
    scores : array of shape (coarse runs, inputs)
    widening : float
        The half-width of the whole stage over that of its first phase, as expected before any of its runs.
    ratios, main_ratios : arrays of shape (coarse runs less probes,)
        The weight of each over its chance to be run, and that over its chance to get a main run too.
    main_rows : array of shape (main runs,)
        The coarse run at whose point each main run is made.
    is_awaited : bool
        Whether the coarse runs have yet to end. Until then, the main runs are only a guess, and are not issued.
    """

    start: int
    probes: int
    widening: float
    scores: Array
    ratios: Array
    main_ratios: Array = field(default_factory=lambda: np.empty(0))
    main_rows: Array = field(default_factory=_no_ids)
    is_awaited: bool = True

    @property
    def end(self) -> int:
        return self.start + len(self.scores)

    @cached_property
    def points(self) -> KnownPoints:
        """The coarse runs that have a weight, as the candidates for the main ones."""
        return KnownPoints(self.scores[self.probes :], self.ratios / len(self.ratios))

    @cached_property
    def arrays(self) -> State:
        return {
            "header": np.array([self.start, self.probes, self.is_awaited]),
            "widening": np.array([self.widening]),
            "scores": self.scores,
            "ratios": self.ratios,
            "main_ratios": self.main_ratios,
            "main_rows": self.main_rows,
        }

    @classmethod
    def from_arrays(cls, arrays: State) -> "CoarsePhase":
        start, probes, is_awaited = arrays["header"].tolist()
        tables = arrays["scores"], arrays["ratios"], arrays["main_ratios"], arrays["main_rows"]
        return cls(start, probes, float(arrays["widening"][0]), *tables, bool(is_awaited))


@dataclass(frozen=True, eq=False)
class Predictions:
    """What a stage predicts of some ``columns`` of the outputs, or of the margin of this ``name``.

    The predictions are components, which the ``basis`` turns into outputs. The candidates and the pool may be thinned.

    Attributes
    ----------
    at_runs : array of shape (3, runs, components)
        The three parts of a posterior, at the stage's own runs.
    at_candidates : array of shape (3, candidates, components)
    at_pool : array of shape (pool points, components)
    left_out : array of shape (far runs, components)
        The prediction of each earlier run that lies far out, from all the others.
    at_coarse_runs : array of shape (2, 3, coarse runs, components)
        The posteriors at the coarse runs that have a weight, before their outputs were known and after.
    """

    columns: Array
    basis: Basis
    at_runs: Array
    at_candidates: Array
    at_pool: Array
    left_out: Array
    at_coarse_runs: Array
    name: str = ""

    def composed(self, output_map: OutputMap, column: int, columns: Array, name: str = "") -> "Predictions":
        """Return the predictions of a ``column`` that has a formula, under the new ``columns`` or ``name``."""
        # Single precision would lose the digits of an output far from zero, so its usual value is taken out.
        offset = output_map.formulas[column].usual

        def posterior(components: Array) -> Array:
            values, below, above = output_map.posterior(Posterior(*components), column)
            return single(np.array([values - offset, below, above]))

        def values(components: Array) -> Array:
            return single(output_map.values(components, column) - offset)

        basis = Basis(np.array([offset]), np.ones((1, 1)), np.zeros(1))
        at_runs = posterior(self.at_runs)
        at_candidates = posterior(self.at_candidates)
        at_pool = values(self.at_pool)
        at_coarse_runs = np.array([posterior(each) for each in self.at_coarse_runs])
        return Predictions(columns, basis, at_runs, at_candidates, at_pool, values(self.left_out), at_coarse_runs, name)

    def through(self, formula: Formula, columns: Array, name: str = "") -> "Predictions":
        """Those of a formula of all these outputs."""
        own = len(self.columns)
        return self.composed(OutputMap(self.basis, {own: replace(formula, sources=np.arange(own))}), own, columns, name)

    def select(self, places: Array) -> "Predictions":
        """Return those of the columns at these places, without the components that they do not use."""
        basis = self.basis.select(places)
        is_used = basis.vectors.any(axis=1)
        used = slice(None) if is_used.all() else is_used  # a slice makes no copy
        return Predictions(
            self.columns[places],
            replace(basis, vectors=basis.vectors[is_used]),
            self.at_runs[..., used],
            self.at_candidates[..., used],
            self.at_pool[..., used],
            self.left_out[..., used],
            self.at_coarse_runs[..., used],
        )

    @cached_property
    def arrays(self) -> State:
        of_coarse_runs = {"at_coarse_runs": self.at_coarse_runs} if self.at_coarse_runs.shape[2] else {}
        return of_coarse_runs | {
            "columns": self.columns,
            "name": np.frombuffer(self.name.encode(), np.uint8),
            "offset": self.basis.offset,
            "vectors": self.basis.vectors,
            "remainder": self.basis.remainder,
            "at_runs": self.at_runs,
            "at_candidates": self.at_candidates,
            "at_pool": self.at_pool,
            "left_out": self.left_out,
        }

    @classmethod
    def from_arrays(cls, arrays: State) -> "Predictions":
        basis, name = Basis(arrays["offset"], arrays["vectors"], arrays["remainder"]), arrays["name"].tobytes().decode()
        tables = arrays["at_runs"], arrays["at_candidates"], arrays["at_pool"], arrays["left_out"]
        at_coarse_runs = arrays.get("at_coarse_runs", np.empty((2, 3, 0, len(basis.vectors)), np.float32))
        return cls(arrays["columns"], basis, *tables, at_coarse_runs, name)


@dataclass(frozen=True, eq=False)
class Proposal:
    """The cheap points of a guided stage, with the ratio of each candidate, and the earlier runs that lie far out."""

    candidates: WeightedPoints
    ratios: Array
    pool: WeightedPoints
    far_runs: Array

    def thinned(self, predictions: Predictions, candidates: int, pool: int) -> Predictions:
        """To so many points. A thinning of a thinning takes the first points of each block again."""

        def within(points: WeightedPoints, present: int, wanted: int) -> Array | slice:
            if present == wanted:
                return slice(None)
            every = np.arange(points.weights.size)
            return np.searchsorted(every[points.rows(present)], every[points.rows(wanted)])

        at_candidates, at_pool = predictions.at_candidates, predictions.at_pool
        return replace(
            predictions,
            at_candidates=at_candidates[:, within(self.candidates, at_candidates.shape[1], candidates)],
            at_pool=at_pool[within(self.pool, len(at_pool), pool)],
        )

    def stored(self, predictions: Predictions, share: float) -> Predictions:
        """Thinned to this share of what a stage may store."""
        components = max(len(predictions.basis.vectors), 1)
        candidates = self.candidates.affordable(share * SETTINGS.stored_candidates / (3 * components))
        pool = min(share * SETTINGS.stored_pool / components, SETTINGS.most_pool_values / len(predictions.columns))
        return self.thinned(predictions, candidates, self.pool.affordable(pool))


@dataclass(frozen=True, eq=False)
class Stage:
    """Plain runs have no ``placement``, and the pilot has no ``proposal``. ``size`` may use only the first of its runs.

    ``checksum`` is of all that it was planned from. Of the runs before it, ``glitches`` has each that was found to
    be one, beside its twin, and ``noisy`` says whether any twin differed. With a ``coarse`` phase, the chances of its
    proposal are those of its coarse runs. ``coarse_hyperparameters`` are those of the fit that uses a coarse model.

    A stage ``is_early`` if it was planned while earlier runs were under way, and has not learnt from those yet. The
    study then had so many ``earlier_runs`` from elsewhere. ``missed_probes`` is the ``twin_of`` of the probes that it
    would also have made, had it waited.
    """

    size: int
    checksum: int
    hyperparameters: Array = field(default_factory=lambda: np.empty(0))
    placement: Placement | None = None
    proposal: Proposal | None = None
    predictions: tuple[Predictions, ...] = ()
    glitches: Array = field(default_factory=lambda: _no_ids().reshape(0, 2))
    noisy: bool = False
    coarse: CoarsePhase | None = None
    coarse_hyperparameters: Array = field(default_factory=lambda: np.empty(0))
    is_early: bool = False
    earlier_runs: int = 0
    missed_probes: Array = field(default_factory=_no_ids)

    @property
    def probes(self) -> int:
        return len(self.placement.twin_of) if self.placement else 0

    def counts_beside(self, later_stages: int) -> bool:
        """Return whether it may still have a share in the estimate, once so many later stages have one."""
        if self.coarse:
            return later_stages < SETTINGS.most_two_phase_stages
        return later_stages < SETTINGS.most_stages

    @property
    def has_inputs(self) -> bool:
        """Whether the inputs of its candidates and its pool are known. Release 0.2.0 kept only their weights."""
        return self.proposal is not None and isinstance(self.proposal.pool, Points)

    @property
    def twinned(self) -> Array:
        """The runs that its probes repeat."""
        return self.placement.twin_of[self.placement.twin_of >= 0] if self.placement else _no_ids()

    @property
    def predicted(self) -> Array:
        """The columns that it has predictions of."""
        return np.concatenate([_no_ids(), *(each.columns for each in self.predictions)])

    @property
    def of_outputs(self) -> list[Predictions]:
        """Its predictions of outputs, without those of margins."""
        return [each for each in self.predictions if not each.name]

    def of_name(self, name: str) -> Predictions | None:
        return next((each for each in self.predictions if each.name == name), None)

    def at_runs(self, columns: Array | str) -> Posterior | None:
        """Return what it expected of its own runs, in these columns or in the margin of this name."""
        if isinstance(columns, str):
            of_margin = self.of_name(columns)
            return of_margin.basis.posterior(Posterior(*of_margin.at_runs)) if of_margin else None
        if not np.isin(columns, self.predicted).all():
            return None
        parts = [each.basis.posterior(Posterior(*each.at_runs)) for each in self.of_outputs]
        return Posterior(*np.concatenate(parts, axis=2)[..., _places_of(columns, self.predicted)])

    def of_columns(self, columns: Array) -> Predictions | None:
        """Return its predictions of these columns as one, or None if it lacks any."""
        if not self.proposal or not np.isin(columns, self.predicted).all():
            return None
        parts = []
        for predictions in self.predictions:
            places = np.flatnonzero(np.isin(predictions.columns, columns))
            if len(places):
                parts.append(predictions.select(places))
        # The parts may have been thinned unequally, so all take the fewest points.
        candidates = min(part.at_candidates.shape[1] for part in parts)
        pool_points = min(len(part.at_pool) for part in parts)
        parts = [self.proposal.thinned(part, candidates, pool_points) for part in parts]

        found = np.concatenate([part.columns for part in parts])
        return Predictions(
            columns,
            Basis.joined([part.basis for part in parts]).select(_places_of(columns, found)),
            at_runs=np.concatenate([part.at_runs for part in parts], axis=-1),
            at_candidates=np.concatenate([part.at_candidates for part in parts], axis=-1),
            at_pool=np.concatenate([part.at_pool for part in parts], axis=-1),
            left_out=np.concatenate([part.left_out for part in parts], axis=-1),
            at_coarse_runs=np.concatenate([part.at_coarse_runs for part in parts], axis=-1),
        )

    def without_predictions(self, column: int | None) -> "Stage":
        """Return the stage without what it learnt of one output and of the margins or, with None, of all outputs."""
        emptied = replace(self._without_starts(), checksum=0, predictions=())
        if column is None:
            return replace(emptied, glitches=self.glitches[:0], noisy=False)
        kept = []
        for predictions in self.of_outputs:
            places = np.flatnonzero(predictions.columns != column)
            if len(places):
                kept.append(predictions.select(places))
        return replace(emptied, predictions=tuple(kept))

    def reordered(self, order: list[int]) -> "Stage":
        places = np.argsort(order)
        predictions = tuple(replace(each, columns=places[each.columns]) for each in self.predictions)
        return replace(self._without_starts(), predictions=predictions)

    def _without_starts(self) -> "Stage":
        return replace(self, hyperparameters=np.empty(0), coarse_hyperparameters=np.empty(0))

    @cached_property
    def arrays(self) -> State:
        header = np.array([self.size, self.checksum, self.noisy])
        arrays = {"header": header, "hyperparameters": self.hyperparameters, "glitches": self.glitches}
        if placement := self.placement:
            arrays |= {
                "runs/scores": placement.scores,
                "runs/ratios": placement.ratios,
                "runs/twin_of": placement.twin_of,
            }
        if proposal := self.proposal:
            arrays |= under("candidates/", proposal.candidates.to_arrays()) | under("pool/", proposal.pool.to_arrays())
            arrays |= {"candidates/ratios": proposal.ratios, "far_runs": proposal.far_runs}
        if self.coarse:
            arrays |= under("coarse/", self.coarse.arrays)
        if self.coarse_hyperparameters.size:
            arrays["coarse_hyperparameters"] = self.coarse_hyperparameters
        if self.is_early:
            arrays["early"] = np.array([self.earlier_runs])
        if len(self.missed_probes):
            arrays["missed_probes"] = self.missed_probes
        for number, each in enumerate(self.predictions):
            arrays |= under(f"predictions/{number}/", each.arrays)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: State) -> "Stage":
        size, checksum, noisy = arrays["header"].tolist()
        placement = proposal = None
        if "runs/scores" in arrays:
            placement = Placement(arrays["runs/scores"], arrays["runs/ratios"], arrays["runs/twin_of"])
        if "far_runs" in arrays:
            candidates, pool = (WeightedPoints.from_arrays(below(key, arrays)) for key in ("candidates/", "pool/"))
            proposal = Proposal(candidates, arrays["candidates/ratios"], pool, arrays["far_runs"])
        predictions = tuple(map(Predictions.from_arrays, numbered("predictions/", arrays)))
        coarse = CoarsePhase.from_arrays(below("coarse/", arrays)) if "coarse/header" in arrays else None
        return cls(
            size,
            checksum,
            arrays["hyperparameters"],
            placement,
            proposal,
            predictions,
            arrays["glitches"],
            bool(noisy),
            coarse,
            arrays.get("coarse_hyperparameters", np.empty(0)),
            "early" in arrays,
            int(arrays.get("early", [0])[0]),
            arrays.get("missed_probes", _no_ids()),
        )


class Span(NamedTuple):
    """A stage with its first run, and how many of its runs count so far."""

    stage: Stage
    start: int
    runs: int

    @property
    def ids(self) -> Array:
        return np.arange(self.start, self.start + self.runs)


def _places_of(wanted: Array, present: Array) -> Array:
    """Return where each wanted column is among those present."""
    order = np.argsort(present)
    return order[np.searchsorted(present[order], wanted)]


def under(prefix: str, arrays: State) -> State:
    return {prefix + name: rows for name, rows in arrays.items()}


def below(prefix: str, arrays: State) -> State:
    return {path.removeprefix(prefix): rows for path, rows in arrays.items() if path.startswith(prefix)}


def numbered(prefix: str, arrays: State) -> list[State]:
    groups = (below(f"{prefix}{number}/", arrays) for number in count())
    return list(iter(groups.__next__, {}))
