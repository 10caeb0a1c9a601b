"""The design for a finite horizon, about the operating point or along a path."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._algebra import forms
from .._algebra.arrays import Array, Series, power_of_two
from .._algebra.monomials import count
from .._algebra.piecewise import Piecewise
from .._algebra.series import MappedSeries
from .._blocks.design import Design
from .._problem.polynomial_system import system_from_terms
from .._problem.problem import ControlProblem
from .._runtime.memory import require_room
from .._runtime.threads import serial_blas
from .._solvers import horizon
from .._solvers.horizon import Instant, Piece
from .._solvers.pipeline import plain_form
from .._solvers.standard_form import StandardForm
from .._tracking.timetable import Timetable, is_path
from .path_expansion import PathExpansion

_MOST_STEPS = 1_000_000
# A continuous design has at least so many knots.
_FEWEST_KNOTS = 40
# The bytes for each coefficient of the table: as it is gathered, once it is whole, and in the law's formula.
_BYTES = 3 * 8
# Within a sample, a plant that changes with time is taken in parts over which its Jacobian changes by about this share.
_CHANGE_PER_PART, _MOST_PARTS = 0.02, 16
_GAUSS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6


class Horizon(NamedTuple):
    """A problem over a span of time. `states` and `inputs` are the path, in deviations from the operating point."""

    problem: ControlProblem
    plant: PathExpansion
    states: Piecewise
    inputs: Piecewise
    degree: int
    tolerance: float  # of the gain, in continuous time

    @property
    def period(self) -> float:
        return float(self.problem.dt or 0)

    @property
    def times(self) -> Array:
        """The samples of a discrete design; or in continuous time, the ends and any jumps of the plant between."""
        begin, end = self.states.knots[[0, -1]].tolist()
        if not self.period:
            return np.concatenate([[begin], self.plant.stops(begin, end), [end]])
        return begin + self.period * np.arange(max(round((end - begin) / self.period), 1) + 1)

    def check_size(self) -> None:
        span = float(np.ptp(self.states.knots))
        if self.period and span > _MOST_STEPS * self.period:
            raise ValueError(
                f"the horizon has {span / self.period:.3g} steps, and the most is {_MOST_STEPS:,}. Shorten it, or "
                "design in continuous time, where the knots are chosen by the error."
            )
        self._require_room(round(span / self.period) if self.period else 4 * _FEWEST_KNOTS)

    def timetable(self, scales: Array, terminal: Series, following: MappedSeries | None) -> Timetable:
        """The solution. `terminal` is in z, and `following` is the law after the end, unless the last one stays."""
        problem, pieces, value = self.problem, [], terminal
        to_z = np.eye(problem.size)[problem.augmented_states] / scales[:, None]
        with np.errstate(all="ignore"), serial_blas():
            for piece in self.pieces(scales, terminal):
                if not np.isfinite(piece.law).all():
                    raise ValueError(f"the series overflow before t = {piece.begin:.6g}. Shorten the horizon.")
                pieces.append(piece._replace(value={}))
                value = piece.value
                if len(pieces) % 256 == 0:
                    self._require_room(len(pieces) * len(piece.law) // 2)
        last = np.zeros_like(pieces[0].law)
        last[0] = pieces[0].law.sum(axis=0)
        if following is not None:
            last[0] = horizon.flattened(in_scales(following, range(1, self.degree + 1), problem, scales))
        knots = np.array([*(piece.begin for piece in reversed(pieces)), self.times[-1]])
        law = Piecewise(knots, np.array([*(piece.law for piece in reversed(pieces)), last]))
        hands_over = following is not None
        return Timetable(self.states, self.inputs, law, to_z, value, hands_over, holds_end=hands_over)

    def pieces(self, scales: Array, terminal: Series) -> Iterator[Piece]:
        """The solution, backwards from the end."""
        times = self.times
        is_steady = not (self.plant.depends_on_time or self._has_path)

        @lru_cache(1)
        def instant_at(t: float) -> Instant:
            return Instant.of(self.form_at(t), scales, self.degree)

        def at(t: float) -> Instant:
            return instant_at(float(times[0]) if is_steady else t)

        if self.period:
            return horizon.step_backwards(lambda step: at(float(times[step])), times, terminal)
        return horizon.integrate_backwards(at, times.tolist(), terminal, self.tolerance)

    @property
    def _has_path(self) -> bool:
        return is_path(self.states, self.inputs)

    def form_at(self, t: float) -> StandardForm:
        """The problem in the errors from the path: at the time t, or over the sample that begins there."""
        hold = self.problem.sample_time
        if hold is None:
            return plain_form(self._frozen(t, t + self.period / 2), self.degree)
        middle = self._frozen(t + hold / 2, t + hold / 2)
        within = []
        if self.plant.depends_on_time and not self._has_path:
            change = np.abs(self._frozen(t + hold, t).jacobian - self._frozen(t, t).jacobian)
            share = np.max(change / (np.abs(middle.jacobian) + change + np.finfo(float).tiny))
            parts = min(int(np.ceil(share / _CHANGE_PER_PART)) or 1, _MOST_PARTS)
            within = [[self._frozen(t + hold * (part + node) / parts, t) for node in _GAUSS] for part in range(parts)]
        return plain_form(middle, self.degree, within)

    def problem_at(self, t: float, time_of_input: float) -> ControlProblem:
        """The problem in the errors from one point of the path, with the plant frozen as it is at the time t."""
        point = np.concatenate([self.states(np.array([t])), self.inputs(np.array([time_of_input]))])[:, 0]
        terms = self.plant.expand(t, point, self.degree, is_equilibrium=not self._has_path)
        model = system_from_terms(terms, None, self.problem.model.dt, {})
        return replace(self.problem, model=model)

    def _frozen(self, t: float, time_of_input: float) -> StandardForm:
        return self.problem_at(t, time_of_input).standard_form()

    def _require_room(self, rows: int) -> None:
        n, m = len(self.problem.augmented_states), self.problem.m
        coefficients = m * sum(count(n, d) for d in range(1, self.degree + 1))
        # The plant's terms at one time are packed in all of the states and the inputs.
        needed = _BYTES * rows * coefficients + 8 * 8 * n * count(n + m, self.degree)
        what = f"a law of degree {self.degree} in {n} states, at {rows:,} times or more,"
        require_room(needed, what, "Lower the degree, shorten the horizon, or take longer steps")


def in_scales(series: MappedSeries, degrees: range, problem: ControlProblem, scales: Array) -> Series:
    """These parts of a series, in the states that the design sees divided by their scales."""
    from_z = np.eye(problem.size)[:, problem.augmented_states] * scales
    return {d: forms.substitute(series.packed(d, problem.size), from_z, d) for d in degrees}


def quadratic_cost(Qf: Array, scales: Array, degree: int) -> Series:
    """xᵀQf·x as a terminal cost."""
    higher = {d: np.zeros((1, count(len(scales), d))) for d in range(3, degree + 2)}
    return {2: forms.from_matrix(Qf * scales * scales[:, None])[None]} | higher


def scales_of(design: Design) -> Array:
    return power_of_two(design.linear.state_scales[design.problem.augmented_states])
