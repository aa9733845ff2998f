"""Kill a running study again and again, and compare it with one that was left alone.

Run as a script, this file is that study.
"""

import signal
import subprocess
import sys
import time

import numpy as np
import openturns as ot

import ot_rss


def study(budget, log=None):
    def model(point):
        if log:
            time.sleep(0.003)
            with open(log, "a") as file:
                file.write(f"{point[0]!r}\n")
        return [np.exp(point[0]) * point[1]]

    ot.RandomGenerator.SetSeed(0)
    algorithm = ot_rss.RefinedStratifiedAlgorithm(ot.PythonFunction(2, 1, model), ot.Normal(2))
    algorithm.setMaximumCallsNumber(budget)
    return algorithm


def kill_and_resume(folder, kills, signal_number=signal.SIGKILL):
    path, log, budget = folder / "study.db", folder / "calls.txt", 100 * kills
    command = [sys.executable, __file__, str(budget), str(log), str(path)]
    rng, committed, lost, landed = np.random.default_rng(0), np.empty((0, 1)), 0, 0
    for _ in range(kills):
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
            child.stdout.readline()
            time.sleep(rng.uniform(0, 0.2))
            child.send_signal(signal_number)
        landed += child.returncode != 0
        reader = study(budget)
        reader.setStudyFile(path)
        outputs = np.array(reader.getResult().getOutputSample()).reshape(-1, 1)
        lost += len(np.setdiff1d(committed, outputs))
        committed = outputs
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    undisturbed = study(budget)
    undisturbed.run()
    resumed, expected = ot_rss.loadResult(path), undisturbed.getResult()
    return {
        "kills": landed,
        "committed runs lost": lost,
        "runs made again": len(log.read_text().split()) - budget,
        "same result": resumed.getOutputSample() == expected.getOutputSample() and str(resumed) == str(expected),
    }


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
    running = study(int(sys.argv[1]), sys.argv[2])
    running.setStudyFile(sys.argv[3])
    print("ready", flush=True)
    running.run()
