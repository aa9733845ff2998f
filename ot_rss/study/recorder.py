"""What becomes of each run that ends during one ``run()``: its outputs, its folder, and what it shows of the model."""

import errno
import shutil
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable

from ot_rss._support.streams import notify
from ot_rss._support.validate import Array
from ot_rss._support.warn import warn
from ot_rss.adapters.models import Model
from ot_rss.adapters.returned import Form
from ot_rss.decks.solver import Solver
from ot_rss.execution import shared_files
from ot_rss.execution.job import Job
from ot_rss.execution.outcomes import Outcome
from ot_rss.execution.signals import Signals
from ot_rss.execution.wrappers import forget_failures
from ot_rss.state.failure_policy import is_accident
from ot_rss.state.runs import Runs
from ot_rss.study.failure_watch import FailureWatch
from ot_rss.study.keeper import StudyKeeper
from ot_rss.study.run_policy import RunPolicy

# A file is shared if programs write it anew during so many runs. The file of one run changes only during a few.
_REWRITES = 4
_MOST_CAUTIONS = 3


class Recorder(ABC):
    """Takes the outcomes of its ``job``, saves them, and halts the study if they show that it cannot go on.

    Attributes
    ----------
    runs_made : int
        The runs that have ended for good during this ``run()``.
    """

    def __init__(
        self,
        keeper: StudyKeeper,
        model: Model,
        policy: RunPolicy,
        signals: Signals,
        should_halt: Callable[[], bool],
        runs: Runs,
    ) -> None:
        study = keeper.study
        self._keeper = keeper
        self._study = study
        self._runs = runs
        self._policy = policy
        self.failures = FailureWatch(runs, signals)
        self.runs_made = 0
        self._warnings: list[str] = []
        # For each file that runs have shared: a message, and the runs that may have read it.
        self._clashes: list[tuple[str, tuple[int, ...]]] = []
        self._lack_of_room = ""
        self._outputs_match = False
        self._rewrites: Counter[str] = Counter()

        forget_failures(model)
        workplace = policy.workplace(keeper, model, is_coarse=runs is not study.runs)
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
            runs,
            workplace,
            record=self._record,
            name_outputs=self._name_outputs,
            notice=self._notice,
            should_halt=should_halt,
            signals=signals,
            slurm_jobs=study.jobs,
            save=self._save_jobs,
            study_file=str(keeper.file.path) if keeper.file else None,
            version=study.model.version,
        )

    def _save_jobs(self) -> None:
        self._study.asked = self._study.runs.size  # a run that has a job must keep its point
        self._keeper.save()

    def _record(self, ids: Array, outputs: Array, reasons: dict[int, str]) -> None:
        self._runs.record(ids, outputs, reasons)
        failed = self._runs.failures
        causes = {run: failed[run] for run in ids.tolist() if run in failed} if failed else {}
        again = self._runs.retry(list(causes), self._policy.retries)
        self.failures.note(ids, again, causes)
        self.runs_made += len(ids) - len(again)
        for_good = [cause for run, cause in causes.items() if run not in again]
        self._save(ids, failed=sum(not is_accident(cause) for cause in for_good))
        if self.folders:
            for run in ids.tolist():
                if run not in causes and not self._holds(run):
                    self.folders.release(run)
        self.check_outputs()

    @abstractmethod
    def _save(self, ids: Array, failed: int) -> None:
        """Save runs that have just been recorded, of which so many have failed for good, other than by accident."""

    @abstractmethod
    def _name_outputs(self, names: list[str], form: Form | None) -> None:
        """Take the outputs that a plain function has turned out to give."""

    @abstractmethod
    def _make_again(self, tainted: list[int], failed: list[int]) -> None:
        """Make runs pending again whose outputs are wrong, or whose failures were no fault of theirs."""

    def _holds(self, run: int, for_good: bool = False) -> bool:
        """Return whether the folder of a finished run must stay for now, or even after this ``run()``."""
        return False

    def check_outputs(self) -> None:
        """Raise an error if the outputs that have come to light cannot serve the study."""
        coarse = self._study.coarse
        if coarse and coarse.is_in_use and not self._outputs_match:
            if mismatch := coarse.mismatch(self._study.runs):
                raise ValueError(f"{mismatch}: correct one, and call run() again. The main runs are kept")
            self._outputs_match = coarse.has_finished_run and self._study.runs.has_every_output

    def _set_cautions(self, cautions: list[str]) -> None:
        """Keep these among the warnings of the result, and say the new ones at once."""
        for caution in cautions:
            if caution not in self._study.cautions:
                notify(caution)
        self._study.cautions = cautions

    def _notice(self, outcome: Outcome) -> None:
        if outcome.warning:
            self._warnings.append(outcome.warning)
        if outcome.clash:
            self._clashes.append(outcome.clash)
            self._study.halt = "clash"
        elif outcome.no_room:
            self._study.halt = "no room"
            self._lack_of_room = outcome.no_room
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
        pending = set(self._runs.pending().tolist())
        for run in self.folders.unsaved_runs():
            is_saved = run < self._runs.size and run not in pending and run not in self._runs.unsaved
            if is_saved and run not in self._runs.failures and not self._holds(run, for_good=True):
                self.folders.release(run)
        self.folders.tidy()

    def redo_recent_failures(self) -> None:
        """Make the runs pending again that may have failed because of an interrupt."""
        self._make_again([], self.failures.recent())

    def report_trouble(self) -> None:
        """Issue the warnings of this ``run()``, and raise an error if a shared file or a full disk has ended it."""
        warn(*dict.fromkeys(self._warnings))
        if self._clashes:
            self._stop_for_clash()
        if self._lack_of_room and self.folders and self._study.halt == "no room":
            raise OSError(
                errno.ENOSPC,
                f"a disk is full ({self._lack_of_room}). The runs that it stopped are still pending. Free some space, "
                f"or call setRunFolder if it is the disk of {self.folders.root}, and call run() again",
            )

    def _stop_for_clash(self) -> None:
        """A run that may have read another's file is made again. The runs that were stopped are still pending."""
        ended = set(range(self._runs.size)) - set(self._runs.pending().tolist())
        tainted = sorted({run for _, runs in self._clashes for run in runs} & ended)
        self._make_again(tainted, [])
        self._study.halt = None
        self._keeper.save()
        raise RuntimeError(self._clashes[0][0])
