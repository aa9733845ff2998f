"""The graphs of a study."""

import numpy as np
import openturns as ot

from ot_rss._support.convert import as_typed, new_curve, new_graph, to_sample
from ot_rss._support.validate import Array


def with_band(title: str, x_title: str, x: Array, parts: Array, level: float) -> ot.Graph:
    """Draw an estimate with its interval. ``parts`` has a row of estimate, lower bound and upper bound for each x."""
    graph = new_graph(title, x_title, "estimate", "topright")
    for values, legend, color in zip(parts.T, ("estimate", f"{100 * level:g}% interval", ""), (0, 1, 1), strict=True):
        if np.isfinite(values).any():
            graph.add(new_curve(x[np.isfinite(values)], values[np.isfinite(values)], legend, color))
    return graph


def of_runs(points: Array, names: list[str], in_event: Array, failed: Array) -> ot.Graph:
    """Draw runs on two axes, and mark those that are in the event and those that failed."""
    is_drawn = np.isfinite(points).all(axis=1)
    graph = new_graph(f"Where the {len(points)} runs went", names[0], names[1], _emptiest_corner(points[is_drawn]))
    kinds = [
        (~in_event & ~failed, "run", "#1f77b4", "bullet"),
        (in_event, "in the event", "#d62728", "ftriangleup"),
        (failed, "the model failed", "black", "times"),
    ]
    for rows, legend, color, style in kinds:
        rows = rows & is_drawn
        if rows.any():
            graph.add(ot.Cloud(to_sample(points[rows]), color, style, legend))
    return graph


def _emptiest_corner(points: Array) -> str:
    """Return the corner in which a legend hides the fewest points."""
    x, y = (points - points.min(axis=0, initial=np.inf)).T
    width, height = x.max(initial=0), y.max(initial=0)
    rows = {"top": y > 0.75 * height, "bottom": y < 0.25 * height}
    columns = {"right": x > 0.65 * width, "left": x < 0.35 * width}
    hidden = {row + column: np.count_nonzero(rows[row] & columns[column]) for row in rows for column in columns}
    return min(hidden, key=hidden.__getitem__)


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


def of_tail(
    title: str, name: str, x: Array, rows: Array, supported: Array, marks: list[float], level: float
) -> ot.Graph:
    """``rows`` has the estimate and its bounds at each x, of which the first are ``supported`` by the runs."""
    graph = new_graph(title, name, "probability", "topright" if x[0] <= x[-1] else "topleft")
    beyond = ~np.append(supported[1:], supported[-1])
    curves = [
        (supported, 0, "estimate", 0, "solid"),
        (beyond, 0, "not supported", 0, "dotted"),
        (supported, 1, "", 1, "solid"),
        (np.ones(len(x), dtype=bool), 2, f"{100 * level:g}% interval", 1, "solid"),
    ]
    for shown, part, legend, color, style in curves:
        if (shown := shown & (rows[:, part] > 0)).any():
            graph.add(new_curve(x[shown], rows[shown, part], legend, color, style))
    span = np.array([rows[rows > 0].min(), rows[rows > 0].max()])
    for place, mark in enumerate(marks):
        graph.add(new_curve(np.full(2, mark), span, "" if place else "threshold", 3, "dashed"))
    if not supported.all():
        end = x[max(supported.sum() - 1, 0)]
        graph.add(new_curve(np.full(2, end), span, "the runs end here", 7, "dotted"))
    graph.setLogScale(ot.GraphImplementation.LOGY)
    return graph


def against_predictions(name: str, predicted: Array, outputs: Array, suspect: Array) -> ot.Graph:
    graph = new_graph(
        f"Each run's {name} against its prediction", "predicted before the run", "given by the model", "topleft"
    )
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


def of_two_models(name: str, points: Array) -> ot.Graph:
    """Draw points that have an output of the coarse model, and that of the main one."""
    title = f"{name} of both models, at {len(points)} points"
    graph = new_graph(title, "coarse model", "main model", _emptiest_corner(points))
    ends = np.array([points.min(axis=0).max(), points.max(axis=0).min()])
    if ends[0] < ends[1]:
        graph.add(new_curve(ends, ends, "equal", 7, "dashed"))
    graph.add(ot.Cloud(to_sample(points), "#1f77b4", "bullet", "run"))
    return graph
