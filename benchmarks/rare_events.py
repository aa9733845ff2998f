"""Runs and coverage on otbenchmark's reliability problems, beside OpenTURNS' own methods."""

from common import GUIDED, Report, finished, judged, over_seeds, study  # isort: skip

from concurrent.futures import TimeoutError
from multiprocessing import get_context

import numpy as np
import openturns as ot
import pebble
from openturns import experimental
from rare_problems import FAILURE, OSCILLATOR, TRAPS, problems
from scipy import stats

WIDTH, BUDGET = 0.2, 2048
# Their default, which does not aim at a width: the table shows the one that they reach.
PEER_SAMPLE = 1000
ot.Log.Show(ot.Log.NONE)


def guided(job):
    name, seed = job
    model = (problems() | TRAPS)[name]
    result = finished(study(model, [FAILURE], BUDGET, seed, GUIDED, MaximumRelativeWidth=WIDTH))
    return result.getCallsNumber(), judged(result, FAILURE, model.truth(FAILURE))[0], result.hasConverged()


def event_of(model):
    vector = ot.CompositeRandomVector(model.function, ot.RandomVector(model.distribution))
    return ot.ThresholdEvent(vector, ot.Less(), 0.0)


def sampler(kind, model):
    algorithm = kind(event_of(model))
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(PEER_SAMPLE // 10)
    algorithm.setMaximumTimeDuration(10)
    return algorithm


def sampled(kind, model):
    algorithm = sampler(kind, model)
    algorithm.run()
    result = algorithm.getResult()
    return result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2


def learnt(model):
    """Kriging around subset sampling, with the U criterion and at most its default 100 added runs."""
    dimension = model.distribution.getDimension()
    inputs = ot.LHSExperiment(model.distribution, max(16, 2 * dimension)).generate()
    spreads = np.array(inputs.computeStandardDeviation())
    basis = ot.ConstantBasisFactory(dimension).build()
    fitter = ot.GaussianProcessFitter(inputs, model.function(inputs), ot.MaternModel(spreads, [1.0], 2.5), basis)
    fitter.run()
    algorithm = experimental.ActiveLearningReliabilityAlgorithm(
        fitter, sampler(ot.SubsetSampling, model), experimental.ActiveLearningUFunction(0.0, 2.0)
    )
    algorithm.setConvergenceCriterion(algorithm.ACTIVE_LEARNING)
    algorithm.setMaximumTimeDuration(10)
    algorithm.run()
    result = algorithm.getResult()
    # Its own interval holds the surrogate's error alone, so that of its sampler is added.
    interval = result.getProbabilityConfidenceInterval()
    return result.getProbabilityEstimate(), np.hypot(interval.getVolume(), result.getConfidenceLength(0.95)) / 2


PEERS = {
    "SubsetSampling": lambda model: sampled(ot.SubsetSampling, model),
    "NAIS": lambda model: sampled(ot.NAIS, model),
    "ActiveLearning": learnt,
}


def peer(job):
    """A study that raises an error, or that is ended at our own time limit, has no width."""
    problems()
    try:
        return pebble.concurrent.process(timeout=15, context=get_context("fork"))(peer_study)(*job).result()
    except TimeoutError:
        return np.nan, False, np.nan


def peer_study(method, name, seed):
    model = problems()[name]
    ot.RandomGenerator.SetSeed(seed)
    before, truth = model.function.getEvaluationCallsNumber(), model.truth(FAILURE)
    try:
        estimate, margin = PEERS[method](model)
    except (RuntimeError, TypeError):
        estimate = margin = np.nan
    return model.function.getEvaluationCallsNumber() - before, abs(estimate - truth) <= margin, 2 * margin / truth


def chosen(report):
    return ["RP22"] if report.quick else list(problems())


def guided_table(report, table, label, models):
    seeds = 2 if report.quick else 10
    outcomes = over_seeds(guided, [(name,) for name in models], seeds)
    rows = [
        [name, model.distribution.getDimension(), model.truth(FAILURE), int(np.median(runs))]
        + [f"{flags.sum():.0f}" for flags in (converged, covered)]
        for (name, model), (runs, covered, converged) in zip(models.items(), outcomes.transpose(0, 2, 1), strict=True)
    ]
    runs, covered, converged = outcomes[np.array(list(models)) != OSCILLATOR].reshape(-1, 3).T
    summary = [label, "", "", round(stats.gmean(runs))]
    summary += [f"{100 * flags.mean():.1f}%" for flags in (converged, covered)]
    header = ["problem", "inputs", "probability", "median runs", f"converged of {seeds}", f"covered of {seeds}"]
    report.table(table, header, [*rows, summary])


def ours(report):
    models = {name: problems()[name] for name in chosen(report)}
    guided_table(report, "rare_events", "otbenchmark: geometric mean", models)


def traps(report):
    models = {"shock count": TRAPS["shock count"]} if report.quick else TRAPS
    guided_table(report, "rare_traps", "geometric mean", models)


def peers(report):
    rows, names = [], [name for name in chosen(report) if name != OSCILLATOR]
    for method, seeds in {"SubsetSampling": 20, "NAIS": 3, "ActiveLearning": 1}.items():
        outcomes = over_seeds(peer, [(method, name) for name in names], 1 if report.quick else seeds)
        runs, covered, widths = outcomes.reshape(-1, 3).T
        figures = [
            round(stats.gmean(runs[~np.isnan(widths)])),
            100 * np.nanmedian(widths),
            100 * covered[~np.isnan(widths)].mean(),
            int(np.isnan(widths).sum()),
        ]
        rows.append([method, len(runs), *figures])
    header = [
        "method",
        "studies",
        "runs, geometric mean",
        "median relative width (%)",
        "covered, of those finished (%)",
        "not finished",
    ]
    report.table("rare_events_peers", header, rows)


if __name__ == "__main__":
    Report(__doc__, [ours, traps, peers])
