"""The likeliest of several Gaussian processes, which differ in their scales and their smoothness."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ot_rss._checks import Array
from ot_rss.surrogates.gaussian_process import GaussianProcess, Kernel, tuned
from ot_rss.surrogates.scales import WARPS, Coordinates, Warp

# The runs on which the forms are compared, the kernel is tuned, and the process is conditioned.
_RUNS_TO_COMPARE = 80
_RUNS_TO_TUNE = 200
_MOST_RUNS = 1024


@dataclass(frozen=True, eq=False)
class Form:
    """What one fit hands on to the next, as its starting point."""

    tamed: bool
    warp: str
    kernel: Kernel

    def to_array(self) -> Array:
        return np.concatenate([[self.tamed, WARPS.index(self.warp), self.kernel.smooth], self.kernel.logs])

    @classmethod
    def from_array(cls, row: Array) -> "Form":
        return cls(bool(row[0]), WARPS[int(row[1])], Kernel(bool(row[2]), row[3:]))


class Fit:
    """A Gaussian process of some columns, in their own units.

    With ``earlier`` it goes on from that form, and only if ``reconsider`` does it try the others too.
    """

    def __init__(
        self, coordinates: Coordinates, inputs: Array, outputs: Array, earlier: Form | None, reconsider: bool
    ) -> None:
        rows = _spread_rows(len(inputs), _MOST_RUNS)
        self._coordinates, self._inputs, self._outputs = coordinates, inputs[rows], outputs[rows]
        kinds = WARPS if outputs.shape[1] == 1 else WARPS[:1]
        self._warps = {kind: warp for kind in kinds if (warp := Warp.of(kind, self._outputs))}
        forms = [earlier] if earlier and earlier.warp in self._warps else []
        if reconsider or not forms:
            forms += self._challengers()
        dimension = len(forms[0].kernel.logs) - 5
        self.form = min((self._tuned(form, max(_RUNS_TO_TUNE, 4 * dimension), 15) for form in forms), key=_loss)[0]
        self._warp = self._warps[self.form.warp]
        values = self._warp(self._outputs)
        self._process = GaussianProcess(self.form.kernel, coordinates(self._inputs, self.form.tamed), values)
        #: By the row of each run that was used, its output less the prediction made without it.
        self.left_out_errors = np.full(outputs.shape, np.nan)
        self.left_out_errors[rows] = self._outputs - self._warp.undone(values - self._process.left_out_errors)

    def predict(self, inputs: Array) -> Array:
        return self._warp.undone(self._process.mean(self._coordinates(inputs, self.form.tamed)))

    def predict_with_spreads(self, inputs: Array) -> tuple[Array, Array, Array]:
        """The predictions, and their standard errors downward and upward."""
        mean, spread = self._process.mean_and_spread(self._coordinates(inputs, self.form.tamed))
        if self._warp.limits:
            mean = mean.clip(*self._warp.limits)
        middle, *ends = (self._warp.undone(mean + side * spread) for side in (0, -1, 1))
        return middle, middle - np.minimum(*ends), np.maximum(*ends) - middle

    def _challengers(self) -> list[Form]:
        """The best scales for a rough kernel, and the best for a smooth one."""
        dimension = self._coordinates(self._inputs[:1], False).shape[1]
        scales = product((False, True)[: 1 + self._coordinates.can_tame], self._warps)
        count = max(_RUNS_TO_COMPARE, 2 * dimension)
        guess = Kernel.first_guess(False, dimension)
        rough = sorted((self._tuned(Form(*each, guess), count, 15) for each in scales), key=_loss)
        smooth = [replace(form, kernel=Kernel(True, _shortened(form.kernel.logs))) for form, _ in rough[:2]]
        return [rough[0][0], min((self._tuned(form, count, 15) for form in smooth), key=_loss)[0]]

    def _tuned(self, form: Form, count: int, steps: int) -> tuple[Form, float]:
        rows, warp = _spread_rows(len(self._inputs), count), self._warps[form.warp]
        # Later principal components are rougher, and matter less.
        values = warp(self._outputs[rows])[:, :3]
        kernel, loss = tuned(form.kernel, self._coordinates(self._inputs[rows], form.tamed), values, steps)
        return replace(form, kernel=kernel), loss - warp.log_slope(self._outputs[rows])


def _shortened(logs: Array) -> Array:
    """A smooth kernel reaches as far as a rough one with shorter lengths, and needs some noise to start from."""
    return np.concatenate([logs[:4], [max(logs[4], np.log(1e-6))], logs[5:] - 0.7])


def _loss(candidate: tuple[Form, float]) -> float:
    return candidate[1]


def _spread_rows(size: int, most: int) -> Array:
    """At most so many rows, evenly from the first to the last."""
    return np.arange(size) if size <= most else np.rint(np.linspace(0, size - 1, most)).astype(int)
