"""A controller's inputs never take the label of an output that is another signal."""

import control as ct
import numpy as np
import pytest

from pqr_control import output_feedback, pqr, track


def cart(sensors, outputs, inputs=("force",)):
    def update(t, x, u, params):
        return [x[1], u[0] - np.sin(x[0]) - x[1]]

    return ct.nlsys(
        update, lambda t, x, u, params: sensors(t, x, u), states=["position", "speed"], inputs=inputs, outputs=outputs
    )


OTHER_PARTS = {
    "feedthrough": lambda t, x, u: 1e-6 * u[0],
    "a square of the input": lambda t, x, u: u[0] ** 2,
    "the input beyond a limit": lambda t, x, u: max(u[0] - 500, 0),
    "the input times a state": lambda t, x, u: u[0] * x[1],
    "a drift": lambda t, x, u: 1e-3 * t,
    "a late fault": lambda t, x, u: float(t > 3600),
}


@pytest.mark.parametrize(
    ("outputs", "label", "expected"),
    [([[1, 0]], "gauge", "y[0]"), ([[1, 0]], "y[0]", "measured_y[0]"), ([0], "position", "measured_position")],
)
@pytest.mark.parametrize("name", OTHER_PARTS)
def test_an_output_that_is_more_than_a_function_of_the_state_is_not_wired(name, outputs, label, expected):
    plant = cart(lambda t, x, u: x[0] + OTHER_PARTS[name](t, x, u), [label])
    with pytest.warns(UserWarning, match="also depends on the input or on time"):
        assert output_feedback(pqr(plant, 1, 1, degree=1), outputs, 1, 1).input_labels == [expected]


def test_a_linear_plant_with_feedthrough():
    plant = ct.ss([[0, 1], [-1, -1]], [[0], [1]], [[-1, -1], [1, 0]], [[1], [0]])
    with pytest.warns(UserWarning, match=r"output y\[0\] also depends"):
        assert output_feedback(pqr(plant, 1, 1), plant.C, 1, 1).input_labels == ["measured_y[0]", "y[1]"]


def test_a_tracker_keeps_clear_of_the_plants_other_outputs():
    plant = cart(lambda t, x, u: [x[0], x[1] + u[0], x[0] ** 2], ["position", "speed", "r[0]"])
    with pytest.warns(UserWarning, match="output speed also depends"):
        assert track(pqr(plant, 1, 1), [0]).input_labels == ["position", "measured_speed", "ref[0]"]


def test_a_default_label_is_not_that_of_another_signal():
    plant = cart(lambda t, x, u: [x[1], x[0]], 2)
    assert output_feedback(pqr(plant, 1, 1), [[1, 1], [0, 1]], 1, 1).input_labels == ["measured_y[0]", "y[0]"]


def test_a_clean_output_is_preferred_and_noise_or_a_coarse_sensor_is_no_obstacle():
    plant = cart(lambda t, x, u: [x[0] + u[0], x[0] + u[1]], ["loaded", "noisy"], ["force", "noise"])
    assert output_feedback(pqr(plant, 1, 1, control_indices=[0]), [0], 1, 1).input_labels == ["noisy"]
    plant = cart(lambda t, x, u: np.round(x[0], 1), ["position"])
    assert output_feedback(pqr(plant, 1, 1), [0], 1, 1).input_labels == ["position"]
