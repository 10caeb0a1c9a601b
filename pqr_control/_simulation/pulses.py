"""The times at which a formula switches or has a narrow pulse, found by interval subdivision.

Sampling can pass over a pulse, however fine the grid. Bounds on each operation over a cell of time cannot, so a cell
is split for as long as a comparison in it may flip, or a nonlinear term may cover much of its range. The bounds only
guide that search, and are not rounded outwards as those of a proof are.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression.elementwise import ELEMENTWISE
from .._expression.function import Function
from .._expression.on_arrays import kernel
from .._expression.steps import Step
from .._problem.plant import Plant
from .._tracing.branches import Trace
from .._tracing.user_code import TimeFunction
from .._tracing.user_function import UserFunction

_FIRST_CELLS, _PARTS = 64, 4
# A term that needs more cells than this at once is a sustained oscillation, which no integrator overlooks.
_MOST_CELLS = 2**18
# The share of its range that a term may cover within one cell.
_RESOLVED = 0.25
# A pulse is timed by its crossings of these shares of its range. They are uneven, since plateaus have round values.
_LEVELS = np.linspace(0.0613, 0.9417, 8)
# A crossing opens a pulse if the quiet time before it is this many times the time to the next.
_QUIET = 8

_SWITCHES = {"less", "less_equal", "floor", "interval"}
_PRODUCTS = {"multiply", "divide"}
# These cannot turn a wide feature into a narrow one. An equality holds at single instants, or follows a switch.
_PASSIVE = {"add", "subtract", "negative", "where", "equal", "is_finite"}


class Stops(NamedTuple):
    """Times at which an integrator must stop, so as not to miss a jump or a pulse."""

    times: Array
    is_complete: bool  # False if the function has no formula, so that only sampling can find the others


NO_STOPS = Stops(np.zeros(0), True)


class _Range(NamedTuple):
    """Bounds on the value of one step of a formula, with a column for each cell."""

    low: Array
    high: Array


def stops_of_signal(signal: UserFunction, begin: float, end: float) -> Stops:
    """The stops for a function of t alone."""
    trace = signal.unchecked_trace(begin)
    return Stops(np.zeros(0), False) if trace is None else Stops(find_stops(trace, (), begin, end), trace.is_complete)


def trace_of(plant: Plant, t: float) -> Trace | None:
    """The formula of the user's plant, if it has one. It need not be verified, since a stop too many does no harm."""
    return plant.update.unchecked_trace(t) if isinstance(plant.update, UserFunction) else None


def stops_of_plant(plant: Plant, trace: Trace | None, x: Array, u: Array, begin: float, end: float) -> Stops:
    """The stops for the user's plant. The columns of x and u are some typical points, the equilibrium first."""
    times = [] if trace is None else [find_stops(trace, (x[:, 0], u[:, 0]), begin, end)]
    if trace is not None and trace.is_complete:
        return Stops(times[0], True)

    # Code that cannot be traced in the state, such as an inner solver, can often still be traced in t.
    def at_point(column: int) -> UserFunction:
        def update(t: Any) -> Any:
            return plant.system.dynamics(t, x[:, column].copy(), u[:, column].copy(), plant.params)

        return UserFunction(TimeFunction(update, len(x)), len(x), (np.array([begin]),))

    parts = [stops_of_signal(at_point(column), begin, end) for column in range(x.shape[1])]
    return Stops(np.concatenate(times + [part.times for part in parts]), all(part.is_complete for part in parts))


@np.errstate(all="ignore")
def find_stops(function: Function, others: tuple[Array, ...], begin: float, end: float) -> Array:
    """The time of every jump, and of the onset of every narrow pulse, in a function of (t, *others).

    What depends on t alone is found whatever it multiplies. A term that mixes t with `others` is taken at those values.
    """
    if not function.depends_on(0):
        return np.zeros(0)
    formula = _InTime(function, others)
    resolution = max(1e-14 * (end - begin), 2 * np.spacing(max(abs(begin), abs(end))))
    mesh = _subdivide(formula, begin, end, resolution)
    values = formula.values(mesh, formula.switches + formula.terms)
    stops = [_switching_times(formula, mesh, values, resolution)]
    stops += [_onsets(mesh, row) for term in formula.terms for row in values[term]]
    return np.unique(np.concatenate(stops))


