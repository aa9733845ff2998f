"""The error of a design of fixed size, beside LHS and SciPy's scrambled Sobol' points."""

from common import Report, in_parallel  # isort: skip

import numpy as np
import openturns as ot
from matplotlib.figure import Figure
from models import SMOOTH
from openturns.usecases import ishigami_function
from openturns.viewer import View

import ot_rss


def gains(job):
    """The variance of plain Monte Carlo over the mean squared error of each design."""
    name, size, seeds = job
    model = SMOOTH[name]
    ot.RandomGenerator.SetSeed(0)
    lhs = ot.LHSExperiment(model.distribution, size)
    lhs.setAlwaysShuffle(True)
    refined = [ot_rss.RefinedStratifiedExperiment(model.distribution, size, each) for each in ("random", "sobol")]
    estimates = [
        [model.function(x).asPoint().dot(w) for x, w in (experiment.generateWithWeights() for _ in range(seeds))]
        for experiment in (lhs, *refined)
    ]
    estimates.append([model.on_sobol(1024, seed)[:size].mean() for seed in range(seeds)])
    errors = np.square(np.array(estimates) - model.truth(ot_rss.Mean())).mean(axis=1)
    return [name, *(model.truth(ot_rss.Variance()) / size / errors)]


def mean(report):
    header = ["model", "LHS", "RSS, random", "RSS, default", "SciPy Sobol'"]
    for size, seeds in ((1024, 4000), (700, 1000)):
        jobs = [("cubic A", size, 3)] if report.quick else [(name, size, seeds) for name in SMOOTH]
        report.table(f"gain_{size}", header, in_parallel(gains, jobs))


def sobol_indices(report):
    case, size, seeds = ishigami_function.IshigamiModel(), 1024, 2 if report.quick else 200

    def with_lhs():
        lhs = ot.LHSExperiment(case.distribution, size)
        lhs.setAlwaysShuffle(True)
        inputs = ot.SobolIndicesExperiment(lhs).generate()
        return ot.SaltelliSensitivityAlgorithm(inputs, case.model(inputs), size)

    ot.RandomGenerator.SetSeed(0)
    rows = []
    for name, build in (
        ("computeSobolIndices", lambda: ot_rss.computeSobolIndices(case.model, case.distribution, size)),
        ("ot.LHSExperiment", with_lhs),
    ):
        errors = np.array([build().getFirstOrderIndices() for _ in range(seeds)]) - [case.S1, case.S2, case.S3]
        rows.append([name, np.sqrt(np.square(errors).mean())])
    report.table("sobol_indices", ["design", "root mean square error"], rows)


def picture(report):
    """The README's: the strata, and the error against the runs."""
    ot.RandomGenerator.SetSeed(0)
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    View(ot_rss.RefinedStratifiedExperiment(ot.Normal(2), 24).generateDesign().drawStrata(), figure=figure, axes=[left])
    model, mean = SMOOTH["cantilever beam"], ot_rss.Mean()
    sizes, repetitions = ([16, 64], 2) if report.quick else ([16, 64, 256, 1024, 4096], 100)
    comparison = ot_rss.diagnostics.compareExperiments(
        model.function, model.distribution, mean, sizes, repetitions=repetitions, reference=model.truth(mean)
    )
    View(comparison.draw(), figure=figure, axes=[right])
    figure.suptitle("")
    left.set_title("Each new run halves a box")
    right.set_title("Mean deflection of OpenTURNS' cantilever beam")
    report.figure("overview", figure)


if __name__ == "__main__":
    Report(__doc__, [mean, sobol_indices, picture])
