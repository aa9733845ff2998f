"""Busy workers, the cost of the study file and of a command, and faults. Run it on an idle machine."""

from collections import Counter

from common import GUIDED, PLAIN, Report, finished, seconds, study  # isort: skip

import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import openturns as ot
from models import SMOOTH

import ot_rss

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.execution.faults import FAULTS, MOST_FAULTS, disturbed

CUBIC = SMOOTH["cubic A"]


def pointwise_study(function, runs):
    ot.RandomGenerator.SetSeed(0)
    algorithm = PLAIN(ot.PythonFunction(3, 1, function), CUBIC.distribution)
    algorithm.setMaximumCallsNumber(runs)
    return algorithm


def workers(report):
    runs, scale = (48, 0.01) if report.quick else (400, 1.0)

    def duration(point):
        return scale * (0.05 + 0.45 * (1e6 * point[0] % 1))

    def model(point):
        time.sleep(duration(point))
        return CUBIC.formula(np.array([point]))

    rows = []
    for label, width, budget in (("the budget", 1e-6, runs), ("the width", 0.035, 2 * runs)):
        algorithm = pointwise_study(model, budget)
        algorithm.setMaximumRelativeWidth(width)
        algorithm.setWorkersNumber(8)
        elapsed = seconds(lambda running=algorithm: finished(running))
        sleeps = [duration(point) for point in algorithm.getResult().getInputSample()]
        rows.append([label, len(sleeps), f"{100 * sum(sleeps) / (8 * elapsed):.1f}"])
    report.table("workers", ["study ended by", "runs", "busy (%)"], rows)


def study_file(report):
    runs, rows = 100 if report.quick else 10_000, []
    makers = {
        "point by point": lambda: pointwise_study(lambda x: [x[0] * x[1]], runs),
        "in blocks": lambda: study(CUBIC, [ot_rss.Mean()], runs, 0),
    }
    for label, make in makers.items():

        def stored(make=make):
            with tempfile.TemporaryDirectory() as folder:
                algorithm = make()
                algorithm.setStudyFile(Path(folder, "study.db"))
                finished(algorithm)

        without, with_file = seconds(lambda make=make: finished(make()), 3), seconds(stored, 3)
        rows.append([f"{runs:,} instant runs, {label}", without, with_file, with_file / without])
    report.table("study_file", ["model", "without a file (s)", "with one (s)", "ratio"], rows)


def command(report):
    runs = 32 if report.quick else 1024
    with tempfile.TemporaryDirectory() as folder:
        deck = Path(folder, "deck.in")
        deck.write_text("y = @x@\n")

        def coupled():
            model = ot_rss.CommandModel(["cat", "deck.in"], [deck], {"y": ("stdout", r"y = (\S+)")})
            algorithm = PLAIN(model, {"x": ot.Normal()})
            algorithm.setMaximumCallsNumber(runs)
            assert finished(algorithm).getCallsNumber() == runs

        def bare():
            for _ in range(runs):
                subprocess.run(["cat", deck], capture_output=True, check=True)

        timings = [1000 * seconds(each, 3) / runs for each in (bare, coupled)]
    report.table("command", ["subprocess.run (ms)", "a run of a study with CommandModel (ms)"], [timings])


def large_log(report):
    """The value is in the first line, so that all of the log must be searched."""
    megabytes = 16 if report.quick else 1000
    script = f"echo y = @x@; yes 'iteration 12345 residual 1.2345E-06' | head -c {megabytes}000000; echo"
    model = ot_rss.CommandModel(["sh", "-c", script], [], {"y": ("stdout", r"y = (\S+)")})
    tracemalloc.start()
    duration = seconds(lambda: model({"x": 1.5}))
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    report.table(
        "large_log", ["log (MB)", "writing and reading it (s)", "peak memory (MB)"], [[megabytes, duration, peak]]
    )


def faults(report):
    rng, tally, studies = np.random.default_rng(0), Counter(), 0
    while sum(tally[fault] for fault in FAULTS) < (1 if report.quick else 200):
        with tempfile.TemporaryDirectory() as folder:
            chosen = rng.choice(FAULTS, MOST_FAULTS).tolist()
            tally.update(disturbed((PLAIN, GUIDED)[studies % 2], Path(folder), chosen, studies))
        studies += 1
    outcomes = {
        "committed runs lost": "lost",
        "committed runs repeated": "repeated",
        "results that differ": "different",
    }
    row = [studies, *(tally[key] for key in (*FAULTS, *outcomes.values()))]
    report.table("faults", ["studies", *FAULTS, *outcomes], [row])


if __name__ == "__main__":
    Report(__doc__, [workers, study_file, command, large_log, faults])
