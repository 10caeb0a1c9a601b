"""The base of our plants, controllers and loops as python-control systems."""

from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._algebra.formula import abridged, preformatted
from .._runtime.notices import warn
from .arguments import real_array


class ExactSystem(control.NonlinearIOSystem):
    """A system that knows its own derivatives, and prints its equations."""

    def _derivatives(self, x: Array, u: Array, t: float, params: Any) -> tuple[Array, Array, Array, Array] | None:
        """A, B, C and D at a point, or None where only finite differences can tell."""
        raise NotImplementedError

    def _describe(self) -> str:
        """The equations, as text."""
        raise NotImplementedError

    def linearize(
        self,
        x0: Any,
        u0: Any = None,
        t: float = 0,
        params: Any = None,
        eps: float = 1e-6,
        copy_names: bool = False,
        **kwargs: Any,
    ) -> control.StateSpace:
        """The exact linearisation, with the arguments of ``control.NonlinearIOSystem.linearize``."""
        if isinstance(x0, control.OperatingPoint):
            if u0 is None:
                u0 = x0.inputs
            x0 = x0.states
        x = _point(x0, "x0", self.nstates)
        u = _point(u0, "u0", self.ninputs)
        matrices = self._derivatives(x, u, t, params)
        if matrices is None:
            return super().linearize(x, u, t, params, eps, copy_names, **kwargs)
        linear = control.StateSpace(*matrices, self.dt, remove_useless_states=False)
        if copy_names:
            linear._copy_names(self, prefix_suffix_name="linearized")
        return control.StateSpace(linear, **kwargs)

    def __str__(self) -> str:
        signals = {"Inputs": self.input_labels, "Outputs": self.output_labels, "States": self.state_labels}
        lines = [f"<{type(self).__name__}>: {self.name}"]
        for kind, labels in signals.items():
            if labels:
                lines.append(f"{kind} ({len(labels)}): {abridged(labels)}")
        if self.dt:
            lines.append(f"dt = {self.dt}")
        return "\n".join([*lines, "", self._describe()])

    def _repr_html_(self) -> str:
        return preformatted(str(self))

    def _repr_markdown_(self) -> None:
        """Markdown would read the names of signals as markup."""


def _point(value: Any, name: str, length: int) -> Array:
    """A vector by the rules of python-control: a number fills it, a list may hold pieces, a short one is padded."""
    if value is None:
        return np.zeros(length)
    if isinstance(value, list | tuple) and len(value):
        value = np.concatenate([np.ravel(piece) for piece in value])
    given = real_array(value, name)
    if given.ndim == 0:
        return np.full(length, given)

    point = given.ravel()
    if length == 0 and not point.any():  # Zeros will do for a system with no such signals.
        return np.zeros(0)
    if len(point) > length:
        raise control.ControlDimension(f"{name} has {len(point)} entries; expected {length}")
    # A last zero says that the rest are meant to be zero too.
    if 0 < len(point) < length and point[-1] != 0:
        warn(f"{name} too short; padding with zeros")
    return np.concatenate([point, np.zeros(length - len(point))])
