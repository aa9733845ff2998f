"""Runs and silent misses of the guided method without each allowance, fixed share and surrogate option."""

from common import GUIDED, Report, finished, judged, over_seeds, study  # isort: skip

import calibration
import hard_solvers
import numpy as np
import openturns as ot
from calibration_questions import GIVEN_STATISTIC, QUESTIONS
from models import EVERY_MODEL, Model
from other_traps import OTHER_TRAPS
from rare_problems import FAILURE, TRAPS, problems
from scipy import stats
from switches import switched_off

import ot_rss
from ot_rss.estimation import intervals, ties
from ot_rss.guided import error_budget, odd_runs

MODELS = EVERY_MODEL | OTHER_TRAPS
MOMENTS = ["yield kink", "far cliff", "narrow peak", "contact gap", "load cases", "glitches", "borehole", "resonance"]
TAILS = ["RP22", "RP33", "RP57", "RP107", "hidden steep mode", "island", "yes or no", "shock count"]
GENERAL = {
    "nothing": {},
    "term: observed errors": (error_budget, "observed_errors"),
    "term: expected errors": (error_budget, "expected_errors"),
    "term: pool": (error_budget, "pool"),
    "term: revision": (error_budget, "revision"),
    "term: unseen regions": (error_budget, "unseen_regions"),
    "term: glitches": (error_budget, "glitches"),
    "unplaced events": (error_budget, "unplaced_event"),
    "surprise": {"most_surprise": 1.0},
    "defensive share": {"defensive_share": 1e-3},
    "exploring share": {"exploring_share": 0.0},
    "twins": {"twin_oddity": np.inf},
    "shorter last stage": {"shrinking_rate": 0.0},
    "other scales": {"rescaling": False},
    "ridges": {"most_ridge_inputs": 0},
    "local calibration": {"local_calibration": False},
}
# These act only on some models, so each has its own case and its own number of seeds. A case is one of the hard
# solvers, or random models: their algorithm, given statistic, features and question.
FAR_TAIL = ("guided", "mean", (), "far tail")
CATEGORY = ("guided", "tail", ("discrete input",), GIVEN_STATISTIC)
BORDER = ("guided", "tail", ("failures as event",), GIVEN_STATISTIC)
SKEWED = ("guided", "mean", (), "mean, if an input is skewed")
EXACT_CURVE = "any point of the exceedance curve of a straight line"
CHANCE_TIE = "a straight line, compared with the output of a run"
CORNER = "a failing corner of a square, as part of the event"
SPECIAL = {
    "term: odd runs": ((error_budget, "odd_runs"), "the oblique cliff", 40),
    "remembered jump": ((odd_runs, "remembered_jump"), "the oblique cliff", 40),
    "unplaced cliff": ((odd_runs, "unplaced_cliff"), "random cliffs", 80),
    "upsets": ((error_budget, "upsets"), "random cliffs in a tail", 40),
    "strays": ({"stray_factor": 0.0}, "random steps in a tail", 40),
    "clearance of ties": ({"tie_clearance": 0.0}, "random ties", 40),
    "blurred ties": ((error_budget, "blurred_ties"), "random plateaus", 40),
    "blurred ties, by chance": ((error_budget, "blurred_ties"), CHANCE_TIE, 40),
    "grid": ((ties, "grid_step"), "random rounding", 40),
    "significant digits": ((ties, "step_of_digits"), "random significant digits", 40),
    "design points": ({"design_point_budget": 0}, "first passage, by parts", 2),
    "normals on rare values": ({"rare_category": 0.0}, CATEGORY, 60),
    "weights by points": ({"untended_share": np.inf}, FAR_TAIL, 60),
    "weights by points, under another law": ({"heavier_ratio": np.inf}, SKEWED, 60),
    "resolution of the pool": ((error_budget, "pool_resolution"), EXACT_CURVE, 40),
    "bisecting share": ({"bisecting_share": 0.0}, "a failing half-space", 10),
    "bends and ripples": ({"border_bend": 0.0, "border_ripple": 0.0}, "a failing band", 10),
    "caution": ({"border_caution": 0.0}, BORDER, 60),
    "probes": ({"probed_failures": 0}, BORDER, 60),
    "thin border": ({"least_border_candidates": 0.0}, CORNER, 40),
    "moved mass": ((intervals, "_moved_mass"), ("plain", "mean", (), "mean, if an input is skewed"), 100),
}
SWITCHES = GENERAL | {name: switch for name, (switch, _, _) in SPECIAL.items()}


