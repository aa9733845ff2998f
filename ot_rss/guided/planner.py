"""Planning one stage from its surrogates: search the tails, draw the runs, and predict on a pool."""

import math
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import special

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.guided import coarse_phase
from ot_rss.guided.acquisition import Acquisition, Shares, usual_exploring_share
from ot_rss.guided.aims import Aims
from ot_rss.guided.failure_model import FailureModel
from ot_rss.guided.proposal import POOLS, Block, Points, normal_points
from ot_rss.guided.rare_categories import rare_category_blocks
from ot_rss.guided.stage import CoarsePhase, Placement, Proposal
from ot_rss.guided.subset_simulation import Region, block_around, extreme_region
from ot_rss.guided.training import OnProposal, Training
from ot_rss.state.coarse_runs import CoarseRuns
from ot_rss.state.plan import REPLICATES, Problem
from ot_rss.surrogates.failing_region import FailingRegion

_MANY_OUTPUTS = 64
_SMALLEST_POOL = 64
_FIRST_POOL = 256
# Plain refinement is tried on the surrogate with designs of at most so many points.
_LONGEST_TRIED_DESIGN = 256
# For an event this rare, plain runs must be expected to meet it so often before they can compete.
_RARE_EVENT = 0.002
_FEWEST_RARE_HITS = 8
# A width may be out of reach, and a budget then ends the study.
_LONGEST_DESIGN = 2048


def pilot(dimension: int, size: int, rng: np.random.Generator) -> Placement:
    """Return the first runs of a study, of which every other one is from a widened normal."""
    scale = SETTINGS.pilot_scale
    scores = normal_points(dimension, size, rng)
    scores[1::2] *= scale
    log_wide_over_plain = (np.square(scores) * (1 - scale**-2) / 2 - np.log(scale)).sum(axis=1)
    # This is the plain density over that of the even mixture of both.
    ratios = 2 / (1 + np.exp(log_wide_over_plain.clip(-80, 80)))
    return Placement(scores.clip(-SETTINGS.pilot_reach, SETTINGS.pilot_reach), ratios)


class _Tail(NamedTuple):
    """Where one column, times its side, passes a threshold. That of a quantile is infinite, and it has a mass."""

    column: int
    side: int
    threshold: float
    mass: float


