"""Dask as users run it: separate commands, in a folder where they cannot import the script."""

import json
import subprocess
import sys
from contextlib import ExitStack

SCRIPT = """
import os, signal, subprocess, sys, time
import numpy as np, openturns as ot, ot_rss
from dask.distributed import Client

scheduler_file, cluster_folder, worker_command = sys.argv[1], sys.argv[2], sys.argv[3:]
GAIN, POISON, added = 2.0, None, []

def response(x):
    time.sleep(0.05)
    if list(x) == POISON:
        os._exit(1)
    return [GAIN * np.cos(x[0]) + x[1]]

def study():
    ot.RandomGenerator.SetSeed(0)
    algorithm = ot_rss.RefinedStratifiedAlgorithm(ot.PythonFunction(2, 1, response), ot.Normal(2))
    algorithm.setMaximumCallsNumber(64)
    return algorithm

def kill_one_and_add_one(percent):
    if percent > 10 and not added:
        os.kill(victim, signal.SIGKILL)
        added.append(subprocess.Popen(worker_command, cwd=cluster_folder))

inputs = np.array(study().ask(64)[1])
POISON = list(inputs[40])
with Client(scheduler_file=scheduler_file) as client:
    client.wait_for_workers(1)
    (victim,) = client.run(os.getpid).values()
    algorithm = study()
    algorithm.setExecutor(client.get_executor())
    algorithm.setProgressCallback(kill_one_and_add_one)
    try:
        algorithm.run()
    finally:
        client.shutdown()
        added[0].wait(30)
result = algorithm.getResult()
assert list(result.getFailedRuns()) == [40], result.getFailedRuns()
assert np.allclose(np.delete(np.ravel(result.getOutputSample()) - GAIN * np.cos(inputs[:, 0]) - inputs[:, 1], 40), 0)
"""


def test_globals_reach_workers_that_come_and_go_and_only_the_run_that_kills_them_fails(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", json.dumps(1))
    folder, scheduler_file = tmp_path / "cluster", str(tmp_path / "scheduler.json")
    folder.mkdir()
    (tmp_path / "script.py").write_text(SCRIPT)
    dask = [sys.executable, "-m", "dask"]
    options = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        scheduler_file,
    ]
    worker = [*dask, "worker", *options, "--nthreads", "4"]
    with ExitStack() as stack:
        for command in ([*dask, "scheduler", *options, "--port", "0"], worker):
            stack.callback(stack.enter_context(subprocess.Popen(command, cwd=folder)).terminate)
        subprocess.run(
            [sys.executable, "script.py", scheduler_file, folder, *worker], cwd=tmp_path, check=True, timeout=180
        )
