"""The level that is proved, against closed forms, dense sampling and planted failures."""

import pickle
from functools import cache

import control as ct
import numpy as np
import pytest
from helpers import RandomProblem, design, scalar_cubic, tanks
from plants import MICROPLATE, REACTOR, microplate_design, pendulum, reactor_design

from pqr_control import PolynomialSystem, certify, from_nlsys, level_set, limit, models, pqr, track
from pqr_control._controllers.controller import loop_of
from pqr_control._proofs.cells import Cells
from pqr_control._proofs.equations import Equations
from pqr_control._proofs.local import largest_certificate
from pqr_control._proofs.polynomials import Boxes
from pqr_control._proofs.quadratics import Quadratic
from pqr_control._proofs.scope import provable_plant
from pqr_control._proofs.search import BranchAndBound
from pqr_control._runtime import progress
from pqr_control._simulation.scenario import Scenario


def cart_pole(t, x, u, params):
    _, angle, speed, spin = x
    coupling = 0.15 * np.cos(angle)
    forces = [u[0] + 0.15 * spin**2 * np.sin(angle), 0.15 * 9.81 * np.sin(angle)]
    return [speed, spin, *np.linalg.solve(np.array([[1.3, coupling], [coupling, 0.075]]), np.array(forces))]


# The best levels by dense sampling, rounded up in the last digit.
SAMPLED = {
    ("lorenz", 1): 1.4395,
    ("lorenz", 3): 2.9605,
    ("lorenz", 5): 5.2025,
    ("f8", 1): 0.023675,
    ("f8", 3): 0.039995,
    ("f8", 5): 0.056595,
    ("ring", 1): 28.835,
}
CASES = [*SAMPLED, ("pendulum", 3), ("discrete pendulum", 3), ("cart-pole", 3)]


@cache
def case(name, degree):
    """A controller, its plant, and a level at which there is a failure."""
    if (name, degree) in SAMPLED:
        problem = models.van_der_pol_ring(3) if name == "ring" else getattr(models, name)()
        return design(problem, degree), None, SAMPLED[name, degree]
    if name == "cart-pole":
        plant = ct.nlsys(cart_pole, states=4, inputs=1)
        ctrl = limit(pqr(plant, np.diag([1, 4, 0.2, 0.2]), 0.05, degree=degree), -20, 20)
    else:
        plant = pendulum(0.1 if "discrete" in name else 0)
        ctrl = limit(pqr(plant, 1, 1, degree=degree), -1, 1)
    return ctrl, plant, level_set(ctrl, 10, plant=plant).level


def change_of_value(ctrl, plant, point):
    """v̇, or the change over a step, from plain calls of the plant and the controller. Both are in its coordinates."""
    n = plant.nstates
    rest = np.append(ctrl.xeq, np.zeros(len(point) - n))
    rate = plant.dynamics(0, point[:n], ctrl(point))
    if len(point) > n:
        rate = np.append(rate, ctrl.dynamics(0, point[n:], point[:n]))
    if plant.dt:
        return ctrl.value(rate - rest) - ctrl.value(point - rest)
    step = 1e-5 * np.sqrt((point - rest) @ ctrl.S @ (point - rest) / (rate @ ctrl.S @ rate))
    return (ctrl.value(point - rest + step * rate) - ctrl.value(point - rest - step * rate)) / (2 * step)


def assert_value_falls(ctrl, plant, proof, count=100):
    """At random points of the set, half of which are on its edge."""
    rng, size = np.random.default_rng(0), len(ctrl.S)
    rest = np.append(ctrl.xeq, np.zeros(size - plant.nstates))[:, None]
    rays = np.linalg.solve(np.linalg.cholesky(ctrl.S).T, rng.standard_normal((size, count)))
    inside, outside = np.zeros(count), np.full(count, 1e3 * np.sqrt(proof.level))
    for _ in range(26):
        middle = (inside + outside) / 2
        is_in = proof.contains(rest + middle * rays)
        inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    assert ctrl.value(inside * rays) == pytest.approx(proof.level, rel=1e-3)
    points = rest + rays * inside * np.minimum(rng.uniform(0.01, 2, count), 1)
    assert (ctrl.value(points - rest) > 0).all()
    assert max(change_of_value(ctrl, plant, point) for point in points.T) < 0


@pytest.mark.parametrize(("name", "degree"), CASES)
def test_it_proves_nearly_the_best_level(name, degree):
    ctrl, plant, best = case(name, degree)
    proof = certify(ctrl, plant=plant, timeout=np.inf)
    assert 0.99 * best < proof.level < best
    assert proof.level < ctrl.value(proof.counterexample) < 1.01 * best
    assert not proof.contains(proof.counterexample) and "bounds only the level set" in str(proof)


