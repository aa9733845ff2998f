"""Where an event occurs: its separate regions, their importance factors, and the share of each limit."""

from dataclasses import dataclass, replace

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.threads import one_thread
from ot_rss._support.validate import Array
from ot_rss._support.warn import warn
from ot_rss.estimation import failure_regions, formulas
from ot_rss.estimation.limits import OutOfLimits
from ot_rss.estimation.statistics import Event, Probability, Statistic, check_statistic
from ot_rss.result import support
from ot_rss.result.study_analysis import StudyAnalysis
from ot_rss.surrogates.scales import Coordinates
from ot_rss.surrogates.selection import Fit

# The surrogate of an event's edge learns from so many points of each kind.
_EDGE_POINTS = 100
# A smaller share of the event is not told from the noise of the sample.
_LEAST_REGION = 0.005


@dataclass(frozen=True)
class Region:
    """One separate part of an event, with its ``share`` of the probability and a typical ``point`` of the inputs.

    If it surrounds its mean, ``spreads`` says how much its points add to the mean square of each normal score.
    """

    share: float
    point: Array
    spreads: Array | None


class Reliability:
    """Finds the regions of each event once, and keeps them."""

    def __init__(self, analysis: StudyAnalysis) -> None:
        self._analysis = analysis
        self._regions: dict[Event, list[Region]] = {}

    def event_of(self, statistic: Statistic | None) -> Event:
        """Return the event that the user gave, or else the first that was requested."""
        analysis = self._analysis
        event: Statistic | None
        if statistic is None:
            event = next((each for each in analysis.goal.statistics if isinstance(each, Event)), None)
        else:
            event = check_statistic(statistic)
        if not isinstance(event, Event):
            raise TypeError(f"statistic must be a Probability or an OutOfLimits, got {event!r}")
        analysis.require_outputs([])
        names = analysis.names_for(event)
        if len(names) > 1:
            raise ValueError(f"statistic must name one of the outputs ({validate.listed(names)}), with output=")
        return event

    def regions(self, event: Event) -> list[Region]:
        """Return the regions of an event, the largest first. Warn if the runs cannot tell where it occurs."""
        if event not in self._regions:
            self._regions[event] = self._find_regions(event)
        self.warn_if_unplaced(event)
        return self._regions[event]

    def largest_region(self, event: Event) -> Region:
        """Return the largest region of an event, and warn if there are others."""
        largest, *others = self.regions(event)
        if others:
            warn(
                f"The event has {len(others) + 1} separate regions. This is for the largest, which has "
                f"{largest.share:.0%} of the probability: getFailureRegions() gives each."
            )
        return largest

    def warn_if_unplaced(self, event: Event) -> None:
        warn(*self._analysis.bias_warnings())
        bounds = self._analysis.latest(event)
        if support.is_unplaced(bounds):
            warn(
                f"The runs cannot tell where {event!r} occurs, since its probability could be anything from "
                f"{bounds.lower[0]:.3g} to {bounds.upper[0]:.3g}. {self._analysis.how_to_settle(event, bounds)}"
            )

    def importance_factors(self, region: Region) -> Array:
        """Return each input's share of the squared distance to the region, in normal scores."""
        analysis = self._analysis
        law = analysis.other_law.quick if analysis.other_law else analysis.require_transform("an importance factor")
        squares = np.zeros(len(region.point))
        if region.spreads is None:
            squares[law.axes] = np.square(law.to_scores(region.point[None])[0])
        else:
            squares[law.axes] = region.spreads
        return squares / max(squares.sum(), 1e-300)

    @one_thread()
    def _find_regions(self, event: Event) -> list[Region]:
        analysis = self._analysis
        analysis.unknown_values(event)
        if not analysis.estimate(event)[0] > 0:
            raise ValueError(f"no run has met the event {event!r} yet, so nothing is known of where it occurs")
        (estimand,) = analysis.progress_with_inputs.estimands(analysis.size, event)
        evidence = analysis.progress_with_inputs.evidence(analysis.size, estimand)
        assert evidence.scores and isinstance(estimand.statistic, Probability)
        scores = evidence.scores().astype(float)
        depths = estimand.statistic.signed_distance(evidence.values[:, 0])

        rows = np.flatnonzero((depths > 0) & (evidence.weights != 0))
        if evidence.weights[rows].sum() <= 0:  # the corrections outweigh the pool
            rows = rows[evidence.weights[rows] > 0]
        if not len(rows):
            advice = analysis.how_to_settle(event, analysis.latest(event))
            raise ValueError(f"the runs in the event {event!r} are too few to tell where it occurs. {advice}")
        weights = evidence.weights[rows]
        inputs = analysis.inputs_of(evidence, rows)

        rng = np.random.default_rng(0)
        labels = failure_regions.labelled(scores[rows], weights, rng)
        edge = _fit_of_edge(scores, depths, evidence.weights, rng)
        masses = np.bincount(labels, weights).clip(0, None)
        count = max(np.count_nonzero(masses > _LEAST_REGION * masses.sum()), 1)
        regions = []
        for label in np.argsort(-masses)[:count]:
            own = labels == label
            own_weights = weights[own] / weights[own].sum()
            point, spreads = self._typical_point(inputs[own], scores[rows[own]], own_weights, edge)
            regions.append(Region(float(masses[label]), point, spreads))
        total = sum(region.share for region in regions)
        return [replace(region, share=region.share / total) for region in regions]

    def _typical_point(self, inputs: Array, scores: Array, weights: Array, edge: Fit) -> tuple[Array, Array | None]:
        """Return a point inside a region: its mean, or else a point farther out, or else the one nearest to the mean.

        In the last case the region surrounds its mean, and the spreads are returned too.
        """
        law = self._analysis.transform
        mean = formulas.mean(inputs, weights)
        centre = law.to_scores(mean[None])[0] if law and not law.exact else weights @ scores
        stretch = failure_regions.first_inside(centre, lambda points: edge.mean(points)[:, 0] > 0)
        if stretch == 1:
            return mean, None
        if stretch and law:
            return law.of_scores(stretch * centre[None])[0], None

        distances = np.where(weights > 0, np.square(scores - centre).sum(axis=1), np.inf)
        if self._analysis.change:
            scores = self._analysis.change.new_scores(scores)
        # For a half-space, these spreads are in the same proportions as the squares of the mean.
        return inputs[np.argmin(distances)], np.abs(weights @ np.square(scores) - 1)


