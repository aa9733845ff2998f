"""What a study file says of its model, for a reader who does not have it."""

from typing import Any

import openturns as ot

from ot_rss.adapters.models import Model
from ot_rss.decks import explanation
from ot_rss.decks.readers import ColumnReader
from ot_rss.decks.solver import Solver

_LONGEST_TEXT = 1000


def facts_of(given: Any, model: Model | None) -> list[list[str]]:
    """Return rows with a label and a text, for what the user has given and the model that was made of it."""
    if isinstance(model, Solver):
        return explanation.facts_of(model.deck)
    if isinstance(model, ot.Function) and "SymbolicEvaluation" in repr(model.getEvaluation())[:100]:
        return [["Formula", " ".join(str(model).split())[:_LONGEST_TEXT]]]
    if isinstance(model, ot.Function):
        return [["Model", "a function of OpenTURNS"]]
    if model is None:
        return []
    return [["Model", f"the Python function {getattr(given, '__name__', type(given).__name__)}"]]


def axes_of(model: Model | None) -> dict[str, list]:
    """Return the name and the values of the axis of each curve that has one."""
    readers = model.deck.results.readers if isinstance(model, Solver) else {}
    axes = {name: reader.column._axis() for name, reader in readers.items() if isinstance(reader, ColumnReader)}
    return {name: axis for name, axis in axes.items() if axis}
