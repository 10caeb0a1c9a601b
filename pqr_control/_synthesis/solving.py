"""From a problem to its design: solve it in the states that it sees, and state the result in all of them."""

from dataclasses import replace

import numpy as np

from .._algebra.arrays import Array
from .._algebra.series import MappedSeries
from .._blocks.design import Design
from .._laws.series import SeriesLaw
from .._problem.linear import LinearSolution
from .._problem.plant import dynamics_of
from .._problem.problem import ControlProblem
from .._solvers.accuracy import HigherTerms
from .._solvers.modes import stability_margins
from .._solvers.scaling import complete_scales
from .explicit import solve_explicit
from .implicit import solve_constrained, solve_sparse
from .request import Request
from .routes import SPARSE
from .sharpness import warn_of_sharp_damping


def solve(problem: ControlProblem, request: Request) -> Design:
    model = problem.model
    taken = model.output_labels + model.state_labels + model.input_labels
    labels = model.output_labels + problem.own_states.labels(taken)
    if problem.gamma is not None:
        return _solve_game(problem, labels, request)
    if request.method == SPARSE:
        linear, higher = solve_sparse(problem, request)
    elif dynamics_of(model).has_constraints:
        linear, higher = solve_constrained(problem, labels, request)
    else:
        linear, higher = _solve_ordinary(problem, labels, request)
    law = SeriesLaw(linear.feedback_series(higher.law, higher.to_z))
    value = linear.value_series(higher.value, higher.to_z)
    return Design.of(problem, linear, law, value, request.degree, tuple(labels))


def _solve_game(problem: ControlProblem, labels: list[str], request: Request) -> Design:
    """Solve for both players, and then part the law from the worst disturbance."""
    m, count = problem.m, len(problem.other_inputs)
    both, (law, value, to_z) = _solve_ordinary(problem.as_game(), labels, request, count)
    A, B = problem.equations.linear_part()
    poles = np.sort_complex(np.linalg.eigvals(A - B @ both.K[:m, problem.seen]))
    if stability_margins(poles, problem.is_discrete).min() <= 0:  # Only a discount allows that.
        raise ValueError("the discounted optimum leaves the undisturbed loop unstable. Lower discount, or raise Q.")
    linear = replace(both, K=both.K[:m], E=poles)
    ours = linear.feedback_series({d: part[:m] for d, part in law.items()}, to_z)
    worst = MappedSeries({1: -both.K[m:]}, {d: part[m:] for d, part in law.items()}, to_z, count)
    return Design.of(
        problem, linear, SeriesLaw(ours), linear.value_series(value, to_z), request.degree, tuple(labels), worst=worst
    )


def _solve_ordinary(
    problem: ControlProblem, labels: list[str], request: Request, adversaries: int = 0
) -> tuple[LinearSolution, HigherTerms]:
    model, seen, data = problem.model, problem.seen, replace(problem.seen_data(labels), adversaries=adversaries)
    solution = solve_explicit(problem, data, request)

    K, S, E = solution.linear
    to_z, amplitudes = solution.to_z, solution.amplitudes
    if not problem.sees_all_states_in_order:
        K, to_z = _with_all_columns(K, problem), _with_all_columns(to_z, problem)
        S = _with_all_columns(_with_all_columns(S, problem).T, problem)
        amplitudes = np.full(problem.size, np.nan)
        amplitudes[seen] = solution.amplitudes
        amplitudes[: problem.n] = _with_dropped_amplitudes(amplitudes[: problem.n], problem)
    linear = LinearSolution(K, S, E, amplitudes, float(problem.dt or 0))
    if request.degree >= 3 and not adversaries:
        warn_of_sharp_damping(data, solution.linear.K, linear.slowest_decay, float(model.dt or 0))
    return linear, HigherTerms(solution.law, solution.value, to_z)


def _with_all_columns(matrix: Array, problem: ControlProblem) -> Array:
    whole = np.zeros((len(matrix), problem.size))
    whole[:, problem.seen] = matrix
    return whole


def _with_dropped_amplitudes(amplitudes: Array, problem: ControlProblem) -> Array:
    """Fill in the size to which the kept states drive each of the others. It only sets a simulation's tolerances."""
    of_states = dynamics_of(problem.model).terms.of_degree(1, 1).select(variables=np.arange(problem.n))
    return complete_scales(amplitudes, list(of_states.groups.values()), rate=1.0)