def of_named_model(job):
    part, name, seed = job
    if name in TAILS:
        model, statistic, width = (problems() | TRAPS)[name], FAILURE, {"MaximumRelativeWidth": 0.2}
    else:
        model, statistic = MODELS[name], ot_rss.Mean()
        width = {"MaximumAbsoluteWidth": 0.05 * model.deviation}
    with switched_off(SWITCHES[part]):
        result = finished(study(model, [statistic], 256, seed, GUIDED, **width))
        covered, warned, _ = judged(result, statistic, model.truth(statistic))
        return result.getCallsNumber(), not (covered or warned or result.getSuspectRuns())


def general(report):
    parts = ["nothing", "term: pool"] if report.quick else list(GENERAL)
    names, seeds = (["resonance", "RP22"], 1) if report.quick else (MOMENTS + TAILS, 2)
    outcomes = over_seeds(of_named_model, [(part, name) for part in parts for name in names], seeds)
    outcomes = outcomes.reshape(len(parts), 2, -1, 2)  # part, moments or tails, study, figure
    runs, misses = stats.gmean(outcomes[..., 0], axis=2), outcomes[..., 1].sum(axis=2)
    rows = [[each, a[0], b[0], a[1], b[1]] for each, a, b in zip(parts, runs / runs[0], misses, strict=True)]
    silent = f"silent misses of {outcomes.shape[2]}"
    report.table("ablation", ["switched off", "means: runs", silent, "probabilities: runs", silent], rows)


def is_curve_missed(seed):
    """Return whether the interval of an exceedance curve misses anywhere. Only the pool can err here."""
    result = finished(study(Model(lambda x: x[:, 0], ot.Normal()), [ot_rss.Mean()], 32, seed, GUIDED))
    curves = {curve.getLegend(): np.array(curve.getData()).T for curve in result.drawExceedance().getDrawables()}
    (at_lower, lower), (at_upper, upper) = curves[""], curves["95% interval"]
    return (lower > stats.norm.sf(at_lower)).any() or (upper < stats.norm.sf(at_upper)).any()


def with_failing_corner(seed):
    """Return whether the interval misses, and its width. So many runs place this border very precisely."""
    square = ot.JointDistribution([ot.Uniform(0, 1)] * 2)
    model = Model(lambda x: np.where(x[:, 1] > x[:, 0] + 0.5, np.nan, x[:, 0]), square)
    above, truth = ot_rss.Probability(ot.Greater(), 0.7), 0.3 + 1 / 8
    result = finished(study(model, [above], 256, seed, GUIDED, FailedRunPolicy="event"))
    covered, _, width = judged(result, above, truth)
    return not covered, width / truth


def at_output_of_run(seed):
    """Return whether the interval misses, and its width, when the threshold is the output of the first run."""
    result = finished(study(Model(lambda x: x[:, 0], ot.Normal()), [ot_rss.Mean()], 32, seed, GUIDED))
    threshold = result.getOutputSample()[0, 0]
    truth = stats.norm.sf(threshold)
    covered, _, width = judged(result, ot_rss.Probability(ot.Greater(), threshold), truth)
    return not covered, width / truth


def of_own_case(job):
    part, case, seed = job
    with switched_off(SWITCHES[part]):
        return outcome(case, seed)


def outcome(case, seed):
    """Return the runs, whether the interval missed in silence, and for some cases its width."""
    if case == CHANCE_TIE:
        return 32, *at_output_of_run(seed)
    if case == EXACT_CURVE:
        return 32, is_curve_missed(seed), np.nan
    if case == CORNER:
        return 256, *with_failing_corner(seed)
    if isinstance(case, str):
        runs, _, covered, *_ = hard_solvers.outcome((case, seed))
        return runs, not covered, np.nan
    *kind, question = case
    random_case = calibration.Case(*kind, seed)
    result = random_case.result()
    verdict, width = calibration.verdict_of(QUESTIONS[question], random_case, result) or (None, np.nan)
    return result.getCallsNumber(), verdict == calibration.MISSED, width


def special(report):
    rows = []
    for part in ["resolution of the pool", "moved mass"] if report.quick else SPECIAL:
        _, case, seeds = SPECIAL[part]
        both = over_seeds(of_own_case, [("nothing", case), (part, case)], 1 if report.quick else seeds)
        label = case if isinstance(case, str) else f"{case[0]} {', '.join([case[1], *case[2]])}: {case[3]}"
        runs, misses = stats.gmean(both[..., 0], axis=1).round(), both[..., 1].sum(axis=1)
        widths = ["", ""] if np.isnan(both[..., 2]).all() else np.nanmedian(both[..., 2], axis=1)
        rows.append([part, label, both.shape[1], *runs, *misses, *widths])
    figures = [f"{figure} {way}" for figure in ("runs", "silent misses", "width") for way in ("with", "without")]
    report.table("ablation_special", ["part", "case", "studies", *figures], rows)


if __name__ == "__main__":
    Report(__doc__, [special, general])
