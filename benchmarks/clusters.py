"""Studies that do not wait for their slowest runs, beside those that do, and the calls that a study makes to Slurm.

The part ``slurm`` starts a Slurm of its own, and runs only when ``--only`` names it.
"""

from common import GUIDED, Report, finished, judged, over_seeds  # isort: skip

import contextlib
import io
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import openturns as ot
from matplotlib.figure import Figure
from real_solvers import CASES, guided_study
from scipy import special, stats
from simulated_cluster import SimulatedCluster
from switches import switched_off

import ot_rss
from ot_rss._support.settings import SETTINGS

SEEDS = 3
# The workers, and whether the study is asynchronous.
WAYS = {
    "8 workers": (8, False),
    "8 workers, asynchronous": (8, True),
    "64 workers": (64, False),
    "64 workers, asynchronous": (64, True),
}
SLOW_EVENT, SLOWNESS = 1e-3, 10


def on_cluster(algorithm, cluster, is_asynchronous):
    """Return the result of a study, without the lines that it writes on its way."""
    algorithm.setExecutor(cluster)
    algorithm.setAsynchronous(is_asynchronous)
    with contextlib.redirect_stderr(io.StringIO()):
        return finished(algorithm)


def timed(job):
    name, kind, way, seed = job
    workers, is_asynchronous = WAYS[way]
    algorithm, statistic, truth = guided_study(name, kind, seed)
    cluster = SimulatedCluster(workers, seed)
    result = on_cluster(algorithm, cluster, is_asynchronous)
    covered, warned, _ = judged(result, statistic, truth)
    return len(cluster.runs), cluster.clock, cluster.busy, not (covered or warned)


def time_to_answer(report):
    cases, seeds = (CASES[2:3], 1) if report.quick else (CASES, SEEDS)
    outcomes = over_seeds(timed, [(*case, way) for way in WAYS for case in cases], seeds).reshape(len(WAYS), -1, 4)
    runs, clock = stats.gmean(outcomes[..., :2], axis=1).T
    of_default = np.arange(len(WAYS)) // 2 * 2
    busy = [f"{share:.0%}" for share in outcomes[..., 2].mean(axis=1)]
    columns = WAYS, map(round, runs), clock, busy, runs / runs[of_default], clock / clock[of_default]
    header = ["setting", "runs", "time", "workers busy", "runs over the default's", "time over the default's"]
    misses = outcomes[..., 3].sum(axis=1)
    report.table("clusters", [*header, f"silent misses of {outcomes.shape[1]}"], zip(*columns, misses, strict=True))


def slow_event_study(seed):
    """Return a study of a curved limit with a kink and ripples, in four inputs, and the probability of its event.

    The first input is monotone and normal, so the probability is a smooth mean over the others.
    """
    rng = np.random.default_rng([seed, 4])
    slopes, bends = rng.normal(0, 0.3, (2, 3))

    def shift(others):
        return others @ slopes + 0.3 * np.abs(others @ bends) + 0.1 * np.sin(3 * others).sum(axis=-1)

    shifts = shift(special.ndtri(stats.qmc.Sobol(3, seed=rng).random(2**16)))
    threshold = shifts.mean() - special.ndtri(SLOW_EVENT) * np.hypot(1, shifts.std())
    ot.RandomGenerator.SetSeed(seed)
    algorithm = GUIDED(lambda u: u[0] + shift(np.array(u[1:])), ot.Normal(4))
    event = ot_rss.Probability(ot.Greater(), threshold)
    algorithm.setStatistics([event])
    algorithm.setMaximumRelativeWidth(0.3)
    algorithm.setMaximumCallsNumber(1024)
    return algorithm, event, special.ndtr(shifts - threshold).mean()


def with_slow_event(job):
    workers, clearance, seed = job
    algorithm, event, truth = slow_event_study(seed)
    threshold = event.getThreshold()
    cluster = SimulatedCluster(workers, seed, lambda outcome: SLOWNESS if outcome.values[0] > threshold else 1)
    with switched_off({"clearance": clearance}):
        result = on_cluster(algorithm, cluster, True)
    covered, _, _ = judged(result, event, truth)
    return len(cluster.runs), cluster.clock, covered, result.getEstimate(event)[0] / truth - 1


