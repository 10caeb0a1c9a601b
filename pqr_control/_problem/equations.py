"""The equations that a design sees: those of the states kept and the controller's own, under the controls alone."""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .mass import Mass
from .plant import PolynomialSystem, dynamics_of
from .states import ControllerStates


class Equations(NamedTuple):
    """The right-hand side on [kept states; s; controls], and the mass matrix of the kept states."""

    terms: Terms
    mass: Mass | None

    def linear_part(self) -> tuple[Array, Array]:
        """A and B, with the mass matrix divided out."""
        linear, size = self.terms.linear_part(), self.terms.nrows
        if self.mass is not None:
            n = self.mass.matrix.shape[0]
            linear[:n] = self.mass.solve(linear[:n])
        return linear[:, :size], linear[:, size:]

    def inverse_mass(self) -> Array | None:
        """The matrix that divides the mass out of `terms`, if there is one."""
        if self.mass is None:
            return None
        n = self.mass.matrix.shape[0]
        inverse = np.eye(self.terms.nrows)
        inverse[:n, :n] = self.mass.inverse
        return inverse


def seen_equations(model: PolynomialSystem, own_states: ControllerStates, kept: Array, controls: Array) -> Equations:
    """With the other states and inputs at their operating values."""
    n, size = model.nstates, model.nstates + own_states.size
    whole = Equations(own_states.added_to(model), dynamics_of(model).mass)
    states = np.concatenate([kept, np.arange(n, size)])
    variables = np.concatenate([states, size + controls])
    if np.array_equal(variables, np.arange(whole.terms.nvariables)):
        return whole

    terms = whole.terms.select(variables=variables)
    if whole.mass is None:
        return Equations(terms.select(rows=states), None)
    if np.array_equal(kept, np.arange(n)):
        return Equations(terms, whole.mass)
    kept_rows = whole.mass.matrix.tocsr()[kept]
    block = kept_rows[:, kept]
    if block.count_nonzero() == kept_rows.count_nonzero():
        return Equations(terms.select(rows=states), Mass(block))
    # These rows hold the rates of other states too, so the mass matrix must be divided out first.
    inverse_mass = whole.inverse_mass()
    assert inverse_mass is not None
    return Equations(terms.premultiply(inverse_mass[states]), None)
