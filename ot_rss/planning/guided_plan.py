"""The plan of a guided study: a pilot, then stages that each learn from all the runs before them."""

import zlib
from bisect import bisect_right
from collections.abc import Iterator
from itertools import count

import numpy as np

from ot_rss import _checks
from ot_rss._checks import Array
from ot_rss._convert import to_sample
from ot_rss.estimation.statistics import BuiltIn, OfOutputs, Probability
from ot_rss.planning import guidance
from ot_rss.planning.first_guided_plan import FirstGuidedPlan
from ot_rss.planning.goal import Goal
from ot_rss.planning.plan import Plan, Problem
from ot_rss.planning.reach import Reach
from ot_rss.planning.runs import Runs
from ot_rss.planning.stage import Stage
from ot_rss.strata.layout import Layout, State
from ot_rss.surrogates.earlier_runs import taught
from ot_rss.surrogates.surrogate import MOST_LEADING, Lessons, Predictor, Surrogate

# Failed runs that carry more probability than this leave an output without an estimate.
NEGLIGIBLE_FAILURE = 0.005
# From so many runs on, guidance must be expected to gain this factor in variance, or plain runs are made.
_LEAST_GAINS = {48: 0.9, 256: 2.0}


class GuidedPlan(Plan):
    """Where a surrogate does not help, a stage adds runs to the plain designs instead.

    A study from release 0.1.0 begins with the runs of its ``first`` plan.
    """

    kind = "guided"

    def __init__(self, designs: list[Layout], records: State | None = None) -> None:
        self.designs, records = designs, records or {}
        self.first = FirstGuidedPlan(designs, _below(records, "first/"))
        if "earlier/inputs" in records:
            self.earlier = Lessons(records["earlier/inputs"], records["earlier/outputs"])
        stages = (_below(records, f"stages/{number}/") for number in count())
        self.stages = tuple(map(Stage.from_arrays, iter(stages.__next__, {})))

    @property
    def records(self) -> State:
        parts = {"first": self.first.records} | {f"stages/{n}": each.to_arrays() for n, each in enumerate(self.stages)}
        if self.earlier:
            parts["earlier"] = {"inputs": self.earlier.inputs, "outputs": self.earlier.outputs}
        return {f"{prefix}/{name}": rows for prefix, arrays in parts.items() for name, rows in arrays.items()}

    @property
    def methods(self) -> tuple[str, ...]:
        return ("replicates",)

    @property
    def ends(self) -> list[int]:
        """The number of runs before the first stage, and after each."""
        return np.cumsum([self.first.size, *(stage.size for stage in self.stages)]).tolist()

    def begun(self, size: int) -> Iterator[tuple[Stage, int, int]]:
        """Each stage that has runs among the first ``size``, with the first of them and their number."""
        for stage, start in zip(self.stages, self.ends, strict=False):
            if start < size:
                yield stage, start, min(stage.size, size - start)

    def plain_rows(self, size: int) -> Array:
        rows = [np.arange(start, start + runs) for stage, start, runs in self.begun(size) if not stage.placement]
        return np.concatenate([self.first.plain_rows(size), *rows])

    def reach(self, size: int) -> Reach:
        placed = [stage.placement.scores[:runs] for stage, _, runs in self.begun(size) if stage.placement]
        return Reach(np.vstack([np.empty((0, self.designs[0].points(0, 1).shape[1])), *placed]))

    def unseen(self, size: int) -> float:
        return Reach(self.scores(size)[self.first.size :]).unseen

    def scores(self, size: int) -> Array:
        """Those of the targeted runs of release 0.1.0 were not kept, and are 0."""
        plain = self.plain_rows(size)
        scores = np.zeros((size, self.designs[0].points(0, 1).shape[1]))
        scores[plain] = super().scores(len(plain)) if len(plain) else 0
        for stage, start, runs in self.begun(size):
            if stage.placement:
                scores[start : start + runs] = stage.placement.scores[:runs]
        return scores

    def fresh_start(self, size: int) -> int:
        """Runs of one guided stage are drawn together. Those of release 0.1.0 can teach, and not check."""
        guided = [start for stage, start, runs in self.begun(size) if stage.placement and runs < stage.size]
        return max(
            guided[0] if guided else size, self.first.size * (len(self.first.plain_rows(size)) < self.first.size)
        )

    def add_earlier(self, inputs: Array, outputs: Array) -> None:
        """A run that is already there is not added again."""
        rows = np.hstack([inputs, np.where(np.isfinite(outputs), outputs, np.nan)])
        rows = np.vstack([np.hstack([self.earlier.inputs, self.earlier.outputs]), rows]) if self.earlier else rows
        rows = rows[np.sort(np.unique(np.nan_to_num(rows, nan=np.inf), axis=0, return_index=True)[1])]
        self.earlier = Lessons(rows[:, : inputs.shape[1]], rows[:, inputs.shape[1] :])

    def weights(self, size: int) -> Array:
        """Each run by its own chance, without the benefit of the surrogate."""
        ratios = self.ratios(size)
        return ratios / ratios.sum()

    def ratios(self, size: int) -> Array:
        weights, plain = np.empty(size), self.plain_rows(size)
        if self.first.size:
            weights[: self.first.size] = self.first.weights(min(size, self.first.size)) * min(size, self.first.size)
        if size > self.first.size and len(plain):
            weights[plain] = super().weights(len(plain)) * len(plain)
        for stage, start, runs in self.begun(size):
            if stage.placement:
                weights[start : start + runs] = stage.placement.ratios[:runs]
        return weights

    def lacking(self, outputs: Array) -> Array:
        """Only a guided run that is far out, with a negligible weight, may fail."""
        failed, size = np.isnan(outputs), len(outputs)
        if not failed.any():
            return np.zeros(outputs.shape[1], dtype=bool)
        unguided = failed[: self.first.size].any(axis=0) | failed[self.plain_rows(size)].any(axis=0)
        return unguided | (self.weights(size) @ failed > NEGLIGIBLE_FAILURE)

    def withdraw_after(self, run: int, runs: Runs) -> int:
        needed = np.flatnonzero(~np.isnan(runs.outputs).all(axis=1)).max(initial=run)
        self.stages = self.stages[: bisect_right(self.ends, needed)]
        return min(runs.size, self.ends[-1])

    def reorder_outputs(self, order: list[int]) -> None:
        self.first = self.first.reordered(order)
        self.earlier = self.earlier and Lessons(self.earlier.inputs, self.earlier.outputs[:, order])
        self.stages = tuple(stage.reordered(order) for stage in self.stages)

    def forget_outputs(self) -> None:
        """Keep the points, and drop all that was known of the outputs."""
        self.earlier = None
        self.stages = tuple(Stage(stage.header, np.empty(0), stage.placement) for stage in self.stages)

    def next_inputs(self, runs: Runs, stop: int, problem: Problem) -> Array:
        self.learn(runs, problem)
        stage, start = self.stages[-1:], self.ends[-2:][0]
        stop = min(stop, self.ends[-1])
        if stop <= runs.size:
            return np.empty((0, problem.transform.dimension))
        if stage[0].placement:
            return problem.transform.of_scores(stage[0].placement.scores[runs.size - start : stop - start])
        made = len(self.plain_rows(runs.size))
        return problem.transform(self.unit_points(made, made + stop - runs.size))

    def learn(self, runs: Runs, problem: Problem) -> bool:
        """Plan the next stage once all runs have ended, and again if anything changes before it begins."""
        size = runs.size
        if runs.prefix < size or size not in self.ends[-2:]:
            return False
        before, checksum = self.stages[: self.ends.index(size)], _checksum(runs, problem, self.earlier)
        if len(before) < len(self.stages) and self.stages[-1].checksum == checksum:
            return False
        self.stages = before
        self.stages = (*before, self._next_stage(runs, problem, checksum))
        return True

    def _next_stage(self, runs: Runs, problem: Problem, checksum: int) -> Stage:
        total, goal = runs.size, problem.goal
        rng = np.random.default_rng([*self.designs[0].state["seed"], 3, total])
        forms = self.stages[-1].forms if self.stages else np.empty(0)
        guidable = any(isinstance(statistic, OfOutputs) for statistic in goal.statistics)
        if guidable and not total:
            return self._first_stage(runs, problem, checksum, rng)
        pairs = guidance.guiding_pairs(problem, runs.output_names) if runs.has_outputs else []
        if pairs and self._worth_a_fit(runs, goal, [column for _, column in pairs]):
            size = _in_blocks(max(8, total // 16 * 4), goal)
            surrogate, forms = self._surrogate(runs, problem, pairs, forms)
            guide = guidance.Guide(problem, surrogate, pairs, total, size, self.reach(total), rng)
            least = max((gain for start, gain in _LEAST_GAINS.items() if total >= start), default=0)
            if not least or guide.gain() >= least:
                return Stage(np.array([size, checksum]), forms, *guide.stage(), surrogate.basis)
        plain = len(self.plain_rows(total))
        least_size = max(goal.block or 1, total // 8)
        size = next(end for end in Goal().check_sizes() if end >= plain + least_size) - plain
        return Stage(np.array([size, checksum]), forms)

    def _first_stage(self, runs: Runs, problem: Problem, checksum: int, rng: np.random.Generator) -> Stage:
        """A pilot, unless there are as many earlier runs to guide it."""
        dimension = problem.transform.dimension
        size = _in_blocks(max(16, 2 * dimension), problem.goal)
        header = np.array([size, checksum])
        known = 0 if self.earlier is None else (~np.isnan(self.earlier.outputs)).sum(axis=0).min()
        try:
            pairs = guidance.guiding_pairs(problem, runs.output_names) if known >= size else []
            problem.goal.check_widths(len(runs.output_names))
        except ValueError:  # a plain function names its outputs only at its first run
            pairs = []
        if not pairs:
            return Stage(header, np.empty(0), guidance.pilot(dimension, size, rng))
        surrogate, forms = self._surrogate(runs, problem, pairs, np.empty(0))
        guide = guidance.Guide(problem, surrogate, pairs, 0, size, self.reach(0), rng)
        return Stage(header, forms, *guide.stage(), surrogate.basis)

    def _worth_a_fit(self, runs: Runs, goal: Goal, columns: list[int]) -> bool:
        plain = len(self.plain_rows(runs.size))
        outputs = runs.outputs[:, columns]
        given = ~np.isnan(outputs).all(axis=0)
        if not given.any() or self.lacking(outputs)[given].any():
            return False  # only plain runs can say what the output is where the model succeeds
        if not all(isinstance(statistic, OfOutputs) for statistic in goal.statistics):
            return 2 * plain >= runs.size  # a user's statistic cannot take signed weights, so it gets half of the runs
        # A surrogate that has not helped is tried again each time that the plain runs double.
        return not self.stages or bool(self.stages[-1].placement) or plain < 128 or plain.bit_count() == 1

    def _surrogate(
        self, runs: Runs, problem: Problem, pairs: list[tuple[BuiltIn, int]], forms: Array
    ) -> tuple[Surrogate, Array]:
        lessons = Lessons(runs.inputs, runs.outputs, _given(problem), _thresholds(pairs))
        columns = sorted({column for _, column in pairs})
        leading = columns if len(columns) <= MOST_LEADING else []
        reconsider = len(self.stages) % (2 if runs.size < 128 else 3) == 1 or not (
            self.stages and self.stages[-1].placement
        )
        return taught(guidance.coordinates_of(problem.transform), lessons, self.earlier, leading, forms, reconsider)


def _below(records: State, prefix: str) -> State:
    return {path.removeprefix(prefix): rows for path, rows in records.items() if path.startswith(prefix)}


def _in_blocks(size: int, goal: Goal) -> int:
    return -(-size // (goal.block or 1)) * (goal.block or 1)


def _checksum(runs: Runs, problem: Problem, earlier: Lessons | None) -> int:
    goal = problem.goal
    built_in = [statistic if isinstance(statistic, OfOutputs) else None for statistic in goal.statistics]
    wishes = (
        built_in,
        goal.relative_width,
        goal.absolute_width,
        goal.block,
        goal.target_outputs,
        problem.surrogate is None,
        len(earlier.inputs) if earlier else 0,
    )
    return zlib.crc32(repr(wishes).encode() + np.isnan(runs.outputs).tobytes())


def _thresholds(pairs: list[tuple[BuiltIn, int]]) -> dict[int, Array]:
    """Of each output of which only probabilities are wanted."""
    events = [(each.getThreshold(), column) for each, column in pairs if isinstance(each, Probability)]
    columns = {column for _, column in events} - {column for each, column in pairs if not isinstance(each, Probability)}
    return {column: np.array([threshold for threshold, j in events if j == column]) for column in columns}


def _given(problem: Problem) -> Predictor | None:
    function = problem.surrogate
    if function is None:
        return None
    return lambda inputs: _checks.finite_table(function(to_sample(inputs)), "the output of surrogate")
