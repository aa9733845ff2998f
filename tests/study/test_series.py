import numpy as np
import openturns as ot
import pytest

import ot_rss
from tests.helpers import algorithm_of, recording, result_of, uniform

MEAN = ot_rss.Mean()
KINDS = [ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm]
GRID = ot.RegularGrid(0.0, 0.02, 100)
TIMES = np.array(GRID.getValues())
DECAY = ot.PythonPointToFieldFunction(2, GRID, 2, lambda x: np.column_stack([np.exp(-x[0] * TIMES), 2 + x[1] * TIMES]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_field_with_a_fixed_initial_value_converges_and_is_drawn_along_its_mesh(kind, tmp_path):
    result_of(DECAY, uniform(2), kind, MaximumRelativeWidth=0.05, StudyFile=tmp_path / "study.db")
    result = ot_rss.loadResult(tmp_path / "study.db")
    assert result.hasConverged()
    assert "Constant in every run: y0[0], y1[0]" in str(result)
    assert len(str(result).splitlines()) < 30
    exact = [np.r_[1, -np.expm1(-TIMES[1:]) / TIMES[1:]], 2 + TIMES / 2]
    assert result.getConfidenceInterval(MEAN, 0.99999).contains(np.concatenate(exact))
    estimate, lower, upper = (np.array(curve.getData()) for curve in result.drawSeries(MEAN, 1).getDrawables())
    assert estimate == pytest.approx(np.column_stack([TIMES, exact[1]]), rel=0.05)
    assert (lower[1:, 1] < estimate[1:, 1]).all() and (estimate[1:, 1] < upper[1:, 1]).all()


def test_a_probability_that_was_never_seen_still_does_not_converge():
    model, above = ot.SymbolicFunction(["a", "b"], ["a", "0"]), ot_rss.Probability(ot.Greater(), 0.5)
    assert not result_of(
        model, uniform(2), Statistics=[above], MaximumAbsoluteWidth=0.2, MaximumCallsNumber=256
    ).hasConverged()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("outputs", [["y1"], [1], "y1"])
def test_only_target_outputs_must_meet_the_width(kind, outputs):
    model = recording(lambda x: np.column_stack([x[:, 0] - 0.5, 10 + x[:, 1]]), 2, 2)[0]
    result = result_of(model, uniform(2), kind, TargetOutputs=outputs, MaximumRelativeWidth=0.05, MaximumCallsNumber=64)
    assert result.hasConverged()
    assert result.getConfidenceInterval(MEAN, 0.9999).contains([0, 10.5])
    with pytest.raises(ValueError, match="'depth' must name"):
        algorithm_of(model, uniform(2), kind, TargetOutputs=["depth"])
