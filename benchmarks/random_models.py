"""Random models whose answers are known, from a large weighted sample that owes nothing to the package."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import special, stats

import ot_rss

# A truth rests on so many Sobol' points, of which half are widened so, for the tails.
POINTS, WIDENING = 2**18, 1.8
_SKEW = 0.25
# For each family: its SciPy law, its shape parameters, and the map from a normal score to a value of that law.
FAMILIES = {
    "normal": (stats.norm, (), lambda z: z),
    "lognormal": (stats.lognorm, (_SKEW,), lambda z: np.exp(_SKEW * z)),
    "gumbel": (stats.gumbel_r, (), lambda z: -np.log(-special.log_ndtr(z))),
    "uniform": (stats.uniform, (), special.ndtr),
}


@cache
def weighted_scores(dimension):
    """Return normal scores and their importance weights, which sum to 1."""
    halves = [stats.qmc.Sobol(dimension, bits=53, seed=seed).random(POINTS // 2) for seed in range(2)]
    scores = np.vstack([special.ndtri(halves[0]), WIDENING * special.ndtri(halves[1])])
    log_ratios = np.square(scores).sum(axis=1) * (1 - WIDENING**-2) / 2 - dimension * np.log(WIDENING)
    weights = special.expit(-log_ratios)
    return scores, weights / weights.sum()


@dataclass(frozen=True)
class Continuous:
    """The law of one input, by its family, mean and standard deviation."""

    family: str
    mean: float = 0.0
    deviation: float = 1.0

    @cached_property
    def _location_and_scale(self):
        kind, shapes, _ = FAMILIES[self.family]
        scale = self.deviation / kind.std(*shapes)
        return self.mean - scale * kind.mean(*shapes), scale

    def for_study(self):
        kind, shapes, _ = FAMILIES[self.family]
        return kind(*shapes, *self._location_and_scale)

    def of_scores(self, scores):
        location, scale = self._location_and_scale
        return location + scale * FAMILIES[self.family][2](scores)


@dataclass(frozen=True)
class Category:
    """The law of an input that takes the values 0, 1, 2 and so on, with these chances."""

    chances: tuple[float, ...]

    def for_study(self):
        return stats.rv_discrete(values=(range(len(self.chances)), self.chances))

    def of_scores(self, scores):
        return np.searchsorted(special.ndtri(np.cumsum(self.chances)[:-1]), scores).astype(float)


@dataclass(frozen=True)
class Inputs:
    """The laws of all inputs. The first two have this rank correlation."""

    laws: tuple[Continuous | Category, ...]
    correlation: float = 0.0

    def as_dict(self):
        return {f"x{place}": law.for_study() for place, law in enumerate(self.laws)}

    def for_study(self):
        return ot_rss.buildDistribution(self.as_dict(), {("x0", "x1"): self.correlation} if self.correlation else None)

    def with_law(self, place, **changes):
        laws = list(self.laws)
        laws[place] = replace(laws[place], **changes)
        return replace(self, laws=tuple(laws))

    def of_scores(self, scores):
        pearson = 2 * np.sin(np.pi / 6 * self.correlation)
        columns = list(scores.T)
        columns[1] = pearson * columns[0] + np.sqrt(1 - pearson**2) * columns[1]
        return np.column_stack([law.of_scores(column) for law, column in zip(self.laws, columns, strict=True)])


def random_direction(dimension, rng):
    """Return a unit vector in which a few inputs dominate."""
    vector = rng.standard_normal(dimension) * rng.exponential(size=dimension)
    return vector / np.linalg.norm(vector)


class Response:
    """A slope along one random direction, with a bend, a twist and often a kink along others."""

    def __init__(self, dimension, rng):
        self.directions = np.array([random_direction(dimension, rng) for _ in range(4)])
        self._growth = rng.uniform(-0.1, 0.2)
        self._bend, self._twist, self._wave = rng.normal(0, [0.1, 0.1, 0.2])
        self._kink = rng.normal(0, 0.7) * (rng.random() < 0.6)
        self._kink_place = rng.uniform(-0.5, 2.5)

    def __call__(self, inputs):
        main, bent, twisted, kinked = self.directions @ inputs[:, : self.directions.shape[1]].T
        slope = np.expm1(self._growth * main) / self._growth
        smooth = self._bend * bent**2 + self._twist * main * twisted + self._wave * np.sin(1.5 * twisted)
        return 10 + slope + smooth + self._kink * np.maximum(kinked - self._kink_place, 0)


class Instability:
    """A solver fails where this is large. Its border is flat, bent, a corner, or two separate planes."""

    def __init__(self, response, rng):
        dimension = response.directions.shape[1]
        leaning = rng.uniform(0, 2) * response.directions[0] + random_direction(dimension, rng)
        self._directions = np.array([leaning / np.linalg.norm(leaning), random_direction(dimension, rng)])
        self.shape = rng.choice(["flat", "flat", "flat", "bent", "corner", "two planes"])
        self._bend = rng.normal(0, 0.15)

    def __call__(self, inputs):
        first, second = self._directions @ inputs[:, : self._directions.shape[1]].T
        if self.shape == "bent":
            return first + self._bend * second**2
        if self.shape == "corner":
            return np.minimum(first, second + 1)
        return np.maximum(first, second) if self.shape == "two planes" else first


class Population:
    """Weighted values of one output, and their statistics."""

    def __init__(self, values, weights):
        self.values, self.weights = values, weights / weights.sum()

    @cached_property
    def mean(self):
        return self.weights @ self.values

    @cached_property
    def deviation(self):
        return np.sqrt(self.weights @ np.square(self.values - self.mean))

    def moment(self, order):
        return self.weights @ ((self.values - self.mean) / self.deviation) ** order

    @cached_property
    def _cdf(self):
        order = np.argsort(self.values)
        return self.values[order], np.cumsum(self.weights[order])

    def quantile(self, level):
        values, cdf = self._cdf
        return float(values[np.searchsorted(cdf, level)])

    def superquantile(self, level):
        quantile = self.quantile(level)
        return quantile + self.weights @ np.maximum(self.values - quantile, 0) / (1 - level)


class Ripple:
    """A rough term that a surrogate learns slowly, and that a coarse model gets right."""

    def __init__(self, dimension, rng):
        self._directions = rng.standard_normal((3, dimension)) / np.sqrt(dimension)

    def __call__(self, inputs):
        first, second, third = self._directions @ inputs[:, : self._directions.shape[1]].T
        return 0.25 * np.abs(first - second) + 0.15 * np.sin(4 * third)


class Discretisation:
    """The errors of a coarse model: a shift, a factor, a smooth error of some size, and a rough one."""

    def __init__(self, dimension, rng):
        self._smooth, self._rough = Response(dimension, rng), Ripple(dimension, rng)
        self._shift, self._factor = rng.normal(0, 1), rng.uniform(0.7, 1.3)
        self._size = 10 ** rng.uniform(-1.7, -0.7)

    def __call__(self, outputs, inputs):
        return self._shift + self._factor * outputs + self._size * (self._smooth(inputs) + self._rough(inputs))
