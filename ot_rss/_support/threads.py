"""One BLAS thread for our own small matrices. More crawl on a busy machine, and change the last digits."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (it loads its own BLAS, which the controller must see)
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_limits: list = []


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Never around the user's model. The limit is the process's, so the last to leave lifts it."""
    with _LOCK:
        _limits.append(_limits[0] if _limits else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
