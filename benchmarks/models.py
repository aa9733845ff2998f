"""The models of the benchmarks, as functions of whole arrays, with their reference values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import openturns as ot
from openturns.usecases import cantilever_beam, flood_model, stressed_beam, wingweight_function
from scipy.stats import qmc

import ot_rss
from ot_rss.usecases import CubicModel


@dataclass
class Model:
    formula: Callable[[np.ndarray], np.ndarray]
    distribution: ot.Distribution
    known: dict = field(default_factory=dict)

    @cached_property
    def function(self) -> ot.Function:
        dimension = self.distribution.getDimension()
        return ot.PythonFunction(dimension, 1, func_sample=lambda x: self.formula(np.asarray(x))[:, None])

    def on_unit_cube(self, unit: np.ndarray) -> np.ndarray:
        transform = ot.DistributionTransformation(ot.IndependentCopula(unit.shape[1]), self.distribution)
        return self.formula(np.asarray(transform(unit)))

    def on_sobol(self, size: int, seed: int) -> np.ndarray:
        """The outputs on one scrambled Sobol' design from SciPy."""
        return self.on_unit_cube(qmc.Sobol(self.distribution.getDimension(), bits=53, seed=seed).random(size))

    @cached_property
    def reference(self) -> np.ndarray:
        """Outputs on 4 million of SciPy's Sobol' points, which stand for the truth."""
        if not self.distribution.isContinuous():  # OpenTURNS' transform is wrong for counts
            ot.RandomGenerator.SetSeed(2**31)
            return self.formula(np.asarray(self.distribution.getSample(2**22)))
        engine = qmc.Sobol(self.distribution.getDimension(), bits=53, seed=2**31)
        return np.concatenate([self.on_unit_cube(engine.random(2**18)) for _ in range(16)])

    def truth(self, statistic: ot_rss.Statistic) -> float:
        if statistic not in self.known:
            self.known[statistic] = plain_estimate(statistic, self.reference)
        return self.known[statistic]

    @property
    def deviation(self) -> float:
        return self.truth(ot_rss.StandardDeviation())

    def exceedance(self, probability: float) -> ot_rss.Probability:
        return ot_rss.Probability(ot.Greater(), float(np.quantile(self.reference, 1 - probability)))


def plain_estimate(statistic: ot_rss.Statistic, outputs: np.ndarray) -> float:
    return statistic.compute(ot_rss.WeightedSample(outputs, np.ones(len(outputs))))[0]


def _first_output(case) -> Model:
    return Model(lambda x: np.asarray(case.model(x))[:, 0], case.distribution)


def cubic(case: str) -> Model:
    source = CubicModel(case)
    exact = {
        ot_rss.Mean(): source.expectation,
        ot_rss.Variance(): source.variance,
        ot_rss.StandardDeviation(): source.variance**0.5,
        ot_rss.Skewness(): source.skewness,
        ot_rss.Kurtosis(): source.kurtosis,
    }
    return Model(lambda x: x[:, 0] * x[:, 1] * (x[:, 0] - x[:, 2] * x[:, 1] + 1), source.distribution, exact)


def uniform(dimension: int, low: float = 0.0, high: float = 1.0) -> ot.Distribution:
    return ot.JointDistribution([ot.Uniform(low, high)] * dimension)


def _ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def _wing_weight(x):
    # The formula of openturns.usecases, on whole arrays.
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(np.radians(sweep))
    structure = 0.036 * area**0.758 * fuel**0.0035 * (aspect / cosine**2) ** 0.6 * pressure**0.006
    return structure * taper**0.04 * (100 * thickness / cosine) ** -0.3 * (load * gross) ** 0.49 + area * paint


def _borehole(x):
    well, radius, upper, upper_head, lower, lower_head, length, conductivity = x.T
    log_ratio = np.log(radius / well)
    resistance = log_ratio * (1 + 2 * length * upper / (log_ratio * well**2 * conductivity) + upper / lower)
    return 2 * np.pi * upper * (upper_head - lower_head) / resistance


def _four_branch(x):
    along, across = (x[:, 0] + x[:, 1]) / np.sqrt(2), x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 6 / np.sqrt(2) - np.abs(across))


def noise(x):
    """Uniform noise that depends on far digits of three inputs, as a solver's rounding does."""
    return np.sin(x @ [12989.8, 78233.1, 37719.3]) * 43758.5453 % 1


def _noisy(x):
    return x.sum(axis=1) + 2 * noise(x)


_BOREHOLE_BOUNDS = [(63070, 115600), (990, 1110), (63.1, 116), (700, 820), (1120, 1680), (9855, 12045)]

