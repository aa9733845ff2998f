"""How well the forecast at a quarter of the way foretells the runs of a whole study."""

from common import GUIDED, PLAIN, Report, finished, over_seeds, study  # isort: skip

import numpy as np
from models import EVERY_MODEL
from other_traps import LONG_MEANS

import ot_rss

# Each with its width, in standard deviations of the output.
STATISTICS = {
    "mean": (ot_rss.Mean(), 0.02),
    "deviation": (ot_rss.StandardDeviation(), 0.05),
    "quantile": (ot_rss.Quantile(0.95), 0.1),
}


def forecast_and_truth(job):
    guided, name, label, seed = job
    model, (statistic, width) = (EVERY_MODEL | LONG_MEANS)[name], STATISTICS[label]

    def until(budget):
        return finished(
            study(
                model,
                [statistic],
                budget,
                seed,
                GUIDED if guided else PLAIN,
                MaximumAbsoluteWidth=width * model.deviation,
            )
        )

    needed = until(2048 if guided else 10**6).getCallsNumber()
    forecast = until(needed // 4).getForecast()
    return needed - needed // 4, *(forecast["runs"] if forecast else [np.nan] * 3)


def forecasts(report):
    plain = [(False, name, label) for name in EVERY_MODEL if name not in ("flood", "cubic J") for label in STATISTICS]
    rows = []
    # Before 24 runs no study can tell, so the guided ones are those that need about 100 or more.
    for kind, cases, seeds in (("plain", plain, 2), ("guided", [(True, name, "mean") for name in LONG_MEANS], 4)):
        outcomes = over_seeds(forecast_and_truth, cases[: 1 if report.quick else None], 1 if report.quick else seeds)
        left, low, likely, high = outcomes.reshape(-1, 4).T
        total = (left / 3 + likely) / (left * 4 / 3)
        shares = [
            (total >= 0.5) & (total <= 2),
            (likely >= left / 2) & (likely <= 2 * left),
            (low <= left) & (left <= high),
            np.isnan(likely),
        ]
        rows.append([kind, len(left), *(100 * each.mean() for each in shares)])
    report.table(
        "forecast",
        [
            "algorithm",
            "studies",
            "all runs within a factor of 2 (%)",
            "further runs within a factor of 2 (%)",
            "in the range (%)",
            "cannot tell (%)",
        ],
        rows,
    )


if __name__ == "__main__":
    Report(__doc__, [forecasts])
