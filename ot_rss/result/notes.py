"""What a result says in words: why it stopped, why to doubt it, and what its intervals leave out."""

from functools import cached_property

import numpy as np
from scipy import special

from ot_rss._support import display, validate
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.limits import OutOfLimits
from ot_rss.estimation.statistics import Event, Statistic
from ot_rss.guided.error_budget import CAUSES
from ot_rss.guided.guided_plan import GuidedPlan
from ot_rss.guided.stage import Stage
from ot_rss.result.drawing import Drawing
from ot_rss.result.support import REMEDY, main_term
from ot_rss.stopping import failures

_MORE = "not finished: more runs are needed"
_HALTS = {
    "time": "time: the maximum time duration has passed",
    "callback": "callback: the stop callback asked to stop",
    "interrupt": "interrupted",
}
# A run is far if one of its normal scores passes this.
_FAR = 3.0


class Notes(Drawing):
    def hasConverged(self) -> bool:
        """Return whether every statistic of every output meets its width, with no failed run in the way."""
        return (
            self._size > 0 and not self._incomplete and not self._state.doubt and self._progress.converged(self._size)
        )

    def isGuided(self) -> bool:
        """Return whether a surrogate serves any requested statistic. If not, refinement was plain."""
        return self._size > 0 and any(
            self._progress.is_guided(self._size, each).any() for each in self._goal.statistics
        )

    @property
    def _findings(self) -> Stage:
        return (isinstance(self._plan, GuidedPlan) and self._plan.latest(self._size)) or Stage(0, 0)

    def getSuspectRuns(self) -> list[int]:
        """Return the ids of the runs that a second run, very near, contradicts. Only a guided study looks for them."""
        return sorted(set(self._findings.glitches[:, 0].tolist()))

    def getStopReason(self) -> str:
        """Return why the study stopped.

        It starts with ``converged``, ``budget``, ``failed runs``, ``time``, ``callback``, ``interrupted``,
        ``not finished`` or ``doubtful points``.
        """
        halt = self._state.halt
        if self._state.doubt:
            return f"doubtful points: {self._state.doubt}"
        if reason := self._failure_reason():
            return reason
        if self.hasConverged():
            return "converged: every interval meets the requested width"
        if self._incomplete:
            return f"not finished: {self._why_lacking()}"
        if self._goal.partial:
            return "not finished, as far as a file can tell: it does not hold your own statistic, which also decides"
        if self._size < max(self._plan.size_below(self._goal.budget), 1):
            said = self._size and self._goal.has_target and self._plan.kind == "guided"
            return "; ".join([_HALTS.get(halt or "", _MORE), *(self._obstacles()[:3] if said else [])])
        reason = f"budget: the maximum calls number, {self._goal.budget}, allows no more runs"
        return "; ".join([reason, *self._obstacles()[:3]])

    def _failure_reason(self) -> str | None:
        halt = self._state.halt
        if not self._failures:
            return None
        if halt == "unusable" and not self._state.runs.has_outputs:
            return f"failed runs: the model cannot work as it is written. {self._describe_failures()}"
        if halt == "failures":
            return (
                f"failed runs: too many in a row, as in an outage (see setMaximumConsecutiveFailures). "
                f"{self._describe_failures()}"
            )
        if self._incomplete:
            return f"failed runs: {self._describe_failures()}" + f". {REMEDY}" * (halt == "held back")
        if halt == "held back" and not self._given_success and not self.hasConverged():
            return f"failed runs: they keep an interval too wide. {self._describe_failures()}. {REMEDY}"
        return None

    def getWarnings(self) -> list[str]:
        """Return the reasons to doubt the result."""
        if self._state.doubt:
            return [self._state.doubt]
        if self._incomplete:
            return [self._no_estimate()]
        missed = self._size and self._goal.has_target and not self.hasConverged() and not self._other_law
        return [f"The requested width was not reached ({self.getStopReason()})."] * bool(missed) + self._doubts()

    def _doubts(self) -> list[str]:
        if not self._size:
            return []
        dominance = [text for statistic in self._goal.statistics for text in self._dominance_warnings(statistic)]
        of_failures = self._hidden_failure_warnings() + self._bias_warnings
        of_model = self._suspect_warnings() + self._noise_warnings() + self._unmet_failure_warnings()
        return dominance + self._aliasing_warnings(self._method) + of_failures + of_model

    def _obstacles(self) -> list[str]:
        """Why the study has not converged."""
        size, obstacles = self._size, self._pilot_notes()
        if not self._goal.has_target:
            return ["no width was requested", *obstacles]
        for statistic in self._goal.statistics:
            bounds = self._latest(statistic)
            for j in np.flatnonzero(self._progress.unmet(size, statistic))[:3]:
                name = self._component_names(statistic, bounds)[j]
                obstacles.append(f"{statistic!r} of {name} {self._why_wide(statistic, bounds, j)}")
        for place, value, mass in self._progress.awaited(size)[:2]:
            obstacles.append(f"no run has {self._input_names[int(place)]} = {value:g} yet, of probability {mass:.2g}")
        if size < self._goal.minimum:
            obstacles.append(f"the minimum calls number is {self._goal.minimum}")
        return obstacles or [
            "the intervals meet the width, but the runs are too few to trust that, or one awaits a check"
        ]

    def _why_wide(self, statistic: Statistic, bounds: Bounds, place: int) -> str:
        if isinstance(statistic, SobolIndices) and bounds.blind[place]:
            return "needs more runs" if self._transform else "needs the distribution: pass it to loadResult"
        if bounds.blind[place]:
            return "was the same in every run, which proves nothing about rare inputs"
        cause = f"has width {bounds.width[place]:.3g}, not {self._progress.target(self._size, statistic)[place]:.3g}"
        if bounds.lower[place] <= 0 <= bounds.upper[place] and self._goal.absolute_width is None:
            cause = "may be zero, where a relative width means nothing: set an absolute width"
            cause = "may still be zero" if isinstance(statistic, Event) else cause
        if bounds.terms:
            largest = main_term(bounds, place)
            cause += f", held back most by {CAUSES[largest]} ({largest!r} in getErrorBudget)"
        return cause

    def _pilot_notes(self) -> list[str]:
        first = self._plan.stages[0] if isinstance(self._plan, GuidedPlan) and self._plan.stages else Stage(0, 0)
        piloting = first.placement and not first.proposal and self._size <= first.size and not self.isGuided()
        return [f"the pilot needs {first.size} runs, and guidance starts after it"] * bool(piloting)

    def _hidden_failure_warnings(self) -> list[str]:
        if not self._failures or self._given_success:
            return []
        hidden = self._meanings.hiding(all(isinstance(each, Event) for each in self._goal.statistics))
        if not hidden.any():
            return []
        scores = self._plan.scores(self._size)[hidden]
        far_in_one = np.abs(scores).max(axis=1) > _FAR
        far_in_all = np.square(scores).sum(axis=1) > special.chdtri(scores.shape[1], 0.003)
        where = "Far from the usual inputs, " if (far_in_one | far_in_all).all() else ""
        choices = "" if self.hasConverged() or REMEDY in self.getStopReason() else f" {REMEDY}"
        return [f"{where}{self._describe_failures()}. The intervals allow for them, and for their region.{choices}"]

    @cached_property
    def _bias_warnings(self) -> list[str]:
        if not self._failures or not (random := self._meanings.random).any():
            return []
        chance, axis = failures.clustering(self._plan.scores(self._size), random, self._outputs)
        if chance > failures.FALSE_ALARMS:
            return []
        along = (
            ""
            if axis is None or not self._transform
            else f", most of all along {self._input_names[self._transform.axes[axis]]}"
        )
        return [
            f"The failed runs cluster{along}, so they are not random (p = {chance:.1g}), and leaving them out biases "
            "the estimates. Repair them, or choose another policy with setFailedRunPolicy."
        ]

    def _suspect_warnings(self) -> list[str]:
        ids = self.getSuspectRuns()
        return [
            f"Suspect runs: {validate.listed(ids)}. Each disagrees with a second run at nearly the same inputs, as "
            "when a solver glitches. They count as the model's output, and the intervals allow for more of their kind."
        ] * bool(ids)

    @property
    def _unseen_rate(self) -> float:
        """A fault that strikes this share of all runs would have shown, at the confidence level."""
        return float(-np.log(1 - self._level) / max(self._size - len(self._failures), 3))

    def _rare_events(self) -> list[str]:
        """The guided probabilities that lie below the rate of a fault that could have gone unseen."""
        rare = []
        for statistic in (each for each in self._goal.statistics if isinstance(each, Event)):
            estimate = self._latest(statistic).estimate
            if (
                self._progress.is_guided(self._size, statistic).any()
                and (np.minimum(estimate, 1 - estimate) < self._unseen_rate).any()
            ):
                rare.append(repr(statistic))
        return rare

    def _unmet_failure_warnings(self) -> list[str]:
        policy = self._goal.failure_policy
        expects_failures = policy == "event" or (isinstance(policy, dict) and "event" in policy.values())
        if not expects_failures or self._meanings.event.any() or not (rare := self._rare_events()):
            return []
        return [
            f"Failed runs count as the event, but no run has failed in that way. {validate.listed(rare)} lies below "
            f"the rate of {self._unseen_rate:.2g} at which a thin failing region could have gone unseen. The interval "
            "assumes none. Lower that rate with setMinimumCallsNumber."
        ]

    def _noise_warnings(self) -> list[str]:
        if not (self._state.draws or self._findings.noisy):
            return []
        rare = self._rare_events()
        seen = "draws random numbers" if self._state.draws else "is noisy"
        return [
            f"The model {seen}, and {validate.listed(rare)} lies below the rate of {self._unseen_rate:.2g} at which a "
            "rare random shock could have gone unseen. The interval assumes none. Make the randomness an input, or "
            "lower that rate with setMinimumCallsNumber."
        ] * bool(rare)

    def _reliability_notes(self) -> list[str]:
        notes = []
        for event in (each for each in self._goal.statistics if isinstance(each, Event)):
            bounds = self._latest(event)
            for name, (estimate, lower, upper) in list(zip(self._names_for(event), bounds.rows, strict=True))[:4]:
                if 0 < estimate < 1:
                    index, interval = display.index_cells(estimate, lower, upper)
                    which = name if isinstance(event, OutOfLimits) else f"{name} {event.conditions()[0][1].condition()}"
                    notes.append(f"Reliability index ({which}): {index} {interval}")
            if isinstance(event, OutOfLimits) and bounds.estimate[0] > 0:
                shares = self._limit_shares(event)
                pairs = zip(shares.getDescription(), shares, strict=True)
                notes.append(
                    f"Shares of the limits: {validate.listed([f'{name}: {share:.0%}' for name, share in pairs])}"
                )
        return notes

    def _policy_notes(self) -> list[str]:
        if not self._failures:
            return []
        if self._given_success:
            return [f"Conditional on success: {self._describe_failures()}."]
        meaning = {"event": "They count as the event of each probability", "random": "They are left out as random"}
        policy = self._goal.failure_policy
        if isinstance(policy, str):
            return [f"{self._describe_failures()}. {meaning[policy]}."] if policy in meaning else []
        unknown, event, random = (flags.sum() for flags in self._meanings)
        return [
            f"{self._describe_failures()}. By their causes, {event} count as the event of each probability, {random} "
            f"are left out as random, and {unknown} could have had any output."
        ]

    def _constant_notes(self) -> list[str]:
        constant = self._progress.constant(self._size)
        if not constant.any() or constant.all():
            return []
        return [
            f"Constant in every run: {validate.listed(np.array(self._output_names)[constant])}. "
            "That proves nothing about rare inputs, and only a probability waits for such an output."
        ]

    def _guidance_notes(self) -> list[str]:
        if self._plan.kind != "guided":
            return []
        size, notes = self._size, []
        for statistic in self._goal.statistics if size >= 32 and not self._pilot_notes() else ():
            columns = statistic.output_columns(self._output_names)
            guided = self._progress.is_guided(size, statistic) | self._progress.constant(size)[columns]
            if not guided.all():
                names = validate.listed(np.array(self._output_names)[columns][~guided])
                notes.append(f"Guidance did not help {statistic!r} of {names}: it fell back to plain refinement.")
        left_out = "Each interval leaves out any region between the runs that both they and the surrogate missed. "
        return [
            *notes,
            f"{left_out * self.isGuided()}A scattered fault, such as a glitch or a random shock, could strike up to "
            f"{100 * min(self._unseen_rate, 1):.2g}% of runs and have gone unseen.",
        ]
