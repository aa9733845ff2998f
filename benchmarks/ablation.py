"""Runs and silent misses of the guided method without each allowance, fixed share and surrogate option."""

from common import GUIDED, Report, finished, judged, over_seeds, study  # isort: skip

import dataclasses

import numpy as np
from models import EVERY_MODEL
from other_traps import OTHER_TRAPS
from rare_problems import FAILURE, TRAPS, problems
from scipy import stats

import ot_rss
from ot_rss._settings import SETTINGS
from ot_rss.guided import error_budget

MODELS = EVERY_MODEL | OTHER_TRAPS
MOMENTS = ["yield kink", "far cliff", "narrow peak", "contact gap", "load cases", "glitches", "borehole", "resonance"]
TAILS = ["RP22", "RP33", "RP57", "RP107", "hidden steep mode", "island", "yes or no", "shock count"]
# A setting with the value that switches it off, or a term of the error budget.
VARIANTS = {
    "nothing": {},
    **{f"term: {name}": name.replace(" ", "_") for name in error_budget.CAUSES if name != "failed runs"},
    "unplaced events": "unplaced_event",
    "surprise": {"most_surprise": 1.0},
    "least gap behind a jump": {"jump_gap": 0.0},
    "defensive share": {"defensive_share": 1e-3},
    "exploring share": {"exploring_share": 0.0},
    "twins": {"twin_oddity": np.inf},
    "shorter last stage": {"shrinking_rate": 0.0},
    "design points": {"design_point_budget": 0},
    "other scales": {"rescaling": False},
    "ridges": {"most_ridge_inputs": 0},
    "local calibration": {"local_calibration": False},
    "distrust": {"distrust": 0.0},
}
_DEFAULTS, _TERMS = dataclasses.asdict(SETTINGS), dict(vars(error_budget))


def switch_off(variant):
    """For this process, until the next call."""
    change = VARIANTS[variant]
    for name, value in (_DEFAULTS | (change if isinstance(change, dict) else {})).items():
        object.__setattr__(SETTINGS, name, value)
    vars(error_budget).update(_TERMS)
    if isinstance(change, str):
        setattr(error_budget, change, lambda *arguments: 0 * _TERMS[change](*arguments))


def outcome(job):
    variant, name, seed = job
    switch_off(variant)
    if name in TAILS:
        model, statistic, width = (problems() | TRAPS)[name], FAILURE, {"MaximumRelativeWidth": 0.2}
    else:
        model, statistic = MODELS[name], ot_rss.Mean()
        width = {"MaximumAbsoluteWidth": 0.05 * model.deviation}
    result = finished(study(model, [statistic], 256, seed, GUIDED, **width))
    covered, warned, _ = judged(result, statistic, model.truth(statistic))
    return result.getCallsNumber(), not (covered or warned or result.getSuspectRuns())


def ablation(report):
    variants = ["nothing", "term: pool"] if report.quick else list(VARIANTS)
    names, seeds = (["resonance", "RP22"], 1) if report.quick else (MOMENTS + TAILS, 3)
    outcomes = over_seeds(outcome, [(variant, name) for variant in variants for name in names], seeds)
    outcomes = outcomes.reshape(len(variants), 2, -1, 2)  # variant, moments or tails, study, figure
    runs, misses = stats.gmean(outcomes[..., 0], axis=2), outcomes[..., 1].sum(axis=2)
    rows = [[each, a[0], b[0], a[1], b[1]] for each, a, b in zip(variants, runs / runs[0], misses, strict=True)]
    silent = f"silent misses of {outcomes.shape[2]}"
    report.table("ablation", ["switched off", "means: runs", silent, "probabilities: runs", silent], rows)


if __name__ == "__main__":
    Report(__doc__, [ablation])
