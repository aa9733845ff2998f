"""The values of inputs that have few. They may number categories, so the runs at one say nothing of another."""

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.experiments.quick import QuickTransform, Steps

_NEGLIGIBLE = 1e-12
_SAMPLE = 2**13


def categories_of(transform: QuickTransform) -> Array:
    """Return a row for each category: the place of its input, its value, and the probability of that value."""
    laws = {}
    if transform.joint and not transform.joint.isContinuous():
        for place, column in enumerate(transform.of_scores(sample_of(transform)).T):
            values, counts = np.unique(column, return_counts=True)
            laws[place] = values, counts / _SAMPLE
    else:
        for place, table in enumerate(transform.tables):
            if isinstance(table, Steps):
                laws[place] = table.atoms, table.masses

    rows = [np.empty((0, 3))]
    for place, (values, masses) in laws.items():
        likely = masses > _NEGLIGIBLE
        if 1 < likely.sum() <= SETTINGS.most_categories:
            rows.append(np.column_stack([np.full(likely.sum(), place), values[likely], masses[likely]]))
    return np.vstack(rows)


def sample_of(transform: QuickTransform) -> Array:
    """Return fixed normal scores, whose inputs stand for a joint law that has no tables."""
    return np.random.default_rng(0).standard_normal((_SAMPLE, transform.dimension))


def untried(categories: Array, inputs: Array) -> Array:
    """Return the categories that none of these runs has, the likeliest first."""
    tried = np.zeros(len(categories), dtype=bool)
    for place in np.unique(categories[:, 0]):
        own = categories[:, 0] == place
        tried[own] = np.isin(categories[own, 1], inputs[:, int(place)])
    rows = categories[~tried]
    return rows[np.argsort(-rows[:, 2], kind="stable")]
