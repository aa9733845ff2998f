"""Names are matched, and two models are never blended."""

import io

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from openturns.viewer import View

import ot_rss
from tests.helpers import algorithm_of, recording, result_of, uniform

MEAN, SQUARE = ot_rss.Mean(), uniform(2)
KINDS = [ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm]


def named(formulas, names):
    model = ot.SymbolicFunction(["a", "b"], formulas)
    model.setOutputDescription(names)
    return model


@pytest.mark.parametrize("kind", KINDS)
def test_resuming_matches_outputs_by_name(kind, tmp_path):
    settings = {"kind": kind, "StudyFile": tmp_path / "study.db"}
    result_of(named(["100 + a^2", "b"], ["stress", "disp"]), SQUARE, MaximumCallsNumber=70, **settings)
    resumed = result_of(named(["b", "100 + a^2"], ["disp", "stress"]), SQUARE, MaximumCallsNumber=80, **settings)
    for result in (resumed, ot_rss.loadResult(settings["StudyFile"])):
        a, b = np.array(result.getInputSample()).T
        assert list(result.getOutputSample().getDescription()) == ["disp", "stress"]
        assert np.allclose(result.getOutputSample(), np.column_stack([b, 100 + a * a]))
        assert result.getConfidenceInterval(MEAN, 0.9999).contains([0.5, 100 + 1 / 3])


def test_resuming_refuses_swapped_inputs(tmp_path):
    distribution = ot.Normal(2)
    distribution.setDescription(["R", "S"])
    algorithm_of(None, distribution, StudyFile=tmp_path / "study.db").ask(1)
    distribution.setDescription(["S", "R"])
    with pytest.raises(ValueError, match="with inputs R, S"):
        algorithm_of(None, distribution, StudyFile=tmp_path / "study.db")


def test_tell_matches_columns_by_name():
    algorithm = algorithm_of(None, SQUARE, OutputDescription=["u", "v"])
    algorithm.ask(5)
    sample = ot.Sample([[2.0, 1.0]])
    sample.setDescription(["v", "u"])
    algorithm.tell([0], sample)
    algorithm.tell([1], pd.DataFrame({"v": [2.0], "cpu": [9.0], "u": [1.0]}))
    algorithm.tell([2], pd.Series({"v": 2.0, "u": 1.0}))
    algorithm.tell([3], [[1.0, 2.0]])
    with pytest.raises(ValueError, match="neither by name nor by place"):
        algorithm.tell([4], pd.DataFrame({"v": [2.0], "w": [1.0]}))
    assert np.array(algorithm.getResult().getOutputSample()).tolist() == [[1, 2]] * 4


def test_replicates_are_matched_by_name():
    designs = [ot_rss.RefinedStratifiedExperiment(SQUARE, 2).generateDesign() for _ in range(2)]
    tables = [pd.DataFrame({"u": [1, 1], "v": [2, 2]}), pd.DataFrame({"v": [2, 2], "u": [1, 1]})]
    assert list(ot_rss.StratifiedEstimator(designs, tables).getEstimate(MEAN)) == [1, 2]


def test_swapped_input_names_give_a_warning():
    distribution, model = ot.Normal(2), ot.SymbolicFunction(["R", "S"], ["R - S"])
    distribution.setDescription(["S", "R"])
    for use in (algorithm_of, lambda *both: ot_rss.computeSobolIndices(*both, 4)):
        with pytest.warns(UserWarning, match=r"takes \(R, S\), but the distribution gives \(S, R\)"):
            use(model, distribution)


def parametric(value):
    return ot.ParametricFunction(ot.PythonFunction(3, 1, lambda x: [x[0] + x[1] * x[2]]), [2], [value])


def linear(slope):
    return ot.LinearFunction([0, 0], [0], ot.Matrix([[1, slope]]))


