"""The runs that a stage learns from, and what they show of failures and of twins."""

from dataclasses import dataclass

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.estimation.statistics import Event
from ot_rss.guided.failure_model import FailureModel
from ot_rss.guided.stage import Span
from ot_rss.guided.training import Table
from ot_rss.guided.twins import Twins
from ot_rss.state.failure_policy import Failures
from ot_rss.state.plan import Problem
from ot_rss.state.runs import Runs
from ot_rss.surrogates.components import TrainingData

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

    @property
    def awaits_probes(self) -> bool:
        """Whether any probe is still under way."""
        return any(np.isin(span.ids[: span.stage.probes], self.runs.under_way).any() for span in self.spans)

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
