"""The operating point: how it is given, and whether the plant is in equilibrium there."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from . import arguments


def operating_point(xeq: Any, ueq: Any, n: int, m: int) -> tuple[Array, Array]:
    is_pair = isinstance(xeq, tuple) and len(xeq) == 2 and ueq is None and np.ndim(xeq[0]) > 0
    if isinstance(xeq, control.OperatingPoint) or is_pair:
        xeq, ueq = xeq[0], xeq[1] if ueq is None else ueq
    if xeq is None:
        raise control.ControlArgument(
            "xeq is None, as find_operating_point returns when it fails; give it a better guess"
        )
    return arguments.real_vector(xeq, "xeq", n), arguments.real_vector(0 if ueq is None else ueq, "ueq", m)


def equilibrium_tolerance(jacobian: Array, point: Array) -> Array:
    """The drift that an error in the point's last digits explains, as a root finder leaves."""
    return np.abs(jacobian) @ (1e-6 * np.abs(point) + 1e-8)


def check_equilibrium(rate: Array, terms: Terms, point: Array, discrete: bool, labels: Sequence[str]) -> Array | None:
    """Refuse a point that is no equilibrium of the update function, whose value there is `rate`.

    A state that no equation depends on may keep moving, as a car's distance does at a steady speed. If one does,
    the result is the rate of each state, or its change over a step. A design must leave such states out.
    """
    n, jacobian = len(rate), terms.linear_part()
    drift, rounding = rate, np.zeros(n)
    if discrete:
        drift, rounding = rate - point[:n], 1e-14 * np.abs(point[:n])
        jacobian[:, :n] -= np.eye(n)
    allowed = equilibrium_tolerance(jacobian, point) + rounding
    drift = np.where(np.abs(drift) > np.where(allowed > 0, allowed, 1e-12), drift, 0)
    if not drift.any():
        return None
    is_used = jacobian.any(axis=0) | terms.of_degree(2, max(terms.groups, default=2)).variables_used
    refused = drift if drift.all() else np.where(is_used[:n], drift, 0)
    if refused.any():
        raise ValueError(
            f"{describe_drift(refused, discrete, labels)}. Find one with control.find_operating_point, "
            "and expand about it with from_nlsys(sys, xeq, ueq, degree=…)."
        )
    return drift


def describe_drift(drift: Array, discrete: bool, labels: Sequence[str]) -> str:
    row = int(np.flatnonzero(drift)[0])
    unit = "step" if discrete else "unit of time"
    return f"the point is not an equilibrium: {labels[row]} changes by {drift[row]:.4g} per {unit} there"
