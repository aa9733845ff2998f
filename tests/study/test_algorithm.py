import copy
import io
import itertools
import pickle
import sys
import time

import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ot_rss
from ot_rss.usecases import CubicModel
from tests.helpers import (
    algorithm_of,
    assert_covers,
    assert_same_result,
    assert_unbiased,
    pointwise,
    recording,
    result_of,
    uniform,
    width,
)

pytestmark = pytest.mark.filterwarnings("ignore:The interval of")

MEAN = ot_rss.Mean()
PRODUCT = ot.SymbolicFunction(["a", "b"], ["exp(a * b)"])
PRODUCT_MEAN = 1.3179021514544038  # the sum of 1 / (n n!)
IDENTITY = ot.SymbolicFunction("x", "x")


def test_every_statistic_of_every_output_meets_its_width_and_a_second_run_goes_on():
    model, blocks = recording(lambda x: np.column_stack([1 + x[:, 0], np.exp(3 * x.prod(axis=1))]), 2, 2)
    statistics = [MEAN, ot_rss.StandardDeviation(), ot_rss.Quantile(0.9)]
    algorithm, sizes = algorithm_of(model, uniform(2), Statistics=statistics), []
    for tolerance in (0.2, 0.2, 0.05):
        algorithm.setMaximumRelativeWidth(tolerance)
        algorithm.run()
        result = algorithm.getResult()
        assert result.hasConverged()
        assert result.getStopReason().startswith("converged")
        for statistic in statistics:
            assert (
                width(result.getConfidenceInterval(statistic)) <= tolerance * np.array(result.getEstimate(statistic))
            ).all()
        sizes.append(result.getCallsNumber())
    assert sizes[0] == sizes[1] < sizes[2]
    assert np.array_equal(np.vstack(blocks), result.getInputSample())
    assert len(np.unique(np.vstack(blocks), axis=0)) == sizes[2]
    assert np.allclose(np.array(result.getWeights()) @ result.getOutputSample(), result.getEstimate(MEAN))


@given(st.integers(1, 300), st.sampled_from([None, 2, 7, 50]), st.sampled_from(["replicates", "pairs"]))
def test_blocks_fill_the_budget_exactly(budget, block, method):
    model, blocks = recording(lambda x: x.sum(axis=1), 2)
    result = result_of(
        model, uniform(2), MaximumCallsNumber=budget, BlockSize=block, IntervalMethod=method, MaximumAbsoluteWidth=0
    )
    assert sum(map(len, blocks)) == result.getCallsNumber() == budget
    assert block is None or {len(each) for each in blocks[:-1]} <= {block}
    assert sum(result.getWeights()) == pytest.approx(1)
    assert result.getStopReason().startswith("budget")
    assert "Mean" in str(result)


def test_four_checks_per_doubling_and_the_plot_shows_them():
    model, blocks = recording(lambda x: x.sum(axis=1), 2)
    result = result_of(model, uniform(2), MaximumCallsNumber=128)
    assert np.cumsum([len(block) for block in blocks]).tolist() == [32, 40, 48, 56, 64, 80, 96, 112, 128]
    estimate, lower, upper = (np.array(curve.getData()) for curve in result.drawConvergence().getDrawables())
    interval = result.getConfidenceInterval(MEAN)
    assert len(estimate) == len(blocks)
    assert [lower[-1, 1], upper[-1, 1]] == [interval.getLowerBound()[0], interval.getUpperBound()[0]]


def test_coverage_at_the_stop():
    results = [result_of(PRODUCT, uniform(2), MaximumRelativeWidth=0.02) for _ in range(300)]
    assert_covers([result.getConfidenceInterval(MEAN) for result in results], PRODUCT_MEAN, 0.92)


