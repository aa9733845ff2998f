"""The inputs and the method of a study, in words."""

from itertools import combinations

import numpy as np
from scipy import stats

from ot_rss.experiments.quick import QuickTransform
from ot_rss.report import markup
from ot_rss.result.study_result import StudyResult
from ot_rss.result.units import labelled, unit_of
from ot_rss.state.failure_policy import FailurePolicy
from ot_rss.state.study_state import StudyState

_DESIGNS = {
    "sobol": "refined stratified sampling, with Sobol' points",
    "random": "refined stratified sampling, with random points",
    "stratified": "sampling in fixed strata",
    "hierarchical_lhs": "a Latin hypercube that is refined",
    "replicated_lhs": "repeated Latin hypercubes",
    "lattice_lhs": "a Latin hypercube on a folded lattice",
}
_INTERVALS = {
    "replicates": "the spread among eight independent designs",
    "pairs": "the differences between neighbouring runs",
    "bootstrap": "resampling the runs",
}
_MEANINGS = {
    "unknown": "could have had any output",
    "event": "counts as the event of each probability",
    "random": "is taken to be random, and is left out",
}


def model(study: StudyState) -> str:
    """Return what the model is, and what a coarse one has that differs."""
    if not study.model_facts:
        return markup.paragraphs(["The study file does not say which model made the runs."])
    page = markup.table([], study.model_facts, "facts", most=len(study.model_facts))
    if study.coarse and study.coarse.made:
        differences = [row for row in study.coarse_facts if row not in study.model_facts]
        cost = ["Cost of a run", f"{study.coarse.cost:.3g} of a main run"]
        page += markup.heading("Where the coarse model differs") + markup.table([], [*differences, cost], "facts")
    return page


def inputs(study: StudyState) -> str:
    names, law = study.runs.input_names, study.tables
    laws = study.laws or ["not recorded"] * len(names)
    moments = [table.mean_and_deviation() for table in law.tables] if law else []
    rows = []
    for place, (name, words) in enumerate(zip(names, laws, strict=False)):
        mean, deviation = moments[place] if moments else (np.nan, np.nan)
        # Either may be no more than the rounding of the other.
        if abs(mean) <= 1e-9 * deviation:
            mean = 0.0
        if deviation <= 1e-13 * abs(mean):
            deviation = 0.0
        cells = [f"{value + 0.0:.5g}" if moments else "not recorded" for value in (mean, deviation)]
        rows.append([labelled(name, unit_of(name, study.units)), "constant" if deviation == 0 else words, *cells])
    dependence = [f"The inputs are dependent: {words}." for words in laws[len(names) :]]
    correlations = _correlations(law, names) if law else []
    if not dependence and study.laws and not laws[0].startswith("part of"):
        dependence = ["The inputs are independent."]
    elif correlations:
        dependence = []  # their table says it better
    return (
        markup.table(["Input", "Law", "Mean", "Standard deviation"], rows, most=len(rows))
        + markup.paragraphs(dependence)
        + markup.table(["Correlated inputs", "Rank correlation"], correlations)
    )


def _correlations(law: QuickTransform, names: list[str]) -> list[list[str]]:
    """Spearman's, of the copula."""
    dependence = law.dependence
    if dependence.copula is None:
        return []
    if dependence.cholesky is not None:
        ranks = 6 / np.pi * np.arcsin(dependence.cholesky @ dependence.cholesky.T / 2)
    else:
        scores = stats.norm.ppf(stats.qmc.Sobol(law.dimension, seed=0).random(2**13))
        ranks = np.corrcoef(stats.rankdata(dependence.correlated(scores), axis=0).T)
    pairs = [(a, b) for a, b in combinations(range(law.dimension), 2) if abs(ranks[a, b]) >= 0.005]
    return [[f"{names[law.axes[a]]} and {names[law.axes[b]]}", f"{ranks[a, b]:.2f}"] for a, b in pairs]


def _policy(policy: FailurePolicy) -> str:
    if isinstance(policy, str):
        return f"A failed run {_MEANINGS[policy]}."
    by_cause = [f'A failed run whose cause matches "{pattern}" {_MEANINGS[each]}.' for pattern, each in policy.items()]
    return " ".join([*by_cause, f"Any other {_MEANINGS['unknown']}."])


def method(study: StudyState, result: StudyResult) -> list[str]:
    goal, plan = study.goal, study.plan
    design = "plain Monte Carlo sampling" if plan.designs[0].independent else _DESIGNS[plan.layout_name]
    plain = f"The inputs were chosen by {design}. The intervals come from {_INTERVALS[goal.method]}."
    used = result._analysis.method_in_words(plain)
    widths = {"a relative width": goal.relative_width, "an absolute width": goal.absolute_width}
    asked = " or ".join(f"{kind} of {width}" for kind, width in widths.items() if width is not None) or "no width"
    least = f"at least {goal.minimum:,} and " if goal.minimum else ""
    derived = [f"{name} is computed from the outputs of the model." for name in study.runs.derived_names]
    return [
        used,
        f"The study asked for {asked}, in {least}at most {goal.budget:,} runs. {_policy(goal.failure_policy)}",
        *derived,
    ]
