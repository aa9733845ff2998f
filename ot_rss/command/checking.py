"""``ot-rss check``: the laws of a TOML file, and one run of its deck with all that was written and read."""

import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support import display
from ot_rss._support.own_files import MARKER
from ot_rss.command import printing
from ot_rss.decks.run_folder import Record
from ot_rss.decks.solver import Solver
from ot_rss.execution import slurm
from ot_rss.result.units import followed
from ot_rss.study.algorithm import RefinedStratifiedAlgorithm
from ot_rss.toml_study.described_study import DescribedStudy

_TAIL = 0.001
_MOST_LINES, _LONGEST_LINE = 200, 200


def check_study(path: Path) -> None:
    """Show the laws, and make one run at their means. Raise an error if that fails, and keep its folder then."""
    with printing.warnings_shown():
        described = DescribedStudy(path)
        described.add_earlier_runs()
        printing.say(_table_of_laws(described))
        point = [_central_value(law) for law in described.inputs.values()]
        trial = RefinedStratifiedAlgorithm(described.model, described.distribution)
    for name, function in described.outputs.derived.items():
        trial.addDerivedOutput(name, function)
    described.set_run(trial)
    trial.setMaximumRetriesNumber(0)
    trial.setMaximumCallsNumber(1)
    with trial._keeper.writing() as study:
        study.runs.issue(np.array([point]))
    solver = trial._model
    assert isinstance(solver, Solver)
    trial._policy.check(solver)

    # The nodes of a cluster would not see the folder of temporary files.
    root = Path(tempfile.mkdtemp(prefix=f"{MARKER}-check-", dir=described.path.parent if described.on_slurm else None))
    trial.setRunFolder(root, keep="all")
    run = trial._policy.workplace(trial._keeper, solver).run_of(0, root / "0")
    filled = [[place, line[:_LONGEST_LINE]] for place, line in solver.filled_lines(point, run)]
    printing.say("", display.as_text([["filled in", ""], *display.abridged(filled, _MOST_LINES)], []), "")
    try:
        _run_quietly(trial)
    except (RuntimeError, KeyboardInterrupt, SystemExit):  # it was refused or stopped, so there is nothing to look into
        shutil.rmtree(root, ignore_errors=True)
        raise

    if Record.load(root / "0"):
        printing.say(_table_of_outputs(described, solver.sources(point, run), trial), "")
    if cause := study.runs.failures.get(0):
        raise ValueError(f"the run at the means failed: {cause}")
    shutil.rmtree(root, ignore_errors=True)
    if not described.tests_its_runs:
        printing.say("Warning: a solver may give up and yet exit with 0. Add success or failure under [solver].")
    if described.algorithm._keeper.coarse and described.algorithm._keeper.coarse.cost:
        printing.say("The coarse setting was not tried. To try it, check a copy that has its constants under [inputs].")
    printing.say("The run at the means succeeded. Compare its outputs with what you expect, and then use ot-rss run.")


def _run_quietly(trial: RefinedStratifiedAlgorithm) -> None:
    """Make its one run. A study says what a failure or so few runs mean for its estimates, which a check has not."""
    try:
        with (
            printing.warnings_shown(but=lambda: trial.getResult().getWarnings()),
            redirect_stderr(StringIO()),
            _stopped_by_logout(),
        ):
            trial.run()
    except BaseException:
        for job in trial._keeper.study.jobs.values():
            _cancel(job["name"])
        raise


def _cancel(name: str) -> None:
    """Cancel the job of a check, since no later command could collect it."""
    try:
        slurm.await_end(slurm.cancel_named([name]))
    except (OSError, RuntimeError, KeyboardInterrupt) as error:
        cause = str(error) or "it was interrupted again"
        raise OSError(f"the job of the check may go on ({cause}). To end it, type: scancel --name={name}") from None
    printing.say("The check has stopped, and its job is cancelled.")


@contextmanager
def _stopped_by_logout() -> Iterator[None]:
    """Make a logout stop the run as SIGTERM does, where it would otherwise kill the process."""
    if sys.platform == "win32" or signal.getsignal(signal.SIGHUP) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, signal.SIG_DFL)


def _mean_of(law: ot.Distribution) -> float:
    try:
        return law.getMean()[0]
    except (RuntimeError, TypeError, ValueError):  # it has none
        return np.nan


def _central_value(law: Any) -> float:
    """Return the mean. A law that has none, or that need not take its mean, gives its median."""
    if isinstance(law, int | float):
        return law
    mean = _mean_of(law)
    return mean if law.isContinuous() and np.isfinite(mean) else law.computeQuantile(0.5)[0]


def _table_of_laws(described: DescribedStudy) -> str:
    rows = [["input", "mean", f"range of {1 - 2 * _TAIL:.1%} of its values", "unit"]]
    for name, law in described.inputs.items():
        if isinstance(law, int | float):
            cells = [f"{law:.6g}", "constant"]
        else:
            lowest, highest = (law.computeQuantile(level)[0] for level in (_TAIL, 1 - _TAIL))
            cells = [f"{_mean_of(law):.6g}".replace("nan", "none"), f"{lowest:.6g} to {highest:.6g}"]
        rows.append([name, *cells, described.units.get(name, "")])
    return display.as_text(rows, [])


def _table_of_outputs(
    described: DescribedStudy, sources: dict[str, tuple[Any, str]], trial: RefinedStratifiedAlgorithm
) -> str:
    rows = [["output", "value", "read from"]]
    for name, (value, source) in sources.items():
        rows.append(
            [name, "none" if value is None else followed(_in_short(value), described.units.get(name, "")), source]
        )
    runs = trial._keeper.study.runs
    for name in runs.derived_names:
        value = runs.outputs[0, runs.output_names.index(name)]
        rows.append([name, followed(_in_short(value), described.units.get(name, "")), "the outputs above"])
    return display.as_text(rows, [])


def _in_short(value: Any) -> str:
    values = np.ravel(value)
    if len(values) == 1:
        return f"{values[0]:.7g}"
    return f"{len(values)} values between {values.min():.7g} and {values.max():.7g}"
