"""A whole design by the sparse solver: the gain, an S of low rank, and the directions for the higher terms."""

import numpy as np

from ..._algebra.arrays import Array, chunks
from ..._runtime import progress
from .. import modes
from ..elimination import Coordinates, linear_in, reduced_solution
from ..solution import LowRankMatrix, LowRankSolution, SeriesSolution
from ..standard_form import DescriptorForm
from .adi import LowRankADI
from .cost_to_go import (
    Directions,
    adi_responses,
    coordinates_along,
    joined,
    normalised,
    on_differential_states,
    scaled,
)
from .newton_kleinman import RANK, RESOLVED, newton_kleinman
from .shifted import ShiftedLoop
from .stabilise import stabilise

# Tolerances of the ADI iteration: for the responses from a basis, and for a cost to go.
_FOR_BASIS, _FOR_VALUES = 1e-7, 1e-10
# How far a state's scale may be from the size at which that state is known to cost 1.
_SCALE_LEEWAY = 8
# The residual of a pole, against its size.
_RESOLVED_POLE, _ROUGH_POLE = 1e-5, 1e-2
_MOST_POLES = 20


def solve(problem: DescriptorForm, degree: int, reduce: int | Array) -> SeriesSolution:
    """The full-order gain, and higher terms in `reduce` dominant directions, or in the span of that basis."""
    lqr, directions = _solve_lqr(problem, reduce)
    coordinates = coordinates_along(problem, directions)
    if problem.is_linear_quadratic or not len(coordinates.to_z):
        return SeriesSolution.of_lqr(lqr)
    coordinates = _stable_coordinates(problem, coordinates, lqr.K, may_shrink=isinstance(reduce, int))
    with progress.stage(0.3):
        return reduced_solution(problem, lqr, coordinates, np.eye(len(coordinates.to_z)), problem.input_weight, degree)


def _solve_lqr(problem: DescriptorForm, reduce: int | Array) -> tuple[LowRankSolution, Directions]:
    """The LQR solution with an S of low rank, and directions for the higher terms that are orthogonal in S."""
    count = reduce if isinstance(reduce, int) else reduce.shape[1]
    most = max(RANK, count + RANK // 3)
    loop = ShiftedLoop(problem.pencil, problem.input_matrix, problem)
    stabilise(loop, problem)
    by_inputs, by_noise = newton_kleinman(loop, problem, most)
    given = None
    if not isinstance(reduce, int):
        given = normalised(adi_responses(loop, problem, problem.pencil.projected(reduce), _FOR_BASIS, 0).starts)
    K, scales, poles = loop.K, 1 / loop.column_scales, _slow_poles(by_noise.last_iteration)
    # As on the dense solver, each source of excitation is scaled to a cost of 1.
    sources = [scaled(responses.gramian_factor, responses.starts.costs.sum()) for responses in (by_inputs, by_noise)]
    del loop, by_noise  # and with them the factors
    dominant = joined(sources).dominant(most, RESOLVED)

    # rootᵀ·root equals S in these directions, and is below it in the others.
    exact = [by_inputs.starts, dominant] + ([] if given is None else [given])
    root = coordinates_along(
        problem, joined([normalised(each) for each in exact]).dominant(2 * most + count, 1e-9)
    ).to_z
    lqr = LowRankSolution(K, LowRankMatrix(root), poles, _scales_by_cost(problem, root, scales, -poles.real.max()), 0.0)
    return lqr, dominant.dominant(count, 0) if given is None else _independent(given)


def times_S(problem: DescriptorForm, K: Array, poles: Array, states: Array) -> Array:
    """S times these columns, from the responses from them under the optimal gain K, which has these poles."""
    loop = ShiftedLoop(problem.pencil, problem.input_matrix, problem)
    loop.set_gain(K)
    loop.least_shift = np.abs(poles).min() / 100  # The plant may have a multiple pole at zero, but the loop has none.
    costates = np.zeros(states.shape)
    for part in chunks(states.shape[1], 2):
        loop.factorisations = 0  # Each response is allowed its own number of them.
        with progress.muted():
            responses = adi_responses(loop, problem, problem.pencil.projected(states[:, part]), _FOR_VALUES, 0)
        costates[:, part] = on_differential_states(problem, responses.starts.costates)
    return costates


def _scales_by_cost(problem: DescriptorForm, root: Array, scales: Array, slowest_decay: float) -> Array:
    """About the size at which each state costs 1.

    The scales of the equations say little of a state that is barely coupled to the rest, so the cost corrects them.
    """
    pencil, weights = problem.pencil, problem.Q.diagonal()
    inertia = abs(pencil.mass).sum(axis=0)
    rates = np.where(inertia > 0, np.abs(pencil.A.diagonal()) / inertia, np.inf) + slowest_decay
    # S's diagonal is at least that of its low rank, and about what a state costs before it has died away by itself.
    costs = np.maximum((root**2).sum(axis=0), weights / (2 * rates))
    by_cost = 1 / np.sqrt(costs)
    is_known = (weights > 0) & (costs > 0)
    if not is_known.any():
        return scales / (np.linalg.norm(root * scales) / np.sqrt(len(scales)) or 1.0)
    by_equations = scales * np.median(by_cost[is_known] / scales[is_known])
    least = np.where(is_known, by_cost / _SCALE_LEEWAY, 0)
    return np.clip(by_equations, least, _SCALE_LEEWAY * by_cost)


def _independent(given: Directions) -> Directions:
    count = given.states.shape[1]
    found = given.dominant(count, RESOLVED)
    if found.states.shape[1] < count:
        raise ValueError(
            f"reduce is rank-deficient: its {count} columns span only {found.states.shape[1]} directions that meet "
            "the constraints and have a cost. Drop the others, or pass a number of states."
        )
    return found


def _stable_coordinates(problem: DescriptorForm, coordinates: Coordinates, K: Array, may_shrink: bool) -> Coordinates:
    """The most leading coordinates in which the reduced loop is stable; all of them unless it `may_shrink`.

    S is a Lyapunov function of the reduced loop, but only a weak one unless Q is definite.
    """
    linear = linear_in(problem, coordinates)
    closed = linear.A - linear.B @ (K @ coordinates.to_x)
    for r in range(len(closed), 0 if may_shrink else len(closed) - 1, -1):
        if modes.is_stable(np.linalg.eigvals(closed[:r, :r]), closed[:r, :r], discrete=False):
            return Coordinates(coordinates.to_x[:, :r], coordinates.to_z[:r])
    raise ValueError(
        "reduce gives an unstable reduced loop. Keep more states, choose another basis, or make Q positive definite."
    )


def _slow_poles(iteration: LowRankADI) -> Array:
    """The rightmost of the poles that an ADI iteration has resolved."""
    found = iteration.ritz_pairs(300)
    errors = found.residuals / np.abs(found.poles)
    errors[found.poles.real >= 0] = np.inf
    is_resolved = errors <= max(_RESOLVED_POLE, errors.min())
    # Rounding weighs most on the slowest poles, and a rough one of those is better than none.
    is_slower = (found.poles.real > found.poles.real[is_resolved].max()) & (errors <= _ROUGH_POLE)
    poles = np.sort_complex(found.poles[is_resolved | is_slower])
    return poles[poles.real >= poles.real[-_MOST_POLES:][0]]
