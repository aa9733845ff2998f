"""Set up a virtual environment in .venv, and run one job in it. It needs only Python."""

import argparse
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PYTHON = ROOT / ".venv" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OPENTURNS_NUM_THREADS")
# Many tests wait for a solver, a signal or Slurm, so two more processes than cores keep the cores busy.
PYTEST = ["-m", "pytest", f"--numprocesses={(os.cpu_count() or 1) + 2}", "--dist=worksteal"]

# What each job installs, and the arguments that Python then gets.
JOBS = {
    "flood": (".", ["examples/flood.py"]),
    "test": (".[test]", PYTEST),
    "quick": (".[test]", [*PYTEST, "-m", "quick"]),
    "docs": (".[docs]", ["-m", "sphinx", "--fail-on-warning", "docs", "docs/_build"]),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to the job")
    options = parser.parse_args()
    requirement, arguments = JOBS[options.job]
    if not any(PYTHON.parent.glob("pip*")):
        venv.create(ROOT / ".venv", with_pip=True)
    install = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", requirement]
    failed = subprocess.call([PYTHON, *install], cwd=ROOT)
    threads = {}
    if options.job in ("test", "quick"):
        # The tests run side by side, and threads that wait for each other crawl on a busy machine.
        threads = dict.fromkeys(THREADS, "1")
        # Many tests start a new Python, which would compile the package each time if it may not write a cache.
        subprocess.call([PYTHON, "-m", "compileall", "-q", "ot_rss"], cwd=ROOT)
    return failed or subprocess.call([PYTHON, *arguments, *options.arguments], cwd=ROOT, env=threads | dict(os.environ))


if __name__ == "__main__":
    sys.exit(main())
