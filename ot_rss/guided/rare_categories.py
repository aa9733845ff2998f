"""Reaching the rare values of a discrete input, which lie in thin slabs of the normal scores."""

import numpy as np
from scipy import special

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.experiments.quick import QuickTransform
from ot_rss.experiments.transform import Transform
from ot_rss.guided.proposal import FARTHEST, Block
from ot_rss.state.categories import sample_of, untried

# The density of a thinner normal would be lost to rounding.
_THINNEST = 1e-5


def category_scores(transform: Transform, categories: Array, inputs: Array, base: Array, least_mass: float) -> Array:
    """For each value that no run has, the run at ``base`` with that one change, so that the fit sees its cause."""
    rows, quick = untried(categories, inputs), transform.quick
    rows = rows[rows[:, 2] > least_mass]
    if not len(rows):
        return np.empty((0, len(base)))
    places, values = rows[:, 0].astype(int), rows[:, 1]
    if quick.exact:
        sample = sample_of(quick)
        scores = sample[(quick.of_scores(sample)[:, places] == values).argmax(axis=0)]
    else:
        own = np.repeat(quick.dependence.correlated(base[None]), len(rows), axis=0)
        moved = [quick.tables[place].to_scores(value) for place, value in zip(places, values, strict=True)]
        own[np.arange(len(rows)), np.searchsorted(quick.axes, places)] = moved
        scores = quick.dependence.decorrelated(own).clip(-FARTHEST, FARTHEST)
    return scores[transform.of_scores(scores)[np.arange(len(rows)), places] == values]


def rare_category_blocks(transform: QuickTransform, categories: Array) -> list[Block]:
    """Return one block with a normal on the slab of each rare value, or none if there is no such value.

    The normals that cover a tail are far thicker than a slab, so that a pool could miss it in every set.
    """
    rows = categories[categories[:, 2] < SETTINGS.rare_category]
    rows = rows[np.argsort(-rows[:, 2], kind="stable")[: SETTINGS.most_rare_categories]]
    if not len(rows) or transform.exact or transform.dependence.map:
        return []
    # Row j has the score of input j, as a sum of the independent scores.
    directions = transform.dependence.correlated(np.eye(transform.dimension)).T
    means, scales = np.empty((len(rows), transform.dimension)), np.ones((len(rows), transform.dimension))
    for normal, (place, value, mass) in enumerate(rows):
        axis = np.searchsorted(transform.axes, place)
        middle = float(transform.tables[int(place)].to_scores(value))
        means[normal] = middle * directions[axis]
        if directions[axis, axis] == 1:  # an oblique slab cannot be followed by a normal with independent axes
            quartiles = special.ndtri(special.ndtr(-abs(middle)) + np.array([-mass, mass]) / 4)
            scales[normal, axis] = max(np.ptp(quartiles), _THINNEST)
    shares = np.sqrt(rows[:, 2])
    return [Block(means, scales, shares / shares.sum(), 1.0, SETTINGS.small_effort)]
