"""A continuous problem whose input is held between samples, as the discrete problem that it is."""

from dataclasses import replace

import numpy as np

from .._algebra import forms
from .._algebra.arrays import Array
from .._algebra.flow import flow_and_integral
from .._algebra.monomials import count
from .._algebra.terms import Terms
from .._runtime.memory import require_memory
from .._runtime.threads import own_threads
from .problem import ProblemData

# The cost of a step is what is left when terms of the square of this growth cancel.
_LARGEST_GROWTH = 1e5
_FIXED_BYTES = 24 * 2**20
_LINEAR_MATRICES = 64


def check_memory(n: int, m: int, q: int, dynamics: Terms, cost: Terms, degree: int, max_memory: float | None) -> None:
    """Refuse a step that would not fit. However sparse the plant is, its step has nearly every term."""
    nvariables = n + m + q
    entries = _LINEAR_MATRICES * nvariables**2
    has_higher_dynamics = any(2 <= d <= degree for d in dynamics.groups)
    if has_higher_dynamics:
        entries += _entries_to_project(n, nvariables, degree)
    if has_higher_dynamics or any(d <= degree + 1 for d in cost.groups):
        entries += _entries_to_project(1, nvariables, degree + 1)
    what = f"sample_time, at degree {degree} with {n} states,"
    ways_out = (
        "reduce= does not shrink the step from one sample to the next. Lower degree=, "
        "design without sample_time= and pass it to the analyses"
    )
    require_memory(_FIXED_BYTES + 8 * entries, max_memory, what, ways_out)


def _entries_to_project(nrows: int, nvariables: int, d: int) -> int:
    """The lists of indices of a dense part, and the largest stage of its change of coordinates."""
    stage = max(count(nvariables, k) * count(nvariables, d - k) for k in range(d))
    return nrows * ((4 * d + 12) * d * count(nvariables, d) + 3 * stage)


def held_problem(problem: ProblemData, period: float, degree: int, q: int) -> ProblemData:
    """The step over one period, and the cost that it runs up.

    The last q states are a controller's. Their rates, which are linear, are held along with the input.
    """
    n, m = problem.B.shape
    _check_growth(problem.A, period)
    # The variables are the states, the inputs, and then the q held rates.
    nvariables = n + m + q
    linear = np.hstack([problem.A, problem.B])
    held_rates = linear[n - q :]
    field = problem.dynamics.of_degree(2, degree).packed(nvariables)
    if problem.inverse_mass is not None:
        field = {d: problem.inverse_mass @ part for d, part in field.items()}
    field[1] = np.zeros((n, nvariables))
    field[1][: n - q, : n + m] = linear[: n - q]
    field[1][n - q :, n + m :] = np.eye(q)

    weight = np.pad(np.block([[problem.Q, problem.N], [problem.N.T, problem.R]]), (0, q))
    running_cost = {2: forms.from_matrix(weight)[None]} | problem.cost.of_degree(3, degree + 1).packed(nvariables)
    with own_threads(), np.errstate(over="ignore", invalid="ignore"):
        step, cost = flow_and_integral(field, running_cost, period, degree)
        if q:
            at_sample = np.vstack([np.eye(n + m), held_rates])
            step = {d: forms.substitute(part, at_sample, d) for d, part in step.items()}
            cost = {d: forms.substitute(part, at_sample, d) for d, part in cost.items()}
    if not all(np.isfinite(part).all() for part in (*step.values(), *cost.values())):
        raise ValueError(f"the series of one step overflow at sample_time={period}. Shorten it, or lower degree=.")

    linear, weight = step.pop(1), forms.to_kronecker(cost.pop(2)[0], n + m, 2).reshape(n + m, n + m)
    return replace(
        problem,
        A=linear[:, :n],
        B=linear[:, n:],
        inverse_mass=None,
        dynamics=Terms.from_packed(step, n, n + m),
        Q=weight[:n, :n],
        R=weight[n:, n:],
        N=weight[:n, n:],
        cost=Terms.from_packed(cost, 1, n + m),
        discrete=True,
    )


def _check_growth(A: Array, period: float) -> None:
    growth_rate = np.linalg.eigvals(A).real.max()
    if growth_rate * period > np.log(_LARGEST_GROWTH):
        raise ValueError(
            f"sample_time={period} is too long: an unstable mode grows more than {_LARGEST_GROWTH:.0f}-fold between "
            f"samples. Choose one below its time constant, {1 / growth_rate:.3g}."
        )
