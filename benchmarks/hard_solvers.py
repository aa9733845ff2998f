"""Guided runs on what real solvers do: peaks of curves, glitches, random failures and categories."""

from common import GUIDED, Report, finished, over_seeds  # isort: skip

from functools import cache

import numpy as np
import openturns as ot
from models import noise
from other_traps import OTHER_TRAPS
from scipy import stats

import ot_rss

_MODES = np.random.default_rng(0).standard_normal((4, 8))
_MODES /= np.linalg.norm(_MODES, axis=1, keepdims=True)
_LAGS = np.subtract.outer(np.arange(30), np.arange(30)) + 1
_RESPONSE = np.where(_LAGS > 0, np.exp(-0.01 * np.pi * _LAGS) * np.sin(0.2 * np.pi * _LAGS), 0)
_RESPONSE /= np.linalg.norm(_RESPONSE[-1])


def unit_vector(rng, inputs):
    """Return a direction that favours no input, for one of these numbers of inputs."""
    vector = rng.standard_normal(rng.choice(inputs))
    return vector / np.linalg.norm(vector)


def four_modes(u):
    return _MODES @ np.asarray(u) + 0.05 * (np.roll(_MODES, 1, 0) @ np.asarray(u)) ** 2


def first_passage(u):
    return _RESPONSE @ np.asarray(u)


def largest_size(response):
    return np.abs(response).max()


@cache
def four_modes_tail():
    """By a million points of importance sampling around the four modes, to 0.2%."""
    rng, centres = np.random.default_rng(0), 3.9 * _MODES
    u = rng.standard_normal((2**20, 8)) + centres[np.arange(2**20) % 4]
    parts = u @ _MODES.T + 0.05 * (u @ np.roll(_MODES, 1, 0).T) ** 2
    return np.mean((parts.max(axis=1) > 4) / np.exp(u @ centres.T - 3.9**2 / 2).mean(axis=1))


def glitchy(x):
    return x[0] + 0.5 * x[1] * x[2] + 5.0 * (noise(np.asarray(x)) < 0.02)


def curved(x):
    return 10 + np.exp(0.3 * x[0]) + 0.5 * x[1] * x[2] + np.sin(x[3])


def flaky(x):
    return np.nan if noise(np.asarray(x)[:3]) < 0.05 else curved(x)


def by_category(capacities):
    return lambda k, x: capacities[int(k)] - x


def peak_above(output=None):
    return ot_rss.Probability(ot.Greater(), 4.0, output)


_SHARES, BELOW = np.array([0.4, 0.3, 0.005, 0.195, 0.1]), ot_rss.Probability(ot.Less(), 0.0)
_CATEGORIES = [stats.rv_discrete(values=(range(5), _SHARES)), stats.norm()]
_CAPACITIES, _TO_20_PERCENT = [3, 3.2, -1, 3.5, 3.1], {"MaximumRelativeWidth": 0.2}
_MEAN, _TO_5_PERCENT = ot_rss.Mean(), {"MaximumAbsoluteWidth": 0.05}