class BlindFalsifier:
    """It believes that the first failure is at `ceiling`, and never finds another."""

    def __init__(self, ceiling):
        self.ceiling = ceiling

    def look_at(self, points):
        pass

    def note(self, level, reason):
        pass


def equations_of(ctrl, plant):
    loop = loop_of(ctrl, Scenario(plant))
    return Equations(loop.with_plant(provable_plant(loop.plant)).as_written())


@np.errstate(all="ignore")
def blind_level(ctrl, plant, best, excess):
    """The level that the bounds alone make of a claim of over `excess` times the best, with no failure sampled."""
    equations = equations_of(ctrl, plant)
    search = BranchAndBound(equations, largest_certificate(equations), BlindFalsifier(1.006 * excess * best))
    # A false claim would keep it busy for ever, so it stops some rounds after it has come near the truth.
    rounds_near_best = 0
    while rounds_near_best < 3 and not search.is_finished:
        rounds_near_best += search.level > 0.99 * best
        search.refine(np.inf)
    return search.level


@pytest.mark.parametrize(("name", "degree"), CASES)
def test_the_bounds_reject_a_level_that_is_too_high(name, degree):
    ctrl, plant, best = case(name, degree)
    assert 0.98 * best < blind_level(ctrl, plant, best, 1.01) < best


def test_the_bounds_stop_where_v_no_longer_rises_along_rays():
    """Here v̇ < 0 holds well beyond that, but `contains` and the proof both rest on it."""
    problem = RandomProblem.draw(7, 2, 1, 1)
    ctrl = pqr(PolynomialSystem.from_monomials(problem.terms, 2, 1, mass=problem.mass, dt=1), 1, 1, degree=3)
    angles = np.linspace(0, 2 * np.pi, 500)
    points = np.array([np.cos(angles), np.sin(angles)])[:, :, None] * np.linspace(0, 3, 600)
    values = ctrl.value(points.reshape(2, -1)).reshape(500, 600)
    is_falling = np.diff(values) < 0
    ridges = np.where(is_falling.any(axis=1), values[np.arange(500), is_falling.argmax(axis=1)], np.inf)
    lowest_ridge = ridges.min()
    proof = certify(ctrl)
    assert proof.limited_by == "v rising along rays" and ctrl.value(proof.counterexample) > 1.3 * lowest_ridge
    assert 0.99 * lowest_ridge < blind_level(ctrl, None, lowest_ridge, 1.2) < 1.001 * lowest_ridge

    # That must not hang on the guess at where the ridge is: a small box just behind it fails the test itself.
    ray = ridges.argmin()
    behind = points[:, ray, is_falling[ray].argmax() + 1]
    with np.errstate(all="ignore"):
        equations = equations_of(ctrl, None)
        centre, half_widths = np.linalg.solve(equations.to_x, behind)[:, None], np.full((2, 1), 1e-6)
        below_value = Quadratic.below(Boxes(centre, half_widths, equations.degree, 4).enclose(equations.value))
        search = BranchAndBound(equations, largest_certificate(equations), BlindFalsifier(np.inf))
        [level], _ = search.check_conditions(Cells(centre, half_widths, np.zeros(1), half_widths), below_value)
    assert level == pytest.approx(ctrl.value(behind), rel=1e-3)


def planted(centre, squared_radius):
    """ẋ = −x(|x − centre|² − squared_radius), with an input that does next to nothing."""

    def update(t, x, u, params):
        return -x * (((x - centre) ** 2).sum() - squared_radius) + 1e-9 * u[0]

    return from_nlsys(ct.nlsys(update, states=len(centre), inputs=1), 0, degree=3)


@pytest.mark.parametrize(("centre", "radius"), [([0.6, 0.8], 1e-3), ([2 / 7, -3 / 7, 6 / 7], 1e-3), ([0.8, 0.6], 1e-5)])
def test_a_failure_too_small_to_sample(centre, radius):
    ctrl = pqr(planted(np.array(centre), radius**2), 1, 1, degree=1)
    best = ctrl.value((1 - radius) * np.array(centre))
    proof = certify(ctrl)
    assert 0.99 * best < proof.level < best
    assert np.linalg.norm(proof.counterexample - centre) <= 1.001 * radius
    assert blind_level(ctrl, None, best, 4) < best


