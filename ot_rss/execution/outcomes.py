"""Calling the user's model, so that one failure costs one run."""

import math
import os
import re
import sysconfig
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import openturns as ot

from ot_rss._support.display import without_codes
from ot_rss._support.validate import Array
from ot_rss.adapters.models import Model, PlainModel, SolverFailure
from ot_rss.adapters.returned import Form, Unusable, Values, numbers_in, read
from ot_rss.execution.signals import Signals, shielded

_LONGEST_REASON = 2000
_CALLERS = (f"{Path(__file__).parents[1]}{os.sep}", f"{Path(ot.__file__).parent}{os.sep}")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# How OpenTURNS words an interrupt that reached its C++ code, or Python code that it called.
_INTERRUPT = re.compile(r"^Interruption in (OT::|new_|delete_)|Python exception: KeyboardInterrupt|^InterruptionExc")


@dataclass
class Outcome:
    """What became of one run.

    Attributes
    ----------
    cause : str or None
        Why outputs are missing. ``hopeless`` says that every run would end so.
    draws : bool
        Whether the model drew random numbers.
    warning : str or None
        A warning for the user.
    clash : tuple or None
        A message if the run shared a file with another, and the other runs that may have read it too.
    no_room : str
        What the run said, if it met a full disk. After that or a clash, the run does not count, and stays pending.
    rewritten : list of str
        The files of a shared working folder that a program wrote anew during the run.
    seconds : float or None
        How long it took, if that is known.
    """

    values: Values = field(default_factory=list)
    form: Form | None = None
    cause: str | None = None
    hopeless: bool = False
    draws: bool = False
    warning: str | None = None
    clash: tuple[str, tuple[int, ...]] | None = None
    no_room: str = ""
    rewritten: list[str] = field(default_factory=list)
    seconds: float | None = None

    @property
    def counts(self) -> bool:
        return not (self.clash or self.no_room)

    @property
    def is_notable(self) -> bool:
        """Whether it says more than the outputs of the run and the cause of its failure."""
        return bool(self.hopeless or self.draws or self.warning or self.rewritten or not self.counts)

    @property
    def is_whole(self) -> bool:
        return bool(self.values) and all(map(math.isfinite, numbers_in(self.values)))

    @property
    def has_any(self) -> bool:
        return any(map(math.isfinite, numbers_in(self.values)))


def run_one(model: Model, point: list[float]) -> Outcome:
    if isinstance(model, PlainModel):
        return outcome_of(lambda: shielded(model, point), model.reads_in_part)
    return outcome_of(lambda: (list(shielded(model, point)), None), reads_in_part=False)


def outcome_of(call: Callable[[], tuple[Values, Form | None]], reads_in_part: bool) -> Outcome:
    """Return the outputs that a call gives, or else why it failed, with any outputs that it could read."""
    try:
        return Outcome(*call())
    except (Exception, SystemExit) as error:
        outcome = Outcome(cause=describe_failure(error), hopeless=isinstance(error, Unusable))
        if isinstance(error, SolverFailure) and error.outputs and reads_in_part:
            outcome.values, outcome.form = read(error.outputs)
        return outcome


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
    if signalled or _INTERRUPT.search(str(error)):
        raise KeyboardInterrupt from error
    if isinstance(error, SolverFailure):
        return as_cause(str(error))
    kind = "" if isinstance(error, Unusable) else f"{type(error).__name__}: "
    return as_cause(f"{kind}{error}"[:_LONGEST_REASON] + _place_of(error))


def as_cause(text: str) -> str:
    return without_codes(text).encode(errors="replace").decode()


def _place_of(error: BaseException) -> str:
    """The last line of the user's own code that it passed, or else of an installed model."""
    places = []
    for frame, line in traceback.walk_tb(error.__traceback__):
        name = frame.f_code.co_filename
        # Code that was pickled has lost the name of its file, which its globals still hold.
        places.append((str(frame.f_globals.get("__file__", name)) if name.startswith("<dynamic") else name, line))
    places = [place for place in places if not place[0].startswith(_CALLERS)]
    places = [place for place in places if not place[0].startswith(_LIBRARIES)] or places
    return f" ({places[-1][0]}, line {places[-1][1]})" if places else ""
