"""The difference estimator (Cassel, Särndal and Wretman, 1976), over the last few stages.

A stage estimates a statistic on its pool of predictions, and corrects that by the errors at its runs, each over its
chance (Horvitz and Thompson, 1952; Dubourg, Sudret and Deheeger, 2013). The equations are under "The estimator" in the
manual's "How guidance works".
"""

from dataclasses import dataclass, replace

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.evidence import Control
from ot_rss.estimation.influence import Influence, Posterior
from ot_rss.estimation.statistics import BuiltIn
from ot_rss.experiments.reweighting import Reweighting
from ot_rss.guided.error_budget import expected_margin
from ot_rss.guided.stage_estimate import Source, StageEstimate


def expected_influence(source: Source, statistic: BuiltIn) -> Influence:
    """Return the influence of a statistic as one stage expected it, before its runs."""
    stage = StageEstimate.without_pool(replace(source, failures=None))
    weights = stage.candidate_weights
    return statistic.influence_function(stage.candidates.values, weights / weights.sum())


def shares_of(sources: list[Source], influence: Influence) -> Array:
    """Return the share a_k of each stage, which follows the precision that it expected before its runs.

    A stage that did not know where the solver fails is judged by what is known of that now.
    """
    log_precisions = np.array([_log_precision_per_run(source, influence) for source in sources])
    # A later stage never counts less per run than an earlier one.
    log_precisions = np.minimum.accumulate(log_precisions[::-1])[::-1]
    runs = [source.span.runs - source.span.stage.probes for source in sources]
    shares = np.exp(log_precisions - log_precisions[-1]) * runs
    shares[shares < SETTINGS.least_share * shares.max()] = 0
    return shares / shares.sum()


def _log_precision_per_run(source: Source, influence: Influence) -> float:
    stage = StageEstimate.without_pool(source)
    runs = len(source.placement.scores) - source.span.stage.probes
    # What a stage's coarse runs have shown must not set its share, which would bias their sum.
    phase = source.span.stage.coarse
    drawn, widening = (source.coarse_runs, phase.widening) if phase else (runs, 1.0)
    errors = widening * expected_margin(stage.expected_squares(influence), stage.ratios / drawn, influence.smooth, 1.0)
    return float(-2 * np.log(np.maximum(errors, 1e-150)).mean() - np.log(runs))


@dataclass(frozen=True, eq=False)
class CoarseSums:
    """The sums over the coarse runs of the stages that count: of the predictions after them, less those before.

    Attributes
    ----------
    scores : array of shape (coarse runs, inputs)
        The last ``last_count`` are of the last stage that has any.
    weights : array of shape (coarse runs,)
    before : Posterior of shape (coarse runs, outputs)
    after : array of shape (coarse runs, outputs)
    """

    scores: Array
    last_count: int
    weights: Array
    before: Posterior
    after: Array

    @classmethod
    def of(cls, sources: list[Source], stages: list[StageEstimate]) -> "CoarseSums | None":
        scores, weights, before, after = [], [], [], []
        for source, stage in zip(sources, stages, strict=True):
            phase, estimate = source.span.stage.coarse, stage.second_phase
            if phase and estimate:
                # Where a counted failure is foreseen, a coarse run changes nothing.
                matters = ~estimate.failures.foreseen if estimate.failures else True
                scores.append(phase.points.scores())
                weights.append(stage.share * estimate.candidate_weights * matters)
                before.append(source.predictions.basis.posterior(Posterior(*source.predictions.at_coarse_runs[0])))
                after.append(estimate.candidates.values)
        if not scores:
            return None
        joined = np.concatenate(weights), Posterior(*np.hstack(before)), np.vstack(after)
        return cls(np.vstack(scores), len(scores[-1]), *joined)


