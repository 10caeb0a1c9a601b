"""Every result can be pickled and copied, however its runs ended."""

import copy
import pickle

import control as ct
import numpy as np
import pytest

from pqr_control import basin, certify, closed_loop_response, compare_degrees, level_set, limit, pqr

CUBIC = pqr(0, 1, 1, 1, nonlinear={3: [[1]]}, degree=3)
WEAK = limit(CUBIC, -0.1, 0.1)
ANALYSES = {
    "converged": lambda: closed_loop_response(CUBIC, 9, 0.5, disturbance=lambda t: 1.0 * (t < 1)),
    "diverged": lambda: closed_loop_response(WEAK, 9, 3),
    "one start, none converged": lambda: compare_degrees(WEAK, 9, 3, disturbance=lambda t: 0.0),
    "batch, none converged": lambda: compare_degrees(WEAK, 9, [[3, 4]]),
    "batch": lambda: compare_degrees(CUBIC, 9, [[0.5, 4]]),
    "basin": lambda: basin(WEAK, 9, x0=[[3, 4]]),
    "level set": lambda: level_set(CUBIC, 1, samples=5, sample_time=0.1),
    "certificate": lambda: certify(WEAK),
}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_result_survives(analysis):
    result = ANALYSES[analysis]()
    for twin in copy.copy(result), copy.deepcopy(result), pickle.loads(pickle.dumps(result)):
        assert str(twin) == str(result)
        if hasattr(result, "states"):
            assert np.array_equal(twin.states["x[0]"], result.states[0])
        if "none converged" in analysis:
            with pytest.raises(ValueError, match="no degree converged"):
                _ = twin.best
        if analysis == "batch":
            assert twin.best.degree == result.best.degree == 3


@pytest.mark.filterwarnings("ignore:plant could not be traced")
@pytest.mark.parametrize("read", [lambda x: x, lambda x: float(str(x))])
def test_results_on_a_plant_that_cannot_be_pickled(read):
    plant = ct.nlsys(lambda t, x, u, params: [u[0] + read(x[0]) ** 3], states=1, inputs=1)
    region = level_set(CUBIC, 0.5, samples=5, plant=plant)
    for result in region, compare_degrees(CUBIC, [0, 9], 0.5, degrees=[1], plant=plant):
        assert str(pickle.loads(pickle.dumps(result))) == str(copy.deepcopy(result)) == str(result)
    assert pickle.loads(pickle.dumps(region)).contains([[0.4, 0.6]]).tolist() == [True, False]
