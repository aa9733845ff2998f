"""Finding where a surrogate says that an output is extreme (Au and Beck, 2001), and normals that cover that region."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.cluster.vq import kmeans2

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.guided.proposal import FARTHEST, Block

_RAREST = 1e-11

Height = Callable[[Array], Array]
# The means, the scales and the shares of some normals.
Normals = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Region:
    """Normal scores in a region of this ``mass``. The ``strays`` were found by other means, maybe in other parts."""

    points: Array
    strays: Array
    design_points: Array
    mass: float


def extreme_region(
    height: Height, start: Array, threshold: float, mass: float, runs: Array, rng: np.random.Generator
) -> Region:
    """Where ``height`` passes the threshold, or its highest region of this mass.

    Subset simulation climbs the nearest slope, and can miss a cliff. So widened points and the runs are tried too.
    """
    points = start
    heights = height(points)
    level = np.inf
    reached_mass = 1.0
    step = SETTINGS.first_step
    # Each round keeps the highest points, and lets chains from those fill the region above their level.
    while reached_mass > max(mass, _RAREST) and (heights >= threshold).mean() < 0.5:
        next_level = min(np.sort(heights)[-SETTINGS.chains], threshold)
        rows = np.flatnonzero(heights >= next_level)
        if len(rows) == len(points):  # a plateau
            break
        level = next_level
        reached_mass = reached_mass * len(rows) / len(points)
        rows = rng.choice(rows, SETTINGS.chains, replace=False)
        points, heights, step = _walk(height, points[rows], heights[rows], level, step, rng)
    level = min(level, threshold)

    widened = (SETTINGS.stray_scale * start).clip(-FARTHEST, FARTHEST)
    far = np.vstack([widened, runs[-SETTINGS.most_runs :]])
    is_stuck = (heights >= threshold).mean() < 0.5 and threshold < np.inf
    if is_stuck and len(found := _strays(height, far, threshold, rng)):
        points = found
        level = threshold
        reached_mass = float(special.ndtr(-np.linalg.norm(found, axis=1).min()))
    strays = _strays(height, far, level, rng)

    design_points = points[:0]
    if start.shape[1] > SETTINGS.few_inputs and reached_mass < 0.5 and np.isfinite(level):
        design_points = _design_points(height, [points, strays], level, rng)
    return Region(points, strays, design_points, reached_mass)


def _strays(height: Height, far: Array, level: float, rng: np.random.Generator) -> Array:
    """Return points above the level, from chains that start at the likelier of those far points that are above it."""
    heights = height(far)
    inside = np.flatnonzero(heights >= level)
    if not inside.size:
        return far[:0]
    closeness = special.softmax(-np.square(far[inside]).sum(axis=1) / (2 + far.shape[1]))
    rows = rng.choice(inside, SETTINGS.chains // 2, p=closeness)
    strays, heights, step = far[rows], heights[rows], SETTINGS.first_step
    for _ in range(2):
        strays, heights, step = _walk(height, strays[-len(rows) :], heights[-len(rows) :], level, step, rng)
    return strays


def _walk(
    height: Height, points: Array, heights: Array, level: float, step: float, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Markov chains that keep the normal distribution above a level: their states and heights, and the tuned step."""
    chain = [(points, heights)]
    for _ in range(SETTINGS.chain_steps):
        here, known = chain[-1]
        moved = (np.sqrt(1 - step**2) * here + step * rng.standard_normal(here.shape)).clip(-FARTHEST, FARTHEST)
        found = height(moved)
        kept = found >= level
        chain.append((np.where(kept[:, None], moved, here), np.where(kept, found, known)))
        step = min(step * np.exp(kept.mean() - SETTINGS.acceptance), 1.0)
    points, heights = (np.concatenate(each) for each in zip(*chain[1:], strict=True))
    return points, heights, step


