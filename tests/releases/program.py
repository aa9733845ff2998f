"""A user's program of release 0.3.0: a deck, a derived output, failed runs, and the questions that follow.

It must never be edited to follow the package. ``record.py`` stores its files, and the tests run it again.
"""

import sys
from pathlib import Path

import numpy as np
import openturns as ot
from scipy import stats

import ot_rss

INPUTS = {"load": stats.norm(250, 25), "area": stats.lognorm(0.05), "length": 2.0}
OVERSTRESS = ot_rss.Probability(ot.Greater(), 320.0, "stress")
LIMITS = ot_rss.OutOfLimits({"stress": (None, 320.0), "stretch": (None, 3.1)})


def bar(x):
    return {"stress": x["load"] / x["area"], "stretch": x["load"] * x["length"] / 200}


def diverging_bar(x):
    if x["load"] > 305:
        raise RuntimeError("the solver diverged")
    return bar(x)


def flaky_bar(x):
    if int(x["load"] * 1e6) % 7 == 3:
        raise RuntimeError("no licence")
    return bar(x)


def deck_study(folder):
    deck = Path(folder).resolve() / "bar.py"
    deck.write_text('print("STRESS", @load@ / @area@)\n')
    solver = ot_rss.CommandModel(
        [sys.executable, "-S", "bar.py"], templates=[deck], outputs={"stress": ("stdout", r"STRESS (\S+)")}
    )
    algorithm = ot_rss.RefinedStratifiedAlgorithm(solver, {name: INPUTS[name] for name in ("load", "area")})
    algorithm.setModelVersion("bar 1")
    algorithm.setName("Tie bar")
    return algorithm


def derived_study(folder):
    algorithm = ot_rss.GuidedStratifiedAlgorithm(bar, ot_rss.buildDistribution(INPUTS, {("load", "area"): 0.3}))
    algorithm.addDerivedOutput("usage", lambda outputs: max(outputs["stress"] / 320, outputs["stretch"] / 3.1))
    algorithm.setStatistics([ot_rss.Mean("usage"), LIMITS])
    return algorithm


def event_study(folder):
    algorithm = ot_rss.GuidedStratifiedAlgorithm(diverging_bar, INPUTS)
    algorithm.setStatistics([OVERSTRESS])
    algorithm.setFailedRunPolicy("event")
    return algorithm


def random_study(folder):
    algorithm = ot_rss.GuidedStratifiedAlgorithm(flaky_bar, INPUTS)
    algorithm.setStatistics([ot_rss.Mean("stress")])
    algorithm.setFailedRunPolicy("random")
    algorithm.setMinimumCallsNumber(32)
    return algorithm


def lattice_study(folder):
    algorithm = ot_rss.RefinedStratifiedAlgorithm(bar, INPUTS)
    algorithm.setExperiment(ot_rss.LatticeLHSExperiment(INPUTS, 5))
    return algorithm


STUDIES = {
    "deck": deck_study,
    "derived": derived_study,
    "event_policy": event_study,
    "random_policy": random_study,
    "lattice": lattice_study,
}


def finished(name, folder, runs):
    """Run one of the studies up to so many runs, going on from its file if that is in the folder."""
    ot.RandomGenerator.SetSeed(4)
    algorithm = STUDIES[name](folder)
    algorithm.setStudyFile(Path(folder) / f"{name}.db")
    algorithm.setMaximumRelativeWidth(0.5)
    algorithm.setMinimumCallsNumber(runs)
    algorithm.setMaximumCallsNumber(runs)
    algorithm.run()
    return algorithm


def next_questions(result):
    """Ask the result of the study with a derived output what the manual says that it can answer."""
    lighter = ot_rss.buildDistribution(INPUTS | {"load": stats.norm(245, 25)}, {("load", "area"): 0.3})
    graphs = result.drawExceedance("stress"), result.drawRuns(), result.drawConvergence(), result.drawCDF("usage")
    return {
        "index": result.getReliabilityIndex(),
        "mean load in the event": result.getMeanPointInEventDomain(OVERSTRESS)[0],
        "factor of the load": result.getImportanceFactors(OVERSTRESS)[0],
        "share of the stress": result.getLimitShares()[0],
        "lighter": result.getReweighted(lighter).getEstimate(OVERSTRESS)[0],
        "upper bound": result.getConfidenceInterval(OVERSTRESS, side="upper").getUpperBound()[0],
        "correlation": result.computeCorrelation()[0, 0],
        "mean of the sample": result.getWeightedSample().computeMean()[0],
        "terms": sorted(result.getErrorBudget(OVERSTRESS)),
        "suspects": result.getSuspectRuns(),
        "graphs": len(graphs),
    }


def lattice_design():
    ot.RandomGenerator.SetSeed(5)
    return ot_rss.LatticeLHSExperiment(ot.Normal(3), 10).generateDesign()


def doubled(design):
    """Return all the points of a design after it has doubled."""
    design.extend(design.getSize())
    return np.array(design.getSample())


def lattice_inputs(runs):
    """Return the inputs of the lattice study, made without a file."""
    ot.RandomGenerator.SetSeed(4)
    return lattice_study(None).ask(runs)[1]
