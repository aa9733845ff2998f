"""The tables of a result, and the notes that it prints under them."""

from itertools import groupby
from typing import Any

import numpy as np

from ot_rss._support import display, validate
from ot_rss.estimation.limits import OutOfLimits
from ot_rss.estimation.statistics import BuiltIn, Event, Statistic
from ot_rss.result import coarse_savings, messages
from ot_rss.result.reliability import limit_shares
from ot_rss.result.study_analysis import StudyAnalysis
from ot_rss.result.support import REMEDY
from ot_rss.result.verdict import READ_THE_WARNINGS, verdict
from ot_rss.stopping.forecast import further_runs

COLUMNS = ["statistic", "output", "estimate", "lower", "upper"]
RUN_WEIGHTS = (
    "The weights of a guided study's runs do not give its estimates, which also rest on a surrogate. For a sample "
    "whose weights do, "
)
_MOST_INDICES = 4


def shown_statistics(analysis: StudyAnalysis) -> list[Statistic]:
    """Return the requested statistics that have an interval, if only a wide one."""
    statistics = analysis.goal.statistics
    if not analysis.state.runs.has_outputs or not analysis.goal.fits(analysis.output_names):
        return []
    if analysis.lacking.all():
        return [each for each in statistics if isinstance(each, Event)]
    if analysis.lacking.any():
        return [each for each in statistics if isinstance(each, BuiltIn)]
    return list(statistics)


def estimate_rows(analysis: StudyAnalysis) -> list[dict[str, Any]]:
    """Return a row for each value of each of those statistics."""
    rows = []
    for statistic in shown_statistics(analysis):
        bounds = analysis.latest(statistic)
        for name, numbers in zip(analysis.value_names(statistic, bounds), bounds.rows.tolist(), strict=True):
            rows.append(dict(zip(COLUMNS, [repr(statistic), name, *numbers], strict=True)))
    return rows


def estimate_table(analysis: StudyAnalysis) -> list[list[str]]:
    """Return those rows as text under a header, with the rows of many outputs abridged."""
    table = [["statistic", "output", "estimate", f"{100 * analysis.level:g}% interval", "unit"]]
    by_name = {repr(each): each for each in analysis.goal.statistics}
    for statistic, rows in groupby(estimate_rows(analysis), key=lambda row: row["statistic"]):
        # Whoever has written a TOML file does not know the name of the class.
        label = "probability" if statistic == analysis.state.origin.get("event") else statistic
        lines = []
        for row in rows:
            cells = display.interval_cells(row["estimate"], row["lower"], row["upper"])
            lines.append([label, row["output"], *cells, analysis.unit_of(by_name[statistic], row["output"])])
        table += display.abridged(lines)
    has_units = any(row[-1] for row in table[1:])
    return table if has_units else [row[:-1] for row in table]


def sample_table(analysis: StudyAnalysis) -> tuple[list[str], list[list[float]]]:
    """Return the header and the rows of a sample whose weights give the estimates."""
    inputs, outputs, weights = analysis.sample()
    header_of_runs, _ = analysis.state.runs.table(np.empty(0))
    _, *names, _, _ = header_of_runs  # without the id, the status and the weight
    columns = [outputs, weights / weights.sum()]
    if inputs is None:
        names = names[len(analysis.input_names) :]
    else:
        columns.insert(0, inputs)
    return [*names, "weight"], np.column_stack(columns).tolist()


def runs_still_needed(analysis: StudyAnalysis) -> tuple[int, int, int] | None:
    """Return a low, the likeliest and a high number of runs, or None if the study has converged or cannot tell."""
    if not analysis.size or analysis.goal.partial or not _could_go_on(analysis):
        return None
    return further_runs(analysis.progress, analysis.size)


def _could_go_on(analysis: StudyAnalysis) -> bool:
    return not (analysis.is_incomplete or analysis.state.doubt or analysis.other_law or analysis.has_converged())


def notes(analysis: StudyAnalysis, waiting: int) -> list[str]:
    """Return the lines under the table. ``waiting`` counts the finished runs that follow a pending one."""
    has_estimates = analysis.size > 0 and not analysis.is_incomplete
    lines = _reliability_notes(analysis) if has_estimates else []
    if judged := verdict(analysis):
        lines.append(f"{judged} {READ_THE_WARNINGS}" if has_estimates and messages.doubts(analysis) else judged)
    lines.append(f"Runs: {analysis.size}")
    if has_estimates and not analysis.other_law:
        lines += coarse_savings.notes(analysis)
    if analysis.other_law:
        lines.append("Reweighted to other laws of the inputs.")
    else:
        lines.append(f"Stop reason: {messages.stop_reason(analysis)}")
    if analysis.goal.has_target and _could_go_on(analysis):
        heading = "Still needed of the main model" if analysis.state.coarse else "Still needed"
        lines.append(f"{heading}: {display.forecast(runs_still_needed(analysis), analysis.state.pace)}")
    if waiting:
        lines.append(f"{waiting} more runs are kept, and will count once those before them are done.")
    if analysis.state.busy is not None:
        lines.append(
            f"The workers were busy {analysis.state.busy:.0%} of the time, since they waited for each other. "
            "With setAsynchronous(True), a study ends sooner and takes more runs."
        )

    if has_estimates:
        lines += analysis.failed.policy_notes()
        lines += _constant_notes(analysis)
        lines += analysis.guidance_notes()
        lines += messages.doubts(analysis)
    elif analysis.failed.causes and REMEDY not in messages.stop_reason(analysis):
        lines.append(REMEDY)
    return lines


def _reliability_notes(analysis: StudyAnalysis) -> list[str]:
    lines = []
    for event in (each for each in analysis.goal.statistics if isinstance(each, Event)):
        bounds = analysis.latest(event)
        names = analysis.names_for(event)[:_MOST_INDICES]
        for name, (estimate, lower, upper) in zip(names, bounds.rows, strict=False):
            if 0 < estimate < 1:
                index, interval = display.index_cells(estimate, lower, upper)
                which = (
                    name if isinstance(event, OutOfLimits) else analysis.condition_on(name, event.conditions()[0][1])
                )
                lines.append(f"Reliability index ({analysis.or_fails(which)}): {index} {interval}")
        if isinstance(event, OutOfLimits) and bounds.estimate[0] > 0:
            shares = [f"{name}: {share:.0%}" for name, share in zip(*limit_shares(analysis, event), strict=True)]
            lines.append(f"Shares of the limits: {validate.listed(shares)}")
    return lines


def _constant_notes(analysis: StudyAnalysis) -> list[str]:
    is_constant = analysis.progress.constant(analysis.size)
    if not is_constant.any() or is_constant.all():
        return []
    return [
        f"Constant in every run: {validate.listed(np.array(analysis.output_names)[is_constant])}. "
        "That proves nothing about rare inputs, and only a probability waits for such an output."
    ]
