"""Before any run, the deck is filled with trial values from the laws of its inputs, to see that it can hold them."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import special
from scipy.stats import qmc

from ot_rss.decks.computed import Computed, NotComputed
from ot_rss.decks.formats import INTOLERABLE, NOTICEABLE, Spread, Value
from ot_rss.decks.templates import RUN_NAMES, Placeholder, Template
from ot_rss.experiments.transform import Transform

_TYPICAL_POINTS = 256
# Each input is also taken alone to these normal scores. A run that goes farther is checked when it is made.
_FAR_SCORES = (-4.0, -3.0, 3.0, 4.0)
_MOST_FAR_INPUTS = 64


def typed(names: Sequence[str], point: Iterable[float], counts: Collection[str]) -> dict[str, Value]:
    """Return the inputs by name, with each count as an ``int`` and each real as a ``float``."""
    pairs = zip(names, map(float, point), strict=True)
    return {name: int(value) if name in counts and value.is_integer() else value for name, value in pairs}


class Rehearsal:
    """The values of the inputs and of the computed placeholders, at typical points and at far ones."""

    def __init__(self, transform: Transform, computed: Computed) -> None:
        dimension = transform.dimension
        typical = special.ndtri(qmc.Sobol(dimension, seed=0).random(_TYPICAL_POINTS) + 2.0**-31)
        axes = np.eye(min(dimension, _MOST_FAR_INPUTS), dimension)
        if dimension > len(axes):
            axes = np.vstack([axes, np.ones(dimension)])
        far = [score * axes for score in _FAR_SCORES]
        points = transform.of_scores(np.vstack([np.zeros(dimension), typical, *far]))
        inputs = [{"run_id": 0, "run_seed": 1} | typed(transform.names, point, transform.counts) for point in points]

        # A rule must work at the medians. Elsewhere, a point at which it fails is a run that fails.
        self._typical = [computed.completed(inputs[0]), *_completed(inputs[1 : 1 + _TYPICAL_POINTS], computed)]
        self._all = self._typical + _completed(inputs[1 + _TYPICAL_POINTS :], computed)

    @cached_property
    def spreads(self) -> dict[str, Spread]:
        """The spread of each value."""
        return {name: Spread.of(np.array(_numbers(self._typical, name) or [0], float)) for name in self._typical[0]}

    def check(self, template: Template) -> list[str]:
        """Raise a ``ValueError`` if a template cannot hold its values, and return the warnings about it."""
        doubts = []
        for placeholder in template.placeholders:
            if placeholder.name in RUN_NAMES:
                continue
            doubts += self._check_rounding(placeholder)
            if placeholder in template.signed and min(_numbers(self._all, placeholder.name), default=0) < 0:
                doubts.append(
                    f"{placeholder.label} follows a sign, and its value can be negative, which would give it two "
                    "signs. Put the sign into a formula, in the argument computed."
                )
        return doubts

    def _check_rounding(self, placeholder: Placeholder) -> list[str]:
        spread = self.spreads[placeholder.name]
        is_positive = min(_numbers(self._all, placeholder.name), default=0) > 0
        worst, example = 0.0, ""
        for value in dict.fromkeys(row[placeholder.name] for row in self._all):
            text = placeholder.written(value, spread)
            if isinstance(value, str):
                continue
            rounding = spread.rounding(value, placeholder.format.read(text))
            if is_positive and _loses_a_small_value(value, placeholder.format.read(text), rounding):
                rounding = max(rounding, 2 * NOTICEABLE)
            if rounding > worst:
                worst, example = rounding, f"{placeholder.label} writes {value:.12g} as {text.strip()}"
        advice = f"Give it more digits, as in @{placeholder.name}@ or @{placeholder.name}:.8e@"
        if worst > INTOLERABLE:
            raise ValueError(
                f"{example}, so the solver would not get the values that the study draws. {advice}. If the rounding "
                "is meant, do it in the argument computed."
            )
        if worst > NOTICEABLE:
            return [f"{example}. That rounding can move a small probability by several per cent. {advice}."]
        return []


def _loses_a_small_value(value: float, written: float, rounding: float) -> bool:
    """Return whether a value near zero is far off for its size. The lower tail of a positive law is made of those."""
    return abs(written - value) > value / 10 and rounding > NOTICEABLE / 10


def _completed(inputs: list[dict[str, Value]], computed: Computed) -> list[dict[str, Value]]:
    rows = []
    for point in inputs:
        with suppress(NotComputed):
            rows.append(computed.completed(point))
    return rows


def _numbers(rows: list[dict[str, Value]], name: str) -> list[float]:
    return [value for row in rows if not isinstance(value := row[name], str)]
