"""Expanding a plant puts back what the plant wrote, and nothing that another thread wrote meanwhile."""

import queue
import threading
from collections import deque

import control as ct
import numpy as np
import pytest
import scipy.sparse

from pqr_control import from_nlsys
from pqr_control._problem.system_update import SystemUpdate


class Bench:
    """Each call of the plant waits while another thread takes one reading."""

    def __init__(self):
        self.samples, self.recent, self.count, self.totals = [0.0], deque([0.0]), 0, np.zeros(1)
        self.status, self.shared_log = {"ticks": 0, "guess": 0.5}, []
        self.guess, self.history, self.workspace = 0.5, [], np.full(1, 0.5)
        self.requests, self.replies, self.served = (queue.SimpleQueue() for _ in range(3))

    def serve(self):
        while self.requests.get():
            self.shared_log.append("reading")
            self.take_reading()
            self.served.put(True)
            self.replies.put(True)

    def take_reading(self):
        self.samples.append(0.0)
        self.recent.append(0.0)
        self.count += 1
        self.totals[0] += 1
        self.status["ticks"] += 1

    def wait(self):
        self.requests.put(True)
        self.replies.get()

    def ignores_them(self, t, x, u, params):
        self.wait()
        return np.sin(x) + u

    def reads_them(self, t, x, u, params):
        self.wait()
        offset = self.samples[-1] + self.recent[-1] + 0 * (self.count + self.totals[0] + self.status["ticks"])
        return np.sin(x) + u + offset

    def keeps_its_own(self, t, x, u, params):
        self.wait()
        self.guess = self.status["guess"] = x[0]
        self.history.append(x[0])
        self.shared_log.append(x[0])
        workspace = self.workspace
        workspace[:] = 0.25 if x[0] == 0 else 7
        return np.sin(x) + u


@pytest.mark.parametrize("name", ["ignores_them", "reads_them", "keeps_its_own"])
def test_readings_are_kept(name):
    bench = Bench()
    server = threading.Thread(target=bench.serve)
    server.start()
    try:
        model = from_nlsys(ct.nlsys(getattr(bench, name), states=1, inputs=1), 0, degree=3)
    finally:
        bench.requests.put(False)
        server.join()
    assert model.kron(3).item() == pytest.approx(-1 / 6)
    counts = len(bench.samples) - 1, len(bench.recent) - 1, bench.count, bench.totals[0], bench.status["ticks"]
    assert {*counts, bench.shared_log.count("reading")} == {bench.served.qsize()}
    assert all(isinstance(entry, str | float) for entry in bench.shared_log)
    if name == "keeps_its_own":  # Only the first call, at the operating point, leaves its mark.
        assert (bench.guess, bench.status["guess"], set(bench.history), bench.workspace[0]) == (0, 0, {0}, 0.25)


def test_a_sparse_matrix_is_traced_while_another_thread_runs():
    """SciPy keeps notes in a matrix when it is first used, which are no state of the plant."""
    matrix = scipy.sparse.csr_array([[0, 1.0], [-2, -3]])
    plant = ct.nlsys(lambda t, x, u, params: matrix @ x + u, states=2, inputs=1)
    is_done = threading.Event()
    threading.Thread(target=is_done.wait).start()
    try:
        trace = SystemUpdate(plant, None).trace((np.zeros(1), np.zeros(2), np.zeros(1)))
    finally:
        is_done.set()
    assert trace(np.zeros(1), np.ones(2), np.zeros(1)).tolist() == [1, -5]
