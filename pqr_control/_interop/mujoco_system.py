"""A MuJoCo model as a python-control system in continuous time. Importing this file needs MuJoCo."""

from collections.abc import Callable, Iterable
from copy import copy
from typing import Any

import mujoco
import numpy as np
from control import ControlArgument, ControlDimension

from .._algebra.arrays import Array
from .._algebra.differences import finite_difference
from .._algebra.formula import abridged
from .._problem import arguments
from .._problem.simulator import Simulator
from .._runtime.notices import warn
from .mujoco_coordinates import MinimalCoordinates, driven_dofs, input_labels, name_of, state_labels, translations

_DISABLE, _STATE, _CONSTRAINT = mujoco.mjtDisableBit, mujoco.mjtState, mujoco.mjtConstraint
_MOTION = int(_STATE.mjSTATE_QPOS) | int(_STATE.mjSTATE_QVEL) | int(_STATE.mjSTATE_ACT)
# The sizes of the kinds of state that [q; qvel; act] cannot hold. Older versions of MuJoCo lack some.
_OTHER_STATES = {
    "nhistory": "actuators or sensors with a delay or a history",
    "npluginstate": "plugins with a state of their own",
    "nplastic": "springs that yield",
}


class MujocoSystem(Simulator):
    """The accelerations of ``mj_forward``, with all of the model's limits, friction and contacts.

    It keeps a copy of the model, so later changes to that do not reach it. The inputs are ``ctrl``. If the model has no
    actuators, as one from URDF has none, they are the joints' entries of ``qfrc_applied``.
    """

    def __init__(self, model: Any, reference: Array) -> None:
        for size, cause in _OTHER_STATES.items():
            if getattr(model, size, 0):
                raise ValueError(f"the model has {cause}, whose memory is no part of [q; qvel; act]. Remove them.")
        if not model.nv:
            raise ValueError("the model has no joints, and so no state")
        if not model.nu and not len(driven_dofs(model)):
            raise ValueError("the model has no actuators, and no hinge, slide or ball joint to drive. Add an actuator.")
        self._model, self._coordinates = _memoryless(model), MinimalCoordinates(model, reference)
        self._driven = None if model.nu else driven_dofs(model)
        self._spare_data: list[Any] = []  # Each call takes one out, so that threads do not share it.
        labels = state_labels(model)
        name = model.names.partition(b"\0")[0].decode().replace(".", "_") or None
        super().__init__(_input_range(model), states=labels, outputs=labels, inputs=input_labels(model), name=name)

    def state_of(self, data: Any) -> Array:
        """The state [q; qvel; act] of an ``MjData``. Each rotation vector is at most π long."""
        self._check_fits(data)
        return np.concatenate([self._coordinates.q_of(data.qpos), data.qvel, data.act])

    def set_state(self, data: Any, x: Any) -> None:
        """Write the state x to the ``qpos``, ``qvel`` and ``act`` of an ``MjData``."""
        self._check_fits(data)
        q, data.qvel[:], data.act[:] = np.split(arguments.real_vector(x, "x", self.nstates), self._splits)
        data.qpos[:] = self._coordinates.qpos_of(q[:, None])[:, 0]

    def rates(self, x: Array, u: Array) -> Array:
        # MuJoCo takes a larger number for a fault, which it logs to a file and replaces by zero.
        is_usable = (np.abs(np.concatenate([x, u])) < mujoco.mjMAXVAL).all(axis=0)
        if not is_usable.all():
            rates = np.full(x.shape, np.nan)
            rates[:, is_usable] = self.rates(x[:, is_usable], u[:, is_usable])
            return rates
        nv, points = self._model.nv, self._as_mujoco_states(x, u)
        rates = np.concatenate([self._coordinates.q_rates(x[:nv], x[nv : 2 * nv]), *self._forward(points)])
        if self._model.na:  # MuJoCo keeps an activation in its range only as it steps, so its rate must stop there.
            (lower, upper), act, act_rates = _activation_range(self._model), x[2 * nv :], rates[2 * nv :]
            act_rates[((act <= lower) & (act_rates < 0)) | ((act >= upper) & (act_rates > 0))] = 0
        return rates

    def for_expansion(self, x: Array, u: Array) -> tuple["MujocoSystem", Array]:
        """The plant with nothing that switches, and its scales. A contact or a limit at the point is an error.

        MuJoCo's dry friction is a very stiff damper within a tiny speed, and a law for that would be useless beyond it.
        So it is left out, with a warning.
        """
        self.check_is_clear(x)
        smooth = self.smooth(x)
        # With contacts, joint limits and friction out of the way, only the actuators' limits can make a difference.
        saturating = self.smooth(x, keeps_ranges=True)
        if not np.allclose(saturating.dynamics(0, x, u), smooth.dynamics(0, x, u), rtol=1e-9, atol=1e-12):
            raise ValueError(f"the pose cannot be held, since {saturating._saturation(x, u)}")
        if names := _with_friction(self._model):
            warn(
                f"the design leaves out the dry friction (frictionloss) of {abridged(names)}, which has no series. The "
                "analyses run the plant with it. Friction can stop the plant a little short of the pose."
            )
        return smooth, smooth._typical_changes(x, u)

    def smooth(self, x: Array, keeps_ranges: bool = False) -> "MujocoSystem":
        """The plant near x with no contacts, joint limits or dry friction, and by default no limits on actuators."""
        model, data = copy(self._model), self._data_at(x, np.zeros(self.ninputs))
        # An equality constraint stiffens within its first millimetre. It is kept as stiff as it is at x.
        for row in np.flatnonzero(data.efc_type == int(_CONSTRAINT.mjCNSTR_EQUALITY)):
            stiffness, damping, impedance = data.efc_KBIP[row, :3]
            model.eq_solimp[data.efc_id[row], :2] = impedance
            model.eq_solref[data.efc_id[row]] = -stiffness * impedance**2, -damping * impedance
        model.opt.disableflags |= _flags("CONTACT", "LIMIT", "FRICTIONLOSS")
        if not keeps_ranges:
            model.opt.disableflags |= _flags("CLAMPCTRL")
            for kind in "actuator_forcelimited", "actuator_actlimited", "jnt_actfrclimited", "tendon_actfrclimited":
                if hasattr(model, kind):
                    getattr(model, kind)[:] = 0
        return MujocoSystem(model, self._coordinates.reference)

    def check_is_clear(self, x: Array) -> None:
        """Refuse a state at which a contact or a limit acts."""
        model, data = self._model, self._data_at(x, np.zeros(self.ninputs))
        touching = [contact for contact in data.contact if contact.efc_address >= 0]
        if touching:
            pairs = dict.fromkeys(" with ".join(_geom_name(model, geom) for geom in each.geom) for each in touching)
            raise ValueError(
                f"at this pose there is contact of {abridged(list(pairs))}, and a contact has no series. Choose a pose "
                'that is clear of it. If the parts are not meant to collide, give them contype="0" conaffinity="0", or '
                'set <flag contact="disable"/>. A part that stays in contact is better modelled with a joint.'
            )
        for kind, constraint in (
            ("joint", _CONSTRAINT.mjCNSTR_LIMIT_JOINT),
            ("tendon", _CONSTRAINT.mjCNSTR_LIMIT_TENDON),
        ):
            if len(numbers := data.efc_id[data.efc_type == int(constraint)]):
                raise ValueError(
                    f"at this pose the {kind} {name_of(model, kind, numbers[0])!r} is beyond its range, or within its "
                    "margin of the limit, and a limit has no series. Choose a qpos inside the range."
                )

    def net_forces(self, x: Array, u: Array) -> Array:
        """The generalised force that accelerates each degree of freedom."""
        data = self._data_at(x, u)
        return data.qfrc_smooth + data.qfrc_constraint

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spare_data": []}

    @property
    def _splits(self) -> list[int]:
        return [self._model.nv, 2 * self._model.nv]

    @property
    def _signature(self) -> int:
        """The parts of an MjData that `_as_mujoco_states` holds."""
        return _MOTION | int(_STATE.mjSTATE_CTRL if self._driven is None else _STATE.mjSTATE_QFRC_APPLIED)

    def _as_mujoco_states(self, x: Array, u: Array) -> Array:
        """A row for each point, as `mj_setState` takes it."""
        nv, inputs = self._model.nv, u
        if self._driven is not None:  # MuJoCo clips only ctrl.
            inputs = np.zeros((nv, u.shape[1]))
            inputs[self._driven] = np.clip(u, *self.input_range[..., None])
        act = np.clip(x[2 * nv :], *_activation_range(self._model)) if self._model.na else x[2 * nv :]
        return np.concatenate([self._coordinates.qpos_of(x[:nv]), x[nv : 2 * nv], act, inputs]).T.copy()

    def _forward(self, points: Array) -> tuple[Array, Array]:
        """qacc and act_dot, with a column for each of the points.

        `mujoco.rollout` and `mjd_transitionFD` are no quicker to speak of, and give a step of the integrator in place
        of the rate.
        """
        model, signature = self._model, self._signature
        try:
            data = self._spare_data.pop()
        except IndexError:
            data = mujoco.MjData(model)
        accelerations, act_rates = np.empty((len(points), model.nv)), np.empty((len(points), model.na))
        qacc, act_dot, has_activations = data.qacc, data.act_dot, model.na > 0
        for k, point in enumerate(points):
            mujoco.mj_setState(model, data, point, signature)
            try:
                mujoco.mj_forward(model, data)
            except mujoco.FatalError:  # Its solver can fail at a wild state, which is then outside the domain.
                mujoco.mj_resetData(model, data)
                qacc[:] = np.nan
            accelerations[k] = qacc
            if has_activations:
                act_rates[k] = act_dot
        self._spare_data.append(data)
        return accelerations.T, act_rates.T

    def _typical_changes(self, x: Array, u: Array) -> Array:
        """Changes of [x; u] that have like effects: a radian, or half the model's extent, and what matches that."""
        model, n, point = self._model, len(x), np.append(x, u)
        effects = np.abs(differenced_jacobian(lambda at: self.dynamics(0, at[:n], at[n:]), point))
        sizes = np.where(translations(model), model.stat.extent / 2, 1.0)
        # The fastest that gravity and the springs swing a joint sets the unit of time, which is at most a second.
        frequency = np.sqrt(max((effects[model.nv : 2 * model.nv, : model.nv] @ sizes / sizes).max(), 1))
        sizes = np.append(sizes, frequency * sizes)
        for end in n, len(point):  # the activations, and then the inputs
            strongest = (effects[: len(sizes), len(sizes) : end] / (frequency * sizes[:, None])).max(axis=0)
            sizes = np.append(sizes, 1 / np.where(strongest > 1e-9, strongest, 1))
        return sizes

    def _data_at(self, x: Array, u: Array) -> Any:
        data = mujoco.MjData(self._model)
        mujoco.mj_setState(self._model, data, self._as_mujoco_states(x[:, None], u[:, None])[0], self._signature)
        mujoco.mj_forward(self._model, data)
        return data

    def _saturation(self, x: Array, u: Array) -> str:
        """Words for the limit that acts at the point."""
        model, (lower, upper) = self._model, self.input_range
        for j in np.flatnonzero((u < lower) | (u > upper)):
            limit = "ctrlrange" if self._driven is None else "effort limit"
            return f"{self.input_labels[j]} must be {u[j]:.6g}, and its {limit} is [{lower[j]:g}, {upper[j]:g}]"
        lower, upper = _activation_range(model)[..., 0]
        for i in np.flatnonzero((x[2 * model.nv :] < lower) | (x[2 * model.nv :] > upper)):
            state = 2 * model.nv + i
            return (
                f"{self.state_labels[state]} must be {x[state]:.6g}, and its actrange is [{lower[i]:g}, {upper[i]:g}]"
            )
        limited, free = self._data_at(x, u), self.smooth(x)._data_at(x, u)
        for place in np.flatnonzero(limited.actuator_force != free.actuator_force):
            firsts = getattr(model, "actuator_outadr", np.arange(model.nu))
            name = name_of(model, "actuator", int(np.searchsorted(firsts, place, side="right")) - 1)
            return f"{name} must give a force of {free.actuator_force[place]:.6g}, which is beyond its forcerange"
        dof = np.abs(limited.qfrc_actuator - free.qfrc_actuator).argmax()
        name = name_of(model, "joint", model.dof_jntid[dof])
        return f"the joint {name!r} needs a force of {free.qfrc_actuator[dof]:.6g}, beyond its actuatorfrcrange"

    def _check_fits(self, data: Any) -> None:
        if not isinstance(data, mujoco.MjData):
            raise ControlArgument(f"data must be an MjData, not a {type(data).__name__}")
        sizes, own = (len(data.qpos), len(data.qvel), len(data.act)), (self._model.nq, self._model.nv, self._model.na)
        if sizes != own:
            raise ControlDimension(
                f"data is of another model: its qpos, qvel and act have the sizes {sizes}, not {own}"
            )


