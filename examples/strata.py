"""
See the strata
==============

Each new point halves a heaviest box. Earlier points stay where they are.
"""

import openturns as ot
from openturns.viewer import View

import ot_rss

ot.RandomGenerator.SetSeed(0)
design = ot_rss.RefinedStratifiedExperiment(ot.Normal(2), 5).generateDesign()
panels = ot.GridLayout(1, 3)
for column, added in enumerate((0, 7, 52)):
    design.extend(added)
    panels.setGraph(0, column, design.drawStrata())
View(panels, figure_kw={"figsize": (10, 3.4), "layout": "constrained"})
View.ShowAll()
