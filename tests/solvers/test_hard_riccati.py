"""Physical plants in SI units, ill-conditioned equations and free control, against 80 digits or closed forms."""

import threading
import warnings
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.linalg
import slycot
from helpers import assert_close
from random_units import Problem, exact_law_parts, exact_riccati, largest_error, law_parts

from pqr_control import PolynomialSystem, pqr
from pqr_control._algebra import kernels
from pqr_control._solvers.precise import Precise

# Position, speed and two chamber pressures, driven by a flow.
CYLINDER = [[0, 1, 0, 0], [0, -4, 3e-5, -3e-5], [0, -7e9, -6, 3], [0, 1.4e10, 6, -12]], [0, 0, 3e12, -6e12]
REFLECTION = np.eye(3) - 2 / 3


def oscillators(damping):
    return scipy.linalg.block_diag([[-damping, 1], [-1, -damping]], [[damping, 1], [-1, damping]]), np.ones(4)


# A, B, Q, R and dt.
CASES = {
    "cylinder": (*CYLINDER, np.diag([1e6, 1, 1e-4, 0]), 1, 0),
    "cylinder with Q = I": (*CYLINDER, np.eye(4), 1, 0),
    "resonator": ([[0, 1], [-1e14, -1e2]], [0, 1e-3], np.diag([1e18, 0]), 1, 0),
    "converter": ([[-10, -1e5, 0], [1e4, -1e3, 0], [0, 1, 0]], [48e5, 0, 0], np.diag([0, 0, 1e8]), 1, 0),
    "reactor": ([[-0.04, 1e4, 0.1], [0.04, -1.2e4, -0.1], [0, 2e3, -1e-5]], [1e-3, 0, 0], np.diag([1, 1e10, 1]), 1, 0),
    "barely damped": (*oscillators(1.5e-6), np.ones((4, 4)), 1, 0),
    "barely reached": ([[1, 0], [0, -2]], [1e-9, 0], np.ones((2, 2)), 1, 0),
    "barely seen": ([[1 + 1e-7, 1], [1, 1 + 1e-7]], np.eye(2), 1e-14 * np.eye(2), 1, 0),
    "nearly singular R": ([[-0.1, 0], [0, -0.02]], [[0.1, 0], [1e-3, 0.01]], np.eye(2), [[1 + 1e-10, 1], [1, 1]], 0),
    "slow sampled lag": (np.eye(3, k=-1) + np.diag([1 - 1e-8, 0, 0]), [1e-8, 0, 0], np.diag([0, 0, 1]), 0.25, 1),
    "dear sampled control": ([[4, 3], [-4.5, -3.5]], [1, -1], [[9, 6], [6, 4]], 1e14, 1),
    "one free input": (REFLECTION @ np.diag([0, 1, 3]) @ REFLECTION, np.eye(3, 2), np.eye(3), np.diag([0, 1]), 1),
    "a free mix of inputs": ([[0, 1], [0, -1.5]], [[1, 0], [2, 1]], np.eye(2), [[9, 3], [3, 1]], 1),
    "free control, unstable zero": ([[0, 1], [0.1, 0]], [0, 1], np.outer([-2, 1], [-2, 1]), 0, 1),
    # Each of these needs one of the solver's later attempts, and ends in a warning or a refusal without it.
    "rescaling for expensive control": (
        [[-0.1, 0, 0], [-0.3, 0.7, 0], [0, 0.5, 0]],
        [[0.5, -0.2], [-1.5, 0.4], [0, 0.8]],
        np.diag([1, 1e-13, 1e-9]),
        1e21,
        0,
    ),
    "the user's own scales": (
        [[0, 0, -0.3, -0.3], [0.8, -0.6, 0.9, 0], [-0.2, -0.5, -0.4, -0.4], [0, 0.2, -2.3, -1.7]],
        [2, -0.2, 0, 0.5],
        np.diag([1e-4, 1, 0.1, 1e-20]),
        1e-29,
        1,
    ),
    "continuation in R": ([[0, 2], [0.2, 0]], [-0.3, 0.4], np.diag([0, 1]), 1e-26, 0),
    "balancing the plant alone": (
        [[0.7, 0.07, 0.3, 300], [2, 0, -5, 0], [0, 0, -0.7, 1700], [0, 0, 0, 0.4]],
        [-0.3, 0, -0.8, 0.0019],
        np.diag([1e-18, 0, 1e-16, 1e6]),
        1e23,
        0,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_against_80_digits(case):
    A, B, Q, R, dt = CASES[case]
    ctrl = pqr(PolynomialSystem(A, B, dt=dt), Q, R, degree=1)
    B = np.reshape(B, (len(A), -1))
    weight = scipy.linalg.block_diag(Q, R * np.eye(B.shape[1]) if np.isscalar(R) else R)
    with mpmath.workdps(80):
        K, S = exact_riccati(A, B, weight, dt, ctrl.K)
        poles = np.array(mpmath.eig(mpmath.matrix(np.array(A).tolist()) - mpmath.matrix(B.tolist()) * K)[0], complex)
    K, S = np.array(K.tolist(), float), np.array(S.tolist(), float)
    size = np.sqrt(np.diag(S))
    assert_close(ctrl.K / size, K / size, 1e-7)
    assert_close(ctrl.S / size / size[:, None], S / size / size[:, None], 1e-7)
    for pole in poles:
        assert np.abs(ctrl.E - pole).min() < 1e-6 * (1 if dt else abs(pole))


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize(("count", "gap"), [(2, 6e-7), (2, 3e-5), (3, 2e-3), (4, 0.04)])
def test_unstable_poles_that_nearly_coincide(count, gap, dt):
    """One input can barely tell them apart, so S spans up to 14 decades in directions that mix the states."""
    units = np.geomspace(1e-6, 1e6, count)
    A, B, Q = np.diag(1.5 + gap * np.arange(count)), units[:, None], np.diag(units**-2)
    ctrl = pqr(PolynomialSystem(A, B, dt=dt), Q, 1, degree=1)
    with mpmath.workdps(80):
        K, S = exact_riccati(A, B, scipy.linalg.block_diag(Q, 1), dt, ctrl.K)
    np.testing.assert_allclose(ctrl.K, np.array(K.tolist(), float), rtol=1e-8)
    np.testing.assert_allclose(ctrl.S, np.array(S.tolist(), float), rtol=1e-8)


def test_states_that_lead_to_no_cost_get_exact_zeros():
    ctrl = pqr([[1, 0, 0], [1e9, -1, 2], [3, -2, -1]], [1, 1e-7, 1], np.diag([3, 0, 0]), 1, degree=1)
    assert ctrl.K[0, 0] == pytest.approx(3) and not ctrl.K[:, 1:].any() and not ctrl.S[1:].any()
    assert_close(ctrl.E, [-2, -1 - 2j, -1 + 2j])


def test_free_control_is_deadbeat():
    ctrl = pqr(PolynomialSystem(-3, 2, {2: 0.8, 3: 1}, dt=0.5), 4, 0, degree=4)
    assert_close([ctrl.law.kron(d).item() for d in range(1, 5)], [1.5, -0.4, -0.5, 0])
    assert ctrl.value(0.7) == pytest.approx(4 * 0.49)


def test_free_control_that_costs_only_two_steps_later():
    terms = [(0, 0.5, (0,)), (0, 1, (1,)), (1, 1.2, (1,)), (1, 1, (2,)), (0, 0.3, (0, 0)), (1, -0.4, (0, 2))]
    problem, x = Problem(2, 1, terms, np.diag([1.0, 0, 0]), dt=1, degree=4), np.array([[0.3, -1], [0.5, 2]])
    assert largest_error(law_parts(problem, np.array([1e-7, 1e5, 1e8]), x), exact_law_parts(problem, x)) < 1e-10
    assert problem.design(reduce=1).degree == 4


@pytest.mark.parametrize(
    ("A", "B", "Q", "R", "message"),
    [
        (2, 1, 0, 0, "R \\+ BᵀSB is singular"),
        (0.5, 1, 0, 0, "R \\+ BᵀSB is singular"),
        (2, [[1, 3]], 1, 0, "R \\+ BᵀSB is singular"),
        ([[0.5, 1], [0, 2]], np.eye(2), np.diag([1, 0]), 0, "R \\+ BᵀSB is singular"),
        (np.eye(2, k=1), [0, 1], np.ones((2, 2)), 0, "pole on the unit circle"),
        (2, 1, 1, -1e-9, "R must be positive"),
    ],
)
def test_free_control_without_an_optimum(A, B, Q, R, message):
    with pytest.raises(ValueError, match=message):
        pqr(PolynomialSystem(A, B, dt=1), Q, R)


def test_precise_products():
    left, right = np.random.default_rng(0).standard_normal((2, 30, 30))
    product, fractions = Precise.of(left) @ Precise.of(right), np.vectorize(Fraction)
    error = fractions(product.high) + fractions(product.low) - fractions(left) @ fractions(right)
    assert np.abs(error).max() < 1e-27


def test_another_threads_warning_is_not_swallowed(monkeypatch):
    monkeypatch.setattr(kernels, "LARGEST_RICCATI", 0)
    solve = slycot.sb02md

    def while_another_thread_warns(*args, **kwargs):
        warnings.warn("from the library", stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=["from elsewhere"])
        other.start()
        other.join()
        return solve(*args, **kwargs)

    monkeypatch.setattr(slycot, "sb02md", while_another_thread_warns)
    with pytest.warns(UserWarning, match="from elsewhere") as caught:
        pqr(1, 1, 1, 1, degree=1)
    assert len(caught) == 1
