"""The first runs of a deck show whether it works. Until then, their folders stay, and a mistake stops the study."""

import numpy as np

from ot_rss._support import validate
from ot_rss._support.validate import Array
from ot_rss.adapters.returned import array_of
from ot_rss.state.goal import Goal
from ot_rss.state.runs import Runs

# So many finished runs pass the trial if their outputs differ, and so many draw a warning if they do not.
_PASSING_RUNS = 4
_CONSTANT_RUNS = 8
# So many failed runs stop a study that lacks an output. If the user expects failures, it takes the second number.
_FAILED_RUNS = 2
_EXPECTED_FAILED_RUNS = 8

_CONSTANT = "Every run so far has given the same"


def without_constant_outputs(cautions: list[str]) -> list[str]:
    """Return the lasting warnings of a study, but for that on constant outputs."""
    return [each for each in cautions if not each.startswith(_CONSTANT)]


class Trial:
    """Judges the runs of a ``CommandModel`` during one ``run()``.

    ``is_patient`` says to go on through failures, and ``has_files`` that a result could have come with the deck.
    """

    def __init__(self, runs: Runs, goal: Goal, is_patient: bool, has_files: bool) -> None:
        self._runs = runs
        self._goal = goal
        self._is_patient = is_patient
        self._has_files = has_files
        self._failed = 0
        self._all_vary = False
        self._is_passed = False

    def note_failures(self, count: int) -> None:
        self._failed += count

    @property
    def is_passed(self) -> bool:
        """Whether enough runs have finished, with outputs that differ."""
        if not self._is_passed:
            finished = self._finished()
            self._is_passed = len(finished) >= _PASSING_RUNS and bool(np.ptp(finished, axis=0).any())
        return self._is_passed

    def holds(self, run: int) -> bool:
        """Return whether the folder of a finished run must stay for now."""
        return not self.is_passed and run < 2 * _CONSTANT_RUNS + len(self._runs.failures)

    @property
    def is_constant(self) -> bool:
        """Whether the outputs have been the same for too long."""
        return not self.is_passed and len(self._finished()) >= _CONSTANT_RUNS

    def revised(self, cautions: list[str]) -> list[str]:
        """Return the lasting warnings of the study, with one on constant outputs for as long as that holds."""
        others = without_constant_outputs(cautions)
        if self._all_vary or len(finished := self._finished()) < _CONSTANT_RUNS:
            return others
        arrays = np.array([array_of(name) for name in self._runs.model_names])
        constant = sorted(set(arrays) - set(arrays[np.ptp(finished, axis=0) > 0]))
        if not constant or (self.is_passed and not self._has_files):
            self._all_vary = True
            return others
        return [
            *others,
            f"{_CONSTANT} {validate.listed(constant)}. If it should respond to the inputs, check that the solver reads "
            "the deck of its own run, and that the output is not left over from a trial.",
        ]

    @property
    def expects_failures(self) -> bool:
        return self._is_patient or self._goal.failure_policy != "unknown"

    @property
    def is_hopeless(self) -> bool:
        """Whether runs keep failing, and none has ever given an output that the goal needs."""
        most = _FAILED_RUNS if self._goal.failure_policy == "unknown" else _EXPECTED_FAILED_RUNS
        if self._is_patient or self._failed < most or self._runs.has_every_output:
            return False
        names = self._runs.output_names
        if not self._runs.has_outputs or not self._goal.fits(names):
            return True
        is_lacking = np.asarray(np.isnan(self._runs.outputs).all(axis=0))
        return any(is_lacking[self._goal.wanted_columns(each, names)].any() for each in self._goal.statistics)

    def _finished(self) -> Array:
        outputs = self._runs.model_outputs
        return outputs[~np.isnan(outputs).any(axis=1)] if outputs.size else outputs[:0]
