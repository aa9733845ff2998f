"""Finding where a surrogate says that an output is extreme, by subset simulation."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.cluster.vq import kmeans2

from ot_rss._checks import Array
from ot_rss.planning.proposal import FARTHEST, Block

_CHAINS, _STEPS = 200, 5
_RAREST = 1e-11
_WIDENING = 2.8

Height = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Region:
    """Normal scores in a region of this ``mass``. The ``strays`` were found by other means, maybe in other parts."""

    points: Array
    strays: Array
    mass: float


def extreme_region(
    height: Height, start: Array, threshold: float, mass: float, runs: Array, rng: np.random.Generator
) -> Region:
    """Where ``height`` passes the threshold, or its highest region of this mass.

    Subset simulation climbs the nearest slope, and can miss a cliff. So widened points and the runs are tried too.
    """
    points, reached, step, level = start[: _CHAINS * _STEPS], 1.0, 0.6, np.inf
    heights = height(points)
    while reached > max(mass, _RAREST) and (heights >= threshold).mean() < 0.5:
        next_level = min(np.sort(heights)[-_CHAINS], threshold)
        rows = np.flatnonzero(heights >= next_level)
        if len(rows) == len(points):  # a plateau
            break
        reached, level = reached * len(rows) / len(points), next_level
        rows = rng.choice(rows, _CHAINS, replace=False)
        points, heights, step = _walk(height, points[rows], heights[rows], level, step, rng)
    far = np.vstack([(_WIDENING * start).clip(-FARTHEST, FARTHEST), runs[-1024:]])
    heights = height(far)
    inside = np.flatnonzero(heights >= min(level, threshold))
    if not inside.size:
        return Region(points, points[:0], reached)
    closeness = special.softmax(-np.square(far[inside]).sum(axis=1) / (2 + far.shape[1]))
    rows = rng.choice(inside, _CHAINS // 2, p=closeness)
    strays, heights, step = far[rows], heights[rows], 0.4
    for _ in range(2):
        strays, heights, step = _walk(
            height, strays[-len(rows) :], heights[-len(rows) :], min(level, threshold), step, rng
        )
    return Region(points, strays, reached)


def _walk(
    height: Height, points: Array, heights: Array, level: float, step: float, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Markov chains that keep the normal distribution above a level: their states and heights, and the tuned step."""
    chain = [(points, heights)]
    for _ in range(_STEPS):
        here, known = chain[-1]
        moved = (np.sqrt(1 - step**2) * here + step * rng.standard_normal(here.shape)).clip(-FARTHEST, FARTHEST)
        found = height(moved)
        kept = found >= level
        chain.append((np.where(kept[:, None], moved, here), np.where(kept, found, known)))
        step = min(step * np.exp(kept.mean() - 0.4), 1.0)
    points, heights = (np.concatenate(each) for each in zip(*chain[1:], strict=True))
    return points, heights, step


def block_around(region: Region, rng: np.random.Generator) -> Block:
    """Normals on the clusters of the points, in a few ways at once, since no one way suits every region.

    With few inputs a region may be small, and tight normals hit it. With many, each cluster adds noise.
    """
    points = region.points
    if points.shape[1] <= 4:
        clusters = _clusters(points, 12, rng)
        ways = [_normals(clusters, 0.02, 1.3), _normals(clusters, 1.0, 1.0)]
    else:
        counts = (1, 4, 12) if points.shape[1] <= 12 else (1, 1, 4)
        ways = [_normals(_clusters(points, count, rng), 0.75 if count == 1 else 1.0, 1.0) for count in counts]
    if len(region.strays):
        ways.append(_normals(_clusters(region.strays, 8, rng), 1.0, 1.0))
    means, scales, shares = (np.concatenate(each) for each in zip(*ways, strict=True))
    # Within its region, this trust outweighs that of the wide block by far.
    return Block(means, scales, shares / shares.sum(), min(100 * np.sqrt(region.mass), 1.0), 1.0)


def _clusters(points: Array, count: int, rng: np.random.Generator) -> list[Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster is left out
        labels = kmeans2(points, points[rng.choice(len(points), count, replace=False)], iter=5)[1]
    return [points[labels == label] for label in np.unique(labels)]


def _normals(clusters: list[Array], narrowest: float, widening: float) -> tuple[Array, Array, Array]:
    """Their means, scales and shares."""
    means, scales = map(np.array, zip(*map(_normal_of, clusters), strict=True))
    shares = np.sqrt([len(cluster) for cluster in clusters])
    return means, np.maximum(widening * scales, narrowest), shares / shares.sum()


def _normal_of(cluster: Array) -> tuple[Array, Array]:
    """With many inputs, the noise of a fit would add up. So only a clear departure from the usual is kept."""
    noise = np.sqrt(3 * _STEPS / len(cluster)) * (cluster.shape[1] > 8)
    means, scales = cluster.mean(axis=0), cluster.std(axis=0)
    usual_mean, usual_scale = np.median(means), np.sqrt(np.median(np.square(cluster - np.median(means)).mean(axis=0)))
    means = np.where(np.abs(means - usual_mean) > 2 * noise, means, usual_mean)
    return means, np.where(np.abs(scales - usual_scale) > 2 * noise, scales, usual_scale)
