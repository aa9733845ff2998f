"""Looking inside OpenTURNS' wrappers: for the Python functions that they hold, and for their caches."""

import gc
import re
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support.convert import to_sample
from ot_rss.adapters.models import Model, PlainModel

_GETTERS = ("getEvaluation", "getFunction", "getLeftEvaluation", "getRightEvaluation")


def runs_in_parallel(model: ot.Function) -> bool:
    """Whether otwrapy or othpc spreads a block over workers."""
    return bool(re.search(r"name=(Parallelizer|SubmitFunction)\b", repr(model.getEvaluation())))


def takes_blocks(model: Model) -> bool | None:
    """Whether the model gains from getting many points at once, or None if that cannot be seen.

    OpenTURNS runs a plain Python function point by point, and drops the finished points if one raises
    or is interrupted. Calling it point by point here is the same work, and loses nothing.
    """
    if isinstance(model, PlainModel):
        return False
    if "class=PythonEvaluation" not in repr(model.getEvaluation()) or runs_in_parallel(model):
        return True
    with ThreadPoolExecutor(1) as thread:  # which leaves a profiler of this one alone
        functions = thread.submit(_python_functions, model).result()
    inherited = ot.OpenTURNSPythonFunction._exec_sample
    blocks = [getattr(function._exec_sample, "__func__", None) is not inherited for function in functions]
    return all(blocks) if blocks else None


def _python_functions(model: ot.Function) -> list[Any]:
    """OpenTURNS has no getter for them. But it hands each to ``dumps`` when it saves a function, so watch that."""
    found = []

    def watch(frame: FrameType, event: str, _: Any) -> None:
        if event == "call" and frame.f_code.co_name == "dumps" and frame.f_code.co_argcount:
            arguments, first = frame.f_locals, frame.f_code.co_varnames[0]
            if isinstance(arguments[first], ot.OpenTURNSPythonFunction):
                found.append(arguments[first])
                arguments[first] = None  # really pickling it could take in a whole script's data

    with tempfile.TemporaryDirectory() as folder, suppress(Exception):  # then nothing can be seen
        study = ot.Study(str(Path(folder, "model.xml")))
        study.add("model", ot.Function(model))
        sys.setprofile(watch)
        try:
            study.save()
        finally:
            sys.setprofile(None)
    return found


def forget_failures(model: Model) -> None:
    """Take NaN out of the caches, so that a retry reaches the solver. Python code may hide a cached function."""
    if not isinstance(model, PlainModel) and "MemoizeEvaluation" not in repr(model.getEvaluation()):
        return
    kinds = (ot.Function, ot.FunctionImplementation)
    functions = [each for each in gc.get_objects() if issubclass(type(each), kinds) and hasattr(each, "this")]
    for cache in (cache for function in [model, *functions] for cache in _caches(function)):
        getters = "get{}Cache" if hasattr(cache, "getInputCache") else "getCache{}"  # renamed in OpenTURNS 1.28
        inputs, outputs = (np.array(getattr(cache, getters.format(side))()) for side in ("Input", "Output"))
        if not np.isfinite(outputs).all():
            sound = np.isfinite(outputs).all(axis=1)
            cache.clearCache()
            cache.addCacheContent(to_sample(inputs[sound]), to_sample(outputs[sound]))


def _caches(part: Any) -> Iterator[Any]:
    interface = part
    with suppress(AttributeError):  # where OpenTURNS has no Python class for the implementation
        part = interface.getImplementation() if isinstance(interface, ot.Evaluation) else interface
    if isinstance(part, ot.MemoizeEvaluation):
        yield part
    for getter in _GETTERS:
        if hasattr(part, getter):
            yield from _caches(getattr(part, getter)())
