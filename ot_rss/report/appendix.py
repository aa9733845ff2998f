"""What a checker needs to repeat a study: its seed, its TOML file, and every run."""

import numpy as np
import openturns as ot

from ot_rss._support.convert import random_generator, seeded
from ot_rss.report import markup
from ot_rss.result.units import labelled, unit_of
from ot_rss.state.study_state import StudyState

# The seeds that are tried, to find the one that a script has set.
_USUAL_SEEDS = (*range(3000), 12345, 123456)
_MOST_RUNS = 1000
_MOST_FAILURES = 100
# A page holds so many columns of numbers, and the appendix has at most so many tables of them.
_COLUMNS, _MOST_TABLES = 6, 5


def seed_of(study: StudyState) -> int | None:
    """Return the seed of the study. OpenTURNS does not tell a script's, but one that gives this design is the same."""
    if study.seed is not None:
        return study.seed
    own = study.plan.designs[0].state["seed"][0]
    draws = len(study.runs.input_names) + 1  # a design may draw one number for each input before its own seed
    with seeded(0):
        for seed in _USUAL_SEEDS:
            ot.RandomGenerator.SetSeed(seed)
            if own in random_generator().integers(2**62, size=draws):
                return seed
    return None


def how_to_repeat(study: StudyState, seed: int | None) -> str:
    """Return what it takes to get the same runs again."""
    if study.origin.get("script"):
        steps = (
            f"Run the script that loaded the file {study.origin['file']}, which is below. That script may have changed "
            "its settings. Those that count are under the heading The method."
        )
    elif study.origin:
        steps = f"Put the file {study.origin['file']}, which is below, beside the deck. Then give it to ot-rss run."
    elif seed is not None:
        steps = f"Run the script of the study, with the seed {seed} of OpenTURNS set just before the study begins."
    else:
        steps = "The seed is not known, so a new study would take other points. The study file holds all of these."
    notes = [
        steps,
        "The same versions give the same runs, unless the study was asynchronous, or its question or its deck changed "
        "on the way. Its answers should then still agree within the intervals. Any one run can be made again from its "
        "inputs in the appendix.",
    ]
    return markup.paragraphs(notes) + markup.listing(study.origin.get("text", ""))


def table_of_runs(study: StudyState, columns: list[int]) -> str:
    """Return each run with the inputs that vary. If the outputs are many, only those of these columns are shown."""
    runs = study.runs
    if not runs.size:
        return ""
    inputs = np.flatnonzero(np.ptp(runs.inputs, axis=0)).tolist()
    outputs = list(range(len(runs.output_names))) if len(runs.output_names) <= _COLUMNS else columns
    names = [runs.input_names[place] for place in inputs] + [runs.output_names[place] for place in outputs]
    values = np.hstack([runs.inputs[:, inputs], runs.outputs[:, outputs]])[:_MOST_RUNS]
    statuses = runs.statuses()

    tables = []
    for start in range(0, len(names), _COLUMNS)[:_MOST_TABLES]:
        part = slice(start, start + _COLUMNS)
        header = ["Run", *(labelled(name, unit_of(name, study.units)) for name in names[part])]
        rows = []
        for run, row in enumerate(values[:, part]):
            rows.append([str(run), *(statuses[run] if np.isnan(value) else f"{value:.7g}" for value in row)])
        tables.append(markup.table(header, rows, "runs", _MOST_RUNS))
    note = (
        "The runs have unequal weights, so their plain averages are not the answers. "
        "The command ot-rss export writes them with every column and digit."
    )
    return markup.paragraphs([note]) + "".join(tables)


def failed_runs(study: StudyState) -> str:
    """Return each failed run with its inputs and its cause, which quotes what the solver printed."""
    names = study.runs.input_names
    rows = []
    for run, cause in sorted(study.runs.failures.items()):
        inputs = [f"{name} = {value:.7g}" for name, value in zip(names[:30], study.runs.inputs[run], strict=False)]
        rows.append([str(run), ", ".join(inputs), cause])
    return markup.table(["Run", "Inputs", "Cause"], rows, "failures", _MOST_FAILURES)
