"""The ``ot-rss`` command."""

import argparse
import json
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ot_rss._support import display
from ot_rss.command.cluster import cancel_jobs, job_counts
from ot_rss.report import document
from ot_rss.result.printout import RUN_WEIGHTS, sample_table
from ot_rss.result.study_result import StudyResult
from ot_rss.state.study_state import StudyState
from ot_rss.storage import sheets
from ot_rss.storage.study_file import read_study

_MOST_FAILURES_SHOWN = 20


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        study = read_study(options.study)
        if "file" in options and options.file.exists() and options.file.samefile(options.study):
            raise ValueError(f"{options.file} is the study file, which would be overwritten")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the output itself holds them
            options.action(study, StudyResult(study, None), options)
    except (OSError, ValueError, ImportError, RuntimeError) as error:
        print("ot-rss: error:", display.one_line(str(error)), file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("ot-rss", description="Work on a study file without its model.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for action, file_help in (
        (show, None),
        (export, "a CSV file, or one that ends in .xlsx"),
        (write_report, "an HTML file"),
        (cancel, None),
    ):
        name = action.__name__.removeprefix("write_")
        command = commands.add_parser(name, help=action.__doc__, description=action.__doc__)
        command.set_defaults(action=action)
        command.add_argument("study", metavar="STUDY", type=Path, help="the study file")
        if action is export:
            command.add_argument(
                "--sample", action="store_true", help="write a sample whose weights give the estimates"
            )
        if file_help:
            command.add_argument("file", metavar="FILE", type=Path, help=file_help)
        elif action is show:
            command.add_argument(
                "--json", action="store_true", help="for scripts: an unknown or infinite number is null"
            )
    return parser


def show(study: StudyState, result: StudyResult, options: argparse.Namespace) -> None:
    """Print the progress, estimates, intervals, warnings and failed runs."""
    failures, pending = sorted(study.runs.failures.items()), len(study.all_runs.pending())
    if options.json:
        summary = {
            "runs": result.getCallsNumber(),
            "pending": pending,
            "budget": study.goal.budget,
            "converged": result.hasConverged(),
            "stop_reason": result.getStopReason(),
            "level": study.goal.level,
            "estimates": [{name: _finite(value) for name, value in row.items()} for row in result.estimate_rows()],
            "forecast": result.getForecast(),
            "warnings": result.getWarnings(),
            "suspect_runs": result.getSuspectRuns(),
            "failed_runs": [{"id": run, "cause": cause} for run, cause in failures],
        }
        if study.coarse:
            summary |= {"coarse_runs": result.getCoarseCallsNumber(), "cost": result.getCost()}
        if study.jobs:
            summary["jobs"], _ = _jobs(study)
        print(json.dumps(summary, indent=2, allow_nan=False))
        return
    text = str(result)
    lines = [f"Pending runs: {pending}. Budget: {study.goal.budget}."]
    if study.jobs:
        lines.append(_jobs(study)[1])
    lines += [f"Warning: {message}" for message in result.getWarnings() if display.one_line(message) not in text]
    lines += [f"Run {run} failed: {cause}" for run, cause in failures[:_MOST_FAILURES_SHOWN]]
    if len(failures) > _MOST_FAILURES_SHOWN:
        lines.append(f"{len(failures) - _MOST_FAILURES_SHOWN} more runs failed: --json lists them all.")
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join([text, *map(display.one_line, lines)]).encode(encoding, "backslashreplace").decode(encoding))


def _jobs(study: StudyState) -> tuple[dict[str, int] | None, str]:
    """Return the counts of its jobs in Slurm, if those can be had, and a line about them."""
    try:
        counts = job_counts(study)
    except (OSError, RuntimeError) as error:
        return None, f"Slurm jobs: {len(study.jobs)}, whose state is unknown ({error})."
    return counts, "Slurm jobs: {queued} queued, {running} running, {ended} ended and not yet read.".format(**counts)


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not np.isfinite(value) else value


def export(study: StudyState, result: StudyResult, options: argparse.Namespace) -> None:
    """Write every run, with its id, inputs, outputs, status and weight."""
    if options.sample:
        header, rows = sample_table(result._analysis)
    else:
        header, rows = study.all_runs.table(np.array(result.getWeights()))
    sheets.write(options.file, header, [[_finite(cell) for cell in row] for row in rows])
    if not options.sample and not result._analysis.weights_give_estimates:
        print(f"ot-rss: warning: {RUN_WEIGHTS}add --sample.", file=sys.stderr)


def write_report(study: StudyState, result: StudyResult, options: argparse.Namespace) -> None:
    """Write one HTML file, which needs no network, with the results, the method and graphs."""
    options.file.write_text(document.page(options.study.name, study, result), encoding="utf-8", errors="replace")


def cancel(study: StudyState, result: StudyResult, options: argparse.Namespace) -> None:
    """Withdraw the jobs that a stopped study has in Slurm. Their runs stay pending."""
    cancelled, kept = cancel_jobs(options.study)
    print(f"Cancelled {cancelled} jobs." + (f" {kept} had ended, and the next run() reads them." if kept else ""))
