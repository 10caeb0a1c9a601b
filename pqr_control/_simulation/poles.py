"""Stability and damping, from continuous-time poles along the last axis: those of one loop, or a row for each."""

import numpy as np

from .._algebra.arrays import Array


def decay_rate(poles: Array) -> Array:
    """The decay rate of the slowest mode, which is negative if that grows."""
    return -poles.real.max(axis=-1)


def has_unstable_pole(poles: Array, marginal_rate: float) -> Array:
    """Whether a mode grows faster than `marginal_rate`, by more than the rounding of its pole."""
    return (poles.real - 1e-9 * np.abs(poles)).max(axis=-1) > marginal_rate


def least_damping(poles: Array) -> Array:
    """The least damping ratio."""
    return (-poles.real / np.abs(poles)).min(axis=-1)
