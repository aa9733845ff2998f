"""Disturb a running study in every way that a solver and a queue can, and compare it with one left alone."""

import multiprocessing
import os
import signal
import sqlite3
import sys
import time
import warnings
from collections import Counter
from contextlib import closing, suppress

import numpy as np
import openturns as ot

import ot_rss

SIGNALS = {"SIGINT": signal.SIGINT, "SIGTERM": signal.SIGTERM, "kill -9": signal.SIGKILL}
FAULTS = ["hang", "worker crash", "outage", *SIGNALS]
BUDGET = 108
# All the faults of a study may hit the same run, so it gets as many retries.
MOST_FAULTS = 6


def formula(point):
    return [np.exp(point[0] / 2) * np.sin(point[1])]


def solver_in(folder):
    """A file named after a fault causes it. Only an outage leaves its file in place."""

    def solver(point):
        time.sleep(0.02)
        if (folder / "outage").exists():
            raise ConnectionError("no licence")
        for fault, act in (("hang", lambda: time.sleep(600)), ("worker crash", lambda: os._exit(3))):
            with suppress(FileNotFoundError):
                (folder / fault).unlink()
                act()
        with (folder / "calls").open("a") as log:
            log.write(np.array(point).tobytes().hex() + "\n")
        return formula(point)

    return solver


def study(kind, function, seed):
    ot.RandomGenerator.SetSeed(seed)
    algorithm = kind(ot.PythonFunction(2, 1, function), ot.Normal(2))
    algorithm.setMaximumCallsNumber(BUDGET)
    algorithm.setMaximumAbsoluteWidth(1e-9)
    return algorithm


def script(kind, folder, seed):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
    sys.stderr = (folder / "stderr").open("a")
    warnings.simplefilter("ignore")
    algorithm = study(kind, solver_in(folder), seed)
    algorithm.setStudyFile(folder / "study.db")
    algorithm.setWorkersNumber(2)
    algorithm.setMaximumRunDuration(0.5)
    algorithm.setMaximumRetriesNumber(MOST_FAULTS)
    algorithm.redoFailedRuns()
    algorithm.run()


def committed(folder):
    with closing(sqlite3.connect(folder / "study.db", timeout=60)) as database:
        return {row[0].hex() for row in database.execute("SELECT inputs FROM runs WHERE outputs IS NOT NULL")}


def disturbed(kind, folder, faults, seed):
    """Counts of the faults that landed, and of what went wrong."""
    rng, tally, log = np.random.default_rng(seed), Counter(), folder / "calls"
    log.touch()
    kept, child, history = set(), None, []

    def wait_for(condition):
        while child.is_alive() and not condition():
            time.sleep(0.005)
        return child.is_alive()

    for fault in [*faults, None]:
        if child is None or not child.is_alive():
            child = multiprocessing.get_context("fork").Process(target=script, args=(kind, folder, seed))
            child.start()
        # Counted in runs and not in seconds, so that the budget outlasts the faults at any pace.
        due = len(log.read_text().split()) + rng.integers(1, 9)
        wait_for(lambda due=due: len(log.read_text().split()) >= due)
        time.sleep(rng.uniform(0, 0.02))  # any moment of a run
        if not child.is_alive() or fault is None:
            break
        if fault in SIGNALS:
            os.kill(child.pid, SIGNALS[fault])
            child.join()
        else:
            (folder / fault).touch()
            wait_for(lambda fault=fault: not (folder / fault).exists())
            time.sleep(0.6 * (fault == "hang"))
            if fault != "outage" and (folder / fault).exists():  # the study ended first
                break
            (folder / fault).unlink(missing_ok=True)
        tally[fault] += 1
        tally["lost"] += len(kept - committed(folder))
        kept = committed(folder)
        history.append((kept, len(log.read_text().split())))
    child.join()
    calls = log.read_text().split()
    tally["lost"] += len(kept - committed(folder))
    tally["repeated"] = len(set().union(*(before & set(calls[start:]) for before, start in history)))
    undisturbed = study(kind, formula, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        undisturbed.run()
    ours, expected = ot_rss.loadResult(folder / "study.db"), undisturbed.getResult()
    tally["different"] = int(ours.getOutputSample() != expected.getOutputSample() or str(ours) != str(expected))
    return tally
