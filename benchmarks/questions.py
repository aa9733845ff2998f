"""Importance factors, correlations and what-ifs of guided studies, against large samples."""

from common import GUIDED, Report, finished, judged, over_seeds, study  # isort: skip

import time
from functools import cache

import numpy as np
import openturns as ot
from models import Model
from scipy import special, stats

import ot_rss

BELOW = ot_rss.Probability(ot.Less(), 0.0)
_SLOPES = 1 / np.arange(1, 11)
# Each has normal inputs, with this correlation between the first two. It fails below zero.
MARGINS = {
    "plane": (lambda x: 3 - x @ [0.8, 0.5, 0.3], 3, 0),
    "parabola": (lambda x: 3 - x[:, 0] - 0.5 * x[:, 1] - 0.08 * x[:, 2] ** 2, 3, 0),
    "load and strength": (lambda x: 2.4 * np.exp(0.15 * x[:, 0]) - np.exp(0.25 * x[:, 1]), 2, 0),
    "ten inputs": (lambda x: 3.6 - x @ _SLOPES, 10, 0),
    "product": (lambda x: (4 + 0.6 * x[:, 0]) * (3 + 0.4 * x[:, 1]) - 5 - 0.5 * x[:, 2], 3, 0),
    "two regions": (lambda x: np.minimum(2.8 - x[:, 0], 3 + 0.8 * x[:, 1] - 0.6 * x[:, 2]), 3, 0),
    "dependent sum": (lambda x: 4.8 - x[:, 0] - 0.8 * x[:, 1] - 0.4 * x[:, 2], 3, 0.6),
    "dependent ratio": (lambda x: 2.2 - np.exp(0.3 * x[:, 0]) / (1 + 0.1 * np.tanh(x[:, 1])), 2, -0.4),
}
# The mean and the standard deviation of the first input.
NEAR, FAR = [(0.5, 1), (-0.5, 1), (0, 1.2), (0, 0.8)], [(3, 1), (-3, 1)]


def law(name, mean=0, deviation=1):
    _, dimension, correlation = MARGINS[name]
    matrix = ot.CorrelationMatrix(dimension)
    matrix[0, 1] = correlation
    others = dimension - 1
    return ot.Normal([mean] + [0] * others, [deviation] + [1] * others, matrix)


@cache
def truths(name):
    """From half a million Sobol' points, widened for the tail."""
    margin, dimension, _ = MARGINS[name]
    scores = special.ndtri(stats.qmc.Sobol(dimension, bits=53, seed=0).random(2**19))
    scales = np.where(np.arange(dimension) < 3, 2.0, 1.0)
    wide = scores * scales
    weights = np.exp((np.square(scores) - np.square(wide)).sum(axis=1) / 2) * scales.prod()

    def inputs(distribution, normal):
        return np.array(distribution.getMean()) + normal @ np.linalg.cholesky(distribution.getCovariance()).T

    failing = weights * (margin(inputs(law(name), wide)) < 0)
    if name == "two regions":  # the likelier one
        failing = failing * (wide[:, 0] > 2.8)
    centre, plain = failing @ wide, inputs(law(name), scores)
    correlations = np.corrcoef(margin(plain), plain.T)[0, 1:]
    others = [np.mean(weights * (margin(inputs(law(name, *change), wide)) < 0)) for change in NEAR + FAR]
    return np.square(centre) / (centre @ centre), correlations, others


def what_if(result, name, change, truth):
    """Whether it was refused, whether it was refused or covers, its relative width, and the seconds."""
    start = time.process_time()
    try:
        other = result.getReweighted(law(name, *change))
    except ValueError:
        return 1, 1, np.nan, np.nan
    covered, _, width = judged(other, BELOW, truth)
    return 0, covered, width / max(other.getEstimate(BELOW)[0], 1e-300), time.process_time() - start


def answers(job):
    name, seed = job
    (factors, correlations, others), start = truths(name), time.process_time()
    result = finished(study(Model(MARGINS[name][0], law(name)), [BELOW], 512, seed, GUIDED, MaximumRelativeWidth=0.2))
    per_stage = (time.process_time() - start) / (len(result._analysis.plan.stages) - 1)
    own_width = judged(result, BELOW, 0)[2] / result.getEstimate(BELOW)[0]
    changed = np.array([what_if(result, name, *each) for each in zip(NEAR + FAR, others, strict=True)], dtype=float)
    near, far = np.split(changed, [len(NEAR)])
    return (
        np.abs(result.getFailureRegions()[0]["factors"] - ot.Point(factors)).max(),
        np.abs(np.ravel(result.computeCorrelation()) - correlations).max(),
        near[:, 1].mean(),
        np.nanmedian(near[:, 2]) / own_width,
        far[:, 1].mean(),
        far[:, 0].mean(),
        np.nanmedian(near[:, 3]) / per_stage,
    )


def questions(report):
    names, seeds = (["plane"], 1) if report.quick else (list(MARGINS), 20)
    rows = []
    for name, table in zip(names, over_seeds(answers, [(name,) for name in names], seeds), strict=True):
        worst, percent, median = table.max(axis=0), 100 * table.mean(axis=0), np.median(table, axis=0)
        rows.append([name, *(f"{error:.3f}" for error in worst[:2]), percent[2], median[3], *percent[4:6], median[6]])
    header = [
        "model",
        "factors: worst error",
        "correlations: worst error",
        "near: covered (%)",
        "width over the study's",
    ]
    report.table(
        "questions", [*header, "far: covered or refused (%)", "far: refused (%)", "time over that of a stage"], rows
    )


if __name__ == "__main__":
    Report(__doc__, [questions])
