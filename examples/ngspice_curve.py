"""
A curve from ngspice
====================

A circuit rings after a step. ngspice chooses its own time steps, so ``Column`` reads each run's curve at the same
times. The deck is ``ringing.cir``, beside this script.
"""

import sys
from pathlib import Path

import numpy as np
import openturns as ot
from openturns.viewer import View
from scipy import stats

import ot_rss

times = np.linspace(2e-5, 2e-3, 100)
solver = ot_rss.CommandModel(
    ["ngspice", "-b", "ringing.cir"],
    templates=[Path(sys.argv[0]).resolve().with_name("ringing.cir")],
    outputs={"voltage": ot_rss.Column("response.txt", "v(out)", at=times, along="time")},
    success="all written",
    failure="aborted|interrupted|failed!",  # ngspice ends with status 0 even then
)
inputs = {"resistance": stats.lognorm(0.15, scale=40), "capacitance": stats.lognorm(0.05, scale=1e-6)}

ot.RandomGenerator.SetSeed(0)
algorithm = ot_rss.GuidedStratifiedAlgorithm(solver, inputs)
algorithm.addDerivedOutput("peak", lambda outputs: outputs["voltage"].max())
algorithm.setStatistics([ot_rss.Probability(ot.Greater(), 1.65, "peak")])
algorithm.setMaximumRelativeWidth(0.2)
algorithm.setWorkersNumber(2)
algorithm.run()
result = algorithm.getResult()
print(result)
View(result.drawSeries(ot_rss.Quantile(0.95)))


# %%
# The closed form of a damped oscillator checks each curve, and sampling it checks the probability.
def voltage(resistance, capacitance):
    decay = resistance[:, None] / (2 * 10e-3)
    frequency = np.sqrt(1 / (10e-3 * capacitance[:, None]) - decay**2)
    return 1 - np.exp(-decay * times) * (np.cos(frequency * times) + decay / frequency * np.sin(frequency * times))


errors = np.array(result.getOutputSample())[:, : len(times)] - voltage(*np.transpose(result.getInputSample()))
print(f"Largest error of a run: {np.abs(errors).max():.2g} V")

levels = stats.qmc.Sobol(2, seed=0).random(2**16).T
exact = np.mean(
    voltage(*(law.ppf(level) for law, level in zip(inputs.values(), levels, strict=True))).max(axis=1) > 1.65
)
print(f"Closed form: {exact:.3g}")
View.ShowAll()