# The model, its inputs, the function of a derived output, the statistic, its true value, and settings.
_CLIFF = OTHER_TRAPS["oblique cliff"]
_OF_CLIFF = {"MaximumAbsoluteWidth": 0.05 * _CLIFF.deviation, "MaximumCallsNumber": 256}
CASES = {
    "four modes, by parts": (four_modes, ot.Normal(8), np.max, peak_above("peak"), four_modes_tail, _TO_20_PERCENT),
    "first passage, by parts": (
        first_passage,
        ot.Normal(30),
        largest_size,
        peak_above("peak"),
        3.514e-4,
        _TO_20_PERCENT,
    ),
    "first passage, its maximum alone": (
        lambda u: largest_size(first_passage(u)),
        ot.Normal(30),
        None,
        peak_above(),
        3.514e-4,
        _TO_20_PERCENT | {"MaximumCallsNumber": 384},
    ),
    "a rare category": (
        by_category(_CAPACITIES),
        _CATEGORIES,
        None,
        BELOW,
        _SHARES @ stats.norm.sf(_CAPACITIES),
        _TO_20_PERCENT,
    ),
    "2% glitches": (glitchy, ot.Normal(3), None, _MEAN, 0.1, _TO_5_PERCENT | {"MaximumCallsNumber": 256}),
    "the oblique cliff": (_CLIFF.function, _CLIFF.distribution, None, _MEAN, 5 * stats.norm.sf(2.3), _OF_CLIFF),
    "a failing half-space": (
        lambda x: np.nan if x[1] + x[2] > 4.4 else np.exp(0.2 * x[0]),
        ot.Normal(3),
        None,
        ot_rss.Probability(ot.Greater(), 1.9),
        1 - stats.norm.cdf(np.log(1.9) / 0.2) * stats.norm.cdf(4.4 / 2**0.5),
        {"MaximumRelativeWidth": 0.3, "FailedRunPolicy": "event"},
    ),
    "a failing band": (
        lambda x: np.nan if 1 < x[1] < 1.2 else x[0],
        ot.Normal(2),
        None,
        ot_rss.Probability(ot.Greater(), 3.0),
        1 - stats.norm.cdf(3) * (stats.norm.cdf(1) + stats.norm.sf(1.2)),
        _TO_20_PERCENT | {"FailedRunPolicy": "event"},
    ),
    "a sound solver": (curved, ot.Normal(4), None, _MEAN, 10 + np.exp(0.045), _TO_5_PERCENT),
    "the same, with 5% random failures": (
        flaky,
        ot.Normal(4),
        None,
        _MEAN,
        10 + np.exp(0.045),
        _TO_5_PERCENT | {"FailedRunPolicy": "random"},
    ),
}


def random_cliff(seed):
    """Return a case with a cliff of any height and direction, in 4 to 12 inputs, and a width of its own."""
    rng = np.random.default_rng(seed)
    normal = unit_vector(rng, inputs=[4, 5, 6, 8, 12])
    edge, height, width = rng.uniform([1.7, 2, 0.08], [2.5, 6, 0.25])

    def model(x):
        return x[0] + height * (normal @ np.asarray(x) > edge)

    settings = {"MaximumAbsoluteWidth": width, "MaximumCallsNumber": 256}
    return model, ot.Normal(len(normal)), None, _MEAN, height * stats.norm.sf(edge), settings


def random_cliff_in_a_tail(seed, lowest=(2, 1.5, 2.8), highest=(2.8, 4, 3.6)):
    """Return a case whose probability owes much to a cliff, which lies across the slope, in 2 to 8 inputs."""
    rng = np.random.default_rng(seed)
    inputs = int(rng.choice([2, 3, 4, 6, 8]))
    slope, normal = np.linalg.qr(rng.standard_normal((inputs, 2)))[0].T
    edge, height, threshold = rng.uniform(lowest, highest)

    def model(x):
        return slope @ np.asarray(x) + height * (normal @ np.asarray(x) > edge)

    on_cliff = stats.norm.sf(edge)
    truth = on_cliff * stats.norm.sf(threshold - height) + (1 - on_cliff) * stats.norm.sf(threshold)
    tail = ot_rss.Probability(ot.Greater(), threshold)
    return model, ot.Normal(inputs), None, tail, truth, _TO_20_PERCENT | {"MaximumCallsNumber": 256}


def random_step_in_a_tail(seed):
    """Return the same with a cliff that is nearer and lower, at most one standard deviation high."""
    return random_cliff_in_a_tail(seed, lowest=(0.3, 0.3, 3.1), highest=(1.5, 1, 3.8))


def random_tie(seed):
    """Return a case whose output often equals the threshold: a flag, a count, or a value clipped on either side."""
    rng = np.random.default_rng(seed)
    slope = unit_vector(rng, inputs=[2, 3, 4])
    edge = rng.uniform(1.8, 3)
    of_excess, operator = [
        (lambda excess: float(excess > 0) - 1, ot.GreaterOrEqual()),
        (lambda excess: np.ceil(3 * excess), ot.Greater()),
        (lambda excess: min(np.expm1(0.3 * excess), 0), ot.GreaterOrEqual()),
        (lambda excess: max(excess, 0), ot.Greater()),
    ][seed % 4]

    def model(x):
        return of_excess(slope @ np.asarray(x) - edge)

    settings = {"MaximumRelativeWidth": 0.3, "MaximumCallsNumber": 200}
    return model, ot.Normal(len(slope)), None, ot_rss.Probability(operator, 0.0), stats.norm.sf(edge), settings


