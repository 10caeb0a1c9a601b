"""The user's plant through its trace, which takes batches and has an exact Jacobian."""

from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.rounding import rounding_allowance
from .._problem.tracing import Trace, UntraceableError, kept_state, trace_system
from .plants import CalledPlant

# The trace may differ from a plain call by what this relative change in an argument would cause.
_TOLERANCE = 1e-9
# An incomplete trace that leaves more than this share of the points to plain calls is no gain.
_MOST_GAPS = 0.25
_LOGGED_BATCHES = 32


class Points(NamedTuple):
    """Arguments of the plant in its own coordinates, with a column for each point."""

    t: Array  # (1, k)
    x: Array
    u: Array

    @classmethod
    def joined(cls, parts: "list[Points]") -> "Points":
        return cls(*map(np.hstack, zip(*parts)))

    def columns(self, which: Array) -> "Points":
        return Points(*(rows[:, which] for rows in self))

    def sample(self, count: int) -> "Points":
        """The points at which an argument is at its least or its greatest, and then `count` others. All are finite."""
        finite = self.columns(np.isfinite(np.vstack(self)).all(axis=0))
        stacked = np.vstack(finite)
        if not stacked.size:
            return finite
        extremes = np.union1d(stacked.argmin(axis=1), stacked.argmax(axis=1))[:count]
        others = np.random.default_rng(0).permutation(stacked.shape[1])[:count]
        return finite.columns(np.concatenate([extremes, others]))


class TracedPlant(CalledPlant):
    """Where the trace has no finite rate, a plain call decides, so that errors come out as they would without it.

    Trust it only after `check`.
    """

    is_vectorized = True

    def __init__(self, plant: CalledPlant, trace: Trace) -> None:
        super().__init__(plant.system, plant.xeq, plant.ueq, plant.params)
        self.trace = trace
        self.may_depend_on_time = trace.depends_on(0) or not trace.is_complete

    def rate(self, t: Any, x: Array, u: Array) -> Array:
        if x.ndim == 1:
            rate = self.trace(np.array([t], float), x, u)
            return rate if np.isfinite(rate).all() else super().rate(t, x, u)
        times = np.asarray(t, float).reshape(1, -1)
        rates = self.trace(times, x, u)
        is_finite = np.isfinite(rates)
        if not is_finite.all():
            gaps = ~is_finite.all(axis=0) & np.isfinite(x).all(axis=0)
            rates[:, gaps] = super().rate(np.broadcast_to(times[0], gaps.shape)[gaps], x[:, gaps], u[:, gaps])
        return rates

    def jacobian(self, t: float, x: Array, u: Array) -> Array | None:
        point = np.array([t], float), x, u
        # On a switch, the slope of one branch may say nothing of the plant, as with friction at rest.
        if self.trace.is_on_a_switch(*point) or not np.isfinite(self.trace(*point)).all():
            return None
        slopes = np.hstack([self.trace.jacobian(*point, of=1), self.trace.jacobian(*point, of=2)])
        return slopes if np.isfinite(slopes).all() else None

    def untraced(self) -> CalledPlant:
        return CalledPlant(self.system, self.xeq, self.ueq, self.params)

    def express(self, t: Expression, x: Expression, u: Expression) -> Expression:
        return self.trace.express(t, x, u)

    @np.errstate(all="ignore")
    def check(self, points: Points, most_gaps: float = _MOST_GAPS) -> None:
        """Raise `UntraceableError` unless plain calls agree with the trace at these points."""
        rates = self.trace(*points)
        is_covered = np.isfinite(rates).all(axis=0)
        if not self.trace.is_complete and (~is_covered).sum() > most_gaps * is_covered.size:
            raise UntraceableError("it often takes branches that could not be followed, as an inner solver does")
        sizes = np.median(np.abs(np.vstack(points)), axis=1) if is_covered.any() else np.zeros(0)
        # State that the plant keeps must act from call to call, to be noticed, and is put back only at the end.
        with kept_state(self.system, self.params):
            for column in np.flatnonzero(is_covered):
                self._check_at(Points(*(rows[:, column] for rows in points)), rates[:, column], sizes)

    def _check_at(self, point: Points, traced: Array, sizes: Array) -> None:
        try:
            plain = self._call(float(point.t[0]), point.x, point.u)
        except OverflowError:  # Far out, Python's floats raise where NumPy's pass through infinity.
            return
        except Exception as error:
            raise UntraceableError(f"it raises {error!r} {_place(point)}, and its trace does not") from None
        if not is_within_rounding(self.trace, point, traced, plain, sizes):
            raise UntraceableError(
                f"its trace differs from a plain call {_place(point)}. It may be random, keep state between "
                "calls, or look at the types of its arguments"
            )


class LoggedPlant(TracedPlant):
    """One that remembers where it was called, at calls spread evenly over its life. It serves one job."""

    def __init__(self, plant: TracedPlant) -> None:
        super().__init__(plant, plant.trace)
        self._log: list[Points] = []
        self._calls, self._stride = 0, 1

    def rate(self, t: Any, x: Array, u: Array) -> Array:
        if self._calls % self._stride == 0:
            states, inputs = np.array(x).reshape(len(x), -1), np.array(u).reshape(len(u), -1)
            self._log.append(Points(np.full((1, states.shape[1]), t), states, inputs))
            if len(self._log) == 2 * _LOGGED_BATCHES:
                self._log, self._stride = self._log[::2], 2 * self._stride
        self._calls += 1
        return super().rate(t, x, u)

    def visited(self, count: int) -> Points:
        return Points.joined(self._log).sample(count)


def is_within_rounding(function: Function, point: tuple[Array, ...], traced: Array, plain: Array, sizes: Array) -> bool:
    """Whether two values of a function agree. `sizes` are typical of its arguments, stacked."""
    excess = np.abs(traced - plain) - _TOLERANCE * np.abs(traced)
    if (excess <= 0).all():
        return True
    # Terms may have cancelled, so see how much the value moves with each argument.
    stacked = np.concatenate(point)
    nudges = np.diag(_TOLERANCE * (np.abs(stacked) + sizes))
    nudged = np.split(stacked[:, None] + np.hstack([nudges, -nudges]), np.cumsum([len(rows) for rows in point[:-1]]))
    changes = np.nan_to_num(np.abs(function(*nudged) - traced[:, None]), nan=0)
    excess -= changes.sum(axis=1)
    # Near rest, what cancels may be constants, which no argument moves.
    return bool((excess <= 0).all() or (excess <= rounding_allowance(function, point)).all())


def traced_near(plant: CalledPlant, t: float, x: Array, u: Array, sizes: Array) -> TracedPlant | None:
    """The plant's trace on the branches that it takes at one point, if that holds all round the point.

    `sizes` are typical of x and u, stacked.
    """
    centre = np.concatenate([x, u])
    steps = 1e-6 * (np.abs(centre) + sizes)[:, None] * np.random.default_rng(0).uniform(-1, 1, (len(centre), 2))
    around = centre[:, None] + np.hstack([steps, -steps])
    try:
        traced = TracedPlant(plant, trace_system(plant.system, plant.params, centre, t, explores=False))
        traced.check(Points(np.full((1, 4), float(t)), around[: len(x)], around[len(x) :]), most_gaps=0)
    except UntraceableError:
        return None
    return traced


def _place(point: Points) -> str:
    state, inputs = (np.array2string(rows, precision=4, threshold=8) for rows in (point.x, point.u))
    return f"at t = {point.t[0]:.4g}, x = {state}, u = {inputs}"
