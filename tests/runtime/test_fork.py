"""A child that is forked while another thread works finds every lock free, and BLAS as the user set it."""

import multiprocessing
import os
import threading
import time
from contextlib import contextmanager

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pqr_control._algebra import monomials
from pqr_control._runtime import threads
from pqr_control._runtime.locks import ForkSafeLock, cached_property

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning"),
]


def in_child(function):
    """What a function returns in a forked child."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=lambda: sender.send(function()))
    child.start()
    try:
        assert receiver.poll(20), "the child hangs"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


@contextmanager
def held_by_a_thread(context, seconds=60):
    inside, done = threading.Event(), threading.Event()

    def hold():
        with context:
            inside.set()
            done.wait(seconds)

    thread = threading.Thread(target=hold)
    thread.start()
    inside.wait(30)
    try:
        yield
    finally:
        done.set()
        thread.join()


def take(lock):
    with lock:
        return "taken"


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_a_lock_is_reentrant_and_excludes_other_threads():
    lock, order = ForkSafeLock(), []
    thread = threading.Thread(target=lambda: order.append(take(lock)))
    with lock:
        assert take(lock) == "taken"
        thread.start()
        thread.join(0.05)
        order.append("released")
    thread.join()
    assert order == ["released", "taken"]


def test_a_child_finds_a_lock_free():
    lock = ForkSafeLock()
    with held_by_a_thread(lock):
        assert in_child(lambda: take(lock)) == "taken"


def test_the_holder_may_fork_and_leave_the_block_in_the_child():
    lock = ForkSafeLock(delays_fork=True)
    with lock:
        assert in_child(lambda: lock.__exit__() or take(lock)) == "taken"


def test_a_fork_can_wait_for_a_change_to_be_whole():
    lock, steps = ForkSafeLock(delays_fork=True), []

    @contextmanager
    def change():
        with lock:
            steps.append("begun")
            yield
            steps.append("ended")

    with held_by_a_thread(change(), seconds=0.2):
        assert in_child(lambda: steps) == ["begun", "ended"]
    other = threading.Thread(target=take, args=[lock], daemon=True)
    other.start()
    other.join(20)
    assert not other.is_alive()  # The parent has let go again.


def test_a_child_can_build_tables():
    with held_by_a_thread(monomials._tables_lock, seconds=0.2):
        assert in_child(lambda: monomials.block_starts(3, 2).tolist()) == [0, 1, 3, 6]


def test_a_child_can_compute_a_property_that_a_thread_was_computing():
    parent, inside, done = os.getpid(), threading.Event(), threading.Event()

    class Slow:
        @cached_property
        def moment(self):
            inside.set()
            if os.getpid() == parent:
                done.wait(60)
            return time.perf_counter_ns()

    slow = Slow()
    thread = threading.Thread(target=lambda: slow.moment)
    thread.start()
    inside.wait(30)
    try:
        assert in_child(lambda: slow.moment == slow.moment)
    finally:
        done.set()
        thread.join()


def share_work():
    before, meeting = blas_threads(), threading.Barrier(2, timeout=10)
    with threads.own_threads():
        threads.for_each(lambda _: meeting.wait(), range(2), 1e9)  # It needs two threads to pass.
    return before, blas_threads()


def test_a_child_gets_its_threads_back():
    with threadpool_limits(2):
        with held_by_a_thread(threads.own_threads()):
            assert in_child(share_work) == ({2}, {2})
        with threads.own_threads():
            assert in_child(share_work) == ({2}, {2})
            assert blas_threads() == {1}
        assert blas_threads() == {2}
