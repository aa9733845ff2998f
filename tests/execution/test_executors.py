import os
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import openturns as ot
import otwrapy
import pytest
from scipy import special

import ot_rss
from ot_rss.execution.wrappers import takes_blocks
from tests.helpers import algorithm_of, assert_near, assert_same_result, pointwise, recording, result_of, uniform

MODEL = ot.SymbolicFunction(["a", "b"], ["exp(a * b)"])


def slow_where_large(a, b):
    time.sleep(0.01 * a * b)
    return np.nan if a > 0.97 else np.exp(a * b)


@pytest.mark.parametrize("kind", [ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm])
def test_the_order_of_finishing_changes_nothing_and_no_run_is_wasted(kind):
    settings = {"seed": 0, "MaximumRelativeWidth": 0.1, "Statistics": [ot_rss.Mean(), ot_rss.Quantile(0.8)]}
    model, points = pointwise(slow_where_large)
    with ThreadPoolExecutor(8) as executor:
        result = result_of(model, uniform(2), kind, Executor=executor, **settings)
    assert len(points) == result.getCallsNumber()
    assert result.getStopReason().startswith("failed runs")
    assert result.getConditionalOnSuccess().hasConverged()
    mean_given_success = (special.expi(0.97) - np.euler_gamma - np.log(0.97)) / 0.97
    assert_near(result.getConditionalOnSuccess(), ot_rss.Mean(), [mean_given_success])
    assert_same_result(result, result_of(model, uniform(2), kind, **settings))


def test_a_slow_run_does_not_hold_up_the_next_block():
    passed = threading.Event()

    def first_waits(a, b):
        if len(points) > 32:
            passed.set()
        return a if (a, b) != points[0] or passed.wait(30) else np.nan

    model, points = pointwise(first_waits)
    with ThreadPoolExecutor(2) as executor:
        assert not result_of(model, uniform(2), Executor=executor, MaximumCallsNumber=64).getFailedRuns()


def test_a_stop_keeps_the_runs_under_way():
    model, points = pointwise(slow_where_large)
    with ThreadPoolExecutor(4) as executor:
        algorithm = algorithm_of(model, uniform(2), Executor=executor, MaximumCallsNumber=100)
        algorithm.setStopCallback(lambda: len(points) > 10)
        with pytest.warns(UserWarning):
            algorithm.run()
            algorithm.setStopCallback(None)
            algorithm.run()
    assert len(points) == len(set(points)) == 100


def test_processes_and_a_broken_pool():
    settings = {"seed": 0, "MaximumCallsNumber": 40}
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        assert_same_result(
            result_of(MODEL, uniform(2), Executor=executor, **settings), result_of(MODEL, uniform(2), **settings)
        )
        executor.submit(os._exit, 1).exception()
        algorithm = algorithm_of(MODEL, uniform(2), Executor=executor, **settings)
        with pytest.raises(BrokenExecutor):
            algorithm.run()
    assert len(algorithm.getPending()[0]) >= 32
    assert not algorithm.getResult().getFailedRuns()


def test_otwrapy_parallelizer_gets_whole_blocks(tmp_path):
    parallel = otwrapy.Parallelizer(MODEL, backend="multiprocessing", n_cpus=2, verbosity=False)
    settings = {"seed": 0, "MaximumCallsNumber": 48}
    assert takes_blocks(parallel)
    result = result_of(parallel, uniform(2), StudyFile=tmp_path / "study.db", **settings)
    assert_same_result(result, result_of(MODEL, uniform(2), **settings))


def test_which_models_take_blocks():
    class OfPoints(ot.OpenTURNSPythonFunction):
        def _exec(self, point):
            return [point[0]]

    class OfSamples(OfPoints):
        def _exec_sample(self, sample):
            return sample

    single = pointwise(max)[0]
    models = [MODEL, recording(np.sum, 2)[0], ot.Function(OfSamples(1, 1)), single, ot.Function(OfPoints(1, 1))]
    assert [takes_blocks(model) for model in models] == [True, True, True, False, False]
    for wrap in (ot.MemoizeFunction, lambda f: ot.ParametricFunction(f, [0], [1.0]), lambda f: f.getMarginal(0)):
        assert [takes_blocks(wrap(each)) for each in (single, recording(np.sum, 2, 2)[0])] == [False, True]
    assert takes_blocks(ot.MemoizeFunction(ot.PythonFunction(1, 1, abs, n_cpus=2)))
    assert single.getEvaluationCallsNumber() == 0


def test_looking_for_blocks_neither_copies_nor_pickles_the_model():
    class Mesh:
        def __reduce__(self):
            touched.append(self)
            return Mesh, ()

    touched, mesh = [], Mesh()
    assert takes_blocks(ot.MemoizeFunction(recording(lambda x: mesh and x[:, 0], 2)[0]))
    assert not touched
