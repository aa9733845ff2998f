"""What a result says in words: why the study stopped, and why to doubt it."""

import numpy as np

from ot_rss._support import validate
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.statistics import Event, Statistic
from ot_rss.guided.error_budget import CAUSES
from ot_rss.result import coarse_savings
from ot_rss.result.study_analysis import StudyAnalysis
from ot_rss.result.support import REMEDY, main_term
from ot_rss.state import deck_history

_HALTS = {
    "time": "time: the maximum time duration has passed",
    "callback": "callback: the stop callback asked to stop",
    "interrupt": "interrupted",
    "no room": "not finished: a disk was full",
}
_MOST_OBSTACLES = 3


def stop_reason(analysis: StudyAnalysis) -> str:
    """Return why the study stopped."""
    state = analysis.state
    goal = analysis.goal
    if state.doubt:
        return f"doubtful points: {state.doubt}"
    if reason := _stop_for_failures(analysis):
        return reason
    if analysis.has_converged():
        return "converged: every interval meets the requested width"
    if analysis.is_incomplete:
        return f"not finished: {analysis.why_lacking()}"
    if goal.partial:
        return "not finished, as far as a file can tell: it does not hold your own statistic, which also decides"

    if analysis.size >= max(state.most_runs(goal.budget), 1):
        reason = f"budget: the maximum calls number, {goal.budget}, allows no more runs"
    else:
        reason = _HALTS.get(state.halt or "", "not finished: more runs are needed")
        if not (analysis.size and goal.has_target and analysis.explains_halt):
            return reason
    return "; ".join([reason, *_obstacles(analysis)[:_MOST_OBSTACLES]])


def _stop_for_failures(analysis: StudyAnalysis) -> str | None:
    failed = analysis.failed
    halt = analysis.state.halt
    if not failed.causes:
        return None
    if halt == "unusable" and not analysis.state.runs.has_outputs:
        return f"failed runs: the model cannot work as it is written. {failed.description}"
    if halt == "mistake":
        return (
            f"failed runs: they point to a mistake. {failed.description}. If the outputs are read wrongly, "
            "correct that, and call rereadOutputs(). If the deck is wrong, repair it, and call redoFailedRuns(). If "
            "such failures are to be expected, call run() again"
        )
    if halt == "failures":
        outage = "too many in a row, as in an outage (see setMaximumConsecutiveFailures)"
        return f"failed runs: {outage}. {failed.description}"
    if analysis.is_incomplete:
        remedy = f". {REMEDY}" if halt == "held back" else ""
        return f"failed runs: {failed.description}{remedy}"
    if halt == "held back" and not analysis.given_success and not analysis.has_converged():
        return f"failed runs: they keep an interval too wide. {failed.description}. {REMEDY}"
    return None


def _obstacles(analysis: StudyAnalysis) -> list[str]:
    """Return the reasons why the study has not converged."""
    goal = analysis.goal
    obstacles = analysis.pilot_notes()
    if not goal.has_target:
        return ["no width was requested", *obstacles]
    for statistic in goal.statistics:
        bounds = analysis.latest(statistic)
        names = analysis.value_names(statistic, bounds)
        for place in np.flatnonzero(analysis.progress.unmet(analysis.size, statistic))[:_MOST_OBSTACLES]:
            obstacles.append(f"{statistic!r} of {names[place]} {_why_wide(analysis, statistic, bounds, place)}")
    for place, value, mass in analysis.progress.awaited(analysis.size)[:2]:
        obstacles.append(f"no run has {analysis.input_names[int(place)]} = {value:g} yet, of probability {mass:.2g}")
    if analysis.size < goal.minimum:
        obstacles.append(f"the minimum calls number is {goal.minimum}")
    return obstacles or ["the intervals meet the width, but the runs are too few to trust that, or one awaits a check"]


def _why_wide(analysis: StudyAnalysis, statistic: Statistic, bounds: Bounds, place: int) -> str:
    if bounds.blind[place] and isinstance(statistic, SobolIndices):
        return "needs more runs" if analysis.transform else "needs the distribution: pass it to loadResult"
    if bounds.blind[place]:
        return "was the same in every run, which proves nothing about rare inputs"

    may_be_zero = bounds.lower[place] <= 0 <= bounds.upper[place] and analysis.goal.absolute_width is None
    if may_be_zero and isinstance(statistic, Event):
        cause = "has an interval that still reaches zero"
    elif may_be_zero:
        cause = "may be zero, where a relative width means nothing: set an absolute width"
    else:
        target = analysis.progress.target(analysis.size, statistic)
        cause = f"has width {bounds.width[place]:.3g}, not {target[place]:.3g}"
    if bounds.terms:
        term = main_term(bounds, place)
        cause += f", held back most by {CAUSES[term]} ({term!r} in getErrorBudget)"
    return cause


def warnings_of(analysis: StudyAnalysis) -> list[str]:
    """Return all the reasons to doubt the result."""
    if analysis.state.doubt:
        return [analysis.state.doubt]
    if analysis.state.halt == "mistake" and (reason := _stop_for_failures(analysis)):
        return [f"The study has stopped early ({reason}).", *_about_the_runs(analysis)]
    if analysis.is_incomplete:
        return [analysis.no_estimate_warning(), *_about_the_runs(analysis)]
    if not analysis.size:
        return []
    if analysis.goal.has_target and not analysis.has_converged() and not analysis.other_law:
        return [f"The requested width was not reached ({stop_reason(analysis)}).", *doubts(analysis)]
    return doubts(analysis)


def doubts(analysis: StudyAnalysis) -> list[str]:
    """Return the reasons to doubt the intervals of a study that has estimates."""
    found = _about_the_runs(analysis)
    for statistic in analysis.goal.statistics:
        found += analysis.dominance_warnings(statistic)
    found += analysis.aliasing_warnings(analysis.method)
    if hidden := analysis.failed.hidden_warning():
        needs_remedy = not analysis.has_converged() and REMEDY not in stop_reason(analysis)
        found.append(f"{hidden} {REMEDY}" if needs_remedy else hidden)
    found += analysis.bias_warnings()
    if suspects := analysis.suspect_runs():
        found.append(
            f"Suspect runs: {validate.listed(suspects)}. Each disagrees with a second run at nearly the same inputs, "
            "as when a solver glitches. They count as the model's output, and the intervals allow for more of their "
            "kind."
        )
    return found + _noise_warnings(analysis) + analysis.event_policy_warnings(analysis.goal.statistics)


def _about_the_runs(analysis: StudyAnalysis) -> list[str]:
    """Return the reasons to doubt that the runs were made as the user meant."""
    of_deck = deck_history.warnings_of(analysis.state.deck_history, analysis.size)
    return [*analysis.state.cautions, *of_deck, *coarse_savings.warnings_of(analysis)]


def _noise_warnings(analysis: StudyAnalysis) -> list[str]:
    if not analysis.state.draws and not analysis.is_noisy():
        return []
    rare = analysis.rare_events(analysis.goal.statistics)
    if not rare:
        return []
    symptom = "draws random numbers" if analysis.state.draws else "is noisy"
    return [
        f"The model {symptom}, and {rare} lies below the rate of {analysis.unseen_rate:.2g} at which a rare random "
        "shock could have gone unseen. The interval assumes none. Make the randomness an input, or lower that rate "
        "with setMinimumCallsNumber."
    ]
