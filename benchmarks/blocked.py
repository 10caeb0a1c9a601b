"""Chen and Kressner's recursive blocked solver, on full storage: the second baseline.

It solves Σ_k X ×_k L_k = B for lower triangular L_k. It halves the longest index, so that nearly all the work is in
matrix products. Once two indices are short it merges them into one, by a Kronecker sum, and so ends in a Sylvester
equation. Run this file to see what the size at which it merges does to its time.
"""

import numpy as np
import scipy.linalg

# Two indices merge once they have at most this many entries together, and a Sylvester equation this small is solved.
MERGED, SYLVESTER = 64, 64


def solve(T, right):
    _recurse([T.T] * right.ndim, right)


def _recurse(factors, X):
    if X.ndim > 2 and X.shape[0] * X.shape[1] <= MERGED:
        _merge(factors, X)
        return
    if X.ndim == 2 and max(X.shape) <= SYLVESTER:
        (sylvester,) = scipy.linalg.get_lapack_funcs(["trsyl"], [X])
        solution, scale, _ = sylvester(factors[0].conj().T, factors[1].T, X, trana="C")
        X[:] = solution / scale
        return
    # Only the first two indices need to be short for a merge, so the others stay long for the products.
    axis = int(X.shape[1] > X.shape[0])
    half, L = X.shape[axis] // 2, factors[axis]
    first, second = np.split(X, [half], axis)
    _recurse([*factors[:axis], L[:half, :half], *factors[axis + 1 :]], first)
    second -= np.moveaxis(np.tensordot(L[half:, :half], first, (1, axis)), 0, axis)
    _recurse([*factors[:axis], L[half:, half:], *factors[axis + 1 :]], second)


def _merge(factors, X):
    first, second, *others = factors
    both = np.kron(first, np.eye(len(second))) + np.kron(np.eye(len(first)), second)
    merged = X.reshape(-1, *X.shape[2:])
    _recurse([both, *others], merged)
    if not np.shares_memory(merged, X):
        X[:] = merged.reshape(X.shape)


if __name__ == "__main__":
    from time import process_time

    rng = np.random.default_rng(0)
    for n, d in (96, 3), (32, 4), (10, 6):
        T = np.triu(rng.standard_normal((n, n)) + 0j) / n - np.eye(n)
        for MERGED, SYLVESTER in (16, 16), (32, 32), (64, 32), (64, 64), (144, 32), (400, 32):
            right, start = rng.standard_normal((n,) * d) + 0j, process_time()
            solve(T, right)
            print(f"{n}^{d}: merged at {MERGED}, solved at {SYLVESTER}: {process_time() - start:.2f} s")
