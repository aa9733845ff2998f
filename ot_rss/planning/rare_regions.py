"""Finding where a surrogate says that an output is extreme, by subset simulation."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.cluster.vq import kmeans2

from ot_rss._checks import Array
from ot_rss.planning.proposal import FARTHEST, Block

_CHAINS, _STEPS = 200, 5
_RAREST = 1e-11
# A narrower normal would give weights of infinite variance.
_NARROWEST = 0.75


def extreme_points(
    height: Callable[[Array], Array], start: Array, threshold: float, mass: float, rng: np.random.Generator
) -> tuple[Array, float]:
    """Normal scores where ``height`` passes the threshold, or its highest region of this mass, and their mass."""
    points, reached, step = start[: _CHAINS * _STEPS], 1.0, 0.6
    heights = height(points)
    while reached > max(mass, _RAREST) and (heights >= threshold).mean() < 0.5:
        level = min(np.sort(heights)[-_CHAINS], threshold)
        rows = np.flatnonzero(heights >= level)
        if len(rows) == len(points):  # a plateau
            break
        reached *= len(rows) / len(points)
        rows = rng.choice(rows, _CHAINS, replace=False)
        chain = [(points[rows], heights[rows])]
        for _ in range(_STEPS):
            here, known = chain[-1]
            moved = (np.sqrt(1 - step**2) * here + step * rng.standard_normal(here.shape)).clip(-FARTHEST, FARTHEST)
            found = height(moved)
            kept = found >= level
            chain.append((np.where(kept[:, None], moved, here), np.where(kept, found, known)))
            step = min(step * np.exp(kept.mean() - 0.4), 1.0)
        points, heights = (np.concatenate(each) for each in zip(*chain[1:], strict=True))
    return points, reached


def block_around(points: Array, mass: float, rng: np.random.Generator) -> Block:
    """Normals on the clusters of the points."""
    dimension = points.shape[1]
    count = 12 if dimension <= 10 else 4 if dimension <= 30 else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster is left out
        labels = kmeans2(points, points[rng.choice(len(points), count, replace=False)], iter=5)[1]
    clusters = [points[labels == label] for label in np.unique(labels)]
    means, scales = zip(*map(_normal_of, clusters), strict=True)
    shares = np.sqrt([len(cluster) for cluster in clusters])
    return Block(np.array(means), np.array(scales), shares / shares.sum(), min(100 * mass, 1.0), 1.0)


def _normal_of(cluster: Array) -> tuple[Array, Array]:
    """With many inputs, the noise of a fit would add up. So only a clear departure from the usual is kept."""
    noise = np.sqrt(3 * _STEPS / len(cluster)) * (cluster.shape[1] > 10)
    means, scales = cluster.mean(axis=0), cluster.std(axis=0)
    usual_mean, usual_scale = np.median(means), np.sqrt(np.median(np.square(cluster - np.median(means)).mean(axis=0)))
    means = np.where(np.abs(means - usual_mean) > 2 * noise, means, usual_mean)
    scales = np.where(np.abs(scales - usual_scale) > 2 * noise, scales, usual_scale)
    return means, np.maximum(scales, _NARROWEST)
