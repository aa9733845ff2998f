"""The variance of the mean after the upper of two strata is split, against where it is split."""

from common import Report  # isort: skip

import numpy as np
import openturns as ot
from matplotlib.figure import Figure

from ot_rss.diagnostics import computeOptimalSplit, computeSplitVariance

OUTPUTS = {"uniform": ot.Uniform(0.0, 1.0), "normal": ot.Normal(), "lognormal": ot.LogNormal(-1.49, 1.27)}


def optimal_split(report):
    imbalances = np.linspace(0, 1, 3 if report.quick else 101)
    figure, rows = Figure(figsize=(9, 3), layout="constrained"), []
    for axes, (name, output) in zip(figure.subplots(1, len(OUTPUTS)), OUTPUTS.items(), strict=True):
        best = computeOptimalSplit(output)
        whole, halved, least = (computeSplitVariance(output, imbalance) for imbalance in (0.0, 0.5, best))
        upper_half = ot.TruncatedDistribution(output, output.computeQuantile(0.5)[0], ot.TruncatedDistribution.LOWER)
        doubled = whole - upper_half.getCovariance()[0, 0] / 8  # a second point halves that stratum's term
        rows.append([name, *(f"{value:.5f}" for value in (whole, doubled, halved, least)), f"{best:.3f}"])
        axes.plot(imbalances, [computeSplitVariance(output, imbalance) for imbalance in imbalances])
        axes.plot(best, least, "o")
        axes.set(title=f"{name} output", xlabel="imbalance factor", ylim=0)
    figure.axes[0].set_ylabel("variance of the mean")
    header = ["output", "two points", "third point, no split", "halved", "best split", "best imbalance"]
    report.table("paper_optimal_split", header, rows)
    report.figure("paper_optimal_split", figure)


if __name__ == "__main__":
    Report(__doc__, [optimal_split])
