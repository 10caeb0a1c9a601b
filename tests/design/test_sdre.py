"""The state-dependent Riccati law, against python-control's LQR for the frozen plant."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.integrate
from compiled import Compiled
from helpers import RandomProblem, assert_close, tanks
from plants import MICROPLATE, microplate_voltage, pendulum

from pqr_control import (
    PolynomialSystem,
    basin,
    closed_loop_response,
    compare_degrees,
    from_nlsys,
    guard,
    level_set,
    limit,
    load,
    output_feedback,
    pqr,
    refine,
    save,
    sdre,
    to_c,
    to_casadi,
    track,
)


def test_with_one_state_it_is_optimal():
    x = np.linspace(-30, 30, 41)[None]
    assert_close(sdre(PolynomialSystem(0, 1, {3: 1}), 1, 1)(x), -(x**3) - x * np.sqrt(1 + x**4), 1e-11)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_it_is_lqr_for_the_frozen_plant(seed, dt):
    problem = RandomProblem.draw(seed, 3, 2, dt)
    plant, points = problem.system, np.random.default_rng(seed).uniform(-0.7, 0.7, (3, 4))
    ctrl = sdre(plant, *problem.weights)
    for x, in_batch in zip(points.T, ctrl(points).T):
        A = scipy.integrate.quad_vec(lambda s, x=x: plant.linearize(s * x, 0).A, 0, 1)[0]
        K = (ct.dlqr if dt else ct.lqr)(A, plant.linearize(x, 0).B, *problem.weights)[0]
        assert_close(np.array([ctrl(x), in_batch]), np.array([-K @ x] * 2), 1e-8)
    steps = 1e-5 * np.eye(3)
    assert_close(ct.linearize(ctrl, [], x).D, (ctrl(x[:, None] + steps) - ctrl(x[:, None] - steps)) / 2e-5, 1e-5)


def test_an_ordinary_system_is_run_as_it_is():
    x = np.array([2.5, -1])
    K = ct.lqr([[0, 1], [2 * np.sin(x[0]) / x[0], -0.1]], [[0], [1]], np.diag([0, 1]), 1)[0]
    assert_close(sdre(pendulum(), np.diag([0, 1]), 1)(x), -K @ x, 1e-9)


def test_micrometres_and_microseconds():
    model, Q = from_nlsys(MICROPLATE, [1e-6, 0], microplate_voltage(1e-6), degree=5), np.diag([1e14, 1e2])
    ctrl = sdre(model, Q, 1).absolute()
    assert_close(ct.linearize(ctrl, [], ctrl.xeq).D * [1e-7, 0.1], -ctrl.K * [1e-7, 0.1], 1e-8)
    assert closed_loop_response(ctrl, 1e-4, [1.2e-6, 0], plant=MICROPLATE).outcome == "converged"


def test_it_says_where_the_pair_cannot_be_stabilised():
    ctrl = sdre(
        PolynomialSystem.from_monomials([(0, 1, [0], []), (0, 1, [], [0]), (0, -0.5, [0], [0])], 1, 1, states="level"),
        1,
        1,
    )
    message = r"no gain at x = \[2\.\].* no input reaches the mode at 1 \(mostly in level\)"
    with pytest.raises(ValueError, match=message):
        ctrl([[1, 2, 3]])
    with pytest.warns(UserWarning, match=message):
        assert limit(ctrl, -9, 9)([2]) == 0
    with pytest.warns(UserWarning, match=message):
        assert basin(ctrl, 10, x0=[[0.5, 2]]).converged.tolist() == [True, False]


def test_it_goes_by_its_name_and_not_by_a_degree():
    ctrl = sdre(PolynomialSystem(0, 1, {3: 1}), 1, 1)
    table = compare_degrees(ctrl, 10, [0.9])
    assert "\n  SDRE  " in str(table) and table.savings[0] > 0.2
    assert table.plot().axes.flat[0].lines[0].get_label() == "SDRE"
    assert "has no gain, u takes that value too" in to_c(ctrl, "law")


def test_as_a_baseline_and_with_the_other_features(tmp_path):
    model = from_nlsys(tanks(), [4, 9], 0.6, degree=4)
    ctrl = limit(guard(sdre(model, 1, 10)).absolute(), 0, 2)
    result = basin(pqr(model, 1, 10), 80, box=1, samples=5, baseline=ctrl, plant=tanks())
    assert result.baseline_converged.all() and "guarded" in str(result) and "SDRE" in str(result)
    np.testing.assert_allclose(result.baseline_costs, result.costs, rtol=1e-2)
    assert (
        compare_degrees(ctrl, 80, [1, 1]).outcomes.tolist() == ["converged"]
        and level_set(ctrl, 0.5, samples=8).level > 0
    )
    assert closed_loop_response(output_feedback(ctrl, [1], 1, 1), 150, [0.5, 0.5], sample_time=1).outcome == "converged"

    save(ctrl, tmp_path / "c.pqr")
    x = ctrl.xeq[:, None] + np.random.default_rng(0).uniform(-1, 1, (2, 9))
    for twin in load(tmp_path / "c.pqr"), pickle.loads(pickle.dumps(ctrl)):
        assert np.array_equal(twin(x), ctrl(x)) and str(twin) == str(ctrl)
    for name, tolerance in ("double", 1e-11), ("single", 1e-4):
        compiled = Compiled(to_c(ctrl, f"in_{name}", precision=name), tmp_path, f"in_{name}")
        assert_close(compiled.run(f"in_{name}", x, 1), ctrl(x), tolerance)
    assert_close(to_casadi(ctrl)(x).full(), ctrl(x), 1e-11)
    for use in lambda: refine(ctrl, 1, box=1), lambda: track(ctrl, [0]):
        with pytest.raises(ValueError, match="sdre"):
            use()
