"""The controllers that have further members. A design gets the last class in this file that suits it."""

from collections.abc import Mapping
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra import forms
from .._algebra.arrays import Array, read_only
from .._algebra.polynomial import Polynomial, labelled
from .._algebra.series import MappedSeries
from .._blocks.angle_wrapping import AngleWrapping
from .._blocks.design import Design
from .._blocks.feedforward import Feedforward
from .._blocks.input_state import InputState
from .._blocks.integral_action import IntegralAction
from .._blocks.one_set_point import design_at
from .._blocks.reference_generator import ReferenceGenerator
from .._blocks.saturation import Saturation
from .._display.refinement import RefinementReport, report_from
from .._laws.refined import RefinedLaw
from .._laws.series import SeriesLaw
from .._problem import arguments
from .._problem.plant_choice import limits_of_plant
from .._runtime.locks import cached_property
from .._runtime.notices import warn
from .._tracking.timetable import Timetable
from .controller import Controller, chosen_name, controller_for, controller_kind, derived, feedback_polynomial

# The wrappers that leave a controller its polynomial law.
_OF_PQR = IntegralAction, Feedforward, InputState, AngleWrapping


@controller_kind
class PolynomialController(Controller):
    """The controller that `pqr` returns: its output is the polynomial `law`, within any ``ctrlrange`` of MuJoCo's.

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
        """The feedback u = k(x). With ``rate_weight`` it is the rate of u. Any ``angles`` are wrapped first."""
        return self._law

    @cached_property
    def _law(self) -> Polynomial:
        return feedback_polynomial(self._design)

    @staticmethod
    def _suits(design: Design) -> bool:
        own_limits = limits_of_plant(design.problem)  # `pqr` applies these itself.
        has_own_limits = (
            own_limits is not None and design.limits is not None and np.array_equal(design.limits, own_limits)
        )
        kinds = (*_OF_PQR, Saturation) if has_own_limits else _OF_PQR
        is_as_from_pqr = not design.is_absolute and all(isinstance(each, kinds) for each in design.wrappers)
        return is_as_from_pqr and isinstance(design.core, SeriesLaw)


@controller_kind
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
        block, core = design.in_deviations().block, design.core
        return report_from(core.test_results, design.degree, block, core.tested_on, design.unfiltered_bounds)

    @staticmethod
    def _suits(design: Design) -> bool:
        # A report says nothing of an observer.
        return isinstance(design.core, RefinedLaw) and bool(design.core.test_results) and design.block.reads_state


@controller_kind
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
        return derived(self, self._design.unguarded())

    @staticmethod
    def _suits(design: Design) -> bool:
        return design.is_guarded


@controller_kind
class TrackingController(Controller):
    """The controller that `track` returns. Its inputs are what is measured, and then the set-point r.

    `K`, `S`, `E`, `value`, `xeq` and `ueq` are those of the design's own operating point.

    See Also
    --------
    Controller : Its other members.

    Examples
    --------
    >>> from pqr_control import closed_loop_response, pqr, track
    >>> tracker = track(pqr([[-1]], [[1]], 1, 1), [0])
    >>> tracker.at(2).ueq, closed_loop_response(tracker.at(2), 10, [-2]).outcome
    (array([2.]), 'converged')
    """

    def at(self, r: ArrayLike) -> Controller:
        """An ordinary controller for one set-point, with the same feedback and limits.

        Parameters
        ----------
        r : array_like
            The set-point. With an exosystem, it must be one that stays constant.

        Returns
        -------
        Controller
            Its operating point is the equilibrium of r, and analyses charge it
            the cost about that point. An observer's estimate starts there too, where the tracker's starts at the
            design's operating point; so behind an observer, simulate a change of set-point with
            ``closed_loop_response(tracker, …, r=)``.

        Raises
        ------
        ValueError
            If r has no equilibrium, or needs an input beyond the limits, or the loop would be unstable there.
        """
        labels = {"inputs": self.input_labels[: self._functions.nmeasured]}
        labels |= {"outputs": self.output_labels, "states": self.state_labels}
        return controller_for(at_set_point(self, r), name=chosen_name(self), **labels)

    def _as_points(self, x: ArrayLike) -> Array:
        points = super()._as_points(x)
        if refusal := self._functions.block.refusal(points[self._functions.nmeasured : self.ninputs]):
            if not np.isfinite(points[: self.ninputs]).any():  # An interconnection spreads one NaN to every signal.
                refusal = "no input of the tracker is finite: the plant's state has blown up or left its domain"
            raise ValueError(refusal)
        return points

    def _output(self, t: float, s: ArrayLike, x: ArrayLike, params: Any) -> Array:
        point = super()._as_points(self._joined(x, s))
        r = point[self._functions.nmeasured : self.ninputs]
        if r.any():
            return self(point)
        # python-control works out a loop's signals in passes, which start from zeros. So this r may not be meant.
        if point[: self.ninputs].any() and (refusal := self._functions.block.refusal(r)):
            warn(f"{refusal.rstrip('.')}. The controller aims at its operating point instead. Is r connected?")
        return self._functions.command_at(point)

    @staticmethod
    def _suits(design: Design) -> bool:
        return design.block.nreferences > 0


@controller_kind
class _RefinedTracker(TrackingController, RefinedController):
    """The controller that `refine` returns for a tracker."""

    @staticmethod
    def _suits(design: Design) -> bool:
        return TrackingController._suits(design) and RefinedController._suits(design)


@controller_kind
class ScheduledController(TrackingController):
    """The controller that `schedule` returns. Its inputs are what is measured, any set-point, and the parameters.

    `K`, `S`, `E`, `value`, `xeq` and `ueq` are those of the design's own values, or of the nearest in the ranges.

    See Also
    --------
    Controller : Its other members.

    Examples
    --------
    >>> from pqr_control import pqr, schedule
    >>> plant = control.nlsys(lambda t, x, u, params: u - params["load"], states=1, inputs=1, params={"load": 0})
    >>> schedule(pqr(plant, 1, 1), {"load": (-5, 5)}).at({"load": 2}).ueq
    array([2.])
    """

    def at(self, params: Any, r: ArrayLike | None = None) -> Controller:  # type: ignore[override]
        """An ordinary controller for some values of the parameters, with the same feedback and limits.

        Parameters
        ----------
        params : dict
            A value for each parameter of the schedule.
        r : array_like, optional
            The set-point, if it is a tracker too. The default is that of the design's operating point.

        Returns
        -------
        Controller
            Its operating point is the equilibrium for those values, and its `plant` has them.

        Raises
        ------
        ValueError
            If a value is outside its range.
        """
        tracking, schedule = self._design.law.tracking, self._design.schedule
        assert tracking is not None and schedule is not None
        if not isinstance(params, Mapping) or set(params) != set(schedule.names):
            raise control.ControlArgument(
                f"at needs a dict with a value for each of {list(schedule.names)}, not {params!r}"
            )
        if r is not None and not tracking.ntracked:
            raise ValueError("r is the set-point of a controller from track(), and ctrl has none")
        values = [arguments.real_vector(params[name], f"params[{name!r}]", 1) for name in schedule.names]
        tracked = tracking.r0[: tracking.ntracked] if r is None else arguments.real_vector(r, "r", tracking.ntracked)
        return super().at(np.concatenate([tracked, *values]))

    @staticmethod
    def _suits(design: Design) -> bool:
        return design.schedule is not None


@controller_kind
class _RefinedSchedule(ScheduledController, RefinedController):
    """The controller that `refine` returns for a scheduled one."""

    @staticmethod
    def _suits(design: Design) -> bool:
        return ScheduledController._suits(design) and RefinedController._suits(design)


@controller_kind
class TimeVaryingController(Controller):
    """The controller that `follow` returns, and `pqr` for a finite horizon. It reads the time, as any ``nlsys`` does.

    `K`, `S` and `value` are those at the beginning, in the errors from the path.

    See Also
    --------
    Controller : Its other members.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> ctrl = pqr([[0]], [[1]], 1, 1, horizon=2)
    >>> ctrl([1], t=1.5).round(5), ctrl.K.round(5)  # The gain is tanh(2 − t).
    (array([-0.46212]), array([[0.96403]]))
    """

    @property
    def K(self) -> Array:
        """The gain at the beginning: u = −Kx + higher terms."""
        return read_only(self._timetable.first_gain)

    @property
    def S(self) -> Any:
        """The solution of the Riccati equation at the beginning: v = xᵀSx + higher terms."""
        to_z, n = self._timetable.to_z, len(self._timetable.to_z)
        return read_only(to_z.T @ forms.to_kronecker(self._timetable.value[2][0], n, 2).reshape(n, n) @ to_z)

    @property
    def E(self) -> Array:
        """The poles under the law that takes over at the end. There are none if no such law does."""
        return super().E if self._timetable.hands_over else np.zeros(0, complex)

    def __call__(
        self, x: ArrayLike, params: Any = None, squeeze: bool | None = None, *, t: ArrayLike | None = None
    ) -> Array:
        """Evaluate u at a point or a batch, at the time t or at one for each column. The default is the beginning."""
        u = self._functions.command_at(self._with_time(self._timetable.begin if t is None else t, self._as_points(x)))
        return u.squeeze() if squeeze else u

    @property
    def _timetable(self) -> Timetable:
        assert self._design.law.timetable is not None
        return self._design.law.timetable

    @cached_property
    def _value(self) -> Polynomial:
        series = MappedSeries({}, self._timetable.value, self._timetable.to_z, 1)
        return labelled(series, self._design.variables, "v")

    def _with_time(self, t: Any, points: Array) -> Array:
        times = arguments.real_array(t, "t")
        if times.size not in (1, points[0].size):
            raise control.ControlDimension(f"t must be one time, or one for each column of x, not {times.size}")
        row = np.broadcast_to(times.ravel(), points[0].size).reshape(1, *points.shape[1:])
        return np.concatenate([points[: self.ninputs], row, points[self.ninputs :]])

    def _output(self, t: float, s: ArrayLike, x: ArrayLike, params: Any) -> Array:
        return self(self._joined(x, s), t=t)

    def _update(self, t: float, s: ArrayLike, x: ArrayLike, params: Any) -> Array:
        if not self.nstates:
            return np.zeros(0)
        return self._functions.update_at(self._with_time(t, self._as_points(self._joined(x, s))))

    def _derivatives(self, x: Array, u: Array, t: float, params: Any) -> tuple[Array, Array, Array, Array]:
        n, point = self.ninputs, self._with_time(t, self._as_points(np.concatenate([u, x])))
        of_update, of_output = self._functions.update.jacobian(point), self._functions.command_jacobian(point)
        return of_update[:, n + 1 :], of_update[:, :n], of_output[:, n + 1 :], of_output[:, :n]

    @staticmethod
    def _suits(design: Design) -> bool:
        return design.block.reads_time


def at_set_point(ctrl: Controller, r: ArrayLike) -> Design:
    """The design of a tracker as an ordinary one, about the equilibrium of r."""
    block = ctrl._functions.block
    assert isinstance(block, ReferenceGenerator)
    tracking = block.tracking
    r = arguments.real_vector(r, "r", tracking.nreferences)
    if not tracking.stands_still(r):
        raise ValueError(f"r = {r} moves under the exosystem, and at() is for a constant set-point")
    if refusal := block.refusal(r):
        raise ValueError(refusal)
    return design_at(ctrl._design, *block.equilibrium_of(r))
