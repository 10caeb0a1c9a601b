"""Parameters whose values differ from run to run.

Each run carries its own as further states, which never move. So whatever picks runs out of a batch keeps their
parameters with them, and the integrators need know nothing of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._problem.scales import signal_scales
from .closed_loop import ClosedLoop
from .simulation import Simulation

# An integrator may change a state by up to 1 to take a difference. That is this share of a parameter's spread.
_UNIT = 1e-2
_ROUNDING = 1e-9


class RunParameters(NamedTuple):
    names: list[str]
    values: Array  # with a row for each name, and a column for each run
    moves_starts: bool  # whether starts are about each run's own equilibrium, under a scheduled controller

    def applied_to(
        self, simulations: Sequence[Simulation], starts: Sequence[Array]
    ) -> tuple[list[Simulation], list[Array]]:
        """The simulations in which each run has its own values, and their starts with those."""
        widened, with_values = [], []
        for simulation, its_starts in zip(simulations, starts):
            loop = simulation.loop.with_plant(simulation.loop.plant.with_variables(self.names))
            carried = np.vstack([self.values - loop.plant.variable_values[:, None], self._reference_offsets(loop)])
            loop = carrying(loop, carried)
            points = np.vstack([its_starts, as_carried_states(loop, carried)])
            with_values.append(points + self.moves_starts * loop.reference_states(points))
            widened.append(_widened(simulation, loop))
        if len({len(each.loop.carried_units) for each in widened}) > 1 and self._moves_equilibrium(widened):
            raise ValueError(
                "the equilibrium moves with a parameter that only one of ctrl and baseline is scheduled on, so their "
                "costs cannot be compared. Give each a basin of its own, with the same seed."
            )
        return widened, with_values

    def _moves_equilibrium(self, simulations: Sequence[Simulation]) -> bool:
        for loop in (simulation.loop for simulation in simulations):
            moves = loop.carried_units[len(self.names) + loop.block.nreferences :] / _UNIT
            if len(moves) and (moves > _ROUNDING * signal_scales(loop.problem, loop.linear)).any():
                return True
        return False

    def _reference_offsets(self, loop: ClosedLoop) -> Array:
        """For a controller that measures a parameter, the change that each value makes to its solved set-point."""
        schedule = loop.design.schedule
        if schedule is None or loop.set_point is None or not set(schedule.names) & set(self.names):
            return np.zeros((0, self.values.shape[1]))
        if not loop.set_point.stands_still:
            raise ValueError("r must be constant if a parameter that ctrl is scheduled on is drawn at random")
        given = np.repeat(loop.set_point.final[:, None], self.values.shape[1], axis=1)
        for row, name in enumerate(schedule.names, start=len(given) - len(schedule.names)):
            if name in self.names:
                given[row] = self.values[self.names.index(name)]
        solved = loop.block.solve_reference(given)
        if solved[0].any():
            refusal = loop.block.refusal(given[:, solved[0].astype(bool).argmax()])
            raise ValueError(f"ctrl cannot use a value that was drawn from params: {refusal}")
        return (solved - loop.solved_reference[:, None])[1:]


def carrying(loop: ClosedLoop, carried: Array) -> ClosedLoop:
    """The loop with further states for these rows, in units that suit them."""
    return loop.carrying(_UNIT * np.abs(carried).mean(axis=1))


def as_carried_states(loop: ClosedLoop, carried: Array) -> Array:
    """The states in which a loop carries these rows."""
    units = loop.carried_units[:, None]
    return np.divide(carried, units, out=np.zeros(carried.shape), where=units > 0)


def _widened(simulation: Simulation, loop: ClosedLoop) -> Simulation:
    """The simulation on a loop that has further states."""
    count, bounds = loop.size - simulation.loop.size, simulation.bounds
    if bounds is not None:
        bounds = np.hstack([bounds, np.repeat([[-np.inf], [np.inf]], count, axis=1)])
    in_time = simulation.time_dependence
    in_time = replace(in_time, probe_state=np.pad(in_time.probe_state, (0, count)))
    sizes = np.append(simulation.sizes, np.ones(count))
    return replace(simulation, bounds=bounds, sizes=sizes, time_dependence=in_time).with_loop(loop)
