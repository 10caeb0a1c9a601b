"""A short horizon in control.optimal gains from the value series as its terminal cost."""

import control as ct
import control.optimal as opt
import numpy as np

from pqr_control import from_nlsys, optimal_response, pqr, terminal_cost

PERIOD, STEPS, START = 0.1, 60, [1.0, 0.0]


def update(t, state, torque, params):
    """An upright pendulum, stepped by Euler's method."""
    angle, speed = state
    return [angle + PERIOD * speed, speed + PERIOD * (9.81 * np.sin(angle) + torque[0])]


plant = ct.nlsys(update, states=2, inputs=1, dt=PERIOD)
Q, R = np.eye(2), np.eye(1)
ctrl = pqr(from_nlsys(plant, 0, 0, degree=7), Q, R, degree=7)
running_cost = opt.quadratic_cost(plant, Q, R)


def cost_of_mpc(at_the_end):
    """Of the whole run, when each step looks only two steps ahead."""
    problem = opt.OptimalControlProblem(
        plant, PERIOD * np.arange(3), running_cost, terminal_cost=at_the_end, minimize_method="SLSQP"
    )
    state, total = np.array(START), 0.0
    for _ in range(STEPS):
        torque = problem.compute_trajectory(state, squeeze=False, print_summary=False).inputs[:, 0]
        total += running_cost(state, torque)
        state = plant.dynamics(0, state, torque)
    return total


print(f"MPC with no terminal cost  {cost_of_mpc(None):8.1f}")
print(f"MPC with LQR's xᵀSx        {cost_of_mpc(terminal_cost(ctrl.truncate(1))):8.1f}")
print(f"MPC with the value series  {cost_of_mpc(terminal_cost(ctrl)):8.1f}")
print(f"The best path found        {optimal_response(ctrl, STEPS * PERIOD, START).cost:8.1f}")
