"""The run that is under way, as its model sees it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path


@dataclass(frozen=True)
class Run:
    """``counts`` names the inputs that are whole numbers, for a ``CommandModel`` that a Python model calls."""

    id: int
    seed: int
    folder: Path | None
    counts: frozenset[str] = field(default=frozenset(), repr=False, compare=False)


_OF_THIS_THREAD: ContextVar[Run | None] = ContextVar("run", default=None)
_UNDER_WAY: list[Run] = []


@contextmanager
def running(run: Run) -> Iterator[None]:
    token = _OF_THIS_THREAD.set(run)
    _UNDER_WAY.append(run)
    try:
        yield
    finally:
        _UNDER_WAY.remove(run)
        _OF_THIS_THREAD.reset(token)


def current_run() -> Run | None:
    """A thread that the model started belongs to the run of its process, if there is just one."""
    under_way = list(_UNDER_WAY)
    return _OF_THIS_THREAD.get() or (under_way[0] if len(under_way) == 1 else None)


def getCurrentRun() -> Run:
    """Return the run that is under way. Call it inside a model.

    Returns
    -------
    Run
        An object with three attributes. Its ``id`` is the row of the run in the study. Its ``seed``, from 1 to
        ``2**31 - 2``, is the same on a retry, after a resume and on any worker. Its ``folder`` is the path of the
        folder that ``setRunFolder`` gives the run, or else of the working folder.

    Raises
    ------
    RuntimeError
        If it is not called inside a model of one point that a study is running.

    Examples
    --------
    >>> import openturns as ot, ot_rss
    >>> ids = set()
    >>> def model(x):
    ...     ids.add(ot_rss.getCurrentRun().id)
    ...     return x[0]
    >>> algorithm = ot_rss.RefinedStratifiedAlgorithm(model, ot.Uniform(0.0, 1.0))
    >>> algorithm.setMaximumCallsNumber(64)
    >>> algorithm.run()
    >>> ids == set(range(64))
    True
    """
    run = current_run()
    if run is None:
        raise RuntimeError("no run is under way: call getCurrentRun() inside a model of one point that a study runs")
    return run if run.folder else replace(run, folder=Path.cwd())
