"""The ids and outputs that ``tell`` is given, matched by whatever labels they have."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ot_rss._support import validate
from ot_rss._support.names import column_names, names_of, positions
from ot_rss._support.validate import Array
from ot_rss.adapters.returned import Form, Unusable, names_in, ordered, read
from ot_rss.state.runs import Runs


def whole_numbers(ids: Any) -> Array:
    numbers = np.atleast_1d(validate.floats(list(ids) if isinstance(ids, Iterable) else ids, "ids"))
    if numbers.ndim != 1 or not ((np.abs(numbers) < 2**53) & (numbers == np.rint(numbers))).all():
        raise ValueError("ids must be a sequence of whole numbers, as ask() returns them")
    return numbers.astype(int)


def outputs_of(ids: Any, table: Any, runs: Runs) -> tuple[Array, list[str], Form | None]:
    """A row for each id, in the study's order of columns. And the names and the form that the table gives them."""
    numbers, form = whole_numbers(ids), None
    if isinstance(table, Mapping) and len(numbers) == 1:
        table = [table]
    if isinstance(table, list | tuple) and any(isinstance(row, Mapping) for row in table):
        outputs, names, form = _of_dicts(table)
        named = True
    else:
        if hasattr(table, "iloc"):
            table, form = _by_column_labels(_by_ids(table, ids, numbers), runs)
        values = validate.floats(table, "Y")
        outputs = validate.table(np.atleast_2d(values) if len(numbers) == 1 else values, "Y")
        names, named = column_names(table, outputs.shape[1]), bool(names_of(table))
    if len(outputs) != len(numbers):
        raise ValueError(f"Y has {len(outputs)} rows, but there are {len(numbers)} ids")
    order = positions(names, runs.model_names or names, "outputs")
    if not named and len(order) != len(names):
        raise ValueError(f"the study has {len(order)} outputs, but got {len(names)}")
    return outputs[:, order if named else slice(None)], names, form if len(order) == len(names) else None


def _of_dicts(rows: Any) -> tuple[Array, list[str], Form]:
    """As a model returns them."""
    try:
        outcomes = [read(row) for row in rows]
    except Unusable as error:
        raise ValueError(f"Y cannot be read: {error}") from None
    values, form = max(outcomes, key=lambda each: (isinstance(each[0], dict), len(each[0])))
    names = names_in(values)
    failed = [np.nan] * len(names)
    return np.array([failed if _is_nan(each) else ordered(each, names) for each, _ in outcomes]), names, form


def _is_nan(values: Any) -> bool:
    return isinstance(values, list) and bool(np.isnan(values).all())


def _by_ids(table: Any, ids: Any, numbers: Array) -> Any:
    """A pandas table with its rows in the order of the ids, if it has ids of its own."""
    labelled = [name for name in getattr(table, "columns", ()) if str(name).lower() == "id"]
    table = table.set_index(labelled[0]) if labelled else table
    own, index = table.index.tolist(), table.index
    if str(index.name).lower() == "id":
        if sorted(own) != sorted(numbers.tolist()):
            raise ValueError(
                f"Y has the ids {validate.listed(own)}, which are not those given, {validate.listed(numbers)}"
            )
        order = np.argsort(own, kind="stable")[np.argsort(np.argsort(numbers, kind="stable"))]
        return table.iloc[order]
    in_step = own in (numbers.tolist(), list(range(len(own)))) or (hasattr(ids, "iloc") and ids.index.equals(index))
    if not in_step and set(own) == set(numbers.tolist()):
        raise ValueError(
            "the index of Y holds the ids in another order. To match rows by it, pass Y.rename_axis('id'), and to "
            "match them by place, pass Y.reset_index(drop=True)"
        )
    return table


def _by_column_labels(table: Any, runs: Runs) -> tuple[Any, Form | None]:
    """Columns that are labelled by numbers keep the order in which they first came."""
    labels = list(getattr(table, "columns", ()))
    if not labels or names_of(table) or len(set(map(str, labels))) < len(labels):
        return table, None
    first = (
        runs.form[1]
        if runs.form and runs.form[0] == "point"
        else sorted(map(str, labels), key=lambda text: (len(text), text))
    )
    by_text = {str(label): label for label in labels}
    counted = set(by_text) == set(map(str, range(len(labels))))
    if set(first) == set(by_text) and (runs.form or counted):
        labels = [by_text[text] for text in first]
    return table[labels], ["point", list(map(str, labels))]
