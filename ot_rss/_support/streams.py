"""Printing that cannot end a study, even when its reader has gone, as after a logout or ``| head``."""

import errno
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from tqdm import tqdm

# The errors of a closed pipe, of a closed terminal, and of a closed pipe on Windows.
_READER_HAS_GONE = (errno.EPIPE, errno.EIO, errno.EINVAL)


class Bar(tqdm):
    """A progress bar. On a closed terminal, tqdm alone would leave text in the buffer, and no worker could start."""

    # tqdm's own lock would fix the start method of multiprocessing.
    _lock = threading.RLock()

    def display(self, *arguments: Any, **options: Any) -> bool | None:
        is_shown = super().display(*arguments, **options)
        _flush_standard_error()
        return is_shown

    def close(self) -> None:
        super().close()
        _flush_standard_error()


def _flush_standard_error() -> None:
    with suppress(OSError, ValueError, AttributeError), dropped_if_unread(sys.stderr):
        sys.stderr.flush()


def notify(message: str) -> None:
    """Print a message on the standard error, above any progress bar. If that fails, do without it."""
    with suppress(OSError, ValueError), dropped_if_unread(sys.stderr):
        Bar.write(f"ot_rss: {message}", sys.stderr)


@contextmanager
def dropped_if_unread(stream: TextIO) -> Iterator[None]:
    """Send a stream to the null device if a write finds that its reader has gone.

    To ignore the error is not enough, since the text stays in the buffer and would fail each later flush.
    """
    try:
        yield
    except OSError as error:
        if error.errno not in _READER_HAS_GONE:
            raise
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
