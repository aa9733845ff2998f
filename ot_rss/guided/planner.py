"""Planning one stage from its surrogates: search the tails, draw the runs, and predict on a pool."""

from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy import special

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.estimation.statistics import BuiltIn
from ot_rss.guided import acquisition
from ot_rss.guided.acquisition import Acquisition
from ot_rss.guided.failure_model import FailureModel
from ot_rss.guided.proposal import POOLS, Block, Points, normal_points
from ot_rss.guided.rare_categories import rare_category_blocks
from ot_rss.guided.stage import Placement, Predictions, Proposal
from ot_rss.guided.subset_simulation import Region, block_around, extreme_region
from ot_rss.guided.training import Training
from ot_rss.state.plan import REPLICATES, Problem
from ot_rss.stopping.exploration import Exploration
from ot_rss.surrogates.failing_region import FailingRegion

_MANY_OUTPUTS = 64
_SMALLEST_POOL, _FIRST_POOL = 64, 256
# A width may be out of reach, and a budget then ends the study.
_LONGEST_DESIGN = 2048


def pilot(dimension: int, size: int, rng: np.random.Generator) -> Placement:
    """Every other run is from a widened normal."""
    scores, scale = normal_points(dimension, size, rng), SETTINGS.pilot_scale
    scores[1::2] *= scale
    wide_over_plain = np.exp((np.square(scores) * (1 - scale**-2) / 2 - np.log(scale)).sum(axis=1).clip(-80, 80))
    return Placement(scores.clip(-SETTINGS.pilot_reach, SETTINGS.pilot_reach), 2 / (1 + wide_over_plain))


