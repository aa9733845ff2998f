"""
Do more with the same runs
==========================

Densities, correlations and metamodels, each with the weights where they count.
"""

import openturns as ot
from openturns.usecases import ishigami_function
from openturns.viewer import View

import ot_rss

ot.RandomGenerator.SetSeed(0)
ishigami = ishigami_function.IshigamiModel()
algorithm = ot_rss.RefinedStratifiedAlgorithm(ishigami.model, ishigami.distribution)
algorithm.setMaximumCallsNumber(700)
algorithm.run()
result = algorithm.getResult()

outputs = result.getWeightedSample()
graph = outputs.buildHistogram().drawPDF()
graph.add(outputs.buildKernelDensity().drawPDF())
graph.setLegends(["histogram", "kernel density"])
graph.setTitle("The output of the Ishigami function")
View(graph)
print(result.computeCorrelation())

# %%
# A polynomial chaos is fitted with the weights.
chaos = result.buildFunctionalChaos().getMetaModel()
print(chaos([0, 1, 2]), ishigami.model([0, 1, 2]))
View.ShowAll()
