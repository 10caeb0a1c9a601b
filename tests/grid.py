"""A grid of features against uses, which any kind of law can be put through."""

import pickle
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations

import control as ct
import numpy as np
import pytest
from helpers import RandomProblem, assert_close, run_in_c

from pqr_control import (
    PolynomialSystem,
    basin,
    closed_loop_response,
    compare_degrees,
    from_nlsys,
    guard,
    hjb_residual,
    level_set,
    limit,
    load,
    pqr,
    save,
)

FEATURES = [
    *("discrete", "mass matrix", "input terms", "cross weight", "extra cost", "integral action"),
    *("reduced", "guarded", "limited", "absolute", "held"),
]
# Pairs that are refused by name, and tested as such elsewhere.
REFUSED = [{"discrete", "held"}]
HORIZON, HOLD = 60, 0.1


def combinations_to_cover():
    """For each pair of features: both, and each without the other."""
    wanted = set()
    for first, second in combinations(FEATURES, 2):
        wanted |= {(first, True, second, False), (first, False, second, True)}
        if {first, second} not in REFUSED:
            wanted.add((first, True, second, True))
    return wanted


def covered_by(features):
    return {(first, first in features, second, second in features) for first, second in combinations(FEATURES, 2)}


def covering_cases():
    """A few sets of features that between them have every combination, chosen greedily."""
    rng, wanted, cases = np.random.default_rng(0), combinations_to_cover(), [frozenset()]
    while wanted:
        drawn = (frozenset(name for name in FEATURES if rng.random() < 0.55) for _ in range(200))
        allowed = [case for case in drawn if not any(pair <= case for pair in REFUSED)]
        cases.append(max(allowed, key=lambda case: len(covered_by(case) & wanted)))
        wanted -= covered_by(cases[-1])
    return cases


def unchanged(ctrl):
    return ctrl


@dataclass(frozen=True)
class Case:
    """`with_law` puts another kind of law in the place of the series."""

    features: frozenset
    with_law: object = unchanged

    def __str__(self):
        return ", ".join(name for name in FEATURES if name in self.features) or "plain"

    def __contains__(self, feature):
        return feature in self.features

    @cached_property
    def problem(self):
        problem = RandomProblem.draw(7, 3, 2, int("discrete" in self))
        if "input terms" not in self:
            problem.terms = [term for term in problem.terms if not term[3] or len(term[2] + term[3]) == 1]
        if "mass matrix" not in self:
            problem.mass = np.eye(3)
        return problem

    @property
    def C(self):
        return np.array([[1.0, 0, 0]]) if "integral action" in self else np.zeros((0, 3))

    @property
    def xeq(self):
        return np.array([2.0, -30, 0.5]) if "absolute" in self else np.zeros(3)

    @property
    def ueq(self):
        return np.array([0.7, -4]) if "absolute" in self else np.zeros(2)

    @property
    def rest(self):
        return np.append(self.xeq, np.zeros(len(self.C)))

    @cached_property
    def plant(self):
        problem = self.problem
        mass = problem.mass if "mass matrix" in self else None
        if "absolute" not in self:
            return PolynomialSystem.from_monomials(problem.terms, 3, 2, mass=mass, dt=problem.dt)
        return ct.nlsys(self._shifted_update, states=3, inputs=2, dt=problem.dt)

    @cached_property
    def _in_deviations(self):
        return Case(self.features - {"absolute"}).plant

    def _shifted_update(self, t, x, u, params):
        return self._in_deviations.updfcn(t, x - self.xeq, u - self.ueq, params) + self.problem.dt * self.xeq

    @property
    def options(self):
        """For the analyses, which simulate the model unless they are told otherwise."""
        return {"sample_time": HOLD} if "held" in self else {}

    def controller(self, degree=3):
        return _controller(self, degree)

    def points(self, size=0.3):
        return self.rest[:, None] + size * np.random.default_rng(0).standard_normal((len(self.rest), 12))


@cache
def _controller(case, degree):
    model = from_nlsys(case.plant, case.xeq, case.ueq, degree=4) if "absolute" in case else case.plant
    ctrl = pqr(
        model,
        1,
        1,
        np.full((len(case.rest), 2), 0.1) if "cross weight" in case else None,
        degree=degree,
        extra_cost=[(0.5, [0, 0, 1, 1], []), (0.2, [2], [0, 1])] if "extra cost" in case else None,
        integral_action=case.C if len(case.C) else None,
        reduce=2 if "reduced" in case else None,
    )
    ctrl = case.with_law(ctrl)
    # Out of their own order, in which the guard comes first.
    ctrl = limit(ctrl, -0.04, [0.05, np.inf]) if "limited" in case else ctrl
    ctrl = ctrl.absolute() if "absolute" in case else ctrl
    return guard(ctrl) if "guarded" in case else ctrl


