"""What a coarse model saves: on real solvers, on Dakota's heat equation, and where it is of no use or misleads.

The part ``truths`` writes ``coarse.json``, and runs only when ``--only`` names it.
"""

from common import FIRST_SEED, GUIDED, Report, finished, in_parallel, judged, over_seeds  # isort: skip

import contextlib
import io
import json
import sys
import time
import tracemalloc
import zlib
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import openturns as ot
from coarse_solvers import SOLVERS, heat_equation
from random_models import Discretisation, Population, Response, Ripple, random_direction, weighted_scores
from scipy import special, stats
from scipy.cluster.vq import kmeans2
from switches import switched_off

import ot_rss
from ot_rss._support.settings import SETTINGS
from ot_rss.guided import error_budget
from ot_rss.result.coarse_savings import runs_without_coarse_model

RECORD = Path(__file__).with_name("coarse.json")
COST, TAIL, BUDGET, SEEDS = 1 / 30, 1e-3, 3000, 4
CASES = [(name, kind) for name in SOLVERS for kind in ("mean", "tail")]
SWITCHES = {
    "nothing": {},
    "term: coarse runs": (error_budget, "coarse_runs"),
    "caution and even share": {"coarse_caution": 1.0, "even_share": 0.0},
    "least spending": {"least_coarse_spending": 0.0},
    "simple form": {"runs_per_length": 0.0, "price_of_length": -np.inf},
    "longer memory": {"most_two_phase_stages": SETTINGS.most_stages},
}
EXACT, TAILS = "an exact coarse model", "four solvers' tails"
QUICK_SOLVERS = [name for name in SOLVERS if "ngspice" not in name]


def truth_of(name):
    """Many coarse runs, which fine ones correct: a share of them for the mean, and all near the tail's threshold."""
    solver, rng = SOLVERS[name], np.random.default_rng(0)

    def normals(size):
        return special.ndtri(stats.qmc.Sobol(solver.dimension, bits=53, seed=rng).random(size))

    def of_each(model, points):
        return np.array(list(map(model, points)))

    points = normals(8192)
    fine, coarse = of_each(solver, points[:512]), of_each(solver.coarse, points)
    line = np.polynomial.Polynomial.fit(coarse[:512], fine, 1)
    outputs, weights = line(coarse), np.ones(len(points))
    truth = {"correlation": np.corrcoef(fine, coarse[:512])[0, 1], "mean": outputs.mean(), "deviation": outputs.std()}

    def drawn_around(points, weights, size):
        elite = rng.choice(points, 2000, p=weights / weights.sum())
        centres = np.vstack([kmeans2(elite, 6, minit="++", seed=rng)[0], [elite.mean(axis=0)] * 2])
        points = normals(size) + centres[rng.integers(8, size=size)]
        weights = 1 / np.exp(points @ centres.T - np.square(centres).sum(axis=1) / 2).mean(axis=1) / size
        return points, weights, line(of_each(solver.coarse, points))

    chosen = outputs > np.quantile(outputs, 0.99)
    for size in (1024, 4096):
        points, weights, outputs = drawn_around(points[chosen], weights[chosen], size)
        order = np.argsort(-outputs)
        threshold = float(f"{outputs[order][np.searchsorted(np.cumsum(weights[order]), TAIL)]:.5g}")
        chosen = outputs > threshold

    # The tail must be far more precise than the intervals that it judges.
    size = 32768
    points, weights, outputs = drawn_around(points[chosen], weights[chosen], size)
    near = np.abs(outputs - threshold) < 15 * (fine - line(coarse[:512])).std()
    outputs[near] = of_each(solver, points[near])
    hits = weights * (outputs > threshold)
    return truth | {"threshold": threshold, "tail": hits.sum(), "error of the tail": hits.std() * size**0.5}


def truths(report):
    RECORD.write_text(
        json.dumps(dict(zip(SOLVERS, in_parallel(truth_of, list(SOLVERS)), strict=True)), indent=1) + "\n"
    )


def statistic_of(kind, truth):
    return ot_rss.Mean() if kind == "mean" else ot_rss.Probability(ot.Greater(), truth["threshold"])


