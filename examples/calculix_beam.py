"""
The failure probability of a beam, with CalculiX
================================================

A cantilever fails if its tip moves by more than 16 mm. Its deck is ``cantilever.inp``, beside this script.
"""

import sys
from pathlib import Path

import numpy as np
import openturns as ot
from openturns.viewer import View
from scipy import stats

import ot_rss

deck = Path(sys.argv[0]).resolve().with_name("cantilever.inp")
outputs = {"deflection": ("cantilever.dat", r"displacements.*\n\s*9 +\S+ +(\S+)")}
solver = ot_rss.CommandModel(["ccx", "cantilever"], [deck], outputs, success="Job finished")

inputs = {
    "load": stats.lognorm(0.15, scale=250),
    "modulus": stats.lognorm(0.03, scale=2.1e11),
    "height": stats.lognorm(0.02, scale=0.03),
}
failure = ot_rss.Probability(ot.Greater(), 0.016)

ot.RandomGenerator.SetSeed(0)
algorithm = ot_rss.GuidedStratifiedAlgorithm(solver, inputs)
algorithm.setStatistics([failure])
algorithm.setMaximumRelativeWidth(0.2)
algorithm.setWorkersNumber(2)
algorithm.run()
result = algorithm.getResult()
print(result)
print(result.getImportanceFactors())

# %%
# By beam theory the deflection is 4 F L³ / (E b h³), which is lognormal.
exact = stats.lognorm(np.linalg.norm([0.15, 0.03, 3 * 0.02]), scale=4 * 250 / (2.1e11 * 0.02 * 0.03**3)).sf(0.016)
print(f"Closed form: {exact:.3g}")
View(result.drawExceedance())
View.ShowAll()
