"""A study as one HTML page, for someone who has no Python."""

import html
from collections.abc import Callable
from functools import partial

import numpy as np
import openturns as ot

from ot_rss import _display
from ot_rss.command import svg
from ot_rss.estimation.statistics import BuiltIn
from ot_rss.planning.state import StudyState
from ot_rss.study.result import StudyResult

_MOST_GRAPHS, _MOST_FAILURES = 4, 50
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 46rem; margin: 2rem auto; padding: 0 1rem; color: #222; }
body { overflow-wrap: break-word; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .3rem .6rem; border-bottom: 1px solid #ddd; }
.verdict { padding: .6rem 1rem; border-left: 5px solid #c77700; background: #fff6e5; }
.verdict.good { border-color: #2a7f3f; background: #edf8ef; }
figure { margin: 1.5rem 0; break-inside: avoid; } figcaption { font-weight: 600; } svg { font-size: 13px; }
</style>"""
_DESIGNS = {
    False: "The inputs were sampled by a design that grows, so that runs could be added as needed.",
    True: "The study was guided. A cheap stand-in for the model, learnt from the runs so far, chose where to run "
    "next, and sent runs far into the tails. Each run had a known chance of being chosen, and corrects the stand-in.",
}
_INTERVALS = {
    "replicates": "from the spread among eight independent designs",
    "pairs": "from the differences between neighbouring runs",
    "bootstrap": "from resampling the runs",
    "guided": "from the errors of the stand-in, with an allowance for regions that no run has reached",
}


def page(name: str, study: StudyState, result: StudyResult) -> str:
    sections = {
        "Results": _results(study, result),
        "Warnings": _warnings(study, result),
        "Inputs": _inputs(study),
        "Method": _method(study, result),
        "Graphs": "".join(_graphs(study, result)) or "<p>There are too few results to draw.</p>",
    }
    title = html.escape(f"Study {name}")
    body = "".join(f"<h2>{heading}</h2>{content}\n" for heading, content in sections.items())
    return (
        f"{_HEAD}<title>{title}</title></head>\n<body><h1>{title}</h1>{_verdict(study, result)}\n{body}</body></html>\n"
    )


def _verdict(study: StudyState, result: StudyResult) -> str:
    runs = f"{result.getCallsNumber():,} runs of the model"
    if result.hasConverged():
        return f'<p class="verdict good">After {runs}, the results are as precise as was asked.</p>'
    words = "are not yet as precise as was asked" if study.goal.has_target else "are these. No precision was asked for"
    return f'<p class="verdict">After {runs}, the results {words}.</p>'


def _results(study: StudyState, result: StudyResult) -> str:
    table, notes = result.summary()
    meaning = (
        f"An interval is built to hold the true value in {100 * study.goal.level:g} studies out of 100. It covers "
        "the error that comes from the limited number of runs, and not an error in the model or in its inputs."
    )
    warnings = result.getWarnings()
    return _display.as_html(table, [meaning, *(note for note in notes if note not in warnings)])


def _warnings(study: StudyState, result: StudyResult) -> str:
    failures = sorted(study.runs.failures.items())
    table = [["failed run", "cause"], *([str(run), cause] for run, cause in failures[:_MOST_FAILURES])]
    more = [f"{len(failures) - _MOST_FAILURES} more runs failed."] * (len(failures) > _MOST_FAILURES)
    return _display.as_html([[]], result.getWarnings() or ["There are none."]) + _display.as_html(table, more)


def _inputs(study: StudyState) -> str:
    names, inputs = study.runs.input_names, study.runs.inputs
    laws = study.laws or ["not recorded"] * len(names)
    spans = [f"{column.min():.4g} to {column.max():.4g}" if len(column) else "" for column in inputs.T]
    table = [["input", "distribution", "range of the runs"], *map(list, zip(names, laws, spans, strict=False))]
    return _display.as_html(table, [f"The inputs are dependent: {law}" for law in laws[len(names) :]])


def _method(study: StudyState, result: StudyResult) -> str:
    goal, guided = study.goal, result.isGuided()
    widths = {"a relative width": goal.relative_width, "an absolute width": goal.absolute_width}
    asked = " or ".join(f"{kind} of {width}" for kind, width in widths.items() if width is not None) or "no width"
    paragraphs = [
        f"{_DESIGNS[guided]} The intervals come {_INTERVALS['guided' if guided else goal.method]}.",
        f"The study asked for {asked}, within {goal.budget:,} runs. It was made with ot_rss and OpenTURNS.",
    ]
    return _display.as_html([[]], paragraphs + [f"Model version: {study.model.version}"] * bool(study.model.version))


def _graphs(study: StudyState, result: StudyResult) -> list[str]:
    names, draws = study.runs.output_names, list[Callable[[], ot.Graph]]()
    statistics = (
        [each for each in study.goal.statistics if isinstance(each, BuiltIn)] if result.getCallsNumber() else []
    )
    outputs, shown = study.runs.outputs, []
    varying = np.fmin.reduce(outputs, initial=np.inf) < np.fmax.reduce(outputs, initial=-np.inf)
    for statistic in statistics:
        columns = statistic.output_columns(names).tolist()
        wanted = [j for j in study.goal.wanted_columns(statistic, names).tolist() if varying[j]]
        wanted = wanted if len(wanted) <= _MOST_GRAPHS else wanted[-1:]
        draws += [partial(result.drawSeries, statistic)] * (len(columns) > _MOST_GRAPHS)
        draws += [partial(result.drawConvergence, statistic, columns.index(j)) for j in wanted]
        shown += wanted
    draws += [partial(result.drawCDF, j) for j in sorted(set(shown or np.flatnonzero(varying).tolist()))[:_MOST_GRAPHS]]
    return [_figure(draw) for draw in [*draws, result.drawRuns]]


def _figure(draw: Callable[[], ot.Graph]) -> str:
    try:
        return svg.figure(draw())
    except ValueError:  # there is no estimate, and the warnings say why
        return ""
