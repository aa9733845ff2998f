"""The numbers that each graph of a result shows. ``graphs.py`` then draws them."""

import numpy as np
import openturns as ot

from ot_rss._support import validate
from ot_rss._support.names import position_of
from ot_rss._support.validate import Array
from ot_rss._support.warn import warn
from ot_rss.estimation import formulas
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.statistics import BuiltIn, Event, Probability, Quantile, Statistic
from ot_rss.result import coarse_savings, graphs
from ot_rss.result.study_analysis import StudyAnalysis

_POINTS_OF_A_TAIL = 28
# A tail is drawn to probabilities so many times below that of each requested threshold.
_BEYOND_THRESHOLD = 30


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
    graph = graphs.with_band(statistic.in_words(names[place]), "model runs", sizes[shown], rows[shown], analysis.level)
    graph.setLogScale(ot.GraphImplementation.LOGX)
    return graph


def runs(analysis: StudyAnalysis, first_input: int | str, second_input: int | str | None) -> ot.Graph:
    """Draw the runs on two inputs. If only one input varies, the first output is the second axis."""
    chosen = [each for each in (first_input, second_input) if each is not None]
    axes = [position_of(each, analysis.input_names, "input") for each in chosen]
    varying = np.flatnonzero(np.ptp(analysis.inputs, axis=0)).tolist()
    first_output = len(analysis.input_names)
    axes = [*axes, *(place for place in varying if place != axes[0]), first_output][:2]
    names = [*analysis.input_names, analysis.output_names[0]]
    points = np.hstack([analysis.inputs, analysis.outputs[:, :1]])[:, axes]

    in_event = np.zeros(analysis.size, dtype=bool)
    event = next((each for each in analysis.goal.statistics if isinstance(each, Event)), None)
    if event is not None:
        outputs = analysis.outputs[:, event.output_columns(analysis.output_names)]
        in_event |= event.indicator(outputs).any(axis=1)
    failed = np.isin(np.arange(analysis.size), list(analysis.failed.causes)) & ~in_event
    return graphs.of_runs(points, [names[axis] for axis in axes], in_event, failed)


def coarse_against_main(analysis: StudyAnalysis, column: int) -> ot.Graph:
    """Draw one output of each main run against that of the coarse run at its point."""
    points = np.column_stack([coarse_savings.paired_outputs(analysis)[:, column], analysis.outputs[:, column]])
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("the study has no point at which both a coarse model and the main one gave this output")
    return graphs.of_two_models(analysis.output_names[column], points)


def series(analysis: StudyAnalysis, statistic: Statistic, component: int) -> ot.Graph:
    """Draw a statistic along one component of a field, or along the model's outputs."""
    analysis.unknown_values(statistic)
    bounds = analysis.latest(statistic)
    if len(bounds.estimate) != len(analysis.output_names) or isinstance(statistic, SobolIndices):
        raise ValueError(f"statistic must give one value for each output, which {statistic!r} does not")
    mesh = analysis.state.mesh
    count = len(analysis.state.runs.model_names)
    length = len(mesh) or count
    start = length * validate.index(component, "marginal", count // length)

    x = np.arange(length)
    label = "output"
    name = "each output"
    if len(mesh):
        label = "vertex"
        name = analysis.output_names[start].rpartition("[")[0]
    if len(mesh) and mesh.shape[1] == 1:
        x = mesh[:, 0]
        label = "mesh"
    order = np.argsort(x)
    return graphs.with_band(statistic.in_words(name), label, x[order], bounds.rows[start + order], analysis.level)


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

    # Times this sign, either tail is an upper one.
    sign = 1 if upper else -1
    farthest_run = np.nanmax(sign * analysis.outputs[:, column])
    marks = thresholds(analysis, column)
    if marks:
        (median,) = _tail_values(analysis, column, sign, [0.5])
        marks = [mark for mark in marks if sign * mark >= median]

    rarest, extra_values = analysis.drawn_tail(farthest_run)
    for mark in marks:
        probability = analysis.latest(Probability(operator, mark, column)).estimate[0] or 1.0
        rarest = min(rarest, probability / _BEYOND_THRESHOLD)
    probabilities = np.geomspace(0.5, max(rarest, 1e-12), _POINTS_OF_A_TAIL)
    values = _tail_values(analysis, column, sign, probabilities.tolist())
    grid = sign * np.unique([*values, *(sign * mark for mark in marks), *extra_values])

    rows = np.array([analysis.latest(Probability(operator, value, column)).rows[0] for value in grid])
    supported = np.logical_and.accumulate((rows[:, 1] > 0) & (sign * grid <= farthest_run))
    name = analysis.output_names[column]
    title = f"Probability that {name} {'exceeds' if upper else 'is below'} a value"
    return graphs.of_tail(title, name, grid, rows, supported, marks, analysis.level)


def thresholds(analysis: StudyAnalysis, column: int) -> list[float]:
    """Return the finite thresholds that the requested events set on an output."""
    found = []
    for event in (each for each in analysis.goal.statistics if isinstance(each, Event)):
        columns = event.output_columns(analysis.output_names)
        for place, condition in event.conditions():
            applies = column == columns[place] if event.joins_outputs else column in columns
            if applies and np.isfinite(condition.getThreshold()):
                found.append(condition.getThreshold())
    return found


def _tail_values(analysis: StudyAnalysis, column: int, sign: int, probabilities: list[float]) -> Array:
    """Return roughly where the output, times the sign, has these probabilities above it."""
    evidence = analysis.evidence(Quantile(0.5, column))
    values = evidence.control.pool if evidence.control else evidence.values
    weights = evidence.control.pool_weights if evidence.control else evidence.weights
    known = ~np.isnan(values[:, 0])
    levels = [1 - probability for probability in probabilities]
    return np.ravel(formulas.quantiles(sign * values[known], weights[known] / weights[known].sum(), levels))
