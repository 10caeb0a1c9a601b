import os
import signal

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


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all")
