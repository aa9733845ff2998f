"""The two phases of a stage that uses a coarse model: many coarse runs, and then main runs at a few of their points.

This is two-phase sampling (Neyman, "Contribution to the theory of sampling human populations", 1938). The equations
are under "A coarse model" in the manual's "How guidance works".
"""

from dataclasses import replace

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss.estimation.influence import Posterior
from ot_rss.guided.acquisition import Shares
from ot_rss.guided.aims import Aims, Needs
from ot_rss.guided.stage import CoarsePhase, Placement


def most_coarse_runs(size: int, cost: float, made: int) -> int:
    """Return the most coarse runs for a stage of ``size`` main ones, after so many have been made."""
    most = max(SETTINGS.coarse_spending * size / cost, SETTINGS.coarse_growth * made)
    return max(min(int(most), SETTINGS.longest_coarse_stage), SETTINGS.least_coarse_ratio * size)


def coarse_runs_needed(before: Needs, after: Needs, size: int, cost: float) -> float:
    """Return the coarse runs that suit a stage of ``size`` main ones.

    ``before`` has the margins that so many runs would leave without the coarse outputs, and ``after`` with them.
    """
    counts = [float(SETTINGS.least_coarse_ratio * size)]
    for without, with_coarse in zip(before.targets, after.targets, strict=True):
        # Neyman's ratio gives the least variance for the cost. No more is bought than the goal needs, though.
        best_ratio = without.margin / max(with_coarse.margin * np.sqrt(cost), 1e-100)
        sufficient_ratio = np.square(without.margin / max(SETTINGS.coarse_share * without.wanted, 1e-100))
        counts.append(size * min(best_ratio, max(sufficient_ratio, SETTINGS.least_coarse_spending / cost)))
    return max(counts)


def with_main_runs(
    phase: CoarsePhase, probes: Placement, aims: Aims, after: Posterior, size: int, rng: np.random.Generator
) -> tuple[CoarsePhase, Placement]:
    """Draw ``size`` main runs among the coarse ones, where the surrogate now predicts the components ``after``."""
    values, below, above = (part[phase.probes :] for part in after)
    cautious = Posterior(values, SETTINGS.coarse_caution * below, SETTINGS.coarse_caution * above)
    needs = aims.needs(phase.points, cautious, size)
    rows, ratios = aims.draw(needs, size, Shares(_exploring_share(needs, aims), SETTINGS.even_share), rng)
    all_rows = np.append(np.arange(phase.probes), phase.probes + rows)
    placement = Placement(phase.scores[all_rows], np.append(probes.ratios, ratios[rows]), probes.twin_of)
    return replace(phase, main_ratios=ratios, main_rows=all_rows), placement


def _exploring_share(needs: Needs, aims: Aims) -> float:
    """Return the share of the main runs that explores. They are few, so it follows what the unseen regions cost."""
    affordable = max(min(target.affordable_mass for target in needs.targets), 1e-300)
    return SETTINGS.exploring_share * float(np.clip(aims.exploration.unseen / affordable, SETTINGS.explored, 1))


def within_budget(size: int, coarse_size: int, probes: int, cost: float, budget: float) -> tuple[int, int]:
    """Return the main and the coarse runs of a stage, in the same ratio, that the remaining budget affords."""
    budget -= probes * (1 + cost)
    if size + cost * coarse_size <= budget:
        return size, coarse_size
    affordable = int(budget / (1 + cost * coarse_size / size))
    if affordable < 1:
        return size, coarse_size  # the stage will not begin, unless the budget is raised
    return affordable, min(int((budget - affordable) / cost), coarse_size)
