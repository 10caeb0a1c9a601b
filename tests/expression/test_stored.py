"""Formulas in files: whole when they come back, and refused when they are damaged."""

import json
from pathlib import Path

import numpy as np
import pytest
from expression.test_operations import ALL, ORDINARY, SIZE, TERMS, function_of, points_for
from expression.test_routines import CASES, POINTS, with_jacobian

from pqr_control._expression import graph
from pqr_control._expression.function import Function
from pqr_control._expression.in_c import CFile
from pqr_control._expression.routine import Routine
from pqr_control._expression.stored import UnstorableCalleeError, function_from_data, function_to_data
from pqr_control._interop.archive import read_archive, write_archive


def everything(x):
    names = ["constant", "take", "sum", "interval", "lookup", "terms", "dense", "sparse", "matmul", "solve", "where 2"]
    looped = [CASES[name][0](x[:3]) for name in ("nested", "runs out")]
    constant_terms = graph.call(TERMS.derivative, x)[10:14]
    return graph.concatenate([*(ALL[name][0](x) for name in names), *looped, constant_terms, graph.stop_gradient(x[0])])


def in_c(function):
    file = CFile()
    file.add_function("NAME", function, [f"x{place}" for place in range(len(function.sizes))], "y")
    return file.text()


@pytest.mark.parametrize("name", ALL)
def test_every_operation_comes_back(name):
    function, points = function_of(name), points_for(name)
    np.testing.assert_array_equal(function_from_data(function_to_data(function))(points), function(points))


def test_the_jacobian_of_a_loop_comes_back():
    function = with_jacobian("stops early")
    np.testing.assert_array_equal(function_from_data(function_to_data(function))(POINTS), function(POINTS))


def test_several_arguments_of_which_one_is_empty():
    function = function_from_data(function_to_data(Function.of(lambda a, b, c: c - a, 1, 0, 2)))
    assert function(np.ones(1), np.ones(0), np.array([3.0, 5.0])).tolist() == [2, 4]


@pytest.mark.parametrize("formula", [everything, lambda x: x])
def test_through_a_file(formula, tmp_path):
    function = Function.of(formula, SIZE)
    arrays = function_to_data(function)
    write_archive(tmp_path / "f.pqr", {"operations": arrays.pop("operations")}, arrays)
    with read_archive(tmp_path / "f.pqr") as archive:
        loaded = function_from_data({name: archive.any_array(name) for name in arrays} | archive.header)
    np.testing.assert_array_equal(loaded(ORDINARY), function(ORDINARY))
    np.testing.assert_array_equal(loaded.jacobian(ORDINARY), function.jacobian(ORDINARY))
    assert in_c(loaded) == in_c(function)


def test_data_written_from_the_manual():
    """(2x)^(2³) for x in a vector of two, by a loop that squares."""
    written = """{"formulas": [[2, 1], [4, 3]], "operands": [0, 0, 0, 1, 2], "records": [[0, 0], [0, 1], [3, 0]],
        "steps": [[0, 2, 0, 0], [1, 2, 2, 0], [0, 2, 0, 0], [2, 1, 0, 1], [1, 2, 2, 0], [3, 2, 1, 2]],
        "integers": [0, 3, 0], "numbers": [2.0]}"""
    data = {name: np.array(value) for name, value in json.loads(written).items()}
    data |= {"operations": ["variable", "multiply", "constant", "routine"], "nans": np.zeros(0, int)}
    assert function_from_data(data)(np.array([1.0, 1.5])).tolist() == [2**8, 3**8]


def test_the_manual_lists_every_operation():
    page = (Path(__file__).parents[2] / "docs" / "reference" / "formula-format.md").read_text(encoding="utf-8")
    functions = [Function.of(everything, SIZE), *map(function_of, ALL)]
    assert not {name for each in functions for name in function_to_data(each)["operations"] if f"`{name}`" not in page}


def test_python_code_is_refused_however_deep():
    class PlainCalls:
        nrows = nvariables = 1

    inner = Routine(Function.of(lambda x: graph.call(PlainCalls(), x), 1))
    with pytest.raises(UnstorableCalleeError, match="PlainCalls"):
        function_to_data(Function.of(lambda x: graph.call(inner, x), 1))


def test_any_changed_integer_is_refused_or_gives_a_working_function():
    data, rng, refused = function_to_data(Function.of(everything, SIZE)), np.random.default_rng(0), 0
    for _ in range(600):
        name = rng.choice(["formulas", "steps", "operands", "records", "integers", "nans"])
        array = data[name].copy()
        place = rng.integers(array.size)
        array.flat[place] = rng.choice([-1, 0, 1, 2, array.flat[place] + 1, rng.integers(40), 10**9, 2**63 - 1])
        try:
            function = function_from_data(data | {name: array})
        except ValueError:
            refused += 1
            continue
        assert function(*(np.ones((size, 5)) for size in function.sizes)).shape == (function.size, 5)
        assert function(*map(np.ones, function.sizes)).shape == (function.size,)
        assert in_c(function)
    assert 300 < refused < 600


@pytest.mark.parametrize("bad", [None, "text", [1, 2], ["print('x')"], [["add"]], np.array(1), np.ones((2, 3))])
def test_entries_of_a_wrong_type(bad):
    data = function_to_data(Function.of(everything, SIZE))
    for name in data:
        with pytest.raises(ValueError, match="a formula"):
            function_from_data(data | {name: bad})


@pytest.mark.parametrize(
    ("wrap", "times", "message"),
    [
        (lambda inner, x: graph.call(Routine(inner, 1000), x), 3, "too many steps"),
        (lambda inner, x: graph.call(Routine(inner), graph.call(Routine(inner), x)), 30, "too many steps"),
        (lambda inner, x: graph.call(Routine(inner), x), 40, "nested too deeply"),
    ],
)
def test_a_formula_that_would_never_finish(wrap, times, message):
    function = Function.of(lambda x: x * x, 1)
    for _ in range(times):
        function = Function.of(lambda x, inner=function: wrap(inner, x), 1)
    with pytest.raises(ValueError, match=message):
        function_to_data(function)
