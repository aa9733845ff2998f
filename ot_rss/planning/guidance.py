"""Planning one stage of a guided study from the runs before it."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from ot_rss._checks import Array
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.staged import POOLS
from ot_rss.estimation.statistics import BuiltIn, Probability
from ot_rss.experiments.transform import Transform
from ot_rss.planning import allocation, rare_regions
from ot_rss.planning.allocation import Target
from ot_rss.planning.plan import REPLICATES, Problem
from ot_rss.planning.proposal import FARTHEST, Block, Draw, Proposal
from ot_rss.planning.rare_regions import Region
from ot_rss.planning.reach import Reach
from ot_rss.planning.stage import Placement, Predictions, probes_of
from ot_rss.surrogates.scales import Coordinates
from ot_rss.surrogates.surrogate import MOST_LEADING, Surrogate

_PILOT_SCALE, _PILOT_REACH = 2.0, 4.5
_WIDE_TRUST = 1e-4
_PROBES, _MANY_OUTPUTS = 1024, 64
# Limits on a stage's pool: its points, and its points times the runs, the numbers stored for each, or the outputs.
_MOST_POOL, _MOST_KERNELS, _MOST_STORED, _MOST_VALUES = 2**16 + 2**14, 4.2e7, 1.7e5, 2.6e6
_MOST_RARE_REGIONS = 6
_MOST_ODD_RUNS = 200


def pilot(dimension: int, size: int, rng: np.random.Generator) -> Placement:
    """Every other run is from a widened normal."""
    scores = special.ndtri(_sobol(dimension, size, rng))
    scores[1::2] *= _PILOT_SCALE
    wide_over_plain = np.exp(
        (np.square(scores) * (1 - _PILOT_SCALE**-2) / 2 - np.log(_PILOT_SCALE)).sum(axis=1).clip(-80, 80)
    )
    return Placement(scores.clip(-_PILOT_REACH, _PILOT_REACH), 2 / (1 + wide_over_plain))


def _sobol(dimension: int, size: int, rng: np.random.Generator) -> Array:
    """Two sequences in turns, since every other point of one would fill only half of the cube."""
    halves = [qmc.Sobol(dimension, seed=rng).random_base2((size // 2).bit_length()) for _ in range(2)]
    return np.stack(halves, axis=1).reshape(-1, dimension)[:size] + 2.0**-31


@lru_cache(maxsize=4)
def coordinates_of(transform: Transform) -> Coordinates:
    scores = special.ndtri(_sobol(transform.dimension, 512, np.random.default_rng(0)))
    corners = np.vstack([np.sign(scores[:32]), np.outer([-1, 1], np.ones(transform.dimension))])
    far = transform.quick.of_scores(FARTHEST * corners)
    return Coordinates(transform.quick.of_scores(scores), np.array([far.min(axis=0), far.max(axis=0)]))


def guiding_pairs(problem: Problem, names: list[str]) -> list[tuple[BuiltIn, int]]:
    """The statistics, each with an output, that decide where runs go. A few outputs stand for many."""
    pairs = []
    for statistic in problem.goal.statistics:
        columns = problem.goal.wanted_columns(statistic, names)
        spaced = columns[:: max(-(-len(columns) // (2 * MOST_LEADING)), 1)]
        guiding = allocation.VarianceShare() if isinstance(statistic, SobolIndices) else statistic
        pairs += [(guiding, int(column)) for column in spaced if isinstance(guiding, BuiltIn)]
    return pairs


class Guide:
    """A surrogate of the runs so far, and what it advises for the next ``size``."""

    def __init__(
        self,
        problem: Problem,
        surrogate: Surrogate,
        pairs: list[tuple[BuiltIn, int]],
        runs: int,
        size: int,
        reach: Reach,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._surrogate, self._rng, self._runs, self._size = problem, surrogate, rng, runs, size
        self._pairs, self._reach, self._dimension = pairs, reach, problem.transform.dimension
        self._rare, doubtful, rarest = self._rare_blocks()
        self._wide_scale = float(np.clip(-special.ndtri(rarest / 20) / 1.9, 2.0, 3.0))
        plain = Block.centred(self._dimension, 1.0, 1.0, 1.0)
        wide = Block.centred(self._dimension, self._wide_scale, 0.1, 1.0)
        rare = [*self._rare, *doubtful]
        probes = _PROBES if len(surrogate.basis.offset) <= _MANY_OUTPUTS else _PROBES // 4
        self._draw = Proposal([plain, wide, *rare], rng).draw(max(probes, 1 << (4 * size).bit_length()))
        self._tables = surrogate.predict_with_spreads(self._inputs(self._draw.scores))
        self._targets = [self._target(statistic, np.array([column])) for statistic, column in pairs]

    def _inputs(self, scores: Array) -> Array:
        return self._problem.transform.quick.of_scores(scores)

    def _target(self, statistic: BuiltIn, column: Array) -> Target:
        probes = probes_of(self._tables, self._draw.weights, self._surrogate.basis, column)
        return Target.of(statistic, column, probes, self._problem.goal, 2 * self._size)

    def _rare_blocks(self) -> tuple[list[Block], list[Block], float]:
        """Blocks where the surrogate predicts each tail, blocks where the tail may also be, and the least mass."""
        start = special.ndtri(_sobol(self._dimension, 1024, self._rng))
        tails = [pair for pair in self._pairs if isinstance(pair[0], Probability) or pair[0].tail_level is not None]
        kinds, rarest = [], 1.0
        for doubt in (False, True):
            found = [self._region(each, np.array([j]), start, doubt) for each, j in tails[:_MOST_RARE_REGIONS]]
            blocks = [rare_regions.block_around(region, self._rng) for region in found if region.mass < 0.5]
            kinds.append([replace(block, effort=1 / (1 << (len(blocks) - 1).bit_length())) for block in blocks])
            rarest = min((region.mass for region in found), default=1.0)
        return kinds[0], kinds[1], rarest

    def _region(self, statistic: BuiltIn, column: Array, start: Array, doubt: bool) -> Region:
        """Points in the tail, and its mass. With ``doubt``, predictions lean toward it by their standard error."""
        surrogate = self._surrogate.only_for(column)
        basis, level = surrogate.basis, statistic.tail_level
        if not basis.vectors[:, column].any():
            return Region(start, start, 1.0)
        if isinstance(statistic, Probability):
            typical = basis.outputs(surrogate.predict(self._inputs(start[:128])), column)
            side = 1 if np.median(typical) <= statistic.getThreshold() else -1
            threshold, mass = side * statistic.getThreshold(), 0.0
        else:
            assert level is not None
            side, threshold, mass = 1 if level > 0.5 else -1, np.inf, 4 * min(level, 1 - level)

        def height(scores: Array) -> Array:
            inputs = self._inputs(scores)
            if not doubt:
                return side * basis.outputs(surrogate.predict(inputs), column)[:, 0]
            probes = probes_of(surrogate.predict_with_spreads(inputs), scores[:, 0], basis, column)
            return (side * probes.values + (probes.above if side > 0 else probes.below))[:, 0]

        return rare_regions.extreme_region(height, start, threshold, mass, self._reach.scores, self._rng)

    def gain(self) -> float:
        """For the neediest statistic, the variance of plain refinement over that of guided runs, as expected."""
        target = max(self._targets, key=lambda target: target.need)
        weights = self._draw.weights / self._draw.weights.sum()
        spread = float(target.effects.spread()[0])
        if not target.effects.smooth and spread**2 * self._runs < (8 if spread**2 < 0.002 else 1):
            return np.inf  # plain runs would hardly meet the event
        each = 1 << min(self._runs // REPLICATES, 128).bit_length()
        plain = Proposal([Block.centred(self._dimension, 1.0, 1.0, 1.0)], self._rng)
        scores = np.vstack([plain.draw(each).scores for _ in range(16)])
        values = self._surrogate.basis.outputs(self._surrogate.predict(self._inputs(scores)), target.column)
        explained = each * target.effects.of(values).reshape(16, -1).mean(axis=1).var(ddof=1)
        plain_variance = min(explained + weights @ target.errors, max(spread**2, weights @ target.errors))
        guided_variance = 2 * self._size * (target.margin / 2) ** 2
        return float(plain_variance / guided_variance) if guided_variance > 1e-30 * plain_variance else np.inf

    def stage(self) -> tuple[Placement, Predictions]:
        draw = self._draw
        chances = allocation.chances(draw, self._targets, self._second_opinion(), self._reach, self._size)
        rows = allocation.drawn_rows(draw.scores, chances, self._size, self._rng)
        ratios = draw.weights / chances
        pool, pool_weights = self._pool()
        oddities = self._surrogate.oddities[: self._runs if self._runs <= _MOST_ODD_RUNS else 0]
        cells = self._reach.cells(draw.scores[rows], draw.scores, draw.weights)
        singles = (array.astype(np.float32) for array in (draw.weights, ratios, cells, oddities))
        predictions = Predictions(self._tables[:, rows], pool, pool_weights, self._tables, *singles)
        return Placement(draw.scores[rows], ratios[rows]), predictions

    def _second_opinion(self) -> Array:
        """The squared errors at the probes that an untuned surrogate expects, in the outputs that have moments."""
        columns = np.unique([target.column for target in self._targets if target.effects.smooth]).astype(int)
        if not columns.size:
            return np.zeros(len(self._draw.weights))
        doubts = self._surrogate.doubts(self._inputs(self._draw.scores))
        squares = np.square(self._surrogate.basis.spreads(doubts, doubts, columns)[0])
        return (squares / np.maximum(self._draw.weights @ squares, 1e-300)).sum(axis=1)

    def _pool(self) -> tuple[Array, Array]:
        """Independent pools, so large that their own error matters little, if the limits allow."""
        only_tails = bool(self._rare) and not any(target.effects.smooth for target in self._targets)
        plain_effort, wide_trust = (0.25, 0.1) if only_tails else (1.0, 0.01 if self._rare else _WIDE_TRUST)
        plain = Block.centred(self._dimension, 1.0, 1.0, plain_effort)
        wide = Block.centred(self._dimension, self._wide_scale, wide_trust, 0.25)
        proposal = Proposal([plain, wide, *self._rare], self._rng)
        components, outputs = self._surrogate.basis.vectors.shape
        most = min(
            _MOST_POOL,
            _MOST_KERNELS / min(max(self._runs, 1), 1024),
            _MOST_STORED / (components + 1),
            _MOST_VALUES / outputs,
        )
        most /= POOLS * (plain_effort + 0.25 + bool(self._rare))
        size = int(np.clip(2 ** np.floor(np.log2(most)), 64, 256))
        pool, weights = self._pools(proposal, size)
        # A larger pool is drawn afresh: one that was kept for its small error would be biased.
        growth = max(self._excess(target, pool, weights) for target in self._targets) ** 1.4
        larger = int(2 ** min(np.ceil(np.log2(max(growth, 1) * size)), np.floor(np.log2(most))))
        return self._pools(proposal, larger) if larger > size else (pool, weights)

    def _pools(self, proposal: Proposal, size: int) -> tuple[Array, Array]:
        draws: list[Draw] = [proposal.draw(size) for _ in range(POOLS)]
        pool = np.vstack([self._surrogate.predict(self._inputs(draw.scores)) for draw in draws])
        return pool, np.array([draw.weights for draw in draws], dtype=np.float32)

    def _excess(self, target: Target, pool: Array, weights: Array) -> float:
        """The pool's margin over what the statistic can afford."""
        effects = target.effects.of(self._surrogate.basis.outputs(pool, target.column)).reshape(weights.shape)
        margin = 2.4 * np.average(effects, weights=weights, axis=1).std(ddof=1) / np.sqrt(POOLS)
        affordable = max(target.margin / 3, target.wanted / 3, 1e-300)
        return float(min(margin, 1e9 * affordable) / affordable)
