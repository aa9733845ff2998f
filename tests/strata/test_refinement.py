import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import ot_rss
from ot_rss.strata.boxes import Boxes
from ot_rss.strata.refinement import RandomRefinement, SobolRefinement
from tests.helpers import is_latin, membership, uniform

placements = st.sampled_from(["sobol", "random"])
grids = st.lists(st.integers(1, 3), min_size=1, max_size=4)
seeds = st.integers(0, 2**31)


def design_from(grid, placement, seed):
    ot.RandomGenerator.SetSeed(seed)
    experiment = ot_rss.RefinedStratifiedExperiment(uniform(len(grid)), int(np.prod(grid)), placement)
    experiment.setInitialStrata(grid)
    return experiment.generateDesign()


@given(grids, placements, seeds, st.lists(st.integers(0, 40), max_size=5))
def test_steps_of_any_size_give_one_design_with_one_point_per_box(grid, placement, seed, steps):
    stepwise, at_once = design_from(grid, placement, seed), design_from(grid, placement, seed)
    for step in steps:
        stepwise.extend(step)
    at_once.extend(sum(steps))
    assert stepwise.getSample() == at_once.getSample()
    assert np.array_equal(membership(stepwise), np.eye(stepwise.getSize()))
    assert np.allclose(stepwise.getWeights(), at_once.getStrata().getProbabilities())
    assert sum(stepwise.getWeights()) == pytest.approx(1)


@given(seeds, st.sampled_from([RandomRefinement, SobolRefinement]))
def test_each_step_halves_a_heaviest_box(seed, kind):
    roots = Boxes(np.array([[0, 0], [0.7, 0], [0.7, 0.4]]), np.array([[0.7, 1], [1, 0.4], [1, 1]]))
    layout = kind.start(roots, np.random.default_rng(seed))
    for size in range(3, 30):
        before, after = layout.boxes(size), layout.boxes(size + 1)
        sides = before.upper - before.lower
        ((box, axis),) = np.argwhere(~np.isclose(sides, (after.upper - after.lower)[:size]))
        assert before.volumes[box] == pytest.approx(before.volumes.max())
        assert after.volumes[[box, size]] == pytest.approx(before.volumes[box] / 2)
        assert layout.partners(size + 1)[[box, size]].tolist() == [size, box]
        if kind is RandomRefinement:
            assert sides[box, axis] == pytest.approx(sides[box].max())


def test_random_placement_breaks_both_ties_at_random_and_is_uniform_in_the_empty_half():
    rng, choices, positions = np.random.default_rng(0), [], []
    for _ in range(2000):
        layout = RandomRefinement.start(Boxes.grid([5, 2, 2]), rng)
        boxes = layout.boxes(21)
        sides = boxes.upper[20] - boxes.lower[20]
        choices.append(2 * layout.partners(21)[20] + np.argmin(sides[1:]))
        positions.append((layout.points(20, 21)[0] - boxes.lower[20]) / sides)
    assert stats.chisquare(np.bincount(choices, minlength=40)).pvalue > 0.001
    assert stats.kstest(np.ravel(positions), "uniform").pvalue > 0.001


@pytest.mark.parametrize("dimension", [1, 2, 3, 7, 32, 100])
def test_sobol_levels_are_latin_and_stratified_as_scipys_net(dimension):
    layout = SobolRefinement.start(Boxes.cube(dimension), np.random.default_rng(0))
    points, reference = layout.points(0, 1024), qmc.Sobol(dimension, scramble=False).random(1024)
    assert all(is_latin(points[: 2**level]) for level in range(11))
    # A scramble keeps the number of occupied cells in every dyadic grid.
    for depths in np.random.default_rng(1).multinomial(10, np.full(dimension, 1 / dimension), size=30):
        occupied = [len(np.unique(np.floor(x * 2.0**depths), axis=0)) for x in (points, reference)]
        assert occupied[0] == occupied[1]
    boxes = layout.boxes(1024)
    sides = boxes.upper - boxes.lower
    assert sides.max() <= 4 * sides.min()


def test_bad_arguments():
    with pytest.raises(ValueError, match="placement must be one of"):
        ot_rss.RefinedStratifiedExperiment(uniform(2), 4, "halton")
    experiment = ot_rss.RefinedStratifiedExperiment(uniform(2), 4)
    with pytest.raises(ValueError, match="size is 4, but the 6 initial strata"):
        experiment.setInitialStrata([3, 2])
    with pytest.raises(ValueError, match="strata has dimension 3"):
        experiment.setInitialStrata([1, 1, 2])
    for k, message in ((-1, "k must be at least 0"), (10**12, "100,000,000")):
        with pytest.raises(ValueError, match=message):
            experiment.generateDesign().extend(k)
