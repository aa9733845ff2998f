"""A surrogate that knows a coarse model: a line in the coarse output, plus a Gaussian process of what is left.

Where no coarse run has been made, a surrogate of the coarse model stands in for one. This is the recursive form of
co-kriging (Le Gratiet and Garnier, "Recursive co-kriging model for design of computer experiments with multiple levels
of fidelity", 2014).
"""

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Posterior
from ot_rss.surrogates.protocol import Surrogate
from ot_rss.surrogates.scales import Coordinates
from ot_rss.surrogates.selection import Fit, Hyperparameters


class _WithCoarseOutput(Coordinates):
    """The coordinates of the inputs, and of a last column that is standardised already."""

    def __init__(self, of_inputs: Coordinates) -> None:
        self._of_inputs = of_inputs
        self.input_scales = of_inputs.input_scales

    def __call__(self, inputs: Array, input_scale: int) -> Array:
        return np.column_stack([self._of_inputs(inputs[:, :-1], input_scale), inputs[:, -1].clip(-1e4, 1e4)])


class Line:
    """The straight line between each column of a coarse model and the same column of the main one.

    ``coarse`` and ``outputs`` have the shape (runs, columns), and are NaN where a run lacks them.
    """

    def __init__(self, coarse: Array, outputs: Array) -> None:
        is_paired = ~np.isnan(coarse + outputs).any(axis=1)
        self.centre = coarse[is_paired].mean(axis=0)
        self.spread = np.maximum(coarse[is_paired].std(axis=0), 1e-100)
        self._main_centre = outputs[is_paired].mean(axis=0)
        covariances = ((coarse - self.centre) * (outputs - self._main_centre))[is_paired].mean(axis=0)
        self.slope = covariances / np.square(self.spread)
        self._slope_back = covariances / np.maximum(outputs[is_paired].var(axis=0), 1e-200)

    def __call__(self, coarse: Array) -> Array:
        return self._main_centre + self.slope * (coarse - self.centre)

    def back(self, outputs: Array) -> Array:
        """Return what the coarse model would likely give where the main one gives these outputs."""
        return self.centre + self._slope_back * (outputs - self._main_centre)


class TwoLevelFit:
    """A fit of some columns, from the inputs and from the same columns of the coarse model.

    Parameters
    ----------
    paired : array of shape (runs, columns)
        What the coarse model gave at each main run, or NaN.
    of_coarse : Surrogate
        It predicts that from the inputs. Its last runs stand for the main runs, from which it learns where they have no
        coarse run.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        inputs: Array,
        outputs: Array,
        paired: Array,
        line: Line,
        of_coarse: Surrogate,
        start: Hyperparameters | None,
        reconsider: bool,
    ) -> None:
        self._inputs = inputs
        self._paired = paired
        self._line = line
        self._of_coarse = of_coarse
        # Most of what a good coarse model leaves is too rough to learn from a few runs, and a flexible fit would be
        # too sure of it.
        extended = self._extended(inputs, paired)
        rest = outputs - line(paired)
        self.fit = Fit(_WithCoarseOutput(coordinates), extended, rest, start, reconsider, prefers_simple=True)

    def _extended(self, inputs: Array, coarse: Array) -> Array:
        return np.column_stack([inputs, (coarse[:, 0] - self._line.centre[0]) / self._line.spread[0]])

    def mean(self, inputs: Array) -> Array:
        """Return the predictions from the inputs alone."""
        coarse = self._of_coarse.mean(inputs)
        return self._line(coarse) + self.fit.mean(self._extended(inputs, coarse))

    def posterior(self, inputs: Array) -> Posterior:
        """Return the predictions from the inputs alone, with their standard errors."""
        return self.posteriors(inputs, None)[0]

    def posteriors(self, inputs: Array, coarse: Array | None) -> tuple[Posterior, Posterior]:
        """Return the predictions before the coarse runs at these inputs, and after they have given ``coarse``.

        A coarse run that failed is NaN, and changes nothing. With None, each is taken to give just what is expected.
        """
        expected = self._of_coarse.posterior(inputs)
        as_expected = self._given(inputs, expected.values)
        before = self._widened(as_expected, expected)
        if coarse is None:
            return before, as_expected
        failed = np.isnan(coarse).any(axis=1, keepdims=True)
        after = self._given(inputs, np.where(failed, expected.values, coarse))
        return before, Posterior(*np.where(failed, before, after))

    def _widened(self, as_expected: Posterior, coarse: Posterior) -> Posterior:
        """Return a posterior with the doubt about the coarse output added to its own."""
        slope = self._line.slope
        falls = np.maximum(slope * coarse.below, -slope * coarse.above)
        rises = np.maximum(slope * coarse.above, -slope * coarse.below)
        return Posterior(as_expected.values, np.hypot(as_expected.below, falls), np.hypot(as_expected.above, rises))

    def _given(self, inputs: Array, coarse: Array) -> Posterior:
        values, below, above = self.fit.posterior(self._extended(inputs, coarse))
        return Posterior(values + self._line(coarse), below, above)

    def left_out(self) -> Posterior:
        """Return the prediction of each run from all the other runs, and from its coarse run if it has one."""
        values, below, above = self.fit.left_out()
        tables = np.array([values + self._line(self._paired), below, above])
        coarse = np.array(self._of_coarse.left_out())[:, -len(values) :]
        rows = np.flatnonzero(~np.isnan(coarse).any(axis=(0, 2)))
        if len(rows):
            expected = Posterior(*coarse[:, rows])
            tables[:, rows] = self._widened(self._given(self._inputs[rows], expected.values), expected)
        return Posterior(*tables)
