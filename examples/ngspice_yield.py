"""
The yield of a circuit, with ngspice
====================================

A low-pass filter is rejected if its gain at 1.5 kHz or its corner frequency is out of limits. Its deck is
``filter.cir``, beside this script.
"""

import sys
from pathlib import Path

import numpy as np
import openturns as ot
from scipy import stats

import ot_rss

deck = Path(sys.argv[0]).resolve().with_name("filter.cir")
outputs = {name: ("stdout", rf"{name}\s*=\s*(\S+)") for name in ("gain", "corner")}
solver = ot_rss.CommandModel(["ngspice", "-b", "filter.cir"], [deck], outputs, failure="aborted|interrupted|failed!")

inputs = {"resistance": stats.lognorm(0.01, scale=1e3), "capacitance": stats.lognorm(0.03, scale=1e-7), "supply": 5.0}
rejected = ot_rss.OutOfLimits({"gain": (-3.2, None), "corner": (1450, 1750)})

ot.RandomGenerator.SetSeed(0)
algorithm = ot_rss.GuidedStratifiedAlgorithm(solver, inputs)
algorithm.setStatistics([rejected])
algorithm.setMaximumRelativeWidth(0.2)
algorithm.setWorkersNumber(2)
algorithm.run()
result = algorithm.getResult()
print(result)

# %%
# The corner is at 1 / (2π R C), which is lognormal. The limit on the gain is one on the corner too.
corner = stats.lognorm(np.hypot(0.01, 0.03), scale=1 / (2 * np.pi * 1e-4))
exact = corner.cdf(max(1450, 1500 / np.sqrt(10**0.32 - 1))) + corner.sf(1750)
print(f"Closed form: {exact:.3g}")

# %%
# Which tolerance to tighten, and what that gives, with no new run.
for region in result.getFailureRegions():
    print(f"{region['share']:.0%} of the rejects:", region["factors"])
print(result.getReweighted(inputs | {"capacitance": stats.lognorm(0.025, scale=1e-7)}))
