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
# Sobol' indices come from a polynomial chaos at no further cost, or from a pick-freeze design of their own.
from_chaos = ot.FunctionalChaosSobolIndices(result.buildFunctionalChaos())
pick_freeze = ot_rss.computeSobolIndices(ishigami.model, ishigami.distribution, 1024).getFirstOrderIndices()
for i, exact in enumerate([ishigami.S1, ishigami.S2, ishigami.S3]):
    print(f"S{i + 1}: chaos {from_chaos.getSobolIndex(i):.3f}, pick-freeze {pick_freeze[i]:.3f}, exact {exact:.3f}")
View.ShowAll()
