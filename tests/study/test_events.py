import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from tests.helpers import pointwise, result_of

INPUTS = ot.RandomVector(ot.Normal(2))
FIRST, SECOND = (ot.CompositeRandomVector(ot.SymbolicFunction(["a", "b"], [name]), INPUTS) for name in "ab")
HIGH, LOW = ot.ThresholdEvent(FIRST, ot.Greater(), 1.0), ot.ThresholdEvent(SECOND, ot.LessOrEqual(), 0.0)
P = stats.norm.sf(1)
SIGN = ot.CompositeRandomVector(ot.SymbolicFunction(["a", "b"], ["sign(b)"]), INPUTS)
NOISE = ot.WhiteNoise(ot.Normal(), ot.RegularGrid(0.0, 1.0, 3))
EVENTS = {
    "threshold": (HIGH, P),
    "union": (ot.UnionEvent([HIGH, LOW]), 1 - (1 - P) / 2),
    "intersection": (ot.IntersectionEvent([HIGH, LOW]), P / 2),
    "nested": (ot.UnionEvent([ot.IntersectionEvent([HIGH, LOW]), ot.ThresholdEvent(FIRST, ot.Less(), -1.0)]), 1.5 * P),
    "tie": (ot.IntersectionEvent([HIGH, ot.ThresholdEvent(SIGN, ot.GreaterOrEqual(), 1.0)]), P / 2),
    "domain": (ot.DomainEvent(INPUTS, ot.Interval([1.0, 0.0], [9.0, 9.0])), P / 2),
    "interval": (ot.ThresholdEvent(FIRST, ot.Interval(-1.0, 1.0)), 1 - 2 * P),
    "process": (ot.ProcessEvent(NOISE, ot.Interval(1.0, 99.0)), 1 - (1 - P) ** 3),
}


@pytest.mark.parametrize("kind", [ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm])
@pytest.mark.parametrize("name", EVENTS)
def test_probability_of_any_event(name, kind):
    event, truth = EVENTS[name]
    algorithm = kind(event)
    runs = 1024 if kind is ot_rss.RefinedStratifiedAlgorithm else 128
    algorithm.setMaximumCallsNumber(runs)
    algorithm.run()
    (statistic,) = algorithm.getStatistics()
    # Four standard errors of Monte Carlo, on half of the runs for the guided algorithm's sake.
    assert algorithm.getResult().getEstimate(statistic)[0] == pytest.approx(
        truth, abs=4 * np.sqrt(truth * (1 - truth) / (runs / 2))
    )


def test_random_vectors():
    nested = ot.CompositeRandomVector(ot.SymbolicFunction("y", "3 + y"), FIRST)
    for vector, truth in ((nested, [3]), (INPUTS, [0, 0])):
        assert np.allclose(result_of(vector, MaximumCallsNumber=256).getEstimate(ot_rss.Mean()), truth, atol=4 / 16)
    with pytest.raises(ValueError, match="brings its own"):
        result_of(HIGH, ot.Normal(2))


def test_a_shared_model_runs_once_per_point_and_its_nan_is_a_failure():
    model, points = pointwise(lambda a, b: np.nan if b > 1 else a)
    vector = ot.CompositeRandomVector(model, INPUTS)
    event = ot.UnionEvent([ot.ThresholdEvent(vector, ot.Greater(), 1.0), ot.ThresholdEvent(vector, ot.Less(), -1.0)])
    result = result_of(event, MaximumCallsNumber=64)
    assert len(points) == 64
    assert list(result.getFailedRuns()) == [run for run, (_, b) in enumerate(points) if b > 1]


@pytest.mark.parametrize("python", [False, True])
def test_an_event_that_is_decided_does_not_need_the_other_model(python):
    inputs = ot.RandomVector(ot.Normal())
    root = pointwise(math.sqrt, 1)[0] if python else ot.SymbolicFunction("x", "sqrt(x)")
    sign, size = (ot.CompositeRandomVector(each, inputs) for each in (ot.SymbolicFunction("x", "x"), root))
    union = ot.UnionEvent([ot.ThresholdEvent(sign, ot.LessOrEqual(), 0.0), ot.ThresholdEvent(size, ot.Greater(), 1.0)])
    both = ot.IntersectionEvent([ot.ThresholdEvent(sign, ot.Greater(), 0.0), ot.ThresholdEvent(size, ot.Less(), 1.0)])
    for event, truth in ((union, 0.5 + P), (both, 0.5 - P)):
        result = result_of(event, MaximumRelativeWidth=0.1)
        assert result.hasConverged()
        assert result.getConfidenceInterval(ot_rss.Probability(ot.Greater(), 0.0), 0.999).contains([truth])


def test_a_sampled_vector_on_threads_is_the_serial_one_and_leaves_the_stream_alone():
    class Slow(ot.PythonRandomVector):
        def getRealization(self):
            time.sleep(0.001)
            return [ot.RandomGenerator.Generate()]

    outcomes = []
    with ThreadPoolExecutor(4) as pool:
        for executor in (None, pool):
            result = result_of(ot.RandomVector(Slow(1)), seed=0, MaximumCallsNumber=40, Executor=executor)
            outcomes.append((result.getOutputSample(), ot.RandomGenerator.Generate()))
    assert outcomes[0] == outcomes[1]
