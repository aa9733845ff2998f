"""How often each answer holds, on random models, for each algorithm, given statistic, feature and question."""

from common import FIRST_SEED, Report, resumable  # isort: skip

import contextlib
import io
import warnings
from itertools import product

import numpy as np
import pandas as pd
from calibration_questions import GIVEN_STATISTIC, QUESTIONS
from calibration_studies import GIVEN, Case, features_of

VERDICTS = COVERED, WARNED, REFUSED, MISSED = "covered", "warned", "refused", "silent miss"
STUDIES = {"guided": 800, "plain": 600}
# A cell is judged once it has so many studies.
FULL_CELL = 100


def verdict_of(question, case, result):
    """Return the verdict on one answer and its width, or None if the question does not apply."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = question(case, result)
        except ValueError:
            return REFUSED, np.nan
    if answer is None:
        return None
    width = (answer.upper - answer.lower) / answer.unit
    if any(issubclass(each.category, UserWarning) for each in caught):
        return WARNED, width
    return COVERED if answer.lower <= answer.truths[0] and answer.truths[1] <= answer.upper else MISSED, width


def outcome(job):
    """Return the runs of one study, whether it is sound, and then the verdict and the width of each answer."""
    case = Case(*job)
    with contextlib.redirect_stderr(io.StringIO()):  # a study names its first failed run there
        result = case.result()
    figures = [result.getCallsNumber(), case.is_sound]
    for question in QUESTIONS.values():
        verdict, width = verdict_of(question, case, result) or (None, np.nan)
        figures += [VERDICTS.index(verdict) if verdict else -1, width]
    return figures


def drawn_jobs(algorithm, seeds, given=None, feature=None):
    """Each seed draws its own model and features. The given statistics take turns, unless one is named."""
    turns = list(GIVEN)
    return [
        (algorithm, given or turns[seed % len(turns)], features_of(algorithm, seed, feature), seed) for seed in seeds
    ]


def answers_of(jobs):
    """Return a table with a row for each answer of each study."""
    rows = []
    for job, (runs, sound, *figures) in zip(jobs, resumable(outcome, jobs), strict=True):
        for question, verdict, width in zip(QUESTIONS, figures[::2], figures[1::2], strict=True):
            if verdict >= 0:
                rows.append([*job, runs, bool(sound), question, VERDICTS[int(verdict)], width])
    columns = ["algorithm", "given", "features", "seed", "runs", "sound", "question", "verdict", "width"]
    return pd.DataFrame(rows, columns=columns)


def by_feature(answers):
    """Return the answers, each once for each feature of its study."""
    return answers.explode("features").fillna({"features": "none"})


def shares(answers):
    """Return the number of answers, and the percentage of each verdict."""
    return [len(answers), *(f"{100 * (answers.verdict == verdict).mean():.1f}" for verdict in VERDICTS)]


def cells(answers, keys):
    """Return the studies and the rate of silent misses of each cell, the worst first."""
    missed = (by_feature(answers) if "features" in keys else answers).assign(miss=lambda table: table.verdict == MISSED)
    return missed.groupby(keys).miss.agg(studies="size", rate="mean").sort_values("rate", ascending=False)


def worst_cells(answers, first_seed):
    """Return rows for the worst full cells, and for the worst of the small ones when tried on fresh studies."""
    rows = []
    for key in ("given", "features"):
        full = cells(answers, ["algorithm", key, "question"]).query(f"studies >= {FULL_CELL}")
        rows += [[", ".join(cell), int(studies), 100 * rate] for cell, (studies, rate) in full[:2].iterrows()]
    small = cells(answers, ["algorithm", "given", "features", "question"]).query("studies >= 15 and features != 'none'")
    for algorithm, given, feature, question in small.index[:2]:
        again = answers_of(drawn_jobs(algorithm, range(first_seed, first_seed + FULL_CELL), given, feature))
        again = again[again.question == question]
        rows.append(
            [f"{algorithm}, {given}, {feature}, {question}", len(again), 100 * (again.verdict == MISSED).mean()]
        )
    return rows


def calibration(report):
    counts = dict.fromkeys(STUDIES, 4) if report.quick else STUDIES
    jobs = [job for kind, count in counts.items() for job in drawn_jobs(kind, range(FIRST_SEED, FIRST_SEED + count))]
    answers = answers_of(jobs)
    header = ["answers", *(f"{verdict} (%)" for verdict in VERDICTS)]

    is_given = answers.question == GIVEN_STATISTIC
    kinds = {
        "the given statistic, sound study": is_given & answers.sound,
        "other questions, sound study": ~is_given & answers.sound,
        "small budget, or failed runs that hide the answer": ~answers.sound,
    }
    rows = [
        [f"{algorithm}: {kind}", *shares(answers[rows & (answers.algorithm == algorithm)])]
        for algorithm, (kind, rows) in product(STUDIES, kinds.items())
    ]
    report.table("calibration", ["study and question", *header], [*rows, ["all", *shares(answers)]])

    groups = answers.groupby(["question", "algorithm"], sort=False)
    rows = [[*key, *shares(group), group.width.median()] for key, group in groups]
    rows.sort(key=lambda row: list(QUESTIONS).index(row[0]))
    rows = [[*row[:-1], "" if np.isnan(row[-1]) else row[-1]] for row in rows]
    report.table("calibration_questions", ["question", "algorithm", *header, "median width"], rows)

    rows = [[*key, *shares(group)] for key, group in by_feature(answers).groupby(["features", "algorithm"])]
    report.table("calibration_features", ["feature", "algorithm", *header], rows)
    if not report.quick:
        rows = worst_cells(answers, FIRST_SEED + max(STUDIES.values()))
        report.table("calibration_worst", ["cell", "studies", "silent misses (%)"], rows)


if __name__ == "__main__":
    Report(__doc__, [calibration])
