"""How many more runs a study will need, from how fast its intervals have been shrinking."""

import numpy as np

from ot_rss.estimation.indices import SobolIndices
from ot_rss.planning.progress import Progress

# By whether a surrogate serves: the usual power of the runs by which a width falls, and the highest that is assumed.
_RATES = {False: (0.8, 1.2), True: (1.5, 2.5)}
_SLOWEST = 0.5
# Too far to say: this many times the runs so far.
_HORIZON = 100
_FEWEST_RUNS = 24


def further_runs(progress: Progress, size: int) -> tuple[int, int, int] | None:
    """A low, the likeliest and a high number, or None if the runs cannot tell."""
    excess = _excess(progress, size) if size >= _FEWEST_RUNS and progress.goal.has_target else np.inf
    if not np.isfinite(excess):
        return None
    rate = _rate(progress, size, excess)
    low, likely, high = (
        size * max(excess, 1.1) ** (1 / each) for each in (1.4 * rate, rate, max(rate / 1.4, _SLOWEST))
    )
    if likely > _HORIZON * size:
        return None
    return max(round(low / 1.25) - size, 1), max(round(likely) - size, 1), round(high * 1.25) - size


def _excess(progress: Progress, size: int) -> float:
    """How many times too wide the worst interval is."""
    worst = 0.0
    for statistic in progress.goal.statistics:
        bounds, target = progress.latest(size, statistic), progress.target(size, statistic)
        required = progress.required(size, statistic, len(target))
        # A relative width of a value that may be zero says nothing of the runs needed.
        may_be_zero = (bounds.lower <= 0) & (bounds.upper >= 0) & (target > np.max(progress.goal.absolute_width or 0))
        if (required & (bounds.blind | may_be_zero | ~(target > 0))).any():
            return np.inf
        worst = max(worst, (bounds.width[required] / target[required]).max(initial=0))
    return worst


def _rate(progress: Progress, size: int, excess: float) -> float:
    """Between the usual rate and that of the last two doublings."""
    statistics = progress.goal.statistics
    usual, highest = _RATES[any(progress.is_guided(size, each).any() for each in statistics)]
    if any(isinstance(each, SobolIndices) for each in statistics):  # their past would need new fits
        return 1.0
    checks = [check for check in progress.checks(size) if check >= max(size / 4, _FEWEST_RUNS)][::2]
    history = np.array([*([check, _excess(progress, check)] for check in checks), [size, excess]])
    runs, widths = np.log(history[np.isfinite(history[:, 1]) & (history[:, 1] > 0)]).T
    if len(runs) < 2:
        return usual
    trust = min(np.ptp(runs) / np.log(4), 1) * 0.6
    return float(np.clip(trust * -np.polyfit(runs, widths, 1)[0] + (1 - trust) * usual, _SLOWEST, highest))
