"""The solution of a problem that has been put as an ordinary one, with or without a hold."""

from .._problem.problem import ControlProblem
from .._solvers import regulator
from .._solvers.held import held_problem
from .._solvers.problem import ProblemData
from .request import Request


def solve_explicit(problem: ControlProblem, data: ProblemData, request: Request) -> regulator.Solution:
    degree, reduce, method = request.degree, request.reduce, request.method
    if problem.sample_time is None:
        return regulator.solve(data, degree, reduce, method)
    held = held_problem(data, problem.sample_time, degree, problem.own_states.size)
    n, m = held.B.shape
    # Only now is it known which terms the recursion will have.
    regulator.check_memory(n, m, held.dynamics, held.cost, True, degree, request.directions(n), request.max_memory)
    try:
        return regulator.solve(held, degree, reduce, method)
    except ValueError as error:  # The poles that it speaks of are those of the step.
        raise ValueError(f"for the plant sampled with sample_time={problem.sample_time}, {error}") from None
