"""The bounds on the guard's extra gain in a tracker, about the equilibrium of each set-point.

With x = π(r) + e, the model's bound takes a = eᵀS(r)·[f(π + e, 0) − f(π, 0)], where f is the design's model and S(r)
is from the series of the cost to go. At the design's own set-point that is the guard of the design.
"""

from collections.abc import Callable

import numpy as np

from .._expression import graph
from .._expression.graph import Expression
from .._problem.integrators import OutputIntegrators
from .._problem.problem import ControlProblem
from .._solvers.solution import LQRSolution
from .._tracking.tracking import Reference, Tracking
from .gain_margin import Sampling, tolerated_gain

# The gain margin of a sampled loop is looked for up to this many times the gain that the guard may use.
_MARGIN_SOUGHT = 32.0


def gain_margin(problem: ControlProblem, linear: LQRSolution, max_gain: float, sampling: Sampling) -> float:
    """The factor on K that the sampled loop tolerates at the operating point, which may be well above `max_gain`."""
    return tolerated_gain(problem, linear, _MARGIN_SOUGHT * max_gain, sampling)


def express_growth(
    problem: ControlProblem,
    drift_at: Callable[[Expression], Expression],
    tracking: Tracking,
    state: Expression,
    reference: Reference,
) -> Expression:
    """a, which is half the rate at which eᵀS(r)e would grow with no feedback."""
    equilibrium = graph.concatenate([reference.state, np.zeros(problem.controller_states.size)])
    drift = drift_at(equilibrium + state) - drift_at(equilibrium)
    if tracking.schedule is not None:  # The design's model has only the nominal parameters.
        at_rest = graph.concatenate([reference.state, reference.input]) + problem.operating_point
        moved = at_rest + graph.concatenate([state[: problem.n], np.zeros(problem.m)])
        there, here = (
            tracking.plant.express(tracking.express_point(each, reference.set_point)) for each in (moved, at_rest)
        )
        drift = graph.concatenate([(there - here)[problem.design_states], drift[len(problem.design_states) :]])
    integrators = tracking.integrators(problem)
    if isinstance(integrators, OutputIntegrators):
        error = state[: problem.n]
        miss = integrators.express_outputs(reference.state + error) - integrators.express_outputs(reference.state)
        drift = graph.concatenate([drift[: len(problem.design_states)], integrators.express_from_errors(error, miss)])
    return graph.dot(tracking.express_cost_matrix(reference.set_point).times(state)[problem.augmented_states], drift)


def express_gain_ratio(
    problem: ControlProblem, linear: LQRSolution, tracking: Tracking, reference: Reference
) -> Expression:
    """The factor, at least 1, by which KB has grown from the operating point for the input at which it grows most.

    At a high gain the fastest poles tend to those of KB, so the gain that a hold tolerates falls by this factor.
    """
    B, gain = (
        problem.equations.linear_part()[1],
        tracking.express_gain(reference.set_point)[:, problem.augmented_states],
    )
    here, ratio = (gain @ B).entries, graph.constant(1)
    if tracking.schedule is not None:
        at_rest = graph.concatenate([reference.state, reference.input]) + problem.operating_point
        argument, kept = tracking.express_point(at_rest, reference.set_point), problem.design_states
        in_inputs = tracking.plant.express_jacobian(argument, problem.n + np.arange(problem.m))[kept]
        here = (gain[:, : len(kept)] @ in_inputs).entries
    for j, at_operating_point in enumerate(np.diag(linear.K[:, problem.augmented_states] @ B)):
        if at_operating_point > 0:
            ratio = graph.maximum(ratio, -here[j * (problem.m + 1)] / at_operating_point)
    return ratio
