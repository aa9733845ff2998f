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
from ot_rss.estimation.limits import OCCURS, Margin
from ot_rss.estimation.statistics import BuiltIn, Statistic
from ot_rss.experiments.quick import QuickTransform
from ot_rss.guided.proposal import FARTHEST, normal_points
from ot_rss.guided.stage import Predictions, Proposal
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
        return [Target(statistic.guiding, column, column) for column in columns.tolist()]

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
        values = np.where(untaught[:, None], np.nan, self.values)
        values[:, list(self.margins)] = np.nan  # a margin is never fitted, only computed from its parts
        composed = [column for column in self.formulas if column not in self.margins]

        wanted = set(self.columns.tolist())
        for column in self.margins:
            wanted.update(self.formulas[column].sources.tolist())
        wanted -= set(self.formulas)
        are_few = len(wanted) <= (SETTINGS.own_fits_of_parts if self.margins else SETTINGS.own_fits)
        with_own_fit = {*composed, *_active_parts([self.formulas[column] for column in composed], values)}
        if are_few:
            with_own_fit |= wanted
        are_parts = bool(composed or (self.margins and not are_few))

        data = TrainingData(self._runs.inputs, values, self._coarse(), sorted(with_own_fit), are_parts)
        transform = self._problem.transform.quick
        components, starts = best_fit(coordinates_of(transform), data, self._widened(earlier), starts, reconsider)

        # A composed output is read from its parts, unless its own fit predicts it better.
        output_map = OutputMap(components.basis, dict(self.formulas))
        left_out = components.left_out().values[: len(values)]
        for column in composed:
            from_own_fit = OutputMap(components.basis).values(left_out, column)
            if not predicts_no_worse(values[:, [column]], output_map.values(left_out, column), from_own_fit):
                del output_map.formulas[column]
        return Training(self, transform, components, output_map, starts)

    def _padded(self, outputs: Array, fill: float) -> Array:
        """Return the outputs with as many columns as the table has."""
        return np.pad(outputs, [(0, 0), (0, self.values.shape[1] - outputs.shape[1])], constant_values=fill)

    def _coarse(self) -> Callable[[Array], Array] | None:
        """Return the user's own surrogate, as a function that predicts all columns of the table."""
        function = self._problem.surrogate
        if function is None:
            return None
        return lambda x: self._padded(validate.finite_table(function(to_sample(x)), "the output of surrogate"), 0.0)

    def _widened(self, earlier: TrainingData | None) -> TrainingData | None:
        """Return the earlier runs with all columns of the table. Their derived outputs are computed here."""
        if earlier is None:
            return None
        outputs = self._padded(earlier.outputs, np.nan)
        for column, formula in self.formulas.items():
            if 0 < column < self.outputs:
                outputs[:, column] = replace(formula, usual=np.nan)(earlier.outputs)
        return TrainingData(earlier.inputs, outputs)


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

    @property
    def fitted_outputs(self) -> Array:
        """The columns of the outputs that are predicted by a fit, and not by a formula."""
        return np.setdiff1d(np.arange(self.table.outputs), list(self.output_map.formulas)).astype(int)

    def of_all(self) -> tuple[Components, OutputMap]:
        """Return the surrogates of all columns, without the fits that lost to a formula."""
        columns = [self.fitted_outputs, *map(self.output_map.fitted_columns, self.output_map.formulas)]
        components = self.components.only_for(np.concatenate(columns))
        return components, self.output_map.with_basis(components.basis)

    def predictions(
        self, scores: Array, proposal: Proposal, at_candidates: Array | None = None, at_pool: Array | None = None
    ) -> tuple[Predictions, ...]:
        """Return the predictions at runs of these scores, and on the proposal, where they may be known already."""
        components, output_map = self.of_all()
        inputs_of = self.transform.of_scores
        if at_candidates is None or at_pool is None:
            at_candidates = np.array(components.posterior(inputs_of(proposal.candidates.scores())))
            at_pool = components.mean(inputs_of(proposal.pool.scores()))
        of_all_columns = Predictions(
            columns=np.arange(len(components.basis.offset)),
            basis=components.basis,
            at_runs=np.array(components.posterior(inputs_of(scores))),
            at_candidates=at_candidates,
            at_pool=at_pool,
            left_out=single(components.left_out().values[proposal.far_runs]),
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
