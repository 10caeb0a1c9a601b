"""Step functions and single precision."""

import ctypes
import re
import shutil
import subprocess
from contextlib import nullcontext

import control as ct
import numpy as np
import pytest
import scipy.integrate
from compiled import STRICT, Compiled
from helpers import RandomProblem, assert_close
from plants import MICROPLATE, REACTOR, microplate_design, pendulum, reactor_design

from pqr_control import (
    PolynomialSystem,
    closed_loop_response,
    from_nlsys,
    guard,
    limit,
    output_feedback,
    pqr,
    refine,
    to_c,
    track,
)

TOLERANCES = {"double": 1e-7, "single": 2e-4}


def run_loop(compiled, plant, x, h, steps, measure):
    """The plant's state at each sample."""
    nstates = ctypes.c_int.in_dll(compiled.library, "law_nstates").value
    state, path = np.zeros(nstates), [np.array(x, float)]
    for _ in range(steps):
        state, _, u = compiled.call("law_step", state, measure(path[-1]), np.zeros(plant.ninputs))
        if plant.dt:
            path.append(plant.dynamics(0, path[-1], u))
        else:
            run = scipy.integrate.solve_ivp(
                plant.dynamics, (0, h), path[-1], args=(u,), rtol=1e-11, atol=1e-20, first_step=h
            )
            path.append(run.y[:, -1])
    return np.transpose(path)


def capacitance(x):
    return [8.854e-20 / (2e-6 - x[0])]


def swing(dt=0, **options):
    return limit(guard(pqr(pendulum(dt), 1, 1, integral_action=[[1, 0]], **options)), -1.9, 1.9, antiwindup=True)


def observed(ctrl, plant, x0, h, measure, QN=1, RN=0.01, **options):
    return output_feedback(ctrl, measure, QN, RN, plant=plant, **options), plant, x0, h, measure


LOOPS = {
    "static": lambda: (guard(pqr(pendulum(), 1, 1)), pendulum(), [0.6, 0], 0.05, np.array),
    "integrators": lambda: (swing(), pendulum(), [0.6, 0], 0.05, np.array),
    "kalman": lambda: observed(swing(), pendulum(), [0.6, 0], 0.05, lambda x: [np.sin(x[0])]),
    "constant": lambda: observed(swing(), pendulum(), [0.6, 0], 0.05, lambda x: x[:1], gain="constant"),
    "discrete": lambda: observed(swing(0.05), pendulum(0.05), [0.3, 0], 0.05, lambda x: x[:1]),
    "held": lambda: observed(swing(sample_time=0.2), pendulum(), [0.4, 0], 0.2, lambda x: x[:1]),
    "reactor": lambda: observed(
        guard(reactor_design()), REACTOR, [0.4, 358], 0.02, lambda x: x[1:], np.diag([0.1, 400]), 4
    ),
    "microplate": lambda: observed(
        guard(microplate_design()), MICROPLATE, [1.05e-6, 0], 2e-7, capacitance, np.diag([1e-10, 1e3]), 1e-37
    ),
}


@pytest.mark.parametrize("precision", TOLERANCES)
@pytest.mark.parametrize("name", LOOPS)
def test_the_step_runs_the_loop_that_python_simulates(name, precision, tmp_path):
    ctrl, plant, x0, h, measure = LOOPS[name]()
    source = to_c(ctrl, "law", sample_time=h, precision=precision)
    assert ("double" in source) == (precision == "double") and "alloc" not in source
    response = closed_loop_response(ctrl, h * np.arange(41), x0, plant=plant, sample_time=None if plant.dt else h)
    expected = np.array(response.states)[:2] - ctrl.xeq[:, None]
    actual = run_loop(Compiled(source, tmp_path), plant, x0, h, 40, measure) - ctrl.xeq[:, None]
    for ours, theirs in zip(actual, expected):
        assert_close(ours, theirs, TOLERANCES[precision])


