"""Plants with many terms, or large forms: the routes that spare memory, against those that do not."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from helpers import assert_close

from pqr_control import PolynomialSystem, pqr
from pqr_control._algebra import projection, stacks, terms
from pqr_control._algebra.monomials import variables
from pqr_control._algebra.projection import project
from pqr_control._runtime import threads
from pqr_control._solvers import higher, scaling

N, M = 14, 2


def listed_terms(degrees, share=1.0):
    rng = np.random.default_rng(0)
    monomials = (each for d in degrees for each in combinations_with_replacement(range(N + M), d))
    every = [(i, rng.standard_normal() / N ** (len(each) / 2), each) for each in monomials for i in range(N)]
    return [term for term in every if rng.random() < share]


@pytest.mark.parametrize(("r", "share"), [(N, 1.0), (5, 0.6)])
def test_the_projection_has_the_values_of_the_terms(r, share):
    rng, given = np.random.default_rng(1), terms.Terms.from_list(listed_terms([2, 3], share), N, N + M)
    assert list(given.dense_parts) == [3]
    left, basis, z, u = (rng.standard_normal(shape) for shape in [(r, N), (N, r), r, M])
    total = sum(
        u[list(inputs)].prod() * part @ z[variables(r, d)].prod(axis=0)
        for inputs, series in project(given, left, basis).items()
        for d, part in series.items()
    )
    assert_close(total, left @ given(np.concatenate([basis @ z, u])), 1e-12)


@pytest.mark.parametrize("dt", [0, 1])
def test_a_design_passes_its_check_and_is_that_of_the_sparse_terms(dt, monkeypatch):
    listed = listed_terms([1, 2, 3]) + [(i, -0.8 * (1 - dt), [i]) for i in range(N)]
    monomials = [(i, c, [j for j in each if j < N], [j - N for j in each if j >= N]) for i, c, each in listed]
    plant, x = PolynomialSystem.from_monomials(monomials, N, M, dt=dt), np.random.default_rng(1).normal(size=(N, 9))
    monkeypatch.setattr(higher._AccuracySearch, "_entry_by_entry", None)
    packed = pqr(plant, 1, 1, degree=3)
    monkeypatch.setattr(terms, "_DENSE_SHARE", 2)
    assert_close(packed.law.part(3)(x), pqr(plant, 1, 1, degree=3).law.part(3)(x), 1e-12)


@pytest.mark.parametrize(("degree", "options"), [(2, {}), (3, {}), (3, {"reduce": 6}), (2, {"discount": 0.1})])
def test_the_highest_terms_may_join_the_residual_directly(degree, options, monkeypatch):
    listed = listed_terms([1]) + listed_terms([2, 3], 0.1) + [(i, -0.8, [i]) for i in range(N)]
    monomials = [(i, c, [j for j in each if j < N], [j - N for j in each if j >= N]) for i, c, each in listed]
    plant = PolynomialSystem.from_monomials(monomials, N, M, mass=np.eye(N) + np.eye(N, k=1) / 5)
    x, expected = np.random.default_rng(1).normal(size=(N, 9)), pqr(plant, 1, 1, degree=degree, **options)
    monkeypatch.setattr(projection, "_LARGE_STACK", 0)
    monkeypatch.setattr(higher._AccuracySearch, "_entry_by_entry", None)
    found = pqr(plant, 1, 1, degree=degree, **options)
    assert_close(found.law.part(degree)(x), expected.law.part(degree)(x), 1e-12)
    assert_close(found.value.part(degree + 1)(x), expected.value.part(degree + 1)(x), 1e-12)


def test_sizes_solve_the_least_squares_problem_of_the_logarithms():
    listed = listed_terms([1, 2, 3], 0.3)
    powers = np.array([np.bincount(each, minlength=N + M) - np.eye(N + M)[i] for i, _, each in listed])
    expected = np.linalg.lstsq(powers, [np.log(2 / abs(c)) for _, c, _ in listed], rcond=None)[0]
    groups = list(terms.Terms.from_list(listed, N, N + M).groups.values())
    assert_close(np.log(scaling.balanced_sizes(np.ones(N + M), groups, 2.0)), expected, 1e-7)


def test_passes_over_a_long_stack_reach_its_end():
    matrix = np.array([[1.0, 2], [3, 4]])
    with threads.own_threads():
        stack = stacks.zeros(2, 400_001)
        assert stacks.is_zero(stack) and stacks.is_finite(stack)
        stack[1, -1] = 1
        assert not stacks.is_zero(stack)
        stack += np.arange(400_001)
        expected = matrix @ stack
        assert np.array_equal(stacks.combine(matrix, stack, overwrite=True), expected)
        stack[1, -1] = np.inf
        assert not stacks.is_finite(stack)
