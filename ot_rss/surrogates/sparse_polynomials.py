"""A sparse polynomial chaos that is quick enough to refit many times in one study.

OpenTURNS' LARS needs 3 to 30 s for one fit of 512 points, and a guided study makes dozens.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ot_rss._checks import Array

# A product of polynomials, as sorted (axis, degree) pairs.
Term = tuple[tuple[int, int], ...]

_DEGREE = 18
_FREE_DEGREE = 3
_MOST_TERMS = 160
_MOST_CANDIDATES = 2000
_PATIENCE = 25
# A score below which a better fit is not worth the time.
NEGLIGIBLE = 1e-11


def long_tailed(sample: Array) -> Array:
    """The columns that reach more than five standard deviations from their mean."""
    reach = np.abs(sample - sample.mean(axis=0)).max(axis=0)
    return (reach > 5 * sample.std(axis=0)) & (np.ptp(sample, axis=0) > 0)


class Polynomials:
    """Polynomials that are orthonormal on each column of a sample, by Stieltjes' recurrence.

    A column with a long tail gets the low degrees only: high ones fit the runs and run wild beyond them.
    """

    def __init__(self, sample: Array) -> None:
        self._centre = sample.mean(axis=0)
        self._steps: list[tuple[Array, Array]] = []
        x = sample - self._centre
        before, current, norm = np.zeros_like(x), np.ones_like(x), np.zeros(x.shape[1])
        degrees = np.where(long_tailed(sample), _FREE_DEGREE, _DEGREE)
        for degree in range(_DEGREE):
            shift = (x * current * current).mean(axis=0)
            following = (x - shift) * current - norm * before
            norm = np.sqrt(np.square(following).mean(axis=0))
            # An input with few values has few polynomials; the rest are zero.
            norm *= (norm > 1e-7 * x.std(axis=0) + 1e-14 * np.abs(self._centre)) & (degree < degrees)
            self._steps.append((shift, norm))
            before, current = current, following / np.where(norm > 0, norm, np.inf)

    def table(self, values: Array, axis: int, degree: int = _DEGREE) -> list[Array]:
        x = values - self._centre[axis]
        rows, last_norm = [np.zeros_like(x), np.ones_like(x)], 0.0
        for shift, norm in self._steps[:degree]:
            rows.append(((x - shift[axis]) * rows[-1] - last_norm * rows[-2]) / (norm[axis] or np.inf))
            last_norm = norm[axis]
        return rows[1:]

    def columns(self, inputs: Array, terms: list[Term], limits: Array) -> Iterable[Array]:
        degrees = dict(sorted(factor for term in terms for factor in term))
        tables = {axis: self.table(inputs[:, axis], axis, min(n, _FREE_DEGREE)) for axis, n in degrees.items()}
        for axis, degree in degrees.items():
            if degree > _FREE_DEGREE:
                tables[axis] += self.table(inputs[:, axis].clip(*limits[:, axis]), axis, degree)[_FREE_DEGREE + 1 :]
        return (_product(tables, term, len(inputs)) for term in terms)


@dataclass(frozen=True, eq=False)
class Chaos:
    """Beyond ``limits``, only the low degrees go on growing: the high ones would run wild."""

    polynomials: Polynomials
    terms: list[Term]
    coefficients: Array
    limits: Array

    @classmethod
    def fit(cls, polynomials: Polynomials, terms: list[Term], inputs: Array, outputs: Array) -> "Chaos":
        margin = 0.03 * np.ptp(inputs, axis=0)
        limits = np.array([inputs.min(axis=0) - margin, inputs.max(axis=0) + margin])
        matrix = np.column_stack(list(polynomials.columns(inputs, terms, limits)))
        norms = np.linalg.norm(matrix, axis=0)
        return cls(polynomials, terms, linalg.lstsq(matrix / norms, outputs, lapack_driver="gelsy")[0] / norms, limits)

    def leverage(self, runs: Array, inputs: Array) -> float:
        """By how much, on average over ``inputs``, the fit to these runs magnifies their squared errors."""
        fitted, others = (
            np.column_stack(list(self.polynomials.columns(x, self.terms, self.limits))) for x in (runs, inputs)
        )
        triangle = linalg.qr(fitted, mode="r")[0][: len(self.terms)]
        return float(np.square(linalg.solve_triangular(triangle, others.T, trans="T")).sum(axis=0).mean())

    def __call__(self, inputs: Array) -> Array:
        total = np.zeros(len(inputs))
        for coefficient, column in zip(
            self.coefficients, self.polynomials.columns(inputs, self.terms, self.limits), strict=True
        ):
            total += coefficient * column
        return total


def select_terms(
    polynomials: Polynomials, inputs: Array, outputs: Array, training: int, score: Callable[[Array], float]
) -> tuple[list[Term], float]:
    """Add the most useful term, one at a time, and keep the set that scores best on held-out rows.

    The first ``training`` rows are fitted, and ``score`` gets the predictions for the others.
    """
    size, dimension = inputs.shape
    tables = {axis: polynomials.table(inputs[:, axis], axis) for axis in range(dimension)}
    most = min(_MOST_TERMS, training // 2)
    candidates = _Candidates(tables, size, training, _MOST_CANDIDATES + 4 * dimension)
    basis, residual = np.empty((most, size)), outputs.copy()
    candidates.offer([(), *(((axis, n),) for n in (1, 2, 3, 4) for axis in range(dimension))], basis[:0], residual)
    chosen: list[Term] = []
    best, best_count, choice = np.inf, 1, 0
    while len(chosen) < most and len(chosen) < best_count + _PATIENCE and best > NEGLIGIBLE:
        known, column = basis[: len(chosen)], candidates.columns[choice].copy()
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
            column -= known[:, :training] @ column[:training] @ known
        basis[len(chosen)] = column = column / np.linalg.norm(column[:training])
        gain = column[:training] @ residual[:training]
        residual -= gain * column
        chosen.append(candidates.terms[choice])
        error = score((outputs - residual)[training:])
        if error < best:
            best, best_count = error, len(chosen)
        candidates.remove_direction(column, gain)
        candidates.offer(_neighbours(chosen[-1], dimension), basis[: len(chosen)], residual)
        choice, usefulness = candidates.most_useful()
        if usefulness <= 1e-26 * (outputs @ outputs):
            break
    return chosen[:best_count], best


class _Candidates:
    """Terms that may be added, with what each could still explain of the residual."""

    def __init__(self, tables: dict[int, list[Array]], size: int, training: int, capacity: int) -> None:
        self._tables, self._training = tables, training
        self.terms: list[Term] = []
        self._seen: set[Term] = set()
        self.columns = np.empty((capacity, size))
        self._novelty, self._overlap, self._cost = np.zeros((3, capacity))

    def offer(self, terms: list[Term], basis: Array, residual: Array) -> None:
        start, training = len(self.terms), self._training
        for term in terms:
            if term not in self._seen and len(self.terms) < len(self.columns):
                self.columns[len(self.terms)] = _product(self._tables, term, len(residual))
                self._cost[len(self.terms)] = 1.2 ** sum(degree for _, degree in term)
                self._seen.add(term)
                self.terms.append(term)
        added = slice(start, len(self.terms))
        norms = np.linalg.norm(self.columns[added, :training], axis=1)
        self.columns[added] /= np.where(norms > 0, norms, np.inf)[:, None]
        fitted = self.columns[added, :training]
        self._novelty[added] = (norms > 0) - np.square(fitted @ basis[:, :training].T).sum(axis=1)
        self._overlap[added] = fitted @ residual[:training]

    def remove_direction(self, direction: Array, gain: float) -> None:
        count = len(self.terms)
        along = self.columns[:count, : self._training] @ direction[: self._training]
        self._novelty[:count] -= np.square(along)
        self._overlap[:count] -= gain * along

    def most_useful(self) -> tuple[int, float]:
        # A term that nearly repeats the chosen ones fits the runs, but swings wildly between them.
        novelty = self._novelty[: len(self.terms)]
        usefulness = np.square(self._overlap[: len(self.terms)]) * (novelty > 1e-9) / (novelty + 1e-3)
        usefulness /= self._cost[: len(self.terms)]  # of two that fit alike, the lower degree is the safer
        return int(usefulness.argmax()), usefulness.max()


def _product(tables: dict[int, list[Array]], term: Term, size: int) -> Array:
    column = np.ones(size)
    for axis, degree in term:
        column *= tables[axis][degree]
    return column


def _neighbours(term: Term, dimension: int) -> list[Term]:
    # Two degrees up as well as one, since a symmetric model has no terms in between.
    degrees = dict(term)
    raised = ((axis, degrees.get(axis, 0) + step) for step in (1, 2) for axis in range(dimension))
    return [tuple(sorted((degrees | {axis: n}).items())) for axis, n in raised if n <= _DEGREE]
