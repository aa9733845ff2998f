"""The ledger of a study: every run that was issued, and what became of it."""

from typing import Any

import numpy as np

from ot_rss import _checks
from ot_rss._checks import Array
from ot_rss._names import are_default, positions
from ot_rss._pickling import Plain

NOT_FINITE = "the output is NaN or infinite"


class Runs:
    """A run is pending, finished or failed. Its id is its row. A failed run keeps those outputs that are finite."""

    def __init__(self, input_names: list[str]) -> None:
        self.input_names = input_names
        self.output_names: list[str] = []
        self.size = 0
        self.failures: dict[int, str] = {}
        self.attempts: dict[int, int] = {}
        self.unsaved: set[int] = set()
        self.reordered = False  # since the last save
        self._inputs = np.empty((0, len(input_names)))
        self._outputs = np.empty((0, 0))
        self._settled = np.empty(0, dtype=bool)
        self._prefix = 0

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

    def first(self, size: int) -> "Runs":
        """A copy of the first runs, which must all be settled."""
        failures = {run: why for run, why in sorted(self.failures.items()) if run < size}
        parts = {"inputs": self.inputs[:size], "outputs": self.outputs[:size], "failures": failures}
        return self.from_plain(self.to_plain() | parts)

    def to_plain(self) -> Plain:
        """Of settled runs."""
        return {name: getattr(self, name) for name in ("input_names", "output_names", "inputs", "outputs", "failures")}

    @classmethod
    def from_plain(cls, plain: Plain) -> "Runs":
        runs = cls(plain["input_names"])
        runs.output_names, runs.failures = plain["output_names"], dict(plain["failures"])
        runs._inputs, runs._outputs = plain["inputs"].copy(), plain["outputs"].copy()
        runs.size, runs._settled = len(runs._inputs), np.ones(len(runs._inputs), dtype=bool)
        return runs

    def pending(self, stop: int | None = None) -> Array:
        start = self.prefix
        return start + np.flatnonzero(~self._settled[: self.size][start:stop])

    def name_outputs(self, names: list[str]) -> list[int]:
        """Take these names, in their order, and return where each output was before."""
        if not self.output_names:
            self._outputs, self.output_names = np.full((len(self._inputs), len(names)), np.nan), names
        if len(names) != len(self.output_names):
            raise ValueError(f"the study has {len(self.output_names)} outputs, but got {len(names)}")
        order = positions(self.output_names, names, "outputs")
        if order != sorted(order):
            self._outputs, self.reordered = self._outputs[:, order], True
        if order != sorted(order) or not are_default(names):
            self.output_names = names
        return order

    def rename_outputs(self, names: list[str]) -> None:
        """While no run has given an output, their number may change too."""
        self._outputs, self.output_names = np.full((len(self._inputs), len(names)), np.nan), names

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
            self._inputs, self._outputs, self._settled = (
                np.concatenate([array, np.full((spare, *array.shape[1:]), fill)])
                for array, fill in ((self._inputs, np.nan), (self._outputs, np.nan), (self._settled, False))
            )
        self._inputs[self.size : size] = inputs
        self.size = size

    def record(self, ids: Array, outputs: Array, reasons: dict[int, str] | None = None) -> None:
        """Settle runs. Those with NaN or infinite outputs fail, by default for that reason."""
        self.unsaved.update(ids.tolist())
        self._outputs[ids] = np.where(np.isfinite(outputs), outputs, self._outputs[ids])
        finished = np.isfinite(self._outputs[ids]).all(axis=1)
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
    ) -> None:
        """Record outputs from outside: all of them, or none if one is refused. Columns are in the study's order."""

        def described(wrong: Array) -> str:
            rows = np.flatnonzero(wrong)
            return _checks.listed([f"{ids[row]} ({places[row]})" if places else ids[row] for row in rows])

        unknown = (ids < 0) | (ids >= self.size)
        if unknown.any():
            raise ValueError(f"unknown id {described(unknown)}: {self.size} runs were asked for, with ids from 0")
        outputs = np.where(np.isfinite(outputs), outputs, np.nan)
        unique, first, position = np.unique(ids, return_index=True, return_inverse=True)
        known = outputs[first][position]
        if self.output_names:
            known = np.where(np.isnan(self._outputs[ids]).any(axis=1, keepdims=True), known, self._outputs[ids])
        conflicts = ((known != outputs) & ~(np.isnan(known) & np.isnan(outputs))).any(axis=1)
        if conflicts.any():
            raise ValueError(f"conflicting outputs for id {described(conflicts)}: another value was given before")
        if not self.output_names:
            self.name_outputs(names)
        news = ~self._settled[unique] | (np.isnan(self._outputs[unique]) & ~np.isnan(outputs[first])).any(axis=1)
        self.record(unique[news], outputs[first][news], reasons)
