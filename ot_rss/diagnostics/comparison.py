"""The error of several experiments on the user's own model."""

import copy
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._pickling import Pickled
from ot_rss._support import display, validate
from ot_rss._support.convert import new_curve, new_graph, to_sample
from ot_rss._support.streams import Bar
from ot_rss._support.validate import Array
from ot_rss.adapters.distributions import to_distribution
from ot_rss.adapters.models import PlainModel, on_sample, require_model_first, to_model
from ot_rss.estimation.statistics import OfOutputs, Statistic, check_statistic
from ot_rss.estimation.weighted_sample import WeightedSample
from ot_rss.experiments.experiment import RefinedStratifiedExperiment


class ExperimentComparison(Pickled):
    """The root mean square error of each experiment at each size. It prints as a table.

    Get it from :func:`compareExperiments`, which supplies the arguments below.

    Parameters
    ----------
    title : str
        What was estimated.
    sizes : list of int
        The numbers of runs, in increasing order.
    estimates : dict
        For the name of each experiment, an array of its estimates with shape (sizes, repetitions).
    reference : float or None
        The true value. With None, the estimates at the largest size are pooled to stand for it.
    """

    def __init__(self, title: str, sizes: list[int], estimates: dict[str, Array], reference: float | None) -> None:
        self._title, self._sizes, self._names = title, sizes, list(estimates)
        values = np.stack(list(estimates.values()), axis=1)  # size, experiment, repetition
        self._known = reference is not None
        self._reference = _pooled(values[-1]) if reference is None else reference
        squares = np.square(values - self._reference)
        self._errors = np.sqrt(squares.mean(axis=2))
        spread = squares.std(axis=2, ddof=1) / np.sqrt(values.shape[2])
        self._standard_errors = spread / (2 * np.where(self._errors > 0, self._errors, 1))

    def getSizes(self) -> list[int]:
        """Return the sizes, in increasing order.

        Returns
        -------
        list of int
            The numbers of runs at which the experiments were compared.
        """
        return list(self._sizes)

    def getReference(self) -> float:
        """Return the value that errors are measured from.

        Returns
        -------
        float
            The reference that was given, or else the pooled estimate at the largest size.
        """
        return self._reference

    def getErrors(self) -> ot.Sample:
        """Return the root mean square errors.

        Returns
        -------
        ot.Sample
            One row per size, and one named column per experiment.
        """
        return to_sample(self._errors, self._names)

    def getStandardErrors(self) -> ot.Sample:
        """Return the standard error of each root mean square error.

        Returns
        -------
        ot.Sample
            One row per size, and one named column per experiment.
        """
        return to_sample(self._standard_errors, self._names)

    def draw(self) -> ot.Graph:
        """Draw the errors against the runs, with bars of two standard errors.

        Returns
        -------
        ot.Graph
            One curve per experiment. Both axes are logarithmic, unless an error is zero and only that of the runs is.
        """
        graph = new_graph(self._title, "model runs", "root mean square error", "bottomleft")
        sizes, logarithmic = np.array(self._sizes), self._errors.all()
        for color, (name, errors, spreads) in enumerate(
            zip(self._names, self._errors.T, self._standard_errors.T, strict=True)
        ):
            graph.add(new_curve(sizes, errors, name, color))
            # Bars that are even on the log scale cannot reach below zero.
            factors = np.exp(2 * spreads / np.where(errors > 0, errors, 1))
            for size, error, factor in zip(sizes, errors, factors, strict=True):
                graph.add(new_curve(np.array([size, size]), np.array([error / factor, error * factor]), color=color))
        graph.setLogScale(ot.GraphImplementation.LOGXY if logarithmic else ot.GraphImplementation.LOGX)
        return graph

    def __repr__(self) -> str:
        return display.as_text(*self._report())

    def _repr_html_(self) -> str:
        return display.as_html(*self._report())

    def _report(self) -> tuple[list[list[str]], list[str]]:
        table = [["runs", *self._names]]
        for size, errors, spreads in zip(self._sizes, self._errors, self._standard_errors, strict=True):
            table.append(
                [
                    str(size),
                    *(f"{error:.3g} ± {spread:.1g}" for error, spread in zip(errors, spreads, strict=True)),
                ]
            )
        source = "the given reference" if self._known else "the pooled estimate at the largest size"
        return table, [
            f"{self._title}: root mean square error ± its standard error, from {source}, {self._reference:.8g}."
        ]


