"""Exported C under bad readings, slow sampling, and the rounding of floats."""

import ctypes

import control as ct
import numpy as np
import pytest
import scipy.sparse
from compiled import Compiled
from plants import pendulum

from pqr_control import (
    PolynomialSystem,
    from_nlsys,
    limit,
    output_feedback,
    pqr,
    sdre,
    to_c,
    track,
)

BAD = [np.nan, np.inf, -np.inf, 1e308, -1e308, 3e38, -3e38, 1e20]


def swinging(**options):
    return pqr(pendulum(), 1, 1, degree=3, integral_action=[[1, 0]], **options)


STEPS = {
    "integrators": swinging,
    "observer": lambda: output_feedback(swinging(), [0], 1, 0.01, plant=pendulum()),
    "tracker": lambda: track(swinging(), [0], plant=pendulum()),
}


@np.errstate(over="ignore")
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("name", ["integrators", "observer", pytest.param("tracker", marks=pytest.mark.slow)])
def test_a_step_writes_only_finite_numbers(name, precision, tmp_path):
    ctrl, rng = STEPS[name](), np.random.default_rng(0)
    compiled = Compiled(to_c(ctrl, "law", sample_time=0.05, precision=precision), tmp_path)
    state = compiled.zero_state() + np.nan
    for bad in np.repeat(BAD, 30):
        state, _, u = compiled.call("law_step", state, rng.choice([bad, bad, 0.1], ctrl.ninputs), [np.nan])
        assert np.isfinite(state).all() and np.isfinite(u).all()


@np.errstate(over="ignore")
@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_law_with_no_limits_gives_the_command_at_rest(precision, tmp_path):
    plant = ct.nlsys(lambda t, x, u, params: x + 0.1 * (np.sin(x - 2) + 1e-12 * u - 3), states=1, inputs=1, dt=0.1)
    ctrl = pqr(from_nlsys(plant, 2, 3e12, degree=3), 1, 1e-24, integral_action=[[1]]).absolute()
    compiled = Compiled(to_c(ctrl, "law", precision=precision), tmp_path)
    points = np.array([(x, z) for x in [2.5, *BAD] for z in [0.5, *BAD]]).T
    u = compiled.run("law", points, 1)[0]
    assert np.isfinite(u).all() and np.isfinite(compiled.run("law_update", points, 1)).all()
    assert u[~np.isfinite(ctrl(points)[0])] == pytest.approx(3e12)


def test_sdre_with_no_gain_gives_the_command_at_rest(tmp_path):
    ctrl = sdre(PolynomialSystem.from_monomials([(0, 3, [0], []), (0, 1, [], [0]), (0, -0.25, [0], [0])], 1, 1), 1, 1)
    assert Compiled(to_c(ctrl, "law"), tmp_path).run("law", np.array([[4.0]]), 1) == 0


def test_a_delay_that_makes_the_loop_unstable_is_refused():
    """ẋ = u under u = −x tolerates a delay of π/2, of which the hold takes half a sample."""
    ctrl = pqr(0, 1, 1, 1)
    to_c(ctrl, "law", sample_time=0.1, delay=1.5)
    with pytest.raises(ValueError, match=r"delay of 1\.55, .* unstable"):
        to_c(ctrl, "law", sample_time=0.1, delay=1.55)
    with pytest.raises(ValueError, match="pass sample_time"):
        to_c(ctrl, "law", delay=1)


def test_an_unstable_hold_is_refused_with_constraints():
    """ẋ = y and 0 = u − y is an integrator, whose hold is unstable from K·h = 2."""
    ctrl = pqr(PolynomialSystem([[0, 1], [0, -1]], [0, 1], mass=np.diag([1, 0])), np.diag([16, 0]), 1, degree=1)
    to_c(ctrl, "law", sample_time=0.49)
    with pytest.raises(ValueError, match="unstable at its operating point"):
        to_c(ctrl, "law", sample_time=0.51)