@pytest.mark.parametrize("shape", ["bump", "branch"])
def test_a_narrow_failure_of_the_true_plant_alone(shape):
    def update(t, x, u, params):
        distance = ((x[0] - 0.3) ** 2 + (x[1] + 0.2) ** 2) / 1e-4**2
        spike = np.exp(-distance) if shape == "bump" else np.where(distance < 1, 1.0, 0.0)
        return [-x[0] + 50 * spike * x[0], -x[1] + u[0]]

    ctrl, plant = pqr(-np.eye(2), [0, 1], 1, 1, degree=1), ct.nlsys(update, states=2, inputs=1)
    at_spike = ctrl.value([0.3, -0.2])
    assert level_set(ctrl, 1, plant=plant, samples=100).level > 2 * at_spike  # Sampling misses it.
    assert 0.98 * at_spike < certify(ctrl, plant=plant).level < at_spike
    assert blind_level(ctrl, plant, at_spike, 4) < at_spike


@pytest.mark.parametrize("seed", range(8))
def test_the_value_falls_throughout_a_proved_set(seed):
    rng = np.random.default_rng(seed)
    n, has_integrator = (2, True) if seed % 3 == 0 else (2 + seed % 4 // 2, False)
    problem = RandomProblem.draw(seed, n, 1, seed % 2)
    plant = PolynomialSystem.from_monomials(problem.terms, n, 1, mass=problem.mass, dt=problem.dt)
    options = {"integral_action": np.eye(1, n)} if has_integrator else {"reduce": 2 if seed == 2 else None}
    ctrl = pqr(plant, 1, 1, degree=int(rng.integers(1, 5)), **options)
    if seed >= 5:
        ctrl = limit(ctrl, -rng.uniform(0.05, 0.5), np.inf if seed == 7 else rng.uniform(0.05, 0.5))
    proof = certify(ctrl)
    assert proof.level == pytest.approx(level_set(ctrl, 100, samples=100).level, rel=0.02)
    assert_value_falls(ctrl, plant, proof)


@pytest.mark.parametrize("name", ["reactor", "microplate", "discrete tanks", "set-point"])
def test_true_plants_about_an_operating_point(name):
    if name == "reactor":
        ctrl, plant = reactor_design(), REACTOR
    elif name == "microplate":
        ctrl, plant = microplate_design(degree=3), MICROPLATE
    elif name == "discrete tanks":
        plant = tanks(0.5)
        ctrl = limit(pqr(from_nlsys(plant, [4, 9], 0.6, degree=3), 1, 1, degree=3).absolute(), 0, 1)
    else:
        plant = pendulum()
        ctrl = track(limit(pqr(plant, 1, 1, degree=3), -2, 2), ["angle"], plant=plant).at(0.3)
    proof = certify(ctrl, plant=plant)
    assert 0 < proof.floor < 1e-15 * proof.level
    assert "allows for the rounding of the operating point" in str(proof) and "model" not in str(proof)
    assert_value_falls(ctrl, plant, proof)


def test_the_true_plant_is_not_its_model():
    plant = ct.nlsys(lambda t, x, u, params: params["k"] * x**5 + u, states=1, inputs=1, params={"k": 1})
    model = from_nlsys(plant, 0, degree=3)
    ctrl = pqr(model, 1, 1, degree=1)
    of_model = certify(ctrl, plant=model)
    assert of_model.limited_by == "the search radius" and of_model.counterexample is None
    assert "truncated at degree 3, and not that plant itself" in str(of_model)
    assert 0.99 < certify(ctrl).level == certify(ctrl, plant=plant).level < 1 < of_model.level
    assert 0.99 / 4 < certify(ctrl, plant=plant, params={"k": 16}).level < 1 / 4


@pytest.mark.parametrize("degree", [1, 5, 15])
def test_a_linear_plant_is_proved_far_out(degree):
    proof = certify(pqr([[0, 1], [1, 0]], [0, 1], 1, 1, degree=degree), timeout=10)
    assert proof.level > 1e12 and proof.limited_by == "the search radius"


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    """ẋ = x³ + u, with x in these units and the cost in others."""
    ctrl = pqr(0, unit, unit**-4, unit**-2, nonlinear={3: unit**-2}, degree=1)
    assert 0.99 < certify(ctrl).level * unit**2 < 1


def test_the_set_stops_at_the_edge_of_the_domain():
    plant = ct.nlsys(lambda t, x, u, params: -x * np.sqrt(1 + x) + u, states=1, inputs=1)
    ctrl = pqr(plant, 1, 1, degree=1)
    proof = certify(ctrl, plant=plant)
    assert 0.99 < proof.level / ctrl.value([-1.0]) < 1 and proof.counterexample is None


def test_a_step_may_not_jump_to_another_part_of_the_set():
    """Beyond 0.5 it leaps to where the truncated v is negative, so v falls at that step."""
    ctrl = pqr(PolynomialSystem(0.5, 1, {3: -1}, dt=1), 1, 1, degree=3)
    plant = ct.nlsys(lambda t, x, u, params: np.where(x > 0.5, 100, 0.5 * x + u), states=1, inputs=1, dt=1)
    assert change_of_value(ctrl, plant, np.array([0.501])) < 0
    proof = certify(ctrl, plant=plant)
    assert proof.contains([0.49]) and not proof.contains([0.501])


def test_a_jump_in_continuous_time_is_bounded_on_both_sides():
    """Friction sets in at a speed of 0.5, and the plant runs away from x² = 1 + 0.5 on."""

    def update(t, x, u, params):
        return x**3 + u - (0.5 * x if abs(x[0]) > 0.5 else 0)

    assert 0.99 < certify(scalar_cubic(1), plant=ct.nlsys(update, states=1, inputs=1)).level / 1.5 < 1


def test_a_second_valley_of_v_is_not_in_the_set():
    ctrl = pqr(0, 1, 1, 1, nonlinear={3: -1}, degree=3)  # v = x² − x⁴/2, which peaks at 1/2
    proof = certify(ctrl)
    assert 0.495 < proof.level < 0.5 and ctrl.value([3.0]) < 0
    assert proof.contains([[0, 0.9, 1.1, 3]]).tolist() == [True, True, False, False]


def test_states_and_inputs_that_are_left_out():
    def update(t, x, u, params):
        return [x[1] + params["leak"] * x[0], x[1] ** 3 + u[1] + u[0] + params["pull"] * x[0] ** 2 * x[1]]

    plant = ct.nlsys(update, states=["angle", "spin"], inputs=2, params={"leak": 0, "pull": 0})
    ctrl = pqr(plant, 1, 1, degree=1, state_indices=["spin"], control_indices=[1])
    proof = certify(ctrl, plant=plant)
    assert 0.99 < proof.level < 1 and proof.contains([1e6, 0.9])
    with pytest.raises(ValueError, match="spin depends on a state that state_indices leaves out"):
        certify(ctrl, plant=plant, params={"pull": 1})


def test_nothing_is_proved_of_a_plant_that_the_law_does_not_stabilise():
    plant = pendulum()
    ctrl = pqr(plant, 1, 1, degree=3)
    proof = certify(ctrl, plant=plant, params={"gravity": 20})
    assert proof.level == 0 and not proof.contains([0, 0]) and "nothing proved" in str(proof)
    assert ctrl.value(proof.counterexample) < 1e-9


def test_a_timeout_keeps_what_is_proved():
    ctrl, _, best = case("ring", 1)
    proof = certify(ctrl, timeout=1e-9)
    assert 0 < proof.level < best / 2 and proof.limited_by == "the timeout" and "longer timeout" in str(proof)


def test_progress_rises_to_the_whole(monkeypatch):
    ticks = []
    monkeypatch.setattr(progress, "bar", lambda title: progress.reporting_to(ticks.append))
    certify(case("f8", 1)[0])
    assert min(ticks) >= 0 and sum(ticks) == pytest.approx(1) and np.count_nonzero(ticks) > 1


def test_it_pickles():
    proof = certify(scalar_cubic(1))
    twin = pickle.loads(pickle.dumps(proof))
    assert str(twin) == str(proof) and twin.contains([[0.9, 1.1]]).tolist() == [True, False]


def test_the_plot_has_the_set_among_converging_starts():
    ctrl = pqr([[0, 1], [0, 0]], [0, 1], 1, 1, nonlinear={3: ([1], [[0, 0, 0]], [1.0])}, degree=1)
    proof = certify(ctrl)
    [axis] = proof.plot().axes.ravel()
    marks = {line.get_label(): np.array(line.get_data()) for line in axis.lines}
    assert proof.contains(marks["converged (sampled)"]).any() and not proof.contains(marks["diverged (sampled)"]).any()
    assert np.array_equal(marks["counterexample"].ravel(), proof.counterexample)
    [outline] = axis.collections[0].get_paths()
    assert ctrl.value(outline.vertices.T) == pytest.approx(proof.level, rel=0.1)
    assert certify(scalar_cubic(1)).plot().axes.ravel()[0].get_ylabel() == "v"
