"""Reads the guided runs of release 0.1.0, so that its studies keep their estimates. It plans nothing."""

from dataclasses import replace

import numpy as np

from ot_rss._checks import Array
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.standard_errors import Replicates
from ot_rss.estimation.statistics import BuiltIn, Moment, Statistic
from ot_rss.planning.plan import REPLICATES, Plan
from ot_rss.strata.layout import State

_PILOT = 64
# Replicates that are fitted to each other's runs can have up to twice the variance that they show.
_CROSS_FIT_INFLATION = 2**0.5


class FirstGuidedPlan(Plan):
    """Its runs came in segments: plain ones with a control variate, and targeted stages in batches."""

    @property
    def size(self) -> int:
        """How many runs that release had issued."""
        return int(self.records["size"][0]) if self.records else 0

    def plain_rows(self, size: int) -> Array:
        return np.flatnonzero(~self._targeted(min(size, self.size)))

    def reordered(self, order: list[int]) -> "FirstGuidedPlan":
        by_output = ("used", "predictions", "pools")
        records = {path: rows[..., order] if path.endswith(by_output) else rows for path, rows in self.records.items()}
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

    def evidence(self, outputs: Array, statistic: Statistic) -> Evidence:
        targeted = self._targeted(len(outputs))
        if self._uses_stages(targeted, statistic):
            return self._staged_evidence(outputs[targeted])
        plain = super().evidence(outputs[~targeted], statistic)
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
