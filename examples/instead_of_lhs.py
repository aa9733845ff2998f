"""
Replace a Latin hypercube
=========================

The same failure probability, 20 times with each experiment. Only the experiment changes.
"""

import numpy as np
import openturns as ot
from openturns.usecases import stressed_beam

import ot_rss

ot.RandomGenerator.SetSeed(0)
beam = stressed_beam.AxialStressedBeam()
margin = ot.CompositeRandomVector(beam.model, ot.RandomVector(beam.distribution))
event = ot.ThresholdEvent(margin, ot.Less(), 0.0)


def probability(experiment):
    algorithm = ot.ProbabilitySimulationAlgorithm(event, experiment)
    algorithm.setBlockSize(1024)
    algorithm.setMaximumOuterSampling(1)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


for kind in (ot.LHSExperiment, ot_rss.RefinedStratifiedExperiment):
    estimates = [probability(kind(beam.distribution, 1024)) for _ in range(20)]
    print(f"{kind.__name__}: mean {np.mean(estimates):.4f}, scatter {np.std(estimates):.4f}")

# %%
# Unlike a Latin hypercube, the design can then grow by any number of points.
design = ot_rss.RefinedStratifiedExperiment(beam.distribution, 100).generateDesign()
outputs = beam.model(design.getSample())
outputs.add(beam.model(design.extend(37)))
estimator = ot_rss.StratifiedEstimator(design, outputs)
print(estimator.getEstimate(ot_rss.Mean()), estimator.getConfidenceInterval(ot_rss.Mean()))
