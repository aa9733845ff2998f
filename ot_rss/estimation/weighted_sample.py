"""A sample whose points have weights."""

from typing import Any

import numpy as np
import openturns as ot

from ot_rss._pickling import Pickled
from ot_rss._support import validate
from ot_rss._support.convert import to_point, to_sample
from ot_rss._support.names import column_names, position_of
from ot_rss._support.validate import Array
from ot_rss.estimation import formulas

_MAXIMUM_BINS = 1_000_000


class WeightedSample(Pickled):
    """The statistics of ``ot.Sample``, for points with weights.

    The moments are those of the weighted points themselves. Unlike ``ot.Sample``, no n - 1 or other
    small-sample correction is applied: it assumes independent points, and would bias a stratified design.

    Parameters
    ----------
    sample : 2-d sequence of float
        One row per point.
    weights : sequence of float
        One non-negative weight per point. They are scaled to sum to 1.

    Raises
    ------
    ValueError
        If a value is not finite, if there is not one weight per point, or if the weights are negative or all zero.

    Examples
    --------
    >>> print(WeightedSample([[0.0], [4.0]], [0.75, 0.25]).computeVariance())
    [3]
    """

    def __init__(self, sample: Any, weights: Any) -> None:
        self._values = validate.finite_table(sample, "sample")
        self._names = column_names(sample, self._values.shape[1])
        mass = validate.floats(weights, "weights")
        if mass.shape != (len(self._values),):
            raise ValueError(f"weights has shape {mass.shape}, but sample has {len(self._values)} rows")
        bad = np.flatnonzero(~np.isfinite(mass) | (mass < 0))
        if bad.size:
            raise ValueError(f"weights must be finite and non-negative: see rows {validate.listed(bad)}")
        if not mass.any():
            raise ValueError("weights are all zero")
        mass /= mass.max()
        self._weights = mass / mass.sum()

    def __repr__(self) -> str:
        return f"WeightedSample(size={self.getSize()}, dimension={self.getDimension()})"

    def getSample(self) -> ot.Sample:
        """Return the points.

        Returns
        -------
        ot.Sample
            One row per point, and one column per component.
        """
        return to_sample(self._values, self._names)

    def getWeights(self) -> ot.Point:
        """Return the weights.

        Returns
        -------
        ot.Point
            One weight per point. The weights sum to 1.
        """
        return to_point(self._weights)

    def getSize(self) -> int:
        """Return the number of points.

        Returns
        -------
        int
            The number of rows, including those of weight zero.
        """
        return len(self._values)

    def getDimension(self) -> int:
        """Return the number of components.

        Returns
        -------
        int
            The number of columns.
        """
        return self._values.shape[1]

    def computeMean(self) -> ot.Point:
        """Return the mean of each component.

        Returns
        -------
        ot.Point
            One weighted mean per component.
        """
        return to_point(formulas.mean(self._values, self._weights))

    def computeVariance(self) -> ot.Point:
        """Return the variance of each component.

        Returns
        -------
        ot.Point
            One weighted variance per component, with no small-sample correction.
        """
        return to_point(formulas.variance(self._values, self._weights))

    def computeStandardDeviation(self) -> ot.Point:
        """Return the standard deviation of each component.

        Returns
        -------
        ot.Point
            The square root of each variance.
        """
        return to_point(np.sqrt(formulas.variance(self._values, self._weights)))

    def computeSkewness(self) -> ot.Point:
        """Return the skewness of each component.

        Returns
        -------
        ot.Point
            One weighted skewness per component.

        Raises
        ------
        ValueError
            If a component is constant.
        """
        self._require_spread("skewness")
        return to_point(formulas.skewness(self._values, self._weights))

    def computeKurtosis(self) -> ot.Point:
        """Return the kurtosis of each component, which is 3 for a normal distribution.

        Returns
        -------
        ot.Point
            One weighted kurtosis per component.

        Raises
        ------
        ValueError
            If a component is constant.
        """
        self._require_spread("kurtosis")
        return to_point(formulas.kurtosis(self._values, self._weights))

    def computeCovariance(self) -> ot.CovarianceMatrix:
        """Return the covariance matrix.

        Returns
        -------
        ot.CovarianceMatrix
            The weighted covariance of each pair of components.
        """
        matrix = formulas.covariance(self._values, self._weights)
        return ot.CovarianceMatrix(len(matrix), matrix.ravel())

    def computeLinearCorrelation(self) -> ot.CorrelationMatrix:
        """Return Pearson's correlation matrix.

        Returns
        -------
        ot.CorrelationMatrix
            The weighted correlation of each pair of components.

        Raises
        ------
        ValueError
            If a component is constant.
        """
        return self._correlation(self._values)

    def computeSpearmanCorrelation(self) -> ot.CorrelationMatrix:
        """Return Spearman's rank correlation matrix.

        Returns
        -------
        ot.CorrelationMatrix
            The weighted correlation of the ranks of each pair of components.

        Raises
        ------
        ValueError
            If a component is constant.
        """
        return self._correlation(formulas.ranks(self._values, self._weights))

    def computeQuantilePerComponent(self, prob: Any) -> ot.Point | ot.Sample:
        """Return the quantile of each component.

        With equal weights, it is the same as that of ``ot.Sample``.

        Parameters
        ----------
        prob : float or sequence of float
            One level, or several.

        Returns
        -------
        ot.Point or ot.Sample
            A point for one level, or a sample with one row per level for a sequence of levels.

        Raises
        ------
        ValueError
            If a level is outside [0, 1].
        """
        levels = validate.floats(prob, "prob")
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"prob must be in [0, 1], got {prob}")
        rows = np.array([formulas.quantile(self._values, self._weights, level) for level in levels.ravel()])
        return to_sample(rows, self._names) if levels.ndim else to_point(rows[0])

    def computeEmpiricalCDF(self, point: Any, tail: bool = False) -> float:
        """Return the total weight of the points that are at or below a given point in every component.

        Parameters
        ----------
        point : float or sequence of float
            One number per component.
        tail : bool, default False
            Whether to count the points that are strictly above it in every component instead.

        Returns
        -------
        float
            The weight, between 0 and 1.

        Raises
        ------
        ValueError
            If ``point`` has another dimension than the sample, or holds NaN.
        """
        corner = validate.floats(point, "point").ravel()
        if len(corner) != self.getDimension() or np.isnan(corner).any():
            raise ValueError(f"point must hold {self.getDimension()} numbers, got {point}")
        inside = self._values > corner if tail else self._values <= corner
        return min(1.0, float(self._weights @ inside.all(axis=1)))

    def asDistribution(self) -> ot.Distribution:
        """Return the discrete distribution of the points.

        Returns
        -------
        ot.Distribution
            The distribution in which each point has its weight as its probability.
        """
        return self._named(ot.FiniteDiscreteDistribution(self.getSample(), self.getWeights()), self._names)

    def buildHistogram(self, marginal: int | str = 0, binNumber: int | None = None) -> ot.Distribution:
        """Return the histogram of one component.

        Parameters
        ----------
        marginal : int or str, default 0
            The index or the name of the component.
        binNumber : int, optional
            The number of bins. By default, Scott's rule sets it, up to 1,000.

        Returns
        -------
        ot.Distribution
            The histogram, whose bins have equal widths.

        Raises
        ------
        ValueError
            If the component does not exist or is constant, or ``binNumber`` is not between 1 and 1,000,000.
        """
        marginal = position_of(marginal, self._names) if isinstance(marginal, str) else marginal
        column, scale = self._column_and_scale(marginal)
        if binNumber is None:
            binNumber = int(min(np.ceil(np.ptp(column) / (3.49 * scale * self._effective_size() ** (-1 / 3))), 1000))
        if (binNumber := validate.integer(binNumber, "binNumber")) > _MAXIMUM_BINS:
            raise ValueError(f"binNumber must be at most {_MAXIMUM_BINS:,}, got {binNumber}")
        mass, edges = np.histogram(column, binNumber, weights=self._weights)
        histogram = ot.Histogram(edges[0], to_point(np.diff(edges)), to_point(mass / np.diff(edges)))
        return self._named(histogram, [self._names[marginal]])

    def buildKernelDensity(self, marginal: int | str = 0, bandwidth: float | None = None) -> ot.Distribution:
        """Return a kernel density of one component, with a normal kernel.

        Parameters
        ----------
        marginal : int or str, default 0
            The index or the name of the component.
        bandwidth : float, optional
            The standard deviation of the kernel. By default, Silverman's rule sets it.

        Returns
        -------
        ot.Distribution
            A weighted mixture of one normal distribution per point.

        Raises
        ------
        ValueError
            If the component does not exist or is constant, or ``bandwidth`` is not positive and finite.
        """
        marginal = position_of(marginal, self._names) if isinstance(marginal, str) else marginal
        column, scale = self._column_and_scale(marginal)
        if bandwidth is None:
            bandwidth = 1.06 * scale * self._effective_size() ** -0.2
        if not 0 < validate.number(bandwidth, "bandwidth") < np.inf:
            raise ValueError(f"bandwidth must be positive and finite, got {bandwidth}")
        # ot.KernelMixture takes no weights.
        mixture = ot.Mixture([ot.Normal(centre, bandwidth) for centre in column.tolist()], self.getWeights())
        return self._named(mixture, [self._names[marginal]])

    def _effective_size(self) -> float:
        return 1 / (self._weights @ self._weights)

    def _column_and_scale(self, marginal: int) -> tuple[Array, float]:
        """One component, and its standard deviation unless its quartiles suggest a smaller one."""
        column = self._values[:, [validate.index(marginal, "marginal", self.getDimension())]]
        deviation = np.sqrt(formulas.variance(column, self._weights)[0])
        if deviation == 0:
            raise ValueError(f"component {self._names[marginal]} is constant, so it has no density")
        low, high = (formulas.quantile(column, self._weights, level)[0] for level in (0.25, 0.75))
        return column[:, 0], min(deviation, (high - low) / 1.349 or deviation)

    def _correlation(self, values: Array) -> ot.CorrelationMatrix:
        self._require_spread("correlation")
        matrix = np.clip(formulas.covariance(formulas.standardised(values, self._weights), self._weights), -1, 1)
        np.fill_diagonal(matrix, 1.0)
        return ot.CorrelationMatrix(len(matrix), matrix.ravel())

    def _require_spread(self, statistic: str) -> None:
        constant = np.array(self._names)[formulas.variance(self._values, self._weights) == 0]
        if constant.size:
            raise ValueError(f"the {statistic} is undefined: component {validate.listed(constant)} is constant")

    @staticmethod
    def _named(distribution: Any, names: list[str]) -> ot.Distribution:
        if len(set(names)) == len(names):  # OpenTURNS refuses repeated names
            distribution.setDescription(names)
        return ot.Distribution(distribution)
