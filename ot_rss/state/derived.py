"""Outputs that the user computes from those of the model."""

import reprlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.convert import to_sample
from ot_rss._support.names import positions
from ot_rss._support.validate import Array
from ot_rss.adapters.returned import builder, names_of_form, numbers_in, read
from ot_rss.state.runs import Runs

_LONGEST_FORMULA = 1000


@dataclass(frozen=True)
class DerivedOutput:
    """A user's function of the model's outputs, which gives one number."""

    name: str
    function: Any

    def of_runs(self, runs: Runs, ids: Array) -> Array:
        """Return its value at these runs. If the function gives no number, raise an error that names the run."""
        of_one = self._of_one(runs)
        values = []
        for run, row in zip(ids.tolist(), runs.model_outputs[ids], strict=True):
            try:
                returned = of_one(row)
                numbers = [] if returned is None else numbers_in(read(returned)[0])
                if len(numbers) != 1 or not np.isfinite(numbers[0]):
                    raise ValueError(f"it gave {reprlib.repr(returned)}, and not one finite number")
            except Exception as error:
                raise ValueError(
                    f"the derived output {self.name!r} fails for run {run}: {type(error).__name__}: {error}. "
                    "Every run is kept: mend its function, and call addDerivedOutput again."
                ) from error
            values += numbers
        return np.array(values)

    def of_predictions(self, runs: Runs) -> Callable[[Array], Array]:
        """Return it as a function of rows of predicted outputs. A row outside the function's domain gives NaN."""
        of_one = self._of_one(runs)

        def safely(row: Array) -> float:
            try:
                value = of_one(row)
                return value if isinstance(value, float) else numbers_in(read(value)[0])[0]
            except Exception:
                return np.nan

        def of_rows(rows: Array) -> Array:
            if isinstance(self.function, ot.Function) and len(rows):
                with np.errstate(all="ignore"), suppress(Exception):
                    return np.ravel(self.function(to_sample(rows[:, self._order(runs)])))
            with np.errstate(all="ignore"):
                return np.fromiter(map(safely, rows), float, len(rows))

        return of_rows

    def _order(self, runs: Runs) -> list[int]:
        """Return the place among the model's outputs of each one that the function takes."""
        if isinstance(self.function, ot.Function):
            return positions(runs.model_names, list(self.function.getInputDescription()), f"inputs of {self.name}")
        own = names_of_form(runs.form) if runs.form else []
        if sorted(own) != sorted(runs.model_names):  # the user has renamed them, so their places are all that is known
            return list(range(len(runs.model_names)))
        return positions(runs.model_names, own, "outputs")

    def _of_one(self, runs: Runs) -> Callable[[Array], Any]:
        """Return it as a function of one row, which hands the outputs on in the form in which the model gives them."""
        order = np.array(self._order(runs))
        function = self.function
        if isinstance(function, ot.Function):
            return lambda row: function(row[order])
        build = builder(runs.form or ["point", runs.model_names])
        return lambda row: function(build(row[order]))


class DerivedOutputs:
    """The derived outputs of the user's script. A study's stored values are ``checked`` once against each function."""

    def __init__(self) -> None:
        self.by_name: dict[str, DerivedOutput] = {}
        self.checked: set[str] = set()

    def add(self, derived: DerivedOutput, runs: Runs) -> None:
        """Add or replace a derived output. If it fails for one of these runs, raise an error and change nothing."""
        _check_name(derived.name, runs)
        if len(ids := _whole(runs)):
            derived.of_runs(runs, ids)
        self.by_name[derived.name] = derived
        self.checked.discard(derived.name)

    def facts(self) -> list[list[str]]:
        """Return a row with a label and a text for each, for a reader who does not have the script."""
        rows = []
        for name, derived in self.by_name.items():
            text = "computed from the other outputs"
            if isinstance(derived.function, ot.Function) and "->[" in (formula := str(derived.function)):
                text += f", as {formula.partition('->[')[2].removesuffix(']')[:_LONGEST_FORMULA]}"
            rows.append([f"Output {name}", text])
        return rows

    def are_behind(self, runs: Runs) -> bool:
        """Return whether ``update`` has anything to compute or to check."""
        if not self.by_name or not len(ids := _whole(runs)):
            return False
        if not self.by_name.keys() <= self.checked & set(runs.derived_names):
            return True
        return any(np.isnan(runs.outputs[ids, runs.derived_column(name)]).any() for name in self.by_name)

    def update(self, runs: Runs, forget: Callable[[int], None], ids: Array | None = None) -> None:
        """Compute the values that these runs lack: by default, all runs.

        ``forget`` is called with the column of an output whose stored values came from another function.
        """
        if not self.by_name or not runs.has_outputs:
            return
        for name, derived in self.by_name.items():
            _check_name(name, runs)
            is_checked = name in self.checked and name in runs.derived_names
            column = runs.derived_column(name)
            if is_checked:
                rows = _whole(runs, ids)
                rows = rows[np.isnan(runs.outputs[rows, column])]
            else:
                rows = _whole(runs)

            before = runs.outputs[rows, column]
            values = derived.of_runs(runs, rows) if len(rows) else np.empty(0)
            changed = ~np.isclose(before, values, rtol=1e-12, atol=0)
            if (changed & ~np.isnan(before)).any():  # another function under the same name
                forget(column)
            runs.set_derived(column, rows[changed], values[changed])
            self.checked.add(name)


def _whole(runs: Runs, ids: Array | None = None) -> Array:
    """Return those of these runs, or of all, that have every output of the model."""
    if ids is None:
        ids = np.arange(runs.size if runs.model_names else 0)
    return ids[~np.isnan(runs.model_outputs[ids]).any(axis=1)]


def _check_name(name: str, runs: Runs) -> None:
    if name in runs.model_names:
        raise ValueError(f"the model already has an output {name!r}: give the derived output another name")


def to_derived(name: Any, function: Any) -> DerivedOutput:
    """Check the arguments of ``addDerivedOutput``."""
    if not isinstance(name, str) or not name:
        raise TypeError(f"name must be a non-empty string, got {name!r}")
    if isinstance(function, ot.FunctionImplementation | ot.OpenTURNSPythonFunction):
        function = ot.Function(function)
    if not callable(function):
        raise TypeError(f"function must be callable, got {function!r}")
    if isinstance(function, ot.Function) and function.getOutputDimension() != 1:
        raise ValueError(f"function must have one output, got ({validate.listed(function.getOutputDescription())})")
    return DerivedOutput(name, function)
