"""`basin` beside heyoka, a Taylor integrator that compiles with LLVM. It needs heyoka.py and SymPy."""

import numpy as np
from tasks import TASKS
from true_plants import FINE_RTOL, LOOPED_STARTS, RTOL, STARTS, looped_costs, on_one_core, per_run, timed

from pqr_control import pqr, to_sympy

HEADER = "cart-pole, from the starts that converge | µs a run | worst cost error"
TASK = TASKS["cart-pole"]
LIMIT = TASK.limits[1]


def equations(hy, law):
    """The loop with its cost, and the unlimited command. The parameter is −1 or 1 at a limit, and 0 between them."""
    states = _, angle, speed, spin = hy.make_vars(*TASK.plant.state_labels)
    command = hy.from_sympy(law)  # By Horner's rule, in which heyoka is more than twice as quick.
    force = (1 - hy.par[0] * hy.par[0]) * command + LIMIT * hy.par[0]
    sine, cosine = hy.sin(angle), hy.cos(angle)
    acceleration = (force + 0.3 * sine * (0.5 * spin**2 - 9.81 * cosine)) / (1 + 0.3 * sine**2)
    rates = speed, spin, acceleration, (9.81 * sine - acceleration * cosine) / 0.5
    cost = hy.sum([float(weight) * x**2 for weight, x in zip(TASK.state_weights, states)]) + 0.05 * force**2
    return [*zip(states, rates), (hy.expression("cost"), cost)], command


def heyoka_costs(hy, law, starts, first_commands):
    """In heyoka's vector lanes, with an event at each limit, since a Taylor step cannot cross a corner."""

    def at_limit(side):
        def switch(integrator, direction, lane):
            integrator.pars[0, lane] = side if direction == side else 0
            return True

        return hy.t_event_batch(command - side * LIMIT, callback=switch)

    system, command = equations(hy, law)
    lanes = hy.recommended_simd_size()
    integrator = hy.taylor_adaptive_batch(system, np.zeros((5, lanes)), tol=RTOL, t_events=[at_limit(-1), at_limit(1)])
    costs = np.zeros(starts.shape[1])
    for first in range(0, len(costs), lanes):
        runs = np.arange(first, first + lanes) % len(costs)
        integrator.set_time(0.0)
        integrator.reset_cooldowns()
        integrator.state[:4], integrator.state[4] = starts[:, runs], 0
        integrator.pars[0] = np.sign(first_commands[runs]) * (np.abs(first_commands[runs]) > LIMIT)
        integrator.propagate_until(float(TASK.horizon))
        costs[runs] = integrator.state[4]
    return costs


def measure_beside_heyoka():
    import heyoka as hy
    from sympy import horner

    ctrl, series = TASK.design(), pqr(TASK.plant, np.diag(TASK.state_weights), TASK.input_weights[0], degree=5)
    found, _ = per_run(ctrl, TASK, box=TASK.box, samples=2 * STARTS)
    starts = found.starts[:, found.converged][:, :STARTS]
    exact = looped_costs(TASK, ctrl, starts[:, :LOOPED_STARTS], FINE_RTOL)

    def row(name, costs, microseconds):
        return [name, f"{microseconds:.0f}", f"{np.abs(costs[:LOOPED_STARTS] / exact - 1).max():.0e}"]

    # The law is its own baseline, since LQR's runs would be quicker.
    found, ours = per_run(ctrl, TASK, x0=starts, baseline=ctrl)
    yield row("`basin`", found.costs, ours)
    yield row("`basin`, on one core", found.costs, on_one_core(ctrl, TASK, x0=starts, baseline=ctrl))
    law = horner(to_sympy(series.law)[0])
    # It keeps compiled code in memory, so a second call shows the runs alone.
    for name in "heyoka, on one core", "the same, once it is compiled":
        costs, theirs = timed(heyoka_costs, hy, law, starts, series(starts)[0])
        yield row(name, costs, theirs / STARTS)
