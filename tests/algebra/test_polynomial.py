import tracemalloc

import numpy as np
import pytest
from helpers import RandomProblem, assert_close, design, kron_power, lorenz, scalar_cubic

from pqr_control import PolynomialSystem, models, pqr


@pytest.fixture(scope="module")
def ctrl():
    return RandomProblem.draw(0, 3, 2).design(4)


def test_shapes(ctrl):
    point, batch = np.ones(3), np.ones((3, 3))
    assert type(ctrl.value(point)) is float
    assert [p(x).shape for p, x in [(ctrl.value, batch), (ctrl.law, point), (ctrl.law, batch)]] == [(3,), (2,), (2, 3)]
    assert [p.jacobian(x).shape for p in (ctrl.value, ctrl.law) for x in (point, batch)] == [
        (3,),
        (3, 3),
        (2, 3),
        (2, 3, 3),
    ]
    assert ctrl.law(np.ones((3, 0))).shape == (2, 0)
    with pytest.raises(ValueError, match=r"shape \(4, 3\)"):
        ctrl.law(np.ones((4, 3)))
    with pytest.raises(TypeError, match="real"):
        ctrl.law([1j, 0, 0])


def test_kron_is_symmetric_and_gives_the_parts(ctrl):
    x = np.array([0.3, -0.7, 0.5])
    for polynomial in ctrl.law, ctrl.value:
        assert_close(sum(polynomial.kron(d) @ kron_power(x, d) for d in range(7)), polynomial(x))
        assert_close(polynomial.kron(3) @ kron_power(x, 3), polynomial.part(3)(x))
    tensor = ctrl.value.kron(3).reshape(3, 3, 3)
    assert np.array_equal(tensor, tensor.transpose(1, 0, 2)) and np.array_equal(tensor, tensor.transpose(0, 2, 1))
    assert_close(ctrl.value.kron(2), ctrl.S.ravel())
    assert not ctrl.law.part(9)(x).any()


def test_jacobian_against_differences(ctrl):
    x, step = np.array([[0.3], [-0.2], [0.1]]), 1e-6 * np.eye(3)
    for polynomial in ctrl.law, ctrl.value:
        differences = (polynomial(x + step) - polynomial(x - step)) / 2e-6
        assert_close(polynomial.jacobian(x[:, 0]), differences, 1e-8)
        assert_close(polynomial.jacobian(x)[..., 0], differences, 1e-8)


def test_integers_do_not_overflow():
    assert scalar_cubic(5)([10**5])[0] == pytest.approx(-(1e5 + 1e15 + 0.5e25))


def test_a_large_batch_takes_bounded_memory():
    law, batch = design(models.burgers(12), 5).law, np.zeros((12, 30_000))
    tracemalloc.start()
    law(batch)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6  # All monomials of the batch would take 1.5 GB.


def test_formula():
    assert str(scalar_cubic(9).law) == "u[0] = -x[0] - x[0]^3 - 0.5 x[0]^5 + 0.125 x[0]^9"
    assert "e-1" not in str(lorenz(3).law)
    long = str(design(models.allen_cahn(40), 3, reduce=4).law.part(3))
    assert len(long) < 1500 and long.endswith("...")


def test_names_stay_text_in_a_notebook():
    plant = PolynomialSystem(1, 1, states="<script>", inputs="a&b", name="<b>")
    ctrl = pqr(plant, 1, 1)
    for shown in plant, ctrl, ctrl.law:
        assert "&lt;script&gt;" in shown._repr_html_() and "<script>" not in shown._repr_html_()
