"""Memory, threads, progress and Ctrl-C."""

import io
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import RandomProblem, design, lorenz
from threadpoolctl import threadpool_info, threadpool_limits

from pqr_control import PolynomialSystem, basin, models, pqr
from pqr_control._algebra import kernels, monomials
from pqr_control._runtime import progress, threads
from pqr_control._solvers import linear_part, sweep


def test_a_hopeless_problem_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(linear_part, "solve_riccati", None)
    with pytest.raises(MemoryError, match=r"degree 9 with 300 states needs about .* TB.*degree=.*reduce=.*max_memory="):
        design(models.allen_cahn(300), 9)


def test_the_limit_can_be_set():
    with pytest.raises(MemoryError, match="allowed by max_memory"):
        design(models.burgers(16), 5, max_memory=1e6)
    with pytest.raises(MemoryError, match=r"kron\(30\)"):
        lorenz(2).value.kron(30)
    with pytest.raises(MemoryError, match="allowed by max_memory"):
        lorenz(2).law.kron(2, max_memory=10)
    assert design(models.lorenz(), 2, max_memory=np.inf).degree == 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_under_a_memory_cap():
    script = """
import resource, psutil
from pqr_control import models, pqr
plant = models.burgers(52).system
pqr(plant, 1, 1, degree=2)
cap = psutil.Process().memory_info().vms + 400 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    pqr(plant, 1, 1, degree=5)
except MemoryError as error:
    print(error)
print(pqr(plant, 1, 1, degree=5, reduce=8).degree)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "degree 5 with 52 states needs about" in output and output.endswith("5\n")


@pytest.mark.parametrize(
    ("build", "degree"),
    [
        (lambda: models.burgers(24).system, 5),
        (lambda: models.van_der_pol_ring(30, range(30)).system, 3),
        (lambda: models.burgers(8).system, 12),
    ],
)
def test_the_estimate_is_above_the_peak_but_near_it(build, degree):
    plant = build()
    monomials._tables.clear()
    tracemalloc.start()
    pqr(plant, 1, 1, degree=degree)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with pytest.raises(MemoryError):
        pqr(plant, 1, 1, degree=degree, max_memory=peak)
    assert pqr(plant, 1, 1, degree=degree, max_memory=3 * peak).degree == degree


@pytest.mark.slow
def test_the_estimate_is_above_the_peak_of_a_plant_with_full_matrices():
    n, rng = 400, np.random.default_rng(0)
    A, squares = rng.standard_normal((n, n)) / 20 - np.eye(n), (range(n), [[i, i] for i in range(n)], np.ones(n))
    plant = PolynomialSystem(A, rng.standard_normal((n, 2)), {2: squares}, mass=np.eye(n) + A / 9)
    options = {"reduce": 8, "integral_action": np.eye(1, n)}
    tracemalloc.start()
    pqr(plant, 1, 1, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with pytest.raises(MemoryError):
        pqr(plant, 1, 1, max_memory=peak, **options)


@pytest.fixture
def always_share(monkeypatch):
    monkeypatch.setattr(threads, "_SMALLEST_SHARED_JOB", 0)
    monkeypatch.setattr(threads, "_SMALLEST_SHARED_TASK", 0)


def test_thread_limits_are_respected_and_restored(always_share):
    meeting, seen = threading.Barrier(2, timeout=30), set()
    with threadpool_limits(1), threads.own_threads():
        threads.for_each(lambda _: seen.add(threading.get_ident()), range(5000), 1)
    assert seen == {threading.get_ident()}
    with threadpool_limits(2):
        before = threadpool_info()
        with threads.own_threads():
            threads.for_each(lambda _: meeting.wait(), range(2), 1)  # It needs two threads to pass.
        assert threadpool_info() == before


def test_designs_from_several_threads(always_share):
    problems = [RandomProblem.draw(seed, 3, 2, dt=seed % 2) for seed in range(6)]
    before, x = threadpool_info(), np.full(3, 0.1)
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda problem: problem.design(5)(x), problems))
    assert threadpool_info() == before
    with threadpool_limits(1):
        assert np.array_equal(together, [problem.design(5)(x) for problem in problems])


def test_ctrl_c_stops_the_solve_and_its_threads(monkeypatch, always_share):
    owner, name = (kernels.SchurLoop, "solve_block") if kernels.kernels() == "compiled" else (sweep.Sweep, "_solve")
    calls, solve = [], getattr(owner, name)

    def interrupted(*args):
        calls.append(None)
        if len(calls) == 20:
            signal.raise_signal(signal.SIGINT)
        solve(*args)

    monkeypatch.setattr(owner, name, interrupted)
    before = threading.active_count(), threadpool_info()
    with pytest.raises(KeyboardInterrupt):
        design(models.burgers(16), 5)
    assert len(calls) == 20 and (threading.active_count(), threadpool_info()) == before


@pytest.mark.parametrize(("is_terminal", "delay", "is_shown"), [(True, 0, True), (True, 60, False), (False, 0, False)])
def test_progress_shows_only_for_long_work_in_a_terminal(monkeypatch, is_terminal, delay, is_shown):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "QUIET_SECONDS", delay)
    basin(lorenz(3), 1, radius=1, samples=9)
    text = screen.getvalue()
    assert ("pqr:" in text and "basin:" in text) if is_shown else not text


def test_stages_share_the_bar_and_never_overfill_it():
    reported = []
    with progress.reporting_to(reported.append):
        with progress.stage(0.5):
            progress.advance(0.25)
            with progress.muted():
                progress.advance(0.5)
            assert sum(reported) == 0.125
            progress.advance(3)
        assert sum(reported) == 0.5
        with progress.stage(0.25):
            pass
    progress.advance(1)
    assert sum(reported) == 0.75


@pytest.mark.parametrize("job", ["pqr", "basin", "basin on threads"])
def test_a_job_reports_all_its_progress_in_steps_and_from_its_own_thread(monkeypatch, always_share, job):
    ctrl, reported = lorenz(3), {}

    def report(fraction):
        reported.setdefault(threading.get_ident(), []).append(fraction)

    monkeypatch.setattr(progress, "bar", lambda title: progress.reporting_to(report))
    with ThreadPoolExecutor(2) as pool:
        if job == "pqr":
            design(models.burgers(12), 4)
        else:
            basin(ctrl, 1, radius=1, samples=9, executor=pool if "threads" in job else None)
    assert list(reported) == [threading.get_ident()]
    [steps] = reported.values()
    assert min(steps) >= 0 and max(steps) <= 0.5 and sum(steps) == pytest.approx(1)


@pytest.mark.parametrize("size", [10**9, np.int64(10**10), 10**200])
@pytest.mark.parametrize(
    ("build", "name"), [(models.burgers, "n"), (models.allen_cahn, "n"), (models.van_der_pol_ring, "g")]
)
def test_an_absurd_model_is_refused_by_its_argument(build, name, size):
    with pytest.raises(MemoryError, match=rf"{name}={size} .* is available. Lower {name}\.$"):
        build(size)


def test_endless_nodes_are_refused():
    with pytest.raises(ValueError, match="nodes must be"):
        models.van_der_pol_ring(4, range(10**12))
