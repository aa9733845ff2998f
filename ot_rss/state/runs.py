"""The ledger of a study: every run that was issued, and what became of it."""

from typing import Any

import numpy as np

from ot_rss._pickling import Plain
from ot_rss._support import validate
from ot_rss._support.names import are_default, positions
from ot_rss._support.validate import Array
from ot_rss.adapters.returned import Form

NOT_FINITE = "the output is NaN or infinite"
# A look at so many runs usually spares a look at all of them.
_EARLY_RUNS = 64


class Runs:
    """The runs of a study. Each is pending, finished or failed, and its id is its row.

    A run that is no longer pending is *settled*. A failed run keeps those of its outputs that are finite.

    Attributes
    ----------
    first_id : int
        What is added to a row to give the id that users see. It is 0 but for the runs of a coarse model.
    model_names, derived_names : list of str
        The columns of ``outputs`` are those of the model, and then the derived ones.
    form : Form or None
        How the model nests its outputs, as in a dict of arrays.
    failures : dict
        The cause of each failed run.
    attempts : dict
        How often each run has failed.
    corrections : list
        The id and the former outputs of each run that was replaced.
    unsaved : set of int
        The runs that have changed since the study file was last written.
    reordered : bool
        Whether the columns have changed since then.
    under_way : array of int
        It is empty but in the copy from ``so_far``, where it has the runs that are only taken as settled.
    """

    def __init__(self, input_names: list[str], first_id: int = 0) -> None:
        self.input_names = input_names
        self.first_id = first_id
        self.model_names: list[str] = []
        self.derived_names: list[str] = []
        self.form: Form | None = None
        self.size = 0
        self.failures: dict[int, str] = {}
        self.attempts: dict[int, int] = {}
        self.corrections: list[tuple[int, list[float]]] = []
        self.unsaved: set[int] = set()
        self.reordered = False
        self.under_way = np.arange(0)
        # These arrays have spare rows beyond ``size``.
        self._inputs = np.empty((0, len(input_names)))
        self._outputs = np.empty((0, 0))
        self._parts = np.empty((0, 0))
        self._settled = np.empty(0, dtype=bool)
        self._prefix = 0

    @property
    def output_names(self) -> list[str]:
        return self.model_names + self.derived_names

    @property
    def model_outputs(self) -> Array:
        return self._outputs[: self.size, : len(self.model_names)]

    @property
    def parts(self) -> Array:
        """The values that the margin of an event is made of. They only teach surrogates."""
        return self._parts[: self.size]

    @property
    def has_every_output(self) -> bool:
        """Whether each output of the model has a value in some run."""
        if not self.model_names:
            return False
        for outputs in (self.model_outputs[:_EARLY_RUNS], self.model_outputs):
            if not np.isnan(outputs).all(axis=0).any():
                return True
        return False

    def failed(self, size: int) -> Array:
        """Return whether each of the first runs has failed. They must all be settled."""
        return np.asarray(np.isnan(self.model_outputs[:size]).any(axis=1))

    @property
    def inputs(self) -> Array:
        return self._inputs[: self.size]

    @property
    def outputs(self) -> Array:
        return self._outputs[: self.size]

    @property
    def has_outputs(self) -> bool:
        """Whether any run has given any output."""
        return not np.isnan(self.outputs[:_EARLY_RUNS]).all() or not np.isnan(self.outputs).all()

    @property
    def prefix(self) -> int:
        """How many runs precede the first pending one. Using only these keeps fast runs from counting more."""
        rest = self._settled[self._prefix : self.size]
        self._prefix += len(rest) if rest.all() else int(rest.argmin())
        return self._prefix

    @property
    def first_unended(self) -> int:
        """The same as ``prefix``, but a run that is ``under_way`` counts as pending."""
        return int(self.under_way.min(initial=self.prefix))

    def select(self, rows: Array | slice) -> "Runs":
        """Return a copy of these runs, which must all be settled. They get new ids from 0."""
        failures = {}
        if self.failures:
            ids = np.arange(self.size)[rows]
            places = np.flatnonzero(np.isin(ids, list(self.failures)))
            failures = {place: self.failures[ids[place]] for place in places.tolist()}
        tables = {"inputs": self.inputs[rows], "outputs": self.outputs[rows], "parts": self.parts[rows]}
        selected = self.from_plain(self.to_plain() | tables | {"failures": failures})
        selected.first_id = self.first_id
        if len(self.under_way):
            selected.under_way = np.flatnonzero(np.isin(np.arange(self.size)[rows], self.under_way))
        return selected

    def so_far(self) -> "Runs":
        """Return a copy in which the pending runs are ``under_way``, and count as settled without any output.

        It may decide where and when runs are made. No estimate may rest on it, since it lacks the slow runs.
        """
        runs = self.select(slice(None))
        runs.under_way = self.pending()
        runs._outputs[runs.under_way] = np.nan
        return runs

    def all_or_nothing(self) -> "Runs":
        """Return a copy in which a failed run has no output at all."""
        runs = self.select(slice(None))
        runs._outputs[list(runs.failures)] = np.nan
        return runs

    def to_plain(self) -> Plain:
        """Return what a pickle holds of these runs, which must all be settled."""
        return {
            "input_names": self.input_names,
            "output_names": self.model_names,
            "derived_names": self.derived_names,
            "form": self.form,
            "inputs": self.inputs,
            "outputs": self.outputs,
            "parts": self.parts,
            "failures": self.failures,
            "corrections": self.corrections,
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> "Runs":
        """Rebuild runs from ``to_plain()``. The keys that an older pickle lacks take their defaults."""
        runs = cls(plain["input_names"])
        runs.model_names = plain["output_names"]
        runs.derived_names = plain.get("derived_names", [])
        runs.form = plain.get("form")
        runs.failures = dict(plain["failures"])
        runs.corrections = list(plain.get("corrections", []))
        runs.size = len(plain["inputs"])
        runs._inputs = plain["inputs"].copy()
        runs._outputs = plain["outputs"].copy()
        runs._parts = plain.get("parts", runs._inputs[:, :0]).copy()
        runs._settled = np.ones(runs.size, dtype=bool)
        return runs

    def pending(self, stop: int | None = None) -> Array:
        """Return the ids of the pending runs, or of those below ``stop``."""
        start = self.prefix
        return start + np.flatnonzero(~self._settled[: self.size][start:stop])

    def name_outputs(self, names: list[str]) -> list[int]:
        """Take these names for the model's outputs, in their order, and return where each output was before."""
        if not self.model_names:
            self.rename_outputs(names)
        if len(names) != len(self.model_names):
            raise ValueError(f"the study has {len(self.model_names)} outputs, but got {len(names)}")
        derived_columns = range(len(names), len(self.output_names))
        order = [*positions(self.model_names, names, "outputs"), *derived_columns]
        is_reordered = order != sorted(order)
        if is_reordered:
            self._outputs = self._outputs[:, order]
            self.reordered = True
        if is_reordered or not are_default(names):
            self.model_names = names
        return order

    def rename_outputs(self, names: list[str]) -> None:
        """Take other outputs for the model's, even more or fewer. One keeps its values if it keeps its name."""
        before = dict(zip(self.model_names, self._outputs.T, strict=False)) if self.has_outputs else {}
        self._outputs = np.full((len(self._inputs), len(names)), np.nan)
        for column, name in enumerate(names):
            if name in before:
                self._outputs[:, column] = before[name]
        self.model_names = names
        self.derived_names = []
        self.reordered = bool(before)

    def derived_column(self, name: str) -> int:
        """Return the column of a derived output, which is added if it is new."""
        if name not in self.derived_names:
            self._outputs = np.column_stack([self._outputs, np.full(len(self._outputs), np.nan)])
            self.derived_names = [*self.derived_names, name]
            self.reordered = True
        return len(self.model_names) + self.derived_names.index(name)

    def set_derived(self, column: int, ids: Array, values: Array) -> None:
        """Store the values of a derived output for these runs."""
        self._outputs[ids, column] = values
        self.unsaved.update(ids.tolist())

    def statuses(self) -> list[str]:
        """Return whether each run is pending, finished or failed, in words."""
        status = np.where(self._settled[: self.size], "finished", "pending").astype(object)
        status[list(self.failures)] = "failed"
        return list(status)

    def table(self, weights: Array) -> tuple[list[str], list[list[Any]]]:
        """Return a header, and a row for each run. The runs beyond the ``weights`` do not count yet."""
        status = self.statuses()
        header = ["id"]
        for kind, names in (("input", self.input_names), ("output", self.output_names)):
            for name in names:
                header.append(f"{name} ({kind})" if name in (*header, "status", "weight") else name)
        numbers = np.hstack([self.inputs, self.outputs]).tolist()
        all_weights = np.pad(weights, (0, self.size - len(weights))).tolist()
        rows = [[run, *numbers[run], status[run], all_weights[run]] for run in range(self.size)]
        return [*header, "status", "weight"], rows

    def issue(self, inputs: Array) -> None:
        """Add pending runs at these inputs."""
        size = self.size + len(inputs)
        if size > len(self._settled):  # doubling keeps one more run as cheap in a large study as in a small one
            self._inputs = _lengthened(self._inputs, 2 * size, np.nan)
            self._outputs = _lengthened(self._outputs, 2 * size, np.nan)
            self._parts = _lengthened(self._parts, 2 * size, np.nan)
            self._settled = _lengthened(self._settled, 2 * size, False)
        self._inputs[self.size : size] = inputs
        self.size = size

    def record(self, ids: Array, outputs: Array, reasons: dict[int, str] | None = None) -> None:
        """Settle runs with these outputs. Columns beyond the model's outputs are parts.

        A run that still lacks a finite output has failed, and ``reasons`` may say why.
        """
        count = len(self.model_names)
        own, parts = outputs[:, :count], outputs[:, count:]
        self._outputs[ids, :count] = np.where(np.isfinite(own), own, self._outputs[ids, :count])
        if parts.shape[1]:
            if self._parts.shape[1] != parts.shape[1]:
                self._parts = np.full((len(self._inputs), parts.shape[1]), np.nan)
                self.reordered = True
            self._parts[ids] = parts

        finished = np.isfinite(self._outputs[ids, :count]).all(axis=1)
        if self.failures:
            for run in self.failures.keys() & ids[finished].tolist():
                del self.failures[run]
        for run in ids[~finished].tolist():
            self.failures[run] = (reasons or {}).get(run, NOT_FINITE)
            self.attempts[run] = self.attempts.get(run, 0) + 1
        self._settled[ids] = True
        self.unsaved.update(ids.tolist())

    def retry(self, ids: list[int], retries: int) -> list[int]:
        """Make those of these runs pending again that have failed and have attempts left, and return them."""
        again = [run for run in ids if run in self.failures and self.attempts[run] <= retries]
        for run in again:
            del self.failures[run]
        self._unsettle(again)
        return again

    def redo(self, ids: list[int]) -> None:
        """Make failed runs pending again, with all their retries."""
        for run in ids:
            del self.failures[run]
            del self.attempts[run]
        self._unsettle(ids)
        self.unsaved.update(ids)

    def discard(self, ids: list[int]) -> None:
        """Make runs pending again, without their outputs, which ``corrections`` keeps."""
        self.corrections = self.corrections + [(run, self.model_outputs[run].tolist()) for run in ids]
        self.redo([run for run in ids if run in self.failures])
        self._outputs[ids] = np.nan
        self._parts[ids] = np.nan
        self._unsettle(ids)
        self.unsaved.update(ids)

    def _unsettle(self, ids: list[int]) -> None:
        if ids:
            self._settled[ids] = False
            self._prefix = min(self._prefix, *ids)

    def withdraw(self, size: int) -> None:
        """Forget the runs from ``size`` on, none of which may have an output."""
        self.redo([run for run in self.failures if run >= size])
        self.attempts = {run: count for run, count in self.attempts.items() if run < size}
        self.unsaved = {run for run in self.unsaved if run < size}
        self.size = size

    def tell(
        self,
        ids: Array,
        outputs: Array,
        names: list[str],
        places: list[str] | None = None,
        reasons: dict[int, str] | None = None,
        replace: bool = False,
    ) -> list[int]:
        """Record outputs from outside: all of them, or none if one is refused. Return the runs that were replaced.

        The columns are in the study's order. ``places`` says where each row came from, for an error message.
        """

        def described(wrong: Array) -> str:
            rows = np.flatnonzero(wrong)
            shown = self.first_id + ids
            return validate.listed([f"{shown[row]} ({places[row]})" if places else shown[row] for row in rows])

        unknown = (ids < 0) | (ids >= self.size)
        if unknown.any():
            known = f"{self.size} runs were asked for, with ids from {self.first_id}"
            raise ValueError(f"unknown id {described(unknown)}: {known}")
        outputs = np.where(np.isfinite(outputs), outputs, np.nan)
        unique, first, position = np.unique(ids, return_index=True, return_inverse=True)
        if (twice := _differ(outputs[first][position], outputs)).any():
            raise ValueError(f"conflicting outputs for id {described(twice)}: it comes twice, with other values")

        stored = self.model_outputs[ids] if self.model_names else np.full(outputs.shape, np.nan)
        # Without ``replace``, a run that has failed may still be completed.
        is_binding = ~np.isnan(stored) if replace else ~np.isnan(stored).any(axis=1, keepdims=True)
        conflicts = _differ(np.where(is_binding, stored, outputs), outputs)
        if conflicts.any() and not replace:
            raise ValueError(
                f"conflicting outputs for id {described(conflicts)}: another value was given before. To correct it, "
                "pass replace=True"
            )

        if not self.model_names:
            self.name_outputs(names)
        replaced = np.unique(ids[conflicts]).tolist()
        self.discard(replaced)
        outputs = outputs[first]
        fills_a_gap = (np.isnan(self.model_outputs[unique]) & ~np.isnan(outputs)).any(axis=1)
        is_news = ~self._settled[unique] | fills_a_gap
        self.record(unique[is_news], outputs[is_news], reasons)
        return replaced


def _lengthened(array: Array, rows: int, fill: float) -> Array:
    return np.concatenate([array, np.full((rows - len(array), *array.shape[1:]), fill)])


def _differ(first: Array, second: Array) -> Array:
    """Return whether each row differs between two tables, where NaN equals NaN."""
    both_missing = np.isnan(first) & np.isnan(second)
    return np.asarray(((first != second) & ~both_missing).any(axis=1))
