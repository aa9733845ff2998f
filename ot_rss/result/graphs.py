"""The graphs of a study."""

import numpy as np
import openturns as ot

from ot_rss._support.convert import as_typed, class_name, new_curve, new_graph, to_sample
from ot_rss._support.validate import Array
from ot_rss.result.tail_curve import TailCurve
from ot_rss.result.units import labelled

# The share of each axis that a legend takes.
_LEGEND_WIDTH, _LEGEND_HEIGHT = 0.35, 0.25


def with_band(titles: tuple[str, str, str], x: Array, parts: Array, level: float) -> ot.Graph:
    """Draw an estimate with its interval. ``parts`` has a row of estimate, lower bound and upper bound for each x."""
    graph = new_graph(*titles)
    looks = [("estimate", 0, "solid"), (f"{100 * level:g}% interval", 1, "dashed"), ("", 1, "dashed")]
    for values, look in zip(parts.T, looks, strict=True):
        if np.isfinite(values).any():
            graph.add(new_curve(x[np.isfinite(values)], values[np.isfinite(values)], *look))
    return graph


def of_runs(points: Array, names: list[str], in_event: Array, failed: Array) -> ot.Graph:
    """Draw runs on two axes, and mark those that are in the event and those that failed."""
    is_drawn = np.isfinite(points).all(axis=1)
    graph = new_graph(f"Where the {len(points)} runs went", names[0], names[1])
    kinds = [
        (~in_event & ~failed, "run", "#1f77b4", "bullet"),
        (in_event, "in the event", "#d62728", "ftriangleup"),
        (failed, "the model failed", "black", "times"),
    ]
    for rows, legend, color, style in kinds:
        rows = rows & is_drawn
        if rows.any():
            graph.add(ot.Cloud(to_sample(points[rows]), color, style, legend))
    return with_clear_legend(graph)


def with_clear_legend(graph: ot.Graph) -> ot.Graph:
    """Put the legend of a graph in a corner that holds nothing. If there is none, make room for it above."""
    parts = [np.empty((0, 2))]
    for drawable in graph.getDrawables():
        points = np.array(drawable.getData())
        if graph.getLogScale() == ot.GraphImplementation.LOGX:
            points[:, 0] = np.log(points[:, 0])
        if class_name(drawable) == "Curve":  # its lines count too
            points = np.vstack([points, *np.linspace(points[:-1], points[1:], 16)])
        parts.append(points)
    points = np.vstack(parts)
    if not len(points):
        return graph

    x, y = ((points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)).T
    rows = {"top": y > 1 - _LEGEND_HEIGHT, "bottom": y < _LEGEND_HEIGHT}
    columns = {"right": x > 1 - _LEGEND_WIDTH, "left": x < _LEGEND_WIDTH}
    empty = [row + column for row in rows for column in columns if not (rows[row] & columns[column]).any()]
    graph.setLegendPosition(empty[0] if empty else "topright")
    if not empty:
        box = graph.getBoundingBox()
        lower, upper = box.getLowerBound(), box.getUpperBound()
        upper[1] += (upper[1] - lower[1]) * _LEGEND_HEIGHT / (1 - _LEGEND_HEIGHT)
        graph.setBoundingBox(ot.Interval(lower, upper))
    return graph


def of_indices(title: str, names: list[str], parts: dict[str, Array]) -> ot.Graph:
    """Draw indices. For each legend, ``parts`` has a row of estimate, lower bound and upper bound for each input."""
    graph = new_graph(title, "input", "share of the variance", "topright")
    for color, (legend, rows) in enumerate(parts.items()):
        x = np.arange(len(names)) + 0.85 + 0.3 * color
        points = to_sample(np.column_stack([x, rows[:, 0]]))
        graph.add(ot.Cloud(points, ot.Drawable.BuildDefaultPalette(2)[color], ("fcircle", "fsquare")[color], legend))
        for place, (_, lower, upper) in zip(x, rows, strict=True):
            graph.add(new_curve(np.full(2, place), np.array([lower, upper]), color=color))
    places = np.column_stack([np.arange(len(names)) + 1.0, np.full(len(names), -0.03)])
    labels = ot.Text(to_sample(places), list(map(as_typed, names)), "bottom")
    labels.setColor("black")
    graph.add(labels)
    graph.setBoundingBox(ot.Interval([0.4, -0.12], [len(names) + 0.6, 1.05]))
    graph.setIntegerXTick(True)
    return graph


def of_tail(title: str, x_title: str, tail: TailCurve, level: float) -> ot.Graph:
    """Draw a tail. Where the runs do not support it, only its upper bound and a dotted estimate are left."""
    x, rows, supported, marks = tail
    graph = new_graph(title, x_title, "probability", "bottomleft" if x[0] <= x[-1] else "bottomright")
    beyond = ~np.append(supported[1:], supported[-1])
    curves = [
        (supported, 0, "estimate", 0, "solid"),
        (beyond, 0, "not supported", 0, "dotted"),
        (supported, 1, "", 1, "dashed"),
        (np.ones(len(x), dtype=bool), 2, f"{100 * level:g}% interval", 1, "dashed"),
    ]
    for shown, part, legend, color, style in curves:
        if (shown := shown & (rows[:, part] > 0)).any():
            graph.add(new_curve(x[shown], rows[shown, part], legend, color, style))
    span = np.array([rows[rows > 0].min(), rows[rows > 0].max()])
    for place, mark in enumerate(marks):
        graph.add(new_curve(np.full(2, mark), span, "" if place else "threshold", 3, "dotdash"))
    is_answer = np.isin(x, marks) & (rows[:, 0] > 0)
    if is_answer.any():
        answers = to_sample(np.column_stack([x, rows[:, 0]])[is_answer])
        graph.add(ot.Cloud(answers, "black", "fcircle", "at the threshold"))
    graph.setLogScale(ot.GraphImplementation.LOGY)
    return graph


def against_predictions(name: str, unit: str, predicted: Array, outputs: Array, suspect: Array) -> ot.Graph:
    axes = labelled("predicted before the run", unit), labelled("given by the model", unit)
    graph = new_graph(f"Each run's {name} against its prediction", *axes, "topleft")
    points = np.column_stack([predicted, outputs])
    known = np.isfinite(points).all(axis=1)
    if known.any():
        ends = np.array([points[known].min(), points[known].max()])
        graph.add(new_curve(ends, ends, "equal", 7, "dashed"))
    for rows, legend, color, style in (
        (~suspect, "run", "#1f77b4", "bullet"),
        (suspect, "suspect", "#d62728", "times"),
    ):
        if (rows & known).any():
            graph.add(ot.Cloud(to_sample(points[rows & known]), color, style, legend))
    return graph


def of_two_models(name: str, unit: str, points: Array) -> ot.Graph:
    """Draw points that have an output of the coarse model, and that of the main one."""
    title = f"{name} of both models, at {len(points)} points"
    graph = new_graph(title, labelled("coarse model", unit), labelled("main model", unit))
    ends = np.array([points.min(axis=0).max(), points.max(axis=0).min()])
    if ends[0] < ends[1]:
        graph.add(new_curve(ends, ends, "equal", 7, "dashed"))
    graph.add(ot.Cloud(to_sample(points), "#1f77b4", "bullet", "run"))
    return with_clear_legend(graph)
