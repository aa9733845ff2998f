"""Estimates from the state of a study, and what its failed runs allow."""

import warnings
from functools import cached_property

import numpy as np
import openturns as ot

from ot_rss import _checks
from ot_rss._checks import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.estimator import Estimator
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.statistics import BuiltIn, Statistic
from ot_rss.planning.guided_progress import progress_of
from ot_rss.planning.progress import Progress
from ot_rss.planning.state import StudyState

REMEDY = (
    "See getFailedRuns(). After a repair, call redoFailedRuns() and run(). Or give their outputs with tell(), "
    "or ask for getConditionalOnSuccess()."
)


class Reading(Estimator):
    """The part of a result that computes."""

    def _hold(self, state: StudyState, distribution: ot.Distribution | None, waiting: int, given_success: bool) -> None:
        self._state, self._plan, self._goal = state, state.plan, state.goal
        self._distribution, self._waiting, self._given_success = distribution, waiting, given_success
        self._dominance: dict[Statistic, Array] = {}
        self._level, self._method = state.goal.level, state.goal.method
        self._inputs, self._outputs, self._failures = state.runs.inputs, state.runs.outputs, state.runs.failures
        self._input_names, self._output_names = state.runs.input_names, state.runs.output_names

    @cached_property
    def _progress(self) -> Progress:
        outputs = self._outputs
        if self._given_success:  # of the whole run, so that all estimates are for one distribution
            outputs = np.where(np.isnan(outputs).any(axis=1, keepdims=True), np.nan, outputs)
        return progress_of(self._state, outputs, self._distribution, self._given_success)

    @property
    def _incomplete(self) -> bool:
        return bool(self._lacking.any())

    def getCallsNumber(self) -> int:
        """Return the number of runs in the result, failed ones included."""
        return len(self._outputs)

    def getFailedRuns(self) -> dict[int, str]:
        """Return the cause of each failed run, by id. An id is a row of the input sample."""
        return dict(self._failures)

    def getFailedProbability(self) -> float:
        """Return the weight of the failed runs: the estimated probability that the model fails."""
        return float(self._plan.weights(self.getCallsNumber())[list(self._failures)].sum()) if self._failures else 0.0

    def _weights(self) -> Array:
        weights = self._plan.weights(self.getCallsNumber()) if self.getCallsNumber() else np.empty(0)
        if self._failures and not self._incomplete:
            weights[list(self._failures)] = 0
            weights /= weights.sum()
        return weights

    def _evidence(self, statistic: Statistic) -> Evidence:
        return self._progress.evidence(self.getCallsNumber(), statistic)

    def _bounds(self, statistic: Statistic, level: float, method: str) -> Bounds:
        return self._progress.bounds(self.getCallsNumber(), statistic, level, method)

    def _estimate(self, statistic: Statistic) -> Array:
        if not isinstance(statistic, SobolIndices):
            return super()._estimate(statistic)
        if self._given_success and self._failures:
            raise ValueError("Sobol' indices need independent inputs, which those that succeed are not")
        estimate = self._bounds(statistic, self._level, self._method).estimate.reshape(-1, len(self._input_names))
        if np.isnan(estimate).all():
            remedy = (
                "more runs, of an output that varies"
                if self._distribution is not None
                else "the distribution: pass it to loadResult"
            )
            raise ValueError(f"{statistic!r} needs {remedy}")
        return estimate.ravel()

    def _dominated(self, statistic: Statistic) -> Array:
        if statistic not in self._dominance:
            self._dominance[statistic] = super()._dominated(statistic)
        return self._dominance[statistic]

    def _runs_are_independent(self) -> bool:
        return self._plan.kind == "refined" and self._plan.designs[0].independent

    def _check_method(self, method: str) -> None:
        self._plan.check_method(method)

    def _require_outputs(self, columns: list[int] | None = None) -> None:
        if not self.getCallsNumber():
            raise ValueError("the study has no estimate yet: call run(), or tell() the outputs of the first runs")
        if self._lacking[slice(None) if columns is None else columns].any():
            raise ValueError(f"{self._describe_failures()}. {REMEDY}")

    @property
    def _lacking(self) -> Array:
        """For each output, whether a failed run leaves it without an estimate."""
        return self._plan.lacking(self._outputs) & (not self._given_success)

    def _unknown_outputs(self, statistic: Statistic) -> Array:
        self._require_outputs([])
        columns = statistic.output_columns(self._output_names)
        if not isinstance(statistic, BuiltIn) or self._lacking[columns].all():
            self._require_outputs(columns.tolist())
        if self._lacking[columns].any():
            warnings.warn(self._no_estimate(), stacklevel=3)
        if self._state.doubt:
            warnings.warn(self._state.doubt, stacklevel=3)
        if isinstance(statistic, SobolIndices):  # those of a constant output are NaN
            return np.flatnonzero(
                np.repeat(self._progress.constant(self.getCallsNumber())[columns], len(self._input_names))
            )
        return np.flatnonzero(self._lacking[columns])

    def _no_estimate(self) -> str:
        names = "" if self._lacking.all() else f" for {_checks.listed(np.array(self._output_names)[self._lacking])}"
        return f"There is no estimate yet{names}: {self._describe_failures()}. {REMEDY}"

    def _describe_failures(self) -> str:
        ids, percent = list(self._failures), 100 * self.getFailedProbability()
        return (
            f"{len(ids)} of {self.getCallsNumber()} runs failed, carrying {percent:.3g}% of the "
            f"probability (ids {_checks.listed(ids)}; run {ids[0]}: {self._failures[ids[0]]})"
        )

    def _component_names(self, statistic: Statistic, bounds: Bounds) -> list[str]:
        count, names = len(bounds.estimate), self._names_for(statistic).tolist()
        if isinstance(statistic, SobolIndices):
            return [f"{name}: {each}" for name in names for each in self._input_names]
        return names if count == len(names) else [f"value {j}" for j in range(count)]
