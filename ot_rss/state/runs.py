"""The ledger of a study: every run that was issued, and what became of it."""

from typing import Any

import numpy as np

from ot_rss._pickling import Plain
from ot_rss._support import validate
from ot_rss._support.names import are_default, positions
from ot_rss._support.validate import Array
from ot_rss.adapters.returned import Form

NOT_FINITE = "the output is NaN or infinite"


class Runs:
    """A run is pending, finished or failed. Its id is its row. A failed run keeps those outputs that are finite.

    The outputs are the model's, then the derived ones. ``form`` is how the model nests its own. ``parts`` are what
    the margin of an event is made of, and only teach surrogates. ``corrections`` holds the id and the former outputs
    of each run that was replaced.
    """

    def __init__(self, input_names: list[str]) -> None:
        self.input_names = input_names
        self.model_names: list[str] = []
        self.derived_names: list[str] = []
        self.form: Form | None = None
        self.size = 0
        self.failures: dict[int, str] = {}
        self.attempts: dict[int, int] = {}
        self.corrections: list[tuple[int, list[float]]] = []
        self.unsaved: set[int] = set()
        self.reordered = False  # since the last save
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
        return self._parts[: self.size]

    @property
    def has_every_output(self) -> bool:
        early, every = self.model_outputs[:64], self.model_outputs
        return bool(self.model_names) and not (np.isnan(early).all(axis=0).any() and np.isnan(every).all(axis=0).any())

    def failed(self, size: int) -> Array:
        """For each of the first runs, which must all be settled."""
        return np.asarray(np.isnan(self.model_outputs[:size]).any(axis=1))

    @property
    def inputs(self) -> Array:
        return self._inputs[: self.size]

    @property
    def outputs(self) -> Array:
        return self._outputs[: self.size]

    @property
    def has_outputs(self) -> bool:
        return not np.isnan(self.outputs[:64]).all() or not np.isnan(self.outputs).all()

    @property
    def prefix(self) -> int:
        """How many runs precede the first pending one. Using only these keeps fast runs from counting more."""
        rest = self._settled[self._prefix : self.size]
        self._prefix += len(rest) if rest.all() else int(rest.argmin())
        return self._prefix

    def select(self, rows: Array | slice) -> "Runs":
        """A copy of these runs, which must all be settled."""
        ids = np.arange(self.size)[rows]
        places = np.flatnonzero(np.isin(ids, list(self.failures))).tolist() if self.failures else []
        tables = {"inputs": self.inputs[rows], "outputs": self.outputs[rows], "parts": self.parts[rows]}
        return self.from_plain(
            self.to_plain() | tables | {"failures": {row: self.failures[ids[row]] for row in places}}
        )

    def all_or_nothing(self) -> "Runs":
        """A copy in which a failed run has no output at all."""
        runs = self.select(slice(None))
        runs._outputs[list(runs.failures)] = np.nan
        return runs

    def to_plain(self) -> Plain:
        """Of settled runs."""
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
        runs = cls(plain["input_names"])
        runs.model_names, runs.derived_names = plain["output_names"], plain.get("derived_names", [])
        runs.form, runs.failures = plain.get("form"), dict(plain["failures"])
        runs.corrections = list(plain.get("corrections", []))
        runs._inputs, runs._outputs = plain["inputs"].copy(), plain["outputs"].copy()
        runs._parts = plain.get("parts", runs._inputs[:, :0]).copy()
        runs.size, runs._settled = len(runs._inputs), np.ones(len(runs._inputs), dtype=bool)
        return runs

    def pending(self, stop: int | None = None) -> Array:
        start = self.prefix
        return start + np.flatnonzero(~self._settled[: self.size][start:stop])

    def name_outputs(self, names: list[str]) -> list[int]:
        """Take these names for the model's outputs, in their order, and return where each output was before."""
        if not self.model_names:
            self.rename_outputs(names)
        if len(names) != len(self.model_names):
            raise ValueError(f"the study has {len(self.model_names)} outputs, but got {len(names)}")
        order = positions(self.model_names, names, "outputs") + list(range(len(names), len(self.output_names)))
        if order != sorted(order):
            self._outputs, self.reordered = self._outputs[:, order], True
        if order != sorted(order) or not are_default(names):
            self.model_names = names
        return order

    def rename_outputs(self, names: list[str]) -> None:
        """Their number may change too. An output keeps its values if it keeps its name."""
        before = dict(zip(self.model_names, self._outputs.T, strict=False)) if self.has_outputs else {}
        self._outputs = np.full((len(self._inputs), len(names)), np.nan)
        for column in (column for column, name in enumerate(names) if name in before):
            self._outputs[:, column] = before[names[column]]
        self.model_names, self.derived_names, self.reordered = names, [], bool(before)

    def derived_column(self, name: str) -> int:
        """It is added if it is new."""
        if name not in self.derived_names:
            self._outputs = np.column_stack([self._outputs, np.full(len(self._outputs), np.nan)])
            self.derived_names, self.reordered = [*self.derived_names, name], True
        return len(self.model_names) + self.derived_names.index(name)

    def set_derived(self, column: int, ids: Array, values: Array) -> None:
        self._outputs[ids, column] = values
        self.unsaved.update(ids.tolist())

    def table(self, weights: Array) -> tuple[list[str], list[list[Any]]]:
        """A header, and a row for each run. Those beyond the ``weights`` do not count yet."""
        status = np.where(self._settled[: self.size], "finished", "pending").astype(object)
        status[list(self.failures)] = "failed"
        header = ["id"]
        for kind, names in (("input", self.input_names), ("output", self.output_names)):
            for name in names:
                header.append(f"{name} ({kind})" if name in (*header, "status", "weight") else name)
        numbers, every = np.hstack([self.inputs, self.outputs]), np.pad(weights, (0, self.size - len(weights)))
        columns = zip(numbers.tolist(), status, every.tolist(), strict=True)
        return [*header, "status", "weight"], [[run, *row, *rest] for run, (row, *rest) in enumerate(columns)]

    def issue(self, inputs: Array) -> None:
        size = self.size + len(inputs)
        if size > len(self._settled):  # doubling keeps one more run as cheap in a large study as in a small one
            spare = 2 * size - len(self._settled)
            self._inputs, self._outputs, self._parts, self._settled = (
                np.concatenate([array, np.full((spare, *array.shape[1:]), fill)])
                for array, fill in (
                    (self._inputs, np.nan),
                    (self._outputs, np.nan),
                    (self._parts, np.nan),
                    (self._settled, False),
                )
            )
        self._inputs[self.size : size] = inputs
        self.size = size

    def record(self, ids: Array, outputs: Array, reasons: dict[int, str] | None = None) -> None:
        """Settle runs. One with NaN or infinity fails, by default for that reason. Further columns are parts."""
        count = len(self.model_names)
        self.unsaved.update(ids.tolist())
        self._outputs[ids, :count] = np.where(
            np.isfinite(outputs[:, :count]), outputs[:, :count], self._outputs[ids, :count]
        )
        if outputs.shape[1] > count:
            if self._parts.shape[1] != outputs.shape[1] - count:
                self._parts, self.reordered = np.full((len(self._inputs), outputs.shape[1] - count), np.nan), True
            self._parts[ids] = outputs[:, count:]
        finished = np.isfinite(self._outputs[ids, :count]).all(axis=1)
        for run in self.failures.keys() & ids[finished].tolist() if self.failures else ():
            del self.failures[run]
        for run in ids[~finished].tolist():
            self.failures[run] = (reasons or {}).get(run, NOT_FINITE)
            self.attempts[run] = self.attempts.get(run, 0) + 1
        self._settled[ids] = True

    def retry(self, ids: list[int], retries: int) -> list[int]:
        """Make those of these runs pending again that have failed and have attempts left."""
        again = [run for run in ids if run in self.failures and self.attempts[run] <= retries]
        for run in again:
            self._settled[run], self._prefix = False, min(self._prefix, run)
            del self.failures[run]
        return again

    def redo(self, ids: list[int]) -> None:
        """Make failed runs pending again, with all their retries."""
        for run in ids:
            self._settled[run], self._prefix = False, min(self._prefix, run)
            del self.failures[run], self.attempts[run]
        self.unsaved.update(ids)

    def discard(self, ids: list[int]) -> None:
        """Make runs pending again, without their outputs, which ``corrections`` keeps."""
        self.corrections = self.corrections + [(run, self.model_outputs[run].tolist()) for run in ids]
        self.redo([run for run in ids if run in self.failures])
        self._outputs[ids] = self._parts[ids] = np.nan
        self._settled[ids], self._prefix = False, min([self._prefix, *ids])
        self.unsaved.update(ids)

    def withdraw(self, size: int) -> None:
        """Forget the runs from ``size`` on, none of which may have an output."""
        self.redo([run for run in self.failures if run >= size])
        self.attempts = {run: count for run, count in self.attempts.items() if run < size}
        self.size, self.unsaved = size, {run for run in self.unsaved if run < size}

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

        Columns are in the study's order.
        """

        def described(wrong: Array) -> str:
            rows = np.flatnonzero(wrong)
            return validate.listed([f"{ids[row]} ({places[row]})" if places else ids[row] for row in rows])

        unknown = (ids < 0) | (ids >= self.size)
        if unknown.any():
            raise ValueError(f"unknown id {described(unknown)}: {self.size} runs were asked for, with ids from 0")
        outputs = np.where(np.isfinite(outputs), outputs, np.nan)
        unique, first, position = np.unique(ids, return_index=True, return_inverse=True)
        if (twice := _differ(outputs[first][position], outputs)).any():
            raise ValueError(f"conflicting outputs for id {described(twice)}: it comes twice, with other values")
        stored = self.model_outputs[ids] if self.model_names else np.full(outputs.shape, np.nan)
        # Without ``replace``, a run that has failed may still be completed.
        kept = ~np.isnan(stored) if replace else ~np.isnan(stored).any(axis=1, keepdims=True)
        conflicts = _differ(np.where(kept, stored, outputs), outputs)
        if conflicts.any() and not replace:
            raise ValueError(
                f"conflicting outputs for id {described(conflicts)}: another value was given before. To correct it, "
                "pass replace=True"
            )
        if not self.model_names:
            self.name_outputs(names)
        replaced = np.unique(ids[conflicts]).tolist()
        self.discard(replaced)
        news = ~self._settled[unique] | (np.isnan(self.model_outputs[unique]) & ~np.isnan(outputs[first])).any(axis=1)
        self.record(unique[news], outputs[first][news], reasons)
        return replaced


def _differ(first: Array, second: Array) -> Array:
    return np.asarray(((first != second) & ~(np.isnan(first) & np.isnan(second))).any(axis=1))
