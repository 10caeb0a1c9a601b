"""Ordinary differential equations."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np

from .._problem import arguments
from ._problem import Monomial, Problem, build_system


def lorenz() -> Problem:
    """The Lorenz equations, forced in the first, as in Borggaard and Zietsman's paper.

    Returns
    -------
    Problem
        With identity weights and x0 = (10, 10, 10).
    """
    A = np.array([[-10.0, 10, 0], [28, -1, 0], [0, 0, -8 / 3]])
    system = build_system(A, np.array([[1.0], [0], [0]]), [(1, -1, [0, 2], []), (2, 1, [0, 1], [])], name="lorenz")
    return Problem(system, np.eye(3), np.eye(1), np.full(3, 10.0), 50.0)


def van_der_pol_ring(g: int = 4, nodes: Iterable[int] = (0, 1), *, y0: float = 0.3) -> Problem:
    """A ring of oscillators ``ÿᵢ + (yᵢ² − 1)ẏᵢ + yᵢ = yᵢ₋₁ − 2yᵢ + yᵢ₊₁``, as in the same paper.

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
    """
    g, nodes = arguments.positive_integer(g, "g"), list(nodes)
    if not nodes or len(set(nodes)) < len(nodes) or not all(isinstance(i, Integral) and 0 <= i < g for i in nodes):
        raise ValueError(f"nodes must be distinct oscillators, counted from 0 to {g - 1}, not {nodes}")
    same = np.eye(g)
    stiffness = np.roll(same, 1, axis=0) + np.roll(same, -1, axis=0) - 3 * same
    A = np.kron(same, [[0, 1], [0, 1]]) + np.kron(stiffness, [[0, 0], [1, 0]])
    damping: list[Monomial] = [(2 * i + 1, -1, [2 * i, 2 * i, 2 * i + 1], []) for i in range(g)]
    states = [f"{kind}[{i}]" for i in range(g) for kind in ("y", "ydot")]
    system = build_system(A, np.kron(same[:, nodes], [[0], [1]]), damping, states=states, name="ring")
    return Problem(system, np.eye(2 * g), np.eye(len(nodes)), np.kron(np.ones(g), [y0, 0.0]), 50.0)


def f8() -> Problem:
    """The pitch dynamics of the F-8 near stall (Garrard and Jordan, 1977), in its input-affine form.

    The states are the angle of attack, the pitch angle and the pitch rate, and the input is the tail's
    deflection, all in radians.

    Returns
    -------
    Problem
        With Q = I/4 and R = 1, from an angle of attack of 25°.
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
    return Problem(system, np.eye(3) / 4, np.eye(1), np.array([np.radians(25), 0, 0]), 30.0)
