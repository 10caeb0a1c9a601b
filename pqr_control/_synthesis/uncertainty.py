"""The parameters that vary in a refinement: those that the law is scheduled on, and those that it does not measure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._optimal.problem import OptimalControlProblem
from .._problem.draws import Distributions
from .._problem.parameters import as_params, check_variables
from .._simulation.closed_loop import ClosedLoop
from .._simulation.run_parameters import as_carried_states, carrying
from .._tracking.schedule import Schedule

# A drift at the equilibrium is none if it would take a state this share of the region within the slowest time constant.
_NEGLIGIBLE = 1e-4
# A growth rate below this share of the slowest decay is the rounding of a marginal pole.
_MARGINAL = 1e-6


@dataclass(frozen=True)
class Uncertainty:
    distributions: Distributions  # of the parameters that the law does not measure
    params: Mapping[str, Any]  # the fixed values, and a typical one for each of the others

    @classmethod
    def from_argument(cls, params: Any, schedule: Schedule | None) -> Self:
        """A scheduled parameter is fitted over its whole range, whatever `params` says of it."""
        distributions, params = Distributions.split_from(params)
        scheduled_params = {} if schedule is None else schedule.as_params(schedule.nominal)
        unknown = {name: each for name, each in distributions.by_name.items() if name not in scheduled_params}
        return cls(Distributions(unknown), {**as_params(params), **scheduled_params})

    def check(self, loop: ClosedLoop) -> None:
        check_variables(loop.plant, self.distributions.names, self.distributions.draw(20, np.random.default_rng(0)))

    def carried_by(
        self, loop: ClosedLoop, count: int, rng: np.random.Generator, scheduled_params: Mapping[str, Array]
    ) -> tuple[ClosedLoop, Array]:
        """The loop with the parameters as states, and `count` columns of those states.

        `scheduled_params` has a row of values for each scheduled one. The others are drawn.
        """
        names = [*self.distributions.names, *scheduled_params]
        if not names:
            return loop, np.zeros((0, count))
        loop = loop.with_plant(loop.plant.with_variables(names))
        values = np.vstack([self.distributions.draw(count, rng), *scheduled_params.values()])
        changes = values - loop.plant.variable_values[:, None]
        loop = carrying(loop, changes)
        return loop, as_carried_states(loop, changes)

    def check_equilibrium_stays(self, ocp: OptimalControlProblem, starts: Array) -> None:
        """Every best path must end at the equilibrium that the law regulates to."""
        if not self.distributions:
            return
        system, loop, equilibria = ocp.system, ocp.loop, starts - ocp.system.errors(starts)
        drifts = ocp.dynamics(np.array([[ocp.begin]]), equilibria, np.zeros((ocp.m, starts.shape[1])))[
            loop.tested_states
        ]
        reach = (np.abs(system.errors(starts)) / system.state_scales[:, None])[loop.tested_states].max()
        allowed = _NEGLIGIBLE * reach * loop.state_scales[loop.tested_states] * loop.linear.slowest_decay
        if (np.abs(drifts).max(axis=1) > allowed * (ocp.period or 1)).any():
            raise ValueError(
                f"the equilibrium, or the input that holds it, moves with {' or '.join(self.distributions.names)}. A "
                "law that does not know the value has no single equilibrium to aim at. Measure the parameter and use "
                "schedule; or design with integral_action, refine for one value, and sign off over the rest with basin."
            )

    def check_stable(self, ocp: OptimalControlProblem, parameters: Array) -> None:
        """Refuse any of these columns for which the equilibrium is unstable. A refined law keeps the gain there."""
        if not self.distributions:
            return
        starts = np.pad(parameters, [(ocp.system.nmoving, 0), (0, 0)])
        loop, equilibria, tested = ocp.loop, starts - ocp.system.errors(starts), ocp.loop.tested_states
        law, begin = ocp.system.policy(loop.design), graph.constant(ocp.begin)
        closed = Function.of(lambda state: ocp.dynamics.express(begin, state, law.express(state)), ocp.size)
        poles = np.linalg.eigvals(np.nan_to_num(closed.jacobian(equilibria)[np.ix_(tested, tested)].transpose(2, 0, 1)))
        growth = (np.abs(1 + poles) - 1 if ocp.period else poles.real).max(axis=1)
        is_unstable = growth > _MARGINAL * loop.linear.slowest_decay * (ocp.period or 1)
        if is_unstable.any():
            worst = equilibria[loop.carried, growth.argmax()] * loop.carried_units + loop.plant.variable_values
            values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(loop.plant.variables, worst))
            raise ValueError(
                f"the design's gain leaves the equilibrium unstable for {is_unstable.sum()} of the {len(growth)} "
                f"values drawn, most of all at {values}. Refinement keeps that gain, and so cannot help. Design for "
                "such values with params=, lower R, or leave them out of the distribution, as stats.truncnorm does."
            )
