"""What the benchmark scripts share: options, parallel seeds, and writing tables for the manual."""

import os

# One thread each, set before NumPy loads: the seeds run side by side, and timings stay comparable.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENTURNS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import argparse  # noqa: E402
import csv  # noqa: E402
import json  # noqa: E402
import re  # noqa: E402
import time  # noqa: E402
import warnings  # noqa: E402
import zlib  # noqa: E402
from concurrent.futures import ProcessPoolExecutor  # noqa: E402
from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402
import openturns as ot  # noqa: E402

import ot_rss  # noqa: E402

RESULTS = Path(__file__).resolve().parents[1] / "docs" / "results"
PROGRESS = Path(__file__).resolve().parent / "progress"
# The methods were tuned on lower seeds.
FIRST_SEED = 27_000
GUIDED, PLAIN = ot_rss.GuidedStratifiedAlgorithm, ot_rss.RefinedStratifiedAlgorithm


class Report:
    """Prints tables. A full run also writes them into the manual, and its figures beside it."""

    def __init__(self, description, parts=(), on_request=()):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="few seeds and small sizes; writes nothing")
        parser.add_argument("--output", type=Path, help="write the tables and figures to this folder")
        if parts:
            parser.add_argument(
                "--only", choices=[part.__name__ for part in (*parts, *on_request)], help="run one part"
            )
        self.options = parser.parse_args()
        self.quick = self.options.quick
        self.folder = self.options.output or (None if self.quick else RESULTS)
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
        for part in (*parts, *on_request):
            if self.options.only == part.__name__ or (self.options.only is None and part in parts):
                part(self)

    def table(self, name, header, rows):
        rows = [header, *([number(cell) for cell in row] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        print(f"\n{name}", *("  ".join(map(str.ljust, row, widths)) for row in rows), sep="\n", flush=True)
        if self.folder == RESULTS:
            place(name, rows)
        elif self.folder:
            with (self.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
                csv.writer(file, lineterminator="\n").writerows(rows)

    def figure(self, name, figure):
        if self.folder:
            figure.savefig(self.folder / f"{name}.png", dpi=90)


def place(name, rows):
    """Write the table under its comment, which a page of the manual must have."""
    comment = f"<!-- table: {name} -->\n"
    lines = ["| " + " | ".join(row) + " |\n" for row in rows]
    table = "".join([lines[0], "|---" * len(rows[0]) + "|\n", *lines[1:]])
    pages = [page for page in RESULTS.parent.glob("*.md") if comment in page.read_text(encoding="utf-8")]
    if not pages:
        raise LookupError(f"no page of the manual has a place for the table {name}")
    for page in pages:
        text = re.sub(rf"{comment}(\n(\|.*\n)+)?", lambda _: f"{comment}\n{table}", page.read_text(encoding="utf-8"))
        page.write_text(text, encoding="utf-8")


def number(value):
    if isinstance(value, str):
        return value
    if isinstance(value, int) or 999.5 <= abs(value) < 1e10:
        return f"{value if isinstance(value, int) else float(f'{value:.3g}'):,.0f}"
    return f"{value:.3g}"


def in_parallel(function, jobs):
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, jobs))


def resumable(function, jobs):
    """Like ``in_parallel``, but each outcome is saved. Until the package changes, a new start goes on from there."""
    sources = sorted([*Path(ot_rss.__file__).parent.rglob("*.py"), *Path(__file__).parent.glob("*.py")])
    version = zlib.crc32(b"".join(path.read_bytes() for path in sources))
    path = PROGRESS / f"{function.__name__}-{version:08x}.jsonl"
    PROGRESS.mkdir(exist_ok=True)
    lines = path.read_text().splitlines() if path.exists() else []
    done = dict(json.loads(line) for line in lines if line.endswith("]]"))
    left = [job for job in jobs if repr(job) not in done]
    with ProcessPoolExecutor() as pool, path.open("a", buffering=1) as file:
        for job, outcome in zip(left, pool.map(function, left), strict=True):
            done[repr(job)] = [float(value) for value in outcome]
            print("\n" + json.dumps([repr(job), done[repr(job)]]), end="", file=file, flush=True)
    return np.array([done[repr(job)] for job in jobs])


def over_seeds(function, cases, seeds):
    """For each case, a table with the outcome of each seed as a row."""
    jobs = [(*case, FIRST_SEED + seed) for case in cases for seed in range(seeds)]
    return resumable(function, jobs).reshape(len(cases), seeds, -1)


def seconds(function, repeats=1):
    """The best of a few timings."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        timings.append(time.perf_counter() - start)
    return min(timings)


def study(model, statistics, budget, seed, kind=ot_rss.RefinedStratifiedAlgorithm, **settings):
    """An algorithm that is ready to run. Each keyword is the name of a setter."""
    ot.RandomGenerator.SetSeed(seed)
    algorithm = kind(model.function, model.distribution)
    algorithm.setStatistics(statistics)
    algorithm.setMaximumCallsNumber(budget)
    for name, value in settings.items():
        getattr(algorithm, f"set{name}")(value)
    return algorithm


def finished(algorithm):
    """Its result. The warnings stay in the result, and off the screen."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        algorithm.run()
    return algorithm.getResult()


def judged(result, statistic, truth):
    """Whether the interval covers the truth, whether it came with a warning, and its width."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        interval = result.getConfidenceInterval(statistic)
    lower, upper = interval.getLowerBound()[0], interval.getUpperBound()[0]
    return lower <= truth <= upper, bool(caught), upper - lower
