"""The python-control face of a design: its law and its own states."""

from collections.abc import Iterator
from typing import Any, Self, cast

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array, read_only
from .._algebra.polynomial import Polynomial, as_points, labelled
from .._display.refinement import RefinementReport, report_from
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._laws.design import Design
from .._laws.guarded import GuardedLaw
from .._laws.refined import RefinedLaw
from .._laws.series import SeriesLaw
from .._problem import arguments
from .._problem.base import ExactSystem
from .._problem.plant import GivesInput
from .._runtime.locks import cached_property
from .._simulation.loop import Loop
from .._simulation.scenario import Scenario
from .._simulation.system import LoopSystem


class Controller(ExactSystem, GivesInput):
    """State feedback as a ``control.NonlinearIOSystem``: the plant's state in, its input u out.

    Controllers come from `pqr`, `guard`, `limit`, `refine` and `load`, and are not built directly. The output is u
    itself, so close the loop with ``sign=1``. With integral action, the integrators z are the
    controller's states.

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
        raise control.ControlArgument("a controller comes from pqr(), guard(), limit() or load()")

    @property
    def K(self) -> Array:
        """The LQR gain of the linearised problem: u = −Kx + higher terms."""
        return read_only(self._design.linear.K)

    @property
    def S(self) -> Any:
        """The Riccati solution: v = xᵀSx + higher terms. On the sparse route, a ``LinearOperator`` of low rank."""
        S = self._design.linear.S
        return read_only(S) if isinstance(S, np.ndarray) else S

    @property
    def E(self) -> Array:
        """The poles of the linearised loop, sorted: none for states left out, and on the sparse route the slowest."""
        return read_only(self._design.linear.E)

    @property
    def value(self) -> Polynomial:
        """The series of the optimal cost to go, in deviations from `xeq`."""
        return self._value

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
        return read_only(self._design.problem.rest_input)

    @property
    def limits(self) -> Array | None:
        """The lower and upper limits of the output, as the rows of a 2 × m array, or None."""
        limits = self._design.limits
        return None if limits is None else read_only(limits)

    def __call__(self, x: ArrayLike, params: Any = None, squeeze: bool | None = None) -> Array:
        """Evaluate u at a point (n,) or a batch (n, k). With integrators, x is [x; z]."""
        u = self._design.law(as_points(x, self.ninputs + self.nstates, control.ControlDimension))
        return u.squeeze() if squeeze else u

    def __iter__(self) -> Iterator[Any]:
        """Unpack as ``ctrl, value, poles``, in the manner of ``K, S, E = lqr(…)``."""
        return iter((self, self.value, self.E))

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
        return controller_for(design, name=_chosen_name(self), states=self.state_labels)

    def closed_loop(
        self, plant: Any = None, *, sample_time: float | None = None, params: Any = None, name: str | None = None
    ) -> control.NonlinearIOSystem:
        """The plant and the controller as one fast system, with the state fed back.

        Parameters
        ----------
        plant : NonlinearIOSystem, optional
            The true plant, in its own coordinates. The default is the polynomial model, in deviations.
        sample_time : float, optional
            Hold u for this long between samples. The loop is then a discrete-time system. The default
            is the design's own, if it has one.
        params : dict, optional
            Parameter values for the plant.
        name : str, optional
            The loop's system name.

        Returns
        -------
        NonlinearIOSystem
            Its states and outputs are the plant's states, then any integrators. Its inputs ``d`` are added
            to the plant's. Its method ``jacobian(t, x)`` suits the ``jac`` of a stiff integrator.
        """
        return LoopSystem(loop_of(self, Scenario(plant, params, sample_time)), name)

    @cached_property
    def _value(self) -> Polynomial:
        return labelled(self._design.value, self._design.variables, "v")

    @cached_property
    def _state_update(self) -> Function:
        return state_update(self._design)

    def _output(self, t: float, s: ArrayLike, x: ArrayLike, params: Any) -> Array:
        return self(self._joined(x, s))

    def _update(self, t: float, s: ArrayLike, x: ArrayLike, params: Any) -> Array:
        if not self.nstates:
            return np.zeros(0)
        return self._state_update(as_points(self._joined(x, s), self.ninputs + self.nstates, control.ControlDimension))

    def _joined(self, x: ArrayLike, s: ArrayLike) -> Array:
        return np.concatenate([np.ravel(x), np.ravel(s)]) if self.nstates else np.ravel(x)

    def _derivatives(self, x: Array, u: Array, t: float, params: Any) -> tuple[Array, Array, Array, Array]:
        # To python-control, the plant's state is this system's input u.
        n, point = self.ninputs, np.concatenate([u, x])
        of_update, of_output = self._state_update.jacobian(point), self._design.law.jacobian(point)
        return of_update[:, n:], of_update[:, :n], of_output[:, n:], of_output[:, :n]

    def _describe(self) -> str:
        design = self._design
        notes = [f"Feedback of degree {self.degree}", *design.law.notes(self.output_labels)]
        if design.problem.origin.is_shifted:
            notes.append(f"about xeq = {np.array2string(self.xeq, threshold=10)} and ueq = {self.ueq}")
        if not isinstance(design.core, SeriesLaw):
            return ", ".join(notes)
        return f"{', '.join(notes)}:\n{_feedback_polynomial(design)}"


class PolynomialController(Controller):
    """The controller that `pqr` returns: its output is the polynomial `law`.

    See Also
    --------
    Controller : Its other members.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}).law
    u[0] = -x[0] - x[0]^3
    """

    @property
    def law(self) -> Polynomial:
        """The feedback u = k(x)."""
        return self._law

    @cached_property
    def _law(self) -> Polynomial:
        return _feedback_polynomial(self._design)


class GuardedController(Controller):
    """The controller that `guard` returns.

    See Also
    --------
    Controller : Its other members.

    Examples
    --------
    >>> from pqr_control import guard, pqr
    >>> guarded = guard(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[-1]]}))
    >>> guarded([10]).round(), guarded.unguarded([10])
    (array([-10.]), array([990.]))
    """

    @property
    def unguarded(self) -> Controller:
        """The same controller without its guard."""
        return derived(self, self._design.without(GuardedLaw))


class RefinedController(Controller):
    """The controller that `refine` returns.

    See Also
    --------
    Controller : Its other members.

    Examples
    --------
    >>> from pqr_control import pqr, refine
    >>> refine(pqr([[0]], [[1]], 1, 1), 10, box=2).report.starts.shape
    (1, 100)
    """

    @property
    def report(self) -> RefinementReport:
        """How far it is from the optimum, on starts that it was not fitted to."""
        design = self._design
        assert isinstance(design.core, RefinedLaw)
        return report_from(design.core.findings, design.degree, design.in_deviations().limits)


# A public class cannot have members for the package alone, so these functions are its way in and out.


def controller_for(design: Design, **names: Any) -> Controller:
    """The controller of a design, under the plant's labels unless `names` gives others."""
    kind = Controller
    if design.layer(GuardedLaw) is not None:
        kind = GuardedController
    elif isinstance(design.core, RefinedLaw):
        kind = RefinedController
    elif isinstance(design.law, SeriesLaw):
        kind = PolynomialController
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
    }
    # A static, continuous law has no timebase of its own.
    dt = problem.dt if problem.own_states.size or problem.is_discrete else None
    control.NonlinearIOSystem.__init__(ctrl, ctrl._update, ctrl._output, dt=dt, **(labels | names))
    return ctrl


