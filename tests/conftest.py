import gc
import signal

import openturns as ot
import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.helpers")
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")
# A shell starts a background job with interrupts ignored. The processes that tests interrupt would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def seeded():
    ot.RandomGenerator.SetSeed(0)


# The tests under these paths take under a minute on two cores, and together reach every layer.
QUICK = (
    "ot_rss/",
    "tests/test_layers.py",
    "tests/test_reference.py",
    "tests/strata/",
    "tests/surrogates/",
    "tests/estimation/test_tails.py",
    "tests/estimation/test_weighted_sample.py",
    "tests/experiments/test_adapter.py",
    "tests/guided/test_error_budget.py",
    "tests/decks/test_column.py",
    "tests/state/",
    "tests/storage/test_tables.py",
    "tests/study/test_names.py",
    "tests/study/test_plain_python.py",
    "tests/releases/test_program.py",
)
# These take longest, so they start first. At the end, one of them would leave the other cores idle.
LONGEST = ("tests/study/test_support.py", "tests/guided/test_guided.py", "tests/guided/test_failure_model.py")


def pytest_collection_finish():
    # A study looks through all objects for generators and caches. Those of the imports would make that slow.
    gc.collect()
    gc.freeze()


@pytest.fixture
def imports_in_sight():
    """Let a study find the generators that modules made when they were imported."""
    gc.unfreeze()
    yield
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(LONGEST))
    for item in items:
        if item.nodeid.startswith(QUICK):
            item.add_marker(pytest.mark.quick)
