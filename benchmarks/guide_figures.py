"""The figures of the guides. Each is drawn by the code that its page shows."""

import os
import re
import tempfile

from common import RESULTS, Report
from matplotlib.figure import Figure
from openturns.viewer import View


def graph_of(page):
    """Run the examples of a page up to the first that makes a ``graph``, and return that graph."""
    text = (RESULTS.parent / page).read_text(encoding="utf-8")
    namespace = {}
    start = os.getcwd()
    # An example may write a study file.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        os.chdir(folder)
        try:
            for code in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
                exec(code, namespace)
                if "graph" in namespace:
                    return namespace["graph"]
        finally:
            os.chdir(start)
    raise LookupError(f"no example of {page} makes a graph")


def draw(report, name, page):
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    View(graph_of(page), figure=figure, axes=[axes])
    # Inside the axes, the legend could hide a run.
    legend = axes.get_legend()
    legend.set_loc("upper left")
    legend.set_bbox_to_anchor((1, 1))
    report.figure(name, figure)


def convergence(report):
    draw(report, "guide_convergence", "getting_started.md")


def runs(report):
    draw(report, "guide_runs", "guided.md")


def exceedance(report):
    draw(report, "guide_exceedance", "next_questions.md")


if __name__ == "__main__":
    Report(__doc__, [convergence, runs, exceedance])