def test_an_interval_that_shrinks_too_fast_is_held_back_and_stops_no_study():
    # On a line, the variance falls as n ** -3. The guard allows n ** -2.5.
    ot.RandomGenerator.SetSeed(0)
    design = ot_rss.RefinedStratifiedExperiment(uniform(1), 32).generateDesign()

    def unguarded_width():
        return width(ot_rss.StratifiedEstimator(design, design.getSample()).getConfidenceInterval(MEAN))[0]

    allowed = unguarded_width() * 2**-1.25
    design.extend(32)
    own = unguarded_width()
    assert own < allowed
    settings = {"seed": 0, "IntervalMethod": "pairs", "BlockSize": 32, "MaximumCallsNumber": 64}
    result = result_of(IDENTITY, uniform(1), MaximumAbsoluteWidth=(own + allowed) / 2, **settings)
    assert result.getInputSample() == design.getSample()
    assert not result.hasConverged()
    assert width(result.getConfidenceInterval(MEAN))[0] == pytest.approx(allowed)
    assert result_of(IDENTITY, uniform(1), MaximumAbsoluteWidth=1.01 * allowed, **settings).hasConverged()


@pytest.mark.parametrize(
    ("experiment", "size"),
    [
        (ot.MonteCarloExperiment(), 300),
        (ot_rss.HierarchicalLHSExperiment(uniform(2), 5), 160),
        (ot_rss.ReplicatedLHSExperiment(uniform(2), 5), 280),
        (ot_rss.StratifiedExperiment(uniform(2), [2, 2], [1, 1, 1, 3]), 288),
        (ot_rss.RefinedStratifiedExperiment(uniform(2), 10, "random"), 300),
    ],
    ids=lambda value: type(value).__name__,
)
def test_one_loop_drives_every_experiment(experiment, size):
    results = [result_of(PRODUCT, uniform(2), Experiment=experiment, MaximumCallsNumber=300) for _ in range(60)]
    assert {result.getCallsNumber() for result in results} == {size}
    assert_unbiased([result.getEstimate(MEAN)[0] for result in results], PRODUCT_MEAN)
    for method in ("replicates", "pairs"):
        assert_covers([result.getConfidenceInterval(MEAN, method=method) for result in results], PRODUCT_MEAN, 0.93)


def test_the_procedure_of_the_paper_stops_at_the_first_size_that_passes():
    experiment = ot_rss.RefinedStratifiedExperiment(uniform(2), 20, "random")
    settings = {"Experiment": experiment, "IntervalMethod": "bootstrap", "BlockSize": 1, "seed": 0}
    result = result_of(PRODUCT, uniform(2), MaximumRelativeWidth=0.15, **settings)
    ot.RandomGenerator.SetSeed(0)
    design = experiment.generateDesign()
    while True:
        estimator = ot_rss.StratifiedEstimator(design, PRODUCT(design.getSample()))
        if width(estimator.getConfidenceInterval(MEAN, method="bootstrap")) <= 0.15 * estimator.getEstimate(MEAN)[0]:
            break
        design.extend(1)
    assert design.getSize() > 20
    assert result.getInputSample() == design.getSample()


def test_a_constant_gives_its_value_but_proves_nothing():
    statistics = [MEAN, ot_rss.Variance(), ot_rss.Skewness(), ot_rss.Quantile(0.5)]
    model = ot.SymbolicFunction("x", "0.1")
    result = result_of(model, ot.Normal(), Statistics=statistics, MaximumRelativeWidth=0.1, MaximumCallsNumber=100)
    assert [result.getEstimate(statistics[i])[0] for i in (0, 1, 3)] == [0.1, 0.0, 0.1]
    assert not result.hasConverged()
    assert "the same in every run" in str(result)
    with pytest.raises(ValueError, match="undefined"):
        result.getEstimate(ot_rss.Skewness())


@pytest.mark.parametrize("method", ["replicates", "pairs", "bootstrap"])
def test_no_failure_seen_is_not_convergence(method):
    rare = ot_rss.Probability(ot.Greater(), 6.0)
    result = result_of(
        IDENTITY,
        ot.Normal(),
        Statistics=[rare],
        MaximumAbsoluteWidth=0.5,
        MaximumCallsNumber=128,
        IntervalMethod=method,
    )
    assert (result.hasConverged(), result.getCallsNumber()) == (False, 128)
    assert result.getConfidenceInterval(rare).contains([stats.norm.sf(3)])


