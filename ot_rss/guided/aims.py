"""What each statistic that guides a stage asks of its runs, wherever those are drawn from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Influence, Posterior
from ot_rss.guided import acquisition
from ot_rss.guided.acquisition import Acquisition, Shares
from ot_rss.guided.failure_model import FailureModel
from ot_rss.guided.proposal import WeightedPoints
from ot_rss.guided.training import Target, Training
from ot_rss.state.goal import Goal
from ot_rss.stopping.exploration import Exploration


@dataclass(frozen=True, eq=False)
class Needs:
    """Where runs should go among some ``points``.

    Attributes
    ----------
    targets, borders : lists of Acquisition
        One for each statistic, and those for the borders of the regions where the solver fails.
    chance_to_explore : array of shape (points,)
        The chance that a run at each point would not fail in a way that hides its output.
    """

    points: WeightedPoints
    targets: list[Acquisition]
    borders: list[Acquisition]
    chance_to_explore: Array

    @property
    def all(self) -> list[Acquisition]:
        return self.targets + self.borders


class _Aim(NamedTuple):
    """One statistic of one column, with the half-width that is wanted of it, and the sizes of its glitches."""

    column: int
    influence: Influence
    half_width: Array
    glitch_sizes: Array
    failures: FailureModel


class Aims:
    """The statistics of a stage, as the surrogate sees them on the ``candidates``.

    Parameters
    ----------
    failures : list of FailureModel
        The runs so far, as each target of the training sees them.
    glitches : array of shape (glitches, 2)
        Each row has a run and its twin.
    components : Posterior
        What the surrogate predicts at the candidates.
    """

    def __init__(
        self,
        training: Training,
        goal: Goal,
        failures: list[FailureModel],
        glitches: Array,
        candidates: WeightedPoints,
        components: Posterior,
    ) -> None:
        _, self._output_map = training.of_all()
        self._runs = len(failures[0].scores)
        self._scores = failures[0].scores
        self._under_way = failures[0].under_way
        explored = [each.explored for each in failures if each.sound.any()]
        self.exploration = Exploration(failures[0].scores, np.all(explored, axis=0) if explored else None)

        self._aims = []
        for target, model in zip(training.table.targets, failures, strict=True):
            influence, half_width = self._influence_and_width(target, goal, model, candidates, components)
            values = training.table.values[:, target.column]
            glitch_sizes = np.nan_to_num(values[glitches[:, 0]] - values[glitches[:, 1]])
            self._aims.append(_Aim(target.column, influence, half_width, glitch_sizes, model))

    def _influence_and_width(
        self, target: Target, goal: Goal, failures: FailureModel, candidates: WeightedPoints, components: Posterior
    ) -> tuple[Influence, Array]:
        statistic, column, output = target
        values = self._output_map.values(components.values, column)
        weights = candidates.weights[0] / candidates.weights.sum()
        influence = statistic.influence_function(values, weights)
        estimate = influence.estimate
        if failures.counted.any():
            counted = failures.chances(candidates, slice(None), self._runs).counted
            estimate = weights @ np.maximum(influence.of(values), counted[:, None])
        return influence, np.nan_to_num(goal.target(statistic.width_scale(estimate), np.array([output]))) / 2

    def needs(self, points: WeightedPoints, components: Posterior, size: int) -> Needs:
        """Return where ``size`` runs should go among some points, at which the surrogate predicts these components."""
        weights = points.weights[0] / points.weights.sum()
        runs = 2 * size  # the stages that count have about as many runs again
        targets, borders = [], []
        chance_to_explore = np.ones(len(weights))
        for column, influence, half_width, glitch_sizes, failures in self._aims:
            posterior = self._output_map.posterior(components, column)
            squares = acquisition.expected_squares(influence, posterior, glitch_sizes, self._runs)
            chances = None
            if failures.has_region:
                chances = failures.chances(points, slice(None), self._runs)
                squares = squares * chances.sound
                chance_to_explore = np.minimum(chance_to_explore, special.ndtr(-chances.hidden))
            targets.append(Acquisition.of(influence, column, squares, weights, half_width, runs))
            if chances:
                borders += targets[-1].of_borders(chances, posterior.values, weights, runs)
        return Needs(points, targets, borders, chance_to_explore)

    def draw(self, needs: Needs, size: int, shares: Shares, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the rows of so many runs, and the weight of each point over its chance."""
        points = needs.points
        targets = needs.all
        if self._under_way.any():
            targets = acquisition.clear_of_runs(targets, points.scores(), self._scores, self._under_way)
        chances = acquisition.chances(points, targets, self.exploration, needs.chance_to_explore, size, shares)
        return acquisition.drawn_rows(points.scores(), chances, size, rng), points.weights[0] / chances
