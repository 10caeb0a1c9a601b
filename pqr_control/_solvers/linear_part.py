"""The linear-quadratic part of any problem: plain, discounted, or a game against a disturbance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array, power_of_two
from .._runtime import notices
from . import modes, newton
from .newton import LinearProblem
from .riccati import DOUBTFUL, solve_riccati
from .solution import LQRSolution
from .standard_form import StandardForm

_GAMMA_DIGITS = 1e-5
_MOST_DOUBLINGS = 200


def solve_linear_part(problem: StandardForm, method: str) -> LQRSolution:
    """The LQR solution. Its poles are those of the undiscounted loop, under any worst-case disturbance."""
    if problem.disturbances:
        return _solve_game(problem, method)
    if problem.discount:
        return _solve_discounted(problem, method)
    if not problem.exogenous:
        return solve_riccati(problem.linear, method, problem.labels)
    # Exogenous states need not be stable, and have no poles in the result.
    own = np.arange(problem.n) < problem.n - problem.exogenous
    return solve_riccati(problem.linear.select(own), method, problem.labels[: own.sum()]).embed(own)


def _solve_discounted(problem: StandardForm, method: str) -> LQRSolution:
    # A discount hides the modes that are uncontrollable or unobservable, and those would never decay.
    _refuse_hidden_modes(replace(problem, discount=0.0), method)
    try:
        found = solve_riccati(problem.linear, method, problem.labels)
    except ValueError as error:
        raise ValueError(f"with the poles moved by half of discount, {error}") from None
    poles = _true_poles(problem, found)
    if not _are_stable(poles, problem):
        worst = poles[modes.stability_margins(poles, problem.discrete).argmin()]
        raise ValueError(
            f"the discounted optimum leaves the loop unstable, with a pole at {worst:.6g}: it is cheaper to let that "
            "mode grow than to pay now. Lower discount, or raise Q."
        )
    return replace(found, E=poles)


def _refuse_hidden_modes(problem: StandardForm, method: str) -> None:
    try:
        with notices.silenced():
            solve_riccati(problem.linear, method, problem.labels)
    except modes.HiddenModeError:
        raise
    except ValueError:
        return  # Any other trouble is that of a problem which is not the one to be solved.


def _true_poles(problem: StandardForm, lqr: LQRSolution) -> Array:
    """The poles of A − BK. Those of the discounted loop are shifted back, unless the discount dwarfs them."""
    if problem.discrete and problem.discount <= 1:
        return lqr.E * np.exp(problem.discount / 2)
    poles = np.sort_complex(np.linalg.eigvals(problem.A - problem.B @ lqr.K))
    if problem.discrete or problem.discount > np.abs(poles).max():
        return poles
    return lqr.E + problem.discount / 2


def _are_stable(poles: Array, problem: StandardForm) -> bool:
    least = 1e-9 * min(problem.discount, 1.0 if problem.discrete else np.abs(poles).max())
    return bool(modes.stability_margins(poles, problem.discrete).min() > least)


def _solve_game(problem: StandardForm, method: str) -> LQRSolution:
    """The saddle point of the H∞ game, or an error that gives the least γ."""
    whole, undisturbed = problem.linear, problem.undisturbed()
    # The undisturbed design refuses what no γ could mend, and gives the state scales.
    plain = solve_linear_part(undisturbed, method)
    gamma = float(np.sqrt(-whole.R[-1, -1]))

    def solution(gamma: float) -> LQRSolution | None:
        R = scipy.linalg.block_diag(undisturbed.R, -(gamma**2) * np.eye(problem.disturbances))
        found = _saddle_point(whole._replace(R=R), undisturbed.m, plain)
        if found is None or not problem.discount:
            return found
        poles = _true_poles(problem, found)
        return replace(found, E=poles) if _are_stable(poles, problem) else None

    found = solution(gamma)
    if found is None:
        raise ValueError(
            f"gamma={gamma:g} is too small: the linearised problem has a solution only for gamma above "
            f"{_least_gamma(solution, gamma):.4g}. Near that the gains grow large, so leave a margin."
        )
    return found


def _saddle_point(problem: LinearProblem, m: int, plain: LQRSolution) -> LQRSolution | None:
    """The stabilizing solution, if the disturbance cannot win. The first m inputs are the controls."""
    if not plain.S.any() and not problem.N.any():  # Nothing costs, so neither player has a reason to move.
        poles = np.sort_complex(np.linalg.eigvals(problem.A))
        return replace(plain, K=np.zeros(problem.B.T.shape), E=poles, error=0.0)
    states = plain.state_scales
    inputs = power_of_two(np.abs(np.diag(problem.input_hessian(plain.S) if problem.discrete else problem.R)) ** -0.5)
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
    is_maximum = np.linalg.eigvalsh(scaled.input_hessian(S)[m:, m:])[-1] < 0
    if not (error < DOUBTFUL and is_stable and is_maximum and np.linalg.eigvalsh(S)[0] > -DOUBTFUL * np.abs(S).max()):
        return None
    K, S = K * inputs[:, None] / states, S / states / states[:, None]
    return replace(plain, K=K, S=S, E=np.sort_complex(poles), error=error)


def _least_gamma(solution: Callable[[float], LQRSolution | None], too_small: float) -> float:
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
