"""The steps of a proof, from a closed loop to the level that holds."""

import time
from contextlib import suppress
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._algebra.bisection import last_inside
from .._algebra.sublevel_set import RayProfiles, SublevelSet, highest_on_the_way
from .._problem.equilibrium import equilibrium_tolerance, is_drifting
from .._problem.polynomial_system import dynamics_of
from .._problem.region import unit_directions
from .._runtime.deadline import OutOfTime, check_deadline, time_limit
from .._simulation.closed_loop import ClosedLoop
from .._solvers.modes import stability_margins
from . import local, scope
from .equations import Equations
from .falsifier import Falsifier
from .intervals import Interval
from .loop_formulas import LoopFormulas
from .polynomials import Boxes, Cubes
from .reasons import BOUNDS, EQUILIBRIUM_ERROR, INTERRUPT, NEAR_EQUILIBRIUM, TIMEOUT
from .search import BranchAndBound

# A floor that is more than this share of the level is no matter of rounding.
_HIGHEST_FLOOR = 1e-4
_CHECKED_POINTS, _POINTS_IN_A_BATCH = 400, 20
# Plain calls may be slow. A check of the trace gets this share of the time left, or this many seconds of the processor.
_SHARE_FOR_A_CHECK, _LEAST_FOR_A_CHECK = 0.1, 0.2


class Proof(NamedTuple):
    level: float
    floor: float
    limited_by: str
    counterexample: Array | None  # in the plant's coordinates
    loop: ClosedLoop  # whose `value` is the v that the level is of


@np.errstate(all="ignore")
def prove(loop: ClosedLoop, deadline: float, bounds: Array | None = None, may_replace_value: bool = False) -> Proof:
    """The proof for a loop with no observer, on a `scope.provable_plant`. `bounds` are as for `Equations`.

    With `may_replace_value`, a v that does not fall near the operating point gives way to one that does. Raises
    `OutOfTime` if the time limit passes before anything is proved.
    """
    equations = Equations(loop, bounds)
    _check_command(equations, loop)
    _check_equilibrium(equations, loop)
    inner = local.largest_certificate(equations)
    if inner is None and not all(margin.bounds.low[0] > 0 for margin in equations.margins(Cubes(local.RADII))):
        return Proof(0.0, 0.0, BOUNDS, None, loop)
    if inner is None and may_replace_value and (S := _lyapunov_matrix(equations, loop)) is not None:
        other = prove(loop.with_quadratic_value(S), deadline, bounds)
        if other.limited_by != NEAR_EQUILIBRIUM:
            return other
    if inner is None:
        direction = local.worst_direction(equations)
        suspects = [sign * distance * direction for distance in np.geomspace(1e-6, 1, 13) for sign in (1, -1)]
        return Proof(0.0, 0.0, NEAR_EQUILIBRIUM, _counterexample(equations, loop, suspects, 0.0), loop)

    begin = time.monotonic()
    # Before the long part, in case the trace is wrong.
    _check_trace(equations, loop, inner.level, begin + _SHARE_FOR_A_CHECK * (deadline - begin))
    time_for_last_check = 1.5 * (time.monotonic() - begin)
    falsifier = Falsifier(loop, equations)
    search = BranchAndBound(equations, inner, falsifier)
    limited_by = search.run(deadline - time_for_last_check)
    # The level stays clear of the failure, and is what it prints as.
    level = _rounded(min(search.level, falsifier.ceiling) * (1 - 1e-4), ROUND_FLOOR)
    floor = _rounded(inner.floor * (1 + 1e-4), ROUND_CEILING)
    if not floor < _HIGHEST_FLOOR * level:
        level, floor, limited_by = 0.0, 0.0, limited_by if limited_by in (TIMEOUT, INTERRUPT) else EQUILIBRIUM_ERROR
    _check_trace(equations, loop, level, deadline)
    return Proof(level, floor, limited_by, _counterexample(equations, loop, falsifier.suspects, level), loop)


def _lyapunov_matrix(equations: Equations, loop: ClosedLoop) -> Array | None:
    """An S for which xᵀSx falls along the linearised loop, or None if that loop is unstable. It is only a guess."""
    to_y, identity = equations.in_y(Interval(np.eye(loop.size))).middle, np.eye(equations.n)
    dynamics = local.stacked(equations.dynamics(Cubes(local.RADII)), equations.n).of_cube(0)
    A = to_y[:, loop.tested_states] @ dynamics.slopes.middle + identity * bool(loop.period)
    if not stability_margins(np.linalg.eigvals(A), bool(loop.period)).min() > 1e-9 * np.abs(A).max():
        return None
    if loop.period:
        in_y = scipy.linalg.solve_discrete_lyapunov(A.T, identity)
    else:
        in_y = scipy.linalg.solve_continuous_lyapunov(A.T, -identity)
    S = to_y.T @ in_y @ to_y / np.linalg.norm(in_y, 2)
    return (S + S.T) / 2


def _rounded(number: float, rounding: str) -> float:
    return float(Context(prec=5, rounding=rounding).create_decimal(number))


def _check_command(equations: Equations, loop: ClosedLoop) -> None:
    """Refuse a law that has no bounded slope at the operating point, as where it divides by a cost that is 0 there."""
    command = local.stacked(equations.command(Cubes(local.RADII)), equations.n).of_cube(0)
    if not (command.at_origin.is_finite.all() and command.slopes.is_finite.all()):
        raise scope.refusal(f"the {loop.design.law.kind} law, whose slope could not be bounded at the operating point")


