"""What the recorders of the main model and of a coarse one each do in their own way."""

from collections.abc import Callable
from itertools import compress

import numpy as np

from ot_rss._support.names import are_default
from ot_rss._support.streams import notify
from ot_rss._support.validate import Array
from ot_rss.adapters.models import Model
from ot_rss.adapters.returned import Form
from ot_rss.decks.solver import Solver
from ot_rss.execution.outcomes import Outcome
from ot_rss.execution.signals import Signals
from ot_rss.state import deck_history
from ot_rss.study.keeper import StudyKeeper
from ot_rss.study.recorder import Recorder
from ot_rss.study.run_policy import RunPolicy
from ot_rss.study.trial import Trial


class MainRecorder(Recorder):
    """The recorder of the main model, whose first runs are also a trial of its deck."""

    def __init__(
        self, keeper: StudyKeeper, model: Model, policy: RunPolicy, signals: Signals, should_halt: Callable[[], bool]
    ) -> None:
        study = keeper.study
        super().__init__(keeper, model, policy, signals, should_halt, study.runs)
        self._has_new_names = False
        self._trial = None
        if isinstance(model, Solver):
            is_patient = policy.own_failures_in_a_row is not None
            self._trial = Trial(study.runs, study.goal, is_patient, model.has_files)
        elif not study.draws:
            self.job.watched = study.plan.watched_calls

    def _save(self, ids: Array, failed: int) -> None:
        if self._study.deck_history:
            self._study.deck_history = deck_history.without(self._study.deck_history, ids.tolist())
        self._keeper.derive_and_save(ids)
        if self._trial:
            self._judge_deck(self._trial, failed)

    def _judge_deck(self, trial: Trial, failed: int) -> None:
        trial.note_failures(failed)
        is_other_length = self.job.met_other_length and not (trial.is_passed and trial.expects_failures)
        if trial.is_hopeless or is_other_length:
            self._study.halt = self._study.halt or "mistake"
        self._set_cautions(trial.revised(self._study.cautions))

    def _name_outputs(self, names: list[str], form: Form | None) -> None:
        """The user's own names stand, unless the model gives its own. Outputs that have values only gain others."""
        given = self._keeper.output_names
        runs = self._runs
        if runs.has_outputs:
            has_values = ~np.asarray(np.isnan(runs.model_outputs).all(axis=0))
            known = set(compress(runs.model_names, has_values))
            if len(names) > len(runs.model_names) and known <= set(names) and not are_default(names):
                self._study.rename_outputs(names)
        else:
            are_the_same = sorted(given) == sorted(names)
            are_made_up = are_default(names) and len(names) in (0, 1, len(given))
            chosen = given if given and (are_the_same or are_made_up) else names
            if mismatch := self._study.rename_outputs(chosen or ["y0"]):
                # Not a warning, which could be set to raise before the run is saved.
                notify(f"the runs of addRuns are not used: {mismatch}. Add them again to match.")
            self._has_new_names = True
        if len(names) == len(runs.model_names):
            runs.form = form

    def check_outputs(self) -> None:
        if self._has_new_names and self._runs.has_outputs:
            self._has_new_names = False
            self._study.goal.check_outputs(self._runs.output_names)
        super().check_outputs()

    def _notice(self, outcome: Outcome) -> None:
        self._study.draws |= outcome.draws
        if outcome.hopeless and not self._runs.has_outputs:
            self._study.halt = "unusable"
        super()._notice(outcome)

    def _holds(self, run: int, for_good: bool = False) -> bool:
        """A folder stays until the deck has proved itself, and for good if the deck is still in doubt at the end."""
        if self._policy.keep != "failed" or self._trial is None or not self._trial.holds(run):
            return False
        return not for_good or self._study.halt == "mistake" or self._trial.is_constant

    def _make_again(self, tainted: list[int], failed: list[int]) -> None:
        if tainted:
            self._runs.discard(tainted)
            self._study.corrected(tainted)
        self._study.redo(failed)


class CoarseRecorder(Recorder):
    """The recorder of the coarse model. A failure of that model costs precision, and never halts the study."""

    def __init__(
        self, keeper: StudyKeeper, model: Model, policy: RunPolicy, signals: Signals, should_halt: Callable[[], bool]
    ) -> None:
        coarse = keeper.study.coarse
        assert coarse
        self._coarse = coarse
        super().__init__(keeper, model, policy, signals, lambda: should_halt() or coarse.is_hopeless, coarse.runs)

    def _save(self, ids: Array, failed: int) -> None:
        self._keeper.save()

    def _name_outputs(self, names: list[str], form: Form | None) -> None:
        self._coarse.expect_outputs(names or self._runs.model_names or ["y0"])
        if len(names) == len(self._runs.model_names):
            self._runs.form = form

    def _make_again(self, tainted: list[int], failed: list[int]) -> None:
        self._runs.discard(tainted)
        self._study.corrected([self._runs.first_id + row for row in tainted])
        self._runs.redo(failed)
