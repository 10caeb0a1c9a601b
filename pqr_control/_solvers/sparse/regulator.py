"""A whole design by the sparse route.

The gain comes from the Newton–Kleinman iteration, K ← R⁻¹(BᵀS + Nᵀ), which needs S only along B. Far from the
solution that is slow, so there the Riccati equation of a balanced truncation of the loop corrects it. Those
passes are rough, and only a fine one can end the iteration.
"""

import numpy as np

from ..._algebra.arrays import Array, chunks
from ..._runtime import notices, progress
from .. import modes
from ..elimination import Coordinates, linear_in, reduced_solution
from ..riccati import METHODS, solve_riccati
from ..solution import LowRankMatrix, LowRankSolution, SeriesSolution
from ..standard_form import DescriptorForm
from .adi import LowRankADI, NotStableError
from .cost_to_go import Directions, Responses, adi_responses, joined
from .shifted import NoConvergenceError, ShiftedLoop
from .stabilise import stabilise

_MOST_ITERATIONS = 60
# Newton's method squares the error, so a step this small leaves about 1e-9. From the second, it is slow to converge.
_CONVERGED, _FAR = 3e-5, 1e-2
# Tolerances of the ADI iteration for the gain: far from the solution, in any pass that may be the last, and at the
# least. The error of the gain is about the square of each.
_ROUGH, _FINAL, _FINEST = 1e-3, 1e-9, 1e-17
# And for the responses from other states: for directions and the check of stability, and for a cost to go.
_FINE, _FOR_VALUES = 1e-7, 1e-10
# Near the solution each pass lowers the tolerance by this factor, and does so even far from the solution after this many passes.
_FURTHER, _PATIENCE = 100, 4
# An input's gain is judged against itself down to this share of the largest.
_NEGLIGIBLE = 1e-4
# Directions that cost less than this share of the most expensive are lost in the error of the responses.
_RESOLVED = 1e-12
# How far a state's scale may be from the size at which that state is known to cost 1.
_SCALE_LEEWAY = 8
# The residual of a pole, against its size.
_RESOLVED_POLE, _ROUGH_POLE = 1e-5, 1e-2
_RANK, _NOISY_STARTS, _MOST_POLES = 60, 2, 20


def solve(problem: DescriptorForm, degree: int, reduce: int | Array) -> SeriesSolution:
    """The full-order gain, and higher terms in `reduce` dominant directions, or in the span of that basis."""
    lqr, directions = _solve_lqr(problem, reduce)
    coordinates = _coordinates(problem, directions)
    if problem.is_linear_quadratic or not len(coordinates.to_z):
        return SeriesSolution.of_lqr(lqr)
    coordinates = _stable_coordinates(problem, coordinates, lqr.K, may_shrink=isinstance(reduce, int))
    with progress.stage(0.3):
        return reduced_solution(problem, lqr, coordinates, np.eye(len(coordinates.to_z)), problem.input_weight, degree)


