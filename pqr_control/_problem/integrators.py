"""Integral action: the one kind of states that a design can add to its plant."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Group, Terms, linear_group
from .._expression.graph import Expression
from . import arguments
from .plant import PolynomialSystem, dynamics_of
from .savable import checked_array
from .states import ControllerStates


@dataclass(frozen=True, eq=False)
class Integrators(ControllerStates, kind="integrators"):
    """ṡ = Cx, or s[k+1] = s[k] + Cx[k]. A C with no rows makes a static controller.

    Under a hold of length h, ṡ is held too: s[k+1] = s[k] + h·Cx[k].
    """

    C: Array
    noun = "integrators"

    @classmethod
    def from_argument(cls, integral_action: Any, labels: list[str], kept: Array) -> Self:
        """Its columns are for the `kept` states, in their order. If some are left out, they may be for all."""
        n = len(labels)
        if integral_action is None:
            return cls(np.zeros((0, n)))
        meaning = "with a row for each output to integrate and a column for each state"
        if len(kept) < n:
            meaning += f" in state_indices, or for each of all {n}"
            given = arguments.real_array(integral_action, "integral_action")
            if given.shape[-1:] == (n,):
                return cls(_checked_for_all_states(given, labels, kept, meaning))
        of_kept = arguments.dense_matrix(integral_action, "integral_action", None, len(kept), meaning)
        C = np.zeros((len(of_kept), n))
        C[:, kept] = of_kept
        return cls(C)

    @property
    def size(self) -> int:
        return len(self.C)

    def express_rate(self, x: Expression, s: Expression) -> Expression:
        return self.C @ x

    def added_to(self, model: PolynomialSystem) -> Terms:
        terms, (q, n) = dynamics_of(model).terms, self.C.shape
        if not q:
            return terms
        groups = []
        for group in terms.groups.values():  # The inputs move up, to make room.
            groups.append(group._replace(indices=np.where(group.indices < n, group.indices, group.indices + q)))
        carried_over = np.eye(q) if model.dt else np.zeros((q, q))
        rows, indices, coefficients = linear_group(np.hstack([self.C, carried_over]))
        groups.append(Group(rows + n, indices, coefficients))
        return Terms(groups, n + q, n + q + model.ninputs)

    def labels(self, taken: list[str]) -> list[str]:
        prefix = "z"
        while any(f"{prefix}[{i}]" in taken for i in range(self.size)):
            prefix += "i"
        return [f"{prefix}[{i}]" for i in range(self.size)]

    def to_data(self) -> dict[str, Any]:
        return {"integrators": self.C}

    @classmethod
    def from_data(cls, data: dict[str, Any], model: PolynomialSystem) -> Self:
        return cls(checked_array(data["integrators"], "integrators", None, model.nstates))


def _checked_for_all_states(given: Array, labels: list[str], kept: Array, meaning: str) -> Array:
    C = arguments.dense_matrix(given, "integral_action", None, len(labels), meaning)
    dropped = np.setdiff1d(np.flatnonzero(C.any(axis=0)), kept)
    if len(dropped):
        raise ValueError(f"integral_action integrates {labels[dropped[0]]}, which state_indices leaves out")
    return C
