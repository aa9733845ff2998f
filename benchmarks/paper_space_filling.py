"""Space filling and orthogonality, against size and against dimension."""

from common import Report, in_parallel  # isort: skip

import numpy as np
import openturns as ot
from matplotlib.figure import Figure
from models import uniform
from scipy import stats

import ot_rss
from ot_rss import diagnostics


def latin(dimension, size):
    return np.array(ot.LHSExperiment(uniform(dimension), size).generate())


def iman_conover(dimension, size):
    """Reorder each column of a Latin hypercube to follow the ranks of decorrelated normal scores."""
    points = latin(dimension, size)
    scores = stats.norm.ppf(stats.rankdata(points, axis=0) / (size + 1))
    decorrelated = np.linalg.solve(np.linalg.cholesky(np.corrcoef(scores.T)), scores.T).T
    return np.take_along_axis(np.sort(points, axis=0), decorrelated.argsort(axis=0).argsort(axis=0), axis=0)


def refined(placement):
    return lambda dimension, size: ot_rss.RefinedStratifiedExperiment(uniform(dimension), size, placement).generate()


def oblong(dimension, size):
    """Twice as many strata on the first axis as on the second."""
    return ot_rss.StratifiedExperiment(uniform(2), [round((2 * size) ** 0.5), round((size / 2) ** 0.5)]).generate()


# At a power of two, random placement is a balanced stratified design with one point per box.
DESIGNS = {
    "Monte Carlo": lambda dimension, size: uniform(dimension).getSample(size),
    "LHS": latin,
    "LHS, Iman-Conover": iman_conover,
    "stratified": refined("random"),
    "stratified, 2:1": oblong,
    "RSS, default": refined("sobol"),
}
METRICS = {
    "Voronoi metric": lambda points: diagnostics.computeVoronoiMetric(points, 128 * len(points)),
    "largest / smallest cell": lambda points: diagnostics.computeVoronoiRatio(points, 128 * len(points)),
    "wrap-around discrepancy": diagnostics.computeWrapAroundDiscrepancy,
    "spurious correlation": diagnostics.computeSpuriousCorrelation,
    "condition number - 1": lambda points: diagnostics.computeConditionNumber(points) - 1,
}


def measure(job):
    design, dimension, size, trials = job
    if design == "stratified, 2:1" and dimension != 2:
        return np.full(len(METRICS), np.nan)
    ot.RandomGenerator.SetSeed(0)
    samples = [DESIGNS[design](dimension, size) for _ in range(trials)]
    return np.mean([[metric(points) for metric in METRICS.values()] for points in samples], axis=0)


def space_filling(report):
    sizes, dimensions, trials = ([16, 64], [2, 3], 1) if report.quick else ([16, 64, 256, 1024], [2, 5, 8, 10, 20], 10)
    figure = Figure(figsize=(9, 13), layout="constrained")
    sweeps = {
        "points, with 2 inputs": (sizes, [(2, size) for size in sizes]),
        f"inputs, with {sizes[-1]:,} points": (dimensions, [(dimension, sizes[-1]) for dimension in dimensions]),
    }
    rows = []
    for column, (label, (x, cases)) in zip(figure.subplots(len(METRICS), 2).T, sweeps.items(), strict=True):
        jobs = [(design, *case, trials) for design in DESIGNS for case in cases]
        values = np.reshape(in_parallel(measure, jobs), (len(DESIGNS), len(cases), -1))
        for axes, metric, curves in zip(column, METRICS, values.transpose(2, 0, 1), strict=True):
            axes.loglog(x, curves.T, marker=".", label=list(DESIGNS))
            axes.set(xlabel=label, ylabel=metric)
            axes.set_xticks(x, map(str, x))
            axes.set_xticks([], minor=True)
        rows = rows or [[design, *row] for design, row in zip(DESIGNS, values[:, -1], strict=True)]
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    report.table("paper_space_filling", ["design", *METRICS], rows)
    report.figure("paper_space_filling", figure)


if __name__ == "__main__":
    Report(__doc__, [space_filling])