def studied(model, coarse, dimension, kind, truth, seed, budget=BUDGET):
    """Return the result of a study of a mean or a tail, and whether its interval holds or comes with a warning."""
    ot.RandomGenerator.SetSeed(seed)
    algorithm = GUIDED(model, ot.Normal(dimension))
    if coarse:
        algorithm.setCoarseModel(coarse, COST)
    if kind == "mean":
        algorithm.setMaximumAbsoluteWidth(0.05 * truth["deviation"])
    else:
        algorithm.setMaximumRelativeWidth(0.3)
    statistic = statistic_of(kind, truth)
    algorithm.setStatistics([statistic])
    algorithm.setMaximumCallsNumber(budget)
    with contextlib.redirect_stderr(io.StringIO()):  # a study names its first failed run there
        result = finished(algorithm)
    covered, warned, _ = judged(result, statistic, truth[kind])
    return result, covered or warned


def of_solver(job):
    name, kind, uses_coarse, seed = job
    solver, truth = SOLVERS[name], json.loads(RECORD.read_text())[name]
    result, holds = studied(solver, uses_coarse and solver.coarse, solver.dimension, kind, truth, seed)
    said = uses_coarse and runs_without_coarse_model(result._analysis)
    return result.getCost(), result.getCallsNumber(), result.getCoarseCallsNumber(), not holds, said or np.nan


def cost_of_mfmc(job):
    """The cost that MXMCPy allots after a pilot of 16 pairs, which then count among its runs."""
    name, seed = job
    sys.modules.setdefault("torch", mock.MagicMock())  # only its other optimisers need that large package
    from mxmc import Optimizer

    solver, truth = SOLVERS[name], json.loads(RECORD.read_text())[name]
    pilot = np.random.default_rng(seed).standard_normal((16, solver.dimension))
    optimizer = Optimizer(np.array([1, COST]), np.cov([list(map(solver, pilot)), list(map(solver.coarse, pilot))]))
    variance = np.square(0.025 * truth["deviation"] / special.ndtri(0.975))
    needed = 1e4 * optimizer.optimize("mfmc", 1e4).variance / variance
    fine, coarse = optimizer.optimize("mfmc", needed).allocation.get_number_of_samples_per_model()
    return [max(fine, len(pilot)) + COST * coarse]


def real_solvers(report):
    cases, seeds = (CASES[2:3], 1) if report.quick else (CASES, SEEDS)
    with_coarse = over_seeds(of_solver, [(*case, True) for case in cases], seeds)
    alone = stats.gmean(over_seeds(of_solver, [(*case, False) for case in cases], seeds)[..., 0], axis=1)
    means = [(name,) for name, kind in cases if kind == "mean"]
    peer = dict(zip(means, stats.gmean(over_seeds(cost_of_mfmc, means, 4 * seeds)[..., 0], axis=1), strict=True))

    costs, fine, coarse, said = (stats.gmean(with_coarse[..., column], axis=1) for column in (0, 1, 2, 4))
    misses = with_coarse[..., 3].sum(axis=1)
    known = json.loads(RECORD.read_text())
    rows = []
    for place, (name, kind) in enumerate(cases):
        counts = [round(each[place]) for each in (alone, costs, fine, coarse)]
        of_peer = round(peer[name,]) if kind == "mean" else ""
        figures = [alone[place] / costs[place], misses[place], of_peer]
        rows.append(
            [f"{name}: {kind}", SOLVERS[name].dimension, f"{known[name]['correlation']:.4f}", *counts, *figures]
        )
    overall = [round(stats.gmean(each)) for each in (alone, costs, fine, coarse)]
    rows.append(["all", "", "", *overall, stats.gmean(alone / costs), misses.sum(), ""])
    header = ["case", "inputs", "correlation", "runs without", "cost with", "main runs", "coarse runs", "gain"]
    report.table("coarse_solvers", [*header, f"silent misses of {seeds}", "MXMCPy: cost"], rows)
    of_means = costs[[kind == "mean" for _, kind in cases]]
    print(f"For the means, MXMCPy costs {stats.gmean(list(peer.values()) / of_means):.2f} times as much.")
    print(f"What the results say they would have taken alone, over what they took: {np.round(said / alone, 2)}")


