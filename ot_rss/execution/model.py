"""Calling the user's model, so that one failure costs one run."""

import os
import re
import sysconfig
import traceback
from pathlib import Path

import numpy as np
import openturns as ot

from ot_rss._checks import Array
from ot_rss._models import Model, PlainModel, Values
from ot_rss.execution.signals import Signals, shielded

# The outputs of a run, and why there are none if the model raised.
Outcome = tuple[Values, str | None]

_LONGEST_REASON = 2000
_CALLERS = (f"{Path(__file__).parents[1]}{os.sep}", f"{Path(ot.__file__).parent}{os.sep}")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def run_one(model: Model, point: list[float]) -> Outcome:
    try:
        outputs = shielded(model, point)
        return outputs if isinstance(model, PlainModel) else list(outputs), None
    except (Exception, SystemExit) as error:
        return [], describe_failure(error)


def run_block(model: ot.Function, inputs: ot.Sample) -> Array | None:
    """The outputs, or None if the model raised, which loses those of the whole block."""
    try:
        return np.array(shielded(model, inputs))
    except (Exception, SystemExit) as error:
        describe_failure(error)
        return None


def describe_failure(error: BaseException) -> str:
    """The cause of a failed run. A signal is none, even where OpenTURNS turns it into another error."""
    signalled = Signals.active and Signals.active.received
    if signalled or re.search("KeyboardInterrupt|InterruptionException|Interruption in ", str(error)):
        raise KeyboardInterrupt from error
    text = f"{type(error).__name__}: {error}"[:_LONGEST_REASON] + _place_of(error)
    return text.encode(errors="replace").decode()


def _place_of(error: BaseException) -> str:
    """The last line of the user's own code that it passed, or else of an installed model."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(_CALLERS)]
    frames = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)] or frames
    return f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