def test_a_zero_mean_needs_an_absolute_width():
    algorithm = algorithm_of(IDENTITY, ot.Normal(), MaximumRelativeWidth=0.1, MaximumCallsNumber=500)
    with pytest.warns(UserWarning, match="not reached.*budget.*set an absolute width"):
        algorithm.run()
    assert not algorithm.getResult().hasConverged()
    assert result_of(IDENTITY, ot.Normal(), MaximumAbsoluteWidth=0.05).hasConverged()


def test_a_few_dominant_runs_give_a_warning():
    def warned(case):
        cubic = CubicModel(case)
        results = (
            result_of(cubic.model, cubic.distribution, Statistics=[ot_rss.Variance()], MaximumCallsNumber=1024)
            for _ in range(40)
        )
        return sum("unreliable" in str(result) for result in results)

    assert warned("J") >= stats.binom.ppf(0.001, 40, 0.9)
    assert warned("A") <= stats.binom.ppf(0.999, 40, 0.01)


def test_callbacks_and_time_limit():
    progress, blocks = [], itertools.count(1)
    algorithm = algorithm_of(
        PRODUCT, uniform(2), MaximumCallsNumber=100, BlockSize=10, ProgressCallback=progress.append
    )
    algorithm.setStopCallback(lambda: next(blocks) == 3)
    algorithm.run()
    assert progress == [10, 20, 30]
    assert algorithm.getResult().getStopReason().startswith("callback")
    result = result_of(pointwise(max)[0], uniform(2), MaximumTimeDuration=0)
    assert (result.getCallsNumber(), result.getStopReason()[:4]) == (1, "time")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_bar_only_on_a_terminal(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    result_of(pointwise(lambda a, b: time.sleep(0.04) or a + b)[0], uniform(2), MaximumCallsNumber=64)
    assert ("relative width" in screen.getvalue()) if terminal else not screen.getvalue()


@given(st.lists(st.integers(1, 30), min_size=1, max_size=5), st.randoms(use_true_random=False))
def test_ask_and_tell_in_any_order_match_run(batches, random):
    algorithm = algorithm_of(None, uniform(2), seed=1, MaximumCallsNumber=sum(batches), OutputDescription=["y0"])
    runs = [run for size in batches for run in zip(*algorithm.ask(size), strict=True)]
    random.shuffle(runs)
    for position, (run, point) in enumerate(runs):
        assert algorithm.getResult().getCallsNumber() == min(run for run, _ in runs[position:])
        algorithm.tell([run], PRODUCT(point))
    assert_same_result(algorithm.getResult(), result_of(PRODUCT, uniform(2), seed=1, MaximumCallsNumber=sum(batches)))


def test_tell_refuses_a_whole_batch_and_repeats_are_harmless():
    algorithm = algorithm_of(None, uniform(2), MaximumCallsNumber=4)
    with pytest.warns(UserWarning, match="only 4 runs"):
        algorithm.ask(5)
    algorithm.tell([0, 0], [1.0, 1.0])
    algorithm.tell([0], [[1.0]])
    for ids, outputs, message in (
        ([1, 4], [1, 1], "unknown id 4"),
        ([1, -1], [1, 1], "unknown id -1"),
        ([1, 0], [1, 2], "conflicting outputs for id 0"),
        ([1, 0], [1, np.nan], "conflicting outputs for id 0"),
        ([1, 1], [1, 2], "conflicting outputs for id 1"),
        ([1, 2], [1, 2, 3], "Y has 3 rows"),
        ([1], [[1, 2]], "1 outputs, but got 2"),
        ([1.5], [1], "whole numbers"),
    ):
        with pytest.raises(ValueError, match=message):
            algorithm.tell(ids, outputs)
    assert algorithm.getPending()[0] == [1, 2, 3]


def test_a_result_is_a_snapshot_and_an_algorithm_can_be_copied():
    algorithm = algorithm_of(PRODUCT, uniform(2), MaximumCallsNumber=50)
    algorithm.run()
    early, text = algorithm.getResult(), str(algorithm.getResult())
    clones = [algorithm, copy.deepcopy(algorithm), pickle.loads(pickle.dumps(algorithm))]
    for clone in clones:
        clone.setMaximumCallsNumber(200)
        clone.run()
        assert_same_result(clone.getResult(), algorithm.getResult())
    assert str(early) == str(pickle.loads(pickle.dumps(early))) == text


def test_names_stay_text_in_html():
    model = ot.SymbolicFunction("x", "x")
    model.setOutputDescription(["<b>&"])
    page = result_of(model, ot.Normal(), MaximumCallsNumber=40, MaximumRelativeWidth=1e-9)._repr_html_()
    assert "&lt;b&gt;&amp;" in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("setter", "value", "error", "message"),
    [
        ("MaximumCallsNumber", 0, ValueError, "maximumCallsNumber"),
        ("BlockSize", 1.5, TypeError, "blockSize"),
        ("MaximumRelativeWidth", -1, ValueError, "width"),
        ("MaximumAbsoluteWidth", np.nan, ValueError, "width"),
        ("ConfidenceLevel", 95, ValueError, "level"),
        ("Statistics", [], ValueError, "statistics"),
        ("Statistics", [ot_rss.Mean], TypeError, "statistics"),
        ("IntervalMethod", "best", ValueError, "method"),
        ("Executor", 4, TypeError, "executor"),
        ("StopCallback", 4, TypeError, "callback"),
        ("Experiment", ot.LHSExperiment(uniform(2), 9), TypeError, "HierarchicalLHSExperiment"),
        ("Experiment", ot_rss.RefinedStratifiedExperiment(ot.Normal(2), 9), ValueError, "another distribution"),
    ],
)
def test_bad_settings(setter, value, error, message):
    with pytest.raises(error, match=message):
        algorithm_of(PRODUCT, uniform(2), **{setter: value})


