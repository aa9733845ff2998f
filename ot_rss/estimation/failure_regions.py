"""The separate regions of an event, from a weighted sample. The mean of two of them may lie where nothing fails."""

import warnings
from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from ot_rss._support.validate import Array

_MOST_POINTS, _MOST_CLUSTERS, _POINTS_PER_CLUSTER = 2000, 16, 12
# Two clusters are apart if the density between them falls below this share of that at the smaller one.
_VALLEY = 0.5


def labelled(scores: Array, weights: Array, rng: np.random.Generator) -> Array:
    """The region of each point of the event. Many small clusters are merged until valleys part all that remain."""
    # A few heavy points would leave a sample of a few.
    chances = weights.clip(0, max(weights.clip(0, None).sum() / _MOST_POINTS, np.median(weights[weights > 0])))
    chances /= chances.sum()
    points = scores[rng.choice(len(scores), min(round(1 / (chances @ chances)), _MOST_POINTS), False, chances)]
    count = int(np.clip(len(points) // _POINTS_PER_CLUSTER, 2, _MOST_CLUSTERS))
    if len(points) < 2 * count:
        return np.zeros(len(scores), dtype=int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster is left out
        centres, labels = kmeans2(points, count, minit="++", seed=rng)
    centres, labels = centres[np.unique(labels)], np.unique(labels, return_inverse=True)[1]
    regions = np.arange(len(centres))
    while len(pairs := list(combinations(np.unique(regions), 2))):
        bridges = [_bridge(points[regions[labels] == a], points[regions[labels] == b]) for a, b in pairs]
        if max(bridges) < _VALLEY:
            break
        kept, merged = pairs[int(np.argmax(bridges))]
        regions[regions == merged] = kept
    return regions[vq(scores, centres)[0]]


def _bridge(first: Array, second: Array) -> float:
    """Along the line between their means, the least density over that at the smaller end, in doubt taken high."""
    start, line = first.mean(axis=0), second.mean(axis=0) - first.mean(axis=0)
    places = (np.vstack([first, second]) - start) @ line / max(line @ line, 1e-300)
    counts = (np.abs(places[:, None] - np.linspace(0, 1, 7)) < 1 / 6).sum(axis=0)
    least, end = counts[2:-2].min(), min(counts[0], counts[-1])
    return float((least + np.sqrt(least)) / max(end, 1)) if min(len(first), len(second)) > 1 else _VALLEY * (least > 0)


def first_inside(centre: Array, occurs: Callable[[Array], Array]) -> float | None:
    """The least stretch of a point, away from the origin, that takes it into the event."""
    stretches = np.linspace(1, 1.6, 31)
    inside = np.flatnonzero(occurs(stretches[:, None] * centre))
    if not inside.size:
        return None
    # Past the edge, whose place a surrogate only estimates.
    return float(stretches[inside[min(2, len(inside) - 1)] if inside[0] else 0])
