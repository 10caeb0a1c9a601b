"""Newton's method in NumPy, at a point or on a batch, and continuation by it."""

from collections.abc import Callable

import numpy as np

from .arrays import Array

# A damped step is given up once it has been cut to this share of the full one.
_LEAST_DAMPING = 1e-6


def newton(
    residual: Callable[[Array], Array],
    step: Callable[[Array, Array], Array],
    x: Array,
    is_solved: Callable[[Array, Array], Array | np.bool_ | bool],
    iterations: int,
    norm: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """The last iterate of x ← x − step(x, r), where r = residual(x), and its residual. The caller judges those.

    `step` solves with the Jacobian, or with what stands in for it. Each column of a batch stops on its own: once
    `is_solved(x, r)`, or its residual is not finite. With a `norm`, a step that does not lower the residual is damped.
    """
    r, damping = residual(x), np.ones(x.shape[1:])
    for _ in range(iterations):
        is_open = np.isfinite(r).all(axis=0) & (damping > _LEAST_DAMPING) & np.logical_not(is_solved(x, r))
        if not is_open.any():
            break
        new_x = x - damping * step(x, r)
        new_r = residual(new_x)
        is_taken = is_open if norm is None else is_open & (norm(new_r) < norm(r))
        x, r = np.where(is_taken, new_x, x), np.where(is_taken, new_r, r)
        damping = np.where(is_taken, np.minimum(2 * damping, 1), damping / 4)
    return x, r


def continuation(solve: Callable[[Array, float], Array | None], x: Array, stages: int) -> Array | None:
    """The zero of F that grows out of x as s falls from 1 to 0 in F(z) = s·F(x), or None if a stage fails.

    `solve(guess, s)` gives the solution for one s, or None.
    """
    for remaining in np.linspace(1, 0, stages + 1)[1:]:
        if (solution := solve(x, remaining)) is None:
            return None
        x = solution
    return x
