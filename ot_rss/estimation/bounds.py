"""An estimate with its interval."""

from dataclasses import dataclass, field, replace

import numpy as np

from ot_rss._support.validate import Array


@dataclass(frozen=True, eq=False)
class Bounds:
    """An estimate and its interval.

    ``blind`` marks components whose runs show no variation, so that the interval proves nothing.
    A guided interval has the ``terms`` of its error budget.
    """

    estimate: Array
    lower: Array
    upper: Array
    blind: Array
    terms: dict[str, Array] = field(default_factory=dict)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def rows(self) -> Array:
        """For each component, the estimate, the lower bound and the upper bound."""
        return np.column_stack([self.estimate, self.lower, self.upper])

    @property
    def reach(self) -> Array:
        """How far the interval goes below and above the estimate."""
        return np.array([self.estimate - self.lower, self.upper - self.estimate])

    def reaching(self, reach: Array) -> "Bounds":
        """The same, but going at least so far, where that is finite."""
        below, above = np.where(np.isfinite(reach), reach, 0)
        lower, upper = np.fmin(self.lower, self.estimate - below), np.fmax(self.upper, self.estimate + above)
        return replace(self, lower=lower, upper=upper)

    @classmethod
    def joined(cls, parts: list["Bounds"], groups: list[Array]) -> "Bounds":
        """From the bounds of groups of outputs."""
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate(groups), kind="stable")
        rows = np.hstack([[part.estimate, part.lower, part.upper] for part in parts])[:, order]
        names = list(dict.fromkeys(name for part in parts for name in part.terms))
        terms = {name: np.concatenate([part.budget(names)[name] for part in parts])[order] for name in names}
        return cls(rows[0], rows[1], rows[2], np.concatenate([part.blind for part in parts])[order], terms)

    def budget(self, names: list[str]) -> dict[str, Array]:
        """Return the terms of these names. Without terms of its own, its whole half-width is the first of them."""
        terms = self.terms or {names[0]: self.width / 2}
        return {name: terms.get(name, np.zeros_like(self.width)) for name in names}

    def within(self, limits: tuple[float, float]) -> "Bounds":
        """The same, with undefined bounds made infinite and impossible ones made possible."""
        lower = np.where(np.isnan(self.lower), -np.inf, self.lower)
        upper = np.where(np.isnan(self.upper), np.inf, self.upper)
        return replace(self, lower=np.clip(lower, *limits), upper=np.clip(upper, *limits))
