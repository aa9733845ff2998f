"""The guided runs of release 0.1.0. They keep their estimates, and are the first stages of a study that goes on."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.standard_errors import Replicates
from ot_rss.estimation.statistics import BuiltIn, Moment, Statistic
from ot_rss.guided.guided_plan import GuidedPlan
from ot_rss.guided.guided_progress import GuidedProgress
from ot_rss.guided.proposal import InputsNotKept
from ot_rss.guided.stage import Placement, Stage, below, under
from ot_rss.state.plan import REPLICATES, Plan
from ot_rss.state.runs import Runs
from ot_rss.stopping.estimand import Estimand
from ot_rss.stopping.progress import Progress
from ot_rss.strata.layout import Layout, State

_PILOT = 64
# Replicates that are fitted to each other's runs can have up to twice the variance that they show.
_CROSS_FIT_INFLATION = 2**0.5


class FirstGuidedPlan(Plan):
    """Its runs came in segments: plain ones with a control variate, and targeted stages in batches."""

    stored_kind = "guided by 0.1.0"

    @property
    def size(self) -> int:
        """How many runs that release had issued."""
        return int(self.records["size"][0]) if self.records else 0

    def as_stages(self) -> list[Stage]:
        """The scores of its targeted runs were not kept, and are 0."""
        targeted, ratios = self._targeted(self.size), self.weights(self.size) * self.size
        dimension = self.designs[0].points(0, 1).shape[1]
        segments = np.split(np.arange(self.size), np.flatnonzero(np.diff(targeted)) + 1)
        placed = (
            Placement(np.zeros((len(ids), dimension)), ratios[ids]) if targeted[ids[0]] else None for ids in segments
        )
        return [Stage(len(ids), 0, placement=placement) for ids, placement in zip(segments, placed, strict=True)]

    def reordered(self, order: list[int]) -> "FirstGuidedPlan":
        by_output = ("used", "predictions", "pools")
        records = {
            path: rows[..., order[: rows.shape[-1]]] if path.endswith(by_output) else rows
            for path, rows in self.records.items()
        }
        return FirstGuidedPlan(self.designs, records)

    @property
    def _segments(self) -> Array:
        """Rows of size, and 1 for a targeted stage or 0 for plain runs."""
        return self.records.get("segments", np.array([[_PILOT, 0]]))

    def _targeted(self, size: int) -> Array:
        return np.repeat(self._segments[:, 1] == 1, self._segments[:, 0])[:size]

    def _record(self, prefix: str) -> State:
        return {path.removeprefix(prefix): rows for path, rows in self.records.items() if path.startswith(prefix)}

    def _stages(self) -> list[State]:
        return [self._record(f"stage/{number}/") for number in range(self._segments[:, 1].sum())]

    def _uses_stages(self, targeted: Array, statistic: Statistic) -> bool:
        if not isinstance(statistic, BuiltIn):  # a user's statistic cannot be given negative weights
            return False
        staged, plain = targeted.sum(), (~targeted).sum()
        return staged >= 4 * plain if isinstance(statistic, Moment) else staged >= max(plain / 4, _PILOT / 2)

    def _control(self, plain_runs: int, statistic: Statistic) -> State:
        return self._record(f"control/{1 << (plain_runs.bit_length() - 1)}/") if isinstance(statistic, Moment) else {}

    def evidence(self, outputs: Array, statistic: Statistic, columns: Array) -> Evidence:
        """Its predictions are of every output. One that was derived later has none."""
        width = next((rows.shape[-1] for path, rows in self.records.items() if path.endswith("pools")), 0)
        if columns.max() >= width:
            return super().evidence(outputs[~self._targeted(len(outputs))], statistic, columns)
        every = np.zeros((len(outputs), width))
        every[:, columns] = outputs
        return self._evidence(every, statistic).select(columns)

    def scores(self, size: int) -> Array:
        raise InputsNotKept

    def _evidence(self, outputs: Array, statistic: Statistic) -> Evidence:
        targeted = self._targeted(len(outputs))
        if self._uses_stages(targeted, statistic):
            return self._staged_evidence(outputs[targeted])
        plain = super().evidence(outputs[~targeted], statistic, np.empty(0))
        control = self._control(len(plain.outputs), statistic)
        if "pools" not in control:
            return plain
        plain = replace(plain, replicates=replace(plain.replicates, inflation=_CROSS_FIT_INFLATION))
        pool = control["pools"].reshape(-1, outputs.shape[1])
        labels = np.repeat(np.arange(REPLICATES), len(pool) // REPLICATES)
        return plain.with_control(
            control["predictions"][: len(plain.outputs)], pool, np.full(len(pool), 1 / len(pool)), labels
        )

    def _staged_evidence(self, outputs: Array) -> Evidence:
        """Each batch is one replicate. A run counts in proportion to the size of its stage."""
        weights, predictions, pools, shares, left = [], [], [], [], len(outputs)
        for stage in self._stages():
            for ratios, predicted, pool in zip(stage["ratios"], stage["predictions"], stage["pools"], strict=True):
                count = min(left, len(ratios))
                if count:
                    weights.append(ratios[:count] * len(ratios))
                    predictions.append(predicted[:count])
                    pools.append(pool)
                    shares.append(count * len(ratios))
                left -= count
        batches, pool_sizes = np.arange(len(shares)), [len(pool) for pool in pools]
        replicates = Replicates(np.repeat(batches, [len(batch) for batch in weights]))
        runs = Evidence(outputs, np.concatenate(weights) / sum(shares), 0, replicates)
        pool_weights = np.repeat(np.divide(shares, pool_sizes) / sum(shares), pool_sizes)
        return runs.with_control(np.vstack(predictions), np.vstack(pools), pool_weights, np.repeat(batches, pool_sizes))

    def weights(self, size: int) -> Array:
        targeted, weights = self._targeted(size), np.empty(size)
        weights[~targeted] = super().weights((~targeted).sum()) * (~targeted).mean()
        if targeted.any():
            ratios = np.concatenate([stage["ratios"].ravel() for stage in self._stages()])[: targeted.sum()]
            weights[targeted] = ratios / ratios.sum() * targeted.mean()
        return weights

    def guidance(self, outputs: Array, statistic: Statistic) -> Array:
        """For each output, whether a surrogate serves the statistic."""
        targeted = self._targeted(len(outputs))
        if self._uses_stages(targeted, statistic):
            ends = np.cumsum([stage["ratios"].size for stage in self._stages()])
            return self._stages()[np.searchsorted(ends, targeted.sum())]["used"]
        control = self._control(int((~targeted).sum()), statistic)
        return control["used"].max(axis=0) if control else np.zeros(outputs.shape[1], dtype=bool)


class ContinuedPlan(GuidedPlan):
    """Today's plan, after the runs of a ``first`` one."""

    stored_kind = "guided after 0.1.0"

    def __init__(self, designs: list[Layout], records: State | None = None) -> None:
        super().__init__(designs, records)
        self.first = FirstGuidedPlan(designs, below("first/", records or {}))
        inherited = self.first.as_stages()
        self._inherited, self.stages = len(inherited), (*inherited, *self.stages)

    @property
    def records(self) -> State:
        later = GuidedPlan(self.designs)
        later.earlier, later.opening, later.stages = self.earlier, self.opening, self.stages[self._inherited :]
        return later.records | under("first/", self.first.records)

    def fresh_start(self, size: int) -> int:
        """Its targeted runs can teach, and not check."""
        targeted = len(self.plain_rows(self.first.size)) < self.first.size
        return max(super().fresh_start(size), self.first.size * targeted)

    def lacking(self, outputs: Array) -> Array:
        return super().lacking(outputs) | np.isnan(outputs[: self.first.size]).any(axis=0)

    def withdraw_after(self, run: int, runs: Runs) -> int:
        return super().withdraw_after(max(run, self.first.size - 1), runs)

    def reorder_outputs(self, order: list[int]) -> None:
        super().reorder_outputs(order)
        self.first = self.first.reordered(order)


