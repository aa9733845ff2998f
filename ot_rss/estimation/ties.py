"""A threshold that some outputs equal, as those of a flag, a count or a clipped quantity do.

A surrogate predicts such outputs a little too high or too low, and so puts about half of them on the wrong side. The
rule is under "Ties" in the manual's "How guidance works".
"""

import numpy as np

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.statistics import Probability


def clear_of_ties(condition: Probability, outputs: Array) -> Probability:
    """Return a comparison that sorts these outputs, of shape (runs,), in the same way, and that none of them ties."""
    threshold = condition.getThreshold()
    if not (outputs == threshold).any():
        return condition
    values = np.unique(outputs[~np.isnan(outputs)])
    if len(values) < 2:
        return condition

    # The threshold moves away from the side on which a tie counts.
    of_tie, of_larger = condition.indicator(np.array([threshold, np.inf]))
    direction = -1 if of_tie == of_larger else 1
    distances = direction * (values - threshold)
    to_nearest = distances[distances > 0].min(initial=np.inf)

    # No output of a flag or a count lies within one step. A clipped one may lie anywhere before the nearest run.
    least_step = np.diff(values).min()
    gap = max(least_step, min(to_nearest, SETTINGS.widest_gap * np.nanstd(outputs)))
    return Probability(condition.getOperator(), threshold + direction * SETTINGS.tie_clearance * gap)
