"""How OpenTURNS' C++ algorithms get the points of an experiment.

C++ copies an experiment and drops its Python overrides, but it does call a ``PythonDistribution``.
So each experiment is an ``ImportanceSamplingExperiment``, which draws each point from one
distribution (``_Feeder``) and weights it by the ratio of the density of another (``_Nominal``) to
that one's.

C++ tells Python neither the size that it wants nor what the weights should sum to. The object
whose method made the call does, so it is read from the calling frame. Where it does not, the call is refused.
"""

import re
import sys
import threading
import weakref
from collections.abc import Iterator
from types import FrameType
from typing import Any, NoReturn

import numpy as np
import openturns as ot

from ot_rss._support.convert import class_name, random_generator
from ot_rss.experiments.recipes import Recipe
from ot_rss.experiments.transform import Transform
from ot_rss.strata.repeated import proportional_points


def importance_sampling_arguments(recipe: Recipe) -> tuple[ot.Distribution, ot.Distribution, int]:
    feeder = _Feeder(recipe)
    nominal, importance = ot.Distribution(_Nominal(feeder)), ot.Distribution(feeder)
    nominal.setDescription(recipe.transform.names)
    importance.setName(feeder.name)
    return nominal, importance, recipe.size


class _StandIn(ot.PythonDistribution):
    """Answers as the input distribution does, unless a subclass says otherwise."""

    _FORWARDED = (
        "computeLogPDF", "computeComplementaryCDF", "computeScalarQuantile", "getSample", "getMarginal", "getSupport",
        "getStandardDeviation", "getSkewness", "getKurtosis", "getMoment", "getCentralMoment", "hasIndependentCopula",
        "isContinuous", "isDiscrete", "isIntegral",
    )  # fmt: skip

    def __init__(self, distribution: ot.Distribution) -> None:
        self.distribution = distribution
        super().__init__(distribution.getDimension())

    def __getattr__(self, name: str) -> Any:
        if name in self._FORWARDED:
            return getattr(self.distribution, name)
        raise AttributeError(name)

    def __deepcopy__(self, memo: dict) -> "_StandIn":
        return self  # every C++ copy must reach the same feeder

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "an ot_rss experiment cannot be saved in an ot.Study, alone or inside an OpenTURNS object. "
            "Save its sample and weights there, or pickle the experiment itself."
        )

    def getRange(self) -> ot.Interval:
        return self.distribution.getRange()

    def getMean(self) -> ot.Point:
        return self.distribution.getMean()

    def computeCDF(self, x: Any) -> float:
        return self.distribution.computeCDF(ot.Point(x))


class _Feed(threading.local):
    """What is being fed to C++, in this thread."""

    density = 1.0
    # An integration: the rest of its design, the call that it serves, and the last point's weight.
    rows: list[list[float]]
    call: FrameType | None = None
    weight: float | None = None
    # A probability simulation: its points, its distribution, its identity and its progress.
    stream: Iterator[list[float]]
    simulated: ot.Distribution
    simulation: weakref.ref | None = None
    left_in_block = 0


