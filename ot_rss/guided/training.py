"""What a stage learns from the runs before it: the table that is fitted, the fit, and its predictions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ot_rss._support import validate
from ot_rss._support.convert import to_sample
from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.estimation.limits import OCCURS, Margin
from ot_rss.estimation.statistics import BuiltIn, Probability, Statistic
from ot_rss.estimation.ties import clear_of_ties
from ot_rss.experiments.quick import QuickTransform
from ot_rss.guided.proposal import FARTHEST, normal_points
from ot_rss.guided.stage import CoarsePhase, Predictions, Proposal
from ot_rss.state.plan import Problem
from ot_rss.state.runs import Runs
from ot_rss.stopping.estimand import margins_of
from ot_rss.surrogates.basis import single
from ot_rss.surrogates.components import Components, TrainingData
from ot_rss.surrogates.composition import Composed, Formula, OutputMap
from ot_rss.surrogates.earlier_runs import best_fit, predicts_no_worse
from ot_rss.surrogates.scales import Coordinates

# A response costs a call of a formula for each part at each run.
_MOST_PARTS, _RESPONDING_RUNS = 512, 48


@lru_cache(maxsize=4)
def coordinates_of(transform: QuickTransform) -> Coordinates:
    """Return the scales on which surrogates take these inputs, from typical points and from far corners."""
    scores = normal_points(transform.dimension, 512, np.random.default_rng(0))
    corners = np.vstack([np.sign(scores[:32]), np.outer([-1, 1], np.ones(transform.dimension))])
    far = transform.of_scores(FARTHEST * corners)
    return Coordinates(transform.of_scores(scores), np.array([far.min(axis=0), far.max(axis=0)]))


def derived_formulas(runs: Runs, problem: Problem) -> dict[int, Formula]:
    """Return the formula of each derived output whose function is at hand, by its column."""
    sources = np.arange(len(runs.model_names))
    return {
        column: Formula(sources, problem.derived[name].of_predictions(runs), _usual(runs.outputs[:, column]))
        for column, name in enumerate(runs.derived_names, len(sources))
        if name in problem.derived
    }


def _usual(values: Array) -> float:
    return 0.0 if np.isnan(values).all() else float(np.nanmedian(values))


class Target(NamedTuple):
    """A statistic that decides where runs go, its ``column`` in the table, and the ``output`` whose width it takes."""

    statistic: BuiltIn
    column: int
    output: int


class Table:
    """The values that a stage fits.

    Attributes
    ----------
    values : array of shape (runs, columns)
        The columns are the ``outputs``, then the parts of an event, then the margins that guide.
    formulas : dict
        For each column that is computed from others, how.
    margins : dict
        For each column that is a margin, its name.
    targets : list of Target
    """

    def __init__(self, runs: Runs, problem: Problem) -> None:
        self._runs = runs
        self._problem = problem
        self.outputs = len(runs.output_names)
        self.values = np.column_stack([runs.outputs, runs.parts])
        self.formulas = derived_formulas(runs, problem)
        if problem.margin_of and runs.parts.size:
            self.formulas[0] = Formula(np.arange(self.outputs, self.values.shape[1]), problem.margin_of)
        self.margins: dict[int, str] = {}

        targets = set()
        for statistic in problem.goal.statistics:
            targets.update(self._add_targets(statistic))
        # Their order is not the user's, which must not matter.
        self.targets = sorted(targets, key=lambda target: (target.column, repr(target.statistic)))

    def _add_targets(self, statistic: Statistic) -> list[Target]:
        """Return the targets of a statistic, and add a column for each margin that it needs."""
        if statistic.guiding is None:
            return []
        columns = self._problem.goal.wanted_columns(statistic, self._runs.output_names)
        if not statistic.joins_outputs:
            columns = _representatives(columns, len(self._runs.model_names))
        if margins := margins_of(statistic, columns, self._runs.outputs):
            return [Target(OCCURS, self._add_margin(margin), int(margin.columns[0])) for margin in margins]
        guiding = statistic.guiding
        return [self._target_of(guiding, column) for column in columns.tolist()]

    def _target_of(self, statistic: BuiltIn, column: int) -> Target:
        if isinstance(statistic, Probability):
            statistic = clear_of_ties(statistic, self.values[:, column]).condition
        return Target(statistic, column, column)

    def _add_margin(self, margin: Margin) -> int:
        column = self.values.shape[1]
        self.values = np.hstack([self.values, margin.of_runs(self._runs.outputs)])
        self.formulas[column] = Formula(margin.columns, margin)
        self.margins[column] = margin.name
        return column

    @property
    def columns(self) -> Array:
        """The columns that guide."""
        return np.unique([target.column for target in self.targets]).astype(int)

    def fit(self, untaught: Array, earlier: TrainingData | None, starts: Array, reconsider: bool) -> "Training":
        """Fit the surrogates, from these hyperparameters, without the runs that ``untaught`` marks."""
        data = self._data(untaught)
        coordinates = coordinates_of(self._problem.transform.quick)
        components, starts = best_fit(coordinates, data, earlier and self.widened(earlier), starts, reconsider)
        return self._training(data, components, starts)

    def fit_with(self, coarse: TrainingData, untaught: Array, starts: Array, reconsider: bool) -> "Training":
        """Fit surrogates that also learn from these coarse runs, which have all columns of the table."""
        data = replace(self._data(untaught), coarse=coarse)
        components = Components(coordinates_of(self._problem.transform.quick), data, starts, reconsider)
        return self._training(data, components, components.hyperparameters)

    @property
    def _composed(self) -> list[int]:
        """The outputs that are computed from others, and so may be predicted in either of two ways."""
        return [column for column in self.formulas if column not in self.margins]

    def _data(self, untaught: Array) -> TrainingData:
        values = np.where(untaught[:, None], np.nan, self.values)
        values[:, list(self.margins)] = np.nan  # a margin is never fitted, only computed from its parts
        composed = self._composed

        wanted = set(self.columns.tolist())
        for column in self.margins:
            wanted.update(self.formulas[column].sources.tolist())
        wanted -= set(self.formulas)
        are_few = len(wanted) <= (SETTINGS.own_fits_of_parts if self.margins else SETTINGS.own_fits)
        with_own_fit = {*composed, *_active_parts([self.formulas[column] for column in composed], values)}
        if are_few:
            with_own_fit |= wanted
        are_parts = bool(composed or (self.margins and not are_few))
        return TrainingData(self._runs.inputs, values, self._own_surrogate(), sorted(with_own_fit), are_parts)

    def _training(self, data: TrainingData, components: Components, starts: Array) -> "Training":
        values = data.outputs
        # A composed output is read from its parts, unless its own fit predicts it better.
        output_map = OutputMap(components.basis, dict(self.formulas))
        left_out = components.left_out().values[: len(values)]
        for column in self._composed:
            from_own_fit = OutputMap(components.basis).values(left_out, column)
            if not predicts_no_worse(values[:, [column]], output_map.values(left_out, column), from_own_fit):
                del output_map.formulas[column]
        return Training(self, self._problem.transform.quick, components, output_map, starts)

    def _padded(self, outputs: Array, fill: float) -> Array:
        """Return the outputs with as many columns as the table has."""
        return np.pad(outputs, [(0, 0), (0, self.values.shape[1] - outputs.shape[1])], constant_values=fill)

    def _own_surrogate(self) -> Callable[[Array], Array] | None:
        """Return the user's own surrogate, as a function that predicts all columns of the table."""
        function = self._problem.surrogate
        if function is None:
            return None
        return lambda x: self._padded(validate.finite_table(function(to_sample(x)), "the output of surrogate"), 0.0)

    def widened(self, others: TrainingData, parts: Array | None = None) -> TrainingData:
        """Return other runs with all columns of the table. Their derived outputs are computed here."""
        outputs = self._padded(others.outputs, np.nan)
        if parts is not None and parts.shape[1] == self._runs.parts.shape[1]:
            outputs[:, self.outputs : self.outputs + parts.shape[1]] = parts
        for column, formula in self.formulas.items():
            if 0 < column < self.outputs:
                outputs[:, column] = replace(formula, usual=np.nan)(others.outputs)
        return TrainingData(others.inputs, outputs)


