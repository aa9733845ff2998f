"""The 26 reliability problems of otbenchmark (Baudin and others, LGPL), and the two-mass oscillator."""

from functools import cache

import numpy as np
import openturns as ot
from models import Model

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