class _Feeder(_StandIn):
    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe.transform.distribution)
        self.name = f"ot_rss_{id(self)}"
        self._recipe = recipe
        self.feed = _Feed()

    def getRealization(self) -> list[float]:
        call = sys._getframe(1)
        consumer = call.f_locals.get("self")
        if isinstance(consumer, ot.ProbabilitySimulationAlgorithm):
            return self._next_simulated(consumer)
        return self._next_weighted(consumer, call)

    def computePDF(self, x: Any) -> float:
        return self.feed.density

    def _next_weighted(self, consumer: Any, call: FrameType) -> list[float]:
        feed = self.feed
        if call is not feed.call:
            self._check_size(consumer)
            layout, size = self._recipe.start(random_generator()), self._recipe.size
            points = self._recipe.transform(layout.points(0, size))
            feed.rows = np.column_stack([points, layout.weights(size)])[::-1].tolist()
        elif feed.weight is not None:
            raise ValueError(
                "OpenTURNS replaced the distribution in its copy of an ot_rss experiment. "
                "Call setDistribution on the experiment itself, before you pass it on."
            )
        *point, feed.weight = feed.rows.pop()
        feed.call = call if feed.rows else None
        feed.density = 1.0
        return point

    def _check_size(self, consumer: Any) -> None:
        sizes = re.findall(rf"name={self.name} .*? size=(\d+)", _parts_of(consumer), re.DOTALL)
        if not sizes or hasattr(consumer, "getEvent"):
            raise ValueError(
                f"{type(consumer).__name__} hides the ot_rss experiment that it holds, so the size and the weights "
                "that it wants are unknown. Run a ProbabilitySimulationAlgorithm itself, unwrapped, or use "
                "ot_rss.GuidedStratifiedAlgorithm(event), or pass the points and weights of generateWithWeights()."
            )
        if any(int(size) != self._recipe.size for size in sizes):
            raise ValueError(
                f"OpenTURNS resized its copy of an ot_rss experiment of size {self._recipe.size}, so the weights "
                "would be wrong. Call setSize on the experiment itself."
            )

    def _next_simulated(self, algorithm: ot.ProbabilitySimulationAlgorithm) -> list[float]:
        feed = self.feed
        known = feed.simulation is not None and feed.simulation() is algorithm
        if not known or (feed.left_in_block == 0 and algorithm.getResult().getOuterSampling() == 0):
            if class_name(algorithm.getExperiment()) != "ImportanceSamplingExperiment":
                raise ValueError("ProbabilitySimulationAlgorithm needs the ot_rss experiment itself, not a product")
            # As with LHS, the distribution of the event replaces that of the experiment.
            feed.simulated = algorithm.getEvent().getAntecedent().getDistribution()
            feed.stream = _equal_weight_points(self._recipe, Transform(feed.simulated))
            feed.simulation, feed.left_in_block = weakref.ref(algorithm), 0
        point = next(feed.stream)
        feed.left_in_block = (feed.left_in_block or algorithm.getBlockSize()) - 1
        feed.weight = None
        # The algorithm divides the density by this, so that each weight is 1, as it expects.
        feed.density = feed.simulated.computePDF(ot.Point(point))
        if not 0 < feed.density < np.inf:
            raise ValueError(
                f"the input density is {feed.density} in floating point, so ProbabilitySimulationAlgorithm "
                "cannot weight the points. Rescale the inputs, or use ot_rss.RefinedStratifiedAlgorithm(event)."
            )
        return point


def _parts_of(consumer: Any) -> str:
    """The text in which an OpenTURNS object describes itself and its experiment."""
    if isinstance(consumer, ot.ImportanceSamplingExperiment):
        return str(ot.ImportanceSamplingExperiment.__repr__(consumer))
    holder = consumer.getProjectionStrategy() if hasattr(consumer, "getProjectionStrategy") else consumer
    held = repr(holder.getExperiment()) if hasattr(holder, "getExperiment") else ""
    return repr(consumer) + held if isinstance(consumer, ot.Object) else ""


class _Nominal(_StandIn):
    def __init__(self, feeder: _Feeder) -> None:
        super().__init__(feeder.distribution)
        self._feeder = feeder

    def getRealization(self) -> ot.Point:
        return self.distribution.getRealization()

    def computePDF(self, x: Any) -> float:
        """The weight of the point just fed, once. At any other time, the true density."""
        weight, self._feeder.feed.weight = self._feeder.feed.weight, None
        return self.distribution.computePDF(ot.Point(x)) if weight is None else weight


def _equal_weight_points(recipe: Recipe, transform: Transform) -> Iterator[list[float]]:
    """Endless stratified points that each have the input distribution, so any number is unbiased."""
    if transform.dimension != recipe.transform.dimension:
        raise ValueError(
            f"the event has {transform.dimension} inputs, but the experiment has {recipe.transform.dimension}"
        )
    rng = random_generator()
    layout, start = recipe.start(rng), 0
    while layout.endless:
        yield from transform(layout.points(start, start + 256)).tolist()
        start += 256
    while True:
        weights = layout.weights(recipe.size)
        if np.allclose(weights, weights[0], rtol=1e-9, atol=0):
            unit = rng.permutation(layout.points(0, recipe.size))
        else:
            unit = proportional_points(layout.boxes(recipe.size), recipe.size, rng)
        yield from transform(unit).tolist()
        layout = recipe.start(rng)
