import numpy as np
import pytest

from pqr_control._algebra.linear_hold import zoh_matrices


@pytest.mark.parametrize("unit", [1, 1e-9, 1e12])
def test_an_oscillator_in_any_units(unit):
    """ẍ = −x + u, with the speed in another unit, over two lengths of step."""
    steps, units = np.array([0.3, 40]), np.array([1, unit, 1 / unit])
    ratios = units[:2, None] / units
    found = zoh_matrices(np.array([[0, 1, 0], [-1, 0, 1]]) * ratios * steps[:, None, None])
    for matrices, c, s in zip(found, np.cos(steps), np.sin(steps)):
        np.testing.assert_allclose(matrices / ratios, [[c, s, 1 - c], [-s, c, s]], rtol=1e-11)
