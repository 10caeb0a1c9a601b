"""The weights of the cost."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from . import arguments

# Products such as CᵀWC are symmetric and semidefinite only to about this, relative to their diagonal.
_ROUNDING = 1e-10


def quadratic_weights(Q: Any, R: Any, N: Any, n: int, m: int, q: int) -> tuple[Array, Array, Array]:
    """Checked Q, R and N, for n states of which q are integrators."""
    states = f"state, the {q} of integral_action included" if q else "state"
    Q, R = _symmetric(Q, "Q", n, states), _symmetric(R, "R", m, "input")
    N = _cross_weight(N, n, m)
    if (np.diag(R) <= 0).any() or _least_eigenvalue(R) <= 10 * m * np.finfo(float).eps:
        raise ValueError("R must be positive definite. Give every input, and every mix of inputs, a positive cost.")
    if _least_eigenvalue(Q) < -_ROUNDING * n:
        raise ValueError("Q must be positive semidefinite, but it has a negative eigenvalue. Check its signs.")
    if N.any() and _least_eigenvalue(np.block([[Q, N], [N.T, R]])) < -_ROUNDING * (n + m):
        raise ValueError("[Q N; Nᵀ R] must be positive semidefinite, but it is indefinite. Make N smaller.")
    return Q, R, N


def power_cost(
    power: int, *, states: ArrayLike = (), inputs: ArrayLike = ()
) -> list[tuple[float, list[int], list[int]]]:
    """Monomials for `extra_cost` that penalise one power of each state and input.

    Parameters
    ----------
    power : int
        The power, three or more.
    states, inputs : array_like, optional
        A weight for each state, and for each input, from the first on.

    Returns
    -------
    list
        The monomials of ``Σ states[i]·x[i]**power + Σ inputs[j]·u[j]**power``. Join lists with ``+``.

    Examples
    --------
    >>> power_cost(4, states=[1, 0], inputs=[0.5])
    [(1.0, [0, 0, 0, 0], []), (0.5, [], [0, 0, 0, 0])]
    """
    power = arguments.as_degree(power, 3, "power")
    state_weights, input_weights = (arguments.real_array(states, "states"), arguments.real_array(inputs, "inputs"))
    if state_weights.ndim != 1 or input_weights.ndim != 1:
        raise ControlDimension("states and inputs must each list one weight for each signal, such as [0.1] * n")
    terms: list[tuple[float, list[int], list[int]]] = []
    terms += [(weight, [i] * power, []) for i, weight in enumerate(state_weights.tolist()) if weight]
    return terms + [(weight, [], [j] * power) for j, weight in enumerate(input_weights.tolist()) if weight]


def _cross_weight(N: Any, n: int, m: int) -> Array:
    if N is None or (isinstance(N, Real) and N == 0):
        return np.zeros((n, m))
    # The paper has this letter for the plant's higher terms.
    meaning = "since N is the cross weight, as in lqr. Pass the coefficients of x ⊗ … ⊗ x as nonlinear={d: N_d}"
    if isinstance(N, Mapping) or (
        isinstance(N, list) and any(entry is None or getattr(entry, "ndim", 0) > 1 for entry in N)
    ):
        raise ControlDimension(f"N must be {n} × {m}, {meaning}")
    return arguments.dense_matrix(N, "N", n, m, meaning)


def _symmetric(value: Any, name: str, size: int, signal: str) -> Array:
    weight = arguments.real_array(value, name)
    if weight.ndim == 0:
        return weight * np.eye(size)
    meaning = f"with a row and a column for each {signal} (np.diag makes one from a list), or a scalar"
    weight = arguments.dense_matrix(weight, name, size, size, meaning)
    if np.abs(_normalised(weight - weight.T, np.diag(weight))).max() > _ROUNDING:
        raise ValueError(f"{name} must be symmetric. If that is what you mean, pass ({name} + {name}.T) / 2.")
    return (weight + weight.T) / 2


def _normalised(matrix: Array, diagonal: Array) -> Array:
    """In units that give a unit diagonal, so that a small weight is judged as strictly as a large one."""
    largest = np.abs(diagonal).max()
    # An entry that cancelled to zero may come out just below it.
    cancelled = (diagonal <= 0) & (diagonal >= -1e-15 * largest)
    size = np.sqrt(np.where(cancelled, 1e-4 * largest, np.abs(diagonal))) if largest else np.full(len(matrix), 1e-100)
    return matrix / size / size[:, None]


def _least_eigenvalue(weight: Array) -> float:
    normalised = _normalised(weight, np.diag(weight))
    is_diagonal = np.count_nonzero(normalised) == np.count_nonzero(np.diag(normalised))
    return float((np.diag(normalised) if is_diagonal else np.linalg.eigvalsh(normalised)).min())
