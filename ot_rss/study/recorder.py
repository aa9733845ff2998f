"""What becomes of each run that ends during one ``run()``: its outputs, its folder, and what it shows of the model."""

import shutil
import sys
from collections import Counter
from collections.abc import Callable
from itertools import compress

import numpy as np

from ot_rss._support import display
from ot_rss._support.names import are_default
from ot_rss._support.validate import Array
from ot_rss.adapters.models import Model
from ot_rss.adapters.returned import Form
from ot_rss.decks.solver import Solver
from ot_rss.execution import shared_files
from ot_rss.execution.job import Job
from ot_rss.execution.outcomes import Outcome
from ot_rss.execution.signals import Signals
from ot_rss.execution.wrappers import forget_failures
from ot_rss.state import deck_history
from ot_rss.study.failure_watch import FailureWatch
from ot_rss.study.keeper import StudyKeeper
from ot_rss.study.run_policy import RunPolicy
from ot_rss.study.trial import Trial

# A file is shared if programs write it anew during so many runs. The file of one run changes only during a few.
_REWRITES = 4
_MOST_CAUTIONS = 3


class Recorder:
    """Takes the outcomes of its ``job``, saves them, and halts the study if they show that it cannot go on.

    ``count`` is called with the number of runs that have just ended for good.

    Attributes
    ----------
    runs_made : int
        The runs that have ended for good during this ``run()``.
    warnings : list of str
        What the user must be told at its end.
    clashes : list
        For each file that runs have shared: a message, and the runs that may have read it.
    lack_of_room : str
        What a run said when it met a full disk.
    """

    def __init__(
        self,
        keeper: StudyKeeper,
        model: Model,
        policy: RunPolicy,
        signals: Signals,
        should_halt: Callable[[], bool],
        count: Callable[[int], object],
    ) -> None:
        study = keeper.study
        self._keeper = keeper
        self._study = study
        self._runs = study.runs
        self._policy = policy
        self._count = count
        self.failures = FailureWatch(study.runs, signals)
        self.runs_made = 0
        self.warnings: list[str] = []
        self.clashes: list[tuple[str, tuple[int, ...]]] = []
        self.lack_of_room = ""
        self._has_new_names = False
        self._rewrites: Counter[str] = Counter()
        self._trial = None
        if isinstance(model, Solver):
            is_patient = policy.own_failures_in_a_row is not None
            self._trial = Trial(study.runs, study.goal, is_patient, model.has_files)

        forget_failures(model)
        workplace = policy.workplace(study, model, keeper.transform.counts)
        self.folders = workplace.folders
        if isinstance(model, Solver) and self.folders:
            self.folders.tidy()
            self.folders.make_root()
            try:
                model = model.set_aside(self.folders.shelf)
            except OSError as error:
                self.folders.tidy()
                raise OSError(
                    error.errno,
                    f"the large files of the deck could not be copied to {self.folders.root} ({error.strerror}): "
                    "free some space, or call setRunFolder",
                ) from None
        self.job = Job(
            model,
            study.runs,
            workplace,
            record=self._record,
            name_outputs=self._name_outputs,
            notice=self._notice,
            should_halt=should_halt,
            signals=signals,
            watched=0 if study.draws or isinstance(model, Solver) else study.plan.watched_calls,
        )

    def _record(self, ids: Array, outputs: Array, reasons: dict[int, str]) -> None:
        self._runs.record(ids, outputs, reasons)
        failed = self._runs.failures
        causes = {run: failed[run] for run in ids.tolist() if run in failed} if failed else {}
        again = self._runs.retry(list(causes), self._policy.retries)
        self.failures.note(ids, again, causes)
        self.runs_made += len(ids) - len(again)
        if self._study.deck_history:
            self._study.deck_history = deck_history.without(self._study.deck_history, ids.tolist())
        self._keeper.derive_and_save(ids)
        if self._trial:
            self._judge_deck(self._trial, len(causes) - len(again))
        if self.folders:
            for run in ids.tolist():
                if run not in causes and not self._holds(run):
                    self.folders.release(run)
        self._count(len(ids) - len(again))
        if self._has_new_names and self._runs.has_outputs:
            self._has_new_names = False
            self._study.goal.check_outputs(self._runs.output_names)

    def _judge_deck(self, trial: Trial, failed: int) -> None:
        trial.note_failures(failed)
        is_other_length = self.job.met_other_length and not (trial.is_passed and trial.expects_failures)
        if trial.is_hopeless or is_other_length:
            self._study.halt = self._study.halt or "mistake"
        self._set_cautions(trial.revised(self._study.cautions))

    def _set_cautions(self, cautions: list[str]) -> None:
        """Keep these among the warnings of the result, and say the new ones at once."""
        for caution in cautions:
            if caution not in self._study.cautions:
                display.Bar.write(f"ot_rss: {caution}", sys.stderr)
        self._study.cautions = cautions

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
                message = f"ot_rss: the runs of addRuns are not used: {mismatch}. Add them again to match."
                display.Bar.write(message, sys.stderr)
            self._has_new_names = True
        if len(names) == len(runs.model_names):
            runs.form = form

    def _notice(self, outcome: Outcome) -> None:
        self._study.draws |= outcome.draws
        if outcome.warning:
            self.warnings.append(outcome.warning)
        if outcome.clash:
            self.clashes.append(outcome.clash)
            self._study.halt = "clash"
        elif outcome.no_room:
            self._study.halt = "no room"
            self.lack_of_room = outcome.no_room
        elif outcome.hopeless and not self._runs.has_outputs:
            self._study.halt = "unusable"
        self._rewrites.update(outcome.rewritten)
        for path in outcome.rewritten:
            if self._rewrites[path] >= max(_REWRITES, self.runs_made / 4):
                self._caution_about(path)

    def _caution_about(self, path: str) -> None:
        caution = (
            f"Runs were under way side by side while their programs kept rewriting {path}. If a program also "
            f"reads that file, runs have got each other's outputs. {shared_files.REMEDY}"
        )
        if caution not in self._study.cautions and len(self._study.cautions) < _MOST_CAUTIONS:
            self._set_cautions([*self._study.cautions, caution])

    def tidy(self) -> None:
        shutil.rmtree(self.job.workplace.scratch, ignore_errors=True)
        if not self.folders:
            return
        is_in_doubt = self._study.halt == "mistake" or (self._trial and self._trial.is_constant)
        pending = set(self._runs.pending().tolist())
        for run in self.folders.unsaved_runs():
            is_saved = run < self._runs.size and run not in pending and run not in self._runs.unsaved
            if is_saved and run not in self._runs.failures and not (is_in_doubt and self._holds(run)):
                self.folders.release(run)
        self.folders.tidy()

    def _holds(self, run: int) -> bool:
        """Return whether the folder of a finished run must stay, since the deck has yet to prove itself."""
        return self._policy.keep == "failed" and self._trial is not None and self._trial.holds(run)

    def stop_for_clash(self) -> None:
        """A run that may have read another's file is made again. The runs that were stopped are still pending."""
        ended = set(range(self._runs.size)) - set(self._runs.pending().tolist())
        tainted = sorted({run for _, runs in self.clashes for run in runs} & ended)
        self._runs.discard(tainted)
        self._study.corrected(tainted)
        self._study.halt = None
        self._keeper.save()
        raise RuntimeError(self.clashes[0][0])
