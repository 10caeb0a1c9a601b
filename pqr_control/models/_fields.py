"""Partial differential equations on the unit interval, with three inputs that each act on a third of it."""

import numpy as np
import scipy.sparse

from .._problem import arguments
from ._problem import Monomial, Problem, build_system

_PATCHES = 3


def burgers(n: int = 16, *, published: bool = False) -> Problem:
    """Burgers' equation ``z_t = 0.005·z_xx − z·z_x + 0.3·z + inputs``, periodic, on linear elements.

    The inputs' patches and the start are integrated by five-point Gauss quadrature on each element.

    Parameters
    ----------
    n : int, optional
        The number of elements, three or more.
    published : bool, optional
        Use the B behind the table in Borggaard and Zietsman's paper. It sums two samples of each patch
        per element where the text integrates, and so is about 2n times larger. Without it, the start is
        beyond the reach of the series: degree 3 diverges unless it is guarded.

    Returns
    -------
    Problem
        With the mass matrix as Q, R = 10·I, and the L² projection of the paper's start.
    """
    n = _size(n)
    h, same = 1 / n, np.eye(n)
    neighbours = np.roll(same, 1, axis=0) + np.roll(same, -1, axis=0)
    mass = h / 6 * (4 * same + neighbours)
    A = 0.005 / h * (neighbours - 2 * same) + 0.3 * mass
    convection: list[Monomial] = [
        (i, -side / 6, [(i + side) % n, (i + other) % n], [])
        for i in range(n)
        for side in (-1, 1)
        for other in (0, side)
    ]

    gauss, weights = np.polynomial.legendre.leggauss(5)
    along = (gauss + 1) / 2
    places = (np.arange(n)[:, None] + along) * h
    # What each element gives to its left node and to its right node.
    patches = np.eye(_PATCHES)[(_PATCHES * places).astype(int)]
    if published:
        left, right = patches[:, 0], patches[:, 1]
    else:
        left, right = (weights * h / 2 * shape @ patches for shape in (1 - along, along))
    B = left + np.roll(right, 1, axis=0)

    profile = 0.5 * np.sin(2 * np.pi * places) ** 2 * (places < 0.5) * weights * h / 2
    x0 = np.linalg.solve(mass, profile @ (1 - along) + np.roll(profile @ along, 1))
    system = build_system(A, B, convection, mass=scipy.sparse.csr_array(mass), name="burgers")
    return Problem(system, mass, 10 * np.eye(_PATCHES), x0, 200.0)


def allen_cahn(n: int = 64) -> Problem:
    """The Allen–Cahn equation ``z_t = 0.02·z_xx + z − z³ + inputs``, with no flux at the ends.

    Parameters
    ----------
    n : int, optional
        The number of finite-volume cells, three or more.

    Returns
    -------
    Problem
        With the mean squares of the state and of the inputs as its cost, from 0.3 + 0.2·cos(πx).
    """
    n = _size(n)
    centres, faces = (np.arange(n) + 0.5) / n, np.diff(np.eye(n), axis=0) * n
    B = np.eye(_PATCHES)[(_PATCHES * centres).astype(int)]
    cubic: list[Monomial] = [(i, -1, [i] * 3, []) for i in range(n)]
    system = build_system(np.eye(n) - 0.02 * faces.T @ faces, B, cubic, name="allen_cahn")
    return Problem(system, np.eye(n) / n, np.eye(_PATCHES) / _PATCHES, 0.3 + 0.2 * np.cos(np.pi * centres), 20.0)


def _size(n: int) -> int:
    if arguments.positive_integer(n, "n") < _PATCHES:
        raise ValueError(f"n must be at least {_PATCHES}, not {n}")
    return int(n)
