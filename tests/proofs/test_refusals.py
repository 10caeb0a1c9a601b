"""What cannot be proved is refused by name."""

import control as ct
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from helpers import scalar_cubic
from plants import pendulum

from pqr_control import PolynomialSystem, certify, from_nlsys, output_feedback, pqr, sdre, track


def upright(**options):
    return pqr(pendulum(), 1, 1, degree=3, **options)


def on_a_circle():
    plant = ct.nlsys(lambda t, x, u, params: [-x[1] * u[0], x[0] * u[0]], states=2, inputs=1)
    return pqr(from_nlsys(plant, [1, 0], 0, degree=2, invariants=lambda x: x @ x), 1, 1, degree=1)


def sparse():
    n = 3001
    return pqr(
        PolynomialSystem(-scipy.sparse.eye_array(n), np.eye(n, 1)),
        scipy.sparse.coo_array(([1.0], ([0], [0])), (n, n)),
        1,
        degree=1,
    )


LAWS = {
    "discount": lambda: upright(discount=0.1),
    "gamma": lambda: pqr(0, [[1, 0.5]], 1, 1, nonlinear={3: 1}, control_indices=[0], gamma=2),
    "sdre": lambda: sdre(pendulum(), 1, 1),
    "output_feedback": lambda: output_feedback(upright(), ["angle"], 1, 1),
    "needs the set-point": lambda: track(upright(), ["angle"]),
    "singular mass": lambda: pqr(PolynomialSystem([[0, 1], [1, -1]], [1, 0], mass=np.diag([1, 0])), 1, 1, degree=1),
    "invariants": on_a_circle,
    "sparse solver": sparse,
    "as large as 30 states": lambda: pqr(-np.eye(30), np.ones(30), 1, 1, degree=1),
    "S is singular": lambda: pqr(-np.eye(2), [1, 0], np.diag([1, 0]), 1, degree=1),
}


@pytest.mark.parametrize("cause", LAWS)
def test_designs(cause):
    ctrl = LAWS[cause]()
    with pytest.raises(ValueError, match=f"certify.*{cause}"):
        certify(ctrl)


NOISE = np.random.default_rng(0)
PLANTS = {
    "depends on time": lambda t, x: np.sin(t) * x**3,
    "uses a table": lambda t, x: np.interp(x, [-1, 0, 1, 2], [-0.1, 0, 0.3, 0.4]),
    "cannot be traced": lambda t, x: scipy.special.j1(x) * x,
    "random": lambda t, x: NOISE.uniform() * x**3,
    "slope that could not be bounded": lambda t, x: -np.cbrt(x),
    "not in equilibrium": lambda t, x: x**3 + 0.01,
    "jumps there": lambda t, x: -0.1 * np.sign(x),
}


@pytest.mark.parametrize("cause", PLANTS)
def test_plants(cause):
    plant = ct.nlsys(lambda t, x, u, params: PLANTS[cause](t, x) + u, states=1, inputs=1)
    with pytest.raises(ValueError, match=f"certify.*{cause}"):
        certify(scalar_cubic(1), plant=plant)


@pytest.mark.parametrize("timeout", [0, -1, np.nan, "long", None])
def test_timeouts(timeout):
    with pytest.raises((ValueError, TypeError), match="timeout"):
        certify(scalar_cubic(1), timeout=timeout)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": [1, -1]}, "none negative"),
        ({"box": [1, 1, 1]}, "box"),
        ({"box": [[-1, -1], [1, 1]]}, "not two corners"),
        ({"box": np.inf}, "box"),
        ({"sample_time": 0}, "sample_time"),
        ({"bounds": (1, 2)}, "the operating point between them"),
        ({"executor": object()}, "needs box="),
        ({"box": 1, "executor": object()}, "concurrent.futures.Executor"),
    ],
)
def test_arguments_of_a_box(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        certify(upright(), **options)


def test_states_that_the_design_leaves_out():
    ctrl = pqr([[-1, 0], [1, 0]], [1, 0], 1, 1, degree=1, state_indices=[0])
    with pytest.raises(ValueError, match=r"a bound on x\[1\], which state_indices leaves out"):
        certify(ctrl, bounds=(-1, 1))
    with pytest.raises(ValueError, match="only in states that state_indices leaves out"):
        certify(ctrl, box=[0, 1])


def test_an_observer_points_to_basin():
    with pytest.raises(ValueError, match=r"output_feedback.*basin"):
        certify(output_feedback(upright(), ["angle"], 1, 1), box=1)


def test_other_arguments():
    with pytest.raises(ct.ControlArgument, match="controller from pqr"):
        certify(pendulum())
    with pytest.raises(ct.ControlDimension, match="2 states"):
        certify(scalar_cubic(1), plant=pendulum())
    with pytest.raises(ct.ControlDimension, match="x has shape"):
        certify(scalar_cubic(1)).contains([1, 2, 3])