def slow_event(report):
    cases = [(8, SETTINGS.clearance), (64, SETTINGS.clearance), (64, 0.0)]
    outcomes = over_seeds(with_slow_event, cases[:1] if report.quick else cases, 1 if report.quick else 100)
    rows = []
    for (workers, clearance), (runs, clock, covered, errors) in zip(cases, outcomes.swapaxes(1, 2), strict=False):
        bias = f"{errors.mean():+.1%} ± {errors.std() / len(errors) ** 0.5:.1%}"
        label = f"{workers} workers" + ("" if clearance else ", without the clearance")
        rows.append([label, round(stats.gmean(runs)), stats.gmean(clock), f"{covered.mean():.0%}", bias])
    report.table("clusters_slow_event", ["setting", "runs", "time", "covered", "mean relative error"], rows)


def timeline(report):
    figure = Figure(figsize=(8, 5), layout="constrained")
    rows = figure.subplots(2, sharex=True)
    for axes, is_asynchronous in zip(rows, (False, True), strict=True):
        algorithm, _, _ = guided_study(*CASES[3], seed=0)
        cluster = SimulatedCluster(32, seed=0)
        on_cluster(algorithm, cluster, is_asynchronous)
        workers, starts, ends = np.transpose(cluster.runs)
        axes.barh(workers + 1, ends - starts, left=starts, height=0.9, edgecolor="white", linewidth=0.6)
        title = f"setAsynchronous({is_asynchronous}): {len(workers)} runs, and the workers are busy {cluster.busy:.0%}"
        axes.set(title=f"{title} of the time", ylabel="worker", ylim=(0, 33))
    rows[1].set_xlabel("time, in mean run times")
    report.figure("guide_workers", figure)


def calls_to_slurm(queued, seconds, folder):
    """Return the seconds in which so many held jobs are submitted, and the calls to Slurm per minute after that."""
    log = folder / "calls"
    log.write_text("")
    model = ot_rss.CommandModel(["echo", "@x@"], [], {"y": ("stdout", r"(\S+)")})
    algorithm = ot_rss.RefinedStratifiedAlgorithm(model, {"x": ot.Normal()})
    algorithm.setMaximumCallsNumber(queued)
    algorithm.setRunFolder(folder / f"runs-{queued}")
    algorithm.setStudyFile(folder / f"{queued}.db")
    algorithm.setExecutor(ot_rss.Slurm(["--hold"], queued))
    algorithm.setAsynchronous(True)
    start, full = time.monotonic(), []

    def has_waited():
        calls = log.read_text().split()
        if not full and calls.count("sbatch") == queued:
            full.extend([time.monotonic(), len(calls)])
        if full and time.monotonic() > full[0] + seconds:
            full.append(len(calls))
            return True

    algorithm.setStopCallback(has_waited)
    finished(algorithm)
    return [queued, full[0] - start, (full[2] - full[1]) * 60 / seconds]


def slurm(report):
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.execution.local_slurm import LocalSlurm

    with tempfile.TemporaryDirectory() as name, LocalSlurm(name) as cluster:
        folder = Path(name)
        (folder / "bin").mkdir()
        for command in ("sbatch", "squeue", "scancel"):
            script = folder / "bin" / command
            script.write_text(f'#!/bin/sh\necho {command} >>{folder}/calls\nexec {shutil.which(command)} "$@"\n')
            script.chmod(0o755)
        os.environ.update(SLURM_CONF=str(cluster.configuration), PATH=f"{folder / 'bin'}:{os.environ['PATH']}")
        rows = [calls_to_slurm(queued, 120, folder) for queued in (10, 100, 1000)]
    report.table("clusters_slurm", ["jobs in the queue", "seconds to submit them", "calls per minute"], rows)


if __name__ == "__main__":
    Report(__doc__, [timeline, time_to_answer, slow_event], on_request=[slurm])
