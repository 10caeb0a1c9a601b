"""A problem with constraints, or with many states, as an ordinary one in a few coordinates z.

The state is a series in z and u. Its linear part is a basis that meets the linear constraints. Each higher
degree cancels what the lower ones leave in the algebraic equations, and so takes one solve with the pencil.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._algebra.arrays import Array, Series
from .._algebra.composition import compose
from .._algebra.projection import by_inputs
from .._algebra.terms import Group, Terms, linear_group
from .._runtime import progress
from .albrekht import PackedProblem, run_recursion
from .newton import LinearProblem
from .nway import real_schur, schur_solver
from .pencil import Pencil
from .scaling import complete_scales, input_sizes, typical_rate
from .solution import LQRSolution, SeriesSolution
from .standard_form import DescriptorForm, StandardForm


class Coordinates(NamedTuple):
    """z = to_z·x and x = to_x·z. The columns of `to_x` meet the constraints, and `to_z` ignores algebraic states."""

    to_x: Array
    to_z: Array


def eliminate(problem: DescriptorForm, states: Array, coordinates: Coordinates, degree: int) -> StandardForm:
    """The problem with no constraints in the free `states`, as far as a design of this degree needs it."""
    r, m = len(states), problem.m
    A, B, Q, R, N, _ = linear_in(problem, coordinates)
    with progress.muted():
        dynamics, cost = _series_in(problem, coordinates, degree)
    # The step of a hold takes the integrators' rates to be linear in the free states.
    # A tracker's are not, but that is a matter of its higher terms alone, and its design has passed this test.
    is_held = problem.sample_time and not problem.exogenous
    if is_held and any(part[r - problem.integrators :].any() for part in (B, *dynamics.values())):
        raise ValueError(
            "sample_time cannot be combined with integral_action on a state that a constraint fixes. "
            "Integrate the other states, or design in continuous time."
        )
    return StandardForm(
        terms=Terms.from_packed({1: np.hstack([A, B])} | dynamics, r, r + m),
        Q=Q,
        R=R,
        N=N,
        extra_cost=Terms.from_packed(cost, 1, r + m),
        dt=problem.dt,
        labels=[problem.labels[state] for state in states],
        sample_time=problem.sample_time,
        rate_weight=problem.rate_weight,
        integrators=problem.integrators,
        exogenous=problem.exogenous,
    )


def linear_in(problem: DescriptorForm, coordinates: Coordinates) -> LinearProblem:
    """The linear-quadratic part of the problem, in these coordinates."""
    pencil = problem.pencil
    left, states = pencil.on_forces(coordinates.to_z.T).T, pencil.completed(coordinates.to_x)
    Q = states.T @ (problem.Q @ states)
    A, B = left @ (pencil.A @ coordinates.to_x), left @ problem.input_forces
    return LinearProblem(A, B, (Q + Q.T) / 2, problem.input_weight, states.T @ problem.cross_weight, problem.discrete)


def _series_in(problem: DescriptorForm, coordinates: Coordinates, degree: int) -> tuple[Series, Series]:
    """The higher parts of ż and of the cost, in [z; u]; or in z alone if u is in none."""
    pencil, n, m, r = problem.pencil, problem.n, problem.m, len(coordinates.to_z)
    nonlinear, cost = problem.nonlinear, problem.extra_cost
    basis = np.block([[pencil.completed(coordinates.to_x), problem.feedthrough], [np.zeros((m, r)), np.eye(m)]])
    left = pencil.on_forces(coordinates.to_z.T).T
    if problem.has_nonlinear_constraints:
        state, forces = constrained_state(pencil, nonlinear, basis, degree, problem.weighs_multipliers)
        cost = Terms([_quadratic_cost(problem), *cost.groups.values()], 1, n + m)
        dynamics = {d: left @ force for d, force in forces.items()}
        return dynamics, {d: compose(cost, state, d) for d in range(3, degree + 2)}

    is_used = nonlinear.variables_used | cost.variables_used
    state = {1: basis if basis[is_used, r:].any() else np.ascontiguousarray(basis[:, :r])}
    dynamics = {d: compose(nonlinear, state, d, left) for d in nonlinear.groups if d <= degree}
    return dynamics, {d: compose(cost, state, d) for d in cost.groups if d <= degree + 1}


def _quadratic_cost(problem: DescriptorForm) -> Group:
    Q, N, R = map(scipy.sparse.coo_array, (problem.Q, problem.N, problem.R))
    weight = scipy.sparse.block_array([[Q, 2 * N], [None, R]], format="coo")
    return Group(np.zeros(weight.nnz, np.intp), np.column_stack([weight.row, weight.col]), weight.data)


def constrained_state(
    pencil: Pencil, dynamics: Terms, basis: Array, degree: int, with_multipliers: bool
) -> tuple[Series, Series]:
    """The series of [x; u] whose linear part is `basis`, and the higher parts of the force along it."""
    state, forces = {1: basis}, {}
    for d in range(2, degree + 1):
        force = compose(dynamics, state, d)
        if not force.any():
            continue
        part = pencil.correction(force)
        forces[d] = force + pencil.A @ part
        if with_multipliers:
            part = pencil.completed(part, force)
        state[d] = np.pad(part, [(0, len(basis) - len(part)), (0, 0)])
    return state, forces


def free_states(pencil: Pencil) -> tuple[Array, Coordinates]:
    """The states that the constraints leave free, and their coordinates. These are dense, so n must be small."""
    projector, scales = pencil.projected(np.eye(pencil.size)), pencil.state_scales
    chosen = columns = np.flatnonzero(pencil.is_differentiated)
    if len(chosen) > pencil.order:
        scaled = projector * scales / scales[:, None]
        chosen = np.sort(chosen[scipy.linalg.qr(scaled[chosen].T, mode="r", pivoting=True)[1][: pencil.order]])
        columns = scipy.linalg.qr(scaled[chosen], mode="r", pivoting=True)[1][: pencil.order]
    to_x = np.linalg.solve(projector[np.ix_(chosen, columns)].T, projector[:, columns].T).T
    to_x[chosen] = np.eye(len(chosen))
    return chosen, Coordinates(to_x, projector[chosen])


def all_state_scales(problem: DescriptorForm, free: Coordinates, eliminated: StandardForm, lqr: LQRSolution) -> Array:
    """The free states' own scales, and for each other state the size to which those and the inputs drive it.

    Those of any inputs that have become states come last.
    """
    pencil, (of_free, of_input_states) = problem.pencil, np.split(lqr.state_scales, [eliminated.n])
    inputs = of_input_states if len(of_input_states) else input_sizes(eliminated, lqr.S)
    driven = np.hstack([pencil.completed(free.to_x) * of_free, problem.feedthrough * inputs])
    sizes = np.linalg.norm(driven, axis=1)
    # Some move only at a higher order, as the scalar part of a quaternion does.
    scaled = sizes / pencil.state_scales
    known = np.concatenate([np.where(scaled > 1e-12 * np.median(scaled), sizes, np.nan), inputs])
    groups = [linear_group(pencil.A), *problem.nonlinear.groups.values()]
    completed = complete_scales(known, groups, typical_rate(eliminated.A, eliminated.discrete))
    return np.append(completed[: problem.n], of_input_states)


def reduced_solution(
    problem: DescriptorForm, lqr: LQRSolution, coordinates: Coordinates, S: Array, input_hessian: Array, degree: int
) -> SeriesSolution:
    """The solution with its higher terms in these coordinates, in which the Riccati solution is S."""
    linear = linear_in(problem, coordinates)
    gain = lqr.K @ coordinates.to_x
    T, axes = real_schur(linear.A - linear.B @ gain)
    rotated = Coordinates(coordinates.to_x @ axes, axes.T @ coordinates.to_z)
    with progress.stage(0.6):
        dynamics, cost = _series_in(problem, rotated, degree)
    m, r = gain.shape
    in_z = PackedProblem(
        T=T,
        B=axes.T @ linear.B,
        S=axes.T @ S @ axes,
        K=gain @ axes,
        R=linear.R,
        input_hessian=input_hessian,
        dynamics=by_inputs(dynamics, r, m),
        cost=by_inputs(cost, r, m),
        discrete=problem.discrete,
    )
    with progress.stage(0.4):
        law, value = run_recursion(in_z, degree, schur_solver(T, problem.discrete))
    solution = SeriesSolution(lqr, law, value, rotated.to_z)
    if solution.overflowed_degrees:
        raise ValueError("the higher terms overflow. Lower degree=, or keep fewer coordinates with reduce=.")
    return solution
