"""The values of inputs that have few. They may number categories, so the runs at one say nothing of another."""

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.experiments.quick import QuickTransform, Steps

_NEGLIGIBLE = 1e-12
_SAMPLE = 2**13


def categories_of(transform: QuickTransform) -> Array:
    """Rows of an input, one of its values, and the probability of that value."""
    laws = {j: (table.atoms, table.masses) for j, table in enumerate(transform.tables) if isinstance(table, Steps)}
    if transform.joint and not transform.joint.isContinuous():
        columns = (np.unique(column, return_counts=True) for column in transform.of_scores(sample_of(transform)).T)
        laws = {place: (values, counts / _SAMPLE) for place, (values, counts) in enumerate(columns)}
    rows = [np.empty((0, 3))]
    for place, (values, masses) in laws.items():
        likely = masses > _NEGLIGIBLE
        if 1 < likely.sum() <= SETTINGS.most_categories:
            rows.append(np.column_stack([np.full(likely.sum(), place), values[likely], masses[likely]]))
    return np.vstack(rows)


def sample_of(transform: QuickTransform) -> Array:
    """Normal scores, which stand for a joint law that has no tables."""
    return np.random.default_rng(0).standard_normal((_SAMPLE, transform.dimension))


def untried(categories: Array, inputs: Array) -> Array:
    """The rows of the values that none of these runs has, the likeliest first."""
    tried = np.zeros(len(categories), dtype=bool)
    for place in np.unique(categories[:, 0]):
        own = categories[:, 0] == place
        tried[own] = np.isin(categories[own, 1], inputs[:, int(place)])
    return categories[~tried][np.argsort(-categories[~tried, 2], kind="stable")]
