"""The separate regions of an event, from a weighted sample. The mean of two of them may lie where nothing fails."""

import warnings
from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from ot_rss._support.validate import Array

_MOST_POINTS = 2000
_MOST_CLUSTERS = 16
_POINTS_PER_CLUSTER = 12
# Two clusters are apart if the density between them falls below this share of that at the smaller one.
_VALLEY = 0.5


def labelled(scores: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Return the region of each point of the event. Small clusters are merged until valleys part all that remain."""
    points = _even_sample(scores, weights, rng)
    count = int(np.clip(len(points) // _POINTS_PER_CLUSTER, 2, _MOST_CLUSTERS))
    if len(points) < 2 * count:
        return np.zeros(len(scores), dtype=int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster is left out
        centres, clusters = kmeans2(points, count, minit="++", seed=rng)
    used, clusters = np.unique(clusters, return_inverse=True)

    regions = np.arange(len(used))  # of each cluster
    while pairs := list(combinations(np.unique(regions), 2)):
        of_points = regions[clusters]
        bridges = [_bridge(points[of_points == first], points[of_points == second]) for first, second in pairs]
        if max(bridges) < _VALLEY:
            break
        kept, merged = pairs[int(np.argmax(bridges))]
        regions[regions == merged] = kept
    nearest_clusters, _ = vq(scores, centres[used])
    return regions[nearest_clusters]


def _even_sample(scores: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Draw points by their weights. Those are capped, since a few heavy points would leave a sample of a few."""
    cap = max(weights.clip(0, None).sum() / _MOST_POINTS, np.median(weights[weights > 0]))
    chances = weights.clip(0, cap)
    chances /= chances.sum()
    size = min(round(1 / (chances @ chances)), _MOST_POINTS)
    return scores[rng.choice(len(scores), size, replace=False, p=chances)]


def _bridge(first: Array, second: Array) -> float:
    """Return the least density on the line between two clusters, over that at its lower end. In doubt it is high."""
    start = first.mean(axis=0)
    line = second.mean(axis=0) - start
    places = (np.vstack([first, second]) - start) @ line / max(line @ line, 1e-300)
    counts = (np.abs(places[:, None] - np.linspace(0, 1, 7)) < 1 / 6).sum(axis=0)
    least = counts[2:-2].min()
    if min(len(first), len(second)) == 1:  # one point has no density, so it joins unless nothing lies between
        return _VALLEY if least else 0.0
    at_lower_end = max(min(counts[0], counts[-1]), 1)
    return float((least + np.sqrt(least)) / at_lower_end)


def first_inside(centre: Array, occurs: Callable[[Array], Array]) -> float | None:
    """Return the least stretch of a point, away from the origin, that takes it into the event."""
    stretches = np.linspace(1, 1.6, 31)
    inside = stretches[occurs(stretches[:, None] * centre)]
    if not inside.size:
        return None
    if inside[0] == 1:
        return 1.0
    return float(inside[:3][-1])  # two steps past the edge, whose place a surrogate only estimates
