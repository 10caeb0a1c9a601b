"""The python-control face of a design: its law and its own states."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array, read_only
from .._algebra.polynomial import Polynomial, as_points, labelled
from .._blocks.design import Design
from .._blocks.functions import BlockFunctions
from .._blocks.wrapper import Wrapper
from .._laws.series import SeriesLaw
from .._problem import arguments
from .._problem.base import ExactSystem
from .._problem.polynomial_system import GivesInput
from .._runtime.locks import cached_property
from .._runtime.notices import warn
from .._simulation.closed_loop import ClosedLoop
from .._simulation.scenario import Scenario
from .._simulation.system import ClosedLoopSystem

# The members that only some controllers have, and where to find each.
_ELSEWHERE = {
    "law": "only the controller that pqr returns is a polynomial. Take law from that controller, or call ctrl(x) for u",
    "unguarded": "only the controller that guard returns has it, and not if that is a tracker",
    "report": "only the controller that refine returns has one, and it does not cover an observer or at(r). Use basin",
    "at": "only the controller that track or schedule returns has it",
}


class Controller(ExactSystem, GivesInput):
    """Feedback as a ``control.NonlinearIOSystem``: the plant's state in, its input u out.

    Controllers come from `pqr`, `sdre`, `guard`, `limit`, `refine`, `output_feedback`, `track`, `schedule`, `follow`
    and `load`, and are not built directly. The output is u itself, so close the loop with ``sign=1``. The controller's
    states are any integrators z; then the applied inputs, if their rate is weighted or limited; and then an observer's.
    Behind an observer it takes the measurements in place of the state.

    See Also
    --------
    pqr : Design one.
    closed_loop_response, basin : Check it.
    save, to_c : Ship it.

    Examples
    --------
    >>> from pqr_control import limit, pqr
    >>> ctrl = limit(pqr([[0]], [[1]], 1, 1), -2, 2)
    >>> ctrl([0.5]), ctrl.K, ctrl.limits.T
    (array([-0.5]), array([[1.]]), array([[-2.,  2.]]))
    """

    _design: Design

    def __init__(self) -> None:
        raise control.ControlArgument(
            "a controller comes from pqr(), or from a function that takes one, such as limit()"
        )

    @property
    def K(self) -> Array:
        """The LQR gain of the linearised problem: u = −Kx + higher terms."""
        return read_only(self._design.linear.K)

    @property
    def S(self) -> Any:
        """The Riccati solution: v = xᵀSx + higher terms. From the sparse solver, a ``LinearOperator``."""
        S = self._design.linear.S
        return read_only(S) if isinstance(S, np.ndarray) else S

    @property
    def E(self) -> Array:
        """The poles of the linearised loop, sorted: none for states left out; from the sparse solver, the slowest."""
        return read_only(self._design.linear.E)

    @property
    def value(self) -> Polynomial:
        """The value function: the series of the optimal cost to go, in deviations from `xeq`."""
        return self._value

    @property
    def worst_disturbance(self) -> Polynomial | None:
        """For a design with ``gamma``: the other inputs w(x) that hurt most, in deviations. Otherwise None."""
        design = self._design
        if design.worst is None:
            return None
        inputs = design.problem.model.input_labels
        return labelled(design.worst, design.variables, [inputs[j] for j in design.problem.other_inputs])

    @property
    def degree(self) -> int:
        """The degree of the design."""
        return self._design.degree

    @property
    def xeq(self) -> Array:
        """The true plant's state at the operating point."""
        return read_only(self._design.problem.origin.xeq)

    @property
    def ueq(self) -> Array:
        """The true plant's input at the operating point, for the inputs that the controller sets."""
        return read_only(self._design.problem.operating_input)

    @property
    def plant(self) -> Any:
        """The system that it was designed for, with the design's ``params``. Every analysis runs on it by default.

        After `load` or unpickling it is that plant's traced formula, or None if the plant could not be traced.
        """
        return self._design.problem.model.plant

    @property
    def limits(self) -> Array | None:
        """The lower and upper limits of the output, as the rows of a 2 × m array, or None."""
        limits = self._design.limits
        return None if limits is None else read_only(limits)

    def __call__(self, x: ArrayLike, params: Any = None, squeeze: bool | None = None) -> Array:
        """Evaluate u at a point (n,) or a batch (n, k). x holds the controller's inputs, and then its states."""
        points = self._as_points(x)
        u = self._functions.command_at(points)
        if self._may_fail:
            self._report_failure(points, u)
        return u.squeeze() if squeeze else u

    def __iter__(self) -> Iterator[Any]:
        """Unpack as ``ctrl, value, poles``, in the manner of ``K, S, E = lqr(…)``."""
        return iter((self, self.value, self.E))

    if not TYPE_CHECKING:  # A type checker would take any name for a member.

        def __getattr__(self, name: str) -> Any:
            if name in _ELSEWHERE and not hasattr(type(self), name):
                raise AttributeError(f"this controller has no {name}: {_ELSEWHERE[name]}")
            return super().__getattribute__(name)

    def truncate(self, degree: int) -> Self:
        """The controller of a lower degree, with nothing solved again.

        Parameters
        ----------
        degree : int
            From 1 to this controller's degree.

        Returns
        -------
        Controller
            Of the same kind, with the same guard and limits. Below its own degree, a refined one is a guarded series.
        """
        return cast(Self, derived(self, truncated(self._design, degree)))

    def absolute(self) -> "Controller":
        """The controller ``u = ueq + k(x − xeq)``, under the true plant's labels.

        Returns
        -------
        Controller
            It works in the true plant's coordinates, where this one works in deviations. Unless the
            operating point is zero, it has no ``law``.
        """
        design = self._design.absolute()
        if design is self._design:
            return derived(self, design)
        return controller_for(design, name=chosen_name(self), states=self.state_labels)

    def closed_loop(
        self, plant: Any = None, *, sample_time: float | None = None, params: Any = None, name: str | None = None
    ) -> control.NonlinearIOSystem:
        """The plant and the controller as one fast system, with the state fed back.

        Parameters
        ----------
        plant : NonlinearIOSystem, optional
            The plant, in its own coordinates. The default is `plant`, in the controller's coordinates.
        sample_time : float, optional
            Run the controller at this period, behind a zero-order hold. The loop is then a discrete-time system. The
            default is the design's own, if it has one.
        params : dict, optional
            Parameter values that override the design's.
        name : str, optional
            The loop's system name.

        Returns
        -------
        NonlinearIOSystem
            Its states and outputs are the plant's states, then the controller's. Its inputs ``d`` are added
            to the plant's; a tracker's set-point and a schedule's parameters come before them. The plant has those
            parameters too, so they can be moved in time. Its method ``jacobian(t, x)`` suits the ``jac``
            of a stiff integrator.
        """
        loop = ClosedLoop(self._design, Scenario(plant, params, sample_time), self.state_labels)
        return ClosedLoopSystem(loop, name, self.input_labels[self._functions.nmeasured :])

    @staticmethod
    def _suits(design: Design) -> bool:
        """Whether this class can be the face of the design."""
        return True

    @cached_property
    def _value(self) -> Polynomial:
        return labelled(self._design.value, self._design.variables, "v")

    @cached_property
    def _functions(self) -> BlockFunctions:
        return BlockFunctions(self._design.sampled(None).block)

    @cached_property
    def _may_fail(self) -> bool:
        return self._design.core.may_fail and self._design.block.reads_state

    def _report_failure(self, points: Array, u: Array) -> None:
        """Limits turn a failure into the operating value, which is no reason to keep quiet."""
        design, at_equilibrium = self._design, self._design.block.command_offset[:, None]
        columns, inputs = points.reshape(len(points), -1), u.reshape(len(u), -1)
        suspects = columns[:, ~np.isfinite(inputs).all(axis=0) | (inputs == at_equilibrium).all(axis=0)]
        if not suspects.size:
            return
        failure = design.failure(suspects[: design.problem.n] - design.block.measured_offset[:, None])
        if failure is not None and design.limits is None:
            raise ValueError(failure)
        if failure is not None:
            warn(f"{failure}. The input takes its operating value instead.")

    def _as_points(self, x: ArrayLike) -> Array:
        return as_points(x, self.ninputs + self.nstates, control.ControlDimension)

    def _output(self, t: float, s: ArrayLike, x: ArrayLike, params: Any) -> Array:
        return self(self._joined(x, s))

    def _update(self, t: float, s: ArrayLike, x: ArrayLike, params: Any) -> Array:
        if not self.nstates:
            return np.zeros(0)
        return self._functions.update_at(self._as_points(self._joined(x, s)))

    def _joined(self, x: ArrayLike, s: ArrayLike) -> Array:
        return np.concatenate([np.ravel(x), np.ravel(s)]) if self.nstates else np.ravel(x)

    def _derivatives(self, x: Array, u: Array, t: float, params: Any) -> tuple[Array, Array, Array, Array]:
        # To python-control, the plant's state is this system's input u.
        n, point = self.ninputs, self._as_points(np.concatenate([u, x]))
        of_update, of_output = self._functions.update.jacobian(point), self._functions.command_jacobian(point)
        return of_update[:, n:], of_update[:, :n], of_output[:, n:], of_output[:, :n]

    def _describe(self) -> str:
        design = self._design
        notes = [
            f"Feedback of degree {self.degree}" if design.core.has_degree else "Feedback",
            *design.law.notes(self.output_labels),
        ]
        notes += notes_around_law(design, self.output_labels)
        if design.problem.origin.is_shifted:
            notes.append(f"about xeq = {np.array2string(self.xeq, threshold=10)} and ueq = {self.ueq}")
        if not isinstance(design.core, SeriesLaw) or design.block.nreferences:
            return ", ".join(notes)
        return f"{', '.join(notes)}:\n{feedback_polynomial(design)}"


