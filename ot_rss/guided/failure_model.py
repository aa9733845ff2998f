"""What the region where the solver fails means for one statistic.

A failure is *counted* if its effect is known: it is part of the event, or it is left out of a result given success. The
estimator then predicts and corrects it like an output. A failure is *hidden* if it could have had any effect. The
interval then allows for all of its region. A failure that is random has no region.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import spatial, special

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Influence
from ot_rss.experiments.quick import QuickTransform
from ot_rss.guided.proposal import WeightedPoints
from ot_rss.state.failure_policy import Failures
from ot_rss.surrogates.failing_region import FailingRegion

# Each stage that counts has a region for each kind of failure, and a result has a few views.
_CACHED = 8 * SETTINGS.most_two_phase_stages


@dataclass(frozen=True, eq=False)
class FailureChances:
    """What all runs so far say of the candidates of one stage. Each array has a value for each candidate.

    ``counted`` is the chance of a counted failure, and ``foreseen`` says where the stage itself predicted one.
    ``hidden`` is how many standard errors inside the hidden region a candidate lies.
    """

    counted: Array
    foreseen: Array
    hidden: Array
    as_event: bool

    @property
    def sound(self) -> Array:
        """The chance that a run gives its output."""
        return (1 - self.counted) * special.ndtr(-self.hidden)

    @property
    def doubts(self) -> Array:
        """The chance that the stage put each candidate on the wrong side of the border."""
        return np.abs(self.foreseen - self.counted)

    def stakes(self, influence: Influence, values: Array, weights: Array) -> Array:
        """Return the squared change of the effect if a candidate fails, where ``values`` were predicted."""
        effects = influence.of(values)
        if self.as_event:
            return np.square(effects - 1.0)
        # A run that is left out counts as the mean of those that succeed.
        sound_weights = weights * self.sound + 1e-300
        return np.square(effects - sound_weights @ effects / sound_weights.sum())

    def border_squares(self, influence: Influence, values: Array, weights: Array) -> Array:
        """Return the squared error of the effect that is expected from a misplaced border."""
        return self.doubts[:, None] * self.stakes(influence, values, weights)


@dataclass(frozen=True, eq=False)
class FailureModel:
    """The runs at ``scores``, each of which is ``sound``, ``counted``, ``hidden``, ``under_way`` or else random.

    ``as_event`` says that counted failures are part of the event. If not, the result is given success.
    """

    scores: Array
    sound: Array
    counted: Array
    hidden: Array
    under_way: Array
    as_event: bool
    transform: QuickTransform | None
    categories: Array

    @classmethod
    def of(
        cls,
        scores: Array,
        missing: Array,
        failures: Failures,
        transform: QuickTransform | None,
        categories: Array,
        of_event: bool,
        given_success: bool = False,
    ) -> "FailureModel":
        """Sort the runs for one statistic. ``missing`` marks those that lack an output that it needs."""
        systematic = missing & ~failures.random
        counted = systematic if given_success else failures.event & of_event
        sound = ~missing & ~counted
        hidden = systematic & ~counted
        return cls(scores, sound, counted, hidden, failures.under_way, not given_success, transform, categories)

    @property
    def has_region(self) -> bool:
        """Whether any run failed other than at random."""
        return bool(self.counted.any() or self.hidden.any())

    @property
    def left_out(self) -> Array:
        """The runs that failed at random."""
        return ~(self.sound | self.counted | self.hidden | self.under_way)

    @cached_property
    def explored(self) -> Array:
        """The runs whose effect is known or soon will be, and those that failed at random beside another that did.

        Failures that are wrongly called random would else draw runs without end. The result warns that they cluster.
        """
        explored = self.sound | self.counted | self.under_way
        left_out = self.left_out
        if left_out.sum() > 1:
            _, nearest = spatial.KDTree(self.scores).query(self.scores[left_out], k=[2])  # the first is the run itself
            explored[left_out] = left_out[nearest[:, 0]]
        return explored

    def counted_region(self, size: int | None = None) -> FailingRegion:
        """Return the region of the counted failures, as the first runs show it."""
        return self._region(self.counted, size)

    @cached_property
    def hidden_region(self) -> FailingRegion:
        """The region of the hidden failures, from all the runs."""
        return self._region(self.hidden, None)

    @property
    def regions(self) -> tuple[FailingRegion, FailingRegion]:
        """The counted region and the hidden one, from all the runs."""
        return self.counted_region(), self.hidden_region

    def _region(self, failed: Array, size: int | None) -> FailingRegion:
        tables = self.scores[:size], failed[:size], self.sound[:size], self.categories
        return _cached_region(*(table.tobytes() for table in tables), self.transform)

    def foreseen(self, points: WeightedPoints, size: int) -> Array:
        """Return whether the first runs predict a counted failure at each of the points."""
        region = self.counted_region(size)
        return np.zeros(points.weights.size, dtype=bool) if region.is_empty else _held(region, points)

    def chances(self, candidates: WeightedPoints, rows: Array | slice, size: int) -> FailureChances:
        """Return what is known of these candidates of the stage that followed so many runs."""
        region = self.counted_region()
        counted = np.maximum(special.ndtr(_certainty(region, candidates)[rows]), region.scattered_rate)
        hidden = _certainty(self.hidden_region, candidates)[rows]
        return FailureChances(counted, self.foreseen(candidates, size)[rows], hidden, self.as_event)


@lru_cache(maxsize=_CACHED)
def _cached_region(
    scores: bytes, failed: bytes, sound: bytes, categories: bytes, transform: QuickTransform | None
) -> FailingRegion:
    """Fit a region to arrays that are given as their bytes, so that every check and question shares the fit."""
    failures = np.frombuffer(failed, dtype=bool)
    successes = np.frombuffer(sound, dtype=bool)
    points = np.frombuffer(scores).reshape(len(failures), -1 if len(failures) else 0)
    rows = np.frombuffer(categories).reshape(-1, 3)  # an input, one of its values, and the probability of that
    if transform is None or not len(rows) or not failures.any():
        return FailingRegion(points, failures, successes)

    has_failed = _indicators(transform, rows, points[failures]).any(axis=0)
    rows = rows[has_failed]
    rarest = rows[np.argsort(rows[:, 2], kind="stable")[: SETTINGS.most_rare_categories]]
    return FailingRegion(points, failures, successes, partial(_indicators, transform, rarest))


def _indicators(transform: QuickTransform, categories: Array, scores: Array) -> Array:
    """Return whether each point is in each category, with the shape (points, categories)."""
    return transform.of_scores(scores)[:, categories[:, 0].astype(int)] == categories[:, 1]


@lru_cache(maxsize=_CACHED)
def _held(region: FailingRegion, points: WeightedPoints) -> Array:
    return region.holds(points.scores())


@lru_cache(maxsize=_CACHED)
def _certainty(region: FailingRegion, points: WeightedPoints) -> Array:
    if region.is_empty:  # which needs no scores, and an old stage may have none
        return region.certainty(np.empty((points.weights.size, 0)))
    return region.certainty(points.scores())
