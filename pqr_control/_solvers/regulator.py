"""A whole design, from checked arrays to packed coefficients."""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array, Series
from .._algebra.projection import project
from .._algebra.terms import Terms
from .._runtime.memory import require_memory
from .._runtime.progress import progress_bar
from .._runtime.threads import own_threads
from .albrekht import SchurProblem, higher_terms
from .coordinates import schur_coordinates
from .footprint import peak_bytes
from .problem import ProblemData
from .riccati import LinearDesign, solve_riccati
from .scaling import amplitudes


class Solution(NamedTuple):
    """The linear design, and the higher terms in z = to_z·x."""

    linear: LinearDesign
    amplitudes: Array
    law: Series
    value: Series
    to_z: Array


def check_memory(
    n: int, m: int, dynamics: Terms, cost: Terms, discrete: bool, degree: int, r: int, max_memory: float | None
) -> None:
    needed = peak_bytes(n, r, m, degree, dynamics.of_degree(2, degree), cost.of_degree(3, degree + 1), discrete)
    what = f"degree {degree} with {n} states" + (f", reduced to {r}," if r < n else "")
    require_memory(needed, max_memory, what, "Lower degree=, keep fewer states for the higher terms with reduce=")


def solve(problem: ProblemData, degree: int, reduce: int | Array | None, method: str) -> Solution:
    A, B, discrete = problem.A, problem.B, problem.discrete
    dynamics, cost = problem.dynamics.of_degree(2, degree), problem.cost.of_degree(3, degree + 1)
    with progress_bar("pqr") as tick:
        linear = solve_riccati(A, B, problem.Q, problem.R, problem.N, discrete, method, problem.labels)
        sizes = amplitudes(problem, linear.S)
        if not dynamics.groups and not cost.groups and not isinstance(reduce, np.ndarray):
            return Solution(linear, sizes, {}, {}, np.zeros((0, len(A))))
        tick(0)
        with own_threads(), np.errstate(over="ignore", invalid="ignore"):
            T, to_x, to_z = schur_coordinates(problem, linear, sizes, degree, reduce)
            mixing = to_z if problem.inverse_mass is None else to_z @ problem.inverse_mass
            in_z = SchurProblem(
                T=T,
                B=to_z @ B,
                S=to_x.T @ linear.S @ to_x,
                K=linear.K @ to_x,
                R=problem.R,
                curvature=problem.R + B.T @ linear.S @ B if discrete else problem.R,
                dynamics=project(dynamics, mixing, to_x),
                cost=project(cost, np.ones((1, 1)), to_x),
                discrete=discrete,
            )
            law, value = higher_terms(in_z, degree, tick)
    if overflowed := [d for d, part in (*law.items(), *value.items()) if not np.isfinite(part).all()]:
        raise ValueError(
            f"the terms of degree {min(overflowed)} overflow. Lower degree=, or use units in which the "
            "states are nearer 1."
        )
    return Solution(linear, sizes, law, value, to_z)