def _solve_lqr(problem: DescriptorForm, reduce: int | Array) -> tuple[LowRankSolution, Directions]:
    """The LQR solution with an S of low rank, and directions for the higher terms that are orthogonal in S."""
    count = reduce if isinstance(reduce, int) else reduce.shape[1]
    most = max(_RANK, count + _RANK // 3)
    loop = ShiftedLoop(problem.pencil, problem.input_matrix, problem)
    stabilise(loop, problem)
    by_inputs, by_noise = _newton_kleinman(loop, problem, most)
    given = None
    if not isinstance(reduce, int):
        given = _normalised(adi_responses(loop, problem, problem.pencil.projected(reduce), _FINE, 0).starts)
    K, scales, poles = loop.K, 1 / loop.column_scales, _slow_poles(by_noise.last_iteration)
    # As on the dense route, each source of excitation is scaled to a cost of 1.
    sources = [_scaled(responses.gramian_factor, responses.starts.costs.sum()) for responses in (by_inputs, by_noise)]
    del loop, by_noise  # and with them the factors
    dominant = joined(sources).dominant(most, _RESOLVED)

    # rootᵀ·root equals S in these directions, and is below it in the others.
    exact = [by_inputs.starts, dominant] + ([] if given is None else [given])
    root = _coordinates(problem, joined([_normalised(each) for each in exact]).dominant(2 * most + count, 1e-9)).to_z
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
        costates[:, part] = _on_differential_states(problem, responses.starts.costates)
    return costates


def _newton_kleinman(loop: ShiftedLoop, problem: DescriptorForm, most: int) -> tuple[Responses, Responses]:
    """Bring the loop's gain to the optimum. Returns its impulse responses, and its responses from random states."""
    pencil = problem.pencil
    # The inputs are scaled so that each costs 1.
    to_inputs = np.linalg.inv(np.linalg.cholesky(problem.input_weight)).T
    starts = pencil.rates(problem.input_forces) @ to_inputs
    cross = pencil.through_multipliers(problem.cross_weight) @ to_inputs
    tolerance, is_finer, may_use_galerkin, fallback = _ROUGH, False, True, None
    for passes in range(1, _MOST_ITERATIONS + 1):
        try:
            responses = adi_responses(loop, problem, starts, tolerance, most)
            newton = to_inputs @ _on_differential_states(problem, responses.starts.costates + cross).T
            change = _relative_change(loop, newton, to_inputs)
            if change <= _CONVERGED and is_finer:
                loop.set_gain(newton)
                # This is also the check that the whole loop is stable.
                noise = pencil.rates(loop.noise(_NOISY_STARTS, adjoint=False))
                return responses, adi_responses(loop, problem, noise, _FINE, most)
        except (NotStableError, NoConvergenceError) as failure:
            tolerance = min(tolerance, _FINE)  # A rough pass may be what gave a bad gain.
            if fallback is not None:
                loop.set_gain(fallback)
                may_use_galerkin, fallback = False, None
            elif isinstance(failure, NotStableError):
                stabilise(loop, problem)
            else:
                raise
            continue
        correction = None
        if may_use_galerkin and change > _FAR:
            correction = _galerkin_correction(problem, newton, responses.gramian_factor, tolerance)
        loop.set_gain(newton if correction is None else newton + correction)
        fallback = None if correction is None else newton
        # A fine pass is worth its time once it may be the last. The correction is about the error of Newton's gain.
        error = change**2 if correction is None else _relative_change(loop, newton, to_inputs)
        # An ADI residual may be small and yet expensive, as a slow mode is under cheap control. With a lower
        # tolerance each time, the next change of the gain measures that error too.
        is_finer = error <= _CONVERGED or passes >= _PATIENCE
        if is_finer:
            tolerance = min(max(tolerance / _FURTHER, _FINEST), _FINAL)
    raise ValueError(
        "the Riccati equation has no stabilizing solution that the sparse route can find: (A, B) is nearly not "
        "stabilizable, Q barely sees a marginal mode, or control is very cheap. Add an actuator, weight more states "
        "in Q, or raise R."
    )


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


def _relative_change(loop: ShiftedLoop, K: Array, to_inputs: Array) -> float:
    """The largest relative change in any input's gain."""
    new, old = (np.linalg.solve(to_inputs, gain) / loop.column_scales for gain in (K, loop.K))
    sizes = np.maximum(np.linalg.norm(new, axis=1), np.linalg.norm(old, axis=1))
    return float((np.linalg.norm(new - old, axis=1) / (sizes + _NEGLIGIBLE * (sizes.max() or 1.0))).max())


def _galerkin_correction(
    problem: DescriptorForm, K: Array, gramian_factor: Directions, tolerance: float
) -> Array | None:
    """The change that makes K the optimal gain of the loop's balanced truncation, if that has one.

    K stays as it is in the directions that the truncation leaves out.
    """
    coordinates = _coordinates(problem, gramian_factor.dominant(_RANK, max(tolerance**2, _RESOLVED)))
    if not len(coordinates.to_z):
        return None
    try:
        with notices.silenced():
            small = solve_riccati(linear_in(problem, coordinates), METHODS[0], ["z"] * len(coordinates.to_z))
    except ValueError:
        return None
    return (small.K - K @ coordinates.to_x) @ coordinates.to_z


def _on_differential_states(problem: DescriptorForm, covectors: Array) -> Array:
    """The covectors that agree with these on the constraints, and that ignore the algebraic part of a state."""
    pencil = problem.pencil
    return pencil.mass.T @ pencil.on_forces(covectors) if pencil.has_constraints else covectors


def _scaled(directions: Directions, costs: Array) -> Directions:
    """The directions, each divided by the root of its entry of `costs`."""
    sizes = np.sqrt(np.where(costs > 0, costs, np.inf))
    return Directions(directions.states / sizes, directions.costates / sizes)


def _normalised(directions: Directions) -> Directions:
    return _scaled(directions, directions.costs)


def _coordinates(problem: DescriptorForm, orthogonal: Directions) -> Coordinates:
    """The projection on these directions that is orthogonal in S, with coordinates in which S is the identity."""
    states, costates = _normalised(orthogonal)
    if not states.size:
        return Coordinates(states, costates.T)
    to_x, to_z = problem.pencil.projected(states), _on_differential_states(problem, costates).T
    return Coordinates(np.linalg.solve((to_z @ to_x).T, to_x.T).T, to_z)


def _independent(given: Directions) -> Directions:
    count = given.states.shape[1]
    found = given.dominant(count, _RESOLVED)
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
