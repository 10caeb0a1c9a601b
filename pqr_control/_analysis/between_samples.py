"""Under a hold, v falls only from sample to sample. In between, a state can leave the level set and cross a bound."""

from collections.abc import Callable

import numpy as np

from .._algebra.arrays import Array
from .._algebra.bisection import last_inside
from .residual import Flow

# No point is sought nearer to the origin than this share of its ray.
_NEAREST = np.exp(-14)
# After the first rays, others are tried around the worst so far, this far from them in units of the set's size.
_SPREADS = (0.6, 0.4, 0.3, 0.2, 0.1, 0.05)
_NEARBY_RAYS, _KEPT_POINTS = 300, 5


def lowest_overshoot(
    flow: Flow, rays: Array, bounds: Array, is_in_set: Callable[[Array], Array], rng: np.random.Generator
) -> Array | None:
    """The point of the set, with the lowest v found, from which one period takes a state to its bound."""
    edges = last_inside(is_in_set, rays, _NEAREST)
    worst = _first_overshoots(flow, edges, bounds)
    if not worst.size:
        return None
    for spread in _SPREADS:
        worst = _lowest_few(flow, worst)
        # Points on the edge have the shape of the set, whatever the units of the states.
        steps = spread * edges[:, rng.integers(edges.shape[1], size=_NEARBY_RAYS)]
        nearby = worst[:, rng.integers(worst.shape[1], size=_NEARBY_RAYS)] + steps
        worst = np.hstack([worst, _first_overshoots(flow, last_inside(is_in_set, 10 * nearby, _NEAREST), bounds)])
    return _lowest_few(flow, worst)[:, 0]


def _lowest_few(flow: Flow, points: Array) -> Array:
    return points[:, np.argsort(flow.loop.value(points)[0])[:_KEPT_POINTS]]


def _first_overshoots(flow: Flow, edges: Array, bounds: Array) -> Array:
    """The last safe point on the way to each of these points that is not safe itself."""
    unsafe = edges[:, ~flow.stays_within(edges, bounds)]
    if not unsafe.size:
        return unsafe
    return last_inside(lambda points: flow.stays_within(points, bounds), unsafe, _NEAREST)
