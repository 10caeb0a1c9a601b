"""`control_indices` and `state_indices`: which signals a design sees, and whether it may leave out the rest."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from control import ControlArgument

from .._algebra.arrays import Array
from .._algebra.terms import Group, Terms
from .._problem.equilibrium import describe_drift
from .._problem.polynomial_system import DEVIATION_PREFIX, PolynomialSystem, dynamics_of, source_of, true_state_labels
from .._problem.problem import ControlProblem
from .._problem.signals import signal_indices
from .._solvers.scaling import complete_scales, typical_rate

# A term that is this small against those beside it is what rounding left of a cancellation.
_ROUNDING = 1e-13


def chosen_signals(given: Any, labels: Sequence[str], name: str) -> Array:
    """The indices that the argument `name` picks, in its order.

    As in python-control, a bare integer k is a count: the first k signals, or the last −k.
    """
    everything = np.arange(len(labels))
    if given is None:
        return everything
    if isinstance(given, set | frozenset) and len(given) > 1:
        raise ControlArgument(f"{name} gives the order of the weights, and a set has no order; pass a list")
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, Integral) and not isinstance(given, bool):
        count = int(given)
        # python-control reads 0 as all of them, where a user is likely to mean the first.
        if abs(count) > len(labels) or (count == 0 and len(labels) > 1):
            raise ValueError(
                f"{name}={count} is a count, as in python-control: the first k of the {len(labels)} signals, or the "
                f"last −k. For one signal, pass a list such as [0]."
            )
        return everything[:count] if count > 0 else everything[count:]
    if isinstance(given, str):
        given = [given]
    if isinstance(given, Iterable):
        given = [_as_labelled(item, labels) for item in given]
    return np.array(signal_indices(given, labels, name))


def chosen_angles(given: Any, model: PolynomialSystem, kept: Array) -> Array:
    """The states that the argument `angles` names, in rising order. A bare integer is one index."""
    items = np.ravel(np.array(list(given) if isinstance(given, set | frozenset) else given, object)).tolist()
    if given is None or not items:
        return np.zeros(0, int)
    angles = np.sort(chosen_signals(items, model.state_labels, "angles"))
    if len(dropped := np.setdiff1d(angles, kept)):
        raise ValueError(f"angles has {true_state_labels(model)[dropped[0]]}, which state_indices leaves out")
    return angles


def _as_labelled(item: Any, labels: Sequence[str]) -> Any:
    """A label with or without its prefix, whichever way the model has it."""
    if not isinstance(item, str):
        return item
    for spelling in item, DEVIATION_PREFIX + item, item.removeprefix(DEVIATION_PREFIX):
        if spelling in labels:
            return spelling
    return item


def check_equilibrium_of_kept(model: PolynomialSystem, kept: Array) -> None:
    """Refuse a design that keeps a state which moves at the operating point."""
    source = source_of(model)
    if source is None or source.drift is None or not source.drift[kept].any():
        return
    drift = np.where(np.isin(np.arange(model.nstates), kept), source.drift, 0)
    raise ValueError(
        f"{describe_drift(drift, bool(model.dt), true_state_labels(model))}. Find one with "
        "control.find_operating_point; or, if that state is meant to keep moving, leave it out with state_indices."
    )


def check_independence(problem: ControlProblem) -> None:
    """Refuse a problem in which a state that is kept depends on one that is not."""
    n, labels = problem.n, problem.model.state_labels
    if len(problem.design_states) == n:
        return
    is_dropped = np.ones(n + problem.m, bool)
    is_dropped[problem.design_states] = is_dropped[n:] = False
    allowed_terms, suspect = _split_terms(problem, is_dropped)
    if not suspect:
        return

    # A term is excused only if it is negligible by both guesses at the sizes of the signals.
    guesses = np.ones(len(is_dropped)), _sizes_by_cost(problem, allowed_terms)
    allowances = [_ROUNDING * _largest_in_rows(allowed_terms, sizes) for sizes in guesses]
    for group in suspect:
        matters = np.zeros(len(group.rows), bool)
        for sizes, allowed in zip(guesses, allowances):
            matters |= _term_sizes(group, sizes) > allowed[group.rows]
        if matters.any():
            row, indices = group.rows[matters.argmax()], group.indices[matters.argmax()]
            dropped = labels[indices[is_dropped[indices]][0]]
            raise ValueError(
                f"state_indices keeps {labels[row]}, which depends on {dropped}, which it leaves out. "
                f"Keep {dropped} too, with a weight of zero if it does not matter."
            )


def _split_terms(problem: ControlProblem, is_dropped: Array) -> tuple[Terms, list[Group]]:
    """The rates, with the mass divided out: the terms that are allowed, and those that bring in a dropped state."""
    n, dynamics = problem.n, dynamics_of(problem.model)
    forces = dynamics.terms.select(variables=np.concatenate([np.arange(n), n + problem.controls]))
    rates = forces if dynamics.mass is None else forces.premultiply(dynamics.mass.inverse)
    allowed_terms, suspect = [], []
    for degree, group in rates.groups.items():
        is_suspect = ~is_dropped[group.rows] & is_dropped[group.indices].any(axis=1)
        allowed_terms.append(group.select(~is_suspect))
        if is_suspect.any() and dynamics.mass is not None:
            is_suspect &= np.abs(group.coefficients) > _division_errors(problem, forces.groups[degree], group)
        if is_suspect.any():
            suspect.append(group.select(is_suspect))
    return Terms(allowed_terms, n, forces.nvariables), suspect


def _division_errors(problem: ControlProblem, forces: Group, rates: Group) -> Array:
    """A bound on the rounding in each of `rates`, which are `forces` with the mass matrix divided out."""
    mass = dynamics_of(problem.model).mass
    assert mass is not None
    monomials, coefficients = forces.by_monomial(problem.n)
    inverse = np.abs(mass.inverse)
    bounds = _ROUNDING * (inverse @ (abs(mass.matrix) @ inverse)) @ abs(coefficients)
    column_of = {tuple(monomial): column for column, monomial in enumerate(monomials.tolist())}
    return bounds[rates.rows, [column_of[tuple(monomial)] for monomial in rates.indices.tolist()]]


def _sizes_by_cost(problem: ControlProblem, terms: Terms) -> Array:
    """The size at which each signal costs 1, or for one with no weight, the size to which the others drive it."""
    n = problem.n
    weights = np.concatenate([np.diag(problem.cost.Q)[:n], np.abs(np.diag(problem.cost.R))])
    known = 1 / np.sqrt(np.where(weights > 0, weights, np.nan))
    return complete_scales(known, list(terms.groups.values()), typical_rate(terms.linear_part()[:, :n]))


def _largest_in_rows(terms: Terms, sizes: Array) -> Array:
    largest = np.zeros(terms.nrows)
    for group in terms.groups.values():
        np.maximum.at(largest, group.rows, _term_sizes(group, sizes))
    return largest


def _term_sizes(group: Group, sizes: Array) -> Array:
    return np.abs(group.coefficients) * sizes[group.indices].prod(axis=1)
