"""Boundary layers about the switches of a plant, for runs that slide along one.

Sliding is the limit of the motion in a thin boundary layer, within which the two sides of the switch are blended.
A stiff integrator follows that in ordinary steps, so friction that sticks can also break free again.
"""

from dataclasses import replace

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.steps import rebuild
from .._tracing.user_function import Trace, UntraceableError, UserFunction, points_around
from .run_statistics import RunStatistics
from .simulation import Simulation

_COMPARISONS = ("less", "less_equal")
# These make "and", "or", "not" and arrays of truth values.
_LOGIC = ("multiply", "subtract", "minimum", "maximum", "take", "concatenate")


class _BlendedTrace(Trace):
    """A trace whose switches are ramps. Its exact Jacobian is used everywhere, as differences would step over them."""

    def is_on_a_switch(self, *point: Array) -> bool:
        return False


def with_boundary_layers(stats: RunStatistics, runs: Array, width: float) -> Simulation | None:
    """The simulation with a layer about each switch, of this width against the states of these runs.

    None if the plant has no formula with such a switch.
    """
    simulation, loop = stats.simulation, stats.simulation.loop
    if not isinstance(loop.plant.update, UserFunction):
        return None
    state, sizes = stats.finals[:, runs[0]], np.median(stats.extents[:, runs], axis=1)
    t = float(simulation.clock(simulation.begin))
    point = np.array([t]), *loop.in_plant_coordinates(state, loop.law(state), None)

    def scales_of(state_sizes: Array) -> tuple[Array, ...]:
        input_sizes = np.zeros(len(loop.plant.ueq))
        input_sizes[loop.problem.controls] = loop.input_sizes(state_sizes)
        return np.zeros(1), state_sizes[: loop.n], input_sizes

    nearby = points_around(point, scales_of(1e-5 * sizes))
    try:
        plant = loop.plant.traced(nearby, t)
    except UntraceableError:
        return None
    assert isinstance(plant.update, UserFunction) and plant.trace is not None
    # A state that sticks from the start has shown no size of its own, so it takes one from the jump in its rate.
    jumps = np.ptp(np.nan_to_num(plant.trace(*nearby), posinf=0, neginf=0), axis=1)
    sizes[: loop.n] = np.maximum(sizes[: loop.n], jumps / loop.linear.fastest_rate)
    blended = _blended(plant.trace, point, scales_of(sizes), width)
    if blended is None:
        return None
    # Plain calls differ from the formula within the layers, so these points are kept out of the log that checks it.
    update = replace(plant.update, trace=blended, log=None)
    return simulation.with_plant(replace(plant, update=update))


def _blended(trace: Trace, point: tuple[Array, ...], scales: tuple[Array, ...], width: float) -> Trace | None:
    """The trace of (t, x, u) with each comparison of x or u as a steep ramp, or None if it has no such comparison."""
    variables = [graph.variable(size) for size in trace.sizes]
    sharp, soft = list(variables), list(variables)
    comparisons = {(step.operation, step.operands) for step in trace.steps if step.operation in _COMPARISONS}
    moving, truths, has_layer = {1, 2}, set(), False
    for number, step in enumerate(trace.steps[len(variables) :], start=len(variables)):
        sharp.append(rebuild(step, [sharp[each] for each in step.operands]))
        operands = [soft[each] for each in step.operands]
        soft.append(rebuild(step, operands))
        if not moving.isdisjoint(step.operands):
            moving.add(number)
        if step.operation in _COMPARISONS:
            truths.add(number)
            if number in moving:
                margin = Function(variables, sharp[step.operands[1]] - sharp[step.operands[0]])
                thickness = width * _spread(margin, point, scales)
                # A pair such as v > 0 and v < 0 has a third case at the tie, whose value is kept.
                is_paired = (step.operation, step.operands[::-1]) in comparisons
                at_tie = float(step.operation == "less_equal") if is_paired else 0.5
                ramp = graph.minimum(graph.maximum(at_tie + (operands[1] - operands[0]) / thickness, 0), 1)
                soft[-1] = graph.where(thickness > 0, ramp, soft[-1])
                has_layer |= bool((thickness > 0).any())
        elif step.operation == "where" and step.operands[0] in truths:
            soft[-1] = _blend(*operands)
        elif step.operation in _LOGIC and all(
            each in truths or graph.is_constant(soft[each], 1) for each in step.operands
        ):
            truths.add(number)
    return _BlendedTrace(variables, soft[trace.result], trace.is_complete) if has_layer else None


def _spread(function: Function, point: tuple[Array, ...], scales: tuple[Array, ...]) -> Array:
    """The change of the function as x and u change by their scales, to first order."""
    return np.nan_to_num(sum(np.abs(function.jacobian(*point, of=of)) @ scales[of] for of in (1, 2)), posinf=0)


def _blend(share: Expression, if_true: Expression, if_false: Expression) -> Expression:
    # Outside the layer, the other branch may be NaN.
    within = if_false + share * (if_true - if_false)
    return graph.where(share >= 1, if_true, graph.where(share <= 0, if_false, within))
