from concurrent.futures import ThreadPoolExecutor
from itertools import combinations_with_replacement
from math import comb

import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st

from pqr_control._algebra import forms, monomials, products
from pqr_control._algebra.evaluation import Evaluator
from pqr_control._algebra.products import add_products

sizes, degrees, seeds = st.integers(1, 5), st.integers(0, 4), st.integers(0, 10**6)


def colex(n, d):
    return sorted(combinations_with_replacement(range(n), d), key=lambda monomial: monomial[::-1])


def evaluate(form, x, d):
    return form @ np.array([x[list(monomial)].prod(axis=0) for monomial in colex(len(x), d)])


def draw(rng, n, d, *shape):
    return rng.standard_normal((*shape, comb(n + d - 1, d)))


@given(sizes, degrees)
def test_order_is_colexicographic(n, d):
    table = monomials.variables(n, d)
    assert list(map(tuple, table.T.tolist())) == colex(n, d)
    assert monomials.rank(table, n).tolist() == list(range(table.shape[1]))


@pytest.mark.parametrize("tile", [1, 2**18])
@given(sizes, degrees, degrees, st.integers(1, 3), seeds)
def test_products(tile, n, a, b, batch, seed):
    rng = np.random.default_rng(seed)
    left, right, x = draw(rng, n, a, batch, 2), draw(rng, n, b, 2), rng.standard_normal((n, 5))
    product = 0 * draw(rng, n, a + b, batch)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(products, "_PRODUCT_TILE", tile)
        add_products(product, left, a, right, b, n)
    assert_close(evaluate(product, x, a + b), (evaluate(left, x, a) * evaluate(right, x, b)).sum(axis=1))


@pytest.mark.parametrize("stage", [1, 2**21])
@given(sizes, sizes, degrees, seeds)
def test_substitution(stage, n, r, d, seed):
    rng = np.random.default_rng(seed)
    form, matrix, y = draw(rng, n, d, 2), rng.standard_normal((n, r)), rng.standard_normal((r, 5))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forms, "SUBSTITUTION_STAGE", stage)
        assert_close(evaluate(forms.substitute(form, matrix, d), y, d), evaluate(form, matrix @ y, d))


@given(sizes, st.integers(1, 5), seeds)
def test_gradient_against_a_complex_step(n, d, seed):
    rng = np.random.default_rng(seed)
    form, x = draw(rng, n, d), rng.standard_normal(n)
    slopes = evaluate(form, x[:, None] + 1e-30j * np.eye(n), d).imag * 1e30
    assert_close(evaluate(forms.gradient(form, n, d), x, d - 1), slopes)


@pytest.mark.parametrize(
    ("n", "present"), [(1, [1, 4]), (3, [2, 3, 7]), (8, [2, 5]), (11, [0, 3, 5]), (2, [60]), (70, [2]), (4, [0])]
)
def test_evaluation_in_one_block_and_in_halves(n, present):
    rng = np.random.default_rng(0)
    series, x = {d: draw(rng, n, d, 2) for d in present}, rng.uniform(-1, 1, (n, 700))
    expected = sum(evaluate(form, x, d) for d, form in series.items())
    assert_close(Evaluator(series, n)(x), expected)
    assert_close(Evaluator(series, n)(x[:, :3]), expected[:, :3])
    assert_close(Evaluator(series, n)(x[:, 0]), expected[:, 0])


def test_cached_tables_are_bounded_and_safe_to_share():
    def check(n):
        table = monomials.times_variable(n, 3)
        assert not table.flags.writeable
        return table[-1, -1] == comb(n + 3, 4) - 1 and monomials._tables.currsize <= monomials.CACHE_BYTES

    wanted = [*range(30, 60)] * 2
    assert sum(8 * n * comb(n + 2, 3) for n in set(wanted)) > 4 * monomials.CACHE_BYTES
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(check, wanted))
