"""The polynomial plant."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra import forms, monomials
from .._algebra.arrays import Array, read_only
from .._algebra.formula import equations, formula
from .._algebra.polynomial import require_kronecker_memory
from .._algebra.terms import Terms, linear_group
from .._runtime.locks import cached_property
from .._runtime.memory import require_room
from .._solvers.mass import Mass
from . import arguments
from .base import ExactSystem
from .dynamics import Dynamics
from .invariants import Invariants
from .refusals import Trait, refuse
from .source import Source

DEVIATION_PREFIX = "delta_"
# A plant with more states than this hands out no dense square matrix, and is designed for by the sparse solver.
MOST_DENSE_STATES = 3000


class Origin(NamedTuple):
    """The operating point that a model's origin stands for, and the true plant's labels for x and u."""

    xeq: Array
    ueq: Array
    outputs: list[str]
    inputs: list[str]

    @property
    def is_shifted(self) -> bool:
        return bool(self.xeq.any() or self.ueq.any())


class GivesInput:
    """Marks a system whose output is the plant's input itself, and not what is to be subtracted from it."""


class PolynomialSystem(ExactSystem):
    """A plant ``mass·ẋ = Ax + Bu + N₂(x ⊗ x) + N₃(x ⊗ x ⊗ x) + …`` whose output is its state.

    It is a ``control.NonlinearIOSystem`` that stores only the monomials present, and linearises exactly.
    For terms that mix x and u, use `from_monomials`.

    Parameters
    ----------
    A, B : array_like or sparse matrix
        The linear part, n × n and n × m. A one-dimensional B is a single input.
    nonlinear : dict or list, optional
        ``{d: N_d}``, or ``[N2, N3, …]`` with None for gaps. Each N_d is n × n**d, dense or sparse,
        symmetric or not. Or it is terms in bulk, ``(rows, indices, coefficients)`` of the shapes (t,), (t, d)
        and (t,): term k adds ``coefficients[k] * prod(x[indices[k]])`` to row ``rows[k]``. Like terms add up.
    mass : array_like or sparse matrix, optional
        An n × n matrix. In continuous time it may be singular, if the index is 1, or 2 of the Stokes kind.
        The plant is then simulated by `closed_loop_response`, and not by python-control.
    dt : float, True or None, optional
        The timebase. With a sampling time or True, the left-hand side is ``mass·x[k+1]``.
    **names
        ``name``, ``inputs``, ``outputs`` and ``states``, as in python-control. The outputs are named
        after the states by default.

    See Also
    --------
    from_nlsys, from_sympy : The same for a plant that is not polynomial, about an operating point.
    pqr : Design a controller for it.

    Examples
    --------
    >>> plant = PolynomialSystem([[0, 1], [1, 0]], [0, 1], {2: [[0, 0, 0, 0], [3, 0, 0, 0]]}, states=["p", "v"])
    >>> plant.dynamics(0, [2, 0], [1])
    array([ 0., 15.])
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        nonlinear: Mapping[int, Any] | Sequence[Any] | None = None,
        *,
        mass: Any = None,
        dt: float | None = 0,
        **names: Any,
    ) -> None:
        A = arguments.real_matrix(A, "A", None, None, "a square matrix")
        n = A.shape[0]
        if A.shape != (n, n):
            raise control.ControlDimension(f"A has shape {A.shape}; expected a square matrix")
        B = arguments.real_matrix(B, "B", n, None, "with a row for each state and a column for each input")
        groups = [linear_group(A), linear_group(B, n), *arguments.kronecker_terms(nonlinear, n)]
        self._set_up(Terms(groups, n, n + B.shape[1]), mass, dt, names)

    @classmethod
    def from_monomials(
        cls, terms: Iterable[Any], nstates: int, ninputs: int, *, mass: Any = None, dt: float | None = 0, **names: Any
    ) -> Self:
        """Build a plant from any monomials in x and u.

        Parameters
        ----------
        terms : iterable
            Monomials ``(row, coefficient, state_indices, input_indices)``, linear ones included. Indices
            count from 0 and repeat for powers: ``(1, -2.0, [0, 0], [1])`` adds −2·x₀²·u₁ to ẋ₁. Like
            terms add up.
        nstates, ninputs : int
            The numbers of states and inputs.
        mass, dt, **names
            As for `PolynomialSystem`.

        Returns
        -------
        PolynomialSystem
            The plant.

        Examples
        --------
        >>> PolynomialSystem.from_monomials([(0, -1, [0], []), (0, 2, [0], [0])], 1, 1).dynamics(0, [3], [5])
        array([27.])
        """
        n, m = arguments.positive_integer(nstates, "nstates"), arguments.positive_integer(ninputs, "ninputs")
        system = cls.__new__(cls)
        system._set_up(arguments.dynamics_terms(terms, n, m), mass, dt, names)
        return system

    def _set_up(
        self, terms: Terms, mass: Any, dt: Any, names: Mapping[str, Any], invariants: Invariants | None = None
    ) -> None:
        n, m = terms.nrows, terms.nvariables - terms.nrows
        if mass is not None:
            mass = Mass(arguments.real_matrix(mass, "mass", n, n, "the size of A"))
        self._terms, self._dynamics = terms, Dynamics(terms, mass, invariants)
        if self._dynamics.is_descriptor:
            if arguments.timebase(dt):
                refuse("dt=", [Trait.ALGEBRAIC])
            self._dynamics.pencil.check_stokes(terms)
        self._shift: Origin | None = None
        self._source: Source | None = None
        self._original: PolynomialSystem | None = None  # the user's object, if this is a snapshot of it
        if unknown := set(names) - {"name", "inputs", "outputs", "states", "input_prefix", "state_prefix"}:
            raise control.ControlArgument(
                f"unrecognized keywords {sorted(unknown)}; a system is named by name, inputs, outputs and states"
            )
        given = {"inputs": m, "states": n} | {kind: value for kind, value in names.items() if value is not None}
        super().__init__(self._update, None, dt=arguments.timebase(dt), **given)
        if "outputs" not in given:  # python-control allows a dot in a state's name, but not in a signal's.
            self.set_outputs([label.replace(".", "_") for label in self.state_labels])
        signals = [
            ("states", n, self.nstates, self.state_labels),
            ("inputs", m, self.ninputs, self.input_labels),
            ("outputs", n, self.noutputs, self.output_labels),
        ]
        for kind, size, declared, labels in signals:
            if not size == declared == len(labels):
                raise control.ControlDimension(f"{kind} must be {size} distinct names, not {given.get(kind)!r}")

    @property
    def A(self) -> Any:
        """The n × n coefficients of x, with the mass matrix not divided out. Above 3,000 states it is sparse."""
        if self.nstates > MOST_DENSE_STATES:
            return self._terms.sparse_linear_part()[:, : self.nstates]
        return read_only(self._linear_part[:, : self.nstates])

    @property
    def B(self) -> Array:
        """The n × m coefficients of u, with the mass matrix not divided out."""
        if self.nstates > MOST_DENSE_STATES:
            return read_only(self._terms.sparse_linear_part()[:, self.nstates :].toarray())
        return read_only(self._linear_part[:, self.nstates :])

    @property
    def mass(self) -> Any:
        """The mass matrix, or None. Above 3,000 states it is sparse."""
        mass = self._dynamics.mass
        if mass is not None and self.nstates > MOST_DENSE_STATES:
            return mass.matrix.tocsr(copy=True)
        return None if mass is None else read_only(mass.matrix.toarray())

    @property
    def xeq(self) -> Array:
        """The true plant's state at this model's origin."""
        return read_only(origin_of(self).xeq)

    @property
    def ueq(self) -> Array:
        """The true plant's input at this model's origin."""
        return read_only(origin_of(self).ueq)

    @property
    def plant(self) -> Any:
        """The system that this model was expanded from, in its own coordinates and with the ``params`` that were used.

        A model that was a polynomial from the start is its own plant. After `load` or unpickling it is the plant's
        traced formula, or None if the plant could not be traced.
        """
        source = self._source
        if source is None or not source.is_recorded:
            return self._original or self
        return None if source.plant is None else source.plant.as_nlsys()

    def kron(self, degree: int, *, max_memory: float | None = None) -> Array:
        """The symmetric coefficients N_d of x ⊗ … ⊗ x. Terms that contain an input are not among them.

        Parameters
        ----------
        degree : int
            The degree d; 1 gives A.
        max_memory : float, optional
            The bytes that it may use. The default is the memory available.

        Returns
        -------
        ndarray
            Of shape (n, n**d).

        Raises
        ------
        MemoryError
            If the result would not fit.
        """
        degree, n = arguments.as_degree(degree, 0), self.nstates
        require_kronecker_memory(n, n, degree, max_memory)
        packed = np.zeros((n, monomials.count(n, degree)))
        if group := self._terms.groups.get(degree):
            rows, indices, coefficients = group.select(group.indices[:, -1] < n)
            packed[rows, monomials.rank(indices.T, n)] = coefficients
        return forms.to_kronecker(packed, n, degree)

    def feedback(self, other: Any = 1, sign: float = -1, params: Any = None, **names: Any) -> Any:
        """Close a loop as python-control does, with a warning if that flips or crosses a `pqr` design's outputs."""
        if isinstance(other, GivesInput) and isinstance(other, ExactSystem):
            for fault in _wiring_faults(other.output_labels, self.input_labels, sign):
                warnings.warn(fault, stacklevel=3)  # The user's line is above control.feedback.
        loop = super().feedback(other, sign, params)
        loop.update_names(**names)
        return loop

    @cached_property
    def _linear_part(self) -> Array:
        return self._terms.linear_part()

    def _update(self, t: float, x: ArrayLike, u: ArrayLike, params: Any) -> Array:
        x, u = np.ravel(x), np.ravel(u)
        if len(x) != self.nstates or len(u) != self.ninputs:
            raise control.ControlDimension(
                f"x and u have {len(x)} and {len(u)} entries; expected {self.nstates} and {self.ninputs}"
            )
        return self._dynamics.rate(x, u)

    def _derivatives(self, x: Array, u: Array, t: float, params: Any) -> tuple[Array, Array, Array, Array]:
        require_room(48 * self.nstates**2, f"a dense linearisation with {self.nstates} states", "Use A, B and mass")
        n, jacobian = self.nstates, self._dynamics.jacobian(x, u)
        return jacobian[:, :n], jacobian[:, n:], np.eye(n), np.zeros((n, self.ninputs))

    def _describe(self) -> str:
        names = self.state_labels + self.input_labels

        def line(row: int) -> str:
            groups = [group.select(group.rows == row) for group in self._terms.groups.values()]
            in_row = (term[1:] for term in Terms(groups, self.nstates, len(names)).to_list())
            state = names[row] if self._dynamics.mass is None else f"row {row} of mass·x"
            change = "[k+1]" if self.dt else "'"
            return f"{state}{change} = {formula(in_row, names)}"

        return equations(map(line, range(self.nstates)), self.nstates)