def _flags(*names: str) -> int:
    return sum(int(getattr(_DISABLE, f"mjDSBL_{name}")) for name in names)


def _memoryless(given: Any) -> Any:
    """A copy of the model whose accelerations are a function of the state and the input alone."""
    model = copy(given)
    model.opt.disableflags |= _flags("WARMSTART", "SENSOR")
    model.opt.enableflags &= ~int(getattr(mujoco.mjtEnableBit, "mjENBL_SLEEP", 0))
    # Some integrators put the time step into qacc.
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER
    # A constraint solver that stops early leaves noise, which differences and fits would take for the plant.
    model.opt.solver = mujoco.mjtSolver.mjSOL_NEWTON
    model.opt.tolerance = min(model.opt.tolerance, 1e-14)
    model.opt.iterations, model.opt.ls_iterations = max(model.opt.iterations, 100), max(model.opt.ls_iterations, 50)
    return model


def _ranges(is_limited: Array, ranges: Array) -> Array:
    """The lower and the upper limits as two rows, which are infinite where there is none."""
    return np.where(np.asarray(is_limited, bool)[:, None], ranges, [-np.inf, np.inf]).T


def _input_range(model: Any) -> Array:
    if model.nu:
        is_clamped = not model.opt.disableflags & _flags("CLAMPCTRL")
        return _ranges(model.actuator_ctrllimited * is_clamped, model.actuator_ctrlrange)
    joints = model.dof_jntid[driven_dofs(model)]  # MuJoCo keeps the effort limit of a URDF joint here.
    return _ranges(model.jnt_actfrclimited[joints], model.jnt_actfrcrange[joints])


def _activation_range(model: Any) -> Array:
    """The limits (2, na, 1) of the activations."""
    limits = _ranges(model.actuator_actlimited, model.actuator_actrange)
    return np.repeat(limits, model.actuator_actnum, axis=1)[..., None]


def _with_friction(model: Any) -> list[str]:
    """The joints and tendons that have dry friction."""
    if model.opt.disableflags & _flags("CONSTRAINT", "FRICTIONLOSS"):
        return []

    def named(kind: str, numbers: Iterable[int]) -> list[str]:
        return [f"the {kind} {name_of(model, kind, number)!r}" for number in numbers]

    joints = np.unique(model.dof_jntid[model.dof_frictionloss > 0])
    return named("joint", joints) + named("tendon", np.flatnonzero(model.tendon_frictionloss))


def _geom_name(model: Any, geom: int) -> str:
    if geom < 0:
        return "a flex"
    if name := model.geom(int(geom)).name:
        return repr(name)
    return f"a geom of {name_of(model, 'body', model.geom_bodyid[geom])!r}"


def differenced_jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """The Jacobian of a function of MuJoCo's dynamics, by central differences."""
    return finite_difference(function, point, 1e-5 * np.maximum(np.abs(point), 1))
