"""The public questions that both a ``StratifiedEstimator`` and the result of a study answer."""

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.convert import new_curve, new_graph, to_interval, to_point, to_sample
from ot_rss._support.warn import warn
from ot_rss.estimation import metamodels
from ot_rss.estimation.analysis import Analysis
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.intervals import cdf_band
from ot_rss.estimation.statistics import Event, Quantile, Statistic, check_statistic, require_defined
from ot_rss.estimation.weighted_sample import WeightedSample


class Estimator:
    """A front that checks the user's arguments, hands the work to its analysis, and returns OpenTURNS' types."""

    _analysis: Analysis

    def getInputSample(self) -> ot.Sample:
        """Return the inputs of the runs.

        Returns
        -------
        ot.Sample
            A row for each run. The id of a run is its row.
        """
        return to_sample(self._analysis.inputs, self._analysis.input_names)

    def getOutputSample(self) -> ot.Sample:
        """Return the outputs of the runs.

        The runs have unequal weights, so the statistics of this sample are not the estimates.

        Returns
        -------
        ot.Sample
            A row for each run. An output that a failed run did not give is NaN.
        """
        return to_sample(self._analysis.outputs, self._analysis.output_names)

    def getWeights(self) -> ot.Point:
        """Return the weights of the runs.

        Returns
        -------
        ot.Point
            A weight for each run. They sum to 1.
        """
        return to_point(self._analysis.weights())

    def getWeightedSample(self) -> WeightedSample:
        """Return outputs with weights that give the estimates, for a histogram, a density or a covariance.

        Returns
        -------
        WeightedSample
            The runs, unless the study is guided. Then it holds predictions, each moved so that their CDF is the
            estimated one.

        Raises
        ------
        ValueError
            If there is no run, or if failed runs leave an output without an estimate.
        """
        _, outputs, weights = self._analysis.sample()
        warn(*self._analysis.bias_warnings())
        return WeightedSample(to_sample(outputs, self._analysis.output_names), weights)

    def getEstimate(self, statistic: Statistic) -> ot.Point:
        """Return the estimate of a statistic.

        Parameters
        ----------
        statistic : Statistic
            What to estimate. A study need not have been asked for it.

        Returns
        -------
        ot.Point
            A value for each output. It is NaN for an output that failed runs leave without an estimate.

        Raises
        ------
        ValueError
            If no output has an estimate, or if the statistic is undefined, as is the skewness of a constant.

        Warns
        -----
        UserWarning
            If the runs of a study do not decide the value, or if its failed runs bias it.

        Examples
        --------
        >>> import ot_rss
        >>> design = ot_rss.RefinedStratifiedExperiment(ot.Uniform(0.0, 1.0), 1024).generateDesign()
        >>> estimator = ot_rss.StratifiedEstimator(design, design.getSample())
        >>> round(estimator.getEstimate(ot_rss.Quantile(0.9))[0], 2)
        0.9
        """
        statistic = check_statistic(statistic)
        unknown = self._analysis.unknown_values(statistic)
        estimate = self._analysis.estimate(statistic).copy()
        estimate[unknown] = 0
        require_defined(statistic, estimate)
        estimate[unknown] = np.nan
        warn(*self._analysis.support_warnings(statistic), *self._analysis.bias_warnings())
        warn(*self._analysis.event_policy_warnings([statistic]))
        return to_point(estimate)

    def getConfidenceInterval(
        self, statistic: Statistic, level: float | None = None, method: str | None = None, side: str = "both"
    ) -> ot.Interval:
        """Return a confidence interval of a statistic.

        Parameters
        ----------
        statistic : Statistic
            What to estimate.
        level : float, optional
            The confidence level: by default 0.95, or that of the algorithm.
        method : {"replicates", "pairs", "bootstrap"}, optional
            By default ``"pairs"``, or that of the algorithm.
        side : {"both", "upper", "lower"}, optional
            Ask for one bound alone, with the other infinite. For a quantile of independent runs, it is Wilks' bound.

        Returns
        -------
        ot.Interval
            A component for each output. A bound is infinite where the runs are too few to set one.

        Raises
        ------
        ValueError
            If the runs do not allow the method, or if failed runs leave no output with an estimate. A probability
            has an interval even then.

        Warns
        -----
        UserWarning
            If a few runs dominate the estimate, if it rests on one lattice, or if failed runs bias it.

        Examples
        --------
        >>> import ot_rss
        >>> design = ot_rss.RefinedStratifiedExperiment(ot.Uniform(0.0, 1.0), 256).generateDesign()
        >>> estimator = ot_rss.StratifiedEstimator(design, design.getSample())
        >>> estimator.getConfidenceInterval(ot_rss.Mean(), level=0.99).contains([0.5])
        True
        """
        analysis = self._analysis
        statistic = check_statistic(statistic)
        if not isinstance(statistic, Event) or not len(analysis.outputs):
            analysis.unknown_values(statistic)
        level, method = analysis.interval_options(level, method)
        if validate.one_of(side, "side", ("both", "upper", "lower")) == "both":
            bounds = analysis.bounds(statistic, level, method)
        else:
            bounds = analysis.one_sided_bounds(statistic, level, method, side)
        warn(*analysis.dominance_warnings(statistic), *analysis.aliasing_warnings(method), *analysis.bias_warnings())
        warn(*analysis.event_policy_warnings([statistic]))
        return to_interval(bounds.lower, bounds.upper)

    def getCDFBand(self, marginal: int | str = 0, level: float | None = None, method: str | None = None) -> ot.Sample:
        """Return a confidence band for the CDF of one output, which holds at all its rows at once.

        Parameters
        ----------
        marginal : int or str, optional
            The index or the name of the output: by default, the first.
        level, method : optional
            As for :meth:`getConfidenceInterval`.

        Returns
        -------
        ot.Sample
            Each row has a value of the output, and there the lower bound, the estimate and the upper bound.

        Raises
        ------
        ValueError
            If the output has no estimate.
        """
        analysis = self._analysis
        analysis.require_outputs([])
        column = analysis.column_of(marginal)
        analysis.require_outputs([column])
        evidence = analysis.evidence(Quantile(0.5, output=column))
        level, method = analysis.interval_options(level, method)
        warn(*analysis.aliasing_warnings(method), *analysis.bias_warnings())

        def bounds_at(value: float, own_level: float) -> Bounds:
            return analysis.cdf_bounds(evidence, column, value, own_level, method)

        band = cdf_band(evidence, level, method, bounds_at)
        return to_sample(band, [analysis.output_names[column], "lower", "estimate", "upper"])

    def drawCDF(self, marginal: int | str = 0, level: float | None = None, method: str | None = None) -> ot.Graph:
        """Draw the CDF of one output with its confidence band.

        Parameters
        ----------
        marginal, level, method : optional
            As for :meth:`getCDFBand`.

        Returns
        -------
        ot.Graph
            The estimate, and the band as two staircases.
        """
        values, lower, estimate, upper = np.array(self.getCDFBand(marginal, level, method)).T
        name = self._analysis.output_names[self._analysis.column_of(marginal)]
        label = self._analysis.label_of(name)
        level, _ = self._analysis.interval_options(level, method)
        graph = new_graph(f"Distribution of {name}", label, "probability of a value up to this", "bottomright")
        graph.add(new_curve(values, estimate, "estimate"))
        # Between two values a CDF is bounded below by the one before and above by the one after.
        steps = np.repeat(values, 2)
        graph.add(new_curve(steps[1:], np.repeat(lower, 2)[:-1], f"{100 * level:g}% band", 1, "dashed"))
        graph.add(new_curve(steps[:-1], np.repeat(upper, 2)[1:], "", 1, "dashed"))
        return graph

    def computeCorrelation(self, kind: str = "linear") -> ot.Sample:
        """Return the correlation of each input with each output.

        Parameters
        ----------
        kind : {"linear", "spearman"}, optional
            Pearson's correlation, which is the default, or that of the ranks.

        Returns
        -------
        ot.Sample
            A row for each output and a column for each input. A constant input gets 0.

        Raises
        ------
        ValueError
            If an output is constant, or has no estimate.
        """
        validate.one_of(kind, "kind", ("linear", "spearman"))
        analysis, ranked = self._analysis, kind == "spearman"
        correlation = analysis.correlation(ranked)
        if len(undecided := np.array(analysis.output_names)[analysis.undecided_correlations(ranked)]):
            warn(
                f"The runs do not decide the correlations of {validate.listed(undecided)}, since the surrogate is poor "
                "at the usual inputs. Runs there would settle it: add Mean() with setStatistics(), and run again."
            )
        return to_sample(correlation, analysis.input_names)

    def buildFunctionalChaos(self, degree: int | None = None) -> ot.FunctionalChaosResult:
        """Fit a polynomial chaos to the runs by weighted least squares.

        With fewer than two runs per term, or with a discrete input, the fit is sparse. No term uses a constant input,
        and the distribution of the chaos has a uniform one in its place.

        Parameters
        ----------
        degree : int, optional
            The total degree. By default it is the highest, up to 10, that leaves four runs per term.

        Returns
        -------
        ot.FunctionalChaosResult
            The chaos of all outputs.

        Raises
        ------
        ValueError
            If the distribution of the inputs is not known, or if an output has no estimate.
        """
        analysis = self._analysis
        if analysis.distribution is None:
            raise ValueError("a polynomial chaos needs the input distribution, from a design or passed to loadResult")
        inputs, outputs, weights = analysis.usable_runs()
        kept = weights != 0  # a probe has no weight
        input_sample = to_sample(inputs[kept], analysis.input_names)
        output_sample = to_sample(outputs[kept], analysis.output_names)
        return metamodels.fit_chaos(input_sample, output_sample, weights[kept], analysis.distribution, degree)

    def buildGaussianProcess(self, marginal: int | str | None = None) -> ot.GaussianProcessRegressionResult:
        """Fit a Matérn 5/2 Gaussian process to one output. It interpolates, so weights play no part.

        Parameters
        ----------
        marginal : int or str, optional
            The index or the name of the output. By default it is the first, with a warning if there are others.

        Returns
        -------
        ot.GaussianProcessRegressionResult
            The fitted process.

        Raises
        ------
        ValueError
            If the output has no estimate.
        """
        analysis = self._analysis
        analysis.require_outputs([])
        column = analysis.column_of(marginal or 0)
        names = analysis.output_names
        if marginal is None and len(names) > 1:
            warn(
                f"The Gaussian process is of {names[0]} alone. Which of the outputs ({validate.listed(names)}) do you "
                f"want? Pass its name, as in buildGaussianProcess({names[1]!r})."
            )
        inputs, outputs, _ = analysis.usable_runs([column])
        input_sample = to_sample(inputs, analysis.input_names)
        return metamodels.fit_gaussian_process(input_sample, to_sample(outputs, names).getMarginal(column))