class Planner:
    """For ``size`` more runs. ``failures`` has the runs so far, as each target of the training sees them.

    ``glitches`` has rows of a run and its twin.
    """

    def __init__(
        self,
        training: Training,
        problem: Problem,
        failures: list[FailureModel],
        glitches: Array,
        size: int,
        rng: np.random.Generator,
    ) -> None:
        self._training, self._goal, self._glitches, self._size, self._rng = training, problem.goal, glitches, size, rng
        self._failures, self._scores = failures, failures[0].scores
        self._runs, self._dimension = self._scores.shape
        self.failing_regions = list(dict.fromkeys(region for each in failures for region in each.regions))
        explored = [each.explored for each in failures if each.sound.any()]
        self.reach = Exploration(self._scores, np.all(explored, axis=0) if explored else None)
        self._components, self._output_map = training.of_all()

        regions = [region for region in self._regions() if region.mass < 0.5]
        effort = 1 / (1 << max(len(regions) - 1, 0).bit_length())
        self._rare = [replace(block_around(region, rng), effort=effort) for region in regions]
        self._of_categories = rare_category_blocks(training.transform, problem.categories)
        rarest = min((region.mass for region in regions), default=0.5)
        self._wide_scale = float(np.clip(-special.ndtri(rarest) / SETTINGS.wide_score, *SETTINGS.wide_scales))

        self._candidates = self._draw_candidates()
        self._at_candidates = self._components.posterior(training.transform.of_scores(self._candidates.scores()))
        self.targets: list[Acquisition] = []
        self._borders: list[Acquisition] = []
        self._exploring = np.ones(self._candidates.weights.size)
        for target, model in zip(training.table.targets, failures, strict=True):
            self._add_target(*target, model)

    def _regions(self) -> list[Region]:
        """Where the surrogate predicts each tail, and where the solver may fail."""
        start = normal_points(self._dimension, SETTINGS.chains * SETTINGS.chain_steps, self._rng)
        tails = set()
        for statistic, column, _ in self._training.table.targets:
            if statistic.tail(0.0) and self._training.of_column(column).output_map.basis.vectors.any():
                typical = self._training.of_column(column).mean(self._training.transform.of_scores(start[:128]))
                side, threshold, mass = statistic.tail(float(np.median(typical)))  # type: ignore[misc]
                tails.add((column, side, np.inf if np.isnan(threshold) else side * threshold, -mass))
        regions = []
        for _, group in groupby(sorted(tails), key=lambda tail: (*tail[:2], tail[2] == np.inf)):
            nested = list(group)
            places = np.unique(np.linspace(0, len(nested) - 1, SETTINGS.most_tails).round().astype(int))
            regions += [self._region(start, *nested[place]) for place in places]
        return regions + [self._around_border(start, each) for each in self.failing_regions if not each.is_empty]

    def _around_border(self, start: Array, region: FailingRegion) -> Region:
        # One standard error out, so that candidates lie on both sides.
        return extreme_region(region.certainty, start, -1.0, 0.0, self._scores, self._rng)

    def _region(self, start: Array, column: int, side: int, threshold: float, minus_mass: float) -> Region:
        surrogate, inputs = self._training.of_column(column), self._training.transform.of_scores

        def height(scores: Array) -> Array:
            return side * surrogate.mean(inputs(scores))[:, 0]

        # The region of a quantile reaches well into its likely side.
        return extreme_region(height, start, threshold, -4 * minus_mass, self._scores, self._rng)

    def _draw_candidates(self) -> Points:
        count = SETTINGS.candidates // (
            4 if self._training.table.outputs > _MANY_OUTPUTS and not self._output_map.formulas else 1
        )
        wide = Block.centred(self._dimension, self._wide_scale, SETTINGS.wide_trusts[-1])
        rare = [replace(block, effort=max(block.effort, SETTINGS.small_effort)) for block in self._rare]
        least, usual = (1 << (each * self._size).bit_length() for each in SETTINGS.candidates_per_run)
        size = max(count, least, min(usual, 8 * count))
        return Points.drawn([Block.centred(self._dimension), wide, *rare, *self._of_categories], size, 1, self._rng)

    def _add_target(self, statistic: BuiltIn, column: int, output: int, failures: FailureModel) -> None:
        posterior: Posterior = self._output_map.posterior(self._at_candidates, column)
        weights = self._candidates.weights[0] / self._candidates.weights.sum()
        influence, values = statistic.influence_function(posterior.values, weights), self._training.table.values
        glitches = np.nan_to_num(np.subtract(*values[self._glitches.T, column]))
        errors, estimate = acquisition.expected_squares(influence, posterior, glitches, self._runs), influence.estimate
        chances = failures.chances(self._candidates, slice(None), self._runs) if failures.has_region else None
        if chances:
            errors = errors * chances.sound
            self._exploring = np.minimum(self._exploring, special.ndtr(-chances.hidden))
        if chances and failures.counted.any():
            estimate = weights @ np.maximum(influence.of(posterior.values), chances.counted[:, None])
        half_width = np.nan_to_num(self._goal.target(statistic.width_scale(estimate), np.array([output]))) / 2
        target = Acquisition.of(influence, column, posterior.values, errors, weights, half_width, 2 * self._size)
        self.targets.append(target)
        if chances:
            self._borders += target.of_borders(chances, posterior.values, weights, 2 * self._size)

    def gain(self) -> float:
        """For the neediest statistic, the variance of plain refinement over that of guided runs, as expected."""
        target = max(self.targets, key=lambda target: target.need)
        if any(border.need > target.need for border in self._borders):
            return np.inf  # plain runs do not seek a border
        variance = float(target.influence.spread()[0]) ** 2
        if not target.influence.smooth and variance * self._runs < (8 if variance < 0.002 else 1):
            return np.inf  # plain runs would hardly meet the event
        each = 1 << min(self._runs // REPLICATES, 128).bit_length()
        designs = Points.drawn([Block.centred(self._dimension)], each, 2 * REPLICATES, self._rng).scores()
        values = self._training.of_column(target.column).mean(self._training.transform.of_scores(designs))
        explained = each * target.influence.of(values).reshape(-1, each).mean(axis=1).var(ddof=1)
        unexplained = np.average(target.errors, weights=self._candidates.weights[0])
        plain, guided = min(explained + unexplained, max(variance, unexplained)), self._size * target.margin**2 / 2
        if target.wanted and self._runs >= SETTINGS.least_gains[-1][0]:
            # A surrogate has learnt most by now. Strata go on improving up to the last run, even across jumps.
            last = np.clip(2 * self._size * target.need**2 / REPLICATES, each, _LONGEST_DESIGN)
            plain *= (each / last) ** (1 / self._dimension)
        return float(plain / guided) if guided > 1e-30 * plain else np.inf

    def stage(self, checks: Placement, far_runs: Array) -> tuple[Placement, Proposal, tuple[Predictions, ...]]:
        """The ``checks`` come first, and count toward a whole block."""
        candidates, block = self._candidates, self._goal.block
        size = self._size + (-(self._size + len(checks.scores)) % block if block else 0)
        size -= block if block and size - block >= self._size / 2 and len(checks.scores) else 0
        chances = acquisition.chances(candidates, self.targets + self._borders, self.reach, self._exploring, size)
        rows, ratios = (
            acquisition.drawn_rows(candidates.scores(), chances, size, self._rng),
            candidates.weights[0] / chances,
        )
        scores = np.vstack([checks.scores, candidates.scores()[rows]])
        pool, at_pool = self._pool()
        proposal = Proposal(candidates, ratios.astype(np.float32), pool, far_runs)
        known = {"candidates": np.array(self._at_candidates), "pool": at_pool}
        placement = Placement(scores, np.append(checks.ratios, ratios[rows]), checks.twin_of)
        return placement, proposal, self._training.predictions(scores, proposal, known)

    def _pool(self) -> tuple[Points, Array]:
        """So large that its own error matters little, if the limits allow. And the components there."""
        only_tails = bool(self._rare) and not any(target.influence.smooth for target in self.targets)
        plain = Block.centred(self._dimension, effort=SETTINGS.small_effort if only_tails else 1.0)
        trust = SETTINGS.wide_trusts[bool(self._rare) + only_tails]
        wide = Block.centred(self._dimension, self._wide_scale, trust, SETTINGS.small_effort)
        blocks = [plain, wide, *self._rare, *self._of_categories]
        largest = 2 ** np.floor(np.log2(self._most_points() / POOLS / sum(block.effort for block in blocks)))
        size = int(np.clip(largest, _SMALLEST_POOL, _FIRST_POOL))
        pool = self._predicted(blocks, size)
        # A larger pool is drawn afresh: one that was kept for its small error would be biased.
        excess = max(self._excess(*pair, *pool) for pair in zip(self.targets, self._failures, strict=True))
        growth = excess ** (1 / SETTINGS.pool_rate)
        larger = int(min(2 ** np.ceil(np.log2(max(growth, 1) * size)), largest))
        return self._predicted(blocks, larger) if larger > size else pool

    def _most_points(self) -> float:
        kernels = min(max(self._runs, 1), SETTINGS.most_runs) * max(len(self._components.hyperparameters) / 3, 1)
        most = min(SETTINGS.most_kernels / kernels, SETTINGS.most_pool_values / self._training.table.outputs * 4)
        if self._output_map.formulas:  # they call Python for each point, and their parts are stored thinned
            return min(most, SETTINGS.most_pool / max(len(self._output_map.formulas), 2))
        stored = SETTINGS.stored_pool / max(len(self._components.basis.vectors), 1)
        return min(most, SETTINGS.most_pool, stored, SETTINGS.most_pool_values / self._training.table.outputs)

    def _predicted(self, blocks: list[Block], size: int) -> tuple[Points, Array]:
        pool = Points.drawn(blocks, size, POOLS, self._rng)
        return pool, self._components.mean(self._training.transform.of_scores(pool.scores()))

    def _excess(self, target: Acquisition, failures: FailureModel, pool: Points, components: Array) -> float:
        """The pool's margin over what the statistic can afford."""
        effects = target.influence.of(self._output_map.values(components, target.column)).reshape(pool.weights.shape)
        if failures.counted.any():
            effects = np.maximum(effects, failures.foreseen(pool, self._runs).reshape(effects.shape))
        error = np.average(effects, weights=pool.weights, axis=1).std(ddof=1) / np.sqrt(POOLS)
        affordable = max(SETTINGS.pool_share * max(target.margin, target.wanted), 1e-300)
        return float(min(special.stdtrit(POOLS - 1, 0.975) * error, 1e9 * affordable) / affordable)