def compareExperiments(
    model: Any,
    distribution: ot.Distribution,
    statistic: Statistic,
    sizes: Sequence[int],
    experiments: Mapping[str, Any] | Sequence[Any] = (),
    repetitions: int = 30,
    reference: float | None = None,
    marginal: int = 0,
) -> ExperimentComparison:
    """Measure the error of RSS, Monte Carlo, LHS and randomised Sobol' points on a model.

    It prints the number of model calls before it starts. That is large, so use a cheap version of the model.

    Parameters
    ----------
    model : ot.Function or callable
        The model.
    distribution : ot.Distribution, frozen SciPy distribution, list or dict
        The distribution of the inputs. A list or a dict holds independent marginals.
    statistic : Statistic
        What to estimate.
    sizes : sequence of int
        The numbers of runs to compare.
    experiments : mapping or sequence of ot.WeightedExperiment, optional
        More experiments to compare, which a mapping gives by name. Copies of them get each size and the distribution.
        By default, there are no more.
    repetitions : int, default 30
        The number of designs that measure each error, which is at least 2.
    reference : float, optional
        The true value. Without it, the estimates at the largest size are pooled to stand for it.
    marginal : int, default 0
        The index of the output on which to compare, unless the statistic names one.

    Returns
    -------
    ExperimentComparison
        The root mean square error of each experiment at each size.

    Raises
    ------
    TypeError
        If ``statistic`` is not a statistic, or one of ``experiments`` is not a weighted experiment.
    ValueError
        If ``sizes`` is empty, if an experiment cannot give one of the sizes, if another argument is out of its range,
        or if the model gives NaN or infinity.

    Examples
    --------
    >>> from ot_rss import Mean
    >>> model = ot.SymbolicFunction("x", "x^2")
    >>> comparison = compareExperiments(model, ot.Uniform(0.0, 3.0), Mean(), [16, 64], repetitions=5, reference=3.0)
    Comparing 5 experiments takes 2,000 model calls.
    >>> list(comparison.getErrors().getDescription())
    ['RSS', 'RSS, random placement', 'Monte Carlo', 'LHS', "randomised Sobol'"]
    """
    require_model_first(model)
    distribution = to_distribution(distribution)
    function = to_model(model, distribution)
    statistic = check_statistic(statistic)
    sizes = sorted({validate.integer(size, "each of sizes") for size in sizes})
    if not sizes:
        raise ValueError("sizes must hold at least one size")
    repetitions = validate.integer(repetitions, "repetitions", minimum=2)
    marginal = validate.integer(marginal, "marginal", 0)
    if not isinstance(function, PlainModel):
        validate.index(marginal, "marginal", function.getOutputDimension())
    if reference is not None and not np.isfinite(reference := validate.number(reference, "reference")):
        raise ValueError(f"reference must be finite, got {reference}")
    # Every size is set before any run, so that one that does not fit costs nothing.
    sized = {
        name: [_resized(name, experiment, distribution, size) for size in sizes]
        for name, experiment in _contestants(distribution, experiments).items()
    }
    calls = len(sized) * repetitions * sum(sizes)
    print(f"Comparing {len(sized)} experiments takes {calls:,} model calls.", flush=True)

    names_one_output = isinstance(statistic, OfOutputs) and statistic.getOutput() is not None
    names_its_outputs = names_one_output or statistic.joins_outputs
    estimates = {name: np.empty((len(sizes), repetitions)) for name in sized}
    with Bar(total=calls, unit="run", disable=None, leave=False) as bar:
        for name, row, repetition in product(sized, range(len(sizes)), range(repetitions)):
            inputs, weights = sized[name][row].generateWithWeights()
            sample = on_sample(function, inputs)
            outputs = validate.finite_table(sample, f"the output of model on a design of {name}")
            validate.index(marginal, "marginal", outputs.shape[1])
            if names_its_outputs:
                value = statistic.compute(WeightedSample(sample, weights))
            else:
                value = statistic.compute(WeightedSample(outputs[:, marginal], weights))
            estimates[name][row, repetition] = validate.finite_table(np.ravel(value), f"{statistic!r}")[0, 0]
            bar.update(sizes[row])
    title = repr(statistic) if names_its_outputs else f"{statistic!r} of {sample.getDescription()[marginal]}"
    return ExperimentComparison(title, sizes, estimates, reference)


def _contestants(distribution: ot.Distribution, others: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    lhs = ot.LHSExperiment(distribution, 1)
    lhs.setAlwaysShuffle(True)  # or every design would reuse the cells of the first
    sobol = ot.LowDiscrepancyExperiment(ot.SobolSequence(), distribution, 1)
    sobol.setRandomize(True)
    contestants = {
        "RSS": RefinedStratifiedExperiment(distribution, 1),
        "RSS, random placement": RefinedStratifiedExperiment(distribution, 1, "random"),
        "Monte Carlo": ot.MonteCarloExperiment(distribution, 1),
        "LHS": lhs,
        "randomised Sobol'": sobol,
    }
    for name, experiment in others.items() if isinstance(others, Mapping) else ((type(e).__name__, e) for e in others):
        if not isinstance(experiment, ot.WeightedExperiment | ot.WeightedExperimentImplementation):
            raise TypeError(f"experiments must hold weighted experiments, got {type(experiment).__name__}")
        contestants[f"{name} ({len(contestants) + 1})" if name in contestants else str(name)] = experiment
    return contestants


def _resized(name: str, experiment: Any, distribution: ot.Distribution, size: int) -> Any:
    experiment = copy.deepcopy(experiment)
    experiment.setDistribution(distribution)
    experiment.setSize(size)
    if experiment.generate().getSize() != size:
        raise ValueError(f"experiment {name} cannot give {size} points")
    return experiment


def _pooled(estimates: Array) -> float:
    """The mean over experiments, each by its precision. One that never varies cannot show its own."""
    variances = estimates.var(axis=1)
    varying = variances > 1e-28 * np.square(estimates).mean(axis=1)
    if not varying.any():
        return float(estimates.mean())
    return float(np.average(estimates[varying].mean(axis=1), weights=1 / variances[varying]))
