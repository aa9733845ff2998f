"""What a stage learns from the runs before it: the table that is fitted, the fit, and its predictions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ot_rss._support import validate
from ot_rss._support.convert import to_sample
from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.limits import OCCURS, Margin
from ot_rss.estimation.statistics import BuiltIn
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
    scores = normal_points(transform.dimension, 512, np.random.default_rng(0))
    corners = np.vstack([np.sign(scores[:32]), np.outer([-1, 1], np.ones(transform.dimension))])
    far = transform.of_scores(FARTHEST * corners)
    return Coordinates(transform.of_scores(scores), np.array([far.min(axis=0), far.max(axis=0)]))


def derived_formulas(runs: Runs, problem: Problem) -> dict[int, Formula]:
    """By column, for each derived output whose function is at hand."""
    sources = np.arange(len(runs.model_names))
    return {
        column: Formula(sources, problem.derived[name].of_predictions(runs), _usual(runs.outputs[:, column]))
        for column, name in enumerate(runs.derived_names, len(sources))
        if name in problem.derived
    }


def _usual(values: Array) -> float:
    return 0.0 if np.isnan(values).all() else float(np.nanmedian(values))


class Table:
    """Its columns are the outputs, the parts of an event, and the margins that guide.

    ``targets`` are the statistics, each with a column, that decide where runs go.
    """

    def __init__(self, runs: Runs, problem: Problem) -> None:
        self._runs, self._problem = runs, problem
        self.outputs, self.formulas = len(runs.output_names), derived_formulas(runs, problem)
        self.values = np.column_stack([runs.outputs, runs.parts])
        if problem.margin_of and runs.parts.size:
            self.formulas[0] = Formula(np.arange(self.outputs, self.values.shape[1]), problem.margin_of)
        self.margins: dict[int, str] = {}
        targets: set[tuple[Any, int, int]] = set()
        for statistic in (each for each in problem.goal.statistics if each.guiding):
            wanted = problem.goal.wanted_columns(statistic, runs.output_names)
            columns = wanted if statistic.joins_outputs else _few(wanted, len(runs.model_names))
            margins = margins_of(statistic, columns, runs.outputs)
            targets |= {(OCCURS, self._add(each), int(each.columns[0])) for each in margins}
            targets |= {(statistic.guiding, int(each), int(each)) for each in columns if not margins}
        #: Each with the output whose width it takes. Their order is not the user's, which must not matter.
        self.targets: list[tuple[BuiltIn, int, int]] = sorted(targets, key=lambda each: (each[1], repr(each[0])))

    @property
    def columns(self) -> Array:
        return np.unique([column for _, column, _ in self.targets]).astype(int)

    def _add(self, margin: Margin) -> int:
        column = self.values.shape[1]
        self.values = np.hstack([self.values, margin.of_runs(self._runs.outputs)])
        self.formulas[column], self.margins[column] = Formula(margin.columns, margin), margin.name
        return column

    def fit(self, left_out: Array, earlier: TrainingData | None, starts: Array, reconsider: bool) -> "Training":
        """Without the runs that ``left_out`` marks."""
        values = np.where(left_out[:, None], np.nan, self.values)
        values[:, list(self.margins)] = np.nan
        composed = [column for column in self.formulas if column not in self.margins]
        wanted = {*self.columns.tolist(), *(j for each in self.margins for j in self.formulas[each].sources.tolist())}
        wanted -= set(self.formulas)
        few = len(wanted) <= SETTINGS.own_fits[bool(self.margins)]
        active = _active_parts([self.formulas[column] for column in composed], values)
        leading = sorted({*(wanted if few else ()), *composed, *active})
        are_parts = bool(composed or (self.margins and not few))
        data = TrainingData(self._runs.inputs, values, self._coarse(), leading, are_parts)
        transform = self._problem.transform.quick
        components, starts = best_fit(coordinates_of(transform), data, self._widened(earlier), starts, reconsider)
        output_map, known = (
            OutputMap(components.basis, dict(self.formulas)),
            components.left_out().values[: len(values)],
        )
        for column in composed:
            direct = OutputMap(components.basis).values(known, column)
            if not predicts_no_worse(values[:, [column]], output_map.values(known, column), direct):
                del output_map.formulas[column]
        return Training(self, transform, components, output_map, starts)

    def _padded(self, outputs: Array, fill: float) -> Array:
        return np.pad(outputs, [(0, 0), (0, self.values.shape[1] - outputs.shape[1])], constant_values=fill)

    def _coarse(self) -> Callable[[Array], Array] | None:
        function = self._problem.surrogate
        if function is None:
            return None
        return lambda x: self._padded(validate.finite_table(function(to_sample(x)), "the output of surrogate"), 0.0)

    def _widened(self, earlier: TrainingData | None) -> TrainingData | None:
        if earlier is None:
            return None
        outputs = self._padded(earlier.outputs, np.nan)
        for column in (column for column in self.formulas if 0 < column < self.outputs):
            outputs[:, column] = replace(self.formulas[column], usual=np.nan)(earlier.outputs)
        return TrainingData(earlier.inputs, outputs)


def _few(columns: Array, of_model: int) -> Array:
    """A few outputs stand for many, but none for a derived one."""
    own = columns[columns < of_model]
    return np.union1d(own[:: max(-(-len(own) // SETTINGS.own_fits[1]), 1)], columns[columns >= of_model])


def _active_parts(formulas: list[Formula], values: Array) -> list[int]:
    """The few parts that the formulas respond to at the latest runs, such as the times at which a curve peaks."""
    responses = np.zeros(values.shape[1])
    for formula in (each for each in formulas if SETTINGS.own_fits[1] < len(each.sources) <= _MOST_PARTS):
        rows = values[:, formula.sources]
        rows = rows[~np.isnan(rows).any(axis=1)][-_RESPONDING_RUNS:]
        if len(rows):
            moved = rows[:, None] + np.diag(rows.std(axis=0) / 10)
            changes = np.abs(formula(moved.reshape(-1, rows.shape[1])).reshape(rows.shape) - formula(rows)[:, None])
            responses[formula.sources] += (changes / np.maximum(changes.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
    first = np.argsort(-responses)[: min(SETTINGS.own_fits[1], np.count_nonzero(responses))]
    return first.tolist() if responses[first].sum() > SETTINGS.active_share * responses.sum() else []


@dataclass(frozen=True, eq=False)
class Training:
    """The surrogates of the columns of a table. They take inputs."""

    table: Table
    transform: QuickTransform
    components: Components
    output_map: OutputMap
    hyperparameters: Array

    def of_column(self, column: int) -> Composed:
        components = self.components.only_for(self.output_map.fitted_columns(column))
        return Composed(components, self.output_map.with_basis(components.basis), column)

    @property
    def fitted_outputs(self) -> Array:
        return np.setdiff1d(np.arange(self.table.outputs), list(self.output_map.formulas)).astype(int)

    def of_all(self) -> tuple[Components, OutputMap]:
        """Without the fits that lost to a formula."""
        columns = [self.fitted_outputs, *map(self.output_map.fitted_columns, self.output_map.formulas)]
        components = self.components.only_for(np.concatenate(columns))
        return components, self.output_map.with_basis(components.basis)

    def predictions(self, scores: Array, proposal: Proposal, known: dict[str, Array]) -> tuple[Predictions, ...]:
        """At runs of these scores and on the proposal. ``known`` may hold the components at those already."""
        (components, output_map), inputs = self.of_all(), self.transform.of_scores
        every = Predictions(
            np.arange(len(components.basis.offset)),
            components.basis,
            np.array(components.posterior(inputs(scores))),
            known["candidates"] if known else np.array(components.posterior(inputs(proposal.candidates.scores()))),
            known["pool"] if known else components.mean(inputs(proposal.pool.scores())),
            single(components.left_out().values[proposal.far_runs]),
        )
        composed = [
            every.composed(output_map, column, np.array([] if name else [column], dtype=np.int64), name)
            for column, name in ((each, self.table.margins.get(each, "")) for each in output_map.formulas)
        ]
        fitted = self.fitted_outputs
        return (*([proposal.stored(every.select(fitted), 0.5 if composed else 1)] if len(fitted) else []), *composed)