def _fit_of_edge(scores: Array, depths: Array, weights: Array, rng: np.random.Generator) -> Fit:
    """Return a surrogate of the depth in the event, from points in it, just outside it, and anywhere."""
    rows = rng.permutation(np.flatnonzero(weights > 0))
    inside = rows[depths[rows] > 0]
    outside = rows[depths[rows] <= 0][: 20 * _EDGE_POINTS]
    just_outside = outside[np.argsort(-depths[outside])[:_EDGE_POINTS]]
    rows = np.unique(np.concatenate([inside[:_EDGE_POINTS], just_outside, outside[:_EDGE_POINTS]]))
    typical = rng.standard_normal((256, scores.shape[1]))
    extremes = np.outer([-7, 7], np.ones(scores.shape[1]))
    return Fit(Coordinates(typical, extremes), scores[rows], depths[rows, None], start=None, reconsider=True)


def limit_shares(analysis: StudyAnalysis, event: OutOfLimits) -> tuple[list[str], Array]:
    """Return the name of each limit, and the share of the event in which it is passed."""
    columns = event.output_columns(analysis.output_names)
    limits = []
    for place, condition in event.conditions():
        operator: ot.ComparisonOperator = condition.getOperator()
        limits.append(Probability(operator, condition.getThreshold(), int(columns[place])))
    names = [analysis.condition_on(analysis.names_for(limit)[0], limit) for limit in limits]

    if analysis.failed.meanings.event.any() and not analysis.given_success:
        failing = analysis.progress.failing(analysis.size, analysis.goal.failure_policy).estimate[0]
        given_success = analysis.progress.viewed(given_success=True)
        masses = [(1 - failing) * given_success.estimate(analysis.size, limit)[0] for limit in limits]
        masses.append(failing)
        names.append("the model fails")
    else:
        masses = [analysis.estimate(limit)[0] for limit in limits]
    shares = np.array(masses) / max(analysis.estimate(event)[0], 1e-300)
    return names, shares.clip(0, 1)
