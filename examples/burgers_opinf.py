"""A reduced flow model: snapshots of Burgers' equation, operator inference, pqr, and the full model in the loop."""

import control as ct
import numpy as np
import opinf
from scipy.integrate import solve_ivp

from pqr_control import from_opinf, models, pqr

problem = models.burgers(200)
flow, x0 = problem.system, 0.5 * problem.x0
rng = np.random.default_rng(0)


def experiment():
    """Excite the flow with waves, from a shifted and scaled start, under a weak feedback that keeps it bounded."""
    speeds, phases = rng.uniform(0.5, 3, 3), rng.uniform(0, 2 * np.pi, 3)

    def inputs(t, x):
        return 0.1 * np.sin(speeds * t + phases) - 1.5 * flow.B.T @ x

    start = rng.uniform(-1.2, 1.2) * np.roll(x0, rng.integers(len(x0)))
    times = np.linspace(0, 3, 60)
    states = solve_ivp(lambda t, x: flow.dynamics(t, x, inputs(t, x)), (0, 3), start, "LSODA", times).y
    forcing = [inputs(t, x) for t, x in zip(times, states.T)]
    return states, np.transpose(forcing), np.transpose([flow.dynamics(0, x, u) for x, u in zip(states.T, forcing)])


states, forcing, rates = map(np.hstack, zip(*(experiment() for _ in range(30))))
basis = opinf.basis.PODBasis(num_vectors=13).fit(states)
model = opinf.models.ContinuousModel("AHB", solver=opinf.lstsq.L2Solver(1e-4))
model.fit(basis.compress(states), basis.compress(rates), forcing)

V = basis.entries
ctrl = pqr(from_opinf(model), V.T @ problem.Q @ V, problem.R, degree=3)
K = ct.lqr(np.linalg.solve(flow.mass, flow.A), np.linalg.solve(flow.mass, flow.B), problem.Q, problem.R)[0]


def cost_on_full_model(feedback):
    def rate(t, point):
        x = point[:-1]
        u = feedback(x)
        return np.append(flow.dynamics(t, x, u), x @ problem.Q @ x + u @ problem.R @ u)

    return solve_ivp(rate, (0, 60), np.append(x0, 0), "LSODA", rtol=1e-8, atol=1e-11).y[-1, -1]


print(f"Cost on the full model, with {flow.nstates} states")
print(f"  LQR on the full model            {cost_on_full_model(lambda x: -K @ x):.6f}")
for degree in 1, 2, 3:
    law = ctrl.truncate(degree)
    cost = cost_on_full_model(lambda x, law=law: law(V.T @ x))
    print(f"  degree {degree} on {V.shape[1]} fitted states     {cost:.6f}")
