"""Which inputs matter most."""

import warnings
from contextlib import suppress

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.result.reliability import Reliability
from ot_rss.result.study_analysis import StudyAnalysis


def inputs_by_importance(analysis: StudyAnalysis, reliability: Reliability) -> list[int]:
    """Return the inputs that vary, the most important first. Without any measure of that, they keep their order."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # even a doubtful order serves to choose two axes
        importance = _importance(analysis, reliability)
    varying = np.flatnonzero(np.ptp(analysis.inputs, axis=0))
    return varying[np.argsort(-importance[varying].round(2), kind="stable")].tolist()


def _importance(analysis: StudyAnalysis, reliability: Reliability) -> Array:
    """Return the importance factors of the first event, or else the largest rank correlation with a wanted output."""
    with suppress(TypeError, ValueError):
        return reliability.importance_factors(reliability.regions(reliability.event_of(None))[0])
    with suppress(ValueError):
        wanted = analysis.goal.wanted_columns(analysis.goal.statistics[0], analysis.output_names)
        return np.abs(analysis.correlation(ranked=True)[wanted]).max(axis=0)
    return np.zeros(len(analysis.input_names))
