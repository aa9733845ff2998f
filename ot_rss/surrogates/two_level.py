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


class TwoLevelFit:
    """A fit of some columns, from the inputs and from the same columns of the coarse model.

    Parameters
    ----------
    coarse : array of shape (runs, columns)
        What the coarse model gave at each run, or NaN.
    of_coarse : Surrogate
        It predicts that from the inputs.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        inputs: Array,
        outputs: Array,
        coarse: Array,
        of_coarse: Surrogate,
        start: Hyperparameters | None,
        reconsider: bool,
    ) -> None:
        self._of_coarse = of_coarse
        is_paired = ~np.isnan(coarse + outputs).any(axis=1)
        self._centre = coarse[is_paired].mean(axis=0)
        deviations = coarse[is_paired] - self._centre
        variances = np.maximum(np.square(deviations).mean(axis=0), 1e-200)
        self._slope = (deviations * outputs[is_paired]).mean(axis=0) / variances
        self._spread = np.sqrt(variances[0])

        coarse = np.where(np.isnan(coarse), of_coarse.mean(inputs), coarse)
        self._line_at_runs = self._line(coarse)
        # Most of what a good coarse model leaves is too rough to learn from a few runs, and a flexible fit would be too sure.
        self.fit = Fit(
            _WithCoarseOutput(coordinates),
            self._extended(inputs, coarse),
            outputs - self._line_at_runs,
            start,
            reconsider,
            prefers_simple=True,
        )

    def _line(self, coarse: Array) -> Array:
        return self._slope * (coarse - self._centre)

    def _extended(self, inputs: Array, coarse: Array) -> Array:
        return np.column_stack([inputs, (coarse[:, 0] - self._centre[0]) / self._spread])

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
        expected, below, above = self._of_coarse.posterior(inputs)
        as_expected = self._given(inputs, expected)
        falls = np.maximum(self._slope * below, -self._slope * above)
        rises = np.maximum(self._slope * above, -self._slope * below)
        before = Posterior(as_expected.values, np.hypot(as_expected.below, falls), np.hypot(as_expected.above, rises))
        if coarse is None:
            return before, as_expected
        failed = np.isnan(coarse).any(axis=1, keepdims=True)
        after = self._given(inputs, np.where(failed, expected, coarse))
        return before, Posterior(*np.where(failed, before, after))

    def _given(self, inputs: Array, coarse: Array) -> Posterior:
        values, below, above = self.fit.posterior(self._extended(inputs, coarse))
        return Posterior(values + self._line(coarse), below, above)

    def left_out(self) -> Posterior:
        """Return the prediction of each run from its coarse run and from all the other runs."""
        values, below, above = self.fit.left_out()
        return Posterior(values + self._line_at_runs, below, above)
