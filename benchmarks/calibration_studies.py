"""The studies of the calibration: a random model, the statistic that it is given, and the features that it uses.

To add a feature, write a function that changes a ``Case``, and list it in ``FEATURES``.
"""

import tempfile
import warnings
import zlib
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import openturns as ot
from random_models import (
    FAMILIES,
    Category,
    Continuous,
    Discretisation,
    Inputs,
    Instability,
    Population,
    Response,
    Ripple,
    weighted_scores,
)
from simulated_cluster import SimulatedCluster

import ot_rss

ALGORITHMS = {"guided": ot_rss.GuidedStratifiedAlgorithm, "plain": ot_rss.RefinedStratifiedAlgorithm}


class Case:
    """A random model with its study. Features change it before the study is made."""

    def __init__(self, algorithm, given, features, seed):
        self.algorithm, self.given, self.seed = algorithm, given, seed
        self.rng = rng = np.random.default_rng([seed, 1])
        dimension = rng.choice([2, 3, 3, 4, 5, 6, 8])
        families = rng.choice(list(FAMILIES), dimension, p=[0.5, 0.2, 0.15, 0.15])
        self.inputs = Inputs(tuple(map(Continuous, families)))
        self.first, self.second = Response(dimension, rng), Response(dimension, rng)
        self.instability = Instability(self.first, rng)
        self.failing_mass = self.dropout_rate = 0.0
        self.shifts = self.rounded = self.ripple = self.coarse_solver = self.workers = None
        self.policy = "unknown"
        self.output = "first"
        self.has_limits = False
        self.budget = 300 if algorithm == "guided" else 1024
        #: Each takes the algorithm before its last ``run()``, and returns the one to go on with.
        self.steps = []
        for feature in features:
            FEATURES[feature](self)

    def outputs(self, inputs):
        """Return each output by name, as if no run failed."""
        first, second = self.first(inputs), self.second(inputs)
        if self.ripple is not None:
            first = first + self.ripple(inputs)
        if self.shifts is not None:
            first = first + self.shifts[inputs[:, -1].astype(int)]
        if self.rounded:
            first, second = self.rounded(first), self.rounded(second)
        return {"first": first, "second": second, "peak": np.maximum(first, second - 0.5)}

    @cached_property
    def _stability_limit(self):
        scores, weights = weighted_scores(len(self.inputs.laws))
        return Population(self.instability(self.inputs.of_scores(scores)), weights).quantile(1 - self.failing_mass)

    def diverges(self, inputs):
        return self.instability(inputs) > self._stability_limit if self.failing_mass else np.zeros(len(inputs), bool)

    def solver(self, point):
        inputs = np.array([[point[name] for name in self.input_names]])
        if zlib.crc32(inputs.tobytes()) < self.dropout_rate * 2**32:
            raise RuntimeError("no licence")
        if self.diverges(inputs)[0]:
            raise RuntimeError("the solver diverged")
        outputs = self.outputs(inputs)
        return {name: outputs[name][0] for name in self.model_names}

    @cached_property
    def input_names(self):
        return list(self.inputs.as_dict())

    @property
    def model_names(self):
        return ["first", "second"] if self.has_limits or self.output == "peak" else ["first"]

    @property
    def counts_divergence(self):
        """Whether the policy makes a diverged run part of each event."""
        return self.policy == "event" or isinstance(self.policy, dict)

    @property
    def is_sound(self):
        """Whether its runs can settle the statistic that it is given."""
        explained = not self.failing_mass or (self.counts_divergence and self.given == "tail")
        return explained and self.budget >= 300

    @cached_property
    def truth(self):
        return Truth(self, self.inputs)

    def above(self, probability):
        """Return the event that the output passes the value that has this probability above it."""
        return ot_rss.Probability(ot.Greater(), self.truth.output.quantile(1 - probability), self.output)

    @cached_property
    def tail(self):
        """The rarest event that the algorithm can resolve within its budget."""
        probability = 1e-3 if self.algorithm == "guided" else 0.03
        if not self.has_limits:
            return self.above(probability)
        limits = {self.output: (None, self.above(probability / 2).getThreshold())}
        second = Population(self.truth.outputs["second"], self.truth.weights)
        return ot_rss.OutOfLimits(limits | {"second": (second.quantile(probability / 2), None)})

    @cached_property
    def statistic(self):
        return self.tail if self.given == "tail" else GIVEN[self.given](self.output)

    def slowness(self, outcome):
        """A run takes ten times as long if it fails, or if its first output is among the highest 2%."""
        return 10 if not outcome.is_whole or outcome.values["first"] > self._slow_output else 1

    @cached_property
    def _slow_output(self):
        return Population(self.truth.outputs["first"], self.truth.weights).quantile(0.98)

    def new_algorithm(self):
        algorithm = ALGORITHMS[self.algorithm](self.solver, self.inputs.for_study())
        if self.output == "peak":
            algorithm.addDerivedOutput("peak", lambda outputs: max(outputs["first"], outputs["second"] - 0.5))
        algorithm.setStatistics([self.statistic])
        looseness = 1 if self.algorithm == "guided" else 2
        if self.given == "tail":
            algorithm.setMaximumRelativeWidth(0.3 * looseness)
        else:
            width = 0.15 if self.given == "quantile" else 0.06
            algorithm.setMaximumAbsoluteWidth(width * looseness * self.truth.output.deviation)
        if self.coarse_solver:
            algorithm.setCoarseModel(self.coarse_solver, 1 / 30)
        if self.workers:
            algorithm.setExecutor(SimulatedCluster(self.workers, self.seed, self.slowness))
            algorithm.setAsynchronous(True)
        algorithm.setFailedRunPolicy(self.policy)
        algorithm.setMaximumCallsNumber(self.budget)
        return algorithm

    def result(self):
        ot.RandomGenerator.SetSeed(self.seed)
        with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
            warnings.simplefilter("ignore", UserWarning)
            self.file = Path(folder) / "study.db"
            algorithm = self.new_algorithm()
            if _resume in self.steps:
                algorithm.setStudyFile(self.file)
            for step in self.steps:
                algorithm = step(self, algorithm)
            algorithm.setMaximumCallsNumber(self.budget)
            algorithm.run()
            return ot_rss.loadResult(self.file) if _resume in self.steps else algorithm.getResult()


