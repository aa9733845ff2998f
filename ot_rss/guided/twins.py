"""Twins of odd runs. A twin is a probe: it has no weight, and only asks a question.

A glitch looks like a narrow feature of the model. A twin, which is a second run very near, tells them apart.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation import formulas
from ot_rss.estimation.influence import Posterior


@dataclass(frozen=True, eq=False)
class Twins:
    """The runs of a study, of which some have a twin.

    Attributes
    ----------
    values : array of shape (runs, columns)
        The columns that guide the study. They are NaN where a run failed.
    expected : Posterior of the same shape
        What was predicted of each run before it was made.
    scores : array of shape (runs, inputs)
    weights : array of shape (runs,)
    pairs : array of shape (twins, 2)
        Each row has a run and its twin.
    """

    values: Array
    expected: Posterior
    scores: Array
    weights: Array
    pairs: Array

    @cached_property
    def _from_median(self) -> Array:
        """The values less their median, and 0 where a run failed."""
        values = np.ma.masked_invalid(self.values)
        return np.ma.filled(values - np.ma.median(values, axis=0), 0.0)

    @cached_property
    def _deviation(self) -> Array:
        """The standard deviation of each column, which is never nothing beside its range."""
        deviation = np.sqrt(formulas.variance(self._from_median, self.weights))
        return np.maximum(deviation, 1e-3 * np.abs(self._from_median).max(axis=0) + 1e-300)

    @cached_property
    def _differences(self) -> Array:
        """How far each run lies from its twin, with the shape (twins, columns)."""
        runs, twins = self.pairs.T
        return np.nan_to_num(np.abs(self.values[runs] - self.values[twins]))

    @cached_property
    def differ(self) -> Array:
        """Whether each pair differs by more than a smooth model would, which is steeper far out."""
        scale = self._deviation + np.abs(self._from_median[self.pairs[:, 1]])
        return np.asarray((self._differences > SETTINGS.least_noise * scale).any(axis=1))

    def not_to_teach(self, glitches_known: bool) -> Array:
        """Mark the runs that the surrogate must not learn from.

        Those are one of each pair and, once the solver is known to glitch, the odd runs that await their twin.
        """
        runs, twins = self.pairs.T
        marked = np.zeros(len(self.values), dtype=bool)
        marked[np.where(self.differ, runs, twins)] = True
        if glitches_known:
            marked |= self._oddities(self.expected) > 0
        return marked

    def _oddities(self, *predictions: Posterior) -> Array:
        """Return the error, in standard deviations, of each odd run that has no twin yet, and 0 for the others."""
        errors = np.array([np.abs(self.values - each.values) for each in predictions])
        spreads = np.array([each.toward(self.values) for each in predictions])
        least_errors = np.nan_to_num(np.fmin.reduce(errors)) / self._deviation
        is_surprising = (errors > SETTINGS.twin_surprise * spreads).any(axis=0)
        is_odd = is_surprising & (least_errors > SETTINGS.twin_oddity)

        oddities = np.where(is_odd, least_errors, 0).max(axis=1)
        oddities[~self._has_scores] = 0
        oddities[self.pairs[:, 0]] = 0
        oddities[self.pairs[~self.differ, 1]] = 0
        return oddities

    @property
    def _has_scores(self) -> Array:
        """Whether the scores of each run are known. Release 0.1.0 did not keep them."""
        return np.asarray(self.scores.any(axis=1))

    def standing_out(self, left_out: Posterior) -> Array:
        """Return the pairs that differ far more than the runs around them do from the fit. The others show noise."""
        errors = np.abs(self.values - left_out.values)
        taught = np.flatnonzero(~np.isnan(errors).any(axis=1))
        found = []
        for (run, twin), difference in zip(self.pairs[self.differ], self._differences[self.differ], strict=True):
            distances = np.square(self.scores[taught] - self.scores[twin]).sum(axis=1)
            neighbours = taught[np.argsort(distances)[: SETTINGS.glitch_neighbours]]
            error_around = np.median(errors[neighbours], axis=0)
            least = np.maximum(SETTINGS.glitch_ratio * error_around, SETTINGS.twin_oddity * self._deviation)
            twin_is_odd = errors[twin] > difference / 2
            if ((difference > least) & ~twin_is_odd).any():
                found.append((run, twin))
        return np.array(found, dtype=np.int64).reshape(-1, 2)

    def glitches(self, standing_out: Array, known: Array) -> Array:
        """Return a pair for each glitch, with those ``known``. The first needs a second twin that agrees."""
        found = dict(known.tolist())
        for run, twin in standing_out.tolist():
            other_twins = self.pairs[(self.pairs[:, 0] == run) & (self.pairs[:, 1] != twin), 1]
            between_twins = np.abs(self.values[other_twins] - self.values[twin])
            from_run = np.abs(self.values[run] - self.values[twin])
            if len(known) or (SETTINGS.twin_agreement * between_twins < from_run).any():
                found.setdefault(run, twin)
        return np.array(sorted(found.items()), dtype=np.int64).reshape(-1, 2)

    def to_repeat(self, left_out: Posterior, standing_out: Array, glitches_known: bool, most: int) -> Array:
        """Return the runs that get a twin now."""
        oddities = self._oddities(left_out, self.expected)
        oddest = np.argsort(-oddities)[: np.count_nonzero(oddities)]
        if glitches_known:
            return oddest[:most].astype(np.int64)
        # Until a glitch is known, twins are rationed, and a run that stands out gets a second one.
        spare = 1 + len(self.values) // SETTINGS.runs_per_twin - len(self.pairs)
        with_one_twin = [run for run in standing_out[:, 0] if (self.pairs[:, 0] == run).sum() == 1]
        return np.array([*with_one_twin[:1], *oddest[: np.clip(spare, 0, 1)]], dtype=np.int64)

    def may_be_noisy(self, left_out: Posterior) -> bool:
        """Return whether the fit is rough, and no twin has told yet if that is noise."""
        if len(self.pairs) or len(self.values) < SETTINGS.fewest_runs:
            return False
        errors = np.ma.median(np.ma.masked_invalid(np.abs(self.values - left_out.values)), axis=0)
        return bool(np.ma.filled(errors > SETTINGS.least_noise * self._deviation, False).any())

    def most_central(self) -> int:
        """Return the sound run that lies nearest to the centre."""
        is_usable = ~np.isnan(self.values).any(axis=1) & self._has_scores
        return int(np.argmin(np.where(is_usable, np.square(self.scores).sum(axis=1), np.inf)))


def twin_scores(scores: Array, rng: np.random.Generator) -> Array:
    """Return a point very near to each of these, with every score changed."""
    return scores + SETTINGS.twin_offset * rng.choice([-1, 1], scores.shape) * rng.uniform(0.5, 1, scores.shape)