def run_under_load(ctrl, period, steps, load, folder, precision="single"):
    """The end of ẋ = (u − x + load)/10 under the step function, with the loop itself in C."""
    real = "float" if precision == "single" else "double"
    loop = f"""
        double run({real} *state) {{
            double x = 0;
            {real} y, u;
            for (long k = 0; k < {steps}; ++k) {{
                y = ({real})x;
                law_step(state, &y, &u);
                x += {period} * ((double)u - x + {load}) / 10;
            }}
            return x;
        }}"""
    (folder := folder / precision).mkdir()
    compiled = Compiled(to_c(ctrl, "law", sample_time=period, precision=precision) + loop, folder)
    compiled.library.run.restype = ctypes.c_double
    return compiled.library.run(compiled.zero_state().astype(compiled.dtype).ctypes)


@pytest.mark.parametrize("load", [3e-9, 7e5])
@pytest.mark.parametrize("limited", [False, True])
def test_an_integrator_in_floats_leaves_no_offset(load, limited, tmp_path):
    ctrl = pqr(-0.1, 0.1, np.diag([1, 0.1]), 1, integral_action=[[1]], degree=1)
    ctrl = limit(ctrl, -2 * load, 2 * load) if limited else ctrl
    assert abs(run_under_load(ctrl, 1e-4, 2_000_000, load, tmp_path)) < 1e-6 * load


@pytest.mark.parametrize("gain", ["constant", "kalman"])
def test_a_slow_estimate_in_floats_settles_where_it_does_in_doubles(gain, tmp_path):
    ctrl = output_feedback(pqr(-0.1, 0.1, 100, 1, degree=1), [0], 0.03, 1, gain=gain)
    single, double = (run_under_load(ctrl, 1e-4, 1_000_000, 5, tmp_path, each) for each in ("single", "double"))
    assert single == pytest.approx(double, rel=1e-5 if gain == "constant" else 2e-3)


def test_a_quick_observer_keeps_the_length_of_its_state():
    ctrl = output_feedback(pqr(pendulum(), 1, 1), [0], 1, 0.01)
    assert "law_nstates = 5;" in to_c(ctrl, "law", sample_time=0.01, precision="single")


def test_floats_are_refused_where_sums_cannot_be_compensated():
    observed = output_feedback(pqr(-0.1, 0.1, 1, 1, degree=1), [0], 0.03, 1)
    with pytest.raises(ValueError, match="observer's slowest mode"):
        to_c(observed, "law", sample_time=1e-6, precision="single")
    ctrl = pqr(PolynomialSystem(-1, 1), np.diag([1, 0.01]), 1, integral_action=[[1]], degree=1, sample_time=1e-4)
    with pytest.raises(ValueError, match="Pass sample_time="):
        to_c(ctrl, "law", precision="single")
    assert "law_nstates = 2;" in to_c(ctrl, "law", sample_time=1e-4, precision="single")


@pytest.mark.parametrize("precision", ["double", "single"])
def test_nothing_depends_on_print_options(precision):
    ctrl = limit(pqr(pendulum(np.float64(1 / 30)), 1, 1, degree=3), -1 / 3, 1e5 / 7)
    source = to_c(ctrl, "law", precision=precision)
    with np.printoptions(legacy="1.13", precision=2, suppress=True):
        assert to_c(ctrl, "law", precision=precision) == source and "[-0.33333333]" in str(ctrl)


@pytest.mark.slow
def test_an_unstable_hold_is_refused_on_the_sparse_solver():
    """The input reaches one state alone, an integrator, whose hold is unstable from K·h = 2."""
    n = 500
    A = scipy.sparse.diags_array(-np.linspace(0, 50, n)).tocsr()
    Q = scipy.sparse.diags_array(np.append(16.0, np.ones(n - 1))).tocsr()
    ctrl = pqr(PolynomialSystem(A, np.eye(n, 1)), Q, 1, degree=1, method="sparse")
    assert not isinstance(ctrl.S, np.ndarray)
    to_c(ctrl, "law", sample_time=0.45)
    with pytest.raises(ValueError, match="unstable at its operating point"):
        to_c(ctrl, "law", sample_time=0.55)
