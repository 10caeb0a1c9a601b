"""Proofs over a box of starts, against basins that are known, and traps that no sample would find."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pqr_control as pc
from pqr_control._proofs.paving_search import PavingSearch
from pqr_control._proofs.search import BranchAndBound


def saturated():
    """Under |u| ≤ 1, ẋ = x + u converges from |x| < 1."""
    return pc.limit(pc.pqr(1, 1, 1, 1, degree=1), -1, 1)


def swing(t, x, u, params):
    return [x[1], 2 * np.sin(x[0]) - 0.1 * x[1] + u[0]]


def upright(**options):
    return pc.pqr(ct.nlsys(swing, states=["angle", "spin"], inputs="torque"), 1, 1, degree=3, **options)


def uniform(widths, count):
    return np.array(widths)[:, None] * np.random.default_rng(0).uniform(-1, 1, (len(widths), count))


def test_a_whole_box():
    """The double integrator converges from everywhere, though its runs leave the box."""
    ctrl = pc.limit(pc.pqr([[0, 1], [0, 0]], [0, 1], 1, 1, degree=1), -1, 1)
    proof = pc.certify(ctrl, box=[3, 2], timeout=np.inf)
    assert (proof.volume, proof.basin_share, proof.stopped_by) == (24, 1, "the box")
    assert proof.contains([3, 2]) and not proof.contains([3.01, 2]) and not pc.certify(ctrl).contains([3, 2])
    assert "100.0%" in str(proof) and "<table>" in proof._repr_html_()
    assert pickle.loads(pickle.dumps(proof)).contains([-3, -2])
    assert pc.certify(ctrl).volume is None


def test_the_edge_of_a_basin():
    proof = pc.certify(saturated(), box=3, timeout=1)
    assert proof.contains([[-0.99, 0.99]]).all() and not proof.contains([[-1, 1, 1 + 1e-12, 2]]).any()
    assert 1.98 < proof.volume <= 2 + 2e-4 and proof.basin_share > 0.98


TRAP, SIZE = np.array([1.3, 0.7]), 1e-3


def trapped(inside):
    """ẋ = u, but for a disc of the radius `SIZE`, in which the rate is `inside` of the place in the disc."""

    def update(t, x, u, params):
        a, b = (x[0] - TRAP[0]) / SIZE, (x[1] - TRAP[1]) / SIZE
        share = 1 / (1 + (a * a + b * b) ** 4)
        return [share * rate + (1 - share) * command for rate, command in zip(inside(a, b), u)]

    return update


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inside", "radius"),
    [
        pytest.param(lambda a, b: [-a, -b], 0, id="a second equilibrium"),
        pytest.param(
            lambda a, b: [a - b - 9 * a * (a * a + b * b), a + b - 9 * b * (a * a + b * b)], 1 / 3, id="a cycle"
        ),
    ],
)
def test_a_tiny_trap_is_never_proved(inside, radius):
    update, start = trapped(inside), TRAP + 0.1 * SIZE
    run = solve_ivp(lambda t, x: update(t, x, -x, {}), [0, 0.1], start, rtol=1e-9, atol=1e-12)
    assert np.linalg.norm(run.y[:, -1] - TRAP) / SIZE == pytest.approx(radius, abs=0.01)

    ctrl = pc.pqr(np.zeros((2, 2)), np.eye(2), 1, 1, degree=1)
    proof = pc.certify(ctrl, plant=ct.nlsys(update, states=2, inputs=2), box=2, timeout=8)
    assert not proof.contains(run.y).any() and not proof.contains(TRAP)
    assert proof.contains([[2, -2, 1.9], [-2, 2, 1.9]]).all() and proof.volume > 15


def test_a_tiny_equilibrium_cuts_off_all_behind_it():
    plant = ct.nlsys(lambda t, x, u, params: u + 1.5 * np.exp(-(((x - 1.3) / 1e-5) ** 2)), states=1, inputs=1)
    proof = pc.certify(pc.pqr(0, 1, 1, 1, degree=1), plant=plant, box=3, timeout=1.5)
    assert proof.contains([[-3, 1.29]]).all() and not proof.contains(np.linspace(1.3, 3, 5000)[None]).any()


def test_an_instability_that_only_the_hold_causes():
    """Under u = −x held for ½, the plant ẋ = (1 + x²)u takes arctan x to arctan x − x/2."""
    plant, ctrl = ct.nlsys(lambda t, x, u, params: (1 + x * x) * u, states=1, inputs=1), pc.pqr(0, 1, 1, 1, degree=1)
    edge = brentq(lambda x: 4 * np.arctan(x) - x, 1, 10)
    assert pc.certify(ctrl, plant=plant, box=7, timeout=5).volume == 14
    proof = pc.certify(ctrl, plant=plant, box=7, sample_time=0.5, timeout=2)
    assert proof.contains(0.8 * edge) and not proof.contains(np.linspace(edge, 7, 5000)[None]).any()
    assert "sampled every 0.5" in str(proof)

    # With a hold of 2, the linear loop is just not stable.
    assert pc.certify(ctrl, box=1, sample_time=1.99, timeout=2).volume == 2
    nothing = pc.certify(ctrl, box=1, sample_time=2.0, timeout=2)
    assert nothing.volume == nothing.level == 0 and not nothing.contains(1e-6)


@pytest.mark.parametrize("box", [None, 3])
def test_a_discrete_plant_under_a_sampled_design_takes_steps(box):
    """x⁺ = −1.5x + 0.1u diverges, though ẋ = x⁺ − x would not. And x⁺ = x − x³ + 0.1u ends in a cycle of two steps."""
    ctrl = pc.pqr(0, 1, 1, 1, degree=1)
    options = {"sample_time": 0.1, "box": box, "timeout": 1}
    assert pc.certify(ctrl, plant=ct.ss(-1.5, 0.1, 1, 0, dt=0.1), **options).level == 0

    plant = ct.nlsys(lambda t, x, u, params: x - x**3 + 0.1 * u, states=1, inputs=1, dt=0.1)
    proof, cycle = pc.certify(ctrl, plant=plant, **options), np.sqrt(1.9)
    assert proof.contains(0.99 * cycle) and not proof.contains(np.linspace(cycle + 1e-12, 3, 5000)[None]).any()


def test_an_integrator_on_a_discrete_plant_under_a_sampled_design():
    def step(x, u):
        return x + 0.25 * (x**3 + u)

    ctrl = pc.pqr(0, 1, 1, 1, degree=1, integral_action=[[1]])
    plant = ct.nlsys(lambda t, x, u, params: step(x, u), states=1, inputs=1, dt=0.25)
    proof, starts = pc.certify(ctrl, plant=plant, box=2, sample_time=0.25, timeout=2), np.linspace(-2, 2, 2001)
    x, z = starts, 0 * starts
    for _ in range(300):
        x, z = np.clip(step(x, -(ctrl.K @ [x, z])[0]), -1e3, 1e3), z + 0.25 * x
    is_proved, converged = proof.contains(starts[None]), np.abs(x) < 1e-9
    assert converged[is_proved].all() and is_proved.sum() > 0.9 * converged.sum()


@pytest.mark.parametrize("box", [None, [1, 3]])
def test_a_bound_that_is_passed_between_samples(box):
    """Between samples, the position of a double integrator is a parabola."""
    ctrl = pc.pqr([[0, 1], [0, 0]], [0, 1], 1, 0.1, degree=1, sample_time=1.0)
    proof = pc.certify(ctrl, box=box, bounds=([-1, None], [1, None]), timeout=2)
    x = starts = uniform([1, 3], 20000)
    at_samples, between = np.zeros((2, starts.shape[1]))
    for _ in range(30):
        u = -(ctrl.K @ x)[0]
        crest = np.clip(-x[1] / u, 0, 1)
        at_samples = np.maximum(at_samples, np.abs(x[0]))
        between = np.maximum(between, np.abs(x[0] + x[1] * crest + u * crest**2 / 2))
        x = np.array([x[0] + x[1] + u / 2, x[1] + u])
    is_safe, is_proved = np.maximum(at_samples, between) <= 1, proof.contains(starts)
    assert ((at_samples <= 1) & ~is_safe).sum() > 100 and not (is_proved & ~is_safe).any()
    assert is_proved.sum() > (0.1 if box is None else 0.8) * is_safe.sum()


def test_a_level_that_the_bounds_limit():
    proof = pc.certify(pc.pqr(0, 1, 1, 1, degree=1), bounds=(-2, 0.5))
    assert proof.limited_by == "the bounds" and 0.99 * 0.25 < proof.level < 0.25
    assert pc.certify(pc.pqr(0, 1, 1, 1, degree=1), bounds=(0, 1)).level == 0


def test_the_level_of_a_guard_is_that_which_sampling_finds():
    ctrl = pc.limit(pc.guard(upright()), -1, 1)
    proof = pc.certify(ctrl)
    assert proof.floor == 0 and 0.98 < proof.level / pc.level_set(ctrl, 5).level <= 1


def test_a_value_function_that_does_not_fall_gives_way():
    """With less than half of the gain that it was designed for, LQR's v rises in places. The loop is still stable."""
    ctrl = pc.pqr([[0, 1], [0, 0]], [0, 1], np.diag([1, 0]), 1, degree=1)
    plant = ct.ss([[0, 1], [0, 0]], [[0], [0.4]], np.eye(2), 0)
    assert pc.certify(ctrl, plant=plant).level == 0
    proof = pc.certify(ctrl, plant=plant, box=1, timeout=5)
    assert proof.volume == 4 and "v is a quadratic" in str(proof)


