"""Giving a run to each worker that comes free, for a study that does not wait for the runs under way."""

from ot_rss._support.streams import notify
from ot_rss.stopping.progress import Progress
from ot_rss.study.keeper import StudyKeeper


class Feeder:
    """Issues runs, until those under way are expected to meet the goal. Only a check of all runs can confirm that."""

    def __init__(self, keeper: StudyKeeper, progress: Progress) -> None:
        self._keeper = keeper
        self._study = keeper.study
        self._progress = progress
        # The last check at which the outlook was judged, and whether it is awaited.
        self._judged_size = 0
        self._is_awaited = False

    def fill(self, workers: int) -> None:
        """Issue runs until so many are pending, or until no more can be placed or seem to be needed."""
        study = self._study
        while (free := workers - len(study.all_runs.pending())) > 0:
            size = study.runs.size
            if size >= self._keeper.most_runs() or self._awaits_check(size):
                return
            if not len(self._issue(free)):
                return
            self._keeper.save()

    def _issue(self, free: int) -> list[int]:
        """Issue some runs, up to the next check at most."""
        size = self._study.runs.size
        count = min(free, self._progress.next_check(size + 1) - size)
        ids = self._keeper.issue_next(count)
        coarse = self._study.coarse
        if not len(ids) and coarse and coarse.runs.prefix == coarse.runs.size:
            self._keeper.look_ahead()  # the main runs of a stage follow its coarse ones
            ids = self._keeper.issue_next(count)
        return list(ids)

    def _awaits_check(self, size: int) -> bool:
        """Return whether the runs that were issued end at a check, and are expected to pass it."""
        under_way = len(self._study.runs.pending())
        if not under_way or self._progress.next_check(size) != size:
            return False
        if size != self._judged_size:
            outlook = self._keeper.look_ahead()
            self._judged_size = size
            self._is_awaited = outlook.runs.has_outputs and outlook.converged(size)
            if self._is_awaited:
                notify(
                    "the goal seems to be met. The study starts no more runs for now, and waits for the "
                    f"{under_way:,} under way, which will count."
                )
        return self._is_awaited
