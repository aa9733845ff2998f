"""Which runs were made or read with an earlier version of some part of the deck."""

from collections.abc import Iterable

import numpy as np

from ot_rss._support import checksums, validate

#: Each entry has the name of a part, its earlier checksum or None, and the runs that had it, as ranges [first, last].
#: Every other run has the part as the study's model has it now. The lists are replaced, and never changed in place.
DeckHistory = list[list]


def after_change(history: DeckHistory, before: dict[str, int], now: dict[str, int], runs: Iterable[int]) -> DeckHistory:
    """Return the history once the deck has changed, after these ``runs`` had ended."""
    ended = set(runs)
    for part in changed_parts(before, now):
        earlier = [entry for entry in history if entry[0] == part]
        with_last = ended.difference(*(_ids(ranges) for _, _, ranges in earlier))
        history = [entry for entry in history if entry not in earlier or checksums.differ(entry[1], now.get(part))]
        if with_last:
            history.append([part, before.get(part), _ranges(with_last)])
    return history


def without(history: DeckHistory, runs: Iterable[int], parts: tuple[str, ...] = ("",)) -> DeckHistory:
    """Return the history once these runs have the present version of the parts whose names begin so."""
    renewed = set(runs)
    entries = []
    for part, checksum, ranges in history:
        if part.startswith(parts):
            ranges = _ranges(_ids(ranges) - renewed)
        if ranges:
            entries.append([part, checksum, ranges])
    return entries


def changed_parts(before: dict[str, int], now: dict[str, int]) -> list[str]:
    """Return the names of the parts that differ between two decks."""
    return [part for part in before | now if checksums.differ(before.get(part), now.get(part))]


def warnings_of(history: DeckHistory, size: int) -> list[str]:
    """Return a warning for each change that some of the first runs came before."""
    by_runs: dict[tuple[tuple[int, int], ...], list[str]] = {}
    for part, _, ranges in history:
        if counted := tuple((first, min(last, size - 1)) for first, last in ranges if first < size):
            by_runs.setdefault(counted, []).append(part)
    warnings = []
    for counted, parts in by_runs.items():
        spans = validate.listed([f"{first} to {last}" if first < last else str(first) for first, last in counted])
        following = counted[-1][1] + 1
        warnings.append(
            f"The deck has changed during the study, at run {following}: runs {spans} had another version of "
            f"{validate.listed(parts)}. If that changes their outputs, the estimates are not those of the present deck."
        )
    return warnings


def _ids(ranges: list[list[int]]) -> set[int]:
    return {run for first, last in ranges for run in range(first, last + 1)}


def _ranges(ids: set[int]) -> list[list[int]]:
    ordered = np.array(sorted(ids), dtype=int)
    stretches = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return [[int(stretch[0]), int(stretch[-1])] for stretch in stretches if len(stretch)]
