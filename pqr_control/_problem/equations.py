"""The equations that a design sees: those of the states kept and the controller's own, under the controls alone."""

import numpy as np

from .._algebra.arrays import Array
from .._solvers.mass import Mass
from .dynamics import Dynamics
from .polynomial_system import PolynomialSystem, dynamics_of
from .states import ControllerStates


def seen_equations(
    model: PolynomialSystem, controller_states: ControllerStates, kept: Array, controls: Array
) -> Dynamics:
    """The dynamics of [kept states; s] under the controls, with the other signals at their operating values."""
    plant, n, q = dynamics_of(model), model.nstates, controller_states.size
    terms, mass = controller_states.added_to(model), plant.mass and plant.mass.padded(q)
    states = np.concatenate([kept, n + np.arange(q)])
    variables = np.concatenate([states, n + q + controls])
    if not np.array_equal(variables, np.arange(terms.nvariables)):
        terms = terms.select(variables=variables)
    if np.array_equal(kept, np.arange(n)):
        return Dynamics(terms, mass, plant.invariants)
    if mass is None:
        return Dynamics(terms.select(rows=states), None)
    kept_rows = mass.matrix.tocsr()[states]
    block = kept_rows[:, states]
    if block.count_nonzero() == kept_rows.count_nonzero():
        return Dynamics(terms.select(rows=states), Mass(block))
    # These rows hold the rates of other states too, so the mass matrix must be divided out first.
    return Dynamics(terms.premultiply(mass.inverse[states]), None)