def of_heat_equation(job):
    uses_coarse, part, seed = job
    ot.RandomGenerator.SetSeed(seed)
    algorithm = GUIDED(partial(heat_equation, cells=200, modes=21), [ot.Uniform(-1.0, 1.0)] * 7)
    if uses_coarse:
        algorithm.setCoarseModel(partial(heat_equation, cells=5, modes=3), 15 / 4200)
    algorithm.setMaximumCallsNumber(113)
    with switched_off(SWITCHES[part]):
        result = finished(algorithm)
        covered, _, width = judged(result, ot_rss.Mean(), 41.98)
    return width / 2, not covered, result.getCallsNumber(), result.getCoarseCallsNumber()


def dakota(report):
    ways = {
        "without": (False, "nothing"),
        "with": (True, "nothing"),
        "with, but no simple form": (True, "simple form"),
        "with, but no longer memory": (True, "longer memory"),
    }
    labels, seeds = (["without"], 1) if report.quick else (list(ways), 12)
    rows = []
    for label in labels:
        (outcomes,) = over_seeds(of_heat_equation, [ways[label]], seeds)
        half_widths, misses, fine, coarse = outcomes.T
        counts = round(np.median(fine)), round(np.median(coarse))
        rows.append([label, np.median(half_widths), half_widths.max(), *counts, misses.sum()])
    header = ["coarse model", "median half-width", "largest", "main runs", "coarse runs", f"misses of {seeds}"]
    report.table("coarse_heat_equation", header, rows)


class RandomPair:
    """A random rough model of normal inputs, and a coarse model that has one named fault."""

    def __init__(self, fault, seed):
        self._fault = fault
        rng = np.random.default_rng([seed, 3])
        self.dimension = int(rng.choice([3, 4, 6, 8]))
        self._response, self._ripple = Response(self.dimension, rng), Ripple(self.dimension, rng)
        self._errors = Discretisation(self.dimension, rng)
        self._direction = random_direction(self.dimension, rng)
        self._kink, self._kink_place = rng.choice([-1, 1]) * rng.uniform(0.5, 1.5), rng.uniform(0.5, 2.5)
        self._failing_place = rng.uniform(0.5, 2.5)

        scores, weights = weighted_scores(self.dimension)
        self._first_threshold = Population(self._shared(scores), weights).quantile(1 - TAIL / 2)
        outputs = Population(self._fine(scores), weights)
        threshold = outputs.quantile(1 - TAIL)
        tail = weights @ (outputs.values > threshold)
        self.truth = {"mean": outputs.mean, "deviation": outputs.deviation, "threshold": threshold, "tail": tail}

    def _shared(self, inputs):
        return self._response(inputs) + self._ripple(inputs)

    def _fine(self, inputs):
        outputs, along = self._shared(inputs), inputs @ self._direction
        if self._fault == "lacks a kink":
            return outputs + self._kink * np.maximum(along - self._kink_place, 0)
        if self._fault == "lacks a failure mode":  # a steep second mode, which has half of the tail
            return np.maximum(outputs, self._first_threshold + 3 * (along + special.ndtri(TAIL / 2)))
        return outputs

    def __call__(self, point):
        return self._fine(np.array([point]))[0]

    def coarse(self, point):
        inputs = np.array([point])
        if self._fault == "pure noise":
            return zlib.crc32(inputs.tobytes()) / 2**32
        if self._fault == "a constant":
            return 1.0
        if self._fault == "is exact":
            return self(point)
        # It fails where the output is high, which is where a tail needs it.
        if self._fault == "fails in a region" and inputs[0] @ self._response.directions[0] > self._failing_place:
            raise RuntimeError("the coarse mesh is distorted")
        output = self._errors(self._shared(inputs), inputs)[0]
        if self._fault == "is biased":
            return output + 3 + 0.1 * (output - 10) ** 2
        return -output if self._fault == "the wrong sign" else output


def of_random_pair(job):
    fault, uses_coarse, budget, seed = job
    pair = RandomPair(fault, seed)
    kind = "tail" if seed % 2 or fault == "lacks a failure mode" else "mean"
    result, holds = studied(pair, uses_coarse and pair.coarse, pair.dimension, kind, pair.truth, seed, budget)
    return result.getCost(), holds, result.hasConverged(), result.getCoarseCallsNumber()


