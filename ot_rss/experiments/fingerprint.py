"""Recognising a distribution from a few numbers, so that a study never blends two."""

from dataclasses import dataclass, field

import numpy as np

from ot_rss._support.convert import to_sample
from ot_rss._support.validate import Array
from ot_rss.experiments.laws import law_of
from ot_rss.experiments.transform import Transform

_MOST_ATOMS = 256


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """``quantiles`` are the images of fixed points, tails included.

    They cannot tell apart two discrete laws with the same values. So ``atoms`` has rows of an input, one of its
    values, and the probability up to and above that value. For a discrete joint law, ``masses`` are those of
    the quantiles.
    """

    quantiles: Array
    atoms: Array = field(default_factory=lambda: np.empty((0, 4)))
    masses: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, transform: Transform) -> "Fingerprint":
        quantiles = transform(fixed_points(transform.dimension))
        if transform.marginals is None:
            discrete = transform.distribution.isDiscrete()
            return cls(quantiles, masses=_joint_masses(transform, quantiles)) if discrete else cls(quantiles)
        rows = [np.empty((0, 4))]
        for place in (place for place in transform.axes.tolist() if len(transform.marginals[place].atoms)):
            atoms = transform.marginals[place].atoms
            atoms = atoms[:: 1 + len(atoms) // _MOST_ATOMS]
            rows.append(np.column_stack([np.full(len(atoms), place), atoms, _tails(transform, place, atoms)]))
        return cls(quantiles, np.vstack(rows))

    def matches(self, transform: Transform) -> bool:
        if not same_quantiles(transform(fixed_points(transform.dimension)), self.quantiles):
            return False
        if len(self.masses):
            return _close(_joint_masses(transform, self.quantiles), self.masses)
        if transform.marginals is None:
            return True
        by_input = (self.atoms[self.atoms[:, 0] == place] for place in np.unique(self.atoms[:, 0]))
        return all(_close(_tails(transform, int(rows[0, 0]), rows[:, 1]), rows[:, 2:]) for rows in by_input)


def fixed_points(dimension: int) -> Array:
    levels = np.concatenate([[1e-6, 1e-4, 1e-2], np.linspace(0.05, 0.95, 25), [0.99, 0.9999, 0.999999]])
    steps = 1 + np.arange(dimension) % (len(levels) - 1)
    return levels[(np.arange(len(levels))[:, None] * steps + steps) % len(levels)]


def same_quantiles(first: Array, second: Array) -> bool:
    """Up to the precision of numerical quantiles."""
    if first.shape != second.shape:
        return False
    spread = np.subtract(*np.quantile(first, [0.9, 0.1], axis=0))
    return bool((np.abs(first - second) <= 1e-6 * spread + 1e-9 * np.abs(first)).all())


def _tails(transform: Transform, place: int, atoms: Array) -> Array:
    law, past = law_of(transform.parts[place]), atoms + 4 * np.spacing(np.abs(atoms))  # past any rounding
    return np.column_stack([law.tail(past, upper) for upper in (False, True)])


def _joint_masses(transform: Transform, points: Array) -> Array:
    return np.ravel(transform.distribution.computePDF(to_sample(points)))


def _close(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=1e-6, atol=1e-11))
