"""Twins of odd runs. They have no weight, and only ask a question.

A glitch looks like a narrow feature of the model. A twin, which is a second run very near, tells them apart.
"""

from dataclasses import dataclass

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation import formulas
from ot_rss.estimation.influence import Posterior


@dataclass(frozen=True, eq=False)
class Twins:
    """``values`` has the guiding columns of each run, and ``expected`` what was predicted before it was made.

    ``pairs`` has rows of a run and its twin.
    """

    values: Array
    expected: Posterior
    scores: Array
    weights: Array
    pairs: Array

    @property
    def _deviation(self) -> Array:
        values = np.ma.masked_invalid(self.values)
        filled = np.ma.filled(values - np.ma.median(values, axis=0), 0.0)
        return np.maximum(np.sqrt(formulas.variance(filled, self.weights)), 1e-3 * np.abs(filled).max(axis=0) + 1e-300)

    @property
    def _gaps(self) -> Array:
        return np.nan_to_num(np.abs(self.values[self.pairs[:, 0]] - self.values[self.pairs[:, 1]]))

    @property
    def differ(self) -> Array:
        """For each pair. Far out, a smooth model is steeper."""
        far = np.abs(
            np.nan_to_num(self.values[self.pairs[:, 1]] - np.ma.median(np.ma.masked_invalid(self.values), axis=0))
        )
        return np.asarray((self._gaps > SETTINGS.least_noise * (self._deviation + np.ma.filled(far, 0))).any(axis=1))

    def left_out(self, glitches_known: bool) -> Array:
        """The runs that must not teach: one of each pair and, where glitches are known, those that await a twin."""
        marked = np.zeros(len(self.values), dtype=bool)
        marked[np.where(self.differ, *self.pairs.T)] = True
        return marked | (self._oddities(self.expected) > 0) & glitches_known

    def _oddities(self, *predictions: Posterior) -> Array:
        """In standard deviations, for each run without a twin that none of the predictions came near. Else 0."""
        errors = np.array([np.abs(self.values - each.values) for each in predictions])
        spreads = np.array([each.toward(self.values) for each in predictions])
        sizes = np.nan_to_num(np.fmin.reduce(errors)) / self._deviation
        odd = (errors > SETTINGS.twin_surprise * spreads).any(axis=0) & (sizes > SETTINGS.twin_oddity)
        oddities = np.where(odd, sizes, 0).max(axis=1) * self.scores.any(axis=1)
        oddities[self.pairs[:, 0]] = oddities[self.pairs[~self.differ, 1]] = 0
        return oddities

    def standing_out(self, left_out: Posterior) -> Array:
        """The pairs that differ far more than the runs around them do from the fit. In the others that is noise."""
        errors, found = np.abs(self.values - left_out.values), []
        taught = np.flatnonzero(~np.isnan(errors).any(axis=1))
        for (run, twin), gaps in zip(self.pairs[self.differ], self._gaps[self.differ], strict=True):
            distances = np.square(self.scores[taught] - self.scores[twin]).sum(axis=1)
            around = np.median(errors[taught[np.argsort(distances)[: SETTINGS.glitch_neighbours]]], axis=0)
            clear = gaps > np.maximum(SETTINGS.glitch_ratio * around, SETTINGS.twin_oddity * self._deviation)
            found += [(run, twin)] * bool((clear & ~(errors[twin] > gaps / 2)).any())
        return np.array(found, dtype=np.int64).reshape(-1, 2)

    def glitches(self, standing_out: Array, known: Array) -> Array:
        """With those ``known``, one pair for each. Until there is one, a second twin must agree with the first."""
        found = dict(known.tolist())
        for run, twin in standing_out.tolist():
            others = self.values[self.pairs[(self.pairs[:, 0] == run) & (self.pairs[:, 1] != twin), 1]]
            apart = np.abs(self.values[run] - self.values[twin])
            if len(known) or (SETTINGS.twin_agreement * np.abs(others - self.values[twin]) < apart).any():
                found.setdefault(run, twin)
        return np.array(sorted(found.items()), dtype=np.int64).reshape(-1, 2)

    def to_repeat(self, left_out: Posterior, standing_out: Array, glitches_known: bool, most: int) -> Array:
        """The runs that get a twin now."""
        oddities = self._oddities(left_out, self.expected)
        spare = 1 + len(self.values) // SETTINGS.runs_per_twin - len(self.pairs)
        count = min(most if glitches_known else np.clip(spare, 0, 1), np.count_nonzero(oddities))
        once = [run for run in standing_out[:, 0] if (self.pairs[:, 0] == run).sum() == 1 and not glitches_known]
        return np.array([*once[:1], *np.argsort(-oddities)[:count]], dtype=np.int64)

    def may_be_noisy(self, left_out: Posterior) -> bool:
        """Whether the fit is rough, and no twin has told yet if that is noise."""
        errors = np.ma.median(np.ma.masked_invalid(np.abs(self.values - left_out.values)), axis=0)
        rough = np.ma.filled(errors > SETTINGS.least_noise * self._deviation, False).any()
        return bool(rough and not len(self.pairs) and len(self.values) >= SETTINGS.fewest_runs)

    def most_central(self) -> int:
        unfit = np.isnan(self.values).any(axis=1) | ~self.scores.any(axis=1)
        return int(np.argmin(np.where(unfit, np.inf, np.square(self.scores).sum(axis=1))))


def twin_scores(scores: Array, rng: np.random.Generator) -> Array:
    return scores + SETTINGS.twin_offset * rng.choice([-1, 1], scores.shape) * rng.uniform(0.5, 1, scores.shape)
