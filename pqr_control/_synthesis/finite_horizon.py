"""The arguments `horizon` and `Qf` of `pqr`."""

from typing import Any

import numpy as np

from .._algebra.arrays import Array, power_of_two
from .._algebra.piecewise import Piecewise
from .._blocks.design import Design
from .._laws.series import SeriesLaw
from .._problem import arguments
from .._problem.problem import ControlProblem
from .._problem.weights import terminal_weight
from .._runtime import progress
from .._runtime.notices import silenced
from .._solvers.horizon import quadratic_part
from .._solvers.pipeline import SolverOptions
from .._solvers.solution import LQRSolution
from .after_the_end import with_last_point_held
from .path_expansion import PathExpansion
from .solving import solve
from .timed_design import Horizon, quadratic_cost, scales_of

# The relative error of the gain in a step. That of the whole solution is about the same.
_TOLERANCE, _ROUGH = 1e-7, 1e-2


def design_for_horizon(problem: ControlProblem, options: SolverOptions, length: Any, Qf: Any) -> Design:
    length, period = arguments.positive_number(length, "horizon"), float(problem.dt or 0)
    if period and abs(length / period - max(round(length / period), 1)) > 1e-6:
        raise ValueError(f"horizon is a time, and must be a whole number of steps of {period:g}, not {length:g}")
    weight = terminal_weight(0 if Qf is None else Qf, len(problem.design_states) + problem.controller_states.size)
    weight = np.pad(weight, (0, problem.m * problem.weighs_rate))
    no_path = (Piecewise(np.array([0, length]), np.zeros((2, 1, size))) for size in (problem.n, problem.m))
    plant = PathExpansion(problem, (0, length), np.zeros((problem.n + problem.m, 1)))
    horizon = Horizon(problem, plant, next(no_path), next(no_path), options.degree, _TOLERANCE)
    horizon.check_size()

    with progress.bar("pqr"):
        with progress.muted():
            steady = _steady_design(problem, options, plant)
            design = steady or _stand_in(horizon, weight)
        assert isinstance(design.law, SeriesLaw)
        scales, following = scales_of(design), None if steady is None else design.law.series
        timetable = horizon.timetable(scales, quadratic_cost(weight, scales, options.degree), following)
        return design.timed(timetable if steady else with_last_point_held(timetable, horizon, design, scales))


def _steady_design(problem: ControlProblem, options: SolverOptions, plant: PathExpansion) -> Design | None:
    """The design for an infinite horizon, if there is one. A finite one needs no stabilizable or detectable plant."""
    try:
        return None if plant.depends_on_time else solve(problem, options)
    except ValueError:
        return None


def _stand_in(horizon: Horizon, Qf: Array) -> Design:
    """A design whose only use is to give the scales of size and of time, from a rough solution of degree 1."""
    problem, seen, rough = (
        horizon.problem,
        horizon.problem.augmented_states,
        horizon._replace(degree=1, tolerance=_ROUGH),
    )
    n, scales = len(seen), np.ones(len(seen))
    # A tolerance means little until the states have their scales, so the first pass only finds those.
    for _ in range(2 - bool(horizon.period)):
        with np.errstate(all="ignore"), silenced():
            pieces = list(rough.pieces(scales, quadratic_cost(Qf, scales, 1)))
        costs = [quadratic_part(piece.value, n) / scales / scales[:, None] for piece in pieces]
        gain, S = -pieces[-1].law[0].reshape(problem.m, n) / scales, np.mean(costs, axis=0)
        largest = np.max([np.diag(each) for each in costs], axis=0)
        if not np.isfinite(largest).all():
            raise ValueError("the cost to go overflows within the horizon. Shorten that.")
        scales = power_of_two(np.where(largest > 0, largest, 1) ** -0.5)

    A, B = np.hsplit(rough.form_at(0).jacobian, [n])
    span, poles = float(horizon.times[-1]), np.linalg.eigvals(A - B @ gain).astype(complex)
    if horizon.period:
        poles = np.log(np.where(poles == 0, 1e-16, poles)) / horizon.period
    # Nothing is slower than the horizon, and nothing grows.
    poles = np.minimum(-np.abs(poles.real), -1 / span) + 1j * poles.imag
    placed, all_scales = np.eye(problem.size)[seen], np.ones(problem.size)
    all_scales[seen], poles = scales, np.exp(poles * horizon.period) if horizon.period else poles
    linear = LQRSolution(gain @ placed, placed.T @ S @ placed, np.sort_complex(poles), all_scales, horizon.period)
    none = np.zeros((0, problem.size))
    law, labels = SeriesLaw(linear.feedback_series({}, none)), tuple(problem.state_labels)
    return Design.of(problem, linear, law, linear.value_series({}, none), horizon.degree, labels)
