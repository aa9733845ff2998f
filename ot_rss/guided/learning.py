"""From the runs so far to the record of the next stage: fit the surrogate, choose the probes, and plan the runs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.estimation.statistics import Event
from ot_rss.guided.aims import Aims
from ot_rss.guided.coarse_phase import with_main_runs
from ot_rss.guided.failure_model import FailureModel
from ot_rss.guided.planner import Planner
from ot_rss.guided.rare_categories import category_scores
from ot_rss.guided.stage import CoarsePhase, Placement, Span, Stage
from ot_rss.guided.training import OnProposal, Table, Training, derived_formulas
from ot_rss.guided.twins import Twins, twin_scores
from ot_rss.state.failure_policy import Failures
from ot_rss.state.plan import Problem
from ot_rss.state.runs import Runs
from ot_rss.surrogates.components import TrainingData
from ot_rss.surrogates.earlier_runs import predicts_no_worse

# A larger output of a coarse model is as good as a failure, since its square would overflow.
_LARGEST_OUTPUT = 1e60


@dataclass(frozen=True, eq=False)
class History:
    """The runs before a stage.

    Attributes
    ----------
    spans : list of Span
        The stages that made them.
    scores : array of shape (runs, inputs)
    weights : array of shape (runs,)
    earlier : TrainingData or None
        Runs from elsewhere, which only teach.
    coarse_rows : range
        The coarse runs that may teach.
    """

    runs: Runs
    spans: list[Span]
    scores: Array
    weights: Array
    earlier: TrainingData | None
    coarse_rows: range = range(0)

    def coarse_runs(self, rows: range, table: Table, problem: Problem) -> TrainingData:
        """Return some coarse runs, with all columns of the table."""
        coarse = problem.coarse
        assert coarse
        outputs = coarse.outputs_like(self.runs, rows)
        data = TrainingData(coarse.runs.inputs[rows], np.where(np.abs(outputs) < _LARGEST_OUTPUT, outputs, np.nan))
        return table.widened(data, coarse.runs.parts[rows])

    def failures(self, problem: Problem) -> Failures:
        return Failures.of(self.runs, self.runs.size, problem.goal.failure_policy)

    def failure_models(self, table: Table, problem: Problem) -> list[FailureModel]:
        """Return what the failed runs mean for each target of the table."""
        failures = self.failures(problem)
        law = problem.transform.quick
        models = []
        for target in table.targets:
            missing = np.isnan(table.values[:, target.column])
            of_event = isinstance(target.statistic, Event)
            models.append(FailureModel.of(self.scores, missing, failures, law, problem.categories, of_event))
        return models

    def twins(self, table: Table) -> Twins:
        """Return the runs with their twins, and with what their stages had expected of them."""
        expected = np.full((3, self.runs.size, len(table.columns)), np.nan)  # the three parts of a posterior
        pairs = [np.empty((0, 2), dtype=np.int64)]
        for span in self.spans:
            stage = span.stage
            if stage.placement:
                originals = stage.placement.twin_of
                probes = span.start + np.arange(stage.probes)
                pairs.append(np.column_stack([originals, probes])[originals >= 0])
            for place, column in enumerate(table.columns):
                if predicted := stage.at_runs(table.margins.get(column) or np.array([column])):
                    expected[:, span.ids, place] = np.array(predicted)[:, : span.runs, 0]
        failed = self.runs.failed(self.runs.size)
        values = np.where(failed[:, None], np.nan, table.values[:, table.columns])
        return Twins(values, Posterior(*expected), self.scores, self.weights, np.vstack(pairs))


def stage_from_earlier_runs(
    table: Table, history: History, problem: Problem, size: int, rng: np.random.Generator
) -> Stage:
    """Return a first stage that is guided by runs from elsewhere, in place of the pilot."""
    training = table.fit(np.zeros(0, dtype=bool), history.earlier, np.empty(0), reconsider=True)
    no_glitches = np.empty((0, 2), dtype=np.int64)
    planner = Planner(training, problem, history.failure_models(table, problem), no_glitches, size, rng)
    no_probes = Placement(history.scores, np.empty(0))
    placement, known = planner.draw_runs(no_probes, far_runs=np.arange(0))
    predictions = training.predictions(placement.scores, known)
    return Stage(len(placement.scores), 0, training.hyperparameters, placement, known.proposal, predictions)


class Fitted(NamedTuple):
    """The surrogate of a stage, with what it predicts on the stage's proposal."""

    training: Training
    known: OnProposal


