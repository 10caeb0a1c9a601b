"""Terms given as arrays of rows, indices and coefficients."""

import control as ct
import numpy as np
import pytest
import scipy.sparse

from pqr_control import PolynomialSystem, pqr
from pqr_control._problem.polynomial_system import dynamics_of


@pytest.mark.parametrize(("n", "degree", "count"), [(3, 2, 3), (5, 3, 400), (7, 4, 20_000), (70_000, 4, 9000)])
def test_like_terms_add_up(n, degree, count):
    """The last has more monomials than an integer can number."""
    rng = np.random.default_rng(n)
    rows, indices, coefficients = (
        rng.integers(n, size=count),
        rng.integers(n, size=(count, degree)),
        rng.normal(size=count),
    )
    twice = np.r_[rows, rows].astype(np.uint32), np.r_[indices, indices[:, ::-1]], np.r_[coefficients, coefficients]
    plant = PolynomialSystem(scipy.sparse.csr_array((n, n)), np.ones(n), {degree: twice})
    x, direction = rng.normal(size=(2, n))

    def force(x):
        total = np.zeros(n, x.dtype)
        np.add.at(total, rows, 2 * coefficients * x[indices].prod(axis=1))
        return total

    assert np.allclose(plant.dynamics(0, x, [0]), force(x), rtol=1e-11, atol=1e-11)
    terms = dynamics_of(plant).terms
    assert len(terms.groups[degree].rows) == len(
        {(row, *sorted(factors)) for row, factors in zip(rows, indices.tolist())}
    )
    slope = terms.sparse_jacobian(np.r_[x, 0]) @ np.r_[direction, 0]
    assert np.allclose(slope, force(x + 1e-30j * direction).imag * 1e30, rtol=1e-11, atol=1e-11)


def test_lists_and_a_matrix_of_three_rows():
    matrix = np.zeros((3, 9))
    matrix[2, 1] = 4
    for given in ([2], [[0, 1]], [4]), [[2.0], [[1, 0]], [4]], tuple(matrix):
        for nonlinear in {2: given}, [given], {2: given, 3: ([], [], [])}:
            assert PolynomialSystem(np.zeros((3, 3)), np.ones(3), nonlinear).dynamics(0, [2, 3, 5], 0)[2] == 24
    assert str(pqr(0, 1, 1, 1, nonlinear={3: ([0], [[0, 0, 0]], [1])}).law) == "u[0] = -x[0] - x[0]^3"


@pytest.mark.parametrize(
    ("arrays", "error", "message"),
    [
        (([0], [[0, 2]], [1]), ct.ControlDimension, "indices of nonlinear.2. hold 2, which is out of range"),
        (([-1], [[0, 1]], [1]), ct.ControlDimension, "rows of nonlinear.2. hold -1"),
        (([0], [[0, 1, 1]], [1]), ct.ControlDimension, r"\(t, 2\)"),
        (([0], [0, 1], [1]), ct.ControlDimension, r"\(t, 2\)"),
        (([0, 1], [[0, 1]], [1, 1]), ct.ControlDimension, "shapes"),
        (([0.5], [[0, 1]], [1]), ct.ControlArgument, "must be integers"),
        (([0], [[0, 1]], [np.nan]), ValueError, "NaN"),
        (([0], [[0, 1]], [1j]), ct.ControlArgument, "complex"),
    ],
)
def test_bad_arrays(arrays, error, message):
    with pytest.raises(error, match=message):
        PolynomialSystem(np.eye(2), [0, 1], {2: arrays})
