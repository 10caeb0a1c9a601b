"""The equilibrium for a set-point, on the true plant: one formula, which Python and C both run.

Newton continuation follows the equilibrium from the operating point to the set-point. A continuation step is halved
where Newton's method fails to contract, or where the way back does not lead to the last accepted point. So it keeps to
the design's own branch, and needs nothing from an earlier sample.
"""

import numpy as np

from .._algebra.arrays import Array, power_of_two
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression, where
from .._expression.matrix import Matrix
from .._expression.routine import Routine
from .._problem.equilibrium import is_drifting
from .._problem.formula import Formula
from .._problem.integrators import OutputIntegrators
from .._problem.polynomial_system import dynamics_of
from .._problem.problem import ControlProblem
from .._problem.scales import signal_scales
from .._problem.surface import Surface
from .._solvers.solution import LQRSolution
from .stabilised_plant import StabilisedPlant
from .stability import LoopTest, express_error_dies_out, express_is_stable
from .tracking import Tracking

# What can become of a set-point.
ACCEPTED, NO_EQUILIBRIUM, BEYOND_LIMITS, UNSTABLE, OUT_OF_RANGE = 0, 1, 2, 3, 4

_MOST_ITERATIONS = 200
# Newton steps this small against the distance from the operating point have converged: at the set-point, and before it.
_ARRIVED, _NEAR = 1e-4, 1e-2
# A step that fails to contract may be only the rounding of single precision, if it is this small against the point.
_ROUNDING = 1e-6
_NEGLIGIBLE = 1e-14
_SHORTEST_STEP = 1e-8
_NO_STEP_YET = 1e18
# The tangent at the end of a continuation step must point back at its start, to within this share of its length.
_BENT = 0.25
# No step is short enough to straighten a kink, so a miss or a step this small against the way behind is let pass.
_KINK = 1e-2


