"""The likeliest of several Gaussian processes, which differ in their scales and their smoothness."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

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
    """The form of a fit. With the runs, they give that fit back exactly, and the next fit starts from them."""

    input_scale: int
    warp: str
    kernel: Kernel

    def to_array(self) -> Array:
        return np.concatenate([[self.input_scale, WARPS.index(self.warp), self.kernel.smooth], self.kernel.parameters])

    @classmethod
    def from_array(cls, row: Array) -> "Hyperparameters":
        return cls(int(row[0]), WARPS[int(row[1])], Kernel(bool(row[2]), row[3:]))

    @classmethod
    def from_row(cls, row: Array, dimension: int) -> tuple["Hyperparameters | None", "Hyperparameters | None"]:
        """Return those of a fit in so many dimensions, and those of any second fit that follows them in a row."""
        length = 3 + len(Kernel.first_guess(False, dimension).parameters)
        first, second = (cls.from_array(part) if len(part) else None for part in np.split(row, [length]))
        return first, second


class _Tuned(NamedTuple):
    """Hyperparameters with their loss, which is minus the logarithm of their likelihood."""

    form: Hyperparameters
    loss: float


class Fit:
    """A Gaussian process of some columns, in their own units. It leaves out the runs that lack one.

    With ``start`` it goes on from those hyperparameters, and only if ``reconsider`` does it try other forms too.
    If it ``prefers_simple``, its inputs share one length, unless their own lengths are far likelier.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        inputs: Array,
        outputs: Array,
        start: Hyperparameters | None,
        reconsider: bool,
        prefers_simple: bool = False,
    ) -> None:
        known = np.flatnonzero(~np.isnan(outputs).any(axis=1))
        self._runs = len(inputs)
        self._rows = known[_spread_rows(len(known), SETTINGS.most_runs)]
        self._inputs = inputs[self._rows]
        self._outputs = outputs[self._rows]
        self._coordinates = coordinates
        self._dimension = coordinates(inputs[:1], 0).shape[1]

        # A warp is another scale for the output, such as its logarithm. Several columns stay on their own scale.
        kinds = WARPS if outputs.shape[1] == 1 and SETTINGS.rescaling else WARPS[:1]
        self._warps = {kind: warp for kind in kinds if (warp := Warp.of(kind, self._outputs))}

        if prefers_simple:
            self._form, self.hyperparameters = self._simple_or_likeliest(start, reconsider)
        else:
            self._form = self.hyperparameters = self._likeliest(start, reconsider).form
        self._warp = self._warps[self._form.warp]
        self._process = GaussianProcess(self._form.kernel, self._points(self._inputs), self._warp(self._outputs))

    def mean(self, inputs: Array) -> Array:
        """Return the predictions, with the shape (points, columns)."""
        return self._warp.undone(self._process.mean(self._points(inputs)))

    def posterior(self, inputs: Array) -> Posterior:
        """Return the predictions with their standard errors."""
        mean, spread = self._process.mean_and_spread(self._points(inputs))
        return self._unwarped(mean, spread)

    def left_out(self) -> Posterior:
        """Return the prediction of each run from all the others. It is NaN for a run that was not fitted."""
        means = self._warp(self._outputs) - self._process.left_out_errors
        tables = np.full((3, self._runs, self._outputs.shape[1]), np.nan)
        tables[:, self._rows] = self._unwarped(means, self._process.left_out_spreads)
        return Posterior(*tables)

    def _points(self, inputs: Array) -> Array:
        return self._coordinates(inputs, self._form.input_scale)

    def _unwarped(self, mean: Array, spread: Array) -> Posterior:
        """Return a posterior in the units of the output, where it reaches farther on one side than on the other."""
        if self._warp.limits:
            mean = mean.clip(*self._warp.limits)
        middle = self._warp.undone(mean)
        ends = self._warp.undone(mean - spread), self._warp.undone(mean + spread)
        return Posterior(middle, middle - np.minimum(*ends), np.maximum(*ends) - middle)

    def _likeliest(self, start: Hyperparameters | None, reconsider: bool) -> _Tuned:
        """Tune the forms that compete, and return the best, with one more ridge if that pays."""
        runs = SETTINGS.runs_to_tune
        forms = [start] if start and start.warp in self._warps else []
        if reconsider or not forms:
            forms += self._challengers(forms)
        best = _best(self._tuned(form, runs, SETTINGS.fitting_steps) for form in forms)

        most_inputs = min(len(self._rows) / SETTINGS.runs_per_ridge_input, SETTINGS.most_ridge_inputs)
        if reconsider and 1 < self._dimension <= most_inputs:
            likelihood, _ = self._likelihood(best.form, runs)
            ridge = likelihood.best_ridge(best.form.kernel)
            ridged = replace(best.form, kernel=best.form.kernel.with_ridge(ridge))
            best = _best([best, self._tuned(ridged, runs, SETTINGS.ridge_steps)])
        return best

    def _simple_or_likeliest(
        self, start: Hyperparameters | None, reconsider: bool
    ) -> tuple[Hyperparameters, Hyperparameters]:
        """Return the form to use, and the likeliest one, which must pay a price for the length of each input."""
        form = Hyperparameters(min(self._coordinates.input_scales[-1], 1), "identity", Kernel(False, np.empty(0)))
        likelihood, log_slope = self._likelihood(form, SETTINGS.runs_to_tune)
        kernel, loss = likelihood.tuned_simply()
        simple = replace(form, kernel=kernel)
        if len(self._rows) < SETTINGS.runs_per_length * self._dimension:
            return simple, simple
        best = self._likeliest(start, reconsider)
        pays = loss - log_slope - best.loss > SETTINGS.price_of_length * self._dimension
        return best.form if pays else simple, best.form

    def _challengers(self, holders: list[Hyperparameters]) -> list[Hyperparameters]:
        """Return the best rough form and the best smooth one, from a short search on some of the runs."""
        runs = SETTINGS.runs_to_compare
        input_scales = self._coordinates.input_scales if SETTINGS.rescaling else [0]
        guess = Kernel.first_guess(False, self._dimension)
        rough = [
            self._tuned(Hyperparameters(input_scale, warp, guess), runs, SETTINGS.comparing_steps)
            for input_scale, warp in product(input_scales, self._warps)
        ]
        best_rough, *others = (tuned.form for tuned in sorted(rough, key=lambda tuned: tuned.loss))

        # A polynomial model is plain to a smooth kernel on its own scale, where a rough one may prefer another.
        unwarped = [form for form in others if form.warp == "identity"]
        smooth = [replace(form, kernel=form.kernel.restarted(True)) for form in (best_rough, *unwarped, *holders)]
        best_smooth = _best(self._tuned(form, runs, SETTINGS.fitting_steps) for form in smooth)
        return [best_rough, best_smooth.form]

    def _tuned(self, start: Hyperparameters, runs: int, steps: int) -> _Tuned:
        likelihood, log_slope = self._likelihood(start, runs)
        kernel, loss = likelihood.tuned(start.kernel, steps)
        return _Tuned(replace(start, kernel=kernel), loss - log_slope)

    def _likelihood(self, form: Hyperparameters, runs: int) -> tuple[Likelihood, float]:
        """Return the likelihood of about so many runs, and what the warp adds to its logarithm."""
        rows = _spread_rows(len(self._inputs), max(runs, 3 * self._dimension))
        points = self._coordinates(self._inputs[rows], form.input_scale)
        outputs = self._outputs[rows]
        warp = self._warps[form.warp]
        return Likelihood(points, warp(outputs)[:, :_COMPONENTS_TO_TUNE]), float(warp.log_slopes(outputs).sum())


def _best(candidates: Iterable[_Tuned]) -> _Tuned:
    return min(candidates, key=lambda tuned: tuned.loss)


def _spread_rows(size: int, most: int) -> Array:
    """Return at most so many rows, evenly from the first to the last."""
    return np.arange(size) if size <= most else np.rint(np.linspace(0, size - 1, most)).astype(int)
