"""What the shell command prints."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ot_rss._support import display
from ot_rss._support.streams import dropped_if_unread
from ot_rss.command.cluster import job_counts
from ot_rss.result.study_result import StudyResult
from ot_rss.state.study_state import StudyState
from ot_rss.toml_study.wording import in_words_of_the_file

_MOST_FAILURES_SHOWN = 20


def say(*texts: str) -> None:
    """Print some lines, even on a console that lacks some of their characters."""
    encoding = sys.stdout.encoding or "utf-8"
    with dropped_if_unread(sys.stdout):
        print("\n".join(texts).encode(encoding, "backslashreplace").decode(encoding), flush=True)


@contextmanager
def warnings_shown(but: Callable[[], list[str]] = list) -> Iterator[None]:
    """Print the warnings of a block as plain lines, but for those that are printed later anyway."""
    later: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
            later = but() if caught else []
        finally:  # a warning may explain an error
            messages = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
            for message in dict.fromkeys(messages):
                if message not in later:
                    say(f"Warning: {display.one_line(in_words_of_the_file(message))}")


def summary(study: StudyState, result: StudyResult) -> str:
    """Return the result, with the pending runs, the jobs, every warning and the first failures."""
    text = str(result)
    failures = sorted(study.runs.failures.items())
    lines = [f"Pending runs: {len(study.all_runs.pending())}. Budget: {study.goal.budget}."]
    if study.jobs:
        lines.append(jobs_of(study)[1])
    lines += [f"Warning: {message}" for message in result.getWarnings() if display.one_line(message) not in text]
    lines += [f"Run {run} failed: {cause}" for run, cause in failures[:_MOST_FAILURES_SHOWN]]
    if len(failures) > _MOST_FAILURES_SHOWN:
        lines.append(f"{len(failures) - _MOST_FAILURES_SHOWN} more runs failed: ot-rss show --json lists them all.")
    return "\n".join([text, *map(display.one_line, lines)])


def jobs_of(study: StudyState) -> tuple[dict[str, int] | None, str]:
    """Return the counts of its jobs in Slurm, if those can be had, and a line about them."""
    try:
        counts = job_counts(study)
    except (OSError, RuntimeError) as error:
        return None, f"Slurm jobs: {len(study.jobs)}, whose state is unknown ({error})."
    return counts, "Slurm jobs: {queued} queued, {running} running, {ended} ended and not yet read.".format(**counts)