class Planner:
    """Plans ``size`` more runs.

    Parameters
    ----------
    failures : list of FailureModel
        The runs so far, as each target of the training sees them.
    glitches : array of shape (glitches, 2)
        Each row has a run and its twin.
    coarse : CoarseRuns or None
        The ledger of the coarse runs, if the stage is to add to it.
    """

    def __init__(
        self,
        training: Training,
        problem: Problem,
        failures: list[FailureModel],
        glitches: Array,
        size: int,
        rng: np.random.Generator,
        coarse: CoarseRuns | None = None,
    ) -> None:
        self._training = training
        self._goal = problem.goal
        self._failures = failures
        self._size = size
        self._rng = rng
        self._coarse = coarse
        self._most_drawn = size
        if coarse:
            self._most_drawn = coarse_phase.most_coarse_runs(size, coarse.cost, coarse.runs.size - coarse.first)
        self._scores = failures[0].scores
        self._runs, self._dimension = self._scores.shape
        self._components, self._output_map = training.of_all()
        self.failing_regions = list(dict.fromkeys(region for each in failures for region in each.regions))

        regions = [region for region in self._search_regions() if region.mass < 0.5]
        # The regions share the effort of one block, in powers of two.
        effort = 1 / _power_of_two_above(max(len(regions) - 1, 0))
        self._tail_blocks = [replace(block_around(region, rng), effort=effort) for region in regions]
        self._category_blocks = rare_category_blocks(training.transform, problem.categories)
        rarest = min((region.mass for region in regions), default=0.5)
        self._wide_scale = float(np.clip(-special.ndtri(rarest) / SETTINGS.wide_score, *SETTINGS.wide_scales))

        self._candidates = self._draw_candidates()
        # The second posterior is what would be left in doubt once a coarse run had been made at each candidate.
        inputs = training.transform.of_scores(self._candidates.scores())
        self._at_candidates, self._after_coarse_runs = self._components.posteriors(inputs, None)
        self.aims = Aims(training, problem.goal, failures, glitches, self._candidates, self._at_candidates)
        self._needs = self.aims.needs(self._candidates, self._at_candidates, size)
        self.targets = self._needs.targets

    def _predict(self, column: int, scores: Array) -> Array:
        """Return the prediction of one column, with the shape (points, 1)."""
        return self._training.of_column(column).mean(self._training.transform.of_scores(scores))

    def _search_regions(self) -> list[Region]:
        """Return where the surrogate predicts each tail, and where the solver may fail."""
        start = normal_points(self._dimension, SETTINGS.chains * SETTINGS.chain_steps, self._rng)
        regions = [self._region_of_tail(tail, start) for tail in self._tails(start[:128])]
        return regions + [self._region_of_border(each, start) for each in self.failing_regions if not each.is_empty]

    def _tails(self, typical_scores: Array) -> list[_Tail]:
        """Return the tails to search. Of many that are nested, a few stand for the others."""
        tails = set()
        for statistic, column, _ in self._training.table.targets:
            varies = self._training.of_column(column).output_map.basis.vectors.any()
            if statistic.tail(0.0) and varies:
                tail = statistic.tail(float(np.median(self._predict(column, typical_scores))))
                assert tail
                side, threshold, mass = tail
                tails.add(_Tail(column, side, np.inf if np.isnan(threshold) else side * threshold, mass))

        inward_first = sorted(tails, key=lambda tail: (tail.column, tail.side, tail.threshold, -tail.mass))
        chosen = []
        for _, group in groupby(inward_first, key=lambda tail: (tail.column, tail.side, tail.threshold == np.inf)):
            nested = list(group)
            places = np.unique(np.linspace(0, len(nested) - 1, SETTINGS.most_tails).round().astype(int))
            chosen += [nested[place] for place in places]
        return chosen

    def _region_of_tail(self, tail: _Tail, start: Array) -> Region:
        surrogate = self._training.of_column(tail.column)

        def height(scores: Array) -> Array:
            return tail.side * surrogate.mean(self._training.transform.of_scores(scores))[:, 0]

        # The region of a quantile reaches well into its likely side.
        return extreme_region(height, start, tail.threshold, 4 * tail.mass, self._scores, self._rng)

    def _region_of_border(self, region: FailingRegion, start: Array) -> Region:
        # It reaches one standard error out, so that candidates lie on both sides.
        return extreme_region(region.certainty, start, -1.0, 0.0, self._scores, self._rng)

    def _draw_candidates(self) -> Points:
        count = SETTINGS.candidates
        if self._training.table.outputs > _MANY_OUTPUTS and not self._output_map.formulas:
            count //= 4
        least, usual = (_power_of_two_above(each * self._most_drawn) for each in SETTINGS.candidates_per_run)
        count = max(count, least, min(usual, 8 * count))

        plain = Block.centred(self._dimension)
        wide = Block.centred(self._dimension, self._wide_scale, SETTINGS.wide_trust_for_tails)
        of_tails = [replace(block, effort=max(block.effort, SETTINGS.small_effort)) for block in self._tail_blocks]
        return Points.drawn([plain, wide, *of_tails, *self._category_blocks], count, 1, self._rng)

    def gain(self) -> float:
        """Return the expected variance of plain refinement over that of guided runs, for the neediest statistic."""
        target = max(self.targets, key=lambda each: each.need)
        if any(border.need > target.need for border in self._needs.borders):
            return np.inf  # plain runs do not seek a border
        variance = float(target.influence.spread()[0]) ** 2
        # For a threshold, the variance is about the probability of its rarer side.
        fewest_hits = _FEWEST_RARE_HITS if variance < _RARE_EVENT else 1
        if not target.influence.smooth and variance * self._runs < fewest_hits:
            return np.inf  # plain runs would hardly meet the event

        # Plain designs of the present size are tried on the surrogate. What it does not explain, they leave as noise.
        design_size = _power_of_two_above(min(self._runs // REPLICATES, _LONGEST_TRIED_DESIGN // 2))
        designs = Points.drawn([Block.centred(self._dimension)], design_size, 2 * REPLICATES, self._rng)
        effects = target.influence.of(self._predict(target.column, designs.scores())).reshape(-1, design_size)
        explained = design_size * effects.mean(axis=1).var(ddof=1)
        unexplained = np.average(target.errors, weights=self._candidates.weights[0])
        plain = min(explained + unexplained, max(variance, unexplained))
        if target.wanted and self._runs >= SETTINGS.least_gains[-1][0]:
            # A surrogate has learnt most by now. Strata go on improving up to the last run, even across jumps.
            last_size = np.clip(2 * self._size * target.need**2 / REPLICATES, design_size, _LONGEST_DESIGN)
            plain *= (design_size / last_size) ** (1 / self._dimension)

        guided = self._size * target.margin**2 / 2
        return float(plain / guided) if guided > 1e-30 * plain else np.inf

    def draw_runs(self, probes: Placement, far_runs: Array) -> tuple[Placement, OnProposal]:
        """Draw the runs and the pool of a stage that has no coarse runs. The ``probes`` come first."""
        shares = Shares(usual_exploring_share(self._needs.all))
        rows, ratios = self.aims.draw(self._needs, self._size_beside(len(probes.scores)), shares, self._rng)
        scores = np.vstack([probes.scores, self._candidates.scores()[rows]])
        placement = Placement(scores, np.append(probes.ratios, ratios[rows]), probes.twin_of)
        return placement, self._with_pool(ratios, far_runs, [target.margin for target in self.targets])

    def draw_coarse_runs(self, probes: Placement, far_runs: Array) -> tuple[CoarsePhase, int, OnProposal]:
        """Draw the coarse runs and the pool, and say how many main runs are to follow, beside the ``probes``."""
        coarse = self._coarse
        assert coarse
        after = self.aims.needs(self._candidates, self._after_coarse_runs, self._size)
        needed = coarse_phase.coarse_runs_needed(self._needs, after, self._size, coarse.cost)
        size = self._size_beside(len(probes.scores))
        count = max(int(min(needed, self._most_drawn)), size)
        budget = self._goal.budget - self._runs - coarse.cost_of(coarse.runs.size)
        size, count = coarse_phase.within_budget(size, count, len(probes.scores), coarse.cost, budget)

        needs = self.aims.needs(self._candidates, self._at_candidates, count)
        shares = Shares(SETTINGS.exploring_share * min(SETTINGS.coarse_exploring * size / count, 1))
        rows, ratios = self.aims.draw(needs, count, shares, self._rng)
        scores = np.vstack([probes.scores, self._candidates.scores()[rows]])
        of_first_phase = np.array([target.margin for target in needs.targets])
        margins = np.hypot(of_first_phase, [target.margin for target in after.targets])
        widening = float(np.exp(np.mean(np.log((margins + 1e-150) / (of_first_phase + 1e-150)))))
        phase = CoarsePhase(coarse.runs.size, len(probes.scores), widening, scores, ratios[rows])
        return phase, size, self._with_pool(ratios, far_runs, margins.tolist())

    def with_new_pool(self, early: Proposal, far_runs: Array) -> OnProposal:
        """Return the proposal of a stage whose runs were drawn early, with a pool that suits this surrogate."""
        needs = self.aims.needs(self._candidates, self._after_coarse_runs, self._size)
        pool, at_pool = self._draw_pool([target.margin for target in needs.targets])
        at_candidates = self._components.posterior(self._training.transform.of_scores(early.candidates.scores()))
        return OnProposal(replace(early, pool=pool, far_runs=far_runs), at_candidates, at_pool)

    def _with_pool(self, ratios: Array, far_runs: Array, margins: list[float]) -> OnProposal:
        pool, at_pool = self._draw_pool(margins)
        proposal = Proposal(self._candidates, ratios.astype(np.float32), pool, far_runs)
        return OnProposal(proposal, self._at_candidates, at_pool)

    def _size_beside(self, probes: int) -> int:
        """Return how many runs to draw, so that they make whole blocks together with the probes."""
        block = self._goal.block
        if not block:
            return self._size
        size = math.ceil((self._size + probes) / block) * block - probes
        if probes and size - block >= self._size / 2:
            return size - block
        return size

    def _draw_pool(self, margins: list[float]) -> tuple[Points, Array]:
        """Return a pool whose error is small beside these margins, if the limits allow, and the components there."""
        if not self._tail_blocks:
            plain_effort, wide_trust = 1.0, SETTINGS.wide_trust_for_moments
        elif any(target.influence.smooth for target in self.targets):
            plain_effort, wide_trust = 1.0, SETTINGS.wide_trust_for_both
        else:
            plain_effort, wide_trust = SETTINGS.small_effort, SETTINGS.wide_trust_for_tails
        plain = Block.centred(self._dimension, effort=plain_effort)
        wide = Block.centred(self._dimension, self._wide_scale, wide_trust, SETTINGS.small_effort)
        blocks = [plain, wide, *self._tail_blocks, *self._category_blocks]

        affordable = self._most_pool_points() / POOLS / sum(block.effort for block in blocks)
        largest = 2 ** np.floor(np.log2(affordable))
        size = int(np.clip(largest, _SMALLEST_POOL, _FIRST_POOL))
        pool, components = self._predicted_pool(blocks, size)

        targets = [replace(target, margin=margin) for target, margin in zip(self.targets, margins, strict=True)]
        pairs = zip(targets, self._failures, strict=True)
        excess = max(self._excess_of_pool(target, failures, pool, components) for target, failures in pairs)
        needed = max(excess ** (1 / SETTINGS.pool_rate), 1) * size
        larger = int(min(2 ** np.ceil(np.log2(needed)), largest))
        if larger > size:  # it is drawn afresh, since a pool that was kept for its small error would be biased
            return self._predicted_pool(blocks, larger)
        return pool, components

    def _most_pool_points(self) -> float:
        """Return the most points that the limits on time and on the file allow."""
        outputs = self._training.table.outputs
        fits = max(len(self._components.hyperparameters) / 3, 1)
        runs = max(self._runs, self._coarse.runs.size if self._coarse else 1)
        kernels_per_point = min(runs, SETTINGS.most_runs) * fits
        most = min(SETTINGS.most_kernels / kernels_per_point, SETTINGS.most_pool_values / outputs * 4)
        if self._output_map.formulas:  # they call Python for each point, and their parts are stored thinned
            return min(most, SETTINGS.most_pool / max(len(self._output_map.formulas), 2))
        stored = SETTINGS.stored_pool / max(len(self._components.basis.vectors), 1)
        return min(most, SETTINGS.most_pool, stored, SETTINGS.most_pool_values / outputs)

    def _predicted_pool(self, blocks: list[Block], size: int) -> tuple[Points, Array]:
        pool = Points.drawn(blocks, size, POOLS, self._rng)
        return pool, self._components.mean(self._training.transform.of_scores(pool.scores()))

    def _excess_of_pool(self, target: Acquisition, failures: FailureModel, pool: Points, components: Array) -> float:
        """Return the margin of the pool over what the statistic can afford."""
        values = self._output_map.values(components, target.column)
        effects = target.influence.of(values).reshape(pool.weights.shape)  # of shape (sets, points)
        if failures.counted.any():
            effects = np.maximum(effects, failures.foreseen(pool, self._runs).reshape(effects.shape))
        error = np.average(effects, weights=pool.weights, axis=1).std(ddof=1) / np.sqrt(POOLS)
        margin = special.stdtrit(POOLS - 1, 0.975) * error
        affordable = max(SETTINGS.pool_share * max(target.margin, target.wanted), 1e-300)
        return float(min(margin, 1e9 * affordable) / affordable)


def _power_of_two_above(number: int) -> int:
    return int(2 ** number.bit_length())
