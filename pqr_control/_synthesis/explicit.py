"""The solution of a problem that has been put as an ordinary one, with or without a hold."""

from .._algebra.arrays import Array
from .._problem.problem import ControlProblem
from .._solvers import regulator
from .._solvers.held import held_problem
from .._solvers.problem import ProblemData


def solve_explicit(
    problem: ControlProblem,
    data: ProblemData,
    degree: int,
    reduce: int | Array | None,
    method: str,
    max_memory: float | None,
) -> regulator.Solution:
    if problem.sample_time is None:
        return regulator.solve(data, degree, reduce, method)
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
