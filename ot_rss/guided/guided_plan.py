"""The plan of a guided study: a pilot, then stages that each learn from all the runs before them."""

import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.guided import learning
from ot_rss.guided.coarse_learning import Fitted, fitted_again, second_phase
from ot_rss.guided.coarse_schedule import CoarseSchedule, Opening
from ot_rss.guided.history import History
from ot_rss.guided.planner import pilot
from ot_rss.guided.stage import Span, Stage, below, numbered, under
from ot_rss.guided.training import Table
from ot_rss.state.coarse_runs import CoarseRuns
from ot_rss.state.goal import Goal
from ot_rss.state.plan import Plan, Problem
from ot_rss.state.runs import Runs
from ot_rss.strata.layout import Layout, State
from ot_rss.surrogates.components import TrainingData

#: Its pilot alone would take twice as many runs, and its Sobol' points end near 20,000 inputs.
MOST_INPUTS = 10_000
# Each use of random numbers has its own stream.
_FOR_STAGE, _FOR_OPENING, _FOR_MAIN_RUNS, _FOR_CATCHING_UP = 3, 5, 6, 7


class GuidedPlan(Plan):
    """Where a surrogate does not help, a stage adds runs to the plain designs instead."""

    kind = stored_kind = "guided"
    watched_calls = 4

    def __init__(self, designs: list[Layout], records: State | None = None) -> None:
        self.designs, records = designs, records or {}
        if "earlier/inputs" in records:
            self.earlier = TrainingData(records["earlier/inputs"], records["earlier/outputs"])
        self.stages = tuple(map(Stage.from_arrays, numbered("stages/", records)))
        self.opening = Opening.from_arrays(below("opening/", records))
        # The surrogate of a stage that awaits its coarse runs, by the checksum of the stage. It saves a second fit.
        self._fitted: dict[int, Fitted] = {}

    @property
    def records(self) -> State:
        records = (
            {"earlier/inputs": self.earlier.inputs, "earlier/outputs": self.earlier.outputs} if self.earlier else {}
        )
        if self.opening:
            records |= under("opening/", self.opening.arrays)
        for number, stage in enumerate(self.stages):
            records |= under(f"stages/{number}/", stage.arrays)
        return records

    @property
    def methods(self) -> tuple[str, ...]:
        return ("replicates",)

    @property
    def ends(self) -> list[int]:
        """0, and the number of runs after each stage."""
        return np.cumsum([0, *(stage.size for stage in self.stages)]).tolist()

    def begun(self, size: int) -> list[Span]:
        """Each stage that has runs among the first ``size``."""
        starts = zip(self.stages, self.ends, strict=False)
        return [Span(stage, start, min(stage.size, size - start)) for stage, start in starts if start < size]

    def following(self, size: int) -> Stage | None:
        """The stage that has learnt from just so many runs."""
        return self.stages[self.ends.index(size)] if size in self.ends[:-1] else None

    def latest(self, size: int) -> Stage | None:
        """The last stage that was planned from no more than so many runs."""
        return self.stages[min(bisect_right(self.ends, size), len(self.stages)) - 1] if self.stages else None

    def plain_rows(self, size: int) -> Array:
        return np.concatenate([np.arange(0), *(span.ids for span in self.begun(size) if not span.stage.placement)])

    def scores(self, size: int) -> Array:
        dimension = self.designs[0].points(0, 1).shape[1]
        scores = np.zeros((size, dimension))
        if len(plain := self.plain_rows(size)):
            scores[plain] = super().scores(len(plain))
        for span in self.begun(size):
            if span.stage.placement:
                scores[span.ids] = span.stage.placement.scores[: span.runs]
        return scores

    def ratios(self, size: int) -> Array:
        ratios = np.zeros(size)
        if len(plain := self.plain_rows(size)):
            ratios[plain] = super().weights(len(plain)) * len(plain)
        for span in self.begun(size):
            if span.stage.placement:
                ratios[span.ids] = span.stage.placement.ratios[: span.runs]
        return ratios

    def weights(self, size: int) -> Array:
        """Each run by its own chance, without the benefit of the surrogate."""
        ratios = self.ratios(size)
        return ratios / (ratios.sum() or 1)

    def fresh_start(self, size: int) -> int:
        """Return the start of an unfinished guided stage, whose runs were drawn together, and else ``size``."""
        if size <= 0:
            return size
        last = self.begun(size)[-1]
        return last.start if last.stage.placement and last.runs < last.stage.size else size

    def lacking(self, outputs: Array) -> Array:
        """Return whether each output has no estimate. Only guided runs of a negligible weight may fail."""
        failed = np.isnan(outputs)
        if not failed.any():
            return np.zeros(outputs.shape[1], dtype=bool)
        size = len(outputs)
        in_plain_runs = failed[self.plain_rows(size)].any(axis=0)
        return in_plain_runs | (self.weights(size) @ failed > SETTINGS.negligible_failure)

    def add_earlier(self, inputs: Array, outputs: Array) -> None:
        """Add runs from elsewhere. One that is already there is not added again."""
        rows = np.hstack([inputs, np.where(np.isfinite(outputs), outputs, np.nan)])
        if self.earlier:
            rows = np.vstack([np.hstack([self.earlier.inputs, self.earlier.outputs]), rows])
        _, first_places = np.unique(np.nan_to_num(rows, nan=np.inf), axis=0, return_index=True)
        inputs, outputs = np.hsplit(rows[np.sort(first_places)], [inputs.shape[1]])
        self.earlier = TrainingData(inputs, outputs)

    def withdraw_after(self, run: int, runs: Runs) -> int:
        needed = np.flatnonzero(~np.isnan(runs.outputs).all(axis=1)).max(initial=run)
        self.stages = self.stages[: bisect_right(self.ends, needed)]
        return min(runs.size, self.ends[-1])

    def reorder_outputs(self, order: list[int]) -> None:
        if self.earlier:
            self.earlier = TrainingData(
                self.earlier.inputs, self.earlier.outputs[:, order[: self.earlier.outputs.shape[1]]]
            )
        self.stages = tuple(stage.reordered(order) for stage in self.stages)

    def forget_outputs(self) -> None:
        """Keep the points, and drop all that was known of the outputs."""
        self.earlier = None
        self.stages = tuple(Stage(stage.size, stage.checksum, placement=stage.placement) for stage in self.stages)

    def forget_predictions(self, run: int, column: int | None = None) -> None:
        """Drop what the stages after this run predict, of all outputs or of one. ``learn`` predicts it again."""
        stages = zip(self.stages, self.ends, strict=False)
        self.stages = tuple(stage.without_predictions(column) if start > run else stage for stage, start in stages)

    def forget_coarse_run(self, row: int) -> None:
        starts = zip(self.stages, self.ends, strict=False)
        of_users = [start for stage, start in starts if stage.coarse and stage.coarse.end > row]
        # If no stage has used it, it may still be why the last one does without the coarse model.
        first_start = min(of_users, default=self.ends[-2])
        self.forget_predictions(max(first_start - 1, 0))

    def next_inputs(self, runs: Runs, stop: int, problem: Problem) -> Array:
        stop = min(stop, self.ends[-1])
        if stop <= runs.size or self._awaits_coarse_runs(runs.size, problem):
            return np.empty((0, len(runs.input_names)))
        if placement := self.stages[-1].placement:
            return problem.transform.of_scores(placement.scores[runs.size - self.ends[-2] : stop - self.ends[-2]])
        made = len(self.plain_rows(runs.size))
        return problem.transform(self.unit_points(made, made + stop - runs.size))

    def _awaits_coarse_runs(self, size: int, problem: Problem) -> bool:
        """Return whether the stage that follows so many runs cannot begin until some coarse runs have ended."""
        stage = self.following(size)
        if stage and stage.coarse:
            return stage.coarse.is_awaited
        schedule = self._schedule(problem)
        return bool(size and stage and schedule and not schedule.teaching_rows)

    def _schedule(self, problem: Problem) -> CoarseSchedule | None:
        return CoarseSchedule.of(problem.coarse, self.opening)

    def _teaching_rows(self, problem: Problem) -> range:
        schedule = self._schedule(problem)
        return schedule.teaching_rows if schedule else range(0)

    def coarse_end(self, coarse: CoarseRuns) -> int:
        schedule = CoarseSchedule.of(coarse, self.opening)
        return schedule.end(self.stages[-1]) if schedule else super().coarse_end(coarse)

    def next_coarse_inputs(self, problem: Problem) -> Array:
        schedule = self._schedule(problem)
        return schedule.next_inputs(self.stages[-1], problem) if schedule else super().next_coarse_inputs(problem)

    def learn(self, runs: Runs, problem: Problem, excess: Callable[[], float]) -> bool:
        """Plan the next stage once all runs have ended, and again if anything changes before it begins.

        Given ``runs.so_far()``, it plans that stage early, from the runs that have ended.
        """
        size = runs.size
        before = self.stages, self.opening
        self._catch_up(runs, problem)
        planned = self.following(size)
        is_new = False
        if runs.prefix == size and size in self.ends[-2:] and not self._has_issued_coarse_runs(planned, problem):
            checksum = _checksum(runs, problem, self.earlier, self._teaching_rows(problem))
            is_new = planned is None or planned.checksum != checksum
            if is_new:
                self.stages = self.stages[: self.ends.index(size)]
                stage, fitted = self._next_stage(runs, problem)
                if len(runs.under_way) and stage.proposal:
                    stage = replace(stage, is_early=True, earlier_runs=len(self.earlier.inputs) if self.earlier else 0)
                self.stages = (*self.stages, replace(stage, checksum=checksum))
                self._fitted = {_checksum(runs, problem, self.earlier): fitted} if fitted else {}
        self._plan_opening(runs, problem, is_new)
        self._draw_awaited_runs(runs, problem)
        self._predict_what_is_missing(runs, problem)

        following = self.following(size)
        if size and following and is_new and following.proposal:
            self._shorten_last_stage(size, excess(), problem.goal)
        return (self.stages, self.opening) != before

    def _catch_up(self, runs: Runs, problem: Problem) -> None:
        """Let each stage that began early learn from all the runs before it, once those have ended."""
        for place, start in enumerate(self.ends[:-1]):
            stage = self.stages[place]
            if not stage.is_early or start > runs.first_unended:
                continue
            if start == runs.size and not self._has_issued_coarse_runs(stage, problem):
                continue  # it has not begun, and is planned anew
            if not problem.goal.fits(runs.output_names) or not problem.goal.is_guiding:
                continue
            history = self._history(runs, start, _rows_that_taught(stage, problem.coarse), stage.earlier_runs)
            reconsider = _reconsiders(self.stages[:place], start)
            rng = self._rng(start, _FOR_CATCHING_UP)
            stage = learning.caught_up(stage, history, problem, self.stages[place - 1], reconsider, rng)
            self.stages = (*self.stages[:place], stage, *self.stages[place + 1 :])

    def _has_issued_coarse_runs(self, stage: Stage | None, problem: Problem) -> bool:
        """Return whether a stage has begun with its coarse runs. Those of the opening belong to the very first."""
        schedule = self._schedule(problem)
        if not stage or not schedule:
            return False
        return schedule.has_begun if stage is self.stages[0] else schedule.has_issued_runs_of(stage)

    def _plan_opening(self, runs: Runs, problem: Problem, has_new_stage: bool) -> None:
        """Plan the first runs of a new coarse model, at the points of the main runs so far or of the first stage."""
        coarse = problem.coarse
        if not coarse or not coarse.is_in_use or problem.goal.budget < SETTINGS.least_pilot:
            return
        schedule = self._schedule(problem)
        if schedule and (schedule.has_begun or not has_new_stage):
            return
        inputs = runs.inputs
        if len(self.stages) == 1 and (placement := self.stages[0].placement):
            inputs = problem.transform.of_scores(placement.scores)
        first_check = self.ends[bisect_left(self.ends, runs.size)]
        self.opening = Opening.of(inputs, first_check, problem, self._rng(runs.size, _FOR_OPENING))

    def _draw_awaited_runs(self, runs: Runs, problem: Problem) -> None:
        """Draw the main runs of the last stage, if it awaits coarse runs and those have now ended."""
        schedule = self._schedule(problem)
        if not schedule or runs.prefix < runs.size or not problem.goal.fits(runs.output_names):
            return
        stage = self.stages[-1]
        phase = schedule.ended_phase_of(stage)
        if phase is None:
            return
        history = self._history(runs, runs.size, range(schedule.coarse.first, phase.start))
        fitted = self._fitted.pop(_checksum(runs, problem, self.earlier), None) if stage.predictions else None
        # A stage that has caught up has a new pool. The checksum does not show that, if the late runs all failed.
        if fitted is None or fitted.known.proposal is not stage.proposal:
            last = self.stages[-2]
            fitted = fitted_again(stage, history, problem, last, _reconsiders(self.stages[:-1], runs.size))
        stage = second_phase(stage, fitted, history, problem, self._rng(runs.size, _FOR_MAIN_RUNS))
        self.stages = (*self.stages[:-1], stage)

    def _shorten_last_stage(self, size: int, excess: float, goal: Goal) -> None:
        """Shorten the stage that starts at ``size``, if the widest interval is only so many times too wide.

        Each of its runs has the chances on its own, so its first runs are as sound as all of them.
        """
        if len(self.stages) < 2 or not SETTINGS.shrinking_rate:
            return
        previous, stage = self.stages[-2:]
        if self.following(size) is not stage or not previous.proposal:
            return
        assert stage.placement and previous.placement
        if previous.size < len(previous.placement.scores):
            return  # to shorten twice in a row would be looking for a lucky interval

        if excess <= 1 and stage.probes and size >= SETTINGS.fewest_runs:
            needed = 0.0  # only the probes are awaited
        else:
            drawn = len(stage.placement.scores) - stage.probes
            needed = max(size * (excess ** (1 / SETTINGS.shrinking_rate) - 1), drawn / 2)
        least_size = max(SETTINGS.fewest_runs, goal.minimum, goal.first_check)
        needed = max(stage.probes + needed, least_size - size)
        if needed < stage.size:
            self.stages = (*self.stages[:-1], replace(stage, size=_in_blocks(int(np.ceil(needed)), goal)))

    def _history(
        self, runs: Runs, size: int, coarse_rows: range = range(0), most_earlier: int | None = None
    ) -> History:
        known = runs if size == runs.size else runs.select(slice(size))
        earlier = None
        if self.earlier and most_earlier != 0:  # those that came later may be a log of the very stage that learns
            earlier = TrainingData(self.earlier.inputs[:most_earlier], self.earlier.outputs[:most_earlier])
            earlier = earlier.apart_from(runs.inputs)
        return History(known, self.begun(size), self.scores(size), self.weights(size), earlier, coarse_rows)

    def _predict_what_is_missing(self, runs: Runs, problem: Problem) -> None:
        """Predict what the stages that still count lack, after a correction or for a new derived output."""
        stages, ends = list(self.stages), self.ends
        guided = [place for place, stage in enumerate(stages) if stage.proposal]
        for number, place in enumerate(guided, 1):
            if not stages[place].counts_beside(len(guided) - number - 1):  # the last stage may not have begun
                continue
            if len(stages[place].predicted) < len(runs.output_names) and 0 < ends[place] <= runs.first_unended:
                history = self._history(runs, ends[place], _rows_that_taught(stages[place], problem.coarse))
                stages[place] = learning.with_missing_predictions(stages[place], history, problem)
                self.stages = tuple(stages)

    def _next_stage(self, runs: Runs, problem: Problem) -> tuple[Stage, Fitted | None]:
        """Plan the stage after all these runs: the pilot, a guided stage, or a plain one.

        If it awaits coarse runs, its surrogate comes with it.
        """
        if not runs.size:
            return self._first_stage(runs, problem), None
        last = self.stages[-1]
        size = max(SETTINGS.least_stage, int(SETTINGS.growth * runs.size) // 4 * 4)
        if self._is_too_early(runs):
            size = _in_blocks(size, problem.goal)
            return Stage(size, 0, placement=pilot(problem.transform.dimension, size, self._rng(runs.size))), None
        table = self._table_to_fit(runs, problem)
        if table is not None:
            reconsider = _reconsiders(self.stages, runs.size)
            history = self._history(runs, runs.size, self._teaching_rows(problem))
            size = _in_blocks(size, problem.goal)
            last, fitted = learning.guided_stage(table, history, problem, last, reconsider, size, self._rng(runs.size))
            if last.placement:
                return last, fitted
        size = self._size_of_plain_stage(runs.size, problem.goal)
        return replace(last, size=size, placement=None, proposal=None, predictions=(), coarse=None), None

    def _is_too_early(self, runs: Runs) -> bool:
        """Return whether so many runs are under way that the others are too few for a fit."""
        first = self.stages[0]
        if not len(runs.under_way) or not first.placement or runs.size - len(runs.under_way) >= first.size:
            return False
        with_outputs = np.count_nonzero(~np.isnan(runs.outputs).all(axis=1))
        return bool(with_outputs < SETTINGS.least_ended * first.size)

    def _first_stage(self, runs: Runs, problem: Problem) -> Stage:
        """Plan the pilot. As many earlier runs as it has can guide the first stage instead."""
        goal = problem.goal
        dimension = problem.transform.dimension
        # With a coarse model, its runs learn the slope of each input instead.
        for_slopes = 0 if problem.coarse and problem.coarse.is_in_use else 2 * dimension
        size = _in_blocks(max(SETTINGS.least_pilot, for_slopes), goal)
        has_enough_earlier_runs = self.earlier and (~np.isnan(self.earlier.outputs)).sum(axis=0).min() >= size
        if has_enough_earlier_runs and goal.fits(runs.output_names) and (table := Table(runs, problem)).targets:
            return learning.stage_from_earlier_runs(table, self._history(runs, 0), problem, size, self._rng(0))
        if goal.is_guiding:
            return Stage(size, 0, placement=pilot(dimension, size, self._rng(0)))
        return Stage(self._size_of_plain_stage(0, goal), 0)

    def _rng(self, size: int, stream: int = _FOR_STAGE) -> np.random.Generator:
        """Return a generator for the stage that follows so many runs."""
        return np.random.default_rng([*self.designs[0].state["seed"], stream, size])

    def _size_of_plain_stage(self, size: int, goal: Goal) -> int:
        """Return the runs that take the plain designs to one of the sizes at which a plain study is checked."""
        plain_runs = len(self.plain_rows(size))
        least_end = plain_runs + max(goal.block or 1, size // 8)
        return next(end for end in Goal().check_sizes() if end >= least_end) - plain_runs

    def _table_to_fit(self, runs: Runs, problem: Problem) -> Table | None:
        """Return the table of the runs, if a surrogate is worth a try."""
        goal = problem.goal
        if not runs.has_outputs or not goal.fits(runs.output_names):
            return None
        table = Table(runs, problem)
        if not table.targets or self._mostly_fails(table.values[:, table.columns], runs.under_way):
            return None
        plain_runs = len(self.plain_rows(runs.size))
        if not all(statistic.guiding for statistic in goal.statistics):
            return table if 2 * plain_runs >= runs.size else None  # a user's statistic gets half of the runs, plain
        has_new_coarse_model = self.opening and self._teaching_rows(problem) and self.opening.first_check == runs.size
        if self.stages[-1].placement or plain_runs < SETTINGS.settled_runs or has_new_coarse_model:
            return table
        # A surrogate that has not helped is tried again each time that the plain runs double, while it can hold them.
        has_doubled = plain_runs.bit_count() == 1
        return table if has_doubled and plain_runs < SETTINGS.most_runs else None

    def _mostly_fails(self, values: Array, under_way: Array) -> bool:
        """Whether too few runs gave the outputs for a surrogate to learn from."""
        values = values[:, ~np.isnan(values).all(axis=0)]
        sound = np.asarray(~np.isnan(values).any(axis=1))
        weights = self.weights(len(sound))
        too_few = sound.sum() < SETTINGS.least_stage or weights @ sound < (1 - weights[under_way].sum()) / 2
        return not values.size or bool(too_few)


def _in_blocks(size: int, goal: Goal) -> int:
    return -(-size // (goal.block or 1)) * (goal.block or 1)


def _reconsiders(stages: tuple[Stage, ...], size: int) -> bool:
    """Return whether the fit after these stages, which have so many runs, tries other forms than their last."""
    every = SETTINGS.reconsider_late if size >= SETTINGS.settled_runs else SETTINGS.reconsider_early
    return len(stages) % every == 1 or not stages[-1].placement or not stages[-1].hyperparameters.size


def _rows_that_taught(stage: Stage, coarse: CoarseRuns | None) -> range:
    """Return the coarse runs that a stage has learnt from."""
    if not stage.coarse or not coarse:
        return range(0)
    return range(coarse.first if coarse.first < stage.coarse.start else 0, stage.coarse.start)


def _checksum(runs: Runs, problem: Problem, earlier: TrainingData | None, coarse_rows: range = range(0)) -> int:
    """Return a checksum of all that a stage is planned from."""
    goal = problem.goal
    wishes: tuple = (
        sorted(repr(statistic) if statistic.guiding else "" for statistic in goal.statistics),
        (goal.relative_width, goal.absolute_width, goal.block, goal.target_outputs, goal.minimum, goal.failure_policy),
        problem.surrogate is None,
        len(earlier.inputs) if earlier else 0,
    )
    if problem.coarse and problem.coarse.is_in_use:
        wishes += (problem.coarse.cost, goal.budget, problem.coarse.first, coarse_rows)
    return zlib.crc32(repr(wishes).encode() + np.isnan(runs.outputs).tobytes())
