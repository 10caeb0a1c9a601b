"""The control problem, as the user states it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array, is_in_order
from .._algebra.terms import Terms
from .._expression.graph import Expression
from .._runtime.locks import cached_property
from .._solvers.mass import Mass
from .._solvers.standard_form import DescriptorForm, StandardForm
from .angles import TURN, express_whole_turns
from .cost import Cost
from .dynamics import Dynamics
from .equations import seen_equations
from .invariants import Invariants
from .polynomial_system import Origin, PolynomialSystem, dynamics_of, origin_of
from .refusals import Trait
from .region import Region
from .states import ControllerStates


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """A plant's model with its operating point, the states that the controller adds, and a cost.

    The *state* of the problem is [x; s]: the plant's n states, then the controller's. The cost acts on all of
    it, and has no weight on a state that is not kept.

    With a `rate_weight`, the inputs follow as further states w, and the law gives their rate. `cost`, `equations` and
    the standard form are still those of [x; s] and u.
    """

    model: PolynomialSystem
    controller_states: ControllerStates
    cost: Cost
    controls: Array  # the plant's inputs that the controller sets; the others stay at their operating values
    design_states: Array  # the plant states that the design sees; none of them depends on the others
    sample_time: float | None  # how long u is held, if the design of a continuous plant allows for that
    gamma: float | None = None  # the other inputs w act against us, and the cost gains −γ²wᵀw
    discount: float = 0.0  # the cost at the time t is weighted by exp(−discount·t)
    rate_weight: Array | None = None  # W, if the cost gains u̇ᵀWu̇, or on a discrete plant the same in the increment
    angles: Array = field(default_factory=lambda: np.zeros(0, int))  # the plant's states that repeat after 2π
    # The starts and the bounds on [x; s] that a law was refined for, in deviations. They are the analyses' defaults.
    region: Region | None = None
    bounds: Array | None = None

    @classmethod
    def of_whole_plant(
        cls, model: PolynomialSystem, controller_states: ControllerStates, cost: Cost
    ) -> "ControlProblem":
        """With every input and state, in the model's own timebase."""
        return cls(model, controller_states, cost, np.arange(model.ninputs), np.arange(model.nstates), None)

    @property
    def n(self) -> int:
        """The number of the plant's states."""
        return self.model.nstates

    @property
    def size(self) -> int:
        """The length of the state, on which the law and the value function act."""
        return self.costed_size + self.m * self.weighs_rate

    @property
    def costed_size(self) -> int:
        """The length of [x; s]."""
        return self.n + self.controller_states.size

    @property
    def weighs_rate(self) -> bool:
        return self.rate_weight is not None

    @cached_property
    def periods(self) -> Array:
        """For each of the plant's states, 2π if it is an angle and otherwise 0."""
        return TURN * np.isin(np.arange(self.n), self.angles)

    def express_wrapped(self, state: Expression) -> Expression:
        """A deviation whose first entries are the plant's, with each angle within half a turn of zero."""
        return state - express_whole_turns(state, np.pad(self.periods, (0, state.size - self.n)))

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

    @property
    def traits(self) -> set[Trait]:
        """The properties for which some call refuses it."""
        selects_states = len(self.design_states) < self.n
        return traits_of(self.model, selects_states, self.sample_time, self.gamma, self.discount, self.weighs_rate)

    def as_game(self) -> "ControlProblem":
        """With the other inputs after the controls, and with their negative weight."""
        assert self.gamma is not None
        cost, count = self.cost, len(self.other_inputs)
        R = scipy.linalg.block_diag(cost.R, -(self.gamma**2) * np.eye(count))
        extra = Terms(cost.extra.groups.values(), 1, cost.extra.nvariables + count)
        whole = Cost(cost.Q, R, np.pad(cost.N, [(0, 0), (0, count)]), extra)
        return replace(self, controls=np.append(self.controls, self.other_inputs), cost=whole, gamma=None)

    @property
    def augmented_states(self) -> Array:
        """The places in the state of those that the design sees, in its order."""
        return np.concatenate([self.design_states, np.arange(self.n, self.size)])

    @property
    def sees_all_states_in_order(self) -> bool:
        return is_in_order(self.design_states, self.n)

    @property
    def invariants(self) -> Invariants | None:
        return dynamics_of(self.model).invariants

    @property
    def origin(self) -> Origin:
        return origin_of(self.model)

    @property
    def operating_state(self) -> Array:
        """The state at the operating point, in the true plant's coordinates."""
        return np.pad(self.origin.xeq, (0, self.size - self.n))

    @property
    def operating_input(self) -> Array:
        """The controller's inputs to the plant at the operating point, in the true plant's coordinates."""
        return self.origin.ueq[self.controls]

    @property
    def operating_point(self) -> Array:
        """The plant's state at the operating point, and then `operating_input`."""
        return np.concatenate([self.origin.xeq, self.operating_input])

    @property
    def state_labels(self) -> list[str]:
        model = self.model
        integrators = self.controller_states.labels(model.output_labels + model.state_labels + model.input_labels)
        return model.output_labels + integrators + (self.input_state_labels if self.weighs_rate else [])

    @property
    def input_state_labels(self) -> list[str]:
        """The names of the inputs, as states of a controller."""
        model, prefix = self.model, "applied_"
        while any(prefix + label in model.output_labels + model.state_labels for label in model.input_labels):
            prefix += "_"
        return [prefix + model.input_labels[j] for j in self.controls]

    def standard_form(self) -> StandardForm:
        """The problem in the `augmented_states`, for the solvers. With gamma, the disturbances are its last inputs."""
        if self.gamma is not None:
            return replace(self.as_game().standard_form(), disturbances=len(self.other_inputs))
        if dynamics_of(self.model).has_constraints:
            return self.descriptor_form()
        return StandardForm(terms=self.equations.terms, mass=self.equations.mass, **self._objective())

    def descriptor_form(self) -> DescriptorForm:
        """The standard form with a sparse pencil, and with any invariants as constraints. It keeps every state."""
        plant, equations = dynamics_of(self.model), self.equations
        if plant.invariants is not None:
            mass, terms = plant.invariants.as_constraints(equations.terms)
            equations = Dynamics(terms, Mass(mass))
        # The plant's own pencil may already be factored.
        pencil = plant.pencil if self.size == self.n and plant.invariants is None else equations.pencil
        form = DescriptorForm(terms=equations.terms, mass=equations.mass, pencil=pencil, **self._objective())

        is_integrated = abs(form.terms.sparse_linear_part()[self.n :, : self.n]).sum(axis=0) > 0
        if any((form.is_weighted[states] | is_integrated[states]).any() for states in plant.free_constants):
            raise ValueError(
                "the cost or integral_action involves a pressure that is known only up to a constant, as mass and A "
                "form a singular pencil. Give it no weight, or pin it: replace one continuity equation by p = 0 at "
                "that node."
            )
        return form

    def _objective(self) -> dict[str, Any]:
        """The fields of a standard form other than its dynamics."""
        seen = self.augmented_states[: len(self.design_states) + self.controller_states.size]
        cost = self.cost if self.sees_all_states_in_order else self.cost.in_states(seen)
        dt, labels = float(self.model.dt or 0), self.state_labels
        return {
            "Q": cost.Q,
            "R": cost.R,
            "N": cost.N,
            "extra_cost": cost.extra,
            "dt": dt,
            "labels": [labels[state] for state in seen.tolist()],
            "sample_time": self.sample_time,
            "rate_weight": self.rate_weight,
            "discount": self.discount * (dt or 1),
            "integrators": self.controller_states.size,
        }

    @cached_property
    def equations(self) -> Dynamics:
        """The dynamics of the `augmented_states` states under the `controls`, in the model's own timebase."""
        return seen_equations(self.model, self.controller_states, self.design_states, self.controls)


def traits_of(
    model: PolynomialSystem,
    selects_states: bool,
    sample_time: float | None,
    gamma: float | None,
    discount: float,
    weighs_rate: bool,
) -> set[Trait]:
    """The traits of the problem that has this model and these options."""
    dynamics = dynamics_of(model)
    holds = {
        Trait.DISCRETE: bool(model.dt),
        Trait.ALGEBRAIC: dynamics.is_descriptor,
        Trait.INVARIANTS: dynamics.invariants is not None,
        Trait.LEAVES_OUT_STATES: selects_states,
        Trait.HELD: sample_time is not None,
        Trait.GAME: gamma is not None,
        Trait.DISCOUNTED: bool(discount),
        Trait.WEIGHS_RATE: weighs_rate,
    }
    return {trait for trait, is_so in holds.items() if is_so}
