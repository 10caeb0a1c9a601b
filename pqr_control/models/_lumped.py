"""Ordinary differential equations."""

from collections.abc import Iterable
from itertools import islice
from numbers import Integral

import numpy as np

from .._problem import arguments
from .._runtime.memory import require_room
from ._problem import Monomial, Problem, build_system

# Building the ring holds about this many dense matrices with a row and a column for each state.
_DENSE_COPIES = 4


def lorenz() -> Problem:
    """The Lorenz equations, forced in the first, as in Borggaard and Zietsman's paper.

    Returns
    -------
    Problem
        With identity weights and x0 = (10, 10, 10).

    See Also
    --------
    van_der_pol_ring, burgers : The paper's other problems.

    References
    ----------
    J. Borggaard and L. Zietsman, *On Approximating Polynomial-Quadratic Regulator Problems*, arXiv:2009.11068.

    Examples
    --------
    >>> from pqr_control import models
    >>> problem = models.lorenz()
    >>> problem.system.dynamics(0, problem.x0, [1]).round(2).tolist()
    [1.0, 170.0, 73.33]
    """
    x, y, z = range(3)
    A = np.array([[-10.0, 10, 0], [28, -1, 0], [0, 0, -8 / 3]])
    B = np.array([[1.0], [0], [0]])
    products: list[Monomial] = [(y, -1, [x, z], []), (z, 1, [x, y], [])]
    system = build_system(A, B, products, name="lorenz")
    return Problem(system, Q=np.eye(3), R=np.eye(1), x0=np.full(3, 10.0), horizon=50.0)


def van_der_pol_ring(g: int = 4, nodes: Iterable[int] = (0, 1), *, y0: float = 0.3) -> Problem:
    """A ring of oscillators ``ÿᵢ + (yᵢ² − 1)ẏᵢ + yᵢ = yᵢ₋₁ − 2yᵢ + yᵢ₊₁``, as in Borggaard and Zietsman's paper.

    Parameters
    ----------
    g : int, optional
        The number of oscillators. The states are y₀, ẏ₀, y₁, ẏ₁, and so on.
    nodes : iterable of int, optional
        The oscillators that get an input, counted from 0. The paper counts from 1.
    y0 : float, optional
        Every oscillator starts from rest at this position.

    Returns
    -------
    Problem
        With identity weights.

    See Also
    --------
    lorenz, burgers : The paper's other problems.

    References
    ----------
    J. Borggaard and L. Zietsman, *On Approximating Polynomial-Quadratic Regulator Problems*, arXiv:2009.11068.

    Examples
    --------
    >>> from pqr_control import models
    >>> ring = models.van_der_pol_ring(2, nodes=[0])
    >>> ring.system.state_labels
    ['y[0]', 'ydot[0]', 'y[1]', 'ydot[1]']
    >>> ring.x0.tolist()
    [0.3, 0.0, 0.3, 0.0]
    """
    g = arguments.positive_integer(g, "g")
    require_room(_DENSE_COPIES * 8 * (2 * g) ** 2, f"a ring of g={g} oscillators", "Lower g")
    nodes = _distinct_nodes(nodes, g)

    identity = np.eye(g)
    stiffness = np.roll(identity, 1, axis=0) + np.roll(identity, -1, axis=0) - 3 * identity
    # The second factor of each Kronecker product acts on one oscillator's (y, ẏ).
    A = np.kron(identity, [[0, 1], [0, 1]]) + np.kron(stiffness, [[0, 0], [1, 0]])
    B = np.kron(identity[:, nodes], [[0], [1]])
    damping: list[Monomial] = []
    states = []
    for i in range(g):
        position, velocity = 2 * i, 2 * i + 1
        damping.append((velocity, -1, [position, position, velocity], []))
        states += [f"y[{i}]", f"ydot[{i}]"]
    system = build_system(A, B, damping, states=states, name="ring")
    return Problem(system, Q=np.eye(2 * g), R=np.eye(len(nodes)), x0=np.tile([y0, 0.0], g), horizon=50.0)


def _distinct_nodes(nodes: Iterable[int], g: int) -> list[int]:
    listed = list(islice(nodes, g + 1))  # One too many is enough to refuse, however many follow.
    are_oscillators = all(isinstance(node, Integral) and 0 <= node < g for node in listed)
    if not listed or not are_oscillators or len(set(listed)) < len(listed):
        raise ValueError(f"nodes must be distinct oscillators, counted from 0 to {g - 1}, not {listed}")
    return listed


def f8() -> Problem:
    """The pitch dynamics of the F-8 near stall (Garrard and Jordan, 1977), in its input-affine form.

    The states are the angle of attack, the pitch angle and the pitch rate, and the input is the tail's
    deflection, all in radians.

    Returns
    -------
    Problem
        With Q = I/4 and R = 1, from an angle of attack of 25°.

    See Also
    --------
    lorenz : Another problem with three states.

    Examples
    --------
    >>> from pqr_control import models, pqr
    >>> problem = models.f8()
    >>> ctrl = pqr(problem.system, problem.Q, problem.R, degree=3)
    >>> ctrl.input_labels, ctrl.output_labels
    (['alpha', 'theta', 'q'], ['tail'])
    """
    alpha, theta, rate = range(3)
    A = np.array([[-0.877, 0, 1], [0, 0, 1], [-4.208, 0, -0.396]])
    higher = [
        (alpha, 0.47, [alpha] * 2, []),
        (alpha, -0.088, [alpha, rate], []),
        (alpha, -0.019, [theta] * 2, []),
        (alpha, 3.846, [alpha] * 3, []),
        (alpha, -1.0, [alpha, alpha, rate], []),
        (alpha, 0.28, [alpha] * 2, [0]),
        (rate, -0.47, [alpha] * 2, []),
        (rate, -3.564, [alpha] * 3, []),
        (rate, 6.265, [alpha] * 2, [0]),
    ]
    B = np.array([[-0.215], [0], [-20.967]])
    system = build_system(A, B, higher, states=["alpha", "theta", "q"], inputs="tail", name="f8")
    return Problem(system, Q=np.eye(3) / 4, R=np.eye(1), x0=np.array([np.radians(25), 0, 0]), horizon=30.0)