# A public class cannot have members for the package alone, so these functions are its way in and out.


def system_about(
    origin: Origin | None,
    terms: Terms,
    mass: Any,
    dt: Any,
    names: Mapping[str, Any],
    invariants: Invariants | None = None,
) -> PolynomialSystem:
    """A system with exactly these names, whose origin may stand for an operating point."""
    system = PolynomialSystem.__new__(PolynomialSystem)
    system._set_up(terms, mass, dt, names, invariants)
    system._shift = origin
    return system


def system_from_terms(
    terms: Terms,
    mass: Any,
    dt: Any,
    names: Mapping[str, Any],
    point: tuple[Array, Array] | None = None,
    invariants: Invariants | None = None,
) -> PolynomialSystem:
    """A model in deviations from `point`, which is xeq and ueq, for a true plant with these names."""
    system = system_about(None, terms, mass, dt, names, invariants)
    if point is None or not (point[0].any() or point[1].any()):
        return system
    system._shift = Origin(*point, system.output_labels, system.input_labels)
    system.update_names(
        states=[DEVIATION_PREFIX + label for label in system.state_labels],
        inputs=[DEVIATION_PREFIX + label for label in system.input_labels],
        outputs=[DEVIATION_PREFIX + label for label in system.output_labels],
    )
    return system


