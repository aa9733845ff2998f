"""The numbers that each graph of a result shows. ``graphs.py`` then draws them."""

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.names import position_of
from ot_rss._support.warn import warn
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.statistics import BuiltIn, Event, Probability, Statistic
from ot_rss.result import coarse_savings, graphs
from ot_rss.result.drivers import inputs_by_importance
from ot_rss.result.reliability import Reliability
from ot_rss.result.study_analysis import StudyAnalysis
from ot_rss.result.tail_curve import tail_curve
from ot_rss.result.units import curve_of, labelled, unit_of


def convergence(analysis: StudyAnalysis, statistic: Statistic, marginal: int | str) -> ot.Graph:
    """Draw one value of a statistic, with its interval, at each check of the study."""
    sizes = np.array([*analysis.progress.checks(analysis.size), analysis.size])
    history = [analysis.progress.latest(int(size), statistic) for size in sizes]
    names = analysis.value_names(statistic, history[-1])
    if isinstance(marginal, str):
        place = position_of(marginal, names)
    else:
        place = validate.index(marginal, "marginal", len(names))

    columns = statistic.output_columns(analysis.output_names)
    if isinstance(statistic, BuiltIn) and not statistic.joins_outputs:
        columns = columns[[place]]
    if analysis.lacking_for(statistic)[columns].any():
        raise ValueError(analysis.why_lacking())

    rows = np.array([bounds.rows[place] for bounds in history])
    shown = analysis.drawn_checks(sizes, rows[:, 2] - rows[:, 1])
    y_title = labelled("estimate", analysis.unit_of(statistic, names[place]))
    titles = title_of(analysis, statistic, names[place]), "model runs", y_title
    graph = graphs.with_band(titles, sizes[shown], rows[shown], analysis.level)
    graph.setLogScale(ot.GraphImplementation.LOGX)
    return graphs.with_clear_legend(graph)


def title_of(analysis: StudyAnalysis, statistic: Statistic, output: str) -> str:
    """Return a statistic of one output in words."""
    words = statistic.in_words(output)
    return analysis.or_fails(words) if isinstance(statistic, Event) else words


def runs(analysis: StudyAnalysis, reliability: Reliability, chosen: list[int | str]) -> ot.Graph:
    """Draw the runs on the chosen inputs, and on those that matter most. If one varies alone, on the first output."""
    axes = [position_of(each, analysis.input_names, "input") for each in chosen]
    if len(axes) < 2:
        axes += [place for place in inputs_by_importance(analysis, reliability) if place not in axes]
    first_output = len(analysis.input_names)
    axes = [*(axes or [0]), first_output][:2]
    names = [*analysis.input_names, analysis.output_names[0]]
    points = np.hstack([analysis.inputs, analysis.outputs[:, :1]])[:, axes]

    in_event = np.zeros(analysis.size, dtype=bool)
    event = next((each for each in analysis.goal.statistics if isinstance(each, Event)), None)
    if event is not None:
        outputs = analysis.outputs[:, event.output_columns(analysis.output_names)]
        in_event |= event.indicator(outputs).any(axis=1)
    failed = np.isin(np.arange(analysis.size), list(analysis.failed.causes)) & ~in_event
    return graphs.of_runs(points, [analysis.label_of(names[axis]) for axis in axes], in_event, failed)


def coarse_against_main(analysis: StudyAnalysis, column: int) -> ot.Graph:
    """Draw one output of each main run against that of the coarse run at its point."""
    points = np.column_stack([coarse_savings.paired_outputs(analysis)[:, column], analysis.outputs[:, column]])
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("the study has no point at which both a coarse model and the main one gave this output")
    name = analysis.output_names[column]
    return graphs.of_two_models(name, unit_of(name, analysis.state.units), points)


def curves_of(analysis: StudyAnalysis) -> dict[str, list[int]]:
    """Return the columns of each curve among the model's outputs, by its name. A single number is no curve."""
    curves: dict[str, list[int]] = {}
    for column, name in enumerate(analysis.state.runs.model_names):
        if curve_of(name) != name:
            curves.setdefault(curve_of(name), []).append(column)
    return curves


def series(analysis: StudyAnalysis, statistic: Statistic, curve: int | str) -> ot.Graph:
    """Draw a statistic along one curve or one component of a field. If there is none, draw it along the outputs."""
    analysis.unknown_values(statistic)
    bounds = analysis.latest(statistic)
    if len(bounds.estimate) != len(analysis.output_names) or isinstance(statistic, SobolIndices):
        raise ValueError(f"statistic must give one value for each output, which {statistic!r} does not")
    curves = curves_of(analysis) or {"each output": list(range(len(analysis.state.runs.model_names)))}
    mesh = analysis.state.mesh
    if len(mesh):  # the user may have renamed the outputs of a field
        blocks = np.arange(len(analysis.state.runs.model_names)).reshape(-1, len(mesh)).tolist()
        curves = {curve_of(analysis.output_names[block[0]]): block for block in blocks}
    name = list(curves)[position_of(curve, list(curves), "curve" if isinstance(curve, str) else "marginal")]
    columns = np.array(curves[name])

    label, x = analysis.state.axes.get(name, ("vertex" if len(mesh) else "output", np.arange(len(columns))))
    if len(mesh) and mesh.shape[1] == 1:
        label, x = "mesh", mesh[:, 0]
    order = np.argsort(x)
    y_title = labelled("estimate", analysis.unit_of(statistic, name))
    titles = title_of(analysis, statistic, name), analysis.label_of(label), y_title
    graph = graphs.with_band(titles, np.array(x)[order], bounds.rows[columns[order]], analysis.level)
    return graphs.with_clear_legend(graph)


def sobol_indices(analysis: StudyAnalysis, column: int, statistics: dict[str, Statistic]) -> ot.Graph:
    """Draw the indices of one output. Each statistic, by its legend, is for that output or for all."""
    count = len(analysis.input_names)
    parts = {}
    for legend, statistic in statistics.items():
        rows = analysis.latest(statistic).rows
        if len(rows) > count:
            rows = rows[column * count : (column + 1) * count]
        parts[legend] = rows
    return graphs.of_indices(f"Sobol' indices of {analysis.output_names[column]}", analysis.input_names, parts)


def exceedance(analysis: StudyAnalysis, column: int, upper: bool) -> ot.Graph:
    """Draw the upper or the lower tail of one output."""
    operator = ot.Greater() if upper else ot.Less()
    if analysis.lacking_for(Probability(operator, 0.0))[column]:
        raise ValueError(analysis.why_lacking())
    warn(*analysis.bias_warnings())

    name = analysis.output_names[column]
    title = analysis.or_fails(f"Probability that {name} {'exceeds' if upper else 'is below'} a value")
    return graphs.of_tail(title, analysis.label_of(name), tail_curve(analysis, column, upper), analysis.level)
