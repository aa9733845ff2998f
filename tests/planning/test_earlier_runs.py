import numpy as np
import openturns as ot
import pandas as pd
import pytest

import ot_rss
from tests.helpers import algorithm_of, assert_same_result, result_of, uniform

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
    assert all(result.getConfidenceInterval(MEAN, 0.9999).contains([0.5]) for result in (right, wrong))


def test_the_study_file_keeps_them_once_and_names_order_the_columns(tmp_path):
    inputs, path = ot.LHSExperiment(SQUARE, 200).generate(), tmp_path / "study.db"
    first = algorithm_of(MODEL, SQUARE, GUIDED, seed=1, MaximumAbsoluteWidth=0.01, StudyFile=path)
    first.addRuns(pd.DataFrame(np.array(inputs)[:, ::-1], columns=["X1", "X0"]), MODEL(inputs))
    resumed = result_of(MODEL, SQUARE, GUIDED, MaximumAbsoluteWidth=0.01, StudyFile=path)
    assert_same_result(resumed, taught(inputs, MODEL(inputs)))
    again = taught(inputs, MODEL(inputs), StudyFile=path)
    assert_same_result(again, resumed)
    assert len(again._plan.earlier.inputs) == 200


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
