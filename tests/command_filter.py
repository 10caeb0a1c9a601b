"""A wrapper that the package knows nothing of: a first-order filter on the command. This file is all of it."""

from dataclasses import dataclass

from pqr_control._blocks.block import States
from pqr_control._blocks.wrapper import Wrapper
from pqr_control._controllers.controller import wrapped


@dataclass(frozen=True, eq=False)
class CommandFilter(Wrapper, kind="command_filter"):
    """u = w, where ẇ = (command − w) / time_constant."""

    time_constant: float

    @property
    def own_states(self):
        return States.of_scales(self.input_scales)

    def output(self, z, signals):
        return self.split(z)[1]

    def own_update(self, z, signals, u):
        of_inner, w = self.split(z)
        return self.advanced(w, (self.inner.output(of_inner, signals) - w) / self.time_constant)

    def at_set_point(self, inner):
        return self.around(inner)


def filtered(ctrl, time_constant):
    return wrapped(ctrl, CommandFilter, time_constant, states=[f"w[{j}]" for j in range(ctrl.noutputs)])
