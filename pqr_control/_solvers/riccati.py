"""The Riccati equation, solved by doubling, slycot or SciPy and then checked.

Each of those can return a wrong answer without a word. So they only give a first guess, on a balanced problem.
Newton's method refines it and measures its error, and the poles are computed afresh.
"""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import compress

import numpy as np
import scipy.linalg
import slycot
from slycot.exceptions import SlycotError

from .._algebra.arrays import Array, power_of_two
from .._algebra.kernels import SmallRiccati
from .._runtime import notices
from .._runtime.threads import own_threads
from . import alignment, cost_coordinates, modes, newton
from .doubling import solve_by_doubling
from .newton import LinearProblem
from .scaling import riccati_scales, typical_rate
from .solution import LQRSolution

METHODS = ("slycot", "scipy")
# The default: doubling where that is quicker, and otherwise or if it fails, slycot.
AUTOMATIC = "automatic"

# Relative errors in S and K at which to stop trying, to warn, and to refuse.
GOOD, DOUBTFUL, WRONG = 1e-9, 1e-6, 1e-2
# Three libraries each bring a BLAS whose idle threads spin; that outweighs the gain on small matrices.
_THREADED_FROM = 400
# Below this BLAS keeps to one thread by itself, and telling it so would take longer than the solve.
_NEVER_THREADED = 12
# The attempts to make before looking for an uncontrollable mode; from this many states on, just one.
_ATTEMPTS_BEFORE_CHECK, _LARGE_FROM = 6, 50
# Doubling is tried before slycot on a problem that is small enough for the compiled loop, or has this many states.
_DOUBLING, _DOUBLING_SIZES = "doubling", range(64, _THREADED_FROM)
# Continuation in R starts from an R that is larger by each of these numbers of decades in turn.
_CONTINUATION_DECADES = (6, 12, 18, 26)
# With free control, Newton's method creeps towards a zero on the unit circle: the margin is then near the error.
_CLEAR_OF_THE_CIRCLE = 1e3

_ADVICE = (
    "(A, B) is nearly not stabilizable, Q barely sees a marginal mode, or control is so cheap that the poles "
    "span too many decades. Add an actuator, weight more states in Q, or raise R."
)
_FREE_INPUT = (
    "R must be positive definite here, because R + BᵀSB is singular: some mix of the inputs costs nothing, "
    "now or later, so no one feedback is optimal. Give it a positive cost in R."
)
_ZERO_ON_THE_CIRCLE = (
    "R must be positive definite here: with free control, the optimal loop has a pole on the unit circle. "
    "Give every input a positive cost in R, or weight more states in Q."
)


def solve_riccati(problem: LinearProblem, method: str, labels: Sequence[str]) -> LQRSolution:
    """The gain, the stabilizing solution and the poles, or an error that says why there are none.

    The state scales in the result are those that balance the problem, and a discrete step counts as a unit of time.
    """
    n, m = problem.B.shape
    # A cost that clearly sees every direction leaves no state to set aside, and no unobservable mode to look for.
    if (found := _solve_compiled(problem, method)) is not None:
        return found
    with own_threads() if _NEVER_THREADED <= n < _THREADED_FROM else nullcontext():
        # States that never lead to a cost are left out, so that their entries are exactly zero.
        is_weighted = np.count_nonzero(np.hstack([problem.Q, problem.N]), axis=1) > 0
        relevant = modes.relevant_states(problem.A, is_weighted, problem.discrete)
        if relevant.all():
            return _solve_checked(problem, method, labels)

        poles = np.linalg.eigvals(problem.A[np.ix_(~relevant, ~relevant)]).astype(complex)
        if relevant.any():
            found = _solve_checked(problem.select(relevant), method, list(compress(labels, relevant))).embed(relevant)
            return replace(found, E=np.sort_complex(np.concatenate([poles, found.E])))
        if problem.discrete and not newton.is_definite(problem.R):
            raise ValueError(_FREE_INPUT)
        K, S = np.zeros((m, n)), np.zeros((n, n))
        return LQRSolution(K, S, np.sort_complex(poles), np.ones(n), float(problem.discrete))


def _solve_compiled(problem: LinearProblem, method: str, scale: Array | None = None) -> LQRSolution | None:
    """The solution of a small problem by compiled doubling and Newton steps, or None if those meet any trouble.

    With no `scale` the loop finds its own, and takes only a problem whose cost is definite.
    """
    if method != AUTOMATIC or not SmallRiccati.can_take(*problem.B.shape):
        return None
    if problem.discrete and not newton.is_definite(problem.R):
        return None
    equation = SmallRiccati(*problem)
    if scale is None and (scale := equation.scales()) is None:
        return None
    K, S, closed, error = equation.solve(scale, (newton.CONVERGED, newton.NEGLIGIBLE, alignment.DOMINANT))
    if not error < GOOD or not modes.is_stable(poles := modes.sorted_poles(closed), closed, problem.discrete):
        return None
    return LQRSolution(K, S, poles, scale, float(problem.discrete), error)


