"""The optimal control problem on a mesh, as a nonlinear program for IPOPT. Importing this file needs CasADi."""

from typing import Any

import casadi
import numpy as np

from .._algebra.arrays import Array
from .._expression.function import Function
from .._expression.in_casadi import casadi_function
from . import mesh as radau
from .callback import DynamicsCallback
from .guesses import Scales
from .mesh import OptimalPath, ProgramResult
from .pieces import Pieces
from .problem import OptimalControlProblem

_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",  # Otherwise it obeys any ipopt.opt in the working folder.
    "ipopt.tol": 1e-6,
    "ipopt.acceptable_tol": 1e-4,
    "ipopt.acceptable_constr_viol_tol": 1e-5,
    "ipopt.acceptable_iter": 4,
    "ipopt.max_iter": 100,
    # A small first barrier, so that the path stays in the family of its guess.
    "ipopt.mu_init": 1e-4,
    "ipopt.bound_push": 1e-3,
    "ipopt.bound_frac": 1e-3,
    "ipopt.honor_original_bounds": "yes",
    "ipopt.diverging_iterates_tol": 1e6,
    # The program is scaled already, and banded, so these only cost time.
    "ipopt.nlp_scaling_method": "none",
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
    "ipopt.mumps_pivot_order": 0,
    "ipopt.mumps_mem_percent": 50,
    "ipopt.fast_step_computation": "yes",
}
# A guess that breaks a bound on a state is far from any path, and a small barrier would then take twice the iterations.
_WITH_STATE_BOUNDS = {"ipopt.mu_strategy": "adaptive", "ipopt.expect_infeasible_problem": "yes"}
# Newton's method is soon done on a plant with kinks, unless it is caught on one.
_ITERATIONS_AT_KINKS = 30


def _in_casadi(function: Function) -> Any:
    return casadi_function("f", function, [f"a{i}" for i in range(len(function.sizes))], "value", is_sparse=True)


class NonlinearProgram:
    """The nonlinear program for any start, any bounds, and any mesh of this many intervals.

    If it `is_piecewise`, each point keeps to the formulas of the cells that it is assigned. Each switch then has one
    more unknown at each point, which is bounded by the cell, and its distance from the switch's argument is penalised.
    """

    def __init__(self, ocp: OptimalControlProblem, intervals: int, is_piecewise: bool) -> None:
        self._pieces = ocp.pieces if is_piecewise else None
        size, m = ocp.system.nmoving, ocp.m
        count = intervals if ocp.period else 3 * intervals
        # The barrier adds the same error for each point, so the cost must weigh more where there are more.
        self._weight = max(count / 30, 1) ** 1.5
        is_traced = ocp.loop.plant.is_vectorized
        self._callback = None if is_traced else DynamicsCallback(ocp, count)
        nswitches = self._pieces.count if self._pieces else 0

        unknowns = casadi.MX.sym("unknowns", size + m + nswitches, count)
        start, mesh = casadi.MX.sym("start", ocp.size), casadi.MX.sym("mesh", intervals + 1)
        state_sizes, input_sizes, cost_size = casadi.MX.sym("xs", size), casadi.MX.sym("us", m), casadi.MX.sym("cost")
        parameters = [start, mesh, state_sizes, input_sizes, cost_size]
        states = unknowns[:size, :] * casadi.repmat(state_sizes, 1, count)
        if ocp.size > size:  # The other rows are parameters, which stay as they start.
            states = casadi.vertcat(states, casadi.repmat(start[size:], 1, count))
        inputs = unknowns[size : size + m, :] * casadi.repmat(input_sizes, 1, count)

        # The dynamics are needed at the start of each step, or at each collocation point.
        if ocp.period:
            points = mesh[:-1].T, casadi.horzcat(start, states[:, :-1]), inputs
        else:
            times = casadi.repmat(mesh[:-1].T, 3, 1) + casadi.DM(radau.POINTS) @ casadi.diff(mesh).T
            points = casadi.vec(times).T, states, inputs
        if self._pieces is None:
            dynamics, penalty = (self._callback or _in_casadi(ocp.dynamics).map(count))(*points), 0
        else:
            dynamics, penalty, of_cells = _piecewise_dynamics(self._pieces, points, unknowns[size + m :, :])
            parameters += of_cells
        if ocp.period:
            defects, running_cost = states - points[1] - dynamics[:-1, :], casadi.sum2(dynamics[-1, :])
        else:
            defects, running_cost = _collocation(start, states, dynamics, mesh)
        cost_to_go = _in_casadi(ocp.cost_to_go)(states[:, -1])

        program = {
            "x": casadi.vec(unknowns),
            "p": casadi.vertcat(*parameters),
            "f": ((running_cost + cost_to_go) / cost_size + penalty) * self._weight,
            "g": casadi.vec(defects[:size, :] / casadi.repmat(state_sizes, 1, count)),
        }
        if is_piecewise:
            self._penalty = casadi.Function("penalty", [program["x"], program["p"]], [penalty])
        options = _OPTIONS | {"expand": is_traced}
        if ocp.system.chooses_rate or np.isfinite(ocp.bounds).any():
            options |= _WITH_STATE_BOUNDS
        if ocp.pieces and not is_piecewise:
            options["ipopt.max_iter"] = _ITERATIONS_AT_KINKS
        self._solver = casadi.nlpsol("path", "ipopt", program, options)

    def solve(
        self,
        ocp: OptimalControlProblem,
        start: Array,
        mesh: Array,
        states: Array,
        inputs: Array,
        scales: Scales,
        stiffness: float = 0.0,
    ) -> ProgramResult | None:
        """The locally optimal path near a guess at the points of the mesh, or None if IPOPT finds none.

        A piecewise program assigns the guess's cells. `stiffness` weighs the penalty.
        """
        system, count, size = ocp.system, states.shape[1], ocp.system.nmoving
        units, first = np.concatenate([scales.states[:size], scales.inputs]), start[:, None]
        bounds, limits = system.with_input_range(ocp.bounds_at(first), first), system.fixed_limits(first)
        lower, upper = np.repeat(np.hstack([bounds[:, :size], limits]) / units[:, None], count, axis=2)
        guess = np.clip(np.vstack([states[:size], inputs]) / units[:, None], lower, upper)
        parameters = [start, mesh, units, np.array([scales.cost])]
        if self._pieces is not None:
            points = *radau.decision_points(ocp, mesh, start, states), np.clip(inputs, *limits)
            assigned = self._pieces.assign(*points, system.nearest_equilibrium(start))
            guess = np.vstack([guess, assigned.arguments])
            lower, upper = np.vstack([lower, assigned.lower]), np.vstack([upper, assigned.upper])
            parameters += [assigned.cells.T.ravel(), assigned.sizes.ravel(), np.array([stiffness])]

        found = self._run_ipopt(
            guess, lower, upper, np.concatenate(parameters), np.append(scales.states, scales.inputs)
        )
        if found is None:
            return None
        states, inputs = np.split((found["x"].full().reshape(count, -1)[:, : len(units)] * units).T, [size])
        states = np.vstack([states, np.repeat(first[size:], count, axis=1)])
        cost = float(found["f"]) * scales.cost / self._weight
        running_cost = cost - ocp.cost_to_go(states[:, -1].copy())[0]
        path = OptimalPath(
            mesh,
            start,
            states,
            inputs,
            running_cost,
            cost,
            system.nearest_equilibrium(states[:, -1]),
            ocp.pieces is not None,
        )
        penalty = float(self._penalty(found["x"], np.concatenate(parameters))) if self._pieces else 0.0
        multipliers = np.pad(found["lam_g"].full().reshape(count, -1).T, [(0, ocp.size - size), (0, 0)])
        # The multipliers of the defects are the costates, but for the scaling and the quadrature's weights.
        costates = -multipliers / scales.states[:, None] * scales.cost / self._weight
        return ProgramResult(path, penalty * scales.cost, _sensitivities(ocp, mesh, costates))

    def _run_ipopt(self, guess: Array, lower: Array, upper: Array, parameters: Array, units: Array) -> Any:
        """CasADi's result, or None if IPOPT failed. An error in the plant, or Ctrl-C, is raised here."""
        if self._callback is not None:
            self._callback.sizes, self._callback.error = units, None
        found = self._solver(x0=guess.T.ravel(), p=parameters, lbx=lower.T.ravel(), ubx=upper.T.ravel(), lbg=0, ubg=0)
        if self._callback is not None and self._callback.error is not None:
            raise self._callback.error
        outcome = self._solver.stats()
        if outcome["return_status"] == "NonIpopt_Exception_Thrown":  # CasADi catches Ctrl-C, and reports it so.
            raise KeyboardInterrupt
        return found if outcome["success"] else None


