"""The gain that the guard adds, against the gain margin of the sampled loop."""

import control as ct
import numpy as np
import pytest
from compiled import Compiled

from pqr_control import PolynomialSystem, basin, closed_loop_response, guard, output_feedback, pqr, to_c


def repelled(unit=1.0, speed=1.0):
    """ẋ = speed·(x³/20 + u) in these units of x, under K = 4. The guard asks for all the gain that it may have."""
    plant = PolynomialSystem([[0]], [speed * unit], {3: [[speed / 20 / unit**2]]})
    return guard(pqr(plant, 16 / unit**2, 1))


INTEGRATOR = ct.nlsys(lambda t, x, u, params: u, states=1, inputs=1)


def first_command(ctrl, x0, sample_time, delay):
    times = np.linspace(0, 4 * sample_time, 9)
    run = closed_loop_response(ctrl, times, [x0], plant=INTEGRATOR, sample_time=sample_time, delay=delay)
    return run.inputs.ravel()[np.flatnonzero(run.inputs)[0]]


@pytest.mark.parametrize(("unit", "speed"), [(1, 1), (1e-6, 1e4), (1e6, 1e-4)])
@pytest.mark.parametrize(("period", "factor"), [(0.4, 1), (0.03, 4), (0.001, 11)])
def test_the_gain_is_half_of_the_margin_of_an_integrator(tmp_path, unit, speed, period, factor):
    """A sample late, the loop is stable while g·K·h < 1."""
    source = to_c(repelled(unit, speed), "law", sample_time=period / speed)
    assert Compiled(source, tmp_path).run("law", np.array([[1e4 * unit]]), 1).item() == pytest.approx(
        -4e4 * factor, 1e-4
    )


@pytest.mark.parametrize("delay", [0, 0.015, 0.03])
def test_analyses_simulate_the_c(tmp_path, delay):
    ctrl = repelled()
    in_c = Compiled(to_c(ctrl, "law", sample_time=0.03), tmp_path).run("law", np.array([[20.0]]), 1).item()
    assert in_c != pytest.approx(ctrl([20]).item(), 0.01)
    if not delay:
        assert ctrl.closed_loop(INTEGRATOR, sample_time=0.03).dynamics(0, [20], [0]) == pytest.approx(20 + 0.03 * in_c)
    assert first_command(ctrl, 20, 0.03, delay) == pytest.approx(in_c, 1e-12)


@pytest.mark.parametrize(("period", "delay", "sensed"), [(0.35, 0, False), (0.02, 0.2, False), (0.02, 0.1, True)])
def test_it_loses_no_start_to_its_gain(period, delay, sensed):
    def converged(max_gain):
        ctrl = guard(pqr(PolynomialSystem([[0]], [1], {3: [[0.02]]}), 16, 1), max_gain=max_gain)
        ctrl = output_feedback(ctrl, [0], 1, 1e-3, gain="constant") if sensed else ctrl
        return basin(ctrl, 10, x0=[np.linspace(4, 12, 9)], sample_time=period, delay=delay).converged

    plain = converged(1)
    assert plain.sum() > 3 and converged(11)[plain].all()
