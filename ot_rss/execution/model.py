"""Calling the user's model, so that one failure costs one run."""

import copy
import re
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._checks import Array

_LONGEST_REASON = 2000


def run_one(model: ot.Function, point: list[float], ticket: Any = None) -> tuple[list[float], str | None]:
    """The outputs, and why they are NaN if the model raised.

    ``ticket`` tells calls apart for an executor that caches results by their arguments, as Dask does.
    """
    try:
        return list(model(point)), None
    except Exception as error:
        return [np.nan] * model.getOutputDimension(), describe_failure(error)


def describe_failure(error: BaseException) -> str:
    """The cause of a failed run. Ctrl-C is none, even where OpenTURNS turns it into another error."""
    if re.search("KeyboardInterrupt|InterruptionException", str(error)):
        raise KeyboardInterrupt from error
    return f"{type(error).__name__}: {error}"[:_LONGEST_REASON].encode(errors="replace").decode()


def run_block(model: ot.Function, inputs: ot.Sample) -> Array | None:
    """The outputs, or None if the model raised, which loses those of the whole block."""
    try:
        return np.array(model(inputs))
    except Exception as error:
        describe_failure(error)
        return None


def runs_in_parallel(model: ot.Function) -> bool:
    """Whether otwrapy or othpc spreads a block over workers."""
    return bool(re.search(r"name=(Parallelizer|SubmitFunction)\b", repr(model.getEvaluation())))


def takes_blocks(model: ot.Function) -> bool | None:
    """Whether the model gains from getting many points at once, or None if that cannot be seen.

    OpenTURNS runs a plain Python function point by point, and drops the finished points if one raises
    or is interrupted. Calling it point by point here is the same work, and loses nothing.
    """
    if "class=PythonEvaluation" not in repr(model.getEvaluation()) or runs_in_parallel(model):
        return True
    function = _python_function(model)
    if function is None:
        return None
    inherited = ot.OpenTURNSPythonFunction._exec_sample
    return getattr(function._exec_sample, "__func__", None) is not inherited


def _python_function(model: ot.Function) -> Any:
    # OpenTURNS has no getter for the Python object, but it hands it to deepcopy when a copy is renamed.
    found, deepcopy = [], copy.deepcopy

    def intercept(value: Any, *arguments: Any) -> Any:
        if not isinstance(value, ot.OpenTURNSPythonFunction):
            return deepcopy(value, *arguments)
        found.append(value)
        return value

    copy.deepcopy = intercept  # type: ignore[assignment]
    try:
        model.getEvaluation().setName("probe")
    finally:
        copy.deepcopy = deepcopy
    return found[0] if found else None
