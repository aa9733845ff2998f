"""
Let the outputs guide the runs
==============================

The probability that either of two limit states fails, to a relative width of 10%.
The exact value is 0.002698.
"""

import openturns as ot
from openturns.viewer import View

import ot_rss

ot.RandomGenerator.SetSeed(0)
inputs = ot.RandomVector(ot.Normal(2))
margins = [ot.SymbolicFunction(["a", "b"], [f"3 - (a {sign} b) / sqrt(2)"]) for sign in "+-"]
failure = ot.UnionEvent([ot.ThresholdEvent(ot.CompositeRandomVector(g, inputs), ot.Less(), 0.0) for g in margins])

for kind in (ot_rss.RefinedStratifiedAlgorithm, ot_rss.GuidedStratifiedAlgorithm):
    algorithm = kind(failure)
    algorithm.setMaximumRelativeWidth(0.1)
    algorithm.setMaximumCallsNumber(200_000)
    algorithm.run()
    print(algorithm.getResult(), end="\n\n")

# %%
# Guided runs gather at the edge of the failure region. Others look for what the surrogate has missed.
graph = ot.Graph("The guided runs", "a", "b")
graph.add(ot.Cloud(algorithm.getResult().getInputSample(), "black", "dot"))
edge = ot.Curve([[0.0, 18**0.5], [18**0.5, 0.0], [0.0, -(18**0.5)]])
edge.setColor("red")
graph.add(edge)
View(graph, square_axes=True)
View.ShowAll()
