"""
Tighten the width, and watch the estimate converge
==================================================

A second ``run()`` goes on from the first, and keeps every run.
"""

import openturns as ot
from openturns.usecases import cantilever_beam
from openturns.viewer import View

import ot_rss

ot.RandomGenerator.SetSeed(0)
beam = cantilever_beam.CantileverBeam()
algorithm = ot_rss.RefinedStratifiedAlgorithm(beam.model, beam.distribution)
for width in (0.02, 0.002):
    algorithm.setMaximumRelativeWidth(width)
    algorithm.run()
    print(algorithm.getResult(), end="\n\n")

result = algorithm.getResult()
View(result.drawConvergence())

# %%
# The same runs give any other statistic, and the whole distribution with a confidence band.
print(result.getConfidenceInterval(ot_rss.Quantile(0.9)))
View(result.drawCDF())
View.ShowAll()
