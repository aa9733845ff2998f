"""From the runs so far to the record of the next stage: fit the surrogate, choose the probes, and plan the runs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.guided.coarse_learning import (
    Fitted,
    coarse_model_pays,
    predicted_again,
    predicted_at_coarse_runs,
    resembles_main_model,
)
from ot_rss.guided.coarse_phase import with_main_runs
from ot_rss.guided.history import History
from ot_rss.guided.planner import Planner
from ot_rss.guided.rare_categories import category_scores
from ot_rss.guided.stage import Placement, Stage
from ot_rss.guided.training import Table, Training, derived_formulas
from ot_rss.guided.twins import Twins, twin_scores
from ot_rss.state.coarse_runs import CoarseRuns
from ot_rss.state.plan import Problem
from ot_rss.state.runs import Runs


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


class _Fits(NamedTuple):
    """The surrogate that a stage uses, and a stage with the hyperparameters of all that were tried."""

    training: Training
    stage: Stage
    coarse: CoarseRuns | None


class _Lesson(NamedTuple):
    """What the runs so far teach. ``has_open_questions`` says that an odd run or a failure needs its probes."""

    stage: Stage
    planner: Planner
    repeated: Array
    of_failures: Array
    has_open_questions: bool


def _best_fits(
    table: Table, history: History, twins: Twins, problem: Problem, last: Stage, reconsider: bool, size: int
) -> _Fits:
    """Fit the surrogate, and use the coarse model if that pays."""
    untaught = twins.not_to_teach(glitches_known=len(last.glitches) > 0)
    training = table.fit(untaught, history.earlier, last.hyperparameters, reconsider)
    stage = Stage(size, 0, training.hyperparameters)
    coarse_runs = history.coarse_runs(history.coarse_rows, table, problem) if history.coarse_rows else None
    if coarse_runs and resembles_main_model(coarse_runs, history.runs.inputs, table):
        with_coarse = table.fit_with(coarse_runs, untaught, last.coarse_hyperparameters, reconsider)
        stage = replace(stage, coarse_hyperparameters=with_coarse.hyperparameters)
        if coarse_model_pays(with_coarse, training, history.runs.size, problem):
            return _Fits(with_coarse, stage, problem.coarse)
    return _Fits(training, stage, None)


def _lesson(
    fits: _Fits, history: History, twins: Twins, problem: Problem, last: Stage, rng: np.random.Generator
) -> _Lesson:
    """Find the glitches, search the tails, and choose the runs to repeat and the failures to probe."""
    training, stage, coarse = fits
    left_out = training.left_out(history.runs.size)
    standing_out = twins.standing_out(left_out)
    glitches = twins.glitches(standing_out, last.glitches)
    stage = replace(stage, glitches=glitches, noisy=bool(twins.differ.any()))
    failures = history.failure_models(training.table, problem)
    planner = Planner(training, problem, failures, glitches, stage.size, rng, coarse)

    repeated = twins.to_repeat(left_out, standing_out, glitches_known=len(glitches) > 0, most=stage.size // 2)
    has_threshold = not all(target.influence.smooth for target in planner.targets)
    if has_threshold and not len(repeated) and twins.may_be_noisy(left_out):
        repeated = np.array([twins.most_central()])
    most_of_failures = 0 if history.awaits_probes else stage.size // 2
    of_failures = np.vstack([region.probes(rng) for region in planner.failing_regions])[:most_of_failures]
    has_open_questions = bool(len(np.intersect1d(repeated, standing_out)) or len(of_failures))
    return _Lesson(stage, planner, repeated, of_failures, has_open_questions)


def _probes(lesson: _Lesson, history: History, twins: Twins, problem: Problem, rng: np.random.Generator) -> Placement:
    """Return the twins of the odd runs, the first runs of some categories, and the probes of lone failures."""
    least_mass = SETTINGS.sought_category * min(target.affordable_mass for target in lesson.planner.targets)
    tried = history.runs.inputs[~history.failures(problem).lost]
    central = history.scores[twins.most_central()]
    of_categories = category_scores(problem.transform, problem.categories, tried, central, least_mass)

    repeated = lesson.repeated
    scores = np.vstack([twin_scores(history.scores[repeated], rng), of_categories, lesson.of_failures])
    twin_of = np.append(repeated, np.full(len(scores) - len(repeated), -1))
    return Placement(scores, np.zeros(len(scores)), twin_of)


def guided_stage(
    table: Table, history: History, problem: Problem, last: Stage, reconsider: bool, size: int, rng: np.random.Generator
) -> tuple[Stage, Fitted | None]:
    """Return the stage after ``last``. It has no placement if guidance does not promise to beat plain runs.

    If it awaits coarse runs, its surrogate comes with it.
    """
    twins = history.twins(table)
    training, _, coarse = fits = _best_fits(table, history, twins, problem, last, reconsider, size)
    lesson = _lesson(fits, history, twins, problem, last, rng)
    stage, planner = lesson.stage, lesson.planner

    ended = history.runs.size - len(history.runs.under_way)
    least_gain = max((gain for start, gain in SETTINGS.least_gains if ended >= start), default=0)
    if least_gain and not coarse and not lesson.has_open_questions and planner.gain() < least_gain:
        return stage, None

    probes = _probes(lesson, history, twins, problem, rng)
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


def caught_up(
    early: Stage, history: History, problem: Problem, last: Stage, reconsider: bool, rng: np.random.Generator
) -> Stage:
    """Return a stage that was planned early, with its own points and with predictions from all the runs before it.

    Its chances are then all that depends on which runs ended first.
    """
    assert early.placement and early.proposal
    table = Table(history.runs, problem)
    twins = history.twins(table)
    size = len(early.placement.scores) - early.probes
    if early.coarse:
        untaught = twins.not_to_teach(glitches_known=len(last.glitches) > 0)
        coarse_runs = history.coarse_runs(history.coarse_rows, table, problem)
        training = table.fit_with(coarse_runs, untaught, last.coarse_hyperparameters, reconsider)
        fits = _Fits(
            training, replace(early, size=size, coarse_hyperparameters=training.hyperparameters), problem.coarse
        )
    else:
        fits = _best_fits(table, history, twins, problem, last, reconsider, size)
    lesson = _lesson(fits, history, twins, problem, last, rng)
    wanted = _probes(lesson, history, twins, problem, rng).twin_of

    known = lesson.planner.with_new_pool(early.proposal, np.flatnonzero(lesson.planner.aims.exploration.gaps()))
    if early.coarse:
        at_coarse_runs = predicted_at_coarse_runs(early.coarse, fits.training, history, problem)
        predictions = fits.training.predictions_in_two_phases(early.coarse, at_coarse_runs, known)
    else:
        predictions = fits.training.predictions(early.placement.scores, known)
    return replace(
        early,
        hyperparameters=lesson.stage.hyperparameters,
        coarse_hyperparameters=lesson.stage.coarse_hyperparameters if early.coarse else early.coarse_hyperparameters,
        glitches=lesson.stage.glitches,
        noisy=lesson.stage.noisy,
        proposal=known.proposal,
        predictions=predictions,
        is_early=False,
        missed_probes=wanted[~np.isin(wanted, early.twinned)],
    )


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
        return predicted_again(stage, history, problem)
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
