"""Earlier runs, many outputs, one-sided bounds and Sobol' indices."""

from common import GUIDED, PLAIN, Report, finished, judged, over_seeds, study  # isort: skip

import tempfile
import time
from pathlib import Path

import numpy as np
import openturns as ot
from models import EVERY_MODEL, Model, uniform
from other_traps import LONG_MEANS
from scipy import stats
from scipy.stats import qmc

import ot_rss

MEAN = ot_rss.Mean()


def with_earlier_runs(job):
    """The wrong model is a fifth too large, and has an effect of its own."""
    name, seed = job
    model, outcome = LONG_MEANS[name], []
    for earlier in ("none", "right", "wrong"):
        algorithm = study(model, [MEAN], 1024, seed, GUIDED, MaximumAbsoluteWidth=0.03 * model.deviation)
        inputs = np.array(ot.LHSExperiment(model.distribution, 200).generate())
        outputs = model.formula(inputs)
        if earlier != "none":
            error = 0.2 * outputs + 0.3 * model.deviation * np.sin(2 * stats.zscore(inputs[:, 0]))
            algorithm.addRuns(inputs, outputs + error * (earlier == "wrong"))
        result = finished(algorithm)
        outcome += [result.getCallsNumber(), judged(result, MEAN, model.truth(MEAN))[0]]
    return outcome


def earlier_runs(report):
    names, seeds = (["load cases"], 1) if report.quick else (list(LONG_MEANS), 3)
    outcomes = over_seeds(with_earlier_runs, [(name,) for name in names], seeds)
    runs = stats.gmean(outcomes[..., ::2], axis=1)
    runs = np.vstack([runs, stats.gmean(runs)])
    rows = [
        [name, *map(round, row), *(row[1:] / row[0])]
        for name, row in zip([*names, "geometric mean"], runs, strict=True)
    ]
    rows.append(["covered (%)", *(100 * outcomes[..., 1::2].mean(axis=(0, 1))), "", ""])
    header = ["model", "alone", "with 200 right runs", "with 200 wrong runs", "right / alone", "wrong / alone"]
    report.table("earlier_runs", header, rows)


def cost_of_outputs(count, runs):
    times = np.linspace(3, 0, count)

    def oscillation(x):
        damping, frequency, amplitude = np.hsplit(np.array(x), 3)
        return 2 + amplitude * np.exp(-damping * times) * np.cos(frequency * times)

    ot.RandomGenerator.SetSeed(0)
    inputs = [ot.Uniform(0.2, 0.6), ot.Normal(3, 0.4), ot.LogNormal(0, 0.2)]
    algorithm = GUIDED(ot.PythonFunction(3, count, func_sample=oscillation), inputs)
    algorithm.setMaximumCallsNumber(runs)
    algorithm.setMaximumRelativeWidth(2e-3 if count > 1 else 2e-4)
    with tempfile.TemporaryDirectory() as folder:
        algorithm.setStudyFile(Path(folder, "study.db"))
        start = time.process_time()
        result = finished(algorithm)
        result.getConfidenceInterval(MEAN)
        size = Path(folder, "study.db").stat().st_size - 8 * count * result.getCallsNumber()
        return [count, result.getCallsNumber(), time.process_time() - start, size / 1e6]


def many_outputs(report):
    many = cost_of_outputs(*((20, 24) if report.quick else (1000, 2048)))
    one = cost_of_outputs(1, many[1])
    header = ["outputs", "runs", "computing (s)", "file, apart from the outputs (MB)"]
    report.table("many_outputs", header, [one, many, ["ratio", "", many[2] / one[2], many[3] / one[3]]])


def upper_bound(job):
    design, runs, name, seed = job
    model, quantile = EVERY_MODEL[name], ot_rss.Quantile(0.95)
    if design == "Wilks":
        ot.RandomGenerator.SetSeed(seed)
        outputs = model.function(model.distribution.getSample(runs))
        bound = ot.QuantileConfidence(0.95, 0.95).computeUnilateralConfidenceInterval(outputs)
    else:
        algorithm = study(model, [quantile], runs, seed, GUIDED if design == "guided" else PLAIN)
        algorithm.setMaximumAbsoluteWidth(0.01 * model.deviation)
        bound = finished(algorithm).getConfidenceInterval(quantile, side="upper")
    return [(bound.getUpperBound()[0] - model.truth(quantile)) / model.deviation]


