"""From a problem to its design: solve it in the states that it sees, and state the result in all of them."""

import numpy as np

from .._algebra.arrays import Array
from .._laws.design import Design
from .._laws.series import SeriesLaw
from .._problem.equations import in_variables
from .._problem.linear import LinearSolution
from .._problem.plant import dynamics_of
from .._problem.problem import ControlProblem
from .._solvers import regulator
from .._solvers.held import held_problem
from .._solvers.problem import ProblemData
from .._solvers.scaling import complete_scales
from .sharpness import warn_of_sharp_damping


def solve(
    problem: ControlProblem, degree: int, reduce: int | Array | None, method: str, max_memory: float | None
) -> Design:
    model, seen = problem.model, problem.seen
    taken = model.output_labels + model.state_labels + model.input_labels
    labels = model.output_labels + problem.own_states.labels(taken)
    data = problem.seen_data(labels)
    if problem.sample_time is None:
        solution = regulator.solve(data, degree, reduce, method)
    else:
        solution = _solve_held(problem, data, degree, reduce, method, max_memory)

    K, S, E = solution.linear
    to_z, amplitudes = solution.to_z, solution.amplitudes
    if not problem.sees_all_states_in_order:
        K, to_z = _with_all_columns(K, problem), _with_all_columns(to_z, problem)
        S = _with_all_columns(_with_all_columns(S, problem).T, problem)
        amplitudes = np.full(problem.size, np.nan)
        amplitudes[seen] = solution.amplitudes
        amplitudes[: problem.n] = _with_dropped_amplitudes(amplitudes[: problem.n], problem)
    linear = LinearSolution(K, S, E, amplitudes, float(problem.dt or 0))
    if degree >= 3:
        warn_of_sharp_damping(data, solution.linear.K, linear.slowest_decay, float(model.dt or 0))
    law = SeriesLaw(linear.feedback_series(solution.law, to_z))
    return Design(problem, linear, law, linear.value_series(solution.value, to_z), degree, tuple(labels))


def _solve_held(
    problem: ControlProblem,
    data: ProblemData,
    degree: int,
    reduce: int | Array | None,
    method: str,
    max_memory: float | None,
) -> regulator.Solution:
    assert problem.sample_time is not None
    held = held_problem(data, problem.sample_time, degree, problem.own_states.size)
    n, m = held.B.shape
    # Only now is it known which terms the recursion will have.
    regulator.check_memory(n, m, held.dynamics, held.cost, True, degree, count_directions(reduce, n), max_memory)
    try:
        return regulator.solve(held, degree, reduce, method)
    except ValueError as error:  # The poles that it speaks of are those of the step.
        raise ValueError(f"for the plant sampled with sample_time={problem.sample_time}, {error}") from None


def count_directions(reduce: int | Array | None, size: int) -> int:
    """How many coordinates the higher terms have."""
    if reduce is None:
        return size
    return reduce if isinstance(reduce, int) else reduce.shape[1]


def _with_all_columns(matrix: Array, problem: ControlProblem) -> Array:
    whole = np.zeros((len(matrix), problem.size))
    whole[:, problem.seen] = matrix
    return whole


def _with_dropped_amplitudes(amplitudes: Array, problem: ControlProblem) -> Array:
    """Fill in the size to which the kept states drive each of the others. It only sets a simulation's tolerances."""
    of_states = in_variables(dynamics_of(problem.model).terms.of_degree(1, 1), np.arange(problem.n))
    return complete_scales(amplitudes, list(of_states.groups.values()), rate=1.0)
