"""Whether a probability meets the target that its study was given."""

from ot_rss.estimation.statistics import Event
from ot_rss.result.study_analysis import StudyAnalysis

READ_THE_WARNINGS = "Read the warnings below before you rely on this."


def verdict(analysis: StudyAnalysis) -> str | None:
    """Return a sentence on the target probability, if there is one. The whole interval decides, never the estimate."""
    origin = analysis.state.origin
    events = [
        each for each in analysis.goal.statistics if isinstance(each, Event) and repr(each) == origin.get("event")
    ]
    target = origin.get("target")
    if target is None or not events or analysis.other_law or analysis.given_success:
        return None
    undecided = f"Undecided: the runs do not show whether the probability is at most the target, {target:g}."
    if not analysis.size or not analysis.state.runs.has_outputs or analysis.state.doubt:
        return undecided
    if analysis.bias_warnings():
        return f"{undecided} The way in which the failed runs are counted may bias the interval."
    _, lower, upper = analysis.latest(events[0]).rows[0]
    interval = f"the whole {100 * analysis.level:g}% interval of the probability"
    if upper <= target:
        return f"The target is met: {interval} is at most {target:g}."
    if lower > target:
        return f"The target is not met: {interval} is above {target:g}."
    return undecided