def one_sided(report):
    names, rows = ["axial beam", "borehole", "Ishigami", "yield kink", "noisy"], []
    designs = [
        ("Wilks", 59, 100),
        ("Wilks", 256, 100),
        ("plain", 64, 100),
        ("plain", 256, 100),
        ("guided", 32, 12),
        ("guided", 59, 12),
    ]
    for design, runs, seeds in designs[:: 2 if report.quick else 1]:
        cases = [(design, runs, name) for name in names[: 1 if report.quick else None]]
        excess = over_seeds(upper_bound, cases, 1 if report.quick else seeds).ravel()
        rows.append(
            [design, runs, len(excess), 100 * np.isfinite(excess).mean(), 100 * (excess >= 0).mean(), np.median(excess)]
        )
    header = ["design", "runs", "studies", "finite (%)", "covered (%)", "median excess (standard deviations)"]
    report.table("one_sided", header, rows)


_G_WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
SENSITIVE = {name: EVERY_MODEL[name] for name in ("Ishigami", "borehole", "wing weight")}
SENSITIVE["g-function"] = Model(
    lambda x: ((np.abs(4 * x - 2) + _G_WEIGHTS) / (1 + _G_WEIGHTS)).prod(axis=1), uniform(8)
)
HARD = {"with an idle input": Model(lambda x: np.abs(x[:, 0] - x[:, 1]), ot.Normal(3)), "noisy": EVERY_MODEL["noisy"]}
INDICES = [ot_rss.FirstOrderIndices(), ot_rss.TotalOrderIndices()]


def true_indices(model):
    """By SciPy, from a quarter of a million base points."""
    if "indices" not in model.known:
        dimension = model.distribution.getDimension()
        first, second = np.hsplit(qmc.Sobol(2 * dimension, bits=53, seed=0).random(2**18), 2)
        swapped = [[model.on_unit_cube(np.where(one, second, first))] for one in np.eye(dimension, dtype=bool)]
        outputs = {"f_A": [model.on_unit_cube(first)], "f_B": [model.on_unit_cube(second)], "f_AB": swapped}
        found = stats.sobol_indices(func={name: np.array(each) for name, each in outputs.items()}, n=2**18)
        model.known["indices"] = np.clip([found.first_order, found.total_order], 0, 1)
    return model.known["indices"]


def indices_stop(job):
    name, seed = job
    model = (SENSITIVE | HARD)[name]
    result = finished(study(model, INDICES, 128 if name == "noisy" else 4096, seed, GUIDED, MaximumAbsoluteWidth=0.05))
    intervals = [result.getConfidenceInterval(each) for each in INDICES]
    lower, upper = np.array([[each.getLowerBound(), each.getUpperBound()] for each in intervals]).transpose(1, 0, 2)
    covered = (lower <= true_indices(model)) & (true_indices(model) <= upper)
    return result.getCallsNumber(), covered.mean(), result.hasConverged()


def peer_stop(job):
    name, seed = job
    model = SENSITIVE[name]
    ot.RandomGenerator.SetSeed(seed)
    before = model.function.getEvaluationCallsNumber()
    estimator = ot.SaltelliSensitivityAlgorithm()
    estimator.setUseAsymptoticDistribution(True)
    algorithm = ot.SobolSimulationAlgorithm(model.distribution, model.function, estimator)
    algorithm.setExperimentSize(500)
    algorithm.setBlockSize(10_000)
    algorithm.setMaximumOuterSampling(1000)
    algorithm.setIndexQuantileLevel(0.05)
    algorithm.setIndexQuantileEpsilon(0.05)
    algorithm.run()
    return [model.function.getEvaluationCallsNumber() - before]


def sobol_indices(report):
    names, hard, seeds = (["borehole"], [], 1) if report.quick else (list(SENSITIVE), list(HARD), 4)
    ours = over_seeds(indices_stop, [(name,) for name in names + hard], seeds)
    runs = np.median(ours[..., 0], axis=1)
    peer = np.median(over_seeds(peer_stop, [(name,) for name in names], min(seeds, 3))[..., 0], axis=1)
    ratios = peer / runs[: len(names)]
    beside = [[int(count), ratio] for count, ratio in zip(peer, ratios, strict=True)] + [["", ""]] * len(hard)
    rows = [
        [name, int(count), 100 * each[:, 2].mean(), 100 * each[:, 1].mean(), *more]
        for name, count, each, more in zip(names + hard, runs, ours, beside, strict=True)
    ]
    header = ["model", "runs", "converged (%)", "covered (%)", "ot.SobolSimulationAlgorithm", "ratio"]
    report.table("guided_indices", header, [*rows, ["geometric mean", "", "", "", "", stats.gmean(ratios)]])


if __name__ == "__main__":
    Report(__doc__, [earlier_runs, many_outputs, one_sided, sobol_indices])
