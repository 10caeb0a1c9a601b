"""A task on a mesh, as a nonlinear program for IPOPT. Import it only once CasADi is known to be installed."""

from typing import Any

import casadi
import numpy as np

from .._algebra.arrays import Array
from .._expression.function import Function
from .._expression.in_casadi import casadi_function
from . import mesh as radau
from .called_motion import CalledMotion
from .guesses import Scales
from .mesh import OptimalPath
from .task import Task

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


def _in_casadi(function: Function) -> Any:
    return casadi_function("f", function, [f"a{i}" for i in range(len(function.sizes))], "value", is_sparse=True)


class Program:
    """It serves any start, and any mesh of this many intervals."""

    def __init__(self, task: Task, intervals: int) -> None:
        self._task = task
        size, m = task.size, task.m
        count = intervals if task.period else 3 * intervals
        # The barrier adds the same error for each point, so the cost must weigh more where there are more.
        self._weight = max(count / 30, 1) ** 1.5
        is_traced = task.loop.plant.is_vectorized
        self._called = None if is_traced else CalledMotion(task, count)
        self._motion = self._called or _in_casadi(task.motion).map(count)

        unknowns = casadi.MX.sym("unknowns", size + m, count)
        start, mesh = casadi.MX.sym("start", size), casadi.MX.sym("mesh", intervals + 1)
        state_sizes, input_sizes, cost_size = casadi.MX.sym("xs", size), casadi.MX.sym("us", m), casadi.MX.sym("cost")
        states = unknowns[:size, :] * casadi.repmat(state_sizes, 1, count)
        inputs = unknowns[size:, :] * casadi.repmat(input_sizes, 1, count)
        balance = self._steps if task.period else self._collocation
        defects, running_cost = balance(start, states, inputs, mesh)
        cost_to_go = _in_casadi(task.cost_to_go)(states[:, -1])

        program = {
            "x": casadi.vec(unknowns),
            "p": casadi.vertcat(start, mesh, state_sizes, input_sizes, cost_size),
            "f": (running_cost + cost_to_go) / cost_size * self._weight,
            "g": casadi.vec(defects / casadi.repmat(state_sizes, 1, count)),
        }
        self._solver = casadi.nlpsol("path", "ipopt", program, _OPTIONS | {"expand": is_traced})

    def solve(self, start: Array, mesh: Array, states: Array, inputs: Array, scales: Scales) -> OptimalPath | None:
        """From a guess at the points of the mesh. None if IPOPT finds no path."""
        task, count = self._task, states.shape[1]
        units = np.concatenate([scales.states, scales.inputs])
        lower, upper = np.tile(np.hstack([task.bounds, task.limits]) / units, count)
        guess = (np.vstack([states, inputs]).T / units).ravel()
        parameters = np.concatenate([start, mesh, units, [scales.cost]])
        if self._called is not None:
            self._called.sizes, self._called.error = units, None
        found = self._solver(x0=np.clip(guess, lower, upper), p=parameters, lbx=lower, ubx=upper, lbg=0, ubg=0)
        if self._called is not None and self._called.error is not None:
            raise self._called.error
        outcome = self._solver.stats()
        if outcome["return_status"] == "NonIpopt_Exception_Thrown":  # CasADi catches Ctrl-C, and reports it so.
            raise KeyboardInterrupt
        if not outcome["success"]:
            return None
        states, inputs = np.split((found["x"].full().reshape(count, -1) * units).T, [task.size])
        cost = float(found["f"]) * scales.cost / self._weight
        return OptimalPath(mesh, start, states, inputs, cost - task.cost_to_go(states[:, -1].copy())[0], cost)

    def _steps(self, start: Any, states: Any, inputs: Any, mesh: Any) -> tuple[Any, Any]:
        before = casadi.horzcat(start, states[:, :-1])
        motion = self._motion(mesh[:-1].T, before, inputs)
        return states - before - motion[:-1, :], casadi.sum2(motion[-1, :])

    def _collocation(self, start: Any, states: Any, inputs: Any, mesh: Any) -> tuple[Any, Any]:
        intervals = mesh.numel() - 1
        lengths = casadi.diff(mesh).T
        per_point = casadi.vec(casadi.repmat(lengths, 3, 1)).T
        times = casadi.vec(casadi.repmat(mesh[:-1].T, 3, 1) + casadi.DM(radau.POINTS) @ lengths).T
        motion = self._motion(times, states, inputs)

        # The slope at each point, from the interval's first state and its three points.
        slopes = casadi.DM(3 * intervals + 1, 3 * intervals)
        for first in range(0, 3 * intervals, 3):
            slopes[first : first + 4, first : first + 3] = radau.slope_weights(radau.POINTS).T
        defects = casadi.horzcat(start, states) @ slopes - motion[:-1, :] * casadi.repmat(per_point, start.numel(), 1)
        return defects, casadi.sum2(motion[-1, :] * per_point * np.tile(radau.WEIGHTS, intervals)[None])