@dataclass(frozen=True, eq=False)
class Sums:
    """The sums of the estimator: over the runs, over their predictions, over the pools, and over any coarse runs.

    Attributes
    ----------
    ids : array of shape (runs,)
        The runs of the stages that count. The last ``last_count`` are those of the last stage.
    run_weights, prediction_weights : arrays of shape (runs,)
        The weight v_i of each run, and that of its prediction. They differ only for a result given success.
    predicted : Posterior of shape (runs, outputs)
    foreseen : boolean array of shape (runs,)
        Whether its stage predicted a counted failure at each run.
    stages : list of StageEstimate
    coarse : CoarseSums or None
    """

    ids: Array
    last_count: int
    run_weights: Array
    prediction_weights: Array
    predicted: Posterior
    foreseen: Array
    stages: list[StageEstimate]
    coarse: CoarseSums | None = None

    @classmethod
    def of(
        cls, sources: list[Source], shares: Array, left_out: Array, change: Reweighting | None, tail: Influence | None
    ) -> "Sums":
        """Join some stages by their shares. The other runs of its stage stand in for a run that is ``left_out``."""
        pairs = zip(sources, shares, strict=True)
        parts = [cls._of_stage(source, share, left_out, change, tail) for source, share in pairs]
        weights = np.concatenate([part.run_weights for part in parts])
        stages = [part.stages[0] for part in parts]
        return cls(
            ids=np.concatenate([part.ids for part in parts]),
            last_count=parts[-1].last_count,
            run_weights=weights,
            prediction_weights=weights,
            predicted=Posterior(*np.hstack([part.predicted for part in parts])),
            foreseen=np.concatenate([part.foreseen for part in parts]),
            stages=stages,
            coarse=CoarseSums.of(sources, stages),
        )

    @classmethod
    def _of_stage(
        cls, source: Source, share: float, left_out: Array, change: Reweighting | None, tail: Influence | None
    ) -> "Sums":
        span = source.span
        rows = np.arange(span.stage.probes, span.runs)
        rows = rows[~left_out[span.start + rows]]
        scores = source.placement.scores[rows]

        ratios = source.placement.ratios[rows]
        if change:
            ratios = ratios * change.ratios(scores)
        weights = ratios * share / len(rows)

        foreseen = np.zeros(len(rows), dtype=bool)
        if source.failures:
            foreseen = source.failures.counted_region(source.known_runs).holds(scores)

        predicted = source.predictions.basis.posterior(Posterior(*source.predictions.at_runs[:, rows]))
        stage = StageEstimate.of(source, change, tail).counted(share, len(rows), source.coarse_runs)
        return cls(span.start + rows, len(rows), weights, weights, predicted, foreseen, [stage])

    def without_failures(self, failed: Array) -> "Sums":
        """Return the sums over the runs and the predictions that succeed. ``failed`` marks all the study's runs."""
        return replace(
            self,
            run_weights=self.run_weights * ~failed[self.ids],
            prediction_weights=self.prediction_weights * ~self.foreseen,
        )

    @property
    def total_weight(self) -> float:
        """The estimate of the probability that these sums cover."""
        in_pools = sum(stage.share * stage.pool_weights.sum() for stage in self.stages)
        return in_pools + self.run_weights.sum() - self.prediction_weights.sum()

    def given(self, success: float) -> "Sums":
        """Return the sums divided by the probability of success."""
        return replace(
            self,
            run_weights=self.run_weights / success,
            prediction_weights=self.prediction_weights / success,
            stages=[stage.given(success) for stage in self.stages],
            coarse=self.coarse and replace(self.coarse, weights=self.coarse.weights / success),
        )

    def control(self, at_runs: Array) -> Control:
        """Return the sums over these predictions of the runs, over the pools, and then over any coarse runs."""
        values = [stage.pool for stage in self.stages]
        weights = [stage.share * stage.pool_weights for stage in self.stages]
        if self.coarse:
            values += [self.coarse.after, self.coarse.before.values]
            weights += [self.coarse.weights, -self.coarse.weights]
        return Control(at_runs, self.prediction_weights, np.vstack(values), np.concatenate(weights))
