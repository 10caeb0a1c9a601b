"""The closed loop and its value function, in coordinates y in which v is about |y|²."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._algebra import monomials
from .._algebra.arrays import Array
from .._algebra.series import MappedSeries
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.routine import Routine
from .._problem.polynomial_system import dynamics_of
from .._simulation.closed_loop import ClosedLoop
from . import enclosures, exact, formulas
from .enclosures import Enclosure
from .hold import HeldPlant
from .intervals import ANY_NUMBER, UNKNOWN, Interval
from .loop_formulas import LoopFormulas
from .on_ellipsoids import bounds_of_iteration
from .polynomials import Boxes, Cubes, IntervalPolynomial, substituted
from .rewriting import for_boxes
from .scope import check_operations, refusal


class _Term(NamedTuple):
    """Horner's form of a polynomial in y and a step d: coefficient(y) + Σⱼ dⱼ·higher[j]."""

    coefficient: IntervalPolynomial
    higher: dict[int, "_Term"]


class Equations:
    """The change of v is Σⱼ dynamicsⱼ·weightⱼ, where both vanish at the equilibrium.

    In continuous time these are the rates of the states and the gradient of v. In discrete time they are the step, and
    Taylor's series of v with one factor of the step taken out, so that no v is subtracted from another. Under
    a hold, the step is that from one sample to the next. `bounds` has the lowest and the highest deviations allowed.
    """

    def __init__(self, loop: ClosedLoop, bounds: Array | None = None) -> None:
        self._loop, self._is_discrete, self.n = loop, bool(loop.period), len(loop.tested_states)
        self._bounds = bounds
        # state = to_x·y exactly, whatever rounding went into to_x. States that are left out have rows of zeros.
        self.to_x = _coordinates(loop)
        self._to_y = exact.inverse(self.to_x[loop.tested_states])
        self._states = {state: IntervalPolynomial.linear(self.to_x[state]) for state in loop.tested_states.tolist()}

        # The loop's own formulas: the command, and then under any command the rows of the plant and of the controller.
        self._formulas = parts = LoopFormulas.of(loop)
        self._command = for_boxes(Function.of(parts.express_command, loop.size))
        check_operations(self._command, f"the {loop.design.law.kind} law, or a controller around it,")
        self._plant_dynamics, controller_dynamics = (
            Function.of(partial(self._express_rate_or_step, rows), loop.size, len(loop.ueq))
            for rows in (parts.plant_rows, parts.controller_rows)
        )
        self._controller_dynamics = for_boxes(controller_dynamics)
        self._held = None
        if parts.hold:
            self._held = HeldPlant(
                self._plant_dynamics, parts.plant_rows, loop.state_scales[parts.plant_rows], parts.hold
            )
        check_operations(self._controller_dynamics, "a controller")

        [self.value] = self._in_y(loop.value)
        self.rise = self.value.radial_derivative()
        self._series_in_y: dict[MappedSeries, list[IntervalPolynomial]] = {}
        self.degree = max(self.value.degree, loop.design.degree)
        if self._is_discrete:
            self._weights = _taylor_terms(self.value, 0, 0)
        else:
            self._weights = {j: _Term(self.value.derivative_along(self._to_y[:, j]), {}) for j in range(self.n)}

    def in_y(self, deviations: Interval) -> Interval:
        return self._to_y @ deviations[self._loop.tested_states]

    def change(self, region: Boxes | Cubes) -> Enclosure:
        """v̇, or the change of v over a step."""
        return enclosures.total([dynamics * weight for dynamics, weight in zip(*self.factors(region))])

    def factors(self, region: Boxes | Cubes) -> tuple[list[Enclosure], list[Enclosure]]:
        """The rate or the step of each state, and its weight."""
        dynamics = self.dynamics(region)
        if self._is_discrete:
            dynamics = enclosures.times_matrix(self._to_y, dynamics)

        def weight(term: _Term) -> Enclosure:
            products = [dynamics[j] * weight(higher) for j, higher in term.higher.items()]
            return enclosures.total([*products, region.enclose(term.coefficient)])

        return dynamics, list(map(weight, self._weights.values()))

    def command(self, region: Boxes | Cubes) -> list[Enclosure]:
        return self._enclosed(self._command, region, [self._state(region, UNKNOWN)], is_law=True)

    def dynamics(self, region: Boxes | Cubes, left_out: Interval = UNKNOWN) -> list[Enclosure]:
        """The rate or the step of each tested state. The others deviate by `left_out`."""
        state = self._state(region, left_out)
        u = self._enclosed(self._command, region, [state], is_law=True)
        of_plant = self._enclosed(self._plant_dynamics, region, [state, u], is_law=False)
        of_controller = self._enclosed(self._controller_dynamics, region, [state, u], is_law=True)
        if self._held is None:
            return of_plant + of_controller
        hold = Interval(self._formulas.hold)
        return self._held.displacements(state, u, of_plant).at_end + [rate * hold for rate in of_controller]

    def margins(self, region: Boxes | Cubes) -> list[Enclosure]:
        """The distance to each bound, which is positive within it. Under a hold, that is until the next sample."""
        if self._bounds is None:
            return []
        state = self._state(region, UNKNOWN)
        if self._held is not None:
            u = self._enclosed(self._command, region, [state], is_law=True)
            rates = self._enclosed(self._plant_dynamics, region, [state, u], is_law=False)
            # The controller's states go straight from one sample to the next, so their ends are all that matters.
            for j, move in zip(self._loop.tested_states, self._held.displacements(state, u, rates).on_the_way):
                state[j] = state[j] + move
        sides, states = np.nonzero(np.isfinite(self._bounds))
        gaps = [state[j] - Interval(self._bounds[side, j]) for side, j in zip(sides, states)]
        return [-gap if side else gap for side, gap in zip(sides, gaps)]

    def _express_rate_or_step(self, rows: Array, state: Expression, u: Expression) -> Expression:
        rate = self._formulas.express_dynamics(state, u)[rows]
        return rate - state[rows] if self._loop.dt else rate

    def _state(self, region: Boxes | Cubes, left_out: Interval) -> list[Enclosure]:
        return [region.enclose(self._states[j]) if j in self._states else left_out for j in range(self._loop.size)]

    def _enclosed(
        self, function: Function, region: Boxes | Cubes, arguments: list[list[Enclosure]], is_law: bool
    ) -> list[Enclosure]:
        """The value of a function whose first argument is the state."""
        if is_law:
            arguments = [[ANY_NUMBER if entry is UNKNOWN else entry for entry in arguments[0]], *arguments[1:]]

        def enclose_callee(callee: Any, argument: list[Enclosure]) -> list[Enclosure] | None:
            if is_law and isinstance(callee, Routine) and callee.is_loop:  # Taylor models would be too slow for that.
                return bounds_of_iteration(callee, [entry.bounds for entry in argument])
            is_of_state = len(argument) <= len(arguments[0]) and all(a is b for a, b in zip(argument, arguments[0]))
            if not (is_of_state and type(callee) is MappedSeries):
                return None
            # Written in y, a series of the state has a far tighter enclosure than the products of its terms.
            if callee not in self._series_in_y:
                self._series_in_y[callee] = self._in_y(callee)
            return list(map(region.enclose, self._series_in_y[callee]))

        # Only a continuous step is sure to stay in one part of a level set. A controller may switch, since its
        # enclosure holds every value between the two sides. So the set of steps that is proved to lower v has no gap,
        # which is all that the proof in discrete time needs of continuity.
        return formulas.enclose(function, arguments, is_law or not self._is_discrete, enclose_callee, is_law)

    def _in_y(self, series: MappedSeries) -> list[IntervalPolynomial]:
        """Each row of a series in the leading states."""
        if _depends_on(series, np.setdiff1d(np.arange(series.nvariables), self._loop.tested_states)):
            raise refusal("a law that reads a state which state_indices leaves out")
        return substituted(series, self.to_x[: series.nvariables])


