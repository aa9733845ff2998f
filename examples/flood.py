"""
Run a model until the answer is precise enough
==============================================

One guided study of OpenTURNS' flood model gives the mean and the 99% quantile of the water height H, and the
probability that the river overflows the dyke, S > 0.
"""

import openturns as ot
from openturns.usecases import flood_model

import ot_rss

ot.RandomGenerator.SetSeed(0)
flood = flood_model.FloodModel()

algorithm = ot_rss.GuidedStratifiedAlgorithm(flood.model, flood.distribution)
algorithm.setStatistics(
    [
        ot_rss.Mean(output="H"),
        ot_rss.Quantile(0.99, output="H"),
        ot_rss.Probability(ot.Greater(), 0.0, output="S"),
    ]
)
algorithm.setMaximumRelativeWidth(0.1)
algorithm.run()
print(algorithm.getResult())
