"""Changes of scale under which a model may be simpler: engineering models are often near products of powers."""

from dataclasses import dataclass

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array

WARPS = ("identity", "logarithm", "asinh")


def _centre_and_spread(values: Array) -> tuple[Array, Array]:
    low, centre, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
    return centre, np.where(high > low, (high - low) / 2.56, np.ptp(values, axis=0))


class Coordinates:
    """Standardised inputs, on one of three scales.

    Scale 0 leaves them as they are. Scale 1 takes the logarithm of a positive input where that has short tails, and
    scale 2 wherever it can. Both shorten any other long tail by an asinh.

    ``typical`` is a sample of the inputs, and ``extremes`` holds the least and the greatest of each.
    """

    def __init__(self, typical: Array, extremes: Array) -> None:
        self._varying = np.ptp(extremes, axis=0) > 0
        self._varying[0] |= not self._varying.any()
        typical, extremes = typical[:, self._varying], extremes[:, self._varying]
        both = np.vstack([typical, extremes])
        self._centre, spread = _centre_and_spread(both)
        self._spread = np.where(spread > 0, spread, 1)
        self._floor = np.where(extremes[0] > 0, extremes[0], 1.0)
        logs = np.log(np.maximum(both, self._floor))
        self._log_centre, log_spread = _centre_and_spread(logs)
        self._log_spread = np.where(log_spread > 0, log_spread, 1)
        positive, long = extremes[0] > 0, ~_short_tailed((both - self._centre) / self._spread)
        lognormal = positive & _short_tailed((logs - self._log_centre) / self._log_spread)
        nothing = np.zeros_like(positive)
        self._logarithmic, self._long = (nothing, lognormal, positive), (nothing, long & ~lognormal, long & ~positive)
        #: Those of the three that differ.
        self.input_scales = [0]
        if (lognormal | long).any():
            self.input_scales.append(1)
        if (positive & ~lognormal).any():
            self.input_scales.append(2)

    def __call__(self, inputs: Array, input_scale: int) -> Array:
        inputs = inputs if self._varying.all() else inputs[:, self._varying]
        points = (inputs - self._centre) / self._spread
        if input_scale:
            logs, long = self._logarithmic[input_scale], self._long[input_scale]
            positive = np.maximum(inputs[:, logs], self._floor[logs])
            points[:, logs] = (np.log(positive) - self._log_centre[logs]) / self._log_spread[logs]
            points[:, long] = 2 * np.arcsinh(points[:, long] / 2)
        return points.clip(-1e4, 1e4)


def _short_tailed(standardised: Array) -> Array:
    return np.abs(standardised).max(axis=0) < SETTINGS.long_tail


@dataclass(frozen=True, eq=False)
class Warp:
    """From outputs to the standardised values that are fitted, and back."""

    kind: str
    centre: Array
    spread: Array
    shift: Array | float = 0.0
    scale: Array | float = 1.0
    limits: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, kind: str, outputs: Array) -> "Warp | None":
        """None if these outputs do not allow it."""
        centre, spread = _centre_and_spread(outputs)
        if kind == "logarithm" and not (outputs * np.sign(centre) > 0).all():
            return None
        spread = np.where(spread > 0, spread, 1)
        values = cls(kind, centre, spread)(outputs)
        shift, scale = values.mean(axis=0), np.where(values.std(axis=0) > 0, values.std(axis=0), 1)
        # Undoing a warp magnifies whatever the fit does far from the runs.
        low, high = (values.min(axis=0) - shift) / scale, (values.max(axis=0) - shift) / scale
        room = np.minimum((high - low) / 2, 3 / scale)
        limits = None if kind == "identity" else (low - room, high + room)
        return cls(kind, centre, spread, shift, scale, limits)

    def __call__(self, outputs: Array) -> Array:
        if self.kind == "logarithm":
            return (np.log(outputs / self.centre) - self.shift) / self.scale
        values = (outputs - self.centre) / self.spread
        return ((np.arcsinh(values) if self.kind == "asinh" else values) - self.shift) / self.scale

    def undone(self, values: Array) -> Array:
        values = (values.clip(*self.limits) if self.limits else values) * self.scale + self.shift
        if self.kind == "identity":
            return self.centre + self.spread * values
        values = values.clip(-80, 80)
        return self.centre * np.exp(values) if self.kind == "logarithm" else self.centre + self.spread * np.sinh(values)

    def log_slopes(self, outputs: Array) -> Array:
        """They make the likelihoods of different warps comparable."""
        if self.kind == "logarithm":
            return -np.log(np.abs(outputs) * self.scale)
        stretch = np.hypot(1, (outputs - self.centre) / self.spread) if self.kind == "asinh" else np.ones_like(outputs)
        return -np.log(stretch * self.spread * self.scale)
