"""Anti-windup: a controller's states stop pushing an input that is at its limit."""

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression

# The push fades out over this last share of the way from rest to a limit. A sharp switch would chatter.
_FADE = 0.02


def express_unwound(rate: Expression, u: Expression, limits: Array, gain: Array, weights: Array) -> Expression:
    """`rate`, less the part that would drive an input further into its limit. All are deviations from rest.

    A change of the states pushes u by `gain` times it. The result is the rate that comes nearest to the pushes that
    are still allowed, where the inputs count by their `weights`.
    """
    push = gain @ rate
    lower, upper = limits
    allowed = push * (1 - graph.where(push > 0, _nearness(u, upper), _nearness(-u, -lower)))
    weighted = weights[:, None] * gain
    lengths = np.linalg.norm(weighted, axis=0)  # so that the units of the states do not matter
    return (np.linalg.pinv(weighted / lengths) * weights / lengths[:, None]) @ allowed


def _nearness(u: Expression, limits: Array) -> Expression:
    """1 at an upper limit, and 0 well within it or where there is none."""
    is_finite = np.isfinite(limits)
    limits = np.where(is_finite, limits, 0)
    has_room = limits > 0
    within_band = (u - (1 - _FADE) * limits) / np.where(has_room, _FADE * limits, 1)
    fading = graph.maximum(within_band, 0) * has_room
    return graph.where(u >= limits, 1, graph.minimum(fading, 1)) * is_finite
