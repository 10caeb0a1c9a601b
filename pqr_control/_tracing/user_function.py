"""A function of the user's: traced, checked against plain calls, or called as it is. All three happen only here."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._algebra.arrays import Array, places_of_extremes
from .._expression.function import Function
from .._expression.rounding import rounding_allowance
from .._expression.symbolic_batch import is_symbolic
from .._runtime.notices import warn
from .branches import Trace
from .recording import UntraceableError
from .user_code import Code, Points

# A trace may differ from a plain call by what this relative change in an argument would cause.
_TOLERANCE = 1e-9
# An incomplete trace that leaves more than this share of the points to plain calls is no gain.
MOST_GAPS = 0.25
# Where a function will be used may not be known. Its trace is then checked at all these multiples of the scales.
_CHECKED_SPANS = np.repeat(np.geomspace(1e-3, 1e2, 6), 16)
_LOGGED_BATCHES, _LOGGED_COLUMNS = 32, 100
# These errors come from a slip in the code, and never from an argument that is out of range.
_SLIPS = (NameError, AttributeError, TypeError, KeyError, ImportError, MemoryError, NotImplementedError, Warning)
_domain_errors: ContextVar[list[str] | None] = ContextVar("domain_errors", default=None)


class CallLog:
    """Some of the points at which a function was evaluated, spread evenly over all of its calls."""

    def __init__(self) -> None:
        self._batches: list[Points] = []
        self._calls, self._spacing = 0, 1

    def add(self, arguments: Callable[[], Points]) -> None:
        """Count one call. Its arguments are worked out only if they are kept."""
        if self._calls % self._spacing == 0:
            columns = [np.array(argument).reshape(len(argument), -1) for argument in arguments()]
            self._batches.append(_thinned(_broadcast(columns)))
            if len(self._batches) == 2 * _LOGGED_BATCHES:
                self._batches, self._spacing = self._batches[::2], 2 * self._spacing
        self._calls += 1

    def sample(self, count: int) -> Points:
        return sample_points(join_points(self._batches), count)


@dataclass(frozen=True, eq=False)
class UserFunction:
    """The user's code as a function of points or batches, which is NaN outside its domain.

    With a `trace`, a batch costs about as much as one point. Where the trace is not finite, a plain call decides,
    so that errors come out as they would without it.
    """

    code: Code
    size: int  # of the result
    nominal: Points  # one point, as vectors, that is in the domain
    trace: Trace | None = None
    log: CallLog | None = None

    def __call__(self, *arguments: Array) -> Array:
        if is_symbolic(*arguments):
            if self.trace is None or not self.trace.is_complete:
                raise TypeError("some of its values come only from calls with numbers")
            return self.trace(*arguments)
        if self.log is not None:
            self.log.add(lambda: arguments)
        if self.trace is None:
            return self._plain(arguments)
        values = self.trace(*arguments)
        is_finite = np.isfinite(values)
        if is_finite.all():
            return values
        if values.ndim == 1:
            return self._plain(arguments)
        points = _broadcast(arguments)
        gaps = ~is_finite.all(axis=0) & np.isfinite(np.vstack(points)).all(axis=0)
        values[:, gaps] = self._plain(_columns(points, gaps))
        return values

    @property
    def takes_batches(self) -> bool:
        """Whether the code has `on_batches`: a quick form for whole batches, which is NaN outside its domain."""
        return getattr(self.code, "on_batches", None) is not None

    def traced(self, points: Points, *, most_gaps: float = MOST_GAPS, explores: bool = True) -> "UserFunction":
        """The same function on its trace, which plain calls at `points` confirm. Raises `UntraceableError`."""
        traced = replace(self, trace=self.code.trace(self.nominal, explores))
        traced.verify(points, most_gaps)
        return traced

    def unchecked_trace(self, t: float) -> Trace | None:
        """A trace for uses in which a wrong one does no harm, or None. The first argument is time, and is at t."""
        try:
            return self.trace or self.code.trace((np.array([t], float), *self.nominal[1:]))
        except UntraceableError:
            return None

    def formula(self, scales: Points) -> Trace:
        """A trace that can stand for the code everywhere, as in a file or in C. Raises `UntraceableError`.

        `scales` are typical deviations of the arguments from `nominal`.
        """
        self(*self.nominal)  # If the code is simply broken, its own error says most.
        trace = self.trace or self.code.trace(self.nominal)
        if not trace.is_complete:
            raise UntraceableError("it has branches that could not be followed, as an inner solver does")
        replace(self, trace=trace).verify(points_around(self.nominal, scales))
        return trace

    @np.errstate(all="ignore")
    def verify(self, points: Points, most_gaps: float = MOST_GAPS) -> None:
        """Raise `UntraceableError` unless plain calls agree with the trace at these points."""
        assert self.trace is not None
        values = self.trace(*points)
        is_covered = np.isfinite(values).all(axis=0)
        if not self.trace.is_complete and (~is_covered).sum() > most_gaps * is_covered.size:
            raise UntraceableError("it often takes branches that could not be followed, as an inner solver does")
        scales = np.median(np.abs(np.vstack(points)), axis=1) if is_covered.any() else np.zeros(0)
        # State that the code keeps must act from call to call, to be noticed, and is put back only at the end.
        with self.code.snapshot():
            for column in np.flatnonzero(is_covered):
                self._verify_at(_columns(points, column), values[:, column], scales)

    def _verify_at(self, point: Points, traced: Array, scales: Array) -> None:
        assert self.trace is not None
        try:
            plain = self.code(*point)
        except OverflowError:  # Far out, Python's floats raise where NumPy's pass through infinity.
            return
        except Exception as error:
            raise UntraceableError(f"it raises {error!r} {self._place(point)}, and its trace does not") from None
        if not _is_within_rounding(self.trace, point, traced, plain, scales):
            raise UntraceableError(
                f"its trace differs from a call with numbers {self._place(point)}. It may be random, keep state "
                "between calls, or look at the types of its arguments"
            )

    def _plain(self, arguments: Points) -> Array:
        if arguments[0].ndim == 1:
            return self._plain_at(arguments)
        if on_batches := getattr(self.code, "on_batches", None):
            return on_batches(*_broadcast(arguments))
        rows = [argument.T for argument in _broadcast(arguments)]
        values = np.empty((self.size, len(rows[0])))
        for column, point in enumerate(zip(*rows)):
            values[:, column] = self._plain_at(point)
        return values

    def _plain_at(self, point: Points) -> Array:
        if np.isfinite(np.concatenate(point).sum()):
            try:
                return self.code(*point)
            except _SLIPS:
                raise
            except Exception as error:
                message = None if isinstance(error, ArithmeticError) else f"{type(error).__name__}: {error}"
            # Code that fails even at the nominal state is at fault, whatever the state. Its error then comes out here.
            names = self.code.argument_names
            self.code(*(given if name == "t" else nominal for name, given, nominal in zip(names, point, self.nominal)))
            if message is not None:
                _report_domain_error(message)
        return np.full(self.size, np.nan)

    def _place(self, point: Points) -> str:
        texts = [
            f"{values[0]:.4g}" if name == "t" else np.array2string(values, precision=4, threshold=8)
            for name, values in zip(self.code.argument_names, point)
        ]
        return "at " + ", ".join(f"{name} = {text}" for name, text in zip(self.code.argument_names, texts))


def _is_within_rounding(function: Function, point: Points, traced: Array, plain: Array, scales: Array) -> bool:
    """Whether two values of a function at one point agree. `scales` are typical of its arguments, stacked."""
    excess = np.abs(traced - plain) - _TOLERANCE * np.abs(traced)
    if (excess <= 0).all():
        return True
    # Terms may have cancelled, so see how much the value moves with each argument.
    stacked = np.concatenate(point)
    nudges = np.diag(_TOLERANCE * (np.abs(stacked) + scales))
    nudged = np.split(stacked[:, None] + np.hstack([nudges, -nudges]), np.cumsum([len(rows) for rows in point[:-1]]))
    changes = np.nan_to_num(np.abs(function(*nudged) - traced[:, None]), nan=0)
    excess -= changes.sum(axis=1)
    # Near an equilibrium, what cancels may be constants, which no argument moves.
    return bool((excess <= 0).all() or (excess <= rounding_allowance(function, point)).all())


def _thinned(points: Points) -> Points:
    """Of a wide batch, an even spread, and the points at which an argument is at its least or its greatest."""
    width = points[0].shape[1]
    if width <= 2 * _LOGGED_COLUMNS:
        return points
    extremes = [place for rows in points for row in rows for place in places_of_extremes(row)]
    return _columns(points, np.append(np.arange(0, width, width // _LOGGED_COLUMNS), extremes))


def points_around(centre: Points, scales: Points) -> Points:
    """Random points from far within `scales` of the centre to far beyond."""
    rng = np.random.default_rng(0)
    return tuple(
        middle[:, None] + scale[:, None] * rng.standard_normal((len(middle), len(_CHECKED_SPANS))) * _CHECKED_SPANS
        for middle, scale in zip(centre, scales)
    )


def join_points(parts: Sequence[Points]) -> Points:
    return tuple(map(np.hstack, zip(*parts)))


def sample_points(points: Points, count: int) -> Points:
    """The points at which an argument is at its least or its greatest, and then `count` others. All are finite."""
    finite = _columns(points, np.isfinite(np.vstack(points)).all(axis=0))
    stacked = np.vstack(finite)
    if not stacked.size:
        return finite
    extremes = np.union1d(stacked.argmin(axis=1), stacked.argmax(axis=1))[:count]
    others = np.random.default_rng(0).permutation(stacked.shape[1])[:count]
    return _columns(finite, np.concatenate([extremes, others]))


@contextmanager
def collected_domain_errors() -> Iterator[list[str]]:
    """Keep the last error with which the user's code rejects a point, in place of warning of each.

    An integrator's trial step may stray outside the domain, which is no news unless a run ends there.
    """
    messages: list[str] = []
    token = _domain_errors.set(messages)
    try:
        yield messages
    finally:
        _domain_errors.reset(token)


def outside_its_domain(message: str) -> str:
    return f"plant raised an error at some states, which are taken to be outside its domain. {message}"


def _report_domain_error(message: str) -> None:
    messages = _domain_errors.get()
    if messages is None:
        warn(outside_its_domain(message))
    else:
        messages[:] = [message]


def _columns(points: Points, which: Any) -> Points:
    return tuple(rows[:, which] for rows in points)


def _broadcast(arguments: Sequence[Array]) -> Points:
    """An argument with one column serves for all."""
    [width] = np.broadcast_shapes(*(argument.shape[1:] for argument in arguments))
    return tuple(np.broadcast_to(argument, (len(argument), width)) for argument in arguments)
