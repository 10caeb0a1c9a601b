"""The state [q; qvel; act] of a MuJoCo model, and the labels of its signals. Importing this file needs MuJoCo."""

from typing import Any

import mujoco
import numpy as np

from .._algebra.arrays import Array

_FREE, _BALL, _SLIDE = (int(getattr(mujoco.mjtJoint, f"mjJNT_{kind}")) for kind in ("FREE", "BALL", "SLIDE"))
# Below this angle, a series replaces a quotient whose terms cancel.
_SMALL_ANGLE = 0.1


class MinimalCoordinates:
    """Positions q with one entry for each degree of freedom, where MuJoCo's qpos has quaternions.

    An orientation is the rotation vector φ for which quaternion = reference ⊗ exp(φ/2), so φ is in the body's frame, as
    MuJoCo's angular velocity is. Every other entry of q is that of qpos itself.
    """

    def __init__(self, model: Any, reference: Array) -> None:
        self.nq, self.nv = model.nq, model.nv
        # For each ball or free joint: where its quaternion starts in qpos, and where its rotation vector starts in q.
        self.rotations = [
            (int(in_qpos) + 3 * (kind == _FREE), int(in_q) + 3 * (kind == _FREE))
            for kind, in_qpos, in_q in zip(model.jnt_type.tolist(), model.jnt_qposadr, model.jnt_dofadr)
            if kind in (_FREE, _BALL)
        ]
        self._plain_in_qpos = np.delete(np.arange(self.nq), [i + k for i, _ in self.rotations for k in range(4)])
        self._plain_in_q = np.delete(np.arange(self.nv), [j + k for _, j in self.rotations for k in range(3)])
        self.reference = np.array(reference)
        for i, _ in self.rotations:
            if not (length := np.linalg.norm(reference[i : i + 4])):
                raise ValueError(
                    f"qpos[{i}:{i + 4}] is a quaternion, and must not be zero. No rotation is [1, 0, 0, 0]."
                )
            self.reference[i : i + 4] /= length
        self._products = [_left_product(self.reference[i : i + 4]) for i, _ in self.rotations]

    def q_of(self, qpos: Array) -> Array:
        """The positions q at one qpos. Each rotation is taken the short way round."""
        q = np.zeros(self.nv)
        q[self._plain_in_q] = qpos[self._plain_in_qpos]
        for i, j in self.rotations:
            mujoco.mju_subQuat(q[j : j + 3], np.array(qpos[i : i + 4]), self.reference[i : i + 4])
            if np.abs(q[j : j + 3]).max() < 1e-15:  # The reference itself must give zero, and not its rounding.
                q[j : j + 3] = 0
        return q

    def qpos_of(self, q: Array) -> Array:
        """MuJoCo's qpos for each column of q."""
        if not self.rotations:
            return q
        qpos = np.empty((self.nq, q.shape[1]))
        qpos[self._plain_in_qpos] = q[self._plain_in_q]
        for (i, j), product in zip(self.rotations, self._products):
            vector = q[j : j + 3]
            # The least angle keeps the quotient from 0/0, and is too small to change it.
            angle = np.maximum(np.sqrt((vector * vector).sum(axis=0)), 1e-100)
            qpos[i : i + 4] = product[:, :1] * np.cos(angle / 2) + product[:, 1:] @ vector * (np.sin(angle / 2) / angle)
        return qpos

    def q_rates(self, q: Array, qvel: Array) -> Array:
        """q̇ for each column. It is qvel, but for a rotation vector, whose rate is ω + φ × ω/2 + c(|φ|)·φ × (φ × ω)."""
        rates = qvel.copy()
        for _, j in self.rotations:
            vector = q[j : j + 3]
            across = _cross(vector, qvel[j : j + 3])
            rates[j : j + 3] += across / 2 + _curvature((vector * vector).sum(axis=0)) * _cross(vector, across)
        return rates


