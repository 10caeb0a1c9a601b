"""The closed loop and its value function, in coordinates y in which v is about |y|²."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._algebra import monomials
from .._algebra.arrays import Array
from .._algebra.series import MappedSeries
from .._blocks.block import Signals
from .._blocks.design import Design
from .._expression.function import Function
from .._expression.graph import Expression
from .._laws.series import SeriesLaw
from .._problem.plant import dynamics_of
from . import enclosures, exact, formulas
from .enclosures import ZERO, Enclosure
from .intervals import UNKNOWN, Interval
from .plants import EnclosedPlant
from .polynomials import Boxes, Cubes, IntervalPolynomial, substituted
from .scope import check_operations, refusal


class _Term(NamedTuple):
    """Horner's form of a polynomial in y and a step d: coefficient(y) + Σⱼ dⱼ·higher[j]."""

    coefficient: IntervalPolynomial
    higher: dict[int, "_Term"]


class Equations:
    """The change of v is Σⱼ motionⱼ·weightⱼ, where both vanish at rest.

    In continuous time these are the rates of the states and the gradient of v. In discrete time they are the step, and
    Taylor's series of v with one factor of the step taken out, so that no v is subtracted from another.
    """

    def __init__(self, design: Design, plant: EnclosedPlant) -> None:
        problem, core = design.problem, design.core
        assert isinstance(core, SeriesLaw)
        self._problem, self._plant = problem, plant
        # The formula that the controller runs, with its anti-windup.
        sizes = problem.n, problem.own_states.size, problem.m

        def integrator_rate(x: Expression, s: Expression, u: Expression) -> Expression:
            update = design.block.update(s, Signals(x, may_be_nan=False), u - design.block.command_offset)
            return update - s if problem.is_discrete else update

        self._integrator_rate = Function.of(integrator_rate, *sizes)
        check_operations(self._integrator_rate, "a tracked output")
        self._output_at_rest = Interval(design.block.command_offset)
        self.n = len(problem.seen)
        # [x; s] = to_x·y exactly, whatever rounding went into to_x. States that are left out have rows of zeros.
        self.to_x = _coordinates(design)
        self._to_y = exact.inverse(self.to_x[problem.seen])
        self.left_out = np.setdiff1d(np.arange(problem.n), problem.kept)
        for series in core.series, design.value:
            if _depends_on(series, self.left_out):
                raise refusal("a law that reads a state which state_indices leaves out")

        [self.value] = substituted(design.value, self.to_x)
        self.rise = self.value.radial_derivative()
        self._states = {state: IntervalPolynomial.linear(self.to_x[state]) for state in problem.seen.tolist()}
        self._commands = substituted(core.series, self.to_x)
        self.degree = max(self.value.degree, self._commands[0].degree)
        self._limits = None
        if design.limits is not None:
            self._limits = Interval(design.limits) - design.block.command_offset
        if problem.is_discrete:
            self._weights = _taylor_terms(self.value, 0, 0)
        else:
            self._weights = {j: _Term(self.value.derivative_along(self._to_y[:, j]), {}) for j in range(self.n)}

    def in_y(self, deviations: Interval) -> Interval:
        return self._to_y @ deviations[self._problem.seen]

    def change(self, region: Boxes | Cubes) -> Enclosure:
        """v̇, or the change of v over a step."""
        return enclosures.total([motion * weight for motion, weight in zip(*self.factors(region))])

    def factors(self, region: Boxes | Cubes) -> tuple[list[Enclosure], list[Enclosure]]:
        """The motions and their weights."""
        motion = self.motion(region)
        if self._problem.is_discrete:
            motion = enclosures.times_matrix(self._to_y, motion)

        def weight(term: _Term) -> Enclosure:
            products = [motion[j] * weight(higher) for j, higher in term.higher.items()]
            return enclosures.total([*products, region.enclose(term.coefficient)])

        return motion, list(map(weight, self._weights.values()))

    def motion(self, region: Boxes | Cubes, left_out: Interval = UNKNOWN) -> list[Enclosure]:
        """The rate or the step of each state that the design sees. The others deviate by `left_out`."""
        problem, plant = self._problem, self._plant
        states = [region.enclose(self._states[j]) if j in self._states else left_out for j in range(problem.size)]
        deviations, integrators = states[: problem.n], states[problem.n :]
        x = [deviation + plant.xeq[j] for j, deviation in enumerate(deviations)]
        commands = dict(zip(problem.controls.tolist(), self._limited_commands(region)))
        u = [commands.get(j, ZERO) + plant.ueq[j] for j in range(problem.model.ninputs)]
        rates = plant.rates(x, u)
        if problem.is_discrete:
            rates = [following - x[state] for following, state in zip(rates, problem.kept)]
        if not integrators:
            return rates
        outputs = [command + self._output_at_rest[j] for j, command in enumerate(commands.values())]
        # Anti-windup switches, but its enclosure holds every rate between the two sides. So the set of steps that
        # is proved to lower v has no gap, which is all that the proof in discrete time needs of continuity.
        return rates + formulas.enclose(self._integrator_rate, [deviations, integrators, outputs], may_jump=True)

    def _limited_commands(self, region: Boxes | Cubes) -> list[Enclosure]:
        commands = list(map(region.enclose, self._commands))
        if self._limits is None:
            return commands
        lower, upper = self._limits[0], self._limits[1]
        return [enclosures.minimum(enclosures.maximum(u, lower[j]), upper[j]) for j, u in enumerate(commands)]


def _depends_on(series: MappedSeries, states: Array) -> bool:
    for degree, part in series.direct.items():
        if part[:, np.isin(monomials.variables(series.nvariables, degree), states).any(axis=0)].any():
            return True
    return bool(series.mapped and series.to_z[:, states].any())


def _coordinates(design: Design) -> Array:
    """A triangular map with the most nonlinear states first, so that few of the y need fine boxes."""
    problem = design.problem
    counts = np.zeros(problem.n + problem.model.ninputs)
    for degree, group in dynamics_of(problem.model).terms.groups.items():
        np.add.at(counts, group.indices.ravel(), degree - 1)
    counts = np.concatenate([counts[: problem.n], np.zeros(problem.size - problem.n)])
    order = problem.seen[np.argsort(counts[problem.seen], kind="stable")]
    S = design.linear.curvature(np.eye(problem.size)[:, order])
    try:
        factor = scipy.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        raise refusal("a design whose S is singular, so that v is not positive. Give every state a weight") from None
    to_x = np.zeros((problem.size, len(order)))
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
