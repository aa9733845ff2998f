"""Record what a release promises to keep: its names, its files, its pickles and its seeds.

Run it with that release installed: ``python -m tests.releases.record tests/releases/<version>``.
It uses public names only.
"""

import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import openturns as ot
from scipy import stats

import ot_rss
from tests.releases import program

PLAIN, GUIDED = ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm
DISTRIBUTION = ot.JointDistribution([ot.Normal(1.0, 0.5), ot.Uniform(0.0, 2.0)])
MODEL = ot.SymbolicFunction(["a", "b"], ["a + b^2"])
MEAN, TAIL = ot_rss.Mean(), ot_rss.Probability(ot.Greater(), 4.5)
STATISTICS = [MEAN, ot_rss.StandardDeviation(), ot_rss.Quantile(0.9), TAIL]

# The kind of algorithm, its statistic and its runs.
STUDIES = {
    "plain": (PLAIN, MEAN, 40),
    "latin": (PLAIN, MEAN, 40),
    "guided_mean": (GUIDED, MEAN, 32),
    "guided_probability": (GUIDED, TAIL, 28),
    "failed_and_pending": (PLAIN, MEAN, 40),
}
# Inputs for which OpenTURNS' own transform is wrong, and one for which it is right.
AWKWARD = {
    "rare_count": ot.Poisson(0.02),
    "atom": ot.Mixture([ot.Dirac(0.0), ot.Exponential(1.0)], [0.6, 0.4]),
    "tiny": ot.Mixture([ot.LogNormal(np.log(1e-15), 0.3), ot.LogNormal(np.log(1e-14), 0.3)]),
    "sound_mixture": ot.Mixture([ot.Normal(0.0, 1.0), ot.Normal(3.0, 1.0)]),
}
CORRELATION = ot.CorrelationMatrix([[1, 0.6], [0.6, 1]])
SEEDED_DISTRIBUTIONS = {
    "normal": ot.Normal([1, 2], [3, 4], CORRELATION),
    "student": ot.Student(5, [0, 0], [1, 1], CORRELATION),
    "normal copula": ot.JointDistribution([ot.Gamma(2, 3), ot.Beta(2, 6, 0, 1)], ot.NormalCopula(CORRELATION)),
    "clayton": ot.JointDistribution([ot.Poisson(2), ot.LogNormal()], ot.ClaytonCopula(2)),
    "truncated": ot.JointDistribution([ot.TruncatedDistribution(ot.Gumbel(), 0.0), AWKWARD["sound_mixture"]]),
    "blocks": ot.BlockIndependentDistribution([ot.Dirichlet([1, 2, 3]), ot.Normal([0, 0], [1, 1], CORRELATION)]),
    "mixture": ot.Mixture([ot.Normal(2), ot.Normal([3, 3], [1, 2])]),
    "multinomial": ot.Multinomial(5, [0.2, 0.3]),
}


def experiments():
    rooted = ot_rss.RefinedStratifiedExperiment(DISTRIBUTION, 8)
    rooted.setInitialStrata([3, 1])
    return {
        "sobol": ot_rss.RefinedStratifiedExperiment(DISTRIBUTION, 6),
        "random": ot_rss.RefinedStratifiedExperiment(DISTRIBUTION, 6, "random"),
        "rooted": rooted,
        "stratified": ot_rss.StratifiedExperiment(DISTRIBUTION, [2, 1], [2, 4]),
        "hierarchical": ot_rss.HierarchicalLHSExperiment(DISTRIBUTION, 6),
        "replicated": ot_rss.ReplicatedLHSExperiment(DISTRIBUTION, 6),
    }


def first_points(experiment):
    """The points that seed 7 gives, then those of one extension."""
    ot.RandomGenerator.SetSeed(7)
    design = experiment.generateDesign()
    design.extend(design.getSize())
    return np.column_stack([design.getSample(), design.getWeights()]).tolist()


def seeded_points():
    others = {name: ot_rss.RefinedStratifiedExperiment(each, 3) for name, each in SEEDED_DISTRIBUTIONS.items()}
    return {name: first_points(experiment) for name, experiment in (experiments() | others).items()}


