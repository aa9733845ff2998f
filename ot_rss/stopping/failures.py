"""When failed runs end a study, and whether they can be taken as random."""

import numpy as np
from scipy import stats

from ot_rss._support.settings import SETTINGS
from ot_rss._support.validate import Array
from ot_rss.estimation.statistics import Event, Statistic
from ot_rss.state.failure_policy import unknown_as_event
from ot_rss.stopping.progress import Progress

# An interval that is at most so many times too wide is within reach: about four times the runs would mend it.
_WITHIN_REACH = 2.0
# The share of the wanted width that failed runs may take.
_MOST_TAKEN = 0.8
_NO_CONFIDENCE = 1e-3
_PERMUTATIONS = 1999
_MOST_RUNS = 2048
_NEIGHBOURS = 3
#: Failures that are random draw a warning in this share of studies.
FALSE_ALARMS = 0.01


def hold_back(strict: Progress, given_success: Progress, as_if_random: Progress, size: int) -> bool:
    """Return whether failed runs keep a study from converging, and more runs would not help.

    The arguments are three views of the study: under its own policy, given success, and as if all failures were random.
    A few failures may be accidents, so the study first gets all else that it needs. It also goes on while the result
    given success is within reach.
    """
    if strict.may_regain_estimates(size):
        return False
    statistics = strict.goal.statistics
    failed = strict.failures(size).systematic
    are_few = failed.sum() < SETTINGS.many_failures
    if not any(_is_hopeless(strict, size, statistic, are_few) for statistic in statistics):
        return given_success.converged(size) and any(_no_room(strict, size, each) for each in statistics)

    if given_success.converged(size):
        return True
    if are_few:
        is_ready = as_if_random.converged(size)
    else:
        is_outage = failed[-SETTINGS.many_failures :].all()  # which has its own limit
        is_ready = size >= max(SETTINGS.fewest_runs, strict.goal.minimum) and not is_outage
    return is_ready and given_success.excess(size) > _WITHIN_REACH


def _is_hopeless(strict: Progress, size: int, statistic: Statistic, are_few: bool) -> bool:
    """Return whether a statistic has no estimate, or the failing region is surely larger than its width can afford."""
    unmet = strict.unmet(size, statistic)
    if np.isnan(strict.latest(size, statistic).estimate)[unmet].any():
        return True
    failures = strict.failures(size)
    of_event = isinstance(statistic, Event)
    if are_few or not unmet.any() or not failures.hiding(of_event).any():
        return False

    policy = strict.goal.failure_policy
    least_hidden = strict.failing(size, unknown_as_event(policy)).lower[0]
    if of_event and failures.event.any():
        least_hidden -= strict.failing(size, policy).upper[0]
    return bool(least_hidden > 2 * strict.affordable_mass(size, statistic))


def _no_room(strict: Progress, size: int, statistic: Statistic) -> bool:
    """Return whether the failed runs take up most of the width, even once more runs have placed their region."""
    # At a level near 0, nothing is left of an interval but the likeliest effect of that region.
    taken = strict.bounds(size, statistic, _NO_CONFIDENCE, strict.goal.method).width
    is_full = taken > _MOST_TAKEN * strict.target(size, statistic)
    return bool(is_full[strict.unmet(size, statistic)].any())


def clustering(scores: Array, failed: Array, outputs: Array) -> tuple[float, int | None]:
    """Test whether failures have nothing to do with the inputs. Return the p-value, and the input most to blame if any.

    This is a permutation test of the strongest of several signals (Westfall and Young, 1993). Each feature of the runs
    gives one signal, and the number of failed runs that are neighbours gives another.
    """
    scores = scores[-_MOST_RUNS:]
    failed = failed[-_MOST_RUNS:]
    if failed.sum() < 2 or failed.all():
        return 1.0, None

    # The first row says which runs failed, and each of the others shuffles that.
    shuffled = np.random.default_rng(0).permuted(np.tile(failed, (_PERMUTATIONS, 1)), axis=1)
    labels = np.vstack([failed, shuffled])
    sums = labels @ _features(scores, outputs[-_MOST_RUNS:, 0])
    of_features = np.abs(sums - sums.mean(axis=0)) / (sums.std(axis=0) + 1e-12)
    failed_pairs = (labels[:, _neighbours(scores)] & labels[:, :, None]).sum(axis=(1, 2))
    of_neighbours = (failed_pairs - failed_pairs.mean()) / (failed_pairs.std() + 1)

    signals = np.column_stack([of_features, of_neighbours])
    strongest = signals.max(axis=1)
    p_value = float((strongest >= strongest[0]).mean())
    blamed = int(signals[0].argmax())
    inputs = scores.shape[1]
    if blamed >= 2 * inputs:
        return p_value, None
    return p_value, blamed % inputs


def _features(scores: Array, output: Array) -> Array:
    """Return the features of each run, as the normal scores of their ranks.

    They are each input, each input's distance from its centre, the run's own distance, and the trend of the output.
    """
    known = ~np.isnan(output)
    regressors = np.column_stack([scores, np.ones(len(scores))])
    slopes = np.linalg.lstsq(regressors[known], stats.rankdata(output[known]), rcond=None)[0][:-1]
    features = np.column_stack([scores, np.abs(scores), np.square(scores).sum(axis=1), scores @ slopes])
    return stats.norm.ppf(stats.rankdata(features, axis=0) / (len(scores) + 1))


def _neighbours(scores: Array) -> Array:
    """Return the nearest runs of each run."""
    squares = np.square(scores).sum(axis=1)
    distances = squares[:, None] + squares - 2 * scores @ scores.T
    np.fill_diagonal(distances, np.inf)
    return np.argsort(distances, axis=1)[:, :_NEIGHBOURS]
