"""Weights as other tools save them are accepted, and wrong ones are not."""

import numpy as np
import pytest
from helpers import assert_close

from pqr_control import PolynomialSystem, pqr

A, B = np.eye(4, k=1) - np.eye(4), np.eye(4)[:, 2:]


def printed(matrix, spec):
    return np.array([[float(format(entry, spec)) for entry in row] for row in matrix])


def gain(weight, dt=0):
    plant = PolynomialSystem(0.5 * A, B, dt=dt)
    return pqr(plant, weight[:4, :4], weight[4:, 4:], weight[:4, 4:], degree=1).K


def outputs(seed, rows):
    """[C D] of a cost |Cx + Du|², whose weight is singular."""
    return np.hstack([np.random.default_rng(seed).standard_normal((rows, 4)), np.eye(rows, 2) + 0.3])


@pytest.mark.parametrize("has_cross_weight", [False, True])
@pytest.mark.parametrize(("spec", "tolerance"), [(".4f", 3e-3), (".9f", 1e-7), (".5g", 3e-3), (".7e", 1e-5)])
def test_printed_weights(spec, tolerance, has_cross_weight):
    for seed in range(10):
        weight = outputs(seed, 3).T @ outputs(seed, 3) / 3
        if not has_cross_weight:
            weight[:4, 4:] = weight[4:, :4] = 0
        assert_close(gain(printed(weight, spec)), gain(weight), tolerance)


def test_single_precision_weights():
    for seed in range(20):
        C, W = outputs(seed, 3), np.eye(3) + 0.2
        assert_close(gain(np.float32(C).T @ np.float32(W) @ np.float32(C)), gain(C.T @ W @ C), 1e-4)


def test_a_small_diagonal_entry_printed_as_zero():
    Q = np.outer([1.23, 0.0047], [1.23, 0.0047])
    assert_close(pqr(-np.eye(2), [1, 1], Q.round(4), 1).K, pqr(-np.eye(2), [1, 1], Q, 1).K, 1e-3)


def test_a_printed_singular_R_in_discrete_time():
    weight = np.eye(6)
    weight[4:, 4:] = np.outer([1, 2 / 3], [1, 2 / 3])
    assert_close(gain(weight.round(6), dt=1), gain(weight, dt=1), 1e-5)


@pytest.mark.parametrize(
    ("Q", "message"),
    [
        ([[1, 1.01], [1.01, 1]], "semidefinite"),
        ([[1.2345, 1.2348], [1.2348, 1.2345]], "semidefinite"),
        ([[1.2345, 0], [0, -0.0001]], "semidefinite"),
        ([[1, 1e-3], [1e-3, 0]], "semidefinite"),
        ([[12345, 40], [40, 0]], "semidefinite"),
        (np.float32([[1, 1.0001], [1.0001, 1]]), "semidefinite"),
        ([[1e-12, 3e-12], [3e-12, 1e-12]], "semidefinite"),
        ([[1.2345, 0.1234], [0.1237, 1]], "symmetric"),
        ([[1e8, 1e-3], [0, 1e-8]], "symmetric"),
    ],
)
def test_rounding_does_not_excuse_these(Q, message):
    with pytest.raises(ValueError, match=f"Q must be .*{message}"):
        pqr(-np.eye(2), [1, 1], Q, 1)
