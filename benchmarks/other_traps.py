"""More models written to break guidance, of other kinds than those on which it was designed."""

import numpy as np
import openturns as ot
from models import EVERY_MODEL, Model, noise

_TIMES = np.linspace(0, 6, 40)


def _load_cases(x):
    case, a, b = x.T
    return np.select([case == 0, case == 1, case == 2], [a + b, 2 * np.sin(a), b**2], 6 + a * b)


def _peak_response(x):
    own, amplitude, forced = np.hsplit(x, 3)
    return np.abs(np.sin(own * _TIMES) * np.exp(-0.1 * _TIMES) + amplitude * np.sin(forced * _TIMES)).max(axis=1)


_CASES = ot.FiniteDiscreteDistribution([[0], [1], [2], [3]], [0.6, 0.3, 0.08, 0.02])
_TWO_MODES = ot.Mixture([ot.Normal(0, 1), ot.Normal(6, 0.3)], [0.985, 0.015])
_CORRELATED = ot.NormalCopula(ot.CorrelationMatrix([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]]))

OTHER_TRAPS = {
    "contact gap": Model(lambda x: x[:, 0] + 20 * np.maximum(np.abs(x[:, 1]) - 2.4, 0) ** 1.5, ot.Normal(3)),
    "fatigue": Model(
        lambda x: (x[:, 0] / x[:, 1]) ** 4 * (1 + x[:, 2]),
        ot.JointDistribution([ot.LogNormal(0, 0.12), ot.WeibullMin(1, 14), ot.Uniform(0, 1)]),
    ),
    "mesh steps": Model(lambda x: np.floor(2 * x[:, 0]) / 2 + 0.5 * x[:, 1], ot.Normal(2)),
    "ring": Model(lambda x: 3 * np.exp(-np.square((np.hypot(*x.T) - 2.4) / 0.15)) + 0.5 * x[:, 0], ot.Normal(2)),
    "rare mode": Model(lambda x: 0.3 * x[:, 0] ** 2 + x[:, 1], ot.JointDistribution([_TWO_MODES, ot.Normal()])),
    "oblique cliff": Model(lambda x: x[:, 0] + 5.0 * (x.sum(axis=1) / 8**0.5 > 2.3), ot.Normal(8)),
    "glitches": Model(lambda x: x[:, 0] + 0.5 * x[:, 1] * x[:, 2] + 5.0 * (noise(x) < 0.02), ot.Normal(3)),
    "saturated": Model(lambda x: np.clip(x[:, 0] * x[:, 1] + x[:, 2], -1, 3.2), ot.Normal(3)),
    "load cases": Model(_load_cases, ot.JointDistribution([_CASES, ot.Normal(), ot.Normal()])),
    "peak response": Model(
        _peak_response, ot.JointDistribution([ot.Normal(2, 0.3), ot.Gamma(3, 6), ot.Uniform(1, 3)], _CORRELATED)
    ),
}

# Those of all models whose guided mean, to 3% of the standard deviation, takes between about 100 and 500 runs.
LONG_MEANS = {
    name: (EVERY_MODEL | OTHER_TRAPS)[name]
    for name in (
        "Ishigami", "four-branch", "far cliff", "corner kink", "narrow peak", "step in the bulk", "17 idle inputs",
        "rare count", "contact gap", "mesh steps", "saturated", "load cases",
    )
}  # fmt: skip
