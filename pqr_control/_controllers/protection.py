"""Guards and limits on a controller."""

import numpy as np
from numpy.typing import ArrayLike

from .._problem import arguments
from .controller import Controller, GuardedController, as_controller


def guard(ctrl: Controller, *, max_gain: float = 11.0) -> GuardedController:
    """Fade the higher terms where the series stops being trustworthy, leaving LQR.

    The guarded law is continuous, has the same Taylor terms through the design's degree, and does not
    depend on the units of the states. It is a heuristic, and proves nothing: check it with `basin`.

    Parameters
    ----------
    ctrl : Controller
        The controller. Its limits, if any, apply after the guard.
    max_gain : float, optional
        Far out, LQR's gain may be raised by up to this factor. That relies on LQR's gain margin, so it is
        never done in discrete time, with a cross weight, or where B is not constant. Pass 1 if the
        controller will be sampled slowly.

    Returns
    -------
    GuardedController
        It is used like `ctrl`, but has no ``law``.

    Examples
    --------
    >>> from pqr_control import closed_loop_response, pqr
    >>> ctrl = pqr([[0]], [[1]], 1, 1, nonlinear={3: [[-1]]}, degree=9)
    >>> [closed_loop_response(law, 10, [3]).outcome for law in (ctrl, guard(ctrl))]
    ['diverged', 'converged']
    """
    options = as_controller(ctrl)._options
    if arguments.positive_number(max_gain, "max_gain") < 1:
        raise ValueError(f"max_gain multiplies LQR's gain, and must be at least 1, not {max_gain}")
    return GuardedController._create(ctrl._design, options._replace(max_gain=float(max_gain)), **ctrl._names)


def limit(ctrl: Controller, lower: ArrayLike, upper: ArrayLike) -> Controller:
    """Clip the controller's output, as an actuator does.

    The design does not know of the limits, and integrators have no anti-windup.

    Parameters
    ----------
    ctrl : Controller
        The controller. Limits that it already has are replaced.
    lower, upper : float or array_like
        The limits, for all inputs or for each; they may be infinite. They are in the coordinates of the
        controller's output: deviations from ``ueq``, unless it came from ``absolute()``.

    Returns
    -------
    Controller
        It is used like `ctrl`, but has no ``law``.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> limit(pqr([[0]], [[1]], 1, 1), -2, 3)([[-5, 1, 5]])
    array([[ 3., -1., -2.]])
    """
    options, m = as_controller(ctrl)._options, ctrl.noutputs
    bounds = {"lower": lower, "upper": upper}
    limits = np.array([arguments.real_vector(value, name, m, allow_infinite=True) for name, value in bounds.items()])
    at_rest = options.is_absolute * ctrl.ueq
    if not ((limits[0] <= at_rest) & (at_rest <= limits[1]) & (limits[0] < limits[1])).all():
        hint = (
            "" if options.is_absolute or not ctrl.ueq.any() else "; for limits on the true input, use ctrl.absolute()"
        )
        raise ValueError(
            f"lower must be below upper, and the output at rest, {at_rest}, must lie between them; "
            f"got {limits[0]} and {limits[1]}{hint}"
        )
    return ctrl._with(options._replace(limits=limits))
