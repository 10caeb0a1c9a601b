"""The tables of Borggaard and Zietsman's paper. The costs come from a tighter integration than its own."""

import numpy as np
import pytest
from helpers import design

from pqr_control import closed_loop_response, models


def agrees(actual, printed):
    """To the digits given, or to 1e-6."""
    return actual == pytest.approx(float(printed), rel=1e-6, abs=0.5 * 10.0 ** -len(printed.split(".")[1]))


def check(problem, degrees, values, costs):
    ctrl = design(problem, max(degrees))
    for degree, value in zip(degrees, values.split()):
        assert agrees(ctrl.truncate(degree).value(problem.x0), value)
    for degree, cost in zip(degrees, costs.split()):
        response = closed_loop_response(ctrl.truncate(degree), problem.horizon, problem.x0)
        if cost in ("diverged", "unsettled"):
            assert response.outcome == cost
            assert np.isinf(response.cost) == (cost == "diverged")
        else:
            assert response.outcome == "converged"
            assert agrees(response.cost, cost)
    return ctrl


def test_lorenz():
    values = "7533.49076 7062.14646 6957.18752 6924.26553 6913.67813 6910.44979 6909.29891"
    costs = "7001.9755 6913.3161 6908.6339 6908.3616 6908.3202 6908.3142 6908.3132"
    check(models.lorenz(), range(1, 8), values, costs)


@pytest.mark.parametrize(
    ("g", "nodes", "y0", "values", "costs"),
    [
        (4, (1, 2), 0.3, "4.637956 4.412453 4.424645 4.424178", "4.428652 4.424193 4.424188"),
        (8, (1, 2), 0.03, "16.851384 16.016232 16.083044", "16.475604 16.073800 16.068914"),
        (8, (1, 2), 0.3, "", "unsettled diverged diverged"),
        (8, (1, 2, 3, 4), 0.3, "97.271151 57.343750 61.686975", "78.061551 diverged 75.844921"),
        (8, (1, 2, 3, 5), 0.3, "34.181192 28.551589 28.985899", "29.957014 29.123744 29.030778"),
        (8, (1, 2, 3, 6), 0.3, "8.770449 8.374519 8.395079", "8.401992 8.394362 8.394350"),
        (8, (1, 2, 4, 5), 0.3, "33.662659 28.126499 28.568629", "29.504071 28.698646 28.610515"),
        (8, (1, 2, 4, 6), 0.3, "8.082036 7.714008 7.732812", "7.739063 7.732157 7.732147"),
        (8, (1, 2, 4, 7), 0.3, "7.254143 6.935415 6.951812", "6.957279 6.951275 6.951264"),
        (8, (1, 2, 5, 6), 0.3, "9.275912 8.824907 8.849289", "8.857304 8.848387 8.848376"),
    ],
)
def test_ring(g, nodes, y0, values, costs):
    problem = models.van_der_pol_ring(g, [node - 1 for node in nodes], y0=y0)
    ctrl = check(problem, (1, 3, 5, 7) if g == 4 else (1, 3, 5), values, costs)
    assert not ctrl.law.part(2)(problem.x0).any() and ctrl.value.part(5)(problem.x0) == 0


def test_unstabilizable_ring():
    with pytest.raises(ValueError, match="not stabilizable"):
        design(models.van_der_pol_ring(8, [0, 2, 4, 6]), 3)


@pytest.mark.parametrize(
    ("n", "values", "costs"),
    [
        (
            16,
            "0.016272097 0.021626093 0.020014962 0.017870905 0.018332628",
            "0.0190197 0.0188859 0.0188015 0.0187681 0.0187493",
        ),
        (
            20,
            "0.017527753 0.022672129 0.019492053 0.017266594 0.018492457",
            "0.0190685 0.0189703 0.0188317 0.0188261 0.0187771",
        ),
    ],
)
def test_burgers(n, values, costs):
    check(models.burgers(n, published=True), range(1, 6), values, costs)


def test_burgers_with_the_integrated_input():
    check(models.burgers(16), range(1, 5), "0.59 0.53 0.19 0.85", "")
    np.testing.assert_allclose(models.burgers(12).system.B.sum(axis=0), 1 / 3)


@pytest.mark.parametrize("build", [lambda: models.burgers(2), lambda: models.van_der_pol_ring(4, [1, 4])])
def test_bad_model_arguments(build):
    with pytest.raises(ValueError, match="must be"):
        build()
