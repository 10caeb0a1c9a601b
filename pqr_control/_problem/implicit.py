"""A problem with its mass matrix not divided out, as constraints and the sparse route need it."""

import scipy.sparse

from .._solvers.elimination import ImplicitProblem
from .._solvers.pencil import Pencil
from .plant import dynamics_of
from .problem import ControlProblem


def implicit_form(problem: ControlProblem, degree: int) -> ImplicitProblem:
    """The equations on [x; s] under the controls, with any invariants as constraints."""
    dynamics, size, cost = dynamics_of(problem.model), problem.size, problem.cost
    terms = problem.equations.terms
    if dynamics.invariants is not None:
        mass, terms = dynamics.invariants.as_constraints(terms)
    linear = terms.sparse_linear_part()
    if dynamics.invariants is not None:
        pencil = Pencil(mass, linear[:, :size])
    elif size == problem.n:
        pencil = dynamics.pencil
    else:
        mass = scipy.sparse.block_diag([dynamics.pencil.mass, scipy.sparse.eye_array(size - problem.n)])
        pencil = Pencil(mass, linear[:, :size])
    implicit = ImplicitProblem(
        pencil=pencil,
        B=linear[:, size:].toarray(),
        dynamics=terms.of_degree(2, degree),
        Q=cost.Q,
        R=cost.R,
        N=cost.N,
        cost=cost.extra.of_degree(3, degree + 1),
        discrete=bool(problem.model.dt),
    )
    is_used = implicit.is_weighted[: problem.n] | (abs(linear[problem.n :, : problem.n]).sum(axis=0) > 0)
    if any(is_used[states].any() for states in dynamics.free_constants):
        raise ValueError(
            "the cost or integral_action involves a pressure that is known only up to a constant, as mass and A form "
            "a singular pencil. Give it no weight, or pin it: replace one continuity equation by p = 0 at that node."
        )
    return implicit
