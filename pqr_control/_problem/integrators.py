"""Integral action: the states that a design can add to its plant."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Group, Terms, linear_group
from .._expression.graph import Expression
from .._runtime.locks import cached_property
from . import arguments
from .formula import Formula, checked_formula
from .polynomial_system import PolynomialSystem, dynamics_of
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
        """The integrators of a matrix with a column for each `kept` state in their order, or for each of all."""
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


@dataclass(frozen=True, eq=False)
class OutputIntegrators(ControllerStates, kind="output_integrators"):
    """ṡ = Cx + T·(h(xeq + x) − r): a tracker's integrators, at the set-point r whose equilibrium is xeq."""

    C: Array
    T: Array
    outputs: Formula
    xeq: Array
    r: Array
    degree: int  # through which h is expanded, for the model
    noun = "integrators of a tracked function"

    @property
    def size(self) -> int:
        return len(self.C)

    def express_rate(self, x: Expression, s: Expression) -> Expression:
        return self.express_from_errors(x, self.express_outputs(x))

    def express_rate_about(
        self, error: Expression, s: Expression, x: Expression, set_point: Expression | None
    ) -> Expression:
        miss = self.express_outputs(x)
        return self.express_from_errors(error, miss if set_point is None else miss - set_point[: miss.size])

    def express_outputs(self, x: Expression) -> Expression:
        """h − r, at a deviation from xeq."""
        return self.outputs.express(x + self.xeq) - self.r

    def express_from_errors(self, state_error: Expression, output_error: Expression) -> Expression:
        # An output that is not integrated may be outside its domain, and zero times NaN would stop the integrators.
        is_integrated = self.T.any(axis=0)
        return self.C @ state_error + self.T[:, is_integrated] @ output_error[is_integrated]

    def linearised(self) -> Integrators:
        return Integrators(self.C + self._output_terms.linear_part())

    def added_to(self, model: PolynomialSystem) -> Terms:
        linear, higher = self.linearised().added_to(model), self._output_terms.of_degree(2, self.degree)
        groups = [group._replace(rows=group.rows + model.nstates) for group in higher.groups.values()]
        return Terms([*linear.groups.values(), *groups], linear.nrows, linear.nvariables)

    def labels(self, taken: list[str]) -> list[str]:
        return Integrators(self.C).labels(taken)

    def is_same_as(self, other: ControllerStates) -> bool:
        if not isinstance(other, OutputIntegrators):
            return False
        pairs = (self.C, other.C), (self.T, other.T), (self.xeq, other.xeq), (self.r, other.r)
        return all(np.array_equal(*pair) for pair in pairs)

    def to_data(self) -> dict[str, Any]:
        return {"outputs": self.outputs, "C": self.C, "T": self.T, "xeq": self.xeq, "r": self.r, "degree": self.degree}

    @classmethod
    def from_data(cls, data: dict[str, Any], model: PolynomialSystem) -> Self:
        n = model.nstates
        C, outputs = checked_array(data["C"], "C", None, n), checked_formula(data["outputs"], "outputs", n)
        T, r = checked_array(data["T"], "T", len(C), outputs.size), checked_array(data["r"], "r", outputs.size)
        return cls(C, T, outputs, checked_array(data["xeq"], "xeq", n), r, arguments.as_degree(data["degree"]))

    @cached_property
    def _output_terms(self) -> Terms:
        """The Taylor series of T·h about xeq."""
        rows, states = [f"outputs[{i}]" for i in range(len(self.r))], [f"x[{i}]" for i in range(len(self.xeq))]
        return self.outputs.expand(self.xeq, self.degree, rows, states)[1].premultiply(self.T)


def _checked_for_all_states(given: Array, labels: list[str], kept: Array, meaning: str) -> Array:
    C = arguments.dense_matrix(given, "integral_action", None, len(labels), meaning)
    dropped = np.setdiff1d(np.flatnonzero(C.any(axis=0)), kept)
    if len(dropped):
        raise ValueError(f"integral_action integrates {labels[dropped[0]]}, which state_indices leaves out")
    return C
