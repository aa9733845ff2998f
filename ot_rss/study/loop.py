"""One call of ``run()``: ask, evaluate, tell and check, until there is a reason to stop."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ot_rss._support import display
from ot_rss._support.streams import Bar, notify
from ot_rss.adapters.models import Model
from ot_rss.estimation.indices import SobolIndices
from ot_rss.estimation.statistics import Event
from ot_rss.execution.runners import Runner
from ot_rss.execution.signals import Signals
from ot_rss.result.methods import progress_of
from ot_rss.result.views import as_if_random, sensitivity_of, view_of
from ot_rss.state.failure_policy import meaning_of
from ot_rss.state.study_state import Halt
from ot_rss.stopping import failures
from ot_rss.stopping.forecast import further_runs
from ot_rss.study import left_jobs
from ot_rss.study.feeder import Feeder
from ot_rss.study.keeper import StudyKeeper
from ot_rss.study.model_recorders import CoarseRecorder, MainRecorder
from ot_rss.study.recorder import Recorder
from ot_rss.study.run_policy import RunPolicy
from ot_rss.study.stopwatch import Stopwatch, measured_cost

# After one of these halts, the runs say too little for a check.
_BREAKDOWNS: tuple[Halt, ...] = ("failures", "unusable", "clash", "no room", "mistake")
# Without tqdm's own time to go, which would be that to the end of the budget.
_BAR = "{n_fmt}/{total_fmt} runs |{bar}| {elapsed}{postfix}"


class Loop:
    """Makes the runs up to each check in turn, and asks the study's progress there whether to go on."""

    def __init__(self, keeper: StudyKeeper, model: Model, policy: RunPolicy, signals: Signals) -> None:
        study = keeper.study
        self._keeper = keeper
        self._study = study
        self._runs = study.runs
        self._policy = policy
        self._signals = signals

        self._stopwatch = Stopwatch()
        self._runs_before = self._runs.prefix

        self._sensitivity = sensitivity_of(study, keeper.transform.quick)
        view = replace(view_of(study, keeper.transform.quick), indices=self._sensitivity.bounds)
        self._progress = progress_of(study, view)

        left_jobs.take_stock(keeper, policy.on_slurm)
        self._last_size = self._size_at_budget()
        self._recorder = MainRecorder(keeper, model, policy, signals, self._halted)
        self._runner = policy.runner(self._recorder.job, study.goal.block)
        # Workers for a coarse model start only when it has runs to make.
        self._of_coarse_model: tuple[CoarseRecorder, Runner] | None = None
        self._bar = Bar(
            total=self._last_size,
            initial=self._runs_before,
            unit="run",
            disable=None,
            delay=2,
            leave=False,
            bar_format=_BAR,
        )

    def _size_at_budget(self) -> int:
        """Return the main runs at which the budget ends the study. Each coarse run that is planned lowers that."""
        return max(self._keeper.most_runs(), self._runs.size)

    @property
    def _started_models(self) -> list[tuple[Recorder, Runner]]:
        """The recorder and the runner of each model that has been started."""
        main = self._recorder, self._runner
        return [main, self._of_coarse_model] if self._of_coarse_model else [main]

    def run(self) -> None:
        """Go on until the study converges, spends its budget or is halted. Every finished run is saved."""
        self._study.halt = None
        interrupted = False
        try:
            self._recorder.check_outputs()
            self._runs.retry(list(self._runs.failures), self._policy.retries)
            self._keeper.derived.update(self._runs, self._study.forget_derived)
            self._keeper.learn(self._progress)
            if self._study.goal.asynchronous and self._runner.runs_ahead:
                self._go_without_waiting()
            else:
                self._go_from_check_to_check()
        except BaseException as error:
            self._study.halt = "interrupt"
            interrupted = isinstance(error, KeyboardInterrupt)
            if not (interrupted and self._signals.received):  # a signal is passed on once all is saved
                raise
        finally:
            self._bar.close()
            with ExitStack() as stack:  # the second runner is closed even if the first raises an error
                for _, runner in self._started_models:
                    stack.callback(runner.close, at_once=self._study.halt in ("interrupt", "failures"))
            if interrupted or self._signals.received:
                self._save_after_interrupt()
            left_jobs.announce(self._keeper)
            for recorder, _ in self._started_models:
                recorder.tidy()
        self._note_timings()
        for recorder, _ in self._started_models:
            recorder.report_trouble()

    def _go_from_check_to_check(self) -> None:
        # A study that has runs is checked first, since it may need no more of either model.
        if not self._runs.size and not self._make_coarse_runs():
            return
        size = self._next_check(self._runs.size)
        while self._make_runs(size):
            if self._is_finished(size):
                return
            if not self._make_coarse_runs():
                return
            size = self._next_check(size + 1)

    def _go_without_waiting(self) -> None:
        """Keep the workers busy, and make each check once its runs have ended. Only the last run can end the study."""
        feeder = Feeder(self._keeper, self._progress)
        least_size = self._runs.size
        while True:
            size = self._next_check(least_size)
            if self._runs.prefix < size:
                if self._study.halt:
                    break
                feeder.fill(self._runner.workers)
                self._step_both_models()
                continue
            if not self._may_be_checked():
                break
            if self._is_finished(size) and (size == self._runs.size or self._study.halt):
                break
            least_size = size + 1

    def _step_both_models(self) -> None:
        coarse = self._study.coarse
        has_coarse_runs = coarse and coarse.is_in_use and coarse.runs.prefix < coarse.runs.size
        if coarse and has_coarse_runs:
            _, runner = self._started_coarse_model()
            self._step(runner, coarse.runs.size)
        if self._runs.prefix < self._runs.size or not has_coarse_runs:
            self._step(self._runner, self._runs.size)

    def _save_after_interrupt(self) -> None:
        self._study.halt = "interrupt"
        if not self._policy.on_slurm:  # no signal reaches a node
            for recorder, _ in self._started_models:
                recorder.redo_recent_failures()
        self._keeper.save()
        kept = sum(runs.size - len(runs.pending()) for runs in self._study.ledgers)
        if self._keeper.file and self._keeper.origin:
            where = f"in {self._keeper.file.path}. To go on, give the same command again"
        elif self._keeper.file:
            where = f"in {self._keeper.file.path}. To go on, start the script again, or call run()"
        else:
            where = "in memory only, since there is no study file. To go on, call run() again"
        notify(f"interrupted. {kept:,} runs are kept {where}.")

    def _next_check(self, size: int) -> int:
        """Return the first size, from this one on, at which the study is checked."""
        self._last_size = self._size_at_budget()
        return min(self._progress.next_check(size), self._last_size)

    def _make_runs(self, size: int) -> bool:
        """End the first ``size`` runs, and return whether the study may then be checked."""
        issued_size = size
        if self._may_run_ahead(size):
            issued_size = self._next_check(size + 1)
        while self._runs.prefix < size:
            if self._study.halt:
                return False
            has_new_runs = self._keeper.issue(issued_size)
            # Instant runs are saved with their outputs, a moment later.
            are_instant = self._recorder.runs_made > 0 and self._study.pace is None
            if has_new_runs and not are_instant:
                self._keeper.save()
            self._step(self._runner, size)
        return self._may_be_checked()

    def _may_be_checked(self) -> bool:
        self._recorder.failures.await_signal()
        return self._study.halt not in _BREAKDOWNS and not self._signals.received

    def _make_coarse_runs(self) -> bool:
        """Make the coarse runs that the next main runs wait for, and return whether the study may go on."""
        coarse = self._study.coarse
        while coarse and coarse.is_in_use:
            if self._study.halt:
                return False
            self._keeper.issue_coarse_runs()
            if coarse.runs.prefix == coarse.runs.size:
                break
            self._keeper.save()
            recorder, runner = self._started_coarse_model()
            while coarse.runs.prefix < coarse.runs.size and coarse.is_in_use and not self._study.halt:
                self._step(runner, coarse.runs.size)
            recorder.failures.await_signal()
            if self._signals.received:
                return False
            self._keeper.learn(self._progress)
        return True

    def _started_coarse_model(self) -> tuple[CoarseRecorder, Runner]:
        if self._of_coarse_model is None:
            coarse = self._keeper.coarse
            assert coarse and coarse.model is not None
            recorder = CoarseRecorder(self._keeper, coarse.model, self._policy, self._signals, self._halted)
            self._of_coarse_model = recorder, self._policy.runner(recorder.job, self._study.goal.block)
        return self._of_coarse_model

    def _step(self, runner: Runner, size: int) -> None:
        with self._stopwatch.waiting(self._busy_share(runner)):
            runner.step(size)
        self._bar.update(self._runs_before + self._recorder.runs_made - self._bar.n)
        self._poll()

    def _busy_share(self, runner: Runner) -> float:
        """Return the share of the workers that have a run, among those that the budget could still give one."""
        if not runner.runs_ahead:
            return 1.0
        runs = self._runs if runner is self._runner else self._study.ledgers[-1]
        pending = len(runs.pending())
        within_budget = pending + self._last_size - self._runs.size
        return min(pending / max(min(runner.workers, within_budget), 1), 1)

    def _note_timings(self) -> None:
        """Note whether the workers mostly waited for each other, and what a coarse run really costs."""
        study = self._study
        job = self._recorder.job
        if job.timed_runs:
            study.busy = None if study.goal.asynchronous else self._stopwatch.low_busy_share(job)
        if study.coarse and self._of_coarse_model:
            recorder, _ = self._of_coarse_model
            study.coarse.measured_cost = measured_cost(recorder.job, job) or study.coarse.measured_cost

    def _may_run_ahead(self, size: int) -> bool:
        """Return whether later runs are needed whatever this check shows, so that they can keep workers busy."""
        if not self._runner.runs_ahead:
            return False
        previous = self._progress.check_before(size)
        if previous and (self._runs.prefix < previous or not self._runs.has_outputs):
            return False
        return not self._may_stop(size)

    def _may_stop(self, size: int) -> bool:
        """Failed runs may end a study at any check."""
        return self._progress.may_stop(size) or (self._study.goal.has_target and self._failures_matter())

    def _failures_matter(self) -> bool:
        """Whether a failed run may hide what it would do to a requested statistic."""
        goal = self._study.goal
        meanings = {meaning_of(cause, goal.failure_policy) for cause in self._runs.failures.values()}
        only_events = all(isinstance(each, Event) for each in goal.statistics)
        return "unknown" in meanings or ("event" in meanings and not only_events)

    def _is_finished(self, size: int) -> bool:
        if not self._runs.has_outputs:
            return size == self._last_size
        progress, goal = self._progress, self._study.goal
        self._keeper.learn(progress)
        # A reader of the study file may not have the distribution that they need.
        for statistic in goal.statistics:
            if self._keeper.file and isinstance(statistic, SobolIndices):
                self._sensitivity.keep(size, statistic, goal.level)
        if size == self._size_at_budget():
            return True
        if not self._bar.disable:
            self._bar.set_postfix_str(self._status(size), refresh=False)
        return (progress.may_stop(size) and progress.converged(size)) or self._held_back(size)

    def _held_back(self, size: int) -> bool:
        if not self._study.goal.has_target or not self._failures_matter():
            return False
        study, law = self._study, self._keeper.transform.quick
        given_success = progress_of(study, view_of(study, law, given_success=True))
        if_random = progress_of(as_if_random(study), view_of(as_if_random(study), law))
        if held := failures.hold_back(self._progress, given_success, if_random, size):
            study.halt = "held back"
        return held

    def _halted(self) -> bool:
        if self._signals.received:
            self._study.halt = "interrupt"
        elif self._recorder.failures.streak >= self._policy.failures_in_a_row:
            self._study.halt = self._study.halt or "failures"
        elif self._stopwatch.elapsed >= self._policy.time_limit:
            self._study.halt = self._study.halt or "time"
        return self._study.halt is not None

    def _poll(self) -> None:
        """Note the pace, and call the user's callbacks."""
        policy = self._policy
        if self._recorder.runs_made:
            self._study.pace = self._stopwatch.pace(self._recorder.runs_made)
        if policy.progress_callback is not None:
            policy.progress_callback(100 * self._share_spent())
        if not self._halted() and policy.stop_callback is not None and policy.stop_callback():
            self._study.halt = "callback"

    def _share_spent(self) -> float:
        if self._study.coarse:
            return min(self._study.cost / self._study.goal.budget, 1)
        return self._runs.prefix / self._last_size

    def _status(self, size: int) -> str:
        """Return the widest interval and the forecast, for the progress bar."""
        goal = self._study.goal
        intervals = [self._progress.latest(size, statistic) for statistic in goal.statistics]
        widths = np.concatenate([bounds.width for bounds in intervals])
        estimates = np.concatenate([bounds.estimate for bounds in intervals])
        if goal.absolute_width is None and estimates.all():
            status = f"relative width {np.max(widths / np.abs(estimates)):.3g}"
        else:
            status = f"width {widths.max():.3g}"
        if goal.has_target:
            status += f", to go: {display.forecast(further_runs(self._progress, size), self._study.pace)}"
        return status