def _solve_checked(problem: LinearProblem, method: str, labels: Sequence[str]) -> LQRSolution:
    """The most accurate solution that can be found. It comes with a warning if it is doubtful."""
    has_free_input = problem.discrete and not newton.is_definite(problem.R)
    start = problem._replace(R=problem.R + np.diag(_later_costs(problem))) if has_free_input else problem
    if has_free_input and not newton.is_definite(start.R):
        raise ValueError(_FREE_INPUT)
    best = _best_attempt(problem, start, method, labels)

    if has_free_input:
        margin = 0.0 if best is None else modes.stability_margins(best.E, discrete=True).min()
        if best is None or margin < _CLEAR_OF_THE_CIRCLE * best.error:
            raise ValueError(_ZERO_ON_THE_CIRCLE)
    if best is None or best.error > WRONG:
        raise ValueError(f"the Riccati equation has no stabilizing solution in double precision: {_ADVICE}")
    if best.error >= DOUBTFUL:
        notices.warn(f"the Riccati solution is only good to about {best.error:.0e}: {_ADVICE}")
    return best


def _best_attempt(
    problem: LinearProblem, start: LinearProblem, method: str, labels: Sequence[str]
) -> LQRSolution | None:
    """The first good solution, or else the best. `start` is the problem with a definite R, for the libraries."""
    normalised = _normalised(start)
    scale = riccati_scales(normalised.A, normalised.B, problem.Q, problem.discrete)
    balanced = normalised.scaled(scale, np.ones(len(problem.R)))
    weight_sizes = np.sqrt(np.abs(np.diag(problem.Q))) * scale
    # This comes first, since rounding can move a marginal mode to the stable side and so pass for a solution.
    modes.check_observable(balanced.A, balanced.Q, problem.discrete, labels, weight_sizes)

    # Doubling is the quickest start. It fails on some sound problems, so its failure counts for nothing.
    if method == AUTOMATIC and len(scale) in _DOUBLING_SIZES:
        found = _solve_and_refine([problem], start, normalised, scale, _DOUBLING)
    else:
        found = _solve_compiled(problem, method, scale)
    if found is not None and found.error < GOOD:
        return found

    # A barely controllable mode can pass for an uncontrollable one, so where attempts are cheap, several come first.
    best, attempts_before_check = None, _ATTEMPTS_BEFORE_CHECK if len(problem.A) < _LARGE_FROM else 1
    library = METHODS[0] if method == AUTOMATIC else method
    for number, found in enumerate(_attempts(problem, start, normalised, scale, library), start=1):
        if found is not None and (best is None or found.error < best.error):
            best = found
        if best is not None and best.error < GOOD:
            break
        if number == attempts_before_check:
            modes.check_stabilizable(balanced.A, balanced.B, problem.discrete, labels)
    # This comes after that check, since it can solve for a mode that only the rounding of the data lets B reach.
    if best is None or best.error >= GOOD:
        best = _in_cost_coordinates(problem, start, scale, best)
    return best and replace(best, state_scales=scale)


def _later_costs(problem: LinearProblem) -> Array:
    """For each input, the first cost that a unit pulse of it causes. The libraries take it in place of a zero in R."""
    costs, response = np.diag(problem.R).copy(), problem.B
    for _ in range(len(problem.A)):
        step_costs = (response * (problem.Q @ response)).sum(axis=0)
        uncancelled = np.diag(problem.Q) @ response**2
        costs = np.where((costs <= 0) & (step_costs > 1e-12 * uncancelled), step_costs, costs)
        if (costs > 0).all():
            break
        response = problem.A @ response
    return costs


def _normalised(problem: LinearProblem) -> LinearProblem:
    """The problem in w, where u = R^(-½)·(w − cross·x). It has the same S, R = I and no cross weight."""
    root = np.linalg.cholesky(problem.R)
    B, cross = np.linalg.solve(root, problem.B.T).T, np.linalg.solve(root, problem.N.T)
    A, Q = problem.A - B @ cross, problem.Q - cross.T @ cross
    return LinearProblem(A, B, Q, np.eye(len(root)), np.zeros_like(B), problem.discrete)


