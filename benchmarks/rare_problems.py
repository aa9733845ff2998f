"""The 26 reliability problems of otbenchmark (Baudin and others, LGPL), the two-mass oscillator, and ten traps."""

from functools import cache

import numpy as np
import openturns as ot
from models import Model, noise
from scipy import integrate, stats

import ot_rss

# The package lists these too inexactly to judge coverage by.
_CORRECTED = {
    "RP38": 8.059e-3, "RP54": 9.906e-4, "RP57": 2.8228e-2, "RP60": 4.4836e-2, "RP63": 3.7694e-4, "RP89": 5.470e-3,
    "RP107": 2.8665e-7, "RP111": 8.0351e-7,
}  # fmt: skip
FAILURE = ot_rss.Probability(ot.Less(), 0.0)
OSCILLATOR = "two-mass oscillator"


def _problem(formula, distribution, probability):
    return Model(formula, distribution, {FAILURE: probability})


def _from_package(problem):
    event = problem.getEvent()
    function, threshold = event.getFunction(), event.getThreshold()
    probability = _CORRECTED.get(problem.getName(), problem.getProbability())
    distribution = event.getAntecedent().getDistribution()
    return _problem(lambda x: np.asarray(function(x))[:, 0] - threshold, distribution, probability)


def _rp77(x):
    return np.where(x[:, 2] <= 5, x[:, 0] - x[:, 1] - x[:, 2], x[:, 2] - x[:, 1])


def _rp110(x):
    a, b = x.T
    return np.minimum(np.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), np.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b))


def _oscillator(x):
    mp, ms, kp, ks, zp, zs, intensity, capacity = x.T
    wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    coupling = za * zs / (zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + za**2 * ms / mp)
    energy = np.pi * intensity / (4 * zs * ws**3) * coupling * (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
    return capacity - 3 * ks * np.sqrt(energy)


@cache
def problems():
    ot.ComposedDistribution = ot.JointDistribution  # the name that otbenchmark knows
    import otbenchmark

    # OpenTURNS no longer parses the formulas of these two.
    found = {
        "RP77": _problem(_rp77, ot.Normal([10, 0, 4], [0.5, 1, 1]), 2.6908e-7),
        "RP110": _problem(_rp110, ot.Normal(2), 3.19e-5),
    }
    for kind in otbenchmark.ReliabilityBenchmarkProblem.__subclasses__():
        if not kind.__name__.endswith(("Problem77", "Problem110")):
            problem = kind()
            found[problem.getName()] = _from_package(problem)
    means, variations = [1.5, 0.01, 1, 0.01, 0.05, 0.02, 100, 27.5], [0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1]
    marginals = [ot.LogNormalMuSigmaOverMu(*pair).getDistribution() for pair in zip(means, variations, strict=True)]
    ordered = dict(sorted(found.items(), key=lambda item: (item[0][:2] != "RP", len(item[0]), item[0])))
    return ordered | {OSCILLATOR: _problem(_oscillator, ot.JointDistribution(marginals), 3.76e-7)}


_below, _above = stats.norm.cdf, stats.norm.sf
_AXES, _INDICES = np.linalg.qr(np.random.default_rng(1).standard_normal((6, 6)))[0][:, :3], np.array([3.8, 3.9, 4.0])
_RADIUS_SQUARED, _SHOCKS = stats.chi2.isf(1e-8, 3), np.arange(20)

# Written to break guidance, after it was designed. Each has its exact probability.
TRAPS = {
    "three oblique modes": _problem(
        lambda x: (_INDICES - x @ _AXES).min(axis=1), ot.Normal(6), 1 - _below(_INDICES).prod()
    ),
    "parallel system": _problem(lambda x: (2.2 - x[:, :3]).max(axis=1), ot.Normal(4), _above(2.2) ** 3),
    "sphere": _problem(lambda x: _RADIUS_SQUARED - np.square(x).sum(axis=1), ot.Normal(3), 1e-8),
    "hidden steep mode": _problem(
        lambda x: np.minimum(3.5 - x[:, 0], 20 * (3.3 - x[:, 1])), ot.Normal(3), 1 - _below(3.5) * _below(3.3)
    ),
    "hidden jump": _problem(
        lambda x: 2.6 - x[:, 0] - 8.0 * (x[:, 1] > 2.6), ot.Normal(3), _above(2.6) * (_below(2.6) + _below(5.4))
    ),
    "yes or no": _problem(lambda x: 1.0 - 2 * (x.sum(axis=1) > 4), ot.Normal(2), _above(4 / 2**0.5)),
    "island": _problem(
        lambda x: np.minimum(3.2 - x[:, 0], 3 * (np.hypot(x[:, 0] + 1.5, x[:, 1] - 2) - 0.35)),
        ot.Normal(2),
        _above(3.2) + stats.ncx2.cdf(0.35**2, 2, 1.5**2 + 2**2),
    ),
    "shock count": _problem(
        lambda x: 5 - x[:, 0] - 1.5 * x[:, 1],
        ot.JointDistribution([ot.Normal(), ot.Poisson(0.05)]),
        stats.poisson.pmf(_SHOCKS, 0.05) @ _above(5 - 1.5 * _SHOCKS),
    ),
    "plateau": _problem(lambda x: np.minimum(1, 4 * (3.7 - x @ [1, -1, 1] / 3**0.5)), ot.Normal(3), _above(3.7)),
    "noisy limit": _problem(
        lambda x: 3.0 - x[:, 0] + 0.4 * noise(x),
        ot.Normal(3),
        integrate.quad(lambda u: _above(3.0 + 0.4 * u), 0, 1)[0],
    ),
}
