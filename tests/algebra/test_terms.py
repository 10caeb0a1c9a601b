"""Operations on sparse terms, against the values of the maps at points."""

import numpy as np
import pytest
from helpers import assert_close

from pqr_control._algebra.terms import Terms

LISTED = [(0, 2.0, [1]), (0, -1.5, [0, 2]), (1, 0.5, [3, 3, 0]), (2, -3.0, [1, 1]), (2, 4.0, [2])]
TERMS, W = Terms.from_list(LISTED, 3, 4), np.array([0.3, -0.7, 1.1, 0.4])
MATRIX = np.array([[1.0, 0, 2], [0, -3, 1]])


def by_hand(w):
    return np.array([2 * w[1] - 1.5 * w[0] * w[2], 0.5 * w[0] * w[3] ** 2, 4 * w[2] - 3 * w[1] ** 2])


CASES = {
    "abs": (lambda: TERMS.abs()(np.ones(4)), [3.5, 0.5, 7]),
    "shift": (lambda: TERMS.shift(W[::-1])(W), by_hand(W + W[::-1])),
    "select": (lambda: TERMS.select(rows=[2, 0], variables=[2, 1])(W[[2, 1]]), by_hand(W * [0, 1, 1, 0])[[2, 0]]),
    "embed": (lambda: TERMS.embed(np.array([4, 0, 2, 1]), 5)(np.append(W, 2)), by_hand([2, W[0], W[2], W[1]])),
    "premultiply": (lambda: TERMS.premultiply(MATRIX)(W), MATRIX @ by_hand(W)),
    "add": (lambda: (TERMS + Terms.from_matrix(MATRIX))(W), by_hand(W) + np.append(MATRIX @ W[:3], 0)),
    "packed": (lambda: Terms.from_packed(TERMS.packed(6), 3, 6)(np.append(W, [5, 6])), by_hand(W)),
}


@pytest.mark.parametrize("name", CASES)
def test_an_operation(name):
    compute, expected = CASES[name]
    assert_close(compute(), expected, 1e-14)


def test_terms_that_cancel_are_dropped():
    assert list((TERMS + TERMS.of_degree(2, 2).premultiply(-np.eye(3))).groups) == [1, 3]
