"""Partial differential equations on the unit interval, with three inputs that each act on a third of it."""

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._problem import arguments
from .._runtime.memory import require_room
from ._problem import Monomial, Problem, build_system

_PATCHES = 3
# Building a problem holds about this many dense n × n matrices.
_DENSE_COPIES = 6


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

    See Also
    --------
    allen_cahn : A field with a cubic term and no mass matrix.

    References
    ----------
    J. Borggaard and L. Zietsman, *On Approximating Polynomial-Quadratic Regulator Problems*, arXiv:2009.11068.

    Examples
    --------
    >>> from pqr_control import models, pqr
    >>> problem = models.burgers(8)
    >>> pqr(problem.system, problem.Q, problem.R, degree=2).K.shape
    (3, 8)
    """
    n = _size(n)
    h = 1 / n
    identity = np.eye(n)
    neighbours = np.roll(identity, 1, axis=0) + np.roll(identity, -1, axis=0)
    mass = h / 6 * (4 * identity + neighbours)
    A = 0.005 / h * (neighbours - 2 * identity) + 0.3 * mass

    # The Gauss points: as fractions along an element, and as places[element, point] in the interval.
    gauss, weights = np.polynomial.legendre.leggauss(5)
    along = (gauss + 1) / 2
    places = (np.arange(n)[:, None] + along) * h

    # An element gives to its left node with the shape 1 − along, and to its right node with the shape along.
    patches = _patch_indicators(places)
    if published:
        to_left, to_right = patches[:, 0], patches[:, 1]
    else:
        to_left = weights * h / 2 * (1 - along) @ patches
        to_right = weights * h / 2 * along @ patches
    B = to_left + np.roll(to_right, 1, axis=0)

    profile = np.where(places < 0.5, 0.5 * np.sin(2 * np.pi * places) ** 2, 0)
    weighted = profile * weights * h / 2
    x0 = np.linalg.solve(mass, weighted @ (1 - along) + np.roll(weighted @ along, 1))
    system = build_system(A, B, _convection(n), mass=scipy.sparse.csr_array(mass), name="burgers")
    return Problem(system, Q=mass, R=10 * np.eye(_PATCHES), x0=x0, horizon=200.0)


def _convection(n: int) -> list[Monomial]:
    """−z·z_x against the shape of node i is (zᵢ₋₁² + zᵢ₋₁zᵢ − zᵢzᵢ₊₁ − zᵢ₊₁²)/6."""
    terms: list[Monomial] = []
    for i in range(n):
        for side in -1, 1:
            neighbour = (i + side) % n
            terms.append((i, -side / 6, [neighbour, i], []))
            terms.append((i, -side / 6, [neighbour, neighbour], []))
    return terms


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

    See Also
    --------
    burgers : A field with a quadratic term and a mass matrix.

    Examples
    --------
    With no input, z = 1 is an equilibrium.

    >>> import numpy as np
    >>> from pqr_control import models
    >>> plant = models.allen_cahn(12).system
    >>> np.allclose(plant.dynamics(0, np.ones(12), np.zeros(3)), 0)
    True
    """
    n = _size(n)
    centres = (np.arange(n) + 0.5) / n
    jacobian = np.diff(np.eye(n), axis=0) * n  # z_x at the faces between cells.
    A = np.eye(n) - 0.02 * jacobian.T @ jacobian
    cubic: list[Monomial] = [(i, -1, [i, i, i], []) for i in range(n)]
    system = build_system(A, _patch_indicators(centres), cubic, name="allen_cahn")
    x0 = 0.3 + 0.2 * np.cos(np.pi * centres)
    return Problem(system, Q=np.eye(n) / n, R=np.eye(_PATCHES) / _PATCHES, x0=x0, horizon=20.0)


def _patch_indicators(places: Array) -> Array:
    """Along a new last axis, 1 for the input that acts at each place and 0 for the others."""
    return np.eye(_PATCHES)[(_PATCHES * places).astype(int)]


def _size(n: int) -> int:
    n = arguments.positive_integer(n, "n")
    if n < _PATCHES:
        raise ValueError(f"n must be at least {_PATCHES}, not {n}")
    require_room(_DENSE_COPIES * 8 * n**2, f"a model with n={n} states", "Lower n")
    return n
