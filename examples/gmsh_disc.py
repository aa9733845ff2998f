"""
Mesh and solve in steps, with gmsh and CalculiX
===============================================

A disc comes loose from its shaft if spinning widens its bore by more than 26 µm in radius. The bore varies, so each run
is meshed anew. The decks are ``disc.geo`` and ``disc.inp``, beside this script.
"""

import sys
from pathlib import Path

import numpy as np
import openturns as ot
from scipy import stats

import ot_rss

here = Path(sys.argv[0]).resolve().parent
solver = ot_rss.CommandModel(
    [["gmsh", "-2", "disc.geo", "-o", "mesh.inp"], ["ccx", "disc"]],
    templates=[here / "disc.geo", here / "disc.inp"],
    outputs={"growth": ("disc.dat", r"^ +\d+ +(\S+)")},
    computed={"bore_radius": "bore / 2", "spin_squared": "(2 * pi_ * rpm / 60)^2"},
    success="Job finished",
    failure=r"\*ERROR",
)

inputs = {
    "bore": stats.lognorm(0.02, scale=0.08),
    "rpm": stats.lognorm(0.04, scale=6400),
    "modulus": stats.lognorm(0.03, scale=2.1e11),
}
loose = ot_rss.Probability(ot.Greater(), 26e-6)

ot.RandomGenerator.SetSeed(0)
algorithm = ot_rss.GuidedStratifiedAlgorithm(solver, inputs)
algorithm.setStatistics([loose])
algorithm.setMaximumRelativeWidth(0.2)
algorithm.setWorkersNumber(2)
algorithm.run()
result = algorithm.getResult()
print(result)


# %%
# A thin disc has a closed form (Timoshenko and Goodier, *Theory of Elasticity*, "Rotating disks").
def growth(bore, rpm, modulus):
    radius, spin = bore / 2, 2 * np.pi * rpm / 60
    return 7800 * spin**2 * radius * (3.3 * 0.2**2 + 0.7 * radius**2) / (4 * modulus)


errors = np.ravel(result.getOutputSample()) / growth(*np.transpose(result.getInputSample())) - 1
print(f"Largest error of a run: {np.abs(errors).max():.2%}")

# The growth is lognormal for each bore, so one integral gives the probability.
exact = inputs["bore"].expect(
    lambda bore: stats.lognorm.sf(26e-6, np.hypot(2 * 0.04, 0.03), scale=growth(bore, 6400, 2.1e11)), lb=0.06, ub=0.1
)
print(f"Closed form: {exact:.3g}")
