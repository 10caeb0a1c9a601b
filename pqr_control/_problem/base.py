"""What our plants, controllers and loops share as python-control systems."""

from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._algebra.formula import abridged, preformatted
from .arguments import real_array


class ExactSystem(control.NonlinearIOSystem):
    """A system that knows its own derivatives, and prints its equations."""

    def _derivatives(self, x: Array, u: Array, t: float, params: Any) -> tuple[Array, Array, Array, Array] | None:
        """A, B, C and D at a point, or None where only finite differences can tell."""
        raise NotImplementedError

    def _describe(self) -> str:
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
            x0, u0 = x0.states, x0.inputs if u0 is None else u0
        x, u = _point(x0, "x0", self.nstates), _point(u0, "u0", self.ninputs)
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
        lines += [f"{kind} ({len(labels)}): {abridged(labels)}" for kind, labels in signals.items() if labels]
        return "\n".join([*lines, *([f"dt = {self.dt}"] if self.dt else []), "", self._describe()])

    def _repr_html_(self) -> str:
        return preformatted(str(self))

    def _repr_markdown_(self) -> None:
        """Markdown would read the names of signals as markup."""


def _point(value: Any, name: str, length: int) -> Array:
    """As in python-control, a number stands for every entry, and a list may hold pieces."""
    if isinstance(value, list | tuple) and len(value):
        value = np.concatenate([np.ravel(piece) for piece in value])
    point = real_array(0 if value is None else value, name)
    if point.ndim == 0 or (length == 0 and not point.any()):
        return np.full(length, point.sum())
    if point.size != length:
        raise control.ControlDimension(f"{name} has {point.size} entries; expected {length}")
    return point.ravel()
