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


def doubtful_move(condition: Probability, outputs: Array) -> float:
    """Return the part of the move in ``clear_of_ties`` that other outputs than these could lie in.

    That is all of it, unless outputs that do not tie also repeat, which shows that they go in steps.
    """
    threshold = condition.getThreshold()
    move = abs(clear_of_ties(condition, outputs).getThreshold() - threshold)
    if not move:
        return 0.0
    values, counts = np.unique(outputs[~np.isnan(outputs)], return_counts=True)
    goes_in_steps = (counts[values != threshold] > 1).any()
    least_step = np.diff(values).min() if goes_in_steps else 0.0
    return max(float(move - SETTINGS.tie_clearance * least_step), 0.0)