def simulate(case, folder):
    """The first moments of a run, against the equations."""
    ctrl, dt = case.controller(), case.problem.dt
    times = np.arange(3.0) if dt else np.array([0, 1e-5, 2e-5])
    states = np.array(closed_loop_response(ctrl, times, [0.1, -0.05, 0.05], **case.options).states)
    x, z = np.split(states[:, 1], [3])
    seen = states[:, 0] if "held" in case else states[:, 1]
    u = ctrl(seen + case.rest) - case.ueq
    rate = np.concatenate([case.problem.rate(x, u), case.C @ seen[:3] + dt * z])
    assert_close(states[:, 2] if dt else (states[:, 2] - states[:, 0]) / 2e-5, rate, 1e-6)


def wire(case, folder):
    ctrl, plant = case.controller(), case.plant
    times, x0 = np.arange(4.0) if case.problem.dt else np.linspace(0, 0.5, 6), case.points(0.05)[:, 0]
    by_name = ct.interconnect([plant, ctrl], inplist=plant.input_labels, outlist=plant.output_labels)
    expected = np.array(closed_loop_response(ctrl, times, x0, plant=plant).states) - case.rest[:, None]
    for loop in by_name, ctrl.closed_loop(plant):
        states = ct.input_output_response(loop, times, 0, x0, solve_ivp_kwargs={"rtol": 1e-11, "atol": 1e-12}).states
        assert_close(np.array(states) - case.rest[:, None], expected, 1e-7)


def linearise(case, folder):
    ctrl = case.controller()
    for point in np.hstack([case.points(0.01), case.points(1)]).T[::3]:
        steps = 1e-6 * np.eye(len(point))
        differences = (ctrl(point[:, None] + steps) - ctrl(point[:, None] - steps)) / 2e-6
        linear = ct.linearize(ctrl, point[3:], point[:3])
        np.testing.assert_allclose(np.hstack([linear.D, linear.C]), differences, rtol=1e-5, atol=1e-7)


def truncate(case, folder):
    ctrl = case.controller()
    assert type(ctrl.truncate(2)) is type(ctrl)
    assert_close(ctrl.truncate(2)(case.points()), case.controller(2)(case.points()))


def compare(case, folder):
    table = compare_degrees(case.controller(), HORIZON, [0.01, -0.005, 0.005], degrees=[1, 3], **case.options)
    assert (table.outcomes == "converged").all()
    np.testing.assert_allclose(table.costs, table.values, rtol=0.05)


def find_basin(case, folder):
    ctrl = case.controller()
    result = basin(ctrl, HORIZON, radius=0.02, samples=8, **case.options)
    single = closed_loop_response(ctrl, HORIZON, result.starts[:, 0], **case.options)
    assert result.converged.all() and result.costs[0] == pytest.approx(single.cost, rel=1e-5)


def find_level_set(case, folder):
    ctrl, deviations = case.controller(), case.points(0.002) - case.rest[:, None]
    start, period = deviations[:, 0], HOLD if "held" in case else case.problem.dt or 1e-4
    step = closed_loop_response(ctrl, [0, period], start, **case.options)
    expected = (ctrl.value(np.array(step.states[:, -1])) - ctrl.value(start) + step.cost) / period
    assert hjb_residual(ctrl, deviations, **case.options)[0] == pytest.approx(expected, abs=1e-4 * start @ start)
    region = level_set(ctrl, 0.01, samples=16, **case.options)
    assert region.limited_by == "the search radius"
    assert region.level == pytest.approx(1e-4 * np.linalg.eigvalsh(ctrl.S)[0], rel=0.05)


def assert_same(twin, case):
    ctrl, x = case.controller(), case.points()
    assert (type(twin), str(twin)) == (type(ctrl), str(ctrl))
    assert np.array_equal(twin(x), ctrl(x)) and np.array_equal(twin.value(x), ctrl.value(x))
    assert np.array_equal(twin(x[:, 0]), ctrl(x[:, 0])) and np.array_equal(twin.E, ctrl.E)
    start = (x[:, 0] - case.rest) / 9
    assert closed_loop_response(twin, 2, start).cost == closed_loop_response(ctrl, 2, start).cost


def pickling(case, folder):
    assert_same(pickle.loads(pickle.dumps(case.controller())), case)


def saving(case, folder):
    save(case.controller(), folder / "ctrl.pqr")
    assert_same(load(folder / "ctrl.pqr"), case)


def export(case, folder):
    ctrl, x = case.controller(), np.hstack([case.points(0.01), case.points(1)])
    inputs, updates = run_in_c(ctrl, x, folder)
    assert_close(inputs, ctrl(x), 1e-12)
    np.testing.assert_allclose(updates, case.C @ (x[:3] - case.xeq[:, None]) + case.problem.dt * x[3:], rtol=1e-12)


USES = [simulate, wire, linearise, truncate, compare, find_basin, find_level_set, pickling, saving, export]