def _depends_on(series: MappedSeries, states: Array) -> bool:
    for degree, part in series.direct.items():
        if part[:, np.isin(monomials.variables(series.nvariables, degree), states).any(axis=0)].any():
            return True
    return bool(series.mapped and series.to_z[:, states].any())


def _coordinates(loop: ClosedLoop) -> Array:
    """A triangular map with the most nonlinear states first, so that few of the y need fine boxes."""
    model = loop.problem.model
    counts = np.zeros(loop.n + model.ninputs)
    for degree, group in dynamics_of(model).terms.groups.items():
        np.add.at(counts, group.indices.ravel(), degree - 1)
    counts = np.concatenate([counts[: loop.n], np.zeros(loop.size - loop.n)])
    # States that the design does not see get variables of their own, on which the law then does not depend.
    counts[loop.problem.size :] = -1
    order = loop.tested_states[np.argsort(counts[loop.tested_states], kind="stable")]
    S = loop.quadratic_value.projected_S(np.eye(loop.size)[:, order])
    try:
        factor = scipy.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        raise refusal("a design whose S is singular, so that v is not positive. Give every state a weight") from None
    to_x = np.zeros((loop.size, len(order)))
    to_x[order] = scipy.linalg.solve_triangular(factor, np.eye(len(order)))
    return to_x


def _taylor_terms(polynomial: IntervalPolynomial, last: int, repeats: int) -> dict[int, _Term]:
    """The terms above one whose coefficient is ∂ᵅv/α!, where α ends with `repeats` of the variable `last`."""
    terms = {}
    for j in range(last, polynomial.n if polynomial.degree else 0):
        power = repeats + 1 if j == last else 1
        derivative = polynomial.derivative_along(Interval(np.eye(polynomial.n)[j]) / power)
        terms[j] = _Term(derivative, _taylor_terms(derivative, j, power))
    return terms