def guided_stage(
    table: Table, history: History, problem: Problem, last: Stage, reconsider: bool, size: int, rng: np.random.Generator
) -> tuple[Stage, Fitted | None]:
    """Return the stage after ``last``. It has no placement if guidance does not promise to beat plain runs.

    If it awaits coarse runs, its surrogate comes with it.
    """
    runs = history.runs.size
    twins = history.twins(table)
    untaught = twins.not_to_teach(glitches_known=len(last.glitches) > 0)
    training = table.fit(untaught, history.earlier, last.hyperparameters, reconsider)
    stage = Stage(size, 0, training.hyperparameters)
    coarse = None
    coarse_runs = history.coarse_runs(history.coarse_rows, table, problem) if history.coarse_rows else None
    if coarse_runs and _resembles_main_model(coarse_runs, history.runs.inputs, table):
        with_coarse = table.fit_with(coarse_runs, untaught, last.coarse_hyperparameters, reconsider)
        stage = replace(stage, coarse_hyperparameters=with_coarse.hyperparameters)
        if _coarse_model_pays(with_coarse, training, runs, problem):
            training, coarse = with_coarse, problem.coarse

    left_out = training.left_out(runs)
    standing_out = twins.standing_out(left_out)
    glitches = twins.glitches(standing_out, last.glitches)
    stage = replace(stage, glitches=glitches, noisy=bool(twins.differ.any()))
    planner = Planner(training, problem, history.failure_models(table, problem), glitches, size, rng, coarse)

    repeated = twins.to_repeat(left_out, standing_out, glitches_known=len(glitches) > 0, most=size // 2)
    has_threshold = not all(target.influence.smooth for target in planner.targets)
    if has_threshold and not len(repeated) and twins.may_be_noisy(left_out):
        repeated = np.array([twins.most_central()])
    of_failures = np.vstack([region.probes(rng) for region in planner.failing_regions])[: size // 2]

    has_open_questions = len(np.intersect1d(repeated, standing_out)) or len(of_failures)
    least_gain = max((gain for start, gain in SETTINGS.least_gains if runs >= start), default=0)
    if least_gain and not coarse and not has_open_questions and planner.gain() < least_gain:
        return stage, None

    least_mass = SETTINGS.sought_category * min(target.affordable_mass for target in planner.targets)
    tried = history.runs.inputs[~history.failures(problem).random]
    central = history.scores[twins.most_central()]
    of_categories = category_scores(problem.transform, problem.categories, tried, central, least_mass)

    scores = np.vstack([twin_scores(history.scores[repeated], rng), of_categories, of_failures])
    twin_of = np.append(repeated, np.full(len(scores) - len(repeated), -1))
    probes = Placement(scores, np.zeros(len(scores)), twin_of)
    far_runs = np.flatnonzero(planner.aims.exploration.gaps())
    if not coarse:
        placement, known = planner.draw_runs(probes, far_runs)
        predictions = training.predictions(placement.scores, known)
        size = len(placement.scores)
        return replace(stage, size=size, placement=placement, proposal=known.proposal, predictions=predictions), None

    phase, size, known = planner.draw_coarse_runs(probes, far_runs)
    at_coarse_runs = training.at_coarse_runs(phase, None)
    phase, placement = with_main_runs(phase, probes, planner.aims, Posterior(*at_coarse_runs[1]), size, rng)
    predictions = training.predictions_in_two_phases(phase, at_coarse_runs, known)
    stage = replace(stage, size=len(placement.scores), placement=placement, proposal=known.proposal)
    return replace(stage, predictions=predictions, coarse=phase), Fitted(training, known)


def _resembles_main_model(coarse_runs: TrainingData, inputs: Array, table: Table) -> bool:
    """Return whether any output of the coarse model follows the main one. If none does, a fit could only be lucky."""
    paired = coarse_runs.outputs_at(inputs)
    pairs = np.ma.masked_invalid([paired + 0 * table.values, table.values + 0 * paired])  # (2, runs, columns)
    coarse, main = pairs - pairs.mean(axis=1, keepdims=True)
    correlations = (coarse * main).sum(axis=0) / np.ma.sqrt(np.square(coarse).sum(axis=0) * np.square(main).sum(axis=0))
    return bool((np.abs(np.ma.filled(correlations, 0.0)) > SETTINGS.least_correlation).any())


def _coarse_model_pays(with_coarse: Training, without: Training, runs: int, problem: Problem) -> bool:
    """Return whether the coarse runs cut the errors of the surrogate by more than they cost.

    The latest runs decide, since they lie where the goal needs them.
    """
    assert problem.coarse
    latest = slice(-max(runs // 2, SETTINGS.least_pilot), None)
    values = without.table.values[latest, without.table.columns]
    predictions = without.left_out(runs).values[latest], with_coarse.left_out(runs).values[latest]
    least_gain = SETTINGS.least_coarse_gain * (1 + SETTINGS.least_coarse_ratio * problem.coarse.cost)
    return not predicts_no_worse(values, *predictions, handicap=least_gain**-0.5)


def fitted_again(stage: Stage, history: History, problem: Problem, last: Stage, reconsider: bool) -> Fitted:
    """Return the surrogate of a stage that has coarse runs, as it was when the stage was planned after ``last``."""
    assert stage.proposal
    table = Table(history.runs, problem)
    untaught = history.twins(table).not_to_teach(glitches_known=len(last.glitches) > 0)
    coarse_runs = history.coarse_runs(history.coarse_rows, table, problem)
    training = table.fit_with(coarse_runs, untaught, last.coarse_hyperparameters, reconsider)
    return Fitted(training, training.on_proposal(stage.proposal))


def second_phase(stage: Stage, fitted: Fitted, history: History, problem: Problem, rng: np.random.Generator) -> Stage:
    """Return the stage with its main runs, which are drawn now that its coarse runs have ended."""
    assert stage.coarse and stage.placement
    training, known = fitted
    failures = history.failure_models(training.table, problem)
    aims = Aims(training, problem.goal, failures, stage.glitches, known.proposal.candidates, known.at_candidates)
    at_coarse_runs = _at_coarse_runs(stage.coarse, training, history, problem)

    probes = Placement(stage.placement.scores[: stage.probes], np.zeros(stage.probes), stage.placement.twin_of)
    size = len(stage.placement.scores) - stage.probes
    phase, placement = with_main_runs(stage.coarse, probes, aims, Posterior(*at_coarse_runs[1]), size, rng)
    predictions = training.predictions_in_two_phases(phase, at_coarse_runs, known)
    return replace(stage, placement=placement, predictions=predictions, coarse=replace(phase, is_awaited=False))


def _at_coarse_runs(phase: CoarsePhase, training: Training, history: History, problem: Problem) -> Array:
    """Return the components at the coarse runs of a stage, before and after them, as far as they have ended."""
    assert problem.coarse
    if problem.coarse.runs.prefix < phase.end:
        return training.at_coarse_runs(phase, None)
    made = history.coarse_runs(range(phase.start, phase.end), training.table, problem)
    return training.at_coarse_runs(phase, made.outputs)


def with_missing_predictions(stage: Stage, history: History, problem: Problem) -> Stage:
    """Return the stage with the predictions that it lacks, from the same runs that it was planned from."""
    assert stage.placement and stage.proposal
    runs = history.runs
    if stage.predictions:
        return _with_derived_predictions(stage, runs, problem)
    if not runs.has_outputs or not problem.goal.fits(runs.output_names):
        return stage
    table = Table(runs, problem)
    if not table.targets:
        return stage
    if not stage.has_inputs:
        return replace(stage, proposal=None)
    if stage.coarse:
        training, known = fitted_again(stage, history, problem, Stage(0, 0), reconsider=True)
        at_coarse_runs = _at_coarse_runs(stage.coarse, training, history, problem)
        return replace(stage, predictions=training.predictions_in_two_phases(stage.coarse, at_coarse_runs, known))
    # The fit does without earlier runs: they may have been added since, and may be a log of this very stage.
    untaught = history.twins(table).not_to_teach(glitches_known=False)
    training = table.fit(untaught, None, np.empty(0), reconsider=True)
    predictions = training.predictions(stage.placement.scores, training.on_proposal(stage.proposal))
    return replace(stage, hyperparameters=training.hyperparameters, predictions=predictions)


def _with_derived_predictions(stage: Stage, runs: Runs, problem: Problem) -> Stage:
    """Return the stage with each new derived output computed from its predictions of the model's outputs."""
    parts = stage.of_columns(np.arange(len(runs.model_names)))
    if parts is None:
        return stage
    formulas = derived_formulas(runs, problem)
    missing = [column for column in formulas if column not in stage.predicted]
    if not missing:
        return stage
    added = [parts.through(formulas[column], np.array([column])) for column in missing]
    return replace(stage, predictions=(*stage.predictions, *added))
