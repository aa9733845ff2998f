"""Four moments of the floating structure against the runs, and the runs that each tolerance needs."""

from common import Report, finished, in_parallel  # isort: skip

import warnings

import numpy as np
import openturns as ot
from matplotlib.figure import Figure

import ot_rss
from ot_rss.usecases import FloatingStructureModel

MOMENTS = {
    "mean": ot_rss.Mean(),
    "std. dev.": ot_rss.StandardDeviation(),
    "skewness": ot_rss.Skewness(),
    "kurtosis": ot_rss.Kurtosis(),
}
METHODS = ("Monte Carlo, bootstrap", "RSS, random, bootstrap", "RSS, default")
TOLERANCES = (0.15, 0.05, 0.025, 0.01, 0.005, 0.001)


def history(job):
    """For each size and moment: the lower bound, the estimate and the upper bound."""
    method, sizes = job
    case = FloatingStructureModel()
    ot.RandomGenerator.SetSeed(0)
    warnings.simplefilter("ignore", UserWarning)
    algorithm = ot_rss.RefinedStratifiedAlgorithm(case.model, case.distribution)
    if "bootstrap" in method:
        algorithm.setIntervalMethod("bootstrap")
        refined = ot_rss.RefinedStratifiedExperiment(case.distribution, 20, "random")
        algorithm.setExperiment(refined if "RSS" in method else ot.MonteCarloExperiment(case.distribution, 20))
    rows = []
    for size in sizes:
        algorithm.setMaximumCallsNumber(size)
        result = finished(algorithm)
        for moment in MOMENTS.values():
            interval = result.getConfidenceInterval(moment)
            rows.append([interval.getLowerBound()[0], result.getEstimate(moment)[0], interval.getUpperBound()[0]])
    return np.reshape(rows, (len(sizes), len(MOMENTS), 3)).transpose(1, 2, 0)


def floating_structure(report):
    sizes = [32, 64] if report.quick else [step << level for level in range(3, 14) for step in (4, 5, 6, 7)] + [2**16]
    histories = in_parallel(history, [(method, sizes) for method in METHODS])
    figure = Figure(figsize=(10, 9), layout="constrained")
    panels = figure.subplots(len(MOMENTS), len(METHODS), sharex=True, sharey="row")
    rows = []
    for i, name in enumerate(MOMENTS):
        for axes, method, moments in zip(panels[i], METHODS, histories, strict=True):
            lower, estimate, upper = moments[i]
            axes.fill_between(sizes, lower, upper, alpha=0.3, linewidth=0)
            axes.semilogx(sizes, estimate)
            axes.set(title=method if i == 0 else "", xlabel="model runs", ylabel=name)
            axes.label_outer()
            met = [np.compress(upper - lower <= tolerance * np.abs(estimate), sizes) for tolerance in TOLERANCES]
            rows.append([name, method, *(int(each[0]) if len(each) else "-" for each in met)])
    report.table("paper_floating_structure", ["statistic", "method", *(f"{100 * t:g}%" for t in TOLERANCES)], rows)
    report.figure("paper_floating_structure", figure)


if __name__ == "__main__":
    Report(__doc__, [floating_structure])
