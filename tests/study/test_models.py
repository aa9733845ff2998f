"""How a plain function is called, and how what it returns is read."""

import functools
import inspect
import math

import numpy as np
import openturns as ot
import pint
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ot_rss
from ot_rss.adapters.calling import Call
from tests.helpers import algorithm_of, result_of

MEAN, PLAIN = ot_rss.Mean(), ot_rss.RefinedStratifiedAlgorithm
AREA = {"area": stats.uniform(1.5, 1)}
BOTH = {"load": stats.norm(100, 10), **AREA}
STRESS = 100 * math.log(2.5 / 1.5)


def stress(load=100.0, area=2.0):
    return load / area


@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        (stress, AREA),
        (stress, BOTH),
        (lambda load, area=2.0: load / area, BOTH),
        (lambda **k: k["load"] / k["area"], BOTH),
        (lambda *, area: 100 / area, AREA),
        (functools.partial(stress, load=100.0), AREA),
        (lambda area: 100 / math.fabs(area), AREA),
        (lambda area: 100 / area[0], AREA),
        (lambda load: load[0] / load[1], BOTH),
        (stress, {"load": 100, **AREA}),
    ],
)
def test_each_input_reaches_its_argument(model, inputs):
    assert list(result_of(model, inputs, MaximumCallsNumber=256).getEstimate(MEAN)) == pytest.approx([STRESS], abs=0.1)


@given(st.data())
def test_a_function_that_names_every_input_gets_each_by_its_name(data):
    inputs = data.draw(st.permutations(["a", "b", "c"]))[: data.draw(st.integers(1, 3))]
    names = data.draw(st.permutations([*inputs, "option"]))
    by_place = data.draw(st.integers(0, len(names)))
    needed = data.draw(st.integers(0, names.index("option")))
    kinds = [inspect.Parameter.POSITIONAL_OR_KEYWORD] * by_place + [inspect.Parameter.KEYWORD_ONLY] * 4
    defaults = [inspect.Parameter.empty] * needed + [-1.0] * 4
    signature = inspect.Signature(
        [inspect.Parameter(n, k, default=d) for n, k, d in zip(names, kinds, defaults, strict=False)]
    )

    def model(*arguments, **keywords):
        return signature.bind(*arguments, **keywords).arguments

    model.__signature__, point = signature, [1.0, 2.0, 3.0][: len(inputs)]
    received = Call(model, inputs, "model")(point)
    assert {name: float(value) for name, value in received.items()} == dict(zip(inputs, point, strict=True))


def generator(x):
    yield x[0]


@pytest.mark.parametrize(
    "model", [lambda: 1, lambda x, *, mesh: 1, lambda *, load: 1, lambda a, b, c=0, *, d: 1, generator]
)
def test_a_signature_that_cannot_work_is_refused_before_any_run(model):
    with pytest.raises(TypeError, match="model"):
        PLAIN(model, BOTH)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda area: 100 / area, "whole point"),
        (lambda area: {"root": math.sqrt(area)}, "whole point"),
        (lambda X: X[:, 0] + X[:, 1], "func_sample"),
        (lambda X: X.sum(axis=1), "func_sample"),
        (lambda x: x["lenght"], "none of the inputs"),
        (lambda x: x[0] * pint.UnitRegistry().mm, "magnitude"),
        (lambda x: None, "returned None"),
        (lambda x: {"peak": x[0], "state": "converged"}, "'converged' for state"),
        (lambda x: 1j * x[0], "complex"),
        (lambda x: [], "no number"),
    ],
)
def test_a_mistake_stops_the_study_after_one_run_and_is_named(model, message):
    result = result_of(model, BOTH)
    assert result.getCallsNumber() == 1
    assert message in result.getStopReason()


def test_a_solver_that_fails_at_first_is_no_mistake():
    answers = [None, 1.0, np.nan]
    result = result_of(lambda x: answers.pop() if answers else 1.0, BOTH, MaximumCallsNumber=8)
    assert (result.getCallsNumber(), list(result.getFailedRuns())) == (8, [0, 2])


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (lambda x: {"peak": x[0], "curve": [x[0], x[1]]}, ["peak", "curve[0]", "curve[1]"]),
        (lambda x: (x[0], [x[0], x[1]]), ["y0", "y1", "y2"]),
        (lambda x: {"peak": np.array([x[0]]), "at": {"a": x[0], "b": x[1]}}, ["peak", "at.a", "at.b"]),
    ],
)
def test_numbers_and_arrays_may_be_nested(model, names):
    result = result_of(model, ot.Normal(2), MaximumCallsNumber=4)
    assert list(result.getOutputSample().getDescription()) == names
    assert np.array_equal(result.getOutputSample(), np.array(result.getInputSample())[:, [0, 0, 1]])


def test_an_array_that_the_first_run_lacks_is_still_an_array():
    curves = [np.nan]
    result = result_of(
        lambda x: {"a": x[0], "c": curves.pop() if curves else [1, 2]}, ot.Normal(), MaximumCallsNumber=3
    )
    assert list(result.getOutputSample().getDescription()) == ["a", "c[0]", "c[1]"]
    assert list(result.getFailedRuns()) == [0]
    assert result.getOutputSample()[0, 0] == result.getInputSample()[0, 0]


@pytest.mark.parametrize("wrap", [lambda y: y, lambda y: [y], lambda y: {"root": y}])
def test_a_masked_value_is_a_failed_run(wrap):
    result = result_of(lambda x: wrap(np.ma.sqrt(x[0])), ot.Normal(), MaximumCallsNumber=64)
    assert list(result.getFailedRuns()) == np.flatnonzero(np.ravel(result.getInputSample()) < 0).tolist() != []


def test_a_masked_value_that_is_told_is_no_number():
    algorithm, outputs = algorithm_of(None, ot.Normal()), np.ma.masked_equal([1, 2, -9999, 4], -9999)
    ids, inputs = algorithm.ask(4)
    algorithm.tell(ids, outputs)
    assert list(algorithm.getResult().getFailedRuns()) == [2]
    with pytest.raises(ValueError, match="NaN"):
        ot_rss.StratifiedEstimator(inputs, outputs)


@pytest.mark.parametrize("kind", [PLAIN, ot_rss.GuidedStratifiedAlgorithm])
def test_a_subclass_of_a_built_in_statistic_is_computed_as_it_says(kind):
    class Twice(ot_rss.Mean):
        def compute(self, sample):
            return 2 * sample.computeMean()

    result = result_of(lambda x: x[0], ot.Normal(5, 1), kind, Statistics=[Twice()], MaximumCallsNumber=64)
    assert result.getEstimate(Twice())[0] == pytest.approx(10, abs=4 * 2 / 8)


def test_a_gaussian_process_takes_and_keeps_names():
    result = result_of(lambda x: {"u": x[0] + x[1], "v": x[0] * x[1]}, ot.Normal(2), MaximumCallsNumber=32)
    with pytest.warns(UserWarning, match="Which of the outputs"):
        result.buildGaussianProcess()
    predicted = result.buildGaussianProcess("v").getMetaModel()(result.getInputSample())
    assert list(predicted.getDescription()) == ["v"]
    assert np.allclose(predicted, result.getOutputSample().getMarginal(1), atol=1e-2)
