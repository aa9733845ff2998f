"""The ``ot-rss`` command."""

import argparse
import json
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ot_rss._support import display
from ot_rss._support.version import VERSION
from ot_rss.command import printing
from ot_rss.command.checking import check_study
from ot_rss.command.cluster import cancel_jobs
from ot_rss.command.running import NOT_CONVERGED, run_study
from ot_rss.report import document
from ot_rss.result.printout import RUN_WEIGHTS, sample_table
from ot_rss.result.study_result import StudyResult
from ot_rss.state.study_state import StudyState
from ot_rss.storage import sheets
from ot_rss.storage.study_file import read_study
from ot_rss.toml_study import syntax
from ot_rss.toml_study.wording import in_words_of_the_file


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        return options.command(options)
    except KeyboardInterrupt:  # the study has said what is kept
        return NOT_CONVERGED
    except (OSError, ValueError, ImportError, RuntimeError) as error:
        lines = [display.one_line(str(error))]
        if options.command is not _on_study_file:
            lines = [display.one_line(line) for line in in_words_of_the_file(str(error)).split("\n")]
        print("ot-rss: error:", "\n".join(lines), file=sys.stderr)
        return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("ot-rss", description="Run a study from a TOML file, or read a study file.")
    parser.add_argument("--version", action="version", version=f"ot-rss {VERSION}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(function: Callable, name: str, study_help: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=function.__doc__, description=function.__doc__)
        command.add_argument("study", metavar="STUDY", type=Path, help=study_help)
        return command

    for function in (check, run):
        add(function, function.__name__, "the TOML file").set_defaults(command=function)
    for action in (show, export, write_report, cancel):
        command = add(action, action.__name__.removeprefix("write_"), "the study file, or its TOML file")
        command.set_defaults(command=_on_study_file, action=action)

    by_name = commands.choices
    by_name["run"].add_argument("--redo-failed", action="store_true", help="make the failed runs again, after a repair")
    by_name["show"].add_argument(
        "--json", action="store_true", help="for scripts: an unknown or infinite number is null"
    )
    by_name["export"].add_argument(
        "--sample", action="store_true", help="write a sample whose weights give the estimates"
    )
    by_name["export"].add_argument("file", metavar="FILE", type=Path, help="a CSV file, or one that ends in .xlsx")
    by_name["report"].add_argument("file", metavar="FILE", type=Path, help="an HTML file")
    return parser


def check(options: argparse.Namespace) -> int:
    """Check a TOML file, and try its deck with one run at the means."""
    check_study(options.study)
    return 0


def run(options: argparse.Namespace) -> int:
    """Run the study of a TOML file or go on with it, and write its report. Exit with 3 if it has not converged."""
    return run_study(options.study, options.redo_failed)


def _on_study_file(options: argparse.Namespace) -> int:
    given = options.study
    is_toml = given.suffix.casefold() == ".toml"
    if is_toml:
        options.study = given.with_suffix(".db")
    study = read_study(options.study)
    if is_toml and given.is_file() and study.origin.get("text") not in (None, syntax.read_text(given)):
        stale = (
            f"{given.name} has changed since its last run. This is the study as it was: to update it, use ot-rss run"
        )
        print(f"ot-rss: warning: {stale}.", file=sys.stderr)
    if "file" in options and options.file.exists():
        _refuse_own_file(options.file, options.study, study)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the output itself holds them
        options.action(study, StudyResult(study, None), options)
    return 0


def _refuse_own_file(file: Path, study_file: Path, study: StudyState) -> None:
    """Raise an error if writing a file would destroy the study, its TOML file, its deck or its earlier runs."""
    own = {study_file: "the study file", study_file.with_suffix(".toml"): "the TOML file of the study"}
    own |= {study_file.parent / name: "a file of the deck" for name in study.model.deck_files}
    if table := study.origin.get("earlier_runs"):
        own[study_file.parent / table[0]] = "the table of earlier runs"
    for path, what in own.items():
        if path.exists() and path.samefile(file):
            raise ValueError(f"{file} is {what}, which would be overwritten")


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
            summary["jobs"], _ = printing.jobs_of(study)
        if study.units:
            summary["units"] = study.units
        print(json.dumps(summary, indent=2, allow_nan=False))
        return
    text = printing.summary(study, result)
    printing.say(in_words_of_the_file(text) if study.origin else text)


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
    document.write(options.file, options.study.name, study, result)


def cancel(study: StudyState, result: StudyResult, options: argparse.Namespace) -> None:
    """Withdraw the jobs that a stopped study has in Slurm. Their runs stay pending."""
    cancelled, kept = cancel_jobs(options.study)
    print(f"Jobs cancelled: {cancelled}." + (f" Jobs that had ended, and are kept: {kept}." if kept else ""))
