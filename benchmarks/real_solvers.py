"""Guided runs on other people's solvers, beside QMCPy.

The parts ``truths`` and ``peer`` write ``solvers.json``, and run only when ``--only`` names them.
"""

from common import GUIDED, Report, finished, in_parallel, judged, over_seeds  # isort: skip

import json
from pathlib import Path

import numpy as np
import openturns as ot
import qmcpy
from scipy import special, stats
from scipy.cluster.vq import kmeans2
from solvers import SOLVERS

import ot_rss

RECORD = Path(__file__).with_name("solvers.json")
TAIL, BUDGET, SEEDS = 1e-3, 1024, 8
CASES = [(name, kind) for name in SOLVERS for kind in ("mean", "tail")]


def recorded():
    return json.loads(RECORD.read_text()) if RECORD.exists() else {}


def record(part, figures):
    RECORD.write_text(json.dumps(recorded() | {part: figures}, indent=1) + "\n")


def truth_of(name):
    """Sobol' points for the moments, then importance sampling around the highest outputs, in three rounds."""
    solver, rng = SOLVERS[name], np.random.default_rng(0)

    def normals(size):
        return special.ndtri(stats.qmc.Sobol(solver.dimension, bits=53, seed=rng).random(size))

    points = normals(8192)
    outputs, weights = np.array(list(map(solver, points))), np.ones(8192)
    moments, chosen = {"mean": outputs.mean(), "deviation": outputs.std()}, outputs > np.quantile(outputs, 0.99)
    for size in (2048, 16384):
        elite = rng.choice(points[chosen], 2000, p=weights[chosen] / weights[chosen].sum())
        centres = np.vstack([kmeans2(elite, 6, minit="++", seed=rng)[0], [elite.mean(axis=0)] * 2])
        points = normals(size) + centres[rng.integers(8, size=size)]
        weights = 1 / np.exp(points @ centres.T - np.square(centres).sum(axis=1) / 2).mean(axis=1)
        outputs = np.array(list(map(solver, points)))
        order = np.argsort(-outputs)
        threshold = float(f"{outputs[order][np.searchsorted(np.cumsum(weights[order]), TAIL * size)]:.5g}")
        chosen = outputs > threshold
    hits = weights * chosen
    return moments | {"threshold": threshold, "tail": hits.mean(), "error of the tail": hits.std() / size**0.5}


def truths(report):
    record("truths", dict(zip(SOLVERS, in_parallel(truth_of, list(SOLVERS)), strict=True)))


def guided_study(name, kind, seed):
    """Return an algorithm that is ready to run, its statistic, and the true value of that."""
    solver, truth = SOLVERS[name], recorded()["truths"][name]
    ot.RandomGenerator.SetSeed(seed)
    by_parts = np.size(solver.parts(np.zeros(solver.dimension))) > 1
    algorithm = GUIDED((lambda u: solver.parts(np.asarray(u))) if by_parts else solver, ot.Normal(solver.dimension))
    output = "peak" if by_parts else 0
    if by_parts:
        algorithm.addDerivedOutput("peak", np.max)
    if kind == "mean":
        statistic = ot_rss.Mean(output)
        algorithm.setMaximumAbsoluteWidth(0.05 * truth["deviation"])
    else:
        statistic = ot_rss.Probability(ot.Greater(), truth["threshold"], output)
        algorithm.setMaximumRelativeWidth(0.3)
    algorithm.setStatistics([statistic])
    algorithm.setMaximumCallsNumber(BUDGET)
    return algorithm, statistic, truth[kind]


def guided(job):
    algorithm, statistic, truth = guided_study(*job)
    result = finished(algorithm)
    covered, warned, width = judged(result, statistic, truth)
    error = (result.getEstimate(statistic)[0] - truth) / (width / 2)
    return result.getCallsNumber(), not (covered or warned), result.hasConverged(), bool(result.getSuspectRuns()), error


def width_over_error(outcomes):
    """The half-width over the root mean square of the true error, of which 1.96 is ideal."""
    return np.square(outcomes[..., 4]).mean() ** -0.5


def qmcpy_runs(job):
    name, seed = job
    solver = SOLVERS[name]
    points = qmcpy.DigitalNetB2(solver.dimension, replications=8, seed=seed)
    integrand = qmcpy.CustomFun(qmcpy.Uniform(points), lambda x: np.apply_along_axis(solver, -1, special.ndtri(x)))
    tolerance = 0.025 * recorded()["truths"][name]["deviation"]
    return [qmcpy.CubQMCRepStudentT(integrand, abs_tol=tolerance, alpha=0.05, n_init=4).integrate()[1].n_total]


def peer(report):
    runs = stats.gmean(over_seeds(qmcpy_runs, [(name,) for name in SOLVERS], 4)[..., 0], axis=1)
    record("QMCPy", {f"{name}: mean": each for name, each in zip(SOLVERS, runs, strict=True)})


def today(report):
    cases, seeds = (CASES[6:7], 1) if report.quick else (CASES, SEEDS)
    outcomes, known = over_seeds(guided, cases, seeds), recorded()
    labels = [f"{name}: {kind}" for name, kind in cases]
    runs, misses = stats.gmean(outcomes[..., 0], axis=1), outcomes[..., 1].sum(axis=1)
    peers = [round(known["QMCPy"][label]) if label in known["QMCPy"] else "" for label in labels]
    ratios = map(width_over_error, outcomes)
    columns = labels, map(round, runs), misses, ratios, peers
    overall = ["all", round(stats.gmean(runs)), misses.sum(), width_over_error(outcomes), ""]
    header = ["case", "runs", f"silent misses of {seeds}", "half-width over error", "QMCPy: runs"]
    report.table("real_solvers", header, [*zip(*columns, strict=True), overall])
    print(f"Converged: {outcomes[..., 2].mean():.1%}. With a suspect run: {outcomes[..., 3].mean():.1%}.")


if __name__ == "__main__":
    Report(__doc__, [today], on_request=[truths, peer])
