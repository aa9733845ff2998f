"""
Run a model until the answer is precise enough
==============================================

The mean, standard deviation and 95% quantile of the water height H in OpenTURNS' flood model.

H grows without bound as the friction coefficient nears zero. So expect a warning that a few runs
dominate its standard deviation: that interval is less sure than the other two.
"""

import openturns as ot
from openturns.usecases import flood_model

import ot_rss

ot.RandomGenerator.SetSeed(0)
flood = flood_model.FloodModel()
height = flood.model.getMarginal(0)

algorithm = ot_rss.RefinedStratifiedAlgorithm(height, flood.distribution)
algorithm.setStatistics([ot_rss.Mean(), ot_rss.StandardDeviation(), ot_rss.Quantile(0.95)])
algorithm.setMaximumRelativeWidth(0.05)
algorithm.setMaximumCallsNumber(100_000)
algorithm.run()
print(algorithm.getResult())
