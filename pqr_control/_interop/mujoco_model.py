"""A model from MuJoCo, or from an MJCF or URDF file."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from control import ControlArgument

from .._problem import arguments
from .._problem.expansion import from_nlsys
from .._problem.polynomial_system import PolynomialSystem
from .._runtime.optional import require


def from_mujoco(
    model: Any, qpos: Any = None, ueq: Any = None, *, degree: int, kinks: str = "refuse"
) -> PolynomialSystem:
    """Expand a MuJoCo model about an equilibrium, at a given pose and zero velocity.

    The state is [q; qvel; act], with labels from the joints and actuators. q is qpos, except that the orientation of a
    ball or free joint is a rotation vector from `qpos`, in the body's frame. The inputs are ``ctrl``. A model with no
    actuators, as from URDF, gets a force or a torque at each joint that is not free.

    Parameters
    ----------
    model : MjModel, str or path
        The model, or the path of an MJCF or URDF file. It is copied, so later changes do not reach the result.
    qpos : array_like, optional
        The pose, in MuJoCo's own form. The default is ``qpos0``.
    ueq : array_like, optional
        The input at the pose. The default is the least input that holds it.
    degree : int
        The highest degree kept. A design of a higher degree expands the model further.
    kinks : {"refuse", "average"}, optional
        As for `from_nlsys`.

    Returns
    -------
    PolynomialSystem
        The model, in deviations from the pose. Its ``plant`` is the simulator as an ``nlsys`` in continuous time,
        with its limits, friction and contacts. ``plant.state_of(data)`` reads the state from an ``MjData``, and
        ``plant.set_state(data, x)`` writes it. ``plant.input_range`` holds the lower and the upper ``ctrlrange``, to
        which `pqr` limits its controller.

    Raises
    ------
    ValueError
        If the file does not parse, the actuators cannot hold the pose, or a contact or a joint limit acts there.

    See Also
    --------
    from_nlsys : The same model, from an update function.

    Notes
    -----
    The series is fitted to samples of ``mj_forward``. It leaves out dry friction, with a warning. The plant has no
    formula, so it cannot be proved or saved, and an observer that is to be written in C needs ``plant=model``.

    Examples
    --------
    >>> import mujoco
    >>> body = '<body><joint name="pin" axis="0 -1 0"/><geom pos="0.5 0 0" size="0.1" mass="2"/></body>'
    >>> model = from_mujoco(mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{body}</worldbody></mujoco>"), degree=3)
    >>> model.plant.state_labels, model.plant.input_labels, model.ueq.round(6)
    (['pin', 'pin_dot'], ['pin_torque'], array([9.81]))
    """
    mujoco = require("mujoco", "mujoco")
    from .mujoco_system import MujocoSystem
    from .mujoco_trim import trim

    degree, model = arguments.as_degree(degree), _loaded(mujoco, model)
    data = mujoco.MjData(model)
    if qpos is not None:
        data.qpos[:] = arguments.real_vector(qpos, "qpos", model.nq)
    system = MujocoSystem(model, np.array(data.qpos))
    at_rest = system.state_of(data)
    system.check_is_clear(at_rest)  # A body that stands on the floor is not one that no input can hold up.
    given = None if ueq is None else arguments.real_vector(ueq, "ueq", system.ninputs)
    return from_nlsys(system, *trim(system, at_rest, model.nv, given), degree=degree, kinks=kinks)


def _loaded(mujoco: Any, model: Any) -> Any:
    if isinstance(model, mujoco.MjModel):
        return model
    if not isinstance(model, str | os.PathLike):
        raise ControlArgument(f"model must be an MjModel or the path of a file, not a {type(model).__name__}")
    if str(model).lstrip().startswith("<"):
        raise ValueError("model is XML text, and not a path. Pass mujoco.MjModel.from_xml_string(text).")
    if not Path(model).is_file():
        raise FileNotFoundError(f"there is no MJCF or URDF file at {os.fspath(model)!r}")
    try:
        return mujoco.MjModel.from_xml_path(os.fspath(model))
    except ValueError as error:
        raise ValueError(f"MuJoCo cannot load {os.fspath(model)!r}: {str(error).strip()}") from None
