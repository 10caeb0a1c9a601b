"""A whole design, from checked arrays to packed coefficients."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array, Series
from .._algebra.terms import Terms
from .._runtime import progress
from .._runtime.memory import require_memory
from .._runtime.threads import own_threads
from .footprint import peak_bytes
from .higher import higher_terms
from .linear_part import solve_linear_part
from .problem import ProblemData
from .riccati import LinearDesign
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
    needed = replace(
        problem, dynamics=problem.dynamics.of_degree(2, degree), cost=problem.cost.of_degree(3, degree + 1)
    )
    has_higher_terms = bool(needed.dynamics.groups or needed.cost.groups)
    with progress.bar("pqr"):
        linear = solve_linear_part(problem, method)
        sizes = amplitudes(problem, linear.design.S, linear.scale)
        # A basis is checked even where there is nothing to reduce.
        if not has_higher_terms and not isinstance(reduce, np.ndarray):
            return Solution(linear.design, sizes, {}, {}, np.zeros((0, len(problem.A))))
        progress.advance(0)
        with own_threads(), np.errstate(all="ignore"):
            law, value, to_z = higher_terms(needed, linear, sizes, degree, reduce)
    return Solution(linear.design, sizes, law, value, to_z)