def _piecewise_dynamics(pieces: Pieces, points: tuple[Any, Any, Any], slacks: Any) -> tuple[Any, Any, list[Any]]:
    """The dynamics in given cells, the penalty on the switches' distance from their `slacks`, and the parameters."""
    count, rows = slacks.size2(), points[1].size1() + 1
    cells, sizes = casadi.MX.sym("cells", pieces.count, count), casadi.MX.sym("sizes", pieces.count)
    stiffness = casadi.MX.sym("stiffness")
    values = _in_casadi(pieces.dynamics).map(count)(*points, cells)
    arguments = values[rows:, :] / casadi.repmat(sizes, 1, count)
    penalty = stiffness / count * casadi.sumsqr(arguments - slacks)
    return values[:rows, :], penalty, [casadi.vec(cells), sizes, stiffness]


def _sensitivities(ocp: OptimalControlProblem, mesh: Array, costates: Array) -> Array:
    """The derivative of the cost in the dynamics at each point, from the costates there."""
    sensitivities = np.vstack([costates, np.ones(costates.shape[1])])
    if not ocp.period:
        sensitivities[-1] = np.tile(radau.WEIGHTS, len(mesh) - 1)
        sensitivities *= np.repeat(np.diff(mesh), 3)
    return sensitivities


def _collocation(start: Any, states: Any, dynamics: Any, mesh: Any) -> tuple[Any, Any]:
    """The defects at the collocation points, and the integral of the running cost."""
    intervals = mesh.numel() - 1
    per_point = casadi.vec(casadi.repmat(casadi.diff(mesh).T, 3, 1)).T
    # The state's derivative at each point, from the interval's first state and its three points.
    differentiation = casadi.DM(3 * intervals + 1, 3 * intervals)
    of_interval = casadi.DM(radau.differentiation_matrix(radau.POINTS).T)
    for first in range(0, 3 * intervals, 3):
        differentiation[first : first + 4, first : first + 3] = of_interval
    changes = dynamics[:-1, :] * casadi.repmat(per_point, start.numel(), 1)
    defects = casadi.horzcat(start, states) @ differentiation - changes
    return defects, casadi.sum2(dynamics[-1, :] * per_point * np.tile(radau.WEIGHTS, intervals)[None])
