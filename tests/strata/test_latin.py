import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ot_rss
from tests.helpers import is_latin, uniform


@given(st.integers(1, 4), st.integers(1, 9), st.integers(1, 3))
def test_hierarchical_is_latin_at_every_size(dimension, size, factor):
    design = ot_rss.HierarchicalLHSExperiment(uniform(dimension), size, factor).generateDesign()
    for level in range(4):
        assert design.getSize() == size * (factor + 1) ** level
        assert is_latin(design.getUnitSample())
        design.extend(factor * design.getSize())


@given(st.integers(1, 4), st.integers(1, 9), st.integers(1, 5))
def test_each_replicated_block_is_latin(dimension, size, added):
    design = ot_rss.ReplicatedLHSExperiment(uniform(dimension), size).generateDesign()
    design.extend(added * size)
    assert all(is_latin(block) for block in np.split(np.array(design.getUnitSample()), added + 1))


@pytest.mark.parametrize(
    ("experiment", "sizes"),
    [
        (ot_rss.HierarchicalLHSExperiment(uniform(2), 10, 2), "30, 90, 270"),
        (ot_rss.ReplicatedLHSExperiment(uniform(2), 10), "20, 30, 40"),
        (ot_rss.StratifiedExperiment(uniform(2), [5, 2]), "20, 30, 40"),
    ],
)
def test_an_extension_that_does_not_fit_names_those_that_do(experiment, sizes):
    design = experiment.generateDesign()
    with pytest.raises(ValueError, match=sizes):
        design.extend(7)
    assert design.getSize() == 10
