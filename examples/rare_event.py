"""
A rare event
============

The probability that either of two limit states fails. The exact value is 5.73e-7, so Monte Carlo would need
over half a billion runs for the same width.
"""

import openturns as ot
from openturns.viewer import View

import ot_rss

ot.RandomGenerator.SetSeed(0)
inputs = ot.RandomVector(ot.Normal(2))
margins = [ot.SymbolicFunction(["a", "b"], [f"5 - (a {sign} b) / sqrt(2)"]) for sign in "+-"]
failure = ot.UnionEvent([ot.ThresholdEvent(ot.CompositeRandomVector(g, inputs), ot.Less(), 0.0) for g in margins])

algorithm = ot_rss.GuidedStratifiedAlgorithm(failure)
algorithm.setMaximumRelativeWidth(0.2)
algorithm.run()
print(algorithm.getResult())

# %%
# Runs gather where the edge of the event is nearest. Others look in every direction for what the surrogate missed.
graph = algorithm.getResult().drawRuns()
edge = ot.Curve([[0.0, 50**0.5], [50**0.5, 0.0], [0.0, -(50**0.5)]], "limit state")
edge.setColor("gray")
graph.add(edge)
graph.setLegendPosition("topleft")
View(graph, square_axes=True)
View.ShowAll()