_KINDS = [Controller]
_Kind = TypeVar("_Kind", bound=type[Controller])


def controller_kind(kind: _Kind) -> _Kind:
    """Register a subclass for the designs that it `_suits`, ahead of those registered before it."""
    _KINDS.append(kind)
    return kind


# A public class cannot have members for the package alone, so these functions are its way in and out.


def controller_for(design: Design, **names: Any) -> Controller:
    """The controller of a design, under the plant's labels unless `names` gives others.

    One with an observer or a set-point has signals of its own, so `names` must label those.
    """
    kind = next(each for each in reversed(_KINDS) if each._suits(design))
    ctrl = kind.__new__(kind)
    ctrl._design = design

    problem = design.problem
    measured, driven = problem.model.output_labels, problem.model.input_labels
    if design.is_absolute:
        measured, driven = problem.origin.outputs, problem.origin.inputs
    labels = {
        "inputs": measured,
        "outputs": [driven[j] for j in problem.controls],
        "states": list(design.variables[problem.n :]),
    } | names
    # A static, continuous law has no timebase of its own.
    dt = problem.dt if labels["states"] or problem.is_discrete else None
    control.NonlinearIOSystem.__init__(ctrl, ctrl._update, ctrl._output, dt=dt, **labels)
    return ctrl


