"""Where a solver fails, learnt from which runs failed and which did not.

The border of the region is nearly a plane in the normal scores, with some bend and some ripple. Every border that parts
the failed runs from the sound ones is taken to be possible. Expectation propagation gives the mean and the spread of
them all, as in Minka's Bayes point machine ("Expectation propagation for approximate Bayesian inference", 2001).
A run where they disagree rules out about half of them, so a few dozen runs place a flat border.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array

#: From normal scores to a column for each category, which is 1 where an input has that value and 0 elsewhere.
Indicators = Callable[[Array], Array]

# Expectation propagation moves by this share of each step, and ends when no run's certainty changes by more.
_DAMPING, _SETTLED, _MOST_SWEEPS = 0.6, 0.01, 60
_RIPPLES = 8
_CERTAIN = 40.0
_POINTS_AT_ONCE = 4096


class FailingRegion:
    """The region that holds the runs marked ``failed`` and none of those marked ``sound``. It is empty if none failed.

    Parameters
    ----------
    scores : array of shape (runs, inputs)
        The normal scores of the runs.
    failed, sound : boolean arrays of shape (runs,)
        A run that is neither says nothing of the region.
    indicators : callable, optional
        The categories in which the solver may fail more readily.
    """

    def __init__(self, scores: Array, failed: Array, sound: Array, indicators: Indicators | None = None) -> None:
        self._scores, self._indicators = scores, indicators
        self._runs = int((failed | sound).sum())
        #: For each run: whether it failed with no other failure near, and whether a twin of it also succeeded.
        self.lone, self.scattered = _lone_and_scattered(scores, failed, sound)
        failed = failed & ~self.scattered
        self.is_empty = not failed.any()
        if self.is_empty:
            return
        self._caution = 1 + SETTINGS.border_caution / failed.sum()
        # The inputs in which the failed runs lie farthest out come first.
        ranking = np.argsort(-np.square(scores[failed]).mean(axis=0), kind="stable")
        self._axes = ranking[: SETTINGS.border_inputs]
        self._pairs = np.triu_indices(min(len(self._axes), SETTINGS.bending_inputs))
        self._frequencies = np.random.default_rng(0).standard_normal((len(self._axes), _RIPPLES))

        known = np.flatnonzero(failed | sound)[-2 * SETTINGS.most_runs :]
        signs = np.where(failed[known], 1.0, -1.0)
        self._mean, self._covariance = self._fitted(signs[:, None] * self._terms(scores[known]))

    def certainty(self, scores: Array) -> Array:
        """Return how many standard errors inside the region each point lies. Its normal CDF is the chance to fail."""
        if self.is_empty:
            return np.full(len(scores), -_CERTAIN)
        terms = self._terms(scores)
        variances = np.maximum(((terms @ self._covariance) * terms).sum(axis=1), 0) + SETTINGS.border_noise**2
        return (terms @ self._mean / (self._caution * np.sqrt(variances))).clip(-_CERTAIN, _CERTAIN)

    def holds(self, scores: Array) -> Array:
        """Return whether each point is more likely to fail than not."""
        if self.is_empty:
            return np.zeros(len(scores), dtype=bool)
        parts = np.array_split(scores, 1 + len(scores) // _POINTS_AT_ONCE)
        return np.concatenate([self._terms(part) @ self._mean > 0 for part in parts])

    @property
    def scattered_rate(self) -> float:
        """The share of the runs whose failure was scattered. Any point is taken to have this chance of it."""
        return float(self.scattered.sum() / max(self._runs, 1))

    def probes(self, rng: np.random.Generator) -> Array:
        """Return the scores of runs that ask what a few lone failures mean.

        A twin shows whether a failure has a region at all. The same run without its largest score shows whether that
        region reaches toward the centre, as a band does that was met far out in another input.
        """
        scores = self._scores[self.lone & ~self.scattered]
        wanted = SETTINGS.probed_failures if self.scattered.sum() < SETTINGS.many_failures else 0
        scores = scores[np.argsort(np.square(scores).sum(axis=1))[:wanted]]
        twins = scores + SETTINGS.twin_offset * rng.choice([-1, 1], scores.shape)
        inward = scores.copy()
        inward[np.arange(len(scores)), np.abs(scores).argmax(axis=1)] = 0
        return np.vstack([twins, inward[inward.any(axis=1)]])

    def _terms(self, scores: Array) -> Array:
        """Return the terms of a border at each point: slopes, bends, ripples, an offset and the categories.

        Each is scaled so that its coefficient has a prior variance of 1.
        """
        points = scores[:, self._axes] / np.sqrt(len(self._axes))
        first, second = self._pairs
        bends = SETTINGS.border_bend * (points[:, first] * points[:, second] - (first == second) / len(self._axes))
        phases = points @ self._frequencies
        ripples = SETTINGS.border_ripple / np.sqrt(_RIPPLES) * np.hstack([np.cos(phases), np.sin(phases)])
        categories = self._indicators(scores) if self._indicators else np.empty((len(scores), 0))
        offsets = SETTINGS.border_offset * np.column_stack([np.ones(len(scores)), categories])
        return np.hstack([points, bends, ripples, offsets])

    def _fitted(self, rows: Array) -> tuple[Array, Array]:
        """Return the mean and the covariance of all coefficients that make each row positive.

        Each row is a site of expectation propagation for a probit likelihood, and all are updated at once (Rasmussen
        and Williams, "Gaussian Processes for Machine Learning", 2006, equations 3.56 to 3.59).
        """
        priors = np.ones(rows.shape[1])
        precisions, shifts, certainties = np.zeros((3, len(rows)))
        for sweep in range(_MOST_SWEEPS):
            covariance = np.linalg.inv(np.diag(1 / priors) + rows.T @ (precisions[:, None] * rows))
            mean = covariance @ (rows.T @ shifts)
            variances = ((rows @ covariance) * rows).sum(axis=1)

            cavity_variances = 1 / np.maximum(1 / variances - precisions, 1e-6 / variances)
            cavity_means = cavity_variances * (rows @ mean / variances - shifts)
            spreads = np.sqrt(cavity_variances + SETTINGS.border_noise**2)
            before, certainties = certainties, (cavity_means / spreads).clip(-8, 8)
            if sweep and np.abs(certainties - before).max() < _SETTLED:
                break

            hazards = np.exp(-np.square(certainties) / 2 - special.log_ndtr(certainties)) / np.sqrt(2 * np.pi)
            steps = cavity_variances / spreads
            tilted_means = cavity_means + steps * hazards
            tilted_variances = cavity_variances - np.square(steps) * hazards * (hazards + certainties)
            precisions += _DAMPING * (1 / tilted_variances - 1 / cavity_variances - precisions)
            shifts += _DAMPING * (tilted_means / tilted_variances - cavity_means / cavity_variances - shifts)
            priors = self._priors(np.square(mean) + covariance.diagonal())

        # A multiple of the coefficients gives the same border, so their size is no source of doubt.
        along = covariance @ (mean / priors)
        return mean, covariance - np.outer(along, along) / max(along @ (mean / priors), 1e-300)

    def _priors(self, squares: Array) -> Array:
        """Return prior variances that favour the inputs with a large slope, since a solver fails through a few."""
        slopes = squares[: len(self._axes)]
        of_slopes = 1 + SETTINGS.border_sparsity * (slopes / slopes.mean() - 1)
        of_bends = of_slopes[self._pairs[0]] * of_slopes[self._pairs[1]]
        return np.concatenate([of_slopes, of_bends, np.ones(len(squares) - len(of_slopes) - len(of_bends))])


def _lone_and_scattered(scores: Array, failed: Array, sound: Array) -> tuple[Array, Array]:
    lone, scattered = np.zeros((2, len(scores)), dtype=bool)
    known = np.flatnonzero(failed | sound)
    for run in np.flatnonzero(failed):
        distances = np.abs(scores[known] - scores[run])
        nearest = np.argsort(np.square(distances).sum(axis=1))[1 : SETTINGS.failure_neighbours + 1]
        lone[run] = not failed[known[nearest]].any()
        scattered[run] = lone[run] and (distances[nearest].max(axis=1) < 1.5 * SETTINGS.twin_offset).any()
    return lone, scattered
