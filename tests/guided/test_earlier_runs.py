from itertools import product

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from openturns.usecases import flood_model

import ot_rss
from tests.helpers import algorithm_of, assert_near, assert_same_result, result_of, uniform

GUIDED, MEAN, SQUARE = ot_rss.GuidedStratifiedAlgorithm, ot_rss.Mean(), uniform(2)
MODEL = ot.SymbolicFunction(["a", "b"], ["sin(4 * pi_ * a) * cos(3 * pi_ * b) + a"])


def taught(inputs, outputs, **settings):
    algorithm = algorithm_of(MODEL, SQUARE, GUIDED, seed=1, MaximumAbsoluteWidth=0.01, **settings)
    algorithm.addRuns(inputs, outputs)
    algorithm.run()
    return algorithm.getResult()


def test_earlier_runs_save_runs_and_those_of_a_wrong_model_add_no_bias():
    inputs = ot.LHSExperiment(SQUARE, 200).generate()
    alone = result_of(MODEL, SQUARE, GUIDED, seed=1, MaximumAbsoluteWidth=0.01).getCallsNumber()
    right, wrong = taught(inputs, MODEL(inputs)), taught(inputs, 0.3 + 1.2 * np.array(MODEL(inputs)))
    assert right.getCallsNumber() == len(right.getInputSample()) < alone / 2
    assert wrong.getCallsNumber() <= 1.5 * alone
    assert_near(right, MEAN, [0.5])
    assert_near(wrong, MEAN, [0.5])


def test_the_study_file_keeps_them_once_and_names_order_the_columns(tmp_path):
    inputs, path = ot.LHSExperiment(SQUARE, 200).generate(), tmp_path / "study.db"
    first = algorithm_of(MODEL, SQUARE, GUIDED, seed=1, MaximumAbsoluteWidth=0.01, StudyFile=path)
    first.addRuns(pd.DataFrame(np.array(inputs)[:, ::-1], columns=["X1", "X0"]), MODEL(inputs))
    resumed = result_of(MODEL, SQUARE, GUIDED, MaximumAbsoluteWidth=0.01, StudyFile=path)
    assert_same_result(resumed, taught(inputs, MODEL(inputs)))
    again = taught(inputs, MODEL(inputs), StudyFile=path)
    assert_same_result(again, resumed)
    assert len(again._analysis.plan.earlier.inputs) == 200


def two_outputs(x):
    return {"wave": np.sin(4 * np.pi * x[0]) * np.cos(3 * np.pi * x[1]), "plane": 10 + x[0] - x[1]}


def taught_plain_function(model, columns, **settings):
    inputs = np.random.default_rng(0).random((200, 2))
    outputs = pd.DataFrame(map(two_outputs, inputs))
    algorithm = algorithm_of(model, SQUARE, GUIDED, seed=1, MaximumAbsoluteWidth=0.01, **settings)
    algorithm.addRuns(inputs, outputs[columns] if columns else outputs.to_numpy())
    algorithm.run()
    return algorithm.getResult()


@pytest.mark.parametrize("columns", [["plane", "wave"], None], ids=["other order", "no names"])
def test_they_are_matched_to_the_outputs_that_a_plain_function_turns_out_to_have(columns):
    wave = ot_rss.Mean(output="wave")
    result = taught_plain_function(two_outputs, columns, Statistics=[wave])
    alone = result_of(two_outputs, SQUARE, GUIDED, seed=1, MaximumAbsoluteWidth=0.01, Statistics=[wave])
    assert result.getCallsNumber() < alone.getCallsNumber() / 2
    assert_near(result, wave, [0.0], width_at_zero=0.01)


def test_those_with_other_outputs_are_reported_and_cost_no_run(capsys, tmp_path):
    calls, path = [], tmp_path / "study.db"
    result = taught_plain_function(lambda x: calls.append(x) or two_outputs(x), ["wave"], StudyFile=path)
    assert "their outputs are (wave), but those of the model are (wave, plane)" in capsys.readouterr().err
    assert result.getCallsNumber() == len(calls)
    assert_near(result, MEAN, [0.0, 10.0], width_at_zero=0.01)
    assert_same_result(ot_rss.loadResult(path), result)


def test_a_failed_first_run_says_nothing_about_the_outputs():
    answers = [np.nan]
    result = taught_plain_function(lambda x: answers.pop() if answers else two_outputs(x), None, MaximumRetriesNumber=1)
    assert result._analysis.plan.earlier.outputs.shape == (200, 2)
    assert result.hasConverged()


def test_they_do_not_hold_up_a_model_with_a_pole():
    flood = flood_model.FloodModel()
    model, distribution = flood.model.getMarginal(0), flood.distribution
    runs = {False: 0, True: 0}
    for seed, helped in product(range(4), runs):
        algorithm = algorithm_of(model, distribution, GUIDED, seed=seed, MaximumRelativeWidth=0.02)
        if helped:
            inputs = ot.LHSExperiment(distribution, 200).generate()
            algorithm.addRuns(inputs, model(inputs))
        algorithm.run()
        runs[helped] += algorithm.getResult().getCallsNumber()
    # Both are near the fewest runs that a study may make, and chance decides whether one more stage of 8 is needed.
    assert runs[True] <= runs[False] + 4 * 8


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        ([[0, np.nan]], [[1]], "X has NaN"),
        ([[0, 0]], [[1], [2]], "Y has 2 rows"),
        ([[0, 0, 0]], [[1]], "2 inputs, but got 3"),
        ([[0, 0]], [[1, 2]], "1 outputs, but got 2"),
    ],
)
def test_bad_runs_are_refused(inputs, outputs, message):
    with pytest.raises(ValueError, match=message):
        GUIDED(MODEL, SQUARE).addRuns(inputs, outputs)


def test_earlier_runs_do_not_widen_the_interval_of_limits_on_a_small_output():
    model = ot.SymbolicFunction(["a", "b"], ["1e-3 * (a + b)"])
    limits = ot_rss.OutOfLimits({0: (None, 3e-3)})
    algorithm = algorithm_of(model, ot.Normal(2), GUIDED, seed=0, Statistics=[limits], MaximumCallsNumber=24)
    inputs = ot.Normal([0, 0], [2, 2]).getSample(36)
    algorithm.addRuns(inputs, model(inputs))
    algorithm.run()
    assert_near(algorithm.getResult(), limits, [ot.Normal().computeComplementaryCDF(3 / 2**0.5)])
