"""The chance of each candidate to be run, and the draw of the runs.

Chances follow the root of the error that the surrogate expects, mixed with the inputs' own law (Zrnic and Candès,
"Active Statistical Inference", 2024).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import spatial, special

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Influence, Posterior
from ot_rss.guided.error_budget import expected_margin
from ot_rss.guided.failure_model import FailureChances
from ot_rss.guided.proposal import FARTHEST, WeightedPoints
from ot_rss.stopping.exploration import Exploration

# While the goal is at least this many times away, exploring gets that part of its share, which is its usual part.
_FAR_FROM_GOAL = 3
# Runs explore no nearer than this to the farthest score that a candidate can have, so that some lie beyond.
_ROOM = 0.7
# This power of their gains leaves the exploring share to the best candidates.
_SHARPNESS = 4


@dataclass(frozen=True, eq=False)
class Acquisition:
    """Where one statistic of one column would have the next runs made.

    Attributes
    ----------
    errors : array of shape (candidates,)
        The squared error of the effect that is expected at each candidate.
    density : array of shape (candidates,)
        Where runs would best correct those errors. It sums to 1.
    margin, wanted : float
        The half-width that is expected, and the one that the user wants or else 0. Both are in units of the effect.
    """

    influence: Influence
    column: int
    errors: Array
    density: Array
    margin: float
    wanted: float

    @classmethod
    def of(
        cls, influence: Influence, column: int, errors: Array, weights: Array, half_width: Array, runs: int
    ) -> "Acquisition":
        """Return that of candidates with these ``errors`` and ``weights``, for a stage of so many runs."""
        density = _normalised(weights * np.sqrt(errors))
        margin = _margin(weights * errors, weights, density, runs, influence.smooth)
        return cls(influence, column, errors, density, margin, float(influence.of_half_width(half_width)[0]))

    def of_borders(self, chances: FailureChances, values: Array, weights: Array, runs: int) -> list["Acquisition"]:
        """Return the same for the border of each region where the solver fails."""
        borders = []
        if chances.counted.any():
            stakes = chances.stakes(self.influence, values, weights)[:, 0]
            doubts = np.minimum(chances.counted, 1 - chances.counted)
            density = _bisecting(weights * np.sqrt(stakes), doubts)
            margin = _margin(weights * stakes * doubts, weights, density, runs, self.influence.smooth)
            borders.append(replace(self, density=density, margin=margin))
        undecided = weights @ (np.abs(chances.hidden) < 2)  # the probability within two standard errors of the border
        if undecided:
            density = _bisecting(weights, special.ndtr(-np.abs(chances.hidden)))
            borders.append(replace(self, density=density, margin=float(undecided * self.influence.of_unseen()[0])))
        return borders

    @property
    def need(self) -> float:
        """How many times too wide the margin is. If no width is wanted, it is set against the error of one run."""
        return self.margin / max(self.wanted or float(self.influence.spread()[0]), 1e-300)

    @property
    def affordable_mass(self) -> float:
        """The probability of an unseen region that would take up the whole margin."""
        return (self.wanted or self.margin) / max(float(self.influence.of_unseen()[0]), 1e-300)


def _margin(errors: Array, weights: Array, density: Array, runs: int, smooth: bool) -> float:
    """Return the margin that so many runs would leave, if their usual share followed this density."""
    guided_share = 1 - SETTINGS.exploring_share / _FAR_FROM_GOAL - SETTINGS.defensive_share
    ratios = weights / (guided_share * density + SETTINGS.defensive_share * weights + 1e-300)
    return float(expected_margin(errors[:, None], ratios / runs, smooth, 2.0)[0])


def _bisecting(weights: Array, doubts: Array) -> Array:
    """Return a density for a border. ``doubts`` is the chance that each candidate is on its other side.

    The root of the doubt suits the estimator. Its cube finds the border, with runs that are as likely to fail as not.
    """
    correcting = _normalised(weights * np.sqrt(doubts))
    halving = _normalised(weights * doubts**3)
    return correcting + SETTINGS.bisecting_share * (halving - correcting)


def expected_squares(influence: Influence, posterior: Posterior, glitches: Array, runs: int) -> Array:
    """Return the squared error of the effect at each candidate. Any run may glitch, by as much as those that did."""
    squares = influence.expected_squares(posterior)
    for size in glitches:
        squares = squares + np.square(influence.of(posterior.values + size) - influence.of(posterior.values)) / runs
    return squares[:, 0]


def clear_of_runs(targets: list[Acquisition], candidates: Array, runs: Array, under_way: Array) -> list[Acquisition]:
    """Return the targets with less density where a run that is under way is nearer than any that has ended."""
    to_any, _ = spatial.KDTree(runs).query(candidates)
    to_ended, _ = spatial.KDTree(runs[~under_way]).query(candidates)
    clearance = ((to_any + 1e-9) / (to_ended + 1e-9)) ** SETTINGS.clearance
    return [replace(target, density=_normalised(target.density * clearance)) for target in targets]


class Shares(NamedTuple):
    """The share of the runs that explores while that is needed, and the share that is even over the candidates."""

    exploring: float
    even: float = 0.0


def usual_exploring_share(targets: list[Acquisition]) -> float:
    """Return the exploring share. The nearer the surrogate thinks that it is to the goal, the more runs test that."""
    distance_to_goal = max(target.need if target.wanted else np.inf for target in targets)
    return float(SETTINGS.exploring_share / np.clip(distance_to_goal, 1, _FAR_FROM_GOAL))


def chances(
    candidates: WeightedPoints,
    targets: list[Acquisition],
    exploration: Exploration,
    sound: Array,
    size: int,
    shares: Shares,
) -> Array:
    """Return the chance of each candidate, as under "The chances" in the manual's "How guidance works".

    Each is above zero, and none is so large that a candidate could be run twice in a stage of this ``size``.
    ``sound`` is the chance that a run at each candidate would explore, and not fail in a way that hides its output.
    """
    affordable = np.clip(min(target.affordable_mass for target in targets) / 2, 1e-12, 0.1)
    needed_score = float(np.clip(-special.ndtri(affordable), SETTINGS.least_reach, FARTHEST - _ROOM))
    is_explored = exploration.unseen <= SETTINGS.explored * special.ndtr(-needed_score)
    beyond_runs = sound * _exploring(candidates, exploration, needed_score)

    # Each part is a share with its density.
    parts = [
        (SETTINGS.defensive_share, candidates.weights[0]),
        (0.0 if is_explored else shares.exploring, beyond_runs),
        (shares.even, np.ones(len(sound))),
    ]
    rest = 1 - sum(share for share, density in parts if density.any())
    needs = np.sqrt([max(target.need, 1e-9) for target in targets])
    parts += [(rest * need / needs.sum(), target.density) for need, target in zip(needs, targets, strict=True)]
    mixture = np.sum([share * _normalised(density) for share, density in parts], axis=0)
    return _capped(_normalised(mixture + 1e-30), 1 / size)


def _exploring(candidates: WeightedPoints, exploration: Exploration, needed: float) -> Array:
    """Return a density on the candidates of the wide block that go farthest beyond the runs.

    It stops a little past the ``needed`` score, which spares a solver the extremes that no statistic needs.
    """
    scores = candidates.scores()
    wide = candidates.may_explore & (np.abs(scores).max(axis=1) < needed + SETTINGS.overshoot)
    gains = np.zeros(len(wide))
    gains[wide] = exploration.gains(scores[wide], needed)
    return _normalised(gains) ** _SHARPNESS


def _normalised(density: Array) -> Array:
    return density / density.sum() if density.sum() > 1e-290 else np.zeros_like(density)


def _capped(density: Array, cap: float) -> Array:
    """Return the density cut off at a cap, and scaled up below it so that it still sums to 1."""
    descending = np.sort(density)[::-1]
    # If the k largest are cut off, the others must be scaled by scales[k]. The least k that suffices is taken.
    rests = np.cumsum(descending[::-1])[::-1]
    scales = (1 - cap * np.arange(len(density))) / rests
    cut_off = np.argmax(descending * scales <= cap)
    return np.minimum(density * scales[cut_off], cap)


def drawn_rows(scores: Array, chances: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw one candidate from each of ``size`` equally likely strata of space, and return their rows.

    This is systematic sampling along a curve through the candidates. Each run, taken on its own, has the ``chances``.
    """
    order = np.argsort(_z_order(scores), kind="stable")
    ends = np.cumsum(chances[order])
    # In the order of a refinement, so that the first runs of an unfinished stage are spread evenly too.
    strata = np.argsort(np.argsort(_reversed_bits(np.arange(size))))
    positions = (strata / size + rng.random()) % 1
    return order[np.searchsorted(ends, positions * ends[-1])]


def _reversed_bits(numbers: Array) -> Array:
    """Return a key that sorts whole numbers in the order of van der Corput's sequence."""
    return ((numbers[:, None] >> np.arange(32)) & 1) @ 0.5 ** np.arange(32)


def _z_order(scores: Array) -> Array:
    """Return Morton's key of each point, in which points that are close in space tend to be close."""
    cells = (special.ndtr(scores[:, :12] / 2) * 15.999).astype(int)
    bits = np.hstack([cells >> shift & 1 for shift in (3, 2, 1, 0)])
    return bits @ 0.5 ** np.arange(bits.shape[1])
