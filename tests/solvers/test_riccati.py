import control as ct
import numpy as np
import pytest
import scipy.sparse
import slycot
from helpers import RandomProblem, assert_close, lorenz

from pqr_control import PolynomialSystem, models, pqr
from pqr_control._algebra import kernels
from pqr_control._solvers import newton


def linear(A, B, Q, R, dt=0, **options):
    return pqr(PolynomialSystem(A, B, dt=dt), Q, R, degree=1, **options)


@pytest.mark.parametrize("method", [None, "slycot", "scipy"])
@pytest.mark.parametrize("dt", [0, 0.1, True])
@pytest.mark.parametrize("C", [None, np.array([[1.0, 0, 2]])])
def test_degree_one_is_lqr(method, dt, C):
    problem, n = RandomProblem.draw(3, 3, 2, dt), 3 + (C is not None)
    plant = ct.ss(problem.system.A, problem.system.B, np.eye(3), 0, dt)
    weights = np.diag(np.arange(1.0, n + 1)), problem.weights[1], np.full((n, 2), 0.1)
    K, S, E = ct.lqr(plant, *weights, integral_action=C)
    ctrl = pqr(plant, *weights, degree=1, integral_action=C, method=method)
    assert_close(ctrl.K, K)
    assert_close(ctrl.S, S)
    assert ctrl.E.dtype == np.complex128
    assert_close(np.poly(ctrl.E), np.poly(E), 1e-6)  # slycot's poles are in single precision.


def test_poles_are_those_of_the_gain():
    plant, ctrl = models.lorenz().system, lorenz(1)
    assert_close(ctrl.E, np.sort_complex(np.linalg.eigvals(plant.A - plant.B @ ctrl.K)), 1e-13)


@pytest.mark.parametrize("dt", [0, 1])
def test_slycot_comes_before_scipy_which_is_its_fallback(monkeypatch, dt):
    monkeypatch.setattr(kernels, "LARGEST_RICCATI", 0)
    calls = []

    def wrong(*args, **kwargs):
        calls.append(args)
        return np.full((2, 1, 1), -100.0)

    monkeypatch.setattr(slycot, "sg02ad" if dt else "sb02md", wrong)
    assert linear(2, 1, 1, 1, dt).S[0, 0] == pytest.approx(2 + np.sqrt(5))
    assert calls


def test_unstabilizable_pair_names_the_mode():
    with pytest.raises(ValueError, match=r"not stabilizable.*mode at 1 "):
        linear(np.eye(2), [1, 1], 1, 1)


def blocks(dt):
    return {"real": [[dt]], "pair": [[0.6 * dt, 0.8], [-0.8, 0.6 * dt]], "defective": [[dt, 1], [0, dt]]}


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("kind", ["unstable", "real", "pair", "defective"])
def test_hidden_modes_in_rotated_coordinates(dt, kind):
    block = blocks(dt).get(kind, [[1.5]])
    for seed in range(25):
        rng, k = np.random.default_rng(seed), len(block)
        A, (B, seen) = rng.standard_normal((4, 4)), rng.standard_normal((2, 4, 2))
        U = np.linalg.qr(rng.standard_normal((4, 4)))[0]
        A[:k], seen[:k] = 0, 0
        A[:k, :k] = block
        with pytest.raises(ValueError, match="not stabilizable: no input reaches"):
            linear(U @ A @ U.T, U @ seen, 1, 1, dt)
        if kind != "unstable":
            with pytest.raises(ValueError, match="does not see the marginal mode"):
                linear(U @ A.T @ U.T, U @ B, U @ seen @ seen.T @ U.T, 1, dt)


def test_zero_weight():
    with pytest.raises(ValueError, match="does not see the marginal mode at 0 ± 1j"):
        linear([[0, 1], [-1, 0]], [0, 1], 0, 1)
    assert not linear(-1, 1, 0, 1).K.any()
    assert linear(1, 1, 0, 1).E[0] == pytest.approx(-1)


@pytest.mark.parametrize("factor", [1e-12, 1e9])
def test_scale_of_the_cost(factor):
    assert_close(pqr(models.lorenz().system, factor, factor, degree=1).K, lorenz(1).K, 1e-12)


@pytest.mark.parametrize("R", [1e-12, 1e12, 1e30])
def test_cheap_and_dear_control(R):
    assert linear(2, 3, 5, R).K[0, 0] == pytest.approx((2 + np.sqrt(4 + 45 / R)) / 3, rel=1e-10)


def test_a_chain_of_integrators_gets_butterworth_poles():
    n = 8
    poles = linear(np.eye(n, k=1), np.eye(n)[-1], np.diag(np.eye(n)[0]), 1).E
    assert_close(np.sort(np.angle(-poles)), np.pi * (np.arange(n) - (n - 1) / 2) / n)


def test_a_doubtful_solution_warns(monkeypatch):
    monkeypatch.setattr(kernels, "LARGEST_RICCATI", 0)
    refine = newton.refine
    monkeypatch.setattr(newton, "refine", lambda *given: refine(*given)._replace(error=1e-4))
    with pytest.warns(UserWarning, match="only good to about 1e-04"):
        linear(1, 1, 1, 1)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ((1, -1), "R must be positive definite"),
        ((1, 0), "R must be positive definite"),
        ((np.diag([1, -1]), 1), "Q must be positive semidefinite"),
        ((np.diag([1, -1e-12]), 1), "Q must be positive semidefinite"),
        (([[1e8, 2], [2, 1e-8]], 1), "Q must be positive semidefinite"),
        ((1, 1, [2, 0]), r"\[Q N; Nᵀ R\]"),
        ((0, 1, [0.1, 0]), r"\[Q N; Nᵀ R\]"),
        (([[1, 0.1], [0, 1]], 1), "Q must be symmetric"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        pqr([[0, 1], [1, 0]], [0, 1], *weights)


def test_weights_that_are_asymmetric_by_rounding():
    rng = np.random.default_rng(0)
    for _ in range(30):
        C, W = rng.standard_normal((2, 4)), np.diag(rng.uniform(1, 9, 2))
        Q = C.T @ W @ C
        assert_close(linear(-np.eye(4), np.ones(4), Q, 1).S, ct.lqr(-np.eye(4), np.ones((4, 1)), (Q + Q.T) / 2, 1)[1])


def test_ordinary_input():
    A, B = [[0, 1], [2, 0]], [[0], [1]]
    expected = ct.lqr(A, B, 3 * np.eye(2), 2)[0]
    sparse = (
        scipy.sparse.csr_matrix(A),
        scipy.sparse.coo_array(B),
        3 * scipy.sparse.eye(2),
        scipy.sparse.csc_array([[2]]),
    )
    for arguments in (A, [0, 1], 3, 2), sparse, (np.float32(A), np.int8(B), [[3, 0], [0, 3]], [2], 0):
        assert_close(pqr(*arguments).K, expected)
