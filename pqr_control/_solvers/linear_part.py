"""The linear-quadratic part of any problem: plain, discounted, or a game against a disturbance."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._runtime import notices
from . import modes, newton
from .newton import LinearProblem
from .problem import ProblemData
from .riccati import DOUBTFUL, Estimate, LinearDesign, solve_riccati
from .scaling import power_of_two

_GAMMA_DIGITS = 1e-5
_MOST_DOUBLINGS = 200


def solve_linear_part(problem: ProblemData, method: str) -> Estimate:
    """Its poles are those of the loop itself, with any disturbance at its worst."""
    try:
        if problem.adversaries:
            found = _solve_game(problem, method)
        else:
            found = solve_riccati(problem.linear, method, problem.labels, problem.exogenous)
    except ValueError as error:
        if not problem.discount:
            raise
        raise ValueError(f"with the poles moved by half of discount, {error}") from None
    if not problem.discount:
        return found
    poles = found.design.E * np.exp(problem.discount / 2) if problem.discrete else found.design.E + problem.discount / 2
    margins = modes.stability_margins(poles, problem.discrete)
    if margins.min() <= 1e-9 * problem.discount:
        raise ValueError(
            f"the discounted optimum leaves the loop unstable, with a pole at {poles[margins.argmin()]:.6g}: it is "
            "cheaper to let that mode grow than to pay now. Lower discount, or raise Q."
        )
    return found._replace(design=found.design._replace(E=poles))


def _solve_game(problem: ProblemData, method: str) -> Estimate:
    """The design with no disturbance comes first. It refuses what no γ could mend, and gives the scales."""
    whole, m = problem.linear, len(problem.R) - problem.adversaries
    undisturbed = whole._replace(B=whole.B[:, :m], R=whole.R[:m, :m], N=whole.N[:, :m])
    plain = solve_riccati(undisturbed, method, problem.labels)
    gamma = float(np.sqrt(-whole.R[-1, -1]))

    def solution(gamma: float) -> Estimate | None:
        R = scipy.linalg.block_diag(undisturbed.R, -(gamma**2) * np.eye(problem.adversaries))
        return _saddle_point(whole._replace(R=R), m, plain)

    found = solution(gamma)
    if found is None:
        raise ValueError(
            f"gamma={gamma:g} is too small: the linearised problem has a solution only for gamma above "
            f"{_least_gamma(solution, gamma):.4g}. Near that the gains grow large, so leave a margin."
        )
    return found


def _saddle_point(problem: LinearProblem, m: int, plain: Estimate) -> Estimate | None:
    """The stabilizing solution, if the disturbance cannot win. The first m inputs are the controls."""
    states = plain.scale
    inputs = power_of_two(np.abs(np.diag(problem.curvature(plain.design.S) if problem.discrete else problem.R)) ** -0.5)
    A, B, Q, R, N, discrete = scaled = problem.scaled(states, inputs)
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    with notices.silenced(), np.errstate(all="ignore"):
        try:
            S = solve(A, B, Q, R, s=N)
            K, S, error = newton.refine(scaled, scaled.gain(S), S)
            poles, undisturbed_poles = np.linalg.eigvals(A - B @ K), np.linalg.eigvals(A - B[:, :m] @ K[:m])
        except (ArithmeticError, ValueError, newton.FreeInputError):
            return None
    # The library also returns what solves nothing, and solutions past the γ at which S goes through infinity.
    is_stable = modes.is_stable(poles, A - B @ K, discrete) and modes.is_stable(undisturbed_poles, A, discrete)
    is_maximum = np.linalg.eigvalsh(scaled.curvature(S)[m:, m:])[-1] < 0
    if not (error < DOUBTFUL and is_stable and is_maximum and np.linalg.eigvalsh(S)[0] > -DOUBTFUL * np.abs(S).max()):
        return None
    design = LinearDesign(K * inputs[:, None] / states, S / states / states[:, None], np.sort_complex(poles))
    return Estimate(design, error, states)


def _least_gamma(solution: Callable[[float], Estimate | None], too_small: float) -> float:
    low, high = too_small, 2 * too_small
    for _ in range(_MOST_DOUBLINGS):
        if solution(high) is not None:
            break
        low, high = high, 2 * high
    else:
        raise ValueError("no gamma gives a solution in double precision. Make Q positive definite, or raise R.")
    while high > (1 + _GAMMA_DIGITS) * low:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if solution(middle) is None else (low, middle)
    return float(high)
