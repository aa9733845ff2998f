"""How often each answer holds, on random models, for each algorithm, given statistic, feature and question.

With ``--quick`` it runs a seeded slice. Either way it ends with an error if a target is missed.
"""

from common import PLAIN, Report, finished, resumable  # isort: skip

import contextlib
import io
import sys
import warnings
from itertools import product

import numpy as np
import openturns as ot
import pandas as pd
from calibration_questions import GIVEN_STATISTIC, QUESTIONS
from calibration_studies import GIVEN, Case, features_of
from scipy import stats

VERDICTS = COVERED, WARNED, REFUSED, MISSED = "covered", "warned", "refused", "silent miss"
# Models of lower seeds were looked at while the method was made.
FIRST_MODEL = 33_000
STUDIES, SLICE = {"guided": 860, "plain": 400}, {"guided": 96, "plain": 48}
# The further guided studies of each feature that is a method of its own.
OF_METHODS, SLICE_OF_METHODS = (
    {"coarse model": 120, "runs in any order": 120},
    {"coarse model": 8, "runs in any order": 8},
)
# A cell is judged once it has so many studies.
FULL_CELL = 100
# The targets: silent misses in all and in any cell, and answers of a sound study that are warned of or refused.
MOST_MISSES, MOST_IN_A_CELL, MOST_GIVEN_WITHHELD, MOST_OTHERS_WITHHELD = 0.05, 0.10, 0.05, 0.25
# The terms of the error budget back each other up, so the loss of one seldom takes the guided misses past 5%.
# They must therefore stay below about twice their measured rate, which is three standard errors of the slice.
MOST_GUIDED_MISSES = 0.025
# The stopping guard must spare a plain study this share of the misses that Student's interval has.
LEAST_SPARED = 0.02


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
    width = (answer.upper - answer.lower) / answer.unit if answer.unit else np.nan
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


def chances_to_miss(job):
    """Return the chance that an interval of a plain study misses the mean of pure noise, and that Student's does.

    The true standard error is known, so no miss needs to be counted. Both come from the same eight designs, at each
    power of two. Ours differs by the stopping guard, which widens an interval that is narrow by luck.
    """
    ot.RandomGenerator.SetSeed(job[0])
    noise = ot.PythonFunction(1, 1, func_sample=lambda x: 2**0.5 * np.sin(1e7 * np.square(np.array(x) + 1)))
    algorithm = PLAIN(noise, ot.Uniform(0.0, 1.0))
    algorithm.setMaximumCallsNumber(8192)
    result, sizes = finished(algorithm), 2 ** np.arange(9, 14)
    _, lower, upper = (dict(np.array(curve.getData()).tolist()) for curve in result.drawConvergence().getDrawables())
    ours = [(upper[size] - lower[size]) / 2 for size in sizes]
    outputs = np.ravel(result.getOutputSample())
    student = [stats.t.ppf(0.975, 7) * stats.sem(outputs[:size].reshape(-1, 8).mean(axis=0)) for size in sizes]
    return 2 * stats.norm.sf(np.array([ours, student]) * np.sqrt(sizes)).mean(axis=1)


def too_many(flags, rate):
    """Return whether so many flags are set that, at this rate, chance would give them once in a hundred times."""
    return flags.sum() > stats.binom.ppf(0.99, len(flags), rate)


def missed_targets(answers):
    """Return the name of each target that these answers miss by more than chance explains."""
    is_missed, is_withheld = answers.verdict == MISSED, answers.verdict.isin([WARNED, REFUSED])
    is_given = answers.question == GIVEN_STATISTIC
    checks = {
        "silent misses": is_missed.mean() > MOST_MISSES,
        "silent misses of guided studies": is_missed[answers.algorithm == "guided"].mean() > MOST_GUIDED_MISSES,
        "given statistics withheld": too_many(is_withheld[answers.sound & is_given], MOST_GIVEN_WITHHELD),
        "other questions withheld": is_withheld[answers.sound & ~is_given].mean() > MOST_OTHERS_WITHHELD,
    }
    for cell, group in answers.groupby(["algorithm", "question"]):
        checks[f"silent misses of {cell}"] = too_many(group.verdict == MISSED, MOST_MISSES)
    for cell, group in by_feature(answers).groupby(["algorithm", "features", "question"]):
        checks[f"silent misses of {cell}"] = too_many(group.verdict == MISSED, MOST_IN_A_CELL)
    return [name for name, is_over in checks.items() if is_over]


def calibration(report):
    counts = SLICE if report.quick else STUDIES
    jobs = [job for kind, count in counts.items() for job in drawn_jobs(kind, range(FIRST_MODEL, FIRST_MODEL + count))]
    for turn, (feature, count) in enumerate((SLICE_OF_METHODS if report.quick else OF_METHODS).items()):
        first = FIRST_MODEL + 1000 + 200 * turn
        jobs += drawn_jobs("guided", range(first, first + count), feature=feature)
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
        rows = worst_cells(answers, FIRST_MODEL + max(STUDIES.values()))
        report.table("calibration_worst", ["cell", "studies", "silent misses (%)"], rows)

    ours, student = resumable(chances_to_miss, [(FIRST_MODEL + seed,) for seed in range(200)]).mean(axis=0)
    print(f"\nOn pure noise, {ours:.2%} of the plain intervals miss, and {student:.2%} of Student's.")
    if missed := missed_targets(answers) + ["the stopping guard"] * bool(ours > (1 - LEAST_SPARED) * student):
        sys.exit(f"The calibration misses these targets: {'; '.join(missed)}")


if __name__ == "__main__":
    Report(__doc__, [calibration])