class _InTime:
    """The steps of a function that depend on its first argument, with the other arguments fixed."""

    def __init__(self, function: Function, others: tuple[Array, ...]) -> None:
        self._steps = steps = function.steps
        self._fixed = {number: other[:, None] for number, other in enumerate(others, start=1)}
        timed, mixed = {0}, set(self._fixed)
        self.switches: list[int] = []
        self.terms: list[int] = []  # the nonlinear ones that are continuous
        self.signals = [function.result]  # all that the rest of the function sees of time
        for number, step in enumerate(steps[len(function.sizes) :], start=len(function.sizes)):
            if not mixed.isdisjoint(step.operands):
                mixed.add(number)
                self.signals += [each for each in step.operands if each in timed and each not in mixed]
            if timed.isdisjoint(step.operands):
                fixed = [self._fixed[each] for each in step.operands]
                self._fixed[number] = step.data[:, None] if step.operation == "constant" else kernel(step)(*fixed)
                continue
            timed.add(number)
            if step.operation in _SWITCHES:
                self.switches.append(number)
            elif step.operation in _PRODUCTS:
                is_nonlinear = step.operands[1] in timed and (step.operation == "divide" or step.operands[0] in timed)
                if is_nonlinear and (number not in mixed or step.operation == "divide"):
                    self.terms.append(number)
            elif step.operation in ELEMENTWISE and step.operation not in _PASSIVE:
                self.terms.append(number)

    def values(self, times: Array, wanted: list[int], frozen: Mapping[int, Array] | None = None) -> dict[int, Array]:
        """Steps by number, with a column for each time. Those in `frozen` take the values given there."""
        values = {0: times[None], **self._fixed, **(frozen or {})}
        for number in self._needed_for(wanted):
            if number not in values:
                step = self._steps[number]
                values[number] = kernel(step)(*(values[each] for each in step.operands))
        return values

    def ranges(self, lefts: Array, rights: Array, wanted: list[int]) -> dict[int, _Range]:
        ranges = {0: _Range(lefts[None], rights[None])}
        ranges |= {number: _Range(value, value) for number, value in self._fixed.items()}
        for number in self._needed_for(wanted):
            step = self._steps[number]
            ranges[number] = _range_of(step, [ranges[each] for each in step.operands])
        return ranges

    def _needed_for(self, wanted: list[int]) -> list[int]:
        needed = set(wanted)
        for number in range(max(wanted, default=0), 0, -1):
            if number in needed and number not in self._fixed:
                needed.update(self._steps[number].operands)
        return sorted(needed - self._fixed.keys() - {0})


def _range_of(step: Step, operands: list[_Range]) -> _Range:
    if step.operation == "linear":
        [(low, high)] = operands
        middle, radius = step.data @ ((low + high) / 2), abs(step.data) @ ((high - low) / 2)
        return _Range(middle - radius, middle + radius)

    # An elementary function has its extremes at the ends of its argument's range, at zero, or at a right angle.
    def extremes(low: Array, high: Array) -> list[Array]:
        if low is high:
            return [low]
        if step.operation in ("sin", "cos", "tan"):
            quarters = np.ceil(low / (np.pi / 2))
            return [low, high, *(np.minimum((quarters + k) * (np.pi / 2), high) for k in range(4))]
        return [low, high, np.clip(0, low, high)]

    if step.operation not in ELEMENTWISE:
        choices = list(zip(*operands))
    elif len(set(step.operands)) == 1:  # as in a square, whose factors move together
        choices = [(value,) * len(operands) for value in extremes(*operands[0])]
    else:
        choices = list(itertools.product(*(extremes(*operand) for operand in operands)))
    results = np.array(np.broadcast_arrays(*(kernel(step)(*choice) for choice in choices)))
    return _Range(np.fmin.reduce(results), np.fmax.reduce(results))