def _attempts(
    problem: LinearProblem, start: LinearProblem, normalised: LinearProblem, balanced: Array, method: str
) -> Iterator[LQRSolution | None]:
    """Solutions from one scaling or starting point after another, with None for each that fails.

    `start` is the problem with a definite R, and `normalised` is that problem with R = I.
    """
    solvers = METHODS[METHODS.index(method) :]
    for solver in solvers:
        yield _solve_and_refine([problem], start, normalised, balanced, solver)

    # Where control is very expensive, S is set by the unstable modes and not by Q.
    input_gain = np.linalg.norm(normalised.B / balanced[:, None]) / np.sqrt(typical_rate(normalised.A, start.discrete))
    for scale in (balanced * power_of_two(input_gain or 1.0), np.ones(len(balanced))):
        for solver in solvers:
            yield _solve_and_refine([problem], start, normalised, scale, solver)

    # Where it is very cheap, the libraries lose the slow poles. So solve for a larger R, and lower it in steps.
    for decades in _CONTINUATION_DECADES:
        path = [start._replace(R=start.R * 10.0**power) for power in range(decades, 0, -2)]
        first = _normalised(path[0])
        scale = riccati_scales(first.A, first.B, start.Q, start.discrete)
        yield _solve_and_refine([*path, problem], path[0], first, scale, method)

    # A tiny weight misleads the balancing, and mixed units mislead the user's own scales. Balance A and B alone.
    scale = riccati_scales(normalised.A, normalised.B, 0 * start.Q, start.discrete)
    yield _solve_and_refine([problem], start, normalised, scale, method)


def _solve_and_refine(
    path: list[LinearProblem], start: LinearProblem, normalised: LinearProblem, states: Array, solver: str
) -> LQRSolution | None:
    """Solve `start` with the solver named, then each problem on the path from the solution before it.

    The result is None if a step fails, or if the last leaves the loop unstable.
    """
    inputs = power_of_two(np.diag(start.R) ** -0.5)
    with notices.silenced(), np.errstate(all="ignore"):
        try:
            S = _first_guess(normalised.scaled(states, np.ones(len(inputs))), solver)
            K = start.scaled(states, inputs).gain(S)
            for problem in path:
                scaled = problem.scaled(states, inputs)
                K, S, error = newton.refine(scaled, K, S)
            poles = alignment.stable_poles(scaled.A, scaled.B, K, start.discrete)
        except newton.FreeInputError:
            raise ValueError(_FREE_INPUT) from None
        except (SlycotError, ArithmeticError, ValueError):
            return None
    if poles is None:
        return None
    K, S = K * inputs[:, None] / states, S / states / states[:, None]
    return LQRSolution(K, S, np.sort_complex(poles), states, float(start.discrete), error)


def _in_cost_coordinates(
    problem: LinearProblem, start: LinearProblem, scale: Array, best: LQRSolution | None
) -> LQRSolution | None:
    """The better of `best` and a solution refined in coordinates with S = I."""
    for solver in (None, *METHODS):
        with notices.silenced(), np.errstate(all="ignore"):
            try:
                if solver is not None:
                    balanced = _normalised(start).scaled(scale, np.ones(len(start.R)))
                    S = _first_guess(balanced, solver) / scale / scale[:, None]
                    K = start.gain(S)
                elif best is not None:
                    K, S = best.K, best.S
                else:
                    continue
                (K, S, error), poles = cost_coordinates.refine(problem, K, S, scale)
            except (newton.FreeInputError, SlycotError, ArithmeticError, ValueError):
                continue
        if poles is not None and (best is None or error < best.error):
            return LQRSolution(K, S, np.sort_complex(poles), scale, float(problem.discrete), error)
    return best


def _first_guess(normalised: LinearProblem, solver: str) -> Array:
    if solver == _DOUBLING:
        return solve_by_doubling(normalised)
    # slycot overwrites some of its arguments.
    A, B, Q, R = (matrix.copy() for matrix in (normalised.A, normalised.B, normalised.Q, normalised.R))
    n, m = B.shape
    if solver == "scipy":
        solve = scipy.linalg.solve_discrete_are if normalised.discrete else scipy.linalg.solve_continuous_are
        return solve(A, B, (Q + Q.T) / 2, R)
    if normalised.discrete:
        return slycot.sg02ad("D", "B", "N", "U", "Z", "N", "S", "R", n, m, 0, A, np.eye(n), B, Q, R, 0 * B)[1]
    # The default workspace is too small for LAPACK's blocked algorithms.
    return slycot.sb02md(n, A, B @ B.T, Q, "C", ldwork=max(200 * n, 8192))[0]
