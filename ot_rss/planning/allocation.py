"""The chance of each probe to be run, and the draw of the runs."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ot_rss._checks import Array
from ot_rss.estimation import formulas
from ot_rss.estimation.effects import Effects, Probes
from ot_rss.estimation.staged import expected_margin
from ot_rss.estimation.statistics import BuiltIn, Quantile, Variance
from ot_rss.planning.goal import Goal
from ot_rss.planning.proposal import FARTHEST, Draw
from ot_rss.planning.reach import Reach

# Shares of a stage that are spent whatever the surrogate says: as the inputs fall, widely, and in rare regions.
_PLAIN, _WIDE, _RARE = 0.12, 0.08, 0.08
_MOST_SPARE = 0.6


class VarianceShare(Variance):
    """What guides the runs for Sobol' indices. A width is a share of it."""


@dataclass(frozen=True, eq=False)
class Target:
    """One statistic of one output, as the surrogate sees it. Margins are in the units of its effects.

    ``errors`` is the expected squared error at each probe, and ``density`` where runs would best correct it.
    """

    effects: Effects
    column: Array
    errors: Array
    density: Array
    margin: float
    wanted: float

    @classmethod
    def of(cls, statistic: BuiltIn, column: Array, probes: Probes, goal: Goal, runs: int) -> "Target":
        weights = probes.weights / probes.weights.sum()
        effects = Effects(statistic, probes.values, weights)
        errors = effects.expected_squares(probes)[:, 0]
        density = weights * np.sqrt(errors)
        if not effects.smooth:  # the bulk's tiny chances of a wrong side would draw every run
            order = np.argsort(errors)
            density[order[np.cumsum((weights * errors)[order]) < 0.05 * (weights @ errors)]] = 0
            density = 0.75 * _normalised(density) + 0.25 * _band(effects, probes.values[:, 0], weights)
        density = _normalised(density)
        ratios = weights / (0.7 * density + _PLAIN * weights + 1e-300)
        margin = float(expected_margin((weights * errors)[:, None], ratios / runs, effects.smooth, 2.0)[0])
        wanted = float(np.nan_to_num(goal.target(effects.estimate, column)[0])) / 2
        if isinstance(statistic, VarianceShare):
            wanted = float(goal.target(np.ones(1), column)[0] * effects.estimate[0]) / 2
        if isinstance(statistic, Quantile) and wanted:
            near = np.abs(probes.values - effects.estimate) <= wanted
            wanted = float(formulas.mean(near * 1.0, weights)[0]) / 2
        return cls(effects, column, errors, density, margin, wanted)

    @property
    def need(self) -> float:
        """How many times too wide the margin is. Without a width, against that of a single random run."""
        return self.margin / max(self.wanted or float(self.effects.spread()[0]), 1e-300)

    @property
    def affordable_unseen(self) -> float:
        """The probability that may stay unseen."""
        return (self.wanted or self.margin) / 2 / max(float(self.effects.of_unseen()[0]), 1e-300)


def _band(effects: Effects, values: Array, weights: Array) -> Array:
    """A density around the threshold, mostly on its likely side. It tests a surrogate that feels sure."""
    order = np.argsort(values)
    flags = effects.of(values[order, None])[:, 0]
    low_side = weights[order] @ (flags == flags[0])
    order, mass = (order, low_side) if low_side < 0.5 else (order[::-1], weights[order] @ (flags != flags[0]))
    beyond, density = np.cumsum(weights[order]), np.zeros(len(values))
    density[order] = weights[order] / np.maximum(beyond, 1e-300) * (beyond > mass / 2) * (beyond < 10 * mass)
    return _normalised(density)


def needed_reach(targets: list[Target]) -> float:
    unseen = min(target.affordable_unseen for target in targets)
    return float(np.clip(-special.ndtri(np.clip(unseen, 1e-12, 0.1)), 3.0, FARTHEST - 0.7))


def chances(draw: Draw, targets: list[Target], doubts: Array, reach: Reach, size: int) -> Array:
    """Each is above zero, and none so large that a probe could be run twice."""
    needed = needed_reach(targets)
    # A solver is spared the extremes that no statistic needs.
    within = np.abs(draw.scores).max(axis=1) < needed + 2
    wide = (draw.blocks == 1) & within
    gains = np.zeros(len(wide))
    gains[wide] = reach.gains(draw.scores[wide], needed)
    needs = np.sqrt([max(target.need, 1e-9) for target in targets])
    shortfall = reach.unseen / special.ndtr(-needed)
    widest = max(max(target.need, 1.0) if target.wanted else 3.0 for target in targets)
    # The nearer the surrogate thinks that it is to the goal, the more runs go to testing that.
    spare = _MOST_SPARE / min(widest, 3)
    exploring = spare * (0.5 if doubts.any() else 1) * (shortfall > 0.25)
    parts = [
        (_PLAIN, draw.weights),
        (_WIDE, wide * 1.0),
        (_RARE, (draw.blocks > 1) * 1.0),
        (exploring, _normalised(gains) ** 4),
        ((spare - exploring) * min(3 / widest, 1), draw.weights * doubts * within),
    ]
    rest = 1 - sum(share for share, density in parts if density.any())
    parts += [(rest * need / needs.sum(), target.density) for need, target in zip(needs, targets, strict=True)]
    mixed = np.sum([share * _normalised(density) for share, density in parts], axis=0)
    return _capped(_normalised(mixed + 1e-30), 1 / size)


def _normalised(density: Array) -> Array:
    return density / density.sum() if density.sum() > 1e-290 else np.zeros_like(density)


def _capped(density: Array, cap: float) -> Array:
    descending = np.sort(density)[::-1]
    scales = (1 - cap * np.arange(len(density))) / np.cumsum(descending[::-1])[::-1]
    return np.minimum(density * scales[np.argmax(descending * scales <= cap)], cap)


def drawn_rows(scores: Array, chances: Array, size: int, rng: np.random.Generator) -> Array:
    """One probe from each of ``size`` equally likely strata of space. Each run, on its own, has the chances."""
    order = np.argsort(_z_order(scores), kind="stable")
    ends = np.cumsum(chances[order])
    # In the order of a refinement, so that the first runs of an unfinished stage are spread evenly too.
    strata = np.argsort(np.argsort(_reversed_bits(np.arange(size))))
    return order[np.searchsorted(ends, (strata / size + rng.random()) % 1 * ends[-1])]


def _reversed_bits(numbers: Array) -> Array:
    return ((numbers[:, None] >> np.arange(32)) & 1) @ 0.5 ** np.arange(32)


def _z_order(scores: Array) -> Array:
    """A key on which points that are close in space tend to be close."""
    cells = (special.ndtr(scores[:, :12] / 2) * 15.999).astype(int)
    bits = np.hstack([cells >> shift & 1 for shift in (3, 2, 1, 0)])
    return bits @ 0.5 ** np.arange(bits.shape[1])
