"""What a failed run means: one meaning for all, or a meaning for each cause."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ot_rss._support import validate
from ot_rss._support.validate import Array
from ot_rss.state.runs import NOT_FINITE, Runs

MEANINGS = ("unknown", "event", "random")
# The end of a cause says where it arose. The name of a folder or the number of a line is no part of what happened.
_FOLDER = re.compile(r"\. Its folder is .*", re.DOTALL)
# The name of the file may itself hold pairs of brackets.
_LINE = re.compile(r" \((?:<|/|\\\\|\w:\\|[\w.-]+[/\\.])(?:[^()]|\([^()]*\))*, line \d+\)$")
_ACCIDENT = re.compile(r"its Slurm job (was |vanished|left the queue)")
#: One of the meanings, or a meaning for each regular expression that a cause may match.
FailurePolicy = str | dict[str, str]


def checked_policy(policy: Any) -> FailurePolicy:
    """Return the policy as a study keeps it, or raise an error that says what is wrong with it."""
    if not isinstance(policy, Mapping):
        return validate.one_of(policy, "policy", MEANINGS)
    for pattern, meaning in policy.items():
        if not isinstance(pattern, str):
            raise TypeError(f'each key of policy must be a pattern as text, such as "status 3", got {pattern!r}')
        if pattern in MEANINGS and meaning not in MEANINGS:
            raise ValueError(f"policy maps a cause to its meaning: write {{{meaning!r}: {pattern!r}}}")
        validate.one_of(meaning, f"policy[{pattern!r}]", MEANINGS)
        try:
            re.compile(pattern)
        except re.error as error:
            raise ValueError(f"the key {pattern!r} of policy is no regular expression: {error}") from None
    return dict(policy)


def meaning_of(cause: str, policy: FailurePolicy) -> str:
    """Return the meaning of the first pattern that is found in the cause."""
    if isinstance(policy, str):
        return policy
    cause = _LINE.sub("", _FOLDER.sub("", cause))
    return next((meaning for pattern, meaning in policy.items() if re.search(pattern, cause)), "unknown")


def is_accident(cause: str) -> bool:
    """Return whether the cluster ended a run, which then says nothing of the model."""
    return bool(_ACCIDENT.match(cause))


def is_ended_by_slurm(cause: str) -> bool:
    """Return whether the cluster ended a run, by accident or for a lack of time or memory."""
    return cause.startswith("its Slurm job ")


def unknown_as_event(policy: FailurePolicy) -> FailurePolicy:
    """Return the policy that also counts the unknown failures as the event."""
    if isinstance(policy, str):
        return "event" if policy == "unknown" else policy
    # The empty pattern is found in every cause, so it takes those that no other key has taken.
    every_cause = policy | {"": policy.get("", "unknown")}
    return {pattern: "event" if own == "unknown" else own for pattern, own in every_cause.items()}


class Failures(NamedTuple):
    """For each run, whether it failed with each of the meanings. A run that is ``under_way`` is also ``random``."""

    unknown: Array
    event: Array
    random: Array
    under_way: Array

    @classmethod
    def of(cls, runs: Runs, size: int, policy: FailurePolicy) -> "Failures":
        """Sort the failures among the first runs by their meaning."""
        flags, failed = np.zeros((len(MEANINGS), size), dtype=bool), runs.failed(size)
        under_way = np.zeros(size, dtype=bool)
        under_way[runs.under_way[runs.under_way < size]] = True
        failed &= ~under_way
        if isinstance(policy, str):
            flags[MEANINGS.index(policy)] = failed
        else:
            for run in np.flatnonzero(failed).tolist():
                meaning = meaning_of(runs.failures.get(run, NOT_FINITE), policy)
                flags[MEANINGS.index(meaning), run] = True
        unknown, event, random = flags
        return cls(unknown, event, random | under_way, under_way)

    @property
    def systematic(self) -> Array:
        """The runs that may have failed because of their inputs."""
        return self.unknown | self.event

    @property
    def lost(self) -> Array:
        """The runs that have failed at random, and so say nothing of their place."""
        return self.random & ~self.under_way

    def left_out(self, given_success: bool) -> Array:
        """Return the runs that no estimate needs an output of."""
        return self.random | (self.systematic & given_success)

    def hiding(self, of_event: bool) -> Array:
        """Return the runs whose failure hides what they would do to a probability, or to another statistic."""
        return self.unknown if of_event else self.systematic
