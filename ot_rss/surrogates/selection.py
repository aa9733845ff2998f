"""The likeliest of several Gaussian processes, which differ in their scales and their smoothness."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.surrogates.gaussian_process import GaussianProcess, Kernel, Likelihood
from ot_rss.surrogates.scales import WARPS, Coordinates, Warp

# Later principal components are rougher, and matter less.
_COMPONENTS_TO_TUNE = 3


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """With the runs, they give a fit back exactly. One fit hands them on to the next, as its starting point."""

    input_scale: int
    warp: str
    kernel: Kernel

    def to_array(self) -> Array:
        return np.concatenate([[self.input_scale, WARPS.index(self.warp), self.kernel.smooth], self.kernel.parameters])

    @classmethod
    def from_array(cls, row: Array) -> "Hyperparameters":
        return cls(int(row[0]), WARPS[int(row[1])], Kernel(bool(row[2]), row[3:]))


Tuned = tuple[Hyperparameters, float]


class Fit:
    """A Gaussian process of some columns, in their own units. It leaves out the runs that lack one.

    With ``start`` it goes on from those hyperparameters, and only if ``reconsider`` does it try other forms too.
    """

    def __init__(
        self, coordinates: Coordinates, inputs: Array, outputs: Array, start: Hyperparameters | None, reconsider: bool
    ) -> None:
        known = np.flatnonzero(~np.isnan(outputs).any(axis=1))
        self._rows, self._runs = known[_spread_rows(len(known), SETTINGS.most_runs)], len(inputs)
        self._coordinates, self._inputs, self._outputs = coordinates, inputs[self._rows], outputs[self._rows]
        self._dimension = coordinates(inputs[:1], 0).shape[1]
        kinds = WARPS if outputs.shape[1] == 1 and SETTINGS.rescaling else WARPS[:1]
        self._warps = {kind: warp for kind in kinds if (warp := Warp.of(kind, self._outputs))}
        self.hyperparameters = best = self._likeliest(start, reconsider)
        self._warp = self._warps[best.warp]
        self._process = GaussianProcess(
            best.kernel, coordinates(self._inputs, best.input_scale), self._warp(self._outputs)
        )

    def mean(self, inputs: Array) -> Array:
        return self._warp.undone(self._process.mean(self._coordinates(inputs, self.hyperparameters.input_scale)))

    def posterior(self, inputs: Array) -> Posterior:
        return self._unwarped(
            *self._process.mean_and_spread(self._coordinates(inputs, self.hyperparameters.input_scale))
        )

    def left_out(self) -> Posterior:
        tables, process = np.full((3, self._runs, self._outputs.shape[1]), np.nan), self._process
        means = self._warp(self._outputs) - process.left_out_errors
        tables[:, self._rows] = self._unwarped(means, process.left_out_spreads)
        return Posterior(*tables)

    def _unwarped(self, mean: Array, spread: Array) -> Posterior:
        if self._warp.limits:
            mean = mean.clip(*self._warp.limits)
        middle, *ends = (self._warp.undone(mean + side * spread) for side in (0, -1, 1))
        return Posterior(middle, middle - np.minimum(*ends), np.maximum(*ends) - middle)

    def _likeliest(self, start: Hyperparameters | None, reconsider: bool) -> Hyperparameters:
        runs, (_, steps, ridge_steps) = SETTINGS.runs_to_tune, SETTINGS.steps
        starts = [start] if start and start.warp in self._warps else []
        if reconsider or not starts:
            starts += self._challengers(starts)
        best = min((self._tuned(each, runs, steps) for each in starts), key=_loss)
        ridge_inputs = min(len(self._rows) / SETTINGS.runs_per_ridge_input, SETTINGS.most_ridge_inputs)
        if reconsider and 1 < self._dimension <= ridge_inputs:
            ridge = self._likelihood(best[0], runs)[0].best_ridge(best[0].kernel)
            ridged = replace(best[0], kernel=best[0].kernel.with_ridge(ridge))
            best = min(best, self._tuned(ridged, runs, ridge_steps), key=_loss)
        return best[0]

    def _challengers(self, holders: list[Hyperparameters]) -> list[Hyperparameters]:
        """The best rough and the best smooth form, from a short search on some of the runs."""
        runs, (glance, steps, _) = SETTINGS.runs_to_compare, SETTINGS.steps
        scales = product(self._coordinates.input_scales if SETTINGS.rescaling else [0], self._warps)
        guess = Kernel.first_guess(False, self._dimension)
        rough = sorted((self._tuned(Hyperparameters(*each, guess), runs, glance) for each in scales), key=_loss)
        # A polynomial model is plain to a smooth kernel on its own scale, where a rough one may prefer another.
        starts = [rough[0][0], *(each for each, _ in rough[1:] if each.warp == "identity"), *holders]
        smooth = [self._tuned(replace(each, kernel=each.kernel.restarted(True)), runs, steps) for each in starts]
        return [rough[0][0], min(smooth, key=_loss)[0]]

    def _tuned(self, start: Hyperparameters, count: int, steps: int) -> Tuned:
        likelihood, log_slope = self._likelihood(start, count)
        kernel, loss = likelihood.tuned(start.kernel, steps)
        return replace(start, kernel=kernel), loss - log_slope

    def _likelihood(self, form: Hyperparameters, count: int) -> tuple[Likelihood, float]:
        """On about so many runs, and what the warp adds to its logarithm."""
        rows, warp = _spread_rows(len(self._inputs), max(count, 3 * self._dimension)), self._warps[form.warp]
        points, outputs = self._coordinates(self._inputs[rows], form.input_scale), self._outputs[rows]
        return Likelihood(points, warp(outputs)[:, :_COMPONENTS_TO_TUNE]), float(warp.log_slopes(outputs).sum())


def _loss(candidate: Tuned) -> float:
    return candidate[1]


def _spread_rows(size: int, most: int) -> Array:
    """At most so many rows, evenly from the first to the last."""
    return np.arange(size) if size <= most else np.rint(np.linspace(0, size - 1, most)).astype(int)