class Truth:
    """The answers of a case under some laws of the inputs, and perhaps given that the solver does not diverge."""

    def __init__(self, case, inputs, given_success=False):
        self._case = case
        self.scores, self.weights = weighted_scores(len(inputs.laws))
        points = inputs.of_scores(self.scores)
        self.outputs, self.diverges = case.outputs(points), case.diverges(points)
        if given_success:
            self.weights = self.weights * ~self.diverges / (self.weights @ ~self.diverges)
        self.output = Population(self.outputs[case.output], self.weights)

    def occurs(self, event):
        """Return where the outputs are in an event, whether the solver diverges there or not."""
        if isinstance(event, ot_rss.Probability):
            values = self.outputs[event.getOutput()]
            return values > event.getThreshold() if event.getOperator()(1, 0) else values <= event.getThreshold()
        inside = [
            (self.outputs[name] >= (-np.inf if lower is None else lower)) & (self.outputs[name] <= (upper or np.inf))
            for name, (lower, upper) in event.getLimits().items()
        ]
        return ~np.all(inside, axis=0)

    def of(self, statistic):
        """Return the least and the greatest value that an interval must hold.

        They differ for a probability, if it is unknown what a diverged run means.
        """
        if isinstance(statistic, ot_rss.Probability | ot_rss.OutOfLimits):
            occurs = self.occurs(statistic)
            never, always = self.weights @ (occurs & ~self.diverges), self.weights @ (occurs | self.diverges)
            return always if self._case.counts_divergence else never, always
        value = {
            ot_rss.Mean: lambda: self.output.mean,
            ot_rss.StandardDeviation: lambda: self.output.deviation,
            ot_rss.Skewness: lambda: self.output.moment(3),
            ot_rss.Kurtosis: lambda: self.output.moment(4),
            ot_rss.Quantile: lambda: self.output.quantile(statistic.getLevel()),
            ot_rss.Superquantile: lambda: self.output.superquantile(statistic.getLevel()),
        }[type(statistic)]()
        return value, value


GIVEN = {
    "mean": ot_rss.Mean,
    "tail": None,
    "deviation": ot_rss.StandardDeviation,
    "quantile": lambda output: ot_rss.Quantile(0.95, output),
}


def unknown_failures(case):
    case.failing_mass = 10 ** case.rng.uniform(-4.5, -1.5)


def failures_as_event(case):
    unknown_failures(case)
    case.policy = "event"


def random_failures(case):
    case.dropout_rate, case.policy = 0.05, "random"


def failures_by_cause(case):
    unknown_failures(case)
    case.dropout_rate, case.policy = 0.05, {"diverge": "event", "licen[cs]e": "random"}


def earlier_runs(case):
    """Widely spread runs, which for every other case come from an older model that differs in one tail."""
    is_outdated, rng = case.rng.random() < 0.5, case.rng.spawn(1)[0]

    def add(case, algorithm):
        inputs = case.inputs.of_scores(1.5 * rng.standard_normal((100, len(case.inputs.laws))))
        outputs = np.column_stack([case.outputs(inputs)[name] for name in case.model_names])
        outputs[:, 0] -= is_outdated * np.maximum(inputs[:, 0] - 1.5, 0)
        outputs = ot.Sample(outputs)
        outputs.setDescription(case.model_names)
        algorithm.addRuns(inputs, outputs)
        return algorithm

    case.steps.insert(0, add)


