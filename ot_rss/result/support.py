"""Whether the runs support an answer that has no interval beside it, and which runs would settle it.

Every answer rests on the interval of a statistic, and that grows where the runs or the pool do not reach. A bare number
would hide this. So it comes with a warning if its interval shows that the runs do not decide it.
"""

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.statistics import Event, Statistic

REMEDY = (
    "See getFailedRuns(). After a repair, call redoFailedRuns() and run(). Or give their outputs with tell(). Or say "
    "what a failure means, with setFailedRunPolicy('event') or setFailedRunPolicy('random'), or with a dict by "
    "cause. Or ask for getConditionalOnSuccess()."
)


def undecided(statistic: Statistic, bounds: Bounds) -> Array:
    """Return whether each value of a statistic of a tail could be far from its estimate."""
    if not isinstance(statistic, Event):
        return np.isinf(bounds.width) & ~np.isnan(bounds.estimate)
    is_rare = bounds.estimate <= 0.5
    rarer_side = np.where(is_rare, bounds.estimate, 1 - bounds.estimate)
    at_most = np.where(is_rare, bounds.upper, 1 - bounds.lower)
    return (at_most > SETTINGS.unsupported_ratio * rarer_side) | (bounds.width > SETTINGS.unsupported_width)


def is_unplaced(bounds: Bounds) -> bool:
    """Return whether so much of an event is in doubt that the runs cannot tell where it occurs."""
    return bool(bounds.width[0] / 2 > SETTINGS.unsupported_share * bounds.estimate[0])


def main_term(bounds: Bounds, place: int) -> str:
    """Return the name of the term of the error budget that holds one of the values back most.

    Where runs fail, they also leave the ground unseen. That term is laid to the failures if theirs is comparable.
    """
    terms = {name: term[place] for name, term in bounds.terms.items()}
    largest = max(terms, key=lambda name: terms[name])
    return "failed runs" if largest == "unseen regions" and terms["failed runs"] > terms[largest] / 4 else largest


def is_held_by_failures(bounds: Bounds) -> bool:
    """Return whether the failed runs are what holds any of these values back most."""
    places = range(len(bounds.estimate))
    return bool(bounds.terms) and any(main_term(bounds, place) == "failed runs" for place in places)
