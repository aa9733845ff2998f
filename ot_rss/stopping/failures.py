"""When failed runs end a study, and whether they can be taken as random."""

import numpy as np
from scipy import stats

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.statistics import Event, Statistic
from ot_rss.state.failure_policy import unknown_as_event
from ot_rss.stopping.progress import Progress

# In widths: an interval that about four times the runs would mend, and what failed runs may take.
_WITHIN_REACH, _MOST_TAKEN = 2.0, 0.8
_NO_CONFIDENCE = 1e-3
_PERMUTATIONS, _MOST_RUNS = 1999, 2048
#: Failures that are random draw a warning in this share of studies.
FALSE_ALARMS = 0.01


def hold_back(strict: Progress, given_success: Progress, as_if_random: Progress, size: int) -> bool:
    """Whether failed runs keep a study from converging, and more runs would not help.

    A few may be accidents, so the study first gets all else that it needs. It also goes on while the result given
    success is within reach.
    """
    statistics = strict.goal.statistics
    failed = strict.failures(size).systematic
    if strict.may_regain_estimates(size):
        return False
    few = failed.sum() < SETTINGS.many_failures
    if not any(_is_hopeless(strict, size, statistic, few) for statistic in statistics):
        return given_success.converged(size) and any(_no_room(strict, size, each) for each in statistics)
    outage = failed[-SETTINGS.many_failures :].all()  # which has its own limit
    enough = size >= max(SETTINGS.fewest_runs, strict.goal.minimum)
    ready = as_if_random.converged(size) if few else enough and not outage
    return given_success.converged(size) or (ready and given_success.excess(size) > _WITHIN_REACH)


def _is_hopeless(strict: Progress, size: int, statistic: Statistic, few: bool) -> bool:
    """Whether it has no estimate, or the region where runs fail is surely larger than its width can afford."""
    unmet = strict.unmet(size, statistic)
    if np.isnan(strict.latest(size, statistic).estimate)[unmet].any():
        return True
    failures, of_event = strict.failures(size), isinstance(statistic, Event)
    if few or not unmet.any() or not failures.hiding(of_event).any():
        return False
    policy = strict.goal.failure_policy
    hidden = strict.failing(size, unknown_as_event(policy)).lower[0]
    if of_event and failures.event.any():
        hidden -= strict.failing(size, policy).upper[0]
    return bool(hidden > 2 * strict.affordable_mass(size, statistic))


def _no_room(strict: Progress, size: int, statistic: Statistic) -> bool:
    """Whether the failed runs take up most of the width, even once more runs have placed their region exactly."""
    # At a level near 0, nothing is left of an interval but the likeliest effect of that region.
    taken = strict.bounds(size, statistic, _NO_CONFIDENCE, strict.goal.method).width
    return bool((taken > _MOST_TAKEN * strict.target(size, statistic))[strict.unmet(size, statistic)].any())


def clustering(scores: Array, failed: Array, outputs: Array) -> tuple[float, int | None]:
    """The p-value of a permutation test that failures have nothing to do with the inputs, and the input most to blame.

    It looks at each input, at its distance from its centre, along the trend of the first output, and at neighbours.
    """
    scores, failed, outputs = scores[-_MOST_RUNS:], failed[-_MOST_RUNS:], outputs[-_MOST_RUNS:, 0]
    if failed.sum() < 2 or failed.all():
        return 1.0, None
    known = ~np.isnan(outputs)
    regressors = np.column_stack([scores, np.ones(len(scores))])[known]
    trend = np.linalg.lstsq(regressors, stats.rankdata(outputs[known]), rcond=None)[0]
    along, squares = scores @ trend[:-1], np.square(scores).sum(axis=1)
    features = stats.norm.ppf(
        stats.rankdata(np.column_stack([scores, np.abs(scores), squares, along]), axis=0) / (len(scores) + 1)
    )
    distances = squares[:, None] + squares - 2 * scores @ scores.T
    np.fill_diagonal(distances, np.inf)
    neighbours = np.argsort(distances, axis=1)[:, :3]
    rng = np.random.default_rng(0)
    labels = np.vstack([failed, rng.permuted(np.tile(failed, (_PERMUTATIONS, 1)), axis=1)])
    together = (labels[:, neighbours] & labels[:, :, None]).sum(axis=(1, 2))
    sums = labels @ features
    signals = np.column_stack(
        [
            np.abs(sums - sums.mean(axis=0)) / (sums.std(axis=0) + 1e-12),
            (together - together.mean()) / (together.std() + 1),
        ]
    )
    strongest, blamed = signals.max(axis=1), int(signals[0].argmax())
    return float((strongest >= strongest[0]).mean()), blamed % scores.shape[1] if blamed < 2 * scores.shape[1] else None
