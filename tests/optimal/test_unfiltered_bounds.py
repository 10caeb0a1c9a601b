"""Bounds for which no safety filter can be trusted, and what the result then says of them."""

import control as ct
import numpy as np
import pytest
from untraceable import opaque

from pqr_control import limit, load, pqr, refine, save, to_c
from pqr_control._blocks.safety_filter import SafetyFilter

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("little_effort"),
    pytest.mark.filterwarnings("ignore:.*(traced|depends on time)"),
]


def refined_cart(force):
    """A cart in steps of 0.25, whose speed is bounded."""
    update = lambda t, x, u, params: x + 0.25 * np.array([x[1], force(t, x, u[0])])  # noqa: E731
    cart = ct.nlsys(update, states=["position", "speed"], inputs=1, dt=0.25)
    ctrl = limit(pqr(cart, np.diag([4, 1]), 1, degree=1), -1, 1)
    return refine(ctrl, 6, box=[2, 0.3], bounds=([None, -0.8], [None, 0.8]))


def assert_promises_nothing(ctrl, labels, period):
    assert f"NO SAFETY FILTER KEEPS THE BOUNDS ON {labels}." in " ".join(str(ctrl.report).split())
    for text in str(ctrl), to_c(ctrl, "law", sample_time=period):
        assert f"no safety filter for {labels}, whose bounds it may break" in " ".join(text.split())


@pytest.mark.parametrize(
    "force",
    [lambda t, x, u: u * (1 + opaque(x[1]) ** 2), lambda t, x, u: u * (1 + np.minimum(t, 1))],
    ids=["no trace", "changes with time"],
)
def test_no_filter_predicts_on_a_model_that_is_not_the_plant(force, tmp_path):
    refined = refined_cart(force)
    assert refined._design.find(SafetyFilter) is None
    save(refined, tmp_path / "cart.pqr")
    assert_promises_nothing(load(tmp_path / "cart.pqr"), "speed", 0.25)


def test_a_model_that_agrees_with_the_plant_serves_for_it():
    refined = refined_cart(lambda t, x, u: u - 0.1 * opaque(x[1]))
    assert "with a safety filter for speed" in str(refined) and "NO SAFETY" not in str(refined.report)
    # At its bound the cart may be pushed by no more than its drag, however far it has to go.
    assert refined([-50, 0.79]) <= 0.079 + 0.01 / 0.25
    assert "law_step" in to_c(refined, "law", sample_time=0.25)


def test_a_bound_that_no_input_can_brake_for():
    plant = ct.ss([[0, 1], [0, -1]], [[1], [0]], np.eye(2), 0, states=["level", "inflow"], outputs=["level", "inflow"])
    refined = refine(pqr(plant, 1, 1, degree=1, sample_time=0.25), 6, box=0.5, bounds=(-1, 1))
    assert refined.report.converged.all() and "with a safety filter for level," in str(refined)
    assert_promises_nothing(refined, "inflow", 0.25)