class ContinuedProgress(GuidedProgress):
    plan: ContinuedPlan

    @cached_property
    def _first(self) -> Progress:
        return Progress(self.plan.first, self.goal, self.runs, self.view)

    def _is_first(self, size: int) -> bool:
        return size <= self.plan.first.size

    def checks(self, stop: int) -> list[int]:
        later = [end for end in super().checks(stop) if end >= self.plan.first.size]
        return self._first.checks(min(stop, self.plan.first.size)) + later

    def converged(self, size: int) -> bool:
        return self._first.converged(size) if self._is_first(size) else super().converged(size)

    def _has_enough_stages(self, size: int) -> bool:
        return True

    def is_guided(self, size: int, statistic: Statistic) -> Array:
        if not self._is_first(size) or not isinstance(statistic, BuiltIn):
            return super().is_guided(size, statistic)
        guided = self.plan.first.guidance(self.runs.model_outputs[:size], statistic)
        return np.pad(guided, (0, len(self.runs.derived_names)))[statistic.output_columns(self.names)]

    def evidence(self, size: int, estimand: Estimand) -> Evidence:
        return (
            self._first.evidence(size, _for_first(estimand))
            if self._is_first(size)
            else super().evidence(size, estimand)
        )

    def _guarded(self, size: int, estimand: Estimand, level: float, method: str) -> Bounds:
        if self._is_first(size):
            return self._first._guarded(size, _for_first(estimand), level, method)
        return super()._guarded(size, estimand, level, method)


def _for_first(estimand: Estimand) -> Estimand:
    """It has no prediction of a margin."""
    return replace(estimand, columns=np.array([2**31])) if estimand.margin else estimand
