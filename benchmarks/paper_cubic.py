"""The runs that the variance of the cubic function needs to come within 1%, and the convergence of its CDF."""

from common import Report, in_parallel  # isort: skip

import csv
from pathlib import Path

import numpy as np
import openturns as ot
from matplotlib.figure import Figure
from scipy import special

import ot_rss
from ot_rss.strata.refinement import Refinement
from ot_rss.usecases import CubicModel

CASES = {case: CubicModel(case) for case in "ABCDEFGHIJ"}
FIRST = 20
PERCENTILES = (10, 25, 50, 75, 90, 95)
PUBLISHED = {"Monte Carlo": "SRS", "HLHS": "HLHS", "RSS, random": "RSS", "RSS, default": "RSS"}


def first_design(method, distribution):
    if method == "Monte Carlo":
        return ot_rss.StratifiedExperiment(distribution, [1, 1, 1]).generateDesign()
    if method == "HLHS":
        return ot_rss.HierarchicalLHSExperiment(distribution, FIRST).generateDesign()
    experiment = ot_rss.RefinedStratifiedExperiment(distribution, FIRST, "random" if "random" in method else "sobol")
    if "random" in method:
        experiment.setInitialStrata([5, 2, 2])
    return experiment.generateDesign()


def running_means(layout, count):
    """A function that gives the weighted mean of the first 1, 2, ... values, all in one pass."""
    if not isinstance(layout, Refinement):
        return lambda values: np.cumsum(values) / np.arange(1, count + 1)
    # A new point takes its weight from its parent. An initial point is its own parent.
    parents, roots = layout.state["parents"][:count], len(layout.state["lower"])
    weights = 0.5 ** layout.state["levels"][:count] / roots
    return lambda values: np.cumsum(weights * (values - values[parents] * (np.arange(count) >= roots)))


def repetition(job):
    """For each case: the first size within 1%, and whether each size of the grid is within 1%."""
    method, seed, most = job
    ot.RandomGenerator.SetSeed(seed)
    layout = first_design(method, CASES["A"].distribution)._layout
    count = layout.size_below(most)
    unit, mean = layout.points(0, count), running_means(layout, count)
    score, a = special.ndtri(unit[:, 0]), 1 + 0.1 * special.ndtri(unit[:, 2])
    checked = grid(method, most) if method == "HLHS" else np.arange(FIRST, count + 1)
    firsts, within = [], []
    for case in CASES.values():
        x1, x2 = np.exp(case.X1.getSigmaLog() * score), case.X2.getB() * unit[:, 1]
        y = x1 * x2 * (x1 - a * x2 + 1)
        close = np.abs((mean(y * y) - mean(y) ** 2) / case.variance - 1) <= 0.01
        hits = close[checked - 1]
        firsts.append(checked[hits.argmax()] if hits.any() else np.inf)
        within.append(close[grid(method, most) - 1])
    return firsts, within


def grid(method, most):
    sizes = FIRST * 2 ** np.arange(20) if method == "HLHS" else np.outer(2 ** np.arange(2, 20), [4, 5, 6, 7]).ravel()
    return sizes[(sizes >= FIRST) & (sizes <= most)]


def counts(report):
    most, repetitions = (512, 4) if report.quick else (2**18, 1000)
    with Path(__file__).with_name("cubic_published_counts.csv").open() as file:
        rows = csv.reader(line for line in file if not line.startswith("#"))
        published = {(row[0], row[1]): [int(count) for count in row[2:]] for row in list(rows)[1:]}

    def shown(count, method):
        return f"{int(count):,}" if np.isfinite(count) else f"> {grid(method, most)[-1]:,}"

    table, reliable = [], []
    for method, label in PUBLISHED.items():
        firsts, within = zip(*in_parallel(repetition, [(method, s, most) for s in range(repetitions)]), strict=True)
        percentiles = np.percentile(firsts, PERCENTILES, axis=0, method="inverted_cdf").T
        for case, ours in zip(CASES, percentiles, strict=True):
            pairs = zip(ours, published[label, case], strict=True)
            table.append([method, case, *(f"{shown(count, method)} ({paper:,})" for count, paper in pairs)])
        enough = np.mean(within, axis=0) >= 0.95
        reliable.append([shown(grid(method, most)[row.argmax()] if row.any() else np.inf, method) for row in enough])
    report.table("paper_cubic_counts", ["method", "case", *(f"{p}%" for p in PERCENTILES)], table)
    report.table("paper_cubic_reliable", ["case", *PUBLISHED], list(zip(CASES, *reliable, strict=True)))


def areas(job):
    case, method, sizes, repetitions = job
    source = CASES[case]
    ot.RandomGenerator.SetSeed(0)
    reference = source.model(ot_rss.RefinedStratifiedExperiment(source.distribution, 16 * sizes[-1]).generate())
    total = np.zeros(len(sizes))
    for _ in range(repetitions):
        design = first_design(method, source.distribution)
        for position, size in enumerate(sizes):
            design.extend(size - design.getSize())
            sample = ot_rss.WeightedSample(source.model(design.getSample()), design.getWeights())
            total[position] += ot_rss.diagnostics.computeAreaMetric(sample, reference)
    return total / repetitions


def cdf(report):
    sizes, repetitions = ([20, 40], 1) if report.quick else ([FIRST * 2**level for level in range(10)], 10)
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    for axes, case in zip(figure.subplots(2, 2).ravel(), "AFHJ", strict=True):
        curves = in_parallel(areas, [(case, method, sizes, repetitions) for method in PUBLISHED])
        axes.loglog(sizes, np.transpose(curves), marker=".", label=list(PUBLISHED))
        axes.set(title=f"case {case}", xlabel="model runs", ylabel="area between the CDFs")
    figure.axes[0].legend()
    report.figure("paper_cubic_cdf", figure)


if __name__ == "__main__":
    Report(__doc__, [counts, cdf])
