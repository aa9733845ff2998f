"""
Compare RSS with LHS on your own model
======================================

One call measures the error of each experiment. The true value need not be known.
"""

import openturns as ot
from openturns.usecases import ishigami_function
from openturns.viewer import View

import ot_rss

ot.RandomGenerator.SetSeed(0)
ishigami = ishigami_function.IshigamiModel()
comparison = ot_rss.diagnostics.compareExperiments(
    ishigami.model, ishigami.distribution, ot_rss.Mean(), sizes=[64, 256, 1024, 4096]
)
print(comparison)
View(comparison.draw())
View.ShowAll()
