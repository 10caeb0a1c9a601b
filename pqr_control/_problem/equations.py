"""The equations that a design sees: those of the states kept and the controller's own, under the controls alone."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array, unique_rows
from .._algebra.terms import Group, Terms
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

    terms = in_variables(whole.terms, variables)
    if whole.mass is None:
        return Equations(in_rows(terms, states), None)
    if np.array_equal(kept, np.arange(n)):
        return Equations(terms, whole.mass)
    kept_rows = whole.mass.matrix.tocsr()[kept]
    block = kept_rows[:, kept]
    if block.count_nonzero() == kept_rows.count_nonzero():
        return Equations(in_rows(terms, states), Mass(block))
    # These rows hold the rates of other states too, so the mass matrix must be divided out first.
    inverse_mass = whole.inverse_mass()
    assert inverse_mass is not None
    return Equations(mixed(terms, inverse_mass[states]), None)


def in_variables(terms: Terms, variables: Array) -> Terms:
    """The terms in these variables alone, which are numbered in the order given."""
    places = _places(variables, terms.nvariables)
    groups = []
    for group in terms.groups.values():
        renumbered = group._replace(indices=places[group.indices])
        groups.append(renumbered.select(renumbered.indices.min(axis=1) >= 0))
    return Terms(groups, terms.nrows, len(variables))


def in_rows(terms: Terms, rows: Array) -> Terms:
    """These rows alone, in the order given."""
    places = _places(rows, terms.nrows)
    groups = []
    for group in terms.groups.values():
        renumbered = group._replace(rows=places[group.rows])
        groups.append(renumbered.select(renumbered.rows >= 0))
    return Terms(groups, len(rows), terms.nvariables)


def mixed(terms: Terms, matrix: Array) -> Terms:
    """matrix·terms."""
    groups = []
    for group in terms.groups.values():
        monomials, coefficients = by_monomial(group, terms.nrows)
        product = matrix @ coefficients
        rows, columns = np.nonzero(product)
        groups.append(Group(rows, monomials[columns], product[rows, columns]))
    return Terms(groups, len(matrix), terms.nvariables)


def by_monomial(group: Group, nrows: int) -> tuple[Array, scipy.sparse.csr_array]:
    """The distinct monomials, and the coefficients with a column for each."""
    monomials, columns = unique_rows(group.indices)
    return monomials, scipy.sparse.csr_array((group.coefficients, (group.rows, columns)), (nrows, len(monomials)))


def _places(chosen: Array, length: int) -> Array:
    """Where each of `length` items is among the chosen, or −1."""
    places = np.full(length, -1)
    places[chosen] = np.arange(len(chosen))
    return places