def design_of(ctrl: Any, name: str = "ctrl") -> Design:
    if not isinstance(ctrl, Controller):
        raise control.ControlArgument(f"{name} must be a controller from pqr(), not a {type(ctrl).__name__}")
    return ctrl._design


def derived(ctrl: Controller, design: Design) -> Controller:
    """The controller of another design, which keeps the labels of `ctrl` and a name that the user chose."""
    labels = {"inputs": ctrl.input_labels, "outputs": ctrl.output_labels, "states": ctrl.state_labels}
    return controller_for(design, name=_chosen_name(ctrl), **labels)


def loop_of(ctrl: Controller, scenario: Scenario) -> Loop:
    return Loop(design_of(ctrl), scenario, ctrl.state_labels)


def truncated(design: Design, degree: Any) -> Design:
    degree = arguments.as_degree(degree)
    if degree > design.degree:
        raise ValueError(f"degree {degree} is above this design's {design.degree}; call pqr with degree={degree}")
    return design.truncate(degree)


def state_update(design: Design) -> Function:
    """From [x; s], in the controller's coordinates, to ṡ; or in discrete time to the next s."""
    problem = design.problem

    def formula(state: Expression) -> Expression:
        x, s = state[: problem.n], state[problem.n :]
        if design.is_absolute:
            x = x - problem.origin.xeq
        # One bad reading must not spoil the states for ever, so they wait for a good one.
        rate = graph.where(graph.all_finite(x), problem.own_states.express_rate(x, s), 0)
        if problem.sample_time is not None:
            return s + problem.sample_time * rate
        return s + rate if problem.is_discrete else rate

    return Function.of(formula, problem.size)


def _chosen_name(ctrl: Controller) -> str | None:
    return None if ctrl._generic_name_check() else ctrl.name


def _feedback_polynomial(design: Design) -> Polynomial:
    assert isinstance(design.core, SeriesLaw)
    inputs = design.problem.model.input_labels
    return labelled(design.core.series, design.variables, [inputs[j] for j in design.problem.controls])