BOUNDS = [-9, -1], [9, 1]
LOOPS = {
    "guard": lambda: (pc.limit(pc.guard(upright()), -1, 1), {}),
    "hold and bounds": lambda: (pc.limit(pc.guard(upright()), -1, 1), {"sample_time": 0.2, "bounds": BOUNDS}),
    "rate limit": lambda: (pc.limit(pc.guard(upright()), -1, 1, rate=5), {"sample_time": 0.1}),
    "rate weight": lambda: (pc.limit(pc.guard(upright(rate_weight=0.1)), -1, 1, rate=5), {}),
    "anti-windup": lambda: (pc.limit(upright(integral_action=[[1, 0]]), -2, 2), {}),
    "angles": lambda: (pc.limit(upright(angles=["angle"]), -3, 3), {}),
    "tracker": lambda: (pc.track(pc.limit(pc.guard(upright()), -2, 2), ["angle"]).at(0.3), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
def test_cells_add_to_the_level_set_and_their_starts_converge(name):
    ctrl, options = LOOPS[name]()
    proof, starts = pc.certify(ctrl, box=2, timeout=6, **options), uniform([2, 2], 3000) + ctrl.xeq[:, None]
    added = starts[:, proof.contains(starts) & ~pc.certify(ctrl, timeout=3, **options).contains(starts)]
    assert added.shape[1] > 30 and pc.basin(ctrl, 40, x0=added[:, :400], **options).converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("sample_time", [None, 1e-4])
def test_awkward_units(sample_time):
    """The same pendulum about another point, in microradians and in units of 1e5, and a thousand times as fast."""
    units, origin = np.array([1e6, 1e-5]), np.array([3e6, -2e-5])

    def update(t, x, u, params):
        return 1e3 * units * np.array(swing(t, (x - origin) / units, (u - 40) / 1e3, params))

    model = pc.from_nlsys(ct.nlsys(update, states=2, inputs=1), origin, [40], degree=3)
    ctrl = pc.limit(pc.guard(pc.pqr(model, np.diag(1 / units**2), 1e-6, degree=3)).absolute(), -960, 1040)
    proof = pc.certify(ctrl, box=2 * units, sample_time=sample_time, timeout=8)
    starts = uniform(2 * units, 500) + origin[:, None]
    is_proved, converged = proof.contains(starts), pc.basin(ctrl, 0.04, x0=starts, sample_time=sample_time).converged
    assert converged[is_proved].all() and is_proved.sum() > 0.7 * converged.sum()


@pytest.mark.slow
def test_a_refined_law_with_a_safety_filter():
    ctrl = pc.refine(pc.limit(upright(), -3, 3), 8, box=[1, 0.8], bounds=BOUNDS)
    assert "safety filter" in str(ctrl)
    proof = pc.certify(ctrl, timeout=15)
    starts = uniform([0.1, 0.1], 300)
    assert "within the bounds" in str(proof) and proof.contains(starts).any()
    assert pc.basin(ctrl, 20, x0=starts[:, proof.contains(starts)]).converged.all()


def spawned():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("pool", [lambda: ThreadPoolExecutor(2), pytest.param(spawned, marks=pytest.mark.slow)])
def test_an_executor(pool):
    with pool() as executor, mock.patch.object(executor, "submit", wraps=executor.submit) as submit:
        proof = pc.certify(pc.limit(pc.guard(upright()), -3, 3), box=[1, 1], executor=executor)
    assert submit.called and proof.volume == 4


def interrupted(owner, method, calls):
    """A patch under which the user presses Ctrl-C as a method returns, after so many calls."""
    original, left = getattr(owner, method), iter(range(calls))

    def once_more(*arguments):
        result = original(*arguments)
        if next(left, None) is None:
            raise KeyboardInterrupt
        return result

    return mock.patch.object(owner, method, once_more)


def test_ctrl_c_keeps_what_is_proved():
    ctrl = pc.limit(upright(), -1, 1)
    level_set = pc.certify(ctrl)
    with interrupted(PavingSearch, "_round", 12):
        proof = pc.certify(ctrl, box=2, timeout=8)
    starts = uniform([2, 2], 3000)
    assert proof.stopped_by == "an interrupt" and proof.contains(starts).sum() > level_set.contains(starts).sum()

    # Here the boxes that hold the level down have just been taken out of the list.
    with interrupted(BranchAndBound, "_take_lowest", 1):
        proof = pc.certify(ctrl, box=2)
    assert proof.limited_by == proof.stopped_by == "an interrupt" and 0 < proof.level <= level_set.level


def test_it_keeps_within_its_memory():
    with mock.patch("pqr_control._proofs.paving_search.available_bytes", return_value=2e6):
        proof = pc.certify(pc.limit(upright(), -1, 1), box=2, timeout=8)
    assert proof.stopped_by == "memory" and proof.volume > 0


def test_the_plot_shows_what_is_proved_and_what_is_left():
    with interrupted(PavingSearch, "_round", 0):
        proof = pc.certify(pc.limit(upright(), -1, 1), box=2, bounds=([-9, -1.9], [9, 1.9]), timeout=5)
    [[axis]] = proof.plot().axes
    marks = {line.get_label(): np.array(line.get_data()) for line in axis.lines if "sampled" in line.get_label()}
    assert {"converged (sampled)", "passed a bound (sampled)"} <= marks.keys()
    assert not proof.contains(np.hstack(list(marks.values()))).any()
    assert "proved" in axis.get_legend_handles_labels()[1] and np.abs(axis.get_xlim()).max() < 2.5
    plt.close("all")
