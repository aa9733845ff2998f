"""Warnings that point at the user's own line, however deep in the package they arise."""

import contextlib
import inspect
import os
import warnings
from pathlib import Path

_OWN_FILES = (f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__)


def warn(*messages: str) -> None:
    """Issue each message as a ``UserWarning`` of the first caller outside the package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame = frame.f_back
        level += 1
    for message in messages:
        warnings.warn(message, stacklevel=level)
