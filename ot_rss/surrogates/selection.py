"""The likeliest of several Gaussian processes, which differ in their scales and their smoothness."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ot_rss._checks import Array
from ot_rss.surrogates.gaussian_process import GaussianProcess, Kernel, Likelihood
from ot_rss.surrogates.scales import WARPS, Coordinates, Warp

# The runs on which the forms are compared, the kernel is tuned, and the process is conditioned.
_RUNS_TO_COMPARE = 96
_RUNS_TO_TUNE = 200
_MOST_RUNS = 1024
_RUNS_PER_RIDGE_INPUT, _MOST_RIDGE_INPUTS = 8, 30


@dataclass(frozen=True, eq=False)
class Form:
    """What one fit hands on to the next, as its starting point."""

    tamed: int
    warp: str
    kernel: Kernel

    def to_array(self) -> Array:
        return np.concatenate([[self.tamed, WARPS.index(self.warp), self.kernel.smooth], self.kernel.parameters])

    @classmethod
    def from_array(cls, row: Array) -> "Form":
        return cls(int(row[0]), WARPS[int(row[1])], Kernel(bool(row[2]), row[3:]))


class Fit:
    """A Gaussian process of some columns, in their own units.

    With ``earlier`` it goes on from that form, and only if ``reconsider`` does it try others too.
    With ``thresholds``, only the side of each that an output is on matters, so runs far from them get slack.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        inputs: Array,
        outputs: Array,
        thresholds: Array,
        earlier: Form | None,
        reconsider: bool,
    ) -> None:
        self._rows = rows = _spread_rows(len(inputs), _MOST_RUNS)
        self._coordinates, self._inputs, self._outputs = coordinates, inputs[rows], outputs[rows]
        self._dimension = coordinates(inputs[:1], 0).shape[1]
        self._distances = np.abs(self._outputs[:, :1] - thresholds).min(axis=1) if len(thresholds) else 0.0 * rows
        kinds = WARPS if outputs.shape[1] == 1 else WARPS[:1]
        self._warps = {kind: warp for kind in kinds if (warp := Warp.of(kind, self._outputs))}
        forms = [earlier] if earlier and earlier.warp in self._warps else []
        if reconsider or not forms:
            forms += self._challengers(forms)
        best = min((self._tuned(form, _RUNS_TO_TUNE, 25) for form in forms), key=_loss)
        if reconsider and 1 < self._dimension <= min(len(rows) / _RUNS_PER_RIDGE_INPUT, _MOST_RIDGE_INPUTS):
            ridge = self._likelihood(best[0], _RUNS_TO_TUNE)[0].best_ridge(best[0].kernel)
            ridged = replace(best[0], kernel=best[0].kernel.with_ridge(ridge))
            best = min(best, self._tuned(ridged, _RUNS_TO_TUNE, 40), key=_loss)
        self.form = best[0]
        self._warp = self._warps[self.form.warp]
        values, points = self._warp(self._outputs), coordinates(self._inputs, self.form.tamed)
        self._process = GaussianProcess(self.form.kernel, points, values, self._slacks(self._warp))
        #: By the row of each run that was used, its output less the prediction made without it.
        self.left_out_errors = np.full(outputs.shape, np.nan)
        self.left_out_errors[rows] = self._outputs - self._warp.undone(values - self._process.left_out_errors)

    @cached_property
    def _rigid(self) -> tuple[GaussianProcess, Array]:
        """An untuned process, which cannot bend to explain one odd run away, and the rows that it knows."""
        rows = _spread_rows(len(self._inputs), _RUNS_TO_TUNE)
        points, values = self._coordinates(self._inputs[rows], self.form.tamed), self._warp(self._outputs[rows])
        return GaussianProcess(Kernel.first_guess(False, self._dimension), points, values, np.zeros(len(rows))), rows

    def doubts(self, inputs: Array) -> Array:
        """The standard errors of an untuned process."""
        mean, spread = self._rigid[0].mean_and_spread(self._coordinates(inputs, self.form.tamed))
        return np.abs(self._warp.undone(mean + spread) - self._warp.undone(mean - spread)) / 2

    def oddities(self) -> Array:
        """Like ``left_out_errors``, but of an untuned process, and 0 for a run that it does not know."""
        (rigid, rows), oddities = self._rigid, np.zeros(self.left_out_errors.shape)
        expected = self._warp.undone(self._warp(self._outputs[rows]) - rigid.left_out_errors)
        oddities[self._rows[rows]] = self._outputs[rows] - expected
        return oddities

    def predict(self, inputs: Array) -> Array:
        return self._warp.undone(self._process.mean(self._coordinates(inputs, self.form.tamed)))

    def predict_with_spreads(self, inputs: Array) -> tuple[Array, Array, Array]:
        """The predictions, and their standard errors downward and upward."""
        mean, spread = self._process.mean_and_spread(self._coordinates(inputs, self.form.tamed))
        if self._warp.limits:
            mean = mean.clip(*self._warp.limits)
        middle, *ends = (self._warp.undone(mean + side * spread) for side in (0, -1, 1))
        return middle, middle - np.minimum(*ends), np.maximum(*ends) - middle

    def _challengers(self, holders: list[Form]) -> list[Form]:
        """The best rough and the best smooth form, from a short search on some of the runs."""
        scales = list(product(self._coordinates.tamings, self._warps))
        guess = Kernel.first_guess(False, self._dimension)
        rough = sorted((self._tuned(Form(*each, guess), _RUNS_TO_COMPARE, 15) for each in scales), key=_loss)
        # A polynomial model is plain to a smooth kernel on its own scale, where a rough one may prefer another.
        starts = [rough[0][0], *(form for form, _ in rough[1:] if form.warp == "identity"), *holders]
        smooth = [
            self._tuned(replace(form, kernel=form.kernel.restarted(True)), _RUNS_TO_COMPARE, 25) for form in starts
        ]
        return [rough[0][0], min(smooth, key=_loss)[0]]

    def _slacks(self, warp: Warp) -> Array:
        slopes = np.exp(warp.log_slopes(self._outputs)[:, 0])
        return np.square(self._distances * slopes).clip(0, 1e6)

    def _tuned(self, form: Form, count: int, steps: int) -> tuple[Form, float]:
        likelihood, log_slope = self._likelihood(form, count)
        kernel, loss = likelihood.tuned(form.kernel, steps)
        return replace(form, kernel=kernel), loss - log_slope

    def _likelihood(self, form: Form, count: int) -> tuple[Likelihood, float]:
        """On about so many runs, and what the warp adds to its logarithm."""
        rows, warp = _spread_rows(len(self._inputs), max(count, 3 * self._dimension)), self._warps[form.warp]
        points = self._coordinates(self._inputs[rows], form.tamed)
        # Later principal components are rougher, and matter less.
        values = warp(self._outputs[rows])[:, :3]
        return Likelihood(points, values, self._slacks(warp)[rows]), float(warp.log_slopes(self._outputs[rows]).sum())


def _loss(candidate: tuple[Form, float]) -> float:
    return candidate[1]


def _spread_rows(size: int, most: int) -> Array:
    """At most so many rows, evenly from the first to the last."""
    return np.arange(size) if size <= most else np.rint(np.linspace(0, size - 1, most)).astype(int)
