"""
A time series
=============

The mean motion of a damped oscillator whose frequency and damping are uncertain. It always starts from 1.
"""

import numpy as np
import openturns as ot
from openturns.viewer import View

import ot_rss

grid = ot.RegularGrid(0.0, 0.05, 120)
times = np.array(grid.getVertices())
motion = ot.PythonPointToFieldFunction(2, grid, 1, lambda x: np.exp(-x[0] * times) * np.cos(x[1] * times))
motion.setOutputDescription(["position"])

ot.RandomGenerator.SetSeed(0)
algorithm = ot_rss.RefinedStratifiedAlgorithm(motion, {"damping": ot.Uniform(0.1, 0.3), "frequency": ot.Normal(4, 0.3)})
algorithm.setMaximumAbsoluteWidth(0.1)  # the curve crosses zero, where a relative width means nothing
algorithm.run()
print(algorithm.getResult())
View(algorithm.getResult().drawSeries(ot_rss.Mean()))
View.ShowAll()
