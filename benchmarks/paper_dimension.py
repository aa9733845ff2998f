"""The error of the mean of an additive and of a multiplicative function, against dimension."""

from common import Report, in_parallel  # isort: skip

import numpy as np
import openturns as ot
from matplotlib.figure import Figure
from paper_space_filling import DESIGNS

NAMES = ["Monte Carlo", "LHS", "stratified", "RSS, default"]


def errors(job):
    """Both functions have mean 1."""
    name, dimension, repetitions = job
    ot.RandomGenerator.SetSeed(0)
    designs = (np.array(DESIGNS[name](dimension, 1024)) for _ in range(repetitions))
    means = [[2 * unit.mean(), (1 + 3**0.5 * (2 * unit - 1)).prod(axis=1).mean()] for unit in designs]
    return np.sqrt(np.square(np.array(means) - 1).mean(axis=0))


def dimension(report):
    dimensions, repetitions = ([1, 2], 3) if report.quick else ([1, 2, 3, 5, 8, 10, 15, 20], 1000)
    jobs = [(name, count, repetitions) for count in dimensions for name in NAMES]
    values = np.reshape(in_parallel(errors, jobs), (len(dimensions), len(NAMES), 2)).transpose(2, 0, 1)
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, title, table in zip(figure.subplots(1, 2), ("additive", "multiplicative"), values, strict=True):
        axes.semilogy(dimensions, table, marker=".", label=NAMES)
        axes.set(title=title, xlabel="inputs", ylabel="root mean square error at 1,024 points", xticks=dimensions)
    figure.axes[1].legend()
    report.figure("paper_dimension", figure)


if __name__ == "__main__":
    Report(__doc__, [dimension])
