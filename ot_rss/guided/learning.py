"""From the runs so far to the record of the next stage: fit, check, and plan."""

from dataclasses import dataclass, replace

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.estimation.statistics import Event
from ot_rss.guided.failure_model import FailureModel
from ot_rss.guided.planner import Planner
from ot_rss.guided.proposal import InputsNotKept
from ot_rss.guided.rare_categories import category_scores
from ot_rss.guided.stage import Placement, Span, Stage
from ot_rss.guided.training import Table, Training, derived_formulas
from ot_rss.guided.twins import Twins, twin_scores
from ot_rss.state.failure_policy import Failures
from ot_rss.state.plan import Problem
from ot_rss.state.runs import Runs
from ot_rss.surrogates.components import TrainingData


@dataclass(frozen=True, eq=False)
class History:
    """The runs before a stage."""

    runs: Runs
    spans: list[Span]
    scores: Array
    weights: Array
    earlier: TrainingData | None

    def failure_models(self, table: Table, problem: Problem) -> list[FailureModel]:
        """Return what the failed runs mean for each target of the table."""
        failures = Failures.of(self.runs, self.runs.size, problem.goal.failure_policy)
        missing, law = np.isnan(table.values), problem.transform.quick
        return [
            FailureModel.of(self.scores, missing[:, column], failures, law, problem.categories, isinstance(each, Event))
            for each, column, _ in table.targets
        ]

    def twins(self, table: Table) -> Twins:
        expected, pairs = np.full((3, self.runs.size, len(table.columns)), np.nan), [np.empty((0, 2), dtype=np.int64)]
        for span in self.spans:
            stage = span.stage
            if stage.placement:
                both = np.column_stack([stage.placement.twin_of, span.start + np.arange(stage.probes)])
                pairs.append(both[both[:, 0] >= 0])
            for place, column in enumerate(table.columns):
                if found := stage.at_runs(table.margins.get(column) or np.array([column])):
                    expected[:, span.ids, place] = np.array(found)[:, : span.runs, 0]
        values = np.where(self.runs.failed(self.runs.size)[:, None], np.nan, table.values[:, table.columns])
        return Twins(values, Posterior(*expected), self.scores, self.weights, np.vstack(pairs))


def guided_stage(
    table: Table, history: History, problem: Problem, last: Stage, reconsider: bool, size: int, rng: np.random.Generator
) -> Stage:
    """Without a placement, if guidance does not promise to beat plain runs."""
    total = history.runs.size
    if not total:
        training = table.fit(np.zeros(0, dtype=bool), history.earlier, last.hyperparameters, reconsider)
        planner = Planner(training, problem, history.failure_models(table, problem), last.glitches, size, rng)
        placed = planner.stage(Placement(history.scores, np.empty(0)), np.arange(0))
        return Stage(len(placed[0].scores), 0, training.hyperparameters, *placed)
    twins = history.twins(table)
    training = table.fit(twins.left_out(bool(len(last.glitches))), history.earlier, last.hyperparameters, reconsider)
    left_out = _left_out(training, total)
    standing_out = twins.standing_out(left_out)
    glitches = twins.glitches(standing_out, last.glitches)
    stage = Stage(size, 0, training.hyperparameters, glitches=glitches, noisy=bool(twins.differ.any()))
    planner = Planner(training, problem, history.failure_models(table, problem), glitches, size, rng)
    of_threshold = not all(target.influence.smooth for target in planner.targets)
    repeated = twins.to_repeat(left_out, standing_out, bool(len(glitches)), size // 2)
    if of_threshold and not len(repeated) and twins.may_be_noisy(left_out):
        repeated = np.array([twins.most_central()])
    least_gain = max((gain for start, gain in SETTINGS.least_gains if total >= start), default=0)
    probes = np.vstack([region.probes(rng) for region in planner.failing_regions])[: size // 2]
    has_questions = len(np.intersect1d(repeated, standing_out)) or len(probes)
    if least_gain and not has_questions and planner.gain() < least_gain:
        return stage
    least_mass = SETTINGS.sought_category * min(target.affordable_mass for target in planner.targets)
    base = history.scores[twins.most_central()]
    tried = history.runs.inputs[~Failures.of(history.runs, total, problem.goal.failure_policy).random]
    firsts = category_scores(problem.transform, problem.categories, tried, base, least_mass)
    scores = np.vstack([twin_scores(history.scores[repeated], rng), firsts, probes])
    checks = Placement(scores, np.zeros(len(scores)), np.append(repeated, np.full(len(firsts) + len(probes), -1)))
    placement, proposal, predictions = planner.stage(checks, np.flatnonzero(planner.reach.gaps()))
    return replace(stage, size=len(placement.scores), placement=placement, proposal=proposal, predictions=predictions)


def _left_out(training: Training, runs: int) -> Posterior:
    columns = [training.of_column(column).left_out() for column in training.table.columns]
    return Posterior(*np.concatenate(columns, axis=2)[:, :runs])


def with_missing_predictions(stage: Stage, history: History, problem: Problem) -> Stage:
    """With the predictions that it lacks, from the same runs that it was planned from."""
    assert stage.placement and stage.proposal
    runs = history.runs
    if stage.predictions:
        parts = stage.of_columns(np.arange(len(runs.model_names)))
        formulas = {
            j: each for j, each in derived_formulas(runs, problem).items() if parts and j not in stage.predicted
        }
        added = (parts.through(formula, np.array([column])) for column, formula in formulas.items() if parts)
        return replace(stage, predictions=(*stage.predictions, *added)) if formulas else stage
    if not runs.has_outputs or not problem.goal.fits(runs.output_names) or not (table := Table(runs, problem)).targets:
        return stage
    try:
        stage.proposal.pool.scores()
    except InputsNotKept:
        return replace(stage, proposal=None)
    # Earlier runs may have been added since, and may be a log of this very stage.
    training = table.fit(history.twins(table).left_out(False), None, np.empty(0), reconsider=True)
    predictions = training.predictions(stage.placement.scores, stage.proposal, {})
    return replace(stage, hyperparameters=training.hyperparameters, predictions=predictions)
