"""The classifier of the region where a solver fails."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from ot_rss._support.settings import SETTINGS
from ot_rss.surrogates.failing_region import FailingRegion


def region_of(scores, fails):
    failed = fails(scores)
    return FailingRegion(scores, failed, ~failed)


def test_its_chances_are_those_of_the_borders_that_part_the_runs():
    """Against borders that are drawn from the prior, and rejected if they have a run on the wrong side."""
    scores, rng = np.array([[-2.0], [0.0], [1.0], [3.0], [3.5]]), np.random.default_rng(0)
    region, points = region_of(scores, lambda u: u[:, 0] > 2), np.array([[1.4], [2.0], [2.6]])
    borders = rng.standard_normal((400_000, region._terms(scores).shape[1]))
    possible = borders[((borders @ region._terms(scores).T > 0) == (scores[:, 0] > 2)).all(axis=1)]
    assert len(possible) > 5000
    # Expectation propagation is an approximation: a normal law stands for a nearly uniform one.
    assert special.ndtr(region._caution * region.certainty(points)) == pytest.approx(
        (possible @ region._terms(points).T > 0).mean(0), abs=0.12
    )


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 12), st.floats(0.5, 3), st.integers(0, 1000))
def test_it_has_the_runs_of_a_half_space_on_their_sides(dimension, offset, seed):
    rng = np.random.default_rng(seed)
    scores, direction = 2 * rng.standard_normal((80, dimension)), stats.uniform_direction(dimension + 1).rvs(None, rng)
    distances = scores @ direction[1:] / np.linalg.norm(direction[1:]) - offset
    clear = np.abs(distances) > 30 * SETTINGS.border_noise
    region = FailingRegion(scores, distances > 0, distances <= 0)
    assert np.array_equal(region.holds(scores)[clear], distances[clear] > 0)
    assert np.array_equal(region.holds(scores), region.certainty(scores) > 0)


@pytest.mark.parametrize(
    "fails",
    [lambda u: np.abs(u[:, 0]) > 2, lambda u: np.hypot(*u.T) > 2.5, lambda u: u.min(axis=1) > 1],
    ids=["both tails", "outside a circle", "a corner"],
)
def test_it_follows_a_border_that_is_not_flat(fails):
    rng = np.random.default_rng(0)
    region, fresh = region_of(2 * rng.standard_normal((400, 2)), fails), rng.standard_normal((50_000, 2))
    assert (region.holds(fresh) != fails(fresh)).sum() < 0.5 * fails(fresh).sum()


def test_a_run_that_is_neither_failed_nor_sound_says_nothing():
    scores, points = np.array([[0.0], [1.0], [3.0], [2.5]]), np.linspace(0, 4, 9)[:, None]
    failed, sound = np.array([False, False, True, False]), np.array([True, True, False, False])
    without = FailingRegion(scores[:3], failed[:3], sound[:3])
    assert FailingRegion(scores, failed, sound).certainty(points) == pytest.approx(without.certainty(points))
    assert not FailingRegion(scores, failed & False, sound).holds(points).any()


def test_a_lone_failure_is_probed_and_is_scattered_if_its_twin_succeeds():
    rng = np.random.default_rng(0)
    scores, failed = np.vstack([rng.standard_normal((98, 2)), [-6.0, 1.0]]), np.arange(99) == 98
    twin, inward = FailingRegion(scores, failed, ~failed).probes(rng)
    assert np.abs(twin - [-6, 1]) == pytest.approx(SETTINGS.twin_offset)
    assert inward.tolist() == [0, 1]
    for twin_fails in (False, True):
        with_twin = np.append(failed, twin_fails)
        region = FailingRegion(np.vstack([scores, twin]), with_twin, ~with_twin)
        assert (region.is_empty, region.scattered_rate) == ((False, 0) if twin_fails else (True, 0.01))
        assert not len(region.probes(rng))
