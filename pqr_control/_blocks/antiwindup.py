"""Anti-windup by conditional integration: integrators stop driving an input at a limit of its range or rate."""

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression

# Integration fades out over this last share of the way from the equilibrium to a limit. A sharp switch would chatter.
_FADE = 0.02


def conditional_integration(
    rate: Expression, u: Expression, limits: Array, equilibrium: Expression, gain: Array, slewing: Expression | None
) -> Expression:
    """The integrators' `rate`, less the part that would drive an input further into its limit.

    `limits` and the input's `equilibrium` are deviations from the operating point, and u is one from `equilibrium`.
    The integrators move u by `gain` times their change, with each input in units of its typical size. The result is
    the rate that comes nearest to the motion of u that is still allowed. `slewing` is as in `Signals`.
    """
    drive = gain @ rate
    lower, upper = limits
    saturation = graph.where(drive > 0, _saturation(u, upper, equilibrium), _saturation(-u, -lower, -equilibrium))
    if slewing is not None:
        along_drive = graph.where(drive > 0, slewing, -slewing)
        saturation = graph.maximum(saturation, graph.minimum((along_drive - (1 - _FADE)) / _FADE, 1))
    lengths = np.linalg.norm(gain, axis=0)  # so that the units of the states do not matter
    return (np.linalg.pinv(gain / lengths) / lengths[:, None]) @ (drive * (1 - saturation))


def _saturation(u: Expression, upper: Array, equilibrium: Expression) -> Expression:
    """1 at an upper limit, and 0 well within it or where there is none."""
    is_finite = np.isfinite(upper)
    room = np.where(is_finite, upper, 0) - equilibrium
    has_room = room > 0
    within_band = (u - (1 - _FADE) * room) / graph.where(has_room, _FADE * room, 1)
    fading = graph.maximum(within_band, 0) * has_room
    return graph.where(u >= room, 1, graph.minimum(fading, 1)) * is_finite
