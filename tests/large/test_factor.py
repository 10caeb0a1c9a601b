"""Sparse factors against the residuals of their solves."""

import numpy as np
import pytest
import scipy.sparse as sp

from pqr_control._solvers.factor import Factor

N = 320


@pytest.mark.parametrize("shift", [2.0, 0.5 + 3j])
@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("shape", [(N,), (N, 0), (N, 1), (N, 2), (N, 5)])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_solve_leaves_no_residual(shift, is_shuffled, shape, transposed):
    """With its rows shuffled, the matrix cannot be factored on its diagonal."""
    rng = np.random.default_rng(0)
    matrix = sp.csr_array(shift * sp.eye_array(N) + sp.random_array((N, N), density=0.01, rng=rng) * 0.4)
    matrix = matrix[rng.permutation(N)] if is_shuffled else matrix
    b = rng.normal(size=shape) * shift
    x = Factor(matrix).solve(b, transposed)
    np.testing.assert_allclose((matrix.T if transposed else matrix) @ x, b, rtol=0, atol=1e-12)