def _design_points(height: Height, starts: list[Array], level: float, rng: np.random.Generator) -> Array:
    """The distinct likeliest points of the region, by two steps of Hasofer and Lind's iteration from many starts."""
    every, dimension = np.vstack(starts), starts[0].shape[1]
    points = every[rng.permutation(len(every))[: min(SETTINGS.design_point_budget // dimension, SETTINGS.chains)]]
    if not len(points):
        return points
    steps = 0.01 * np.vstack([np.zeros(dimension), np.eye(dimension)])
    for _ in range(2):
        heights = height((points[:, None] + steps).reshape(-1, dimension)).reshape(len(points), -1) - level
        slopes = (heights[:, 1:] - heights[:, :1]) / 0.01
        along = ((slopes * points).sum(axis=1) - heights[:, 0]) / np.maximum(np.square(slopes).sum(axis=1), 1e-300)
        points = (along[:, None] * slopes).clip(-FARTHEST, FARTHEST)
    points = points[(height(1.2 * points) >= level) & (height(0.8 * points) < level)]
    points = points[np.argsort(np.square(points).sum(axis=1))]
    near = np.square(points[:, None] - points).sum(axis=2) < 1
    return points[~np.tril(near, -1).any(axis=1)]


def block_around(region: Region, rng: np.random.Generator) -> Block:
    """Normals on the clusters of the points, in a few ways at once, since no one way suits every region.

    With few inputs a region may be small, and tight normals hit it. With many, each cluster adds noise.
    """
    points, most = region.points, SETTINGS.clusters
    if points.shape[1] <= SETTINGS.few_inputs:
        clusters = _clusters(points, most, rng)
        ways = [_normals(clusters, SETTINGS.narrowest, 1.3), _normals(clusters, 1.0)]
    else:
        counts = (1, most // 3, most if points.shape[1] <= most else 1)
        ways = [_normals(_clusters(points, count, rng), 0.75 if count == 1 else 1.0) for count in counts]
    if len(region.strays):
        ways.append(_normals(_clusters(region.strays, most * 2 // 3, rng), 1.0))
    if len(region.design_points):
        ways.append(_around_design_points(region.design_points))
    means, scales, shares = (np.concatenate(each) for each in zip(*ways, strict=True))
    # Within its region, this trust outweighs that of the wide block by far.
    return Block(means, scales, shares / shares.sum(), min(100 * np.sqrt(region.mass), 1.0), 1.0)


def _around_design_points(points: Array) -> Normals:
    """Where there are many, they are all that covers each, and weigh as much as the other ways together."""
    shares = np.sqrt(special.ndtr(-np.linalg.norm(points, axis=1)) + 1e-300)
    return points, np.ones_like(points), min(len(points), 4) * shares / shares.sum()


def _clusters(points: Array, count: int, rng: np.random.Generator) -> list[Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster is left out
        labels = kmeans2(points, points[rng.choice(len(points), count, replace=False)], iter=5)[1]
    return [points[labels == label] for label in np.unique(labels)]


def _normals(clusters: list[Array], narrowest: float, widening: float = 1.0) -> Normals:
    means, scales = map(np.array, zip(*map(_normal_of, clusters), strict=True))
    shares = np.sqrt([len(cluster) for cluster in clusters])
    return means, np.maximum(widening * scales, narrowest), shares / shares.sum()


def _normal_of(cluster: Array) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of a cluster along each input.

    With many inputs, the noise of a fit would add up. So only a clear departure from the usual value is kept.
    """
    noise = 0.0
    if cluster.shape[1] > 2 * SETTINGS.few_inputs:
        noise = np.sqrt(3 * SETTINGS.chain_steps / len(cluster))
    means = cluster.mean(axis=0)
    scales = cluster.std(axis=0)
    usual_mean = np.median(means)
    usual_scale = np.sqrt(np.median(np.square(cluster - usual_mean).mean(axis=0)))
    means = np.where(np.abs(means - usual_mean) > 2 * noise, means, usual_mean)
    scales = np.where(np.abs(scales - usual_scale) > 2 * noise, scales, usual_scale)
    return means, scales
