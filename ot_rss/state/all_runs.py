"""The runs of both models of a study, under the ids by which users know them."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ot_rss._support.headings import key
from ot_rss._support.validate import Array
from ot_rss.state.coarse_runs import FIRST_ID, CoarseRuns
from ot_rss.state.runs import Runs

#: The heading of the column that says which model a run is for, and another in case an input has that name.
MODEL_HEADINGS = ("model", "main or coarse")


class AllRuns:
    """The ``main`` runs, and those of any coarse model. Outputs are in the order of the main model's."""

    def __init__(self, main: Runs, coarse: CoarseRuns | None) -> None:
        self.main = main
        self._coarse = coarse

    @property
    def has_two_models(self) -> bool:
        return self._coarse is not None

    def are_coarse(self, ids: Array) -> Array:
        """Return whether each id is that of a coarse run."""
        return (ids >= FIRST_ID) & self.has_two_models

    def __contains__(self, run: Any) -> bool:
        runs = self._ledger_of(run)
        return 0 <= run - runs.first_id < runs.size

    def _ledger_of(self, run: int) -> Runs:
        return self._coarse.runs if self._coarse and run >= FIRST_ID else self.main

    def pending(self) -> Array:
        """Return the ids of the pending runs, the coarse ones first."""
        if not self._coarse or not self._coarse.is_in_use:
            return self.main.pending()
        return np.append(FIRST_ID + self._coarse.runs.pending(), self.main.pending())

    def worth_redoing(self) -> list[int]:
        """Return the ids of the failed main runs, and of the failed coarse ones if their model has been given up."""
        rows = self._coarse.own_failures if self._coarse and self._coarse.is_hopeless else []
        return sorted([*self.main.failures, *(FIRST_ID + row for row in rows)])

    def inputs_of(self, ids: Array) -> Array:
        """Return the inputs of these runs, with the shape (runs, inputs)."""
        is_coarse = self.are_coarse(ids)
        inputs = np.empty((len(ids), len(self.main.input_names)))
        inputs[~is_coarse] = self.main.inputs[ids[~is_coarse]]
        if self._coarse:
            inputs[is_coarse] = self._coarse.inputs_as_run()[ids[is_coarse] - FIRST_ID]
        return inputs

    def outputs_of(self, run: int) -> Array:
        """Return what the model gave for one run, with NaN for each output that it lacks."""
        if self._coarse and run >= FIRST_ID:
            return self._coarse.outputs_like(self.main, [run - FIRST_ID])[0]
        return self.main.model_outputs[run]

    def tell(
        self,
        ids: Array,
        outputs: Array,
        names: list[str],
        places: list[str] | None = None,
        reasons: dict[int, str] | None = None,
        replace: bool = False,
    ) -> list[int]:
        """Record outputs as ``Runs.tell`` does, and return the ids of the runs that were replaced."""
        is_coarse = self.are_coarse(ids)
        if not self._coarse or not is_coarse.any():
            return self.main.tell(ids, outputs, names, places, reasons, replace)

        def tell_to(runs: Runs, rows: Array, columns: Sequence[int]) -> list[int]:
            own_places = places and np.array(places)[rows].tolist()
            own_reasons = {run - runs.first_id: cause for run, cause in (reasons or {}).items()}
            own_outputs = outputs[rows][:, columns]
            return runs.tell(ids[rows] - runs.first_id, own_outputs, names, own_places, own_reasons, replace)

        # The coarse runs are tried on a copy first, so that nothing is recorded if any run is refused.
        names = self.main.model_names or names
        trial = copy.deepcopy(self._coarse)
        trial.expect_outputs(names)
        order = np.argsort(trial.columns_for(names)).tolist()
        tell_to(trial.runs, is_coarse, order)
        replaced = tell_to(self.main, ~is_coarse, range(len(names)))
        self._coarse.expect_outputs(names)
        return replaced + [FIRST_ID + row for row in tell_to(self._coarse.runs, is_coarse, order)]

    def table(self, weights: Array) -> tuple[list[str], list[list[Any]]]:
        """Return a header, and a row for each run. The ``weights`` are those of the main runs that count."""
        header, rows = self.main.table(weights)
        if self._coarse:
            coarse = self._coarse.runs
            derived = np.full((coarse.size, len(self.main.derived_names)), np.nan)
            numbers = np.hstack([self._coarse.inputs_as_run(), self._coarse.outputs_like(self.main), derived]).tolist()
            rows += [[FIRST_ID + row, *numbers[row], status, 0.0] for row, status in enumerate(coarse.statuses())]
        return self.labelled(header, rows)

    def labelled(self, header: list[str], rows: list[list[Any]]) -> tuple[list[str], list[list[Any]]]:
        """Return a table whose rows begin with an id, with a column for their model if the study has two."""
        if not self._coarse:
            return header, rows
        heading = next(each for each in MODEL_HEADINGS if each not in map(key, header))
        rows = [[run, "coarse" if run >= FIRST_ID else "main", *cells] for run, *cells in rows]
        return [header[0], heading, *header[1:]], rows