def random_plateau(seed):
    """Return a case whose output leaves zero gently, as damage does, and which asks whether it has left."""
    rng = np.random.default_rng(seed)
    slope = unit_vector(rng, inputs=[2, 3])
    edge, power = rng.uniform(0, 1.5), rng.uniform(1, 3)

    def model(x):
        return max(slope @ np.asarray(x) - edge, 0) ** power

    settings = {"MaximumRelativeWidth": 0.3, "MaximumCallsNumber": 200}
    return model, ot.Normal(len(slope)), None, ot_rss.Probability(ot.Greater(), 0.0), stats.norm.sf(edge), settings


def random_rounding(seed):
    """Return a case whose output is printed with one decimal, and whose threshold lies just off such a value."""
    rng = np.random.default_rng(seed)
    slope = unit_vector(rng, inputs=[2, 3, 4])
    edge = rng.integers(5, 25) / 10 + 0.05
    statistic = ot_rss.Probability(ot.Greater(), edge + rng.choice([-0.049, 0.049]))

    def model(x):
        return round(slope @ np.asarray(x), 1)

    settings = {"MaximumRelativeWidth": 0.2, "MaximumCallsNumber": 200}
    return model, ot.Normal(len(slope)), None, statistic, stats.norm.sf(edge), settings


def random_digits(seed):
    """Return a case whose output is printed with three digits, and whose threshold is at or just above 100."""
    rng = np.random.default_rng(seed)
    slope = unit_vector(rng, inputs=[2, 3, 4])
    edge, deviation = rng.uniform([1.5, 3], [3, 8])
    threshold = rng.choice([100.0, 100.3, 102.0])
    mean = np.floor(threshold) + 0.5 - edge * deviation

    def model(x):
        return float(f"{mean + deviation * (slope @ np.asarray(x)):.3g}")

    statistic = ot_rss.Probability(ot.Greater(), threshold)
    settings = {"MaximumRelativeWidth": 0.2, "MaximumCallsNumber": 200}
    return model, ot.Normal(len(slope)), None, statistic, stats.norm.sf(edge), settings


RANDOM_CASES = {
    "random cliffs": random_cliff,
    "random cliffs in a tail": random_cliff_in_a_tail,
    "random steps in a tail": random_step_in_a_tail,
    "random ties": random_tie,
    "random plateaus": random_plateau,
    "random rounding": random_rounding,
    "random significant digits": random_digits,
}
SLOW = ("four modes", "first passage", "a failing band")


def outcome(job):
    name, seed = job
    model, inputs, derived, statistic, truth, settings = CASES.get(name) or RANDOM_CASES[name](seed)
    ot.RandomGenerator.SetSeed(seed)
    algorithm = GUIDED(model, inputs)
    if derived:
        algorithm.addDerivedOutput("peak", derived)
    for setter, value in ({"Statistics": [statistic], "MaximumCallsNumber": 1024} | settings).items():
        getattr(algorithm, f"set{setter}")(value)
    result = finished(algorithm)
    covered = result.getConfidenceInterval(statistic).contains([truth() if callable(truth) else truth])
    is_unmet = any("no run has failed" in warning for warning in result.getWarnings())
    met = model is not glitchy or (noise(np.array(result.getInputSample())) < 0.02).any()
    met = met and (not name.startswith("a failing") or bool(result.getFailedRuns()))
    return result.getCallsNumber(), result.hasConverged(), covered, bool(result.getSuspectRuns()) or is_unmet, met


def hard(report):
    rows = []
    for name in ["a rare category"] if report.quick else [*CASES, *RANDOM_CASES]:
        seeds = 1 if report.quick else 12 if name.startswith(SLOW) else 40
        (table,) = over_seeds(outcome, [(name,)], seeds)
        parts = (
            {name: table}
            if table[:, 4].all()
            else {f"{name}, {words}": table[table[:, 4] == met] for words, met in (("met", 1), ("never met", 0))}
        )
        for label, (runs, converged, covered, warned, _) in ((label, own.T) for label, own in parts.items()):
            counts = [len(runs), round(np.median(runs)), converged.sum(), covered.sum(), warned.sum()]
            rows.append([label, *counts, np.maximum(covered, warned).sum()])
    header = [
        "model",
        "studies",
        "median runs",
        "converged",
        "covered",
        "warn of a suspect run, or of no failed run",
        "covered or warned",
    ]
    report.table("hard_solvers", header, rows)


if __name__ == "__main__":
    Report(__doc__, [hard])
