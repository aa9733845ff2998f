"""Each distribution of OpenTURNS is right at each scale, or is refused as the manual says."""

from pathlib import Path

import numpy as np
import openturns as ot
import openturns.experimental
import pytest
from scipy import special, stats

from ot_rss.experiments.transform import Transform
from tests.experiments import distributions as known

SCALES = [1e-15, 1.0, 1e15]
TAILS = 1 - (1 - np.array([1e-12, 1e-10, 1e-7, 1e-4, 0.005, 0.1, 0.33]))
MANUAL = (Path(__file__).resolve().parents[2] / "docs/from_lhs.md").read_text(encoding="utf-8")
REFUSALS = MANUAL.partition("These are refused")[2].partition("\n## ")[0]
ALWAYS_REFUSED = REFUSALS.partition("At scales such as")[0]


def transform_of(name, build, *scale):
    """None if it is refused."""
    try:
        distribution = ot.Distribution(build(*scale))
    except (TypeError, RuntimeError):
        if scale in ((), (1.0,)):
            raise
        pytest.skip("OpenTURNS cannot build it at this scale")
    try:
        return Transform(distribution)
    except ValueError:
        assert f"`{name.partition(',')[0]}`" in (ALWAYS_REFUSED if scale in ((), (1.0,)) else REFUSALS)
        return None


def tails_of(distribution):
    return (
        lambda x: np.ravel(distribution.computeCDF(x[:, None])),
        lambda x: np.ravel(distribution.computeComplementaryCDF(x[:, None])),
    )


def assert_tails(values_at, functions, step=None):
    """Each value has its tail probability, to 1% or to the spacing of floating point."""
    for function, unit in zip(functions, (TAILS, 1 - TAILS), strict=True):
        x = values_at(unit)
        around = np.array([function(x + side * (step or 64 * np.spacing(np.abs(x)))) for side in (-1, 1)])
        assert (around.min(axis=0) <= 1.01 * TAILS).all()
        assert (around.max(axis=0) >= 0.99 * TAILS).all()


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", known.SCALED)
def test_both_tails_at_each_scale(name, scale):
    build, peer = known.SCALED[name]
    if transform := transform_of(name, build, scale):
        functions = (peer.cdf, peer.sf) if peer else tails_of(build(1.0))
        assert_tails(lambda unit: transform(unit[:, None])[:, 0] / scale, functions)


@pytest.mark.parametrize("name", known.UNSCALED)
def test_both_tails_without_a_scale(name):
    build, peer = known.UNSCALED[name]
    transform = Transform(ot.Distribution(build()))
    assert_tails(lambda unit: transform(unit[:, None])[:, 0], (peer.cdf, peer.sf) if peer else tails_of(build()))


@pytest.mark.parametrize("name", known.COUNTS)
def test_counts_are_exact(name):
    build, peer = known.COUNTS[name]
    transform = Transform(ot.Distribution(build()))
    low, high = (transform(unit[:, None])[:, 0] for unit in (TAILS, 1 - TAILS))
    assert ((peer.cdf(low - 1) <= 1.01 * TAILS) & (peer.cdf(low) >= 0.99 * TAILS)).all()
    assert ((peer.sf(high) <= 1.01 * TAILS) & (peer.sf(high - 1) >= 0.99 * TAILS)).all()


def assert_like_direct_sampling(transform):
    points = transform(stats.qmc.Sobol(transform.dimension, seed=0).random(512))
    draws = np.array(transform.distribution.getSample(8000))
    for compare in (np.less, np.less_equal):  # they differ at an atom, which must be exact
        shares = [compare(each[:, None], draws[:60]).all(axis=2).mean(axis=0) for each in (points, draws)]
        assert np.abs(np.subtract(*shares)).max() < 4 * 0.5 / np.sqrt(8000) + np.log2(512) / 512


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", known.SAMPLED_WITH_SCALE)
def test_atoms_and_several_inputs_at_each_scale(name, scale):
    if transform := transform_of(name, known.SAMPLED_WITH_SCALE[name], scale):
        assert_like_direct_sampling(transform)


@pytest.mark.parametrize("name", known.SAMPLED)
def test_atoms_and_several_inputs_without_a_scale(name):
    if transform := transform_of(name, known.SAMPLED[name]):
        assert_like_direct_sampling(transform)


@pytest.mark.parametrize("name", known.COPULAS)
def test_awkward_marginals_under_each_copula(name):
    copula = known.COPULAS[name]()
    atom = ot.Mixture([ot.Dirac(0.0), ot.Exponential(1e15)], [0.6, 0.4])
    marginals = [ot.Poisson(0.7), atom, ot.Normal()][: copula.getDimension()]
    if transform := transform_of(name, lambda: ot.JointDistribution(marginals, copula)):
        unit = stats.qmc.Sobol(transform.dimension, seed=0).random(64)
        levels, points = Transform(ot.Distribution(copula))(unit), transform(unit)
        assert np.array_equal(points[:, 0], stats.poisson.ppf(levels[:, 0], 0.7))
        assert np.allclose(1e15 * points[:, 1], np.maximum(-np.log((1 - levels[:, 1]) / 0.4), 0), rtol=1e-9, atol=0)
        assert_like_direct_sampling(Transform(ot.Distribution(copula)))


def test_both_tails_of_a_dependent_input():
    mixture = ot.Mixture([ot.Normal(0, 1), ot.Gumbel(1, 4)])
    transform = Transform(
        ot.Distribution(ot.JointDistribution([ot.Normal(), mixture], ot.NormalCopula(known.CORRELATION)))
    )
    assert_tails(lambda unit: transform.of_scores(np.outer(special.ndtri(unit), [0.6, 0.8]))[:, 1], tails_of(mixture))


def test_the_sweep_leaves_out_only_what_cannot_be_built_alone():
    groups = (known.SCALED, known.UNSCALED, known.COUNTS, known.COPULAS, known.SAMPLED, known.SAMPLED_WITH_SCALE)
    swept = {name.partition(",")[0] for group in groups for name in group}
    every = {
        name
        for module in (ot, openturns.experimental)
        for name, kind in vars(module).items()
        if isinstance(kind, type) and issubclass(kind, ot.DistributionImplementation)
    }
    abstract = {"ArchimedeanCopula", "DistributionImplementation", "EllipticalDistribution"}
    assert every - swept == abstract
