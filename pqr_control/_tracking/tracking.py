"""The solution of the tracking problem, from which a controller that follows set-points is made.

With x = π(r) + e and u = κ(r) + v, the law gives v from e and r together. Its variables are [e; s; ρ], where s are the
controller's own states and ρ = r − r₀ is the set-point's distance from that of the operating point.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array, Series
from .._algebra.monomials import count
from .._algebra.series import MappedSeries
from .._expression import graph
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._problem.formula import Formula, checked_formula
from .._problem.integrators import OutputIntegrators
from .._problem.polynomial_system import dynamics_of
from .._problem.problem import ControlProblem
from .._problem.savable import Savable, checked_array
from .._problem.states import ControllerStates
from .._runtime.locks import cached_property
from .._solvers.solution import LQRSolution
from .schedule import Schedule


class Reference(NamedTuple):
    """A set-point, and the state and input that go with it. All are deviations from the operating point."""

    set_point: Expression
    state: Expression
    input: Expression


@dataclass(frozen=True, eq=False)
class Tracking(Savable, kind="tracking"):
    """The series are packed forms in the variables divided by their `sizes`, with a part of every degree."""

    plant: Formula  # from [x; u] to ẋ, or to the next x
    outputs: Formula  # from x to what is tracked, under the operating input
    r0: Array
    steady_part: Array  # it takes ρ to the part of it that stands still; the identity unless r moves
    allocation: Array  # rows on [x; u]: of the equilibria that give r, the one wanted is orthogonal to them
    sizes: Array
    law: Series
    value: Series
    regulator_solution: Series  # [π; κ] in ρ alone, if r moves
    integrands: Array | None  # [C₀ T] in ṡ = C₀·e + T·(h(x) − r), if any integrator acts on the outputs
    invariants: Formula | None = None  # from x to the plant's invariants, less their values at the operating point
    with_feedthrough: Formula | None = None  # from [x; u] to what is tracked, if that depends on u

    @property
    def nreferences(self) -> int:
        return len(self.r0)

    @property
    def schedule(self) -> Schedule | None:
        """The parameters that follow r among the references, if any."""
        return None

    @property
    def ntracked(self) -> int:
        """The length of r itself."""
        return self.nreferences - (0 if self.schedule is None else len(self.schedule.names))

    @property
    def nominal_outputs(self) -> Array:
        return self.r0[: self.outputs.size]

    @property
    def nstates(self) -> int:
        """The length of [e; s]."""
        return len(self.sizes) - self.nreferences

    @property
    def moves(self) -> bool:
        return bool(self.regulator_solution)

    def stands_still(self, r: Array) -> bool:
        set_point, sizes = r - self.r0, self.sizes[self.nstates :]
        moving = (set_point - self.steady_part @ set_point) / sizes
        rounding = 1e-13 * np.abs(self.r0 / sizes).max()  # r₀ is itself computed.
        return bool(np.abs(moving).max() <= 1e-9 * np.abs(set_point / sizes).max() + rounding)

    def truncate(self, degree: int) -> Self:
        def through(highest: int, series: Series) -> Series:
            return {d: part for d, part in series.items() if d <= highest}

        law, value = through(degree, self.law), through(degree + 1, self.value)
        return replace(self, law=law, value=value, regulator_solution=through(degree, self.regulator_solution))

    def integrators(self, problem: ControlProblem) -> ControllerStates:
        """The tracker's integrators, at the set-point of the operating point."""
        if self.integrands is None:
            return problem.controller_states
        C, T = np.hsplit(self.integrands, [problem.n])
        return OutputIntegrators(C, T, self.outputs, problem.origin.xeq, self.nominal_outputs, max(self.law))

    def plant_at(self, set_point: Array) -> Formula:
        """The plant, as a formula of [x; u], under any parameters in this ρ."""
        return self.plant

    def express_point(self, point: Expression, set_point: Expression) -> Expression:
        """The argument of `plant`, from [x; u] and a vector that ends as ρ does."""
        count = self.nreferences - self.ntracked
        return graph.concatenate([point, set_point[set_point.size - count :] + self.r0[self.ntracked :]])

    def express_wanted(self, steady: Expression) -> Expression:
        """The deviations of the outputs and then of any parameters, for a ρ that stands still."""
        return steady[: self.outputs.size]

    def express_coordinates(self, set_point: Expression) -> Expression:
        """The coordinates of ρ in which the law is approximated. For a plain tracker, ρ itself."""
        return set_point

    def express_outputs(self, point: Expression) -> Expression:
        """The tracked outputs at [x; u]."""
        formula = self.with_feedthrough or self.outputs
        return formula.express(point[: formula.nvariables])

    def express_output_jacobian(self, point: Expression, columns: Array) -> Matrix:
        """The tracked outputs' Jacobian in these entries of [x; u], of which the states come first."""
        formula = self.with_feedthrough or self.outputs
        known = formula.express_jacobian(point[: formula.nvariables], columns[columns < formula.nvariables])
        if known.columns == len(columns):
            return known
        return Matrix.stacked(known.T, np.zeros((len(columns) - known.columns, known.rows))).T

    def express_law(self, state: Expression, reference: Reference) -> Expression:
        variables = graph.concatenate([state, reference.set_point[: self.ntracked]])
        return self._interpolated(graph.call(self._law, variables), reference.set_point)

    def express_parts(self, state: Expression, reference: Reference) -> dict[int, Expression]:
        """The law, split by its degree in the state alone."""
        stacked = graph.call(self._parts, graph.concatenate([state, reference.set_point[: self.ntracked]]))
        rows = self._law.nrows
        return {d: self._interpolated(stacked[(d - 1) * rows : d * rows], reference.set_point) for d in self.law}

    def express_gain(self, set_point: Expression) -> Matrix:
        """The law's Jacobian in the state, where that is zero."""
        size = self.nstates
        gain = graph.constant(self.law[1][:, :size] / self.sizes[:size])
        if len(self.law) > 1 and self.ntracked:
            gain = gain + graph.call(self._gain_change, set_point[: self.ntracked])
        gain = self._interpolated(gain, set_point)
        return Matrix(gain, gain.size // size, size)

    def express_cost_matrix(self, set_point: Expression) -> Matrix:
        """S(r): half the Hessian of the cost to go in the state, where that is zero."""
        size, series, tracked = self.nstates, self._cost_matrix, set_point[: self.ntracked]
        S = graph.constant(series[0])
        if len(series) > 1:
            change = _unscaled({degree: part for degree, part in series.items() if degree}, self._series_sizes[size:])
            # A formula that calls a series cannot be saved, and that of one set-point must be.
            S = S + (change(tracked.data) if graph.is_constant(tracked) else graph.call(change, tracked))
        return Matrix(self._interpolated(S, set_point), size, size)

    def express_regulator_solution(self, set_point: Expression) -> Expression:
        return graph.call(self._regulator_solution, set_point)

    def at(self, series: Series, set_point: Array) -> Series:
        """The law or the value at one ρ: packed forms in [e; s], divided by their sizes. It has no constant."""
        size, rows = self.nstates, len(series[max(series)])
        factors = np.concatenate([np.ones(size), set_point[: self.ntracked] / self._series_sizes[size:]])
        fixed = {degree: np.zeros((rows, count(size, degree))) for degree in range(1, max(series) + 1)}
        for degree, part in series.items():
            variables = monomials.variables(len(self._series_sizes), degree)
            terms = part * factors[variables].prod(axis=0)
            for left in range(1, degree + 1):
                which = self._state_degrees(degree) == left
                # The variables of a monomial are sorted, so those of the state come first.
                np.add.at(fixed[left].T, monomials.rank(variables[:left, which], size), terms[:, which].T)
        return fixed

    def to_data(self) -> dict[str, Any]:
        data: dict[str, Any] = {"plant": self.plant, "outputs": self.outputs, "r0": self.r0, "sizes": self.sizes}
        data |= {"steady_part": self.steady_part, "closure": self.allocation}
        if self.integrands is not None:
            data["integrands"] = self.integrands
        if self.invariants is not None:
            data["invariants"] = self.invariants
        if self.with_feedthrough is not None:
            data["with_feedthrough"] = self.with_feedthrough
        for name, series in ("law", self.law), ("value", self.value), ("motion", self.regulator_solution):
            data |= {f"{name}_{degree}": part for degree, part in series.items()}
        return data

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        return cls(**cls._checked_fields(data, problem, nparameters=0, nlaws=1))

    @staticmethod
    def _checked_fields(data: dict[str, Any], problem: ControlProblem, nparameters: int, nlaws: int) -> dict[str, Any]:
        n, m, r0 = problem.n, problem.m, checked_array(data["r0"], "r0", None)
        outputs, total = checked_formula(data["outputs"], "outputs", n), problem.size + len(r0)
        degree = sum(name.startswith("law_") for name in data)

        def series(name: str, degrees: range, rows: int, nvariables: int) -> Series:
            return {d: checked_array(data[f"{name}_{d}"], name, rows, count(nvariables, d)) for d in degrees}

        integrands = data.get("integrands")
        if integrands is not None:
            integrands = checked_array(integrands, "integrands", problem.controller_states.size, n + outputs.size)
        invariants = None
        if (surface := dynamics_of(problem.model).invariants) is not None:
            invariants = checked_formula(data["invariants"], "invariants", n, surface.terms.nrows)
        with_feedthrough = data.get("with_feedthrough")
        if with_feedthrough is not None:
            with_feedthrough = checked_formula(with_feedthrough, "with_feedthrough", n + m, outputs.size)
        return dict(
            plant=checked_formula(data["plant"], "plant", n + m + nparameters, n),
            outputs=outputs,
            r0=r0,
            steady_part=checked_array(data["steady_part"], "steady_part", len(r0), len(r0)),
            allocation=checked_array(data["closure"], "closure", m - outputs.size, n + m),
            sizes=checked_array(data["sizes"], "sizes", total),
            law=series("law", range(1, degree + 1), nlaws * m, total - nparameters),
            value=series("value", range(2, degree + 2), nlaws, total - nparameters),
            regulator_solution=series("motion", range(1, degree + 1), n + m, len(r0)) if "motion_1" in data else {},
            integrands=integrands,
            invariants=invariants,
            with_feedthrough=with_feedthrough,
        )

    def _interpolated(self, values: Expression, set_point: Expression) -> Expression:
        """The series' values, interpolated at the scheduled parameters in ρ; unchanged if there are none."""
        return values

    @property
    def _series_sizes(self) -> Array:
        return self.sizes[: self.nstates + self.ntracked]

    def _state_degrees(self, degree: int) -> Array:
        """For each monomial of a degree, how many of its factors are states."""
        return (monomials.variables(len(self._series_sizes), degree) < self.nstates).sum(axis=0)

    @cached_property
    def _law(self) -> MappedSeries:
        return _unscaled(self.law, self._series_sizes)

    @cached_property
    def _parts(self) -> MappedSeries:
        wanted = np.arange(1, max(self.law) + 1)[:, None, None]
        split = {d: np.vstack(list(part * (self._state_degrees(d) == wanted))) for d, part in self.law.items()}
        return _unscaled(split, self._series_sizes)

    @cached_property
    def _gain_change(self) -> MappedSeries:
        """The terms that hold the state once are a series in ρ for each entry of the gain."""
        size, q, series = self.nstates, self.ntracked, {}
        for degree in range(2, max(self.law) + 1):
            which = self._state_degrees(degree) == 1
            state, *others = monomials.variables(len(self._series_sizes), degree)[:, which]
            part = np.zeros((self._law.nrows, size, count(q, degree - 1)))
            part[:, state, monomials.rank(np.array(others) - size, q)] = self.law[degree][:, which] / self.sizes[state]
            series[degree - 1] = part.reshape(-1, part.shape[2])
        return _unscaled(series, self._series_sizes[size:])

    @cached_property
    def _cost_matrix(self) -> Series:
        """The terms of the value that hold the state twice are a series in ρ for each entry of S."""
        size, q, series = self.nstates, self.ntracked, {}
        for degree, terms in self.value.items():
            if degree > 2 and not q:
                continue
            which = self._state_degrees(degree) == 2
            row, column, *others = monomials.variables(len(self._series_sizes), degree)[:, which]
            half = np.zeros((len(terms), size, size, count(q, degree - 2) if others else 1))
            places = monomials.rank(np.array(others) - size, q) if others else 0
            half[:, row, column, places] = terms[:, which] / self.sizes[row] / self.sizes[column] / 2
            series[degree - 2] = (half + half.swapaxes(1, 2)).reshape(-1, half.shape[3])
        return series

    @cached_property
    def _regulator_solution(self) -> MappedSeries:
        return _unscaled(self.regulator_solution, self.sizes[self.nstates :])


def _unscaled(series: Series, sizes: Array) -> MappedSeries:
    """Packed forms in variables that are divided by their sizes, as a map of the variables themselves."""
    higher = {degree: part for degree, part in series.items() if degree > 1}
    return MappedSeries({1: series[1] / sizes}, higher, np.diag(1 / sizes), len(series[1]))