def correlation(case):
    case.inputs = replace(case.inputs, correlation=case.rng.uniform(-0.8, 0.8))


def discrete_input(case):
    """A category that shifts the output. One of its values is rare, and shifts it far."""
    rare, place = 10 ** case.rng.uniform(-2.7, -1.5), case.rng.integers(4)
    chances = np.insert((1 - rare) * case.rng.dirichlet([4, 4, 4]), place, rare)
    case.shifts = np.insert(case.rng.normal(0, 0.3, 3), place, case.rng.uniform(1, 4))
    case.inputs = replace(case.inputs, laws=(*case.inputs.laws, Category(tuple(chances))))


def derived_output(case):
    case.output = "peak"


def limits(case):
    case.has_limits = True


def _with_three_digits(values):
    scales = 10 ** (2 - np.floor(np.log10(np.abs(values))))
    return np.round(values * scales) / scales


def rounded_outputs(case):
    """The solver prints so few digits that a step is about a tenth or a hundredth of the standard deviation."""
    ways = [partial(np.round, decimals=1), partial(np.round, decimals=2), _with_three_digits]
    case.rounded = ways[case.rng.integers(len(ways))]


def _resume(case, algorithm):
    algorithm.setMaximumCallsNumber(min(case.budget, case.rng.integers(20, 45)))
    algorithm.run()
    resumed = case.new_algorithm()
    resumed.setStudyFile(case.file)
    return resumed


def resume(case):
    """The study stops within a stage, goes on from its file, and is read from that."""
    case.steps.append(_resume)


def _correct(case, algorithm):
    algorithm.setMaximumCallsNumber(min(case.budget, 48))
    algorithm.run()
    result = algorithm.getResult()
    outputs = np.array(result.getOutputSample())[:, : len(case.model_names)]
    if case.algorithm == "guided":
        algorithm.addRuns(np.array(result.getInputSample()), outputs)
    run = int(np.flatnonzero(np.isfinite(outputs).all(axis=1))[3])
    algorithm.tell([run], outputs[[run]] + 5, replace=True)
    algorithm.tell([run], outputs[[run]], replace=True)
    return algorithm


def corrected_run(case):
    """The user adds a log of the study's own runs, spoils one run, and corrects it again."""
    case.steps.append(_correct)


def small_budget(case):
    case.budget = case.rng.integers(24, 48) if case.algorithm == "guided" else case.rng.integers(32, 96)


def coarse_model(case):
    """The model is rougher, so that a coarse one pays. That has its own errors, and may fail in its own region."""
    dimension = case.first.directions.shape[1]
    case.ripple = Ripple(dimension, case.rng)
    errors, instability = Discretisation(dimension, case.rng), Instability(case.first, case.rng)
    limit = case.rng.uniform(1.5, 3.5) if case.rng.random() < 0.3 else np.inf

    def solver(point):
        inputs = np.array([[point[name] for name in case.input_names]])
        if instability(inputs)[0] > limit:
            raise RuntimeError("the coarse mesh is distorted")
        outputs = case.outputs(inputs)
        return {name: errors(outputs[name], inputs)[0] for name in case.model_names}

    case.coarse_solver = solver


def runs_in_any_order(case):
    """The study does not wait for the runs under way, and the extreme ones are slow. Some have a coarse model too."""
    case.workers = int(case.rng.choice([4, 8, 16, 64]))
    if case.rng.random() < 0.2:
        coarse_model(case)


POLICIES = [unknown_failures, failures_as_event, random_failures, failures_by_cause]
OF_MODELS = [correlation, discrete_input, derived_output, rounded_outputs]
OF_STUDIES = [earlier_runs, limits, resume, corrected_run, small_budget]
# Each of these changes the method itself. So it is never drawn, and has its own guided studies, with any other feature.
METHODS = [coarse_model, runs_in_any_order]
FEATURES = {feature.__name__.replace("_", " "): feature for feature in POLICIES + OF_MODELS + OF_STUDIES + METHODS}


def features_of(algorithm, seed, first=None):
    """Return none, one or two features that can go together. ``first`` is one that must be among them."""
    rng = np.random.default_rng([seed, 2])
    drawn = [name for name, feature in FEATURES.items() if feature not in METHODS]
    names = [name for name in rng.permutation(drawn).tolist() if name != first]
    if algorithm == "plain" and "earlier runs" in names:
        names.remove("earlier runs")
    chosen = [first] if first else []
    for name in names:
        if FEATURES[name] not in POLICIES or not any(FEATURES[each] in POLICIES for each in chosen):
            chosen.append(name)
    return tuple(chosen[: max(rng.choice(3, p=[0.08, 0.22, 0.7]), bool(first))])
