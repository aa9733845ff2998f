"""
Which input matters
===================

Sobol' indices of the ten inputs of OpenTURNS' wing weight model, each to a width of 0.05.
"""

import openturns as ot
from openturns.usecases import wingweight_function
from openturns.viewer import View

import ot_rss

ot.RandomGenerator.SetSeed(0)
wing = wingweight_function.WingWeightModel()
algorithm = ot_rss.GuidedStratifiedAlgorithm(wing.model, wing.distribution)
algorithm.setStatistics([ot_rss.FirstOrderIndices(), ot_rss.TotalOrderIndices()])
algorithm.setMaximumAbsoluteWidth(0.05)
algorithm.run()
print(algorithm.getResult())
View(algorithm.getResult().drawSobolIndices())
View.ShowAll()
