"""The next questions, all from one weighted sample of inputs and outputs: the runs and, if guided, the pools."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot
from scipy import special

from ot_rss._support import validate
from ot_rss._support.convert import to_point, to_sample
from ot_rss._support.threads import one_thread
from ot_rss._support.validate import Array
from ot_rss.estimation import failure_regions, formulas
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.limits import OutOfLimits
from ot_rss.estimation.statistics import BuiltIn, Event, Mean, Probability, Statistic, check_statistic
from ot_rss.estimation.weighted_sample import WeightedSample
from ot_rss.guided.failure_model import FailureModel
from ot_rss.guided.guided_evidence import GuidedEvidence
from ot_rss.guided.guided_plan import GuidedPlan
from ot_rss.guided.guided_progress import GuidedProgress
from ot_rss.guided.proposal import InputsNotKept
from ot_rss.guided.stage import Span
from ot_rss.guided.stage_estimate import Source, StageEstimate, cached_scores
from ot_rss.result import support
from ot_rss.result.reading import Reading
from ot_rss.stopping.progress import Progress
from ot_rss.surrogates.scales import Coordinates
from ot_rss.surrogates.selection import Fit

_MOST_SAMPLE, _ROWS_OF_EDGE = 2**14, 100
# A smaller region is not told from the noise of the sample.
_LEAST_REGION = 0.005


@dataclass(frozen=True)
class _Region:
    share: float
    point: Array
    #: For a region that surrounds its mean: how much its points add to the mean square of each normal score.
    spreads: Array | None


class Answers(Reading):
    @cached_property
    def _with_inputs(self) -> Progress:
        """It uses only the stages that kept their inputs."""
        progress = self._new_progress()
        return type(progress)(progress.plan, progress.goal, progress.runs, replace(progress.view, needs_inputs=True))

    def _inputs_of(self, evidence: Evidence, rows: Array | slice = slice(None)) -> Array:
        if evidence.control and evidence.scores:
            scores = evidence.scores()[rows]
            return self._require_transform("this answer of a guided study").of_scores(scores.astype(float))
        some = isinstance(self._plan, GuidedPlan) and len(evidence.outputs) < self._size
        return (self._inputs[self._plan.plain_rows(self._size)] if some else self._inputs)[rows]  # type: ignore[attr-defined]

    def getWeightedSample(self) -> WeightedSample:
        """Return outputs with weights that give the estimates, for a histogram, a density or a covariance.

        Those of a guided study are not its runs. They are predictions, each moved so that their CDF is the estimate.
        """
        _, outputs, weights = self._sample()
        self._warn_of_bias()
        return WeightedSample(to_sample(outputs, self._output_names), weights)

    @one_thread()
    def _sample(self) -> tuple[Array | None, Array, Array]:
        """Its inputs, if they are known, its outputs, and its weights, which are all positive."""
        self._require_outputs()
        every, size = np.arange(len(self._output_names)), self._size
        evidences = (
            [self._evidence_of_column(column) for column in every.tolist()] if self._plan.kind == "guided" else []
        )
        spans = self._plan.begun(size)[::-1] if isinstance(self._plan, GuidedPlan) else []
        span = next((span for span in spans if len(span.stage.predicted) == len(every)), None)
        if span is None or not any(isinstance(evidence, GuidedEvidence) for evidence, _ in evidences):
            plain = evidences[0][0] if evidences and not evidences[0][0].control else None
            rows = np.arange(size) if plain is None or len(plain.outputs) == size else self._plan.plain_rows(size)  # type: ignore[attr-defined]
            weights = self._weights() if plain is None else plain.weights
            kept = ~np.isnan(self._outputs[rows]).any(axis=1)
            return self._inputs[rows][kept], self._outputs[rows][kept], weights[kept]
        proposal, predictions = span.stage.proposal, span.stage.of_columns(every)
        assert proposal and predictions
        count = min(proposal.pool.affordable(_MOST_SAMPLE), len(predictions.at_pool))
        predictions = proposal.thinned(predictions, predictions.at_candidates.shape[1], count)
        # All the runs say where the model fails, since none is needed here to correct that.
        pool = StageEstimate.of(Source(span, predictions, self._excluded(span), known_runs=size), self._change)
        kept = pool.pool_weights > 0
        weights = pool.pool_weights[kept] / pool.pool_weights.sum()
        pairs = zip(pool.pool[kept].T, evidences, strict=True)
        outputs = [formulas.matched(own, weights, each.values[:, place], each.weights) for own, (each, place) in pairs]
        try:
            scores = cached_scores(proposal.pool)[proposal.pool.rows(count)][kept].astype(float)
        except InputsNotKept:
            return None, np.transpose(outputs), weights
        return self._transform.of_scores(scores) if self._transform else None, np.transpose(outputs), weights

    def _excluded(self, span: Span) -> FailureModel | None:
        """The failures that a result given success leaves out of the pool of this stage."""
        if not (self._given_success and isinstance(self._progress, GuidedProgress) and span.stage.has_inputs):
            return None
        return self._progress.window.failure_model(self._size, self._progress.estimands(self._size, Mean())[0])

    def _evidence_of_column(self, column: int) -> tuple[Evidence, int]:
        """As the first statistic that was asked of it has it. And its place there."""
        names, statistics = self._output_names, self._goal.statistics
        asked = (each for each in statistics if isinstance(each, BuiltIn) and not each.joins_outputs)
        statistic = next((each for each in asked if column in each.output_columns(names)), Mean())
        if self._failures and isinstance(statistic, Event):
            statistic = Mean()
        if statistic not in self._evidences:
            estimands = self._progress.estimands(self._size, statistic)
            evidences = [self._progress.evidence(self._size, estimand) for estimand in estimands]
            pairs = zip(estimands, evidences, strict=True)
            self._evidences[statistic] = {j: (e, place) for s, e in pairs for place, j in enumerate(s.columns.tolist())}
        return self._evidences[statistic][column]

    @cached_property
    def _evidences(self) -> dict[Statistic, dict[int, tuple[Evidence, int]]]:
        return {}

    @one_thread()
    def computeCorrelation(self, kind: str = "linear") -> ot.Sample:
        """Return the weighted correlation of each input (column) with each output (row).

        ``kind`` is ``"linear"`` for Pearson's or ``"spearman"`` for ranks. A constant input gets 0.
        """
        of_runs = super().computeCorrelation(kind)  # it says what is wrong
        if self._plan.kind != "guided":
            return of_runs
        correlation = np.zeros((len(self._output_names), len(self._input_names)))
        try:
            for estimand in self._with_inputs.estimands(self._size, Mean()):
                evidence = self._with_inputs.evidence(self._size, estimand)
                tables = self._inputs_of(evidence), evidence.values
                correlation[estimand.columns] = formulas.correlation(
                    *tables, evidence.weights, ranked=kind == "spearman"
                )
        except InputsNotKept as error:
            warnings.warn(f"These correlations are of the runs alone, and may be far off: {error}.", stacklevel=3)
            return of_runs
        return to_sample(correlation, self._input_names)

    def _event(self, statistic: Statistic | None) -> Event:
        """By default, the first that was requested."""
        event = (
            next((each for each in self._goal.statistics if isinstance(each, Event)), None)
            if statistic is None
            else check_statistic(statistic)
        )
        if not isinstance(event, Event):
            raise TypeError(f"statistic must be a Probability or an OutOfLimits, got {event!r}")
        self._require_outputs([])
        if len(names := self._names_for(event)) > 1:
            raise ValueError(f"statistic must name one of the outputs ({validate.listed(names)}), with output=")
        return event

    def getReliabilityIndex(self, statistic: Statistic | None = None) -> float:
        """Return the generalised reliability index of a probability p: the normal score that has p above it.

        By default, the statistic is the first probability that was requested.
        """
        return float(-special.ndtri(self.getEstimate(self._event(statistic))[0]))

    def getMeanPointInEventDomain(self, statistic: Statistic | None = None) -> ot.PointWithDescription:
        """Return the mean of the inputs where the event occurs. Of several regions it takes the largest, and warns.

        Where a region curves around its mean, the point is moved outward into it.
        """
        return self._described(self._largest_region(statistic).point)

    def getImportanceFactors(self, statistic: Statistic | None = None) -> ot.PointWithDescription:
        """Return each input's share of the squared distance to the mean point of the event, in the standard space.

        With dependent inputs, each factor is for what its input adds to those before it. A region that
        surrounds its mean point, such as the outside of a circle, has the factors of its mean squares.
        """
        return self._factors(self._largest_region(statistic))

    def getFailureRegions(self, statistic: Statistic | None = None) -> list[dict[str, Any]]:
        """Return each separate region of the event, largest first: its ``"share"``, ``"point"`` and ``"factors"``."""
        event = self._event(statistic)
        regions = self._regions(event)
        self._warn_if_unplaced(event, stacklevel=3)
        return [{"share": r.share, "point": self._described(r.point), "factors": self._factors(r)} for r in regions]

    def getLimitShares(self, statistic: Statistic | None = None) -> ot.PointWithDescription:
        """Return, for each limit of an :class:`OutOfLimits`, the share of its probability in which it is passed.

        The shares sum to more than 1 where several limits are passed at once. If failed runs count as the event, they
        have their own share, which comes last.
        """
        event = self._event(statistic)
        if not isinstance(event, OutOfLimits):
            raise TypeError(f"statistic must be an OutOfLimits, got {event!r}")
        self._unknown_outputs(event)
        self._warn_if_unplaced(event, stacklevel=3)
        return self._limit_shares(event)

    def _limit_shares(self, event: OutOfLimits) -> ot.PointWithDescription:
        size, columns = self._size, event.output_columns(self._output_names)
        limits = [
            Probability(each.getOperator(), each.getThreshold(), int(columns[j])) for j, each in event.conditions()
        ]
        names = [f"{self._names_for(limit)[0]} {limit.condition()}" for limit in limits]
        if self._meanings.event.any() and not self._given_success:
            failing = self._progress.failing(size, self._goal.failure_policy).estimate[0]
            sound = self._progress.viewed(given_success=True)
            masses = [*((1 - failing) * sound.estimate(size, limit)[0] for limit in limits), failing]
            names.append("the model fails")
        else:
            masses = [self._estimate(limit)[0] for limit in limits]
        shares = np.array(masses) / max(self._estimate(event)[0], 1e-300)
        return self._described(shares.clip(0, 1), names)

    def _warn_if_unplaced(self, event: Event, stacklevel: int) -> None:
        self._warn_of_bias(stacklevel + 1)
        if support.is_unplaced(bounds := self._latest(event)):
            warnings.warn(
                f"The runs cannot tell where {event!r} occurs, since its probability could be anything from "
                f"{bounds.lower[0]:.3g} to {bounds.upper[0]:.3g}. {self._how_to_settle(event, bounds)}",
                stacklevel=stacklevel,
            )

    def _described(self, values: Array, names: list[str] | None = None) -> ot.PointWithDescription:
        point = ot.PointWithDescription(to_point(values))
        point.setDescription(names or self._input_names)
        return point

    def _factors(self, region: _Region) -> ot.PointWithDescription:
        law = self._other_law.quick if self._other_law else self._require_transform("an importance factor")
        of_point = np.square(law.to_scores(region.point[None])[0])
        squares = np.zeros(len(region.point))
        squares[law.axes] = of_point if region.spreads is None else region.spreads
        return self._described(squares / max(squares.sum(), 1e-300))

    def _largest_region(self, statistic: Statistic | None) -> _Region:
        event = self._event(statistic)
        largest, *others = self._regions(event)
        self._warn_if_unplaced(event, stacklevel=4)
        if others:
            warnings.warn(
                f"The event has {len(others) + 1} separate regions. This is for the largest, which has "
                f"{largest.share:.0%} of the probability: getFailureRegions() gives each.",
                stacklevel=3,
            )
        return largest

    @cached_property
    def _known_regions(self) -> dict[Event, list[_Region]]:
        return {}

    @one_thread()
    def _regions(self, event: Event) -> list[_Region]:
        if event in self._known_regions:
            return self._known_regions[event]
        self._unknown_outputs(event)
        if not self._estimate(event)[0] > 0:
            raise ValueError(f"no run has met the event {event!r} yet, so nothing is known of where it occurs")
        (estimand,), rng = self._with_inputs.estimands(self._size, event), np.random.default_rng(0)
        evidence = self._with_inputs.evidence(self._size, estimand)
        assert evidence.scores and isinstance(estimand.statistic, Probability)
        scores, distances = evidence.scores().astype(float), estimand.statistic.signed_distance(evidence.values[:, 0])
        rows = np.flatnonzero((distances > 0) & (evidence.weights != 0))
        if evidence.weights[rows].sum() <= 0:  # the corrections outweigh the pool
            rows = rows[evidence.weights[rows] > 0]
        if not len(rows):
            how = self._how_to_settle(event, self._latest(event))
            raise ValueError(f"the runs in the event {event!r} are too few to tell where it occurs. {how}")
        weights, inputs = evidence.weights[rows], self._inputs_of(evidence, rows)
        labels, edge = (
            failure_regions.labelled(scores[rows], weights, rng),
            _edge(scores, distances, evidence.weights, rng),
        )
        masses = np.bincount(labels, weights).clip(0, None)
        regions = []
        for label in np.argsort(-masses)[: max(np.count_nonzero(masses > _LEAST_REGION * masses.sum()), 1)]:
            own = labels == label
            point, spreads = self._inside(inputs[own], scores[rows[own]], weights[own] / weights[own].sum(), edge)
            regions.append(_Region(float(masses[label]), point, spreads))
        whole = sum(region.share for region in regions)
        return self._known_regions.setdefault(
            event, [replace(region, share=region.share / whole) for region in regions]
        )

    def _inside(self, inputs: Array, scores: Array, weights: Array, edge: Fit) -> tuple[Array, Array | None]:
        """The mean point of a region if that is in it. Else one farther out, or else the nearest, with the spreads."""
        mean, law = formulas.mean(inputs, weights), self._transform
        centre = law.to_scores(mean[None])[0] if law and not law.exact else weights @ scores
        stretch = failure_regions.first_inside(centre, lambda points: edge.mean(points)[:, 0] > 0)
        if stretch == 1:
            return mean, None
        if stretch and law:
            return law.of_scores(stretch * centre[None])[0], None
        nearest = inputs[np.argmin(np.where(weights > 0, np.square(scores - centre).sum(axis=1), np.inf))]
        # For a half-space, these are in the same proportions as the squares of the mean.
        return nearest, np.abs(weights @ np.square(self._change.new_scores(scores) if self._change else scores) - 1)


def _edge(scores: Array, distances: Array, weights: Array, rng: np.random.Generator) -> Fit:
    """A surrogate of the distance into the event, from points in it, just outside it, and anywhere."""
    rows = rng.permutation(np.flatnonzero(weights > 0))
    inside, outside = rows[distances[rows] > 0], rows[distances[rows] <= 0][: 20 * _ROWS_OF_EDGE]
    near = outside[np.argsort(-distances[outside])[:_ROWS_OF_EDGE]]
    rows = np.unique(np.concatenate([inside[:_ROWS_OF_EDGE], near, outside[:_ROWS_OF_EDGE]]))
    typical = rng.standard_normal((256, scores.shape[1]))
    return Fit(
        Coordinates(typical, np.outer([-7, 7], typical[0] ** 0)), scores[rows], distances[rows, None], None, True
    )
