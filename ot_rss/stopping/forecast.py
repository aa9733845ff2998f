"""How many more runs a study will need, from how fast its intervals have been shrinking."""

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.statistics import Moment
from ot_rss.stopping.progress import Progress

# The usual power of the runs by which a width falls, as measured.
_GUIDED_RATE = 2.0
_MOMENT_RATE = 1.0
_OTHER_RATE = 0.75
_MONTE_CARLO_RATE = 0.5
# A study's own rate is noisy. Once it is measured over so large a growth of the runs, it gets this weight.
_HISTORY = 16
_TRUST = 0.35
# The checks within this factor of the present runs set the present width.
_RECENT = 1.6
# The ends of the range are off by these factors, both in the rate and in the runs.
_LUCKY, _UNLUCKY = 1.3, 1.4
# It is too far to say if a study needs this many times the runs so far.
_HORIZON = 100
_FEWEST_RUNS = 24


def further_runs(progress: Progress, size: int) -> tuple[int, int, int] | None:
    """Return a low, the likeliest and a high number of further runs, or None if the runs cannot tell.

    The *excess* is how many times too wide the worst interval is. It is taken to fall as a power of the runs.
    """
    if size < _FEWEST_RUNS or not progress.goal.has_target or not np.isfinite(progress.excess(size)):
        return None
    log_sizes, log_excesses = _history(progress, size)
    rate = _usual_rate(progress, size)
    if len(log_sizes) > 1 and rate > _MONTE_CARLO_RATE:
        own_rate = -np.polyfit(log_sizes, log_excesses, 1)[0]
        trust = _TRUST * min(np.ptp(log_sizes) / np.log(_HISTORY), 1)
        rate = max(rate + trust * (own_rate - rate), _MONTE_CARLO_RATE)

    # One interval can be narrow or wide by luck, so the last few are each carried forward to now, and averaged.
    is_recent = log_sizes > -np.log(_RECENT)
    carried_forward = (log_excesses + rate * log_sizes)[is_recent]
    excess = max(np.exp(carried_forward.mean()), 1.1)

    likely_growth = excess ** (1 / rate)
    if likely_growth > _HORIZON:
        return None
    low_growth = excess ** (1 / (_LUCKY * rate)) / _LUCKY
    high_growth = _UNLUCKY * excess ** (1 / max(rate / _UNLUCKY, _MONTE_CARLO_RATE))
    low, likely, high = (max(round(size * (growth - 1)), 1) for growth in (low_growth, likely_growth, high_growth))
    return low, likely, high


def _history(progress: Progress, size: int) -> Array:
    """Return two rows: the logarithms of some earlier sizes over this one, and those of the excess at each."""
    checks = [check for check in progress.checks(size) if check >= max(size / _HISTORY, _FEWEST_RUNS)]
    if len(progress.names) > 100 or any(isinstance(each, SobolIndices) for each in progress.goal.statistics):
        checks = []  # their past would take long to compute
    sizes = [*checks[:-2:2], *checks[-2:], size]  # of the older checks, every other one is enough
    history = np.array([[each / size, progress.excess(each)] for each in sizes])
    history = history[np.isfinite(history[:, 1])]
    return np.log(history.clip(1e-9, None)).T


def _usual_rate(progress: Progress, size: int) -> float:
    statistics = progress.goal.statistics
    if progress.goal.method == "bootstrap" or progress.plan.designs[0].independent:
        return _MONTE_CARLO_RATE
    if any(progress.is_guided(size, each).any() for each in statistics):
        return _GUIDED_RATE
    return _MOMENT_RATE if all(isinstance(each, Moment) for each in statistics) else _OTHER_RATE
