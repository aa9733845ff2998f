"""``ot-rss run``: from a TOML file to its study file and its report."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

from ot_rss._support.streams import notify
from ot_rss.command import printing
from ot_rss.report import document
from ot_rss.result.study_result import StudyResult
from ot_rss.storage.study_file import read_study
from ot_rss.study.algorithm import RefinedStratifiedAlgorithm
from ot_rss.toml_study.described_study import DescribedStudy
from ot_rss.toml_study.wording import in_words_of_the_file

NOT_CONVERGED = 3
# A log gets a line on the progress at most once in so many seconds.
_QUIET_TIME = 10.0


def run_study(path: Path, redo_failed: bool) -> int:
    """Run the study, or go on with it, and write its report. Return the exit status."""
    with printing.warnings_shown():
        described = DescribedStudy(path)
        if described.report.exists() and not document.is_a_report(described.report):
            raise ValueError(f"{described.report} is no report of a study, and would be overwritten: rename it")
        described.open_study_file()
        described.add_earlier_runs()
    algorithm = described.algorithm
    if not sys.stderr.isatty():  # a terminal has the study's own bar
        algorithm.setProgressCallback(_logger_of(algorithm))

    with printing.warnings_shown(but=lambda: algorithm.getResult().getWarnings()):
        runs = algorithm._keeper.current().runs
        # If nothing has worked yet, the user has come back after a repair.
        if runs.failures and (redo_failed or not runs.has_every_output):
            algorithm.redoFailedRuns()
        algorithm.run()

    with printing.warnings_shown(but=lambda: algorithm.getResult().getWarnings()):
        study = read_study(described.study_file)
        result = StudyResult(study, described.distribution)
        try:
            printing.say(in_words_of_the_file(printing.summary(study, result)))
        finally:  # a failure to print must not leave an old report beside new runs
            document.write(described.report, described.study_file.name, study, result)
    printing.say(f"The report is {described.report}")
    return 0 if result.hasConverged() else NOT_CONVERGED


def _logger_of(algorithm: RefinedStratifiedAlgorithm) -> Callable[[float], None]:
    """Return a callback that writes a line now and then, once more runs have ended."""
    last_time, last_count = -_QUIET_TIME, 0

    def log(_: float) -> None:
        nonlocal last_time, last_count
        runs = algorithm._keeper.study.runs
        count = runs.size - len(runs.pending())
        if count > last_count and time.monotonic() > last_time + _QUIET_TIME:
            last_time, last_count = time.monotonic(), count
            most = algorithm.getMaximumCallsNumber()
            notify(f"{count:,} of at most {most:,} runs have ended, {len(runs.failures):,} failed.")

    return log
