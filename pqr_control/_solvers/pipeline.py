"""From a `StandardForm` to its `SeriesSolution`.

Constraints are eliminated, a zero-order hold is discretised, and an input whose rate is weighted becomes a state. Each
of those steps gives another standard form, and the last is solved by the Riccati equation and Al'brekht's recursion.
A large sparse problem takes its own route.
Memory is checked before each stage, since only then is it known which terms that stage will have.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._runtime import progress
from .._runtime.threads import own_threads
from . import elimination, memory, modes, reduction, scaling
from .elimination import Coordinates
from .higher import higher_terms
from .input_rate import with_input_as_state
from .linear_part import solve_linear_part
from .riccati import AUTOMATIC
from .solution import LQRSolution, SeriesSolution
from .sparse import regulator as sparse_regulator
from .standard_form import DescriptorForm, StandardForm
from .zoh import discretize_zoh

SPARSE = "sparse"


@dataclass(frozen=True, eq=False)
class SolverOptions:
    degree: int
    reduce: int | Array | None = None  # for the higher terms: a number of directions, a basis, or None for all
    method: str = AUTOMATIC
    max_memory: float | None = None

    def directions(self, n: int) -> int:
        """The number of coordinates that the higher terms have, in a problem of n states."""
        if self.reduce is None:
            return n
        return self.reduce if isinstance(self.reduce, int) else self.reduce.shape[1]


def solve(problem: StandardForm, options: SolverOptions) -> SeriesSolution:
    """The optimal feedback and value function, as series in the problem's own states."""
    with progress.bar("pqr"):
        if not isinstance(problem, DescriptorForm):
            return _solve_unconstrained(problem, options)
        if options.method == SPARSE:
            return _solve_sparse(problem.truncated(options.degree), options)
        return _solve_constrained(problem.truncated(options.degree), options)


def plain_form(problem: StandardForm, degree: int, within: Sequence[Sequence[StandardForm]] = ()) -> StandardForm:
    """The same problem with no hold and no weight on a rate, as far as a design of this degree needs it.

    `within` is as for `discretize_zoh`.
    """
    period = problem.sample_time
    if period is not None:
        problem = discretize_zoh(problem, degree, within)
    return problem if problem.rate_weight is None else with_input_as_state(problem.truncated(degree), period or 1.0)


def _solve_unconstrained(problem: StandardForm, options: SolverOptions) -> SeriesSolution:
    degree, period = options.degree, problem.sample_time
    if period is not None:
        controller_states = problem.integrators + problem.exogenous
        memory.zero_order_hold(problem.terms, problem.extra_cost, degree, controller_states).check(options.max_memory)
    if problem.rate_weight is not None and isinstance(options.reduce, np.ndarray):
        options = replace(options, reduce=scipy.linalg.block_diag(options.reduce, np.eye(problem.m)))
    given, problem = problem, plain_form(problem, degree)
    r = options.directions(problem.n)
    memory.dense_solver(problem.terms, problem.extra_cost, problem.discrete, degree, r).check(options.max_memory)
    try:
        return _solve_dense(problem, options)
    except ValueError as error:
        if isinstance(error, modes.HiddenModeError):
            _check_nothing_conserved(given)
        if period is None:
            raise
        # The poles in the message are those of the discrete problem.
        raise ValueError(f"for the plant sampled with sample_time={period}, {error}") from None


def _check_nothing_conserved(problem: StandardForm) -> None:
    """A conserved quantity needs neither an actuator nor a weight, which is what other errors would ask for."""
    n = problem.n - problem.integrators - problem.exogenous
    try:
        modes.check_nothing_conserved(problem.A[:n, :n], problem.B[:n], problem.discrete, problem.labels)
    except modes.UncontrollableModeError as error:
        raise error from None


