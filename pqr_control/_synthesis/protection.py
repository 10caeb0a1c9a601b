"""Guards and limits on a controller."""

from typing import Any, cast

import numpy as np
from control import ControlArgument
from numpy.typing import ArrayLike

from .._algebra.arrays import Array, as_text
from .._controllers.controller import Controller, derived, design_of
from .._controllers.kinds import GuardedController
from .._laws.guarded import USUAL_MAX_GAIN
from .._problem import arguments
from .._problem.refusals import refuse
from .._runtime.notices import warn


def guard(ctrl: Controller, *, max_gain: float = USUAL_MAX_GAIN) -> GuardedController:
    """Fade the higher terms where the series stops being trustworthy, leaving LQR.

    The guarded law is continuous, has the same Taylor terms through the design's degree, and does not
    depend on the units of the states. It is a heuristic, and proves nothing: check it with `basin`.

    Parameters
    ----------
    ctrl : Controller
        The controller. Its limits, if any, apply after the guard.
    max_gain : float, optional
        Far out, LQR's gain may be raised by up to this factor. That relies on LQR's gain margin, so it is
        never done in discrete time, with a cross weight, or where B is not constant. Wherever a ``sample_time``
        is given, the factor is lowered until the sampled loop keeps a gain margin of 6 dB.

    Returns
    -------
    GuardedController
        It is used like `ctrl`, but has no ``law``.

    See Also
    --------
    limit : Clip the output.
    basin : Compare the guarded law with LQR.

    Notes
    -----
    The law is ``u₁ + σΔ + (1 − σ)γu₁``, where u₁ is LQR, Δ is the higher terms, σ falls from 1 to 0 as they
    come to cost more than u₁ does, and γ is the extra gain. The manual's page "The guard" has σ and γ.

    Examples
    --------
    >>> from pqr_control import closed_loop_response, pqr
    >>> ctrl = pqr([[0]], [[1]], 1, 1, nonlinear={3: [[-1]]}, degree=9)
    >>> [closed_loop_response(law, 10, [3]).outcome for law in (ctrl, guard(ctrl))]
    ['diverged', 'converged']
    """
    design = design_of(ctrl)
    refuse("guard", design.traits)
    if arguments.positive_number(max_gain, "max_gain") < 1:
        raise ValueError(f"max_gain multiplies LQR's gain, and must be at least 1, not {max_gain}")
    return cast(GuardedController, derived(ctrl, design.guarded(float(max_gain))))


def limit(
    ctrl: Controller,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    *,
    rate: ArrayLike | None = None,
    antiwindup: bool = True,
) -> Controller:
    """Clip the controller's output and its rate, as an actuator does.

    The series does not allow for the limits. To design for them, call `refine` on the result.

    Parameters
    ----------
    ctrl : Controller
        The controller. Limits that it already has are replaced.
    lower, upper : float, array_like or None
        The limits, for all inputs or for each. None is no limit, also as an entry of a list. They are in the
        coordinates of the controller's output: deviations from ``ueq``, unless it came from ``absolute()``,
        `output_feedback`, `track` or `schedule`.
    rate : float or array_like, optional
        The most that each input may change in a unit of time, or None for one that is free. With ``rate_weight``, the
        design's own rate is clipped. Without it the loop must be sampled, and the last u becomes a state.
    antiwindup : bool, optional
        Stop the integrators from driving an input further while it is at a limit of its range or its rate. Integration
        fades out over the last 2% of the way there. It changes nothing in a controller with no integrators.

    Returns
    -------
    Controller
        It is used like `ctrl`, but has no ``law``.

    See Also
    --------
    guard : Fall back on LQR far from the operating point.

    Notes
    -----
    The output is always finite and within the limits. If the state has a NaN or an infinity, or the law
    overflows, every input moves to its operating value, within any rate limit: 0, or ``ueq`` for an absolute
    controller. The C does the same.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> limit(pqr([[0]], [[1]], 1, 1), -2, 3)([[-5, 1, 5, float("nan")]])
    array([[ 3., -1., -2.,  0.]])
    """
    design = design_of(ctrl)
    lower, upper = _one_side(lower, "lower", -np.inf, ctrl.noutputs), _one_side(upper, "upper", np.inf, ctrl.noutputs)
    at_equilibrium = design.block.command_offset
    if not ((lower <= at_equilibrium) & (at_equilibrium <= upper) & (lower < upper)).all():
        message = f"lower must be below upper, and the output at the operating point, {as_text(at_equilibrium)}, "
        message += f"must lie between them; got {as_text(lower)} and {as_text(upper)}"
        if not design.is_absolute and ctrl.ueq.any():
            message += "; for limits on the true input, use ctrl.absolute()"
        raise ValueError(message)
    is_at_equilibrium, ueq = (lower == 0) | (upper == 0), ctrl.ueq
    if not design.is_absolute and (is_at_equilibrium & (lower < ueq) & (ueq < upper)).any():
        warn(
            f"these limits are on the deviation from ueq = {as_text(ueq)}, and so let it move only one way. "
            "For limits on the true input, use ctrl.absolute()."
        )
    if not isinstance(antiwindup, bool | np.bool_):
        raise ControlArgument(f"antiwindup must be True or False, not {antiwindup!r}")
    has_integrators = design.problem.controller_states.size > 0
    rates = _rates(rate, ctrl.noutputs)
    return derived(ctrl, design.limited(np.array([lower, upper]), bool(antiwindup) and has_integrators, rates))


def _rates(rate: Any, m: int) -> Array | None:
    rates = _one_side(rate, "rate", np.inf, m)
    if (rates <= 0).any():
        raise ValueError(
            f"rate is the most that u may rise or fall in a unit of time, and must be positive, not {rate}"
        )
    return rates if np.isfinite(rates).any() else None


def _one_side(given: Any, name: str, unlimited: float, m: int) -> Array:
    """The m limits of one side, with `unlimited` in place of None."""
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()
    if isinstance(given, list | tuple):
        given = [unlimited if entry is None else entry for entry in given]
    return arguments.real_vector(unlimited if given is None else given, name, m, allow_infinite=True)
