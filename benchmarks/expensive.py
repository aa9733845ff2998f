"""Busy workers, the cost of the study file, and kills. Run it on an idle machine."""

from common import Report, finished, seconds, study  # isort: skip

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openturns as ot
from models import SMOOTH

import ot_rss

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.storage.killing import kill_and_resume

CUBIC = SMOOTH["cubic A"]


def sleeping_study(duration, runs):
    """A study of a model that sleeps, and the list of its sleeps."""
    sleeps = []

    def model(point):
        sleeps.append(duration())
        time.sleep(sleeps[-1])
        return CUBIC.formula(np.array([point]))

    ot.RandomGenerator.SetSeed(0)
    algorithm = ot_rss.RefinedStratifiedAlgorithm(ot.PythonFunction(3, 1, model), CUBIC.distribution)
    algorithm.setMaximumCallsNumber(runs)
    return algorithm, sleeps


def workers(report):
    runs, scale = (48, 0.01) if report.quick else (400, 1.0)
    rng, rows = np.random.default_rng(0), []
    for label, width, budget in (("the budget", 1e-6, runs), ("the width", 0.035, 2 * runs)):
        algorithm, sleeps = sleeping_study(lambda: scale * rng.uniform(0.05, 0.5), budget)
        algorithm.setMaximumRelativeWidth(width)
        with ThreadPoolExecutor(8) as executor:
            algorithm.setExecutor(executor)
            elapsed = seconds(lambda running=algorithm: finished(running))
        rows.append([label, len(sleeps), f"{100 * sum(sleeps) / (8 * elapsed):.1f}"])
    report.table("workers", ["study ended by", "runs", "busy (%)"], rows)


def study_file(report):
    runs, sleep, sizes = (2, 0.01, [100, 1000]) if report.quick else (40, 1.0, [10_000, 100_000])
    with tempfile.TemporaryDirectory() as folder:
        plain, stored = (sleeping_study(lambda: sleep, runs)[0] for _ in range(2))
        stored.setStudyFile(Path(folder, "slow.db"))
        overhead = seconds(lambda: finished(stored)) / seconds(lambda: finished(plain)) - 1
        rows = [[f"time added to {runs} runs of {sleep:g} s (%)", 100 * overhead]]
        for size in sizes:
            path = Path(folder, f"{size}.db")
            finished(study(CUBIC, [ot_rss.Mean()], size, 0, StudyFile=path))
            reopen = seconds(lambda p=path: study(CUBIC, [ot_rss.Mean()], 1, 0, StudyFile=p).getResult(), 5)
            rows.append([f"reopening {size:,} runs (s)", reopen])
    report.table("study_file", ["measure", "value"], rows)


def kills(report):
    with tempfile.TemporaryDirectory() as folder:
        outcome = kill_and_resume(Path(folder), 1 if report.quick else 50)
    report.table("kills", list(outcome), [[str(value) for value in outcome.values()]])


if __name__ == "__main__":
    Report(__doc__, [workers, study_file, kills])