@pytest.mark.parametrize("precision", TOLERANCES)
def test_set_points(precision, tmp_path):
    tracker = track(guard(reactor_design()), ["temperature"], plant=REACTOR)
    compiled = Compiled(to_c(tracker, "law", precision=precision), tmp_path)

    def status(r):
        return compiled.library.law_status(np.array([r], compiled.dtype).ctypes.data_as(ctypes.c_void_p))

    points = np.array([[0.3], [355], [358]]) + np.random.default_rng(0).uniform(-1, 1, (3, 30)) * [[0.1], [5], [12]]
    assert_close(compiled.run("law", points, 1) - 300, tracker(points) - 300, TOLERANCES[precision])
    assert [status(r) for r in (350, 370, 420, np.nan, np.inf)] == [0, 0, 2, 1, 1]
    assert_close(compiled.run("law", np.array([[0.5], [351], [np.nan]]), 1)[0], tracker([0.5, 351, 350]), 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_single_precision_holds_in_any_units(seed, tmp_path):
    rng, problem = np.random.default_rng(seed), RandomProblem.draw(seed, 3, 2, general=False)
    # States all tiny or all huge take the high powers farthest.
    states, inputs = 10 ** (rng.choice([-12, 12]) + rng.uniform(-6, 6, 3)), 10 ** rng.uniform(-15, 15, 2)

    terms = [(i, c * states[i] / states[js].prod() / inputs[ks].prod(), js, ks) for i, c, js, ks in problem.terms]
    plant, factor = PolynomialSystem.from_monomials(terms, 3, 2), 10 ** rng.uniform(-30, 30)
    ctrl = pqr(plant, factor * np.diag(states**-2), factor * np.diag(inputs**-2), degree=7)
    points = states[:, None] * rng.standard_normal((3, 60)) * np.geomspace(1e-5, 3, 60)
    for number, law in enumerate([ctrl, limit(guard(ctrl), -5 * inputs, 5 * inputs)]):
        actual = Compiled(to_c(law, f"law{number}", precision="single"), tmp_path, f"law{number}").run(
            f"law{number}", points, 2
        )
        errors = np.linalg.norm((actual - law(points)) / inputs[:, None], axis=0)
        assert (errors < 1e-3 * np.linalg.norm(law(points) / inputs[:, None], axis=0)).all()


def test_a_plant_whose_own_constants_are_beyond_a_float(tmp_path):
    def orbit(t, x, u, params):  # The Earth's distance from the Sun, and its rate.
        return [
            x[1],
            (2.66e40 / 5.97e24) ** 2 / x[0] ** 3 - 6.674e-11 * 1.989e30 * 5.97e24 / x[0] ** 2 / 5.97e24 + u[0],
        ]

    plant, radius = ct.nlsys(orbit, states=2, inputs=1), (2.66e40 / 5.97e24) ** 2 / (6.674e-11 * 1.989e30)
    ctrl = pqr(from_nlsys(plant, [radius, 0], degree=5), np.diag([1e-20, 1e-7]), 1e7, degree=5)
    compensator = output_feedback(guard(ctrl), [0], np.diag([1e12, 1e-1]), 1e24, plant=plant)
    paths = [
        run_loop(
            Compiled(to_c(compensator, "law", sample_time=2e5, precision=p), folder),
            plant,
            [1.1 * radius, 0],
            2e5,
            60,
            lambda x: x[:1],
        )
        for p in TOLERANCES
        if not (folder := tmp_path / p).mkdir()
    ]
    assert_close(paths[1][0] - radius, paths[0][0] - radius, 1e-4)


@pytest.mark.slow
def test_a_refined_law_in_single_precision(tmp_path):
    refined = refine(limit(pqr(0, 1e-12, 1e24, 1, nonlinear={3: 1e24}, degree=1), -20, 20), 10, box=2e-12)
    points = np.append(np.linspace(-3e-12, 3e-12, 40), [1e-9, -1, 1e10, np.nan])[None]
    source = to_c(refined, "law", precision="single")
    assert "#include" not in source
    assert_close(Compiled(source, tmp_path).run("law", points, 1), refined(points), 1e-4)


def test_too_few_digits_are_refused():
    plant = ct.nlsys(lambda t, x, u, params: [np.sin(x[0] - 1e8) + u[0]], states=1, inputs="thrust")
    ctrl = pqr(from_nlsys(plant, 1e8, degree=3), 1, 1)
    to_c(ctrl, "law", precision="single")
    with pytest.raises(ValueError, match="in single precision, thrust is"):
        to_c(ctrl.absolute(), "law", precision="single")


def test_it_compiles_for_a_cortex_m4_with_no_double_arithmetic(tmp_path):
    compiler = shutil.which("arm-none-eabi-gcc") or pytest.skip("needs gcc-arm-none-eabi")
    tracker = track(LOOPS["kalman"]()[0], ["angle"], plant=pendulum())
    (tmp_path / "law.c").write_text(to_c(tracker, "law", sample_time=0.01, precision="single"))
    target = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16".split()
    subprocess.run([compiler, *STRICT, *target, "-Os", "-c", "law.c"], cwd=tmp_path, check=True)
    needed = subprocess.run(["arm-none-eabi-nm", "-u", "law.o"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert {"sinf", "cosf"} <= set(re.findall(r"U (\w+)", needed)) <= {"sinf", "cosf", "memcpy", "memset"}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("static", {"precision": "float"}, "precision must be"),
        ("static", {"sample_time": -1}, "sample_time must be positive"),
        ("kalman", {}, "needs the sample_time"),
        ("held", {"sample_time": 0.1}, "designed to run every 0.2"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(ValueError, match=message):
        to_c(LOOPS[name]()[0], "law", **options)


@pytest.mark.parametrize("rest", [0.1, 0.2])
def test_floats_never_pass_a_limit(rest, tmp_path):
    """The nearest floats to 0.2 and ±0.3 lie outside. The input at rest may be a limit itself."""
    model = from_nlsys(ct.nlsys(lambda t, x, u, params: u - rest, states=1, inputs=1), 0, rest, degree=1)
    for lower, upper in (-0.3, 0.2), (-0.7, 0.7), (0.1, 0.3):
        name = f"within{round(10 * upper)}"
        source = to_c(limit(pqr(model, 1, 1).absolute(), lower, upper), name, precision="single")
        u = Compiled(source, tmp_path, name).run(name, np.array([[9, -9, np.nan]]), 1)[0]
        assert ((lower <= u) & (u <= upper)).all() and u == pytest.approx([lower, upper, rest], rel=2e-7)


@pytest.mark.parametrize("integral_action", [None, [[1, 0]]])
def test_it_refuses_a_hold_that_makes_the_loop_unstable(integral_action):
    ctrl = pqr(pendulum(), 1, 1, integral_action=integral_action)
    verdicts = set()
    for period in np.geomspace(0.1, 3, 12):
        is_stable = np.abs(ctrl.closed_loop(sample_time=period).linearize(0, 0).poles()).max() < 1
        with nullcontext() if is_stable else pytest.raises(ValueError, match="unstable at its operating point"):
            to_c(ctrl, "law", sample_time=period)
        verdicts.add(is_stable)
    assert verdicts == {True, False}
