"""A Latin hypercube on a randomly shifted lattice, folded by the tent map (Hickernell, 2002).

Point i of n has the place i z modulo n on a circle, for each input with its own z. A z that shares a factor with n
puts several points at one place, and they then take the next places in turn. That admits even z for an even n, whose
points would otherwise come in mirrored pairs.
"""

from functools import lru_cache

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.strata.latin import HierarchicalLatin
from ot_rss.strata.layout import State

# The weight of each input in the criterion, for one input. It falls as they grow many.
_WEIGHT, _LEAST_WEIGHT = 1.5, 0.3
# The points times the candidates that are tried for each input, and the fewest candidates.
_EFFORT, _FEWEST_CANDIDATES = 2**17, 8
_MOST_SHARED = 2


class FoldedLattice(HierarchicalLatin):
    """``vectors`` has a generating vector for each doubling. An input whose z is 0 is shuffled instead.

    Each doubling comes in a random order. In the lattice's own, a part of the rows would be off-centre, and two designs
    would rise and fall together. A state without ``in_random_order`` is from before release 0.4.0, and keeps its order.
    """

    @classmethod
    def start(cls, dimension: int, first: int, rng: np.random.Generator, growth: int = 2) -> "FoldedLattice":
        state = super().start(dimension, first, rng, growth).state
        vectors = np.empty((0, dimension), dtype=np.int64)
        return cls(state | {"vectors": vectors, "shift": rng.random(dimension), "in_random_order": np.array(1)})

    def _plan(self, rng: np.random.Generator) -> State:
        size = self.size_above(self.planned + 1)
        if self.planned:  # the old points hold the even places, and the new ones take the odd
            vector, indices = _doubled(self.state["vectors"][-1], self.planned), np.arange(1, size, 2)
        else:
            vector, indices = rng.permutation(generating_vector(size, self._dimension)), np.arange(size)
        places = np.column_stack([_places(indices, z, size, rng) for z in vector.tolist()])
        if "in_random_order" in self.state:
            places = rng.permutation(places)
        return {"points": 1 - np.abs(2 * ((places / size + self.state["shift"]) % 1) - 1), "vectors": vector[None]}


def _places(indices: Array, z: int, size: int, rng: np.random.Generator) -> Array:
    """Each of ``indices`` once, in the order of their products with z."""
    if z == 0:
        return rng.permutation(indices)
    if np.gcd(z, size) == 1:
        return indices * z % size
    places = np.empty_like(indices)
    places[np.argsort(indices * z % size, kind="stable")] = indices
    return places


def _kernel(size: int, dimension: int) -> tuple[Array, Array, Array]:
    """One input's factor of the squared worst-case error, by place. And the indices that count, with how often."""
    places, indices = np.arange(size) / size, np.arange(size // 2 + 1)
    weight = max(_WEIGHT / np.sqrt(dimension), _LEAST_WEIGHT)
    return 1 + 6 * weight * (places * (places - 1) + 1 / 6), indices, np.where(2 * indices % size, 2.0, 1.0)


@lru_cache(maxsize=16)
def generating_vector(size: int, dimension: int) -> Array:
    """Component by component (Sloan, Kuo and Joe, 2002), from a sample of the candidates if they are many.

    Once no candidate beats a shuffled column, the other inputs get that. So no two columns repeat.
    """
    (factors, indices, product), rng = _kernel(size, dimension), np.random.default_rng(0)
    left = indices[1:][np.gcd(indices[1:], size) <= _MOST_SHARED]
    shuffled = np.append(factors[0], np.full(len(indices) - 1, factors[1:].sum() / max(size - 1, 1)))
    vector: list[int] = []
    while len(left) and len(vector) < dimension:
        count = max(_EFFORT // size, _FEWEST_CANDIDATES)
        tried = left[:1] if not vector else left if len(left) <= count else left[rng.choice(len(left), count, False)]
        errors = [_column(factors, indices, z) @ product for z in tried.tolist()]
        if vector and min(errors) > shuffled @ product:
            break
        vector.append(int(tried[np.argmin(errors)]))
        product = product * _column(factors, indices, vector[-1])
        left, product = left[left != vector[-1]], product / product.max()
    return np.pad(np.array(vector, dtype=np.int64), (0, dimension - len(vector)))


def _column(factors: Array, indices: Array, z: int) -> Array:
    """Points that share a place end up side by side."""
    places = indices * z % len(factors)
    places[1:][places[1:] == 0] = 1
    return factors[places]


def _doubled(vector: Array, size: int) -> Array:
    """Each z stays, or gains ``size``. Either keeps the old points."""
    (factors, indices, product), doubled = _kernel(2 * size, len(vector)), vector.copy()
    for place in np.flatnonzero(vector):
        doubled[place] = min(
            (vector[place], vector[place] + size), key=lambda z: _column(factors, indices, z) @ product
        )
        product = product * _column(factors, indices, doubled[place])
        product /= product.max()
    return doubled
