"""Learning from a coarse model: whether it pays, and the main runs that follow the coarse ones of a stage."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.guided.aims import Aims
from ot_rss.guided.coarse_phase import with_main_runs
from ot_rss.guided.history import History
from ot_rss.guided.stage import CoarsePhase, Placement, Stage
from ot_rss.guided.training import OnProposal, Table, Training
from ot_rss.state.plan import Problem
from ot_rss.surrogates.components import TrainingData
from ot_rss.surrogates.earlier_runs import predicts_no_worse


class Fitted(NamedTuple):
    """The surrogate of a stage, with what it predicts on the stage's proposal."""

    training: Training
    known: OnProposal


def resembles_main_model(coarse_runs: TrainingData, inputs: Array, table: Table) -> bool:
    """Return whether any output of the coarse model follows the main one. If none does, a fit could only be lucky."""
    pairs = np.array([coarse_runs.outputs_at(inputs), table.values])  # of shape (2, runs, columns)
    is_paired = ~np.isnan(pairs).any(axis=0)
    pairs = np.where(is_paired, pairs, 0.0)
    means = pairs.sum(axis=1, keepdims=True) / np.maximum(is_paired.sum(axis=0), 1)
    coarse, main = (pairs - means) * is_paired
    products = np.abs((coarse * main).sum(axis=0))
    norms = np.linalg.norm(coarse, axis=0) * np.linalg.norm(main, axis=0)
    return bool((products > SETTINGS.least_correlation * norms).any())


def coarse_model_pays(with_coarse: Training, without: Training, runs: int, problem: Problem) -> bool:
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
    at_coarse_runs = predicted_at_coarse_runs(stage.coarse, training, history, problem)

    probes = Placement(stage.placement.scores[: stage.probes], np.zeros(stage.probes), stage.placement.twin_of)
    size = len(stage.placement.scores) - stage.probes
    phase, placement = with_main_runs(stage.coarse, probes, aims, Posterior(*at_coarse_runs[1]), size, rng)
    predictions = training.predictions_in_two_phases(phase, at_coarse_runs, known)
    return replace(stage, placement=placement, predictions=predictions, coarse=replace(phase, is_awaited=False))


def predicted_again(stage: Stage, history: History, problem: Problem) -> Stage:
    """Return a stage that has coarse runs with new predictions, after a correction has made it lose its own."""
    assert stage.coarse
    training, known = fitted_again(stage, history, problem, Stage(0, 0), reconsider=True)
    at_coarse_runs = predicted_at_coarse_runs(stage.coarse, training, history, problem)
    return replace(stage, predictions=training.predictions_in_two_phases(stage.coarse, at_coarse_runs, known))


def predicted_at_coarse_runs(phase: CoarsePhase, training: Training, history: History, problem: Problem) -> Array:
    """Return the components at the coarse runs of a stage, before and after them, as far as they have ended."""
    assert problem.coarse
    if problem.coarse.runs.prefix < phase.end:
        return training.at_coarse_runs(phase, None)
    made = history.coarse_runs(range(phase.start, phase.end), training.table, problem)
    return training.at_coarse_runs(phase, made.outputs)
