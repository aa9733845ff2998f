"""The analysis of a plain study. A guided one changes only what ``guided_analysis.py`` overrides."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.validate import Array
from ot_rss._support.warn import warn
from ot_rss.estimation.analysis import Analysis
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.formulas import unseen_runs
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.intervals import dominated
from ot_rss.estimation.statistics import BuiltIn, Event, Probability, Statistic
from ot_rss.experiments.quick import QuickTransform
from ot_rss.experiments.reweighting import Reweighting
from ot_rss.experiments.transform import Transform
from ot_rss.result import support, units
from ot_rss.result.failed_runs import FailedRuns
from ot_rss.result.support import REMEDY
from ot_rss.result.views import view_of
from ot_rss.state.categories import categories_of
from ot_rss.state.study_state import StudyState
from ot_rss.stopping.progress import Progress
from ot_rss.strata.lattice import FoldedLattice


class StudyAnalysis(Analysis):
    """The runs of a study that count, and what follows from them.

    Parameters
    ----------
    own_law : ot.Distribution or None
        The law that the runs were made for, if it is at hand.
    given_success : bool
        Whether all answers are for the inputs on which the model does not fail.
    other_law : Transform or None
        The law to which the runs are reweighted.
    """

    #: The runs that would settle a question about a tail.
    settling_runs = "More runs"
    #: Whether the weights of the runs give the estimates.
    weights_give_estimates = True
    #: Whether the study looks for glitches.
    seeks_glitches = False
    #: Whether it is worth saying which intervals are too wide when the study is cut short.
    explains_halt = False

    def __init__(
        self,
        state: StudyState,
        progress_class: type[Progress],
        own_law: ot.Distribution | None,
        given_success: bool,
        other_law: Transform | None,
    ) -> None:
        self.state = state
        self.plan = state.plan
        self.goal = state.goal
        self.own_law = own_law
        self.given_success = given_success
        self.other_law = other_law
        self._progress_class = progress_class
        self._dominance: dict[Statistic, Array] = {}

        self.inputs = state.runs.inputs
        self.outputs = state.runs.outputs
        self.size = len(self.outputs)
        self.input_names = state.runs.input_names
        self.output_names = state.runs.output_names
        self.distribution = other_law.distribution if other_law else own_law
        self.level = state.goal.level
        self.method = state.goal.method

    @property
    def term_names(self) -> list[str]:
        """The terms of the error budget."""
        return ["observed errors"]

    def viewed(self, given_success: bool, other_law: Transform | None) -> "StudyAnalysis":
        """Return another analysis of the same runs."""
        other = type(self)(self.state, self._progress_class, self.own_law, given_success, other_law)
        other.transform = self.transform  # it can take long to make
        return other

    @cached_property
    def transform(self) -> QuickTransform | None:
        """The map from normal scores to inputs, for the law that the runs were made for."""
        if self.state.tables or self.own_law is None:
            return self.state.tables
        return Transform(self.own_law).quick

    def require_transform(self, purpose: str) -> QuickTransform:
        if self.transform is None:
            raise ValueError(f"{purpose} needs the distribution, which this file does not hold: pass it to loadResult")
        return self.transform

    @cached_property
    def change(self) -> Reweighting | None:
        """The change from the study's own law to the other one."""
        if self.other_law is None:
            return None
        return Reweighting.between(self.require_transform("reweighting"), self.other_law.quick, self.input_names)

    @cached_property
    def progress(self) -> Progress:
        return self._new_progress(needs_inputs=False)

    @cached_property
    def progress_with_inputs(self) -> Progress:
        """The progress whose evidence knows the inputs of each of its rows."""
        return self._new_progress(needs_inputs=True)

    def _new_progress(self, needs_inputs: bool) -> Progress:
        state = self.state
        if self.given_success:  # success is that of the whole run, so that all estimates are for one distribution
            state = replace(state, runs=state.runs.all_or_nothing())
        if self.other_law:
            state = replace(state, categories=categories_of(self.other_law.quick))
        view = view_of(state, self.transform, self.given_success)
        view = replace(view, change=self.change, needs_inputs=needs_inputs)
        return self._progress_class(state.plan, state.goal, state.runs, view)

    @cached_property
    def failed(self) -> FailedRuns:
        return FailedRuns(self.progress, self._weights_with_failures())

    def _weights_with_failures(self) -> Array:
        if not self.size:
            return np.empty(0)
        weights = self.plan.weights(self.size)
        if self.change:
            weights = weights * self.change.ratios(self.plan.scores(self.size))
            weights /= weights.sum()
        return weights

    def weights(self) -> Array:
        weights = self._weights_with_failures()
        if self.failed.causes and not self.lacking.any():
            weights[list(self.failed.causes)] = 0
            weights /= weights.sum()
        return weights

    def evidence(self, statistic: Statistic) -> Evidence:
        """Return the evidence of the statistic's first group of outputs."""
        return self.progress.evidence(self.size, self.progress.estimands(self.size, statistic)[0])

    def bounds(self, statistic: Statistic, level: float, method: str) -> Bounds:
        if isinstance(statistic, SobolIndices) and self.change:
            raise ValueError("Sobol' indices cannot be reweighted: make a study of the other distribution")
        return self.progress.bounds(self.size, statistic, level, method)

    def latest(self, statistic: Statistic) -> Bounds:
        """Return the bounds at the study's own level."""
        return self.bounds(statistic, self.level, self.method)

    def estimate(self, statistic: Statistic) -> Array:
        if not isinstance(statistic, SobolIndices):
            return self.progress.estimate(self.size, statistic)
        if self.given_success and self.failed.causes:
            raise ValueError("Sobol' indices need independent inputs, which those that succeed are not")
        estimate = self.latest(statistic).estimate
        if np.isnan(estimate).all():
            self.require_transform(repr(statistic))
            raise ValueError(f"{statistic!r} needs more runs, of an output that varies")
        return estimate

    def value_names(self, statistic: Statistic, bounds: Bounds) -> list[str]:
        """Return a name for each value of a statistic."""
        names = self.names_for(statistic).tolist()
        if isinstance(statistic, SobolIndices):
            return [f"{output}: {name}" for output in names for name in self.input_names]
        if len(bounds.estimate) == len(names):
            return names
        return [f"value {place}" for place in range(len(bounds.estimate))]

    def label_of(self, name: str) -> str:
        return units.labelled(name, units.unit_of(name, self.state.units))

    def unit_of(self, statistic: Statistic, output: str) -> str:
        """Return the unit of a statistic of one output, or an empty string."""
        return units.unit_of_statistic(statistic, output, self.state.units)

    def condition_on(self, output: str, condition: Probability) -> str:
        """Return a phrase such as "stress exceeds 350 MPa"."""
        return units.followed(f"{output} {condition.condition()}", units.unit_of(output, self.state.units))

    def or_fails(self, words: str) -> str:
        """Return the words for a probability, which name the failed runs if some are part of its event."""
        if self.given_success or not self.failed.meanings.event.any():
            return words
        if self.goal.failure_policy == "event":
            return f"{words}, or the run fails"
        return f"{words}, or the run fails for a cause that counts"

    def inputs_of(self, evidence: Evidence, rows: Array | slice = slice(None)) -> Array:
        """Return the inputs of some rows of the evidence."""
        return self.inputs[rows]

    def runs_are_independent(self) -> bool:
        return self.weights_give_estimates and self.plan.designs[0].independent and not self.change

    def is_lattice(self) -> bool:
        return isinstance(self.plan.designs[0], FoldedLattice)

    def check_method(self, method: str) -> None:
        self.plan.check_method(method)

    # What failed runs leave without an estimate

    @cached_property
    def lacking(self) -> Array:
        """Whether each output has no estimate of any statistic but a probability."""
        if not self.size:
            return np.zeros(len(self.output_names), dtype=bool)
        return self.progress.lacking(self.size)

    def lacking_for(self, statistic: Statistic) -> Array:
        """Return whether each output has no estimate of this statistic."""
        if not self.lacking.any():
            return self.lacking
        return self.progress.lacking(self.size, statistic)

    @property
    def is_incomplete(self) -> bool:
        """Whether some output lacks the estimate of a requested statistic."""
        return any(self.lacking_for(statistic).any() for statistic in self.goal.statistics)

    def require_outputs(self, columns: list[int] | None = None) -> None:
        if not self.size:
            raise ValueError("the study has no estimate yet: call run(), or tell() the outputs of the first runs")
        lacking = self.lacking if columns is None else self.lacking[columns]
        if lacking.any():
            raise ValueError(self.why_lacking())

    def unknown_values(self, statistic: Statistic) -> Array:
        self.require_outputs([])
        columns = statistic.output_columns(self.output_names)
        lacking = self.lacking_for(statistic)[columns]
        needs_all_outputs = statistic.joins_outputs or not isinstance(statistic, BuiltIn)
        if lacking.all() or (lacking.any() and needs_all_outputs):
            raise ValueError(self.why_lacking())
        if lacking.any():
            warn(self.no_estimate_warning())
        if self.state.doubt:
            warn(self.state.doubt)
        if isinstance(statistic, SobolIndices):  # those of a constant output are NaN
            is_constant = self.progress.constant(self.size)[columns]
            return np.flatnonzero(np.repeat(is_constant, len(self.input_names)))
        return np.flatnonzero(lacking)

    def no_estimate_warning(self) -> str:
        if not self.lacking.all():
            names = validate.listed(np.array(self.output_names)[self.lacking])
            return f"There is no estimate yet for {names}: {self.why_lacking()}"
        events = [each for each in self.goal.statistics if isinstance(each, Event)]
        if any(not self.lacking_for(each).all() for each in events):
            return f"There is no estimate yet of anything but a probability: {self.why_lacking()}"
        return f"There is no estimate yet: {self.why_lacking()}"

    def why_lacking(self) -> str:
        of_sound_runs = self.outputs[~self.state.runs.failed(self.size)]
        underived = np.array(self.output_names)[np.isnan(of_sound_runs).any(axis=0)]
        if len(underived):
            names = validate.listed(underived)
            return f"the derived output {names} lacks values: give its function to addDerivedOutput."
        return f"{self.failed.why_no_estimate()} {REMEDY}"

    # Reasons to doubt an answer

    def has_converged(self) -> bool:
        if not self.size or self.is_incomplete or self.state.doubt:
            return False
        return self.progress.converged(self.size)

    def bias_warnings(self) -> list[str]:
        return self.failed.bias_warnings

    def event_policy_warnings(self, statistics: list[Statistic]) -> list[str]:
        policy = self.goal.failure_policy
        meanings = [policy] if isinstance(policy, str) else policy.values()
        if "event" not in meanings or self.given_success:
            return []
        if self.failed.meanings.event.any():
            return self._likely_event_warnings(statistics)
        return self._unmet_failure_warnings(statistics)

    def _unmet_failure_warnings(self, statistics: list[Statistic]) -> list[str]:
        """Return a warning if a failing region that no run has met could outweigh one of these probabilities."""
        rare = self.rare_events(statistics)
        if not rare:
            return []
        advice = "Lower that rate with setMinimumCallsNumber."
        if self.failed.meanings.unknown.any():
            advice += " Some failures match no key of the policy, which tells capitals from small letters."
        return [
            f"Failed runs count as the event, but no run has failed in that way. {rare} lies below the rate of "
            f"{self.unseen_rate:.2g} at which a thin failing region could have gone unseen. The interval assumes none. "
            f"{advice}"
        ]

    def _likely_event_warnings(self, statistics: list[Statistic]) -> list[str]:
        """Return a warning for each probability that counts the failed runs, and seems to be that of success."""
        return [
            f"{statistic!r} is likely, and failed runs count toward it, as they do toward every probability. If it "
            "is the chance that all is well, it is too high: ask for the opposite event."
            for statistic in statistics
            if isinstance(statistic, Event) and (self.latest(statistic).estimate > 0.5 + self.failed.probability).any()
        ]

    def rare_events(self, statistics: list[Statistic]) -> str:
        """Name the guided probabilities among these that lie below the rate of a fault that could have gone unseen."""
        rare = []
        for statistic in statistics:
            if isinstance(statistic, Event) and self.progress.is_guided(self.size, statistic).any():
                estimate = self.latest(statistic).estimate
                if (np.minimum(estimate, 1 - estimate) < self.unseen_rate).any():
                    rare.append(repr(statistic))
        return validate.listed(rare)

    def support_warnings(self, statistic: Statistic) -> list[str]:
        is_of_a_tail = isinstance(statistic, Event) or (isinstance(statistic, BuiltIn) and statistic.tail(0.0))
        if not is_of_a_tail:
            return []
        # The bootstrap knows nothing beyond the runs.
        method = "pairs" if self.method == "bootstrap" else self.method
        bounds = self.bounds(statistic, self.level, method)
        places = np.flatnonzero(support.undecided(statistic, bounds))
        if not len(places):
            return []
        names = validate.listed(self.names_for(statistic)[places])
        _, lower, upper = bounds.rows[places[0]]
        return [
            f"The runs do not decide {statistic!r} of {names}: it could be anything from {lower:.3g} to {upper:.3g}. "
            + self.how_to_settle(statistic, bounds)
        ]

    def how_to_settle(self, statistic: Statistic, bounds: Bounds) -> str:
        """Return a sentence that says which runs would narrow this interval, and how to get them."""
        if support.is_held_by_failures(bounds):
            return f"The runs that would settle it have failed. {REMEDY}"
        if self.other_law:
            return "Runs under these laws would settle it: make a study of them."

        is_requested = statistic in self.goal.statistics
        steps = [] if is_requested else ["add it with setStatistics()"]
        if self.given_success and self.failed.meanings.systematic.any():
            # No width is for a result given success, and the failed runs stop the study as soon as they may.
            steps.append("ask for more runs with setMinimumCallsNumber()")
        else:
            steps.append("set a larger budget or a smaller relative width" if is_requested else "set a relative width")
            if self.goal.absolute_width is not None:
                steps.append("remove the absolute width, which a small probability meets at once")
        return f"{self.settling_runs} would settle it: {', '.join(steps)}, and call run() again."

    def is_dominated(self, statistic: Statistic) -> Array:
        if statistic not in self._dominance:
            flags = np.zeros(len(self.output_names), dtype=bool)
            for estimand in self.progress.estimands(self.size, statistic):
                evidence = self.progress.evidence(self.size, estimand)
                if not evidence.failed.size:
                    flags[estimand.columns] = dominated(evidence, statistic)
            self._dominance[statistic] = flags[statistic.output_columns(self.output_names)]
        return self._dominance[statistic]

    @property
    def unseen_rate(self) -> float:
        """The share of all runs that a fault could strike and yet have gone unseen, at the confidence level."""
        return unseen_runs(1 - self.level) / max(self.size - len(self.failed.causes), 3)

    # What only guidance has

    def is_guided(self) -> bool:
        """Return whether a surrogate serves any requested statistic."""
        if not self.size or not self.goal.fits(self.output_names):  # until a run has worked, the outputs have no names
            return False
        return any(self.progress.is_guided(self.size, each).any() for each in self.goal.statistics)

    def suspect_runs(self) -> list[int]:
        """Return the ids of the runs that a twin contradicts."""
        return []

    def is_noisy(self) -> bool:
        """Return whether a twin has shown noise in the model."""
        return False

    def pilot_notes(self) -> list[str]:
        """Return a note if the study has made only its pilot runs."""
        return []

    def guidance_notes(self) -> list[str]:
        """Return notes on where guidance did not help, and on what its intervals leave out."""
        return []

    def predicted_outputs(self, column: int) -> Array:
        """Return what was predicted of each run before it was made, or NaN."""
        return np.full(self.size, np.nan)

    def covering_points(self) -> tuple[Array, Array]:
        """Return the normal scores and the weights of the points that must cover another law."""
        return self.plan.scores(self.size), self.plan.weights(self.size)

    def drawn_tail(self, farthest_run: float) -> tuple[float, list[float]]:
        """Return a probability down to which a tail is drawn at least, and values at which it is drawn too."""
        return 1 / self.size, [farthest_run]

    def drawn_checks(self, sizes: Array, widths: Array) -> Array:
        """Return which checks the graph of the convergence shows."""
        return np.ones(len(sizes), dtype=bool)

    def method_in_words(self, of_plain_runs: str) -> str:
        """Return how the runs were chosen, given the words for plain runs."""
        return of_plain_runs
