"""How many more runs a study will need, from how fast its intervals have been shrinking."""

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.statistics import Moment
from ot_rss.stopping.progress import Progress

# The usual power of the runs by which a width falls, as measured.
_GUIDED_RATE, _MOMENT_RATE, _OTHER_RATE, _MONTE_CARLO_RATE = 2.0, 1.0, 0.75, 0.5
# How far a study's own rate, over four doublings, moves the usual one. It is noisy.
_TRUST = 0.35
# Too far to say: this many times the runs so far.
_HORIZON = 100
_FEWEST_RUNS = 24


def further_runs(progress: Progress, size: int) -> tuple[int, int, int] | None:
    """A low, the likeliest and a high number, or None if the runs cannot tell."""
    if size < _FEWEST_RUNS or not progress.goal.has_target or not np.isfinite(progress.excess(size)):
        return None
    runs, excesses = _history(progress, size)
    rate = _usual_rate(progress, size)
    if len(runs) > 1 and rate > _MONTE_CARLO_RATE:
        trust = _TRUST * min(np.ptp(runs) / np.log(16), 1)
        rate = max(rate + trust * (-np.polyfit(runs, excesses, 1)[0] - rate), _MONTE_CARLO_RATE)
    # One interval can be narrow or wide by luck, so the last few set the level.
    excess = max(np.exp((excesses + rate * runs)[runs > -np.log(1.6)].mean()), 1.1)
    low, likely, high = (excess ** (1 / each) for each in (1.3 * rate, rate, max(rate / 1.4, _MONTE_CARLO_RATE)))
    if likely > _HORIZON:
        return None
    low, likely, high = (max(round(size * (factor - 1)), 1) for factor in (low / 1.3, likely, 1.4 * high))
    return low, likely, high


def _history(progress: Progress, size: int) -> Array:
    """The logarithms of some earlier sizes over this one, and of the excess at each."""
    checks = [check for check in progress.checks(size) if check >= max(size / 16, _FEWEST_RUNS)]
    if len(progress.names) > 100 or any(isinstance(each, SobolIndices) for each in progress.goal.statistics):
        checks = []  # their past would take long to compute
    history = np.array([[check / size, progress.excess(check)] for check in [*checks[:-2:2], *checks[-2:], size]])
    return np.log(history[np.isfinite(history[:, 1])].clip(1e-9, None)).T


def _usual_rate(progress: Progress, size: int) -> float:
    statistics = progress.goal.statistics
    if progress.goal.method == "bootstrap" or progress.plan.designs[0].independent:
        return _MONTE_CARLO_RATE
    if any(progress.is_guided(size, each).any() for each in statistics):
        return _GUIDED_RATE
    return _MOMENT_RATE if all(isinstance(each, Moment) for each in statistics) else _OTHER_RATE
