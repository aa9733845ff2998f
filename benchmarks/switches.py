"""Switching off one part of the method, so that a benchmark can measure what it buys."""

import contextlib
from unittest import mock

from ot_rss._support.settings import SETTINGS
from ot_rss.guided import failure_model


@contextlib.contextmanager
def switched_off(switch):
    """The switch is a dictionary of settings, or a module and the name of a function whose result is made zero."""
    if isinstance(switch, dict):
        patch = mock.patch.dict(vars(SETTINGS), switch)
    else:
        function = getattr(*switch)
        patch = mock.patch.object(*switch, lambda *arguments: 0 * function(*arguments))
    forget_fits = failure_model._cached_region.cache_clear  # they depend on the settings
    forget_fits()
    try:
        with patch:
            yield
    finally:
        forget_fits()
