"""A real number means the same whichever type holds it."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import sympy

from pqr_control import PolynomialSystem, closed_loop_response, limit, power_cost, pqr, to_c

TYPES = {
    "complex": complex,
    "NumPy complex": np.complex128,
    "single": np.float32,
    "long double": np.longdouble,
    "0-d array": np.array,
    "0-d complex array": lambda value: np.array(value, complex),
    "fraction": Fraction,
    "decimal": Decimal,
    "SymPy": sympy.Float,
}
PLANT = PolynomialSystem([[0.5]], [[1]], {2: [[0.25]]})
CTRL = pqr(PLANT, 1, 1)

# Each takes a function that converts a float to the type under test.
USES = {
    "monomial": lambda real: PolynomialSystem.from_monomials([(0, real(2.5), [0], []), (0, 1, [], [0])], 1, 1).A,
    "matrix": lambda real: PolynomialSystem([[real(2.5), Fraction(1, 2)], [0, 1]], [0, 1]).A,
    "bulk": lambda real: PolynomialSystem(1, 1, {2: ([0], [[0, 0]], [real(2.5)])}).kron(2),
    "dt": lambda real: PolynomialSystem(1, 1, dt=real(0.25)).dt,
    "weights": lambda real: pqr(np.eye(2, k=1), [0, 1], real(2.5), real(0.5), real(0.0)).K,
    "extra_cost": lambda real: pqr(PLANT, 1, 1, extra_cost=[(real(2.5), [0] * 4, [])])([0.5]),
    "power_cost": lambda real: power_cost(4, states=[real(2.5)])[0][0],
    "sample_time": lambda real: pqr(PLANT, 1, 1, sample_time=real(0.25)).K,
    "discount": lambda real: pqr(PLANT, 1, 1, discount=real(0.25)).K,
    "gamma": lambda real: pqr(1, [[1, 1]], 1, 1, control_indices=[0], gamma=real(4.0)).K,
    "max_memory": lambda real: pqr(PLANT, 1, 1, max_memory=real(2.0**30)).K,
    "limit": lambda real: limit(CTRL, real(-0.5), real(0.25)).limits,
    "point": lambda real: CTRL([real(0.25)]),
    "final time": lambda real: closed_loop_response(CTRL, real(0.5), [real(0.25)]).cost,
    "hold": lambda real: closed_loop_response(CTRL, 0.5, 0.1, sample_time=real(0.25), delay=real(0.125)).cost,
    "to_c": lambda real: to_c(CTRL, "law", sample_time=real(0.125)),
}


@pytest.mark.parametrize("use", USES)
def test_every_type_gives_what_a_float_gives(use):
    expected = USES[use](float)
    for name, real in TYPES.items():
        np.testing.assert_array_equal(USES[use](real), expected, err_msg=name)


def test_integers_in_arrays_with_no_axes():
    assert pqr(PLANT, 1, 1, degree=np.array(4)).degree == 4
    plant = PolynomialSystem.from_monomials([(np.array(0), sympy.sqrt(2), [], [np.array(0)])], np.array(1), 1)
    assert plant.B[0, 0] == np.sqrt(2)


@pytest.mark.parametrize("use", ["monomial", "matrix", "dt", "sample_time", "max_memory", "point"])
def test_an_imaginary_part_is_refused(use):
    with pytest.raises((TypeError, ValueError)):
        USES[use](lambda value: np.complex128(value + 1e-3j))