def _check_equilibrium(equations: Equations, loop: ClosedLoop) -> None:
    """Refuse a plant that has no Jacobian at the operating point, or is not in equilibrium there."""
    seen, cubes = loop.tested_states, Cubes(local.RADII)
    dynamics = local.stacked(equations.dynamics(cubes), equations.n).of_cube(0)
    is_known = dynamics.at_origin.is_finite & dynamics.slopes.is_finite.all(axis=1)
    if not is_known.all():
        row = int(is_known.argmin())
        label = loop.state_labels[seen[row]]
        with_all_at_zero = local.stacked(equations.dynamics(cubes, left_out=Interval(0)), equations.n).of_cube(0)
        if with_all_at_zero.at_origin.is_finite[row] and with_all_at_zero.slopes.is_finite[row].all():
            raise scope.refusal(f"a plant in which {label} depends on a state that state_indices leaves out")
        raise scope.refusal(
            f"a plant whose equation for {label} has a slope that could not be bounded at the operating point"
        )

    # The enclosure shows a jump too. Its own rounding must pass, whatever the scale of the cost.
    n, origin, plant, kept = loop.n, loop.problem.origin, loop.plant, loop.problem.design_states
    jacobian = np.abs(dynamics.slopes.middle) @ equations.in_y(Interval(np.eye(loop.size))).magnitude
    allowed = equilibrium_tolerance(jacobian, np.pad(origin.xeq, (0, loop.size - n)), sizes=1)
    allowed += 1e-14 * loop.magnitudes[seen] * bool(loop.dt)
    is_moving = np.zeros(len(seen), bool)
    if (of_plant := plant.jacobian(0, plant.xeq, plant.ueq)) is not None:
        hold = LoopFormulas.of(loop).hold or 1
        allowed[: len(kept)] += equilibrium_tolerance(of_plant[kept, n:], origin.ueq) * hold
        # A size of 1 may be far too large, so the plant must also pass the test of `from_nlsys`.
        drift = plant.rate(0, plant.xeq, plant.ueq) - bool(loop.dt) * plant.xeq
        point, terms = np.append(plant.xeq, plant.ueq), dynamics_of(loop.problem.model).terms
        is_moving = np.isin(seen, np.flatnonzero(is_drifting(drift, of_plant, point, bool(loop.dt), terms)))
    is_moving |= dynamics.at_origin.magnitude > allowed
    if is_moving.any():
        row = int(is_moving.argmax())
        raise scope.refusal(
            f"a plant that is not in equilibrium at the design's operating point, or jumps there: "
            f"{loop.state_labels[seen[row]]} changes by up to {dynamics.at_origin.magnitude[row]:.4g}"
        )


def _check_trace(equations: Equations, loop: ClosedLoop, level: float, deadline: float) -> None:
    """Compare a trace with plain calls, at random points of the set."""
    if loop.plant.trace is None or level == 0:
        return
    with suppress(OutOfTime), time_limit(deadline, _LEAST_FOR_A_CHECK):
        check_trace_at(loop, _states_in_set(equations, loop, level), deadline)


def check_trace_at(loop: ClosedLoop, states: Array, deadline: float) -> None:
    """Compare any trace with plain calls at these states, which come in the order of their size."""
    if loop.plant.trace is None or not states.size:
        return
    # A batch's typical size sets what passes for rounding, so each has points of about one size.
    batches = np.array_split(states, -(-states.shape[1] // _POINTS_IN_A_BATCH), axis=1)
    # The proof rests on the tracer's own accounts. This is a second opinion, so the time limit may cut it short.
    with suppress(OutOfTime), time_limit(deadline, _LEAST_FOR_A_CHECK):
        for number in np.random.default_rng(0).permutation(len(batches)):
            check_deadline()
            x, u = loop.in_plant_coordinates(batches[number][: loop.n], loop.law(batches[number]), None)
            scope.check_trace(loop.plant, (np.zeros((1, x.shape[1])), x, u))


def _states_in_set(equations: Equations, loop: ClosedLoop, level: float) -> Array:
    """Random states of the set at all its scales, a column each and the nearest first."""
    rng = np.random.default_rng(0)
    directions = unit_directions(rng, equations.n, _CHECKED_POINTS)
    rays, proved = equations.to_x @ directions, SublevelSet(loop.value, level)

    def is_inside(y: Array) -> Array:
        check_deadline()
        return proved.contains(equations.to_x @ y)

    edges = np.linalg.norm(last_inside(is_inside, 2.0**10 * np.sqrt(level) * directions, 2.0**-160), axis=0)
    distances = edges * rng.uniform(0, 1, _CHECKED_POINTS)
    # The set may be vast beside the plant's own scale, so half of the points are spread over its decades.
    nearest = 1e-6 * np.minimum(edges, 1)
    distances[::2] = (nearest * (edges / nearest) ** rng.uniform(0, 1, _CHECKED_POINTS))[::2]
    return (rays * distances)[:, np.argsort(distances)]


def _counterexample(equations: Equations, loop: ClosedLoop, suspects: list[Array], level: float) -> Array | None:
    """The lowest suspect that is in the star-shaped component of its level, and at which v is proved not to fall."""
    if not suspects:
        return None
    points = equations.to_x @ np.transpose(suspects) + loop.xeq[:, None]
    in_y = equations.in_y(Interval(points) - loop.xeq[:, None])
    try:
        changes = equations.change(Boxes(in_y.middle, in_y.radius, equations.degree, 1))
    except OutOfTime:
        return None
    deviations = points - loop.xeq[:, None]
    values = loop.value(deviations)[0]
    # Where v peaks, the failure is just past the peak.
    is_in_component = highest_on_the_way(RayProfiles(loop.value)(deviations)) <= values * (1 + 1e-6)
    values[~((changes.bounds.low >= 0) & is_in_component & (values > level))] = np.inf
    return points[:, values.argmin()] if np.isfinite(values).any() else None
