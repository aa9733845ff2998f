"""The error of guided studies at a fixed number of runs, beside SciPy's Sobol' points."""

from common import GUIDED, Report, finished, over_seeds, study  # isort: skip

import numpy as np
import openturns as ot
from models import MODELS, SMOOTH, plain_estimate
from scipy import integrate, stats

import ot_rss

MOMENTS = [ot_rss.Mean(), ot_rss.Variance()]


def squared_errors(model, truths, size, seed):
    """For each statistic, that of a guided study, and then the mean of 20 Sobol' designs."""
    result = finished(study(model, list(truths), size, seed, GUIDED))
    designs = [model.on_sobol(size, 20 * seed + turn) for turn in range(20)]
    guided = [(result.getEstimate(each)[0] - truth) ** 2 for each, truth in truths.items()]
    return guided + [
        np.mean([(plain_estimate(each, y) - truth) ** 2 for y in designs]) for each, truth in truths.items()
    ]


def gains(outcomes):
    guided, sobol = np.split(outcomes.mean(axis=1), 2, axis=1)
    return sobol / guided


def capped_mean(ratios):
    return stats.gmean(np.minimum(ratios, 1000))


def moment_errors(job):
    name, size, seed = job
    return squared_errors(MODELS[name], {each: MODELS[name].truth(each) for each in MOMENTS}, size, seed)


def moments(report):
    names, size, seeds = (["cubic A"], 32, 1) if report.quick else (list(SMOOTH), 1024, 4)
    table = gains(over_seeds(moment_errors, [(name, size) for name in names], seeds))
    rows = [[name, *row] for name, row in zip(names, table, strict=True)]
    summary = ["geometric mean, capped at 1,000", *capped_mean(table)]
    report.table("guided_moments", ["model", "mean", "variance"], [*rows, summary])


def failure(name):
    """The failure event of a model, and its probability."""
    model, below_zero = MODELS[name], ot_rss.Probability(ot.Less(), 0.0)
    if name == "four-branch":
        half = 3.0  # of the strip between the two straight branches, across the diagonal
        safe = integrate.quad(lambda v: stats.norm.pdf(v) * (1 - 2 * stats.norm.sf(3 + 0.2 * v * v)), -half, half)[0]
        return below_zero, 1 - safe
    statistic = below_zero if name == "axial beam" else model.exceedance(0.01)
    return statistic, model.truth(statistic)


def probability_errors(job):
    name, size, seed = job
    return squared_errors(MODELS[name], dict([failure(name)]), size, seed)


def probabilities(report):
    names = ["four-branch", "axial beam", "borehole", "Ishigami", "wing weight"]
    names, size, seeds = (names[:1], 32, 1) if report.quick else (names, 1024, 4)
    table = gains(over_seeds(probability_errors, [(name, size) for name in names], seeds))[:, 0]
    rows = [[name, failure(name)[1], gain] for name, gain in zip(names, table, strict=True)]
    summary = ["geometric mean, capped at 1,000", "", capped_mean(table)]
    report.table("guided_probabilities", ["model", "probability", "gain"], [*rows, summary])


if __name__ == "__main__":
    Report(__doc__, [moments, probabilities])
