import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ot_rss
from tests.helpers import uniform

# Five boxes that no single straight cut separates.
PINWHEEL = (
    [[0, 0], [0.6, 0], [0.3, 0.6], [0, 0.3], [0.3, 0.3]],
    [[0.6, 0.3], [1, 0.6], [1, 1], [0.1 + 0.2, 1], [0.6, 0.6]],
)


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([[0], [0.4]], [[0.5], [1]], "boxes overlap"),
        ([[0], [0.6]], [[0.5], [1]], "boxes leave gaps"),
        ([[0, 0], [0, 0]], [[0.5, 1], [1, 0.5]], "overlap and leave gaps"),
        ([[0], [0.5]], [[0.5], [1.5]], r"lie in \[0, 1\]: see boxes 1"),
        ([[0], [1]], [[1], [1]], "below upperBounds: see boxes 1"),
        ([[0], [np.nan]], [[0.5], [1]], "lowerBounds has NaN"),
        ([[0], [0.5]], [[1]], "shape"),
    ],
)
def test_bad_boxes(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        ot_rss.Strata(lower, upper)


@given(st.integers(2, 200), st.integers(1, 5), st.data())
def test_replacing_a_box_by_a_copy_of_another_is_noticed(size, dimension, data):
    strata = ot_rss.RefinedStratifiedExperiment(uniform(dimension), size, "random").generateDesign().getStrata()
    rows = np.arange(size)
    lost = data.draw(st.integers(0, size - 1))
    rows[lost] = rows[lost - 1]
    with pytest.raises(ValueError, match="must tile"):
        ot_rss.Strata(np.array(strata.getLowerBounds())[rows], np.array(strata.getUpperBounds())[rows])


def test_too_many_strata_are_refused_with_the_limit():
    with pytest.raises(ValueError, match=r"strata is too large.*100,000,000"):
        ot_rss.StratifiedExperiment(uniform(20), [10] * 20)


@pytest.mark.parametrize("counts", [[1, 2, 3], [1, 0, 1, 1], 0])
def test_bad_points_per_stratum(counts):
    with pytest.raises(ValueError, match="pointsPerStratum"):
        ot_rss.StratifiedExperiment(uniform(2), [2, 2], counts)


@pytest.mark.parametrize("size", [500, 30_000])
def test_post_stratification_matches_brute_force(size):
    refined = ot_rss.RefinedStratifiedExperiment(uniform(2), 37, "random").generateDesign().getStrata()
    points = np.array(uniform(2).getSample(size))
    for strata in (ot_rss.Strata(*PINWHEEL), refined):
        lower, upper = np.array(strata.getLowerBounds()), np.array(strata.getUpperBounds())
        inside = ((points[:, None] >= lower) & (points[:, None] < upper)).all(axis=2)
        expected = inside @ (np.array(strata.getProbabilities()) / inside.sum(axis=0))
        assert np.allclose(strata.computeWeights(points), expected)


def test_post_stratification_recovers_the_weights_of_a_dependent_design():
    distribution = ot.JointDistribution([ot.LogNormal(), ot.Normal()], ot.ClaytonCopula(2.0))
    design = ot_rss.RefinedStratifiedExperiment(distribution, 50).generateDesign()
    assert np.allclose(design.getStrata().computeWeights(design.getSample(), distribution), design.getWeights())


def test_post_stratification_faces_and_errors():
    halves = ot_rss.Strata([[0], [0.5]], [[0.5], [1]])
    assert list(halves.computeWeights([0.0, 0.5, 1.0])) == [0.5, 0.25, 0.25]
    with pytest.raises(ValueError, match="strata 1 empty"):
        halves.computeWeights([0.1, 0.2])
    with pytest.raises(ValueError, match="unit cube in rows 1"):
        halves.computeWeights([0.1, 2.0])
    with pytest.raises(ValueError, match="support of the distribution in rows 1"):
        halves.computeWeights([0.1, 2.0], ot.Uniform(0, 1))


def test_drawing_shows_each_box_and_point():
    design = ot_rss.StratifiedExperiment(uniform(3), [2, 5, 3]).generateDesign()
    *outlines, cloud = design.drawStrata(2, 0).getDrawables()
    assert len(outlines) == 6
    assert np.array_equal(cloud.getData(), np.array(design.getUnitSample())[:, [2, 0]])
    with pytest.raises(ValueError, match="secondAxis"):
        design.drawStrata(0, 3)


def test_setters_give_the_design_that_the_constructor_would():
    changed, built = (ot_rss.RefinedStratifiedExperiment(ot.Normal(2), *each) for each in ([6], [12, "random"]))
    changed.setPlacement("random")
    changed.setLevels([3, 4])
    samples = []
    for experiment in (changed, built):
        experiment.setInitialStrata([3, 1])
        ot.RandomGenerator.SetSeed(0)
        samples.append(experiment.generate())
    assert samples[0] == samples[1]
    assert changed.getPlacement() == "random"
    assert list(changed.getInitialStrata().getProbabilities()) == pytest.approx([1 / 3] * 3)