def _left_product(quaternion: Array) -> Array:
    """The matrix that multiplies by this quaternion from the left."""
    w, x, y, z = quaternion
    return np.array([[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]])


def _cross(a: Array, b: Array) -> Array:
    """The cross product of each pair of columns. `np.cross` takes longer than a call of the simulator."""
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def _curvature(square: Array) -> Array:
    """c(θ) = (1 − (θ/2)·cot(θ/2))/θ², from θ²."""
    series = 1 / 12 + square * (1 / 720 + square * (1 / 30240 + square / 1209600))
    half = np.sqrt(np.maximum(square, _SMALL_ANGLE**2)) / 2
    return np.where(square < _SMALL_ANGLE**2, series, (1 - half / np.tan(half)) / (4 * half * half))


def name_of(model: Any, kind: str, number: int) -> str:
    """The name of a joint, geom, tendon or actuator, which python-control can take as a label."""
    name = mujoco.mj_id2name(model, getattr(mujoco.mjtObj, f"mjOBJ_{kind.upper()}"), int(number))
    return name.replace(".", "_") if name else f"{kind}{number}"


def driven_dofs(model: Any) -> Array:
    """The degrees of freedom that get a force as their input, if the model has no actuators: all but a free body's."""
    return np.flatnonzero(model.jnt_type[model.dof_jntid] != _FREE)


def translations(model: Any) -> Array:
    """Whether each degree of freedom is a length, and not an angle."""
    kinds, place_in_joint = model.jnt_type[model.dof_jntid], np.arange(model.nv) - model.jnt_dofadr[model.dof_jntid]
    return (kinds == _SLIDE) | ((kinds == _FREE) & (place_in_joint < 3))


def state_labels(model: Any) -> list[str]:
    positions, velocities, activations = [], [], []
    for joint, kind in enumerate(model.jnt_type.tolist()):
        name = _joint_name(model, joint)
        if kind in (_FREE, _BALL):
            is_free = kind == _FREE
            positions += [f"{name}_{part}" for part in is_free * ["x", "y", "z"] + ["rx", "ry", "rz"]]
            velocities += [f"{name}_{part}" for part in is_free * ["vx", "vy", "vz"] + ["wx", "wy", "wz"]]
        else:
            positions.append(name)
            velocities.append(f"{name}_dot")
    for actuator, count in enumerate(model.actuator_actnum):
        activations += _one_or_numbered(f"{name_of(model, 'actuator', actuator)}_act", count)
    return _made_distinct(positions + velocities + activations, [], "_state")


def input_labels(model: Any) -> list[str]:
    labels = []
    if model.nu:
        # Since MuJoCo let an actuator have several controls, it has counted them.
        for actuator, count in enumerate(getattr(model, "actuator_ctrlnum", model.nu * [1])):
            labels += _one_or_numbered(name_of(model, "actuator", actuator), count)
    else:
        for joint, count in zip(*np.unique(model.dof_jntid[driven_dofs(model)], return_counts=True)):
            effort = "force" if model.jnt_type[joint] == _SLIDE else "torque"
            labels += _one_or_numbered(f"{_joint_name(model, joint)}_{effort}", count)
    # An actuator often has the name of its joint, and python-control would join the two signals.
    return _made_distinct(labels, state_labels(model), "_ctrl")


def _joint_name(model: Any, joint: int) -> str:
    """The joint's name. A free joint seldom has one, and then takes its body's."""
    is_anonymous = not model.joint(joint).name and model.jnt_type[joint] == _FREE
    return name_of(model, "body", model.jnt_bodyid[joint]) if is_anonymous else name_of(model, "joint", joint)


def _one_or_numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}[{i}]" for i in range(count)]


def _made_distinct(labels: list[str], taken: list[str], suffix: str) -> list[str]:
    distinct: list[str] = []
    for label in labels:
        while label in taken or label in distinct:
            label += suffix
        distinct.append(label)
    return distinct
