"""Where guided studies of moments and quantiles stop, and whether their intervals hold there."""

from common import GUIDED, Report, finished, judged, over_seeds, study  # isort: skip

import numpy as np
from models import EVERY_MODEL
from other_traps import OTHER_TRAPS

import ot_rss

MEAN = ot_rss.Mean()
# Each with its width, in standard deviations of the output.
STATISTICS = {
    "mean": (MEAN, 0.05),
    "deviation": (ot_rss.StandardDeviation(), 0.1),
    "99% quantile": (ot_rss.Quantile(0.99), 0.3),
}
BUDGET = 256
INFINITE = {("flood", "deviation")}
HEAVY_TAILED = {"flood", "cubic F", "cubic J", "rare count", "contact gap", "fatigue"}
JUDGED = EVERY_MODEL | OTHER_TRAPS


def stop(model, statistic, width, budget, seed):
    result = finished(study(model, [statistic], budget, seed, GUIDED, MaximumAbsoluteWidth=width))
    return result.getCallsNumber(), *judged(result, statistic, model.truth(statistic))[:2], result.hasConverged()


def stop_of_statistic(job):
    name, label, seed = job
    model, (statistic, width) = JUDGED[name], STATISTICS[label]
    return stop(model, statistic, width * model.deviation, BUDGET, seed)


def coverage(report):
    names = ["cubic A"] if report.quick else list(JUDGED)
    cases = [(name, label) for name in names for label in STATISTICS if (name, label) not in INFINITE]
    outcomes = dict(zip(cases, over_seeds(stop_of_statistic, cases, 1 if report.quick else 8), strict=True))

    def cells(name, label):
        if (name, label) in INFINITE:
            return ["infinite", ""]
        runs, covered, warned, _ = outcomes[name, label].T
        return [int(np.median(runs)), int(((1 - covered) * (1 - warned)).sum())]

    rows = [[name, *(cell for label in STATISTICS for cell in cells(name, label))] for name in names]
    header = ["model", *(cell for label in STATISTICS for cell in (f"{label}: runs", "silent misses"))]
    report.table("guided_coverage", header, rows)
    _, covered, _, converged = np.vstack(list(outcomes.values())).T
    light = np.vstack([table for (name, _), table in outcomes.items() if name not in HEAVY_TAILED])
    summary = [len(covered), 100 * covered.mean(), int(converged.sum()), 100 * covered[converged > 0].mean()]
    header = ["studies", "covered (%)", "converged", "of those, covered (%)", "light tails: warned (%)"]
    report.table("guided_coverage_summary", header, [[*summary, 100 * light[:, 2].mean()]])


if __name__ == "__main__":
    Report(__doc__, [coverage])
