"""
Start from earlier runs
=======================

An old Latin hypercube teaches the surrogate, so that far fewer new runs are needed. The exact mean is 3.5.
"""

import openturns as ot
from openturns.usecases import ishigami_function
from openturns.viewer import View

import ot_rss

ot.RandomGenerator.SetSeed(0)
ishigami = ishigami_function.IshigamiModel()
X = ot.LHSExperiment(ishigami.distribution, 200).generate()
Y = ishigami.model(X)
print("The old runs alone:", ot_rss.StratifiedEstimator(X, Y).getConfidenceInterval(ot_rss.Mean()))

algorithm = ot_rss.GuidedStratifiedAlgorithm(ishigami.model, ishigami.distribution)
algorithm.addRuns(X, Y)
algorithm.setMaximumRelativeWidth(0.03)
algorithm.run()
print(algorithm.getResult())
View(algorithm.getResult().drawConvergence())
View.ShowAll()