def dynamics_of(system: PolynomialSystem) -> Dynamics:
    return system._dynamics


def source_of(system: PolynomialSystem) -> Source | None:
    """The model's record of the plant behind it, or None if it is a polynomial in the first place."""
    return system._source


def with_source(system: PolynomialSystem, source: Source | None) -> PolynomialSystem:
    """A copy that stands for this plant."""
    twin = snapshot(system)
    twin._source, twin._original = source, system._original
    return twin


def origin_of(system: PolynomialSystem) -> Origin:
    """The operating point, which is zero under the system's own labels unless it is a model in deviations."""
    if system._shift is not None:
        return system._shift
    return Origin(np.zeros(system.nstates), np.zeros(system.ninputs), system.output_labels, system.input_labels)


def names_of(system: Any) -> dict[str, Any]:
    """The name and the labels of any system, as keywords for another."""
    signals = {"inputs": system.input_labels, "outputs": system.output_labels, "states": system.state_labels}
    return {"name": system.name, **signals}


def true_state_labels(system: PolynomialSystem) -> list[str]:
    """The state labels of the plant that it is a model of."""
    if not origin_of(system).is_shifted:
        return list(system.state_labels)
    return [label.removeprefix(DEVIATION_PREFIX) for label in system.state_labels]


def snapshot(system: PolynomialSystem) -> PolynomialSystem:
    """A twin that shares the coefficients, and that renaming this system does not reach."""
    twin = copy(system)
    twin.updfcn, twin._original = twin._update, system._original or system
    return twin


def _wiring_faults(commands: list[str], inputs: list[str], sign: float) -> Iterator[str]:
    if sign < 0:
        yield "this controller outputs u = −Kx + … itself, so negative feedback flips its sign; pass sign=1"
    if commands != inputs and sorted(commands) == sorted(inputs):
        yield (
            f"feedback joins signals by position, but this controller outputs {commands} and the plant takes {inputs}. "
            "List control_indices in the plant's order, or use ctrl.closed_loop or control.interconnect."
        )
