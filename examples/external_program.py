"""
Drive an external program
=========================

``beam_solver.py``, beside this script, reads an input file and writes an output file.
Each run gets its own folder, four run at a time, and the study file keeps each as it ends.
"""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

import openturns as ot
from openturns.usecases import cantilever_beam

import ot_rss

SOLVER = [sys.executable, Path(sys.argv[0]).resolve().with_name("beam_solver.py")]


def solve(point):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "beam.in").write_text(" ".join(map(str, point)))
        subprocess.run(SOLVER, cwd=folder, check=True)  # an error marks this run as failed
        return {"deflection": float(Path(folder, "beam.out").read_text().split("=")[1])}


ot.RandomGenerator.SetSeed(0)
distribution = cantilever_beam.CantileverBeam().distribution
project = tempfile.TemporaryDirectory()  # a real study keeps its folder
study, to_run, done = (Path(project.name, name) for name in ("beam.db", "to_run.csv", "done.csv"))

algorithm = ot_rss.RefinedStratifiedAlgorithm(solve, distribution)
algorithm.setStudyFile(study)
algorithm.setMaximumRelativeWidth(0.05)
algorithm.setWorkersNumber(4)
algorithm.setMaximumRunDuration(60)
algorithm.run()
print(algorithm.getResult())

# %%
# Where Python cannot start the solver, export the next inputs. This goes on with the same study.
algorithm = ot_rss.RefinedStratifiedAlgorithm(None, distribution)
algorithm.setStudyFile(study)
algorithm.setMaximumRelativeWidth(0.05)
algorithm.ask(16)
algorithm.exportPending(to_run)
print(*to_run.read_text().splitlines()[:3], sep="\n")

# %%
# Some other system makes the runs, and writes a table of outputs.
rows = list(csv.reader(to_run.read_text().splitlines()))[1:]
done.write_text("id,deflection\n" + "".join(f"{run},{solve(point)['deflection']}\n" for run, *point in rows))

algorithm.importOutputs(done)
print(ot_rss.loadResult(study))
project.cleanup()