def _subdivide(formula: _InTime, begin: float, end: float, resolution: float) -> Array:
    """The edges of cells within which no switch flips, unless they are `resolution` wide, and no term moves far."""
    edges = np.linspace(begin, end, _FIRST_CELLS + 1)
    lefts, rights, mesh = edges[:-1], edges[1:], [edges]
    watched = formula.switches + formula.terms
    seen: dict[int, _Range] = {}  # the finite values that each term has taken so far
    while len(lefts) and watched:
        values, ranges = formula.values(mesh[-1], watched), formula.ranges(lefts, rights, watched)
        is_open = np.zeros(len(lefts), bool)
        for number in list(watched):
            allowed: Array | float = 0.0
            if number not in formula.switches:
                low, high = seen[number] = _widened(seen.get(number), values[number])
                allowed = _RESOLVED * (high - low) + 1e-9 * np.maximum(np.abs(low), np.abs(high))
            is_unresolved = (ranges[number].high - ranges[number].low > allowed).any(axis=0)
            if _PARTS * is_unresolved.sum() > _MOST_CELLS:
                watched.remove(number)
            else:
                is_open |= is_unresolved
        is_open &= rights - lefts > resolution
        parts = np.linspace(lefts[is_open], rights[is_open], _PARTS + 1)
        lefts, rights = parts[:-1].ravel(), parts[1:].ravel()
        mesh.append(parts[1:-1].ravel())
    return np.unique(np.concatenate(mesh))


def _widened(known: _Range | None, values: Array) -> _Range:
    finite = np.hstack([np.where(np.isfinite(values), values, np.nan), *(known or ())])
    return _Range(np.fmin.reduce(finite, axis=1, keepdims=True), np.fmax.reduce(finite, axis=1, keepdims=True))


def _switching_times(formula: _InTime, mesh: Array, values: dict[int, Array], resolution: float) -> Array:
    """The times at which a switch flips to some effect. Most knots of a table that is mostly flat have none."""
    flips = np.zeros(len(mesh) - 1, bool)
    for switch in formula.switches:
        flips |= (np.abs(np.diff(values[switch])) > 0).any(axis=0)
    cells = np.flatnonzero(flips & (np.diff(mesh) <= resolution))
    if not len(cells):
        return np.zeros(0)
    times = mesh[cells + 1]
    # Compare the signals with what they would be had the switch not flipped: off-centre, as a doublet is zero midway.
    later = times + 0.382 * np.diff(times, append=mesh[-1])
    actual = formula.values(later, formula.signals)
    unflipped = formula.values(later, formula.signals, {each: values[each][:, cells] for each in formula.switches})
    matters = np.zeros(len(cells), bool)
    for signal in formula.signals:
        matters |= ~np.isclose(actual[signal], unflipped[signal], rtol=1e-12, atol=0, equal_nan=True).all(axis=0)
    return times[matters]


def _onsets(mesh: Array, values: Array) -> Array:
    """A time on the leading flank of each pulse or edge that follows a quiet stretch. Error control does the rest."""
    finite = values[np.isfinite(values)]
    if not len(finite) or np.ptp(finite) <= 1e-9 * np.abs(finite).max():
        return np.zeros(0)
    bands = np.searchsorted(finite.min() + np.ptp(finite) * _LEVELS, values)
    crossings = mesh[1:][np.diff(bands) != 0]
    before, after = np.diff(crossings, prepend=-np.inf), np.diff(crossings, append=np.inf)
    is_narrow = after < (mesh[-1] - mesh[0]) / _FIRST_CELLS
    return crossings[is_narrow & (before > _QUIET * after)]
