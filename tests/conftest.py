import os
import signal
from importlib.util import find_spec

import matplotlib.pyplot
import pytest
from hypothesis import settings

# Parallel workers inherit this. With BLAS's own threads besides, they would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A job in the background ignores Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The newest Python goes without opinf, which a doctest, an example and a page use."""
    if find_spec("opinf") is None:
        for item in items:
            if "opinf" in item.name or item.name == "test_page[models.md]":
                item.add_marker(pytest.mark.skip(reason="needs opinf"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all")
