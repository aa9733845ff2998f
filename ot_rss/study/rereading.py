"""Reading the kept folders of a study's runs again, with the outputs that its model has now."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import partial

import numpy as np

from ot_rss._support import validate
from ot_rss._support.validate import Array
from ot_rss._support.warn import warn
from ot_rss.adapters.models import PlainModel
from ot_rss.adapters.returned import array_of, names_in, ordered
from ot_rss.decks.results import READING_PARTS
from ot_rss.decks.run_folder import NO_FILE, OVERWRITTEN, Record
from ot_rss.decks.solver import Solver
from ot_rss.execution.folders import ITS_FOLDER, with_folder
from ot_rss.execution.outcomes import Outcome, run_one
from ot_rss.execution.tasks import Workplace
from ot_rss.state import deck_history
from ot_rss.state.coarse_runs import CoarseRuns
from ot_rss.state.identity import ModelIdentity
from ot_rss.state.runs import NOT_FINITE, Runs
from ot_rss.state.study_state import StudyState
from ot_rss.study.trial import without_constant_outputs


class Rereading:
    """The runs of a study whose folders are kept, and which can be read by this solver."""

    def __init__(self, study: StudyState, solver: Solver, workplace: Workplace) -> None:
        assert workplace.folders
        self._study = study
        self._runs, self._first_run = self._ledger()
        self._solver = solver
        self._workplace = workplace
        self._folders = workplace.folders
        self._pending = set(self._runs.pending().tolist())
        records = {run: self._record_of(run) for run in range(self._first_run, self._runs.size)}
        # A run whose files have been cleared away stays as it is, like one without a folder.
        self._records = {run: record for run, record in records.items() if record and not self._is_cleared(run, record)}

    def _ledger(self) -> tuple[Runs, int]:
        """Return the runs of its model, and the first of them that it may read."""
        return self._study.runs, 0

    def _is_cleared(self, run: int, record: Record) -> bool:
        as_seen = self._workplace.run_of(run, self._folders.of_run(run))
        return self._solver.lacks_files(self._runs.inputs[run].tolist(), as_seen, record)

    def _record_of(self, run: int) -> Record | None:
        folder = self._folders.kept(run)
        if folder is None:
            return None
        point = self._runs.inputs[run].tolist()
        record = Record.load(folder)
        if run in self._pending:  # it may be waiting for a repaired deck
            return record if record and record.point == point and self._solver.has_made(record) else None
        if record:
            outputs = self._runs.model_outputs[run]
            if np.isnan(outputs).all():
                is_from_user = ITS_FOLDER not in self._runs.failures[run]
            else:
                is_from_user = not record.has_given(outputs)
            return record if record.point == point and not is_from_user else None
        if Record.was_begun_in(folder):
            return None
        # Release 0.3.0 left no record, but the cause of a failure says how the solver ended.
        ending = re.match(r"(\S+) ended with exit status (\d+) in run", self._runs.failures.get(run, ""))
        if ending:
            return Record(point, 0, [(ending[1], int(ending[2]))], is_complete=True)
        return None if run in self._runs.failures else Record(point, 0, [("the solver", 0)], is_complete=True)

    @property
    def _unkept(self) -> list[int]:
        """The runs that have outputs, and no folder that they can be read from."""
        has_outputs = ~np.asarray(np.isnan(self._runs.model_outputs).all(axis=1))
        return [
            run for run in np.flatnonzero(has_outputs).tolist() if run >= self._first_run and run not in self._records
        ]

    def apply(self, only_if_whole: bool = False) -> int:
        """Give each kept run the outputs that its folder holds, and return how many were read.

        A warning names the stored values that change, before they do. With ``only_if_whole``, nothing is done unless
        every run that has outputs can be read.
        """
        if only_if_whole and (not self._records or self._unkept):
            return 0
        if not self._records:
            raise ValueError(
                f"no run of this study has a folder in {self._folders.root} with the files to read. Call "
                'setRunFolder with the folder that the study used. To keep every folder, give it keep="all". '
                "To go on with the outputs that are stored, call setModelVersion."
            )
        outcomes = {run: self._outcome(run, record) for run, record in self._records.items()}
        self._refuse_mistakes(outcomes)
        for run in self._finished(outcomes):
            cause = outcomes[run].cause or ""
            may_be_cleared = NO_FILE in cause and self._records[run].written is None
            if may_be_cleared or OVERWRITTEN in cause:
                del outcomes[run], self._records[run]
        if not outcomes or (only_if_whole and self._unkept):
            return 0

        best = max(outcomes.values(), key=lambda each: (each.is_whole, each.has_any))
        names = self._names(best)
        ids = np.array(list(outcomes))
        outputs, causes = self._table(outcomes, names)

        corrected = self._announce(ids, outputs, names)
        if failing := [run for run in self._finished(outcomes) if not outcomes[run].is_whole and run not in corrected]:
            shown = [self._runs.first_id + run for run in failing]
            warn(f"The finished runs {validate.listed(shown, 50)} now count as failed: {causes[failing[0]]}")
        self._store(ids, outputs, causes, names, corrected)
        if best.has_any and len(names_in(best.values)) == len(names):
            self._runs.form = best.form
        return len(ids)

    def _finished(self, runs: Iterable[int]) -> list[int]:
        return [run for run in runs if run not in self._pending and run not in self._runs.failures]

    def _refuse_mistakes(self, outcomes: dict[int, Outcome]) -> None:
        """Raise an error if a reader cannot work, or if the study has finished runs and would be left with none."""
        if hopeless := next((each for each in outcomes.values() if each.hopeless), None):
            raise ValueError(f"nothing was changed: {hopeless.cause}")
        finished = self._finished(outcomes)
        if len(finished) > 1 and not any(each.is_whole for each in outcomes.values()):
            raise ValueError(f"nothing was changed, since every run would fail: {outcomes[finished[0]].cause}")

    def _outcome(self, run: int, record: Record) -> Outcome:
        as_seen = self._workplace.run_of(run, self._folders.of_run(run))
        reader = PlainModel(partial(self._solver.reread, run=as_seen, record=record))
        reader.reads_in_part = True
        return run_one(reader, self._runs.inputs[run].tolist())

    def _names(self, best: Outcome) -> list[str]:
        """Return the outputs that the study is to have, or raise an error if a run without a folder would lack one."""
        stored = self._runs.model_names
        if not best.has_any:
            return stored
        names = names_in(best.values)
        try:
            ordered(best.values, stored)
        except ValueError:
            pass
        else:
            return stored
        if self._unkept:
            raise ValueError(
                f"nothing was changed: the outputs were ({_arrays(stored)}) and are now ({_arrays(names)}), but the "
                f"runs {validate.listed(self._unkept)} lack their folders or files, or got their values from tell. "
                'Keep the outputs as they were, or start a new study, with setRunFolder(path, keep="all").'
            )
        return names

    def _table(self, outcomes: dict[int, Outcome], names: list[str]) -> tuple[Array, dict[int, str]]:
        """Return a row of outputs for each outcome, and the causes of those that fail."""
        outputs = np.full((len(outcomes), len(names)), np.nan)
        causes = {}
        for row, (run, outcome) in enumerate(outcomes.items()):
            cause = outcome.cause
            try:
                outputs[row] = ordered(outcome.values, names)
            except ValueError as error:
                cause = str(error) if outcome.has_any else cause
            causes[run] = with_folder(cause or NOT_FINITE, self._folders.of_run(run))
        return np.where(np.isfinite(outputs), outputs, np.nan), causes

    def _announce(self, ids: Array, outputs: Array, names: list[str]) -> list[int]:
        """Warn of the stored values that are about to change or to go, and return their runs."""
        old_names = self._runs.model_names
        before = self._runs.model_outputs[ids]
        now = np.full(before.shape, np.nan)
        for column, name in enumerate(old_names):
            if name in names:
                now[:, column] = outputs[:, names.index(name)]
        changes = ~np.isnan(before) & (before != now)
        corrected = ids[changes.any(axis=1)].tolist()
        if corrected:
            row, column = np.argwhere(changes)[0]
            shown = self._runs.first_id + ids
            changed_names = [name for name, flags in zip(old_names, changes.T, strict=True) if flags.any()]
            warn(
                f"Reading the folders again changes the stored {_arrays(changed_names)} of {len(corrected)} runs (ids "
                f"{validate.listed(shown[changes.any(axis=1)].tolist(), 50)}). In run {shown[row]}, "
                f"{old_names[column]} was {before[row, column]:.12g}, and becomes {now[row, column]:.12g}."
            )
        return corrected

    def _store(
        self, ids: Array, outputs: Array, causes: dict[int, str], names: list[str], corrected: list[int]
    ) -> None:
        runs = self._runs
        gains_outputs = ~np.asarray(np.isnan(outputs).all(axis=1))
        recovered = [run for run in ids[gains_outputs].tolist() if run in runs.failures]
        runs.discard(corrected)
        if names != runs.model_names:
            self._rename(names)
        attempts = dict(runs.attempts)
        runs.record(ids, outputs, causes)
        runs.attempts |= {run: count for run, count in attempts.items() if run in runs.attempts}  # none was made
        self._study.corrected([runs.first_id + run for run in corrected + recovered])
        self._note_reading(ids, has_changes=bool(corrected))

    def _note_reading(self, ids: Array, has_changes: bool) -> None:
        """Let the study know that these runs are now read as the solver reads them."""
        study = self._study
        reading = {part: checksum for part, checksum in self._solver.identity.items() if part.startswith(READING_PARTS)}
        others = {part: checksum for part, checksum in study.model.deck.items() if not part.startswith(READING_PARTS)}
        study.take_deck(others | reading)
        study.deck_history = deck_history.without(study.deck_history, ids.tolist(), READING_PARTS)
        study.halt = None
        if has_changes:
            study.cautions = without_constant_outputs(study.cautions)

    def _rename(self, names: list[str]) -> None:
        """Take other outputs. The derived ones keep their values, since their functions may not be at hand."""
        runs = self._runs
        derived = {name: runs.outputs[:, runs.derived_column(name)] for name in runs.derived_names if name not in names}
        if mismatch := self._study.rename_outputs(names):
            warn(f"The runs of addRuns are no longer used: {mismatch}. Add them again to match.")
        for name, values in derived.items():
            runs.set_derived(runs.derived_column(name), np.arange(runs.size), values)
        self._study.indices = {}


class CoarseRereading(Rereading):
    """The same for the runs of the present coarse model."""

    @property
    def _coarse(self) -> CoarseRuns:
        assert self._study.coarse
        return self._study.coarse

    def _ledger(self) -> tuple[Runs, int]:
        return self._coarse.runs, self._coarse.first

    def _note_reading(self, ids: Array, has_changes: bool) -> None:
        self._coarse.model = ModelIdentity(deck=self._solver.identity)

    def _rename(self, names: list[str]) -> None:
        self._coarse.rename_outputs(names)


def _arrays(names: list[str]) -> str:
    """Return these outputs in words, with each array once."""
    counts = Counter(map(array_of, names))
    return validate.listed([array if count == 1 else f"{count} values of {array}" for array, count in counts.items()])