def test_bad_use():
    with pytest.raises(ValueError, match="model takes 2 inputs, but the distribution has dimension 3"):
        algorithm_of(PRODUCT, uniform(3))
    with pytest.raises(ValueError, match="use ask"):
        algorithm_of(None, uniform(2)).run()
    with pytest.raises(ValueError, match="no estimate yet"):
        algorithm_of(PRODUCT, uniform(2)).getResult().getEstimate(MEAN)
    with pytest.raises(ValueError, match="2 maximum widths"):
        result_of(PRODUCT, uniform(2), MaximumAbsoluteWidth=[1, 1])
    with pytest.raises(ValueError, match="needs 80 runs"):
        result_of(PRODUCT, uniform(2), Experiment=ot_rss.ReplicatedLHSExperiment(uniform(2), 10), MaximumCallsNumber=79)
    started = algorithm_of(None, uniform(2), IntervalMethod="pairs")
    started.ask(1)
    with pytest.raises(ValueError, match="before the first run"):
        started.setIntervalMethod("replicates")
    with pytest.raises(ValueError, match="began with"):
        started.setExperiment(ot.MonteCarloExperiment())


def test_each_getter_returns_what_was_set():
    settings = {
        "MaximumRelativeWidth": 0.1,
        "MaximumAbsoluteWidth": [0.2, 0.3],
        "MaximumCallsNumber": 77,
        "MaximumTimeDuration": 4.5,
        "MaximumRetriesNumber": 2,
        "BlockSize": 5,
        "ConfidenceLevel": 0.9,
        "IntervalMethod": "pairs",
        "StopCallback": bool,
        "ProgressCallback": print,
    }
    algorithm = algorithm_of(None, ot.Normal(2), **settings)
    assert {name: getattr(algorithm, f"get{name}")() for name in settings} == settings