def useless(report):
    faults, seeds = (["pure noise"], 1) if report.quick else (["pure noise", "a constant", "the wrong sign"], 20)
    (alone,) = over_seeds(of_random_pair, [("none", False, 600)], seeds)
    outcomes = over_seeds(of_random_pair, [(fault, True, 600) for fault in faults], seeds)
    rows = [
        [fault, round(stats.gmean(own[:, 0])), stats.gmean(own[:, 0] / alone[:, 0]), round(np.median(own[:, 3]))]
        for fault, own in zip(faults, outcomes, strict=True)
    ]
    report.table("coarse_useless", ["coarse model", "cost", "over the cost without", "median coarse runs"], rows)


def misleading(report):
    faults, seeds = ["is biased", "lacks a kink", "lacks a failure mode", "fails in a region"], 100
    if report.quick:
        faults, seeds = faults[-1:], 1
    outcomes = over_seeds(of_random_pair, [(fault, True, 200) for fault in faults], seeds)
    rows = [
        [fault, 100 * own[:, 1].mean(), 100 * own[:, 2].mean(), round(stats.gmean(own[:, 0]))]
        for fault, own in zip(faults, outcomes, strict=True)
    ]
    report.table("coarse_misleading", ["the coarse model", "covered or warned (%)", "converged (%)", "cost"], rows)


def without_part(job):
    """Return the cost of a study, whether it missed in silence, and its error over its half-width."""
    part, case, seed = job
    if case == EXACT:
        model = RandomPair("is exact", seed)
        kind, truth = "tail" if seed % 2 else "mean", model.truth
    else:
        name, kind = QUICK_SOLVERS[seed % len(QUICK_SOLVERS)], "tail"
        model, truth = SOLVERS[name], json.loads(RECORD.read_text())[name]
    with switched_off(SWITCHES[part]):
        result, holds = studied(model, model.coarse, model.dimension, kind, truth, seed)
        statistic = statistic_of(kind, truth)
        error = result.getEstimate(statistic)[0] - truth[kind]
        _, _, width = judged(result, statistic, truth[kind])
    return result.getCost(), not holds, 2 * error / width


def parts(report):
    cases = {"term: coarse runs": EXACT, "caution and even share": TAILS, "least spending": TAILS}
    names, seeds = (list(cases)[:1], 1) if report.quick else (list(cases), 32)
    rows = []
    for name in names:
        case = cases[name]
        costs, misses, errors = over_seeds(without_part, [("nothing", case), (name, case)], seeds).T
        margins = 1 / np.sqrt(np.square(errors).mean(axis=0))
        rows.append([name, case, *stats.gmean(costs).round(), *misses.sum(axis=0), *margins])
    figures = ("cost", f"silent misses of {seeds}", "half-width over error")
    header = [f"{figure}: {way}" for figure in figures for way in ("with", "without")]
    report.table("coarse_parts", ["part", "case", *header], rows)


def computing(report):
    """The time and the peak memory of a study of instant models, up to so many coarse runs."""

    def study(least_runs):
        ot.RandomGenerator.SetSeed(FIRST_SEED)
        algorithm = GUIDED(partial(heat_equation, cells=200, modes=21), [ot.Uniform(-1.0, 1.0)] * 7)
        algorithm.setCoarseModel(partial(heat_equation, cells=15, modes=21), 0.005)
        algorithm.setStopCallback(lambda: algorithm._keeper.study.coarse.ended >= least_runs)
        return finished(algorithm).getCoarseCallsNumber()

    rows = []
    for least_runs in [300] if report.quick else [1250, 2500, 5000, 10000]:
        tracemalloc.start()
        start = time.process_time()
        runs = study(least_runs)
        rows.append(
            [runs, 1000 * (time.process_time() - start) / runs, round(tracemalloc.get_traced_memory()[1] / 1e6)]
        )
        tracemalloc.stop()
    report.table("coarse_computing", ["coarse runs", "ms per coarse run", "peak memory (MB)"], rows)


if __name__ == "__main__":
    Report(__doc__, [real_solvers, dakota, useless, misleading, parts, computing], on_request=[truths])
