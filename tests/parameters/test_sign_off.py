"""Parameters drawn at random, against closed forms and against a separate call for each value."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import simpson

import pqr_control as pc

NOMINAL = {"mass": 2e-6, "stiffness": 3e-3, "load": 0.0}


def mirror(t, x, u, params):
    """A micro-mirror, in µm and m/s, that is driven in µN. Its spring pushes it away, and softens."""
    force = params["stiffness"] * 1e-6 * np.sin(x[0]) + 1e-6 * (u[0] - params["load"])
    return [1e6 * x[1], force / params["mass"] - 20 * x[1]]


def readings(t, x, u, params):
    return [x[0], mirror(t, x, u, params)[1]]


PLANT = ct.nlsys(
    mirror, readings, states=["gap", "speed"], inputs="force", outputs=["y", "acceleration"], params=NOMINAL
)
DRAWN = {"mass": stats.loguniform(4e-7, 2e-5), "stiffness": stats.uniform(0, 1.2e-2)}
BOX, HORIZON = [1, 2e-5], 0.6


def design(**options):
    Q = np.diag([1, 1e8, 300][: 2 + ("integral_action" in options)])
    return pc.pqr(PLANT, Q, 2e4, degree=3, **options)


def observed(outputs, RN):
    return pc.output_feedback(design(), outputs, np.diag([1, 1e-6]), RN)


LOOPS = {
    "plain": (design, {}),
    "limited and bounded": (lambda: pc.limit(pc.guard(design()), -8e-3, 8e-3), {"bounds": ([-1.1, None], [1.1, None])}),
    "held and delayed": (design, {"sample_time": 0.004, "delay": 0.006}),
    "noisy": (lambda: observed(["y"], 1e-6), {"sample_time": 0.004, "noise": 1e-3}),
    "integrators under a load": (lambda: design(integral_action=[[1, 0]]), {"load": stats.norm(0, 3e-3)}),
    "an offset": (design, {"load": stats.rv_discrete(values=([0, 1e-4], [0.5, 0.5]))}),
    "an accelerometer": (lambda: observed(["y", "acceleration"], np.diag([1e-5, 1e-6])), {"sample_time": 0.004}),
    "a disturbance": (design, {"disturbance": lambda t: 2e-3 * (t < 0.05)}),
}


@pytest.mark.parametrize("name", LOOPS)
def test_each_run_is_the_run_with_its_own_values(name):
    make, options = LOOPS[name]
    ctrl, options = make(), dict(options)
    drawn = DRAWN | ({"load": options.pop("load")} if "load" in options else {})
    result = pc.basin(ctrl, HORIZON, box=BOX, samples=12, params=drawn, seed=4, **options)
    assert result.converged.any() and (name.startswith("integrators") or not result.converged.all())
    for run, start in enumerate(result.starts.T):
        values = {name: row[run] for name, row in result.params.items()}
        seed = 0 if result.seeds is None else result.seeds[run]
        alone = pc.closed_loop_response(ctrl, HORIZON, start, params=values, seed=seed, **options)
        assert alone.outcome == result.outcomes[run]
        assert alone.outcome != "converged" or alone.cost == pytest.approx(result.costs[run], rel=1e-5)


def test_a_tracker_keeps_its_set_point_when_its_accelerometer_feels_a_drawn_mass():
    ctrl = pc.track(observed(["y", "acceleration"], np.diag([1e-5, 1e-6])), ["gap"])
    options = {"sample_time": 0.004, "r": 0.3}
    result = pc.basin(
        ctrl, HORIZON, box=[0.1, 2e-6], samples=4, params={"mass": stats.uniform(1.8e-6, 4e-7)}, **options
    )
    assert result.converged.all()
    for start, mass, cost in zip(result.starts.T, result.params["mass"], result.costs):
        alone = pc.closed_loop_response(ctrl, HORIZON, start, params={"mass": mass}, **options)
        assert alone.cost == pytest.approx(cost, rel=1e-5)


def test_the_bound_covers_a_chance_that_is_known_in_closed_form():
    """Under u = −Kx with |u| ≤ 1, ẋ = ax + u is lost from x = 1 exactly if a > 1."""
    plant = ct.nlsys(lambda t, x, u, params: params["a"] * x + u, states=1, inputs=1, params={"a": 0.0})
    ctrl, growth = pc.limit(pc.pqr(plant, 100, 1, degree=1), -1, 1), stats.norm(0.4, 0.4)
    result = pc.basin(ctrl, 60, x0=[1], samples=4000, params={"a": growth})
    assert np.array_equal(result.converged, result.params["a"] < 1)
    failures, bound = (~result.converged).sum(), result.failure_bound()
    assert stats.binom.cdf(failures, 4000, bound) == pytest.approx(0.05)
    assert growth.sf(1) < bound < growth.sf(1) + 0.02 and bound < result.failure_bound(0.999)
    assert f"{failures} of 4000 runs failed. With 95% confidence" in str(result)
    worst = [int(line.split()[0]) for line in str(result).split("The worst runs")[1].splitlines()[2:7]]
    assert len(worst) == 5 and (result.params["a"][worst] > 1).all()


@pytest.mark.parametrize("seed", [0, 4])
def test_the_bound_covers_failures_that_noise_causes(seed):
    """The law is deadbeat, so each state is minus the last error, and leaves ±2σ independently of the others."""
    ctrl = pc.pqr(pc.PolynomialSystem(1, 1, dt=1), 1, 0, degree=1)
    result = pc.basin(ctrl, 10, x0=np.zeros((1, 3000)), noise=1e-3, bounds=(-2e-3, 2e-3), seed=seed)
    chance = 1 - (1 - 2 * stats.norm.sf(2)) ** 10
    assert (result.outcomes == "violated").mean() == pytest.approx(chance, abs=0.03)
    assert np.array_equal(result.outcomes, result.baseline_outcomes) and result.failure_bound(0.999) > chance
    for run in 0, 1, 2999:
        alone = pc.closed_loop_response(ctrl, 10, 0, noise=1e-3, seed=result.seeds[run])
        assert alone.cost == pytest.approx(result.costs[run], rel=1e-9)


def test_a_loop_that_is_barely_unstable_does_not_pass_for_converged():
    """The second state starts so small that it is still negligible at the end."""
    plant = ct.nlsys(lambda t, x, u, p: [u[0], p["a"] * x[1] + x[0] ** 2 * 0], states=2, inputs=1, params={"a": -1.0})
    result = pc.basin(pc.pqr(plant, 1, 1), 20, x0=[1, 1e-12], samples=200, params={"a": stats.uniform(-0.1, 0.2)})
    assert np.array_equal(result.converged, result.params["a"] < 0)


def test_parametric_resonance_is_judged_for_each_run():
    """Mathieu's equation, whose first tongue opens once the depth is about twice the damping."""

    def swing(t, x, u, params):
        return [x[1], u[0] - 0.1 * x[1] - (1 + params["depth"] * np.cos(2 * t)) * x[0]]

    with pytest.warns(UserWarning, match="depends on time"):
        ctrl = pc.pqr(ct.nlsys(swing, states=2, inputs=1, params={"depth": 0.01}), 1e-6, 1, degree=1)
    result = pc.basin(ctrl, 300, x0=[1, 0], samples=6, params={"depth": stats.bernoulli(0.5, loc=0.02)})
    assert np.array_equal(result.converged, result.params["depth"] < 0.2) and result.converged.any()


