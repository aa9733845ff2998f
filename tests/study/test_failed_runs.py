from collections import Counter

import numpy as np
import openturns as ot
import otwrapy
import pytest

import ot_rss
from tests.helpers import algorithm_of, assert_covers, assert_same_result, pointwise, recording, result_of, uniform

MEAN = ot_rss.Mean()
KINDS = [ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm]


def raising(a, b):
    if a > b:
        raise ArithmeticError("the mesh folded")
    return a


def half_nan(x):
    return np.where(x[:, 0] > x[:, 1], np.nan, x[:, 0])


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (raising, "the mesh folded"),
        (lambda a, b: np.nan if a > b else a, "NaN"),
        (lambda a, b: np.inf if a > b else a, "infinite"),
    ],
)
def test_failed_runs_are_named_and_nothing_is_repeated(function, reason):
    model, points = pointwise(function)
    algorithm = algorithm_of(model, uniform(2), MaximumCallsNumber=256)
    with pytest.warns(UserWarning, match="runs failed"):
        algorithm.run()
    result = algorithm.getResult()
    inputs = np.array(result.getInputSample())
    assert np.array_equal(points, inputs)
    assert list(result.getFailedRuns()) == np.flatnonzero(inputs[:, 0] > inputs[:, 1]).tolist()
    assert all(reason in text for text in result.getFailedRuns().values())
    assert result.getFailedProbability() == pytest.approx(0.5, abs=4 * 0.5 / 16)
    assert not result.hasConverged()
    assert result.getStopReason().startswith("failed runs")
    for refused in (
        lambda: result.getEstimate(MEAN),
        lambda: result.getConfidenceInterval(MEAN),
        result.getWeightedSample,
    ):
        with pytest.raises(ValueError, match=rf"% of the probability \(ids {min(result.getFailedRuns())}, "):
            refused()

    failed = list(result.getFailedRuns())
    algorithm.tell(failed, inputs[failed, 0])
    assert_same_result(
        algorithm.getResult(), result_of(pointwise(lambda a, b: a)[0], uniform(2), seed=0, MaximumCallsNumber=256)
    )


@pytest.mark.filterwarnings("ignore:The interval of")
@pytest.mark.parametrize("kind", KINDS)
def test_conditional_estimates_and_two_way_bounds(kind):
    above = ot_rss.Probability(ot.Greater(), 0.5)
    model, count = recording(half_nan, 2)[0], 60 if kind is KINDS[0] else 10
    results = [
        result_of(model, uniform(2), kind, Statistics=[MEAN, above], MaximumCallsNumber=256) for _ in range(count)
    ]
    for method in ["replicates", "pairs", "bootstrap"] if kind is KINDS[0] else ["replicates"]:
        for statistic, truth in ((MEAN, 1 / 3), (above, 1 / 4)):
            intervals = [
                each.getConditionalOnSuccess().getConfidenceInterval(statistic, method=method) for each in results
            ]
            assert_covers(intervals, truth, 0.93)
    for extreme in (1 / 8, 5 / 8):
        assert_covers([result.getConfidenceInterval(above) for result in results], extreme, 0.95)
    assert "Conditional on success" in str(results[0].getConditionalOnSuccess())
    assert "unknown" in str(results[0])


def test_an_exception_keeps_the_rest_of_a_block():
    result = result_of(ot.SymbolicFunction(["a", "b"], ["sqrt(b - a)"]), uniform(2), MaximumCallsNumber=64)
    a, b = np.array(result.getInputSample()).T
    assert np.allclose(np.ravel(result.getOutputSample()), np.sqrt(np.where(a > b, np.nan, b - a)), equal_nan=True)


@pytest.mark.parametrize(("retries", "failures"), [(0, 40), (1, 40), (2, 0)])
def test_retries_use_the_same_point(retries, failures):
    model, points = pointwise(lambda a, b: a if points.count((a, b)) > 2 else np.nan)
    algorithm = algorithm_of(model, uniform(2), MaximumCallsNumber=40, BlockSize=40, MaximumConsecutiveFailures=41)
    for allowed in range(retries + 1):
        algorithm.setMaximumRetriesNumber(allowed)
        with pytest.warns(UserWarning) if allowed < 2 else np.errstate():
            algorithm.run()
    assert len(algorithm.getResult().getFailedRuns()) == failures
    assert (len(points), len(set(points))) == (40 * (retries + 1), 40)


def test_a_model_that_always_fails_does_not_use_up_the_budget():
    result = result_of(pointwise(lambda a, b: 1 / 0)[0], uniform(2), MaximumRelativeWidth=0.1)
    assert result.getCallsNumber() == 32
    assert "ZeroDivisionError" in str(result)
    with pytest.raises(ValueError, match="no run has succeeded"):
        result.getConditionalOnSuccess()