def _representatives(columns: Array, model_outputs: int) -> Array:
    """Return a few evenly spaced outputs of the model, which stand for many, and every derived one."""
    of_model = columns[columns < model_outputs]
    step = max(math.ceil(len(of_model) / SETTINGS.own_fits_of_parts), 1)
    return np.union1d(of_model[::step], columns[columns >= model_outputs])


def _active_parts(formulas: list[Formula], values: Array) -> list[int]:
    """Return the few parts that the formulas respond to, such as the times at which a curve peaks, or else none."""
    responses = np.zeros(values.shape[1])
    for formula in formulas:
        if SETTINGS.own_fits_of_parts < len(formula.sources) <= _MOST_PARTS:
            responses[formula.sources] += _responses(formula, values[:, formula.sources])
    count = min(SETTINGS.own_fits_of_parts, np.count_nonzero(responses))
    largest = np.argsort(-responses)[:count]
    if responses[largest].sum() > SETTINGS.active_share * responses.sum():
        return largest.tolist()
    return []


def _responses(formula: Formula, parts: Array) -> Array:
    """Return each part's share in the change of a formula when the parts move in turn, summed over the latest runs."""
    parts = parts[~np.isnan(parts).any(axis=1)][-_RESPONDING_RUNS:]
    if not len(parts):
        return np.zeros(parts.shape[1])
    moved = parts[:, None] + np.diag(parts.std(axis=0) / 10)  # (runs, the part that moves, parts)
    values = formula(moved.reshape(-1, parts.shape[1])).reshape(parts.shape)
    changes = np.abs(values - formula(parts)[:, None])
    shares = changes / np.maximum(changes.sum(axis=1, keepdims=True), 1e-300)
    return shares.sum(axis=0)