SMOOTH = {
    "cubic A": cubic("A"),
    "cubic F": cubic("F"),
    "Ishigami": Model(
        _ishigami,
        uniform(3, -np.pi, np.pi),
        {ot_rss.Mean(): 3.5, ot_rss.Variance(): 49 / 8 + np.pi**4 / 50 + np.pi**8 / 1800 + 0.5},
    ),
    "product of 5": Model(
        lambda x: x.prod(axis=1),
        uniform(5, 1 - 3**0.5, 1 + 3**0.5),
        {ot_rss.Mean(): 1.0, ot_rss.Variance(): 31.0},
    ),
    "sum of 10": Model(lambda x: x.sum(axis=1) / 5, uniform(10), {ot_rss.Mean(): 1.0, ot_rss.Variance(): 1 / 30}),
    "axial beam": _first_output(stressed_beam.AxialStressedBeam()),
    "cantilever beam": _first_output(cantilever_beam.CantileverBeam()),
    "flood": _first_output(flood_model.FloodModel()),
    "wing weight": Model(_wing_weight, wingweight_function.WingWeightModel().distribution),
}
HOSTILE = {
    "discontinuous": Model(lambda x: np.floor(4 * x[:, 0] + 3 * x[:, 1] ** 2 + 2 * x[:, 2]) % 2 + x[:, 0], uniform(3)),
    "oscillating": Model(lambda x: np.sin(40 * x[:, 0] * (1 + x[:, 1]) + 30 * x[:, 2] ** 2), uniform(3)),
    "noisy": Model(_noisy, uniform(3)),
    "30 interacting": Model(
        lambda x: np.cos(2 * (x * np.roll(x, 1, axis=1)).sum(axis=1)) + x[:, 0] * x[:, 9], uniform(30)
    ),
}
OTHERS = {
    "cubic J": cubic("J"),
    "product of 2": Model(lambda x: x.prod(axis=1), uniform(2), {ot_rss.Mean(): 0.25}),
    "four-branch": Model(_four_branch, ot.Normal(2)),
    "borehole": Model(
        _borehole,
        ot.JointDistribution(
            [
                ot.Normal(0.1, 0.0161812),
                ot.LogNormal(7.71, 1.0056),
                *(ot.Uniform(*b) for b in _BOREHOLE_BOUNDS),
            ]
        ),
    ),
}
MODELS = SMOOTH | HOSTILE | OTHERS

HIDDEN_TAILS = {
    "yield kink": Model(
        lambda x: 1 + x[:, 0] + 5 * np.maximum(x.sum(axis=1) - 3, 0), ot.Normal(2), {ot_rss.Mean(): 1.04311432}
    ),
    "buckling": Model(
        lambda x: 1 / (1 - x[:, 0] / x[:, 1]),
        ot.JointDistribution([ot.Beta(2, 6, 0, 0.9), ot.Uniform(0.95, 1.3)]),
        {ot_rss.Mean(): 1.28635038},
    ),
}


def _resonance(x):
    return 1 / np.hypot(1 - x[:, 0] ** 2, 2 * x[:, 0] * x[:, 1])


def _rare_count(x):
    return x[:, 0] * (1 + x[:, 1] ** 2) + np.sin(x[:, 2])


_CLAYTON = ot.JointDistribution(
    [ot.Gumbel(), ot.WeibullMin(1, 1.5), ot.Normal()],
    ot.BlockIndependentCopula([ot.ClaytonCopula(2.0), ot.IndependentCopula(1)]),
)

# Written to break guidance.
TRAPS = {
    "far cliff": Model(lambda x: x[:, 0] + 0.3 * x[:, 1] + 8.0 * (x[:, 2] > 2.6), ot.Normal(3)),
    "corner kink": Model(lambda x: x[:, 0] + 6 * np.maximum(x[:, 1:].sum(axis=1) - 4.2, 0), ot.Normal(4)),
    "narrow peak": Model(lambda x: x[:, 0] + 3 * np.exp(-np.square(x - [0.7, 0.3]).sum(axis=1) / 0.01), uniform(2)),
    "step in the bulk": Model(lambda x: np.sin(x[:, 0]) + 2.0 * (x[:, 0] + x[:, 1] > 0.4), ot.Normal(2)),
    "growing noise": Model(lambda x: x[:, 0] + 0.2 * (2 * noise(x) - 1) * x[:, 1] ** 2, ot.Normal(3)),
    "17 idle inputs": Model(
        lambda x: np.exp(0.4 * x[:, 3]) * (2 + np.tanh(x[:, 11])) + np.abs(x[:, 17]), ot.Normal(20)
    ),
    "resonance": Model(_resonance, ot.JointDistribution([ot.Normal(0.7, 0.1), ot.Uniform(0.05, 0.1)])),
    "weakest of 5": Model(lambda x: x.max(axis=1), ot.Normal(5)),
    "rare count": Model(
        _rare_count, ot.JointDistribution([ot.Poisson(0.05), ot.Normal(), ot.Normal()]), {ot_rss.Mean(): 0.1}
    ),
    "dependent hinge": Model(lambda x: np.maximum(x[:, 0] * x[:, 1] - 1, 0) + 0.5 * x[:, 2], _CLAYTON),
}
EVERY_MODEL = MODELS | HIDDEN_TAILS | TRAPS
