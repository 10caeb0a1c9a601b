"""Rescaling must leave a function as it is, and bring what is within it into a float's range."""

import numpy as np
import pytest
from compiled import compile_file

from pqr_control._algebra.terms import Terms
from pqr_control._expression import graph
from pqr_control._expression.function import Function
from pqr_control._expression.in_c import CFile
from pqr_control._expression.rescaling import rescaled
from pqr_control._expression.routine import Routine

TINY, HUGE = 3e-70, 7e90
GRID = np.array([0, 1, 1.4, 3])

# Each passes through values far beyond a float's range, and comes back.
FORMULAS = {
    "products": lambda x: (TINY * x) * (HUGE * x) / (TINY * HUGE),
    "sums": lambda x: graph.total(HUGE * x - HUGE * x[::-1] * x) / HUGE,
    "choices": lambda x: graph.where(TINY * x < 1.5 * TINY, graph.maximum(HUGE * x, 1.2 * HUGE), -abs(HUGE * x)) / HUGE,
    "roots": lambda x: graph.sqrt(TINY * x) / TINY**0.5 + graph.apply("cbrt", HUGE * x) / HUGE ** (1 / 3),
    "power": lambda x: (HUGE * x) ** 1.3 / HUGE**1.3,
    "logarithm": lambda x: graph.apply("log", TINY * x),
    "exponential": lambda x: graph.apply("exp", -200 - x) * np.exp(200),
    "angle": lambda x: graph.apply("arctan2", TINY * x, TINY * x[::-1]),
    "matrix": lambda x: np.array([[1 / TINY, 1 / HUGE], [2 / TINY, 0]]) @ (x * [TINY, HUGE]),
    "product of matrices": lambda x: graph.matmul(x * [TINY, HUGE], x * [1 / TINY, 1 / HUGE], 1),
    "solve": lambda x: graph.solve(x[[0, 1, 1, 0]] * [TINY, HUGE, -1, HUGE / TINY], x * [1, 1 / TINY]) * [TINY, HUGE],
    "table": lambda x: graph.lookup(HUGE * GRID[1:], graph.interval(TINY * GRID, TINY * x[0])) / HUGE,
    "terms": lambda x: graph.call(Terms.from_list([(0, TINY**-3, [0, 0, 1]), (0, 1 / TINY, [1])], 1, 2), TINY * x),
    "loop": lambda x: graph.call(Routine(Function.of(lambda z: graph.sqrt(HUGE * z) / HUGE**0.5, 2), 3), x),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_it_is_the_same_function_and_fits_a_float(name, tmp_path):
    samples, points = np.random.default_rng(0).uniform(1, 2, (2, 2, 20))
    function = Function.of(FORMULAS[name], 2)
    in_units, file = rescaled(function, [samples]), CFile(is_single=True)
    np.testing.assert_allclose(in_units(points), function(points), rtol=1e-12)
    file.add_function("NAME", in_units, "x", "u")
    in_c = compile_file(file, tmp_path).run("law", points, function.size)
    np.testing.assert_allclose(in_c, function(points), rtol=3e-5, atol=1e-6)
