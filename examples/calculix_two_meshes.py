"""
Save fine runs with a coarse mesh, in CalculiX
==============================================

A clamped strip has corroded unevenly, so its thickness is uncertain at 16 places. We want its mean sag. One template,
``corroded.inp``, serves both models, and only the number of elements differs.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import openturns as ot
from openturns.viewer import View
from scipy import stats

import ot_rss

PLACES = 16


def mesh(x, along, across):
    """Return the mesh of a strip as CalculiX reads it, with so many bricks along it and in each other direction."""
    nodes = 1 + np.arange((along + 1) * (across + 1) ** 2).reshape(along + 1, across + 1, across + 1)
    profile = [x[f"thickness{place}"] for place in range(PLACES)]
    thicknesses = np.interp(np.linspace(0, 1, along + 1), np.linspace(0, 1, PLACES), profile)
    lines = ["*NODE"]
    for (i, j, k), node in np.ndenumerate(nodes):
        lines.append(f"{node}, {i / along:.8f}, {0.04 * j / across:.8f}, {thicknesses[i] * (k / across - 0.5):.8f}")
    lines.append("*ELEMENT, TYPE=C3D8I, ELSET=STRIP")
    for number, (i, j, k) in enumerate(np.ndindex(along, across, across), 1):
        corners = [nodes[i + a, j + b, k + c] for c in (0, 1) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
        lines.append(", ".join(map(str, [number, *corners])))
    lines += ["*NSET, NSET=ENDS", *map(str, nodes[[0, -1]].ravel()), "*NSET, NSET=MIDDLE", str(nodes[along // 2, 0, 0])]
    return "\n".join(lines)


def solver(along, across):
    return ot_rss.CommandModel(
        ["ccx", "corroded"],
        templates=[Path(sys.argv[0]).resolve().parent / "corroded.inp"],
        outputs={"sag": ("corroded.dat", r"displacements.*\n\s*\d+ +\S+ +\S+ +(\S+)")},
        computed={"mesh": partial(mesh, along=along, across=across)},
        success="Job finished",
        failure=r"\*ERROR",
    )


inputs = {f"thickness{place}": stats.lognorm(0.3, scale=0.02) for place in range(PLACES)}

ot.RandomGenerator.SetSeed(0)
algorithm = ot_rss.GuidedStratifiedAlgorithm(solver(along=120, across=3), inputs)
algorithm.setCoarseModel(solver(along=30, across=1), cost=0.08)
algorithm.setMaximumRelativeWidth(0.04)
algorithm.setWorkersNumber(2)
algorithm.run()
result = algorithm.getResult()
print(result)

# %%
# The coarse mesh need not give the right sag. It only has to follow the fine one closely.
View(result.drawCoarseModel("sag"))
