"""Tests for what can stop an integrator: a pole of the vector field, or a jump along which the run slides.

Arrays have a last axis over runs. `x` has the cost as its last row, and `sizes` are those of the states.
"""

import numpy as np

from .._algebra.arrays import Array
from .vector_field import VectorField

# At a pole, the speed is this many times what it is a short way off: this share of the state's size.
_PEAK, _SHORT_WAY = 30, 1e-2
# How many of its own steps ahead of a run the jump is looked for.
_STEPS_AHEAD = 20
# A change of ẋ that is still there after this many halvings of the distance is a jump.
_HALVINGS = 24
# Error control lets a step across a jump move a state by far less than this share of its size.
_LARGEST_ZIGZAG = 1e-4


def is_at_pole(field: VectorField, t: Array, x: Array, sizes: Array) -> Array:
    """For each run, whether its speed is far above that both ahead and behind."""

    def speed(dxdt: Array) -> Array:
        return np.abs(dxdt[:-1] / sizes).max(axis=0)

    here = field(t, x)
    way = _SHORT_WAY * here / speed(here)
    around = np.fmax(speed(field(t, x - way)), speed(field(t, x + way)))
    return np.isinf(speed(here)) | (speed(here) > _PEAK * around)


def is_sliding(field: VectorField, t: Array, x: Array, steps: Array, sizes: Array) -> Array:
    """For each run, whether it is caught on a jump, as where friction sticks. `steps` are its recent step sizes.

    The field on each side then points at the other, and an integrator crosses back and forth in steps as short as its
    tolerance. A fast transient also takes short steps, but its field has no jump.
    """

    def gap(first: Array, second: Array) -> Array:
        return (np.abs(first - second)[:-1] / sizes).max(axis=0)

    near, near_rate = x, field(t, x)
    far = near + _STEPS_AHEAD * steps * near_rate
    far_rate = field(t, far)
    least_jump = 0.25 * gap(near_rate, far_rate)

    # Bisect for the jump.
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        middle_rate = field(t, middle)
        is_in_near_half = gap(near_rate, middle_rate) > gap(middle_rate, far_rate)
        near, near_rate = np.where(is_in_near_half, [near, near_rate], [middle, middle_rate])
        far, far_rate = np.where(is_in_near_half, [middle, middle_rate], [far, far_rate])
        jump = gap(near_rate, far_rate)
        has_jump = jump > least_jump
        if not has_jump.any():
            return has_jump

    # Friction that is overcome has a jump too, but the run goes on beyond it.
    onward_rate = field(t, far + steps * far_rate)
    turns_back = gap(onward_rate, near_rate) < gap(onward_rate, far_rate)
    return has_jump & turns_back & (jump * steps < _LARGEST_ZIGZAG)
