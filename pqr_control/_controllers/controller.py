"""Controllers: a design, with or without a guard, limits and an operating point."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array, column, read_only
from .._algebra.formula import abridged
from .._algebra.polynomial import Polynomial, as_points
from .._laws.guarded import Fade
from .._problem import arguments
from .._problem.base import ExactSystem
from .._problem.design import Design
from .._simulation.loop import Loop, LoopSystem


class Options(NamedTuple):
    """What stands between a design's law and the controller's output, in the order applied."""

    max_gain: float | None = None  # of the guard, if there is one
    is_absolute: bool = False
    limits: Array | None = None  # 2 × m, on the output


class Controller(ExactSystem):
    """State feedback as a ``control.NonlinearIOSystem``: the plant's state in, its input u out.

    Controllers come from `pqr`, `guard`, `limit` and `load`, and are not built directly. The output is u
    itself, so close the loop with ``sign=1``. With integral action, the integrators z are the
    controller's states.
    """

    _outputs_u = True
    _design: Design
    _options: Options

    def __init__(self) -> None:
        raise control.ControlArgument("a controller comes from pqr(), guard(), limit() or load()")

    @classmethod
    def _create(cls, design: Design, options: Options = Options(), **names: Any) -> Self:  # noqa: B008
        self = cls.__new__(cls)
        self._design, self._options = design, options
        self._fade = None if options.max_gain is None else Fade(design, options.max_gain)
        model, (q, n) = design.model, design.integrators.shape
        origin = model._origin
        self._is_offset = options.is_absolute and origin.is_shifted
        self._xeq = np.concatenate([origin.xeq, np.zeros(q)])
        labels = {
            "inputs": origin.outputs if options.is_absolute else model.output_labels,
            "outputs": origin.inputs if options.is_absolute else model.input_labels,
            "states": list(design.law._variables[n:]),
        }
        dt = model.dt if q or design.discrete else None
        control.NonlinearIOSystem.__init__(self, self._update, self._output, dt=dt, **(labels | names))
        return self

    @property
    def K(self) -> Array:
        """The LQR gain of the linearised problem: u = −Kx + higher terms."""
        return read_only(self._design.K)

    @property
    def S(self) -> Array:
        """The Riccati solution: v = xᵀSx + higher terms."""
        return read_only(self._design.S)

    @property
    def E(self) -> Array:
        """The poles of the linearised loop, sorted."""
        return read_only(self._design.E)

    @property
    def value(self) -> Polynomial:
        """The series of the optimal cost to go, in deviations from `xeq`."""
        return self._design.value

    @property
    def degree(self) -> int:
        """The degree of the design."""
        return self._design.degree

    @property
    def xeq(self) -> Array:
        """The true plant's state at the operating point."""
        return self._design.model.xeq

    @property
    def ueq(self) -> Array:
        """The true plant's input at the operating point."""
        return self._design.model.ueq

    @property
    def limits(self) -> Array | None:
        """The lower and upper limits of the output, as the rows of a 2 × m array, or None."""
        return None if self._options.limits is None else read_only(self._options.limits)

    def __call__(self, x: ArrayLike, params: Any = None, squeeze: bool | None = None) -> Array:
        """Evaluate u at a point (n,) or a batch (n, k). With integrators, x is [x; z]."""
        u = self._evaluate(as_points(x, len(self._xeq), control.ControlDimension))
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
            Of the same kind, with the same guard and limits.
        """
        degree = arguments.as_degree(degree)
        if degree > self.degree:
            raise ValueError(f"degree {degree} is above this design's {self.degree}; call pqr with degree={degree}")
        return self._create(self._design.truncate(degree), self._options, **self._names)

    def absolute(self) -> "Controller":
        """The controller ``u = ueq + k(x − xeq)``, under the true plant's labels.

        Returns
        -------
        Controller
            It works in the true plant's coordinates, where this one works in deviations. Unless the
            operating point is zero, it has no ``law``.
        """
        origin, options = self._design.model._origin, self._options
        if options.is_absolute or not origin.is_shifted:
            return self._with(options)
        limits = None if options.limits is None else options.limits + origin.ueq
        return controller_for(
            self._design, Options(options.max_gain, True, limits), name=self._names["name"], states=self.state_labels
        )

    def closed_loop(
        self, plant: Any = None, *, sample_time: float | None = None, params: Any = None, name: str | None = None
    ) -> control.NonlinearIOSystem:
        """The plant and the controller as one fast system, with the state fed back.

        Parameters
        ----------
        plant : NonlinearIOSystem, optional
            The true plant, in its own coordinates. The default is the polynomial model, in deviations.
        sample_time : float, optional
            Hold u for this long between samples. The loop is then a discrete-time system.
        params : dict, optional
            Parameter values for the plant.
        name : str, optional
            The loop's system name.

        Returns
        -------
        NonlinearIOSystem
            Its states and outputs are the plant's states, then any integrators. Its inputs ``d`` are added
            to u. Its method ``jacobian(t, x)`` suits the ``jac`` of a stiff integrator.
        """
        return LoopSystem(self._loop(plant, sample_time, params), name)

    def _loop(self, plant: Any, sample_time: float | None, params: Any) -> Loop:
        law = self
        if self._is_offset:  # A loop works in deviations.
            limits = None if self.limits is None else self.limits - self.ueq
            law = self._create(self._design, Options(self._options.max_gain, False, limits), **self._names)
        return Loop(self._design, law._evaluate, law._jacobian, self.state_labels, plant, sample_time, params)

    @property
    def _names(self) -> dict[str, Any]:
        """What a derived controller keeps: the labels, and a name that the user chose."""
        name = None if self._generic_name_check() else self.name
        return {"name": name, "inputs": self.input_labels, "outputs": self.output_labels, "states": self.state_labels}

    def _with(self, options: Options) -> "Controller":
        return controller_for(self._design, options, **self._names)

    def _unlimited(self, x: Array) -> Array:
        law = self._fade or self._design.law
        if self._is_offset:
            return law._evaluate(x - column(self._xeq, x)) + column(self._design.model.ueq, x)
        return law._evaluate(x)

    def _evaluate(self, x: Array) -> Array:
        u, limits = self._unlimited(x), self._options.limits
        return u if limits is None else np.minimum(np.maximum(u, column(limits[0], u)), column(limits[1], u))

    def _jacobian(self, x: Array) -> Array:
        law = self._fade or self._design.law
        slopes = law._jacobian(x - column(self._xeq, x) if self._is_offset else x)
        if (limits := self._options.limits) is not None:
            u = self._unlimited(x)
            slopes *= ((u > column(limits[0], u)) & (u < column(limits[1], u)))[:, None]
        return slopes

    def _output(self, t: float, z: ArrayLike, x: ArrayLike, params: Any) -> Array:
        return self(np.concatenate([np.ravel(x), np.ravel(z)]) if self.nstates else np.ravel(x))

    def _update(self, t: float, z: ArrayLike, x: ArrayLike, params: Any) -> Array:
        if not self.nstates:
            return np.zeros(0)
        rate = self._design.integrators @ (np.ravel(x) - self._is_offset * self.xeq)
        return rate + np.ravel(z) if self._design.discrete else rate

    def _derivatives(self, x: Array, u: Array, t: float, params: Any) -> tuple[Array, Array, Array, Array]:
        n, slopes = self.ninputs, self._jacobian(np.concatenate([u, x]))
        return (self._design.discrete * np.eye(self.nstates), self._design.integrators, slopes[:, n:], slopes[:, :n])

    def _describe(self) -> str:
        notes = [f"Feedback of degree {self.degree}"]
        if 0 < (r := len(self._design.law._map)) < len(self._xeq):
            notes.append(f"with higher terms in {r} coordinates")
        if self._fade:
            notes.append("guarded")
        if (limits := self._options.limits) is not None:
            notes.append(f"limited to {limits[0]} <= [{abridged(self.output_labels)}] <= {limits[1]}")
        if self._design.model._origin.is_shifted:
            notes.append(f"about xeq = {np.array2string(self.xeq, threshold=10)} and ueq = {self.ueq}")
        return f"{', '.join(notes)}:\n{self._design.law}"


class PolynomialController(Controller):
    """The controller that `pqr` returns: its output is the polynomial `law`."""

    @property
    def law(self) -> Polynomial:
        """The feedback u = k(x)."""
        return self._design.law


class GuardedController(Controller):
    """The controller that `guard` returns."""

    @property
    def unguarded(self) -> Controller:
        """The same controller without its guard."""
        return self._with(self._options._replace(max_gain=None))


def controller_for(design: Design, options: Options, **names: Any) -> Controller:
    if options.max_gain is not None:
        return GuardedController._create(design, options, **names)
    is_plain = options.limits is None and not options.is_absolute
    return (PolynomialController if is_plain else Controller)._create(design, options, **names)


def as_controller(ctrl: Any) -> Controller:
    if not isinstance(ctrl, Controller):
        raise control.ControlArgument(f"ctrl must be a controller from pqr(), not a {type(ctrl).__name__}")
    return ctrl
