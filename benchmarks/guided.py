"""The guided algorithm beside SciPy's Sobol' points, plain refinement and OpenTURNS' reliability methods."""

from common import Report, finished, in_parallel, judged, study  # isort: skip

import numpy as np
import openturns as ot
from models import HOSTILE, MODELS, SMOOTH, plain_estimate
from scipy import integrate, stats

import ot_rss

GUIDED = ot_rss.GuidedStratifiedAlgorithm
PEER_SEEDS = 4  # times as many, since the peers are cheap


def squared_error(estimates, truth):
    return np.square(np.array(estimates) - truth).mean()


def estimates(model, statistics, size, seeds, kind=GUIDED):
    results = [finished(study(model, statistics, size, seed, kind)) for seed in range(seeds)]
    values = np.array([[result.getEstimate(statistic)[0] for result in results] for statistic in statistics])
    return values, np.mean([result.isGuided() for result in results])


def sobol_error(model, statistic, truth, size, seeds):
    return squared_error([plain_estimate(statistic, model.on_sobol(size, s)) for s in range(PEER_SEEDS * seeds)], truth)


def capped_mean(ratios):
    return stats.gmean(np.minimum(ratios, 1000))


def moment_gains(job):
    name, size, seeds = job
    model, statistics = MODELS[name], [ot_rss.Mean(), ot_rss.Variance()]
    return [
        sobol_error(model, statistic, model.truth(statistic), size, seeds)
        / squared_error(values, model.truth(statistic))
        for statistic, values in zip(statistics, estimates(model, statistics, size, seeds)[0], strict=True)
    ]


def moments(report):
    names, size, seeds = (["cubic A"], 128, 2) if report.quick else (list(SMOOTH), 1024, 50)
    gains = np.array(in_parallel(moment_gains, [(name, size, seeds) for name in names]))
    rows = [[name, *row] for name, row in zip(names, gains, strict=True)]
    summary = ["geometric mean, capped at 1,000", *capped_mean(gains)]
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


def event_of(model, statistic):
    vector = ot.CompositeRandomVector(model.function, ot.RandomVector(model.distribution))
    return ot.ThresholdEvent(vector, statistic.getOperator(), statistic.getThreshold())


def subset_sampling(model, statistic, probability, size):
    """The budget is shared among the steps that the true probability calls for."""
    algorithm = ot.SubsetSampling(event_of(model, statistic))
    algorithm.setConditionalProbability(0.1)
    algorithm.setMaximumOuterSampling(size // int(np.ceil(-np.log10(probability) + 0.05)) // 10 * 10)
    algorithm.setBlockSize(1)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def design_point(model, statistic, size):
    """FORM's result and its cost, with the cheaper of two solvers."""
    start = model.distribution.computeQuantile(0.3) if model is MODELS["Ishigami"] else model.distribution.getMean()
    found = []
    for solver in (ot.AbdoRackwitz(), ot.Cobyla()):
        solver.setStartingPoint(start)
        solver.setMaximumCallsNumber(size // 2)
        solver.setMaximumConstraintError(1e-4 * model.reference.std())  # the default suits outputs of order 1
        before, form = model.function.getEvaluationCallsNumber(), ot.FORM(solver, event_of(model, statistic))
        try:
            form.run()
        except (RuntimeError, TypeError):
            continue
        found.append((form.getResult(), model.function.getEvaluationCallsNumber() - before))
    return min(found, key=lambda each: each[1])


def importance_sampling(form, calls, size):
    algorithm = ot.PostAnalyticalImportanceSampling(form)
    algorithm.setBlockSize(size - calls)
    algorithm.setMaximumOuterSampling(1)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def probability_gains(job):
    name, size, seeds = job
    model, (statistic, truth) = MODELS[name], failure(name)
    sobol = sobol_error(model, statistic, truth, size, seeds)
    guided = sobol / squared_error(estimates(model, [statistic], size, seeds)[0], truth)
    ot.Log.Show(ot.Log.NONE)
    subset = sobol / squared_error([subset_sampling(model, statistic, truth, size) for _ in range(seeds)], truth)
    form = design_point(model, statistic, size)
    importance = sobol / squared_error([importance_sampling(*form, size) for _ in range(seeds)], truth)
    return [name, truth, guided, subset, importance]


def probabilities(report):
    names = ["four-branch", "axial beam", "borehole", "Ishigami", "wing weight"]
    rows = in_parallel(probability_gains, [(names[0], 256, 2)] if report.quick else [(n, 1024, 50) for n in names])
    summary = ["geometric mean, capped at 1,000", "", capped_mean([row[2] for row in rows]), "", ""]
    header = ["model", "probability", "guided", "ot.SubsetSampling", "FORM and importance sampling"]
    report.table("guided_probabilities", header, [*rows, summary])


def hostile_losses(job):
    name, size, seeds = job
    model, row = HOSTILE[name], [name]
    for statistic in (ot_rss.Mean(), model.exceedance(0.02)):
        guided, share = estimates(model, [statistic], size, seeds)
        plain = estimates(model, [statistic], size, seeds, ot_rss.RefinedStratifiedAlgorithm)[0]
        row += [guided.var() / plain.var(), f"{100 * (1 - share):.0f}"]
    return row


def hostile(report):
    jobs = [("noisy", 128, 3)] if report.quick else [(name, 1024, 150) for name in HOSTILE]
    header = ["model", "mean", "fell back (%)", "probability of 0.02", "fell back (%)"]
    report.table("guided_hostile", header, in_parallel(hostile_losses, jobs))


def bias_and_coverage(job):
    name, seeds = job
    model, mean = MODELS[name], ot_rss.Mean()
    statistic, truth = failure(name) if name == "four-branch" else (mean, model.truth(mean))
    row, settings = [name, type(statistic).__name__], {}
    for budget in (256, 1024):
        outcomes = []
        for seed in range(seeds):
            result = finished(study(model, [statistic], budget, budget * seeds + seed, GUIDED, **settings))
            error = result.getEstimate(statistic)[0] - truth
            outcomes.append([error, result.getCallsNumber(), *judged(result, statistic, truth)])
        errors, runs, covered, _, widths = np.array(outcomes).T
        row += [f"{errors.mean() / stats.sem(errors):+.1f}", f"{100 * covered.mean():.1f}"]
        settings = {"MaximumAbsoluteWidth": np.median(widths)}  # the second pass stops near 256 runs
    return [*row, int(np.median(runs))]


def honesty(report):
    jobs = [("cubic A", 2)] if report.quick else [(name, 500) for name in ("Ishigami", "four-branch", "discontinuous")]
    header = ["model", "statistic", "bias at 256", "covered (%)", "bias at the stop", "covered (%)", "median stop"]
    report.table("guided_honesty", header, in_parallel(bias_and_coverage, jobs))


if __name__ == "__main__":
    Report(__doc__, [moments, probabilities, hostile, honesty])
