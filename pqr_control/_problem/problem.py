"""What a controller is designed for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._runtime.locks import cached_property
from .._solvers.problem import ProblemData
from .cost import Cost
from .equations import Equations, seen_equations
from .plant import Origin, PolynomialSystem, origin_of
from .region import Region
from .states import ControllerStates


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """A plant's model with its operating point, the states that the controller adds, and a cost.

    The *state* of the problem is [x; s]: the plant's n states, then the controller's. The cost acts on all of
    it, and has no weight on a state that is not kept.
    """

    model: PolynomialSystem
    own_states: ControllerStates
    cost: Cost
    controls: Array  # the plant's inputs that the controller sets; the others stay at their operating values
    kept: Array  # the plant's states that the design sees; none of them depends on the others
    sample_time: float | None  # how long u is held, if the design of a continuous plant allows for that
    gamma: float | None = None  # the other inputs w act against us, and the cost gains −γ²wᵀw
    discount: float = 0.0  # the cost at the time t is weighted by exp(−discount·t)
    # The starts and the bounds on [x; s] that a law was refined for, in deviations. They are the analyses' defaults.
    region: Region | None = None
    bounds: Array | None = None

    @classmethod
    def of_whole_plant(cls, model: PolynomialSystem, own_states: ControllerStates, cost: Cost) -> "ControlProblem":
        """With every input and state, in the model's own timebase."""
        return cls(model, own_states, cost, np.arange(model.ninputs), np.arange(model.nstates), None)

    @property
    def n(self) -> int:
        """The number of the plant's states."""
        return self.model.nstates

    @property
    def size(self) -> int:
        """The length of [x; s]."""
        return self.n + self.own_states.size

    @property
    def m(self) -> int:
        """The number of inputs that the controller sets."""
        return len(self.controls)

    @property
    def dt(self) -> Any:
        """The controller's timebase, as python-control states one."""
        return self.sample_time or self.model.dt

    @property
    def is_discrete(self) -> bool:
        """Whether the controller is, which it may be for a continuous plant."""
        return bool(self.dt)

    @property
    def other_inputs(self) -> Array:
        """The plant's inputs that the controller does not set."""
        return np.setdiff1d(np.arange(self.model.ninputs), self.controls)

    def as_game(self) -> "ControlProblem":
        """With the other inputs after the controls, and with their negative weight."""
        assert self.gamma is not None
        cost, count = self.cost, len(self.other_inputs)
        R = scipy.linalg.block_diag(cost.R, -(self.gamma**2) * np.eye(count))
        extra = Terms(cost.extra.groups.values(), 1, cost.extra.nvariables + count)
        whole = Cost(cost.Q, R, np.pad(cost.N, [(0, 0), (0, count)]), extra)
        return replace(self, controls=np.append(self.controls, self.other_inputs), cost=whole, gamma=None)

    @property
    def seen(self) -> Array:
        """The places in [x; s] of the states that the design sees, in its order."""
        return np.concatenate([self.kept, np.arange(self.n, self.size)])

    @property
    def sees_all_states_in_order(self) -> bool:
        return np.array_equal(self.kept, np.arange(self.n))

    @property
    def origin(self) -> Origin:
        return origin_of(self.model)

    @property
    def rest_state(self) -> Array:
        """[x; s] at the operating point, in the true plant's coordinates."""
        return np.concatenate([self.origin.xeq, np.zeros(self.own_states.size)])

    @property
    def rest_input(self) -> Array:
        """The controller's inputs to the plant at the operating point, in the true plant's coordinates."""
        return self.origin.ueq[self.controls]

    @property
    def rest_point(self) -> Array:
        """The plant's state at the operating point, and then `rest_input`."""
        return np.concatenate([self.origin.xeq, self.rest_input])

    def seen_data(self, labels: list[str]) -> ProblemData:
        """The problem in the `seen` states, for the solvers. `labels` name all of [x; s]."""
        equations = self.equations
        cost = self.cost if self.sees_all_states_in_order else self.cost.in_states(self.seen)
        A, B = equations.linear_part()
        return ProblemData(
            A=A,
            B=B,
            inverse_mass=equations.inverse_mass(),
            dynamics=equations.terms,
            Q=cost.Q,
            R=cost.R,
            N=cost.N,
            cost=cost.extra,
            discrete=bool(self.model.dt),
            labels=[labels[state] for state in self.seen],
            discount=self.discount * float(self.model.dt or 1),
        )

    @cached_property
    def equations(self) -> Equations:
        """Those of the `seen` states under the `controls`, in the model's own timebase."""
        return seen_equations(self.model, self.own_states, self.kept, self.controls)
