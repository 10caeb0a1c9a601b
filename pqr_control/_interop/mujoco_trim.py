"""The input and the activations that hold a MuJoCo model at rest in a pose."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from .._algebra.arrays import Array
from .._problem.equilibrium import is_drifting
from .mujoco_system import MujocoSystem, differenced_jacobian

_NEWTON_STEPS = 20
# Differences are good to about 1e-10, so a smaller singular value than this share of the largest is zero.
_RANK = 1e-8


def trim(system: MujocoSystem, at_rest: Array, nv: int, ueq: Array | None) -> tuple[Array, Array]:
    """The state and the input of the equilibrium at the pose of the state `at_rest`, which has `nv` positions.

    If several inputs hold it, this is the least within their range. If only one beyond that range does, it is returned,
    and the expansion then refuses it. Raises `ValueError` if there is none, or if `ueq` is given and is not one.
    """
    smooth, n = system.smooth(at_rest), len(at_rest)
    point = np.concatenate([at_rest, np.zeros(system.ninputs) if ueq is None else ueq])
    unknown = np.arange(2 * nv, n if ueq is not None else len(point))  # the activations, and then any inputs

    def with_values(values: Array) -> Array:
        filled = point.copy()
        filled[unknown] = values
        return filled

    def rate(at: Array) -> Array:
        return smooth.dynamics(0, at[:n], at[n:])

    def is_held(at: Array) -> bool:
        return not is_drifting(rate(at), differenced_jacobian(rate, at), at, discrete=False).any()

    unbounded = np.repeat([[-np.inf], [np.inf]], len(point), axis=1)
    bounds = np.hstack([unbounded[:, :n], system.input_range])[:, unknown]
    # A muscle does nothing outside its range, so the search starts within.
    start = np.where(np.isfinite(bounds).all(axis=0), np.nan_to_num(bounds, posinf=0, neginf=0).mean(axis=0), 0)
    for limits in bounds, unbounded[:, unknown]:
        found = with_values(_least_root(lambda values: rate(with_values(values))[nv:], start, limits))
        if is_held(found):
            return found[:n], found[n:]
    raise ValueError(_why_not_held(smooth, found[:n], found[n:], nv, ueq is not None))


def _least_root(residual: Callable[[Array], Array], values: Array, limits: Array) -> Array:
    """The least root within the limits, by Newton's method. If there is none, the values that come nearest."""
    for _ in range(_NEWTON_STEPS * bool(len(values))):
        jacobian, earlier = differenced_jacobian(residual, values), values
        target = jacobian @ values - residual(values)
        # The equations have different units. A row that is only the rounding of the others must not be blown up.
        sizes = np.abs(jacobian).max(axis=1)
        sizes = np.maximum(sizes, 1e-4 * sizes.max()) if sizes.any() else np.ones(len(sizes))
        matrix, target = jacobian / sizes[:, None], target / sizes
        values = np.linalg.lstsq(matrix, target, rcond=_RANK)[0]
        if ((values < limits[0]) | (values > limits[1])).any():
            # A small weight on the values picks the least, as the unbounded solution does.
            weighted = np.vstack([matrix, 1e-7 * np.eye(len(values))]), np.append(target, 0 * values)
            values = np.clip(scipy.optimize.lsq_linear(*weighted, limits, "bvls", tol=1e-20).x, *limits)
        if np.allclose(values, earlier, rtol=1e-12, atol=0):
            break
    # What is only the rounding of the others is zero.
    return np.where(np.abs(values) < 1e-14 * np.abs(values).max(initial=0), np.clip(0, *limits), values)


def _why_not_held(system: MujocoSystem, x: Array, u: Array, nv: int, is_given: bool) -> str:
    """The message, which names the degree of freedom with the largest force that no input can balance."""
    forces, rate = system.net_forces(x, u), system.dynamics(0, x, u)
    if np.abs(rate[2 * nv :]).max(initial=0) > np.abs(rate[nv : 2 * nv]).max():
        state = 2 * nv + np.abs(rate[2 * nv :]).argmax()
        cause = f"{system.state_labels[state]} changes by {rate[state]:.4g} per second"
    else:
        if not is_given:  # Take out all that the activations and the inputs could balance.
            reach = differenced_jacobian(
                lambda free: system.net_forces(np.append(x[: 2 * nv], free[: -len(u)]), free[-len(u) :]),
                np.append(x[2 * nv :], u),
            )
            forces = forces - reach @ np.linalg.lstsq(reach, forces, rcond=_RANK)[0]
        dof = np.abs(forces).argmax()
        cause = f"a force or torque of {forces[dof]:.4g} is left on {system.state_labels[dof]}"
    if is_given:
        return f"ueq does not hold the pose: {cause}. Leave ueq out, and the input that holds it is found."
    return (
        f"the pose cannot be held by any input: {cause}. Choose a qpos in which whatever has no actuator is in "
        "balance. An equality constraint is soft, and bears a load only once the pose has sagged."
    )