def test_no_failures_give_the_rule_of_three():
    result = pc.basin(design(), HORIZON, box=[0.1, 1e-6], samples=300)
    assert result.converged.all() and result.params == {}
    assert result.failure_bound() == pytest.approx(1 - 0.05 ** (1 / 300))
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.failure_bound(95)


def test_the_seed_decides_the_values_and_they_are_independent_of_the_starts():
    first, again, other = (pc.basin(design(), 0.01, box=BOX, params=DRAWN, seed=seed) for seed in (0, 0, 1))
    assert np.array_equal(first.params["mass"], again.params["mass"])
    assert not np.array_equal(first.params["mass"], other.params["mass"])
    assert np.array_equal(first.starts, pc.basin(design(), 0.01, box=BOX).starts)
    assert stats.kstest(first.params["stiffness"], DRAWN["stiffness"].cdf).pvalue > 0.01
    assert np.abs(np.corrcoef([*first.starts, *first.params.values()]) - np.eye(4)).max() < 0.12
    assert np.array_equal(pickle.loads(pickle.dumps(first)).params["mass"], first.params["mass"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_any_executor_gives_the_same(kind):
    plant = ct.nlsys(lambda t, x, u, params: mirror(t, x, u, params), states=2, inputs=1, params=NOMINAL)
    ctrl = pc.pqr(plant, np.diag([1, 1e8]), 2e4)
    here = pc.basin(ctrl, HORIZON, box=BOX, samples=1500, params=DRAWN)
    if kind == "dask":
        distributed = pytest.importorskip("distributed")
        pool = distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
    else:
        pool = ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, get_context("spawn"))
    with pool:
        executor = pool.get_executor() if kind == "dask" else pool
        there = pc.basin(ctrl, HORIZON, box=BOX, samples=1500, params=DRAWN, executor=executor)
    assert np.array_equal(here.outcomes, there.outcomes) and np.array_equal(here.costs, there.costs)


def test_every_degree_meets_the_same_values():
    starts = np.random.default_rng(0).uniform(-1, 1, (2, 20)) * np.array(BOX)[:, None]
    compared = pc.compare_degrees(design(), HORIZON, starts, degrees=[1, 3], params=DRAWN, seed=2)
    result = pc.basin(design(), HORIZON, x0=starts, params=DRAWN, seed=2)
    assert np.array_equal(compared.costs, [result.baseline_costs, result.costs])
    assert "drawn at random" in str(compared) and compared.best.degree in (1, 3)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_plot_is_over_the_parameters(count):
    drawn = dict(list((DRAWN | {"load": stats.norm(0, 1e-9)}).items())[:count])
    result = pc.basin(design(), HORIZON, box=BOX, samples=30, params=drawn)
    axes = result.plot().axes.ravel()
    assert len(axes) == max(1, count * (count - 1) // 2) and axes[0].get_xlabel() in drawn
    assert sum(len(line.get_xdata()) for line in axes[0].lines) == 30
    assert result.plot(states=[0, 1]).axes[0, 0].get_xlabel() == "gap"
    plt.close("all")


def test_a_parameter_with_no_trace_still_works():
    table = {1: -1.0, 2: 0.5, 3: 3.0}
    update = lambda t, x, u, params: table[int(params["gear"])] * x + u  # noqa: E731
    ctrl = pc.pqr(ct.nlsys(update, states=1, inputs=1, params={"gear": 2}), 1, 1, degree=1)
    with pytest.warns(UserWarning, match="'gear' cannot be traced as a variable") as caught:
        result = pc.basin(ctrl, 20, box=1, samples=20, params={"gear": stats.randint(1, 4)})
    assert len(caught) == 1 and np.array_equal(result.converged, result.params["gear"] < 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pc.basin(design(), 1, box=BOX, params={"mas": stats.norm(1)}), "Did you mean 'mass'"),
        (lambda: pc.basin(design(), 1, box=BOX, params={"mass": stats.beta}), "distribution of one number"),
        (lambda: pc.basin(design(), 1, box=BOX, params={"mass": stats.norm([1, 2])}), "distribution of one number"),
        (lambda: pc.basin(design(), 1, box=BOX, params={"mass": stats.multivariate_normal([1, 2])}), "of one number"),
        (lambda: pc.basin(design(), 1, box=BOX, params={"mass": stats.uniform(2, -1)}), "not finite"),
        (lambda: pc.basin(design(), 1, box=BOX, params=DRAWN, baseline="optimal"), "takes no distribution"),
        (lambda: pc.closed_loop_response(design(), 1, [0, 0], params=DRAWN), "only basin, compare_degrees and refine"),
        (lambda: design(params=DRAWN), "is a distribution"),
        (lambda: pc.basin(pc.pqr(0, 1, 1, 1), 1, box=1, params=DRAWN), "has none"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def biased_plant(state):
    sensor = lambda t, x, u, params: x[0] + params["bias"]  # noqa: E731
    update = lambda t, x, u, params: [x[1], x[0] + u[0]]  # noqa: E731
    return ct.nlsys(update, sensor, states=[state, "speed"], inputs="force", outputs="reading", params={"bias": 0})


@pytest.mark.parametrize(("state", "mean"), [("position", 0), ("position", 1e-30), ("reading", 0)])
def test_a_sensors_bias_about_zero_is_felt(state, mean):
    plant, times = biased_plant(state), np.linspace(0, 15, 1501)
    ctrl = pc.output_feedback(pc.pqr(plant, 1, 1, degree=1), ["reading"], np.eye(2), 0.01)
    result = pc.basin(ctrl, 15, x0=[0.2, 0], samples=2, params={"bias": stats.norm(mean, 0.05)})
    assert not result.converged.any()
    loop = ct.interconnect([plant, ctrl], inplist=["force"], outlist=["force"])
    options = {"params": {"bias": result.params["bias"][0]}, "solve_ivp_kwargs": {"rtol": 1e-8, "atol": 1e-10}}
    run = ct.input_output_response(loop, times, 0, np.pad([0.2, 0], (0, ctrl.nstates)), **options)
    running_cost = (run.states[:2] ** 2).sum(axis=0) + run.y[0] ** 2
    assert result.costs[0] == pytest.approx(simpson(running_cost, x=times), rel=1e-5)


def test_a_parameter_of_a_sensor_that_is_not_in_the_loop_is_refused():
    ctrl = pc.pqr(biased_plant("position"), 1, 1, degree=1)
    for each in ctrl, pc.output_feedback(ctrl, [0], np.eye(2), 0.01):
        with pytest.raises(ValueError, match="'bias' changes only outputs of the plant that the controller does not"):
            pc.basin(each, 15, box=0.1, params={"bias": stats.norm(0, 0.05)})


def test_a_parameter_that_seldom_matters_is_still_read():
    def update(t, x, u, params):
        return (4 if params["wear"] > 2.5 else 1) * x + u + (params["gust"] if 4 < t < 4.01 else 0)

    with pytest.warns(UserWarning, match="depends on time"):
        ctrl = pc.pqr(ct.nlsys(update, states=1, inputs=1, params={"wear": 0.0, "gust": 0.0}), 1, 1, degree=1)
    result = pc.basin(ctrl, 15, x0=[1], samples=500, params={"wear": stats.norm(0, 1.2), "gust": stats.norm()})
    assert np.array_equal(result.converged, result.params["wear"] <= 2.5) and not result.converged.all()


def test_a_parameter_that_is_declared_and_never_read():
    plant = ct.nlsys(lambda t, x, u, params: u, states=1, inputs=1, params={"mass": 1.0})
    with pytest.raises(ValueError, match="never reads the parameter 'mass'"):
        pc.basin(pc.pqr(plant, 1, 1), 1, box=1, params={"mass": stats.uniform(1, 1)})


@pytest.mark.slow
def test_one_refined_law_serves_a_parameter_that_it_is_not_told_of():
    plant = ct.nlsys(lambda t, x, u, p: [x[1], np.sin(x[0]) + p["gain"] * u[0]], states=2, inputs=1, params={"gain": 1})
    ctrl, gain = pc.limit(pc.pqr(plant, 1, 4, degree=3), -4, 4), {"gain": stats.loguniform(0.55, 2)}
    robust, nominal = pc.refine(ctrl, 20, box=[1, 0.5], params=gain), pc.refine(ctrl, 20, box=[1, 0.5])
    assert "Each best path knew the value" in str(robust.report) and robust.report.converged.all()
    assert robust.plant.params == {"gain": 1}
    result = pc.basin(robust, 60, params=gain, baseline=nominal, samples=400)
    assert result.converged.sum() >= result.baseline_converged.sum()
    both = result.converged & result.baseline_converged
    assert np.log(result.costs / result.baseline_costs)[both].mean() < -0.01
    with pytest.raises(ValueError, match=r"unstable for \d+ of the 2000 values drawn, most of all at gain = 0\.1"):
        pc.refine(ctrl, 20, box=1, params={"gain": stats.uniform(0.1, 2)})
    with pytest.raises(ValueError, match="moves with load"):
        pc.refine(design(), HORIZON, box=BOX, params={"load": stats.norm(0, 1e-3)})