def design_of(ctrl: Any, name: str = "ctrl") -> Design:
    if not isinstance(ctrl, Controller):
        raise control.ControlArgument(f"{name} must be a controller from pqr(), not a {type(ctrl).__name__}")
    return ctrl._design


def wrapped(ctrl: Controller, kind: type[Wrapper], *settings: Any, states: Sequence[str] = ()) -> Controller:
    """The controller with the wrapper ``kind(inner, *settings)``, whose own states have these labels."""
    design = ctrl._design.wrapped(kind, *settings)
    labels = state_labels_for(design, ctrl, {kind.kind: states} if states else {})
    return controller_for(
        design, name=chosen_name(ctrl), inputs=ctrl.input_labels, outputs=ctrl.output_labels, states=labels
    )


def derived(ctrl: Controller, design: Design) -> Controller:
    """The controller of another design, which keeps the labels of `ctrl` and a name that the user chose."""
    labels = {"inputs": ctrl.input_labels, "outputs": ctrl.output_labels, "states": state_labels_for(design, ctrl)}
    return controller_for(design, name=chosen_name(ctrl), **labels)


def state_labels_for(design: Design, ctrl: Controller, given: Mapping[str, Sequence[str]] | None = None) -> list[str]:
    """Names for a design's states. Each wrapper's are those `given` for its kind, or those in `ctrl`, or its own."""
    named = list(zip(ctrl._design.block.owners, ctrl.state_labels))
    labels = {}
    for wrapper in design.wrappers:
        in_ctrl = [label for owner, label in named if owner == wrapper.kind]
        labels[wrapper.kind] = iter((given or {}).get(wrapper.kind) or in_ctrl or wrapper.own_labels)
    return [next(labels[owner]) for owner in design.block.owners]


def loop_of(ctrl: Controller, scenario: Scenario) -> ClosedLoop:
    return ClosedLoop(design_of(ctrl), scenario, ctrl.state_labels)


def truncated(design: Design, degree: Any) -> Design:
    degree = arguments.as_degree(degree)
    if degree > design.degree:
        raise ValueError(f"degree {degree} is above this design's {design.degree}; call pqr with degree={degree}")
    return design.truncate(degree)


def chosen_name(ctrl: Controller) -> str | None:
    """The controller's name, or None if python-control made that up."""
    return None if ctrl._generic_name_check() else ctrl.name


def notes_around_law(design: Design, outputs: list[str]) -> list[str]:
    notes = []
    if design.problem.gamma is not None:
        notes.append(f"for gamma = {design.problem.gamma:g}")
    if design.problem.discount:
        notes.append(f"for discount = {design.problem.discount:g}")
    notes += design.block.notes(outputs)
    if unfiltered := design.unfiltered_bounds:
        notes.append(f"with no safety filter for {', '.join(unfiltered)}, whose bounds it may break")
    return notes


def feedback_polynomial(design: Design) -> Polynomial:
    assert isinstance(design.core, SeriesLaw)
    inputs = design.problem.model.input_labels
    prefix = "rate_of_" * design.problem.weighs_rate
    return labelled(design.core.series, design.variables, [prefix + inputs[j] for j in design.problem.controls])