class OnProposal(NamedTuple):
    """A proposal, with the components that a surrogate predicts at its candidates and on its pool."""

    proposal: Proposal
    at_candidates: Posterior
    at_pool: Array


@dataclass(frozen=True, eq=False)
class Training:
    """The surrogates of the columns of a table. They take inputs."""

    table: Table
    transform: QuickTransform
    components: Components
    output_map: OutputMap
    hyperparameters: Array

    def of_column(self, column: int) -> Composed:
        """Return a surrogate of one column, which computes no more than that needs."""
        components = self.components.only_for(self.output_map.fitted_columns(column))
        return Composed(components, self.output_map.with_basis(components.basis), column)

    def left_out(self, runs: int) -> Posterior:
        """Return the prediction of each of the study's own runs from all the others, in the columns that guide."""
        columns = [self.of_column(column).left_out() for column in self.table.columns]
        return Posterior(*np.concatenate(columns, axis=2)[:, :runs])

    @property
    def fitted_outputs(self) -> Array:
        """The columns of the outputs that are predicted by a fit, and not by a formula."""
        return np.setdiff1d(np.arange(self.table.outputs), list(self.output_map.formulas)).astype(int)

    def of_all(self) -> tuple[Components, OutputMap]:
        """Return the surrogates of all columns, without the fits that lost to a formula."""
        columns = [self.fitted_outputs, *map(self.output_map.fitted_columns, self.output_map.formulas)]
        components = self.components.only_for(np.concatenate(columns))
        return components, self.output_map.with_basis(components.basis)

    def on_proposal(self, proposal: Proposal) -> OnProposal:
        """Return the components that it predicts at the candidates and on the pool of a stage."""
        components, _ = self.of_all()
        at_candidates = components.posterior(self.transform.of_scores(proposal.candidates.scores()))
        return OnProposal(proposal, at_candidates, components.mean(self.transform.of_scores(proposal.pool.scores())))

    def at_coarse_runs(self, phase: CoarsePhase, outputs: Array | None) -> Array:
        """Return the components at the coarse runs of a stage, before and after they have given these outputs.

        The shape is (2, 3, coarse runs, components). If the outputs are None, each run gives just what is expected.
        """
        components, _ = self.of_all()
        return np.array(components.posteriors(self.transform.of_scores(phase.scores), outputs))

    def predictions(self, scores: Array, known: OnProposal) -> tuple[Predictions, ...]:
        """Return the predictions of a stage that has no coarse runs, and its main runs at these scores."""
        components, _ = self.of_all()
        at_runs = np.array(components.posterior(self.transform.of_scores(scores)))
        return self._predictions(at_runs, np.array([at_runs[:, :0]] * 2), known)

    def predictions_in_two_phases(
        self, phase: CoarsePhase, at_coarse_runs: Array, known: OnProposal
    ) -> tuple[Predictions, ...]:
        """Return the predictions of a stage whose main runs are made at some of its coarse ones."""
        _, after = at_coarse_runs
        return self._predictions(after[:, phase.main_rows], at_coarse_runs[:, :, phase.probes :], known)

    def _predictions(self, at_runs: Array, at_coarse_runs: Array, known: OnProposal) -> tuple[Predictions, ...]:
        components, output_map = self.of_all()
        proposal = known.proposal
        of_all_columns = Predictions(
            columns=np.arange(len(components.basis.offset)),
            basis=components.basis,
            at_runs=at_runs,
            at_candidates=np.array(known.at_candidates),
            at_pool=known.at_pool,
            left_out=single(components.left_out().values[proposal.far_runs]),
            at_coarse_runs=at_coarse_runs,
        )

        composed = []
        for column in output_map.formulas:
            name = self.table.margins.get(column, "")
            columns = np.array([] if name else [column], dtype=np.int64)
            composed.append(of_all_columns.composed(output_map, column, columns, name))
        if not len(self.fitted_outputs):
            return tuple(composed)
        share_of_storage = 0.5 if composed else 1
        return proposal.stored(of_all_columns.select(self.fitted_outputs), share_of_storage), *composed
