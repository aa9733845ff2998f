"""What the failed runs of a result amount to, in numbers and in words."""

from functools import cached_property

import numpy as np
from scipy import special

from ot_rss._support import validate
from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.statistics import Event
from ot_rss.state.failure_policy import is_accident, is_ended_by_slurm
from ot_rss.stopping import failures
from ot_rss.stopping.progress import Progress

_MEANINGS = {"event": "They count as the event of each probability", "random": "They are left out as random"}
# A run is far if one of its normal scores passes this, or if so few points lie farther from the centre.
_FAR_SCORE = 3.0
_FAR_CHANCE = 0.003


class FailedRuns:
    """The failed runs among all those of a ``progress``, which have these ``weights``.

    Attributes
    ----------
    causes : dict
        The cause of each failed run, by its id.
    meanings : Failures
        What the policy makes of each run.
    """

    def __init__(self, progress: Progress, weights: Array) -> None:
        self._progress = progress
        self._weights = weights
        self._size = len(weights)
        self.causes = progress.runs.failures
        self.meanings = progress.failures(self._size)

    @cached_property
    def _region(self) -> tuple[float, float] | None:
        """The estimate and the upper bound of the probability of the failing region, if the study has learnt one."""
        return self._progress.failing_region(self._size)

    @property
    def region_probability(self) -> float:
        """The estimated probability of the failing region, or 0 if the study has learnt none."""
        return self._region[0] if self._region else 0.0

    @cached_property
    def probability(self) -> float:
        """The estimated probability that the model fails."""
        if not self.causes:
            return 0.0
        if self._region is None:
            return float(self._weights[list(self.causes)].sum())
        if self._clustering_warnings:
            at_random = self._weights @ self.meanings.random
        else:  # failures that owe nothing to the inputs strike every run alike, whatever its weight
            at_random = self.meanings.random.sum() / max((~self.meanings.systematic).sum(), 1)
        in_region = self.region_probability
        return float(in_region + (1 - in_region) * at_random)

    @property
    def undecided_bound(self) -> float | None:
        """The upper bound of that probability, if it is of another order than the estimate."""
        if not self.causes or self._region is None:
            return None
        _, upper = self._region
        return upper if upper > SETTINGS.unsupported_ratio * self.probability else None

    @property
    def description(self) -> str:
        """A sentence, without its full stop, that counts them and quotes one cause."""
        ids = list(self.causes)
        at_most = f", or up to {100 * self.undecided_bound:.2g}%" if self.undecided_bound else ""
        # A cause that the policy does not explain is the one that the user must see.
        quoted = next((run for run in ids if self.meanings.unknown[run]), ids[0])
        return (
            f"{len(ids)} of {self._size} runs failed, carrying {100 * self.probability:.3g}% of the "
            f"probability{at_most} (ids {validate.listed(ids)}; run {quoted}: {self.causes[quoted]})"
        )

    def why_no_estimate(self) -> str:
        """Return the description, with the reason why they leave no estimate where that is not plain."""
        if self._progress.may_regain_estimates(self._size):
            weight = self._weights @ self.meanings.systematic
            return (
                f"{self.description}. By chance their own weights add up to {weight:.2%}. "
                f"More runs may take that below {SETTINGS.negligible_failure:.1%}."
            )
        if self.meanings.event.any() and not self.meanings.unknown.any():
            return f"{self.description}. A failure that counts as the event gives no value to any other statistic."
        return f"{self.description}."

    @cached_property
    def bias_warnings(self) -> list[str]:
        """A warning for each way in which the policy misjudges some failures."""
        return self._clustering_warnings + self._accident_warnings()

    def _accident_warnings(self) -> list[str]:
        # A policy that names a lack of time or memory as the event means it.
        is_doubtful = is_ended_by_slurm if self._progress.goal.failure_policy == "event" else is_accident
        accidents = [run for run, cause in self.causes.items() if self.meanings.event[run] and is_doubtful(cause)]
        if not accidents or self._progress.view.given_success:
            return []
        return [
            "Runs that Slurm ended for reasons of its own count as the event, which makes each probability too high. "
            f"Make them again, with redoFailedRuns(). Their ids: {validate.listed(accidents)}."
        ]

    @cached_property
    def _clustering_warnings(self) -> list[str]:
        """A warning, if the failures that the policy calls random cluster in the inputs."""
        if not self.meanings.random.any():
            return []
        runs = self._progress.runs
        scores = self._progress.plan.scores(self._size)
        chance, axis = failures.clustering(scores, self.meanings.random, runs.outputs)
        if chance > failures.FALSE_ALARMS:
            return []
        along = ""
        transform = self._progress.view.transform
        if axis is not None and transform:
            along = f", most of all along {runs.input_names[transform.axes[axis]]}"
        return [
            f"The failed runs cluster{along}, so they are not random (p = {chance:.1g}), and leaving them out biases "
            "the estimates. Repair them, or choose another policy with setFailedRunPolicy."
        ]

    def hidden_warning(self) -> str | None:
        """Return a warning if failures hide what they would do to a requested statistic."""
        only_events = all(isinstance(each, Event) for each in self._progress.goal.statistics)
        hidden = self.meanings.hiding(only_events)
        if self._progress.view.given_success or not hidden.any():
            return None
        scores = self._progress.plan.scores(self._size)[hidden]
        is_far_in_one = np.abs(scores).max(axis=1) > _FAR_SCORE
        is_far_in_all = np.square(scores).sum(axis=1) > special.chdtri(scores.shape[1], _FAR_CHANCE)
        where = "Far from the usual inputs, " if (is_far_in_one | is_far_in_all).all() else ""
        return f"{where}{self.description}. The intervals allow for them, and for their region."

    def policy_notes(self) -> list[str]:
        """Return a sentence on how they were counted, unless that is as unknown."""
        if not self.causes:
            return []
        if self._progress.view.given_success:
            return [f"Conditional on success: {self.description}."]
        policy = self._progress.goal.failure_policy
        if policy == "unknown":
            return []
        if isinstance(policy, str):
            return [f"{self.description}. {_MEANINGS[policy]}."]
        unknown, event, random, _ = (flags.sum() for flags in self.meanings)
        return [
            f"{self.description}. By their causes, {event} count as the event of each probability, {random} "
            f"are left out as random, and {unknown} could have had any output."
        ]
