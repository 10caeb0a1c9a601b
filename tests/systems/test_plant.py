import pickle

import control as ct
import numpy as np
import pytest
import scipy.sparse
from helpers import RandomProblem, assert_close, kron_power

from pqr_control import PolynomialSystem, models


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix, np.ndarray.tolist])
def test_kronecker_matrices(form):
    rng = np.random.default_rng(0)
    A, B, N2, N4, mass = (rng.standard_normal((3, width)) for width in (3, 2, 9, 81, 3))
    plant = PolynomialSystem(form(A), form(B), [form(N2), None, form(N4)], mass=form(mass))
    x, u = rng.standard_normal(3), rng.standard_normal(2)
    assert_close(mass @ plant.dynamics(0, x, u), A @ x + B @ u + N2 @ kron_power(x, 2) + N4 @ kron_power(x, 4))
    assert_close(plant.kron(2), (N2 + N2.reshape(3, 3, 3).swapaxes(1, 2).reshape(3, 9)) / 2)
    assert all(map(np.array_equal, (plant.A, plant.B, plant.mass, plant.kron(1)), (A, B, mass, A)))
    assert not plant.kron(3).any()


def test_like_terms_add():
    terms = [(0, 1, [0, 1], []), (0, 2, (1, 0), ()), (1, -2.0, [0, 0], [1]), (1, 5, [], []), (1, -5, [], [])]
    assert PolynomialSystem.from_monomials(terms, 2, 2).dynamics(0, [2, 3], [7, 5]).tolist() == [18, -40]


def test_linearisation_is_exact():
    problem, point = RandomProblem.draw(0, 3, 2, dt=0.1), np.array([0.5, -1, 2, 0.3, 0.7])
    linear = ct.linearize(problem.system, point[:3], point[3:], copy_names=True)
    slopes = problem.rate(*np.split(point[:, None] + 1e-30j * np.eye(5), [3])).imag * 1e30
    assert_close(np.hstack([linear.A, linear.B]), slopes, 1e-14)
    assert (linear.dt, linear.output_labels) == (0.1, ["x[0]", "x[1]", "x[2]"])


def test_a_short_point_is_padded_as_python_control_pads_it():
    plant = RandomProblem.draw(0, 3, 2, dt=0).system
    generic = ct.nlsys(plant.updfcn, states=3, inputs=2)
    with pytest.warns(UserWarning) as theirs:
        expected = generic.linearize([0.5], [2], eps=1e-8)
    with pytest.warns(UserWarning) as ours:
        found = plant.linearize([0.5], [2])
    assert [str(warning.message) for warning in ours] == [str(warning.message) for warning in theirs]
    assert_close(np.hstack([found.A, found.B]), np.hstack([expected.A, expected.B]), 1e-5)
    assert np.array_equal(plant.linearize([0.5, 0], [2, 0]).A, found.A)  # A last zero asks for no warning.
    with pytest.raises(ct.ControlDimension, match="x0 has 4 entries"):
        plant.linearize([1, 2, 3, 4])


def test_a_large_sparse_plant_is_small():
    n = 2000
    terms = [(i, -1, [i] * 7, []) for i in range(n)] + [(0, 1, [], [0])]
    plant = PolynomialSystem.from_monomials(terms, n, 1, mass=2 * scipy.sparse.eye(n))
    assert_close(plant.dynamics(0, np.full(n, 2), [0]), np.full(n, -64))
    assert len(pickle.dumps(plant)) < 1e6
    with pytest.raises(MemoryError, match=r"kron\(7\)"):
        plant.kron(7)


def test_a_mass_matrix_in_odd_units_is_not_singular():
    mass = np.array([[2e-12, 1e-3], [1, 3e9]])
    assert_close(PolynomialSystem(mass, [0, 1], mass=mass).dynamics(0, [1e9, 1], [0]) / [1e9, 1], [1, 1])


def test_prints_its_equations():
    assert "x[1]' = 28 x[0] - x[1] - x[0] x[2]" in str(models.lorenz().system)
    assert len(str(models.allen_cahn(200).system)) < 1500


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"A": np.ones((2, 3))}, ct.ControlDimension, "A has shape"),
        ({"B": [1, 2, 3]}, ct.ControlDimension, "B has shape"),
        ({"B": np.ones((2, 0))}, ct.ControlDimension, "B has shape"),
        ({"A": [[np.inf, 0], [0, 0]]}, ValueError, "A has NaN or infinite"),
        ({"nonlinear": np.ones((2, 4))}, ct.ControlArgument, "bare matrix"),
        ({"nonlinear": [[0, 0, 0, 1], [0, 0, 0, 1]]}, ct.ControlArgument, "bare matrix"),
        ({"nonlinear": {3: np.ones((2, 4))}}, ct.ControlDimension, r"nonlinear\[3\] has shape"),
        ({"nonlinear": {1: np.eye(2)}}, ValueError, "linear terms go in A"),
        ({"nonlinear": {2: scipy.sparse.csr_array(np.full((2, 4), 1j))}}, ct.ControlArgument, "complex"),
        ({"mass": [[0.1, 0.3], [0.3, 0.9]], "dt": 1}, ValueError, "dt= cannot be combined with a singular mass"),
        ({"mass": np.diag([1, 0]), "A": np.diag([1, 0])}, ValueError, "singular pencil"),
        ({"dt": -1}, ValueError, "dt must be"),
        ({"states": ["a", "a"]}, ct.ControlDimension, "distinct names"),
        ({"inputs": 2}, ct.ControlDimension, "inputs must be 1"),
        ({"outfcn": abs}, ct.ControlArgument, "outfcn"),
    ],
)
def test_bad_matrices(changes, error, message):
    with pytest.raises(error, match=message):
        PolynomialSystem(**({"A": np.eye(2), "B": [0, 1]} | changes))


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        ((0, 2.0, [], []), ValueError, "constant, so the origin is not an equilibrium"),
        ((2, 1, [0], []), ct.ControlDimension, "row index 2"),
        ((0, 1, [-1], []), ct.ControlDimension, "state index -1"),
        ((0, 1, [], [1]), ct.ControlDimension, "input index 1"),
        ((0, 1, [0.5], []), ct.ControlArgument, "integer state indices"),
        ((0, 1, 0, []), ct.ControlArgument, "integer state indices"),
        ((0, np.nan, [0], []), ValueError, "finite"),
        ((0, 1j, [0], []), ct.ControlArgument, "real"),
        ((0, 1, [0]), ct.ControlArgument, "list of monomials"),
    ],
)
def test_bad_monomials(term, error, message):
    with pytest.raises(error, match=message) as caught:
        PolynomialSystem.from_monomials([term], 2, 1)
    assert repr(term) in str(caught.value)
