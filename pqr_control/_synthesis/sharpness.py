"""The warning for friction or drag that is smoothed so sharply that its series is of no use.

Such a force is an odd function of a state that damps that same state: ẋ = c₁x + c₃x³ + c₅x⁵ + …. Its terms show
how far the series reaches. They cannot show whether that is near, since a change of units makes any reach 1.
So a reach counts as near only if it is so by both things that tell of a state's ordinary size: the user's unit,
and the size at which the state costs 1. New units can shrink it only against the first, and a factor on the cost
only against the second.
"""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._runtime.notices import warn
from .._solvers.solution import LQRSolution
from .._solvers.standard_form import StandardForm

# Reaches, as shares of a state's ordinary size.
_VERY_NEAR, _NEAR, _WITHIN_USE = 0.03, 0.2, 0.7
# Where the force's own terms cross that early, the evidence is strong, and the cost may allow this much more.
# It is stronger still if the cubic and the quintic term alternate in sign, as they do for any smoothed kink.
_LEEWAY, _LEEWAY_IF_ALTERNATING = 3, 5
# An odd function's quadratic term is below this share of the cubic one, at the reach.
_EVEN_SHARE = 0.02
# Damping that outruns the loop's slowest mode by these factors is fast, and holds the state as if it were stuck.
_FAST, _STUCK = 10, 1e4
# Drives seldom all act together, or for long, so a state is taken to reach this share of what they could give.
_DRIVE_SHARE, _DRIVE_SWEEPS = 0.25, 4
_UNBOUNDED = 1e100


class _Damping(NamedTuple):
    """The states that damp themselves by an odd force, and how far the series of each reaches."""

    states: Array
    linear: Array
    cubic: Array
    quintic: Array
    own_reach: Array  # where two of the force's own terms cross
    loop_reach: Array  # where a higher term overtakes all of the loop's damping, the feedback's included


def warn_of_sharp_damping(problem: StandardForm, lqr: LQRSolution) -> None:
    """Warn if some state's own damping saturates so near the equilibrium that its series is of no use."""
    K, slowest_decay = lqr.K, lqr.slowest_decay
    with np.errstate(all="ignore"):
        damping = _odd_damping(problem, K, slowest_decay)
        # Most designs end here, since the user's units alone clear them.
        if damping is None or not _is_sharp(damping, np.inf, slowest_decay).any():
            return
        by_cost = _sizes_by_cost(problem, K, slowest_decay * (problem.dt or 1))[damping.states]
        is_sharp = _is_sharp(damping, by_cost, slowest_decay) & (by_cost > 0)
    if not is_sharp.any():
        return
    reaches = np.where(is_sharp, np.minimum(damping.own_reach, damping.loop_reach), np.inf)
    worst = reaches.argmin()
    warn(
        f"the series is good only very near the operating point: its terms in {problem.labels[damping.states[worst]]} "
        f"outgrow the lower ones beyond about {reaches[worst]:.2g} from it, and farther out the command can be huge. "
        "Sharply smoothed friction or drag does this. Leave that force out of the model, or smooth it over the "
        "range that you will use, and check the design on the true plant with basin."
    )


def _odd_damping(problem: StandardForm, K: Array, slowest_decay: float) -> _Damping | None:
    """The states that damp themselves by an odd nonlinear force, or None if none has a cubic term in itself."""
    cubic = _own_powers(problem, 3)
    if not cubic.any():
        return None
    linear, quadratic, quintic = problem.A.diagonal(), _own_powers(problem, 2), _own_powers(problem, 5)
    by_feedback = (problem.B * K.T).sum(axis=1)
    if dt := problem.dt:  # From next values to rates.
        linear = (linear - 1) / dt
        quadratic, cubic, quintic, by_feedback = quadratic / dt, cubic / dt, quintic / dt, by_feedback / dt

    strength, loop_rate = np.abs(cubic), np.maximum(np.abs(linear) + np.abs(by_feedback), slowest_decay)
    loop_reach = np.minimum(np.sqrt(loop_rate / strength), (loop_rate / np.abs(quintic)) ** 0.25)
    first_crossing = np.where(linear < 0, np.sqrt(-linear / strength), np.inf)
    own_reach = np.minimum(first_crossing, np.sqrt(strength / np.abs(quintic)))

    is_damping = np.where(linear == 0, cubic < 0, linear < 0) & (cubic != 0)
    is_odd = np.abs(quadratic) <= _EVEN_SHARE * strength * loop_reach
    states = np.flatnonzero(is_damping & is_odd)
    return _Damping(states, linear[states], cubic[states], quintic[states], own_reach[states], loop_reach[states])


def _is_sharp(damping: _Damping, by_cost: Array | float, slowest_decay: float) -> Array:
    """For each damped state, whether its series diverges well within the state's ordinary range."""
    near = _NEAR * np.minimum(1, by_cost)
    # A large R gives slow poles, against which any cubic term looks large. So also require a large coefficient.
    steepness = np.abs(damping.cubic) * near**2
    # Friction also has a steep slope at zero speed. A saturating force without one needs a larger cubic term.
    steepness *= np.where(damping.cubic > 0, np.minimum(1, -damping.linear / (_FAST * slowest_decay)), 1)
    is_steep = (damping.loop_reach < near) & (steepness > 1)

    leeway = np.where(damping.cubic * damping.quintic < 0, _LEEWAY_IF_ALTERNATING, _LEEWAY)
    ordinary = np.minimum(1, leeway * by_cost)
    is_narrow = (damping.own_reach < _VERY_NEAR * ordinary) & (damping.loop_reach < _WITHIN_USE * ordinary)

    # A force that saturates, and that all but stops the loop, is friction at any scale of the cost.
    is_stuck = (damping.cubic > 0) & (damping.own_reach < _VERY_NEAR) & (-damping.linear > _STUCK * slowest_decay)
    return is_steep | is_narrow | is_stuck


def _sizes_by_cost(problem: StandardForm, K: Array, decay: float) -> Array:
    """The size at which each state's running cost under LQR is 1, unless nothing of that cost drives it so far.

    The second bound is for a state that has next to no weight.
    """
    running_cost = problem.Q.diagonal() + (K * (problem.R @ K - 2 * problem.N.T)).sum(axis=0)
    sizes = np.minimum(np.abs(running_cost) ** -0.5, _UNBOUNDED)
    by_inputs = np.abs(problem.B) @ np.minimum(problem.R.diagonal() ** -0.5, _UNBOUNDED)
    couplings = np.abs(problem.A)
    np.fill_diagonal(couplings, 0)
    for _ in range(_DRIVE_SWEEPS):
        sizes = np.minimum(sizes, _DRIVE_SHARE * (couplings @ sizes + by_inputs) / decay)
    return np.where(running_cost > 0, sizes, 0)


def _own_powers(problem: StandardForm, degree: int) -> Array:
    """For each state, the coefficient of its own power in its own rate."""
    n = len(problem.A)
    if degree not in problem.terms.groups:
        return np.zeros(n)
    group = problem.terms.groups[degree]
    # Indices are sorted, so a term is a pure power if its first and last agree.
    rows, indices, coefficients = group.select(group.indices[:, 0] == group.indices[:, -1])
    is_of_state = indices[:, 0] < n
    rows, states, coefficients = rows[is_of_state], indices[is_of_state, 0], coefficients[is_of_state]
    shares = rows == states if problem.mass is None else problem.mass.inverse[states, rows]
    return np.bincount(states, shares * coefficients, minlength=n)
