"""A plant of which only the trace is left, as in a file or a pickle."""

from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._expression.function import Function


class FormulaSystem(control.NonlinearIOSystem):
    """A system whose update is a `Function` of (t, x, u), and whose output is its state.

    Its parameters, if it has any, follow the inputs in that u.
    """

    def __init__(self, function: Function, dt: Any, **names: Any) -> None:
        self.function = function
        super().__init__(self._update, None, dt=dt, **names)
        self.set_outputs([label.replace(".", "_") for label in self.state_labels])

    @classmethod
    def like(cls, system: Any, function: Function, params: dict[str, float]) -> "FormulaSystem":
        """The function under the timebase and the names of another system."""
        names = {"name": system.name, "states": system.state_labels, "inputs": system.input_labels}
        return cls(function, system.dt, params=params, **names)

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        inputs = np.array([*u, *(params[name] for name in self.params)], float)
        return self.function(np.array([t], float), np.asarray(x, float), inputs)