def estimates(result):
    """Rows of estimate, lower bound and upper bound."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        intervals = [result.getConfidenceInterval(statistic) for statistic in STATISTICS]
    return [
        [result.getEstimate(statistic)[0], interval.getLowerBound()[0], interval.getUpperBound()[0]]
        for statistic, interval in zip(STATISTICS, intervals, strict=True)
    ]


def parameters(function):
    """Rows of name, kind and whether it is required."""
    return [
        [each.name, each.kind.name, each.default is each.empty and "VAR_" not in each.kind.name]
        for each in inspect.signature(function).parameters.values()
    ]


def signatures():
    found = {}
    for module in (ot_rss, ot_rss.diagnostics, ot_rss.usecases):
        for name in module.__all__:
            member, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(member):
                found[path] = parameters(member)
            elif inspect.isclass(member):
                found[path] = parameters(member) if inspect.isfunction(member.__init__) else []
                for label, method in inspect.getmembers(member, inspect.isfunction):
                    if not label.startswith("_") and method.__module__.startswith("ot_rss"):
                        found[f"{path}.{label}"] = parameters(method)
    return found


def awkward_study(name):
    distribution = ot.JointDistribution([ot.Normal(), AWKWARD[name]])
    distribution.setDescription(["load", "damage"])
    algorithm = PLAIN(ot.SymbolicFunction(["load", "damage"], ["10 + load + damage"]), distribution)
    algorithm.setMaximumRelativeWidth(0.005 if name == "rare_count" else 0.2)
    return algorithm


def record_study(name, folder):
    kind, statistic, runs = STUDIES[name]
    ot.RandomGenerator.SetSeed(1)
    algorithm = kind(MODEL, DISTRIBUTION)
    algorithm.setStatistics([statistic])
    algorithm.setStudyFile(folder / f"{name}.db")
    if kind is GUIDED:  # a loose width keeps its pools, and so its file, small
        algorithm.setMaximumRelativeWidth(0.5)
    if name == "latin":
        algorithm.setExperiment(ot_rss.ReplicatedLHSExperiment(DISTRIBUTION, 5))
    if name == "failed_and_pending":
        ids, inputs = algorithm.ask(runs + 4)
        outputs = np.array(MODEL(inputs))
        outputs[5] = np.nan
        algorithm.tell(ids[:runs], outputs[:runs])
        return algorithm.getResult().getConditionalOnSuccess()
    algorithm.setMaximumCallsNumber(runs)
    algorithm.run()
    return algorithm.getResult()


def curve(x):
    return {"low": x[0] - x[1], "high": x[0] + x[1] ** 2}


def union():
    inputs = ot.RandomVector(DISTRIBUTION)
    parts = [ot.CompositeRandomVector(ot.SymbolicFunction(["a", "b"], [text]), inputs) for text in ("a", "a * b")]
    return ot.UnionEvent([ot.ThresholdEvent(part, ot.Greater(), 2.0) for part in parts])


def later_studies():
    """What release 0.1.0 did not have."""
    taught = GUIDED(curve, {"a": stats.t(9), "b": stats.poisson(2)})
    points = [[a / 2, b] for a in range(-3, 3) for b in range(4)]
    taught.addRuns(points, [list(curve(point).values()) for point in points])
    taught.setStatistics([ot_rss.Mean("high")])
    indices = PLAIN(MODEL, DISTRIBUTION)
    indices.setStatistics([ot_rss.FirstOrderIndices()])
    return {"taught": taught, "indices": indices, "union": GUIDED(union())}


def record_later_studies(folder):
    results = {}
    for name, algorithm in later_studies().items():
        ot.RandomGenerator.SetSeed(3)
        algorithm.setMaximumCallsNumber(40 if name == "indices" else 22)
        algorithm.setMaximumAbsoluteWidth(0.1)
        algorithm.setStudyFile(folder / f"{name}.db")
        algorithm.run()
        results[name] = algorithm.getResult(), list(algorithm.getResult().getEstimate(algorithm.getStatistics()[0]))
    return results


def record_program(folder):
    """What release 0.2.0 did not have: the pickles and the expected values of ``program.py``."""
    algorithms = {name: program.finished(name, folder, 40) for name in program.STUDIES}
    (folder / "bar.py").unlink()
    results = {name: algorithm.getResult() for name, algorithm in algorithms.items()}
    values = {
        name: [list(results[name].getEstimate(statistic)) for statistic in algorithm.getStatistics()]
        for name, algorithm in algorithms.items()
    }
    values["next questions"] = program.next_questions(results["derived"])
    values["doubled lattice"] = program.doubled(program.lattice_design()).tolist()
    values["continued lattice"] = np.array(program.lattice_inputs(80)).tolist()
    objects = {
        "what if": results["random_policy"].getReweighted(program.INPUTS | {"load": stats.norm(245, 25)}),
        "lattice design": program.lattice_design(),
    }
    values["what if"] = list(objects["what if"].getEstimate(MEAN))
    return results | objects, values


def record(folder):
    results = {name: record_study(name, folder) for name in STUDIES}
    ot.RandomGenerator.SetSeed(2)
    designs = {name: experiment.generateDesign() for name, experiment in experiments().items()}
    for name in ("sobol", "replicated"):
        design = experiments()[name].generateDesign()
        design.extend(60)
        results[f"estimator_{name}"] = ot_rss.StratifiedEstimator(design, MODEL(design.getSample()))
    others = {
        "strata": designs["sobol"].getStrata(),
        "weighted sample": results["plain"].getWeightedSample(),
        "statistics": STATISTICS,
        "comparison": ot_rss.diagnostics.compareExperiments(MODEL, DISTRIBUTION, MEAN, [4], repetitions=2),
    }
    for name in AWKWARD:
        algorithm = awkward_study(name)
        algorithm.setStudyFile(folder / f"{name}.db")
        algorithm.run()
        if name == "atom":
            others["result with an atom"] = algorithm.getResult()
    pickled = {"experiments": experiments(), "designs": designs, "results": results, "others": others}
    pickled["later"] = record_later_studies(folder)
    pickled["program"], of_program = record_program(folder)
    for name, objects in pickled.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(objects, protocol=4))
    expected = {
        "signatures": signatures(),
        "seeded points": seeded_points(),
        "estimates": {name: estimates(result) for name, result in results.items()},
        "extensions": {name: np.array(each.extend(each.getSize())).tolist() for name, each in designs.items()},
        "program": of_program,
        "printed": {name: str(each) for name, each in others.items()},
    }
    for name, entries in expected.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        (folder / f"{name.replace(' ', '_')}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
