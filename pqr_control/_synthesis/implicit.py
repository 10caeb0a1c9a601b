"""The designs in which the mass matrix is not divided out: those with constraints, and the sparse route."""

from dataclasses import replace

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import linear_group
from .._problem.implicit import implicit_form
from .._problem.linear import LinearSolution
from .._problem.low_rank import CostToGo, LowRankSolution
from .._problem.problem import ControlProblem
from .._runtime import progress
from .._runtime.memory import require_memory
from .._runtime.threads import own_threads
from .._solvers import held, reduction, regulator
from .._solvers.accuracy import HigherTerms
from .._solvers.elimination import Coordinates, ImplicitProblem, free_states, reduced_terms
from .._solvers.problem import ProblemData
from .._solvers.scaling import complete_scales, input_sizes, typical_rate
from .._solvers.sparse import regulator as sparse_regulator
from .explicit import solve_explicit
from .request import Request, count_directions

# Vectors of the state's length that the sparse route holds at once, apart from its factors.
_VECTORS = 700


def solve_sparse(problem: ControlProblem, request: Request) -> tuple[LinearSolution, HigherTerms]:
    """Without `reduce`, the design must have no higher terms."""
    degree, max_memory = request.degree, request.max_memory
    reduce = 1 if request.reduce is None else request.reduce
    n, r = problem.size, count_directions(reduce, problem.size)
    what = f"the sparse route with {n} states"
    require_memory(8 * n * (_VECTORS + 6 * r), max_memory, what, "Use a coarser model")
    implicit = implicit_form(problem, degree)
    _check_reduced_memory(implicit, r, degree, max_memory)
    with progress.bar("pqr"), np.errstate(all="ignore"):
        found = sparse_regulator.solve(implicit, degree, reduce)
    S = CostToGo(found.root, problem, found.K, found.poles)
    return LowRankSolution(found.K, S, found.poles, found.amplitudes, 0.0), found.higher


def solve_constrained(
    problem: ControlProblem, labels: list[str], request: Request
) -> tuple[LinearSolution, HigherTerms]:
    """Eliminate the constraints, solve what is left, and state the result in the whole state."""
    implicit = implicit_form(problem, request.degree)
    if implicit.pencil.order == 0:
        raise ValueError("mass is singular and the constraints fix every state, so there is nothing to control")
    chosen, free = free_states(implicit.pencil)
    request = _in_free_states(request, free)

    # With a reduction, it is far cheaper to eliminate in its few coordinates. But the step of a hold needs them all.
    explicit_degree = request.degree if request.reduce is None or problem.sample_time else 1
    implicit.check_memory(len(chosen), explicit_degree, True, request.max_memory)
    data = implicit.explicit_in(free, explicit_degree, [labels[state] for state in chosen])
    if explicit_degree == request.degree:
        solution = _solve_eliminated(problem, data, request)
        higher = HigherTerms(solution.law, solution.value, solution.to_z @ free.to_z)
    else:
        assert request.reduce is not None
        _check_reduced_memory(implicit, request.directions(len(chosen)), request.degree, request.max_memory)
        solution = regulator.solve(data, 1, None, request.method)
        higher = _terms_in_span(implicit, free, data, solution, request.reduce, request.degree)

    K, S, E = solution.linear
    S = free.to_z.T @ S @ free.to_z
    amplitudes = _all_amplitudes(implicit, free, data, solution)
    return LinearSolution(K @ free.to_z, (S + S.T) / 2, E, amplitudes, float(problem.dt or 0)), higher


def _in_free_states(request: Request, free: Coordinates) -> Request:
    """The same, with a basis in those states. A reduction that would keep them all is none."""
    reduce, nfree = request.reduce, len(free.to_z)
    r = request.directions(nfree)
    if isinstance(reduce, np.ndarray):
        if r > nfree:
            raise ValueError(f"reduce has {r} directions, but the constraints leave only {nfree} states free")
        reduce = free.to_z @ reduce
    return replace(request, reduce=reduce if r < nfree else None)


def _solve_eliminated(problem: ControlProblem, data: ProblemData, request: Request) -> regulator.Solution:
    """Only now is it known how large the higher terms are."""
    (n, m), degree, max_memory = data.B.shape, request.degree, request.max_memory
    if problem.sample_time is not None:
        _check_hold(problem, data)
        held.check_memory(n, m, problem.own_states.size, data.dynamics, data.cost, degree, max_memory)
    regulator.check_memory(n, m, data.dynamics, data.cost, data.discrete, degree, request.directions(n), max_memory)
    return solve_explicit(problem, data, request)


def _check_reduced_memory(implicit: ImplicitProblem, r: int, degree: int, max_memory: float | None) -> None:
    implicit.check_memory(r, degree, False, max_memory)
    m = len(implicit.R)
    regulator.check_memory(r, m, *implicit.sample_terms(r, degree), implicit.discrete, degree, r, max_memory)


def _check_hold(problem: ControlProblem, data: ProblemData) -> None:
    """The step of a hold takes the integrators' rates to be linear in the free states."""
    first = len(data.A) - problem.own_states.size
    is_curved = any((group.rows >= first).any() for group in data.dynamics.groups.values())
    if is_curved or data.B[first:].any():
        raise ValueError(
            "sample_time cannot be combined with integral_action on a state that a constraint fixes. "
            "Integrate the other states, or design in continuous time."
        )


def _terms_in_span(
    implicit: ImplicitProblem,
    free: Coordinates,
    data: ProblemData,
    solution: regulator.Solution,
    reduce: int | Array,
    degree: int,
) -> HigherTerms:
    (K, S, _), sizes = solution.linear, solution.amplitudes
    basis = reduction.dominant_directions(data, solution.linear, sizes, reduce) if isinstance(reduce, int) else reduce
    closed, rows = data.A - data.B @ K, sizes[:, None]
    V, W = reduction.projection(closed * sizes / rows, S * sizes * rows, basis / rows, data.discrete)
    V, W = V * rows, W / sizes
    frame = Coordinates(free.to_x @ V, W @ free.to_z)
    with progress.bar("pqr"), own_threads(), np.errstate(all="ignore"):
        return reduced_terms(implicit, frame, K @ free.to_z, V.T @ S @ V, data.linear.curvature(S), degree)


def _all_amplitudes(
    implicit: ImplicitProblem, free: Coordinates, data: ProblemData, solution: regulator.Solution
) -> Array:
    """The free states' own, and for each other state the size to which those and the inputs drive it."""
    pencil, inputs = implicit.pencil, input_sizes(data, solution.linear.S)
    driven = np.hstack([pencil.completed(free.to_x) * solution.amplitudes, implicit.feedthrough * inputs])
    sizes = np.linalg.norm(driven, axis=1)
    # Some move only at a higher order, as the scalar part of a quaternion does.
    scaled = sizes / pencil.state_scales
    known = np.concatenate([np.where(scaled > 1e-12 * np.median(scaled), sizes, np.nan), inputs])
    groups = [linear_group(pencil.A), *implicit.dynamics.groups.values()]
    return complete_scales(known, groups, typical_rate(data.A, data.discrete))[: len(sizes)]