class SetPointSolver:
    """`limits` are deviations. The unknowns are those of the kept states and the inputs, divided by their sizes."""

    def __init__(
        self, tracking: Tracking, problem: ControlProblem, linear: LQRSolution, limits: Array | None, test: LoopTest
    ) -> None:
        self._tracking, self._problem, self._limits, self._test = tracking, problem, limits, test
        self._unknowns = np.concatenate([problem.design_states, problem.n + np.arange(problem.m)])
        self._count = count = len(self._unknowns)
        self._state_scales = linear.state_scales
        self._characteristic_rate = float(np.sqrt(linear.slowest_decay * linear.fastest_rate))
        sizes = power_of_two(signal_scales(problem, linear))
        self._placed = np.diag(sizes)[:, self._unknowns]
        self._sizes = sizes[self._unknowns]
        self._drift = _drift(tracking.plant_at(0 * tracking.r0), problem)
        self._plant: Formula | StabilisedPlant = tracking.plant
        if (invariants := problem.invariants) and tracking.invariants:
            # A discrete plant may itself return to the surface in one step, and must then not overshoot by much.
            rate = (
                min(self._characteristic_rate * linear.period, 0.5) if problem.model.dt else self._characteristic_rate
            )
            self._plant = StabilisedPlant(tracking.plant, Surface(tracking.invariants, invariants.sizes), rate)

        # Each equation gets the size of its largest slope, for the sake of pivoting.
        nothing = tracking.express_wanted(graph.constant(0 * tracking.r0))
        jacobian = Function.of(lambda at: self._express_jacobian(at, nothing).entries, count)(np.zeros(count))
        largest = np.abs(jacobian).reshape(count, count).max(axis=1)
        self._row_sizes = power_of_two(np.where(largest > 0, largest, 1))
        self._newton_step = Routine(Function.of(self._express_newton_step, count + 1 + nothing.size))
        iteration = Function.of(self._express_iteration, 4 + 2 * count + nothing.size)
        self._search = Routine(iteration, _MOST_ITERATIONS, stops_early=True)

    def express(self, steady: Expression) -> Expression:
        """[status; ρ; x; u] for a ρ that stands still. After a status that is not 0, it is the operating point."""
        tracking = self._tracking
        if not tracking.steady_part.any():
            return graph.constant(np.zeros(1 + steady.size + len(self._placed)))
        is_found, point = self.express_equilibrium(steady)
        status = where(is_found, self._express_status(point, steady), NO_EQUILIBRIUM)
        if tracking.schedule is not None:
            status = where(tracking.schedule.express_is_outside(steady[tracking.ntracked :]), OUT_OF_RANGE, status)
        return graph.concatenate([status, where(status, 0, graph.concatenate([steady, point]))])

    def express_equilibrium_input(self, steady: Expression) -> Expression:
        """The deviation of the input that would hold a ρ that stands still, whatever the limits."""
        return self.express_equilibrium(steady)[1][self._problem.n :]

    def _express_status(self, point: Expression, set_point: Expression) -> Expression:
        problem, tracking = self._problem, self._tracking
        # A speed of 1e-25 is rounding. Single precision would take it for that state's size, and scale it up.
        unknowns = point[self._unknowns] / self._sizes
        point = self._placed @ where(abs(unknowns) < _NEGLIGIBLE * _length(unknowns), 0, unknowns)
        argument = tracking.express_point(point + problem.operating_point, set_point)
        jacobian = self._plant.express_jacobian(argument, self._unknowns)[problem.design_states]
        gain = tracking.express_gain(set_point)[:, problem.augmented_states]
        sample_time, error_dynamics = self._test
        integrator_rows, sizes = self._express_integrator_rows(point), self._state_scales[problem.augmented_states]
        is_stable = express_is_stable(
            problem, jacobian, integrator_rows, gain, sizes, self._characteristic_rate, sample_time
        )
        if (observer := error_dynamics(graph.concatenate([point, set_point[tracking.ntracked :]]))) is not None:
            is_stable = is_stable * express_error_dies_out(problem, *observer, self._characteristic_rate, sample_time)
        status = where(graph.stop_gradient(is_stable), ACCEPTED, UNSTABLE)
        if self._limits is None:
            return status
        lower, upper = np.clip(self._limits, -np.finfo(float).max, np.finfo(float).max)
        u = point[problem.n :]
        return where(graph.total((u < lower) + (u > upper)), BEYOND_LIMITS, status)

    def _express_integrator_rows(self, point: Expression) -> Matrix:
        """The Jacobian of the integrators' update in the states that the design sees, at an equilibrium."""
        problem, integrators = self._problem, self._tracking.integrators(self._problem)
        kept, count = problem.design_states, len(problem.design_states)
        rows = problem.equations.terms.linear_part()[count:, : count + integrators.size]
        if not isinstance(integrators, OutputIntegrators):
            return Matrix.of(rows)
        H = integrators.outputs.express_jacobian(point[: problem.n] + problem.origin.xeq, kept)
        return Matrix.stacked((integrators.T @ H + integrators.C[:, kept]).T, rows[:, count:].T).T

    def express_equilibrium(self, steady: Expression) -> tuple[Expression, Expression]:
        """Whether a ρ that stands still has an equilibrium, and the deviation [x; u] of that."""
        wanted = self._tracking.express_wanted(steady)
        start = np.concatenate([[0, 0, 1, _NO_STEP_YET], np.zeros(2 * self._count)])
        ended = graph.stop_gradient(graph.call(self._search, graph.concatenate([start, wanted])))
        # One more step squares the error. It also gives the exact derivative in r, which the search need not have.
        near = ended[4 : 4 + self._count]
        point = self._placed @ (near - graph.call(self._newton_step, graph.concatenate([near, 1, wanted])))
        return (ended[1] >= 1) * graph.all_finite(point), point

    def _express_iteration(self, argument: Expression) -> Expression:
        """`reached` is the share of the way that is behind, and `accepted` the equilibrium there."""
        count = self._count
        reached, step_length, last_length, points = argument[1], argument[2], argument[3], argument[4:]
        accepted, trial, wanted = points[:count], points[count : 2 * count], points[2 * count :]
        goal = graph.minimum(reached + step_length, 1)
        step = graph.call(self._newton_step, graph.concatenate([trial, goal, wanted]))
        moved, length = trial - step, _length(step)

        contracts = length <= last_length / 2  # and false for NaN
        rounding = _ROUNDING * _length(self._problem.operating_point[self._unknowns] / self._sizes + accepted)
        is_at_end = where(contracts, length <= _ARRIVED * _length(moved), length <= rounding)
        # The first Newton step is blind to a kink on the way. The second makes up for it, and need not be shorter.
        is_at_halt = (last_length < _NO_STEP_YET) * (length <= _NEAR * _length(moved) + rounding)
        arrives = where(goal < 1, is_at_halt, is_at_end)
        # Near a fold, a step can fly off and then settle on another branch.
        back = moved - graph.call(self._newton_step, graph.concatenate([moved, reached, wanted]))
        travel, leeway = _length(moved - accepted), _KINK * _length(moved) + rounding
        is_joined = graph.maximum(_length(back - accepted) <= _BENT * travel + leeway, travel <= leeway)
        fails = where(arrives, 1 - is_joined, 1 - contracts)
        arrives = arrives * is_joined
        step_length = where(arrives, 2 * step_length, where(fails, (goal - reached) / 2, step_length))
        reached = where(arrives, goal, reached)
        is_done = (reached >= 1) + (step_length < _SHORTEST_STEP)
        last_length = where(arrives + fails, _NO_STEP_YET, length)
        return graph.concatenate(
            [is_done, reached, step_length, last_length, where(arrives, moved, accepted), where(fails, accepted, moved)]
        )

    def _express_newton_step(self, argument: Expression) -> Expression:
        """On [unknowns; share of the way; outputs and parameters at its end]. A drift at the start fades out."""
        tracking, problem, n = self._tracking, self._problem, self._problem.n
        unknowns, share = argument[: self._count], argument[self._count]
        wanted = share * argument[self._count + 1 :]
        deviation = self._placed @ unknowns
        point = deviation + problem.operating_point
        drift = self._plant.express(tracking.express_point(point, wanted))
        if problem.model.dt:
            drift = drift - point[:n]
        if self._drift.any():
            drift = drift - (1 - share) * self._drift
        miss = tracking.express_outputs(point) - tracking.nominal_outputs - wanted[: tracking.outputs.size]
        residual = graph.concatenate([drift[problem.design_states], miss, tracking.allocation @ deviation])
        jacobian = self._express_jacobian(unknowns, wanted) * (1 / self._row_sizes[:, None])
        return graph.solve(jacobian.entries, residual / self._row_sizes)

    def _express_jacobian(self, unknowns: Expression, wanted: Expression) -> Matrix:
        tracking, problem, kept = self._tracking, self._problem, self._problem.design_states
        point = self._placed @ unknowns + problem.operating_point
        of_drift = self._plant.express_jacobian(tracking.express_point(point, wanted), self._unknowns)[kept]
        if problem.model.dt:
            of_drift = of_drift - np.eye(len(kept), self._count)
        of_miss = tracking.express_output_jacobian(point, self._unknowns)
        return Matrix.stacked(of_drift, of_miss, tracking.allocation[:, self._unknowns]) * self._sizes


def drift_at_operating_point(plant: Formula, problem: ControlProblem) -> Array:
    """The rate, or the change over a step, of each design state that is not in equilibrium. The others get 0."""
    point, n = problem.operating_point, problem.n
    drift, jacobian = _drift(plant, problem), np.nan_to_num(plant.jacobian(point))
    is_moving = is_drifting(drift, jacobian, point, bool(problem.model.dt), dynamics_of(problem.model).terms)
    return np.where(is_moving & np.isin(np.arange(n), problem.design_states), drift, 0)


def _drift(plant: Formula, problem: ControlProblem) -> Array:
    return plant(problem.operating_point) - (problem.origin.xeq if problem.model.dt else 0)


def _length(vector: Expression) -> Expression:
    return graph.total(abs(vector))
