"""The proposal, subset simulation and the acquisition, each without a study."""

import numpy as np
import pytest
from scipy import stats

import ot_rss
from ot_rss.guided.acquisition import Acquisition, Shares, chances, drawn_rows
from ot_rss.guided.proposal import Block, Points, WeightedPoints
from ot_rss.guided.subset_simulation import block_around, extreme_region
from ot_rss.stopping.exploration import Exploration
from tests.helpers import assert_unbiased

TAILS = Block(np.array([[4.0, 0.0], [0.0, -4.0]]), np.array([[0.7, 1.0], [1.2, 0.8]]), np.array([0.7, 0.3]), 0.2, 0.5)
BLOCKS = [Block.centred(2), Block.centred(2, 2.5, 0.05, 0.25), TAILS]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def by_set(points, values):
    return (points.weights * values.reshape(points.weights.shape)).sum(axis=1)


def test_the_weights_of_a_proposal_are_the_normal_density_over_that_of_the_mixture(rng):
    points = Points.drawn(BLOCKS, 64, 1, rng)
    scores, rows = points.scores(), points.block_of_each
    mixture = sum(
        block.trust * share * stats.norm.pdf(scores, mean, scale).prod(axis=1)
        for block in BLOCKS
        for mean, scale, share in zip(block.means, block.scales, block.shares, strict=True)
    )
    expected = np.array([1 / 64, 0.05 / 16, 0.2 / 32])[rows] * stats.norm.pdf(scores).prod(axis=1) / mixture
    unclipped = np.abs(scores).max(axis=1) < 7
    assert points.weights[0, unclipped] == pytest.approx(expected[unclipped], rel=1e-9, abs=0)


def test_a_proposal_integrates_the_bulk_and_each_tail_and_is_restored_whole(rng):
    points = Points.drawn(BLOCKS, 1024, 32, rng)
    a, b = points.scores().T
    for values, truth in ((a**2, 1), (np.exp(b), np.exp(0.5)), (a > 4, stats.norm.sf(4)), (b < -4, stats.norm.sf(4))):
        estimates = by_set(points, values)
        assert_unbiased(estimates, truth)
        assert estimates.std() < 0.25 * truth
    restored = WeightedPoints.from_arrays(points.to_arrays())
    assert np.array_equal(restored.scores(), points.scores())
    assert np.array_equal(restored.weights, points.weights)


def region_of(height, dimension, threshold, rng, mass=0.0):
    return extreme_region(
        height, rng.standard_normal((2000, dimension)), threshold, mass, np.empty((0, dimension)), rng
    )


def diagonal(scores):
    return scores.sum(axis=1) / np.sqrt(scores.shape[1])


def test_subset_simulation_finds_the_mass_and_the_law_of_a_half_space(rng):
    regions = [region_of(diagonal, 2, 4.0, rng) for _ in range(40)]
    # It ends once half of its points are in the region, so the region has the share of the mass that they have.
    inside = [diagonal(region.points) >= 4 for region in regions]
    assert all(each.mean() >= 0.5 for each in inside)
    masses = [region.mass * each.mean() for region, each in zip(regions, inside, strict=True)]
    assert_unbiased(masses, stats.norm.sf(4))
    assert np.std(masses) < stats.norm.sf(4)
    kept = [region.points[each] for region, each in zip(regions, inside, strict=True)]
    assert_unbiased([diagonal(points).mean() for points in kept], stats.truncnorm.mean(4, np.inf))
    assert_unbiased([np.square(np.diff(points)).mean() / 2 for points in kept], 1)


def test_the_design_point_of_a_half_space_in_many_inputs(rng):
    assert region_of(diagonal, 9, 3.0, rng).design_points == pytest.approx(np.ones((1, 9)), abs=0.1)


def test_a_cliff_that_the_slope_leads_away_from_is_found_and_covered(rng):
    def height(scores):
        return np.where(scores[:, 0] < -4, 10, scores[:, 0])

    points = Points.drawn([Block.centred(2), block_around(region_of(height, 2, 4.0, rng), rng)], 1024, 32, rng)
    for side in (-1, 1):
        estimates = by_set(points, side * points.scores()[:, 0] > 4)
        assert_unbiased(estimates, stats.norm.sf(4))
        assert estimates.std() < 0.25 * stats.norm.sf(4)


def acquisition_of(candidates, errors):
    values, weights = candidates.scores()[:, :1], candidates.weights[0] / candidates.weights.sum()
    influence = ot_rss.Mean().influence_function(values, weights)
    return Acquisition.of(influence, 0, errors, weights, np.array([0.1]), 16)


def chances_of(candidates, errors, size, rng):
    explored = Exploration(7 * np.sign(rng.standard_normal((64, 2))))  # no share then goes to exploring
    return chances(candidates, [acquisition_of(candidates, errors)], explored, np.ones(len(errors)), size, Shares(0.2))


def test_chances_follow_the_root_of_the_error_with_a_defensive_share(rng):
    candidates = Points.drawn(BLOCKS, 1024, 1, rng)
    weights, deviations = candidates.weights[0], np.maximum(candidates.scores()[:, 0], 0)
    expected = 0.12 * weights / weights.sum() + 0.88 * weights * deviations / (weights @ deviations)
    assert chances_of(candidates, deviations**2, 16, rng) == pytest.approx(expected)


def test_no_candidate_is_so_likely_that_it_could_be_run_twice(rng):
    candidates = Points.drawn(BLOCKS, 1024, 1, rng)
    found = chances_of(candidates, 1.0 * (np.arange(candidates.weights.size) < 3), 16, rng)
    assert found[:3] == pytest.approx([1 / 16] * 3)
    others = candidates.weights[0, 3:]
    assert found[3:] == pytest.approx(13 / 16 * others / others.sum())


def test_each_drawn_run_has_the_chances_and_none_repeats(rng):
    scores, expected = rng.standard_normal((20, 2)), np.arange(5, 25) / 290
    draws = np.array([drawn_rows(scores, expected, 6, rng) for _ in range(2000)])
    assert all(len(set(rows)) == 6 for rows in draws)
    for rows in draws.T:
        assert stats.chisquare(np.bincount(rows, minlength=20), 2000 * expected).pvalue > 0.001 / 6