def test_an_interrupt_is_no_failure_and_loses_no_run():
    def interrupted(a, b):
        if len(points) == 20:
            raise KeyboardInterrupt
        return a

    model, points = pointwise(interrupted)
    algorithm = algorithm_of(model, uniform(2), MaximumCallsNumber=50)
    with pytest.raises(KeyboardInterrupt):
        algorithm.run()
    assert (algorithm.getResult().getCallsNumber(), algorithm.getResult().getStopReason()) == (19, "interrupted")
    algorithm.run()
    assert len(points) == 51
    assert not algorithm.getResult().getFailedRuns()


@pytest.mark.parametrize("kind", KINDS)
def test_an_outage_halts_the_study_and_a_repair_gives_the_undisturbed_result(kind, tmp_path, capsys):
    def licensed(a, b):
        if len(points) > 20 and not repaired:
            raise ConnectionError("no licence")
        return np.sin(9 * a) * b

    (model, points), repaired = pointwise(licensed), False
    settings = {"seed": 0, "MaximumCallsNumber": 72, "MaximumAbsoluteWidth": 1e-6}
    halted = result_of(model, uniform(2), kind, StudyFile=tmp_path / "study.db", **settings)
    assert len(points) == 20 + 32
    assert halted.getStopReason().startswith("failed runs: too many in a row")
    assert "redoFailedRuns" in str(halted)
    line = licensed.__code__.co_firstlineno + 2
    assert capsys.readouterr().err.count(f"no licence ({__file__}, line {line})") == 1

    repaired = True
    algorithm_of(None, uniform(2), kind, StudyFile=tmp_path / "study.db", **settings).redoFailedRuns()
    resumed = result_of(model, uniform(2), kind, StudyFile=tmp_path / "study.db", **settings)
    assert len(points) == 72 + 32
    assert points[52] == points[20]
    assert_same_result(resumed, result_of(model, uniform(2), kind, **settings))


def test_the_limit_on_failures_in_a_row_can_be_raised():
    assert result_of(pointwise(lambda a, b: 1 / 0)[0], uniform(2), MaximumConsecutiveFailures=70).getCallsNumber() == 70


def test_runs_that_were_handed_out_keep_their_points_and_outputs_when_redone(tmp_path):
    algorithm = algorithm_of(None, uniform(2), KINDS[1], StudyFile=tmp_path / "study.db")
    ids, inputs = algorithm.ask(16)
    outputs = np.array(inputs)
    outputs[3, 0] = np.nan
    algorithm.tell(ids, outputs)
    later, later_inputs = algorithm.ask(2)
    with pytest.raises(ValueError, match="4 are not"):
        algorithm.redoFailedRuns([3, 4])
    algorithm.redoFailedRuns([3])
    reopened = algorithm_of(None, uniform(2), KINDS[1], StudyFile=tmp_path / "study.db")
    assert reopened.getPending()[0] == [3, *later]
    assert reopened.getPending()[1][1:] == later_inputs
    reopened.tell([3], [[0.5, np.nan]])
    assert list(reopened.getResult().getOutputSample()[3]) == [0.5, outputs[3, 1]]


@pytest.mark.parametrize(
    "wrap",
    [
        ot.MemoizeFunction,
        lambda model: ot.ComposedFunction(ot.IdentityFunction(1), ot.MemoizeFunction(model)),
        lambda model: otwrapy.Parallelizer(ot.MemoizeFunction(model), backend="serial", verbosity=False),
    ],
    ids=["memoized", "nested", "otwrapy"],
)
def test_a_retry_reaches_a_solver_whose_failure_was_cached(wrap):
    tries = Counter()
    model = pointwise(lambda a, b: tries.update([a]) or (a if tries[a] > 2 else np.nan))[0]
    assert not result_of(wrap(model), uniform(2), MaximumCallsNumber=8, MaximumRetriesNumber=2).getFailedRuns()


def test_runs_that_failed_at_random_have_no_weight_so_that_the_others_give_the_estimate():
    def model(x):
        return np.nan if int(1e6 * abs(x[0])) % 5 == 0 else x[0]

    result = result_of(model, ot.Normal(), MaximumCallsNumber=128, FailedRunPolicy="random")
    weights, outputs = np.array(result.getWeights()), np.ravel(result.getOutputSample())
    assert len(result.getFailedRuns()) == np.count_nonzero(weights == 0) > 0
    assert weights @ np.nan_to_num(outputs) == pytest.approx(result.getEstimate(ot_rss.Mean())[0])