SUM, PAIR = ot.SymbolicFunction(["a", "b"], ["a + 2 * b"]), recording(lambda x: x, 2, 2)[0]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (parametric(1.0), parametric(1 + 1e-12)),
        (parametric(1.0), ot.MemoizeFunction(parametric(2.0))),
        (SUM, ot.SymbolicFunction(["a", "b"], ["a + 3 * b"])),
        (SUM, ot.SymbolicFunction(["b", "a"], ["a + 2 * b"])),
        (SUM, ot.ComposedFunction(ot.SymbolicFunction("y", "exp(y)"), SUM)),
        (ot.SymbolicFunction(["a", "b"], ["a", "b"]), ot.SymbolicFunction(["a", "b"], ["b", "a"])),
        (linear(1.0), linear(1 + 1e-9)),
        (PAIR.getMarginal(0), PAIR.getMarginal(1)),
    ],
)
def test_another_model_is_refused_and_the_file_untouched(before, after, tmp_path):
    path = tmp_path / "study.db"
    result_of(before, SQUARE, StudyFile=path, MaximumRelativeWidth=0.5)
    content, algorithm = path.read_bytes(), algorithm_of(after, SQUARE, StudyFile=path, MaximumRelativeWidth=0.5)
    with pytest.raises(ValueError, match=r"model has changed.*If the change is intended"):
        algorithm.run()
    with pytest.warns(UserWarning, match="of the earlier model"):
        algorithm.getResult()
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    "same",
    [
        ot.MemoizeFunction(SUM),
        ot.SymbolicFunction(["u", "v"], ["u+2*v"]),
        ot.PythonFunction(2, 1, SUM),
        ot.ComposedFunction(ot.IdentityFunction(1), SUM),
        SUM.getMarginal(0),
    ],
)
def test_a_wrapper_is_no_change(same, tmp_path):
    for model, runs in ((SUM, 40), (same, 50), (SUM, 60)):
        assert result_of(model, SQUARE, StudyFile=tmp_path / "s.db", MaximumCallsNumber=runs).getCallsNumber() == runs


def test_a_parameter_cannot_change_between_two_runs():
    model = parametric(1.0)
    algorithm = algorithm_of(model, SQUARE, MaximumCallsNumber=40)
    algorithm.run()
    model.setParameter([2.0])
    with pytest.raises(ValueError, match=r"parameters were \(1.0\), not \(2.0\)"):
        algorithm.run()
    model.setParameter([1.0])
    algorithm.run()


def test_a_study_refuses_another_version(tmp_path):
    path = tmp_path / "study.db"
    result_of(SUM, SQUARE, StudyFile=path, ModelVersion="3.1", MaximumCallsNumber=8)
    assert algorithm_of(None, SQUARE, StudyFile=path).getModelVersion() == "3.1"
    with pytest.raises(ValueError, match=r"version was '3.1', and is now '3.2'"):
        algorithm_of(None, SQUARE, StudyFile=path, ModelVersion="3.2").ask(1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limit", [0.7, -1], ids=["sometimes", "always"])
def test_a_nan_in_one_output_leaves_the_other_its_estimate(kind, limit, tmp_path):
    model = recording(
        lambda x: np.column_stack([np.where(x[:, 0] > limit, np.nan, 1 + x[:, 1]), np.exp(x[:, 0])]), 2, 2
    )[0]
    result_of(model, SQUARE, kind, StudyFile=tmp_path / "study.db", MaximumRelativeWidth=0.05)
    result = ot_rss.loadResult(tmp_path / "study.db")
    assert np.allclose(np.array(result.getOutputSample())[:, 1], np.exp(np.array(result.getInputSample())[:, 0]))
    with pytest.warns(UserWarning, match="no estimate yet for y0"):
        estimate, interval = result.getEstimate(MEAN), result.getConfidenceInterval(MEAN, 0.999)
    assert np.isnan(estimate[0])
    assert interval.getMarginal(1).contains([np.e - 1])
    assert estimate[1] == pytest.approx(np.e - 1, rel=0.05)
    assert result.getCallsNumber() < 2000
    assert not result.hasConverged()
    assert result.getCDFBand(1).getSize()


def test_a_name_with_dollars_is_drawn_as_typed():
    name = "cost $ per m_2_a $"
    result = result_of(named(["a"], [name]), SQUARE, MaximumCallsNumber=64)
    for graph in (result.drawCDF(), result.drawConvergence()):
        view = View(graph)
        view.getFigure().savefig(io.BytesIO())
        assert name in graph.getTitle().replace("\\$", "$")
        view.close()
