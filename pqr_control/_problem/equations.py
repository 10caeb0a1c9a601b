"""The equations that a design sees: those of the states kept and the controller's own, under the controls alone."""

import numpy as np

from .._algebra.arrays import Array, is_in_order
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
    keeps_all = is_in_order(kept, n)
    if keeps_all and is_in_order(controls, terms.nvariables - n - q):
        return Dynamics(terms, mass, plant.invariants)
    states = np.concatenate([kept, n + np.arange(q)])
    terms = terms.select(variables=np.concatenate([states, n + q + controls]))
    if keeps_all:
        return Dynamics(terms, mass, plant.invariants)
    if mass is None:
        return Dynamics(terms.select(rows=states), None)
    kept_rows = mass.matrix.tocsr()[states]
    block = kept_rows[:, states]
    if block.count_nonzero() == kept_rows.count_nonzero():
        return Dynamics(terms.select(rows=states), Mass(block))
    # These rows hold the rates of other states too, so the mass matrix must be divided out first.
    return Dynamics(terms.premultiply(mass.inverse[states]), None)
