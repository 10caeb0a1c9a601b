"""Under a hold, v falls only from sample to sample. In between, a state can leave the level set and cross a bound."""

from collections.abc import Callable

import numpy as np

from .._algebra.arrays import Array
from .residual import Flow

_BISECTIONS = 16
# After the first rays, others are tried around the worst so far, this far from them in units of the set's size.
_SPREADS = (0.6, 0.4, 0.3, 0.2, 0.1, 0.05)
_NEARBY_RAYS, _KEPT_POINTS = 300, 5


def lowest_overshoot(
    flow: Flow, rays: Array, bounds: Array, is_in_set: Callable[[Array], Array], rng: np.random.Generator
) -> Array | None:
    """The point of the set, with the lowest v found, from which one period takes a state to its bound."""
    edges = _last_good(rays, is_in_set)
    worst = _first_overshoots(flow, edges, bounds)
    if not worst.size:
        return None
    for spread in _SPREADS:
        worst = _lowest_few(flow, worst)
        # Points on the edge have the shape of the set, whatever the units of the states.
        steps = spread * edges[:, rng.integers(edges.shape[1], size=_NEARBY_RAYS)]
        nearby = worst[:, rng.integers(worst.shape[1], size=_NEARBY_RAYS)] + steps
        worst = np.hstack([worst, _first_overshoots(flow, _last_good(10 * nearby, is_in_set), bounds)])
    return _lowest_few(flow, worst)[:, 0]


def _lowest_few(flow: Flow, points: Array) -> Array:
    return points[:, np.argsort(flow.loop.design.value(points)[0])[:_KEPT_POINTS]]


def _first_overshoots(flow: Flow, edges: Array, bounds: Array) -> Array:
    """The last safe point on the way to each of these points that is not safe itself."""
    unsafe = edges[:, ~flow.stays_within(edges, bounds)]
    if not unsafe.size:
        return unsafe
    return _last_good(unsafe, lambda points: flow.stays_within(points, bounds))


def _last_good(rays: Array, is_good: Callable[[Array], Array]) -> Array:
    # The set may be far smaller than the rays are long, so it is the logarithm of the fraction that is bisected.
    good, bad = np.full(rays.shape[1], -14.0), np.zeros(rays.shape[1])
    for _ in range(_BISECTIONS):
        middle = (good + bad) / 2
        passes = is_good(rays * np.exp(middle))
        good, bad = np.where(passes, middle, good), np.where(passes, bad, middle)
    return rays * np.exp(good)
