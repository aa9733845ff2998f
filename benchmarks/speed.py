"""Time and memory. Run it on an idle machine."""

from common import Report, finished, seconds, study  # isort: skip

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import openturns as ot
from models import MODELS, SMOOTH

import ot_rss

CUBIC = SMOOTH["cubic A"]


def experiment(name, size):
    if name == "ot.LHSExperiment":
        return ot.LHSExperiment(CUBIC.distribution, size)
    return ot_rss.RefinedStratifiedExperiment(CUBIC.distribution, size, name)


def peak_megabytes(name, size):
    experiment(name, size).generateWithWeights()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def generation(report):
    sizes = [100, 1000, 10_000] if report.quick else [10**5, 10**6, 10**7]
    names = ("ot.LHSExperiment", "sobol", "random")
    # Memory first, each in a fresh process, since a child inherits its parent's peak.
    memory = []
    for name in names:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            memory.append(pool.submit(peak_megabytes, name, sizes[1]).result())
    rows = [
        [name, *(seconds(lambda e=(name, size): experiment(*e).generateWithWeights(), 3) for size in sizes), peak]
        for name, peak in zip(names, memory, strict=True)
    ]
    report.table(
        "generation", ["design", *(f"{size:,} points (s)" for size in sizes), f"peak at {sizes[1]:,} (MB)"], rows
    )


def extension(report):
    sizes = [10, 100] if report.quick else [1000, 100_000]

    def microseconds(placement, size):
        # A whole doubling, so that the planning of the next level is counted.
        design = experiment(placement, size).generateDesign()
        return 1e6 * seconds(lambda: [design.extend(1).getSize() for _ in range(size)]) / size

    rows = [[placement, *(microseconds(placement, size) for size in sizes)] for placement in ("sobol", "random")]
    report.table("extension", ["placement", *(f"extend(1) from {size:,} points (µs)" for size in sizes)], rows)


def loop(report):
    moments = [ot_rss.Mean(), ot_rss.Variance(), ot_rss.Skewness(), ot_rss.Kurtosis()]
    rows = []
    for size in [200] if report.quick else [10_000, 100_000, 1_000_000]:
        points = seconds(experiment("sobol", size).generateWithWeights, 3)
        whole = seconds(lambda n=size: finished(study(CUBIC, moments, n, 0, MaximumRelativeWidth=1e-12)), 3)
        rows.append([size, points, whole, whole / points])
    report.table("loop", ["runs", "generating the points (s)", "the whole study (s)", "ratio"], rows)


def guided(report):
    names, size = (["cubic A"], 128) if report.quick else ([*SMOOTH, "four-branch", "borehole", "30 interacting"], 1024)
    moments, tail = [ot_rss.Mean(), ot_rss.Variance()], [ot_rss.Quantile(0.99)]

    def own_seconds(name, statistics):
        kind = ot_rss.GuidedStratifiedAlgorithm
        return seconds(lambda: finished(study(MODELS[name], statistics, size, 0, kind, MaximumRelativeWidth=1e-15)))

    rows = [[name, *(own_seconds(name, each) for each in (moments, tail, moments + tail))] for name in names]
    report.table("guided_time", ["model", "mean and variance (s)", "99% quantile (s)", "all three (s)"], rows)


if __name__ == "__main__":
    Report(__doc__, [generation, extension, loop, guided])