def _solve_dense(problem: StandardForm, options: SolverOptions) -> SeriesSolution:
    lqr = solve_linear_part(problem, options.method)
    lqr = replace(lqr, state_scales=scaling.scales_by_cost(problem, lqr.S, lqr.state_scales), period=problem.dt)
    # A basis is checked even where there is nothing to reduce.
    if problem.is_linear_quadratic_through(options.degree) and not isinstance(options.reduce, np.ndarray):
        return SeriesSolution.of_lqr(lqr)
    problem = problem.truncated(options.degree)
    progress.advance(0)
    with own_threads(), np.errstate(all="ignore"):
        return higher_terms(problem, lqr, options.degree, _basis(problem, lqr, options.reduce))


def _basis(problem: StandardForm, lqr: LQRSolution, reduce: int | Array | None) -> Array | None:
    """The directions in which to compute the higher terms, or None for all."""
    if not isinstance(reduce, int):
        return reduce
    return reduction.dominant_directions(problem, lqr, reduce) if reduce < problem.n else None


def _solve_constrained(problem: DescriptorForm, options: SolverOptions) -> SeriesSolution:
    """Eliminate the constraints, solve what is left, and state the result in the whole state."""
    if problem.pencil.order == 0:
        raise ValueError("mass is singular and the constraints fix every state, so there is nothing to control")
    states, free = elimination.free_states(problem.pencil)
    options = _in_free_states(options, free)

    # With a reduction, it is far cheaper to eliminate the higher terms in its few coordinates. A hold needs them all.
    is_plain = problem.sample_time is None and problem.rate_weight is None
    reduces_first = options.reduce is not None and is_plain and options.degree > 1
    first_pass = replace(options, degree=1, reduce=None) if reduces_first else options
    memory.elimination(problem, first_pass.degree, len(states), as_terms=True).check(options.max_memory)
    if reduces_first:
        _check_reduced_memory(problem, options, options.directions(len(states)))
    eliminated = elimination.eliminate(problem, states, free, first_pass.degree)
    in_free_states = _solve_unconstrained(eliminated, first_pass)
    lqr = in_free_states.lqr
    to_own = scipy.linalg.block_diag(free.to_z, np.eye(len(lqr.S) - eliminated.n))
    solution = in_free_states.in_states(to_own, elimination.all_state_scales(problem, free, eliminated, lqr))
    if not reduces_first:
        return solution

    basis = _basis(eliminated, lqr, options.reduce)
    assert basis is not None
    V, W = reduction.projection(eliminated, lqr, basis)
    coordinates, input_hessian = Coordinates(free.to_x @ V, W @ free.to_z), eliminated.linear.input_hessian(lqr.S)
    with own_threads(), np.errstate(all="ignore"):
        return elimination.reduced_solution(
            problem, solution.lqr, coordinates, V.T @ lqr.S @ V, input_hessian, options.degree
        )


def _in_free_states(options: SolverOptions, free: Coordinates) -> SolverOptions:
    """The options with any basis in the free states. A reduction that would keep them all is dropped."""
    reduce, nfree = options.reduce, len(free.to_z)
    r = options.directions(nfree)
    if isinstance(reduce, np.ndarray):
        if r > nfree:
            raise ValueError(f"reduce has {r} directions, but the constraints leave only {nfree} states free")
        reduce = free.to_z @ reduce
    return replace(options, reduce=reduce if r < nfree else None)


def _solve_sparse(problem: DescriptorForm, options: SolverOptions) -> SeriesSolution:
    """The solution by the sparse solver. Without `reduce`, the problem must be linear-quadratic."""
    r = options.directions(1)
    memory.sparse_solver(problem.n, r).check(options.max_memory)
    _check_reduced_memory(problem, options, r)
    with np.errstate(all="ignore"):
        return sparse_regulator.solve(problem, options.degree, r if options.reduce is None else options.reduce)


def _check_reduced_memory(problem: DescriptorForm, options: SolverOptions, r: int) -> None:
    memory.elimination(problem, options.degree, r, as_terms=False).check(options.max_memory)
    memory.reduced_recursion(problem, options.degree, r).check(options.max_memory)
