"""Estimates from the state of a study, and what its failed runs allow."""

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.convert import to_point
from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.estimator import Estimator
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.intervals import dominated
from ot_rss.estimation.statistics import BuiltIn, Event, Probability, Statistic, check_statistic
from ot_rss.experiments.quick import QuickTransform
from ot_rss.experiments.reweighting import Reweighting
from ot_rss.experiments.transform import Transform
from ot_rss.guided.error_budget import CAUSES
from ot_rss.guided.guided_progress import GuidedProgress
from ot_rss.result import support
from ot_rss.result.support import REMEDY
from ot_rss.result.views import progress_of
from ot_rss.state.categories import categories_of
from ot_rss.state.failure_policy import Failures, unknown_as_event
from ot_rss.state.study_state import StudyState
from ot_rss.stopping.progress import Progress
from ot_rss.strata.lattice import FoldedLattice


class Reading(Estimator):
    """The part of a result that computes. With ``other_law``, the runs are reweighted to that."""

    def _hold(
        self,
        state: StudyState,
        distribution: ot.Distribution | None,
        waiting: int,
        given_success: bool,
        other_law: Transform | None = None,
    ) -> None:
        self._state, self._plan, self._goal = state, state.plan, state.goal
        self._own_law, self._other_law, self._waiting, self._given_success = (
            distribution,
            other_law,
            waiting,
            given_success,
        )
        self._distribution = other_law.distribution if other_law else distribution
        self._dominance: dict[Statistic, Array] = {}
        self._level, self._method = state.goal.level, state.goal.method
        self._inputs, self._outputs, self._failures = state.runs.inputs, state.runs.outputs, state.runs.failures
        self._input_names, self._output_names = state.runs.input_names, state.runs.output_names

    @cached_property
    def _transform(self) -> QuickTransform | None:
        """Of the law that the runs were made for."""
        return self._state.tables or (None if self._own_law is None else Transform(self._own_law).quick)

    def _require_transform(self, what: str) -> QuickTransform:
        if self._transform is None:
            raise ValueError(f"{what} needs the distribution, which this file does not hold: pass it to loadResult")
        return self._transform

    @cached_property
    def _change(self) -> Reweighting | None:
        if self._other_law is None:
            return None
        return Reweighting.between(self._require_transform("reweighting"), self._other_law.quick, self._input_names)

    def _new_progress(self) -> Progress:
        state = self._state
        if self._given_success:  # of the whole run, so that all estimates are for one distribution
            state = replace(state, runs=state.runs.all_or_nothing())
        if self._other_law:
            state = replace(state, categories=categories_of(self._other_law.quick))
        return progress_of(state, self._transform, self._given_success, self._change)

    @cached_property
    def _progress(self) -> Progress:
        return self._new_progress()

    @property
    def _size(self) -> int:
        return len(self._outputs)

    @cached_property
    def _lacking(self) -> Array:
        """For each output, whether it has no estimate."""
        return self._progress.lacking(self._size) if self._size else np.zeros(len(self._output_names), dtype=bool)

    def _lacking_for(self, statistic: Statistic) -> Array:
        return self._progress.lacking(self._size, statistic) if self._lacking.any() else self._lacking

    @property
    def _incomplete(self) -> bool:
        return any(self._lacking_for(statistic).any() for statistic in self._goal.statistics)

    def getCallsNumber(self) -> int:
        """Return the number of runs in the result, failed ones included."""
        return self._size

    def getFailedRuns(self) -> dict[int, str]:
        """Return the cause of each failed run, by id. An id is a row of the input sample."""
        return dict(self._failures)

    def getFailedProbability(self) -> float:
        """Return the estimated probability that the model fails.

        In a plain study that is the weight of the failed runs. A guided one estimates the region where they lie, and
        warns if that could be ten times as likely.
        """
        if self._failing_bound:
            warnings.warn(
                f"The runs do not decide how often the model fails: it could be up to {self._failing_bound:.2g}. Runs "
                "at the border of that region would settle it: study a probability with setFailedRunPolicy('event').",
                stacklevel=2,
            )
        return self._failed_probability()

    @cached_property
    def _failing_bound(self) -> float | None:
        """The upper bound of the probability of the failing region, if that is of another order than the estimate."""
        if self._plan.kind != "guided" or not self._state.runs.has_outputs or not self._meanings.systematic.any():
            return None
        upper = float(self._progress.failing(self._size, unknown_as_event(self._goal.failure_policy)).upper[0])
        return upper if upper > SETTINGS.unsupported_ratio * self._failed_probability() else None

    def _failed_probability(self) -> float:
        if not self._failures:
            return 0.0
        progress, failures, weights = self._progress, self._meanings, self._run_weights()
        if not isinstance(progress, GuidedProgress) or not self._state.runs.has_outputs:
            return float(weights[list(self._failures)].sum())
        systematic = 0.0
        if failures.systematic.any():
            policy, whole = unknown_as_event(self._goal.failure_policy), progress.viewed(given_success=False)
            systematic = max(whole.failing(self._size, policy).estimate[0], whole.scattered_rate(self._size, policy))
        # Failures that owe nothing to the inputs strike every run alike, whatever its weight.
        share = failures.random.sum() / max((~failures.systematic).sum(), 1)
        at_random = weights @ failures.random if self._bias_warnings else share
        return float(systematic + (1 - systematic) * at_random)

    @cached_property
    def _meanings(self) -> Failures:
        return Failures.of(self._state.runs, self._size, self._goal.failure_policy)

    def getErrorBudget(self, statistic: Statistic) -> dict[str, ot.Point]:
        """Return the half-width that each source of error gives the interval, by name, for each output.

        "How guidance works" in the manual says how they combine. Plain runs have only ``"observed errors"``.
        """
        statistic = check_statistic(statistic)
        if not isinstance(statistic, Event) or not self._size:
            self._unknown_outputs(statistic)
        names = list(CAUSES)[: None if self._plan.kind == "guided" else 1]
        return {name: to_point(term) for name, term in self._latest(statistic).budget(names).items()}

    def _run_weights(self) -> Array:
        weights = self._plan.weights(self._size) if self._size else np.empty(0)
        if self._change:
            weights = weights * self._change.ratios(self._plan.scores(self._size))
            weights /= weights.sum()
        return weights

    def _weights(self) -> Array:
        weights = self._run_weights()
        if self._failures and not self._lacking.any():
            weights[list(self._failures)] = 0
            weights /= weights.sum()
        return weights

    def _evidence(self, statistic: Statistic) -> Evidence:
        """Of its first group of outputs."""
        return self._progress.evidence(self._size, self._progress.estimands(self._size, statistic)[0])

    def _bounds(self, statistic: Statistic, level: float, method: str) -> Bounds:
        if isinstance(statistic, SobolIndices) and self._change:
            raise ValueError("Sobol' indices cannot be reweighted: make a study of the other distribution")
        return self._progress.bounds(self._size, statistic, level, method)

    def _latest(self, statistic: Statistic) -> Bounds:
        return self._bounds(statistic, self._level, self._method)

    def _cdf_bounds(self, evidence: Evidence, column: int, value: float, level: float, method: str) -> Bounds:
        if not evidence.control or self._failures:
            return super()._cdf_bounds(evidence, column, value, level, method)
        return self._bounds(Probability(ot.LessOrEqual(), value, column), level, method)  # as getEstimate has it

    def _estimate(self, statistic: Statistic) -> Array:
        if not isinstance(statistic, SobolIndices):
            return self._progress.estimate(self._size, statistic)
        if self._given_success and self._failures:
            raise ValueError("Sobol' indices need independent inputs, which those that succeed are not")
        estimate = self._latest(statistic).estimate
        if np.isnan(estimate).all():
            self._require_transform(repr(statistic))
            raise ValueError(f"{statistic!r} needs more runs, of an output that varies")
        return estimate

    def _support_warnings(self, statistic: Statistic) -> list[str]:
        if not isinstance(statistic, BuiltIn) or not (isinstance(statistic, Event) or statistic.tail(0.0)):
            return []
        # The bootstrap knows nothing beyond the runs.
        method = "pairs" if self._method == "bootstrap" else self._method
        bounds = self._bounds(statistic, self._level, method)
        if not len(places := np.flatnonzero(support.undecided(statistic, bounds))):
            return []
        names, (_, lower, upper) = validate.listed(self._names_for(statistic)[places]), bounds.rows[places[0]]
        return [
            f"The runs do not decide {statistic!r} of {names}: it could be anything from {lower:.3g} to {upper:.3g}. "
            + self._how_to_settle(statistic, bounds)
        ]

    def _how_to_settle(self, statistic: Statistic, bounds: Bounds) -> str:
        requested, guided = statistic in self._goal.statistics, self._plan.kind == "guided"
        return support.how_to_settle(bounds, requested, self._other_law is not None, guided)

    def _dominated(self, statistic: Statistic) -> Array:
        if statistic not in self._dominance:
            heavy = np.zeros(len(self._output_names), dtype=bool)
            for estimand in self._progress.estimands(self._size, statistic):
                if not (evidence := self._progress.evidence(self._size, estimand)).failed.size:
                    heavy[estimand.columns] = dominated(evidence, statistic)
            self._dominance[statistic] = heavy[statistic.output_columns(self._output_names)]
        return self._dominance[statistic]

    def _runs_are_independent(self) -> bool:
        return self._plan.kind == "refined" and self._plan.designs[0].independent and not self._change

    def _is_lattice(self) -> bool:
        return isinstance(self._plan.designs[0], FoldedLattice)

    def _check_method(self, method: str) -> None:
        self._plan.check_method(method)

    def _require_outputs(self, columns: list[int] | None = None) -> None:
        if not self._size:
            raise ValueError("the study has no estimate yet: call run(), or tell() the outputs of the first runs")
        if self._lacking[slice(None) if columns is None else columns].any():
            raise ValueError(self._why_lacking())

    def _unknown_outputs(self, statistic: Statistic) -> Array:
        self._require_outputs([])
        columns = statistic.output_columns(self._output_names)
        lacking = self._lacking_for(statistic)[columns]
        if lacking.all() or (lacking.any() and (statistic.joins_outputs or not isinstance(statistic, BuiltIn))):
            raise ValueError(self._why_lacking())
        if lacking.any():
            warnings.warn(self._no_estimate(), stacklevel=3)
        if self._state.doubt:
            warnings.warn(self._state.doubt, stacklevel=3)
        if isinstance(statistic, SobolIndices):  # those of a constant output are NaN
            return np.flatnonzero(np.repeat(self._progress.constant(self._size)[columns], len(self._input_names)))
        return np.flatnonzero(lacking)

    def _no_estimate(self) -> str:
        names = "" if self._lacking.all() else f" for {validate.listed(np.array(self._output_names)[self._lacking])}"
        return f"There is no estimate yet{names}: {self._why_lacking()}"

    def _why_lacking(self) -> str:
        if len(underived := self._underived()):
            return (
                f"the derived output {validate.listed(underived)} lacks values: give its function to addDerivedOutput."
            )
        reason = ""
        if self._progress.may_regain_estimates(self._size):
            weight, limit = self._run_weights() @ self._meanings.systematic, SETTINGS.negligible_failure
            reason = f" By chance their own weights add up to {weight:.2%}. More runs may take that below {limit:.1%}."
        elif self._meanings.event.any() and not self._meanings.unknown.any():
            reason = " A failure that counts as the event gives no value to any other statistic."
        return f"{self._describe_failures()}.{reason} {REMEDY}"

    def _underived(self) -> Array:
        missing = np.isnan(self._outputs[~self._state.runs.failed(self._size)]).any(axis=0)
        return np.array(self._output_names)[missing]

    def _describe_failures(self) -> str:
        ids, percent = list(self._failures), 100 * self._failed_probability()
        at_most = f", or up to {100 * self._failing_bound:.2g}%" if self._failing_bound else ""
        # A cause that the policy does not explain is the one that the user must see.
        quoted = next((run for run in ids if self._meanings.unknown[run]), ids[0])
        return (
            f"{len(ids)} of {self._size} runs failed, carrying {percent:.3g}% of the "
            f"probability{at_most} (ids {validate.listed(ids)}; run {quoted}: {self._failures[quoted]})"
        )

    def _component_names(self, statistic: Statistic, bounds: Bounds) -> list[str]:
        count, names = len(bounds.estimate), self._names_for(statistic).tolist()
        if isinstance(statistic, SobolIndices):
            return [f"{name}: {each}" for name in names for each in self._input_names]
        return names if count == len(names) else [f"value {j}" for j in range(count)]
