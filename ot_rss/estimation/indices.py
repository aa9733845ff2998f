"""Sobol' indices, as statistics."""

from typing import Any

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.estimation.influence import Influence, VarianceShareInfluence
from ot_rss.estimation.statistics import BuiltIn, OfOutputs, Variance


class VarianceShare(Variance):
    """The variance, where a width is a share of it."""

    def width_scale(self, estimate: Array) -> Array:
        return np.ones_like(estimate)

    def influence_function(self, values: Array, weights: Array) -> Influence:
        return VarianceShareInfluence(self.on_arrays(values, weights), values, weights, self.influence_at, self.order)


class SobolIndices(OfOutputs):
    """One value per input, for each output in turn."""

    value_range = (0.0, 1.0)

    @property
    def guiding(self) -> BuiltIn:
        return VarianceShare()

    def in_words(self, output: str) -> str:
        return f"{'Total' if isinstance(self, TotalOrderIndices) else 'First-order'} share of the variance of {output}"

    def compute(self, sample: Any) -> Any:
        """Raise an error, because the outputs alone do not give Sobol' indices.

        Parameters
        ----------
        sample : WeightedSample
            It is not used.

        Returns
        -------
        None
            It never returns. Ask the result of a :class:`GuidedStratifiedAlgorithm` for the indices.

        Raises
        ------
        TypeError
            Always.
        """
        raise TypeError(f"{self!r} needs a study: ask the result of a GuidedStratifiedAlgorithm for it")


class FirstOrderIndices(SobolIndices):
    """The first-order Sobol' indices: the share of the variance that each input explains alone.

    There is one value per input, for each output in turn. The inputs must be independent.

    Parameters
    ----------
    output : str or int, optional
        The name or the index of the one output that the statistic is for. By default, it is for each output.
    """


class TotalOrderIndices(SobolIndices):
    """The total Sobol' indices: the share of the variance in which each input takes part.

    There is one value per input, for each output in turn. The inputs must be independent.

    Parameters
    ----------
    output : str or int, optional
        The name or the index of the one output that the statistic is for. By default, it is for each output.
    """
