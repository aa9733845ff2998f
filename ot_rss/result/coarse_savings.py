"""What a result says of its coarse model: what it saved, and any reason to look at it again."""

import numpy as np

from ot_rss._support.validate import Array
from ot_rss.result.study_analysis import StudyAnalysis
from ot_rss.state.coarse_runs import FIRST_ID
from ot_rss.surrogates.components import TrainingData

# The measured cost of a coarse run must be off by this factor to be worth a warning.
_FAR_OFF = 4.0
# If a larger share of the coarse runs fails, they no longer amount to a study of their own.
_MANY_FAILURES = 0.05


def paired_outputs(analysis: StudyAnalysis) -> Array:
    """Return what the coarse model gave at the point of each main run, or NaN, with the shape (runs, outputs)."""
    runs, coarse = analysis.state.runs, analysis.state.coarse
    if coarse is None or coarse.runs.size <= coarse.first:
        return np.full(runs.model_outputs.shape, np.nan)
    own = slice(coarse.first, None)
    return TrainingData(coarse.runs.inputs[own], coarse.outputs_like(runs, own)).outputs_at(runs.inputs)


def runs_without_coarse_model(analysis: StudyAnalysis) -> float | None:
    """Return roughly how many main runs alone would give the same intervals, or None if no interval uses coarse runs.

    The coarse runs amount to a guided study of their own, with term 9 as its half-width. That is taken to fall in
    proportion to the runs.
    """
    coarse = analysis.state.coarse
    assert coarse
    shares = []
    for statistic in analysis.goal.statistics:
        bounds = analysis.latest(statistic)
        if "coarse runs" in bounds.terms:
            is_required = analysis.progress.required(analysis.size, statistic, len(bounds.width))
            half_widths = np.linalg.norm([np.minimum(term, 1e150) for term in bounds.terms.values()], axis=0)
            shares += (bounds.terms["coarse runs"] / np.maximum(half_widths, 1e-150))[is_required].tolist()
    if not shares:
        return None
    return max(float(np.nanmax(shares)) * (coarse.ended - coarse.first), analysis.size)


def notes(analysis: StudyAnalysis) -> list[str]:
    """Return a line on what the coarse model cost and saved, and one on its failed runs."""
    coarse = analysis.state.coarse
    if coarse is None or not coarse.made:
        return []
    spent = f"Coarse runs: {coarse.made:,}, for a whole cost of {analysis.state.cost:,.1f} main runs."
    alone = runs_without_coarse_model(analysis)
    if not coarse.serves_goal:
        verdict = "These statistics cannot use them."
    elif alone is None and (not coarse.is_in_use or analysis.plan.coarse_end(coarse) > coarse.ended):
        verdict = "The intervals do not use them."
    elif alone is None:
        verdict = "The intervals do not use them: the coarse model has not shown that it pays."
    elif len(coarse.own_failures) > _MANY_FAILURES * (coarse.ended - coarse.first):
        verdict = "Too many have failed to tell what they saved."
    elif alone > analysis.state.cost:
        verdict = f"Without them, these intervals would take roughly {float(f'{alone:.1g}'):,.0f} main runs."
    else:
        verdict = "They have saved little or nothing so far."
    lines = [f"{spent} {verdict}"]
    if coarse.own_failures and not coarse.is_hopeless:
        lines.append(f"Failed coarse runs: {len(coarse.own_failures):,}. The intervals allow for them.")
    return lines


def warnings_of(analysis: StudyAnalysis) -> list[str]:
    """Return the reasons to look at the coarse model again. None of them makes an interval wrong."""
    coarse = analysis.state.coarse
    if coarse is None or not coarse.is_wanted:
        return []
    if coarse.is_hopeless:
        row = max(coarse.own_failures)
        return [
            f"The coarse model is no longer used, since its runs keep failing. Run {FIRST_ID + row}: "
            f"{coarse.runs.failures[row].rstrip('.')}. Repair it, and call redoFailedRuns()."
        ]
    measured = coarse.measured_cost
    if measured and not 1 / _FAR_OFF < measured / coarse.cost < _FAR_OFF:
        return [
            f"The cost of a coarse run was given as {coarse.cost:.2g}, but it takes {measured:.2g} times as long as a "
            "main run. The intervals hold, but the budget is shared out by the cost: correct it in setCoarseModel, "
            "unless it stands for something other than time."
        ]
    return []
