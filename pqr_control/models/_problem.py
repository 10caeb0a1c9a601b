"""The record that every example returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._problem.polynomial_system import PolynomialSystem

# (row, coefficient, state indices, input indices), as `PolynomialSystem.from_monomials` takes them.
Monomial = tuple[int, float, list[int], list[int]]


@dataclass(frozen=True, eq=False)
class Problem:
    """An example problem.

    Attributes
    ----------
    system : PolynomialSystem
        The plant.
    Q, R : ndarray
        The weights of the cost.
    x0 : ndarray
        A start.
    horizon : float
        A final time that is long enough for LQR to settle.

    Examples
    --------
    >>> from pqr_control import models, pqr
    >>> problem = models.lorenz()
    >>> pqr(problem.system, problem.Q, problem.R, degree=3).degree
    3
    """

    system: PolynomialSystem
    Q: Array
    R: Array
    x0: Array
    horizon: float


def build_system(A: Array, B: Array, higher: Iterable[Monomial], **options: Any) -> PolynomialSystem:
    """The plant ẋ = Ax + Bu + the higher terms."""
    linear: list[Monomial] = [(i, A[i, j], [j], []) for i, j in np.argwhere(A).tolist()]
    forcing: list[Monomial] = [(i, B[i, j], [], [j]) for i, j in np.argwhere(B).tolist()]
    return PolynomialSystem.from_monomials([*linear, *forcing, *higher], *B.shape, **options)
